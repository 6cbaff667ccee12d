//! Hashes of some blocks of the new file, and the answer that says which the old copy holds.

use super::{put_bits, take_bits};
use crate::codec::{
    files::fast::offer::Features,
    reader::{Reader, put_varint},
};
use std::ops::RangeInclusive;

/// The most blocks in one question, so that the answer fits a frame.
pub(crate) const MAX_BLOCKS: usize = 768;
/// The most questions about one file. Each costs the receiver a pass over its old copy.
pub(crate) const MAX_QUESTIONS: u32 = 24;
/// A shorter block would cost nearly as much to ask about as to send.
pub(crate) const LEAST_BLOCK_LEN: u64 = 32;
pub(crate) const HASH_LENS: RangeInclusive<u8> = 3..=8;

/// The bit beside a question's hash length that stands for [`Basis::Expanded`].
const EXPANDED: u8 = 0x80;

/// What is compared, of the new file and of the old copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Basis {
    File,
    /// The file with its deflate streams undone. In the file itself, an edit changes all the rest of its stream.
    Expanded,
}

impl Basis {
    pub fn is_allowed_by(self, features: Features) -> bool {
        self == Self::File || features.has(Features::EXPANDED)
    }
}

/// A hash of a block that can be moved along a file a byte at a time.
///
/// The block's bytes, each plus one, are the digits of a number in base [`Self::BASE`], modulo 2⁶⁴.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RollingHash(u64);

impl RollingHash {
    /// 2⁶⁴ divided by the golden ratio, which is odd and has no pattern in its bits.
    const BASE: u64 = 0x9e37_79b9_7f4a_7c15;

    pub fn push(&mut self, byte: u8) {
        self.0 = self.0.wrapping_add(u64::from(byte) + 1).wrapping_mul(Self::BASE);
    }

    /// What the first byte of a block of this length counts for.
    pub fn weight(block_len: u64) -> u64 {
        Self::BASE.wrapping_pow(block_len as u32)
    }

    /// Drops the first byte.
    pub fn pop(&mut self, byte: u8, weight: u64) {
        self.0 = self.0.wrapping_sub((u64::from(byte) + 1).wrapping_mul(weight));
    }

    /// Its highest `len` bytes, which are the best mixed.
    pub fn top(self, len: u8) -> u64 {
        self.0 >> (64 - 8 * u32::from(len))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Block {
    /// In the new file.
    pub offset: u64,
    pub hash: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Question {
    /// The file's place in the latest manifest, or 0 if there is none.
    pub entry: usize,
    pub basis: Basis,
    pub block_len: u64,
    pub hash_len: u8,
    /// In order, and apart.
    pub blocks: Vec<Block>,
}

impl Question {
    pub fn emit(&self) -> Vec<u8> {
        let mut wire =
            vec![self.hash_len | if self.basis == Basis::Expanded { EXPANDED } else { 0 }];
        let mut end = 0;
        put_varint(&mut wire, self.entry as u64);
        put_varint(&mut wire, self.block_len);
        for run in self.blocks.chunk_by(|a, b| a.offset + self.block_len == b.offset) {
            put_varint(&mut wire, run[0].offset - end);
            put_varint(&mut wire, run.len() as u64);
            for block in run {
                wire.extend(&block.hash.to_be_bytes()[8 - usize::from(self.hash_len)..]);
                end = block.offset + self.block_len;
            }
        }
        wire
    }

    pub fn parse(wire: &[u8]) -> Option<Self> {
        let mut reader = Reader(wire);
        let first = reader.u8()?;
        let basis = if first & EXPANDED == 0 { Basis::File } else { Basis::Expanded };
        let hash_len = Some(first & !EXPANDED).filter(|len| HASH_LENS.contains(len))?;
        let entry = reader.varint()?.try_into().ok()?;
        let block_len =
            reader.varint().filter(|len| (LEAST_BLOCK_LEN..=u32::MAX.into()).contains(len))?;
        let mut blocks = Vec::new();
        let mut offset = 0_u64;
        while !reader.0.is_empty() {
            offset =
                offset.checked_add(reader.varint()?).filter(|&offset| offset <= u32::MAX.into())?;
            for _ in
                0..reader.varint().filter(|&count| count <= (MAX_BLOCKS - blocks.len()) as u64)?
            {
                let hash = reader
                    .take(hash_len.into())?
                    .iter()
                    .fold(0, |hash, &byte| hash << 8 | u64::from(byte));
                blocks.push(Block { offset, hash });
                offset += block_len;
            }
        }
        Some(Self { entry, basis, block_len, hash_len, blocks })
    }
}

pub(crate) fn emit_found(found: &[bool]) -> Vec<u8> {
    let mut wire = Vec::new();
    put_bits::<1>(&mut wire, found.iter().map(|&found| found.into()));
    wire
}

/// Reads the answer to a question about `count` blocks.
pub(crate) fn parse_found(wire: &[u8], count: usize) -> Option<Vec<bool>> {
    Some(take_bits::<1>(&mut Reader(wire), count)?.into_iter().map(|bit| bit == 1).collect())
}
