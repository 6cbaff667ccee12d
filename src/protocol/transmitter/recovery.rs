//! How long each station needs after it has sent, before it can hear us.
//!
//! A radio that is keyed by VOX stays deaf for a second or more, and misses every answer that comes at once. Noise
//! takes answers too, so no single loss settles it. For each station, a few possible recovery times are weighed
//! against what has become of our frames. Once deafness is likely enough, we wait for as long as most such radios need.

use super::{
    hearing::{Fate, Tally, Transfers, fate, fate_by_repeat, losses},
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
    collections::{HashMap, VecDeque},
    ops::Range,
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
/// A frame that begins this soon after ours was given to the TNC has been made before ours can have arrived.
const CROSSING: Duration = Duration::from_millis(1500);
/// One that begins within this time of a repeat has been drawn by it.
const REPLY: Duration = Duration::from_secs(5);
/// The same packet within this time is a second copy, and no repeat.
const COPY: Duration = Duration::from_secs(3);
/// A hub listens for about this much longer than it must: after a slot, in a turn and in a window.
const WAIT_AFTER_SLOT: Duration = Duration::from_millis(500);
const WAIT_IN_TURN: Duration = Duration::from_millis(2000);
const WAIT_IN_WINDOW: Duration = Duration::from_millis(1500);
/// In a crowd, collisions are taken to explain this share of the misses.
const COLLISIONS: f64 = 0.45;
/// Each trial leaves the earlier ones this share of their weight, so that a needless wait is tested in time.
const MEMORY: f64 = 0.95;
/// So many trials are remembered, by when the first has a fifth of its weight.
const MAX_TRIALS: usize = 32;
/// No trial counts as less likely than this, since the operator may change the radio.
const LEAST_LIKELIHOOD: f64 = 0.02;
/// A path is taken to have carried so many frames without loss before its first.
const PRIOR_FRAMES: u32 = 2;
/// From so many frames on, the earlier ones count half.
const FRAMES_REMEMBERED: u32 = 200;
/// Frames that keep coming hold us back for no longer than this: one transmission, and the longest recovery.
const LONGEST_HOLD: Duration = Duration::from_secs(40);

#[derive(Clone, Copy, Debug)]
struct Caution {
    threshold: f64,
    coverage: f64,
}

/// The first packet that we have sent to a station after hearing it, until its fate is known.
#[derive(Debug)]
struct Trial {
    local: Callsign,
    packet: Packet,
    at: Instant,
    waited: Duration,
    /// When we last sent the same packet again.
    repeated_at: Option<Instant>,
}

impl Trial {
    /// What `packet` shows of it, having begun at `began`.
    fn fate(&self, packet: &Packet, began: Instant) -> Option<Fate> {
        match fate(self.local, &self.packet, packet)? {
            // A question that has crossed our answer, as one may when we wait, says nothing of that answer.
            Fate::Missed { .. } if !self.packet.is_data() && began < self.at + CROSSING => None,
            Fate::Heard if self.repeated_at.is_some_and(|at| began < at + REPLY) => {
                Some(Fate::UNANSWERED)
            }
            fate => Some(fate),
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Outcome {
    waited: Duration,
    fate: Fate,
}

impl Outcome {
    /// Its chance with a station that needs `time` seconds, on a path that loses the share `noise` of its frames.
    fn likelihood(self, time: f64, noise: f64) -> f64 {
        let listening = ((self.waited.as_secs_f64() - time).min(0.0) / MEAN_ACCESS).exp();
        let Fate::Missed { luck } = self.fate else { return listening.max(LEAST_LIKELIHOOD) };
        1.0 - listening * (1.0 - luck) * (1.0 - noise)
    }
}

#[derive(Debug)]
struct Peer {
    trial: Option<Trial>,
    transfers: Transfers,
    /// The newest is first.
    outcomes: VecDeque<Outcome>,
    /// How many of those have come with its latest calls, until its data shows how slow the port is.
    outcomes_of_calls: Option<usize>,
    /// The trials in a row that have failed.
    misses: usize,
    /// The frames within bursts, which no deafness can take.
    path: Tally,
    /// How many frames were to follow its latest.
    countdown: Option<u16>,
    /// When its latest transmission has ended, or will.
    silent_at: Instant,
    wait: Duration,
    /// We have sent it nothing since.
    spoke_last: bool,
}

impl Peer {
    fn new(now: Instant) -> Self {
        Self {
            trial: None,
            transfers: Transfers::default(),
            outcomes: VecDeque::new(),
            outcomes_of_calls: None,
            misses: 0,
            path: Tally::default(),
            countdown: None,
            silent_at: now,
            wait: Duration::ZERO,
            spoke_last: false,
        }
    }

    fn learn_from(&mut self, packet: &Packet, began: Instant, surroundings: Surroundings) {
        self.transfers.note(packet);
        let countdown = std::mem::replace(&mut self.countdown, packet.frames_to_follow());
        let Tally { frames, lost } =
            losses(self.trial.as_ref().map(|it| &it.packet), countdown, packet);
        let fading = if self.path.frames > FRAMES_REMEMBERED { 2 } else { 1 };
        self.path = Tally {
            frames: self.path.frames / fading + frames,
            lost: self.path.lost / fading + lost,
        };

        if packet.is_call() || matches!(packet, Packet::Damaged { .. }) {
            self.outcomes_of_calls.get_or_insert(0);
        } else if self.countdown == Some(0)
            && let Some(impatient) = self.outcomes_of_calls.take()
            && surroundings.is_slow
        {
            self.outcomes.drain(..impatient.min(self.outcomes.len()));
            self.misses = 0;
        }
        if let Some(trial) = &self.trial
            && let Some(fate) = trial.fate(packet, began)
            && (fate == Fate::Heard || !self.transfers.are_unrelated(&trial.packet, packet))
        {
            self.conclude(fate);
        }
    }

    fn conclude(&mut self, fate: Fate) {
        let Some(Trial { packet, mut waited, .. }) = self.trial.take() else { return };
        // Knocks collide too often for a run of them to mean much.
        let is_telling = !matches!(packet, Packet::Knock(_));
        self.misses = if fate == Fate::Heard { 0 } else { self.misses + usize::from(is_telling) };
        if fate == Fate::Heard && packet.frames_behind() > 0 && !packet.is_data() {
            waited += SECOND_COPY;
        }
        self.outcomes.push_front(Outcome { waited, fate });
        self.outcomes.truncate(MAX_TRIALS);
        self.outcomes_of_calls = self.outcomes_of_calls.map(|count| count + 1);
    }

    fn best_wait(&self, is_crowded: bool) -> Duration {
        if self.outcomes.iter().all(|outcome| outcome.fate == Fate::Heard) {
            return Duration::ZERO;
        }
        let noise = f64::from(self.path.lost) / f64::from(self.path.frames + PRIOR_FRAMES);
        // A crowd that is heard only now may have been there all along.
        let noise = if is_crowded { noise.max(COLLISIONS) } else { noise };
        let chances = TIMES.map(|(time, share)| {
            let weigh = |(age, outcome): (i32, &Outcome)| {
                outcome.likelihood(time, noise).powf(MEMORY.powi(age))
            };
            share * (0..).zip(&self.outcomes).map(weigh).product::<f64>()
        });
        let Caution { threshold, coverage } = CAUTION[self.misses.min(CAUTION.len() - 1)];
        let deaf: f64 = chances[1..].iter().sum();
        if deaf < threshold * (deaf + chances[0]) {
            return Duration::ZERO;
        }
        let is_enough = |&last: &usize| chances[1..=last].iter().sum::<f64>() >= coverage * deaf;
        let (time, _) = TIMES[(1..TIMES.len()).find(is_enough).unwrap_or_default()];
        Duration::from_secs_f64(time)
    }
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
    held: Range<Instant>,
}

impl Recovery {
    pub fn new(now: Instant) -> Self {
        Self { peers: HashMap::new(), held: now..now }
    }

    /// Until when a station that has spoken to us may be deaf.
    pub fn held_until(&self, now: Instant) -> Option<Instant> {
        (now < self.held.end).then_some(self.held.end)
    }

    /// How long we wait after the latest frame of `station`.
    pub fn wait_for(&self, station: Callsign) -> Duration {
        self.peers.get(&station).map_or(Duration::ZERO, |peer| peer.wait)
    }

    /// Notes a packet that is for us, or a grant, whose frame has taken about `airtime`.
    pub fn note_heard(
        &mut self,
        station: Callsign,
        packet: &Packet,
        airtime: Duration,
        surroundings: Surroundings,
        now: Instant,
    ) {
        make_room(&mut self.peers, station, |peer| peer.silent_at);
        let peer = self.peers.entry(station).or_insert_with(|| Peer::new(now));
        peer.learn_from(packet, now.checked_sub(airtime).unwrap_or(now), surroundings);
        peer.silent_at = now + (airtime * packet.frames_behind().into()).min(LONGEST_HOLD);
        peer.spoke_last = true;
        peer.wait = peer.best_wait(surroundings.is_crowded);
        if let Packet::Grant(Grant { floor, .. }) = packet {
            peer.wait = peer.wait.min(match *floor {
                // A longer wait would collide with the next speaker.
                Floor::Slots { each, ref speakers } if speakers.len() > 1 => each / 2,
                Floor::Slots { each, .. } => each + WAIT_AFTER_SLOT,
                Floor::Turn { .. } => WAIT_IN_TURN,
                Floor::Window { .. } => WAIT_IN_WINDOW,
                Floor::Closed => Duration::MAX,
            });
        }
        let since = if self.held.contains(&now) { self.held.start } else { now };
        // The channel is half-duplex, so whoever spoke before has had this frame's time in which to recover.
        let until = if peer.wait.is_zero() { now } else { peer.silent_at + peer.wait };
        self.held = since..until.min(since + LONGEST_HOLD);
    }

    /// Notes a packet of ours, before which the TNC is busy until `start`.
    pub fn note_sent(
        &mut self,
        envelope: &Envelope,
        packet: &Packet,
        is_repeat: bool,
        start: Instant,
    ) {
        make_room(&mut self.peers, envelope.destination, |peer| peer.silent_at);
        let peer = self.peers.entry(envelope.destination).or_insert_with(|| Peer::new(start));
        peer.transfers.note(packet);
        if let Some(trial) =
            peer.trial.as_mut().filter(|it| !peer.transfers.are_unrelated(&it.packet, packet))
        {
            if let Some(fate) = fate_by_repeat(&trial.packet, packet, is_repeat) {
                peer.conclude(fate);
            } else if trial.packet == *packet && start > trial.at + COPY {
                trial.repeated_at = Some(start);
            }
        }
        // The answer to a poll tells the fate of the burst before it.
        let awaits_status = peer.trial.as_ref().is_some_and(|it| it.packet.is_data() && is_repeat);
        if std::mem::take(&mut peer.spoke_last) && !awaits_status {
            let waited = start - peer.silent_at;
            let trial = Trial {
                local: envelope.source,
                packet: packet.clone(),
                at: start,
                waited,
                repeated_at: None,
            };
            peer.trial = (waited <= peer.wait + PROMPT).then_some(trial);
        }
    }
}
