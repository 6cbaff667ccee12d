//! The entries of the outbox, and whose turn it is.

use crate::{
    actors::{daemon::history::title, files::transfer::TransferError},
    codec::{ax25::callsign::Callsign, text::clock},
    store::state::outbox::{Address, Entry, Held, Item},
};
use jiff::Timestamp;
use serde::Serialize;
use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    time::{Duration, Instant},
};
use tracing::info;

/// The pause after a failed try starts at the first of these, and doubles up to the second. A try takes minutes.
const FIRST_PAUSE: Duration = Duration::from_secs(120);
const LONGEST_PAUSE: Duration = Duration::from_secs(2 * 3600);
/// Hearing the station divides the pause by this, but only once. Otherwise a station that cannot hear us, or a forger
/// of its callsign, could keep us calling.
const PAUSE_IF_HEARD: u32 = 8;

/// An entry, as the API shows it.
#[derive(Debug, Serialize)]
pub(crate) struct EntryView {
    pub id: u64,
    #[serde(flatten)]
    address: Address,
    name: String,
    files: usize,
    delivered_files: usize,
    size: u64,
    queued: Timestamp,
    pub state: State,
    /// Why it has failed, or why its latest try has.
    error: Option<String>,
    next_try: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum State {
    Waiting,
    Sending,
    Failed,
    Cancelled,
}

pub(super) struct Queued {
    pub entry: Entry,
    pub expires: Instant,
}

/// A station that has not answered.
pub(super) struct Absence {
    since: Instant,
    pause: Duration,
    until: Instant,
    error: String,
}

/// An entry that waits for an absent station.
pub(super) struct Postponed<'a> {
    pub id: u64,
    pub queued: &'a Queued,
    absence: &'a Absence,
}

/// What the outbox is to do next.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum NextAction {
    Try {
        id: u64,
        entry: Entry,
    },
    /// Wait until something changes, or at most `until` an absence runs out or an entry expires.
    Rest {
        until: Option<Instant>,
    },
}

#[derive(Default)]
pub(super) struct Queue {
    pub entries: BTreeMap<u64, Queued>,
    pub absent: HashMap<Callsign, Absence>,
    pub sending: Option<u64>,
    /// The entries that differ from what is on the disk.
    pub unsaved: BTreeSet<u64>,
}

impl Queue {
    /// Each failed try doubles the pause. A try that `has_advanced` shows a working path, so the pause starts over.
    pub fn note_absence(
        &mut self,
        station: Callsign,
        error: &TransferError,
        has_advanced: bool,
        now: Instant,
    ) {
        let pause = match self.absent.get(&station) {
            Some(before) if !has_advanced => (before.pause * 2).min(LONGEST_PAUSE),
            _ => FIRST_PAUSE,
        };
        info!("trying {station} again in {}, or sooner if it is heard", clock(pause));
        let error = match error {
            TransferError::NoAnswer(_) => format!("no answer from {station}"),
            TransferError::Silence(_) => format!("{station} stopped answering"),
            error => error.to_string(),
        };
        self.absent.insert(station, Absence { since: now, pause, until: now + pause, error });
    }

    /// Returns whether hearing `station` has brought its next try forward.
    pub fn note_heard(&mut self, station: Callsign) -> bool {
        self.absent.get_mut(&station).is_some_and(|absence| {
            let until = absence.since + absence.pause / PAUSE_IF_HEARD;
            std::mem::replace(&mut absence.until, until) != until
        })
    }

    /// Chooses the oldest entry whose station may be tried at `now`, or else the next deadline after `now`.
    pub fn next_action(&mut self, now: Instant, may_transmit: bool) -> NextAction {
        let waiting = || self.entries.iter().filter(|(_, queued)| queued.entry.held.is_none());
        self.absent
            .retain(|station, _| waiting().any(|(_, queued)| queued.entry.address.to == *station));
        let may_try = |entry: &Entry| {
            self.absent.get(&entry.address.to).is_none_or(|absence| absence.until <= now)
        };
        if may_transmit
            && let Some((&id, queued)) = waiting().find(|(_, queued)| may_try(&queued.entry))
        {
            return NextAction::Try { id, entry: queued.entry.clone() };
        }
        let deadlines = self
            .postponed()
            .flat_map(|Postponed { queued, absence, .. }| [queued.expires, absence.until]);
        NextAction::Rest { until: deadlines.filter(|&deadline| deadline > now).min() }
    }

    pub fn postponed(&self) -> impl Iterator<Item = Postponed<'_>> {
        let waiting = self.entries.iter().filter(|(_, queued)| queued.entry.held.is_none());
        waiting.filter_map(|(&id, queued)| {
            Some(Postponed { id, queued, absence: self.absent.get(&queued.entry.address.to)? })
        })
    }

    pub fn view(
        &self,
        id: u64,
        Entry { address, queued, files, held }: &Entry,
        now: Instant,
    ) -> EntryView {
        let absence = self.absent.get(&address.to);
        let (state, error) = match held {
            Some(Held::Cancelled) => (State::Cancelled, None),
            Some(Held::Failed(error)) => (State::Failed, Some(error.clone())),
            None if self.sending == Some(id) => (State::Sending, None),
            None => (State::Waiting, absence.map(|absence| absence.error.clone())),
        };
        let next_try = match absence {
            Some(absence) if state == State::Waiting => {
                Timestamp::now().checked_add(absence.until - now).ok()
            }
            _ => None,
        };
        EntryView {
            id,
            address: address.clone(),
            name: name_of(files),
            files: files.len(),
            delivered_files: files.iter().filter(|item| item.delivered).count(),
            size: files.iter().map(|item| item.size).sum(),
            queued: *queued,
            state,
            error,
            next_try,
        }
    }
}

pub(super) fn name_of(files: &[Item]) -> String {
    title(files.iter().map(|item| &*item.name), files.len()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_is_either_tried_or_waited_for_as_its_absence_runs_out() {
        let to = "W1AW".parse().unwrap();
        let address = Address { to, via: Default::default(), directory: None };
        let entry = Entry { address, queued: Timestamp::UNIX_EPOCH, files: Vec::new(), held: None };
        let began = Instant::now();
        let until = began + FIRST_PAUSE;
        let expires = began + LONGEST_PAUSE;
        let mut queue = Queue::default();
        queue.entries.insert(1, Queued { entry: entry.clone(), expires });
        queue.note_absence(to, &TransferError::Cancelled, false, began);

        let just_before = until - Duration::from_nanos(1);
        assert_eq!(queue.next_action(just_before, true), NextAction::Rest { until: Some(until) });
        assert_eq!(queue.next_action(until, true), NextAction::Try { id: 1, entry });
        assert_eq!(queue.next_action(until, false), NextAction::Rest { until: Some(expires) });
    }
}
