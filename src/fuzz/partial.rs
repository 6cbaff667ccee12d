//! Partial files that were damaged between two runs.

use super::{callsign, input::Input};
use crate::{
    codec::files::fast::{
        erasure,
        layout::{self, Layout, Placed, Symbol},
        offer::{Codec, Features, Offer, Packing},
    },
    protocol::fast::Inventory,
    store::{
        blob::Blob,
        compression::UnpackError,
        destination::Destination,
        folder::Folder,
        naming::{Origin, Target},
        partial::Partial,
        path::RemotePath,
    },
};
use std::{fs, io, path::Path};

const RECOVERY_SYMBOLS: usize = 8;
const SLOT_LEN: usize = 32;

/// Stores some symbols, damages the file and resumes: the right file is saved, or none.
pub fn partial(bytes: &[u8]) {
    resume(&mut Input(bytes)).expect("a temporary directory works");
}

fn resume(input: &mut Input) -> io::Result<()> {
    let directory = tempfile::tempdir()?;
    let (folder, path) = (Folder::new(directory.path()), RemotePath::file_name("file"));
    let destination = Destination::File(Target::at(folder, path, Default::default()));
    let content: Vec<u8> = (0..=input.number() % 1000).map(|at| (at % 251) as u8).collect();
    let (_, identity) = Blob::snapshot(&content[..])?;
    let packing = Packing { codec: Codec::Stored, len: identity.size, crc: 0 };
    let offer = Offer {
        name: "file".into(),
        size: identity.size,
        md5: identity.md5,
        packing,
        nonce: 0,
        features: Features::NONE,
        modified: None,
        part: None,
    };
    let layout = Layout::new(identity.size).expect("a small file");
    let mut symbols: Vec<Symbol> = layout::symbols(&content).collect();
    symbols.extend(erasure::encode(&symbols, RECOVERY_SYMBOLS).map_err(io::Error::other)?);

    let receive = |indices: &[u16]| {
        let mut inventory = Inventory::new(layout);
        let mut partial = Partial::open(&destination, [callsign("N0CALL"); 2], &offer, layout)?;
        partial.scan(|block, index| inventory.add(block, index).is_some())?;
        let placed = indices.iter().filter_map(|&index| {
            let symbol = *symbols.get(usize::from(index))?;
            Some(Placed { block: 0, slot: inventory.add(0, index)?, index, symbol })
        });
        partial.store(&placed.collect::<Vec<_>>())?;
        io::Result::Ok(partial)
    };
    receive(&input.bytes().iter().map(|&byte| u16::from(byte % 48)).collect::<Vec<_>>())?;
    let stored = fs::read_dir(directory.path())?.next().expect("the partial file")?.path();
    let rewritten = damage(&stored, input)?;

    let mut partial = receive(&(0..symbols.len() as u16).rev().collect::<Vec<_>>())?;
    let saved = directory.path().join("file");
    match destination.deliver(
        partial.reader()?,
        Codec::Stored,
        identity,
        Origin { from: callsign("N0CALL"), modified: None },
    ) {
        Ok(_) => assert_eq!(fs::read(saved)?, content),
        // New bytes can pass a slot's 16-bit check. Then the MD5 catches them.
        Err(UnpackError::Corrupt(flaw)) => assert!(rewritten && !saved.exists(), "{flaw}"),
        Err(UnpackError::Io(error)) => return Err(error),
    }
    Ok(())
}

/// Returns whether the file may now hold a slot that was never stored.
fn damage(path: &Path, input: &mut Input) -> io::Result<bool> {
    let (mut file, mut rewritten) = (fs::read(path)?, false);
    while !input.is_empty() {
        let (kind, at) = (input.byte() % 4, usize::from(input.number()) % (file.len() + 1));
        let (slots, _) = file.as_chunks_mut::<SLOT_LEN>();
        let [from, to] = [at, input.byte().into()].map(|slot| slot % slots.len().max(1));
        match kind {
            0 => file.truncate(at),
            1 if !slots.is_empty() => slots[to] = slots[from],
            2 if !slots.is_empty() => {
                // Any index and symbol, under a check that holds.
                let slot = &mut slots[to];
                slot[..SLOT_LEN - 2]
                    .iter_mut()
                    .zip(input.bytes())
                    .for_each(|(old, new)| *old = *new);
                slot[SLOT_LEN - 2..].fill(0);
                let check = crc32fast::hash(slot) as u16;
                slot[SLOT_LEN - 2..].copy_from_slice(&check.to_be_bytes());
            }
            _ => drop(file.splice(at..at, input.bytes().iter().copied())),
        }
        rewritten |= kind != 0;
    }
    fs::write(path, file).map(|()| rewritten)
}
