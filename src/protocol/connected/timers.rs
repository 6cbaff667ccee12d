//! The timers of a connection that are plain deadlines. T1 depends on the channel's speed, and is
//! in `timing`. T3 is worked out from the last frame that was heard.

use std::time::Instant;

#[derive(Clone, Copy, Debug)]
pub(super) enum Timer {
    /// T2: acknowledge what has arrived, although no poll has asked for it.
    Acknowledge,
    /// Hold our next burst until the answers to repeated polls have stopped coming.
    Settle,
    /// Prompt a sender that seems to have more, and does not poll.
    Remind,
}

#[derive(Debug, Default)]
pub(super) struct Timers([Option<Instant>; 3]);

impl Timers {
    pub fn set(&mut self, timer: Timer, at: Instant) {
        self.0[timer as usize] = Some(at);
    }

    /// Returns whether it was running.
    pub fn stop(&mut self, timer: Timer) -> bool {
        self.0[timer as usize].take().is_some()
    }

    pub fn is_running(&self, timer: Timer) -> bool {
        self.0[timer as usize].is_some()
    }

    pub fn is_due(&self, timer: Timer, now: Instant) -> bool {
        self.0[timer as usize].is_some_and(|at| now >= at)
    }

    /// Stops the timer if it is due, and returns whether it was.
    pub fn expire(&mut self, timer: Timer, now: Instant) -> bool {
        self.is_due(timer, now) && self.stop(timer)
    }

    pub fn next(&self) -> Option<Instant> {
        self.0.into_iter().flatten().min()
    }
}
