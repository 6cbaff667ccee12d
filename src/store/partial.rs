//! The symbols of an unfinished transfer, kept so that it can be resumed.
//!
//! `docs/fast-protocol.md` specifies the format. Each block has as many slots as it needs symbols,
//! filled in the order of arrival, and each slot has its own checksum. So whatever a crash leaves
//! behind can be read up to its first flaw, and nothing has to be synced.

use super::{
    blob::IN_MEMORY,
    destination::Destination,
    disk,
    folder::Folder,
    naming::Target,
    sweep::{self, PARTIAL_SUFFIX, PRIVATE_PREFIX},
};
use crate::codec::{
    ax25::callsign::Callsign,
    files::fast::{
        erasure,
        layout::{INDICES, Layout, Placed, SYMBOL_LEN, Symbol},
        offer::{Offer, Packing},
    },
    text::hex,
};
use cap_std::fs::OpenOptions;
use md5::{Digest, Md5};
use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read, Seek, SeekFrom, Write};
use tempfile::SpooledTempFile;

/// A symbol, with two bytes for its index and two for its check.
const SLOT_LEN: usize = SYMBOL_LEN + 4;
/// The first bytes of a partial file. They are as long as one slot, so that all slots stay aligned.
const MAGIC: &[u8; SLOT_LEN] = b"kissferry partial file, format 1";

trait Storage: Read + Write + Seek {}
impl<T: Read + Write + Seek> Storage for T {}

enum Place {
    /// Opened for each use, so that a thousand transfers do not hold a thousand descriptors.
    Named { folder: Folder, name: String, exists: bool },
    /// For a file that is not to be saved, and so has nowhere to be resumed from.
    Nameless(SpooledTempFile),
}

pub(crate) struct Partial {
    place: Place,
    layout: Layout,
}

impl Partial {
    /// This fails if the folder cannot be written, before air time is spent. The file is created at the first symbol.
    pub fn open(
        to: &Destination,
        stations: [Callsign; 2],
        offer: &Offer,
        layout: Layout,
    ) -> io::Result<Self> {
        let Destination::File(Target { folder, path, .. }) = to else {
            return Ok(Self { place: Place::Nameless(SpooledTempFile::new(IN_MEMORY)), layout });
        };
        folder.check_writable()?;
        sweep::now_and_then(&folder.dir()?);
        let [from, to] = stations;
        let Packing { codec, len, crc } = offer.packing;
        let key = format!(
            "{from}|{to}|{}|{}|{}|{len}|{crc}|{}",
            offer.size,
            hex(&offer.md5),
            codec as u8,
            path.as_str()
        );
        let name = format!("{PRIVATE_PREFIX}{}{PARTIAL_SUFFIX}", hex(&Md5::digest(key)));

        let mut magic = [0; SLOT_LEN];
        let read = disk::open_regular_in(&folder.dir()?, &name)
            .and_then(|mut file| file.read_exact(&mut magic));
        let exists = read.is_ok() && magic == *MAGIC;
        Ok(Self { place: Place::Named { folder: folder.clone(), name, exists }, layout })
    }

    fn storage(&mut self) -> io::Result<Box<dyn Storage + '_>> {
        Ok(match &mut self.place {
            Place::Nameless(file) => Box::new(file),
            Place::Named { folder, name, exists } => {
                let mut options = OpenOptions::new();
                // If the file is removed under us, it fails its checks at the end and is sent again.
                options.read(true).write(true).create(true).truncate(!*exists);
                let mut file = folder.dir()?.open_with(name, &options)?;
                if !std::mem::replace(exists, true) {
                    file.write_all(MAGIC)?;
                }
                Box::new(file)
            }
        })
    }

    /// Calls `keep` with the block and index of each stored symbol. If it returns false, the rest of that block is
    /// skipped.
    pub fn scan(&mut self, mut keep: impl FnMut(u16, u16) -> bool) -> io::Result<()> {
        if !matches!(self.place, Place::Named { exists: true, .. }) {
            return Ok(());
        }
        let layout = self.layout;
        let mut storage = self.storage()?;
        for block in 0..layout.blocks() {
            for (index, _) in read_block(&mut storage, layout, block)? {
                if !keep(block, index) {
                    break;
                }
            }
        }
        Ok(())
    }

    pub fn store(&mut self, symbols: &[Placed]) -> io::Result<()> {
        let layout = self.layout;
        let mut storage = self.storage()?;
        for run in symbols.chunk_by(|a, b| (a.block, a.slot + 1) == (b.block, b.slot)) {
            let slots: Vec<_> =
                run.iter().map(|placed| slot(placed.block, placed.index, &placed.symbol)).collect();
            storage.seek(position(layout, run[0].block, run[0].slot))?;
            storage.write_all(slots.as_flattened())?;
        }
        Ok(())
    }

    /// The packed data, once every block is complete.
    pub fn reader(&mut self) -> io::Result<impl BufRead + '_> {
        let layout = self.layout;
        let storage = self.storage()?;
        Ok(BufReader::new(Decoded { storage, layout, next: 0, block: Cursor::default() }))
    }

    /// Forgets every symbol.
    pub fn discard(&mut self) {
        match &mut self.place {
            Place::Nameless(file) => *file = SpooledTempFile::new(IN_MEMORY),
            Place::Named { folder, name, exists } => {
                *exists = false;
                // If the file cannot be removed now, a later sweep removes it.
                let _ = folder.dir().and_then(|dir| dir.remove_file(name));
            }
        }
    }
}

fn position(layout: Layout, block: u16, slot: u16) -> SeekFrom {
    SeekFrom::Start((1 + layout.start(block) + u64::from(slot)) * SLOT_LEN as u64)
}

/// The index is stored plus one, so that the zeros of an unwritten part of the file never read as a slot.
fn slot(block: u16, index: u16, symbol: &Symbol) -> [u8; SLOT_LEN] {
    let mut slot = [0; SLOT_LEN];
    slot[..2].copy_from_slice(&(index + 1).to_be_bytes());
    slot[2..SLOT_LEN - 2].copy_from_slice(symbol);
    slot[SLOT_LEN - 2..].copy_from_slice(&block.to_be_bytes());
    let check = crc32fast::hash(&slot) as u16;
    slot[SLOT_LEN - 2..].copy_from_slice(&check.to_be_bytes());
    slot
}

/// A block's symbols with their indices, up to the first slot that is empty or damaged.
fn read_block(
    storage: &mut dyn Storage,
    layout: Layout,
    block: u16,
) -> io::Result<Vec<(u16, Symbol)>> {
    let mut bytes = Vec::with_capacity(usize::from(layout.size(block)) * SLOT_LEN);
    storage.seek(position(layout, block, 0))?;
    storage.take(u64::from(layout.size(block)) * SLOT_LEN as u64).read_to_end(&mut bytes)?;
    let parse = |stored: &[u8; SLOT_LEN]| {
        let [high, low, symbol @ .., _, _] = *stored;
        let index =
            u16::from_be_bytes([high, low]).checked_sub(1).filter(|&index| index < INDICES)?;
        if slot(block, index, &symbol) == *stored { Some((index, symbol)) } else { None }
    };
    Ok(bytes.as_chunks().0.iter().map_while(parse).collect())
}

/// Decodes one block at a time.
struct Decoded<'a> {
    storage: Box<dyn Storage + 'a>,
    layout: Layout,
    next: u16,
    block: Cursor<Vec<u8>>,
}

impl Read for Decoded<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.block.fill_buf()?.is_empty() && self.next < self.layout.blocks() {
            let held = read_block(&mut self.storage, self.layout, self.next)?;
            if held.len() < self.layout.size(self.next).into() {
                return Err(ErrorKind::InvalidData.into());
            }
            let mut data = erasure::decode(&held).map_err(io::Error::other)?.into_flattened();
            let range = self.layout.bytes(self.next);
            data.truncate((range.end - range.start) as usize);
            self.block = Cursor::new(data);
            self.next += 1;
        }
        self.block.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::{
        files::fast::offer::{Codec, Features},
        unhex,
    };
    use std::{fs, path::Path};

    /// A released file of format 1: symbols 2 and 0 of a block of three. It must always open.
    const NAME: &str = ".kissferry-33a3bab7f866aec555e392c554168679.part";
    const SLOTS: &str = "0003 63636363636363636363636363636363636363636363636363636363 c159
                         0001 61616161616161616161616161616161616161616161616161616161 5b20";

    fn open(root: &Path) -> Partial {
        let packing = Packing { codec: Codec::Stored, len: 60, crc: 0 };
        let offer = Offer {
            name: "f.txt".into(),
            size: 60,
            md5: [0xab; 16],
            packing,
            nonce: 7,
            features: Features::NONE,
            modified: None,
            part: None,
        };
        let to = Destination::File(Target::named(Folder::new(root), "f.txt", Default::default()));
        let stations = ["N0CALL", "W1AW-7"].map(|call| call.parse().unwrap());
        Partial::open(&to, stations, &offer, offer.layout().unwrap()).unwrap()
    }

    fn placed(slot: u16, index: u16) -> Placed {
        Placed { block: 0, slot, index, symbol: [b'a' + index as u8; SYMBOL_LEN] }
    }

    fn stored(root: &Path) -> Vec<u16> {
        let mut indices = Vec::new();
        open(root)
            .scan(|_, index| {
                indices.push(index);
                true
            })
            .unwrap();
        indices
    }

    fn released() -> Vec<u8> {
        [&b"kissferry partial file, format 1"[..], &unhex(SLOTS)].concat()
    }

    #[test]
    fn format_1_is_written() {
        let root = tempfile::tempdir().unwrap();
        open(root.path()).store(&[placed(0, 2), placed(1, 0)]).unwrap();
        let file = fs::read_dir(&root).unwrap().next().unwrap().unwrap();
        assert_eq!(
            (file.file_name(), hex(&fs::read(file.path()).unwrap())),
            (NAME.into(), hex(&released()))
        );
    }

    #[test]
    fn format_1_is_resumed() {
        let root = tempfile::tempdir().unwrap();
        fs::write(root.path().join(NAME), released()).unwrap();
        assert_eq!(stored(root.path()), [2, 0]);
        let mut partial = open(root.path());
        partial.store(&[placed(2, 1)]).unwrap();
        let data = io::read_to_string(partial.reader().unwrap()).unwrap();
        assert_eq!(data, format!("{}{}cccc", "a".repeat(28), "b".repeat(28)));
        partial.discard();
        assert_eq!(fs::read_dir(&root).unwrap().count(), 0);
    }

    #[test]
    fn damage_costs_only_what_follows_it() {
        let root = tempfile::tempdir().unwrap();
        for at in 0..released().len() {
            let mut flipped = released();
            flipped[at] ^= 4;
            for damaged in [&flipped, &released()[..at]] {
                fs::write(root.path().join(NAME), damaged).unwrap();
                assert_eq!(stored(root.path()), [2][..at / 64], "at {at}");
            }
        }
    }
}
