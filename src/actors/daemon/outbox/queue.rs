//! The entries of the outbox, and whose turn it is.

use super::air::Sending;
use crate::{
    codec::{
        ax25::callsign::Callsign,
        files::{parcel::MessageId, priority::Priority},
        text::clock,
    },
    store::state::entry::{Entry, Handling, Recipient},
};
use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};
use tracing::info;

/// The pause after a failed try starts at the first of these, and doubles up to the second. A try takes minutes.
const FIRST_PAUSE: Duration = Duration::from_secs(120);
const LONGEST_PAUSE: Duration = Duration::from_secs(2 * 3600);
/// Hearing the station divides the pause by this, but only once. Otherwise a station that cannot hear us, or a forger
/// of its callsign, could keep us calling.
const PAUSE_IF_HEARD: u32 = 8;
/// After so many tries in a row have passed the oldest entry that is due, it goes next, whatever its priority. That is
/// a small share for bulk, but it is never shut out.
const MOST_PASSES: u32 = 8;

/// What an entry needs of a station. Each is absent by itself: one that takes plain files may be no file server, and a
/// relay that has no room for one originator still takes all else.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Service {
    station: Callsign,
    kind: ServiceKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum ServiceKind {
    Files,
    Server,
    Room { originator: Callsign },
    Receipts,
}

impl Service {
    pub fn of(station: Callsign, handling: &Handling) -> Self {
        let kind = if handling.needs_server() { ServiceKind::Server } else { ServiceKind::Files };
        Self { station, kind }
    }

    /// What a message or its receipt needs of the next station, besides that this is there.
    pub fn for_parcel_of(recipient: &Recipient) -> Option<Self> {
        let originator = recipient.route()?.origin();
        let kind = if recipient.is_returning() {
            ServiceKind::Receipts
        } else {
            ServiceKind::Room { originator }
        };
        Some(Self { station: recipient.hop(), kind })
    }

    pub fn all_for(entry: &Entry, recipient: &Recipient) -> impl Iterator<Item = Self> + use<> {
        Self::for_parcel_of(recipient)
            .into_iter()
            .chain([Self::of(recipient.hop(), &entry.handling)])
    }
}

pub(super) struct Queued {
    pub entry: Entry,
    pub expires: Instant,
    /// For how long it is kept in all.
    life: Duration,
    /// The older entries that have a file of the same name. A receiver takes the last to arrive for the latest
    /// version, so at each station those go first.
    follows: BTreeSet<u64>,
    /// Why the latest offer of a message that stays left with its relay has failed, by its recipient.
    pub unconfirmed: HashMap<Callsign, String>,
}

impl Queued {
    /// Counts its age afresh.
    pub fn renew(&mut self, life: Duration, now: Instant) {
        self.entry.waited = 0;
        self.life = life;
        self.expires = now + life;
    }

    /// Its age in seconds, which is saved so that a restart does not make it young again.
    pub fn age(&self, now: Instant) -> u64 {
        self.life.saturating_sub(self.expires - now).as_secs()
    }
}

/// A station that has not answered.
pub(super) struct Absence {
    since: Instant,
    pause: Duration,
    pub until: Instant,
    pub error: String,
}

/// A station of an entry that waits for it to come back.
pub(super) struct Postponed<'a> {
    pub id: u64,
    pub queued: &'a Queued,
    pub recipient: &'a Recipient,
    absence: &'a Absence,
}

/// What the outbox is to do next.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum NextAction {
    /// Send an entry to those of its stations that are `due`.
    Try { id: u64, entry: Arc<Entry>, due: Vec<Recipient> },
    /// Wait until something changes, or at most `until` an absence runs out or an entry expires.
    Rest { until: Option<Instant> },
}

#[derive(Default)]
pub(super) struct Queue {
    pub entries: BTreeMap<u64, Queued>,
    pub absent: HashMap<Service, Absence>,
    pub sending: BTreeMap<u64, Sending>,
    /// The entries that differ from what is on the disk.
    pub unsaved: BTreeSet<u64>,
    /// No try starts before this, since a station is about to say farewell. The one that we would call may not hear
    /// that, and its answer would collide with it.
    pub quiet_until: Option<Instant>,
    /// The latest receipt that was for no entry. A relay repeats it until it hears our answer, and it is recorded once.
    pub last_unawaited: Option<MessageId>,
    /// How many tries in a row have passed an older entry that was due.
    passes: u32,
}

impl Queue {
    pub fn insert(&mut self, id: u64, entry: Entry, life: Duration, now: Instant) {
        let expires = now + life.saturating_sub(Duration::from_secs(entry.waited));
        let names: HashSet<_> = entry.files.iter().map(|file| &file.name).collect();
        let is_earlier_version = |older: &Entry| {
            older.carried_for() == entry.carried_for()
                && older.handling.directory == entry.handling.directory
                && older.files.iter().any(|file| names.contains(&file.name))
        };
        let older = self.entries.range(..id).filter(|(_, it)| is_earlier_version(&it.entry));
        let follows = older.map(|(&id, _)| id).collect();
        self.entries
            .insert(id, Queued { entry, expires, life, follows, unconfirmed: HashMap::new() });
    }

    /// Takes an entry out, and notes that the disk still has it.
    pub fn remove(&mut self, id: u64) -> Option<Queued> {
        let removed = self.entries.remove(&id)?;
        self.unsaved.insert(id);
        Some(removed)
    }

    /// Each failed try doubles the pause. A try that `has_advanced` shows a working path, so the pause starts over.
    /// The entries that wait for `service` have their ages saved.
    pub fn note_absence(
        &mut self,
        service: Service,
        error: String,
        has_advanced: bool,
        now: Instant,
    ) {
        let pause = match self.absent.get(&service) {
            Some(before) if !has_advanced => (before.pause * 2).min(LONGEST_PAUSE),
            _ => FIRST_PAUSE,
        };
        info!("trying {} again in {}, or sooner if it is heard", service.station, clock(pause));
        self.absent.insert(service, Absence { since: now, pause, until: now + pause, error });
        for (&id, queued) in &mut self.entries {
            if awaited_by(&queued.entry).any(|awaited| awaited == service) {
                queued.entry.waited = queued.age(now);
                self.unsaved.insert(id);
            }
        }
    }

    /// Makes the stations of `entry` due at once.
    pub fn forget_absences(&mut self, entry: &Entry) {
        for service in awaited_by(entry) {
            self.absent.remove(&service);
        }
    }

    /// Makes `station` due at once for files and receipts, since it has just shown that it deals in parcels.
    /// If it does not answer, its pauses go on growing.
    pub fn note_parcel_from(&mut self, station: Callsign, now: Instant) {
        for kind in [ServiceKind::Files, ServiceKind::Receipts] {
            self.absent.entry(Service { station, kind }).and_modify(|it| it.until = now);
        }
    }

    /// Returns whether hearing `station` has brought its next try forward.
    pub fn note_heard(&mut self, station: Callsign) -> bool {
        let mut has_changed = false;
        for (_, absence) in self.absent.iter_mut().filter(|(it, _)| it.station == station) {
            let until = absence.until.min(absence.since + absence.pause / PAUSE_IF_HEARD);
            has_changed |= std::mem::replace(&mut absence.until, until) != until;
        }
        has_changed
    }

    /// Ends the try of an entry, which has called `stations`. Those that were absent are next due together, since each
    /// would otherwise be called in a try of its own.
    pub fn end_try(&mut self, id: u64, stations: &[Callsign]) {
        let Some(Sending { handling, .. }) = self.sending.remove(&id) else { return };
        let was_tried =
            |service: Service| stations.iter().any(|&it| Service::of(it, &handling) == service);
        let absent = self.absent.iter_mut().filter(|(service, _)| was_tried(**service));
        let deadlines: Vec<_> = absent.map(|(_, absence)| &mut absence.until).collect();
        if let Some(soonest) = deadlines.iter().map(|until| **until).min() {
            deadlines.into_iter().for_each(|until| *until = soonest);
        }
    }

    /// Chooses the entry to try at `now` and counts it as being sent, or else gives the next deadline after `now`.
    pub fn next_action(&mut self, now: Instant, may_transmit: bool) -> NextAction {
        let awaited: HashSet<_> =
            self.entries.values().flat_map(|queued| awaited_by(&queued.entry)).collect();
        self.absent.retain(|service, _| awaited.contains(service));
        self.quiet_until.take_if(|until| *until <= now);
        if may_transmit
            && self.quiet_until.is_none()
            && let Some((id, entry)) = self.first_in_line(now)
        {
            let due: Vec<_> = self.due(id, entry, now).cloned().collect();
            let entry = Arc::new(entry.clone());
            let is_oldest = self.ready(now).next().is_some_and(|(oldest, _)| oldest == id);
            self.passes = if is_oldest { 0 } else { self.passes.saturating_add(1) };
            let stations = due.iter().map(|it| (it.callsign, it.hop())).collect();
            self.sending.insert(id, Sending::new(entry.handling.clone(), stations, now));
            return NextAction::Try { id, entry, due };
        }
        let deadlines = self
            .postponed()
            .flat_map(|Postponed { queued, absence, .. }| [queued.expires, absence.until])
            .chain(self.sending.values().filter_map(Sending::roll_call_ends))
            .chain(self.quiet_until);
        NextAction::Rest { until: deadlines.filter(|&deadline| deadline > now).min() }
    }

    /// The oldest of the most urgent entries that are due, if it is more urgent than all that are on the air. One that
    /// has been passed too often goes before them, and one for stations that are known to be absent goes after.
    pub fn first_in_line(&self, now: Instant) -> Option<(u64, &Entry)> {
        let may_start = |&(id, entry): &(u64, &Entry)| {
            let urgency = self.urgency(id, entry);
            let holds_it_up = |it: &Sending| !it.is_stuck && it.handling.priority <= urgency;
            !self.in_the_way_of(entry).any(|(_, sending)| holds_it_up(sending))
        };
        let overdue = self.ready(now).next().filter(|_| self.passes >= MOST_PASSES);
        // What waits for the same station as a doubtful entry stays behind it.
        let mut doubtful: HashSet<_> = self.absent.keys().copied().collect();
        let rank = |&(id, entry): &(u64, &Entry)| {
            let is_doubtful = awaited_by(entry).any(|service| doubtful.contains(&service));
            doubtful.extend(awaited_by(entry).filter(|_| is_doubtful));
            (self.urgency(id, entry), is_doubtful)
        };
        overdue.filter(may_start).or_else(|| self.ready(now).filter(may_start).min_by_key(rank))
    }

    /// An entry's place in the line is that of the most urgent that must follow it. On the air it keeps its own
    /// priority, so that an old version does not pass for urgent, or hold up what is.
    fn urgency(&self, id: u64, entry: &Entry) -> Priority {
        let own = entry.handling.priority;
        let is_held_up = |later: &&Queued| {
            later.entry.handling.priority < own
                && later.follows.contains(&id)
                && later.entry.waiting().any(|it| self.waits_for(id, it.callsign))
        };
        let later = self.entries.range(id..).map(|(_, later)| later).filter(is_held_up);
        later.map(|later| later.entry.handling.priority).min().unwrap_or(own)
    }

    /// The entries that are not on the air and have a station that is due, the oldest first.
    pub fn ready(&self, now: Instant) -> impl Iterator<Item = (u64, &Entry)> {
        let entries = self.entries.iter().map(|(&id, queued)| (id, &queued.entry));
        entries.filter(move |(id, entry)| {
            !self.sending.contains_key(id) && self.due(*id, entry, now).next().is_some()
        })
    }

    fn due<'a>(
        &self,
        id: u64,
        entry: &'a Entry,
        now: Instant,
    ) -> impl Iterator<Item = &'a Recipient> {
        entry.waiting().filter(move |recipient| {
            self.absence(entry, recipient).is_none_or(|absence| absence.until <= now)
                && self.ahead_at(recipient, id, entry).is_none()
        })
    }

    /// The entry that does not hold the air, and must still go to `recipient` before entry `id` may. An older entry
    /// cannot be tried for a station until its present try has ended, but it still goes first.
    fn ahead_at(&self, recipient: &Recipient, id: u64, entry: &Entry) -> Option<u64> {
        let comes_after =
            |other| !recipient.is_returning() && self.waits_for(other, recipient.callsign);
        let comes_first = |&(&other, sending): &(&u64, &Sending)| {
            sending.is_stuck
                && sending.handling.needs_server() == entry.handling.needs_server()
                && (sending.stations.values().any(|&hop| hop == recipient.hop())
                    || (other < id && comes_after(other)))
        };
        let earlier_versions = self.entries.get(&id).into_iter().flat_map(|it| &it.follows);
        (earlier_versions.copied().find(|&other| comes_after(other)))
            .or_else(|| self.in_the_way_of(entry).find(comes_first).map(|(&other, _)| other))
    }

    /// The entry on the air that entry `id` is waiting for, as far as `recipient` goes.
    pub fn ahead_of(&self, recipient: &Recipient, id: u64, entry: &Entry) -> Option<&Entry> {
        let holder = self.in_the_way_of(entry).find(|(_, sending)| !sending.is_stuck);
        let ahead = holder.map(|(&other, _)| other).or_else(|| self.ahead_at(recipient, id, entry));
        Some(&self.entries.get(&ahead.filter(|&other| other != id)?)?.entry)
    }

    pub fn is_trying(&self, id: u64, recipient: &Recipient) -> bool {
        self.sending.get(&id).is_some_and(|it| it.stations.contains_key(&recipient.callsign))
    }

    fn waits_for(&self, id: u64, station: Callsign) -> bool {
        let mut waiting =
            self.entries.get(&id).into_iter().flat_map(|queued| queued.entry.waiting());
        waiting.any(|recipient| recipient.callsign == station && !recipient.is_returning())
    }

    /// The tries that `entry` is not urgent enough to pass. Downloads and sending do not wait for each other.
    fn in_the_way_of(&self, entry: &Entry) -> impl Iterator<Item = (&u64, &Sending)> {
        let ours = &entry.handling;
        self.sending.iter().filter(|(_, Sending { handling, .. })| {
            handling.priority <= ours.priority && handling.fetch.is_some() == ours.fetch.is_some()
        })
    }

    /// A broadcast's callsign is only a label, so a broadcast waits for no one.
    pub fn absence(&self, entry: &Entry, recipient: &Recipient) -> Option<&Absence> {
        let absences = Service::all_for(entry, recipient).filter_map(|it| self.absent.get(&it));
        absences.max_by_key(|absence| absence.until).filter(|_| !entry.handling.is_broadcast)
    }

    pub fn postponed(&self) -> impl Iterator<Item = Postponed<'_>> {
        let resting = self.entries.iter().filter(|(id, _)| !self.sending.contains_key(id));
        resting.flat_map(move |(&id, queued)| {
            queued.entry.waiting().filter_map(move |recipient| {
                let absence = self.absence(&queued.entry, recipient)?;
                Some(Postponed { id, queued, recipient, absence })
            })
        })
    }
}

pub(super) fn awaited_by(entry: &Entry) -> impl Iterator<Item = Service> {
    entry.waiting().flat_map(|recipient| Service::all_for(entry, recipient))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn call(text: &str) -> Callsign {
        text.parse().unwrap()
    }

    fn add(queue: &mut Queue, id: u64, to: &[Callsign], priority: Priority, now: Instant) {
        let recipients = to.iter().map(|&station| Recipient::new(station, None)).collect();
        let entry = Entry::new(Handling { priority, ..Handling::default() }, recipients);
        queue.insert(id, entry, LONGEST_PAUSE, now);
    }

    fn note_absence(queue: &mut Queue, station: Callsign, now: Instant) {
        let service = Service::of(station, &Handling::default());
        queue.note_absence(service, String::new(), false, now);
    }

    /// The entry that is tried at `now`, and how many of its stations.
    fn tried(queue: &mut Queue, now: Instant) -> Option<(u64, usize)> {
        match queue.next_action(now, true) {
            NextAction::Try { id, due, .. } => Some((id, due.len())),
            NextAction::Rest { .. } => None,
        }
    }

    #[test]
    fn an_entry_is_either_tried_or_waited_for_as_its_absence_runs_out() {
        let began = Instant::now();
        let until = began + FIRST_PAUSE;
        let expires = began + LONGEST_PAUSE;
        let mut queue = Queue::default();
        add(&mut queue, 1, &[call("W1AW")], Priority::Ordinary, began);
        note_absence(&mut queue, call("W1AW"), began);

        let just_before = until - Duration::from_nanos(1);
        assert_eq!(queue.next_action(just_before, true), NextAction::Rest { until: Some(until) });
        assert_eq!(queue.next_action(until, false), NextAction::Rest { until: Some(expires) });
        assert_eq!(tried(&mut queue, until), Some((1, 1)));
    }

    #[test]
    fn stations_that_were_absent_from_one_try_are_due_together() {
        let began = Instant::now();
        let group = [call("K1ABC"), call("K2DEF")];
        let mut queue = Queue::default();
        add(&mut queue, 1, &group, Priority::Ordinary, began);
        assert_eq!(tried(&mut queue, began), Some((1, 2)));
        note_absence(&mut queue, group[0], began);
        note_absence(&mut queue, group[1], began + Duration::from_secs(9));
        queue.end_try(1, &group);
        assert_eq!(tried(&mut queue, began), None);
        assert_eq!(tried(&mut queue, began + FIRST_PAUSE), Some((1, 2)));
    }

    #[test]
    fn a_station_waits_for_an_older_entry_that_is_being_tried_without_it() {
        let began = Instant::now();
        let later = began + Duration::from_secs(9);
        let group = [call("K1ABC"), call("K2DEF")];
        let mut queue = Queue::default();
        for id in [1, 2] {
            add(&mut queue, id, &group, Priority::Ordinary, began);
        }
        note_absence(&mut queue, group[0], began);
        note_absence(&mut queue, group[1], later);
        assert_eq!(tried(&mut queue, began + FIRST_PAUSE), Some((1, 1)));
        queue.sending.get_mut(&1).unwrap().is_stuck = true;
        assert_eq!(tried(&mut queue, later + FIRST_PAUSE), None);
        note_absence(&mut queue, group[0], later + FIRST_PAUSE);
        queue.end_try(1, &group[..1]);
        assert_eq!(tried(&mut queue, later + FIRST_PAUSE), Some((1, 1)));
    }

    #[test]
    fn the_most_urgent_goes_first_and_only_a_more_urgent_one_joins_it() {
        let now = Instant::now();
        let to = [call("W1AW")];
        let mut queue = Queue::default();
        for (id, priority) in
            [(1, Priority::Bulk), (2, Priority::Ordinary), (3, Priority::Ordinary)]
        {
            add(&mut queue, id, &to, priority, now);
        }
        assert_eq!([(); 2].map(|()| tried(&mut queue, now)), [Some((2, 1)), None]);
        add(&mut queue, 4, &to, Priority::Urgent, now);
        assert_eq!([(); 2].map(|()| tried(&mut queue, now)), [Some((4, 1)), None]);
    }

    #[test]
    fn a_stream_of_more_urgent_entries_does_not_shut_bulk_out() {
        let now = Instant::now();
        let to = [call("W1AW")];
        let mut queue = Queue::default();
        for id in 1..=20 {
            add(
                &mut queue,
                id,
                &to,
                if id <= 2 { Priority::Bulk } else { Priority::Ordinary },
                now,
            );
        }
        let order = [(); 11].map(|()| {
            let (id, _) = tried(&mut queue, now).unwrap();
            queue.remove(id);
            queue.end_try(id, &to);
            id
        });
        assert_eq!(order, [3, 4, 5, 6, 7, 8, 9, 10, 1, 11, 12]);
    }
}
