//! `--execute`: running a received file with bash.

use super::process::Process;
use crate::{Link, store::destination::Consumer};
use std::{io, sync::Arc, time::Duration};
use tempfile::TempPath;
use tokio::process::Command;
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
        let bash = Process::start(Command::new("bash").arg(&script), limit)?;
        scripts.spawn(stop.clone().run_until_cancelled_owned(supervise(script, bash)));
        Ok(())
    })
}

/// Keeps the script's file for as long as it runs, and logs how it ends.
async fn supervise(_script: TempPath, bash: Process) {
    match bash.wait().await {
        Some(Ok(status)) => info!("the executed file ended with {status}"),
        Some(Err(cause)) => error!("cannot wait for the executed file: {cause}"),
        None => warn!("the executed file ran past --execute-timeout, and is killed"),
    }
}
