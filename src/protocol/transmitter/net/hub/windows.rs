//! When a hub invites new callers, and for how long.
//!
//! A window's *width* is the number of callers that it is made for. It is narrow unless there is a sign of a crowd.
//! The hub then *searches*: it holds one wide window after another, until one brings no one who has had to struggle.
//! Nothing less will do, since it cannot hear a collision, and so a crowd brings as few callers as a handful does.

use super::{plan::LONGEST_TURN, round::Agenda, timing::Timing};
use crate::codec::files::net::Knock;
use std::time::Duration;

/// The net's own air time between two windows stays within this. It is less than two whole turns, so that an urgent
/// caller waits for only one of those.
const INTERVAL: Duration = Duration::from_secs(57);
/// The width for a caller or two, with room for bad luck.
const NARROW: usize = 4;
/// The width for a handful. It brings someone even of fifteen callers.
const WIDE: usize = 8;
/// The width after a sign of a crowd. It brings someone even of thirty callers.
const CROWD: usize = 12;
/// So many tries may be lost without a crowd, by a station that hears the others: its call, and one knock.
const ORDERLY_TRIES: u8 = 2;
/// No window is wider, which takes about 35 s at 1200 bit/s.
const WIDEST: usize = 48;
/// Nor does one take longer than this on a slower channel, so that it ends well before its lapse.
const LONGEST_SPREAD: Duration = Duration::from_secs(50);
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

/// The percentage of its width that a window hands on to the next, during a search and after it.
#[derive(Clone, Copy)]
struct Narrowing {
    in_search: usize,
    afterwards: usize,
    /// The least width in a search.
    least: usize,
}

/// A sender that is left outside for a while would only have waited in line.
const RECEIVERS_NARROWING: Narrowing =
    Narrowing { in_search: 75, afterwards: 34, least: NARROW + 1 };
/// A client may be waiting for a listing, which would have passed the whole line.
const SERVERS_NARROWING: Narrowing = Narrowing { in_search: 90, afterwards: 60, least: WIDE };

/// Why a net opens. The later ones are the stronger signs of callers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Occasion {
    /// We have questions for several stations, and no one else is known to be calling.
    RollCall,
    /// A second station has called or knocked.
    Callers,
    /// Frames have been lost in a way that a caller would explain.
    Suspicion,
    /// A burst or its answer has been wrecked, as it is by a crowd that cannot hear its sender.
    Wreck,
}

impl Occasion {
    /// The width of the first window. A server is more likely than a plain receiver to be wanted by many.
    fn width(self, is_server: bool) -> usize {
        match self {
            Self::RollCall => 1,
            Self::Callers | Self::Suspicion if !is_server => NARROW,
            Self::Callers => WIDE,
            Self::Suspicion | Self::Wreck => CROWD,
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

/// The window that is under way.
#[derive(Clone, Copy, Debug, Default)]
struct Open {
    width: usize,
    heard: usize,
    /// One of its callers has lost a try in a way that others outside would explain.
    has_struggler: bool,
    /// Work has ended it before its time, perhaps before any caller had the chance to knock.
    is_cut_short: bool,
}

#[derive(Debug)]
pub(super) struct Windows {
    open: Option<Open>,
    /// The width that the next window needs.
    needed: usize,
    /// The next one does not wait for its usual time.
    is_searching: bool,
    /// The net's air time since the last window, and whether a long burst has been part of it.
    since: Duration,
    has_had_burst: bool,
    /// The windows in a row that have brought no one, and those that were held for lack of work.
    empty: u32,
    idle: usize,
    held: usize,
    jamming: Jamming,
    /// A station has shown that it takes no turns.
    has_strangers: bool,
    is_server: bool,
}

impl Windows {
    pub fn new(occasion: Occasion, is_server: bool) -> Self {
        Self {
            open: None,
            needed: occasion.width(is_server),
            // A receiver that has heard its caller has work to do, and any further sender would only wait in line.
            is_searching: match occasion {
                Occasion::RollCall => false,
                Occasion::Callers => is_server,
                Occasion::Suspicion | Occasion::Wreck => true,
            },
            since: Duration::ZERO,
            has_had_burst: true,
            // One empty window settles a mere sign.
            empty: if occasion >= Occasion::Suspicion { ALONE_AFTER - 1 } else { 0 },
            idle: 0,
            held: 0,
            jamming: Jamming::default(),
            has_strangers: false,
            is_server,
        }
    }

    /// Whether one must come before a burst of this `length`.
    pub fn is_due(&self, length: Duration) -> bool {
        self.is_searching || self.since + length.min(LONGEST_TURN) >= INTERVAL
    }

    /// Whether the present burst is the one against which those who are left outside would protest.
    pub fn may_draw_protests(&self) -> bool {
        !self.has_had_burst
    }

    /// Whether no one seems to be left outside. One that has come during a long burst is waiting for a window.
    pub fn has_found_everyone(&self) -> bool {
        self.empty >= ALONE_AFTER && !self.is_searching && !self.has_had_burst
    }

    /// Whether there has long been nothing to do but look for callers.
    pub fn has_searched_in_vain(&self) -> bool {
        self.idle >= IDLE_AFTER
    }

    /// Begins a window, and also returns how many there have been before it.
    pub fn open(&mut self, has_work: bool, timing: &Timing) -> (Agenda, usize) {
        self.idle = if has_work { 0 } else { self.idle + 1 };
        let width = self.needed.max(IDLE_WIDTH * self.idle).max(1);
        self.open = Some(Open { width, ..Open::default() });
        // The TNCs' own random waits make room for one caller.
        let spread = (timing.for_window().knock_clash() * (width - 1) as u32).min(LONGEST_SPREAD);
        let listening = if self.jamming.is_suspected { STRANGERS_WAIT } else { Duration::ZERO };
        self.held += 1;
        (Agenda::Window { spread, afterwards: listening.saturating_sub(spread) }, self.held - 1)
    }

    /// Whether a window that is long only in case can end: there is work now, and no sign of a crowd.
    pub fn is_satisfied(&self, has_errands: bool) -> bool {
        self.idle > 0
            && !self.is_searching
            && self.open.is_some_and(|it| !it.has_struggler && (has_errands || it.heard > 0))
    }

    pub fn note_cut_short(&mut self) {
        self.open.iter_mut().for_each(|open| open.is_cut_short = true);
    }

    pub fn close(&mut self) {
        let Open { width, heard, has_struggler, is_cut_short } =
            self.open.take().unwrap_or_default();
        // Those who have waited through a long burst must still have their window.
        if is_cut_short && heard == 0 && self.has_had_burst {
            return;
        }
        // A window that suits its crowd loses about three knocks for every two that it brings.
        let left = heard * 3 / 2;
        let narrowing = if self.is_server { SERVERS_NARROWING } else { RECEIVERS_NARROWING };
        let needed = match has_struggler {
            true => (heard * 2).max(width * narrowing.in_search / 100).max(narrowing.least),
            false => left.max(self.needed.saturating_sub(heard) * narrowing.afterwards / 100),
        };
        self.needed = needed.clamp(1, WIDEST);
        self.is_searching = has_struggler || left >= WIDE;
        if heard > 0 {
            self.idle = 0;
            self.jamming.ignored = 0;
        }
        self.empty = if heard > 0 { 0 } else { self.empty + 1 };
        self.since = Duration::ZERO;
        self.has_had_burst = false;
        self.jamming.is_suspected = false;
    }

    pub fn note_airtime(&mut self, time: Duration, is_long_burst: bool) {
        self.since += time;
        self.has_had_burst |= is_long_burst;
        self.idle = 0;
    }

    /// A station that was not in the line has knocked.
    pub fn note_caller(&mut self, knock: Knock) {
        self.empty = 0;
        // Stations that hear each other get through one after another, unless there are very many.
        let is_orderly = knock.hears_others
            && (!self.is_server || self.open.is_none_or(|open| open.width > NARROW));
        let has_struggled = knock.lost > if is_orderly { ORDERLY_TRIES } else { 0 };
        match &mut self.open {
            Some(open) => {
                open.heard = (open.heard + 1).min(WIDEST);
                open.has_struggler |= has_struggled;
            }
            None if has_struggled => self.search(WIDE),
            None => {}
        }
    }

    /// A station has called without a turn. It has not heard of the net, or it is known to be a stranger.
    pub fn note_uninvited(&mut self, is_stranger: bool) {
        self.jamming.ignored = 0;
        self.empty = 0;
        self.has_strangers |= is_stranger;
        // A server's first window often collides with one of the calls that have been waiting for the channel.
        if let Some(open) = self.open.as_mut().filter(|_| self.held == 1 && self.is_server) {
            open.has_struggler |= !is_stranger;
        }
    }

    /// A station has lost its place, and so may knock.
    pub fn expect_caller(&mut self) {
        self.needed += 1;
    }

    pub fn note_jamming(&mut self) {
        self.jamming.rounds += 1;
        if self.jamming.rounds > self.jamming.ignored {
            let ignored = (self.jamming.ignored * 2 + 2).min(MAX_JAMMINGS_IGNORED);
            // A wide window has not found the cause, or a stranger has called before.
            let is_suspected = self.jamming.ignored > 0 || self.has_strangers;
            self.jamming = Jamming { is_suspected, rounds: 0, ignored };
            self.search(CROWD);
        }
    }

    fn search(&mut self, width: usize) {
        self.needed = self.needed.max(width);
        self.is_searching = true;
    }
}
