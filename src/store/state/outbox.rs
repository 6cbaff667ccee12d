//! The outbox on disk: a directory for each entry, with its description and a copy of each file.
//!
//! An entry is put together as a draft, and enters the outbox by one rename. So whenever the
//! program is killed, it is either there whole or not at all.

use super::{
    entry::{Entry, EntryV1, Item, Recipient},
    read_or_convert, write,
};
use crate::codec::files::parcel::FileHeading;
use crate::store::{
    batch::{Batch, BatchFile, message::Enclosed, path_on_air},
    blob::Blob,
    disk,
    folder::Folder,
    path::free_name,
    photo::Shrink,
};
use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    time::{Duration, UNIX_EPOCH},
};
use tempfile::{NamedTempFile, TempDir};
use tracing::warn;

const DESCRIPTION: &str = "entry.json";

/// The directories of the outbox and of the drafts. Every method but `new` blocks.
#[derive(Clone, Debug)]
pub(crate) struct Spool {
    outbox: PathBuf,
    drafts: PathBuf,
}

impl Spool {
    pub fn new(state: &Path) -> Self {
        Self { outbox: state.join("outbox"), drafts: state.join("drafts") }
    }

    /// Clears what a killed station has left, and returns the entries by their IDs. An entry that
    /// cannot be read is left as it is.
    pub fn recover(&self) -> io::Result<BTreeMap<u64, Entry>> {
        unless_absent(fs::remove_dir_all(&self.drafts))?;
        let mut entries = BTreeMap::new();
        for found in unless_absent(fs::read_dir(&self.outbox))?.into_iter().flatten() {
            let found = found?;
            let Some(id) = found.file_name().to_str().and_then(|name| name.parse().ok()) else {
                continue;
            };
            match read_or_convert::<Entry, EntryV1>(&found.path(), DESCRIPTION) {
                Ok(Some(entry)) => {
                    entries.insert(id, entry);
                }
                Ok(None) => self.remove(id)?,
                Err(error) => warn!("leaving an entry of the outbox alone: {error}"),
            }
        }
        Ok(entries)
    }

    fn directory(&self, id: u64) -> PathBuf {
        self.outbox.join(id.to_string())
    }

    pub fn update(&self, id: u64, entry: &Entry) -> io::Result<()> {
        describe(&self.directory(id), entry)?;
        if entry.recipients.iter().any(Recipient::is_returning) {
            for place in 0..entry.files.len() {
                unless_absent(fs::remove_file(self.file(id, place)))?;
            }
        }
        Ok(())
    }

    /// The copy of one of an entry's files.
    pub fn file(&self, id: u64, place: usize) -> PathBuf {
        self.directory(id).join(place.to_string())
    }

    /// The description goes first, so that no entry is ever left with only some of its files.
    pub fn remove(&self, id: u64) -> io::Result<()> {
        unless_absent(fs::remove_file(self.directory(id).join(DESCRIPTION)))?;
        unless_absent(fs::remove_dir_all(self.directory(id))).map(drop)
    }

    /// Those of an entry's `files` whose indices are not in `done`.
    pub fn batch(&self, id: u64, files: &[Item], done: &BTreeSet<usize>) -> Batch {
        let mut batch =
            numbered(&self.directory(id), files.iter().map(|item| &item.name).enumerate());
        batch.leave_out(done);
        batch
    }

    fn stage(&self) -> io::Result<TempDir> {
        fs::create_dir_all(&self.drafts)?;
        TempDir::new_in(&self.drafts)
    }

    pub fn draft(&self) -> io::Result<Draft> {
        Ok(Draft {
            directory: self.stage()?,
            names: Vec::new(),
            given: Vec::new(),
            shrunk: None,
            taken: BTreeSet::new(),
            is_queued: false,
        })
    }

    /// Moves `draft` into the outbox as the files of `entry`, with its photos shrunk as `shrink` says. If that fails,
    /// the draft is as it was.
    pub fn commit(
        &self,
        id: u64,
        draft: &mut Draft,
        shrink: Option<Shrink>,
        mut entry: Entry,
    ) -> io::Result<Entry> {
        let staged = self.stage()?;
        for (place, file) in draft.batch(shrink).files.iter().enumerate() {
            let name = place.to_string();
            let kept = staged.path().join(&name);
            let (_, modified) = file.open()?;
            let modified = modified.filter(|_| entry.is_relayed());
            if file.is_shrunk() || fs::hard_link(draft.directory.path().join(name), &kept).is_err()
            {
                copy(file, &kept)?;
            }
            disk::sync(&File::options().write(true).open(kept)?)?;
            entry.files.push(Item { name: file.name.clone(), size: file.size, modified });
        }
        self.install(id, &staged, &entry)?;
        draft.is_queued = true;
        Ok(entry)
    }

    /// As [`Self::commit`], for the `files` of a message that is carried for another station.
    pub fn commit_message(
        &self,
        id: u64,
        files: &[Enclosed],
        contents: &mut Blob,
        mut entry: Entry,
    ) -> io::Result<Entry> {
        let staged = self.stage()?;
        for (place, file) in files.iter().enumerate() {
            let FileHeading { name, modified, size } = file.heading.clone();
            let mut copy = File::create(staged.path().join(place.to_string()))?;
            io::copy(&mut file.reader(contents)?, &mut copy)?;
            // The time is only for an older recipient, and any station could have made it up.
            let _ = set_time(&copy, modified);
            disk::sync(&copy)?;
            entry.files.push(Item { name, size, modified });
        }
        self.install(id, &staged, &entry).map(|()| entry)
    }

    fn install(&self, id: u64, staged: &TempDir, entry: &Entry) -> io::Result<()> {
        describe(staged.path(), entry)?;
        fs::create_dir_all(&self.outbox)?;
        fs::rename(staged.path(), self.directory(id))?;
        // A request that is refused must not come to life at the next start.
        Folder::new(&self.outbox).sync().or_else(|error| self.remove(id).and(Err(error)))
    }
}

/// Files that have been handed over and not yet queued. Dropping it removes them.
#[derive(Debug)]
pub(crate) struct Draft {
    directory: TempDir,
    /// What each file is called on the air, and the path that it was given under.
    names: Vec<String>,
    given: Vec<String>,
    /// What a receiver would save them as.
    taken: BTreeSet<String>,
    is_queued: bool,
    /// Shrinking takes seconds, so the latest result is kept.
    shrunk: Option<ShrunkBatch>,
}

#[derive(Debug)]
struct ShrunkBatch {
    shrink: Shrink,
    batch: Batch,
}

impl Draft {
    pub fn len(&self) -> usize {
        self.names.len()
    }

    /// Where to write a file, until [`Self::add`] takes it.
    pub fn blank(&self) -> io::Result<NamedTempFile> {
        NamedTempFile::new_in(&self.directory)
    }

    pub fn is_queued(&self) -> bool {
        self.is_queued
    }

    /// It takes the place of a file of the very same `path`. If another path has come to the same name on the air, it
    /// gets a numbered one. `modified` is in seconds since 1970.
    pub fn add(
        &mut self,
        path: String,
        file: NamedTempFile,
        modified: Option<u64>,
    ) -> io::Result<()> {
        set_time(file.as_file(), modified)?;
        let place = self.given.iter().position(|known| *known == path).unwrap_or(self.len());
        file.persist(self.directory.path().join(place.to_string()))?;
        if place == self.len() {
            self.names.push(free_name(&path_on_air(path.as_ref()), |name| self.taken.insert(name)));
            self.given.push(path);
        }
        self.shrunk = None;
        Ok(())
    }

    /// Its files in their order, with photos shrunk as `shrink` says.
    pub fn batch(&mut self, shrink: Option<Shrink>) -> Batch {
        let mut batch = numbered(self.directory.path(), self.names.iter().enumerate());
        let Some(shrink) = shrink else { return batch };
        self.shrunk.take_if(|shrunk| shrunk.shrink != shrink);
        let shrunk = self.shrunk.get_or_insert_with(|| {
            batch.shrink_photos(shrink);
            ShrunkBatch { shrink, batch }
        });
        shrunk.batch.clone()
    }
}

/// Writes an entry's description, in the oldest format that can say it.
fn describe(directory: &Path, entry: &Entry) -> io::Result<()> {
    match entry.in_format_1() {
        Some(older) => write(directory, DESCRIPTION, &older),
        None => write(directory, DESCRIPTION, entry),
    }
}

/// A batch of the files that are kept in `directory` under these numbers.
fn numbered<'a>(directory: &Path, names: impl Iterator<Item = (usize, &'a String)>) -> Batch {
    let mut batch = Batch::new();
    for (place, name) in names {
        match name.ends_with('/') {
            true => batch.add_empty_directory(name.clone()),
            false => batch.add_as(&directory.join(place.to_string()), name.clone()),
        }
        batch.has_folder |= name.contains('/');
    }
    batch
}

fn copy(file: &BatchFile, to: &Path) -> io::Result<()> {
    let (mut source, modified) = file.open()?;
    let mut copy = File::create(to)?;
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
    use crate::{
        codec::files::priority::Priority,
        store::state::{
            entry::{Ending, Handling},
            relayed::{Custody, Relayed},
        },
    };

    fn recipient(callsign: &str, done: &[usize], ending: Option<Ending>) -> Recipient {
        Recipient {
            callsign: callsign.parse().unwrap(),
            done: done.iter().copied().collect(),
            ending,
            relayed: None,
        }
    }

    fn entry_of_two_files(handling: Handling, recipients: Vec<Recipient>) -> Entry {
        let files = [("d/a", 1), ("d/b", 2)].map(|(name, size)| Item {
            name: name.into(),
            size,
            modified: None,
        });
        Entry {
            note: None,
            handling,
            queued: "2026-12-24T12:00:00Z".parse().unwrap(),
            files: files.into(),
            recipients,
            waited: 0,
            request: None,
        }
    }

    #[test]
    fn an_entry_of_format_2_is_written_and_read_as_these_bytes() {
        const ENTRY: &str = r#"{"format":2,"content":{
            "handling":{"via":"","directory":null,"priority":"urgent","is_broadcast":false},
            "queued":"2026-12-24T12:00:00Z","files":[{"name":"d/a","size":1},{"name":"d/b","size":2}],
            "recipients":[{"callsign":"K1ABC","done":[0,1],"ending":"complete"},
            {"callsign":"K2DEF","done":[1],"ending":null},{"callsign":"K3GHI","done":[],"ending":"cancelled"}]}}"#;
        let recipients = vec![
            recipient("K1ABC", &[0, 1], Some(Ending::Complete)),
            recipient("K2DEF", &[1], None),
            recipient("K3GHI", &[], Some(Ending::Cancelled)),
        ];
        let entry = entry_of_two_files(
            Handling { priority: Priority::Urgent, ..Handling::default() },
            recipients,
        );
        let state = tempfile::tempdir().unwrap();
        let spool = Spool::new(state.path());
        fs::create_dir_all(spool.directory(7)).unwrap();
        spool.update(7, &entry).unwrap();
        let written = fs::read_to_string(spool.directory(7).join(DESCRIPTION)).unwrap();
        assert_eq!(written, ENTRY.split_whitespace().collect::<String>());
        assert_eq!(spool.recover().unwrap()[&7], entry);
    }

    #[test]
    fn an_entry_of_format_4_is_written_and_read_as_these_bytes() {
        const ENTRY: &str = concat!(
            r#"{"format":4,"content":{"handling":{"via":"","directory":null,"priority":"ordinary","#,
            r#""is_broadcast":false},"queued":"2026-12-24T12:00:00Z","#,
            r#""files":[{"name":"d/a","size":1,"modified":1000},{"name":"d/b","size":2}],"#,
            r#""recipients":[{"callsign":"K2DEF","done":[],"ending":"held","relayed":{"#,
            r#""label":"N0CALL>W1AW>K2DEF 1000 0000beef R","id":"0000000000000000000000000000001f","#,
            r#""is_left":false,"news":"NO too late","custody":{"from":"N0CALL","via":"DIGI","receipt":null}}}]}}"#
        );
        let (from, via) = ("N0CALL".parse().unwrap(), "DIGI".parse().unwrap());
        let relayed = Some(Relayed {
            label: "N0CALL>W1AW>K2DEF 1000 0000beef R".parse().unwrap(),
            id: "1f".parse().ok(),
            is_left: false,
            news: "NO too late".parse().ok(),
            custody: Some(Custody { from, via, receipt: None }),
        });
        let recipient = Recipient { relayed, ..recipient("K2DEF", &[], Some(Ending::Held)) };
        let mut entry = entry_of_two_files(Handling::default(), vec![recipient]);
        entry.files[0].modified = Some(1000);
        let state = tempfile::tempdir().unwrap();
        let spool = Spool::new(state.path());
        fs::create_dir_all(spool.directory(7)).unwrap();
        spool.update(7, &entry).unwrap();
        assert_eq!(fs::read_to_string(spool.directory(7).join(DESCRIPTION)).unwrap(), ENTRY);
        assert_eq!(spool.recover().unwrap()[&7], entry);
    }

    #[test]
    fn an_entry_of_format_1_stays_in_it_and_what_a_kill_has_left_is_cleared() {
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
        let spool = Spool::new(state.path());
        let entries = spool.recover().unwrap();
        assert!(entries.keys().eq([&7]), "{entries:?}");
        let entry = &entries[&7];
        let handling = Handling {
            via: "RELAY".parse().unwrap(),
            directory: Some("logs".into()),
            ..Handling::default()
        };
        let recipient = recipient("W1AW-1", &[0], Some(Ending::Failed("no".into())));
        let batch = spool.batch(7, &entry.files, &recipient.done);
        assert_eq!(*entry, entry_of_two_files(handling, vec![recipient]));
        assert!(batch.files.iter().map(|file| (&*file.name, file.size)).eq([("d/b", 2)]));
        spool.update(7, entry).unwrap();
        let json = |text: &str| serde_json::from_str::<serde_json::Value>(text).unwrap();
        let written = fs::read_to_string(spool.directory(7).join(DESCRIPTION)).unwrap();
        assert_eq!(json(&written), json(ENTRY));
        assert!(!state.path().join("outbox/8").exists() && !state.path().join("drafts").exists());
    }
}
