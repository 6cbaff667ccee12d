//! How long each station needs after it has sent, before it can hear us.
//!
//! A radio that is keyed by VOX stays deaf for a second or more, and misses every answer that comes at once. Noise
//! takes answers too, so no single loss settles it. For each station, a few possible recovery times are weighed
//! against what has become of our frames. Once deafness is likely enough, we wait for as long as most such radios need.

use super::{
    hearing::{Fate, fate, fate_by_repeat},
    make_room,
};
use crate::codec::{
    ax25::{Envelope, callsign::Callsign},
    files::{
        net::{Floor, Grant},
        packet::Packet,
    },
};
use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

/// The recovery times that are considered, in seconds beyond our own key-up, each with its share among all stations.
/// The first is that of a radio with a PTT line.
const TIMES: [(f64, f64); 9] = [
    (0.0, 0.9),
    (0.5, 0.022),
    (1.0, 0.03),
    (1.5, 0.026),
    (2.0, 0.011),
    (2.5, 0.005),
    (3.25, 0.003),
    (4.5, 0.002),
    (6.0, 0.001),
];
/// A TNC with the usual settings waits for a random time before it keys up, with this mean in seconds.
const MEAN_ACCESS: f64 = 0.35;
/// After so many misses in a row: the chance of deafness from which we wait, and the share of such radios that the
/// wait is to suffice for. A first miss costs about five waits, and each repeat comes later than the one before.
const CAUTION: [Caution; 4] = [
    Caution { threshold: 0.2, coverage: 0.7 },
    Caution { threshold: 0.2, coverage: 0.8 },
    Caution { threshold: 0.05, coverage: 0.85 },
    Caution { threshold: 0.0, coverage: 0.97 },
];
/// The second copy of an answer begins within this time of the first, down to 300 bit/s.
const SECOND_COPY: Duration = Duration::from_millis(900);
/// A frame that goes this much later than we meant to wait has been held up by something else, and tests nothing.
const PROMPT: Duration = Duration::from_secs(1);
/// In a crowd, collisions take this share of the frames that noise leaves.
const COLLISIONS: f64 = 0.45;
/// Each trial leaves the earlier ones this share of their weight, so that a needless wait is tested in time.
const MEMORY: f64 = 0.95;
/// No recovery time is ruled out further than this logarithm, since the operator may change the radio.
const STRONGEST: f64 = 7.0;
/// Frames that keep coming hold us back for no longer than this: one transmission, and the longest recovery.
const LONGEST_HOLD: Duration = Duration::from_secs(40);
/// More stations than share one channel. Past it, the one heard longest ago is forgotten.
const MAX_STATIONS: usize = 256;

#[derive(Clone, Copy, Debug)]
struct Caution {
    threshold: f64,
    coverage: f64,
}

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

    fn wait(&self, Caution { threshold, coverage }: Caution) -> Duration {
        let chances: Vec<_> =
            self.0.iter().zip(TIMES).map(|(it, (_, share))| share * it.exp()).collect();
        let deaf: f64 = chances[1..].iter().sum();
        if deaf < threshold * (deaf + chances[0]) {
            return Duration::ZERO;
        }
        let is_enough = |&last: &usize| chances[1..=last].iter().sum::<f64>() >= coverage * deaf;
        let (time, _) = TIMES[(1..TIMES.len()).find(is_enough).unwrap_or_default()];
        Duration::from_secs_f64(time)
    }
}

/// The first packet that we have sent to a station after hearing it, until its fate is known.
#[derive(Debug)]
struct Trial {
    local: Callsign,
    packet: Packet,
    at: Instant,
    waited: Duration,
}

#[derive(Debug)]
struct Peer {
    belief: Belief,
    /// What that was before its latest calls, until its data shows how slow the port is.
    belief_before_calls: Option<Belief>,
    /// When its latest transmission has ended, or will.
    silent_at: Instant,
    wait: Duration,
    /// The trials in a row that have failed.
    misses: usize,
    /// We have sent it nothing since.
    spoke_last: bool,
    trial: Option<Trial>,
}

/// What else may explain a missed frame.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Surroundings {
    /// Frames collide.
    pub is_crowded: bool,
    /// Frames take so long that a caller repeats itself before our answer can have reached it.
    pub is_slow: bool,
}

#[derive(Debug)]
pub(super) struct Recovery {
    peers: HashMap<Callsign, Peer>,
    /// The latest time in which we have had to keep quiet.
    held_since: Instant,
    held_until: Instant,
    surroundings: Surroundings,
}

impl Recovery {
    pub fn new(now: Instant) -> Self {
        Self {
            peers: HashMap::new(),
            held_since: now,
            held_until: now,
            surroundings: Surroundings::default(),
        }
    }

    /// Until when a station that has spoken to us may be deaf.
    pub fn held_until(&self, now: Instant) -> Option<Instant> {
        (now < self.held_until).then_some(self.held_until)
    }

    /// How long we wait after the latest frame of `station`.
    pub fn wait_for(&self, station: Callsign) -> Duration {
        self.peers.get(&station).map_or(Duration::ZERO, |peer| peer.wait)
    }

    pub fn set_surroundings(&mut self, surroundings: Surroundings) {
        self.surroundings = surroundings;
    }

    /// Notes a packet that is for us, or a grant. The `rest` of its transmission is still to come.
    pub fn note_heard(&mut self, station: Callsign, packet: &Packet, rest: Duration, now: Instant) {
        make_room(&mut self.peers, station, MAX_STATIONS, |peer| peer.silent_at);
        let peer = self.peers.entry(station).or_insert(Peer {
            belief: Belief::default(),
            belief_before_calls: None,
            silent_at: now,
            wait: Duration::ZERO,
            misses: 0,
            spoke_last: true,
            trial: None,
        });
        if packet.is_call() || matches!(packet, Packet::Damaged { .. }) {
            peer.belief_before_calls.get_or_insert(peer.belief);
        } else if packet.frames_to_follow() == Some(0)
            && let Some(earlier) = peer.belief_before_calls.take()
            && self.surroundings.is_slow
        {
            peer.belief = earlier;
        }
        if let Some(trial) = &peer.trial
            && let Some(fate) = fate(trial.local, &trial.packet, packet)
        {
            peer.conclude(fate, self.surroundings.is_crowded);
        }
        peer.silent_at = now + rest.min(LONGEST_HOLD);
        peer.spoke_last = true;
        peer.wait = peer.belief.wait(CAUTION[peer.misses.min(CAUTION.len() - 1)]);
        // A hub does not listen for much longer than a slot. It lengthens its slots if we keep missing them.
        if let Packet::Grant(Grant { floor: Floor::Slots { each, .. }, .. }) = packet {
            peer.wait = peer.wait.min(*each);
        }
        if now >= self.held_until {
            self.held_since = now;
        }
        // The channel is half-duplex, so whoever spoke before has had this frame's time in which to recover.
        let until = if peer.wait.is_zero() { now } else { peer.silent_at + peer.wait };
        self.held_until = until.min(self.held_since + LONGEST_HOLD);
    }

    /// Notes a packet of ours, before which the TNC is busy until `start`.
    pub fn note_sent(
        &mut self,
        envelope: &Envelope,
        packet: &Packet,
        is_repeat: bool,
        start: Instant,
    ) {
        let Some(peer) = self.peers.get_mut(&envelope.destination) else { return };
        if let Some(trial) = &peer.trial
            && let Some(fate) = fate_by_repeat(&trial.packet, packet, is_repeat, start - trial.at)
        {
            peer.conclude(fate, self.surroundings.is_crowded);
        }
        // The answer to a poll tells the fate of the burst before it.
        let awaits_status = peer.trial.as_ref().is_some_and(|it| it.packet.is_data() && is_repeat);
        if std::mem::take(&mut peer.spoke_last) && !awaits_status {
            let waited = start - peer.silent_at;
            let trial = Trial { local: envelope.source, packet: packet.clone(), at: start, waited };
            peer.trial = (waited <= peer.wait + PROMPT).then_some(trial);
        }
    }
}

impl Peer {
    fn conclude(&mut self, mut fate: Fate, is_crowded: bool) {
        let Some(Trial { packet, mut waited, .. }) = self.trial.take() else { return };
        // Knocks collide too often for a run of them to mean much.
        let is_telling = !matches!(packet, Packet::Knock(_));
        self.misses = if fate == Fate::Heard { 0 } else { self.misses + usize::from(is_telling) };
        if let Fate::Missed { luck } = &mut fate
            && is_crowded
        {
            *luck += (1.0 - *luck) * COLLISIONS;
        }
        if fate == Fate::Heard && packet.frames_behind() > 0 && !packet.is_data() {
            waited += SECOND_COPY;
        }
        self.belief.record(waited, fate);
    }
}
