//! How the fast protocol cuts packed data into blocks of symbols.

use std::ops::Range;

/// Nine symbols and a data header fill a frame of 256 bytes.
pub(crate) const SYMBOL_LEN: usize = 28;
/// The most symbols of data in a block.
pub(crate) const MAX_BLOCK_SYMBOLS: u16 = 2048;
/// A block's symbols are numbered below this: first its data, then recovery symbols.
pub(crate) const INDICES: u16 = 30_720;

pub(crate) type Symbol = [u8; SYMBOL_LEN];

/// A symbol that has arrived, as the one numbered `slot` among those held of its block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Placed {
    pub block: u16,
    pub slot: u16,
    pub index: u16,
    pub symbol: Symbol,
}

/// Consecutive symbols of one block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Run {
    pub block: u16,
    pub index: u16,
    pub count: u16,
}

impl Run {
    pub fn indices(self) -> Range<u16> {
        self.index..self.index + self.count
    }
}

/// As few blocks as will hold the data, all of about one size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Layout {
    len: u64,
    blocks: u16,
}

impl Layout {
    pub const MAX_LEN: u64 = u16::MAX as u64 * MAX_BLOCK_SYMBOLS as u64 * SYMBOL_LEN as u64;

    /// `None` past [`Self::MAX_LEN`].
    pub fn new(len: u64) -> Option<Self> {
        let blocks = len.div_ceil(u64::from(MAX_BLOCK_SYMBOLS) * SYMBOL_LEN as u64);
        Some(Self { len, blocks: blocks.try_into().ok()? })
    }

    pub fn blocks(self) -> u16 {
        self.blocks
    }

    pub fn symbols(self) -> u64 {
        self.len.div_ceil(SYMBOL_LEN as u64)
    }

    /// How many symbols precede `block`.
    pub fn start(self, block: u16) -> u64 {
        self.symbols() * u64::from(block.min(self.blocks)) / u64::from(self.blocks.max(1))
    }

    /// How many symbols of data `block` has, and so needs; none past the last block.
    pub fn size(self, block: u16) -> u16 {
        (self.start(block.saturating_add(1)) - self.start(block)) as u16
    }

    pub fn bytes(self, block: u16) -> Range<u64> {
        let offset = |block| (self.start(block) * SYMBOL_LEN as u64).min(self.len);
        offset(block)..offset(block.saturating_add(1))
    }

    /// The share of all data that this many symbols are.
    pub fn share(self, symbols: u64) -> f64 {
        symbols as f64 / self.symbols().max(1) as f64
    }
}

/// Cuts bytes into symbols, filling the last with zeros.
pub(crate) fn symbols(bytes: &[u8]) -> impl Iterator<Item = Symbol> {
    bytes.chunks(SYMBOL_LEN).map(|chunk| {
        let mut symbol = [0; SYMBOL_LEN];
        symbol[..chunk.len()].copy_from_slice(chunk);
        symbol
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sizes(len: u64) -> Vec<u16> {
        let layout = Layout::new(len).unwrap();
        (0..=layout.blocks()).map(|block| layout.size(block)).collect()
    }

    #[test]
    fn blocks_are_few_and_even() {
        assert_eq!(sizes(0), [0]);
        assert_eq!(sizes(29), [2, 0]);
        assert_eq!(sizes(57_344), [2048, 0]);
        assert_eq!(sizes(57_345), [1024, 1025, 0]);
        assert_eq!(Layout::new(57_345).unwrap().bytes(1), 28_672..57_345);
    }

    #[test]
    fn the_largest_layout_is_whole() {
        let layout = Layout::new(Layout::MAX_LEN).unwrap();
        assert_eq!(layout.bytes(u16::MAX - 1).end, Layout::MAX_LEN);
        assert_eq!((layout.size(u16::MAX), Layout::new(Layout::MAX_LEN + 1)), (0, None));
    }
}
