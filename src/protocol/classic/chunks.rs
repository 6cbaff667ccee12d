//! Cutting a file into the chunks of classic data packets.

use crate::codec::files::classic::{ACK_MARK, ACK_SNIFF_LEN, DATA_PREFIX_LEN, HEADER_SEQ};
use std::ops::Range;

/// The longest chunk that the original sends.
const MAX_CHUNK: usize = 227;

/// Where each packet's chunk lies in the data.
#[derive(Clone, Debug)]
pub(crate) struct Chunks {
    base64: bool,
    size: usize,
    ends: Vec<u32>,
}

impl Chunks {
    /// The most data that the packet numbers can cover.
    pub const MAX_DATA: u64 = MAX_CHUNK as u64 * (u16::MAX - HEADER_SEQ) as u64;

    pub fn new(paclen: usize, base64: bool) -> Self {
        let size = MAX_CHUNK.min(paclen - DATA_PREFIX_LEN);
        Self { base64, size: if base64 { size / 4 * 3 } else { size }, ends: Vec::new() }
    }

    pub fn is_base64(&self) -> bool {
        self.base64
    }

    /// The most data that one chunk takes.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The length of a full packet's information field.
    pub fn packet_len(&self) -> usize {
        DATA_PREFIX_LEN + if self.base64 { self.size / 3 * 4 } else { self.size }
    }

    /// Cuts one chunk from the start of `data` and returns its length, or `None` when the
    /// packet numbers have run out.
    ///
    /// The original receiver would take a packet with an early `ACK:` for an acknowledgement, and
    /// never finish. It accepts chunks of any size, so such a chunk ends before the colon.
    pub fn cut(&mut self, data: &[u8]) -> Option<usize> {
        self.last_seq().checked_add(1)?;
        let sniffed = &data[..data.len().min(ACK_SNIFF_LEN - DATA_PREFIX_LEN)];
        let len = match memchr::memmem::find(sniffed, ACK_MARK.as_bytes()) {
            Some(at) if !self.base64 => at + ACK_MARK.len() - 1,
            _ => data.len().min(self.size),
        };
        self.ends.push(self.ends.last().unwrap_or(&0) + len as u32);
        Some(len)
    }

    pub fn last_seq(&self) -> u16 {
        HEADER_SEQ + self.ends.len() as u16
    }

    /// The bytes that packet `seq` carries; none for a number that is no data packet's.
    pub fn range(&self, seq: u16) -> Range<u64> {
        let end = |seq: u16| self.ends.get(usize::from(seq.checked_sub(HEADER_SEQ + 1)?)).copied();
        let start = end(seq.saturating_sub(1)).unwrap_or(0);
        start.into()..end(seq).unwrap_or(start).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lengths(mut data: &[u8], base64: bool) -> Vec<u64> {
        let mut chunks = Chunks::new(256, base64);
        while !data.is_empty() {
            data = &data[chunks.cut(data).unwrap()..];
        }
        (2..=chunks.last_seq()).map(|seq| chunks.range(seq).count() as u64).collect()
    }

    #[test]
    fn chunks_have_the_originals_sizes() {
        assert_eq!(lengths(&[0; 500], false), [227, 227, 46]);
        assert_eq!(lengths(&[0; 500], true), [168, 168, 164]);
    }

    #[test]
    fn an_early_ack_mark_is_split_and_a_late_one_left() {
        assert_eq!(lengths(b"RACK: 12 units", false), [4, 10]);
        assert_eq!(lengths(&[&[b'.'; 34][..], b"ACK:"].concat(), false), [37, 1]);
        assert_eq!(lengths(&[&[b'.'; 35][..], b"ACK:"].concat(), false), [39]);
    }

    #[test]
    fn packet_numbers_run_out() {
        let mut chunks = Chunks::new(256, false);
        assert_eq!(std::iter::from_fn(|| chunks.cut(&[0; 227])).count(), 65_534);
    }
}
