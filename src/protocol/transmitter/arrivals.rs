//! The timing of the frames that a port hears.

use super::evidence::GENERATION;
use crate::{
    codec::{
        ax25::callsign::Callsign,
        files::{fast::status::Status, packet::Packet},
    },
    protocol::{meter::Meter, terms::byte_time_at},
};
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// The arrivals that are remembered: an answer with its copies, directly and through digipeaters.
const ARRIVALS: usize = 8;
/// The speed is worked out once in this many frames of bursts, so that no single gap decides it.
const FRAMES_PER_READING: u32 = 4;
/// A frame that follows another more slowly than at this bit rate is of another transmission.
const SLOWEST_BURST: u32 = 250;

#[derive(Debug, Default)]
pub(super) struct ArrivalTimes {
    latest: VecDeque<Instant>,
    /// The sender of the latest frame, if that was part of a burst and we have not spoken since.
    bursting: Option<Callsign>,
    meter: Meter,
    timed_frames: u32,
    /// The second copy that the latest frame has announced.
    copy: Option<Status>,
}

impl ArrivalTimes {
    /// We have given the TNC a frame, so the next that is heard may not follow the last directly.
    pub fn note_transmission(&mut self) {
        self.bursting = None;
    }

    /// Notes a frame of `bytes`, with its sender if it is part of a burst. Now and then it returns
    /// the time of a byte.
    pub fn note(
        &mut self,
        bursting: Option<Callsign>,
        bytes: usize,
        now: Instant,
    ) -> Option<Duration> {
        let gap = self.latest.back().map_or(Duration::MAX, |&last| now - last);
        if gap > GENERATION {
            self.meter = Meter::default();
            self.timed_frames = 0;
        }
        if self.latest.len() == ARRIVALS {
            self.latest.pop_front();
        }
        self.latest.push_back(now);

        let is_adjacent = bursting.is_some()
            && bursting == self.bursting
            && gap <= byte_time_at(SLOWEST_BURST) * bytes as u32;
        self.bursting = bursting;
        self.meter.record(bytes, is_adjacent, now);
        self.timed_frames = self.timed_frames.wrapping_add(is_adjacent.into());
        if is_adjacent && self.timed_frames.is_multiple_of(FRAMES_PER_READING) {
            self.meter.byte_time()
        } else {
            None
        }
    }

    /// Whether `packet` is the second copy of the answer before it.
    pub fn is_copy(&mut self, packet: Option<&Packet>) -> bool {
        let announced = self.copy.take();
        let Some(&Packet::Status(status)) = packet else { return false };
        self.copy = status.doubled.then_some(Status { doubled: false, ..status });
        announced == Some(status)
    }

    /// The longest time without a frame between `from` and `to`, as far as that is remembered.
    pub fn longest_silence(&self, from: Instant, to: Instant) -> Duration {
        let is_all_remembered = self.latest.len() < ARRIVALS;
        let mut previous = is_all_remembered.then_some(from);
        let mut longest = Duration::ZERO;
        for &arrival in self.latest.iter().take_while(|&&arrival| arrival <= to) {
            if let Some(previous) = previous {
                longest = longest.max(arrival - previous.max(from));
            }
            previous = Some(arrival);
        }
        longest
    }
}
