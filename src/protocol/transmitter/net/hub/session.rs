//! A net, from its opening to its close.
//!
//! The hub goes round and round: it [plans](super::plan) a transmission, lets the errands in it go,
//! ends it with a grant, and listens for the [round](super::round) that the grant begins.

use super::{
    Knowledge,
    plan::{LONGEST_TURN, Plan, Planner, Shares, Work},
    round::{Agenda, Round},
    timing::Timing,
    windows::{Occasion, Windows},
};
use crate::{
    codec::{
        ax25::callsign::Callsign,
        files::{
            classic::Body,
            fast::offer::Features,
            net::{Awaited, Badge, Floor, Grant, LONGEST_LAPSE, MAX_LISTED, SALTS},
            packet::Packet,
        },
    },
    protocol::transmitter::net::{
        Errand, Leave, NetEvent, Outlook, Permit, Purpose, Sighting, errand::Route, yields_until,
    },
};
use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

/// Stations wait this long for our next word: two turns, so that they can miss one grant.
const BUSY_LAPSE: Duration = Duration::from_secs(75);
/// After a window that may be the last, they stay only this long, in case they miss the close.
const IDLE_LAPSE: Duration = Duration::from_secs(8);
/// The frames of a granted turn come from another task. The grant behind them waits this long at most.
const FRAMES_WAIT: Duration = Duration::from_millis(500);
/// The air bytes of an offer, which is the usual length of a question.
const QUESTION_BYTES: usize = 70;
/// A roll call of so many shows by its losses whether its slots are long enough.
const TELLING_ROLL_CALL: usize = 4;
/// A net whose grants have brought nothing but knocks for this long is closed, since those may be forged.
const LONGEST_FRUITLESS: Duration = Duration::from_secs(180);
/// Our queued frames get this much air time in one gap.
const ASIDE: Duration = Duration::from_secs(10);
/// A gap waits this long for our other traffic to begin, so that it can save up for a duty cycle. A stand-by
/// renews the lapse first, so that the wait and a burst both fit in that.
const ASIDE_WAIT: Duration = Duration::from_secs(40);
/// A station whose transfer has ended may have another. The net stays for two windows, in which it can knock.
const LINGERING: Duration = Duration::from_secs(60);
/// A station that missed the net's close would keep quiet until its lapse, so that is said twice.
const CLOSING_GRANTS: u8 = 2;

#[derive(Debug)]
enum Phase {
    /// The channel is ours, unless another net has it.
    Free {
        since: Instant,
    },
    /// Our other traffic has the channel.
    Aside {
        since: Instant,
    },
    /// The errands of the plan are going to the TNC. Once all have been let go, their frames are due `by` then.
    Speaking {
        plan: Plan,
        by: Option<Instant>,
    },
    /// The grant that begins a round waits for the transmitter.
    Granting {
        agenda: Agenda,
        route: Route,
        work: Work,
        grant: Grant,
    },
    /// Our own burst is going out, or its answer is not yet due.
    Bursting {
        work: Option<Work>,
        since: Instant,
    },
    Listening {
        round: Round,
        work: Option<Work>,
    },
    /// So many grants that close the net are still to go.
    Closing {
        left: u8,
    },
}

#[derive(Debug)]
pub(super) struct Session {
    phase: Phase,
    /// When the phase must next be looked at.
    deadline: Option<Instant>,
    windows: Windows,
    shares: Shares,
    /// The plan's errands must wait for a grant that asks for silence, or they would be answered at once.
    must_announce: bool,
    /// When we last had an errand.
    worked_at: Instant,
    /// When our other traffic may next have the channel. It gets no more than half of the time.
    aside_at: Instant,
    grants_sent: u64,
    granted_at: Option<Instant>,
    /// The receiver of our last burst, if no grant has followed that. It needs none to answer.
    free_to_answer: Option<Callsign>,
    /// The latest route through digipeaters, by which the close reaches the most stations.
    last_route: Route,
    /// Who waits for what, as of the latest plan.
    listing: Vec<(Callsign, Awaited)>,
    /// Someone has joined the line, and has yet to be told its place.
    has_newcomer: bool,
    /// When there were last two stations at once.
    company_at: Option<Instant>,
}

impl Session {
    pub fn new(occasion: Occasion, is_server: bool, now: Instant) -> Self {
        Self {
            phase: Phase::Listening { round: Round::pause(now), work: None },
            deadline: None,
            windows: Windows::new(occasion, is_server),
            shares: Shares::default(),
            must_announce: false,
            worked_at: now,
            aside_at: now,
            grants_sent: 0,
            granted_at: None,
            free_to_answer: None,
            last_route: Route::default(),
            listing: Vec::new(),
            has_newcomer: false,
            company_at: None,
        }
    }

    pub fn line_length(&self) -> usize {
        self.listing.iter().map(|(station, _)| station).collect::<BTreeSet<_>>().len()
    }

    pub fn is_in_line(&self, station: Callsign) -> bool {
        self.listing.iter().any(|&(listed, _)| listed == station)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    pub fn is_over(&self) -> bool {
        matches!(self.phase, Phase::Closing { left: 0 })
    }

    pub fn holds_asides(&self) -> bool {
        !matches!(self.phase, Phase::Aside { .. })
    }

    pub fn has_invited(&self, station: Callsign) -> bool {
        matches!(&self.phase, Phase::Listening { round, .. } if round.has_invited(station))
    }

    pub fn leave(&self, errand: &Errand, timing: &Timing) -> Leave {
        match &self.phase {
            Phase::Speaking { plan, .. }
                if (!self.must_announce || plan.is_tacit)
                    && plan.tickets.contains(&errand.ticket) =>
            {
                let answer_delay = match &plan.agenda {
                    Some(Agenda::Slots { each, speakers }) => {
                        (*each + timing.airtime(QUESTION_BYTES)) * speakers.len() as u32
                    }
                    _ => Duration::ZERO,
                };
                let is_brief = plan.tickets.len() > 1;
                Leave::Go(Permit {
                    longest: Some(LONGEST_TURN),
                    answer_delay,
                    is_brief,
                    is_granted: false,
                })
            }
            _ => Leave::Wait { until: None },
        }
    }

    /// Begins to close the net. False if no one has heard of it, so that nothing need be said.
    pub fn close(&mut self) -> bool {
        if !matches!(self.phase, Phase::Closing { .. }) {
            self.phase = Phase::Closing { left: CLOSING_GRANTS };
        }
        self.grants_sent > 0
    }

    /// Notes a packet, before the line does. It `has_arrived` if it is for us and has passed its digipeaters.
    pub fn handle_heard(
        &mut self,
        sighting: Sighting,
        has_arrived: bool,
        known: &mut Knowledge,
        now: Instant,
    ) {
        let station = sighting.envelope.source;
        if has_arrived && !known.line.get(station).is_some_and(|caller| caller.is_waiting()) {
            match sighting.packet {
                // That a lone station has missed its turn is no sign of others.
                Packet::Knock(_) if known.line.is_alone(station, now) => {}
                Packet::Knock(knock) => self.windows.note_caller(*knock),
                packet if packet.is_call() && !known.line.takes_turns(station) => {
                    self.windows.note_uninvited(
                        packet.offer().is_none_or(|offer| !offer.features.has(Features::NET))
                            && !matches!(packet, Packet::Classic(_, Body::Command(_))),
                    )
                }
                _ => {}
            }
        }
        self.has_newcomer |= has_arrived
            && (sighting.packet.is_call() || matches!(sighting.packet, Packet::Knock(_)));
        // A command that is repeated shows that the opening which answered it was lost.
        if has_arrived && matches!(sighting.packet, Packet::Classic(_, Body::Command(_))) {
            known.events.push_back(NetEvent::Invited { by: station });
        }
        if let Phase::Listening { round, .. } = &mut self.phase
            && round.handle_heard(sighting, has_arrived, &mut known.timing, now)
        {
            known.line.note_heard(station, matches!(round.agenda, Agenda::Turn { .. }), now);
        }
    }

    /// Goes on as far as it can.
    pub fn advance(
        &mut self,
        errands: &[Errand],
        outlook: &Outlook,
        known: &mut Knowledge,
        now: Instant,
    ) {
        self.deadline = None;
        while let Some(next) = self.next_phase(errands, outlook, known, now) {
            self.phase = next;
        }
    }

    fn next_phase(
        &mut self,
        errands: &[Errand],
        outlook: &Outlook,
        known: &mut Knowledge,
        now: Instant,
    ) -> Option<Phase> {
        let mut waits_until = |time: Option<Instant>| {
            self.deadline = time.filter(|&time| time > now);
            self.deadline.is_some()
        };
        match self.phase {
            Phase::Granting { .. } | Phase::Closing { .. } => None,
            Phase::Free { .. } if outlook.is_bursting => {
                Some(Phase::Bursting { work: None, since: now })
            }
            Phase::Free { since } if waits_until(yields_until(outlook.reserved_until, since)) => {
                None
            }
            Phase::Free { .. }
                if outlook.has_aside && now > self.aside_at && self.grants_sent > 0 =>
            {
                Some(Phase::Aside { since: now })
            }
            Phase::Free { .. } => Some(self.plan(errands, outlook, known, now)),
            Phase::Aside { since } if outlook.is_bursting => {
                Some(Phase::Bursting { work: None, since })
            }
            Phase::Aside { since } => {
                let end = known.timing.spoken_until().max(now);
                let goes_on = outlook.has_aside && end - now < ASIDE;
                if goes_on && waits_until(Some(since + ASIDE_WAIT)) {
                    self.must_announce = self.granted_at < Some(since);
                    return None;
                }
                self.must_announce = false;
                self.aside_at = end + (end - since);
                Some(Phase::Free { since: now })
            }
            Phase::Speaking { ref plan, .. }
                if (self.must_announce && !plan.is_tacit)
                    || errands.iter().any(|it| plan.tickets.contains(&it.ticket)) =>
            {
                None
            }
            Phase::Speaking { plan: Plan { agenda: None, work, .. }, .. } => {
                Some(Phase::Bursting { work: Some(work), since: now })
            }
            Phase::Speaking {
                plan: Plan { agenda: Some(ref agenda), route, work, is_tacit, .. },
                ref mut by,
            } => {
                if outlook.is_sending && waits_until(Some(*by.get_or_insert(now + FRAMES_WAIT))) {
                    return None;
                }
                let agenda = agenda.clone();
                if is_tacit {
                    let round = Round::new(agenda, route, &known.timing, now);
                    return Some(Phase::Listening { round, work: Some(work) });
                }
                let grant = self.grant_for(&agenda, route, known, now);
                Some(Phase::Granting { agenda, route, work, grant })
            }
            Phase::Bursting { .. } if outlook.is_bursting => None,
            Phase::Bursting { work, since } => {
                if let Some(Work::Burst { station, .. }) = work {
                    self.free_to_answer = Some(station);
                }
                let is_unanswered =
                    errands.iter().any(|it| it.purpose == Purpose::POLL && it.since > since);
                if is_unanswered && self.windows.may_draw_protests() {
                    self.windows.note_jamming();
                }
                if work.is_none() {
                    self.aside_at = now + (now - since);
                }
                self.record(work, now - since, true, known, now);
                Some(Phase::Listening { round: Round::pause(now), work: None })
            }
            Phase::Listening { ref round, work } => {
                let is_satisfied = self.windows.is_satisfied(!errands.is_empty());
                if waits_until(Some(round.ends_at(errands, is_satisfied))) {
                    return None;
                }
                if now < round.ends_at(errands, false) {
                    self.windows.note_cut_short();
                }
                let silent: Vec<_> = round.silent_speakers().collect();
                let called = round.agenda.speakers().len();
                let missed_slots =
                    silent.iter().filter(|&&station| known.line.takes_turns(station)).count();
                if called >= TELLING_ROLL_CALL && missed_slots * 2 > called {
                    known.timing.note_collisions();
                } else if called > 0 && matches!(round.agenda, Agenda::Slots { .. }) {
                    known.timing.note_slots(silent.len() == called);
                }
                for &station in &silent {
                    if known.line.note_miss(station, now) {
                        known.events.push_back(NetEvent::Invited { by: station });
                    } else if known.line.takes_turns(station) {
                        self.windows.expect_caller();
                    }
                }
                let is_turn = matches!(round.agenda, Agenda::Turn { .. });
                if round.was_jammed()
                    || (is_turn && !silent.is_empty() && self.windows.may_draw_protests())
                {
                    self.windows.note_jamming();
                }
                let stalled = known.line.stalled(errands, now).filter(|_| work.is_some());
                let stalled: Vec<_> = stalled.collect();
                known.events.extend(stalled.iter().map(|&by| NetEvent::Invited { by }));
                self.record(work, now - round.began, silent.len() < called, known, now);
                // Our transfers get a moment in which to ask the silent stations again.
                Some(match silent.is_empty() && stalled.is_empty() {
                    true => Phase::Free { since: now },
                    false => Phase::Listening { round: Round::pause(now), work: None },
                })
            }
        }
    }

    /// Enters `time` that has been spent on `work`.
    fn record(
        &mut self,
        work: Option<Work>,
        time: Duration,
        was_answered: bool,
        known: &mut Knowledge,
        now: Instant,
    ) {
        known.timing.note_silence(now);
        let Some(work) = work else { return };
        self.shares.record(work, time, was_answered);
        match work {
            Work::Window => return self.windows.close(),
            Work::Burst { station, is_oldest, .. } => {
                known.line.charge(station, time, is_oldest, now)
            }
            Work::Slots | Work::Stranger => {}
        }
        self.windows.note_airtime(
            time,
            matches!(work, Work::Burst { .. }) && time > known.timing.full_frame() * 3,
        );
    }

    fn plan(
        &mut self,
        errands: &[Errand],
        outlook: &Outlook,
        known: &mut Knowledge,
        now: Instant,
    ) -> Phase {
        if !errands.is_empty() {
            self.worked_at = now;
        }
        let is_idle = now - self.worked_at >= LONGEST_FRUITLESS;
        let Knowledge { line, timing, events, .. } = known;
        line.note_waiting(errands, now);
        let jobs = line.jobs(errands, timing.byte(), now);
        self.listing = line.listing(errands, &jobs, now);
        let planner = Planner {
            errands,
            jobs: &jobs,
            line,
            timing,
            shares: &self.shares,
            room: outlook.room,
            is_free_to_answer: &|station| {
                self.granted_at.is_none() || self.free_to_answer == Some(station)
            },
            now,
        };
        // A job that seems to have nothing left has outrun our count, and may be of any length.
        let counted = jobs.first().filter(|job| job.left > 0);
        let next_burst = counted.map_or(LONGEST_TURN, |job| timing.airtime(job.left));
        let plan = planner.plan(self.windows.is_due(next_burst));
        let has_work = plan.is_some() || self.listing.iter().any(|&(_, it)| it != Awaited::Answer);
        if line.has_several(now) {
            self.company_at = Some(now);
        }
        let is_needless = match has_work {
            // A lone job is quicker without the net, if it is long enough to make up for closing that.
            true => {
                self.windows.has_found_everyone()
                    && !line.is_wanted_by_several(now)
                    && self.company_at.is_none_or(|at| {
                        now - at >= LINGERING
                            && jobs
                                .first()
                                .is_none_or(|job| timing.airtime(job.left) > LONGEST_TURN)
                    })
            }
            false => self.windows.has_searched_in_vain(),
        };
        if is_idle || is_needless {
            return Phase::Closing { left: CLOSING_GRANTS };
        }
        let plan = plan.unwrap_or_else(|| {
            let routes = line.routes(now);
            let (agenda, number) = self.windows.open(has_work, timing);
            planner.window(agenda, routes[number % routes.len()])
        });
        // A station that has just come on the air must hear of the net before it hears its question.
        let speakers = plan.agenda.as_ref().map_or(&[][..], Agenda::speakers);
        let has_newcomers = speakers.len() > 1 && speakers.iter().any(|&it| !line.takes_turns(it));
        let is_unheard_of = has_newcomers || self.grants_sent == 0;
        // Callers learn the speed from two frames in a row.
        let must_show_speed = plan.work == Work::Window && timing.is_in_doubt();
        self.must_announce = must_show_speed || (is_unheard_of && !plan.tickets.is_empty());
        if let Work::Burst { since, .. } = plan.work {
            events.push_back(NetEvent::Waited(now - since));
        }
        Phase::Speaking { plan, by: None }
    }

    fn grant_for(
        &mut self,
        agenda: &Agenda,
        route: Route,
        known: &Knowledge,
        now: Instant,
    ) -> Grant {
        let salt = (self.grants_sent % u64::from(SALTS)) as u8;
        let badge = |&station: &Callsign| Badge::of(station, salt);
        let (floor, listed) = match agenda {
            &Agenda::Window { spread, .. } => (Floor::Window { spread }, MAX_LISTED),
            Agenda::Slots { each, speakers } => {
                (Floor::Slots { each: *each, speakers: speakers.iter().map(badge).collect() }, 0)
            }
            Agenda::Turn { length, speaker } => {
                let listed =
                    if std::mem::take(&mut self.has_newcomer) { MAX_LISTED - 1 } else { 0 };
                (Floor::Turn { length: *length, speaker: badge(speaker) }, listed)
            }
        };
        let line =
            self.listing.iter().take(listed).map(|(station, awaited)| (badge(station), *awaited));
        let lapse = match *agenda {
            Agenda::Window { spread, afterwards }
                if self.company_at.is_none() || known.line.engaged(now).next().is_none() =>
            {
                (spread + afterwards + IDLE_LAPSE) * route.hops()
            }
            // A station behind a digipeater hears only the grants that take its route.
            _ => BUSY_LAPSE + LONGEST_TURN * 2 * (known.line.routes(now).len() as u32 - 1),
        };
        Grant { floor, lapse: lapse.min(LONGEST_LAPSE), salt, line: line.collect() }
    }

    /// The grant that is to go now, and its route.
    pub fn due_grant(&self) -> Option<(Route, Grant)> {
        let bare = |floor, lapse| Grant { floor, lapse, salt: 0, line: Vec::new() };
        let stand_by =
            || bare(Floor::Slots { each: Duration::ZERO, speakers: Vec::new() }, BUSY_LAPSE);
        match &self.phase {
            Phase::Granting { route, grant, .. } => Some((*route, grant.clone())),
            Phase::Speaking { plan, .. } if self.must_announce && !plan.is_tacit => {
                Some((plan.route, stand_by()))
            }
            Phase::Aside { .. } if self.must_announce => Some((self.last_route, stand_by())),
            Phase::Closing { .. } => Some((self.last_route, bare(Floor::Closed, Duration::ZERO))),
            _ => None,
        }
    }

    pub fn note_grant_sent(&mut self, timing: &Timing, now: Instant) {
        self.must_announce = false;
        self.grants_sent += 1;
        self.granted_at = Some(now);
        self.free_to_answer = None;
        match &mut self.phase {
            Phase::Granting { agenda, route, work, .. } => {
                if route.hops() > 1 {
                    self.last_route = *route;
                }
                let round = Round::new(agenda.clone(), *route, timing, now);
                self.phase = Phase::Listening { round, work: Some(*work) };
            }
            Phase::Closing { left } => *left -= 1,
            _ => {}
        }
    }
}
