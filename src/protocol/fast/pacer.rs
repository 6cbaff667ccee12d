//! Feeding a burst to the TNC.
//!
//! KISS has no flow control. A TNC that is fed too far ahead drops frames, and one that runs dry ends its
//! transmission. A software modem sends in one transmission only the frames that were queued at key-up.

use crate::protocol::{Tick, Transmit, transmitter::LONGEST_WAIT_FOR_CHANNEL};
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// How late the computer may be without the TNC running dry.
const LEAST_LEAD: Duration = Duration::from_millis(250);

/// A frame that waits to be given to the TNC.
#[derive(Clone, Debug)]
pub(super) struct Unsent {
    pub transmit: Transmit,
    /// On the air.
    pub bytes: usize,
}

/// How quickly a TNC is to be fed.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pace {
    /// The likely air time of a byte.
    pub byte: Duration,
    /// How far ahead of the air frames are given. The pacer raises it to at least a frame and a half.
    pub lead: Duration,
    /// Each frame follows the one before after this share of that one's air time. At zero all go at once.
    pub share: f64,
}

#[derive(Debug)]
pub(super) struct Pacer {
    unsent: VecDeque<Unsent>,
    pace: Pace,
    queued_at: Instant,
    /// The earliest that the burst can have started on the air.
    origin: Instant,
    /// The air time of the frames that the TNC has been given.
    given: Duration,
    frames_given: usize,
    frames_at_once: usize,
}

impl Pacer {
    /// `ahead` is the air time of other frames that the TNC must send first.
    pub fn new(frames: Vec<Unsent>, pace: Pace, ahead: Duration, now: Instant) -> Self {
        let longest = pace.byte * frames.iter().map(|frame| frame.bytes).max().unwrap_or(0) as u32;
        let lead = if pace.share > 0.0 { pace.lead } else { pace.lead.max(ahead) };
        Self {
            unsent: frames.into(),
            pace: Pace { lead: lead.max(longest * 3 / 2).max(LEAST_LEAD), ..pace },
            queued_at: now,
            origin: now + ahead,
            given: Duration::ZERO,
            frames_given: 0,
            frames_at_once: 0,
        }
    }

    /// If another station is heard while our frames are due on the air, the TNC has not begun. So the start moves.
    pub fn observe(&mut self, tick: Tick) {
        if let Some(heard) = tick.traffic.filter(|&heard| heard < self.ends_at()) {
            self.origin = heard.min(self.queued_at + LONGEST_WAIT_FOR_CHANNEL).max(self.origin);
        }
    }

    /// When the next frame is due, if there is one.
    pub fn deadline(&self) -> Option<Instant> {
        let runs_dry = self.origin - self.queued_at + self.given.mul_f64(self.pace.share);
        let due = self.queued_at + runs_dry.saturating_sub(self.pace.lead);
        (!self.unsent.is_empty()).then_some(due)
    }

    pub fn release(&mut self, now: Instant) -> Option<Transmit> {
        let due = self.deadline().filter(|&due| due <= now)?;
        let Unsent { transmit, bytes } = self.unsent.pop_front()?;
        // If we were held up until the TNC ran dry, the rest of the burst starts only now.
        self.origin += now - self.ends_at();
        self.frames_at_once += usize::from(due == self.queued_at);
        self.frames_given += 1;
        self.given += self.pace.byte * bytes as u32;
        Some(transmit)
    }

    /// The bytes on the air of the frames that are still to be given.
    pub fn unsent_bytes(&self) -> usize {
        self.unsent.iter().map(|frame| frame.bytes).sum()
    }

    /// The earliest that the burst can have started, had it gone out unbroken.
    pub fn origin(&self) -> Instant {
        self.origin
    }

    /// How many frames the TNC was given at the start, ahead of the air.
    pub fn frames_at_once(&self) -> usize {
        self.frames_at_once
    }

    /// Whether the TNC had the whole burst from the start.
    pub fn was_given_at_once(&self) -> bool {
        self.unsent.is_empty() && self.frames_given == self.frames_at_once
    }

    pub fn airtime(&self) -> Duration {
        self.given
    }

    /// The earliest that the frames given so far can have left the air.
    pub fn ends_at(&self) -> Instant {
        self.origin + self.given
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::iter;

    const SECOND: Duration = Duration::from_secs(1);

    /// Ten frames of two seconds each.
    fn pacer(ahead: Duration, now: Instant) -> Pacer {
        let frame = Unsent { transmit: Transmit::Chunk { seq: 2, burst_end: 2 }, bytes: 200 };
        let pace = Pace { byte: SECOND / 100, lead: Duration::ZERO, share: 1.0 };
        Pacer::new(vec![frame; 10], pace, ahead, now)
    }

    #[test]
    fn a_burst_behind_other_frames_is_fed_only_as_those_run_out() {
        let start = Instant::now();
        let pacer = pacer(SECOND * 10, start);
        assert_eq!((pacer.deadline(), pacer.unsent_bytes()), (Some(start + SECOND * 7), 2000));
    }

    #[test]
    fn the_tnc_is_kept_just_ahead_and_not_filled_while_it_waits() {
        let start = Instant::now();
        let mut pacer = pacer(Duration::ZERO, start);
        let mut released = |seconds, traffic: Option<u32>| {
            let now = start + SECOND * seconds;
            pacer.observe(Tick {
                now,
                traffic: traffic.map(|at| start + SECOND * at),
                in_burst: true,
                ..Tick::quiet(now)
            });
            iter::from_fn(|| pacer.release(now)).count()
        };
        assert_eq!([released(0, None), released(1, None), released(2, None)], [2, 1, 0]);
        assert_eq!([released(3, Some(2)), released(5, Some(4)), released(7, Some(4))], [0, 0, 1]);
    }

    #[test]
    fn frames_that_are_overdue_after_a_stall_are_not_given_all_at_once() {
        let start = Instant::now();
        let mut pacer = pacer(Duration::ZERO, start);
        let released =
            [0, 60].map(|at| iter::from_fn(|| pacer.release(start + SECOND * at)).count());
        assert_eq!((released, pacer.ends_at()), ([2, 2], start + SECOND * 64));
    }
}
