//! Station addresses.

use crate::codec::text::Printable;
use std::{fmt, str::FromStr};

pub(crate) const MAX_LEN: usize = 6;

/// An AX.25 address: one to six letters and digits, and an SSID from 0 to 15.
///
/// ```
/// let call: kissferry::Callsign = "w1aw-7".parse()?;
/// assert_eq!((call.base(), call.ssid()), ("W1AW", 7));
/// assert_eq!("n0call-0".parse::<kissferry::Callsign>()?.to_string(), "N0CALL");
/// # Ok::<(), kissferry::AddressError>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Callsign {
    /// Upper-case ASCII letters and digits, padded with spaces.
    base: [u8; MAX_LEN],
    ssid: u8,
}

/// Why some text is not a callsign, a path or a pattern.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AddressError {
    /// There is nothing before the SSID.
    #[error("a callsign is missing; write one like N0CALL or N0CALL-7")]
    Empty,
    /// AX.25 has room for six characters.
    #[error("the callsign {0} is longer than the six characters that AX.25 carries")]
    TooLong(String),
    /// Only letters and digits are allowed.
    #[error("a callsign has only letters and digits, not '{}'", Printable(.0.to_string()))]
    Character(char),
    /// What follows the dash is not a number from 0 to 15.
    #[error("the SSID after the dash must be a number from 0 to 15, not '{}'", Printable(.0))]
    Ssid(String),
    /// AX.25 has room for eight digipeaters.
    #[error("a path has at most eight digipeaters")]
    PathTooLong,
}

impl Callsign {
    /// The destination of a frame that is for whoever hears it.
    pub(crate) const ALL_STATIONS: Self = Self { base: *b"QST   ", ssid: 0 };
    /// The destination to which TNCs have always sent their identification.
    pub(crate) const ID: Self = Self { base: *b"ID    ", ssid: 0 };

    /// The letters and digits before the SSID.
    pub fn base(&self) -> &str {
        str::from_utf8(&self.base).unwrap_or_default().trim_end()
    }

    /// The number that tells one operator's stations apart.
    pub fn ssid(&self) -> u8 {
        self.ssid
    }

    /// Parses `text`, cutting it to six characters as the classic programs do.
    pub(crate) fn truncating(text: &str) -> Result<Self, AddressError> {
        let text = text.trim();
        let (base, ssid) = text.split_once('-').unwrap_or((text, "0"));
        if let Some(bad) = base.chars().find(|c| !c.is_ascii_alphanumeric()) {
            return Err(AddressError::Character(bad));
        }
        if base.is_empty() {
            return Err(AddressError::Empty);
        }
        let ssid = (ssid.parse().ok())
            .filter(|&number| number <= 15 && !ssid.starts_with('+'))
            .ok_or_else(|| AddressError::Ssid(ssid.to_owned()))?;
        let mut padded = [b' '; MAX_LEN];
        for (slot, byte) in padded.iter_mut().zip(base.bytes()) {
            *slot = byte.to_ascii_uppercase();
        }
        Ok(Self { base: padded, ssid })
    }

    /// Reads an address field, leaving the flag bits of its last byte to the caller.
    pub(crate) fn parse(field: &[u8; 7]) -> Option<Self> {
        let [shifted @ .., last] = *field;
        let base = shifted.map(|byte| byte >> 1);
        let text = base.iter().take_while(|b| b.is_ascii_uppercase() || b.is_ascii_digit()).count();
        let valid = text > 0
            && base.iter().skip(text).all(|&byte| byte == b' ')
            && shifted.iter().all(|byte| byte & 1 == 0);
        valid.then_some(Self { base, ssid: last >> 1 & 0x0F })
    }

    pub(crate) fn field(&self, flags: u8) -> [u8; 7] {
        let [a, b, c, d, e, f] = self.base.map(|byte| byte << 1);
        [a, b, c, d, e, f, flags | self.ssid << 1]
    }
}

impl FromStr for Callsign {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let callsign = Self::truncating(text)?;
        match text.trim().split('-').next() {
            Some(base) if base.len() > MAX_LEN => Err(AddressError::TooLong(base.to_owned())),
            _ => Ok(callsign),
        }
    }
}

impl fmt::Display for Callsign {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.ssid {
            0 => f.pad(self.base()),
            ssid => f.pad(&format!("{}-{ssid}", self.base())),
        }
    }
}

impl fmt::Debug for Callsign {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mistakes_are_named() {
        let error = |text: &str| text.parse::<Callsign>().unwrap_err();
        assert_eq!(error("-1"), AddressError::Empty);
        assert_eq!(error("SERVER1-2"), AddressError::TooLong("SERVER1".into()));
        assert_eq!(error("W1AW/P"), AddressError::Character('/'));
        assert_eq!(error("W1AW-16"), AddressError::Ssid("16".into()));
        assert_eq!(error("W1AW-"), AddressError::Ssid(String::new()));
    }

    #[test]
    fn a_long_callsign_can_be_cut_and_keeps_its_ssid() {
        assert_eq!(Callsign::truncating(" server1-5 ").unwrap().to_string(), "SERVER-5");
    }

    #[test]
    fn an_address_that_could_name_a_path_is_not_a_callsign() {
        for forged in [b"..    \0", b"A/B   \0", b"      \0", b"A B   \0", b"w1aw  \0"] {
            assert_eq!(Callsign::parse(&forged.map(|byte| byte << 1)), None);
        }
    }
}
