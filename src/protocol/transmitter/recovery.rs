//! How long each station needs after it has sent, before it can hear us.
//!
//! A radio that is keyed by VOX stays deaf for a second or more, and misses every answer that comes at once. Noise
//! takes answers too, so no single loss settles it. For each station, a few possible recovery times are weighed
//! against what has become of our frames. We then wait for as long as saves the most time on average.

use super::hearing::{Fate, fate, is_unanswered};
use crate::codec::{ax25::callsign::Callsign, files::packet::Packet};
use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

/// The recovery times that are considered, in seconds beyond our own key-up, each with its share among all stations.
/// The first is that of a radio with a PTT line.
const TIMES: [(f64, f64); 9] = [
    (0.0, 0.9),
    (0.5, 0.02),
    (1.0, 0.025),
    (1.5, 0.02),
    (2.0, 0.012),
    (2.5, 0.008),
    (3.25, 0.007),
    (4.5, 0.005),
    (6.0, 0.003),
];
/// A TNC with the usual settings waits for a random time before it keys up, with this mean in seconds.
const MEAN_ACCESS: f64 = 0.35;
/// What a missed frame costs, in seconds: the wait until a poll is answered.
const MISSED_TURN: f64 = 7.0;
/// The wait until a call or a poll is repeated, and by how much each miss in a row multiplies that.
const MISSED_QUESTION: f64 = 12.0;
const BACKOFF: f64 = 2.0;
/// After so many misses, repeats come no more slowly.
const MAX_MISSES: u8 = 3;
/// In a crowd, collisions take this share of the frames that noise leaves.
const COLLISIONS: f64 = 0.3;
/// Each trial leaves the earlier ones this share of their weight, so that a needless wait is tested in time.
const MEMORY: f64 = 0.95;
/// No recovery time is ruled out further than this logarithm, since the operator may change the radio.
const STRONGEST: f64 = 7.0;
/// Frames that keep coming hold us back for no longer than this: one transmission, and the longest recovery.
const LONGEST_HOLD: Duration = Duration::from_secs(40);
/// More stations than share one channel. Past it, the one heard longest ago is forgotten.
const MAX_STATIONS: usize = 256;

/// What the trials with one station have shown: the logarithm of their likelihood under each of [`TIMES`].
#[derive(Clone, Copy, Debug, Default)]
struct Belief([f64; TIMES.len()]);

/// The chance that a frame comes too soon for a station that needs `time`, if we wait for `waited`.
fn chance_of_deafness(time: f64, waited: f64) -> f64 {
    1.0 - ((waited - time).min(0.0) / MEAN_ACCESS).exp()
}

impl Belief {
    fn record(&mut self, waited: Duration, fate: Fate) {
        for (weight, (time, _)) in self.0.iter_mut().zip(TIMES) {
            let deaf = chance_of_deafness(time, waited.as_secs_f64());
            let likelihood = match fate {
                Fate::Heard => 1.0 - deaf,
                Fate::Missed { luck } => deaf + (1.0 - deaf) * luck,
            };
            *weight = *weight * MEMORY + likelihood.ln();
        }
        let best = self.0.into_iter().fold(f64::MIN, f64::max);
        self.0 = self.0.map(|weight| (weight - best).max(-STRONGEST));
    }

    /// The wait that costs least, if a missed frame costs `stake` seconds.
    fn best_wait(&self, stake: f64) -> Duration {
        let chances =
            || self.0.iter().zip(TIMES).map(|(it, (time, share))| (time, share * it.exp()));
        let total: f64 = chances().map(|(_, chance)| chance).sum();
        let cost = |wait: f64| {
            let deaf = chances().map(|(time, chance)| chance * chance_of_deafness(time, wait));
            wait + stake * deaf.sum::<f64>() / total
        };
        let best = TIMES.iter().map(|&(time, _)| time).min_by(|&a, &b| cost(a).total_cmp(&cost(b)));
        Duration::from_secs_f64(best.unwrap_or_default())
    }
}

/// The first packet that we have sent to a station after hearing it, until its fate is known.
#[derive(Debug)]
struct Trial {
    packet: Packet,
    at: Instant,
    waited: Duration,
}

#[derive(Debug)]
struct Peer {
    belief: Belief,
    /// When its latest transmission has ended, or will.
    silent_at: Instant,
    wait: Duration,
    /// The trials in a row that have failed.
    misses: u8,
    /// We have sent it nothing since.
    spoke_last: bool,
    trial: Option<Trial>,
}

#[derive(Debug)]
pub(super) struct Recovery {
    peers: HashMap<Callsign, Peer>,
    /// The latest time in which we have had to keep quiet.
    held_since: Instant,
    held_until: Instant,
    is_crowded: bool,
}

impl Recovery {
    pub fn new(now: Instant) -> Self {
        Self { peers: HashMap::new(), held_since: now, held_until: now, is_crowded: false }
    }

    /// Until when a station that has spoken to us may be deaf.
    pub fn held_until(&self, now: Instant) -> Option<Instant> {
        (now < self.held_until).then_some(self.held_until)
    }

    /// How long we wait after the latest frame of `station`.
    pub fn wait_for(&self, station: Callsign) -> Duration {
        self.peers.get(&station).map_or(Duration::ZERO, |peer| peer.wait)
    }

    pub fn set_crowded(&mut self, is_crowded: bool) {
        self.is_crowded = is_crowded;
    }

    /// Notes a packet that is for us, or a grant. The `rest` of its transmission is still to come.
    pub fn note_heard(&mut self, station: Callsign, packet: &Packet, rest: Duration, now: Instant) {
        if self.peers.len() >= MAX_STATIONS
            && !self.peers.contains_key(&station)
            && let Some((&oldest, _)) =
                self.peers.iter().min_by_key(|&(&it, peer)| (peer.silent_at, it))
        {
            self.peers.remove(&oldest);
        }
        let peer = self.peers.entry(station).or_insert(Peer {
            belief: Belief::default(),
            silent_at: now,
            wait: Duration::ZERO,
            misses: 0,
            spoke_last: true,
            trial: None,
        });
        if let Some(trial) = &peer.trial
            && let Some(fate) = fate(&trial.packet, packet)
        {
            peer.conclude(fate, self.is_crowded);
        }
        peer.silent_at = now + rest.min(LONGEST_HOLD);
        peer.spoke_last = true;
        peer.wait = peer.belief.best_wait(match packet.is_call() || packet.is_prompt() {
            true => MISSED_QUESTION * BACKOFF.powi(peer.misses.into()),
            false => MISSED_TURN,
        });
        if now >= self.held_until {
            self.held_since = now;
        }
        // The channel is half-duplex, so whoever spoke before has had this frame's time in which to recover.
        let until = if peer.wait.is_zero() { now } else { peer.silent_at + peer.wait };
        self.held_until = until.min(self.held_since + LONGEST_HOLD);
    }

    /// Notes a packet for `station`, before which the TNC is busy until `start`.
    pub fn note_sent(
        &mut self,
        station: Callsign,
        packet: &Packet,
        is_repeat: bool,
        start: Instant,
    ) {
        let Some(peer) = self.peers.get_mut(&station) else { return };
        if let Some(trial) = &peer.trial
            && is_unanswered(&trial.packet, packet, is_repeat, start - trial.at)
        {
            peer.conclude(Fate::UNANSWERED, self.is_crowded);
        }
        // The answer to a poll tells the fate of the burst before it.
        let awaits_status = peer.trial.as_ref().is_some_and(|it| it.packet.is_data() && is_repeat);
        if std::mem::take(&mut peer.spoke_last) && !awaits_status {
            peer.trial =
                Some(Trial { packet: packet.clone(), at: start, waited: start - peer.silent_at });
        }
    }
}

impl Peer {
    fn conclude(&mut self, mut fate: Fate, is_crowded: bool) {
        let Some(Trial { waited, .. }) = self.trial.take() else { return };
        self.misses = if fate == Fate::Heard { 0 } else { (self.misses + 1).min(MAX_MISSES) };
        if let Fate::Missed { luck } = &mut fate
            && is_crowded
        {
            *luck += (1.0 - *luck) * COLLISIONS;
        }
        self.belief.record(waited, fate);
    }
}
