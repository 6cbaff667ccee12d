//! Telling a copy of a frame that has been repeated from a retry, which has the same bytes.
//!
//! Each repeater marks its copy, so a frame that has gone round a loop comes back *deeper* than it was, or on the other
//! side. A retry comes the way that the first try came. So does a copy that took a second path of the same length, but
//! that comes before the sender can have missed its answer.

use super::heard::{Cue, Identity, Pair};
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// So many frames are remembered: eight of the longest bursts.
const MAX_FRAMES: usize = 1024;
/// Another repeater sends its copy within this time of ours, even if it needs two transmissions.
const LATEST_COPY: Duration = Duration::from_secs(60);
/// No sender misses an answer this soon after our copy has ended, since an answer takes two turnarounds to reach it.
const EARLIEST_RETRY: Duration = Duration::from_secs(2);

/// A frame, and how it has reached us.
#[derive(Clone, Copy, Debug)]
pub(super) struct Arrival {
    pub identity: Identity,
    pub side: usize,
    pub pair: Pair,
    pub cue: Option<Cue>,
}

#[derive(Debug)]
struct Repeated {
    arrival: Arrival,
    /// When our transmission has probably ended.
    ended_at: Instant,
    /// From when the same frame by the same way is a retry.
    retry_from: Instant,
}

#[derive(Debug, Default)]
pub(super) struct Memory(VecDeque<Repeated>);

impl Memory {
    /// Notes a frame of a transmission that takes `airtime`, and will probably end at `ended_at`.
    pub fn note_repeated(&mut self, arrival: Arrival, airtime: Duration, ended_at: Instant) {
        // Only a frame that has been repeated before can have a twin on its way, in a transmission as long as ours.
        let second_path = if arrival.identity.depth > 0 { airtime } else { Duration::ZERO };
        if self.0.len() == MAX_FRAMES {
            self.0.pop_front();
        }
        let retry_from = ended_at + second_path + EARLIEST_RETRY;
        self.0.push_back(Repeated { arrival, ended_at, retry_from });
    }

    /// Notes that the frames of `pair` have been answered. What their sender says next is no copy, however soon.
    pub fn note_answered(&mut self, pair: Pair, now: Instant) {
        for Repeated { arrival, retry_from, .. } in &mut self.0 {
            if arrival.pair == pair && arrival.identity.depth == 0 {
                *retry_from = now.min(*retry_from);
            }
        }
    }

    pub fn is_copy(&self, heard: &Arrival, now: Instant) -> bool {
        self.recent(now).any(|Repeated { arrival: earlier, retry_from, .. }| {
            let is_deeper = heard.identity.depth > earlier.identity.depth;
            let is_on_other_side = heard.side != earlier.side;
            if heard.identity.key == earlier.identity.key {
                // The Go suite's bridge leaves no mark, so its copy differs only in its side.
                let has_crossed =
                    is_on_other_side && heard.identity.depth == earlier.identity.depth;
                is_deeper || has_crossed || now < *retry_from
            } else {
                // We have missed the original, and another bridge has brought it here from its sender's side.
                is_deeper && is_on_other_side && heard.pair.from == earlier.pair.from
            }
        })
    }

    /// Whether an answer that names this frame could as well be to an earlier one.
    pub fn is_ambiguous(&self, frame: &Arrival) -> bool {
        self.0.iter().any(|Repeated { arrival: earlier, .. }| match frame.cue {
            Some(Cue::Call) | None => frame.identity.key == earlier.identity.key,
            cue => frame.pair == earlier.pair && cue == earlier.cue,
        })
    }

    /// Whether anything has lately been repeated between the stations of `pair`, in either direction.
    pub fn knows(&self, pair: Pair, now: Instant) -> bool {
        self.recent(now).any(|it| [pair, pair.reversed()].contains(&it.arrival.pair))
    }

    fn recent(&self, now: Instant) -> impl Iterator<Item = &Repeated> {
        self.0.iter().filter(move |it| now < it.ended_at + LATEST_COPY)
    }
}
