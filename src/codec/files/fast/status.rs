//! The fast protocol's answer to a burst, a poll or an offer.
//!
//! Every turn has one, so it is short: the nonce stands in for the ID, and the fields that are zero
//! on a clean channel come last and are left off.

use super::{TurnNumber, offer::Features};
use crate::codec::files::parts::OldCopy;
use crate::codec::reader::{Reader, put_varint};
use bytes::Bytes;
use std::{fmt, time::Duration};

const KIND: u8 = 0xF0;
const DOUBLED: u8 = 4;
const EARLY: u8 = 8;
/// Beside a countdown, which takes seven bits.
const AHEAD: u8 = 0x80;
const SHORTEST: usize = 3;
const LONGEST: usize = 17;
/// In version 2, with features and an old copy of the greatest length.
const LONGEST_REPORTING: usize = LONGEST + 7 + 9 + 13;
/// Beside the symbols in the longest packet, which take six bits: the fields that follow its countdown.
const HAS_FEATURES: u8 = 0x80;
const HAS_OLD_COPY: u8 = 0x40;
const MOST_SYMBOLS: u8 = 0x3f;
/// A status reports on this many blocks, and data may be for any of them.
pub(crate) const WINDOW: u16 = 2;

/// What a receiver has of one block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stock {
    pub symbols: u16,
    /// Where symbols that it does not have begin.
    pub next: u16,
}

/// What a status says about the path in version 2.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Report {
    /// The echo of the packet heard last, or its token. Only a station that heard it can know this.
    pub echo: u16,
    /// The countdown of the last data packet heard.
    pub left: u8,
    /// The receiver's TNC hands frames over late, so it has answered ahead of those that are left.
    /// It does so only if the burst before this one arrived to its end.
    pub ahead: bool,
    /// The symbols in the longest packet of the burst that arrived whole.
    pub longest: u8,
    /// The packets since the last answer that failed their checks, and the length of the longest.
    pub damaged: u8,
    pub cut: u16,
    /// Those of the offer that the receiver has.
    pub features: Features,
    /// The receiver's older copy of the file, if it will describe that.
    pub old_copy: Option<OldCopy>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Status {
    pub nonce: u16,
    pub turn: TurnNumber,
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
    /// Only in version 2.
    pub report: Option<Report>,
}

impl Status {
    pub(crate) fn parse(info: &[u8]) -> Option<Self> {
        if info.len() < SHORTEST {
            return None;
        }
        let mut whole = [0; LONGEST];
        whole.get_mut(..info.len())?.copy_from_slice(info);
        let mut reader = Reader(&whole);
        let flags = reader.u8()?.checked_sub(KIND)?;
        let nonce = reader.u16()?;
        let micros = reader.u16()?;
        let heard = reader.u8()?;
        let first = reader.u16()?;
        let gaps = reader.u8()?;
        let first_skip = reader.u16()?;
        let block = reader.u16()?;
        let second = reader.u16()?;
        let second_skip = reader.u16()?;
        let stock = |symbols: u16, skip| Stock { symbols, next: symbols.wrapping_add(skip) };
        Some(Self {
            nonce,
            turn: TurnNumber::of(flags),
            doubled: flags & DOUBLED != 0,
            early: flags & EARLY != 0,
            heard,
            gaps,
            // The greatest value stands for anything slower too, and so measures nothing.
            byte_time: (1..u16::MAX)
                .contains(&micros)
                .then(|| Duration::from_micros(micros.into())),
            block,
            stocks: [stock(first, first_skip), stock(second, second_skip)],
            report: None,
        })
    }

    /// Reads the fields of version 1 with those of a [`Report`] among them. Fields that a later
    /// version adds at the end are ignored.
    pub(crate) fn parse_version_2(fields: &[u8]) -> Option<Self> {
        let mut whole = fields.to_vec();
        whole.resize(LONGEST_REPORTING, 0);
        let mut reader = Reader(&whole);
        let start: [u8; SHORTEST] = reader.array()?;
        let echo = reader.u16()?;
        let longest = reader.u8()?;
        let countdown = reader.u8()?;
        let features =
            if longest & HAS_FEATURES != 0 { Features(reader.varint()?) } else { Features::NONE };
        let old_copy =
            if longest & HAS_OLD_COPY != 0 { Some(OldCopy::parse(&mut reader)?) } else { None };
        let rest: [u8; LONGEST - SHORTEST] = reader.array()?;
        let damaged = reader.u8()?;
        let cut = reader.u16()?;
        let report = Some(Report {
            echo,
            left: countdown & !AHEAD,
            ahead: countdown & AHEAD != 0,
            longest: longest & MOST_SYMBOLS,
            damaged,
            cut,
            features,
            old_copy,
        });
        Some(Self { report, ..Self::parse(&[&start[..], &rest].concat())? })
    }

    pub(crate) fn emit_version_2(&self) -> Bytes {
        let Report { echo, left, ahead, longest, damaged, cut, features, old_copy } =
            self.report.unwrap_or_default();
        let fields = self.fields();
        let (start, rest) = fields.split_at(SHORTEST);
        let has_features = features != Features::NONE;
        let longest = longest.min(MOST_SYMBOLS)
            | (u8::from(has_features) * HAS_FEATURES)
            | (u8::from(old_copy.is_some()) * HAS_OLD_COPY);
        let mut wire =
            [start, &echo.to_be_bytes(), &[longest, (u8::from(ahead) * AHEAD) | left]].concat();
        if has_features {
            put_varint(&mut wire, features.0);
        }
        old_copy.into_iter().for_each(|old_copy| old_copy.emit(&mut wire));
        wire.extend([rest, &[damaged], &cut.to_be_bytes()].concat());
        without_final_zeros(wire)
    }

    pub(crate) fn emit(&self) -> Bytes {
        without_final_zeros(self.fields())
    }

    /// All the fields of version 1.
    fn fields(&self) -> Vec<u8> {
        let flags =
            (u8::from(self.early) * EARLY) | (u8::from(self.doubled) * DOUBLED) | self.turn.0;
        let micros =
            self.byte_time.map_or(0, |time| time.as_micros().clamp(1, u16::MAX.into()) as u16);
        let [(first, first_skip), (second, second_skip)] = self.stocks.map(|stock| {
            (stock.symbols.to_be_bytes(), stock.next.wrapping_sub(stock.symbols).to_be_bytes())
        });
        let nonce = self.nonce.to_be_bytes();
        let micros = micros.to_be_bytes();
        let block = self.block.to_be_bytes();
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
        fields.concat()
    }
}

fn without_final_zeros(mut wire: Vec<u8>) -> Bytes {
    while wire.len() > SHORTEST && wire.pop_if(|byte| *byte == 0).is_some() {}
    wire.into()
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { heard, block, stocks: [first, _], .. } = self;
        write!(f, "heard {heard}, has {} symbols of block {block}", first.symbols)?;
        match self.report {
            Some(Report { damaged: damaged @ 1.., .. }) => write!(f, ", {damaged} damaged"),
            _ => Ok(()),
        }
    }
}
