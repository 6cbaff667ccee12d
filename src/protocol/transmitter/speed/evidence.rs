//! What answers and heard frames have lately shown about a port's speed.

use crate::protocol::{
    meter::JITTER,
    terms::{SLOWEST_BITRATE, byte_time_at},
};
use std::time::{Duration, Instant};

/// Evidence is kept for between one and two of these, since the operator can change the modem's
/// mode. It spans several of the longest bursts, so a running transfer renews it in time.
pub(crate) const GENERATION: Duration = Duration::from_secs(300);
/// Bit stuffing and clocks leave the best measurement this uncertain, as a share.
pub(super) const LEAST_ERROR: f64 = 0.012;
/// An estimate with this many times the error of the present one replaces it only if they disagree.
const COARSER: f64 = 2.0;

/// The air time of a byte, within a share `error` either way.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct ByteTime {
    pub byte: Duration,
    pub error: f64,
}

impl ByteTime {
    /// As well as a byte's time can be known.
    pub fn exactly(byte: Duration) -> Self {
        Self { byte, error: LEAST_ERROR }
    }

    /// Whether this says nothing that `present` does not say more exactly.
    pub(super) fn adds_nothing_to(self, present: Self) -> bool {
        let margin = self.byte.mul_f64(self.error) + present.byte.mul_f64(present.error);
        self.error > present.error * COARSER && self.byte.abs_diff(present.byte) <= margin
    }
}

/// The speed that the two copies of an answer have shown. Another station cannot make frames come
/// faster than the channel carries them, so this is a check on the answers that it gives later.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pair {
    pub byte: Duration,
    /// The most that this can be off by, through the timing of the two frames.
    pub error: Duration,
}

impl Pair {
    pub fn new(gap: Duration, bytes: usize) -> Self {
        let bytes = bytes.max(1) as u32;
        Self { byte: gap / bytes, error: Duration::from_secs_f64(JITTER) / bytes }
    }

    pub fn quickest_byte(self) -> Duration {
        self.byte.saturating_sub(self.error)
    }

    /// The least time for so many `bytes`, at the pair's speed `byte`. A pair that is slower than any usual channel
    /// may show only what a frame costs.
    pub fn least_time(byte: Duration, bytes: usize) -> Duration {
        byte.min(byte_time_at(SLOWEST_BITRATE)) * bytes as u32
    }

    pub fn estimate(self) -> ByteTime {
        let error = self.error.div_duration_f64(self.byte).clamp(LEAST_ERROR, 1.0);
        ByteTime { byte: self.byte, error }
    }
}

/// Frames and their answer, timed by our own clock. Exchanges are ordered by their time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Exchange {
    pub elapsed: Duration,
    /// The air bytes of both directions.
    pub bytes: usize,
}

impl Exchange {
    /// A byte cannot have taken longer than this.
    pub fn slowest_byte(self) -> Duration {
        self.elapsed / self.bytes.max(1) as u32
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Evidence {
    /// The least time for each byte that an exchange has taken, its key-ups included.
    pub proven_byte: Option<Duration>,
    /// The least time for each frame that an exchange has taken, or by which one frame has followed another.
    pub proven_frame: Option<Duration>,
    /// As `proven_byte`, for the latest burst that was answered without proof that all of it went out.
    pub unwitnessed_byte: Option<Duration>,
    /// Stands in for a proof until there is one.
    pub assumed_byte: Option<Duration>,
    /// The least time for each byte that an exchange has taken beyond a usual turnaround.
    pub guessed_byte: Option<Duration>,
    /// The same with the turnaround left in. It is no proof, since the answer may have been to something older.
    pub timed_byte: Option<Duration>,
    pub quickest_exchange: Option<Exchange>,
    pub pair: Option<Pair>,
    /// From a pair, or from what a receiver reports of our bursts.
    pub estimate: Option<ByteTime>,
    /// From other stations' bursts, as we hear them.
    pub heard_byte: Option<Duration>,
    /// The least time for each byte by which a heard frame has followed the one before.
    pub spacing_byte: Option<Duration>,
    /// The least time by which a heard frame has followed the one before.
    pub heard_frame: Option<Duration>,
    /// The longest that a frame can take by such gaps, which a cable may have shortened.
    pub heard_frame_bound: Option<Duration>,
    /// The time from our latest status to the first frame of the burst that it drew.
    pub latest_reply: Option<Duration>,
}

/// Lowers `least` to `sample`, or starts it there.
pub(super) fn lower<T: Ord + Copy>(least: &mut Option<T>, sample: T) {
    *least = Some(least.map_or(sample, |least| least.min(sample)));
}

/// Evidence that is forgotten unless it is renewed.
#[derive(Clone, Copy, Debug)]
pub(super) struct Recent {
    /// That of this generation and the one before.
    all: Evidence,
    /// That of this generation alone.
    fresh: Evidence,
    fresh_since: Instant,
}

impl Recent {
    pub fn new(now: Instant) -> Self {
        Self { all: Evidence::default(), fresh: Evidence::default(), fresh_since: now }
    }

    pub fn get(&self) -> &Evidence {
        &self.all
    }

    pub fn update(&mut self, change: impl Fn(&mut Evidence)) {
        change(&mut self.all);
        change(&mut self.fresh);
    }

    pub fn age(&mut self, excused: Duration, now: Instant) {
        self.fresh_since += excused;
        let age = now - self.fresh_since;
        if age >= GENERATION * 2 {
            *self = Self::new(now);
        } else if age >= GENERATION {
            self.all = std::mem::take(&mut self.fresh);
            self.fresh_since += GENERATION;
        }
    }
}
