//! Timing a burst that is heard, since its copy on the same channel will take as long.
//!
//! A cable that stalls makes frames arrive faster than they were sent. So a frame that arrives together with the one
//! before counts for nothing, and the time is lengthened by as much as the first frame can have been late.

use crate::protocol::{
    terms::{FASTEST_BITRATE, byte_time_at},
    transmitter::{Confirmation, Mark, Trust},
};
use std::time::{Duration, Instant};

/// No single gap decides the speed.
const LEAST_FRAMES: u32 = 2;
/// This is added for the key-up, which lies outside the gaps between the frames.
const KEYUP: Duration = Duration::from_secs(1);
/// After this gap, a frame belongs to another burst. It is longer than a full frame at 300 bit/s.
const LONGEST_GAP: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug)]
struct Burst {
    first_at: Instant,
    last_at: Instant,
    /// The frames that count, and their air bytes.
    frames: u32,
    bytes: usize,
}

#[derive(Debug, Default)]
pub(super) struct Stopwatch(Option<Burst>);

impl Stopwatch {
    /// Notes a frame that is no part of a burst, or may be our TNC's echo.
    pub fn reset(&mut self) {
        self.0 = None;
    }

    /// Notes a frame of a burst, and returns what the burst has proved so far.
    pub fn note(&mut self, bytes: usize, now: Instant) -> Option<Confirmation> {
        let Some(burst) = self.0.as_mut().filter(|burst| now - burst.last_at <= LONGEST_GAP) else {
            self.0 = Some(Burst { first_at: now, last_at: now, frames: 0, bytes: 0 });
            return None;
        };
        let gap = now - std::mem::replace(&mut burst.last_at, now);
        if gap < byte_time_at(FASTEST_BITRATE) * bytes as u32 {
            return None;
        }
        burst.frames = burst.frames.saturating_add(1);
        burst.bytes = burst.bytes.saturating_add(bytes);
        if burst.frames < LEAST_FRAMES {
            return None;
        }
        let lateness = (now - burst.first_at) / burst.frames;
        let began = burst.first_at.checked_sub(lateness + KEYUP)?;
        // It has the form of an exchange in which the last frame answers the others, and confirms nothing of ours.
        Some(Confirmation {
            witnessed: burst.bytes - bytes,
            frames: burst.frames as usize - 1,
            answer_bytes: bytes,
            ..Confirmation::new(Trust::Proof, Mark::default(), began, now)
        })
    }
}
