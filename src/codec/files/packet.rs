//! What the information field of one of our frames holds.

use super::command::BUSY;
use super::{
    classic,
    fast::{self, offer::Offer, status::Status},
    file_id::FileId,
    net::{Grant, Knock},
    piece::Piece,
    proof::Challenge,
};
use bytes::Bytes;
use std::fmt;

/// A packet of any protocol that kissferry speaks in UI frames.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Packet {
    Classic(FileId, classic::Body),
    Fast(FileId, fast::Body),
    Data(fast::Data),
    Status(Status),
    Knock(Knock),
    Grant(Grant),
    Piece(Piece),
    /// Says that a packet other than data has arrived with this length, and has failed its check.
    Garbled {
        len: u16,
    },
    /// What is left of a packet that failed its check, of which only the length can be trusted.
    Damaged {
        len: usize,
    },
}

impl Packet {
    /// Reads a packet that has no check. [`Self::decode`] reads any.
    pub fn parse(info: &Bytes) -> Option<Self> {
        fast::Data::parse(info)
            .map(Self::Data)
            .or_else(|| Status::parse(info).map(Self::Status))
            .or_else(|| fast::parse(info).map(|(id, body)| Self::Fast(id, body)))
            .or_else(|| classic::parse(info).map(|(id, body)| Self::Classic(id, body)))
    }

    /// The bytes of a file that it carries.
    pub fn data_len(&self) -> u64 {
        match self {
            Self::Data(fast::Data { symbols: data, .. })
            | Self::Fast(_, fast::Body::Broadcast { symbols: data, .. })
            | Self::Classic(_, classic::Body::Data { chunk: data, .. }) => data.len() as u64,
            _ => 0,
        }
    }

    /// Writes it with no check. [`Self::encode`] writes any framing.
    pub fn emit(&self) -> Bytes {
        match self {
            Self::Classic(id, body) => classic::emit(*id, body),
            Self::Fast(id, body) => fast::emit(*id, body, fast::Version::One).into(),
            Self::Data(data) => data.emit(),
            Self::Status(status) => status.emit(),
            // These have no form without a check.
            Self::Knock(_)
            | Self::Grant(_)
            | Self::Piece(_)
            | Self::Garbled { .. }
            | Self::Damaged { .. } => Bytes::new(),
        }
    }

    /// The offer of a file that it makes, in either form.
    pub fn offer(&self) -> Option<Offer> {
        match self {
            Self::Classic(_, classic::Body::Header(header)) => Offer::within(header),
            Self::Fast(_, fast::Body::Offer { offer, .. }) => {
                offer.part.is_none().then(|| offer.clone())
            }
            _ => None,
        }
    }

    /// The offer that it makes of a part, within a transfer that is under way.
    pub fn part_offer(&self) -> Option<&Offer> {
        match self {
            Self::Fast(_, fast::Body::Offer { offer, .. }) if offer.part.is_some() => Some(offer),
            _ => None,
        }
    }

    /// Whether it carries part of a file.
    pub fn is_data(&self) -> bool {
        matches!(
            self,
            Self::Data(_)
                | Self::Fast(_, fast::Body::Broadcast { .. })
                | Self::Classic(_, classic::Body::Data { .. })
        )
    }

    /// How many packets of its burst follow it, if it is data that says so.
    pub fn frames_to_follow(&self) -> Option<u16> {
        match self {
            Self::Data(data) => Some(data.countdown.into()),
            Self::Classic(_, classic::Body::Data { seq, burst_end, .. }) => {
                Some(burst_end.saturating_sub(*seq).min(fast::MAX_BURST as u16))
            }
            _ => None,
        }
    }

    /// How many frames are known to follow it in the same transmission.
    pub fn frames_behind(&self) -> u16 {
        if let Self::Piece(piece) = self {
            return (piece.last - piece.index).into();
        }
        let has_copy = matches!(
            self,
            Self::Status(Status { doubled: true, .. })
                | Self::Fast(_, fast::Body::Pong(fast::Pong { doubled: true, .. }))
        );
        self.frames_to_follow().unwrap_or(has_copy.into())
    }

    /// Whether it is the first thing that a station says to another.
    pub fn is_call(&self) -> bool {
        matches!(
            self,
            Self::Classic(_, classic::Body::Header(_) | classic::Body::Command(_))
                | Self::Fast(
                    _,
                    fast::Body::Offer { offer: Offer { part: None, .. }, .. }
                        | fast::Body::Ping { .. }
                )
        )
    }

    /// Whether it asks for an answer within an exchange that has begun.
    pub fn is_prompt(&self) -> bool {
        matches!(
            self,
            Self::Fast(_, fast::Body::Poll { .. } | fast::Body::Offer { .. })
                | Self::Classic(_, classic::Body::Proof(_))
        )
    }

    /// Whether it is a status or an acknowledgement.
    pub fn invites_burst(&self) -> bool {
        matches!(self, Self::Status(_) | Self::Classic(_, classic::Body::Ack(_)))
    }

    pub fn is_farewell(&self) -> bool {
        matches!(self, Self::Fast(_, fast::Body::Bye) | Self::Classic(_, classic::Body::Farewell))
    }

    /// Whether it is for whoever listens, whatever its frame's destination.
    pub fn is_broadcast(&self) -> bool {
        use fast::{Body, Cue};
        matches!(
            self,
            Self::Fast(_, Body::Broadcast { .. } | Body::Offer { cue: Cue::Broadcast, .. })
        )
    }

    /// Tells the other end of transfer `id` that it is over, and why.
    ///
    /// This is a failure response, which classic programs ignore in mid-transfer.
    pub fn abort(id: FileId, reason: &str) -> Self {
        Self::Classic(id, classic::Body::Response { success: false, message: reason.to_owned() })
    }

    /// The challenge that it makes, although it has the form of an abort.
    pub fn challenge(&self) -> Option<Challenge> {
        Challenge::parse(self.failure()?)
    }

    /// Whether a server says that it has no place free.
    pub fn is_busy_response(&self) -> bool {
        self.abort_reason() == Some(BUSY)
    }

    pub fn abort_reason(&self) -> Option<&str> {
        if self.challenge().is_some() { None } else { self.failure() }
    }

    fn failure(&self) -> Option<&str> {
        match self {
            Self::Classic(_, classic::Body::Response { success: false, message }) => Some(message),
            _ => None,
        }
    }
}

impl fmt::Display for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Classic(id, body) => write!(f, "[classic {id}] {body}"),
            Self::Fast(id, body) => write!(f, "[fast {id}] {body}"),
            Self::Status(status) => write!(f, "[fast] {status}"),
            Self::Knock(knock) => write!(f, "[net] {knock}"),
            Self::Grant(grant) => write!(f, "[net] {grant}"),
            Self::Piece(piece) => write!(f, "[fast] {piece}"),
            Self::Garbled { len } => write!(f, "[fast] your frame of {len} bytes was garbled"),
            Self::Damaged { len } => write!(f, "[fast] damaged, {len} bytes"),
            Self::Data(data) => {
                let [first, _] = FileId::nth(data.tag.into()).to_bytes();
                write!(f, "[fast {}_] {data}", char::from(first))
            }
        }
    }
}
