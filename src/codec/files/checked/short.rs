//! Data with a short check, in no more bytes than version 1 takes for its header alone.
//!
//! Nine symbols and four bytes fill a frame of 256, so a longer check would cost a symbol in each.
//! A CRC-8 finds any one changed byte, and a length of whole symbols finds lost ones. A sender
//! that hears of any damage changes to the long check.

use super::{Damaged, LONG_CHECK_LEN, Verified};
use crate::codec::files::{
    fast::{Check, DATA_HEADER_LEN, Data, TurnNumber, layout::SYMBOL_LEN, trimmed},
    file_id::FileId,
    packet::Packet,
};
use bytes::Bytes;
use crc::{CRC_8_AUTOSAR, Crc};

/// The three bits that such a packet starts with.
const KIND: u32 = 0b110;
/// The first symbol's index must be below this.
pub(crate) const SHORT_INDICES: u16 = 1 << 12;
const CRC_8: Crc<u8> = Crc::<u8>::new(&CRC_8_AUTOSAR);

/// `None` unless `info` starts as such a packet does.
pub(super) fn decode(info: &Bytes) -> Option<Verified> {
    is_data(info).then(|| verify(info).map(Packet::Data).ok_or(Damaged))
}

pub(super) fn is_data(info: &[u8]) -> bool {
    info.first().is_some_and(|&first| u32::from(first) >> 5 == KIND)
}

fn verify(info: &Bytes) -> Option<Data> {
    let (&[a, b, c, check], symbols) = info.split_first_chunk()?;
    let bits = u32::from_be_bytes([0, a, b, c]);
    // Damage leaves a tag that is not the transfer's, so the tag takes no bits from the check.
    let hidden = check ^ crc8([a, b, c], symbols);
    let top = hidden >> 6;
    let tag = hidden & 0x3f;
    let whole = !symbols.is_empty() && symbols.len().is_multiple_of(SYMBOL_LEN);
    (whole && top <= 1 && tag < FileId::TAGS).then(|| Data {
        tag,
        turn: TurnNumber::of((bits >> 20 & 1) as u8),
        countdown: (bits >> 13) as u8 & 0x7f,
        block: u16::from(top) << 1 | (bits >> 12 & 1) as u16,
        index: bits as u16 % SHORT_INDICES,
        symbols: info.slice_ref(symbols),
        check: Check::Short,
    })
}

/// `None` if the packet is to have a long check, or is no longer with one.
pub(super) fn encode(packet: &Packet) -> Option<Bytes> {
    let Packet::Data(data @ Data { check: Check::Short, symbols, .. }) = packet else {
        return None;
    };
    let fits =
        data.index < SHORT_INDICES && data.turn.0 <= 1 && symbols.len().is_multiple_of(SYMBOL_LEN);
    if !fits || trimmed(symbols).len() + LONG_CHECK_LEN <= symbols.len() {
        return None;
    }
    let bits = KIND << 21
        | u32::from(data.turn.0) << 20
        | u32::from(data.countdown) << 13
        | u32::from(data.block & 1) << 12
        | u32::from(data.index);
    let [_, a, b, c] = bits.to_be_bytes();
    let hidden = (data.block as u8 & 2) << 5 | data.tag;
    let header: [u8; DATA_HEADER_LEN] = [a, b, c, hidden ^ crc8([a, b, c], symbols)];
    Some([&header, &symbols[..]].concat().into())
}

fn crc8(header: [u8; 3], symbols: &[u8]) -> u8 {
    let mut digest = CRC_8.digest();
    digest.update(&header);
    digest.update(symbols);
    digest.finalize()
}
