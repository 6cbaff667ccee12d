//! The list of a batch's files, and the answer that says which are needed.

use super::{MAX_ANSWER_LEN, OldCopy, put_bits, put_text, take_bits};
use crate::codec::reader::{Reader, put_varint};
use md5::{Digest, Md5};

/// The most entries in one manifest, so that the answer fits a frame. A batch may have many manifests.
pub(crate) const MAX_ENTRIES: usize = 256;
pub(crate) const MAX_PATH_LEN: usize = 1024;

/// Stands for a file's content. It is short, since a [`MatchDigest`] backs up every match.
pub(crate) type Fingerprint = [u8; 4];
/// Covers the whole MD5s of all the files that the receiver claims to hold.
pub(crate) type MatchDigest = [u8; 8];

/// `salt` differs between transfers, so that a false match does not come again.
pub(crate) fn fingerprint(salt: u16, md5: [u8; 16]) -> Fingerprint {
    let digest = Md5::new().chain_update(salt.to_be_bytes()).chain_update(md5).finalize();
    std::array::from_fn(|place| digest[place])
}

pub(crate) fn confirmation(md5s: impl IntoIterator<Item = [u8; 16]>) -> MatchDigest {
    let digest = md5s.into_iter().fold(Md5::new(), Md5::chain_update).finalize();
    std::array::from_fn(|place| digest[place])
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    /// With `/` between its parts, and at the end of an empty directory's. It holds no line feed.
    pub path: String,
    pub size: u64,
    pub fingerprint: Fingerprint,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Manifest {
    pub entries: Vec<Entry>,
    /// No other manifest follows.
    pub last: bool,
}

impl Manifest {
    /// Like fields stand together, which compresses best.
    pub fn emit(&self) -> Vec<u8> {
        let mut wire = Vec::new();
        put_varint(&mut wire, self.entries.len() as u64 * 2 + u64::from(self.last));
        wire.extend(self.entries.iter().flat_map(|entry| entry.path.bytes().chain([b'\n'])));
        self.entries.iter().for_each(|entry| put_varint(&mut wire, entry.size));
        wire.extend(self.entries.iter().flat_map(|entry| entry.fingerprint));
        wire
    }

    pub fn parse(wire: &[u8]) -> Option<Self> {
        let mut reader = Reader(wire);
        let head = reader.varint().filter(|head| head / 2 <= MAX_ENTRIES as u64)?;
        let mut entries = Vec::new();
        for _ in 0..head / 2 {
            let len = memchr::memchr(b'\n', reader.0).filter(|&len| len <= MAX_PATH_LEN)?;
            let path = str::from_utf8(reader.take(len)?).ok()?.to_owned();
            reader.u8()?;
            entries.push(Entry { path, size: 0, fingerprint: Fingerprint::default() });
        }
        for entry in &mut entries {
            entry.size = reader.varint()?;
        }
        for entry in &mut entries {
            entry.fingerprint = reader.array()?;
        }
        reader.0.is_empty().then_some(Self { entries, last: head % 2 == 1 })
    }
}

/// What the receiver says to one entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    Held,
    Whole,
    /// It has an older copy, about which it will answer. It describes that if the answer has room.
    Difference(Option<OldCopy>),
    Refused,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Needs {
    /// One for each entry.
    pub needs: Vec<Need>,
    /// Only if some entry is held.
    pub confirmation: Option<MatchDigest>,
    /// Why entries were refused.
    pub reason: String,
}

impl Needs {
    pub fn emit(&self) -> Vec<u8> {
        /// The room that old copies leave for a reason.
        const REASON_LEN: usize = 39;
        let code = |need: &Need| match need {
            Need::Held => 0,
            Need::Whole => 1,
            Need::Difference(_) => 2,
            Need::Refused => 3,
        };
        let mut wire = Vec::new();
        put_bits::<2>(&mut wire, self.needs.iter().map(code));
        wire.extend(self.confirmation.iter().flatten());
        let count_at = wire.len();
        let room = MAX_ANSWER_LEN - self.reason.len().min(REASON_LEN);
        wire.push(0);
        for need in &self.needs {
            let Need::Difference(old_copy) = need else { continue };
            let mut described = Vec::new();
            old_copy.iter().for_each(|old_copy| old_copy.emit(&mut described));
            if described.is_empty() || wire.len() + described.len() > room {
                break;
            }
            wire.extend(described);
            wire[count_at] += 1;
        }
        put_text(&mut wire, &self.reason);
        wire
    }

    /// Reads the answer to a manifest of `count` entries.
    pub fn parse(wire: &[u8], count: usize) -> Option<Self> {
        let mut reader = Reader(wire);
        let need = |code: u8| {
            [Need::Held, Need::Whole, Need::Difference(None), Need::Refused][usize::from(code)]
        };
        let mut needs: Vec<_> = take_bits::<2>(&mut reader, count)?.into_iter().map(need).collect();
        let confirmation = if needs.contains(&Need::Held) { Some(reader.array()?) } else { None };
        let described = reader.u8()?.into();
        for need in
            needs.iter_mut().filter(|need| matches!(need, Need::Difference(_))).take(described)
        {
            *need = Need::Difference(Some(OldCopy::parse(&mut reader)?));
        }
        Some(Self { needs, confirmation, reason: String::from_utf8_lossy(reader.0).into_owned() })
    }
}
