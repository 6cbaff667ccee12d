//! Which frames a digipeater and a bridge repeat.

use super::heard::HeardFrame;
use crate::codec::{
    ax25::{Envelope, callsign::Callsign, marks, pattern::CallsignSet},
    files::packet::Packet,
};
use bytes::Bytes;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Rule {
    Digipeater(Digipeater),
    /// It repeats the packets of transfers, servers and pings between two of these stations.
    Bridge(CallsignSet),
}

impl Rule {
    /// The marked copy of `heard`, if that is ours to repeat.
    pub(super) fn repeat(&self, heard: &HeardFrame) -> Option<Bytes> {
        match self {
            Self::Digipeater(digipeater) => digipeater.repeat(heard.bytes),
            Self::Bridge(stations) => {
                let packet = heard.packet.as_ref().filter(|packet| crosses_bridge(packet))?;
                // A broadcast's destination is no station.
                let is_allowed = stations.contains(heard.envelope.source)
                    && (packet.is_broadcast() || stations.contains(heard.envelope.destination));
                if is_allowed { marks::past_bridge(heard.bytes) } else { None }
            }
        }
    }

    /// Whether a frame is a new one each time that it has passed a digipeater. To a bridge it is, since the
    /// digipeater and the destination may each be on either side, and each takes only its own form of the frame.
    pub(super) fn tells_hops_apart(&self) -> bool {
        matches!(self, Self::Bridge(_))
    }
}

/// Grants and knocks name moments on the channel that they were sent on, which a bridge's delay would falsify. Without
/// them, a hub treats the stations beyond a bridge as it does those that take no turns.
fn crosses_bridge(packet: &Packet) -> bool {
    !matches!(packet, Packet::Grant(_) | Packet::Knock(_) | Packet::Damaged { .. })
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Digipeater {
    pub callsign: Callsign,
    /// Further names under which it repeats, such as `RELAY`.
    pub aliases: Vec<Callsign>,
}

impl Digipeater {
    /// If `frame` is another station's and its next unused hop is ours, a copy that differs only
    /// in that hop's H bit.
    pub fn repeat(&self, frame: &[u8]) -> Option<Bytes> {
        let (Envelope { source, via, .. }, _) = Envelope::parse(frame).ok()?;
        let next = via.passed();
        let hop = via.get(next)?.callsign;
        if source == self.callsign || (hop != self.callsign && !self.aliases.contains(&hop)) {
            return None;
        }
        marks::past_hop(frame, next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Frame;

    #[test]
    fn only_another_stations_frame_whose_next_hop_is_ours_is_repeated() {
        let digipeater = Digipeater {
            callsign: "DIGI".parse().unwrap(),
            aliases: vec!["RELAY".parse().unwrap()],
        };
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
