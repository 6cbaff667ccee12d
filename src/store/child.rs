//! Running a job in a child process, whose memory and time are bounded.
//!
//! The libraries that decode documents and pictures trust their input, which can make them loop or allocate without
//! end. Even an honest photo can need more memory than a small board has. Then only the child ends.

use super::blob::Blob;
use std::{
    fs::File,
    io::{self, ErrorKind, Read, Write},
    path::PathBuf,
    process::{self, Command, Stdio},
    sync::{Mutex, OnceLock, PoisonError},
    thread,
    time::Duration,
};

/// The first argument of a program that is to be the child.
const FLAG: &str = "--worker";
/// The limit of the child's heap. That holds a photo of twelve megapixels, and leaves room on the smallest Pi.
pub(crate) const MEMORY_LIMIT: usize = 128 * 1024 * 1024;
/// The exit status of a child that has failed, and has written why to its standard error.
const FAILED: i32 = 1;
/// How Rust's last words begin when the heap is at its limit.
const OUT_OF_MEMORY: &str = "memory allocation of";

/// The program to start. It is set once, by a program that calls [`work_if_asked`].
static PROGRAM: OnceLock<PathBuf> = OnceLock::new();

pub(super) enum Input<'a> {
    Bytes(&'a mut dyn Read),
    /// The child reads the file itself, and may seek in it.
    File(File),
}

/// The jobs of one lane run one at a time, which bounds their memory. Each kind of job has a lane of its own, so that
/// a station on the air never waits for an operator's photo.
pub(super) struct Lane(Mutex<()>);

impl Lane {
    pub const fn new() -> Self {
        Self(Mutex::new(()))
    }
}

/// Whether this program can be started as a child.
pub(super) fn is_available() -> bool {
    PROGRAM.get().is_some()
}

/// Has a child carry out `order` within `time`, and returns its output of at most `max_len` bytes.
pub(super) fn run(
    lane: &Lane,
    order: &[String],
    input: Input,
    time: Duration,
    max_len: u64,
) -> io::Result<Blob> {
    let _alone = lane.0.lock().unwrap_or_else(PoisonError::into_inner);
    let (stdin, bytes) = match input {
        Input::Bytes(bytes) => (Stdio::piped(), Some(bytes)),
        Input::File(file) => (file.into(), None),
    };
    let mut child = Command::new(PROGRAM.get().ok_or(ErrorKind::Unsupported)?)
        .args([FLAG, &time.as_secs().to_string()])
        .args(order)
        .env("RUST_BACKTRACE", "0")
        .stdin(stdin)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()?;
    // The child reads all its input before it writes, so neither end can wait for the other.
    let fed = child.stdin.take().zip(bytes).map_or(Ok(0), |(mut pipe, it)| io::copy(it, &mut pipe));
    let mut output = Blob::new();
    let read = child
        .stdout
        .take()
        .map_or(Ok(0), |pipe| io::copy(&mut pipe.take(max_len + 1), &mut output));
    let ended = child.wait_with_output()?;
    read?;
    if output.len() > max_len {
        return Err(io::Error::other("the result is too long"));
    }
    let last_words = String::from_utf8_lossy(&ended.stderr);
    match ended.status.code() {
        Some(0) => fed.map(|_| output),
        _ if last_words.contains(OUT_OF_MEMORY) => Err(ErrorKind::OutOfMemory.into()),
        Some(FAILED) => Err(io::Error::other(last_words.trim().to_owned())),
        _ => Err(io::Error::other(format!("its decoder ended with {}", ended.status))),
    }
}

/// If this process was started as the child, calls `limit_memory`, has `work` carry out the order, and exits.
/// Otherwise notes that this program can be started so.
pub(crate) fn work_if_asked(
    limit_memory: impl FnOnce() -> bool,
    work: impl FnOnce(&[&str], File) -> io::Result<Vec<u8>>,
) {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let arguments: Vec<_> = arguments.iter().map(|it| it.to_str().unwrap_or_default()).collect();
    if let [FLAG, seconds, order @ ..] = &arguments[..] {
        let (Ok(seconds), true) = (seconds.parse(), limit_memory()) else {
            fail("the child cannot set its limits")
        };
        thread::spawn(move || {
            thread::sleep(Duration::from_secs(seconds));
            fail(&format!("it takes this computer over {seconds} s"))
        });
        let output = standard_input().and_then(|input| work(order, input));
        match output.and_then(|output| io::stdout().write_all(&output)).and(io::stdout().flush()) {
            Ok(()) => process::exit(0),
            Err(error) => fail(&error.to_string()),
        }
    }
    // On Linux this name stays good when an upgrade replaces the program's file.
    let own = PathBuf::from("/proc/self/exe");
    let program =
        if cfg!(target_os = "linux") && own.exists() { Ok(own) } else { std::env::current_exe() };
    if let Ok(program) = program {
        PROGRAM.get_or_init(|| program);
    }
}

fn fail(why: &str) -> ! {
    // If the parent has gone, there is no one to tell.
    let _ = io::stderr().write_all(why.as_bytes());
    process::exit(FAILED)
}

fn standard_input() -> io::Result<File> {
    #[cfg(unix)]
    let own = std::os::fd::AsFd::as_fd(&io::stdin()).try_clone_to_owned();
    #[cfg(windows)]
    let own = std::os::windows::io::AsHandle::as_handle(&io::stdin()).try_clone_to_owned();
    own.map(File::from)
}
