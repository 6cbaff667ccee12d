//! Differences between a new file and an old copy that only the receiver has. Neither file is held in memory.

use super::{
    blob::{BUFFER, Blob, Identity},
    destination::Destination,
    disk,
    folder::Folder,
    path::RemotePath,
    recompress,
};
use crate::codec::{
    ax25::callsign::Callsign,
    files::{
        fast::layout::Layout,
        parts::{
            OldCopy,
            blocks::{Basis, Block, Question, RollingHash},
        },
    },
    reader::{Reader, put_varint},
    text::hex,
};
use std::{
    collections::{BTreeMap, HashMap},
    fs::File,
    io::{self, BufRead, BufReader, ErrorKind, Read, Seek, SeekFrom, Write},
    ops::Range,
    sync::OnceLock,
    time::SystemTime,
};
use tempfile::NamedTempFile;

/// The hash of each block of `new` at these offsets.
pub(crate) fn hash_blocks(
    new: &mut Blob,
    offsets: &[u64],
    block_len: u64,
    hash_len: u8,
) -> io::Result<Vec<Block>> {
    let block = |&offset: &u64| {
        Ok(Block { offset, hash: hash_of(new.section(offset..offset + block_len)?)?.top(hash_len) })
    };
    offsets.iter().map(block).collect()
}

fn hash_of(mut bytes: impl BufRead) -> io::Result<RollingHash> {
    let mut hash = RollingHash::default();
    loop {
        let len = bytes.fill_buf()?.iter().map(|&byte| hash.push(byte)).count();
        if len == 0 {
            return Ok(hash);
        }
        bytes.consume(len);
    }
}

/// Whether `new` is the old copy with more after it.
pub(crate) fn has_grown(new: &mut Blob, old: OldCopy) -> io::Result<bool> {
    Ok(old.size < new.len()
        && OldCopy::new(old.size, Identity::of(new.section(0..old.size)?, false)?.md5) == old)
}

/// The body that sends `gaps` of `new`, and leaves the rest to the old copy.
pub(crate) fn difference(new: &mut Blob, gaps: &[Range<u64>]) -> io::Result<Blob> {
    let size = new.len();
    let mut body = Blob::new();
    let mut end = 0;
    // If the file does not end in a gap, a last, empty gap makes the receiver copy the rest from the old file.
    let tail = if gaps.last().is_none_or(|gap| gap.end < size) { Some(size..size) } else { None };
    for gap in gaps.iter().cloned().chain(tail) {
        let mut lengths = Vec::new();
        put_varint(&mut lengths, gap.start - end);
        put_varint(&mut lengths, gap.end - gap.start);
        body.write_all(&lengths)?;
        end = gap.end;
        io::copy(&mut new.section(gap)?, &mut body)?;
    }
    Ok(body)
}

/// A receiver's older copy of a file, and where the blocks of the new one have been found in it.
#[derive(Debug)]
pub(crate) struct OldFile {
    folder: Folder,
    path: RemotePath,
    pub described: OldCopy,
    /// When the file last changed. If this time changes, `described` and `found` are stale, and the file is not used.
    modified: Option<SystemTime>,
    /// Maps the offset of a block in the new file to the range of the old file that has the same bytes.
    found: BTreeMap<(Basis, u64), Range<u64>>,
    /// Its expanded form, or `None` if it has none, once that has been needed.
    expansion: OnceLock<Option<NamedTempFile>>,
}

impl OldFile {
    /// The copy at `destination` that `peer` may be told about: one that it may replace, or that it
    /// has delivered itself. Other files are kept from it, since it could read one by asking about its blocks.
    pub fn at(destination: &Destination, peer: Callsign) -> Option<Self> {
        /// Each copy that proves to have been edited has been read in vain, so only this many are tried.
        const MAX_TRIED: usize = 4;
        let Destination::File(target) = destination else { return None };
        let target = target.for_sender(peer)?;
        let root = target.folder.dir().ok()?;
        target.copies_for(&root, peer).take(MAX_TRIED).find_map(|copy| {
            if !(1..=Layout::MAX_LEN).contains(&copy.size) {
                return None;
            }
            let modified = modified(&copy.file);
            let Identity { size, md5, .. } = Identity::of(copy.file, false).ok()?;
            if !target.policy.replaces() && copy.delivery?.md5 != hex(&md5) {
                return None;
            }
            Some(Self {
                folder: target.folder.clone(),
                path: copy.path,
                described: OldCopy::new(size, md5),
                modified,
                found: BTreeMap::new(),
                expansion: OnceLock::new(),
            })
        })
    }

    fn open(&self) -> io::Result<BufReader<File>> {
        let file = disk::open_regular_in(&self.folder.dir()?, self.path.as_str())?;
        if modified(&file) != self.modified || file.metadata()?.len() != self.described.size {
            return Err(io::Error::other("the older copy has changed"));
        }
        Ok(BufReader::with_capacity(BUFFER, file))
    }

    /// Reads the old copy, or its expanded form.
    fn reader(&self, basis: Basis) -> io::Result<BufReader<File>> {
        let expand = || {
            let mut expanded = recompress::expand(self.open()?, self.described.size)?;
            let mut file = NamedTempFile::new()?;
            io::copy(&mut expanded.reader()?, &mut file).map(|_| file)
        };
        if basis == Basis::Expanded
            && let Some(file) = self.expansion.get_or_init(|| expand().ok())
        {
            return Ok(BufReader::with_capacity(BUFFER, file.reopen()?));
        }
        // A copy that cannot be expanded stands for itself, so whatever lies between the streams is still found.
        self.open()
    }

    /// A batch has too many old copies to keep them all expanded. One that could not be is not tried again.
    pub fn drop_expansion(&mut self) {
        if self.expansion.get().is_some_and(Option::is_some) {
            self.expansion.take();
        }
    }

    /// How many stretches have been found, each of which takes memory.
    pub fn stretches(&self) -> usize {
        self.found.len()
    }

    /// Looks for each block at every offset, in one pass. Returns which were found.
    pub fn find(&mut self, question: &Question) -> io::Result<Vec<bool>> {
        let places = self.places(question)?;
        let answer = |block: &Block| {
            let start = places.get(&block.hash).copied().flatten();
            if let Some(start) = start {
                self.found
                    .insert((question.basis, block.offset), start..start + question.block_len);
            }
            start.is_some()
        };
        Ok(question.blocks.iter().map(answer).collect())
    }

    /// Where each hash of the question first occurs.
    fn places(
        &self,
        &Question { basis, block_len, hash_len, ref blocks, .. }: &Question,
    ) -> io::Result<HashMap<u64, Option<u64>>> {
        /// Nearly every offset is ruled out by a table of the hashes' first two bytes.
        const FILTER_LEN: u8 = 2;
        let mut places: HashMap<_, _> = blocks.iter().map(|block| (block.hash, None)).collect();
        let mut entering = self.reader(basis)?;
        let mut leaving = self.reader(basis)?;
        if block_len > entering.get_ref().metadata()?.len() {
            return Ok(places);
        }
        let mut filter = vec![false; 1 << (8 * FILTER_LEN)];
        for block in blocks {
            filter[(block.hash >> (8 * (hash_len - FILTER_LEN))) as usize] = true;
        }
        let mut note = |hash: RollingHash, offset: u64| {
            if filter[hash.top(FILTER_LEN) as usize]
                && let Some(place) = places.get_mut(&hash.top(hash_len))
            {
                place.get_or_insert(offset);
            }
        };
        let mut hash = hash_of(entering.by_ref().take(block_len))?;
        let weight = RollingHash::weight(block_len);
        let mut offset = 0;
        note(hash, offset);
        loop {
            let before = offset;
            for (&new, &old) in entering.fill_buf()?.iter().zip(leaving.fill_buf()?) {
                hash.pop(old, weight);
                hash.push(new);
                offset += 1;
                note(hash, offset);
            }
            if offset == before {
                return Ok(places);
            }
            entering.consume((offset - before) as usize);
            leaving.consume((offset - before) as usize);
        }
    }

    /// Writes the old copy and then `body`.
    pub fn append(&self, mut body: impl BufRead, out: &mut impl Write) -> io::Result<()> {
        io::copy(&mut self.open()?.take(self.described.size), out)?;
        io::copy(&mut body, out).map(drop)
    }

    /// Puts the file of `size` bytes that a [`difference`] makes of the old copy in `out`, which is empty.
    pub fn patch(
        &self,
        basis: Basis,
        body: impl BufRead,
        size: u64,
        out: &mut Blob,
    ) -> io::Result<()> {
        match basis {
            Basis::File => self.splice(basis, body, size, out),
            Basis::Expanded => {
                self.splice(basis, body, recompress::MAX_EXPANDED, out)?;
                let file = recompress::restore(out.reader()?, size)?;
                *out = file;
                Ok(())
            }
        }
    }

    /// Writes the stretches that were found and the new bytes of `body` in turn, unless that is longer than `size`.
    fn splice(
        &self,
        basis: Basis,
        mut body: impl BufRead,
        size: u64,
        out: &mut impl Write,
    ) -> io::Result<()> {
        let mut old = self.reader(basis)?;
        let mut at = 0_u64;
        while !body.fill_buf()?.is_empty() {
            let kept = read_varint(&mut body)?;
            let new = read_varint(&mut body)?;
            let end = at
                .checked_add(kept)
                .filter(|end| end.saturating_add(new) <= size)
                .ok_or(ErrorKind::InvalidData)?;
            while at < end {
                let stretch = self
                    .found
                    .get(&(basis, at))
                    .filter(|stretch| stretch.end - stretch.start <= end - at);
                let stretch = stretch.ok_or(ErrorKind::InvalidData)?;
                old.seek(SeekFrom::Start(stretch.start))?;
                io::copy(&mut old.by_ref().take(stretch.end - stretch.start), out)?;
                at += stretch.end - stretch.start;
            }
            at += io::copy(&mut body.by_ref().take(new), out)?;
        }
        Ok(())
    }
}

fn modified(file: &File) -> Option<SystemTime> {
    file.metadata().ok()?.modified().ok()
}

fn read_varint(source: &mut impl BufRead) -> io::Result<u64> {
    /// The longest varint.
    const MAX_LEN: u64 = 9;
    let mut digits = Vec::new();
    for digit in source.take(MAX_LEN).bytes() {
        digits.push(digit?);
        if let Some(number) = Reader(&digits).varint() {
            return Ok(number);
        }
    }
    Err(ErrorKind::InvalidData.into())
}
