//! Which frames a digipeater repeats, and how it marks them.

use crate::{Callsign, codec::ax25::Envelope};
use bytes::Bytes;

/// The bytes of one address. Its flags are in the last.
const ADDRESS_LEN: usize = 7;
/// The destination and the source come before the first hop.
const ADDRESSES_BEFORE_PATH: usize = 2;
/// The flag that says "has been repeated".
const H_BIT: u8 = 0x80;

#[derive(Clone, Copy)]
pub(super) struct Digipeater {
    pub callsign: Callsign,
    /// The frames that it stores while it waits for the channel.
    pub frames: usize,
}

impl Digipeater {
    /// If the next unused hop of `frame` is ours, a copy that differs only in that hop's H bit.
    pub fn repeat(&self, frame: &[u8]) -> Option<Bytes> {
        let (Envelope { via, .. }, _) = Envelope::parse(frame).ok()?;
        let next = via.passed();
        (via.get(next)?.callsign == self.callsign).then(|| {
            let mut copy = frame.to_vec();
            copy[(ADDRESSES_BEFORE_PATH + next + 1) * ADDRESS_LEN - 1] |= H_BIT;
            copy.into()
        })
    }
}
