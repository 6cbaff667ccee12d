//! The transfers that have ended, newest last.

use super::{
    changes::{Changes, Topic},
    ids::Ids,
    stored::Stored,
};
use crate::{
    actors::link::Link,
    codec::ax25::callsign::Callsign,
    store::state::{Content, StateDirectory, as_text},
};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use std::{collections::VecDeque, io, path::PathBuf, sync::Arc, time::Duration};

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
pub(crate) enum Way {
    Sent,
    Received,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Outcome {
    Delivered,
    /// A broadcast has gone out, and nothing tells who has it.
    Sent,
    Failed,
    Cancelled,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    pub id: u64,
    pub direction: Way,
    #[serde(with = "as_text")]
    pub peer: Callsign,
    pub name: String,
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
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FileRecord {
    pub name: String,
    pub size: u64,
    /// The receiver had all of it before.
    pub was_held: bool,
    /// For a received file, its path here. For a sent one, its new name if the receiver has renamed it.
    pub saved_as: Option<String>,
    pub error: Option<String>,
}

pub(crate) struct History {
    records: Arc<Stored<VecDeque<Record>>>,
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
        let ids = Ids::after(records.read(|records| records.back().map_or(0, |record| record.id)));
        Ok(Self { records, ids, changes })
    }

    /// The record is given its ID here.
    pub(super) fn add(&self, record: Record) {
        self.records.change(|records| {
            records.push_back(Record { id: self.ids.next(), ..record });
            trim(records);
        });
        self.changes.note(Topic::History);
    }

    pub fn read<R>(&self, look: impl FnOnce(&VecDeque<Record>) -> R) -> R {
        self.records.read(look)
    }

    /// Where a received file was saved. The API serves files only through this, so a request cannot name a path.
    pub fn received_file(&self, id: u64, place: usize) -> Option<PathBuf> {
        self.read(|records| {
            let record = records
                .iter()
                .find(|record| record.id == id && record.direction == Way::Received)?;
            record.files.get(place)?.saved_as.as_ref().map(PathBuf::from)
        })
    }

    pub(super) async fn save(&self) {
        self.records.save().await;
    }

    pub(super) fn problem(&self) -> Option<String> {
        self.records.problem()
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
