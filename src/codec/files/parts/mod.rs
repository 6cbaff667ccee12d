//! A transfer in parts, as `docs/parts.md` specifies it.
//!
//! To send only what is new, the sender must first ask what the receiver has. Each question, and
//! each load of files, crosses the channel as a small file would. Its last acknowledgement carries
//! the answer.

pub(crate) mod blocks;
pub(crate) mod contents;
pub(crate) mod manifest;
#[cfg(test)]
mod tests;

use super::proof::Proof;
use crate::codec::reader::{Reader, put_varint};
use std::fmt;

/// The longest answer. With its packet it stays within the 128 bytes that every TNC passes.
pub(crate) const MAX_ANSWER_LEN: usize = 112;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum PartKind {
    /// The file as the opening offered it.
    Offered = 0,
    /// Which of these files are needed?
    Manifest = 1,
    /// Which of these blocks does the old copy hold?
    Blocks = 2,
    /// Files, whole or as differences.
    Contents = 3,
}

/// What an offer says about a part, in place of a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Part {
    /// From 1 up.
    pub number: u32,
    pub kind: PartKind,
    /// If the sender had to sign the opening.
    pub proof: Option<Proof>,
}

impl Part {
    pub fn parse(mut reader: Reader) -> Option<Self> {
        use PartKind::{Blocks, Contents, Manifest, Offered};
        let number = reader.varint()?.try_into().ok()?;
        let kind = *[Offered, Manifest, Blocks, Contents].get(usize::from(reader.u8()?))?;
        let proof = if reader.0.is_empty() { None } else { Some(Proof::parse(reader.0)?) };
        Some(Self { number, kind, proof })
    }

    pub fn emit(&self, wire: &mut Vec<u8>) {
        put_varint(wire, self.number.into());
        wire.push(self.kind as u8);
        wire.extend(self.proof.iter().flat_map(Proof::emit));
    }
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = match self.kind {
            PartKind::Offered => "the offered file",
            PartKind::Manifest => "a list of files",
            PartKind::Blocks => "block hashes",
            PartKind::Contents => "contents",
        };
        write!(f, "part {}, {what}", self.number)
    }
}

/// What a receiver says of its older copy. It shows at once whether the file has only grown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct OldCopy {
    pub size: u64,
    /// The start of its MD5.
    pub digest: [u8; 4],
}

impl OldCopy {
    pub fn new(size: u64, [a, b, c, d, ..]: [u8; 16]) -> Self {
        Self { size, digest: [a, b, c, d] }
    }

    pub fn parse(reader: &mut Reader) -> Option<Self> {
        Some(Self { size: reader.varint()?, digest: reader.array()? })
    }

    pub fn emit(&self, wire: &mut Vec<u8>) {
        put_varint(wire, self.size);
        wire.extend(self.digest);
    }
}

/// Writes numbers of `WIDTH` bits each, from the lowest bits of a byte up.
fn put_bits<const WIDTH: usize>(wire: &mut Vec<u8>, numbers: impl IntoIterator<Item = u8>) {
    let numbers: Vec<u8> = numbers.into_iter().collect();
    let byte = |numbers: &[u8]| numbers.iter().rev().fold(0, |byte, number| byte << WIDTH | number);
    wire.extend(numbers.chunks(8 / WIDTH).map(byte));
}

fn take_bits<const WIDTH: usize>(reader: &mut Reader, count: usize) -> Option<Vec<u8>> {
    let numbers = |&byte: &u8| {
        (0..8 / WIDTH).map(move |place| (byte >> (place * WIDTH)) & ((1 << WIDTH) - 1))
    };
    Some(reader.take(count.div_ceil(8 / WIDTH))?.iter().flat_map(numbers).take(count).collect())
}

/// Ends an answer with as much of `text` as fits.
fn put_text(wire: &mut Vec<u8>, text: &str) {
    wire.extend(
        text[..text.floor_char_boundary(MAX_ANSWER_LEN.saturating_sub(wire.len()))].bytes(),
    );
}
