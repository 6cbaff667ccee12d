//! The fast protocol: long bursts of erasure-coded symbols, each answered by how many more are needed.

mod broadcast;
mod flight;
mod inventory;
mod limits;
mod loss;
mod pacer;
mod parts;
mod path;
mod plan;
mod receiver;
mod report;
mod sender;
mod stream;
#[cfg(test)]
mod tests;
mod tracker;

pub(crate) use broadcast::{BroadcastSender, broadcast_runs};
pub(crate) use inventory::Inventory;
pub(crate) use parts::PartsReceiver;
pub(crate) use path::Path;
pub(crate) use receiver::Receiver;
pub(crate) use sender::{FastEnding, Sender};
pub(crate) use stream::{Audience, Seat, Stream};

use super::terms::Terms;
use crate::codec::files::{
    checked::LONG_CHECK_LEN,
    fast::{
        Body, Check, Cue, DATA_HEADER_LEN, TurnNumber, Version,
        layout::{Layout, Run, SYMBOL_LEN},
        offer::Offer,
    },
    packet::Packet,
};

/// A file to send, and the operator's limits on how.
#[derive(Clone, Debug)]
pub(crate) struct OfferedFile {
    pub terms: Terms,
    pub offer: Offer,
    pub layout: Layout,
    /// The longest information field.
    pub paclen: usize,
    /// The most frames in a burst.
    pub window: Option<usize>,
    /// How many times as long as random data, through bit stuffing, a part of the file can take.
    pub stuffing: f64,
    /// For a part, the offer that opened its transfer. A receiver that has restarted understands only that offer.
    pub opening: Option<Offer>,
}

impl OfferedFile {
    pub fn offer_packet(&self, turn: TurnNumber, cue: Cue, token: u16) -> Packet {
        self.packet_for(self.offer.clone(), turn, cue, token)
    }

    /// All its symbols, if one checked frame takes them.
    pub fn single_run(&self) -> Option<Run> {
        let count = u16::try_from(self.layout.symbols()).ok()?;
        let fits = (1..=self.data_symbols(Version::Two, Check::Long)).contains(&count);
        fits.then_some(Run { block: 0, index: 0, count })
    }

    fn packet_for(&self, offer: Offer, turn: TurnNumber, cue: Cue, token: u16) -> Packet {
        let silence = self.terms.patience.silence();
        Packet::Fast(self.terms.id, Body::Offer { offer, turn, cue, silence, token })
    }

    /// The most air bytes that `bytes` of this file's frames can take, with bit stuffing.
    fn air_bytes(&self, bytes: usize) -> usize {
        (bytes as f64 * self.stuffing).ceil() as usize
    }

    /// The most symbols that a frame takes after a header of this length.
    fn frame_symbols(&self, header_len: usize) -> u16 {
        ((self.paclen - header_len) / SYMBOL_LEN) as u16
    }

    /// The bytes on the air of a frame with such a header and this many symbols.
    fn frame_bytes(&self, header_len: usize, symbols: u16) -> usize {
        self.terms.overhead + header_len + usize::from(symbols) * SYMBOL_LEN
    }

    /// The most symbols in a data packet.
    fn data_symbols(&self, version: Version, check: Check) -> u16 {
        self.frame_symbols(data_overhead(version, check))
    }

    /// The bytes on the air of a data packet with this many symbols.
    fn data_bytes(&self, version: Version, check: Check, symbols: u16) -> usize {
        self.frame_bytes(data_overhead(version, check), symbols)
    }
}

/// The bytes of a data packet beside its symbols.
fn data_overhead(version: Version, check: Check) -> usize {
    match (version, check) {
        (Version::Two, Check::Long | Check::Shared { .. }) => DATA_HEADER_LEN + LONG_CHECK_LEN,
        _ => DATA_HEADER_LEN,
    }
}
