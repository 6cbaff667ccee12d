//! When a hub invites new callers, and for how long.
//!
//! Knocks that collide leave no trace at the hub. So it sizes the crowd from those that get
//! through, and from how often they say that they have tried. A window costs nothing when there is
//! no other work, so then it is made wide, in case it only seems that no one is calling.

use super::{round::Agenda, timing::Timing};
use std::time::Duration;

/// A window follows this much of the net's own air time, which is a little less than a whole turn.
const INTERVAL: Duration = Duration::from_secs(27);
/// A crowd that is known to be there is taken for so many, until more is known.
const FEW: f64 = 3.5;
const MANY: f64 = 8.0;
/// No window is for more, which takes about 22 s at 1200 bit/s.
const LARGEST_CROWD: f64 = 30.0;
/// In a window of the right length, about this many knocks are lost for each that gets through.
const LOST_PER_HEARD: f64 = 1.5;
/// A window that brings less than one in so many of those that it was made for is jammed, or nearly deserted.
const SPARSE: f64 = 4.0;
/// After a window that has brought no one, the crowd is taken to be this share of what it seemed.
const SHRINKING: f64 = 0.3;
/// A net of one station is closed after so many windows that have brought no other.
const ALONE_AFTER: u32 = 2;
/// Any net is closed after so many with nothing to do between them.
const IDLE_AFTER: u32 = 2;

/// Older stations repeat their calls after a silence of up to about this long.
const STRANGERS_WAIT: Duration = Duration::from_secs(10);
/// If listening for them finds none, it is done for ever fewer jammed bursts, down to one in so many.
const MAX_JAMMINGS_IGNORED: u32 = 16;

/// Why a net opens.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Occasion {
    /// We have questions for several stations, and no one else is known to be calling.
    RollCall,
    /// A second station has called or knocked.
    Callers,
    /// One frame has been lost in a way that a caller would explain.
    Suspicion,
    /// A burst has been wrecked, as it is by a crowd that cannot hear its sender.
    Wreck,
}

#[derive(Debug, Default)]
pub(super) struct Windows {
    /// How many stations seem to be trying to get in.
    crowd: f64,
    /// How many the present window is made for, and zero between windows.
    width: f64,
    /// The net's air time since the last window.
    since: Duration,
    /// The new callers since the last window ended, and the most tries that any of them has needed.
    heard: u32,
    most_tries: u8,
    /// The windows in a row that have brought no one, and those of them that were held for lack of work.
    empty: u32,
    idle: u32,
    held: usize,
    strangers: Strangers,
}

/// Stations that know nothing of windows. Their calls jam the bursts of those that they cannot hear.
#[derive(Clone, Copy, Debug, Default)]
struct Strangers {
    /// The next window is to listen for them, or the present one does.
    are_suspected: bool,
    /// The jammed bursts since that was last done, and how many of them are to be ignored.
    jammings: u32,
    ignored: u32,
}

impl Windows {
    pub fn new(occasion: Occasion) -> Self {
        let at_once = Self { crowd: FEW, since: INTERVAL, ..Self::default() };
        match occasion {
            Occasion::RollCall => Self::default(),
            Occasion::Callers => at_once,
            // One empty window settles it.
            Occasion::Suspicion => Self { empty: ALONE_AFTER - 1, ..at_once },
            Occasion::Wreck => Self { crowd: MANY, ..at_once },
        }
    }

    /// A crowd does not wait for the usual time.
    pub fn is_due(&self) -> bool {
        self.since >= INTERVAL || self.crowd >= MANY || self.strangers.are_suspected
    }

    /// Whether no one seems to be left outside.
    pub fn has_found_everyone(&self) -> bool {
        self.empty >= ALONE_AFTER
    }

    /// Whether there has long been nothing to do but look for callers.
    pub fn has_searched_in_vain(&self) -> bool {
        self.idle >= IDLE_AFTER
    }

    /// Begins a window, and also returns how many there have been before it.
    pub fn open(&mut self, has_work: bool, timing: &Timing) -> (Agenda, usize) {
        self.idle = if has_work { 0 } else { self.idle + 1 };
        let least = MANY * f64::from(self.idle * self.idle);
        self.width = self.crowd.max(least).min(LARGEST_CROWD);
        let spread = timing.knock_clash().mul_f64((self.width - 1.0).max(0.0));
        let listening = if self.strangers.are_suspected { STRANGERS_WAIT } else { Duration::ZERO };
        self.held += 1;
        (Agenda::Window { spread, afterwards: listening.saturating_sub(spread) }, self.held - 1)
    }

    pub fn note_jamming(&mut self) {
        let strangers = &mut self.strangers;
        strangers.jammings += 1;
        if strangers.jammings > strangers.ignored {
            let ignored = (strangers.ignored * 2 + 2).min(MAX_JAMMINGS_IGNORED);
            *strangers = Strangers { are_suspected: true, jammings: 0, ignored };
        }
    }

    pub fn note_stranger(&mut self) {
        self.strangers.ignored = 0;
        self.empty = 0;
    }

    pub fn note_airtime(&mut self, time: Duration) {
        self.since += time;
        self.idle = 0;
    }

    pub fn note_caller(&mut self, tries: u8) {
        self.heard += 1;
        self.most_tries = self.most_tries.max(tries);
        if self.width == 0.0 {
            self.crowd = self.crowd.max(crowd_behind(tries)).min(LARGEST_CROWD);
        }
        self.empty = 0;
        self.idle = 0;
    }

    /// Whether a window that is long only in case can end: there is work now, and no sign of a crowd.
    pub fn is_satisfied(&self, has_errands: bool) -> bool {
        let is_in_case = self.width > self.crowd.max(1.0) || self.strangers.are_suspected;
        is_in_case && self.crowd <= FEW && self.most_tries == 0 && (has_errands || self.heard > 0)
    }

    pub fn close(&mut self) {
        let heard = f64::from(self.heard);
        let crowd = match (self.heard, self.most_tries) {
            (0, _) => self.crowd * SHRINKING,
            (1, 0) => 1.0,
            // So few, after so many tries, are the lucky ones of a crowd that the window was too short for.
            (_, tries) if heard * SPARSE <= self.width.max(SPARSE) => (heard * LOST_PER_HEARD).max(crowd_behind(tries)),
            _ => (heard * LOST_PER_HEARD).max(self.crowd - heard),
        };
        *self = Self {
            crowd: crowd.min(LARGEST_CROWD),
            empty: self.empty + u32::from(self.heard == 0),
            idle: self.idle,
            held: self.held,
            strangers: Strangers { are_suspected: false, ..self.strangers },
            ..Self::default()
        };
    }
}

/// The crowd that a caller has met, if it has needed so many tries. The first few may have met only a burst.
fn crowd_behind(tries: u8) -> f64 {
    let tries = f64::from(tries);
    tries.max((tries - 3.0) * 3.0)
}
