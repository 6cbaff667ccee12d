//! The outbox on disk: a directory for each entry, with its description and a copy of each file.
//!
//! An entry is put together as a draft, and enters the outbox by one rename. So whenever the
//! program is killed, it is either there whole or not at all.

use super::{as_text, read, write};
use crate::{
    codec::ax25::{Via, callsign::Callsign},
    store::{
        batch::{Batch, BatchFile},
        folder::Folder,
    },
};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    time::{Duration, UNIX_EPOCH},
};
use tempfile::{NamedTempFile, TempDir};
use tracing::warn;

const DESCRIPTION: &str = "entry.json";

/// Where files are to go.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Address {
    #[serde(with = "as_text")]
    pub to: Callsign,
    #[serde(with = "as_text")]
    pub via: Via,
    /// For an upload to a file server, the directory there, which is empty for its root.
    pub directory: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub address: Address,
    pub queued: Timestamp,
    /// Each is kept under its place in this list.
    pub files: Vec<Item>,
    /// Why it is no longer tried.
    pub held: Option<Held>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Item {
    pub name: String,
    pub size: u64,
    pub delivered: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Held {
    Cancelled,
    Failed(String),
}

/// The two directories. Every method blocks.
#[derive(Clone, Debug)]
pub(crate) struct Spool {
    outbox: PathBuf,
    drafts: PathBuf,
}

impl Spool {
    /// Clears what a killed station has left, and returns the entries with their IDs. One that
    /// cannot be read is left as it is.
    pub fn open(state: &Path) -> io::Result<(Self, Vec<(u64, Entry)>)> {
        let spool = Self { outbox: state.join("outbox"), drafts: state.join("drafts") };
        unless_absent(fs::remove_dir_all(&spool.drafts))?;
        let mut entries = Vec::new();
        for found in unless_absent(fs::read_dir(&spool.outbox))?.into_iter().flatten() {
            let found = found?;
            let Some(id) = found.file_name().to_str().and_then(|name| name.parse().ok()) else {
                continue;
            };
            match read(&found.path(), DESCRIPTION) {
                Ok(Some(entry)) => entries.push((id, entry)),
                Ok(None) => spool.remove(id)?,
                Err(error) => warn!("leaving an entry of the outbox alone: {error}"),
            }
        }
        Ok((spool, entries))
    }

    fn directory(&self, id: u64) -> PathBuf {
        self.outbox.join(id.to_string())
    }

    pub fn update(&self, id: u64, entry: &Entry) -> io::Result<()> {
        write(&self.directory(id), DESCRIPTION, entry)
    }

    /// The description goes first, so that no entry is ever left with only some of its files.
    pub fn remove(&self, id: u64) -> io::Result<()> {
        unless_absent(fs::remove_file(self.directory(id).join(DESCRIPTION)))?;
        unless_absent(fs::remove_dir_all(self.directory(id))).map(drop)
    }

    /// The files of an entry that are still to be delivered.
    pub fn batch(&self, id: u64, entry: &Entry) -> Batch {
        let waiting = entry.files.iter().enumerate().filter(|(_, item)| !item.delivered);
        let mut batch =
            numbered(&self.directory(id), waiting.map(|(place, item)| (place, &item.name)));
        // A name that was in use twice must not seem free once one of the two has been delivered.
        batch.is_part_of_tree = entry.files.iter().any(|item| item.delivered);
        batch
    }

    pub fn draft(&self) -> io::Result<Draft> {
        fs::create_dir_all(&self.drafts)?;
        Ok(Draft { directory: TempDir::new_in(&self.drafts)?, names: Vec::new(), shrunk: None })
    }

    /// Moves `draft` into the outbox, with its photos shrunk to `shrink`. If that fails, the draft is as it was.
    pub fn commit(
        &self,
        id: u64,
        draft: &mut Draft,
        shrink: Option<u64>,
        address: Address,
    ) -> io::Result<Entry> {
        let staged = TempDir::new_in(&self.drafts)?;
        let mut files = Vec::new();
        for (place, file) in draft.batch(shrink).files.iter().enumerate() {
            let (name, kept) = (place.to_string(), staged.path().join(place.to_string()));
            file.open()?;
            if file.is_shrunk() || fs::hard_link(draft.directory.path().join(name), &kept).is_err()
            {
                copy(file, &kept)?;
            }
            File::options().write(true).open(kept)?.sync_all()?;
            files.push(Item { name: file.name.clone(), size: file.size, delivered: false });
        }
        let entry = Entry { address, queued: Timestamp::now(), files, held: None };
        write(staged.path(), DESCRIPTION, &entry)?;
        fs::create_dir_all(&self.outbox)?;
        fs::rename(staged.path(), self.directory(id))?;
        Folder::new(&self.outbox).sync().map(|()| entry)
    }
}

/// Files that have been handed over and not yet queued. Dropping it removes them.
#[derive(Debug)]
pub(crate) struct Draft {
    directory: TempDir,
    names: Vec<String>,
    /// The latest size that photos were shrunk to, and the result, which takes seconds to make.
    shrunk: Option<(u64, Batch)>,
}

impl Draft {
    pub fn len(&self) -> usize {
        self.names.len()
    }

    /// Where to write a file, until [`Self::add`] takes it.
    pub fn blank(&self) -> io::Result<NamedTempFile> {
        NamedTempFile::new_in(&self.directory)
    }

    /// It takes the place of any file of the same name. `modified` is in seconds since 1970.
    pub fn add(
        &mut self,
        name: String,
        file: NamedTempFile,
        modified: Option<u64>,
    ) -> io::Result<()> {
        set_time(file.as_file(), modified)?;
        let place = self.names.iter().position(|known| *known == name).unwrap_or(self.names.len());
        file.persist(self.directory.path().join(place.to_string()))?;
        self.names.extend((place == self.names.len()).then_some(name));
        self.shrunk = None;
        Ok(())
    }

    /// Its files in their order, with photos shrunk to `shrink`.
    pub fn batch(&mut self, shrink: Option<u64>) -> Batch {
        let mut batch = numbered(self.directory.path(), self.names.iter().enumerate());
        let Some(limit) = shrink else { return batch };
        self.shrunk.take_if(|(made_for, _)| *made_for != limit);
        let (_, shrunk) = self.shrunk.get_or_insert_with(|| {
            batch.shrink_photos(limit);
            (limit, batch)
        });
        shrunk.clone()
    }
}

/// A batch of the files that are kept in `directory` under these numbers.
fn numbered<'a>(directory: &Path, names: impl Iterator<Item = (usize, &'a String)>) -> Batch {
    let mut batch = Batch::new();
    for (place, name) in names {
        batch.add_as(&directory.join(place.to_string()), name.clone());
        batch.has_folder |= name.contains('/');
    }
    batch
}

fn copy(file: &BatchFile, to: &Path) -> io::Result<()> {
    let ((mut source, modified), mut copy) = (file.open()?, File::create(to)?);
    io::copy(&mut source, &mut copy)?;
    set_time(&copy, modified)
}

fn set_time(file: &File, seconds: Option<u64>) -> io::Result<()> {
    let time = seconds.and_then(|seconds| UNIX_EPOCH.checked_add(Duration::from_secs(seconds)));
    time.map_or(Ok(()), |time| file.set_modified(time))
}

fn unless_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_of_format_1_opens_and_what_a_kill_has_left_is_cleared() {
        const ENTRY: &str = r#"{"format":1,"content":{"address":{"to":"W1AW-1","via":"RELAY","directory":"logs"},
            "queued":"2026-12-24T12:00:00Z","held":{"failed":"no"},
            "files":[{"name":"d/a","size":1,"delivered":true},{"name":"d/b","size":2,"delivered":false}]}}"#;
        let state = tempfile::tempdir().unwrap();
        for (path, content) in [
            ("outbox/7/entry.json", ENTRY),
            ("outbox/7/1", "bb"),
            ("outbox/8/0", "x"),
            ("drafts/x/0", "x"),
        ] {
            let path = state.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, content).unwrap();
        }
        let (spool, entries) = Spool::open(state.path()).unwrap();
        let [(7, entry)] = &entries[..] else { panic!("{entries:?}") };
        assert_eq!(
            (entry.address.via.to_string(), &entry.held),
            ("RELAY".into(), &Some(Held::Failed("no".into())))
        );
        assert!(
            spool
                .batch(7, entry)
                .files
                .iter()
                .map(|file| (&*file.name, file.size))
                .eq([("d/b", 2)])
        );
        assert!(!state.path().join("outbox/8").exists() && !state.path().join("drafts").exists());
    }
}
