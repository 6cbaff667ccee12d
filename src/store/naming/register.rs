//! What a folder remembers about names: which name each substitute stands for, and where each name has been saved.
//!
//! Only what cannot be found by its extended attributes is entered, so most folders never have a register.
//!
//! `docs/parts.md` specifies the format. Entries are spread over small files by their hashes, so one is found or
//! changed by reading one file. The operator may delete or edit anything, so whoever uses an entry checks it.

use crate::{
    codec::{ax25::callsign::Callsign, text::hex},
    store::{
        disk,
        folder::Staged,
        path::{RemotePath, within},
        provenance::{self, SaveTime},
        sweep::REGISTER,
    },
};
use cap_std::fs::Dir;
use md5::{Digest, Md5};
use std::{
    fs::File,
    io::{self, ErrorKind, Read, Write},
};

/// The first line of each file.
const FORMAT: &str = "kissferry names 1";
/// Each of the 256 files keeps its newest entries. Two for each name leave room for the largest batch.
const MAX_ENTRIES: usize = 512;
/// No file of ours is longer, since a name has at most 255 bytes.
const MAX_LEN: u64 = 300 * MAX_ENTRIES as u64;
/// What a directory has in place of an MD5.
const NO_MD5: &str = "-";

fn digest(text: &str) -> String {
    hex(&Md5::digest(text))
}

/// The last part of a path as its sender has spelt it. That may be any text, so only its digest is kept.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct SentName(String);

impl SentName {
    pub fn new(name: &str) -> Self {
        Self(digest(name))
    }

    pub fn is(&self, name: &str) -> bool {
        *self == Self::new(name)
    }

    /// Notes on the `entry` at `path` that it stands for this name.
    pub fn mark(&self, entry: &File, path: &RemotePath) -> io::Result<()> {
        provenance::mark_name(entry, &format!("{} {}", self.0, digest(path.name())))
    }

    /// A mark moves with its entry, and so counts only while that has the name that it was saved under.
    pub fn marked_on(entry: &File, path: &RemotePath) -> Option<Self> {
        let mark = provenance::name_mark(entry)?;
        let (sent, saved) = mark.split_once(' ')?;
        (saved == digest(path.name())).then(|| Self(sent.to_owned()))
    }
}

/// What was saved under a path.
pub(super) struct Record {
    pub from: Callsign,
    /// In hexadecimal. A directory has none.
    pub md5: Option<String>,
    pub sent: SentName,
}

fn record_key(saved: &RemotePath) -> Key {
    Key::new(&format!("saved|{saved}"))
}

pub(super) fn record(root: &Dir, saved: &RemotePath) -> Option<Record> {
    let value = record_key(saved).get(root)?;
    let [from, md5, sent] = Vec::from_iter(value.split(' '))[..] else { return None };
    let md5 = if md5 == NO_MD5 { None } else { Some(md5.to_owned()) };
    Some(Record { from: from.parse().ok()?, md5, sent: SentName(sent.to_owned()) })
}

fn time_key(saved: &RemotePath) -> Key {
    Key::new(&format!("time|{saved}"))
}

pub(super) fn save_time(root: &Dir, saved: &RemotePath) -> Option<SaveTime> {
    SaveTime::parse(&time_key(saved).get(root)?)
}

/// The caller has just [entered](enter) the file.
pub(super) fn enter_save_time(root: &Dir, saved: &RemotePath, time: &SaveTime) -> io::Result<()> {
    time_key(saved).set(root, &time.to_string(), true)
}

/// The entry that says where a name was last saved within a directory, for one station or for all.
pub(super) struct Pointer {
    key: Key,
    parent: String,
}

impl Pointer {
    pub fn to_file(owner: Option<Callsign>, wanted: &RemotePath, sent: &SentName) -> Self {
        Self::new("file", owner, wanted, sent)
    }

    pub fn to_directory(owner: Option<Callsign>, wanted: &RemotePath, sent: &SentName) -> Self {
        Self::new("directory", owner, wanted, sent)
    }

    fn new(kind: &str, owner: Option<Callsign>, wanted: &RemotePath, sent: &SentName) -> Self {
        let owner = owner.map_or_else(|| "*".to_owned(), |owner| owner.to_string());
        let parent = wanted.parent().unwrap_or_default().to_owned();
        Self { key: Key::new(&format!("{kind}|{owner}|{}|{parent}", sent.0)), parent }
    }

    pub fn follow(&self, root: &Dir) -> Option<RemotePath> {
        let name = self.key.get(root).filter(|name| !name.contains('/'))?;
        RemotePath::parse(&within(&self.parent, &name)).ok()
    }
}

/// Whether the register says something that a save at `saved` makes wrong.
pub(super) fn is_outdated(root: &Dir, pointer: &Pointer, saved: &RemotePath) -> bool {
    pointer.key.get(root).is_some() || record_key(saved).get(root).is_some()
}

/// Records what `saved` is, and makes `pointer` lead there. The caller holds the lock on names.
pub(super) fn enter(
    root: &Dir,
    pointer: &Pointer,
    saved: &RemotePath,
    Record { from, md5, sent }: &Record,
    durably: bool,
) -> io::Result<()> {
    match root.create_dir(REGISTER) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
        made => {
            made?;
            // Whoever may save in the folder must be able to enter that. Some disks have no permissions to set.
            let _ = root
                .dir_metadata()
                .and_then(|folder| root.set_permissions(REGISTER, folder.permissions()));
            disk::sync_directory(root)?;
        }
    }
    let record = format!("{from} {} {}", md5.as_deref().unwrap_or(NO_MD5), sent.0);
    record_key(saved).set(root, &record, durably)?;
    pointer.key.set(root, saved.name(), durably)
}

struct Key {
    /// The file that holds its entry.
    file: String,
    /// What its entry's line starts with.
    start: String,
}

impl Key {
    fn new(text: &str) -> Self {
        let digest = digest(text);
        Self { file: digest.chars().take(2).collect(), start: format!("{digest} ") }
    }

    /// The lines of its file after the first. A file that is missing, damaged or of another format has none.
    fn entries(&self, root: &Dir) -> io::Result<String> {
        let file = match disk::open_regular_in(root, &within(REGISTER, &self.file)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(String::new()),
            file => file?,
        };
        let mut bytes = Vec::new();
        file.take(MAX_LEN).read_to_end(&mut bytes)?;
        Ok(match String::from_utf8_lossy(&bytes).split_once('\n') {
            Some((FORMAT, entries)) => entries.to_owned(),
            _ => String::new(),
        })
    }

    fn get(&self, root: &Dir) -> Option<String> {
        let entries = self.entries(root).ok()?;
        entries.lines().find_map(|line| line.strip_prefix(&self.start)).map(str::to_owned)
    }

    fn set(&self, root: &Dir, value: &str, durably: bool) -> io::Result<()> {
        let mut text = format!("{FORMAT}\n{}{value}\n", self.start);
        let entries = self.entries(root)?;
        for line in entries.lines().filter(|it| !it.starts_with(&self.start)).take(MAX_ENTRIES - 1)
        {
            text.extend([line, "\n"]);
        }
        let dir = root.open_dir(REGISTER)?;
        let (staged, mut file) = Staged::create(&dir)?;
        file.write_all(text.as_bytes())?;
        if durably {
            disk::sync(&file)?;
        }
        drop(file);
        staged.replace(&self.file)?;
        if durably { disk::sync_directory(&dir) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::folder::Folder;

    #[test]
    fn a_full_file_forgets_its_oldest_entry() {
        let directory = tempfile::tempdir().unwrap();
        let root = Folder::new(directory.path()).dir().unwrap();
        root.create_dir(REGISTER).unwrap();
        let key = |number| Key { file: "00".into(), start: format!("{number:032} ") };
        let longest = "n".repeat(255);
        (0..=MAX_ENTRIES).for_each(|number| key(number).set(&root, &longest, false).unwrap());
        assert_eq!([key(0).get(&root), key(1).get(&root)], [None, Some(longest)]);
    }
}
