//! What a net needs to know of something that waits for the transmitter.

use crate::codec::{
    ax25::{Envelope, MAX_REPEATERS, Repeater, Via, callsign::Callsign},
    files::{classic, fast, packet::Packet, priority::Priority},
};
use std::time::Instant;

/// The air bytes of a status or a done packet, beside any digipeaters' addresses.
const SHORT_REPLY: usize = 40;
/// Those of an offer with a name of the usual length, and of a signature.
const OFFER: usize = 90;
const SIGNATURE: usize = 170;

/// The digipeaters on the way to a station.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Route([Option<Callsign>; MAX_REPEATERS]);

impl Route {
    pub fn of(via: &Via) -> Self {
        Self(std::array::from_fn(|hop| via.get(hop).map(|repeater| repeater.callsign)))
    }

    pub fn via(self) -> Via {
        let hops =
            self.0.into_iter().flatten().map(|callsign| Repeater { callsign, repeated: false });
        hops.collect::<Vec<_>>().try_into().unwrap_or_default()
    }

    /// How often a frame is transmitted on it.
    pub fn hops(self) -> u32 {
        1 + self.0.iter().flatten().count() as u32
    }
}

/// The two stations of a transfer or a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Party {
    pub local: Callsign,
    pub peer: Callsign,
    pub route: Route,
    pub priority: Priority,
    /// The peer is one of several that are sent the same files.
    pub is_in_group: bool,
    /// The peer may well take turns, although it has not said so yet.
    pub is_likely_new: bool,
}

impl Party {
    /// For frames that we send in `envelope`.
    pub fn of(envelope: &Envelope) -> Self {
        Self {
            local: envelope.source,
            peer: envelope.destination,
            route: Route::of(&envelope.via),
            priority: Priority::Ordinary,
            is_in_group: false,
            is_likely_new: false,
        }
    }

    pub fn envelope(self) -> Envelope {
        Envelope { via: self.route.via(), ..Envelope::new(self.local, self.peer) }
    }
}

/// What frames are for, and so what the other station will do when it hears them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// A transfer's last word, which the other station can do without.
    Farewell,
    /// A refusal, or a response that draws nothing.
    Notice,
    /// The word that a file or a part is saved.
    Receipt,
    /// An opening or a command.
    Call,
    /// Anything else that draws a reply, of so many air bytes.
    Question {
        reply: usize,
    },
    /// A status or an acknowledgement, which draws a burst.
    GoAhead,
    Burst,
}

impl Purpose {
    pub const POLL: Self = Self::Question { reply: SHORT_REPLY };

    /// `None` for an answer that a net does not hold back: a pong, whose time is being measured.
    pub fn of_answer(packet: &Packet) -> Option<Self> {
        use {classic::Body as Classic, fast::Body as Fast};
        Some(match packet {
            _ if packet.is_farewell() => Self::Farewell,
            _ if packet.invites_burst() => Self::GoAhead,
            Packet::Fast(_, Fast::Done { .. }) => Self::Receipt,
            Packet::Fast(_, Fast::Poll { .. }) | Packet::Classic(_, Classic::Proof(_)) => {
                Self::POLL
            }
            _ if packet.challenge().is_some() => Self::Question { reply: SIGNATURE },
            Packet::Classic(_, Classic::Response { success: true, message })
                if message.starts_with("PUT") =>
            {
                Self::Question { reply: OFFER }
            }
            Packet::Classic(_, Classic::Response { .. }) => Self::Notice,
            Packet::Piece(_) => Self::Call,
            _ => return None,
        })
    }

    /// The air bytes of the short reply that it asks for, if it does.
    pub fn reply(self) -> Option<usize> {
        match self {
            Self::Call => Some(SHORT_REPLY),
            Self::Question { reply } => Some(reply),
            _ => None,
        }
    }

    /// Whether the exchange ends with it.
    pub fn is_last_word(self) -> bool {
        matches!(self, Self::Farewell | Self::Notice)
    }
}

/// An answer or a turn that a net may hold back.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Errand {
    /// Tells it from the others that wait.
    pub ticket: u64,
    pub party: Party,
    pub purpose: Purpose,
    /// Its air bytes. For a burst, all that its transfer could send now.
    pub bytes: usize,
    /// Its frames are an answer to the other station's.
    pub is_answer: bool,
    /// It asks again, since an answer is overdue.
    pub is_repeat: bool,
    /// Our duty cycle would not let it go now.
    pub must_rest: bool,
    pub since: Instant,
}
