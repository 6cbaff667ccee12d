//! `--execute`: running a received file with bash.

use crate::{
    Link,
    actors::{now, sleep_until},
    cli::args::values,
    store::destination::Consumer,
};
use std::{
    io,
    path::Path,
    process::Stdio,
    sync::Arc,
    time::{Duration, Instant},
};
use tempfile::TempPath;
use tokio::process::{Child, Command};
use tokio_util::task::TaskTracker;
use tracing::{error, info, warn};

/// Starts each file with bash. The transfer is acknowledged once bash is running.
pub(super) fn executor(link: &Link, scripts: &TaskTracker, limit: Duration) -> Consumer {
    let scripts = scripts.clone();
    let stop = link.stop_token();
    Arc::new(move |file| {
        let mut script = tempfile::NamedTempFile::new()?;
        io::copy(file, &mut script)?;
        let script = script.into_temp_path();
        let bash = Bash::start(&script)?;
        let deadline = values::unless_zero(limit).map(|limit| now() + limit);
        scripts.spawn(stop.clone().run_until_cancelled_owned(supervise(script, bash, deadline)));
        Ok(())
    })
}

/// Keeps the script's file for as long as it runs, and logs how it ends.
async fn supervise(_script: TempPath, mut bash: Bash, deadline: Option<Instant>) {
    let status = tokio::select! {
        status = bash.0.wait() => Some(status),
        () = sleep_until(deadline) => None,
    };
    match status {
        Some(Ok(status)) => info!("the executed file ended with {status}"),
        Some(Err(cause)) => error!("cannot wait for the executed file: {cause}"),
        None => warn!("the executed file ran past --execute-timeout, and is killed"),
    }
}

/// A running script. Dropped before it has ended, it is killed, on Unix with all that it started.
struct Bash(Child);

impl Bash {
    fn start(script: &Path) -> io::Result<Self> {
        let mut bash = Command::new("bash");
        #[cfg(unix)]
        bash.process_group(0);
        bash.arg(script).stdin(Stdio::null()).kill_on_drop(true).spawn().map(Self)
    }
}

#[cfg(unix)]
impl Drop for Bash {
    fn drop(&mut self) {
        use nix::{
            sys::signal::{Signal, killpg},
            unistd::Pid,
        };
        // There is an ID only until the script is reaped, so the group cannot be someone else's.
        let Some(group) = self.0.id() else { return };
        if let Err(cause) = killpg(Pid::from_raw(group.cast_signed()), Signal::SIGKILL) {
            error!("cannot kill what the executed file started: {cause}");
        }
    }
}
