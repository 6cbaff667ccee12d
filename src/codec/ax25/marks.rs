//! The marks that a frame collects as it is repeated. They are set in place, so that no other bit changes.
//!
//! A digipeater sets the H bit of its hop. A bridge is in no path, so it counts down the two reserved bits of the
//! destination's address, which a station sends as ones and ignores on receipt.

use super::{ADDRESS_LEN, Envelope, HIGH_BIT, RESERVED_BITS};
use bytes::Bytes;

/// The destination and the source come before the first hop.
const ADDRESSES_BEFORE_PATH: usize = 2;
/// The byte that has the destination's flags.
const DESTINATION_FLAGS: usize = ADDRESS_LEN - 1;
/// The lower of the reserved bits.
const ONE_BRIDGE: u8 = 0x20;

/// A copy of `frame` that has passed the digipeater at this place in its path.
pub(crate) fn past_hop(frame: &[u8], hop: usize) -> Option<Bytes> {
    let mut copy = frame.to_vec();
    *copy.get_mut((ADDRESSES_BEFORE_PATH + hop + 1) * ADDRESS_LEN - 1)? |= HIGH_BIT;
    Some(copy.into())
}

/// A copy of `frame` that has crossed one more bridge, unless it has crossed the three that can be counted.
pub(crate) fn past_bridge(frame: &[u8]) -> Option<Bytes> {
    let mut copy = frame.to_vec();
    let flags = copy.get_mut(DESTINATION_FLAGS).filter(|flags| **flags & RESERVED_BITS != 0)?;
    *flags -= ONE_BRIDGE;
    Some(copy.into())
}

pub(crate) fn bridges_crossed(frame: &[u8]) -> usize {
    frame
        .get(DESTINATION_FLAGS)
        .map_or(0, |flags| usize::from((!flags & RESERVED_BITS) / ONE_BRIDGE))
}

/// Whether `frame`, whose addresses are `envelope`, has a mark of either kind.
pub(crate) fn is_repeated(envelope: &Envelope, frame: &[u8]) -> bool {
    envelope.via.passed() + bridges_crossed(frame) > 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn three_bridges_count_down_the_destinations_reserved_bits_and_change_nothing_else() {
        let frame = |flags| [&b"\xae\x62\x82\xae\x40\x40"[..], &[flags], b"\x9c\x60"].concat();
        let copies: Vec<_> =
            std::iter::successors(Some(Bytes::from(frame(0xee))), |it| past_bridge(it)).collect();
        assert_eq!(copies, [0xee, 0xce, 0xae, 0x8e].map(frame));
        assert!(copies.iter().map(|copy| bridges_crossed(copy)).eq(0..=3));
    }
}
