//! A packet that is too long for its path, as several that are not. `docs/fast-protocol.md` specifies them.

use crate::codec::reader::Reader;
use bytes::Bytes;
use std::fmt;

/// What a piece has beside its share of the packet: a kind, its place, the packet's mark and a CRC-32.
const OVERHEAD: usize = 8;
/// A piece's place and the last place each take four bits.
const MAX_PIECES: usize = 16;
/// The shortest information field that a path may have: that of a frame of 64 bytes with two addresses.
pub(crate) const LEAST_FRAME: usize = 48;
/// Pieces make no longer a packet than a frame that is read can hold, which bounds the work of decoding it.
pub(crate) const LONGEST_PACKET: usize = 2000;
/// A cable loses a byte or two. A frame that lacks more has been cut.
pub(crate) const LEAST_CUT: usize = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Piece {
    /// Names the whole by its content, so that the pieces of several tries can make one.
    pub mark: u16,
    pub index: u8,
    pub last: u8,
    pub bytes: Bytes,
}

/// The longest packet that goes in pieces of up to `paclen` bytes.
pub(crate) fn longest_packet(paclen: usize) -> usize {
    (paclen.saturating_sub(OVERHEAD) * MAX_PIECES).min(LONGEST_PACKET)
}

pub(crate) fn mark_of(whole: &[u8]) -> u16 {
    crc32fast::hash(whole) as u16
}

impl Piece {
    /// The fewest pieces of up to `paclen` bytes that hold `whole`, and `None` if there would be too many.
    pub fn split(whole: &Bytes, paclen: usize) -> Option<Vec<Self>> {
        if whole.is_empty() || whole.len() > longest_packet(paclen) {
            return None;
        }
        let count = whole.len().div_ceil(paclen - OVERHEAD);
        let shares = whole.chunks(whole.len().div_ceil(count));
        let (mark, last) = (mark_of(whole), shares.len() as u8 - 1);
        let piece = |(index, share)| Self { mark, index, last, bytes: whole.slice_ref(share) };
        Some((0..).zip(shares).map(piece).collect())
    }

    /// The length of the information field that carries it.
    pub fn frame_len(&self) -> usize {
        OVERHEAD + self.bytes.len()
    }

    pub(super) fn parse(fields: &Bytes) -> Option<Self> {
        let mut reader = Reader(fields);
        let places = reader.u8()?;
        let (index, last, mark) = (places >> 4, places & 0xf, reader.u16()?);
        (index <= last).then(|| Self { mark, index, last, bytes: fields.slice_ref(reader.0) })
    }

    pub(super) fn emit(&self) -> Vec<u8> {
        [&[self.index << 4 | self.last], &self.mark.to_be_bytes()[..], &self.bytes].concat()
    }
}

impl fmt::Display for Piece {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "piece {} of {}", self.index + 1, self.last + 1)
    }
}
