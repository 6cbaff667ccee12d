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
    #[error("this Idempotency-Key has been used for another request")]
    KeyReused,
    /// A later file has taken the name of the one that is asked for.
    #[error("the file has been replaced by a later one from {0}")]
    Replaced(String),
    #[error("transmitting is stopped")]
    Stopped,
    #[error("the TNC is not connected")]
    NoTnc,
    #[error(transparent)]
    Io(#[from] io::Error),
}
