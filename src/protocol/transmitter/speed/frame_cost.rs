//! What a frame costs beside its bytes.
//!
//! Some modems take the same time for any frame, and others send a long preamble with each. A byte's time that was
//! measured on long frames then makes short ones seem far cheaper than they are. Two points describe both kinds: the
//! time of a short frame, which a pair of answers shows, and the length of the frames that the speed was proved with.

use super::FULL_FRAME;
use std::time::Duration;

/// A short frame counts as costly if it takes this many times as long as its bytes, and this much longer.
/// Less than that is within the error of timing two frames.
const COSTLY_FACTOR: f64 = 1.5;
const COSTLY_EXCESS: Duration = Duration::from_millis(250);
/// A frame that has taken less than this share of the short one's time shows that a stall has stretched that.
const REFUTING_SHARE: f64 = 0.8;
/// The air bytes of a status.
const STATUS: usize = 31;
/// The least that two radios take to key up, one after the other.
const TWO_KEYUPS: Duration = Duration::from_millis(600);
/// A sender that waits for our radio to recover makes any quicker frames look as if they had a fixed time.
const LEAST_TELLING_FRAME: Duration = Duration::from_millis(2200);

#[derive(Clone, Copy, Debug)]
pub(super) struct FrameCost {
    /// How long a frame of `short` air bytes takes.
    pub time: Duration,
    short: usize,
    /// The air bytes of the longest frames that have proved a speed.
    long: usize,
}

impl FrameCost {
    pub fn new(time: Duration, short: usize) -> Self {
        Self { time, short, long: short }
    }

    /// For a receiver, which hears no doubled answers. If a burst's `frame` takes this long, and its first has come
    /// so long after our status, then that status seems to have taken as long as the frame.
    pub fn of_reply(frame: Duration, reply: Duration) -> Option<Self> {
        let is_telling = frame >= LEAST_TELLING_FRAME && reply >= frame * 2 + TWO_KEYUPS;
        is_telling.then_some(Self { time: frame, short: STATUS, long: FULL_FRAME })
    }

    /// Keeps what `earlier` knew of long frames.
    pub fn after(self, earlier: Option<Self>) -> Self {
        Self { long: earlier.map_or(self.long, |it| it.long.max(self.long)), ..self }
    }

    pub fn note_proven_length(&mut self, bytes: usize) {
        self.long = self.long.max(bytes);
    }

    pub fn is_refuted_by(self, frame_time: Duration) -> bool {
        frame_time < self.time.mul_f64(REFUTING_SHARE)
    }

    /// Whether it is over half the time of a long frame, if a byte of that takes `byte`.
    pub fn dominates(self, byte: Duration) -> bool {
        !self.surcharge(0, byte).is_zero() && byte * (self.long as u32) < self.time * 2
    }

    /// What a frame of `bytes` takes beyond their time, if a byte of the long frames takes `byte`.
    pub fn surcharge(self, bytes: usize, byte: Duration) -> Duration {
        let priced = byte * self.short as u32;
        let excess = self.time.saturating_sub(priced);
        if excess < COSTLY_EXCESS || self.time < priced.mul_f64(COSTLY_FACTOR) {
            Duration::ZERO
        } else if bytes <= self.short {
            self.time - byte * bytes as u32
        } else if bytes < self.long {
            excess.mul_f64((self.long - bytes) as f64 / (self.long - self.short) as f64)
        } else {
            Duration::ZERO
        }
    }
}
