//! Version 2's checks, which find what a cable or a TNC has cut from a frame or changed in it.
//!
//! The radio's own checksum ends at the TNC, and KISS has none. So every packet of version 2
//! carries a check of its own, in one of three forms that `docs/fast-protocol.md` specifies.

mod binary;
mod padding;
mod short;
mod text;

pub(crate) use short::SHORT_INDICES;

use super::framing::Framing;
use super::{classic, fast, packet::Packet};
use crate::codec::{ax25::Envelope, text::is_plain_text};
use bytes::Bytes;

/// What a long check adds to a data packet: a kind and a CRC-32.
pub(crate) const LONG_CHECK_LEN: usize = 1 + binary::CRC_LEN;

impl Packet {
    /// Reads a frame's information, in any version. `None` for everyone else's traffic.
    pub fn decode(envelope: &Envelope, info: &Bytes) -> Option<(Self, Framing)> {
        let as_it_is = Self::decode_exactly(envelope, info);
        padding::decode_without(envelope, info, as_it_is.as_ref()).or(as_it_is)
    }

    /// Whether the sender of a damaged packet is to be told. A status reports data, and nothing reports a report.
    /// Text in some scripts starts as a packet does.
    pub fn is_worth_reporting(info: &[u8]) -> bool {
        let is_chat = !info.is_ascii() && is_plain_text(info);
        !(short::is_data(info) || binary::is_data_or_report(info) || is_chat)
    }

    fn decode_exactly(envelope: &Envelope, info: &Bytes) -> Option<(Self, Framing)> {
        let checked = short::decode(info)
            .or_else(|| binary::decode(envelope, info))
            .or_else(|| text::decode(envelope, info));
        if let Some(verified) = checked {
            return Some((verified.unwrap_or(Self::Damaged { len: info.len() }), Framing::Checked));
        }
        let framing = if fast::is_companion(info) { Framing::Companion } else { Framing::Plain };
        Some((Self::parse(info)?, framing))
    }

    /// The information of a frame that carries the packet.
    pub fn encode(&self, envelope: &Envelope, framing: Framing) -> Bytes {
        self.encode_between(Some(envelope), framing)
    }

    /// The length of that information, which is the same between any two stations.
    pub fn encoded_len(&self, framing: Framing) -> usize {
        self.encode_between(None, framing).len()
    }

    fn encode_between(&self, envelope: Option<&Envelope>, framing: Framing) -> Bytes {
        use classic::Body::{Ack, Data, Farewell};
        match (framing, self) {
            (Framing::Plain, _) => self.emit(),
            (Framing::Companion, _) => fast::make_companion(&self.emit()),
            // A classic transfer has no room for checks, and a broadcast is for every version.
            (_, Self::Classic(_, Ack(_) | Data { .. } | Farewell)) => self.emit(),
            _ if self.is_broadcast() => self.emit(),
            (_, Self::Classic(..)) => text::encode(envelope, self),
            _ => short::encode(self).unwrap_or_else(|| binary::encode(envelope, self)),
        }
    }
}

/// The verdict on a frame that has the form of a checked packet.
type Verified = Result<Packet, Damaged>;

struct Damaged;

/// The CRC-32 of `SOURCE>DESTINATION` and `bytes`. A changed callsign is damage too.
fn crc32(envelope: Option<&Envelope>, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    if let Some(Envelope { source, destination, .. }) = envelope {
        hasher.update(format!("{source}>{destination}").as_bytes());
    }
    hasher.update(bytes);
    hasher.finalize()
}

#[cfg(test)]
mod tests;
