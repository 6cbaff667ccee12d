//! Keeping every transmission within the operator's limit.
//!
//! A KISS TNC stays keyed for as long as it has frames, and says nothing about its speed. Speeds
//! that are measured from the arrival of frames cannot be relied on: a stalled cable makes frames
//! arrive together, and a status can be forged. So the length of a burst rests on our own clock
//! alone. If so many bytes were answered within so many seconds, they took no longer than that.

use super::{
    meter::JITTER,
    terms::{BITS_PER_BYTE, Precedent, RADIO_ROUND_TRIP, RoundTrip, SLOWEST_BITRATE, byte_time_at},
};
use std::time::{Duration, Instant};
use tracing::debug;

/// No TNC waits longer between keying up and its first frame: KISS can ask for 2.55 s at most.
const LONGEST_KEYUP_DELAY: Duration = Duration::from_secs(3);
/// However coarsely the gap between two frames was timed, a byte is given this share of its result.
const LEAST_SHARE_OF_PAIR: f64 = 0.75;
/// With no such gap to go by, a quick answer may show this many times the speed that is proven.
const CREDIBLE_GAIN: f64 = 2.0;
/// A TNC with the usual settings fails to take a clear channel in this time once in 100,000 tries.
pub(super) const CERTAIN_ACCESS: Duration = Duration::from_secs(4);
/// How long other stations can keep frames waiting in our TNC. Direwolf drops them after 60 s.
pub(super) const LONGEST_WAIT_FOR_CHANNEL: Duration = Duration::from_secs(120);

/// The speed that the two copies of the first answer have shown. Another station cannot make
/// frames come faster than the channel carries them.
#[derive(Clone, Copy, Debug)]
struct Paired {
    gap: Duration,
    bytes: usize,
}

impl Paired {
    /// Seconds for each byte.
    fn byte(self) -> f64 {
        self.gap.as_secs_f64() / self.bytes as f64
    }

    /// The most that this can be off by, through the timing of the two frames.
    fn error(self) -> f64 {
        JITTER / self.bytes as f64
    }

    /// Seconds for each byte, at the least.
    fn quickest_byte(self) -> f64 {
        (self.byte() - self.error()).max(0.0)
    }
}

/// The longest that a number of bytes can keep our transmitter keyed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct KeyupBound {
    /// Seconds for each byte in the quickest exchange so far, its key-ups included.
    proven: f64,
    /// The same for the latest burst that was answered without proof that all of it went out.
    unwitnessed: f64,
    /// Seconds for each byte by the operator's bit rate.
    stated: Option<f64>,
    paired: Option<Paired>,
    /// Whether the other station's answers prove that it has heard what they answer.
    has_proofs: bool,
    opening_seconds: f64,
    opening_bytes: f64,
    /// No true answer comes sooner after a burst has ended.
    quickest_answer: Duration,
}

impl KeyupBound {
    pub fn new(trip: RoundTrip, bitrate: Option<u32>, has_proofs: bool) -> Self {
        let paired = trip.pair.map(|(gap, bytes)| Paired { gap, bytes });
        let stated = bitrate.map(|bitrate| byte_time_at(bitrate).as_secs_f64());
        Self {
            proven: trip.slowest_byte().as_secs_f64(),
            unwitnessed: f64::INFINITY,
            stated,
            paired,
            has_proofs,
            opening_seconds: trip.elapsed.as_secs_f64(),
            opening_bytes: trip.bytes as f64,
            quickest_answer: trip.quickest_answer(),
        }
    }

    /// For a classic transfer. An answer to its header that came quicker than a radio allows may
    /// be left over from an earlier attempt, and proves nothing.
    pub fn classic(trip: RoundTrip, bitrate: Option<u32>) -> Self {
        let mut bound = Self::new(trip, bitrate, false);
        if trip.since_last_copy < RADIO_ROUND_TRIP {
            bound.proven = bound.proven.max(bound.slowest_byte());
        }
        bound
    }

    pub fn precedent(&self) -> Precedent {
        Precedent {
            slowest_byte: Duration::from_secs_f64(self.proven),
            quickest_answer: self.quickest_answer,
            pair: self.paired.map(|Paired { gap, bytes }| (gap, bytes)),
        }
    }

    /// A transmission of `bytes` lasts no longer than this.
    pub fn longest(&self, bytes: usize) -> Duration {
        let (bytes, Self { opening_seconds, opening_bytes, .. }) = (bytes as f64, *self);
        let at_speed = |byte: f64| {
            // The rest of the opening exchange went on two key-ups, of which one was ours.
            let delay = (opening_seconds - byte * opening_bytes) / 2.0;
            delay.clamp(0.0, LONGEST_KEYUP_DELAY.as_secs_f64()) + byte * bytes
        };
        let mut seconds = (self.proven * bytes).min(at_speed(self.slowest_byte()));
        if let Some(stated) = self.stated {
            seconds = seconds.max(stated * bytes);
        }
        if let Some(byte) = self.paired.filter(|_| !self.has_proofs).map(Paired::byte) {
            seconds = seconds.max(at_speed(byte).min(opening_seconds / opening_bytes * bytes));
        }
        Duration::from_secs_f64(seconds)
    }

    /// Seconds for each byte at the stated bit rate, or else at the slowest. Either gives way to a
    /// first answer that came more slowly still.
    fn slowest_byte(&self) -> f64 {
        let assumed = self.stated.unwrap_or(byte_time_at(SLOWEST_BITRATE).as_secs_f64());
        self.paired.filter(|paired| paired.quickest_byte() > assumed).map_or(assumed, Paired::byte)
    }

    /// The longest that one byte of a burst can take.
    pub fn byte_time(&self) -> Duration {
        Duration::from_secs_f64(
            self.proven.min(self.slowest_byte()).max(self.stated.unwrap_or(0.0)),
        )
    }

    /// Whether `bytes` can have been sent and answered in this time. An answer that proves nothing
    /// is believed only then, since it may have taken the channel before our TNC did.
    pub fn could_be_answered(&self, bytes: usize, elapsed: Duration) -> bool {
        let paired = self.paired.map(Paired::quickest_byte);
        // Without stuffing, a byte takes its eight bits.
        let stated = self.stated.map(|byte| byte * 8.0 / BITS_PER_BYTE);
        let airtime = stated.or(paired).unwrap_or(0.0) * bytes as f64;
        elapsed >= self.quickest_answer + Duration::from_secs_f64(airtime)
    }

    /// The same for an answer that echoes the data, which anyone who has the file can work out. It
    /// is stricter, because a doubtful answer of version 2 costs only a poll.
    pub fn is_credible(&self, bytes: usize, elapsed: Duration) -> bool {
        let airtime = match self.paired {
            _ if self.stated.is_some() => 0.0,
            Some(paired) => paired.byte() * LEAST_SHARE_OF_PAIR * bytes as f64,
            None if self.quickest_answer.is_zero() => 0.0,
            None => (self.proven * bytes as f64 / CREDIBLE_GAIN).min(CERTAIN_ACCESS.as_secs_f64()),
        };
        self.could_be_answered(bytes, elapsed)
            && elapsed >= self.quickest_answer + Duration::from_secs_f64(airtime)
    }

    /// Notes that the first burst, of `bytes`, took `elapsed`. The answer to a classic header may
    /// have been a stale one, so what that seemed to prove gives way.
    pub fn correct(&mut self, bytes: usize, elapsed: Duration) {
        self.proven = self.proven.max(elapsed.as_secs_f64() / bytes.max(1) as f64);
    }

    /// Notes that `bytes` were on the air, both ways, between queueing a burst and its answer.
    pub fn record(&mut self, bytes: usize, elapsed: Duration) {
        self.prove(elapsed.as_secs_f64() / bytes.max(1) as f64);
    }

    /// Notes that the TNC was given `bytes` at once, and had worked them off within `elapsed`.
    ///
    /// One that drops what it cannot hold will do so again, and stay keyed no longer. One that was
    /// reset meanwhile will not, so it takes two bursts in a row, and the slower counts.
    pub fn record_given(&mut self, bytes: usize, elapsed: Duration) {
        let sample = elapsed.as_secs_f64() / bytes.max(1) as f64;
        let earlier = std::mem::replace(&mut self.unwitnessed, sample);
        self.prove(sample.max(earlier));
    }

    fn prove(&mut self, byte: f64) {
        if byte < self.proven {
            self.proven = byte;
            // A gap that was timed too long would cast doubt on every answer.
            self.paired
                .take_if(|paired| self.has_proofs && byte < paired.byte() - paired.error() / 2.0);
            debug!("answers have proved {:.0} bit/s by our own clock; bursts may grow", 8.0 / byte);
        }
    }
}

/// What our TNC may still hold, because no answer has shown that it went out.
///
/// Frames that are queued behind it make one transmission with it. So it does not shrink as time
/// passes: it counts in full until the TNC must have fallen silent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Backlog {
    airtime: Duration,
    /// When the latest of it was queued.
    queued_at: Instant,
    /// Since when the channel has been silent, until that has lasted long enough for the TNC to start.
    waiting_since: Option<Instant>,
    clear_at: Instant,
}

impl Backlog {
    pub fn empty(now: Instant) -> Self {
        Self { airtime: Duration::ZERO, queued_at: now, waiting_since: None, clear_at: now }
    }

    pub fn airtime(&self, now: Instant) -> Duration {
        if now < self.clear_at { self.airtime } else { Duration::ZERO }
    }

    /// When the TNC must have sent it all.
    pub fn clear_at(&self) -> Instant {
        self.clear_at
    }

    /// Whether `airtime` more can be queued, and the transmission still end within `limit`.
    pub fn has_room(&self, airtime: Duration, limit: Duration, now: Instant) -> bool {
        let held = self.airtime(now);
        held.is_zero() || held + airtime <= limit
    }

    pub fn add(&mut self, airtime: Duration, now: Instant) {
        self.airtime = self.airtime(now) + airtime;
        self.clear_at = self.clear_at.max(now + CERTAIN_ACCESS) + airtime;
        self.queued_at = now;
        self.waiting_since = Some(now);
    }

    /// Something held the TNC back until then, such as the last frame of a neighbour's burst.
    pub fn postpone(&mut self, until: Instant) {
        if self.extend(until) {
            self.waiting_since = self.waiting_since.max(Some(until));
        }
    }

    /// The other station has said something that proves nothing. If the channel had not been
    /// clear for long, that may have taken it before our TNC could.
    pub fn note_unproven(&mut self, now: Instant) {
        self.waiting_since =
            self.waiting_since.filter(|&since| now - since < CERTAIN_ACCESS).map(|_| now);
        if self.waiting_since.is_some() {
            self.extend(now);
        }
    }

    /// False if it was over by then, or not yet queued.
    fn extend(&mut self, start: Instant) -> bool {
        let waiting = start > self.queued_at && start < self.clear_at;
        if waiting {
            let start = start.min(self.queued_at + LONGEST_WAIT_FOR_CHANNEL);
            self.clear_at = self.clear_at.max(start + CERTAIN_ACCESS + self.airtime);
        }
        waiting
    }

    /// An answer has shown that all but `left` has gone out.
    pub fn confirm(&mut self, left: Duration, now: Instant) {
        self.airtime = self.airtime.min(left);
        let access = if left.is_zero() { Duration::ZERO } else { CERTAIN_ACCESS };
        (self.queued_at, self.clear_at) = (now, self.clear_at.min(now + access + left));
        self.waiting_since = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// An opening of 200 bytes that took 3 s, whose answer's two copies came `gap` apart.
    fn opening(gap_millis: u64) -> RoundTrip {
        let pair = Some((Duration::from_millis(gap_millis), 25));
        RoundTrip {
            elapsed: SECOND * 3,
            since_last_copy: SECOND * 3,
            bytes: 200,
            pair,
            repeated_bytes: 0,
            known_quickest_answer: Duration::ZERO,
        }
    }

    fn seconds(bound: &KeyupBound, bytes: usize) -> f64 {
        (bound.longest(bytes).as_secs_f64() * 10.0).round() / 10.0
    }

    #[test]
    fn frames_that_arrive_together_prove_nothing() {
        for has_proofs in [true, false] {
            assert_eq!(seconds(&KeyupBound::new(opening(0), None, has_proofs), 2000), 30.0);
        }
    }

    #[test]
    fn the_quickest_answered_burst_sets_the_bound() {
        let mut bound = KeyupBound::new(opening(170), None, true);
        bound.record(2000, SECOND * 15);
        bound.record(2000, SECOND * 40);
        assert_eq!(seconds(&bound, 4000), 30.0);
    }

    #[test]
    fn a_stated_bit_rate_is_used_at_once_and_never_exceeded() {
        let mut bound = KeyupBound::new(opening(0), Some(1200), true);
        assert_eq!(seconds(&bound, 4000), 28.0);
        bound.record(2000, SECOND);
        assert_eq!(seconds(&bound, 4000), 27.2);
    }

    #[test]
    fn a_stated_bit_rate_that_is_too_high_gives_way_to_the_first_answer() {
        assert_eq!(seconds(&KeyupBound::new(opening(170), Some(9600), true), 4000), 28.0);
    }

    #[test]
    fn an_opening_that_was_held_up_still_allows_for_300_bits_a_second_unless_its_answer_was_slower()
    {
        let held_up =
            |gap| KeyupBound::new(RoundTrip { elapsed: SECOND * 60, ..opening(gap) }, None, true);
        assert_eq!([0, 1500].map(|gap| seconds(&held_up(gap), 1000)), [30.2, 63.0]);
    }

    #[test]
    fn answers_without_proofs_cannot_show_more_speed_than_their_own_frames_have() {
        let mut bound = KeyupBound::new(opening(170), None, false);
        assert!(
            !bound.could_be_answered(2000, SECOND * 11)
                && bound.could_be_answered(2000, SECOND * 13)
        );
        bound.record(2000, SECOND);
        assert_eq!(seconds(&bound, 4000), 28.0);
    }

    #[test]
    fn an_echo_is_credible_only_once_the_burst_can_have_gone_out() {
        let credible = |gap: Option<u64>, millis| {
            let trip = RoundTrip { pair: gap.and_then(|gap| opening(gap).pair), ..opening(0) };
            KeyupBound::new(trip, None, true).is_credible(2000, Duration::from_millis(millis))
        };
        assert_eq!([1000, 2700].map(|millis| credible(Some(21), millis)), [false, true]);
        assert_eq!([4000, 4500].map(|millis| credible(None, millis)), [false, true]);
    }

    #[test]
    fn a_stale_answer_to_a_second_opening_loosens_nothing() {
        let first = opening(170);
        let stale =
            RoundTrip { elapsed: SECOND / 20, since_last_copy: SECOND / 20, pair: None, ..first };
        for known in [first.precedent(), KeyupBound::new(first, None, true).precedent()] {
            let bound = KeyupBound::new(stale.no_faster_than(known), None, true);
            assert_eq!(seconds(&bound, 2000), 30.0);
            assert!(
                !bound.could_be_answered(1, SECOND / 10)
                    && !bound.could_be_answered(2000, SECOND * 11)
            );
        }
    }

    #[test]
    fn on_a_cable_a_slow_opening_casts_no_doubt_on_a_quick_answer() {
        let believed = |trip| KeyupBound::new(trip, None, true).is_credible(2000, SECOND / 100);
        assert_eq!([opening(170), opening(170).over_cable()].map(believed), [false, true]);
        assert_eq!(seconds(&KeyupBound::new(opening(170).over_cable(), None, true), 2000), 30.0);
    }

    #[test]
    fn a_classic_opening_gives_way_to_the_first_burst() {
        let at_once =
            RoundTrip { elapsed: SECOND / 10, since_last_copy: SECOND / 10, ..opening(0) };
        assert_eq!(seconds(&KeyupBound::classic(at_once, None), 1000), 27.2);
        let mut bound = KeyupBound::classic(opening(0), None);
        bound.correct(1000, SECOND * 25);
        assert_eq!(seconds(&bound, 1000), 25.0);
    }

    #[test]
    fn a_backlog_counts_in_full_until_it_must_be_over() {
        let start = Instant::now();
        let mut backlog = Backlog::empty(start);
        backlog.add(SECOND * 20, start);
        backlog.postpone(start + SECOND * 5);
        assert_eq!(
            [28, 29].map(|at| backlog.airtime(start + SECOND * at)),
            [SECOND * 20, Duration::ZERO]
        );
        assert_eq!(
            [10, 11].map(|more| backlog.has_room(SECOND * more, SECOND * 30, start)),
            [true, false]
        );

        backlog.confirm(SECOND * 2, start + SECOND * 10);
        assert_eq!(
            [15, 16].map(|at| backlog.airtime(start + SECOND * at)),
            [SECOND * 2, Duration::ZERO]
        );
    }

    #[test]
    fn the_other_station_holds_a_backlog_back_only_until_it_leaves_the_channel_clear() {
        let start = Instant::now();
        let mut backlog = Backlog::empty(start);
        backlog.add(SECOND * 20, start);
        [1, 3, 10, 11].into_iter().for_each(|at| backlog.note_unproven(start + SECOND * at));
        assert_eq!(backlog.clear_at(), start + SECOND * 27);
    }
}
