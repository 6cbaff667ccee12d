//! Exit statuses, as `docs/configuration.md` lists them.

use crate::{Endpoint, LinkError};
use std::{path::Path, process::ExitCode};

/// What a shell reports for a program that Ctrl-C has killed.
pub(super) const INTERRUPTED: u8 = 130;

/// The flags contradict each other, or one is missing.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Usage(pub String);

/// A signal stopped the program before its work was done.
#[derive(Debug, thiserror::Error)]
#[error("interrupted")]
pub(crate) struct Interrupted;

/// Work failed, and the log already says why.
#[derive(Debug, thiserror::Error)]
#[error("failed")]
pub(crate) struct Reported;

/// The TNC cannot be reached; with what to do about it.
#[derive(Debug, thiserror::Error)]
#[error("{0}. {1}")]
pub(crate) struct Unreachable(LinkError, String);

impl Unreachable {
    pub fn new(endpoint: &Endpoint, error: LinkError) -> Self {
        let advice = endpoint.advice(&error);
        Self(error, advice)
    }
}

/// Fails with a [`Usage`] error if `wrong`.
pub(crate) fn refuse_if(wrong: bool, message: &str) -> Result<(), Usage> {
    if wrong { Err(Usage(message.to_owned())) } else { Ok(()) }
}

/// Says why the directory that `source` names is of no use. The system calls a file in its place
/// "File exists", which explains nothing.
pub(crate) fn bad_directory(
    verb: &str,
    directory: &Path,
    source: &str,
    error: impl Into<anyhow::Error>,
) -> anyhow::Error {
    let cause = if directory.is_file() {
        "it is a file, not a directory".to_owned()
    } else {
        format!("{:#}", error.into())
    };
    anyhow::anyhow!("cannot {verb} {}: {cause}; check {source}", directory.display())
}

pub(crate) fn report(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    if !error.is::<Reported>() {
        tracing::error!("{error:#}");
    }
    ExitCode::from(match error {
        _ if error.is::<Usage>() => 2,
        _ if error.is::<Unreachable>() => 3,
        _ if error.is::<Interrupted>() => INTERRUPTED,
        _ => 1,
    })
}
