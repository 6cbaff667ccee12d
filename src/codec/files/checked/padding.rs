//! Reading a packet from a modem that has filled its frame up to a fixed length.
//!
//! No packet states its length. But a check shows where one ends, and so does a zero that it cannot end with.

use super::{LONG_CHECK_LEN, short};
use crate::codec::{
    ax25::Envelope,
    files::{
        classic,
        fast::{self, Check, DATA_HEADER_LEN, Data, layout::SYMBOL_LEN},
        framing::Framing,
        packet::Packet,
    },
};
use bytes::Bytes;

/// So many equal bytes end a CRC-32 by chance once in 65,536 packets.
const LEAST_TELLING_RUN: usize = 3;

type Decoded = (Packet, Framing);

/// The packet in `info` if padding follows it, given what all of `info` reads as.
pub(super) fn decode_without(
    envelope: &Envelope,
    info: &Bytes,
    whole: Option<&Decoded>,
) -> Option<Decoded> {
    let filler = *info.last()?;
    let run = info.iter().rev().take_while(|&&byte| byte == filler).count();
    let bare = info.len() - run;
    let first = |len: usize| Packet::decode_exactly(envelope, &info.slice(..len));
    let is_intact = |(packet, framing): &Decoded| {
        *framing == Framing::Checked && !matches!(packet, Packet::Damaged { .. })
    };
    match whole {
        // Its check is too weak to be tried at every length. Data that ends in zeros is sent under the long one.
        _ if short::is_data(info) => {
            let is_padded = !whole.is_some_and(is_intact) || (filler == 0 && run >= LONG_CHECK_LEN);
            let len =
                DATA_HEADER_LEN + bare.saturating_sub(DATA_HEADER_LEN).next_multiple_of(SYMBOL_LEN);
            (is_padded && len < info.len()).then(|| first(len))?.filter(is_intact)
        }
        // Any length passes for shared data, with a label that only its transfer can judge.
        Some((Packet::Data(Data { check: Check::Shared { .. }, .. }), _)) => {
            (run >= LEAST_TELLING_RUN).then(|| first(bare))?
        }
        Some((Packet::Damaged { .. }, _)) => {
            (0..info.len()).rev().filter_map(first).find(is_intact)
        }
        Some((_, Framing::Checked)) => None,
        // A classic chunk may end with any bytes.
        Some((Packet::Classic(_, classic::Body::Data { .. }), _)) => None,
        Some((
            Packet::Data(Data { symbols, .. })
            | Packet::Fast(_, fast::Body::Broadcast { symbols, .. }),
            _,
        )) => {
            // True zeros may go with the padding, which only loses symbols that others replace.
            (fast::trimmed(symbols).len() < symbols.len()).then(|| first(bare))?
        }
        // Zeros hide a check that is written in white space, and are no part of any text.
        _ => (filler == 0).then(|| first(bare))?.filter(|it| is_intact(it) || is_text(it)),
    }
}

fn is_text((packet, _): &Decoded) -> bool {
    match packet {
        Packet::Classic(_, classic::Body::Proof(_)) => false,
        Packet::Classic(..) | Packet::Status(_) | Packet::Fast(_, fast::Body::Offer { .. }) => true,
        _ => false,
    }
}
