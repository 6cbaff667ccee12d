//! When a hub invites new callers, and for how long.

use super::{crowd::Crowd, round::Agenda, timing::Timing};
use std::time::Duration;

/// A window follows this much of the net's own air time, which is a little less than a whole turn.
const INTERVAL: Duration = Duration::from_secs(27);
/// A window is made for as many callers as there are at most, with this confidence.
const CONFIDENCE: f64 = 0.7;
/// So many callers do not wait for the usual time.
const PRESSING: usize = 7;
/// A window costs nothing when there is no other work. The first such is made for at least so
/// many, and the second for twice as many.
const IDLE_WIDTH: usize = 8;
/// No window brings more callers, unless they are forged.
const MAX_HEARD: usize = 48;
/// A net of one station is closed after so many windows that have brought no other.
const ALONE_AFTER: u32 = 2;
/// Any net is closed after so many with nothing to do between them.
const IDLE_AFTER: usize = 2;
/// Older stations repeat their calls after a silence of up to about this long.
const STRANGERS_WAIT: Duration = Duration::from_secs(10);
/// If listening for them finds none, it is done for ever fewer jammed bursts, down to one in so many.
const MAX_JAMMINGS_IGNORED: u32 = 16;

/// Why a net opens. The later ones are the stronger signs of callers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Occasion {
    /// We have questions for several stations, and no one else is known to be calling.
    RollCall,
    /// A second station has called or knocked, and nothing suggests a third.
    Callers,
    /// One frame has been lost in a way that a caller would explain.
    Suspicion,
    /// A burst or its answer has been wrecked, as it is by a crowd that cannot hear its sender.
    Wreck,
}

impl Occasion {
    /// The chance that further stations are calling.
    fn chance_of_callers(self) -> f64 {
        match self {
            Self::RollCall => 0.05,
            Self::Callers => 0.2,
            Self::Suspicion => 0.55,
            Self::Wreck => 0.85,
        }
    }
}

#[derive(Debug)]
pub(super) struct Windows {
    crowd: Crowd,
    /// How many callers the present window is made for. `None` between windows.
    width: Option<usize>,
    last_width: usize,
    /// A wide window has counted the crowd, and the windows since have been bringing in the rest of it.
    has_counted: bool,
    /// The net's air time since the last window.
    since: Duration,
    /// The knocks that each of the present window's callers has lost.
    heard: Vec<u8>,
    /// The windows in a row that have brought no one, and those that were held for lack of work.
    empty: u32,
    idle: usize,
    held: usize,
    /// The calls that have come without a turn.
    uninvited: u32,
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
        Self {
            crowd: Crowd::new(occasion.chance_of_callers()),
            width: None,
            last_width: 0,
            has_counted: false,
            since: if occasion < Occasion::Suspicion { Duration::ZERO } else { INTERVAL },
            heard: Vec::new(),
            // One empty window settles a suspicion.
            empty: if occasion == Occasion::Suspicion { ALONE_AFTER - 1 } else { 0 },
            idle: 0,
            held: 0,
            uninvited: 0,
            strangers: Strangers::default(),
        }
    }

    fn callers(&self) -> usize {
        self.crowd.at_most(CONFIDENCE)
    }

    pub fn is_due(&self) -> bool {
        self.since >= INTERVAL || self.callers() >= PRESSING || self.strangers.are_suspected
    }

    /// Whether no one seems to be left outside.
    pub fn has_found_everyone(&self) -> bool {
        self.empty >= ALONE_AFTER && self.callers() < PRESSING
    }

    /// Whether there has long been nothing to do but look for callers.
    pub fn has_searched_in_vain(&self) -> bool {
        self.idle >= IDLE_AFTER
    }

    /// Begins a window, and also returns how many there have been before it.
    pub fn open(&mut self, has_work: bool, timing: &Timing) -> (Agenda, usize) {
        self.idle = if has_work { 0 } else { self.idle + 1 };
        // A window can be misread, so the next is no more than twice as wide.
        let widest = self.last_width.max(PRESSING) * 2;
        let width =
            *self.width.insert(self.callers().min(widest).max(IDLE_WIDTH * self.idle).max(1));
        // The TNCs' own random waits make room for one caller.
        let spread = timing.knock_clash() * (width - 1) as u32;
        let listening = if self.strangers.are_suspected { STRANGERS_WAIT } else { Duration::ZERO };
        self.held += 1;
        (Agenda::Window { spread, afterwards: listening.saturating_sub(spread) }, self.held - 1)
    }

    /// Whether a window that is long only in case can end: there is work now, and no sign of a crowd.
    pub fn is_satisfied(&self, has_errands: bool) -> bool {
        let is_in_case = self.width > Some(self.callers().max(1)) || self.strangers.are_suspected;
        let has_work = has_errands || !self.heard.is_empty();
        is_in_case
            && has_work
            && self.callers() < PRESSING
            && self.heard.iter().all(|&lost| lost == 0)
    }

    pub fn close(&mut self) {
        let width = self.width.take().unwrap_or(1);
        self.last_width = width;
        self.crowd.note_window(width, self.heard.len());
        if width < PRESSING
            && self.heard.iter().any(|&lost| lost > 0)
            && self.callers() < PRESSING
            && !self.has_counted
        {
            self.crowd.note_company();
        }
        self.has_counted = width >= PRESSING || (self.has_counted && !self.heard.is_empty());
        if !self.heard.is_empty() {
            self.idle = 0;
        }
        self.crowd.age();
        self.empty = if self.heard.is_empty() { self.empty + 1 } else { 0 };
        self.heard.clear();
        self.since = Duration::ZERO;
        self.strangers.are_suspected = false;
    }

    pub fn note_airtime(&mut self, time: Duration) {
        self.since += time;
        self.idle = 0;
    }

    /// A station that was not in the line has knocked, having `lost` so many knocks before.
    pub fn note_caller(&mut self, lost: u8) {
        self.empty = 0;
        match self.width {
            Some(_) if self.heard.len() < MAX_HEARD => self.heard.push(lost),
            None if lost > 0 => self.note_disturbance(),
            _ => {}
        }
    }

    /// Something has been lost that a caller would explain. Before a net's first window, that is how a crowd shows.
    pub fn note_disturbance(&mut self) {
        if self.held == 0 {
            self.crowd.note_company();
            self.since = INTERVAL;
        }
    }

    pub fn note_jamming(&mut self) {
        let strangers = &mut self.strangers;
        strangers.jammings += 1;
        if strangers.jammings > strangers.ignored {
            let ignored = (strangers.ignored * 2 + 2).min(MAX_JAMMINGS_IGNORED);
            *strangers = Strangers { are_suspected: true, jammings: 0, ignored };
        }
    }

    /// A station has called without a turn, since it is a stranger or has not heard of the net.
    pub fn note_stranger(&mut self) {
        self.strangers.ignored = 0;
        self.uninvited += 1;
        if self.uninvited > 1 {
            self.note_disturbance();
        }
        self.empty = 0;
    }
}
