//! What the fast protocol says about a file, in a packet of its own or in a classic header.

use super::{Version, layout::Layout};
use crate::codec::{
    files::classic::Header,
    reader::{Reader, put_varint},
};
use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};

/// What a classic header's eleventh field starts with: a mark, and the protocol's version.
pub(crate) const MARK: &str = "K1";

/// How a file is packed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Codec {
    Stored = 0,
    Zlib = 1,
    Brotli = 2,
}

/// The bytes that cross the channel in a file's place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Packing {
    pub codec: Codec,
    pub len: u64,
    /// Their CRC-32, or 0 for a stored file. Two compressors' streams must never be resumed as one.
    pub crc: u32,
}

/// Additions to version 2, a bit for each. An offer names those that the sender would use, and
/// the answer those among them that the receiver has. So a new one needs no new version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Features(pub u64);

impl Features {
    pub const NONE: Self = Self(0);
    /// The transfer follows a command, so a plain receiver under the same callsign leaves it alone.
    /// No answer repeats this bit.
    pub const SOLICITED: Self = Self(1);
    /// The additions that this program has.
    pub const SUPPORTED: Self = Self::NONE;

    pub fn has(self, feature: Self) -> bool {
        self.shared_with(feature) == feature
    }

    /// These, and `feature` too if it is `wanted`.
    pub fn with(self, feature: Self, wanted: bool) -> Self {
        Self(if wanted { self.0 | feature.0 } else { self.0 })
    }

    pub fn shared_with(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Offer {
    pub name: String,
    pub size: u64,
    pub md5: [u8; 16],
    pub packing: Packing,
    /// Echoed in every answer, so that none is mistaken for that of an earlier transfer.
    pub nonce: u16,
    /// Version 1 has none.
    pub features: Features,
}

impl Offer {
    /// The offer that a classic header carries, if it is in a version that we know.
    pub fn within(header: &Header) -> Option<Self> {
        let field = header.extension.as_ref()?.strip_prefix(MARK)?;
        let field = BASE64_STANDARD_NO_PAD.decode(field).ok()?;
        let mut reader = Reader(&field);
        let (nonce, packing) = parse_packing(&mut reader, header.size)?;
        let features = Features(reader.varint().unwrap_or(0));
        let Header { name, size, md5, .. } = header.clone();
        Some(Self { name, size, md5, packing, nonce, features })
    }

    /// The field that makes a classic header for the same file carry this offer.
    pub fn extension(&self) -> String {
        let mut field = Vec::new();
        self.emit_packing(&mut field);
        if self.features != Features::NONE {
            put_varint(&mut field, self.features.0);
        }
        format!("{MARK}{}", BASE64_STANDARD_NO_PAD.encode(field))
    }

    /// Whether `field` is this offer exactly as version 1 writes it in a header.
    pub(crate) fn is_all_of(&self, field: &[u8]) -> bool {
        self.features == Features::NONE && self.extension().as_bytes() == field
    }

    /// Also returns the token, which version 1 lacks.
    pub(crate) fn parse(mut reader: Reader, version: Version) -> Option<(Self, u16)> {
        let (size, md5) = (reader.varint()?, reader.array()?);
        let (nonce, packing) = parse_packing(&mut reader, size)?;
        let (features, token) = match version {
            Version::One => (Features::NONE, 0),
            Version::Two => (Features(reader.varint()?), reader.u16()?),
        };
        let name = String::from_utf8_lossy(reader.0).into_owned();
        Some((Self { name, size, md5, packing, nonce, features }, token))
    }

    pub(crate) fn emit(&self, wire: &mut Vec<u8>, version: Version, token: u16) {
        put_varint(wire, self.size);
        wire.extend(self.md5);
        self.emit_packing(wire);
        if version == Version::Two {
            put_varint(wire, self.features.0);
            wire.extend(token.to_be_bytes());
        }
        wire.extend(self.name.as_bytes());
    }

    fn emit_packing(&self, wire: &mut Vec<u8>) {
        wire.extend(self.nonce.to_be_bytes());
        wire.push(self.packing.codec as u8);
        if self.packing.codec != Codec::Stored {
            put_varint(wire, self.packing.len);
            wire.extend(self.packing.crc.to_be_bytes());
        }
    }

    /// `None` if the file is too large for the protocol.
    pub fn layout(&self) -> Option<Layout> {
        Layout::new(self.packing.len)
    }
}

fn parse_packing(reader: &mut Reader, size: u64) -> Option<(u16, Packing)> {
    let nonce = reader.u16()?;
    let packing =
        match *[Codec::Stored, Codec::Zlib, Codec::Brotli].get(usize::from(reader.u8()?))? {
            Codec::Stored => Packing { codec: Codec::Stored, len: size, crc: 0 },
            codec => Packing { codec, len: reader.varint()?, crc: reader.u32()? },
        };
    Some((nonce, packing))
}
