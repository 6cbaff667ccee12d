//! What a sender has learnt about the path to one receiver.

use super::{
    OfferedFile,
    limits::{Fate, Limits, Punctuality},
    loss::Loss,
};
use crate::{
    codec::files::fast::{MAX_BURST, Version},
    protocol::{
        Lesson,
        keyup::KeyupBound,
        meter::JITTER,
        terms::{BYTE_AT_1200, Precedent, QUICKEST_TURNAROUND, RoundTrip, Terms},
    },
};
use std::time::Duration;

/// So many frames fit in nearly any TNC, and waste little if none arrives.
pub(super) const BLIND_FRAMES: usize = 4;
/// The frames by which a paced burst may run ahead of the air, or fall behind it.
const DRIFT_FRAMES: f64 = 3.0;
/// Bit stuffing and clocks leave the best measurement this uncertain.
const LEAST_ERROR: f64 = 0.012;
/// A receiver's measurement from a single pair of frames is taken to be no worse than this.
const GREATEST_ERROR: f64 = 0.25;
/// An estimate that is this many times slower than our clock has proved is cut down to that.
const SLOWEST_ESTIMATE: f64 = 1.25;
/// Our clock bears an estimate out if what it has proved is no more than this many times slower.
const BORNE_OUT: f64 = 1.5;
/// What a TNC on a serial port is taken to hold, in bytes.
pub(super) const SMALL_BUFFER: usize = 3000;
/// What one on the network is taken to hold, in frames. Direwolf holds 100, and other packets may ride along.
const LARGE_QUEUE: usize = 96;
/// The frames by which such a TNC may be late to start on a longer burst.
const LATE_START: usize = 16;
/// Room in a transmission for a poll, a response or a farewell that joins it.
const RIDER_BYTES: usize = 48;
/// Beyond half as much again as a turnaround, a TNC may need this long to win the channel.
const ACCESS_ALLOWANCE: Duration = Duration::from_millis(700);
/// No radio and TNC take longer to turn round, for each hop.
const LONGEST_TURNAROUND: Duration = Duration::from_secs(10);

/// The estimated air time of a byte, within a share `error` either way.
#[derive(Clone, Copy, Debug)]
struct SpeedEstimate {
    byte: Duration,
    error: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct Path {
    version: Version,
    pub(super) loss: Loss,
    pub(super) limits: Limits,
    pub(super) bound: KeyupBound,
    speed: Option<SpeedEstimate>,
    /// Stands in for that until there is one.
    guessed_byte: Duration,
    /// The bytes that the receiver's measurement of the speed rests on.
    measured_bytes: usize,
    hops: u32,
    /// The bytes of a repeated offer that may go out with the first burst.
    repeated_bytes: usize,
    /// From the end of one burst to the start of the next.
    turnaround: Duration,
}

impl Path {
    pub fn new(offered: &OfferedFile, version: Version, trip: RoundTrip) -> Self {
        let terms = &offered.terms;
        let paired = trip.pair.map(|(gap, bytes)| SpeedEstimate {
            byte: gap / bytes as u32,
            error: (JITTER / gap.as_secs_f64()).clamp(LEAST_ERROR, 1.0),
        });
        let speed =
            terms.byte_time().map(|byte| SpeedEstimate { byte, error: LEAST_ERROR }).or(paired);
        let talking =
            speed.map_or(Duration::ZERO, |speed| speed.byte * trip.bytes as u32 * terms.hops);
        // The estimate errs towards a long turnaround, since a needless poll can collide with the answer.
        let turnaround = trip.elapsed.saturating_sub(talking * 3 / 4).max(trip.elapsed / 4);
        Self {
            version,
            loss: Loss::default(),
            limits: Limits::new(offered, version),
            bound: KeyupBound::new(trip, terms.bitrate, version == Version::Two),
            speed,
            guessed_byte: trip.likely_byte() / terms.hops,
            measured_bytes: 0,
            hops: terms.hops,
            repeated_bytes: trip.repeated_bytes,
            turnaround: turnaround.min(terms.first_wait()),
        }
    }

    pub fn version(&self) -> Version {
        self.version
    }

    pub fn precedent(&self) -> Precedent {
        self.bound.precedent()
    }

    /// Whether a burst of `bytes` has had time to go out, by the receiver's measure of a `byte` or
    /// else by ours. False if neither knows the speed.
    pub(super) fn may_have_ended(
        &self,
        bytes: usize,
        byte: Option<Duration>,
        elapsed: Duration,
    ) -> bool {
        let reported = byte.map(|byte| SpeedEstimate { byte, error: LEAST_ERROR });
        reported.or(self.speed).is_some_and(|speed| elapsed >= self.earliest_answer(speed, bytes))
    }

    fn earliest_answer(&self, speed: SpeedEstimate, bytes: usize) -> Duration {
        (speed.byte * bytes as u32).mul_f64(1.0 - speed.error)
            + QUICKEST_TURNAROUND.min(self.turnaround / 3)
    }

    /// Notes the receiver's measurement, which `bytes` more have gone into.
    pub(super) fn record_speed(&mut self, byte: Duration, bytes: usize) {
        self.measured_bytes += bytes;
        let byte = byte.min(self.bound.byte_time().mul_f64(SLOWEST_ESTIMATE));
        let span = byte.as_secs_f64() * self.measured_bytes as f64;
        self.speed =
            Some(SpeedEstimate { byte, error: LEAST_ERROR + (JITTER / span).min(GREATEST_ERROR) });
    }

    /// How an answer that came `elapsed` after a burst of `bytes` could start compares with its air time.
    pub(super) fn timing(&self, bytes: usize, elapsed: Duration) -> Punctuality {
        let Some(speed) = self.speed else { return Punctuality::OnTime };
        let airtime = speed.byte * bytes as u32;
        if elapsed < self.earliest_answer(speed, bytes) {
            Punctuality::Early
        } else if elapsed > airtime * self.hops + self.answer_time(airtime) {
            Punctuality::Late
        } else {
            Punctuality::OnTime
        }
    }

    /// Learns from a burst whose frames had `frame_bytes` each, with `gaps` runs of lost frames.
    pub(super) fn record_burst(
        &mut self,
        fate: Fate,
        frame_bytes: usize,
        gaps: usize,
    ) -> Vec<Lesson> {
        let frame_time = self.airtime(frame_bytes).max(Duration::from_nanos(1));
        let fate = Fate {
            frame_bytes,
            noise: 1.0 - self.loss.survival(frame_bytes),
            turnaround_frames: (self.turnaround.div_duration_f64(frame_time) as usize)
                .min(MAX_BURST),
            digipeated: self.hops > 1,
            ..fate
        };
        let (was_paced, lessons) = (self.limits.paced_queue().is_some(), self.limits.record(&fate));
        // What a limit has taken says nothing about noise, and would only make frames shorter.
        let pacing_ended = was_paced && self.limits.paced_queue().is_none();
        let tail_is_noise = fate.punctuality != Punctuality::Early && !self.limits.explains_tail();
        let exposed = if tail_is_noise || fate.heard == 0 { fate.frames } else { fate.reached };
        let probes_lost = if self.limits.symbols().is_binding()
            && fate.heard > 0
            && fate.longest_heard < fate.longest_sent
        {
            fate.probes
        } else {
            0
        };
        // Until data has arrived, a burst that vanishes may well have been too long in the frame.
        let unexplained =
            fate.heard > 0 || (fate.damaged_len.is_none() && self.limits.has_carried_data());
        if !pacing_ended && unexplained {
            // A paced TNC drops the frames that come while it waits for the channel.
            let overflowed = if was_paced { fate.turnaround_frames / 2 } else { 0 };
            self.loss.record(
                frame_bytes,
                exposed.saturating_sub(probes_lost + overflowed),
                fate.heard,
                gaps,
            );
        }
        self.repeated_bytes = 0;
        lessons
    }

    /// Notes how long after its end a burst was answered.
    pub(super) fn record_turnaround(&mut self, sample: Duration) {
        // A longer one waited for another station.
        if self.speed.is_some() && sample <= self.answer_time(Duration::ZERO) {
            // A sample far below the estimate shows that the estimate rests on an unlucky start.
            let weight = if sample < self.turnaround / 2 { 2 } else { 4 };
            self.turnaround = (self.turnaround * (weight - 1) + sample) / weight;
        }
    }

    /// Notes that an answer was overdue, as every answer would be if the turnaround had grown.
    pub(super) fn record_overdue(&mut self) {
        self.turnaround =
            (self.turnaround + self.turnaround / 8).min(LONGEST_TURNAROUND * self.hops);
    }

    pub(super) fn turnaround(&self) -> Duration {
        self.turnaround
    }

    /// The likeliest air time of `bytes`.
    pub fn airtime(&self, bytes: usize) -> Duration {
        self.speed.map_or(self.guessed_byte.min(self.bound.byte_time()), |speed| speed.byte)
            * bytes as u32
    }

    /// The air time of a byte, for the duty cycle. An estimate above 1200 bit/s counts only once
    /// our clock bears it out.
    pub(super) fn charged_byte_time(&self) -> Duration {
        let (estimate, proven) = (self.airtime(1), self.bound.byte_time());
        if proven <= estimate.mul_f64(BORNE_OUT) {
            estimate
        } else {
            estimate.max(BYTE_AT_1200).min(proven)
        }
    }

    /// The longest that `bytes` of this file can keep the transmitter keyed.
    pub(super) fn longest(&self, offered: &OfferedFile, bytes: usize) -> Duration {
        self.bound.longest(bytes).max(self.airtime(bytes)).mul_f64(offered.stuffing)
    }

    /// The longest burst that the TNC takes at once, if that is known in frames.
    pub(super) fn unbroken(&self, terms: &Terms) -> Option<usize> {
        (self.limits.paced_queue().is_none() && !terms.serial).then_some(LARGE_QUEUE)
    }

    /// How far ahead of the air the TNC may be given a burst of `frames`, of `bytes` each.
    pub(super) fn lead(&self, terms: &Terms, frames: usize, bytes: usize) -> Duration {
        self.airtime(match (self.limits.paced_queue(), self.unbroken(terms)) {
            // The other half is room for the frames that come while the TNC waits for the channel.
            (Some(queue), _) => (queue * bytes).min(SMALL_BUFFER) / 2,
            (None, Some(most)) if frames <= most => most * bytes,
            (None, Some(most)) => (most - LATE_START) * bytes,
            (None, None) => SMALL_BUFFER.saturating_sub(bytes),
        })
    }

    /// The share of the air time at which to feed the TNC. Feeding it too slowly breaks a
    /// transmission; too quickly, at worst, drops a frame that has cost no air time.
    pub(super) fn pace(&self) -> f64 {
        self.speed.map_or(0.0, |speed| 0.995 - speed.error / 2.0)
    }

    /// How long after its expected end a burst of `airtime` may be answered.
    pub(super) fn answer_time(&self, airtime: Duration) -> Duration {
        // A receiver that cannot measure the speed waits for a turnaround before it gives a frame up.
        let doubt = self.speed.map_or(self.turnaround, |speed| airtime.mul_f64(speed.error));
        // The first digipeater is heard, and holds the timer back itself.
        let unheard = airtime * self.hops.saturating_sub(2);
        self.turnaround * 3 / 2 + ACCESS_ALLOWANCE + doubt + unheard
    }

    /// How long the answer to an offer may take, if that waits behind the end of a burst.
    pub fn opening_time(&self, paclen: usize) -> Duration {
        self.answer_time(Duration::ZERO) + self.turnaround / 2 + self.airtime(paclen * 2)
    }

    /// Whether a burst of `bytes`, and what may join it, is sure to be over within `length`.
    pub(super) fn fits(&self, offered: &OfferedFile, bytes: usize, length: Duration) -> bool {
        self.longest(offered, bytes + RIDER_BYTES + self.repeated_bytes) <= length
    }

    /// How many frames of `bytes` each can be fed to the TNC, with what is known of its speed.
    pub(super) fn feedable(&self, terms: &Terms, bytes: usize) -> usize {
        let at_once = self.unbroken(terms).unwrap_or((SMALL_BUFFER / bytes).max(1));
        let frames = match self.speed {
            _ if self.limits.is_failing() => BLIND_FRAMES,
            Some(_) if self.measured_bytes > 0 => MAX_BURST,
            Some(speed) => at_once.max(BLIND_FRAMES + (DRIFT_FRAMES / speed.error) as usize),
            None => at_once,
        };
        frames.min(MAX_BURST)
    }
}
