//! The transfers that have ended, newest last, and the files that they have brought. The latest are at hand, and the
//! log keeps them all.

pub(crate) mod log;
mod record;

pub(super) use record::relays_of;
pub(crate) use record::{FileRecord, Outcome, Record, Totals, Way, title};

use super::{
    DaemonError,
    arrivals::{Arrival, Arrivals},
    changes::{Changes, Topic},
    contacts::Contacts,
    ids::Ids,
    stored::Stored,
    tally::Tally,
};
use crate::{
    actors::station::Station,
    codec::{ax25::callsign::Callsign, files::priority::Priority},
    store::state::{Content, StateDirectory},
};
use jiff::Timestamp;
use log::Log;
use std::{
    collections::VecDeque,
    io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

const NAME: &str = "history.json";
/// This many records cover weeks at a busy station, and take under a megabyte.
const MAX_RECORDS: usize = 500;
/// The most files that all the records together may name, and the most that one record may.
const MAX_FILES: usize = 2000;
pub(super) const MAX_FILES_OF_ONE: usize = 500;
/// Any station can cause records with no delivered file at no cost, and so push the useful ones out. Therefore only
/// this many such records are kept.
const MAX_FRUITLESS: usize = 100;
const SAVE_PAUSE: Duration = Duration::from_secs(2);

pub(crate) struct History {
    records: Arc<Stored<VecDeque<Record>>>,
    arrivals: Arc<Stored<Arrivals>>,
    pub log: Arc<Log>,
    ids: Ids,
    changes: Changes,
}

impl History {
    pub(super) async fn open(
        station: &Station,
        state: &Arc<StateDirectory>,
        contacts: &Arc<Contacts>,
        changes: Changes,
    ) -> io::Result<Self> {
        let link = station.link();
        let records = Stored::<VecDeque<Record>>::open(link, state, NAME, SAVE_PAUSE).await?;
        let arrivals = Stored::<Arrivals>::open(link, state, "inbox.json", SAVE_PAUSE).await?;
        let last_kept = records.read(|records| records.back().map_or(0, |record| record.id));
        let (log, later) = Log::open(station, state, contacts, last_kept).await?;
        // The log is saved first, so after a crash it may have records that the history lacks.
        for record in later {
            records.change(|records| push(records, record));
        }
        let last_record = records.read(|records| records.back().map_or(0, |record| record.id));
        let ids = Ids::after(last_record.max(arrivals.read(Arrivals::last_id)));
        let history = Self { records, arrivals, log, ids, changes };
        history.take_in_earlier_records();
        history.log_unlogged();
        history.record_unfinished();
        Ok(history)
    }

    /// Gives the log the records of an earlier release, and those for which it had no room.
    fn log_unlogged(&self) {
        let last_logged = self.log.last_id();
        if self.read(|records| records.back().is_some_and(|record| record.id > last_logged)) {
            self.records.change(|records| {
                for mut record in std::mem::take(records) {
                    if record.id > last_logged {
                        self.log.add(&mut record, records);
                    }
                    push(records, record);
                }
            });
        }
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
            record.add_totals();
            let Record { id, peer, ended, priority, .. } = record;
            let (note, relays) = (record.note.clone(), record.through());
            let mut listed = Vec::new();
            for (path, file) in record.saved_files() {
                if is_earlier || (id > through && file.older_version.is_some()) {
                    self.note_replaced(&path, file, peer);
                }
                if id > through
                    && let Some(new) = self.arrival(peer, file, &path)
                {
                    listed.push(new.id);
                    let (note, through) = (note.clone(), relays.clone());
                    let new = Arrival {
                        received: ended,
                        is_read: is_earlier,
                        priority,
                        note,
                        through,
                        ..new
                    };
                    self.arrivals.change(|all| all.add(&path, new));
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
            let (note, priority) = match &files[..] {
                [(_, only)] => (only.note.clone(), only.priority),
                _ => (None, Priority::Ordinary),
            };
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
                    note,
                    priority,
                    outcome: Outcome::Failed,
                    error,
                    ..Record::new(Way::Received, peer, tally)
                },
                &ids,
            );
        }
    }

    /// Lists a file in the inbox as soon as it is saved, and returns its ID there unless it was listed before.
    pub(super) fn note_saved(
        &self,
        from: Callsign,
        through: Vec<String>,
        file: &FileRecord,
        priority: Priority,
        note: Option<String>,
    ) -> Option<u64> {
        let path = file.saved_as.as_ref()?;
        self.note_replaced(path, file, from);
        let arrival = Arrival { priority, note, through, ..self.arrival(from, file, path)? };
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

    /// Notes what has become of the file that was at `path`, if `file` has taken its place.
    fn note_replaced(&self, path: &str, file: &FileRecord, by: Callsign) {
        if let Some(moved_to) = &file.older_version {
            self.arrivals.change(|arrivals| arrivals.note_moved(path, moved_to));
        }
        let is_at_path = |file: &FileRecord| file.saved_as.as_deref() == Some(path);
        if file.was_held
            || !self.read(|records| records.iter().flat_map(|it| &it.files).any(is_at_path))
        {
            return;
        }
        self.records.change(|records| {
            for (_, earlier) in records.iter_mut().flat_map(Record::saved_files) {
                if is_at_path(earlier) && earlier.replaced_by.is_none() {
                    match &file.older_version {
                        Some(moved_to) => earlier.saved_as = Some(moved_to.clone()),
                        None => earlier.replaced_by = Some(by.to_string()),
                    }
                }
            }
        });
        self.changes.note(Topic::History);
    }

    /// The record is given its ID and its number here. `arrivals` are the IDs of its files in the inbox.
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
            self.log.add(&mut record, records);
            push(records, record);
        });
        self.changes.note(Topic::History);
    }

    pub fn read<R>(&self, look: impl FnOnce(&VecDeque<Record>) -> R) -> R {
        self.records.read(look)
    }

    pub fn inbox<R>(&self, look: impl FnOnce(&Arrivals) -> R) -> R {
        self.arrivals.read(look)
    }

    /// Marks the files of the inbox that `is_meant` says, by their paths and what is known of them, as read.
    pub fn mark_read(&self, is_meant: impl Fn(&Path, &Arrival) -> bool) {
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
        self.log.save().await;
        self.records.save().await;
        self.arrivals.save().await;
    }

    pub(super) fn problem(&self) -> Option<String> {
        self.log.problem().or_else(|| self.records.problem()).or_else(|| self.arrivals.problem())
    }
}

/// Format 1 has no outcome for a broadcast, and format 2 none for a relay. Their readers skip a `group_id` and a
/// `route`, which loses less than the whole history.
impl Content for VecDeque<Record> {
    fn format(&self) -> u32 {
        let needed = |record: &Record| match record.outcome {
            Outcome::Left => 4,
            Outcome::Sent => 2,
            _ => 1,
        };
        self.iter().map(needed).max().unwrap_or(1)
    }
}

/// Adds the newest record, and forgets those that are then too many.
fn push(records: &mut VecDeque<Record>, record: Record) {
    records.push_back(record);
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
                push(&mut records, record.clone());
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
