//! Feeding a burst to the TNC.
//!
//! KISS has no flow control. A TNC that is fed too far ahead drops frames. One that runs dry ends
//! its transmission, and a software modem does so unless all of it was queued at key-up.

use crate::protocol::{Tick, Transmit, keyup::LONGEST_WAIT_FOR_CHANNEL};
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// How late the computer may be without the TNC running dry.
const LEAST_LEAD: Duration = Duration::from_millis(250);

#[derive(Debug)]
pub(super) struct Pacer {
    /// With the air time of each.
    unsent: VecDeque<(Transmit, Duration)>,
    /// The earliest that the transmission can have started.
    origin: Instant,
    latest_origin: Instant,
    /// The air time of the frames that the TNC has been given.
    given: Duration,
    frames_given: usize,
    frames_at_once: usize,
    lead: Duration,
    pace: f64,
}

impl Pacer {
    /// Frames are given `ahead` of the air, and at least a frame and a half, at `pace` times their
    /// air time; all at once if that is zero.
    pub fn new(
        frames: Vec<(Transmit, Duration)>,
        ahead: Duration,
        pace: f64,
        now: Instant,
    ) -> Self {
        let longest = frames.iter().map(|(_, airtime)| *airtime).max().unwrap_or_default();
        Self {
            unsent: frames.into(),
            origin: now,
            latest_origin: now + LONGEST_WAIT_FOR_CHANNEL,
            given: Duration::ZERO,
            frames_given: 0,
            frames_at_once: 0,
            lead: (longest * 3 / 2).max(LEAST_LEAD).max(ahead),
            pace,
        }
    }

    /// Hearing another station means that our TNC is still waiting, with all that it was given.
    pub fn observe(&mut self, tick: Tick) {
        if let Some(heard) = tick.traffic.filter(|&heard| heard < self.ends_at()) {
            self.origin = heard.min(self.latest_origin).max(self.origin);
        }
    }

    /// When the next frame is due, if there is one.
    pub fn deadline(&self) -> Option<Instant> {
        let wait = self.given.mul_f64(self.pace).saturating_sub(self.lead);
        (!self.unsent.is_empty()).then(|| self.origin + wait)
    }

    pub fn release(&mut self, now: Instant) -> Option<Transmit> {
        self.deadline().filter(|&due| due <= now)?;
        let (transmit, airtime) = self.unsent.pop_front()?;
        // If we were held up until the TNC ran dry, the rest of the burst starts only now.
        self.origin += now - self.ends_at();
        self.frames_at_once += usize::from(self.given.mul_f64(self.pace) <= self.lead);
        self.frames_given += 1;
        self.given += airtime;
        Some(transmit)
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

    #[test]
    fn the_tnc_is_kept_just_ahead_and_not_filled_while_it_waits() {
        let (start, frame) = (Instant::now(), Transmit::Chunk { seq: 2, burst_end: 2 });
        let mut pacer = Pacer::new(vec![(frame, SECOND * 2); 10], Duration::ZERO, 1.0, start);
        let mut released = |seconds, traffic: Option<u32>| {
            let now = start + SECOND * seconds;
            pacer.observe(Tick {
                now,
                traffic: traffic.map(|at| start + SECOND * at),
                in_burst: true,
            });
            iter::from_fn(|| pacer.release(now)).count()
        };
        assert_eq!([released(0, None), released(1, None), released(2, None)], [2, 1, 0]);
        assert_eq!([released(3, Some(2)), released(5, Some(4)), released(7, Some(4))], [0, 0, 1]);
    }

    #[test]
    fn frames_that_are_overdue_after_a_stall_are_not_given_all_at_once() {
        let (start, frame) = (Instant::now(), Transmit::Chunk { seq: 2, burst_end: 2 });
        let mut pacer = Pacer::new(vec![(frame, SECOND * 2); 10], Duration::ZERO, 1.0, start);
        let released =
            [0, 60].map(|at| iter::from_fn(|| pacer.release(start + SECOND * at)).count());
        assert_eq!((released, pacer.ends_at()), ([2, 2], start + SECOND * 64));
    }
}
