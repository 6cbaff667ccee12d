//! Frames as a TNC-2 monitors them: `SOURCE>DESTINATION,PATH:information`.

use super::{Envelope, Frame, callsign::AddressError};
use crate::codec::text::Printable;
use std::{fmt, str::FromStr};

/// Why some text is not a frame.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseFrameError {
    /// Nothing separates the source from the destination.
    #[error("there is no '>' after the source; write a frame like N0CALL>CQ,WIDE1-1:Hello")]
    NoDestination,
    /// Nothing separates the addresses from the information.
    #[error("there is no ':' after the addresses; write a frame like N0CALL>CQ,WIDE1-1:Hello")]
    NoInformation,
    /// An address does not fit AX.25.
    #[error(transparent)]
    Address(#[from] AddressError),
}

/// Reads `SOURCE>DESTINATION,PATH` as a command.
impl FromStr for Envelope {
    type Err = ParseFrameError;

    fn from_str(text: &str) -> Result<Self, ParseFrameError> {
        let (source, rest) = text.split_once('>').ok_or(ParseFrameError::NoDestination)?;
        let (destination, via) = rest.split_once(',').unwrap_or((rest, ""));
        let direct = Self::new(source.parse()?, destination.parse()?);
        Ok(Self { via: via.parse()?, ..direct })
    }
}

/// Reads TNC2 text, in which `<0x0d>` stands for that byte, as a command with the PID `0xF0`.
///
/// ```
/// let frame: kissferry::Frame = "n0call>APZ001,WIDE1-1:Hello<0x0d>".parse()?;
/// assert_eq!(frame.info, "Hello\r");
/// assert_eq!(frame.to_string(), "N0CALL>APZ001,WIDE1-1:Hello<0x0d>");
/// # Ok::<(), kissferry::ParseFrameError>(())
/// ```
impl FromStr for Frame {
    type Err = ParseFrameError;

    fn from_str(text: &str) -> Result<Self, ParseFrameError> {
        let (addresses, text) = text.split_once(':').ok_or(ParseFrameError::NoInformation)?;
        let mut info = Vec::new();
        let mut rest = text.as_bytes();
        while let Some((byte, tail)) =
            split_escape(rest).or_else(|| rest.split_first().map(|(&byte, tail)| (byte, tail)))
        {
            info.push(byte);
            rest = tail;
        }
        Ok(Self::new(addresses.parse()?, info))
    }
}

/// One line of TNC2 text that is safe on a terminal, and parses back to the same information.
/// It has no place for the C bits, the P/F bit or the PID.
impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:", self.envelope)?;
        for piece in self.info.chunk_by(|_, &next| next != b'<') {
            match piece {
                // Text that merely looks like an escape must not be read back as one.
                [_, rest @ ..] if split_escape(piece).is_some() => {
                    write!(f, "<0x3c>{}", Printable(rest))?;
                }
                _ => write!(f, "{}", Printable(piece))?,
            }
        }
        Ok(())
    }
}

/// The byte that a leading `<0xNN>` stands for, and what follows it.
fn split_escape(text: &[u8]) -> Option<(u8, &[u8])> {
    let [b'<', b'0', b'x', high, low, b'>', rest @ ..] = text else { return None };
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    Some(((digit(high)? << 4 | digit(low)?) as u8, rest))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seeded;
    use proptest::{collection::vec, prelude::*};

    #[test]
    fn only_whole_escapes_are_read() {
        let frame: Frame = "A>B,C,D*,E::x>y <0xC0><0x0><0x+1>é ".parse().unwrap();
        assert_eq!(frame.info, &b":x>y \xc0<0x0><0x+1>\xc3\xa9 "[..]);
        assert_eq!(frame.to_string(), "A>B,C,D*,E::x>y <0xc0><0x0><0x+1>é ");
    }

    #[test]
    fn errors_name_what_is_wrong() {
        let error = |text: &str| text.parse::<Frame>().unwrap_err();
        assert_eq!(error("A>B"), ParseFrameError::NoInformation);
        assert_eq!(error("A:B>C"), ParseFrameError::NoDestination);
        assert_eq!(error("A>:x"), AddressError::Empty.into());
        assert_eq!(error("A>B,1,2,3,4,5,6,7,8,9:x"), AddressError::PathTooLong.into());
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_information_survives_as_one_line(
            pieces in vec(prop_oneof![vec(any::<u8>(), 0..4), "<0x[0-9a-g]{2}>".prop_map(Vec::from)], 0..20),
        ) {
            let frame = Frame::new("A-1>B,C*,D".parse().unwrap(), pieces.concat());
            prop_assert!(!frame.to_string().contains(char::is_control));
            prop_assert_eq!(frame.to_string().parse(), Ok(frame));
        }
    }
}
