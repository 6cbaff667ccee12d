//! What other stations have lately done on the channel.

use crate::codec::files::{classic::Body, fast, packet::Packet};
use std::time::Instant;

/// An unknown frame this long is part of someone's transfer, rather than a beacon or an acknowledgement.
const BULK_LEN: usize = 120;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Activity {
    pub last_frame: Option<Instant>,
    /// That frame carried data.
    pub in_burst: bool,
    /// The last frame that was neither from us nor to us.
    pub last_foreign: Option<Instant>,
    /// The last frame of data between two other stations.
    pub last_bulk: Option<Instant>,
    /// The last sign that two other stations have more to exchange.
    pub last_sign_of_more: Option<Instant>,
    /// The last sign of a transfer between two other stations, unless it has been heard to end.
    pub open_transfer: Option<Instant>,
    /// The last refusal that another station got since then.
    pub refusal: Option<Instant>,
    /// The last packet of any of our protocols between two other stations.
    last_foreign_packet: Option<Instant>,
}

impl Activity {
    /// Whether other stations have been at their transfers, or asking for them, after `time`.
    pub fn is_crowded_since(&self, time: Instant) -> bool {
        self.last_foreign_packet > Some(time)
    }

    /// Notes a frame of `len` bytes; `foreign` if it is neither from us nor to us.
    pub fn note(&mut self, at: Instant, packet: Option<&Packet>, len: usize, foreign: bool) {
        (self.last_frame, self.in_burst) =
            (Some(at), packet.map_or(len >= BULK_LEN, Packet::is_data));
        if foreign {
            self.last_foreign = Some(at);
        }
        if foreign && self.in_burst {
            (self.last_bulk, self.last_sign_of_more) = (Some(at), Some(at));
        }
        let Some(packet) = packet.filter(|_| foreign) else { return };
        self.last_foreign_packet = Some(at);
        match packet {
            _ if packet.is_farewell() => {
                (self.last_sign_of_more, self.open_transfer, self.refusal) = (None, None, None)
            }
            _ if packet.abort_reason().is_some() => self.refusal = Some(at),
            Packet::Classic(_, Body::Command(_) | Body::Proof(_))
            | Packet::Fast(_, fast::Body::Ping { .. } | fast::Body::Pong(_))
            | Packet::Damaged { .. } => {}
            Packet::Classic(_, Body::Response { message, .. })
                if !["LIST", "GET", "PUT"].iter().any(|verb| message.starts_with(verb)) => {}
            _ => (self.last_sign_of_more, self.open_transfer) = (Some(at), Some(at)),
        }
    }
}
