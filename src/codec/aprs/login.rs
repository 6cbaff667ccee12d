//! Passcodes, and the line that logs in to APRS-IS.

use super::{address::Address, error::PacketError, packet::check_line};
use std::{fmt, str::FromStr};

const PASSCODE_BITS: u16 = 0x7FFF;

/// The number that lets a callsign send to APRS-IS. It is a checksum, not a secret.
///
/// ```
/// use kissferry::aprs::Passcode;
///
/// assert_eq!(Passcode::of(&"n0call-13".parse()?), "13023".parse()?);
/// # Ok::<(), kissferry::aprs::PacketError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Passcode(u16);

impl Passcode {
    /// The passcode of a callsign, whatever its case and SSID.
    pub fn of(address: &Address) -> Self {
        let call = address.base().to_ascii_uppercase();
        let halves = call.bytes().zip([8, 0].into_iter().cycle());
        let hash = halves.fold(0x73E2, |hash, (byte, shift)| hash ^ (u16::from(byte) << shift));
        Self(hash & PASSCODE_BITS)
    }
}

impl FromStr for Passcode {
    type Err = PacketError;

    fn from_str(text: &str) -> Result<Self, PacketError> {
        let number = text.parse().ok().filter(|&number| number <= PASSCODE_BITS);
        number.map(Self).ok_or(PacketError::Passcode)
    }
}

impl fmt::Display for Passcode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Who is logging in, and what they want to receive. It displays as the login line.
///
/// ```
/// let login = kissferry::aprs::Login::new("CW0001".parse()?, None)
///     .software("MyStation", "2.1")?
///     .filter("r/35.7/-78.7/50")?
///     .filter("t/w")?;
/// assert_eq!(
///     login.to_string(),
///     "user CW0001 pass -1 vers MyStation 2.1 filter r/35.7/-78.7/50 t/w"
/// );
/// # Ok::<(), kissferry::aprs::PacketError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Login {
    pub(crate) user: Address,
    pub(crate) passcode: Option<Passcode>,
    software: String,
    filters: Vec<String>,
}

impl Login {
    /// Without a passcode the login is unverified, which is enough to receive, and for CWOP.
    pub fn new(user: Address, passcode: Option<Passcode>) -> Self {
        let software = concat!("kissferry ", env!("CARGO_PKG_VERSION")).to_owned();
        Self { user, passcode, software, filters: Vec::new() }
    }

    /// Names your software instead of kissferry.
    pub fn software(mut self, name: &str, version: &str) -> Result<Self, PacketError> {
        for word in [name, version] {
            if word.is_empty() || !word.bytes().all(|byte| byte.is_ascii_graphic()) {
                return Err(PacketError::Word(word.to_owned()));
            }
        }
        self.software = format!("{name} {version}");
        self.checked()
    }

    /// Adds a server-side filter, or several with spaces between them.
    pub fn filter(mut self, filter: &str) -> Result<Self, PacketError> {
        self.filters.extend(filter.split(' ').filter(|word| !word.is_empty()).map(str::to_owned));
        self.checked()
    }

    fn checked(self) -> Result<Self, PacketError> {
        check_line(self.to_string().as_bytes()).map(|()| self)
    }
}

impl fmt::Display for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let passcode = self.passcode.map_or(-1, |Passcode(number)| i32::from(number));
        write!(f, "user {} pass {passcode} vers {}", self.user, self.software)?;
        if !self.filters.is_empty() {
            write!(f, " filter {}", self.filters.join(" "))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passcodes_are_the_known_ones() {
        for (call, code) in
            [("N0CALL", 13023), ("W1AW", 25988), ("VK2TDS", 21422), ("k1abc-B", 14993)]
        {
            assert_eq!(Passcode::of(&call.parse().unwrap()), Passcode(code));
        }
    }

    #[test]
    fn a_login_is_always_one_line() {
        let login = || Login::new("N0CALL".parse().unwrap(), None);
        assert_eq!(login().filter("t/w\r\nA>B:x"), Err(PacketError::LineBreak));
        assert!(matches!(login().filter(&"x".repeat(500)), Err(PacketError::TooLong { .. })));
        assert!(matches!(login().software("a\nb", "1"), Err(PacketError::Word(_))));
    }
}
