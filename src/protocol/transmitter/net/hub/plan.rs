//! What a hub does with the channel when that is free.

use super::{
    line::{Job, Line, MAX_MISSES, OVERDUE, Slot},
    round::Agenda,
    timing::Timing,
};
use crate::{
    codec::{ax25::callsign::Callsign, files::priority::Priority},
    protocol::transmitter::{
        USUAL_KEYUP,
        net::errand::{Errand, Party, Purpose, Route},
    },
};
use std::time::{Duration, Instant};

/// The longest burst in a net, whatever a station's own key-up limit.
pub(super) const LONGEST_TURN: Duration = USUAL_KEYUP;
/// Turns are shortened down to this when many have waited long.
const SHORTEST_TURN: Duration = Duration::from_secs(8);
/// The air bytes of a listing or a note: an offer, and two full frames.
const BRIEF_JOB: usize = 650;
/// The slots after one grant. Rounds are short, so that the first to speak need not wait long for their answers.
const USUAL_SLOTS: usize = 8;
/// There are up to so many if that saves a round.
const MAX_SLOTS: usize = 12;
/// A station that has waited this long for a slot is not passed by those who have less to say.
const SLOT_OVERDUE: Duration = Duration::from_secs(180);
/// They take no longer than this in all, unless there is only one.
const LONGEST_SLOTS: Duration = Duration::from_secs(40);
/// Those who have got in are heard after this long a run of windows, however many are still outside.
const LONGEST_WINDOWS: Duration = Duration::from_secs(45);
/// Bursts go first once they have been kept waiting by this much else.
const BURSTS_PASSED_OVER: Duration = Duration::from_secs(90);
/// Stations that take no turns are answered at once, until they have had the channel for this long.
/// Then they wait while the others have it for half as long.
const STRANGERS_RUN: Duration = Duration::from_secs(60);

/// Our next transmission, and what is to follow it.
#[derive(Debug)]
pub(super) struct Plan {
    /// The errands that go in it.
    pub tickets: Vec<u64>,
    pub route: Route,
    /// `None` if it ends with our own burst, which needs no grant.
    pub agenda: Option<Agenda>,
    pub work: Work,
    /// Its agenda is not announced, since the station needs no grant to answer.
    pub is_tacit: bool,
}

/// Whose time a plan takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Work {
    Window,
    Slots,
    /// An answer or a question to a station that does not wait for a grant.
    Stranger,
    /// A burst from or to this station. `is_oldest` if none has waited longer.
    Burst {
        station: Callsign,
        since: Instant,
        is_oldest: bool,
    },
}

/// How the channel has lately been shared among the kinds of work.
#[derive(Debug, Default)]
pub(super) struct Shares {
    since_burst: Duration,
    /// The time that windows have taken since anything else was done.
    windows: Duration,
    strangers_lead: Duration,
    strangers_must_wait: bool,
    /// The last stranger that was asked did not answer.
    asked_in_vain: bool,
}

impl Shares {
    pub fn record(&mut self, work: Work, time: Duration, was_answered: bool) {
        let is_burst = matches!(work, Work::Burst { .. });
        self.since_burst = if is_burst { Duration::ZERO } else { self.since_burst + time };
        self.windows = if work == Work::Window { self.windows + time } else { Duration::ZERO };
        if work == Work::Stranger {
            self.strangers_lead = (self.strangers_lead + time).min(STRANGERS_RUN);
            self.strangers_must_wait |= self.strangers_lead == STRANGERS_RUN;
            self.asked_in_vain = !was_answered;
        } else {
            self.strangers_lead = self.strangers_lead.saturating_sub(time * 2);
            self.strangers_must_wait &= !self.strangers_lead.is_zero();
            self.asked_in_vain &= !is_burst;
        }
    }
}

pub(super) struct Planner<'a> {
    pub errands: &'a [Errand],
    pub jobs: &'a [Job],
    pub line: &'a Line,
    pub timing: &'a Timing,
    pub shares: &'a Shares,
    /// The air bytes that our transmission has room for, beside its grant.
    pub room: usize,
    /// Whether a station needs no grant to answer, since none has followed our last burst to it.
    pub is_free_to_answer: &'a dyn Fn(Callsign) -> bool,
    pub now: Instant,
}

impl Planner<'_> {
    /// `None` if a window is to come next, because it is due or there is nothing else to do.
    pub fn plan(&self, is_window_due: bool) -> Option<Plan> {
        let Shares { since_burst, strangers_must_wait, asked_in_vain, .. } = *self.shares;
        let prompt_stranger = || match strangers_must_wait {
            true => None,
            false => self.stranger(!asked_in_vain),
        };
        let overdue_burst = || if since_burst >= BURSTS_PASSED_OVER { self.burst() } else { None };
        let pressing = self.poll_without_room().or_else(prompt_stranger).or_else(overdue_burst);
        // An urgent caller that has got in does not wait while the search for others goes on. Its first slot may
        // be lost to a burst that had begun before the net opened.
        let has_urgent_caller = self
            .line
            .slots()
            .any(|(_, it)| it.misses <= 1 && it.slot.is_some_and(|it| it.is_urgent));
        let pressing = pressing.or_else(|| if has_urgent_caller { self.slots() } else { None });
        if pressing.is_some() || (is_window_due && self.shares.windows < LONGEST_WINDOWS) {
            return pressing;
        }
        // A job that one short burst ends goes ahead of the slots, which mostly begin long ones.
        let is_brief = |job: &&Job| job.ticket.is_some() && job.left <= BRIEF_JOB;
        let brief = self.jobs.iter().find(is_brief).and_then(|job| self.burst_of(job));
        brief.or_else(|| self.slots()).or_else(|| self.burst()).or_else(|| self.stranger(true))
    }

    /// Whether a station will wait for its slot. One that is likely to is presumed to, until it fails to answer. One
    /// that seems to have left is asked as a stranger is, since that is done only now and then.
    fn waits(&self, errand: &Errand) -> bool {
        let caller = self.line.get(errand.party.peer);
        let is_presumed = errand.party.is_likely_new && errand.purpose == Purpose::Call;
        caller.is_some_and(|caller| match caller.takes_turns {
            true => caller.misses < MAX_MISSES || errand.purpose.reply().is_none(),
            false => is_presumed && caller.misses == 0,
        })
    }

    /// The errands that draw nothing until a grant says so, as many as fit beside `taken` air bytes.
    fn riders(&self, mut taken: usize) -> Vec<u64> {
        let rides = |errand: &&Errand| match errand.purpose {
            Purpose::Farewell | Purpose::Notice => true,
            Purpose::Receipt | Purpose::GoAhead => self.waits(errand),
            Purpose::Call | Purpose::Question { .. } | Purpose::Burst => false,
        };
        let fits = |errand: &&Errand| {
            let is_first = taken == 0;
            taken += errand.bytes;
            is_first || taken <= self.room
        };
        self.errands.iter().filter(rides).take_while(fits).map(|errand| errand.ticket).collect()
    }

    pub fn window(&self, agenda: Agenda, route: Route) -> Plan {
        Plan {
            tickets: self.riders(0),
            route,
            agenda: Some(agenda),
            work: Work::Window,
            is_tacit: false,
        }
    }

    /// A burst that has not been answered can fill the transmitter's account, so that only its poll fits.
    fn poll_without_room(&self) -> Option<Plan> {
        let is_poll = |errand: &&Errand| errand.purpose == Purpose::POLL && self.room == 0;
        let &Errand { ticket, party: Party { peer, route, .. }, purpose, .. } =
            self.errands.iter().find(is_poll)?;
        let each = self.timing.slot(purpose.reply()? * 2, route);
        let agenda = Some(Agenda::Slots { each, speakers: vec![peer] });
        Some(Plan {
            tickets: vec![ticket],
            route,
            agenda,
            work: Work::Slots,
            is_tacit: (self.is_free_to_answer)(peer),
        })
    }

    /// A stranger replies at once, so it is the only station that a transmission asks anything of.
    fn stranger(&self, may_be_silent: bool) -> Option<Plan> {
        let draws_reply = |it: &&Errand| !it.purpose.is_last_word() && it.purpose != Purpose::Burst;
        let is_silent = |it: &Errand| self.line.get(it.party.peer).is_some_and(|it| it.misses > 0);
        let strangers = self.errands.iter().filter(draws_reply).filter(|it| !self.waits(it));
        let errand = strangers
            .filter(|it| may_be_silent || !is_silent(it))
            .min_by_key(|it| (is_silent(it), it.since))?;
        let speaker = errand.party.peer;
        let route = errand.party.route;
        let agenda = match errand.purpose.reply().or(Purpose::POLL.reply()) {
            Some(reply) if errand.purpose != Purpose::GoAhead => {
                Agenda::Slots { each: self.timing.slot(reply * 2, route), speakers: vec![speaker] }
            }
            _ => Agenda::Turn { length: LONGEST_TURN, speaker },
        };
        let mut tickets = self.riders(errand.bytes);
        tickets.push(errand.ticket);
        Some(Plan { tickets, route, agenda: Some(agenda), work: Work::Stranger, is_tacit: false })
    }

    /// One slot for each station that we have a question for, or that has knocked for one.
    fn slots(&self) -> Option<Plan> {
        let asked = self.errands.iter().filter(|errand| self.waits(errand)).filter_map(|errand| {
            let slot = Slot {
                bytes: errand.purpose.reply()?,
                since: errand.since,
                is_urgent: errand.party.priority == Priority::Urgent,
            };
            Some((errand.party.peer, errand.party.route, slot, Some(errand)))
        });
        let knocked = (self.line.slots())
            .filter_map(|(station, caller)| Some((station, caller.route, caller.slot?, None)));
        let mut wanted: Vec<_> = asked.chain(knocked).collect();
        wanted.sort_by_key(|&(station, _, Slot { bytes, since, is_urgent }, _)| {
            let has_missed = self.line.get(station).is_some_and(|it| it.misses > 0);
            let goes_first = is_urgent || self.now - since >= SLOT_OVERDUE;
            (if goes_first { 0 } else { bytes }, !has_missed, since)
        });
        let &(_, route, ..) = wanted.first()?;
        let most = if wanted.len() <= MAX_SLOTS { MAX_SLOTS } else { USUAL_SLOTS };
        let mut speakers = Vec::new();
        let mut questions = Vec::new();
        let mut each = Duration::ZERO;
        let mut taken = 0;
        for (station, _, slot, errand) in wanted.into_iter().filter(|&(_, its, ..)| its == route) {
            let longer = each.max(self.timing.slot(slot.bytes, route));
            let bytes = errand.map_or(0, |errand| errand.bytes);
            let is_full = speakers.len() == most
                || taken + bytes > self.room
                || longer * speakers.len() as u32 >= LONGEST_SLOTS;
            if is_full && !speakers.is_empty() {
                break;
            }
            each = longer;
            taken += bytes;
            questions.extend(errand.map(|errand| errand.ticket));
            if !speakers.contains(&station) {
                speakers.push(station);
            }
        }
        let tickets = [self.riders(taken), questions].concat();
        Some(Plan {
            tickets,
            route,
            agenda: Some(Agenda::Slots { each, speakers }),
            work: Work::Slots,
            is_tacit: false,
        })
    }

    fn burst(&self) -> Option<Plan> {
        self.burst_of(self.jobs.first()?)
    }

    fn burst_of(&self, &Job { station, ticket, since, .. }: &Job) -> Option<Plan> {
        let is_oldest = self.jobs.iter().all(|job| job.since >= since);
        let length = if self.now - since < OVERDUE {
            LONGEST_TURN
        } else {
            (OVERDUE / 2 / self.jobs.len() as u32).clamp(SHORTEST_TURN, LONGEST_TURN)
        };
        // Each digipeater sends the burst again, and all copies together take no more than two turns.
        let route = self.line.get(station)?.route;
        let length = length.min(LONGEST_TURN * 2 / route.hops());
        let mut tickets = self.riders(0);
        tickets.extend(ticket);
        Some(Plan {
            tickets,
            route,
            agenda: ticket.is_none().then_some(Agenda::Turn { length, speaker: station }),
            work: Work::Burst { station, since, is_oldest },
            is_tacit: false,
        })
    }
}
