//! The stations that a hub is dealing with, and the order in which their data goes.
//!
//! Urgent files go first, and then whichever has least left to send. A quarter of the air time is
//! kept for whoever has waited longest, so that nothing starves.

use crate::codec::{
    ax25::callsign::Callsign,
    files::{
        classic::Body,
        fast::offer::Features,
        net::{Awaited, Knock},
        packet::Packet,
        priority::Priority,
    },
};
use crate::protocol::transmitter::net::errand::{Errand, Purpose, Route};
use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

/// Twice the largest group. Beyond that, the station that has been idle for longest is forgotten.
const MAX_STATIONS: usize = 256;
/// A station that neither waits nor has been heard or addressed for this long has left.
const DEPARTED: Duration = Duration::from_secs(60);
/// After this long it may be running another program.
const MEMORY: Duration = Duration::from_secs(600);
/// A station that has ignored so many grants in a row loses its place, and can knock again. It keeps a slot for one
/// more, since slots can collide.
pub(super) const MAX_MISSES: u8 = 2;
/// A knock that comes within this time of a call was in the same transmission, even at 300 bit/s.
const SAME_KEYUP: Duration = Duration::from_secs(1);
/// A station that was told to go on this long ago, while the channel has been others', has lost that word or its burst.
const STALLED: Duration = Duration::from_secs(20);
/// The air bytes of a farewell and a command.
pub(super) const COMMAND: usize = 90;
/// Jobs with more air time than this left count as equally long, and take turns.
const LONG_JOB: Duration = Duration::from_secs(90);
/// Whoever has waited longest goes next once others have had this much air time ahead of it.
const PASSED_OVER: Duration = Duration::from_secs(90);
/// A job that has waited this long counts as a short one. Stations stop believing a hub after twice as long.
pub(crate) const OVERDUE: Duration = Duration::from_secs(900);
/// The same for a station that takes no turns, and so takes the wait for silence.
const OVERDUE_FOR_STRANGER: Duration = Duration::from_secs(45);
const SHORT_JOB: Duration = Duration::from_secs(10);
/// A station's files count as urgent until it is this far ahead of an equal share of the air time.
const URGENT_ALLOWANCE: Duration = Duration::from_secs(45);

#[derive(Debug)]
pub(super) struct Caller {
    pub route: Route,
    /// It has shown that it obeys grants.
    pub takes_turns: bool,
    /// It has given us a command, so we are a server, which others may want too.
    pub is_client: bool,
    /// It may well obey them, and has not answered in a way that shows otherwise.
    is_likely_new: bool,
    /// The grants in a row that have named it in vain.
    pub misses: u8,
    pub slot: Option<Slot>,
    /// It has called, and nothing has gone to it since.
    is_owed: bool,
    /// The last that we had for it was to go on.
    owes_burst: bool,
    /// Since when it has wanted a turn.
    turn: Option<Instant>,
    /// It has used its turn only to ask something, and so gets one more. Its burst may be in its TNC already.
    keeps_floor: bool,
    /// An exchange with it is under way.
    is_engaged: bool,
    /// Its latest offer was of a part, so more may follow the receipt for that.
    is_in_parts: bool,
    priority: Priority,
    /// About how many bytes it has yet to send.
    left: usize,
    /// How far it is ahead of an equal share of the air time.
    lead: Duration,
    active_at: Instant,
}

/// A wish for a slot.
#[derive(Clone, Copy, Debug)]
pub(super) struct Slot {
    /// On the air.
    pub bytes: usize,
    pub since: Instant,
    pub is_urgent: bool,
}

/// A burst that waits: a station's, or one of ours.
#[derive(Clone, Copy, Debug)]
pub(super) struct Job {
    pub station: Callsign,
    /// That of our own burst.
    pub ticket: Option<u64>,
    pub since: Instant,
    priority: Priority,
    /// About how many bytes its transfer has yet to send.
    pub left: usize,
}

#[derive(Debug, Default)]
pub(super) struct Line {
    callers: BTreeMap<Callsign, Caller>,
    /// The air time that has gone to others while the same job has waited longest.
    passed_over: Duration,
}

impl Line {
    pub fn get(&self, station: Callsign) -> Option<&Caller> {
        self.callers.get(&station)
    }

    pub fn takes_turns(&self, station: Callsign) -> bool {
        self.get(station).is_some_and(|caller| caller.takes_turns)
    }

    fn enter(&mut self, station: Callsign, route: Route, now: Instant) -> &mut Caller {
        if self.callers.len() >= MAX_STATIONS && !self.callers.contains_key(&station) {
            let idlest = self.callers.iter().min_by_key(|(_, it)| (it.is_waiting(), it.active_at));
            idlest.map(|(&station, _)| station).and_then(|station| self.callers.remove(&station));
        }
        let caller = self.callers.entry(station).or_insert_with(|| Caller::new(route, now));
        if !caller.is_waiting() && now - caller.active_at > MEMORY {
            *caller = Caller::new(route, now);
        }
        caller.route = route;
        caller.active_at = now;
        caller
    }

    /// Notes something that we have for a station, and what it will want once it has heard that.
    pub fn note_errand(&mut self, errand: &Errand, now: Instant) {
        let caller = self.enter(errand.party.peer, errand.party.route, now);
        caller.owes_burst = errand.purpose == Purpose::GoAhead;
        caller.is_likely_new = errand.party.is_likely_new && errand.purpose == Purpose::Call;
        let goes_on = errand.purpose == Purpose::Receipt && caller.is_in_parts;
        // A station that we call by ourselves may be absent, and a net that was kept open for it would silence others.
        let is_expected =
            caller.is_client || (errand.party.is_in_group && caller.misses < MAX_MISSES);
        caller.is_engaged = match errand.purpose {
            Purpose::Call => is_expected || errand.is_answer,
            Purpose::Receipt => goes_on,
            purpose => !purpose.is_last_word(),
        };
        // A client often has a further command, and a slot costs less than its finding a window.
        if caller.takes_turns && caller.is_client && errand.purpose == Purpose::Receipt && !goes_on
        {
            caller.slot = Some(Slot { bytes: COMMAND, since: now, is_urgent: false });
            // It has not asked for the slot, so it is offered that only once.
            caller.misses = MAX_MISSES;
        }
        if caller.takes_turns && (goes_on || errand.purpose == Purpose::GoAhead) {
            caller.turn.get_or_insert(now);
        }
    }

    /// Notes a packet of `bytes` that a station has sent us.
    pub fn note_packet(
        &mut self,
        station: Callsign,
        route: Route,
        packet: &Packet,
        bytes: usize,
        now: Instant,
    ) {
        let has_just_been_answered =
            self.get(station).is_some_and(|it| it.owes_burst && now - it.active_at < SAME_KEYUP);
        let caller = self.enter(station, route, now);
        caller.misses = 0;
        caller.is_owed |= packet.is_call();
        if let Some(offer) = packet.part_offer() {
            caller.is_in_parts = true;
            caller.left = offer.packing.len.try_into().unwrap_or(usize::MAX);
        } else if let Some(offer) = packet.offer() {
            caller.is_in_parts = false;
            caller.takes_turns = offer.features.has(Features::NET);
            caller.priority = offer.features.priority();
            caller.left = offer.packing.len.try_into().unwrap_or(usize::MAX);
        }
        match packet {
            Packet::Classic(_, Body::Command(_)) => caller.is_client = true,
            // It was made before the call ahead of it had its answer, and what the station now needs is a turn.
            Packet::Knock(knock) if has_just_been_answered && !knock.wants_burst => {
                caller.takes_turns = true;
                caller.turn.get_or_insert(now);
            }
            Packet::Knock(knock) => caller.note_knock(*knock, now),
            Packet::Status(status) => {
                caller.takes_turns |=
                    status.report.is_some_and(|it| it.features.has(Features::NET));
            }
            _ if packet.is_data() => {
                caller.left = caller.left.saturating_sub(bytes);
                caller.give_up_turn();
            }
            _ if packet.is_farewell() || packet.abort_reason().is_some() => {
                caller.is_engaged = false;
                caller.owes_burst = false;
                caller.give_up_turn();
            }
            _ => {}
        }
    }

    pub fn note_served(&mut self, station: Callsign) {
        self.callers.entry(station).and_modify(|caller| caller.is_owed = false);
    }

    /// A station has been heard in the slot or the turn that it was given.
    pub fn note_heard(&mut self, station: Callsign, was_turn: bool, now: Instant) {
        if let Some(caller) = self.callers.get_mut(&station) {
            caller.active_at = now;
            caller.slot = None;
            if was_turn {
                caller.turn = None;
                caller.keeps_floor = !caller.keeps_floor;
            }
        }
    }

    /// Notes that `errands` still wait, so that their stations do not count as having left.
    pub fn note_waiting(&mut self, errands: &[Errand], now: Instant) {
        for errand in errands {
            let caller = self.enter(errand.party.peer, errand.party.route, now);
            // A station may have knocked only because our answer to it was late.
            if errand.is_answer && errand.purpose != Purpose::Receipt {
                caller.slot = None;
            }
        }
    }

    /// A station has been named in a grant, and not been heard. Returns whether it is worth calling again at once.
    pub fn note_miss(&mut self, station: Callsign, now: Instant) -> bool {
        let Some(caller) = self.callers.get_mut(&station) else { return false };
        caller.misses = caller.misses.saturating_add(1);
        if caller.misses >= MAX_MISSES {
            // It has been there all the while that it waited.
            caller.active_at = if caller.turn.is_some() { now } else { caller.active_at };
            caller.slot.take_if(|_| caller.misses > MAX_MISSES);
            caller.give_up_turn();
        }
        caller.misses < MAX_MISSES
    }

    /// Notes that a burst from or to `station` has taken so long, and whether it had waited longest.
    pub fn charge(&mut self, station: Callsign, time: Duration, was_oldest: bool, now: Instant) {
        self.passed_over = if was_oldest { Duration::ZERO } else { self.passed_over + time };
        // The station counts even if that burst has ended its transfer.
        let sharers = self.engaged(now).count() + usize::from(!self.is_engaged(station, now));
        let share = time / sharers as u32;
        for (&callsign, caller) in &mut self.callers {
            let used = if callsign == station { time } else { Duration::ZERO };
            caller.lead = (caller.lead + used).saturating_sub(share).min(URGENT_ALLOWANCE * 2);
        }
    }

    pub fn engaged(&self, now: Instant) -> impl Iterator<Item = &Caller> {
        self.callers.values().filter(move |caller| caller.is_engaged(now))
    }

    pub fn is_engaged(&self, station: Callsign, now: Instant) -> bool {
        self.get(station).is_some_and(|caller| caller.is_engaged(now))
    }

    /// Whether we are a server to one of the stations.
    pub fn has_clients(&self, now: Instant) -> bool {
        self.callers.values().any(|it| it.is_client && now - it.active_at < DEPARTED)
    }

    pub fn has_several(&self, now: Instant) -> bool {
        self.engaged(now).nth(1).is_some()
    }

    pub fn is_alone(&self, station: Callsign, now: Instant) -> bool {
        self.is_engaged(station, now) && !self.has_several(now)
    }

    /// Whether a net is of use: there are two stations, and one of them would obey it.
    pub fn is_wanted_by_several(&self, now: Instant) -> bool {
        self.has_several(now) && self.engaged(now).any(|it| it.takes_turns || it.is_likely_new)
    }

    /// Each route by which a station has lately been reached, since others may come that way too, and the direct one.
    pub fn routes(&self, now: Instant) -> Vec<Route> {
        let is_recent = |it: &&Caller| it.is_waiting() || now - it.active_at < DEPARTED * 2;
        let recent = self.callers.values().filter(is_recent).map(|caller| caller.route);
        let mut routes = Vec::new();
        for route in recent.chain([Route::default()]) {
            if !routes.contains(&route) {
                routes.push(route);
            }
        }
        routes
    }

    /// The stations that take no turns, and whose bursts have not come. Some never send those again unasked.
    pub fn stalled(&self, errands: &[Errand], now: Instant) -> impl Iterator<Item = Callsign> {
        let is_stalled = move |station: Callsign, caller: &Caller| {
            caller.owes_burst
                && (STALLED..MEMORY).contains(&(now - caller.active_at))
                && !caller.takes_turns
                && !errands.iter().any(|it| it.party.peer == station)
        };
        self.callers
            .iter()
            .filter(move |&(&station, it)| is_stalled(station, it))
            .map(|(&it, _)| it)
    }

    /// The stations that want a slot.
    pub fn slots(&self) -> impl Iterator<Item = (Callsign, &Caller)> {
        self.callers.iter().filter(|(_, it)| it.slot.is_some()).map(|(&station, it)| (station, it))
    }

    /// Everyone gives up its place, since the net is over.
    pub fn dismiss(&mut self) {
        for caller in self.callers.values_mut() {
            caller.is_owed = false;
            caller.slot = None;
            caller.give_up_turn();
        }
    }

    /// The stations' bursts and those among our `errands`, in the order in which they are to go.
    pub fn jobs(&self, errands: &[Errand], byte: Duration, now: Instant) -> Vec<Job> {
        let theirs = self.callers.iter().filter_map(|(&station, caller)| {
            let Caller { priority, left, .. } = *caller;
            Some(Job { station, ticket: None, since: caller.turn?, priority, left })
        });
        let ours = errands.iter().filter(|it| it.purpose == Purpose::Burst).map(|it| Job {
            station: it.party.peer,
            ticket: Some(it.ticket),
            since: it.since,
            priority: it.party.priority,
            left: it.bytes,
        });
        let mut jobs: Vec<_> = theirs.chain(ours).collect();
        let oldest = jobs.iter().map(|job| job.since).min();
        jobs.sort_by_cached_key(|job| {
            // A station that has missed its grant may have it yet, so no other can be given the channel.
            let is_called_again = job.ticket.is_none()
                && self.get(job.station).is_some_and(|it| it.misses > 0 || it.keeps_floor);
            let is_passed_over = self.passed_over >= PASSED_OVER && Some(job.since) == oldest;
            (!is_called_again, !is_passed_over, self.rank(job, byte, now), job.since)
        });
        jobs
    }

    fn rank(&self, job: &Job, byte: Duration, now: Instant) -> (Priority, Duration) {
        let left = byte.saturating_mul(job.left.try_into().unwrap_or(u32::MAX)).min(LONG_JOB);
        let has_had_share = self.get(job.station).is_some_and(|it| it.lead >= URGENT_ALLOWANCE);
        let overdue = if self.takes_turns(job.station) { OVERDUE } else { OVERDUE_FOR_STRANGER };
        match job.priority {
            Priority::Urgent if !has_had_share => (Priority::Urgent, left),
            _ if now - job.since >= overdue => (Priority::Ordinary, left.min(SHORT_JOB)),
            // It must not get more by cutting its traffic into short files.
            Priority::Urgent => (Priority::Ordinary, LONG_JOB),
            priority => (priority.max(Priority::Ordinary), left),
        }
    }

    /// Who waits for what, in order.
    pub fn listing(
        &self,
        errands: &[Errand],
        jobs: &[Job],
        now: Instant,
    ) -> Vec<(Callsign, Awaited)> {
        let awaited = |job: &Job| if job.ticket.is_some() { Awaited::Data } else { Awaited::Turn };
        let asked =
            errands.iter().filter(|it| it.purpose.reply().is_some()).map(|it| it.party.peer);
        let slots =
            asked.chain(self.slots().map(|(station, _)| station)).map(|it| (it, Awaited::Slot));
        // These wait for data that is sent to another station first.
        let is_owed = |it: &Caller| it.takes_turns && it.is_owed && now - it.active_at < DEPARTED;
        let owed =
            self.callers.iter().filter(|(_, it)| is_owed(it)).map(|(&it, _)| (it, Awaited::Answer));
        let mut listing: Vec<_> =
            slots.chain(jobs.iter().map(|job| (job.station, awaited(job)))).collect();
        let owed: Vec<_> = owed
            .filter(|&(station, _)| {
                !listing.iter().any(|&(it, awaited)| it == station && awaited != Awaited::Data)
            })
            .collect();
        listing.extend(owed);
        listing
    }
}

impl Caller {
    fn new(route: Route, now: Instant) -> Self {
        Self {
            route,
            takes_turns: false,
            is_client: false,
            is_likely_new: false,
            misses: 0,
            slot: None,
            is_owed: false,
            owes_burst: false,
            turn: None,
            keeps_floor: false,
            is_engaged: false,
            is_in_parts: false,
            priority: Priority::Ordinary,
            left: 0,
            lead: Duration::ZERO,
            active_at: now,
        }
    }

    pub fn is_waiting(&self) -> bool {
        self.slot.is_some() || self.turn.is_some()
    }

    fn is_engaged(&self, now: Instant) -> bool {
        self.is_waiting() || (self.is_engaged && now - self.active_at < DEPARTED)
    }

    fn give_up_turn(&mut self) {
        self.turn = None;
        self.keeps_floor = false;
    }

    fn note_knock(&mut self, knock: Knock, now: Instant) {
        /// A slot is for no more air bytes than two full frames.
        const LONGEST_SLOT: usize = 550;
        self.takes_turns = true;
        if knock.wants_burst {
            self.turn.get_or_insert(now);
            self.priority = knock.priority;
            self.left = knock.bytes as usize;
        } else {
            let since = self.slot.map_or(now, |slot| slot.since);
            let is_urgent = knock.priority == Priority::Urgent;
            self.slot =
                Some(Slot { bytes: (knock.bytes as usize).min(LONGEST_SLOT), since, is_urgent });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_station_that_has_waited_long_is_still_known_to_take_turns() {
        let (mut line, began) = (Line::default(), Instant::now());
        let (station, route) = ("K1ABC".parse().unwrap(), Route::default());
        let knock = Knock {
            priority: Priority::Bulk,
            wants_burst: true,
            bytes: 9000,
            lost: 0,
            hears_others: false,
            is_quick: true,
            frame_time: None,
        };
        line.note_packet(station, route, &Packet::Knock(knock), 27, began);
        line.note_heard(station, true, began + MEMORY * 2);
        assert!(line.enter(station, route, began + MEMORY * 2).takes_turns);
    }
}
