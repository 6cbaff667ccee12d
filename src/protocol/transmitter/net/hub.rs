//! The station that gives out the turns, because several others want it at once.
//!
//! It goes round and round: it [plans](super::plan) a transmission, lets the errands in it go, ends
//! it with a grant, and listens for the [round](super::round) that the grant begins.

use super::{
    NetEvent, Outlook, Sighting,
    errand::{Errand, Party, Purpose, Route},
    interference::Interference,
    line::Line,
    plan::{LONGEST_TURN, Plan, Planner, Shares, Work},
    round::{Agenda, Round, Voice},
    timing::Timing,
    windows::Windows,
};
use crate::{
    codec::{
        ax25::callsign::Callsign,
        files::{
            net::{Awaited, Badge, Floor, Grant, LONGEST_LAPSE, MAX_LISTED, SALTS},
            packet::Packet,
        },
    },
    protocol::transmitter::SpeedModel,
};
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};
use tracing::debug;

/// Stations wait this long for our next word: two turns, so that they can miss one grant.
const BUSY_LAPSE: Duration = Duration::from_secs(75);
/// When no one waits, they stay only this long after the round, since our program may have ended.
const IDLE_LAPSE: Duration = Duration::from_secs(8);
/// Knocks open a net, or keep it open, only this long after we last had anything to say to anyone.
const IDLE: Duration = Duration::from_secs(90);
/// The frames of a granted turn come from another task. The grant behind them waits this long at most.
const FRAMES_WAIT: Duration = Duration::from_millis(500);
/// A net of one station is closed after so many windows that have brought no other.
const ALONE_AFTER: u32 = 2;
/// Any net is closed after so many with nothing to do between them.
const IDLE_AFTER: u32 = 3;
/// The air bytes of an offer, which is the usual length of a question.
const QUESTION_BYTES: usize = 70;
/// A roll call of so many shows by its losses whether its slots are long enough.
const TELLING_ROLL_CALL: usize = 4;

#[derive(Debug)]
enum Phase {
    /// There is no net.
    Adjourned,
    /// Waiting for another net's window.
    Deferring {
        since: Instant,
    },
    /// The errands of the plan are going to the TNC. They have all been let go `by` that time.
    Speaking {
        plan: Plan,
        by: Option<Instant>,
    },
    /// The plan's grant waits for the transmitter.
    Granting(Plan, Grant),
    /// Our own burst is going out, or its answer is not yet due.
    Bursting {
        work: Option<Work>,
        since: Instant,
    },
    Listening {
        round: Round,
        work: Option<Work>,
    },
}

#[derive(Debug)]
pub(super) struct Hub {
    /// Our callsign that gives the turns.
    local: Option<Callsign>,
    phase: Phase,
    line: Line,
    timing: Timing,
    windows: Windows,
    shares: Shares,
    interference: Interference,
    /// Stations have yet to hear of the net, and would answer at once.
    is_unannounced: bool,
    /// The station that we called last.
    called: Option<Callsign>,
    /// When we last had an errand.
    worked_at: Option<Instant>,
    /// When the phase must next be looked at.
    deadline: Option<Instant>,
    grants: u8,
    windows_held: usize,
    /// The line as of the latest plan.
    listing: Vec<(Callsign, Awaited)>,
    /// Someone has joined the line, and has yet to be told its place.
    has_newcomer: bool,
    events: VecDeque<NetEvent>,
}

impl Hub {
    pub fn new(speed: &SpeedModel, now: Instant) -> Self {
        Self {
            local: None,
            phase: Phase::Adjourned,
            line: Line::default(),
            timing: Timing::new(speed, now),
            windows: Windows::default(),
            shares: Shares::default(),
            interference: Interference::default(),
            is_unannounced: false,
            called: None,
            worked_at: None,
            deadline: None,
            grants: 0,
            windows_held: 0,
            listing: Vec::new(),
            has_newcomer: false,
            events: VecDeque::new(),
        }
    }

    pub fn is_in_session(&self) -> bool {
        !matches!(self.phase, Phase::Adjourned)
    }

    pub fn takes_turns(&self, station: Callsign) -> bool {
        self.line.takes_turns(station)
    }

    pub fn line_length(&self) -> usize {
        self.listing.len()
    }

    /// Whether `errand` waits for our plans.
    pub fn governs(&self, errand: &Errand) -> bool {
        self.is_in_session() && self.local == Some(errand.party.local)
    }

    pub fn admits(&self, errand: &Errand) -> bool {
        let is_planned = |plan: &Plan| plan.tickets.contains(&errand.ticket);
        !self.is_unannounced
            && matches!(&self.phase, Phase::Speaking { plan, .. } if is_planned(plan))
    }

    /// Whether our transmission has several errands, and so no room for second copies.
    pub fn is_crowded(&self) -> bool {
        matches!(&self.phase, Phase::Speaking { plan, .. } if plan.tickets.len() > 1)
    }

    /// Whether our latest grant has named `station`, and nothing has been heard since that it was sent.
    pub fn has_invited(&self, station: Callsign) -> bool {
        matches!(&self.phase, Phase::Listening { round, .. } if round.has_invited(station))
    }

    /// How long after our transmission the round that it begins should be over.
    pub fn round_length(&self) -> Duration {
        match &self.phase {
            Phase::Speaking {
                plan: Plan { agenda: Some(Agenda::Slots { each, speakers }), .. },
                ..
            } => {
                (*each + self.timing.airtime(QUESTION_BYTES)) * speakers.len() as u32
            }
            _ => Duration::ZERO,
        }
    }

    /// Notes a new errand, with its packet if it is an answer.
    pub fn note_errand(&mut self, errand: &Errand, answer: Option<&Packet>, now: Instant) {
        let Party { local, peer, route, is_in_group, .. } = errand.party;
        if !self.serves_as(local, now) {
            return;
        }
        self.worked_at = Some(now);
        if errand.purpose == Purpose::Call {
            self.called = Some(peer);
        }
        self.line.note_errand(errand, now);
        let is_disturbed = match answer {
            Some(Packet::Status(status)) => {
                let is_packing = status.report.is_some_and(|it| it.features.calls_for_parts());
                let is_prompt = self.takes_turns(peer) && route.hops() == 1 && !is_packing;
                // A station that we have called is the one that others would be calling too.
                let is_watched = !self.is_in_session() && self.called != Some(peer);
                is_watched && self.interference.note_status(status, is_prompt, now)
            }
            _ => false,
        };
        let is_fresh = self.line.get(peer).is_some_and(|caller| caller.misses == 0);
        if is_in_group && errand.purpose == Purpose::Call && is_fresh {
            self.convene(Windows::default(), now);
        } else if self.is_wanted_by_several(now) {
            self.convene(Windows::for_callers(), now);
        } else if is_disturbed {
            self.convene(Windows::on_suspicion(), now);
        }
    }

    /// Whether turns are given under our callsign `local`. Another takes over only when no one is left.
    fn serves_as(&mut self, local: Callsign, now: Instant) -> bool {
        if !self.is_in_session() && self.local != Some(local) && self.line.engaged(now).next().is_none() {
            self.local = Some(local);
        }
        self.local == Some(local)
    }

    fn is_wanted_by_several(&self, now: Instant) -> bool {
        self.line.engaged(now).nth(1).is_some() && self.line.engaged(now).any(|it| it.takes_turns)
    }

    fn has_worked_lately(&self, now: Instant) -> bool {
        self.worked_at.is_some_and(|at| now - at < IDLE)
    }

    fn convene(&mut self, windows: Windows, now: Instant) {
        if !self.is_in_session() {
            debug!("opening a net");
            self.windows = windows;
            self.shares = Shares::default();
            self.is_unannounced = true;
            self.interference.note_sender();
            self.phase = Phase::Listening { round: Round::pause(now), work: None };
        }
    }

    /// Ends the net without a word.
    pub fn abandon(&mut self) {
        self.phase = Phase::Adjourned;
        self.deadline = None;
        self.is_unannounced = false;
        self.interference.reset();
        self.listing.clear();
        self.line.dismiss();
    }

    /// Ends the net at once, and says so if anyone has heard of it.
    pub fn close(&mut self) {
        if !self.is_in_session() {
            return;
        }
        if self.is_unannounced {
            return self.abandon();
        }
        let agenda = Some(Agenda::Close);
        let plan =
            Plan { tickets: Vec::new(), route: Route::default(), agenda, work: Work::Window };
        self.phase = Phase::Speaking { plan, by: None };
    }

    pub fn note_sent(&mut self, bytes: usize, now: Instant) {
        self.timing.note_sent(bytes, now);
    }

    pub fn handle_heard(&mut self, sighting: Sighting, now: Instant) {
        let Sighting { envelope, packet, bytes, is_to_us } = sighting;
        let station = envelope.source;
        let copies = (envelope.via.len() - envelope.via.passed()) as u32;
        let has_arrived = is_to_us && copies == 0 && self.serves_as(envelope.destination, now);
        let copy = matches!(packet, Packet::Status(status) if status.doubled);
        let rest = self.timing.airtime(bytes) * packet.frames_to_follow().unwrap_or(copy.into()).into();
        let is_knock = matches!(packet, Packet::Knock(_));
        if let Phase::Listening { round, .. } = &mut self.phase {
            let is_first_word = !round.heard.contains(&station);
            let needs_answer = packet.is_data() || packet.is_call() || packet.is_prompt();
            // A digipeater's copy, or the answer to another station's burst, takes a key-up more.
            let afterwards = if has_arrived { 0 } else { copies.max(packet.is_data().into()) };
            let rest = rest + (rest + self.timing.turnaround()) * afterwards;
            round.note(
                Voice { station, bytes, rest, has_arrived, needs_answer },
                &mut self.timing,
                now,
            );
            if is_knock {
                round.note_knock(&self.timing, now);
            }
            if is_first_word && round.heard.contains(&station) {
                self.line.note_served(station, matches!(round.agenda, Agenda::Turn { .. }));
            }
        }
        if !has_arrived || matches!(packet, Packet::Damaged { .. }) {
            return;
        }
        if is_knock && !self.has_worked_lately(now) && !self.is_in_session() {
            return;
        }
        let was_waiting = self.line.get(station).is_some_and(|caller| caller.is_waiting());
        self.line.note_packet(station, Route::of(&envelope.via.reversed()), packet, bytes, now);
        self.interference.note_sender();
        match packet {
            Packet::Knock(knock) => {
                self.convene(Windows::for_callers(), now);
                self.interference.note_caller();
                if !was_waiting {
                    self.windows.note_caller(knock.tries);
                    self.has_newcomer = true;
                }
            }
            Packet::Data(data) => {
                self.interference.note_data(data);
                self.line.note_served(station, true);
            }
            _ if packet.is_call() || packet.part_offer().is_some() => self.interference.reset(),
            _ => {}
        }
    }

    /// Goes on as far as it can. `errands` are those that it [governs](Self::governs).
    pub fn advance(&mut self, errands: &[Errand], outlook: &Outlook, now: Instant) {
        self.timing.set_speed(&outlook.speed);
        if self.interference.check_silence(now) {
            self.convene(Windows::on_suspicion(), now);
        }
        self.deadline = None;
        while self.deadline.is_none() {
            let phase = std::mem::replace(&mut self.phase, Phase::Adjourned);
            match self.step(phase, errands, outlook, now) {
                Ok(next) => self.phase = next,
                Err(same) => return self.phase = same,
            }
        }
    }

    /// The next phase, or else the present one.
    fn step(
        &mut self,
        phase: Phase,
        errands: &[Errand],
        outlook: &Outlook,
        now: Instant,
    ) -> Result<Phase, Phase> {
        match phase {
            Phase::Adjourned | Phase::Granting(..) => Err(phase),
            Phase::Bursting { .. } if outlook.is_bursting => Err(phase),
            Phase::Bursting { work, since } => {
                self.timing.note_silence(now);
                self.record(work, now - since, true, now);
                Ok(Phase::Listening { round: Round::pause(now), work: None })
            }
            Phase::Listening { round, work } => {
                let ends_at =
                    round.ends_at(|station| errands.iter().any(|it| it.party.peer == station));
                if now < ends_at {
                    self.deadline = Some(ends_at);
                    return Err(Phase::Listening { round, work });
                }
                self.conclude(&round, work, now);
                Ok(Phase::Deferring { since: now })
            }
            Phase::Deferring { .. } if outlook.is_bursting => {
                Ok(Phase::Bursting { work: None, since: now })
            }
            Phase::Deferring { since } => {
                self.deadline = outlook.others_until(since).filter(|&until| until > now);
                match self.deadline {
                    Some(_) => Err(phase),
                    None => {
                        Ok(Phase::Speaking { plan: self.plan(errands, outlook, now), by: None })
                    }
                }
            }
            Phase::Speaking { plan, by } => {
                let is_planned = |errand: &Errand| plan.tickets.contains(&errand.ticket);
                if errands.iter().any(is_planned) {
                    return Err(Phase::Speaking { plan, by });
                }
                let Some(agenda) = &plan.agenda else {
                    return Ok(Phase::Bursting { work: Some(plan.work), since: now });
                };
                let by = by.unwrap_or(now + FRAMES_WAIT);
                if outlook.is_sending && now < by {
                    self.deadline = Some(by);
                    return Err(Phase::Speaking { plan, by: Some(by) });
                }
                let grant = self.grant_for(agenda, plan.route, now);
                Ok(Phase::Granting(plan, grant))
            }
        }
    }

    fn conclude(&mut self, round: &Round, work: Option<Work>, now: Instant) {
        self.timing.note_silence(now);
        let speakers = round.agenda.speakers();
        let silent = speakers.iter().filter(|speaker| !round.heard.contains(speaker));
        let missed_slots = silent.clone().filter(|&&speaker| self.takes_turns(speaker)).count();
        if speakers.len() >= TELLING_ROLL_CALL && missed_slots * 2 > speakers.len() {
            self.timing.note_collisions();
        }
        silent.for_each(|&speaker| self.line.note_miss(speaker));
        self.record(work, now - round.began, !round.heard.is_empty(), now);
    }

    fn record(&mut self, work: Option<Work>, time: Duration, was_answered: bool, now: Instant) {
        let Some(work) = work else { return };
        self.shares.record(work, time, was_answered);
        match work {
            Work::Window => return self.windows.close(),
            Work::Burst { station, is_oldest, .. } => {
                self.line.charge(station, time, is_oldest, now)
            }
            Work::Slots | Work::Stranger => {}
        }
        self.windows.note_airtime(time);
    }

    fn plan(&mut self, errands: &[Errand], outlook: &Outlook, now: Instant) -> Plan {
        // A station may have knocked only because our answer to it was late.
        for errand in errands.iter().filter(|errand| errand.is_answer) {
            self.line.note_served(errand.party.peer, false);
        }
        let jobs = self.line.jobs(errands, self.timing.airtime(1), now);
        let routes = self.routes(now);
        let planner = Planner {
            errands,
            jobs: &jobs,
            line: &self.line,
            timing: &self.timing,
            windows: &self.windows,
            shares: &self.shares,
            window_route: routes[self.windows_held % routes.len()],
            room: outlook.room,
            now,
        };
        let empty_windows = self.windows.empty_in_a_row();
        let is_needless = empty_windows >= ALONE_AFTER && !self.is_wanted_by_several(now);
        let is_idle = errands.is_empty()
            && (!self.has_worked_lately(now) || (jobs.is_empty() && self.windows.idle_in_a_row() >= IDLE_AFTER));
        let plan = if is_needless || is_idle { planner.close() } else { planner.plan() };
        self.listing = self.line.listing(&jobs);
        self.is_unannounced &= !plan.tickets.is_empty();
        match plan.work {
            Work::Window => self.windows_held += 1,
            Work::Burst { since, .. } => self.events.push_back(NetEvent::Waited(now - since)),
            Work::Slots | Work::Stranger => {}
        }
        plan
    }

    /// The direct route, and each other by which a station in the net is reached.
    fn routes(&self, now: Instant) -> Vec<Route> {
        let mut routes = vec![Route::default()];
        for caller in self.line.engaged(now) {
            if !routes.contains(&caller.route) {
                routes.push(caller.route);
            }
        }
        routes
    }

    fn grant_for(&mut self, agenda: &Agenda, route: Route, now: Instant) -> Grant {
        self.grants = (self.grants + 1) % SALTS;
        let salt = self.grants;
        let badge = |&station: &Callsign| Badge::of(station, salt);
        let floor = match agenda {
            Agenda::Close => Floor::Closed,
            &Agenda::Window { spread } => Floor::Window { spread },
            Agenda::Slots { each, speakers } => {
                Floor::Slots { each: *each, speakers: speakers.iter().map(badge).collect() }
            }
            Agenda::Turn { length, speaker } => {
                Floor::Turn { length: *length, speaker: badge(speaker) }
            }
        };
        let listed = match agenda {
            Agenda::Window { .. } => MAX_LISTED,
            Agenda::Turn { .. } if std::mem::take(&mut self.has_newcomer) => MAX_LISTED - 1,
            _ => 0,
        };
        let line =
            self.listing.iter().take(listed).map(|(station, awaited)| (badge(station), *awaited));
        let lapse = match agenda {
            Agenda::Window { spread } if self.line.engaged(now).next().is_none() => {
                (*spread + IDLE_LAPSE) * route.hops()
            }
            _ => BUSY_LAPSE + LONGEST_TURN * 2 * (self.routes(now).len() as u32 - 1),
        };
        Grant { floor, lapse: lapse.min(LONGEST_LAPSE), salt, line: line.collect() }
    }

    /// The grant that is to go now, with our callsign and its route.
    pub fn due_grant(&self) -> Option<(Callsign, Route, Grant)> {
        let (route, grant) = match &self.phase {
            Phase::Granting(plan, grant) => (plan.route, grant.clone()),
            Phase::Speaking { plan, .. } if self.is_unannounced => {
                let floor = Floor::Slots { each: Duration::ZERO, speakers: Vec::new() };
                (plan.route, Grant { floor, lapse: BUSY_LAPSE, salt: 0, line: Vec::new() })
            }
            _ => return None,
        };
        Some((self.local?, route, grant))
    }

    pub fn note_grant_sent(&mut self, now: Instant) {
        self.is_unannounced = false;
        match std::mem::replace(&mut self.phase, Phase::Adjourned) {
            Phase::Granting(Plan { agenda: Some(Agenda::Close), .. }, _) => {
                debug!("closing the net");
                self.abandon();
            }
            Phase::Granting(Plan { agenda: Some(agenda), route, work, .. }, _) => {
                let round = Round::new(agenda, route, &self.timing, now);
                self.phase = Phase::Listening { round, work: Some(work) };
            }
            phase => self.phase = phase,
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.deadline.into_iter().chain(self.interference.deadline()).min()
    }

    pub fn poll_event(&mut self) -> Option<NetEvent> {
        self.events.pop_front()
    }
}
