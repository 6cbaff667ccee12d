//! Why a daemon will not do as it is asked.

use std::io;

#[derive(Debug, thiserror::Error)]
pub(crate) enum DaemonError {
    #[error("there is no such {0}")]
    NotFound(&'static str),
    /// The request makes no sense.
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    TooLarge(String),
    /// A limit has been reached. The same request may succeed later, or once something has been removed.
    #[error("{0}")]
    Busy(String),
    #[error("transmitting is stopped")]
    Stopped,
    #[error("the TNC is not connected")]
    NoTnc,
    #[error(transparent)]
    Io(#[from] io::Error),
}
