//! Ctrl-C, and the service manager's request to stop.

use super::exit::Interrupted;
use crate::Link;
use std::io;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Signal {
    Interrupt,
    Terminate,
}

#[cfg(unix)]
pub(crate) struct Signals(tokio::signal::unix::Signal, tokio::signal::unix::Signal);
#[cfg(windows)]
pub(crate) struct Signals(tokio::signal::windows::CtrlC, tokio::signal::windows::CtrlClose);

impl Signals {
    #[cfg(unix)]
    pub fn catch() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self(signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?))
    }

    #[cfg(windows)]
    pub fn catch() -> io::Result<Self> {
        use tokio::signal::windows::{ctrl_c, ctrl_close};
        Ok(Self(ctrl_c()?, ctrl_close()?))
    }

    pub async fn next(&mut self) -> Signal {
        tokio::select! {
            _ = self.0.recv() => Signal::Interrupt,
            _ = self.1.recv() => Signal::Terminate,
        }
    }
}

/// Whether a program has a task to finish, or runs until it is stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Life {
    OneShot,
    Service,
}

/// Runs `work` until it ends or a signal comes, then closes the link in good order.
pub(crate) async fn run_on(
    link: &Link,
    life: Life,
    work: impl Future<Output = anyhow::Result<()>>,
) -> anyhow::Result<()> {
    let mut signals = Signals::catch()?;
    let result = tokio::select! {
        biased;
        _ = signals.next() => if life == Life::Service { Ok(()) } else { Err(Interrupted.into()) },
        result = work => result,
    };
    tokio::select! {
        () = link.close() => result,
        _ = signals.next() => Err(Interrupted.into()),
    }
}
