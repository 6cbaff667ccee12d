//! The fast protocol: long bursts of erasure-coded symbols, each answered by how many more are needed.

mod broadcast;
mod inventory;
mod loss;
mod pacer;
mod path;
mod plan;
mod receiver;
mod sender;

pub(crate) use broadcast::{BroadcastSender, broadcast_runs};
pub(crate) use inventory::Inventory;
pub(crate) use path::Path;
pub(crate) use receiver::Receiver;
pub(crate) use sender::{Ending, Sender};

use super::opening::Terms;
use crate::codec::{
    fast::{Body, Cue, Turn},
    layout::{Layout, SYMBOL_LEN},
    offer::Offer,
    packet::Packet,
};

/// A file to send, and the operator's limits on how.
#[derive(Clone, Debug)]
pub(crate) struct Cargo {
    pub terms: Terms,
    pub offer: Offer,
    pub layout: Layout,
    /// The longest information field.
    pub paclen: usize,
    /// The most frames in a burst.
    pub window: Option<usize>,
}

impl Cargo {
    pub fn offer_packet(&self, turn: Turn, cue: Cue) -> Packet {
        let (offer, silence) = (self.offer.clone(), self.terms.patience.silence());
        Packet::Fast(self.terms.id, Body::Offer { offer, turn, cue, silence })
    }

    /// The most symbols that a frame takes after a header of this length.
    fn frame_symbols(&self, header_len: usize) -> u16 {
        ((self.paclen - header_len) / SYMBOL_LEN) as u16
    }

    /// The bytes on the air of a frame with such a header and this many symbols.
    fn frame_bytes(&self, header_len: usize, symbols: u16) -> usize {
        self.terms.overhead + header_len + usize::from(symbols) * SYMBOL_LEN
    }
}
