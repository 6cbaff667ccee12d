//! The transfers that have ended, newest last, and the files that they have brought.

use super::{
    DaemonError,
    arrivals::{Arrival, Arrivals},
    changes::{Changes, Topic},
    ids::Ids,
    stored::Stored,
    tally::Tally,
};
use crate::{
    actors::link::Link,
    codec::ax25::callsign::Callsign,
    store::state::{Content, StateDirectory, as_text},
};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use std::{
    collections::VecDeque,
    io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

/// This many records cover weeks at a busy station, and take under a megabyte.
const MAX_RECORDS: usize = 500;
/// The most files that all the records together may name, and the most that one record may.
const MAX_FILES: usize = 2000;
pub(super) const MAX_FILES_OF_ONE: usize = 500;
/// Any station can cause records with no delivered file at no cost, and so push the useful ones out. Therefore only
/// this many such records are kept.
const MAX_FRUITLESS: usize = 100;
const SAVE_PAUSE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(test, derive(ts_rs::TS), ts(rename = "Direction"))]
pub(crate) enum Way {
    Sent,
    Received,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) enum Outcome {
    Delivered,
    /// A broadcast has gone out, and nothing tells who has it.
    Sent,
    Failed,
    Cancelled,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(ts_rs::TS), ts(rename = "PastTransfer"))]
pub(crate) struct Record {
    pub id: u64,
    pub direction: Way,
    #[serde(with = "as_text")]
    #[cfg_attr(test, ts(type = "string"))]
    pub peer: Callsign,
    pub name: String,
    #[cfg_attr(test, ts(type = "string"))]
    pub ended: Timestamp,
    pub seconds: u64,
    pub outcome: Outcome,
    pub error: Option<String>,
    /// The entry of the outbox that it was for. Beside `Delivered` it tells a script that the whole entry has been
    /// delivered, so it is left out there while another station of the entry lacks a file.
    pub outbox_id: Option<u64>,
    /// The entry of the outbox that it was for, if that had several stations.
    pub group_id: Option<u64>,
    pub files: Vec<FileRecord>,
    /// How many more files it had than are named.
    pub more_files: usize,
    #[serde(flatten)]
    pub totals: Totals,
}

/// The sums over all the files of a record, named or not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
#[serde(default)]
pub(crate) struct Totals {
    /// The bytes of the files that were delivered.
    pub size: u64,
    /// The part of those that the receiver had before the last try.
    pub reused: u64,
    /// The bytes of packed data that the last try has transmitted or heard. `None` in an earlier release's record.
    pub on_air: Option<u64>,
    pub held_files: usize,
    pub failed_files: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(ts_rs::TS), ts(rename = "PastFile"))]
pub(crate) struct FileRecord {
    pub name: String,
    pub size: u64,
    /// The receiver had all of it before.
    pub was_held: bool,
    /// For a received file, its path here. For a sent one, its new name if the receiver has told that.
    pub saved_as: Option<String>,
    #[serde(default)]
    pub is_renamed: bool,
    /// The station whose later file has taken the place of this received one.
    pub replaced_by: Option<String>,
    pub error: Option<String>,
}

impl Record {
    /// That of a transfer which has just delivered the files of `tally`.
    pub(super) fn new(direction: Way, peer: Callsign, tally: Tally) -> Self {
        let Tally { files, more_files, totals, .. } = tally;
        let name = title(files.iter().map(|file| &*file.name), files.len() + more_files);
        Self {
            id: 0,
            direction,
            peer,
            name: name.unwrap_or_default(),
            ended: Timestamp::now(),
            seconds: 0,
            outcome: Outcome::Delivered,
            error: None,
            outbox_id: None,
            group_id: None,
            files,
            more_files,
            totals,
        }
    }

    /// Whether an earlier release has written it, which kept no sums over the files.
    fn lacks_totals(&self) -> bool {
        self.totals == Totals::default() && !self.files.is_empty()
    }

    fn has_saved_files(&self) -> bool {
        self.direction == Way::Received && self.files.iter().any(|file| file.saved_as.is_some())
    }

    /// The files that it has saved here, or found here, with their paths.
    fn saved_files(&mut self) -> impl Iterator<Item = (String, &mut FileRecord)> {
        let is_received = self.direction == Way::Received;
        self.files
            .iter_mut()
            .filter(move |_| is_received)
            .filter_map(|file| Some((file.saved_as.clone()?, file)))
    }
}

pub(crate) struct History {
    records: Arc<Stored<VecDeque<Record>>>,
    arrivals: Arc<Stored<Arrivals>>,
    ids: Ids,
    changes: Changes,
}

impl History {
    pub(super) async fn open(
        link: &Link,
        state: &Arc<StateDirectory>,
        changes: Changes,
    ) -> io::Result<Self> {
        let records =
            Stored::<VecDeque<Record>>::open(link, state, "history.json", SAVE_PAUSE).await?;
        let arrivals = Stored::<Arrivals>::open(link, state, "inbox.json", SAVE_PAUSE).await?;
        let last_record = records.read(|records| records.back().map_or(0, |record| record.id));
        let ids = Ids::after(last_record.max(arrivals.read(Arrivals::last_id)));
        let history = Self { records, arrivals, ids, changes };
        history.take_in_earlier_records();
        history.record_unfinished();
        Ok(history)
    }

    /// Adds to the records of an earlier release what it did not keep, and lists their files in the inbox.
    fn take_in_earlier_records(&self) {
        let through = self.arrivals.read(|arrivals| arrivals.through);
        let is_unlisted = |record: &Record| record.id > through && record.has_saved_files();
        if !self.read(|records| records.iter().any(|it| it.lacks_totals() || is_unlisted(it))) {
            return;
        }
        for mut record in self.records.change(std::mem::take) {
            let is_earlier = record.lacks_totals();
            if is_earlier {
                let mut tally = Tally::default();
                for file in &record.files {
                    tally.add(file.clone(), if file.was_held { file.size } else { 0 });
                }
                record.totals = tally.totals;
            }
            let Record { id, peer, ended, .. } = record;
            let mut listed = Vec::new();
            for (path, file) in record.saved_files() {
                if is_earlier {
                    self.note_replaced(&path, file, peer);
                }
                if id > through
                    && let Some(new) = self.arrival(peer, file, &path)
                {
                    listed.push(new.id);
                    self.arrivals.change(|all| {
                        all.add(&path, Arrival { received: ended, is_read: is_earlier, ..new })
                    });
                }
            }
            if id > through {
                self.arrivals.change(|arrivals| arrivals.note_recorded(&record, &listed));
            }
            self.records.change(|records| records.push_back(record));
        }
    }

    /// Makes records for the files whose transfers were under way when the station was killed.
    fn record_unfinished(&self) {
        for (peer, files) in self.arrivals.read(Arrivals::unrecorded) {
            let mut tally = Tally::default();
            let mut ended = Timestamp::MIN;
            let ids: Vec<_> = files.iter().map(|(_, arrival)| arrival.id).collect();
            for (path, Arrival { name, size, received, .. }) in files {
                tally.add(
                    FileRecord { name, size, saved_as: Some(path), ..FileRecord::default() },
                    0,
                );
                ended = received;
            }
            let error = Some("this station was shut down before it had noted the end".to_owned());
            self.add(
                Record {
                    ended,
                    outcome: Outcome::Failed,
                    error,
                    ..Record::new(Way::Received, peer, tally)
                },
                &ids,
            );
        }
    }

    /// Lists a file in the inbox as soon as it is saved, and returns its ID there unless it was listed before.
    pub(super) fn note_saved(&self, from: Callsign, file: &FileRecord) -> Option<u64> {
        let path = file.saved_as.as_ref()?;
        self.note_replaced(path, file, from);
        let arrival = self.arrival(from, file, path)?;
        let id = arrival.id;
        self.arrivals.change(|arrivals| arrivals.add(path, arrival));
        self.changes.note(Topic::Inbox);
        Some(id)
    }

    /// `None` for a file that is only sent again, which keeps its date and its sender.
    fn arrival(&self, from: Callsign, file: &FileRecord, path: &str) -> Option<Arrival> {
        let is_listed = file.was_held && self.arrivals.read(|arrivals| arrivals.at(path).is_some());
        (!is_listed).then(|| Arrival::new(self.ids.next(), from, file, path))
    }

    /// Marks what the records have saved at `path`, if `file` has taken its place.
    fn note_replaced(&self, path: &str, file: &FileRecord, by: Callsign) {
        let is_at_path = |file: &FileRecord| file.saved_as.as_deref() == Some(path);
        if file.was_held
            || !self.read(|records| records.iter().flat_map(|it| &it.files).any(is_at_path))
        {
            return;
        }
        self.records.change(|records| {
            for (_, earlier) in records.iter_mut().flat_map(Record::saved_files) {
                if is_at_path(earlier) {
                    earlier.replaced_by.get_or_insert_with(|| by.to_string());
                }
            }
        });
        self.changes.note(Topic::History);
    }

    /// The record is given its ID here. `arrivals` are the IDs of its files in the inbox.
    pub(super) fn add(&self, mut record: Record, arrivals: &[u64]) {
        let first = arrivals.first().copied().unwrap_or(u64::MAX);
        self.records.change(|records| {
            record.id = self.ids.next();
            // Another transfer may have replaced a file while this one was still under way.
            let is_later = |it: &&Arrival| it.id > first && arrivals.binary_search(&it.id).is_err();
            for (path, file) in record.saved_files() {
                file.replaced_by =
                    self.inbox(|all| all.at(&path).filter(is_later).map(|it| it.from.to_string()));
            }
            if record.has_saved_files() {
                self.arrivals.change(|all| all.note_recorded(&record, arrivals));
            }
            records.push_back(record);
            trim(records);
        });
        self.changes.note(Topic::History);
    }

    pub fn read<R>(&self, look: impl FnOnce(&VecDeque<Record>) -> R) -> R {
        self.records.read(look)
    }

    pub fn inbox<R>(&self, look: impl FnOnce(&Arrivals) -> R) -> R {
        self.arrivals.read(look)
    }

    /// Marks the files of the inbox that `is_meant` says, by their paths and IDs, as read.
    pub fn mark_read(&self, is_meant: impl Fn(&Path, u64) -> bool) {
        self.arrivals.change(|arrivals| arrivals.mark_read(is_meant));
        self.changes.note(Topic::Inbox);
    }

    /// Where a received file was saved. The API serves files only through this and the inbox, so a request cannot
    /// name a path.
    pub fn received_file(&self, id: u64, place: usize) -> Result<PathBuf, DaemonError> {
        self.read(|records| {
            let record =
                records.iter().find(|record| record.id == id && record.direction == Way::Received);
            match record.and_then(|record| record.files.get(place)) {
                Some(FileRecord { replaced_by: Some(by), .. }) => {
                    Err(DaemonError::Replaced(by.clone()))
                }
                Some(FileRecord { saved_as: Some(path), .. }) => Ok(path.into()),
                _ => Err(DaemonError::NotFound("received file")),
            }
        })
    }

    pub(super) async fn save(&self) {
        self.records.save().await;
        self.arrivals.save().await;
    }

    pub(super) fn problem(&self) -> Option<String> {
        self.records.problem().or_else(|| self.arrivals.problem())
    }
}

/// Format 1 has no outcome for a broadcast. Its readers skip a `group_id`, which loses less than the whole history.
impl Content for VecDeque<Record> {
    fn format(&self) -> u32 {
        if self.iter().any(|record| record.outcome == Outcome::Sent) { 2 } else { 1 }
    }
}

fn trim(records: &mut VecDeque<Record>) {
    let is_fruitless = |record: &Record| record.files.iter().all(|file| file.error.is_some());
    if records.iter().filter(|record| is_fruitless(record)).count() > MAX_FRUITLESS
        && let Some(oldest) = records.iter().position(is_fruitless)
    {
        records.remove(oldest);
    }
    while records.len() > MAX_RECORDS
        || records.iter().map(|record| record.files.len()).sum::<usize>() > MAX_FILES
    {
        records.pop_front();
    }
}

/// What to call some files together: by the one name, by their folder, or by their number.
pub(super) fn title<'a>(
    mut names: impl Iterator<Item = &'a str> + Clone,
    count: usize,
) -> Option<String> {
    let first = names.clone().next()?;
    let folder = |name: &'a str| name.split_once('/').map(|(top, _)| top);
    if count == 1 {
        return Some(first.to_owned());
    }
    match folder(first) {
        Some(top) if names.all(|name| folder(name) == Some(top)) => {
            Some(format!("{top} ({count} files)"))
        }
        _ => Some(format!("{count} files")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RECORD: &str = r#"{"id":1,"direction":"received","peer":"W1AW","name":"a","ended":"2026-12-24T12:00:00Z",
        "seconds":4,"outcome":"delivered","error":null,"outbox_id":null,"more_files":0,
        "files":[{"name":"a","size":1,"was_held":false,"saved_as":"/inbox/a","error":null}]}"#;

    #[test]
    fn a_history_of_either_format_opens() {
        let later = RECORD.replace(r#""delivered""#, r#""sent","group_id":7"#);
        for (format, record, expected) in
            [(1, RECORD, (Outcome::Delivered, None)), (2, &later, (Outcome::Sent, Some(7)))]
        {
            let root = tempfile::tempdir().unwrap();
            let document = format!(r#"{{"format":{format},"content":[{record}]}}"#);
            std::fs::write(root.path().join("history.json"), document).unwrap();
            let state = StateDirectory::open(root.path()).unwrap();
            let records: Vec<Record> = state.load("history.json").unwrap();
            assert_eq!((records[0].outcome, records[0].group_id), expected);
        }
    }

    #[test]
    fn the_history_is_bounded_and_failures_do_not_push_files_out() {
        let delivered = serde_json::from_str::<Record>(RECORD).unwrap();
        let mut records = VecDeque::new();
        let mut add = |record: Record, times| {
            for _ in 0..times {
                records.push_back(record.clone());
                trim(&mut records);
            }
            (records.len(), records.iter().map(|record| record.files.len()).sum::<usize>())
        };
        add(delivered.clone(), 10);
        assert_eq!(
            add(Record { files: Vec::new(), ..delivered.clone() }, 1000),
            (10 + MAX_FRUITLESS, 10)
        );
        assert_eq!(add(delivered.clone(), 1000), (MAX_RECORDS, MAX_RECORDS));
        assert_eq!(
            add(Record { files: vec![delivered.files[0].clone(); 500], ..delivered }, 9),
            (4, MAX_FILES)
        );
    }

    #[test]
    fn only_a_broadcast_takes_the_history_out_of_format_1() {
        let record = Record { group_id: Some(7), ..serde_json::from_str(RECORD).unwrap() };
        let broadcast = Record { outcome: Outcome::Sent, ..record.clone() };
        assert_eq!(VecDeque::from([record.clone()]).format(), 1);
        assert_eq!(VecDeque::from([record, broadcast]).format(), 2);
    }
}
