//! The timing of the frames that a port hears.

use super::speed::GENERATION;
use crate::{
    codec::{
        ax25::callsign::Callsign,
        files::{
            fast::{Data, status::Status},
            net::Floor,
            packet::Packet,
        },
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

/// A frame that has another right behind it.
#[derive(Clone, Copy, Debug)]
enum Herald {
    Status(Status),
    StandBy,
}

#[derive(Debug, Default)]
pub(super) struct ArrivalTimes {
    latest: VecDeque<Instant>,
    /// The sender of the latest frame, if that was part of a burst and we have not spoken since.
    bursting: Option<Callsign>,
    meter: Meter,
    timed_frames: u32,
    herald: Option<Herald>,
    /// The symbol that our latest status has asked for first, and when.
    asked_for: Option<(u16, Instant)>,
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

    pub fn note_status(&mut self, status: &Status, now: Instant) {
        self.asked_for = Some((status.stocks[0].next, now));
    }

    /// The time since our latest status, if `data` is the very first frame of the burst that it drew.
    pub fn reply_time(&mut self, data: &Data, now: Instant) -> Option<Duration> {
        let (index, at) = self.asked_for.take()?;
        (data.index == index).then(|| now - at)
    }

    /// Whether `packet` was sent right behind the one before, as that one has said: it is the second copy of an
    /// answer, or the window after a hub's stand-by.
    pub fn is_announced(&mut self, packet: Option<&Packet>) -> bool {
        let is_announced = match (self.herald.take(), packet) {
            (Some(Herald::Status(first)), Some(&Packet::Status(second))) => {
                first == Status { doubled: true, ..second }
            }
            (Some(Herald::StandBy), Some(Packet::Grant(grant))) => {
                matches!(grant.floor, Floor::Window { .. })
            }
            _ => false,
        };
        self.herald = match packet {
            Some(&Packet::Status(status)) if status.doubled => Some(Herald::Status(status)),
            Some(Packet::Grant(grant)) if grant.is_stand_by() => Some(Herald::StandBy),
            _ => None,
        };
        is_announced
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
