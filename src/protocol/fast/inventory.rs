//! Which symbols a receiver holds.

use crate::codec::files::fast::{DATA_INDICES, layout::Layout, status::Stock};
use std::{collections::BTreeMap, ops::Range};

#[derive(Debug, Default)]
struct Block {
    count: u16,
    /// The indices held, as sorted ranges that do not touch. Forgotten once the block is complete.
    held: Vec<Range<u16>>,
    /// The index after the one heard last.
    after: u16,
}

impl Block {
    /// False if it was held already.
    fn insert(&mut self, index: u16) -> bool {
        let at = self.held.partition_point(|range| range.end < index);
        match self.held.get_mut(at) {
            Some(range) if range.contains(&index) => return false,
            Some(range) if range.end == index => range.end += 1,
            _ => self.held.insert(at, index..index + 1),
        }
        if self.held.get(at + 1).is_some_and(|next| next.start == index + 1) {
            self.held[at].end = self.held.remove(at + 1).end;
        }
        true
    }

    fn first_missing(&self, from: u16) -> u16 {
        self.held.iter().find(|range| range.contains(&from)).map_or(from, |range| range.end)
    }
}

#[derive(Debug)]
pub(crate) struct Inventory {
    layout: Layout,
    /// Every block before this one is complete.
    first: u16,
    /// The blocks from `first` on of which any symbol is held.
    begun: BTreeMap<u16, Block>,
    total: u64,
}

impl Inventory {
    pub fn new(layout: Layout) -> Self {
        Self { layout, first: 0, begun: BTreeMap::new(), total: 0 }
    }

    /// If the symbol is of use, notes it and returns how many its block had before.
    pub fn add(&mut self, number: u16, index: u16) -> Option<u16> {
        let size = self.layout.size(number);
        if number < self.first || size == 0 {
            return None;
        }
        let block = self.begun.entry(number).or_default();
        let slot = block.count;
        block.after = index + 1;
        if slot == size || !block.insert(index) {
            return None;
        }
        block.count += 1;
        self.total += 1;
        if block.count == size {
            block.held = Vec::new();
        }
        while self.first < self.layout.blocks()
            && self.stock(self.first).symbols == self.layout.size(self.first)
        {
            self.begun.remove(&self.first);
            self.first += 1;
        }
        Some(slot)
    }

    pub(super) fn clear(&mut self) {
        *self = Self::new(self.layout);
    }

    pub(super) fn first(&self) -> u16 {
        self.first
    }

    /// What is held of a block, which must not be before [`Self::first`].
    pub(super) fn stock(&self, number: u16) -> Stock {
        let Some(block) = self.begun.get(&number) else { return Stock::default() };
        let onward = Some(block.first_missing(block.after)).filter(|&next| next < DATA_INDICES);
        Stock { symbols: block.count, next: onward.unwrap_or_else(|| block.first_missing(0)) }
    }

    pub(super) fn is_complete(&self) -> bool {
        self.first == self.layout.blocks()
    }

    /// The symbols that are still needed.
    pub(super) fn missing(&self) -> u64 {
        self.layout.symbols() - self.total
    }

    pub fn share(&self) -> f64 {
        self.layout.share(self.total)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_new_symbols_count_and_the_next_is_one_that_is_missing() {
        let mut inventory = Inventory::new(Layout::new(28 * 6).unwrap());
        let slots = [2, 0, 9000, 2, 1, 0].map(|index| inventory.add(0, index));
        assert_eq!(slots, [Some(0), Some(1), Some(2), None, Some(3), None]);
        assert_eq!(inventory.stock(0), Stock { symbols: 4, next: 3 });
        assert_eq!([inventory.add(1, 0), inventory.add(0, 9001)], [None, Some(4)]);
        assert_eq!(inventory.stock(0), Stock { symbols: 5, next: 3 });
        assert_eq!([inventory.add(0, 7), inventory.add(0, 8)], [Some(5), None]);
        assert!(inventory.is_complete());
    }
}
