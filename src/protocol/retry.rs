//! When to repeat something that got no answer, and when to stop.

use super::Tick;
use std::time::{Duration, Instant};
use tracing::trace;

/// Each wait is this many times the one before, as in the original programs.
const BACKOFF: f64 = 1.5;
/// Another station's burst holds a repeat back for at most this many times its wait.
const MAX_POSTPONEMENT: u32 = 4;
/// Time on a busy channel does not count as silence, up to this many times the silence that ends a transfer.
const MAX_STRETCH: u32 = 7;
/// The original receiver repeats its last acknowledgement only after hearing nothing at all for a
/// timeout, so our waits must grow well beyond that.
const LONGEST_WAIT_IN_TIMEOUTS: u32 = 3;
/// A repeat that gets its turn within this time was not held back. It only waited for the computer.
const PROMPT_GRANT: Duration = Duration::from_secs(1);
/// The most that is added to a wait at random, as a share of it: between two stations, among several,
/// and among many.
const JITTER: f64 = 0.2;
const SCATTERED_JITTER: f64 = 0.8;
const CONTENDED_JITTER: f64 = 1.5;

/// How long a station waits for its peer: `--timeout-seconds` and `--timeout-retries`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Patience {
    pub timeout: Duration,
    pub retries: u32,
}

impl Patience {
    pub const DEFAULT: Self = Self { timeout: Duration::from_secs(10), retries: 5 };
    pub const MAX_TIMEOUT_SECONDS: u32 = 120;
    pub const MAX_RETRIES: u32 = 20;
    pub const MAX_SILENCE: Duration = Duration::from_secs(3600);

    /// What a peer's header asks for, within limits.
    pub fn requested(seconds: u32, retries: u32) -> Self {
        let timeout = Duration::from_secs(seconds.clamp(1, Self::MAX_TIMEOUT_SECONDS).into());
        Self { timeout, retries: retries.min(Self::MAX_RETRIES) }
    }

    /// The silence that ends a transfer: the timeout and each retry, backing off, up to an hour.
    pub fn silence(self) -> Duration {
        let waits: f64 =
            (0..=self.retries.min(Self::MAX_RETRIES)).map(|n| BACKOFF.powi(n as i32)).sum();
        self.timeout.mul_f64(waits).min(Self::MAX_SILENCE)
    }
}

/// What to do when a [`Retry`] timer fires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Wait,
    Repeat,
    GiveUp,
}

/// The timer for one outstanding prompt: something sent that calls for an answer.
///
/// It backs off, holds back while others use the channel (our frames, or the answer, are then
/// still waiting in a TNC), and gives up only on silence, never on slow progress.
#[derive(Debug)]
pub(crate) struct Retry {
    patience: Patience,
    jitter: fastrand::Rng,
    contended: bool,
    /// The most that is added to a wait at random, as a share of it.
    most_jitter: f64,
    is_eager: bool,
    /// There are signs of stations out of our range. Our repeats then collide with their frames, and
    /// only backing off lets anyone through.
    may_collide: bool,
    silent_since: Instant,
    /// How much of the time from `silent_since` to `checked` the channel was busy. That does not count as silence.
    busy_time: Duration,
    checked: Instant,
    /// How long a repeat has waited for the transmitter since then.
    held_back: Duration,
    repeats: u32,
    /// When the prompt is thought to have started on the air, and how long it takes there.
    started: Instant,
    airtime: Duration,
    /// How long after the prompt's end the answer may take.
    wait: Duration,
    deadline: Instant,
    /// Traffic moves the deadline no further than this.
    max_deadline: Instant,
}

impl Retry {
    pub fn new(patience: Patience, seed: u64, now: Instant) -> Self {
        Self {
            patience,
            jitter: fastrand::Rng::with_seed(seed),
            contended: false,
            most_jitter: JITTER,
            is_eager: false,
            may_collide: false,
            silent_since: now,
            busy_time: Duration::ZERO,
            checked: now,
            held_back: Duration::ZERO,
            repeats: 0,
            started: now,
            airtime: Duration::ZERO,
            wait: Duration::ZERO,
            deadline: now,
            max_deadline: now,
        }
    }

    /// For prompts that many stations may send at the same moment: spreads the repeats widely.
    pub fn contended(self) -> Self {
        Self { contended: true, most_jitter: CONTENDED_JITTER, ..self }
    }

    /// For prompts that several stations may happen to send at the same moment.
    pub fn scattered(self) -> Self {
        Self { most_jitter: SCATTERED_JITTER, ..self }
    }

    /// For short prompts: backs off less, so that the end of a fade is soon noticed.
    pub fn eager(self) -> Self {
        Self { is_eager: true, ..self }
    }

    /// Starts counting the silence afresh.
    pub fn excuse(&mut self, now: Instant) {
        self.silent_since = now;
        self.checked = now;
        self.held_back = Duration::ZERO;
        self.busy_time = Duration::ZERO;
    }

    /// The answer to the prompt that has just been timed must wait this long for its turn in a net.
    pub fn allow_for(&mut self, delay: Duration) {
        self.wait_at_least_until(self.deadline + delay);
    }

    pub fn wait_at_least_until(&mut self, time: Instant) {
        self.deadline = self.deadline.max(time);
        self.max_deadline = self.max_deadline.max(time);
    }

    /// Sets the wait of the next repeat, allowing for the back-off that [`Self::repeat`] applies.
    pub fn set_wait(&mut self, wait: Duration) {
        self.wait = wait.div_f64(BACKOFF);
    }

    /// Times a new prompt that takes `airtime`, and is answered within `wait` of its end.
    pub fn start(&mut self, airtime: Duration, wait: Duration, now: Instant) {
        self.repeats = 0;
        self.may_collide = false;
        self.wait = wait;
        self.excuse(now);
        self.arm(airtime, now);
    }

    /// Times a repeat, which takes `airtime`.
    pub fn repeat(&mut self, airtime: Duration, now: Instant) {
        self.repeats += 1;
        self.held_back = (now - self.checked).saturating_sub(PROMPT_GRANT);
        // If bursts have pushed the deadline to its limit, the channel is busy, and a station that
        // backed off further would never be heard. A contended prompt backs off even so.
        if self.deadline < self.max_deadline || self.contended || self.may_collide {
            let timeouts =
                if self.is_eager && !self.may_collide { 1 } else { LONGEST_WAIT_IN_TIMEOUTS };
            let ceiling = self.wait.max(self.patience.timeout * timeouts);
            self.wait = self.wait.mul_f64(BACKOFF).min(ceiling);
        }
        self.arm(airtime, now);
    }

    fn arm(&mut self, airtime: Duration, now: Instant) {
        self.started = now;
        self.airtime = airtime;
        self.deadline = now + airtime + self.jittered();
        self.max_deadline = self.deadline + airtime * 2 + self.wait * MAX_POSTPONEMENT;
    }

    /// The wait plus a random share, so that stations that collided do not repeat in step.
    fn jittered(&mut self) -> Duration {
        // One lost prompt is more likely to be noise than a collision, unless it is contended.
        let most = if self.repeats == 0 && !self.contended { JITTER } else { self.most_jitter };
        self.wait.mul_f64(1.0 + self.jitter.f64() * most)
    }

    /// Whether others have crowded the channel since the prompt.
    pub fn was_crowded(&self) -> bool {
        !self.busy_time.is_zero()
    }

    /// How often the current prompt was repeated.
    pub fn repeats(&self) -> u32 {
        self.repeats
    }

    /// When the prompt is thought to have reached the air.
    pub fn started(&self) -> Instant {
        self.started
    }

    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    /// Takes note of other stations' traffic.
    pub fn observe(&mut self, tick: Tick) {
        let Self { started, airtime, .. } = *self;
        let Some(heard) = tick.traffic.filter(|&heard| heard > started) else { return };
        self.may_collide = !tick.in_burst && tick.hidden_station > Some(started);
        // The channel is half-duplex. If we heard traffic while our prompt was due on the air, it had not begun.
        let left = if heard < started + airtime { airtime } else { Duration::ZERO };
        if !left.is_zero() {
            self.started = heard;
        }
        if left.is_zero() && !tick.in_burst {
            // Short frames leave gaps for our repeat, and holding it back long would only let more of them in.
            self.max_deadline = self.max_deadline.min(self.deadline + self.wait / 2);
        }
        if heard + left + self.wait > self.deadline {
            trace!("holding a repeat back for other stations' traffic");
            self.deadline = (heard + left + self.jittered()).min(self.max_deadline);
        }
    }

    pub fn check(&mut self, tick: Tick) -> Verdict {
        let since = std::mem::replace(&mut self.checked, tick.now);
        self.observe(tick);
        let held_back = std::mem::take(&mut self.held_back);
        if tick.traffic > Some(since) {
            // The peer cannot answer while the channel has no pause, nor before it has been asked.
            // Nor is it silent while it gives turns, or listens to a station that drowns us out.
            let is_occupied = tick.is_member || tick.foreign_answer > Some(since);
            let had_no_pause = tick.in_burst || is_occupied || self.deadline == self.max_deadline;
            let busy = if had_no_pause { tick.now - since } else { held_back };
            self.busy_time = (self.busy_time + busy).min(self.patience.silence() * MAX_STRETCH);
        }
        if tick.now < self.deadline && !tick.is_invited {
            Verdict::Wait
        } else if self.repeats >= self.patience.retries
            && tick.now >= self.silent_since + self.patience.silence() + self.busy_time
        {
            Verdict::GiveUp
        } else {
            Verdict::Repeat
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn started(patience: Patience) -> (Retry, Instant) {
        let start = Instant::now();
        let mut retry = Retry::new(patience, 1, start);
        retry.start(Duration::ZERO, patience.timeout, start);
        (retry, start)
    }

    #[test]
    fn silence_gets_exactly_the_retries_asked_for() {
        let (mut retry, _) = started(Patience { timeout: SECOND, retries: 2 });
        while retry.check(Tick::quiet(retry.deadline())) == Verdict::Repeat {
            retry.repeat(Duration::ZERO, retry.deadline());
        }
        assert_eq!(retry.repeats(), 2);
    }

    #[test]
    fn a_busy_channel_holds_a_repeat_back_but_not_for_ever() {
        let (mut retry, start) = started(Patience::DEFAULT);
        let busy = |now| Tick { traffic: Some(now), in_burst: true, ..Tick::quiet(now) };
        while retry.check(busy(retry.deadline())) == Verdict::Wait {}
        assert!((50..=52).contains(&(retry.deadline() - start).as_secs()));
    }

    #[test]
    fn on_a_busy_channel_a_poll_backs_off_only_for_hidden_stations() {
        for (is_hidden, longest_wait) in [(false, 4), (true, 30)] {
            let start = Instant::now();
            let mut retry = Retry::new(Patience::DEFAULT, 1, start).eager();
            retry.start(Duration::ZERO, SECOND * 4, start);
            while retry.repeats() < 6 {
                let now = retry.deadline();
                let hidden_station = is_hidden.then_some(now);
                let tick = Tick { traffic: Some(now), hidden_station, ..Tick::quiet(now) };
                if retry.check(tick) == Verdict::Repeat {
                    retry.repeat(Duration::ZERO, now);
                }
            }
            assert_eq!(retry.wait, SECOND * longest_wait);
        }
    }

    #[test]
    fn a_wait_for_our_transmitter_is_not_the_peers_silence_unless_nothing_is_heard() {
        for (is_heard, verdict) in [(true, Verdict::Repeat), (false, Verdict::GiveUp)] {
            let (mut retry, start) = started(Patience { timeout: SECOND * 10, retries: 1 });
            retry.start(Duration::ZERO, SECOND * 2, start);
            assert_eq!(retry.check(Tick::quiet(retry.deadline())), Verdict::Repeat);
            let granted = retry.deadline() + SECOND * 100;
            retry.repeat(Duration::ZERO, granted);
            let traffic = is_heard.then_some(granted - SECOND);
            assert_eq!(retry.check(Tick { traffic, ..Tick::quiet(retry.deadline()) }), verdict);
        }
    }

    #[test]
    fn one_beacon_and_a_prompt_turn_make_no_crowd() {
        let (mut retry, _) = started(Patience::DEFAULT);
        assert_eq!(retry.check(Tick::quiet(retry.deadline())), Verdict::Repeat);
        let granted = retry.deadline() + SECOND / 100;
        retry.repeat(Duration::ZERO, granted);
        retry.check(Tick { traffic: Some(granted + SECOND), ..Tick::quiet(retry.deadline()) });
        assert!(!retry.was_crowded());
    }

    #[test]
    fn a_header_cannot_ask_for_endless_patience() {
        assert_eq!(Patience::requested(u32::MAX, u32::MAX).silence(), SECOND * 3600);
        assert_eq!(Patience::requested(0, 0).silence(), SECOND);
    }
}
