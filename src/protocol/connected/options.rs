//! How a connection behaves, and why it ends.

use crate::codec::ax25::Via;
use std::time::Duration;

/// A version of AX.25.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Version {
    /// The first, which tells no commands from responses and never polls.
    V1_0,
    /// Frames are numbered modulo 8.
    V2_0,
    /// Modulo 128, with selective rejects. It falls back to 2.0 for a station that lacks it.
    #[default]
    V2_2,
}

/// The settings of a connection. The defaults are a TNC-2's.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// The newest version to use.
    pub version: Version,
    /// The digipeaters to call through. An answer takes the caller's path back.
    pub via: Via,
    /// How long an answer may take once our frames have gone out (T1). Each digipeater adds twice
    /// that. The default is 3 seconds.
    pub frack: Duration,
    /// How often to ask again before the link is lost (N2), or 0 for ever. The default is 10.
    pub retries: u8,
    /// The most frames awaiting acknowledgement (k): up to 7, or 63 in 2.2. The default is 4. A
    /// burst has fewer if the [key-up limit](crate::Endpoint::max_keyup) calls for that.
    pub window: u8,
    /// The most bytes in a frame that we send (N1). The default is 128.
    pub paclen: u16,
    /// How long an idle link goes unchecked (T3), or zero for ever. The default is 5 minutes.
    pub check: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            version: Version::default(),
            via: Via::default(),
            frack: Duration::from_secs(3),
            retries: 10,
            window: 4,
            paclen: 128,
            check: Duration::from_secs(300),
        }
    }
}

/// Why a call failed or a connection ended. Reads and writes give it inside an [`std::io::Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectionError {
    /// The other station refused the call.
    #[error("the other station is busy")]
    Busy,
    /// It did not answer, or stopped answering.
    #[error("retry count exceeded")]
    RetriesExceeded,
    /// It restarted or lost count, so data may be missing.
    #[error("the other station reset the link")]
    Reset,
    /// One end has disconnected.
    #[error("disconnected")]
    Disconnected,
    /// These two callsigns have a connection on this link already.
    #[error("already connected to that station")]
    AlreadyConnected,
    /// Our link to the TNC was closed under the connection, so data may be missing.
    #[error("the link to the TNC was closed")]
    LinkClosed,
}
