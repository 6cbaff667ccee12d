//! A program that runs because a file has arrived.

use crate::{
    actors::{now, sleep_until},
    cli::args::values,
};
use std::{
    io,
    process::{ExitStatus, Stdio},
    time::{Duration, Instant},
};
use tokio::process::{Child, Command};
use tracing::error;

/// Dropped before it has ended, it is killed with all that it started.
pub(super) struct Process {
    child: Child,
    deadline: Option<Instant>,
}

impl Process {
    /// A `limit` of zero is none.
    pub fn start(command: &mut Command, limit: Duration) -> io::Result<Self> {
        #[cfg(unix)]
        command.process_group(0);
        let child = command.stdin(Stdio::null()).kill_on_drop(true).spawn()?;
        Ok(Self { child, deadline: values::unless_zero(limit).map(|limit| now() + limit) })
    }

    /// `None` if it has run past its limit, and is killed.
    pub async fn wait(mut self) -> Option<io::Result<ExitStatus>> {
        tokio::select! {
            status = self.child.wait() => Some(status),
            () = sleep_until(self.deadline) => None,
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // There is an ID only until the program is reaped, so the ID cannot be someone else's.
        if let Some(Err(cause)) = self.child.id().map(kill_family) {
            error!("cannot kill what a program has started: {cause}");
        }
    }
}

#[cfg(unix)]
fn kill_family(leader: u32) -> io::Result<()> {
    use nix::{
        sys::signal::{Signal, killpg},
        unistd::Pid,
    };
    Ok(killpg(Pid::from_raw(leader.cast_signed()), Signal::SIGKILL)?)
}

#[cfg(windows)]
fn kill_family(leader: u32) -> io::Result<()> {
    let mut taskkill = std::process::Command::new("taskkill");
    taskkill.args(["/F", "/T", "/PID", &leader.to_string()]).output().map(drop)
}
