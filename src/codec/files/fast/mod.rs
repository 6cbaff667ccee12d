//! The packets of the fast protocol, as `docs/fast-protocol.md` specifies them.
//!
//! Each starts with a byte past ASCII, to which neither APRS nor the classic protocol gives a meaning.

pub(crate) mod erasure;
pub(crate) mod layout;
pub(crate) mod offer;
pub(crate) mod status;

use super::{file_id::FileId, framing::Framing};
use crate::codec::{reader::Reader, text::Printable};
use bytes::Bytes;
use layout::{INDICES, SYMBOL_LEN};
use offer::Offer;
use std::{fmt, time::Duration};

const DATA: u8 = 0x80;
const OFFER: u8 = 0xE0;
const POLL: u8 = 0xE1;
const DONE: u8 = 0xE2;
const BYE: u8 = 0xE3;
const BROADCAST: u8 = 0xE4;

pub(crate) const DATA_HEADER_LEN: usize = 4;
pub(crate) const BROADCAST_HEADER_LEN: usize = 9;
/// The indices that a data packet can name.
pub(crate) const DATA_INDICES: u16 = 1 << 13;
/// The packets that a countdown can count.
pub(crate) const MAX_BURST: usize = 128;
const SILENCE_UNIT: u64 = 16;

/// Where an offer's size starts: after its kind, ID, version, flags and silence.
const OFFER_SIZE_AT: usize = 6;

/// A version of the fast protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Version {
    One = 1,
    /// Every packet has a check, and a status proves what it has heard.
    Two = 2,
}

impl Version {
    /// The version that a station speaks, if its packets come in this framing.
    pub fn of(framing: Framing) -> Self {
        if framing == Framing::Checked { Self::Two } else { Self::One }
    }

    pub fn framing(self) -> Framing {
        if self == Self::Two { Framing::Checked } else { Framing::Plain }
    }
}

/// Which check data has in version 2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Check {
    /// A CRC-8 that costs no air time.
    Short,
    /// A CRC-32.
    Long,
    /// A CRC-32 that also names the content and the block, so that any station can use the symbols.
    Shared { label: u32 },
}

/// Each block's label is this much more than the one before. With a small step, a changed byte at the end of a CRC
/// would give the label of another block. This is 2³² divided by the golden ratio, which spreads labels most evenly.
const LABEL_STEP: u32 = 0x9E37_79B9;
/// Multiplied by the step, this gives 1 modulo 2³².
const LABEL_STEP_INVERSE: u32 = 0x144C_BC89;

/// The label of the block that is so many `blocks` after the one with `label`.
pub(crate) fn label_after(label: u32, blocks: i32) -> u32 {
    label.wrapping_add(LABEL_STEP.wrapping_mul(blocks.cast_unsigned()))
}

/// The block that `label` names, if any, when block 0 has the label `first`.
pub(crate) fn labelled_block(first: u32, label: u32) -> Option<u16> {
    label.wrapping_sub(first).wrapping_mul(LABEL_STEP_INVERSE).try_into().ok()
}

impl Check {
    /// This, or else the long check if this is the short one.
    pub fn lengthened(self) -> Self {
        if self == Self::Short { Self::Long } else { self }
    }
}

/// The number of a burst: modulo 4 in version 1, and modulo 2 in version 2.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct TurnNumber(pub(crate) u8);

impl TurnNumber {
    pub(crate) fn of(bits: u8) -> Self {
        Self(bits & 3)
    }

    pub fn next(self, version: Version) -> Self {
        match version {
            Version::One => Self::of(self.0 + 1),
            Version::Two => Self(!self.0 & 1),
        }
    }
}

/// Symbols for one receiver. To save a byte it names its transfer by [`FileId::tag`] alone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Data {
    pub tag: u8,
    /// How many packets follow in this burst.
    pub countdown: u8,
    pub turn: TurnNumber,
    /// Only the two lowest bits are sent.
    pub block: u16,
    pub index: u16,
    /// The last may lack its trailing zeros.
    pub symbols: Bytes,
    /// Version 1 sends neither.
    pub check: Check,
}

/// The answer to a ping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Pong {
    pub token: u16,
    /// The station is a file server, rather than a plain receiver.
    pub serves: bool,
    /// It takes files only by the classic protocol.
    pub classic_only: bool,
    /// A second pong follows at once, as long as the ping was.
    pub doubled: bool,
    /// How long it has waited for the asker's radio to recover. Only a station that reads pieces says so.
    pub wait: Option<Duration>,
    pub padding: usize,
}

/// What an offer expects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cue {
    Answer = 0,
    /// A burst follows, and one answer will do for both.
    Burst = 1,
    /// No answer at all.
    Broadcast = 2,
}

/// What follows a transfer's ID in every packet but [`Data`] and a status.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Body {
    /// `silence` is how long the sender waits for an answer before it gives up. In version 2
    /// the answer to an offer or a poll echoes its `token`, which is random.
    Offer {
        offer: Offer,
        turn: TurnNumber,
        cue: Cue,
        silence: Duration,
        token: u16,
    },
    Poll {
        turn: TurnNumber,
        token: u16,
    },
    /// The file is verified and saved; `held` if it was so before it was offered.
    Done {
        nonce: u16,
        held: bool,
        /// Only in version 2. For a file, the name that it got, if that is not the one that was asked
        /// for. For a part, the answer to it.
        note: Bytes,
    },
    Bye,
    Broadcast {
        nonce: u16,
        block: u16,
        index: u16,
        symbols: Bytes,
    },
    /// Only in version 2. It ends with `padding` zeros.
    Ping {
        token: u16,
        padding: usize,
    },
    Pong(Pong),
}

/// Whether `symbols` is one symbol or more, none of them numbered `limit` or higher.
fn fits(index: u16, symbols: &[u8], limit: u16) -> bool {
    !symbols.is_empty() && usize::from(index) + symbols.len().div_ceil(SYMBOL_LEN) <= limit.into()
}

/// Leaves off what the receiver will fill in.
pub(crate) fn trimmed(symbols: &[u8]) -> &[u8] {
    let optional = symbols.len().saturating_sub(1) % SYMBOL_LEN;
    let zeros = symbols.iter().rev().take(optional).take_while(|&&byte| byte == 0).count();
    &symbols[..symbols.len() - zeros]
}

impl Data {
    pub(crate) fn parse(info: &Bytes) -> Option<Self> {
        let mut reader = Reader(info);
        let bits = reader.u32()?;
        let tag = ((bits >> 24) as u8).checked_sub(DATA).filter(|&tag| tag < FileId::TAGS)?;
        let index = bits as u16 % DATA_INDICES;
        fits(index, reader.0, DATA_INDICES).then(|| Self {
            tag,
            countdown: (bits >> 17) as u8 & 0x7f,
            turn: TurnNumber::of((bits >> 15) as u8),
            block: (bits >> 13) as u16 & 3,
            index,
            symbols: info.slice_ref(reader.0),
            check: Check::Long,
        })
    }

    /// What a status of version 2 says to show that this packet was heard. The index keeps
    /// apart the packets of a file that repeats itself.
    pub fn echo(&self) -> u16 {
        crc32fast::hash(&[&self.index.to_be_bytes(), trimmed(&self.symbols)].concat()) as u16
    }

    pub(crate) fn emit(&self) -> Bytes {
        let bits = u32::from(DATA | self.tag) << 24
            | u32::from(self.countdown) << 17
            | u32::from(self.turn.0) << 15
            | u32::from(self.block & 3) << 13
            | u32::from(self.index);
        [&bits.to_be_bytes(), trimmed(&self.symbols)].concat().into()
    }
}

pub(crate) fn parse(info: &Bytes) -> Option<(FileId, Body)> {
    let mut reader = Reader(info);
    let kind = reader.u8()?;
    let id = FileId::parse(reader.array()?)?;
    let body = match kind {
        OFFER => parse_offer(reader, Version::One)?,
        POLL => Body::Poll { turn: TurnNumber::of(reader.u8()?), token: 0 },
        DONE => Body::Done {
            nonce: reader.u16()?,
            held: reader.u8()? & 1 != 0,
            note: Default::default(),
        },
        BYE => Body::Bye,
        BROADCAST => {
            let nonce = reader.u16()?;
            let block = reader.u16()?;
            let index = reader.u16()?;
            let symbols = fits(index, reader.0, INDICES).then(|| info.slice_ref(reader.0))?;
            Body::Broadcast { nonce, block, index, symbols }
        }
        _ => return None,
    };
    Some((id, body))
}

/// Reads what follows an offer's ID.
pub(crate) fn parse_offer(mut reader: Reader, version: Version) -> Option<Body> {
    let [number, flags, silence] = reader.array()?;
    if number != version as u8 {
        return None;
    }
    let (offer, token) = Offer::parse(reader, version)?;
    Some(Body::Offer {
        offer,
        turn: TurnNumber::of(flags),
        cue: *[Cue::Answer, Cue::Burst, Cue::Broadcast].get(usize::from(flags >> 2))?,
        silence: Duration::from_secs(u64::from(silence) * SILENCE_UNIT),
        token,
    })
}

/// Marks a plain offer as a companion, by writing its size with a needless last digit of zero.
pub(crate) fn make_companion(offer: &[u8]) -> Bytes {
    let mut wire = offer.to_vec();
    if let Some(last) = last_digit_of_size(offer) {
        wire[last] |= 0x80;
        wire.insert(last + 1, 0);
    }
    wire.into()
}

pub(crate) fn is_companion(info: &[u8]) -> bool {
    last_digit_of_size(info).is_some_and(|last| last > OFFER_SIZE_AT && info.get(last) == Some(&0))
}

/// Where the size of a plain offer ends.
fn last_digit_of_size(info: &[u8]) -> Option<usize> {
    if info.first() != Some(&OFFER) {
        return None;
    }
    let size = info.get(OFFER_SIZE_AT..)?;
    Some(OFFER_SIZE_AT + size.iter().position(|&digit| digit < 0x80)?)
}

/// Writes the fields that `version` has, under the kinds of version 1.
pub(crate) fn emit(id: FileId, body: &Body, version: Version) -> Vec<u8> {
    fn put(wire: &mut Vec<u8>, numbers: &[u16]) {
        wire.extend(numbers.iter().flat_map(|number| number.to_be_bytes()));
    }
    let mut wire = [&[0], &id.to_bytes()[..]].concat();
    wire[0] = match body {
        Body::Offer { offer, turn, cue, silence, token } => {
            let silence = silence.as_secs().div_ceil(SILENCE_UNIT).min(u8::MAX.into()) as u8;
            wire.extend([version as u8, (*cue as u8) << 2 | turn.0, silence]);
            offer.emit(&mut wire, version, *token);
            OFFER
        }
        Body::Poll { turn, token } => {
            wire.push(turn.0);
            if version == Version::Two {
                put(&mut wire, &[*token]);
            }
            POLL
        }
        // These have no form without a check.
        Body::Ping { .. } | Body::Pong(_) => return Vec::new(),
        Body::Done { nonce, held, note } => {
            put(&mut wire, &[*nonce]);
            wire.push(u8::from(*held));
            if version == Version::Two {
                wire.extend_from_slice(note);
            }
            DONE
        }
        Body::Bye => BYE,
        Body::Broadcast { nonce, block, index, symbols } => {
            put(&mut wire, &[*nonce, *block, *index]);
            wire.extend(trimmed(symbols));
            BROADCAST
        }
    };
    wire
}

impl fmt::Display for Data {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = self.symbols.len().div_ceil(SYMBOL_LEN);
        let Self { countdown, block, index, .. } = self;
        write!(f, "{count} symbols from {index} of block {}, {countdown} to follow", block & 3)
    }
}

impl fmt::Display for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Offer { offer: Offer { part: Some(part), packing, .. }, .. } => {
                write!(f, "{part}, {} bytes packed", packing.len)
            }
            Self::Offer { offer: Offer { name, size, packing, .. }, cue, .. } => {
                let what = if *cue == Cue::Broadcast { "broadcast" } else { "offer" };
                write!(f, "{what} \"{}\", {size} bytes, {} packed", Printable(name), packing.len)
            }
            Self::Poll { .. } => f.write_str("poll"),
            Self::Ping { .. } => f.write_str("ping"),
            Self::Pong(_) => f.write_str("pong"),
            Self::Done { held: false, .. } => f.write_str("done"),
            Self::Done { held: true, .. } => f.write_str("already held"),
            Self::Bye => f.write_str("bye"),
            Self::Broadcast { block, index, symbols, .. } => {
                let count = symbols.len().div_ceil(SYMBOL_LEN);
                write!(f, "broadcast of {count} symbols from {index} of block {block}")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{
        offer::{Codec, Features, Packing},
        status::{Status, Stock},
        *,
    };
    use crate::{
        codec::{files::packet::Packet, unhex},
        testing::seeded,
    };
    use proptest::prelude::*;

    fn offer() -> Offer {
        Offer {
            name: "f.txt".into(),
            size: 300,
            md5: 0x1d5663c09c5879ce62d04ae5f6aaedf4_u128.to_be_bytes(),
            packing: Packing { codec: Codec::Brotli, len: 130, crc: 0xcafe_f00d },
            nonce: 0x1234,
            features: Features::NONE,
            modified: None,
            part: None,
        }
    }

    /// The vectors of `docs/fast-protocol.md`.
    fn vectors() -> Vec<(&'static str, Packet)> {
        let fast = |body| Packet::Fast("Cb".parse().unwrap(), body);
        let (silence, symbols) = (Duration::from_secs(208), Bytes::from("hello"));
        let status = Status {
            nonce: 0x1234,
            turn: TurnNumber(1),
            doubled: true,
            early: false,
            heard: 13,
            gaps: 2,
            byte_time: Some(Duration::from_micros(6774)),
            block: 5,
            stocks: [Stock { symbols: 2030, next: 2048 }, Stock { symbols: 48, next: 48 }],
            report: None,
        };
        let data = Data {
            tag: 2,
            countdown: 14,
            turn: TurnNumber(1),
            block: 1,
            index: 300,
            symbols: symbols.clone(),
            check: Check::Long,
        };
        vec![
            (
                "e0 4362 01 04 0d ac02 1d5663c09c5879ce62d04ae5f6aaedf4 1234 02 8201 cafef00d 662e747874",
                fast(Body::Offer {
                    offer: offer(),
                    turn: TurnNumber(0),
                    cue: Cue::Burst,
                    silence,
                    token: 0,
                }),
            ),
            ("82 1ca12c 68656c6c6f", Packet::Data(data)),
            ("f5 1234 1a76 0d 07ee 02 0012 0005 0030", Packet::Status(status)),
            ("f0 1234", Packet::Status(Status { nonce: 0x1234, ..Status::default() })),
            ("e1 4362 03", fast(Body::Poll { turn: TurnNumber(3), token: 0 })),
            (
                "e2 4362 1234 00",
                fast(Body::Done { nonce: 0x1234, held: false, note: Default::default() }),
            ),
            ("e3 4362", fast(Body::Bye)),
            (
                "e4 4362 1234 0005 7000 68656c6c6f",
                fast(Body::Broadcast { nonce: 0x1234, block: 5, index: 0x7000, symbols }),
            ),
        ]
    }

    #[test]
    fn the_documented_packets_are_read_and_written() {
        for (hex, packet) in vectors() {
            assert_eq!(packet.emit(), unhex(hex), "{packet}");
            assert_eq!(Packet::parse(&unhex(hex).into()), Some(packet));
        }
    }

    #[test]
    fn a_classic_header_carries_an_offer_of_a_known_version() {
        let within = |field: &str| {
            let header =
                "Cb:00010001/0001:10|5|f.txt|300|150|1d5663c09c5879ce62d04ae5f6aaedf4|Cb|0|1|2";
            Packet::parse(&format!("{header}|{field}").into()).unwrap().offer()
        };
        assert_eq!(offer().extension(), "K1EjQCggHK/vAN");
        assert_eq!(within("K1EjQCggHK/vAN"), Some(offer()));
        assert_eq!(["K2EjQCggHK/vAN", "K1EjQD", "K1", ""].map(within), [None, None, None, None]);
    }

    #[test]
    fn only_the_last_symbols_zeros_are_left_off() {
        assert_eq!(
            [trimmed(&[0; 56]).len(), trimmed(&[0; 28]).len(), trimmed(&[1; 56]).len()],
            [29, 1, 56]
        );
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn damaged_packets_are_refused_or_can_be_passed_on(
            at: prop::sample::Index,
            byte: u8,
            cut: prop::sample::Index,
        ) {
            for (hex, _) in vectors() {
                let mut info = unhex(hex);
                *at.get_mut(&mut info) = byte;
                info.truncate(cut.index(info.len() * 2));
                if let Some(packet) = Packet::parse(&info.into()) {
                    let again = Packet::parse(&packet.emit()).unwrap();
                    prop_assert_eq!(again.to_string(), packet.to_string());
                }
            }
        }
    }
}
