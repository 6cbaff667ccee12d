//! What the information field of one of our frames holds.

use super::{classic, file_id::FileId};
use bytes::Bytes;
use std::fmt;

/// A packet of any protocol that kissferry speaks in UI frames.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Packet {
    Classic(FileId, classic::Body),
}

impl Packet {
    /// `None` for everyone else's traffic.
    pub fn parse(info: &Bytes) -> Option<Self> {
        classic::parse(info).map(|(id, body)| Self::Classic(id, body))
    }

    pub fn emit(&self) -> Bytes {
        match self {
            Self::Classic(id, body) => classic::emit(*id, body),
        }
    }

    /// Tells the other end of transfer `id` that it is over, and why.
    ///
    /// This is a failure response, which classic programs ignore in mid-transfer.
    pub fn abort(id: FileId, reason: &str) -> Self {
        Self::Classic(id, classic::Body::Response { success: false, message: reason.to_owned() })
    }
}

impl fmt::Display for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Classic(id, body) => write!(f, "[classic {id}] {body}"),
        }
    }
}
