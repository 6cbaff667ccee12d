//! What is kept of one transfer that has ended.

use crate::{
    actors::daemon::tally::Tally,
    codec::{ax25::callsign::Callsign, files::priority::Priority},
    store::state::{as_text, entry::PriorityName},
};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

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
    /// A relay has it, which may be this station. A later record tells whether it has been delivered.
    Left,
    Failed,
    Cancelled,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(test, derive(ts_rs::TS), ts(rename = "PastTransfer"))]
pub(crate) struct Record {
    pub id: u64,
    /// Its message number in the log, which all the records of one entry of the outbox share. It is 0 where an earlier
    /// release has written the history.
    #[serde(default)]
    pub number: u64,
    pub direction: Way,
    #[serde(with = "as_text")]
    #[cfg_attr(test, ts(type = "string"))]
    pub peer: Callsign,
    /// For a message that goes through relays, its stations from the originator to the recipient. `peer` is then the
    /// last of them for what is sent, and the first for what is received.
    #[serde(default)]
    pub route: Vec<String>,
    pub name: String,
    /// The text, if the file is a note.
    pub note: Option<String>,
    #[serde(default, with = "PriorityName")]
    #[cfg_attr(test, ts(as = "PriorityName"))]
    pub priority: Priority,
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
    /// Where the version that had its path was moved, under `--backup`.
    pub older_version: Option<String>,
    pub error: Option<String>,
}

impl Record {
    /// That of a transfer which has just delivered the files of `tally`.
    pub(in crate::actors::daemon) fn new(direction: Way, peer: Callsign, tally: Tally) -> Self {
        let Tally { files, more_files, totals, .. } = tally;
        let name = title(files.iter().map(|file| &*file.name), files.len() + more_files);
        Self {
            id: 0,
            number: 0,
            note: None,
            priority: Priority::Ordinary,
            direction,
            peer,
            route: Vec::new(),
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

    /// The relays of its route.
    pub(super) fn through(&self) -> Vec<String> {
        relays_of(&self.route)
    }

    /// The entry of the outbox that it was for.
    pub(super) fn entry(&self) -> Option<u64> {
        self.group_id.or(self.outbox_id)
    }

    /// Whether an earlier release has written it, which kept no sums over the files.
    pub(super) fn lacks_totals(&self) -> bool {
        self.totals == Totals::default() && !self.files.is_empty()
    }

    /// Makes the sums, if it lacks them.
    pub(super) fn add_totals(&mut self) {
        if self.lacks_totals() {
            let mut tally = Tally::default();
            for file in &self.files {
                tally.add(file.clone(), if file.was_held { file.size } else { 0 });
            }
            self.totals = tally.totals;
        }
    }

    pub(super) fn has_saved_files(&self) -> bool {
        self.direction == Way::Received && self.files.iter().any(|file| file.saved_as.is_some())
    }

    /// The files that it has saved here, or found here, with their paths.
    pub(super) fn saved_files(&mut self) -> impl Iterator<Item = (String, &mut FileRecord)> {
        let is_received = self.direction == Way::Received;
        self.files
            .iter_mut()
            .filter(move |_| is_received)
            .filter_map(|file| Some((file.saved_as.clone()?, file)))
    }
}

/// What to call some files together: by the one name, by their folder, or by their number.
pub(crate) fn title<'a>(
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

pub(in crate::actors::daemon) fn relays_of(route: &[String]) -> Vec<String> {
    match route {
        [_, relays @ .., _] => relays.to_vec(),
        _ => Vec::new(),
    }
}
