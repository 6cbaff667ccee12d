//! Why a transfer failed, and what the other station is told of that.

use crate::{
    actors::{link::Link, station::explain},
    codec::{
        ax25::callsign::Callsign,
        files::{command::Denial, parcel::PARCEL_REQUIRED, proof::BAD_SIGNATURE},
        text::Printable,
    },
    store::compression::UnpackError,
};
use std::io;

pub(crate) const FUTILE: &str =
    "next to none of the data arrives; try again when the path is better";

/// How the reason ends if frames come and cannot be read.
pub(crate) const GARBLED: &str =
    "not as they were sent; a modem, a TNC or a cable seems to cut, pad or change them";
/// What the reason says if a packet does not fit in a frame, and cannot go in pieces.
pub(crate) const TOO_LONG: &str = "does not fit in a frame";
/// How it begins if that is so because the station has not said that it reads them.
pub(crate) const UNANSWERED_PINGS: &str = "no answer to pings from";

/// How a relay's reason ends if it may have room later.
pub(crate) const FULL: &str = "try again once it has passed some on";
/// How the reason ends if the station would take a parcel for a file.
pub(crate) const READS_NO_PARCELS: &str =
    "knows nothing of relaying: it runs the Go suite, an older kissferry, or --protocol classic";

/// Why a transfer or a command failed. A failed transfer leaves no file under a real name.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TransferError {
    /// The other station never answered.
    #[error("no answer from {0}")]
    NoAnswer(Callsign),
    /// The other station fell silent.
    #[error("{0} stopped answering; try again when the path is better")]
    Silence(Callsign),
    /// A broadcast ended when only this percentage of it had been heard.
    #[error("only {0}% of the broadcast was heard; another pass can add the rest")]
    Incomplete(u8),
    /// The other station refused the file or ended the transfer, for this reason.
    #[error("the other station says: {}", Printable(.0))]
    Refused(String),
    /// The other station takes our callsign only with a signature, and there is no key to sign with.
    #[error("{0} wants a signature from this callsign")]
    KeyRequired(Callsign),
    /// A callsign that must sign has not done so, or not with a trusted key.
    #[error("{0} did not prove itself with a trusted key")]
    Unproven(Callsign),
    /// The file cannot be carried or accepted, for this reason.
    #[error("{0}")]
    Unsuitable(String),
    /// What arrived is not the file that was announced.
    #[error("the file arrived damaged and was not saved: {0}")]
    Corrupt(&'static str),
    /// It was cancelled here, or the link was closed.
    #[error("cancelled")]
    Cancelled,
    /// The same station started another transfer under the same ID.
    #[error("replaced by a new transfer with the same ID")]
    Replaced,
    /// Reading or saving the file failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Whether `reason` says that the other station cannot be reached, whatever the file.
fn is_unreachable(reason: &str) -> bool {
    reason.ends_with(GARBLED) || reason.starts_with(UNANSWERED_PINGS)
}

impl From<UnpackError> for TransferError {
    fn from(error: UnpackError) -> Self {
        match error {
            UnpackError::Corrupt(flaw) => Self::Corrupt(flaw),
            UnpackError::Io(error) => Self::Io(error),
        }
    }
}

impl TransferError {
    pub(crate) fn too_large(limit: u64) -> Self {
        Self::Unsuitable(format!("the file is over the limit of {limit} bytes"))
    }

    pub(crate) fn too_long(what: &str, paclen: u16) -> Self {
        Self::Unsuitable(format!("{what} {TOO_LONG} of {paclen} bytes"))
    }

    /// This, unless it reports the silence of a station whose frames are in fact arriving.
    pub(crate) fn unless_garbled(self, link: &Link) -> Self {
        match self {
            Self::NoAnswer(peer) | Self::Silence(peer) => {
                explain::garbling(link, peer).map_or(self, Self::Unsuitable)
            }
            _ => self,
        }
    }

    /// For a broadcast that has waited in vain to begin.
    pub(crate) fn tnc_absent() -> Self {
        io::Error::new(io::ErrorKind::NotConnected, "the TNC is not connected").into()
    }

    pub(crate) fn tnc_lost() -> Self {
        let what = "the TNC went away before the end of the broadcast";
        io::Error::new(io::ErrorKind::ConnectionAborted, what).into()
    }

    /// Whether the files that follow in a batch would only fail in the same way, each after a long wait.
    pub(crate) fn ends_batch(&self) -> bool {
        match self {
            Self::Io(error) => error.kind() == io::ErrorKind::NotConnected,
            Self::Unsuitable(reason) => is_unreachable(reason),
            _ => matches!(self, Self::NoAnswer(_) | Self::Cancelled) || self.asks_for_parcel(),
        }
    }

    /// A relay's bare file is not to go, since the recipient wants the whole message or could not be told of that.
    pub(crate) fn parcel_required() -> Self {
        Self::Refused(PARCEL_REQUIRED.to_owned())
    }

    pub(crate) fn reads_no_parcels(peer: Callsign) -> Self {
        Self::Unsuitable(format!("{peer} {READS_NO_PARCELS}"))
    }

    pub(crate) fn shows_older_station(&self) -> bool {
        matches!(self, Self::Unsuitable(why) | Self::Refused(why) if why.ends_with(READS_NO_PARCELS))
    }

    /// Whether a relay has no room at present.
    pub(crate) fn is_full(&self) -> bool {
        matches!(self, Self::Refused(reason) if reason.ends_with(FULL))
    }

    /// Whether it is [`Self::parcel_required`], which is no failure.
    pub(crate) fn asks_for_parcel(&self) -> bool {
        matches!(self, Self::Refused(reason) if reason == PARCEL_REQUIRED)
    }

    /// Whether the same attempt may succeed later: the other station was absent, busy or stopped.
    pub(crate) fn is_passing(&self) -> bool {
        match self {
            Self::Refused(reason) => {
                [Self::Cancelled.to_string(), Denial::Busy.to_string()].contains(reason)
                    || self.is_full()
            }
            Self::Unsuitable(reason) => reason == FUTILE || is_unreachable(reason),
            _ => matches!(self, Self::NoAnswer(_) | Self::Silence(_) | Self::Replaced),
        }
    }

    /// An equal error for another observer. An I/O error keeps its code, or else its kind and words.
    pub(crate) fn duplicate(&self) -> Self {
        match self {
            Self::NoAnswer(peer) => Self::NoAnswer(*peer),
            Self::Silence(peer) => Self::Silence(*peer),
            Self::Incomplete(percent) => Self::Incomplete(*percent),
            Self::Refused(reason) => Self::Refused(reason.clone()),
            Self::KeyRequired(peer) => Self::KeyRequired(*peer),
            Self::Unproven(peer) => Self::Unproven(*peer),
            Self::Unsuitable(reason) => Self::Unsuitable(reason.clone()),
            Self::Corrupt(flaw) => Self::Corrupt(flaw),
            Self::Cancelled => Self::Cancelled,
            Self::Replaced => Self::Replaced,
            Self::Io(error) => Self::Io(match error.raw_os_error() {
                Some(code) => io::Error::from_raw_os_error(code),
                None => io::Error::new(error.kind(), error.to_string()),
            }),
        }
    }

    /// What to tell the other station, if it does not know already. Holds no local path.
    pub(crate) fn reason_for_peer(&self) -> Option<String> {
        Some(match self {
            Self::NoAnswer(_)
            | Self::Silence(_)
            | Self::Incomplete(_)
            | Self::Refused(_)
            | Self::Replaced => {
                return None;
            }
            Self::Unsuitable(reason) => reason.clone(),
            Self::KeyRequired(_) => "there is no key to sign with".to_owned(),
            Self::Unproven(_) => BAD_SIGNATURE.to_owned(),
            Self::Corrupt(flaw) => (*flaw).to_owned(),
            Self::Cancelled => "cancelled".to_owned(),
            Self::Io(error) => format!("disk error: {}", error.kind()),
        })
    }
}
