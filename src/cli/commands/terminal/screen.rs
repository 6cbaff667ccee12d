//! What the terminal puts out, and writing it where there is no line being edited.

use super::settings::Mode;
use std::{
    io::{self, Write},
    thread,
};
use tokio::sync::{mpsc, oneshot};

pub(super) enum Output {
    Data(Vec<u8>),
    /// A message for standard error, while standard output carries raw data.
    Aside(String),
    View(View),
    /// The last input has had its answer, so the next prompt can be drawn.
    Answered,
}

/// What the keyboard needs to know.
#[derive(Clone, Copy, Default)]
pub(super) struct View {
    pub mode: Mode,
    pub stream: usize,
    pub switch: Option<u8>,
    pub pass: Option<u8>,
    /// No more lines are wanted.
    pub leaving: bool,
}

/// Resolves once everything is written.
pub(super) type Written = oneshot::Receiver<io::Result<()>>;

/// Writing may block, so it has a thread of its own.
pub(super) fn start(
    mut shown: mpsc::Receiver<Output>,
    mut write: impl FnMut(Output) -> io::Result<()> + Send + 'static,
) -> Written {
    let (done, written) = oneshot::channel();
    thread::spawn(move || {
        let result = std::iter::from_fn(|| shown.blocking_recv()).try_for_each(&mut write);
        // A reader that has seen enough, such as `head`, is no failure.
        done.send(result.or_else(|error| {
            if error.kind() == io::ErrorKind::BrokenPipe { Ok(()) } else { Err(error) }
        }))
    });
    written
}

pub(super) fn start_plain(shown: mpsc::Receiver<Output>) -> Written {
    start(shown, |output| match output {
        Output::Data(bytes) => io::stdout().write_all(&bytes).and_then(|()| io::stdout().flush()),
        Output::Aside(line) => io::stderr().write_all(line.as_bytes()),
        Output::View(_) | Output::Answered => Ok(()),
    })
}
