//! The tries that are on the air, and how those that get no answer make way for the rest.

use super::queue::{Queue, Service, awaited_by};
use crate::{
    actors::{daemon::jobs::JobView, files::group::ROLL_CALL_GAP, station::activity::Phase},
    codec::{ax25::callsign::Callsign, files::priority::Priority},
    store::state::entry::Handling,
};
use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashSet},
    time::Instant,
};
use tokio::sync::watch;

/// So many entries may call stations that do not answer, which takes a seventh of a channel of 1200 bit/s. To make room
/// for a further one, one of those tries is ended early.
const MOST_UNANSWERED: usize = 4;

/// An entry that is on the air.
pub(super) struct Sending {
    pub handling: Handling,
    began: Instant,
    /// The stations whose transfers have not ended, each with the one that is called for it.
    pub stations: BTreeMap<Callsign, Callsign>,
    /// When the latest of the others ended.
    last_ending: Option<Instant>,
    /// All its stations seem to be absent or have put us off, so it holds up only what is for them.
    pub is_stuck: bool,
    /// Raised while the repeats of its unanswered calls would hold up something better.
    pub repeats_wait: watch::Sender<bool>,
}

impl Sending {
    pub fn new(handling: Handling, stations: BTreeMap<Callsign, Callsign>, now: Instant) -> Self {
        let repeats_wait = watch::Sender::default();
        Self { handling, began: now, stations, last_ending: None, is_stuck: false, repeats_wait }
    }

    pub fn end_station(&mut self, station: Callsign, now: Instant) {
        self.stations.remove(&station);
        self.last_ending = Some(now);
        self.is_stuck &= !self.stations.is_empty();
    }

    /// Until then the rest of a group may yet answer. The next entry waits, so that they can share its data too.
    pub fn roll_call_ends(&self) -> Option<Instant> {
        self.last_ending.map(|at| at + ROLL_CALL_GAP)
    }
}

fn jobs_of(jobs: &[JobView], id: u64) -> impl Iterator<Item = &JobView> {
    jobs.iter().filter(move |job| job.outbox_id == Some(id))
}

fn is_moving(job: &JobView) -> bool {
    matches!(job.activity.phase, Phase::Comparing | Phase::Transferring)
}

impl Queue {
    /// Notes which tries are stuck, as their `jobs` show, and which are to hold their repeats back.
    pub fn review(&mut self, jobs: &[JobView], now: Instant) {
        for (&id, sending) in &mut self.sending {
            let is_stuck = |&station| {
                jobs_of(jobs, id).any(|job| job.addressee == station && job.activity.is_stuck)
            };
            sending.is_stuck = !sending.stations.is_empty()
                && sending.stations.keys().all(is_stuck)
                && (sending.is_stuck || sending.roll_call_ends().is_none_or(|end| end <= now));
        }
        for (&id, sending) in &self.sending {
            // The stations of a group that is under way must stay together to share its data.
            let is_under_way = sending.last_ending.is_some() || jobs_of(jobs, id).any(is_moving);
            let must_wait =
                (sending.is_stuck || !is_under_way) && self.has_better_than(id, sending, jobs, now);
            sending
                .repeats_wait
                .send_if_modified(|it| std::mem::replace(it, must_wait) != must_wait);
        }
    }

    /// Whether there is better to do than to repeat the calls of a try: a transfer, or a first call to a station that
    /// is not known to be absent. Until a port has been timed, its key-up limit has room for only two calls in half a
    /// minute.
    fn has_better_than(&self, id: u64, sending: &Sending, jobs: &[JobView], now: Instant) -> bool {
        let service_of = |job: &JobView| {
            Some(Service::of(job.hop, &self.sending.get(&job.outbox_id?)?.handling))
        };
        if jobs.iter().any(|job| is_moving(job) && job.outbox_id.is_some_and(|other| other != id)) {
            return sending.handling.priority != Priority::Urgent;
        }
        let is_first_call = |job: &JobView| {
            matches!(job.activity.phase, Phase::Preparing | Phase::Calling)
                && service_of(job).is_some_and(|service| !self.absent.contains_key(&service))
        };
        let tried: HashSet<_> = jobs.iter().filter_map(service_of).collect();
        let is_new =
            |service: Service| !tried.contains(&service) && !self.absent.contains_key(&service);
        let is_in_the_way = self.sending.iter().all(|(&other, it)| other == id || it.is_stuck);
        jobs.iter().any(is_first_call)
            || (is_in_the_way && self.ready(now).any(|(_, entry)| awaited_by(entry).all(is_new)))
    }

    /// Chooses a try to end, if too many are unanswered for the next entry to begin: the oldest of the least urgent,
    /// unless that is more urgent than the next. Its stations then count as absent.
    pub fn displace(&mut self, jobs: &[JobView], now: Instant) -> Option<u64> {
        let is_in_vain = |job: &JobView| job.activity.phase == Phase::Unanswered && job.done == 0;
        let unanswered: Vec<_> = (self.sending.iter())
            .filter(|&(&id, sending)| sending.is_stuck && jobs_of(jobs, id).all(is_in_vain))
            .map(|(&id, sending)| (Reverse(sending.handling.priority), sending.began, id))
            .collect();
        let &(Reverse(priority), _, id) =
            unanswered.iter().min().filter(|_| unanswered.len() >= MOST_UNANSWERED)?;
        self.first_in_line(now).filter(|(_, next)| next.handling.priority <= priority)?;
        let sending = self.sending.get_mut(&id)?;
        sending.stations.clear();
        sending.is_stuck = false;
        let handling = sending.handling.clone();
        for job in jobs_of(jobs, id) {
            let service = Service::of(job.hop, &handling);
            self.note_absence(service, job.activity.detail.clone(), false, now);
        }
        Some(id)
    }
}
