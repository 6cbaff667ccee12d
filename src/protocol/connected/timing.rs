//! T1 over KISS: the wait for an answer to frames that may still be in the TNC.

use crate::protocol::{Tick, terms::BYTE_AT_1200};
use std::time::{Duration, Instant};

/// A burst shorter than this is mostly turnaround, and says little about the speed.
const MEASURABLE_BYTES: usize = 100;
/// A burst this long gives a sample that is good enough to replace the guessed speed.
const RELIABLE_BYTES: usize = 500;
/// After a frame of another station's burst, T1 allows this many more bytes for the burst's next frame.
const BURST_GAP_BYTES: usize = 500;
/// Two key-ups with a TNC's usual delays, and no wait for the channel.
const BARE_TURNAROUND: Duration = Duration::from_millis(1000);
/// Two waits for a clear channel seldom add more than this to an exchange, with a TNC's usual persistence.
const UNLUCKY_TURNAROUND: Duration = Duration::from_secs(4);
/// Other stations' traffic holds the timer back for at most this long.
const MAX_POSTPONEMENT: Duration = Duration::from_secs(150);
/// Each repeat adds this share of the first wait, up to so many times that wait.
const BACKOFF_STEP: f64 = 0.25;
const LONGEST_BACKOFF: f64 = 3.0;
/// Up to this share is added at random, so that stations that collided do not stay in step.
const JITTER: f64 = 1.0 / 3.0;
/// Bit stuffing and the estimate's error.
const AIRTIME_MARGIN: f64 = 1.05;
/// The channel may be this many times slower than it seems: 300 bit/s taken for 1200, and a margin.
const SLOWEST_FACTOR: u32 = 5;
/// It may be this many times faster than measured, or than guessed: 115,200 bit/s taken for 1200.
const FASTEST_IF_MEASURED: u32 = 2;
const FASTEST_IF_GUESSED: u32 = 100;
/// Frames that take this many times as long as reckoned show a slower channel. A lost frame only doubles a gap.
const OVERRATED_FACTOR: u32 = 3;

/// Something sent that calls for an answer.
#[derive(Clone, Copy, Debug)]
struct Awaited {
    /// When the first attempt was queued, and its bytes on the air.
    queued_at: Instant,
    bytes: usize,
    /// The earliest that the latest attempt can have started, and how long it takes on the air.
    started: Instant,
    airtime: Duration,
    /// How long after that the answer may take.
    wait: Duration,
    deadline: Instant,
    /// Traffic moves the deadline no further than this.
    max_deadline: Instant,
    /// The latest attempt is still waiting for the transmitter.
    is_unsent: bool,
    has_run_out: bool,
}

#[derive(Debug)]
pub(super) struct Timing {
    /// The time that a byte takes over the whole path.
    byte: Duration,
    /// The air time of the latest burst that gave a reliable sample. Until there is one, the speed is a guess.
    timed_burst: Option<Duration>,
    /// The other station's frames come far more slowly than `byte` would have them.
    is_overrated: bool,
    jitter: fastrand::Rng,
    awaited: Option<Awaited>,
    /// Attempts after the first.
    pub repeats: u32,
}

impl Timing {
    pub fn new(hops: u32, seed: u64) -> Self {
        Self {
            byte: BYTE_AT_1200 * hops,
            timed_burst: None,
            is_overrated: false,
            jitter: fastrand::Rng::with_seed(seed),
            awaited: None,
            repeats: 0,
        }
    }

    pub fn is_measured(&self) -> bool {
        self.timed_burst.is_some()
    }

    pub fn airtime(&self, bytes: usize) -> Duration {
        self.byte * bytes as u32
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.awaited.map(|awaited| awaited.deadline)
    }

    /// Times `bytes` that have just been queued. If something is awaited already, they repeat it.
    /// Until the speed is measured, each is taken to need at least `guessed_byte`.
    pub fn start(&mut self, bytes: usize, guessed_byte: Duration, frack: Duration, now: Instant) {
        self.repeats = if self.awaited.is_some() { self.repeats + 1 } else { 0 };
        let backoff = (1.0 + f64::from(self.repeats) * BACKOFF_STEP).min(LONGEST_BACKOFF);
        let wait = frack.mul_f64(backoff + self.jitter.f64() * JITTER);
        // The channel may be slower than it seems, and repeats must not come faster than they go out.
        let slowness = (1 + self.repeats * 2).min(SLOWEST_FACTOR);
        let least = if self.is_measured() { Duration::ZERO } else { guessed_byte * bytes as u32 };
        let airtime = (self.airtime(bytes) * slowness).max(least).mul_f64(AIRTIME_MARGIN);
        let (queued_at, bytes) =
            self.awaited.map_or((now, bytes), |first| (first.queued_at, first.bytes));
        let deadline = now + airtime + wait;
        let max_deadline = deadline + MAX_POSTPONEMENT;
        self.awaited = Some(Awaited {
            queued_at,
            bytes,
            started: now,
            airtime,
            wait,
            deadline,
            max_deadline,
            is_unsent: false,
            has_run_out: false,
        });
    }

    /// The attempt that has just been timed has yet to be given to the TNC.
    pub fn note_unsent(&mut self) {
        if let Some(awaited) = &mut self.awaited {
            awaited.is_unsent = true;
        }
    }

    /// The other station's frames of so many `bytes` follow each other at this `interval`.
    pub fn note_peer_frames(&mut self, bytes: usize, interval: Duration) {
        self.is_overrated = interval > self.airtime(bytes) * OVERRATED_FACTOR;
    }

    /// All frames that waited have been given to the TNC, which has `ahead` of others to send first.
    pub fn note_given(&mut self, ahead: Duration, now: Instant) {
        let Some(awaited) = self.awaited.as_mut().filter(|awaited| awaited.is_unsent) else {
            return;
        };
        let delay = now + ahead - awaited.started;
        awaited.is_unsent = false;
        awaited.started += delay;
        awaited.deadline += delay;
        awaited.max_deadline += delay;
        if self.repeats == 0 {
            awaited.queued_at = now;
        }
    }

    /// Whether the latest [`Self::check`] found that T1 had run out.
    pub fn has_run_out(&self) -> bool {
        self.awaited.is_some_and(|awaited| awaited.has_run_out)
    }

    /// Whether the first attempt may still be on the air.
    pub fn is_on_air(&self, now: Instant) -> bool {
        self.repeats == 0 && self.awaited.is_some_and(|it| now < it.started + it.airtime)
    }

    /// Ends the wait by `at`, since a frame from the other station has shown that ours have gone out.
    pub fn hasten(&mut self, at: Instant) {
        if let Some(awaited) = &mut self.awaited {
            awaited.deadline = awaited.deadline.min(at);
            awaited.airtime = Duration::ZERO;
        }
    }

    /// Whether our frames cannot have gone out yet, so that an answer now must be to something earlier.
    pub fn is_too_soon(&self, now: Instant) -> bool {
        let Some(Awaited { queued_at, bytes, .. }) = self.awaited else { return false };
        let least = match self.timed_burst {
            // So short a sample may have been all turnaround, and then a longer burst takes no longer.
            Some(timed) if timed < UNLUCKY_TURNAROUND => {
                self.airtime(bytes).min(timed) / FASTEST_IF_MEASURED
            }
            Some(_) => self.airtime(bytes) / FASTEST_IF_MEASURED,
            None => self.airtime(bytes) / FASTEST_IF_GUESSED,
        };
        now < queued_at + least
    }

    /// Returns whether T1 has run out, after allowing for other stations' traffic.
    pub fn check(&mut self, tick: Tick) -> bool {
        let burst_gap = if tick.in_burst { self.airtime(BURST_GAP_BYTES) } else { Duration::ZERO };
        let Some(awaited) = &mut self.awaited else { return false };
        let Awaited { started, airtime, .. } = *awaited;
        if let Some(heard) = tick.traffic.filter(|&heard| heard > started && !airtime.is_zero()) {
            // The channel is half-duplex. If we heard traffic while our frames were due on the air, they had not begun.
            let waiting = heard < started + airtime;
            if waiting {
                awaited.started = heard;
            }
            if waiting || tick.in_burst {
                let answered = heard
                    + burst_gap
                    + awaited.wait
                    + if waiting { airtime } else { Duration::ZERO };
                awaited.deadline = answered.min(awaited.max_deadline).max(awaited.deadline);
            }
        }
        awaited.has_run_out = !awaited.is_unsent && tick.now >= awaited.deadline;
        awaited.has_run_out
    }

    /// Stops the timer, and learns the speed from the answer's time. Delays only ever add to that
    /// time, so the estimate falls more readily than it rises.
    pub fn answered(&mut self, now: Instant) {
        let Some(awaited) = self.awaited.take().filter(|it| it.bytes >= MEASURABLE_BYTES) else {
            return;
        };
        let Awaited { queued_at: at, bytes, has_run_out, .. } = awaited;
        // Once T1 has run out, the time may be our own wait for a lost frame, and far more than the burst took.
        // That is unless the channel is known to be slower than T1 reckons.
        let is_late = self.repeats > 0 || has_run_out;
        let is_reliable = bytes >= RELIABLE_BYTES && (!is_late || self.is_overrated);
        let sample = (now - at).saturating_sub(BARE_TURNAROUND).max((now - at) / 2) / bytes as u32;
        self.byte = match sample.checked_sub(self.byte) {
            _ if is_reliable && !self.is_measured() => sample,
            Some(excess) => self.byte + excess.min(self.byte) / 4,
            None => (self.byte + sample * 3) / 4,
        };
        if is_reliable {
            self.timed_burst = Some(sample * bytes as u32);
        }
    }

    pub fn stop(&mut self) {
        self.awaited = None;
    }
}
