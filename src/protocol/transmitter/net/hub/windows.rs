//! When a hub invites new callers, and for how long.
//!
//! A window's *width* is the number of callers that it is made for. It is narrow unless there is a
//! sign of a crowd. Stations that cannot get through a narrow one give that sign by jamming what
//! follows it, and so, without meaning to, do those that know nothing of windows.

use super::{round::Agenda, timing::Timing};
use std::time::Duration;

/// A window follows this much of the net's own air time, which is a little less than a whole turn.
const INTERVAL: Duration = Duration::from_secs(27);
/// A window that is narrower than this may be jammed by a few callers, and bring none.
const NARROW: usize = 4;
/// So wide a window does not wait for the usual time.
const WIDE: usize = 8;
/// The width after a sign of a crowd. It brings someone even of thirty callers.
const CROWD: usize = 12;
/// No window is wider, which takes about 35 s at 1200 bit/s.
const WIDEST: usize = 48;
/// Nor does one take longer than this on a slower channel, so that it ends well before its lapse.
const LONGEST_SPREAD: Duration = Duration::from_secs(50);
/// A window that brings less than one in so many of its width is jammed, or nearly deserted.
const SPARSE: usize = 4;
/// So many of a caller's tries may have met only a burst. Each further one suggests this many rivals.
const LONE_TRIES: usize = 3;
const RIVALS_PER_TRY: usize = 2;
/// In a net of more stations than this, a further window matters little beside the work in line. So
/// the search goes on until one has brought no one.
const LARGE_NET: usize = 11;
/// A window costs nothing when there is no other work. The first such is made for at least so
/// many, and the second for twice as many.
const IDLE_WIDTH: usize = 8;
/// A net of one station is closed after so many windows that have brought no other.
const ALONE_AFTER: u32 = 2;
/// Any net is closed after so many with nothing to do between them.
const IDLE_AFTER: usize = 2;
/// Older stations repeat their calls after a silence of up to about this long.
const STRANGERS_WAIT: Duration = Duration::from_secs(10);
/// If looking for callers finds none, it is done for ever fewer jammed rounds, down to one in so many.
const MAX_JAMMINGS_IGNORED: u32 = 16;

/// Why a net opens. The later ones are the stronger signs of callers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Occasion {
    /// We have questions for several stations, and no one else is known to be calling.
    RollCall,
    /// A second station has called or knocked.
    Callers,
    /// One frame has been lost in a way that a caller would explain.
    Suspicion,
    /// A burst or its answer has been wrecked, as it is by a crowd that cannot hear its sender.
    Wreck,
}

impl Occasion {
    /// The width of the first window.
    fn width(self) -> usize {
        match self {
            Self::RollCall => 1,
            Self::Callers => NARROW - 1,
            Self::Suspicion => NARROW,
            Self::Wreck => CROWD,
        }
    }
}

/// Rounds that have lost more than noise usually takes.
#[derive(Clone, Copy, Debug, Default)]
struct Jamming {
    /// The next window is to listen for strangers too, or the present one does.
    is_suspected: bool,
    /// The jammed rounds since that was last done, and how many of them are to be ignored.
    rounds: u32,
    ignored: u32,
}

#[derive(Debug)]
pub(super) struct Windows {
    /// The width that the next window needs.
    needed: usize,
    /// That of the present one. `None` between windows.
    width: Option<usize>,
    /// The last one was narrow.
    was_narrow: bool,
    /// The net's air time since the last window.
    since: Duration,
    /// The present window's callers, and the most tries that one of them has lost.
    heard: usize,
    most_lost: u8,
    /// The windows in a row that have brought no one, and those that were held for lack of work.
    empty: u32,
    idle: usize,
    held: usize,
    jamming: Jamming,
    /// A station has shown that it takes no turns.
    has_strangers: bool,
}

impl Windows {
    pub fn new(occasion: Occasion) -> Self {
        Self {
            needed: occasion.width(),
            was_narrow: true,
            width: None,
            since: if occasion == Occasion::RollCall { Duration::ZERO } else { INTERVAL },
            heard: 0,
            most_lost: 0,
            // One empty window settles a mere sign.
            empty: if occasion >= Occasion::Suspicion { ALONE_AFTER - 1 } else { 0 },
            idle: 0,
            held: 0,
            jamming: Jamming::default(),
            has_strangers: false,
        }
    }

    pub fn is_due(&self) -> bool {
        self.since >= INTERVAL || self.needed >= WIDE
    }

    /// Whether the last thing that the net has done was to hold a narrow window.
    pub fn may_draw_protests(&self) -> bool {
        self.was_narrow && self.held > 0 && self.since.is_zero()
    }

    /// Whether no one seems to be left outside.
    pub fn has_found_everyone(&self) -> bool {
        self.empty >= ALONE_AFTER && self.needed < WIDE
    }

    /// Whether there has long been nothing to do but look for callers.
    pub fn has_searched_in_vain(&self) -> bool {
        self.idle >= IDLE_AFTER
    }

    /// Begins a window, and also returns how many there have been before it.
    pub fn open(&mut self, has_work: bool, timing: &Timing) -> (Agenda, usize) {
        self.idle = if has_work { 0 } else { self.idle + 1 };
        let width = *self.width.insert(self.needed.max(IDLE_WIDTH * self.idle).max(1));
        // The TNCs' own random waits make room for one caller.
        let spread = (timing.knock_clash() * (width - 1) as u32).min(LONGEST_SPREAD);
        let listening = if self.jamming.is_suspected { STRANGERS_WAIT } else { Duration::ZERO };
        self.held += 1;
        (Agenda::Window { spread, afterwards: listening.saturating_sub(spread) }, self.held - 1)
    }

    /// Whether a window that is long only in case can end: there is work now, and no sign of a crowd.
    pub fn is_satisfied(&self, has_errands: bool) -> bool {
        self.idle > 0
            && self.needed < WIDE
            && self.most_lost == 0
            && (has_errands || self.heard > 0)
    }

    /// Ends the window of a net that has so many `stations` by now.
    pub fn close(&mut self, stations: usize) {
        let width = self.width.take().unwrap_or(1);
        let heard = std::mem::take(&mut self.heard);
        // A window that suits its crowd loses about three knocks for every two that it brings.
        let left = heard * 3 / 2;
        let left = match std::mem::take(&mut self.most_lost) {
            _ if heard == 0 => self.needed / 3,
            0 => left,
            // So few, after so many tries, are the lucky ones of a crowd that the window was too short for.
            lost if heard * SPARSE <= width.max(SPARSE) => left.max(crowd_behind(lost)),
            _ if stations > LARGE_NET => (heard * 2).max(WIDE),
            _ => left.max(self.needed.saturating_sub(heard)),
        };
        self.needed = left.clamp(1, (width.max(WIDE) * 2).min(WIDEST));
        self.was_narrow = width < WIDE;
        if heard > 0 {
            self.idle = 0;
            self.jamming.ignored = 0;
        }
        self.empty = if heard > 0 { 0 } else { self.empty + 1 };
        self.since = Duration::ZERO;
        self.jamming.is_suspected = false;
    }

    pub fn note_airtime(&mut self, time: Duration) {
        self.since += time;
        self.idle = 0;
    }

    /// A station that was not in the line has knocked, having `lost` so many knocks before.
    pub fn note_caller(&mut self, lost: u8) {
        self.empty = 0;
        if self.width.is_some() {
            self.heard = (self.heard + 1).min(WIDEST);
            self.most_lost = self.most_lost.max(lost);
        } else if self.was_narrow {
            self.needed = self.needed.max(crowd_behind(lost).min(WIDE * 2));
        }
    }

    /// A station has called without a turn. It has not heard of the net, or it is known to be a stranger.
    pub fn note_uninvited(&mut self, is_stranger: bool) {
        self.jamming.ignored = 0;
        self.empty = 0;
        self.has_strangers |= is_stranger;
    }

    /// A station has lost its place, and so may knock.
    pub fn expect_caller(&mut self) {
        self.needed += 1;
    }

    /// A frame has been lost where a protest would be.
    pub fn note_doubt(&mut self) {
        self.needed = self.needed.max(NARROW + 1);
    }

    pub fn note_jamming(&mut self) {
        self.jamming.rounds += 1;
        if self.jamming.rounds > self.jamming.ignored {
            let ignored = (self.jamming.ignored * 2 + 2).min(MAX_JAMMINGS_IGNORED);
            // A wide window has not found the cause, or a stranger has called before.
            let is_suspected = self.jamming.ignored > 0 || self.has_strangers;
            self.jamming = Jamming { is_suspected, rounds: 0, ignored };
            self.needed = self.needed.max(CROWD);
        }
    }
}

/// The crowd that a caller has met, if it has `lost` so many tries.
fn crowd_behind(lost: u8) -> usize {
    let lost = usize::from(lost);
    lost.max(lost.saturating_sub(LONE_TRIES) * RIVALS_PER_TRY)
}
