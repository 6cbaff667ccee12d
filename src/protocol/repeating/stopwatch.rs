//! Timing a burst that is heard, since its copy on the same channel will take as long.
//!
//! A cable that stalls makes frames arrive faster than they were sent. So a frame that comes at the cable's own pace
//! counts for nothing. Neither does the first that comes later, since the stall may have taken most of its time.

use crate::protocol::{
    terms::{FASTEST_BITRATE, byte_time_at},
    transmitter::{Confirmation, Mark, Trust},
};
use std::time::{Duration, Instant};

/// No single gap decides the speed.
const LEAST_FRAMES: u32 = 2;
/// This is added for the key-up, which lies outside the gaps between the frames.
const KEYUP: Duration = Duration::from_secs(1);
/// A serial cable has ten bits to a byte, and KISS escapes some bytes. So only a frame that takes this many times as
/// long as its baud rate says has surely waited for the radio.
const CABLE_MARGIN: u32 = 2;
/// After this gap, a frame belongs to another burst. It is longer than a full frame at 300 bit/s.
const LONGEST_GAP: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug)]
struct Burst {
    first_at: Instant,
    last_at: Instant,
    /// A frame has come that the cable had not been holding.
    has_caught_up: bool,
    /// The frames since then that count, and their air bytes.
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

    /// Notes a frame of a burst, and returns what the burst has proved so far. A serial cable has its `baud`.
    pub fn note(&mut self, bytes: usize, baud: Option<u32>, now: Instant) -> Option<Confirmation> {
        let Some(burst) = self.0.as_mut().filter(|burst| now - burst.last_at <= LONGEST_GAP) else {
            self.0 = Some(Burst {
                first_at: now,
                last_at: now,
                has_caught_up: false,
                frames: 0,
                bytes: 0,
            });
            return None;
        };
        let gap = now - std::mem::replace(&mut burst.last_at, now);
        let fastest = baud.map_or(FASTEST_BITRATE, |baud| FASTEST_BITRATE.min(baud / CABLE_MARGIN));
        if gap < byte_time_at(fastest) * bytes as u32
            || !std::mem::replace(&mut burst.has_caught_up, true)
        {
            return None;
        }
        burst.frames = burst.frames.saturating_add(1);
        burst.bytes = burst.bytes.saturating_add(bytes);
        if burst.frames < LEAST_FRAMES {
            return None;
        }
        let began = burst.first_at.checked_sub(KEYUP)?;
        // It has the form of an exchange in which the last frame answers the others, and confirms nothing of ours.
        Some(Confirmation {
            witnessed: burst.bytes - bytes,
            frames: burst.frames as usize - 1,
            answer_bytes: bytes,
            ..Confirmation::new(Trust::Proof, Mark::default(), began, now)
        })
    }
}
