//! Which frames a digipeater repeats, and how it marks them.

use crate::codec::ax25::{Envelope, callsign::Callsign};
use bytes::Bytes;

/// The bytes of one address. Its flags are in the last.
const ADDRESS_LEN: usize = 7;
/// The destination and the source come before the first hop.
const ADDRESSES_BEFORE_PATH: usize = 2;
/// The flag that says "has been repeated".
const H_BIT: u8 = 0x80;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Digipeater {
    pub callsign: Callsign,
    /// A second name under which it repeats, such as `RELAY`.
    pub alias: Option<Callsign>,
}

impl Digipeater {
    /// If `frame` is another station's and its next unused hop is ours, a copy that differs only
    /// in that hop's H bit.
    pub fn repeat(&self, frame: &[u8]) -> Option<Bytes> {
        let (Envelope { source, via, .. }, _) = Envelope::parse(frame).ok()?;
        let next = via.passed();
        let hop = via.get(next)?.callsign;
        if source == self.callsign || (hop != self.callsign && Some(hop) != self.alias) {
            return None;
        }
        let mut copy = frame.to_vec();
        *copy.get_mut((ADDRESSES_BEFORE_PATH + next + 1) * ADDRESS_LEN - 1)? |= H_BIT;
        Some(copy.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Frame;

    #[test]
    fn only_another_stations_frame_whose_next_hop_is_ours_is_repeated() {
        let digipeater =
            Digipeater { callsign: "DIGI".parse().unwrap(), alias: "RELAY".parse().ok() };
        for (heard, repeated) in [
            ("A>B,DIGI,C:x", Some("A>B,DIGI*,C:x")),
            ("A>B,C*,RELAY:x", Some("A>B,C,RELAY*:x")),
            ("A>B,C,DIGI:x", None),
            ("A>B,DIGI*:x", None),
            ("DIGI>B,RELAY:x", None),
        ] {
            let copy = digipeater.repeat(&heard.parse::<Frame>().unwrap().to_bytes());
            let copy = copy.map(|bytes| Frame::from_bytes(bytes).unwrap().to_string());
            assert_eq!(copy.as_deref(), repeated);
        }
    }
}
