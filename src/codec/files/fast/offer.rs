//! What the fast protocol says about a file, in a packet of its own or in a classic header.

use super::{Version, layout::Layout};
use crate::codec::{
    files::{classic::Header, parts::Part, priority::Priority},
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
    /// The offer has the file's modification time. Only the codec sees this bit.
    const MODIFIED: Self = Self(1 << 1);
    /// The offer is for a [`Part`]. In a status, the receiver has had such an offer.
    pub const PART: Self = Self(1 << 2);
    /// More files would follow this one, in the same transfer.
    pub const BATCH: Self = Self(1 << 3);
    /// Only the difference from an older copy need be sent.
    pub const DELTA: Self = Self(1 << 4);
    /// The two ways of undoing a file's own compression.
    pub const PREFLATE: Self = Self(1 << 5);
    pub const LEPTON: Self = Self(1 << 6);
    /// The station takes turns in a net, and reads shared data.
    pub const NET: Self = Self(1 << 7);
    /// The file's [`Priority`], unless that is ordinary. No answer repeats these bits.
    const URGENT: Self = Self(1 << 8);
    const BULK: Self = Self(1 << 9);
    /// The sender of a batch reads the numbers that stand for the new names of its files.
    pub const NUMBERS: Self = Self(1 << 10);
    /// A difference may be taken between the forms that Preflate expands the two files to.
    pub const EXPANDED: Self = Self(1 << 11);
    /// The transfer is a [parcel](crate::codec::files::parcel), and its name is the cover.
    pub const PARCEL: Self = Self(1 << 12);
    /// A relay offers the file for another station, and could send it as a parcel. No answer repeats this bit.
    pub const FORWARDED: Self = Self(1 << 13);
    /// What any batch may use, beside repacking.
    pub const OF_BATCH: Self = Self(Self::BATCH.0 | Self::DELTA.0 | Self::NUMBERS.0);
    /// If the receiver accepts any of these, the transfer goes on in parts.
    pub const IN_PARTS: Self =
        Self(Self::BATCH.0 | Self::DELTA.0 | Self::PREFLATE.0 | Self::LEPTON.0);

    pub fn calls_for_parts(self) -> bool {
        self.shared_with(Self::IN_PARTS) != Self::NONE
    }

    pub fn priority(self) -> Priority {
        match (self.has(Self::URGENT), self.has(Self::BULK)) {
            (true, false) => Priority::Urgent,
            (false, true) => Priority::Bulk,
            _ => Priority::Ordinary,
        }
    }

    pub fn with_priority(self, priority: Priority) -> Self {
        self.with(Self::URGENT, priority == Priority::Urgent)
            .with(Self::BULK, priority == Priority::Bulk)
    }

    pub fn without(self, features: Self) -> Self {
        Self(self.0 & !features.0)
    }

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
    /// Version 1 has none of this or the following.
    pub features: Features,
    /// When the file last changed, in seconds since 1970.
    pub modified: Option<u64>,
    /// Makes this the offer of one part of a transfer that is under way. It then has no name.
    pub part: Option<Part>,
}

impl Offer {
    /// The offer that a classic header carries, if it is in a version that we know.
    pub fn within(header: &Header) -> Option<Self> {
        let field = header.extension.as_ref()?.strip_prefix(MARK)?;
        let field = BASE64_STANDARD_NO_PAD.decode(field).ok()?;
        let mut reader = Reader(&field);
        let (nonce, packing) = parse_packing(&mut reader, header.size)?;
        let (features, modified) =
            if reader.0.is_empty() { Default::default() } else { parse_features(&mut reader)? };
        let Header { name, size, md5, .. } = header.clone();
        let features = features.without(Features::PART);
        Some(Self { name, size, md5, packing, nonce, features, modified, part: None })
    }

    /// The field that makes a classic header for the same file carry this offer.
    pub fn extension(&self) -> String {
        let mut field = Vec::new();
        self.emit_packing(&mut field);
        if self.wire_features() != Features::NONE {
            self.emit_features(&mut field);
        }
        format!("{MARK}{}", BASE64_STANDARD_NO_PAD.encode(field))
    }

    /// Whether `field` is this offer exactly as version 1 writes it in a header.
    pub(crate) fn is_all_of(&self, field: &[u8]) -> bool {
        self.wire_features() == Features::NONE && self.extension().as_bytes() == field
    }

    /// Also returns the token, which version 1 lacks.
    pub(crate) fn parse(mut reader: Reader, version: Version) -> Option<(Self, u16)> {
        let size = reader.varint()?;
        let md5 = reader.array()?;
        let (nonce, packing) = parse_packing(&mut reader, size)?;
        let ((features, modified), token) = match version {
            Version::One => Default::default(),
            Version::Two => (parse_features(&mut reader)?, reader.u16()?),
        };
        let (name, part) = match features.has(Features::PART) {
            true => (String::new(), Some(Part::parse(reader)?)),
            false => (String::from_utf8_lossy(reader.0).into_owned(), None),
        };
        let features = features.without(Features::PART);
        let md5 = disguise(md5, features);
        Some((Self { name, size, md5, packing, nonce, features, modified, part }, token))
    }

    pub(crate) fn emit(&self, wire: &mut Vec<u8>, version: Version, token: u16) {
        put_varint(wire, self.size);
        wire.extend(disguise(self.md5, self.features));
        self.emit_packing(wire);
        if version == Version::Two {
            self.emit_features(wire);
            wire.extend(token.to_be_bytes());
        }
        match &self.part {
            Some(part) => part.emit(wire),
            None => wire.extend(self.name.as_bytes()),
        }
    }

    /// With the bits that say which fields there are.
    fn wire_features(&self) -> Features {
        self.features
            .with(Features::MODIFIED, self.modified.is_some())
            .with(Features::PART, self.part.is_some())
    }

    fn emit_features(&self, wire: &mut Vec<u8>) {
        put_varint(wire, self.wire_features().0);
        self.modified.into_iter().for_each(|modified| put_varint(wire, modified));
    }

    fn emit_packing(&self, wire: &mut Vec<u8>) {
        wire.extend(self.nonce.to_be_bytes());
        wire.push(self.packing.codec as u8);
        if self.packing.codec != Codec::Stored {
            put_varint(wire, self.packing.len);
            wire.extend(self.packing.crc.to_be_bytes());
        }
    }

    /// The label of the first block's shared data, which is the same for the same packed bytes
    /// under any name. Each later block's follows by [`super::label_after`].
    pub fn label(&self) -> u32 {
        let Packing { codec, len, crc } = self.packing;
        let fields: [&[u8]; _] =
            [&self.md5, &[codec as u8], &len.to_be_bytes(), &crc.to_be_bytes()];
        crc32fast::hash(&fields.concat())
    }

    /// `None` if the file is too large for the protocol.
    pub fn layout(&self) -> Option<Layout> {
        Layout::new(self.packing.len)
    }
}

/// A parcel's MD5 is inverted on the air. So a station that knows no parcels can never verify one and keep it as its
/// own file, even if it takes another's place in the middle of a transfer.
fn disguise(md5: [u8; 16], features: Features) -> [u8; 16] {
    if features.has(Features::PARCEL) { md5.map(|byte| !byte) } else { md5 }
}

/// Also returns the modification time, which follows them.
fn parse_features(reader: &mut Reader) -> Option<(Features, Option<u64>)> {
    let features = Features(reader.varint()?);
    let modified = if features.has(Features::MODIFIED) { Some(reader.varint()?) } else { None };
    Some((features.without(Features::MODIFIED), modified))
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
