//! The fast protocol's answer to a burst, a poll or an offer.
//!
//! Every turn has one, so it is short: the nonce stands in for the ID, and the fields that are zero
//! on a clean channel come last and are left off.

use super::{fast::Turn, reader::Reader};
use bytes::Bytes;
use std::{fmt, time::Duration};

const KIND: u8 = 0xF0;
const DOUBLED: u8 = 4;
const EARLY: u8 = 8;
const SHORTEST: usize = 3;
const LONGEST: usize = 17;
/// A status reports on this many blocks, and data may be for any of them.
pub(crate) const WINDOW: u16 = 2;

/// What a receiver has of one block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stock {
    pub symbols: u16,
    /// Where symbols that it does not have begin.
    pub next: u16,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Status {
    pub nonce: u16,
    pub turn: Turn,
    /// A second copy follows at once.
    pub doubled: bool,
    /// The burst has fallen silent well before its end. If it is still going on, another status follows.
    pub early: bool,
    /// The packets of the burst that arrived, and the runs of lost ones after the first of them.
    pub heard: u8,
    pub gaps: u8,
    /// The air time of a byte, if it has been measured.
    pub byte_time: Option<Duration>,
    /// The first block that is not complete.
    pub block: u16,
    pub stocks: [Stock; WINDOW as usize],
}

impl Status {
    pub(super) fn parse(info: &[u8]) -> Option<Self> {
        let mut whole = [0; LONGEST];
        whole.get_mut(..info.len()).filter(|_| info.len() >= SHORTEST)?.copy_from_slice(info);
        let mut reader = Reader(&whole);
        let flags = reader.u8()?.checked_sub(KIND)?;
        let (nonce, micros, heard) = (reader.u16()?, reader.u16()?, reader.u8()?);
        let (first, gaps, first_skip) = (reader.u16()?, reader.u8()?, reader.u16()?);
        let (block, second, second_skip) = (reader.u16()?, reader.u16()?, reader.u16()?);
        let stock = |symbols: u16, skip| Stock { symbols, next: symbols.wrapping_add(skip) };
        Some(Self {
            nonce,
            turn: Turn::of(flags),
            doubled: flags & DOUBLED != 0,
            early: flags & EARLY != 0,
            heard,
            gaps,
            byte_time: (micros > 0).then(|| Duration::from_micros(micros.into())),
            block,
            stocks: [stock(first, first_skip), stock(second, second_skip)],
        })
    }

    pub(super) fn emit(&self) -> Bytes {
        let flags =
            (u8::from(self.early) * EARLY) | (u8::from(self.doubled) * DOUBLED) | self.turn.0;
        let micros =
            self.byte_time.map_or(0, |time| time.as_micros().clamp(1, u16::MAX.into()) as u16);
        let [(first, first_skip), (second, second_skip)] = self.stocks.map(|stock| {
            (stock.symbols.to_be_bytes(), stock.next.wrapping_sub(stock.symbols).to_be_bytes())
        });
        let (nonce, micros, block) =
            (self.nonce.to_be_bytes(), micros.to_be_bytes(), self.block.to_be_bytes());
        let fields: [&[u8]; _] = [
            &[KIND | flags],
            &nonce,
            &micros,
            &[self.heard],
            &first,
            &[self.gaps],
            &first_skip,
            &block,
            &second,
            &second_skip,
        ];
        let mut wire = fields.concat();
        while wire.len() > SHORTEST && wire.pop_if(|byte| *byte == 0).is_some() {}
        wire.into()
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { heard, block, stocks: [first, _], .. } = self;
        write!(f, "heard {heard}, has {} symbols of block {block}", first.symbols)
    }
}
