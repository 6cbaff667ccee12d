//! What a sender has learnt about the path to one receiver.

use super::{
    OfferedFile,
    limits::Limits,
    loss::Loss,
    pacer::Pace,
    report::{BurstReport, Punctuality, Turnaround},
};
use crate::{
    codec::files::fast::{MAX_BURST, Version},
    protocol::{
        PathLimit,
        terms::{RoundTrip, Terms},
        transmitter::{ByteTime, QUICKEST_TURNAROUND, SpeedModel},
    },
};
use std::time::Duration;

/// So many frames fit in nearly any TNC, and waste little if none arrives.
pub(super) const BLIND_FRAMES: usize = 4;
/// The frames by which a paced burst may run ahead of the air, or fall behind it.
const DRIFT_FRAMES: f64 = 3.0;
/// What a TNC on a serial port is taken to hold, in bytes.
pub(super) const SMALL_BUFFER: usize = 3000;
/// What one on the network is taken to hold, in frames. Direwolf holds 100, and other packets may ride along.
const LARGE_QUEUE: usize = 96;
/// The frames by which such a TNC may be late to start on a longer burst.
const LATE_START: usize = 16;
/// Beyond half as much again as a turnaround, a TNC may need this long to win the channel.
const ACCESS_ALLOWANCE: Duration = Duration::from_millis(700);
/// No radio and TNC take longer to turn round, for each hop.
const LONGEST_TURNAROUND: Duration = Duration::from_secs(10);
/// The share of the air time at which a TNC is fed, less half the estimate's error. Feeding it too
/// slowly breaks a transmission; too quickly, at worst, drops a frame that has cost no air time.
const FULL_PACE: f64 = 0.995;

#[derive(Clone, Debug)]
pub(crate) struct Path {
    version: Version,
    pub(super) loss: Loss,
    pub(super) limits: Limits,
    /// The port's speed, as of the latest turn and its answer.
    pub(super) speed: SpeedModel,
    /// The bytes that the receiver's measurement of the speed rests on.
    pub(super) measured_bytes: usize,
    hops: u32,
    /// From the end of one burst to the start of the next.
    turnaround: Duration,
}

impl Path {
    /// `speed` has taken in the opening that made `trip`.
    pub fn new(
        offered: &OfferedFile,
        version: Version,
        trip: RoundTrip,
        speed: SpeedModel,
    ) -> Self {
        let terms = &offered.terms;
        let byte = speed.estimate().map_or(Duration::ZERO, |estimate| estimate.byte);
        let talking = byte * trip.bytes as u32 * terms.hops;
        // The estimate errs towards a long turnaround, since a needless poll can collide with the answer.
        let turnaround = trip.elapsed.saturating_sub(talking * 3 / 4).max(trip.elapsed / 4);
        Self {
            version,
            loss: Loss::default(),
            limits: Limits::new(offered, version),
            speed,
            measured_bytes: 0,
            hops: terms.hops,
            turnaround: turnaround.min(terms.first_wait()),
        }
    }

    pub fn version(&self) -> Version {
        self.version
    }

    pub(super) fn hops(&self) -> u32 {
        self.hops
    }

    pub(super) fn turnaround(&self) -> Duration {
        self.turnaround
    }

    /// The likeliest air time of `bytes`.
    pub fn airtime(&self, bytes: usize) -> Duration {
        let byte = self.speed.estimate().map_or(self.speed.likely_byte(), |estimate| estimate.byte);
        byte * bytes as u32
    }

    pub(super) fn frames_in_turnaround(&self, frame_bytes: usize) -> usize {
        let frame_time = self.airtime(frame_bytes).max(Duration::from_nanos(1));
        (self.turnaround.div_duration_f64(frame_time) as usize).min(MAX_BURST)
    }

    /// Whether a burst of `bytes` has had time to go out, by the receiver's measure of a `byte` or
    /// else by ours. False if neither knows the speed.
    pub(super) fn may_have_ended(
        &self,
        bytes: usize,
        byte: Option<Duration>,
        elapsed: Duration,
    ) -> bool {
        let estimate = byte.map(ByteTime::exactly).or(self.speed.estimate());
        estimate.is_some_and(|estimate| elapsed >= self.earliest_answer(estimate, bytes))
    }

    fn earliest_answer(&self, estimate: ByteTime, bytes: usize) -> Duration {
        (estimate.byte * bytes as u32).mul_f64(1.0 - estimate.error)
            + QUICKEST_TURNAROUND.min(self.turnaround / 3)
    }

    /// How an answer that came `elapsed` after a burst of `bytes` could start compares with its air time.
    pub(super) fn punctuality(&self, bytes: usize, elapsed: Duration) -> Punctuality {
        let Some(estimate) = self.speed.estimate() else { return Punctuality::OnTime };
        let airtime = self.airtime(bytes);
        if elapsed < self.earliest_answer(estimate, bytes) {
            Punctuality::Early
        } else if elapsed > airtime * self.hops + self.answer_time(airtime) {
            Punctuality::Late
        } else {
            Punctuality::OnTime
        }
    }

    /// Learns from a burst, and returns what the operator should be told.
    pub(super) fn record(&mut self, burst: &BurstReport) -> Vec<PathLimit> {
        self.record_turnaround(burst.turnaround);
        let turnaround_frames = self.frames_in_turnaround(burst.frame_bytes);
        let burst = &BurstReport { turnaround_frames, ..*burst };
        let was_paced = self.limits.paced_queue().is_some();
        let limits_found = self.limits.record(burst);
        if let Some(exposed) = self.frames_exposed_to_noise(burst, was_paced) {
            self.loss.record(burst.frame_bytes, exposed, burst.heard, burst.gaps);
        }
        limits_found
    }

    fn record_turnaround(&mut self, turnaround: Turnaround) {
        match turnaround {
            // A longer one waited for another station.
            Turnaround::Took(sample)
                if self.speed.estimate().is_some()
                    && sample <= self.answer_time(Duration::ZERO) =>
            {
                // A sample far below the estimate shows that the estimate rests on an unlucky start.
                let weight = if sample < self.turnaround / 2 { 2 } else { 4 };
                self.turnaround = (self.turnaround * (weight - 1) + sample) / weight;
            }
            // Every answer would be overdue if the turnaround had grown.
            Turnaround::Overdue => {
                self.turnaround = (self.turnaround * 9 / 8).min(LONGEST_TURNAROUND * self.hops);
            }
            Turnaround::Took(_) | Turnaround::Unknown => {}
        }
    }

    /// How many frames of `burst` only noise can have taken, unless it says nothing about noise.
    /// Counting what a limit has taken would only make frames shorter.
    fn frames_exposed_to_noise(&self, burst: &BurstReport, was_paced: bool) -> Option<usize> {
        let has_pacing_ended = was_paced && self.limits.paced_queue().is_none();
        // Until data has arrived, a burst that vanishes may well have been too long in the frame.
        let may_be_too_long = burst.damaged_len.is_some() || !self.limits.has_carried_data();
        if has_pacing_ended || (burst.heard == 0 && may_be_too_long) {
            return None;
        }
        let tail_is_noise = burst.punctuality != Punctuality::Early && !self.limits.explains_tail();
        let mut exposed =
            if tail_is_noise || burst.heard == 0 { burst.frames } else { burst.reached };
        let has_lost_probes = burst.heard > 0 && burst.longest_heard < burst.longest_sent;
        if has_lost_probes && self.limits.symbols().is_binding() {
            exposed = exposed.saturating_sub(burst.probes);
        }
        if was_paced {
            // A paced TNC drops the frames that come while it waits for the channel.
            exposed = exposed.saturating_sub(burst.turnaround_frames / 2);
        }
        Some(exposed)
    }

    /// The longest burst that the TNC takes at once, if that is known in frames.
    pub(super) fn unbroken(&self, terms: &Terms) -> Option<usize> {
        (self.limits.paced_queue().is_none() && !terms.serial).then_some(LARGE_QUEUE)
    }

    /// How the TNC is to be given a burst of `frames`, of up to `bytes` each.
    pub(super) fn pace(&self, terms: &Terms, frames: usize, bytes: usize) -> Pace {
        let lead = match (self.limits.paced_queue(), self.unbroken(terms)) {
            // The other half is room for the frames that come while the TNC waits for the channel.
            (Some(queue), _) => (queue * bytes).min(SMALL_BUFFER) / 2,
            (None, Some(most)) if frames <= most => most * bytes,
            (None, Some(most)) => (most - LATE_START) * bytes,
            (None, None) => SMALL_BUFFER.saturating_sub(bytes),
        };
        let share = self.speed.estimate().map_or(0.0, |estimate| FULL_PACE - estimate.error / 2.0);
        Pace { byte: self.airtime(1), lead: self.airtime(lead), share }
    }

    /// How long after its expected end a burst of `airtime` may be answered.
    pub(super) fn answer_time(&self, airtime: Duration) -> Duration {
        // A receiver that cannot measure the speed waits for a turnaround before it gives a frame up.
        let doubt = self
            .speed
            .estimate()
            .map_or(self.turnaround, |estimate| airtime.mul_f64(estimate.error));
        // The first digipeater is heard, and holds the timer back itself.
        let unheard = airtime * self.hops.saturating_sub(2);
        self.turnaround * 3 / 2 + ACCESS_ALLOWANCE + doubt + unheard
    }

    /// How long the answer to an offer may take, if that waits behind the end of a burst.
    pub fn opening_time(&self, paclen: usize) -> Duration {
        self.answer_time(Duration::ZERO) + self.turnaround / 2 + self.airtime(paclen * 2)
    }

    /// How many frames of `bytes` each can be fed to the TNC, with what is known of its speed.
    pub(super) fn feedable(&self, terms: &Terms, bytes: usize) -> usize {
        let at_once = self.unbroken(terms).unwrap_or((SMALL_BUFFER / bytes).max(1));
        let frames = match self.speed.estimate() {
            _ if self.limits.is_failing() => BLIND_FRAMES,
            Some(_) if self.measured_bytes > 0 => MAX_BURST,
            Some(estimate) => at_once.max(BLIND_FRAMES + (DRIFT_FRAMES / estimate.error) as usize),
            None => at_once,
        };
        frames.min(MAX_BURST)
    }
}
