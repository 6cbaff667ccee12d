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
        terms::{LARGE_QUEUE, RoundTrip, SMALL_BUFFER, Terms},
        transmitter::{ByteTime, Grant, QUICKEST_TURNAROUND, SpeedModel},
    },
};
use std::time::Duration;

/// The length of a burst that may well be lost. So many frames fit in nearly any TNC, and waste little air time.
pub(super) const BLIND_FRAMES: usize = 4;
/// The frames by which a paced burst may run ahead of the air, or fall behind it.
const DRIFT_FRAMES: f64 = 3.0;
/// A burst that overfills a large queue is fed this many frames short of it, since the TNC may start sending late.
const LATE_START: usize = 16;
/// The time that a TNC may need to win the channel, beyond one and a half turnarounds.
const ACCESS_ALLOWANCE: Duration = Duration::from_millis(700);
/// No radio and TNC take longer to turn round, for each hop.
const LONGEST_TURNAROUND: Duration = Duration::from_secs(10);
/// A paced TNC gets a frame after this share of a frame's air time, less half the estimate's error.
/// It errs on the quick side: feeding too slowly breaks the transmission, while feeding too quickly
/// at worst drops a frame, which costs no air time.
const FULL_PACE: f64 = 0.995;

#[derive(Clone, Debug)]
pub(crate) struct Path {
    version: Version,
    /// The receiver reads shared data.
    pub shares: bool,
    pub(super) loss: Loss,
    pub(super) limits: Limits,
    /// The port's speed, as of the latest turn and its answer.
    pub(super) speed: SpeedModel,
    /// The bytes that the receiver's measurement of the speed rests on.
    pub(super) measured_bytes: usize,
    hops: u32,
    /// From the end of one burst to the start of the next.
    turnaround: Duration,
    /// A net has kept the channel clear for a burst.
    has_been_in_net: bool,
    /// We have not yet waited for the receiver, and bursts have lost nothing but their first frames.
    may_blame_deafness: bool,
}

impl Path {
    /// `trip` is the opening exchange, which `speed` must have recorded already.
    pub fn new(
        offered: &OfferedFile,
        version: Version,
        trip: RoundTrip,
        speed: SpeedModel,
    ) -> Self {
        let terms = &offered.terms;
        let byte = speed.estimate().map_or(Duration::ZERO, |estimate| estimate.byte);
        let airtime = byte * trip.bytes as u32 * terms.hops;
        // Only part of the air time is taken off. That errs towards a long turnaround, which is the
        // safer side, since a needless poll can collide with the answer.
        let turnaround = trip.elapsed.saturating_sub(airtime * 3 / 4).max(trip.elapsed / 4);
        Self {
            version,
            shares: false,
            loss: Loss::default(),
            limits: Limits::new(offered, version),
            speed,
            measured_bytes: 0,
            hops: terms.hops,
            // On some modems the answer alone takes seconds, however short it is.
            turnaround: turnaround.min(terms.first_wait() + speed.least_frame() * terms.hops),
            has_been_in_net: false,
            may_blame_deafness: true,
        }
    }

    /// Takes the terms of the next burst. What was lost before there was a net has most likely collided with the
    /// stations that wanted one, and what was lost before we waited for the receiver has met a deaf radio. Neither
    /// says anything about noise.
    pub(super) fn note_grant(&mut self, grant: &Grant) {
        let is_new_net = grant.is_in_net && !std::mem::replace(&mut self.has_been_in_net, true);
        let is_first_wait = grant.has_waited && std::mem::take(&mut self.may_blame_deafness);
        if is_new_net || is_first_wait {
            self.loss = Loss::default();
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

    /// That of one frame of `bytes`, with any cost of its own.
    pub(super) fn frame_time(&self, bytes: usize) -> Duration {
        self.airtime(self.speed.weight(bytes))
    }

    pub(super) fn frames_in_turnaround(&self, frame_bytes: usize) -> usize {
        let frame_time = self.frame_time(frame_bytes).max(Duration::from_nanos(1));
        (self.turnaround.div_duration_f64(frame_time) as usize).min(MAX_BURST)
    }

    /// Whether a burst of `bytes` has had time to go out. `byte` is the receiver's measure of a
    /// byte's air time, and our own estimate serves without it. False if neither is known.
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

    /// Compares an answer's time with the air time of its burst of `bytes`. `elapsed` runs from the
    /// earliest that the burst can have started.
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
        self.may_blame_deafness &= burst.gaps == 0;
        // The report was made with the old turnaround.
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
            // A sample longer than the answer time includes a wait for another station, and is ignored.
            Turnaround::Took(sample)
                if self.speed.estimate().is_some()
                    && sample <= self.answer_time(Duration::ZERO) =>
            {
                // A sample far below the estimate shows that the opening was unluckily slow, so it counts double.
                let weight = if sample < self.turnaround / 2 { 2 } else { 4 };
                self.turnaround = (self.turnaround * (weight - 1) + sample) / weight;
            }
            // If the real turnaround has grown, every answer is overdue and gives no sample. So raise the estimate.
            Turnaround::Overdue => {
                self.turnaround = (self.turnaround * 9 / 8).min(LONGEST_TURNAROUND * self.hops);
            }
            Turnaround::Took(_) | Turnaround::Unknown => {}
        }
    }

    /// How many frames of `burst` can have been lost only to noise, or `None` if the burst says nothing about
    /// noise. Frames that a limit took are left out: counting them as noise would shorten frames for nothing.
    fn frames_exposed_to_noise(&self, burst: &BurstReport, was_paced: bool) -> Option<usize> {
        let has_pacing_ended = was_paced && self.limits.paced_queue().is_none();
        // Until data has arrived, a burst may vanish because its frames are too long for the path.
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

    /// The most frames that the TNC can be given at once. `None` if it is paced, or is on a serial
    /// port, where the buffer is counted in bytes.
    pub(super) fn unbroken_frames(&self, terms: &Terms) -> Option<usize> {
        (self.limits.paced_queue().is_none() && !terms.serial).then_some(LARGE_QUEUE)
    }

    /// How the TNC is to be given a burst of `frames`, of up to `bytes` each.
    pub(super) fn pace(&self, terms: &Terms, frames: usize, bytes: usize) -> Pace {
        let lead = match (self.limits.paced_queue(), self.unbroken_frames(terms)) {
            // Fill half the queue. The other half takes the frames that come while the TNC waits for the channel.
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
        // A receiver that cannot measure the speed waits for a turnaround before it takes a frame for lost.
        let margin = self
            .speed
            .estimate()
            .map_or(self.turnaround, |estimate| airtime.mul_f64(estimate.error));
        // We hear the first digipeater, and its traffic postpones the timer. Later ones may be out of range.
        let unheard = airtime * self.hops.saturating_sub(2);
        self.turnaround * 3 / 2 + ACCESS_ALLOWANCE + margin + unheard
    }

    /// How long the answer to an offer may take, if the offer is queued behind the end of a burst.
    pub fn opening_time(&self, paclen: usize) -> Duration {
        self.answer_time(Duration::ZERO) + self.turnaround / 2 + self.airtime(paclen * 2)
    }

    /// The most frames of `bytes` each that a burst may have. Pacing drifts by the error of the
    /// speed, so a burst is longer than the TNC's queue only as far as the speed is known.
    pub(super) fn feedable_frames(&self, terms: &Terms, bytes: usize) -> usize {
        let at_once = self.unbroken_frames(terms).unwrap_or((SMALL_BUFFER / bytes).max(1));
        let frames = match self.speed.estimate() {
            _ if self.limits.is_failing() => BLIND_FRAMES,
            Some(_) if self.measured_bytes > 0 => MAX_BURST,
            Some(estimate) => at_once.max(BLIND_FRAMES + (DRIFT_FRAMES / estimate.error) as usize),
            None => at_once,
        };
        frames.min(MAX_BURST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{
        fast::report::burst,
        testing::{TEN_MS_BYTES, new_path, offered, speed, terms},
    };
    use std::time::Instant;

    fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    fn millis(time: Duration) -> u64 {
        (time.as_secs_f64() * 1e3).round() as u64
    }

    /// A direct path with a turnaround of 2 s, after these bursts. A stated speed has an error of 1.2%.
    fn path(bitrate: Option<u32>, bursts: &[BurstReport]) -> Path {
        let mut path = new_path(&offered(100_000), bitrate);
        bursts.iter().for_each(|burst| _ = path.record(burst));
        path
    }

    /// A burst whose early answer shows that our TNC holds only so many frames.
    fn overflow(queue: usize) -> BurstReport {
        BurstReport { punctuality: Punctuality::Early, ..burst(90, queue) }
    }

    #[test]
    fn the_first_turnaround_is_the_opening_less_three_quarters_of_its_air_time_within_bounds() {
        for (name, bitrate, hops, elapsed, expected) in [
            ("160 bytes take 1.6 s", TEN_MS_BYTES, 1, 2400, 1200),
            ("twice that through a digipeater", TEN_MS_BYTES, 2, 4000, 1600),
            ("at least a quarter of the opening", TEN_MS_BYTES, 1, 1200, 300),
            ("at most the first wait", TEN_MS_BYTES, 1, 20_000, 5500),
            ("no known speed", None, 1, 2400, 2400),
        ] {
            let file = OfferedFile { terms: Terms { hops, ..terms() }, ..offered(1000) };
            let trip = RoundTrip { elapsed: ms(elapsed), bytes: 160, repeated_bytes: 0 };
            let path =
                Path::new(&file, Version::Two, trip, SpeedModel::new(bitrate, Instant::now()));
            assert_eq!(millis(path.turnaround()), expected, "{name}");
        }
    }

    #[test]
    fn the_turnaround_follows_usable_samples_and_grows_while_answers_are_overdue() {
        for (name, bitrate, turnaround, times, expected) in [
            ("a quarter of the way", TEN_MS_BYTES, Turnaround::Took(ms(1200)), 1, 1800),
            ("half way to a far shorter one", TEN_MS_BYTES, Turnaround::Took(ms(800)), 1, 1400),
            ("just within the answer time", TEN_MS_BYTES, Turnaround::Took(ms(3700)), 1, 2425),
            ("beyond it", TEN_MS_BYTES, Turnaround::Took(ms(3701)), 1, 2000),
            ("no known speed", None, Turnaround::Took(ms(1200)), 1, 2000),
            ("an eighth more", TEN_MS_BYTES, Turnaround::Overdue, 1, 2250),
            ("up to 10 s", TEN_MS_BYTES, Turnaround::Overdue, 20, 10_000),
        ] {
            let path = path(bitrate, &vec![BurstReport { turnaround, ..burst(4, 4) }; times]);
            assert_eq!(millis(path.turnaround()), expected, "{name}");
        }
    }

    #[test]
    fn an_answer_is_awaited_longer_at_an_unknown_speed_and_behind_a_second_digipeater() {
        // One and a half turnarounds and 700 ms, plus 1.2% of the burst's 10 s or else a turnaround.
        for (bitrate, hops, expected) in [
            (TEN_MS_BYTES, 1, 3820),
            (TEN_MS_BYTES, 2, 3820),
            (TEN_MS_BYTES, 3, 13_820),
            (None, 1, 5700),
        ] {
            let path = Path { hops, ..path(bitrate, &[]) };
            assert_eq!(millis(path.answer_time(ms(10_000))), expected, "{hops} hops");
        }
    }

    #[test]
    fn an_answer_is_early_before_its_burst_can_have_ended_and_late_after_the_answer_time() {
        // 1000 bytes take 10 s. The earliest answer is 1.2% sooner, plus 500 ms; the latest 3820 ms later.
        for (bitrate, elapsed, punctuality, may_have_ended) in [
            (TEN_MS_BYTES, 10_379, Punctuality::Early, false),
            (TEN_MS_BYTES, 10_381, Punctuality::OnTime, true),
            (TEN_MS_BYTES, 13_819, Punctuality::OnTime, true),
            (TEN_MS_BYTES, 13_821, Punctuality::Late, true),
            (None, 60_000, Punctuality::OnTime, false),
        ] {
            let path = path(bitrate, &[]);
            let found =
                (path.punctuality(1000, ms(elapsed)), path.may_have_ended(1000, None, ms(elapsed)));
            assert_eq!(found, (punctuality, may_have_ended), "{elapsed} ms");
        }
    }

    #[test]
    fn the_receivers_measure_of_the_speed_decides_whether_a_burst_may_have_ended() {
        let path = path(TEN_MS_BYTES, &[]);
        assert!(path.may_have_ended(1000, Some(ms(1)), ms(2000)));
        assert!(!path.may_have_ended(1000, Some(ms(20)), ms(15_000)));
    }

    #[test]
    fn a_tnc_is_fed_as_far_ahead_as_its_queue_allows() {
        // The frames have 100 bytes, so each takes a second.
        for (name, serial, bursts, frames, lead) in [
            ("all at once", false, &[][..], 96, 96),
            ("16 short of a full queue", false, &[], 97, 80),
            ("a frame short of 3000 bytes", true, &[], 97, 29),
            ("half a small queue", false, &[overflow(16)], 97, 8),
            ("half of 3000 bytes at most", false, &[overflow(60)], 97, 15),
        ] {
            let pace = path(TEN_MS_BYTES, bursts).pace(&Terms { serial, ..terms() }, frames, 100);
            assert_eq!(millis(pace.lead), lead * 1000, "{name}");
        }
        let share = |bitrate| path(bitrate, &[]).pace(&terms(), 97, 100).share;
        assert!((share(TEN_MS_BYTES) - 0.989).abs() < 1e-9 && share(None) == 0.0);
    }

    #[test]
    fn a_burst_outgrows_the_tncs_queue_only_as_far_as_the_speed_is_known() {
        // A pair 180 ms apart is off by up to 25 ms, so pacing drifts by three frames in 21.
        let paired = Path { speed: speed(Instant::now()), ..path(None, &[]) };
        let blank = BurstReport { longest_heard: 0, ..burst(4, 0) };
        for (name, path, serial, expected) in [
            ("a software modem's queue", path(None, &[]), false, 96),
            ("3000 bytes", path(None, &[]), true, 10),
            ("timed by a pair", paired.clone(), true, 4 + 21),
            ("timed by the receiver", Path { measured_bytes: 1000, ..paired }, true, 128),
            ("nothing has ever arrived", path(TEN_MS_BYTES, &[blank]), false, 4),
            ("one fade", path(TEN_MS_BYTES, &[burst(4, 4), blank]), false, 128),
            ("two in a row", path(TEN_MS_BYTES, &[burst(4, 4), blank, blank]), false, 4),
        ] {
            assert_eq!(path.feedable_frames(&Terms { serial, ..terms() }, 275), expected, "{name}");
        }
    }

    #[test]
    fn only_losses_that_no_limit_explains_count_as_noise() {
        let blank = BurstReport { longest_heard: 0, ..burst(4, 0) };
        let cut_probe =
            BurstReport { heard: 5, longest_heard: 8, damaged_len: Some(239), ..burst(6, 6) };
        let gappy = |heard| BurstReport { heard, gaps: 1, ..burst(14, 14) };
        // At 2.75 s a frame, or 0.5 s for the short ones, a turnaround holds none or four.
        let short = |heard| BurstReport { frame_bytes: 50, ..gappy(heard) };
        for (name, bursts, is_noise) in [
            ("a gap", &[gappy(13)][..], true),
            ("a lost last frame", &[burst(14, 13)], true),
            ("a tail that suggests a limit", &[burst(14, 7)], false),
            ("a tail that our TNC dropped", &[overflow(16)], false),
            ("a blank on a new path", &[blank], false),
            ("a blank after data has arrived", &[burst(4, 4), blank], true),
            (
                "a blank with damage",
                &[burst(4, 4), BurstReport { damaged_len: Some(99), ..blank }],
                false,
            ),
            ("a probe that was cut", &[cut_probe], false),
            ("paced frames, for half a turnaround", &[overflow(8), short(12)], false),
            ("more than those", &[overflow(8), short(11)], true),
            ("the burst that ends pacing", &[overflow(3), gappy(7)], false),
        ] {
            assert_eq!(path(TEN_MS_BYTES, bursts).loss.survival(275) < 1.0, is_noise, "{name}");
        }
    }
}
