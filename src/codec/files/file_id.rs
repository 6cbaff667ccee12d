//! The name of one transfer or command.

use std::{fmt, str::FromStr};

const ALPHABET: &[u8; 62] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789";

/// Two letters or digits that tell a station's transfers apart. Case matters.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct FileId([u8; 2]);

/// The text is not a [`FileId`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a file ID is exactly two letters or digits, such as A7")]
#[non_exhaustive]
pub struct FileIdError;

impl FileId {
    pub(crate) const TAGS: u8 = ALPHABET.len() as u8;

    /// The place of its first character in the alphabet of IDs.
    pub(crate) fn tag(self) -> u8 {
        ALPHABET.iter().take_while(|&&letter| letter != self.0[0]).count() as u8
    }

    pub(crate) fn to_bytes(self) -> [u8; 2] {
        self.0
    }

    /// The `n`th of all IDs, in an order where neighbours differ in their first character.
    pub(crate) fn nth(n: usize) -> Self {
        Self([ALPHABET[n % ALPHABET.len()], ALPHABET[n / ALPHABET.len() % ALPHABET.len()]])
    }

    pub(crate) fn parse(bytes: [u8; 2]) -> Option<Self> {
        bytes.iter().all(u8::is_ascii_alphanumeric).then_some(Self(bytes))
    }
}

impl FromStr for FileId {
    type Err = FileIdError;

    fn from_str(text: &str) -> Result<Self, FileIdError> {
        text.as_bytes().try_into().ok().and_then(Self::parse).ok_or(FileIdError)
    }
}

impl fmt::Display for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.0.escape_ascii())
    }
}

impl fmt::Debug for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
