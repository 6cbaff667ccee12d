//! The inbox: the files that have been saved here, each listed from the moment that it is on the disk.

use super::history::{FileRecord, Record};
use crate::{
    codec::{
        ax25::callsign::Callsign,
        files::{parts::contents::Numbers, priority::Priority},
    },
    store::state::{Content, as_text, entry::PriorityName},
};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

/// So many files take two megabytes to list, and the list is saved after each arrival.
const MAX_ARRIVALS: usize = 10_000;
/// Finding the oldest takes a sort, so a full list forgets this many at a time.
const FORGOTTEN_AT_ONCE: usize = 500;
/// So many notes keep their text here, which is at most two megabytes more. An older one is listed as the file it is.
const MAX_NOTES: usize = 500;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct Arrival {
    pub id: u64,
    #[serde(with = "as_text")]
    #[cfg_attr(test, ts(type = "string"))]
    pub from: Callsign,
    /// The relays through which it has come.
    #[serde(default)]
    pub through: Vec<String>,
    /// What its sender calls it.
    pub name: String,
    pub size: u64,
    /// The text, if the file is a note.
    pub note: Option<String>,
    #[serde(default, with = "PriorityName")]
    #[cfg_attr(test, ts(as = "PriorityName"))]
    pub priority: Priority,
    #[cfg_attr(test, ts(type = "string"))]
    pub received: Timestamp,
    pub is_read: bool,
    /// The path here of the folder that it came in.
    pub folder: Option<String>,
    /// The other station whose file it has replaced.
    pub replaces: Option<String>,
    /// A later version has taken its name, and it is kept under a dated one.
    #[serde(default)]
    pub is_older_version: bool,
}

/// An arrival as the API shows it.
#[derive(Debug, Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct InboxFile<'a> {
    pub saved_as: &'a str,
    #[serde(flatten)]
    pub arrival: &'a Arrival,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Arrivals {
    /// By their paths here.
    files: BTreeMap<String, Arrival>,
    /// How many files are no longer listed, since the list was full.
    pub forgotten: u64,
    /// The IDs of the files whose transfers have no record yet.
    unrecorded: BTreeSet<u64>,
    /// The ID of the latest record whose files are listed. A later one was made by a release that has no such list.
    pub(super) through: u64,
}

impl Content for Arrivals {}

impl Arrival {
    pub(super) fn new(id: u64, from: Callsign, file: &FileRecord, path: &str) -> Self {
        let FileRecord { name, size, .. } = file.clone();
        let folder = folder_of(&name, path);
        Self {
            id,
            from,
            through: Vec::new(),
            name,
            size,
            note: None,
            priority: Priority::Ordinary,
            received: Timestamp::now(),
            is_read: false,
            folder,
            replaces: None,
            is_older_version: false,
        }
    }
}

impl Arrivals {
    /// The oldest first.
    pub fn list(&self) -> Vec<InboxFile<'_>> {
        let mut files: Vec<_> =
            self.files.iter().map(|(saved_as, arrival)| InboxFile { saved_as, arrival }).collect();
        files.sort_unstable_by_key(|file| file.arrival.id);
        files
    }

    pub(super) fn last_id(&self) -> u64 {
        self.files.values().map(|arrival| arrival.id).fold(self.through, u64::max)
    }

    pub(super) fn at(&self, path: &str) -> Option<&Arrival> {
        self.files.get(path)
    }

    /// Where the file with this ID is, and the folder that it came in.
    pub fn find(&self, id: u64) -> Option<(PathBuf, Option<PathBuf>)> {
        let (path, arrival) = self.files.iter().find(|(_, arrival)| arrival.id == id)?;
        Some((path.into(), arrival.folder.as_ref().map(PathBuf::from)))
    }

    /// The paths of the files in `folder`.
    pub fn within(&self, folder: &Path) -> Vec<PathBuf> {
        self.files.keys().map(PathBuf::from).filter(|path| path.starts_with(folder)).collect()
    }

    /// Lists a file in place of any earlier one at `path`.
    pub(super) fn add(&mut self, path: &str, mut arrival: Arrival) {
        let earlier = self.files.get(path).filter(|earlier| earlier.from != arrival.from);
        arrival.replaces = earlier.map(|earlier| earlier.from.to_string());
        self.unrecorded.insert(arrival.id);
        let is_note = arrival.note.is_some();
        self.files.insert(path.to_owned(), arrival);
        if is_note
            && self.files.values().filter(|arrival| arrival.note.is_some()).count() > MAX_NOTES
            && let Some(oldest) =
                self.files.values_mut().filter(|it| it.note.is_some()).min_by_key(|it| it.id)
        {
            oldest.note = None;
        }
        if self.files.len() > MAX_ARRIVALS {
            let first_kept = self.list()[FORGOTTEN_AT_ONCE].arrival.id;
            self.files.retain(|_, arrival| arrival.id >= first_kept);
            self.unrecorded.retain(|&id| id >= first_kept);
            self.forgotten += FORGOTTEN_AT_ONCE as u64;
        }
    }

    /// Lists the file that was at `path` under its new one, unless that has been done.
    pub(super) fn note_moved(&mut self, path: &str, to: &str) {
        if !self.files.contains_key(to)
            && let Some(arrival) = self.files.remove(path)
        {
            self.files.insert(to.to_owned(), Arrival { is_older_version: true, ..arrival });
        }
    }

    /// Notes that `record` accounts for the files with these `ids`.
    pub(super) fn note_recorded(&mut self, record: &Record, ids: &[u64]) {
        self.through = record.id;
        for id in ids {
            self.unrecorded.remove(id);
        }
    }

    /// The files whose transfers have no record, by their senders.
    pub(super) fn unrecorded(&self) -> BTreeMap<Callsign, Vec<(String, Arrival)>> {
        let mut by_sender = BTreeMap::<_, Vec<_>>::new();
        for InboxFile { saved_as, arrival } in self.list() {
            if self.unrecorded.contains(&arrival.id) {
                by_sender
                    .entry(arrival.from)
                    .or_default()
                    .push((saved_as.to_owned(), arrival.clone()));
            }
        }
        by_sender
    }

    /// Marks the files that `is_meant` as read.
    pub(super) fn mark_read(&mut self, is_meant: impl Fn(&Path, &Arrival) -> bool) {
        for (path, arrival) in &mut self.files {
            arrival.is_read |= is_meant(Path::new(path), arrival);
        }
    }
}

/// The directory that stands here for the top folder of `name`. A file that was fetched by itself has none.
fn folder_of(name: &str, saved_as: &str) -> Option<String> {
    let (top, _) = name.split_once('/')?;
    let folder = Path::new(saved_as).ancestors().nth(name.matches('/').count())?;
    Numbers::between(top, folder.file_name()?.to_str()?)?;
    folder.to_str().map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_belongs_to_the_folder_that_it_came_in() {
        assert_eq!(folder_of("d/e/a", "/in/d_1/e/a_2").as_deref(), Some("/in/d_1"));
        assert_eq!([folder_of("forms/a", "/in/a"), folder_of("a", "/in/a")], [None, None]);
    }

    #[test]
    fn a_full_list_forgets_the_oldest_and_counts_them() {
        let mut arrivals = Arrivals::default();
        for id in 0..=MAX_ARRIVALS as u64 {
            let path = id.to_string();
            arrivals.add(
                &path,
                Arrival::new(id, "W1AW".parse().unwrap(), &FileRecord::default(), &path),
            );
        }
        let listed = arrivals.list();
        assert_eq!(listed[0].arrival.id, arrivals.forgotten);
        assert_eq!(listed.len() + arrivals.forgotten as usize, MAX_ARRIVALS + 1);
    }
}
