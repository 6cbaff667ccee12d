//! The permanent log of all traffic, as `docs/log.md` describes it. Each line is a record of the history.

use super::{MAX_RECORDS, Outcome, Record, Way};
use crate::{
    actors::{
        blocking,
        daemon::{
            contacts::Contacts,
            stored::{RETRY, Saver},
        },
        lock,
        station::Station,
    },
    codec::{ax25::callsign::Callsign, files::priority::Priority},
    store::{
        roster::Roster,
        state::{self, StateDirectory, entry::PriorityName, journal::Journal},
    },
};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use std::{
    collections::VecDeque,
    io,
    ops::ControlFlow,
    path::Path,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
};
use tokio::{sync::Notify, time::sleep};
use tracing::warn;

const NAME: &str = "log.jsonl";
const FORMAT: u32 = 1;
/// While the disk takes nothing, so many bytes of lines wait in memory, which is about 25,000 usual ones.
const MAX_UNSAVED: usize = 16 * 1024 * 1024;

/// One line of the file.
#[derive(Serialize, Deserialize)]
struct Line {
    format: u32,
    /// The highest message number so far, by which the last line alone tells the next.
    last_number: u64,
    /// Our address, which is empty if it is not known.
    station: String,
    /// What the roster called this station and the other at the time.
    station_name: Option<String>,
    peer_name: Option<String>,
    record: Record,
}

impl Line {
    /// `None` for one that is damaged, or in a later format.
    fn parse(text: &[u8]) -> Option<Self> {
        serde_json::from_slice(text).ok().filter(|line: &Self| line.format == FORMAT)
    }

    /// Takes the names that it lacks from `roster`. Those that it has stay, since a name may pass to another station.
    fn named(mut self, roster: &Roster) -> Self {
        let name_of = |callsign| roster.name_of(callsign).map(str::to_owned);
        self.station_name = self.station_name.or_else(|| name_of(self.station.parse().ok()?));
        self.peer_name = self.peer_name.or_else(|| name_of(self.record.peer));
        self
    }
}

/// Where the log ends.
#[derive(Clone, Copy, Default)]
struct End {
    id: u64,
    number: u64,
}

impl End {
    fn of(line: &Line) -> Self {
        Self { id: line.record.id, number: line.last_number }
    }

    /// Numbers `record`, unless it has its number, and makes it the last line. `earlier` are the records before it.
    fn extend(
        &mut self,
        station: Option<Callsign>,
        record: &mut Record,
        earlier: &VecDeque<Record>,
    ) -> Line {
        if record.number == 0 {
            let of_same_entry = |it: &&Record| it.entry().is_some() && it.entry() == record.entry();
            let shared =
                earlier.iter().filter(of_same_entry).map(|it| it.number).find(|&it| it > 0);
            record.number = shared.unwrap_or(self.number + 1);
        }
        *self = Self { id: record.id, number: self.number.max(record.number) };
        Line {
            format: FORMAT,
            last_number: self.number,
            station: station.map(|it| it.to_string()).unwrap_or_default(),
            station_name: None,
            peer_name: None,
            record: record.clone(),
        }
    }
}

/// A line as it is shown and printed.
#[derive(Debug, Serialize)]
#[cfg_attr(test, derive(ts_rs::TS), ts(rename = "LogRow"))]
pub(crate) struct Row {
    pub id: u64,
    pub number: u64,
    #[cfg_attr(test, ts(type = "string"))]
    pub time: Timestamp,
    pub direction: Way,
    pub from: String,
    pub from_name: Option<String>,
    pub to: String,
    pub to_name: Option<String>,
    /// The relays between the two, of which this station may be one.
    pub through: Vec<String>,
    #[serde(with = "PriorityName")]
    #[cfg_attr(test, ts(as = "PriorityName"))]
    pub priority: Priority,
    pub name: String,
    pub note: Option<String>,
    pub files: Vec<String>,
    pub size: u64,
    /// The receiver had all of it before, as it has when a receipt was lost.
    pub is_repeat: bool,
    pub outcome: Outcome,
    pub error: Option<String>,
}

impl From<Line> for Row {
    fn from(Line { station, station_name, peer_name, record, .. }: Line) -> Self {
        let is_repeat = !record.files.is_empty() && record.files.iter().all(|file| file.was_held);
        let through = record.through();
        let Record { id, number, direction, priority, name, note, outcome, error, .. } = record;
        // At a relay, this station is neither end of the message.
        let own_side =
            if direction == Way::Sent { record.route.first() } else { record.route.last() };
        let near = match own_side {
            Some(end) if *end != station => (end.clone(), None),
            _ => (station, station_name),
        };
        let mut ends = [near, (record.peer.to_string(), peer_name)];
        if direction == Way::Received {
            ends.reverse();
        }
        let [(from, from_name), (to, to_name)] = ends;
        Self {
            id,
            number,
            time: record.ended,
            direction,
            from,
            from_name,
            to,
            to_name,
            through,
            priority,
            name,
            note,
            files: record.files.into_iter().map(|file| file.name).collect(),
            size: record.totals.size,
            is_repeat,
            outcome,
            error,
        }
    }
}

/// Which rows are wanted.
#[derive(Clone, Debug, Default)]
pub(crate) struct Filter {
    pub since: Option<Timestamp>,
    /// The first moment that is left out, so that periods which follow each other share no row.
    pub until: Option<Timestamp>,
    /// Each of its words must be somewhere in the row, in any letter case.
    pub words: String,
}

impl Filter {
    pub fn admits(&self, row: &Row) -> bool {
        let has = |word: &str| {
            let texts = [&row.from, &row.to].into_iter().chain(&row.from_name).chain(&row.to_name);
            // The name of a note is digits that no one has typed, and would match a number by chance.
            let files =
                [&row.name].into_iter().chain(&row.files).take_while(|_| row.note.is_none());
            let mut texts =
                texts.chain(&row.through).chain(files).chain(&row.note).chain(&row.error);
            word.parse() == Ok(row.number) || texts.any(|text| text.to_lowercase().contains(word))
        };
        self.since.is_none_or(|since| row.time >= since)
            && self.until.is_none_or(|until| row.time < until)
            && self.words.to_lowercase().split_whitespace().all(has)
    }
}

#[derive(Default)]
struct Tail {
    end: End,
    /// The lines that are not yet on the disk.
    unsaved: Vec<u8>,
}

pub(crate) struct Log {
    journal: Journal,
    station: Callsign,
    contacts: Arc<Contacts>,
    tail: Mutex<Tail>,
    saver: Saver,
    has_saved: AtomicBool,
    added: Notify,
    /// A search may read the whole file, so they take turns, and leave the blocking pool to the transfers.
    searching: Arc<tokio::sync::Mutex<()>>,
}

impl Log {
    /// Also returns its latest records after the one with the ID `after`. Only those lines are read.
    pub(super) async fn open(
        station: &Station,
        state: &StateDirectory,
        contacts: &Arc<Contacts>,
        after: u64,
    ) -> io::Result<(Arc<Self>, Vec<Record>)> {
        let journal = Journal::new(state.path(), NAME);
        let reading = journal.clone();
        let (end, later) = blocking(move || read_end(&reading, after)).await?;
        let log = Arc::new(Self {
            journal,
            station: station.callsign(),
            contacts: Arc::clone(contacts),
            tail: Mutex::new(Tail { end, unsaved: Vec::new() }),
            saver: Saver::default(),
            has_saved: AtomicBool::new(false),
            added: Notify::new(),
            searching: Arc::default(),
        });
        station.link().spawn_until_closed(Arc::clone(&log).keep_saved());
        Ok((log, later))
    }

    async fn keep_saved(self: Arc<Self>) {
        loop {
            self.save().await;
            match self.problem() {
                Some(_) => sleep(RETRY).await,
                None => self.added.notified().await,
            }
        }
    }

    pub(super) fn last_id(&self) -> u64 {
        lock(&self.tail).end.id
    }

    /// Gives `record` its number, and has it saved at once. `earlier` are the records before it.
    pub(super) fn add(&self, record: &mut Record, earlier: &VecDeque<Record>) {
        let mut tail = lock(&self.tail);
        let line =
            tail.end.extend(Some(self.station), record, earlier).named(&self.contacts.roster());
        if tail.unsaved.len() > MAX_UNSAVED {
            return warn!("the log still cannot be saved, and has lost message {}", record.number);
        }
        // A record holds only text and numbers, so this cannot fail.
        tail.unsaved.extend(serde_json::to_vec(&line).unwrap_or_default());
        tail.unsaved.push(b'\n');
        self.added.notify_one();
    }

    pub async fn save(self: &Arc<Self>) {
        let log = Arc::clone(self);
        let write = move || {
            log.saver.save("the log", || {
                let lines = lock(&log.tail).unsaved.clone();
                // The first save needs no lines, since it sets room aside.
                if lines.is_empty() && log.has_saved.load(Ordering::Relaxed) {
                    return Ok(());
                }
                log.journal.append(&lines)?;
                log.has_saved.store(true, Ordering::Relaxed);
                lock(&log.tail).unsaved.drain(..lines.len());
                Ok(())
            });
        };
        blocking(write).await;
    }

    pub(super) fn problem(&self) -> Option<String> {
        self.saver.problem()
    }

    /// The latest `limit` rows that `filter` admits and whose IDs are below `before`, the oldest first.
    pub async fn search(
        self: &Arc<Self>,
        filter: Filter,
        mut before: u64,
        limit: usize,
    ) -> io::Result<Vec<Row>> {
        let turn = Arc::clone(&self.searching).lock_owned().await;
        let log = Arc::clone(self);
        blocking(move || {
            let _turn = turn;
            let roster = log.contacts.roster();
            // IDs rise, and none is less than the time of its record in milliseconds, even if the clock has been set.
            let least_id =
                filter.since.and_then(|it| it.as_millisecond().try_into().ok()).unwrap_or(0);
            let mut rows = Vec::new();
            let mut visit = |text: &[u8], before: u64| {
                let row = Line::parse(text).map(|line| Row::from(line.named(&roster)));
                let is_too_old = row.as_ref().is_some_and(|row| row.id < least_id);
                rows.extend(row.filter(|row| row.id < before && filter.admits(row)));
                match is_too_old || rows.len() == limit {
                    true => ControlFlow::Break(()),
                    false => ControlFlow::Continue(()),
                }
            };
            let unsaved = lock(&log.tail).unsaved.clone();
            let mut lines = unsaved.split(|&byte| byte == b'\n');
            if lines.clone().rev().try_for_each(|text| visit(text, before)).is_continue() {
                // Those lines may have reached the disk by now, and must not be found twice.
                before = lines.find_map(Line::parse).map_or(before, |it| before.min(it.record.id));
                log.journal.read_back(|text| visit(text, before))?;
            }
            rows.reverse();
            Ok(rows)
        })
        .await
    }
}

fn read_end(journal: &Journal, after: u64) -> io::Result<(End, Vec<Record>)> {
    let mut end = None;
    let mut later = Vec::new();
    journal.read_back(|text| {
        let Some(line) = Line::parse(text) else { return ControlFlow::Continue(()) };
        end.get_or_insert(End::of(&line));
        if line.record.id <= after || later.len() == MAX_RECORDS {
            return ControlFlow::Break(());
        }
        later.push(line.record);
        ControlFlow::Continue(())
    })?;
    later.reverse();
    Ok((end.unwrap_or_default(), later))
}

/// Calls `visit` with every row of the station whose state is in `directory`, whether or not it is running. That
/// includes the records of its history which it has yet to take in. Returns how many lines could not be read.
pub(crate) fn read(
    directory: &Path,
    station: Option<Callsign>,
    roster: &Roster,
    mut visit: impl FnMut(Row) -> io::Result<()>,
) -> io::Result<usize> {
    let mut end = End::default();
    let mut unreadable = 0;
    Journal::new(directory, NAME).read(|text| match Line::parse(text) {
        Some(line) => {
            end = End::of(&line);
            visit(line.named(roster).into())
        }
        None => {
            unreadable += 1;
            Ok(())
        }
    })?;
    let history = state::read::<Vec<Record>>(directory, super::NAME).unwrap_or_else(|error| {
        warn!("{error}");
        None
    });
    let last_logged = end.id;
    let mut earlier = VecDeque::new();
    for mut record in history.unwrap_or_default() {
        if record.id > last_logged {
            record.add_totals();
            visit(end.extend(station, &mut record, &earlier).named(roster).into())?;
        }
        super::push(&mut earlier, record);
    }
    Ok(unreadable)
}
