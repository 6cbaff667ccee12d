//! When a hub invites new callers, and for how long.
//!
//! Knocks that collide leave no trace at the hub, so a window that brings few may have had few
//! callers or far too many. What tells them apart is how many knocks each caller says it has lost.
//! A window's *width* is the number of callers that it is made for.

use super::{round::Agenda, timing::Timing};
use std::time::Duration;

/// A window follows this much of the net's own air time, which is a little less than a whole turn.
const INTERVAL: Duration = Duration::from_secs(27);
/// Where knocks have been lost, windows are at least this wide until one brings no one.
const SEARCHING: usize = 6;
/// A window that suits its crowd loses about two knocks for each that it brings.
const LEFT_PER_HEARD: usize = 2;
/// A window that brings less than one in so many of its width is jammed, or nearly deserted.
const SPARSE: usize = 4;
/// It counts as jammed if each of its callers has lost so many knocks.
const TELLING_LOSSES: u8 = 3;
/// No window is wider, which takes about 35 s at 1200 bit/s.
const WIDEST: usize = 48;
/// So wide a window does not wait for the usual time.
const PRESSING: usize = 8;
/// A window costs nothing when there is no other work. The first such is made for at least so
/// many, and the second for twice as many.
const IDLE_WIDTH: usize = 8;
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
    /// One frame has been lost in a way that a caller would explain.
    Suspicion,
    /// A second station has called or knocked.
    Callers,
    /// A burst or its answer has been wrecked, as it is by a crowd that cannot hear its sender.
    Wreck,
}

impl Occasion {
    /// The width of the first window.
    fn width(self) -> usize {
        match self {
            Self::RollCall => 1,
            Self::Suspicion => SEARCHING / 2,
            Self::Callers => SEARCHING,
            Self::Wreck => SEARCHING * 2,
        }
    }
}

#[derive(Debug)]
pub(super) struct Windows {
    /// The width that the next window needs.
    crowd: usize,
    /// That of the present one, which is more if there is nothing else to do.
    width: usize,
    /// The net's air time since the last window.
    since: Duration,
    /// The new callers since the last window, and the fewest and the most knocks that one has lost.
    heard: usize,
    losses: Option<(u8, u8)>,
    /// The windows in a row that have brought no one, and those that were held for lack of work.
    empty: u32,
    idle: usize,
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
        Self {
            crowd: occasion.width(),
            width: 0,
            since: if occasion == Occasion::RollCall { Duration::ZERO } else { INTERVAL },
            heard: 0,
            losses: None,
            // One empty window settles a suspicion.
            empty: if occasion == Occasion::Suspicion { ALONE_AFTER - 1 } else { 0 },
            idle: 0,
            held: 0,
            strangers: Strangers::default(),
        }
    }

    pub fn is_due(&self) -> bool {
        self.since >= INTERVAL || self.crowd >= PRESSING || self.strangers.are_suspected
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
        self.width = self.crowd.max(IDLE_WIDTH * self.idle);
        // The TNCs' own random waits make room for one caller.
        let spread = timing.knock_clash() * (self.width - 1) as u32;
        let listening = if self.strangers.are_suspected { STRANGERS_WAIT } else { Duration::ZERO };
        self.held += 1;
        (Agenda::Window { spread, afterwards: listening.saturating_sub(spread) }, self.held - 1)
    }

    /// Whether a window that is long only in case can end: there is work now, and no sign of a crowd.
    pub fn is_satisfied(&self, has_errands: bool) -> bool {
        let is_in_case = self.width > self.crowd || self.strangers.are_suspected;
        let is_calm = self.crowd < SEARCHING && self.losses.is_none_or(|(_, most)| most == 0);
        is_in_case && is_calm && (has_errands || self.heard > 0)
    }

    pub fn close(&mut self) {
        let heard = std::mem::take(&mut self.heard);
        let is_sparse = heard * SPARSE <= self.width.max(SPARSE);
        let left = heard * LEFT_PER_HEARD;
        let crowd = match self.losses.take() {
            None => 1,
            Some((_, 0)) if heard == 1 => 1,
            Some((_, 0)) => left,
            Some((fewest, _)) if is_sparse && fewest >= TELLING_LOSSES => {
                self.width.max(SEARCHING) * 2
            }
            Some(_) => left.max(SEARCHING),
        };
        self.crowd = crowd.min(WIDEST);
        self.empty += u32::from(heard == 0);
        self.since = Duration::ZERO;
        self.strangers.are_suspected = false;
    }

    pub fn note_airtime(&mut self, time: Duration) {
        self.since += time;
        self.idle = 0;
    }

    /// A station that was not in the line has knocked, having `lost` so many knocks before.
    pub fn note_caller(&mut self, lost: u8) {
        let (fewest, most) = self.losses.unwrap_or((lost, lost));
        self.losses = Some((fewest.min(lost), most.max(lost)));
        self.heard += 1;
        self.empty = 0;
        self.idle = 0;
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
}
