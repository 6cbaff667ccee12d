//! The parameters that AX.25 2.2 stations exchange in XID frames.

use crate::codec::reader::Reader;
use std::fmt;

const GENERAL_PURPOSE: [u8; 2] = [0x82, 0x80];
const CLASSES: u8 = 2;
const FUNCTIONS: u8 = 3;
const INFO_BITS: u8 = 6;
const WINDOW: u8 = 8;

const BALANCED_HALF_DUPLEX: [u8; 2] = [0x21, 0x00];
/// Extended addresses, TEST, a 16-bit checksum and synchronous transmission.
const ALWAYS: u32 = 0x80_A002;
const REJ: u32 = 0x02_0000;
const SREJ: u32 = 0x04_0000;
const MULTI_SREJ: u32 = 0x00_0020;
const MODULO_8: u32 = 0x00_0400;
const MODULO_128: u32 = 0x00_0800;
/// A larger window would make an early frame look like an old one.
const MAX_WINDOW: u8 = 63;

/// How a gap may be reported, from the weakest way to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reject {
    /// REJ: everything from here on.
    Implicit,
    /// One SREJ for each frame.
    Single,
    /// One SREJ for many.
    Multiple,
}

/// What a station can take. What it leaves out stays as it was.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Parameters {
    pub reject: Option<Reject>,
    /// It numbers its frames modulo 128. This goes in one field with `reject`.
    pub extended: bool,
    pub paclen: Option<u16>,
    pub window: Option<u8>,
}

impl Parameters {
    /// Reads as far as it makes sense.
    pub fn parse(info: &[u8]) -> Self {
        let mut found = Self::default();
        let mut reader = Reader(info);
        if reader.array() != Some(GENERAL_PURPOSE) || reader.u16().is_none() {
            return found;
        }
        while let Some([name, len]) = reader.array()
            && let Some((value, rest)) = reader.0.split_at_checked(len.into())
        {
            reader.0 = rest;
            let value =
                value.iter().fold(0u32, |sum, &byte| sum.saturating_mul(256) | u32::from(byte));
            found.extended |= name == FUNCTIONS && value & MODULO_128 != 0;
            match name {
                FUNCTIONS if value & MULTI_SREJ != 0 => found.reject = Some(Reject::Multiple),
                FUNCTIONS if value & SREJ != 0 => found.reject = Some(Reject::Single),
                FUNCTIONS => found.reject = Some(Reject::Implicit),
                INFO_BITS if value >= 8 => found.paclen = Some((value / 8).min(2048) as u16),
                WINDOW if value > 0 => found.window = Some(value.min(127) as u8),
                _ => {}
            }
        }
        found
    }

    /// What we agree to of these. With modulo 8, an early frame cannot be told from a repeated one,
    /// so nothing is rejected selectively.
    pub fn held_to_ours(self) -> Self {
        let reject = if self.extended { Reject::Multiple } else { Reject::Implicit };
        let window = if self.extended { MAX_WINDOW } else { 7 };
        Self {
            reject: self.reject.map(|theirs| theirs.min(reject)),
            window: self.window.map(|theirs| theirs.min(window)),
            ..self
        }
    }

    /// A command offers every way of rejecting up to its own; a response names the one chosen.
    pub fn emit(self, command: bool) -> Vec<u8> {
        let mut fields = [&[CLASSES, 2], &BALANCED_HALF_DUPLEX[..]].concat();
        if let Some(reject) = self.reject {
            let ways =
                [(Reject::Implicit, REJ), (Reject::Single, SREJ), (Reject::Multiple, MULTI_SREJ)];
            let named =
                ways.into_iter().filter(|&(way, _)| way == reject || (command && way < reject));
            let modulus = if self.extended { MODULO_128 } else { MODULO_8 };
            let [_, functions @ ..] =
                named.fold(ALWAYS | modulus, |bits, (_, bit)| bits | bit).to_be_bytes();
            fields.extend([FUNCTIONS, 3].into_iter().chain(functions));
        }
        if let Some(paclen) = self.paclen {
            fields.extend([INFO_BITS, 2].into_iter().chain(paclen.saturating_mul(8).to_be_bytes()));
        }
        fields.extend(self.window.into_iter().flat_map(|window| [WINDOW, 1, window]));
        [&GENERAL_PURPOSE[..], &(fields.len() as u16).to_be_bytes(), &fields].concat()
    }
}

impl fmt::Display for Parameters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.paclen.iter().try_for_each(|paclen| write!(f, " paclen {paclen}"))?;
        self.window.iter().try_for_each(|window| write!(f, " window {window}"))?;
        f.write_str(match self.reject {
            None => "",
            Some(Reject::Implicit) => " REJ",
            Some(Reject::Single) => " SREJ",
            Some(Reject::Multiple) => " multi-SREJ",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::unhex;

    #[test]
    fn parameters_are_read_as_far_as_they_go_and_written() {
        let theirs = unhex("8280 0017 0202 2100 0303 86a802 0602 0400 0801 02 0902 1000 0a01 03");
        let read = Parameters {
            extended: true,
            reject: Some(Reject::Single),
            paclen: Some(128),
            window: Some(2),
        };
        assert_eq!(Parameters::parse(&theirs), read);
        assert_eq!(Parameters::parse(&theirs[..19]), Parameters { window: None, ..read });
        assert_eq!(Parameters::parse(b""), Parameters::default());
        assert_eq!(read.emit(true), unhex("8280 0010 0202 2100 0303 86a802 0602 0400 0801 02"));
    }
}
