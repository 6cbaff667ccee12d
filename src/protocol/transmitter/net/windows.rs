//! When a hub invites new callers, and for how long.
//!
//! Knocks that collide leave no trace at the hub. So it sizes the crowd from those that get
//! through, and from how often they say that they have tried.

use std::time::Duration;

/// A window follows this much of the net's own air time, which is a little less than a whole turn.
const INTERVAL: Duration = Duration::from_secs(25);
/// A net opens with a window for so many callers.
const FIRST_CROWD: f64 = 4.0;
/// No window is for more, which takes about 18 s at 1200 bit/s.
const LARGEST_CROWD: f64 = 24.0;
/// In a window of the right length, about this many knocks are lost for each that gets through.
const LOST_PER_HEARD: f64 = 1.5;
/// Each knock that a caller has made in vain suggests this many others.
const CROWD_PER_TRY: f64 = 2.0;
/// After a window that has brought no one, the crowd is taken to be this share of what it seemed.
const SHRINKING: f64 = 0.3;
/// With this many callers left, the next window does not wait for its time.
const PRESSING_CROWD: f64 = 4.0;

#[derive(Debug, Default)]
pub(super) struct Windows {
    /// How many stations seem to be trying to get in.
    crowd: f64,
    /// The net's air time since the last window.
    since: Duration,
    /// The new callers since the last window ended, and the most tries that any of them has needed.
    heard: u32,
    most_tries: u8,
    /// The windows in a row that have brought no one, and those of them with no other work since the one before.
    empty: u32,
    idle: u32,
}

impl Windows {
    /// For a net that opens because several stations are calling.
    pub fn for_callers() -> Self {
        Self { crowd: FIRST_CROWD, since: INTERVAL, ..Self::default() }
    }

    /// For a net that opens only to see whether anyone is calling. One empty window settles that.
    pub fn on_suspicion() -> Self {
        Self { empty: 1, ..Self::for_callers() }
    }

    pub fn is_due(&self) -> bool {
        self.since >= INTERVAL || self.crowd >= PRESSING_CROWD
    }

    pub fn empty_in_a_row(&self) -> u32 {
        self.empty
    }

    pub fn idle_in_a_row(&self) -> u32 {
        self.idle
    }

    /// The time over which to spread knocks, if two within `clash` collide.
    pub fn spread(&self, clash: Duration) -> Duration {
        clash.mul_f64((self.crowd - 0.5).max(0.5))
    }

    pub fn note_airtime(&mut self, time: Duration) {
        self.since += time;
        self.idle = 0;
    }

    pub fn note_caller(&mut self, tries: u8) {
        self.heard += 1;
        self.most_tries = self.most_tries.max(tries);
        self.empty = 0;
        self.idle = 0;
    }

    pub fn close(&mut self) {
        let heard = f64::from(self.heard);
        let crowd = match (self.heard, self.most_tries) {
            (0, _) => self.crowd * SHRINKING,
            (1, 0) => 1.0,
            // So few in a short window, after so many tries, are the lucky ones of a crowd.
            (_, tries) if self.crowd < PRESSING_CROWD => {
                (heard * LOST_PER_HEARD).max(f64::from(tries) * CROWD_PER_TRY)
            }
            _ => (heard * LOST_PER_HEARD).max(self.crowd - heard),
        };
        let was_empty = u32::from(self.heard == 0);
        *self = Self {
            crowd: crowd.min(LARGEST_CROWD),
            empty: self.empty + was_empty,
            idle: self.idle + was_empty,
            ..Self::default()
        };
    }
}
