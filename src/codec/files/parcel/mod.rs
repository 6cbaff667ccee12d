//! Messages that go through relays, and the receipts that come back, as `docs/relay-protocol.md` specifies them.
//!
//! Either crosses each hop as a *parcel*: an ordinary transfer whose name is its [`Cover`].

mod route;
#[cfg(test)]
mod tests;

pub(crate) use route::{Relays, Route};

use super::{
    keys::{PublicKey, SecretKey},
    proof::Sha256,
};
use crate::codec::{
    reader::{Reader, put_varint},
    text::{Printable, hex, is_visible},
};
use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use ed25519_dalek::{Signature, Signer};
use sha2::Digest;
use std::{fmt, num::ParseIntError, str::FromStr};

/// What a recipient that reads parcels answers to a relay's offer of a bare file.
pub(crate) const PARCEL_REQUIRED: &str = "PARCEL REQUIRED";
/// The most bytes of a reason in a receipt, with which its offer still fits in a usual frame.
const MAX_REASON_LEN: usize = 180;

/// What a parcel says of itself before any of its data goes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Cover {
    Message(Label),
    Receipt(ReturnReceipt),
}

impl Cover {
    pub fn parse(text: &str) -> Option<Self> {
        text.parse()
            .ok()
            .map(Self::Message)
            .or_else(|| ReturnReceipt::parse(text).map(Self::Receipt))
    }
}

/// What names a message at every station. It follows from the label and the contents, so no other message can be
/// passed off as this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct MessageId(u128);

impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl FromStr for MessageId {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, ParseIntError> {
        u128::from_str_radix(text, 16).map(Self)
    }
}

/// What the originator says of a message. No relay changes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Label {
    pub route: Route,
    /// When it was made, in seconds since 1970 by the originator's clock.
    pub written: u64,
    /// Tells it from another message of the same second.
    pub nonce: u32,
    /// Whether the originator is to hear of a delivery. It always hears of a failure.
    pub wants_receipt: bool,
    pub signature: Option<[u8; 64]>,
}

#[derive(Debug, thiserror::Error)]
#[error("it is not the label of a message")]
pub(crate) struct LabelError;

impl Label {
    fn without_signature(&self) -> String {
        let Self { route, written, nonce, wants_receipt, .. } = self;
        format!("{route} {written} {nonce:08x} {}", if *wants_receipt { 'R' } else { 'F' })
    }

    /// `md5` is that of the contents.
    pub fn id(&self, md5: [u8; 16]) -> MessageId {
        let digest = sha2::Sha256::new().chain_update(self.without_signature()).chain_update(md5);
        MessageId(digest.finalize().iter().take(16).fold(0, |id, &byte| id << 8 | u128::from(byte)))
    }

    fn statement(&self, contents: Sha256) -> String {
        format!("kissferry message 1|{}|{}", self.without_signature(), hex(&contents))
    }

    pub fn sign(&mut self, contents: Sha256, key: &SecretKey) {
        self.signature = Some(key.0.sign(self.statement(contents).as_bytes()).to_bytes());
    }

    pub fn is_signed(&self, contents: Sha256, keys: &[PublicKey]) -> bool {
        let Some(signature) = self.signature.as_ref().map(Signature::from_bytes) else {
            return false;
        };
        let statement = self.statement(contents);
        keys.iter().any(|key| key.0.verify_strict(statement.as_bytes(), &signature).is_ok())
    }

    fn parse(text: &str) -> Option<Self> {
        let mut fields = text.split(' ');
        let label = Self {
            route: fields.next()?.parse().ok()?,
            written: fields.next()?.parse().ok()?,
            nonce: u32::from_str_radix(fields.next()?, 16).ok()?,
            wants_receipt: fields.next()? == "R",
            signature: match fields.next() {
                Some(field) => Some(BASE64_STANDARD_NO_PAD.decode(field).ok()?.try_into().ok()?),
                None => None,
            },
        };
        (label.to_string() == text).then_some(label)
    }
}

impl FromStr for Label {
    type Err = LabelError;

    fn from_str(text: &str) -> Result<Self, LabelError> {
        Self::parse(text).ok_or(LabelError)
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.without_signature())?;
        self.signature.map_or(Ok(()), |it| write!(f, " {}", BASE64_STANDARD_NO_PAD.encode(it)))
    }
}

/// What has become of a message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// Its recipient has saved it.
    Delivered,
    /// The reason is safe to print.
    Failed(String),
}

impl Verdict {
    /// A failure whose `reason` is cut to what a receipt can carry.
    pub fn failed(reason: &str) -> Self {
        let mut reason = Printable(reason).to_string();
        reason.truncate(reason.floor_char_boundary(MAX_REASON_LEN));
        Self::Failed(reason)
    }
}

impl FromStr for Verdict {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.strip_prefix("NO ") {
            Some(reason) => Ok(Self::failed(reason)),
            None if text == "OK" => Ok(Self::Delivered),
            None => Err("it is no verdict"),
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Delivered => f.write_str("OK"),
            Self::Failed(reason) => write!(f, "NO {reason}"),
        }
    }
}

/// What each station of a route tells the one before it. Its parcel has no contents.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ReturnReceipt {
    pub id: MessageId,
    pub verdict: Verdict,
}

impl ReturnReceipt {
    fn parse(text: &str) -> Option<Self> {
        let (id, verdict) = text.split_once(' ')?;
        Some(Self { id: id.parse().ok()?, verdict: verdict.parse().ok()? })
    }
}

impl fmt::Display for ReturnReceipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.id, self.verdict)
    }
}

/// What stands before each file in the contents of a message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct FileHeading {
    /// With `/` between its parts, and at the end of an empty directory's.
    pub name: String,
    /// When it last changed, in seconds since 1970.
    pub modified: Option<u64>,
    pub size: u64,
}

impl FileHeading {
    /// Four parts of the most that a disk takes, and the three numbers.
    pub const MAX_LEN: usize = 1024;

    /// Also returns its length. A relay must be able to write the same bytes again, so no other form is taken.
    pub fn parse(bytes: &[u8]) -> Option<(Self, usize)> {
        let mut reader = Reader(bytes);
        let name_len = reader.varint()?.try_into().ok()?;
        let heading = Self {
            name: str::from_utf8(reader.take(name_len)?).ok()?.to_owned(),
            modified: Some(reader.varint()?).filter(|&time| time > 0),
            size: reader.varint()?,
        };
        let wire = heading.emit()?;
        bytes.starts_with(&wire).then_some((heading, wire.len()))
    }

    /// `None` for a name that a transfer cannot carry.
    pub fn emit(&self) -> Option<Vec<u8>> {
        let Self { name, modified, size } = self;
        let mut wire = Vec::new();
        put_varint(&mut wire, name.len() as u64);
        wire.extend(name.as_bytes());
        put_varint(&mut wire, modified.unwrap_or(0));
        put_varint(&mut wire, *size);
        let is_sound = !name.is_empty()
            && name.chars().all(|c| is_visible(c) && !"|\\".contains(c))
            && (*size == 0 || !name.ends_with('/'));
        (is_sound && wire.len() <= Self::MAX_LEN).then_some(wire)
    }
}
