//! When a frame goes.
//!
//! The first in line goes as soon as there is no [`Obstacle`] in its way, and those behind it wait
//! with it, except as [`Transmitter::who_may_pass`] says. While a burst awaits its answer, only
//! what may join that burst's transmission is in the running.

use super::{
    Condition, DropReason, FrameQueue, Grant, TaggedFrame, Transmitter, TurnState, Waiter,
    WaitingTurn,
    backlog::{Cargo, LONGEST_WAIT_FOR_CHANNEL},
    line::Place,
    net::Permit,
    request::{Class, Courtesy, Shape, TurnRequest},
    speed::air_bytes,
};
use std::{
    fmt,
    time::{Duration, Instant},
};

/// Bursts and queues leave this many air bytes of a transmission for an answer or a poll. Without
/// that room, two stations could each hold back the answer that the other is waiting for.
const ROOM_FOR_ANSWER: usize = 48;
/// Among other stations a burst leaves this many, unless a net keeps good order. Their collisions can hold frames in
/// the TNC unseen, and two polls and an offer may have joined the burst by the time that it goes.
const ROOM_IN_A_CROWD: usize = 200;
/// Bursts and queues that wait shorten each other's turns, down to this part of the key-up limit.
const MAX_SHARES: usize = 3;
/// They do not shorten them below this, since each turn costs a turnaround of about two seconds.
const LEAST_SHARE: Duration = Duration::from_secs(10);
/// Under a duty cycle a turn costs only its key-up of half a second, which is a tenth of this.
const LEAST_SAVING: Duration = Duration::from_secs(5);
/// Queues that are not held back can fill the account for ever. A burst that has waited this long
/// for them goes with its least size. If it is answered, that shows the speed.
const LONGEST_WAIT_FOR_QUEUES: Duration = LONGEST_WAIT_FOR_CHANNEL;
/// What has waited this long for the TNC to come back has been superseded.
const STALE: Duration = Duration::from_secs(10);
/// The most frames of a pressing call: its announcement and its data, each twice.
const PRESSING_FRAMES: usize = 4;
/// So many frames may wait for a slow cable: two of the longest bursts.
const MAX_UNWRITTEN: usize = 256;

/// What keeps the first in line from going.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Obstacle {
    TncAway,
    /// The TNC has yet to take the frames before it.
    Cable,
    /// It does not fit in one transmission with what the TNC may still hold.
    KeyupLimit,
    DutyCycle,
    /// The channel is another station's.
    Neighbour,
    /// A station that has just sent cannot hear yet.
    Recovery,
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TncAway => "the TNC to come back",
            Self::Cable => "the TNC to take the frames before",
            Self::KeyupLimit => "frames that may still be in the TNC",
            Self::DutyCycle => "the duty cycle",
            Self::Neighbour => "another station",
            Self::Recovery => "the other station's radio to listen again",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Hold {
    pub obstacle: Obstacle,
    /// When the obstacle will be gone, if time alone removes it.
    pub until: Option<Instant>,
    /// It is a queue that is held up.
    pub is_queue: bool,
}

/// What the first in line needs of a transmission.
#[derive(Clone, Copy, Debug)]
struct Demand {
    /// Its air bytes, and those that it must leave free.
    room: usize,
    /// How many short frames it is.
    short_frames: usize,
    cargo: Cargo,
    max_keyup: Option<Duration>,
    /// The air time that the duty cycle must have saved up.
    savings: Duration,
    /// From when it need not wait for queued frames that were not held back themselves.
    passes_queues_at: Option<Instant>,
    /// It is the ID, and so may take the room that all else leaves for that.
    is_id: bool,
}

impl Demand {
    fn new(room: usize, cargo: Cargo) -> Self {
        Self {
            room,
            short_frames: 0,
            cargo,
            max_keyup: None,
            savings: Duration::ZERO,
            passes_queues_at: None,
            is_id: false,
        }
    }

    /// Queues must not hold up the short frames by which the speed is learnt.
    fn short(room: usize, since: Instant) -> Self {
        Self { short_frames: 1, passes_queues_at: Some(since), ..Self::new(room, Cargo::Short) }
    }
}

impl<T: Default> Transmitter<T> {
    /// Serves everyone who may go now. Call it after any input, and at [`Self::poll_timeout`].
    pub fn advance(&mut self, now: Instant) {
        // If the speed were forgotten while a queue waits, all its frames would go at once.
        let excused = self.queue_waited_at.map_or(Duration::ZERO, |then| now - then);
        self.speed.age(excused, now);
        if self.released.is_empty() {
            self.backlog.expire(now);
        }
        if self.held() == 0 {
            self.requested_keyup = None;
        }
        let is_off = matches!(self.condition, Condition::Stopped | Condition::Closed);
        // A hub says when we may speak, so there is no need to guess.
        let has_hub = |waiting: &WaitingTurn| {
            waiting.errand.is_some_and(|errand| self.net.is_member_of(errand.party.peer, now))
        };
        let over: Vec<_> = (self.lulls)
            .extract_if(.., |(waiting, lull)| is_off || lull.until <= now || has_hub(waiting))
            .collect();
        for (waiting, _) in over {
            self.line_up(WaitingTurn { since: now, ..waiting });
        }
        if self.condition != Condition::Ready {
            self.net.abandon();
        }
        // An ID goes ahead of the line when both have waited for the same thing, and else behind its last frame.
        self.identify_if_due(now);
        self.hold = match self.condition {
            Condition::Ready => self.serve_line_in_turns(now),
            Condition::Away => self.shed(STALE, now),
            Condition::Stopped | Condition::Closed => self.shed(Duration::ZERO, now),
        };
        self.identify_if_due(now);
        self.queue_waited_at = self.has_queued_frames().then_some(now);
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let lulls = self.lulls.iter().map(|(_, lull)| lull.until);
        let holds = [self.hold, self.net_hold].into_iter().filter_map(|hold| hold?.until);
        let id = self.identity.as_ref().and_then(|identity| identity.deadline);
        lulls.chain(holds).chain(id).chain(self.net.poll_timeout()).min()
    }

    /// Why the line is not moving.
    pub fn hold(&self) -> Option<Hold> {
        self.hold
    }

    /// Whether the TNC has been away for so long that a frame is not worth waiting for a place.
    pub fn has_long_been_away(&self, now: Instant) -> bool {
        self.condition == Condition::Away && now >= self.condition_since + STALE
    }

    /// Whether answers or queued frames are waiting in the line.
    pub fn holds_frames(&self) -> bool {
        !self.answers.is_empty() || self.has_queued_frames()
    }

    fn has_queued_frames(&self) -> bool {
        self.queues.iter().any(|queued| queued.place.is_some())
    }

    /// Whether they would not all fit in the transmission under way.
    pub fn holds_frames_for_later(&self) -> bool {
        let queued = self.queues.iter().flat_map(|queued| &queued.frames);
        let bytes: usize = queued.map(|(outgoing, _)| self.weight_of(outgoing)).sum();
        let demand = Demand::new(bytes + ROOM_FOR_ANSWER, Cargo::Queued);
        let is_blocked = self.hold.is_some_and(|hold| hold.obstacle == Obstacle::KeyupLimit);
        self.holds_frames()
            && (is_blocked || self.holds_last_word() || !self.fits(demand, self.held()))
    }

    pub(super) fn serve_line(&mut self, now: Instant) -> Option<Hold> {
        loop {
            let in_the_running = |(place, waiter): (Place, &Waiter<T>)| {
                let may_go = self.burst.is_none() || self.may_join(waiter);
                may_go.then(|| Some((place, self.permit(waiter, now)?))).flatten()
            };
            let (first, permit) = self.line.iter().find_map(in_the_running)?;
            let Some(mut hold) = self.try_to_serve(first, permit, now) else { continue };
            let mut has_served = false;
            for place in self.who_may_pass(first, hold.obstacle, now).into_iter().flatten() {
                let permit = self.line.get(place).and_then(|waiter| self.permit(waiter, now));
                match permit.map(|permit| self.try_to_serve(place, permit, now)) {
                    Some(Some(other)) => {
                        hold.until = hold.until.into_iter().chain(other.until).min()
                    }
                    Some(None) => has_served = true,
                    None => {}
                }
            }
            if !has_served {
                return Some(hold);
            }
        }
    }

    /// Those who need not wait with the `first` in line for `obstacle`.
    fn who_may_pass(&self, first: Place, obstacle: Obstacle, now: Instant) -> [Option<Place>; 2] {
        match obstacle {
            // An answer is worth little when it is late. But answers alone can use up a duty cycle.
            Obstacle::DutyCycle | Obstacle::Neighbour
                if self.burst.is_none() && !self.line.is_starving(first.class) =>
            {
                let answers = self.line.iter_class(Class::Answer);
                let mut permitted = answers.filter(|(_, it)| self.permit(it, now).is_some());
                [permitted.next().map(|(place, _)| place), None]
            }
            Obstacle::KeyupLimit if !self.speed.is_known() => {
                self.queues.each_ref().map(|queued| queued.place)
            }
            _ => [None, None],
        }
    }

    /// Moves the waiter at `place` on, or else returns what is in its way.
    fn try_to_serve(&mut self, place: Place, permit: Permit, now: Instant) -> Option<Hold> {
        let waiter = self.line.get(place)?;
        match (self.obstacle_for(waiter, now), waiter) {
            (Some(Hold { obstacle: Obstacle::KeyupLimit, .. }), &Waiter::Queue(queue))
                if self.queues[queue as usize].sent > 0 =>
            {
                self.end_visit(queue);
            }
            (Some(hold), _) => return Some(hold),
            (None, _) => {
                if !permit.is_granted
                    && let until @ Some(_) = self.courtesy_until(place, permit, now)
                {
                    return Some(Hold { obstacle: Obstacle::Neighbour, until, is_queue: false });
                }
                let permit = self.lead_with_id(place, permit, now);
                self.serve(place, permit, now);
            }
        }
        None
    }

    /// Sends the ID ahead of the waiter at `place`, if it is time and both fit. Returns what is left of `permit`.
    fn lead_with_id(&mut self, place: Place, permit: Permit, now: Instant) -> Permit {
        // One of several slots is too short for a further frame.
        if !self.wants_ride(now) || (permit.is_brief && permit.is_granted) {
            return permit;
        }
        let Some(demand) = self.line.get(place).and_then(|it| self.demand(it)) else {
            return permit;
        };
        let id = self.room_for_id();
        let both =
            Demand { room: demand.room + id, short_frames: demand.short_frames + 1, ..demand };
        if !self.fits(both, self.held()) {
            return permit;
        }
        self.send_id(now);
        let airtime = self.speed.likely_byte() * id as u32;
        Permit { longest: permit.longest.map(|it| it.saturating_sub(airtime)), ..permit }
    }

    /// Whether `waiter` may join the transmission of a burst that awaits its answer.
    fn may_join(&self, waiter: &Waiter<T>) -> bool {
        match waiter {
            Waiter::Turn(WaitingTurn { request, .. }) => {
                request.shape == Shape::Rider && !request.is_pressing
            }
            Waiter::Answer { .. } => true,
            Waiter::Queue(_) => !self.speed.is_known(),
        }
    }

    /// The air bytes that a frame counts for.
    pub(super) fn weight_of(&self, outgoing: &TaggedFrame<T>) -> usize {
        self.speed.weight(air_bytes(outgoing.frame.payload()))
    }

    /// `None` for a command to the TNC, which takes no air time.
    fn demand(&self, waiter: &Waiter<T>) -> Option<Demand> {
        let len = |outgoing| self.weight_of(outgoing);
        Some(match *waiter {
            Waiter::Answer { ref frames, since, .. } => {
                let room = frames.iter().map(len).sum();
                Demand { short_frames: frames.len(), ..Demand::short(room, since) }
            }
            Waiter::Queue(queue) => {
                let (first, _) = self.queues[queue as usize].frames.front()?;
                if !first.frame.is_transmitted() {
                    return None;
                }
                Demand::new(len(first) + ROOM_FOR_ANSWER, Cargo::Queued)
            }
            Waiter::Turn(WaitingTurn { request, since, .. }) if request.shape == Shape::Burst => {
                let wanted = self.speed.charged_byte().saturating_mul(request.wanted as u32);
                let mut wanted = wanted.min(request.max_keyup.unwrap_or(self.max_keyup));
                if let Some(duty_cycle) = &self.duty_cycle {
                    // Everyone in the line waits while a burst is saved up for.
                    let share = duty_cycle.capacity() / self.shares(0);
                    wanted = wanted.min(share.max(LEAST_SAVING));
                }
                Demand {
                    room: request.least + ROOM_FOR_ANSWER,
                    short_frames: 0,
                    cargo: Cargo::Burst,
                    max_keyup: request.max_keyup,
                    savings: wanted.saturating_add(self.speed.likely_keyup()),
                    passes_queues_at: Some(since + LONGEST_WAIT_FOR_QUEUES),
                    is_id: false,
                }
            }
            Waiter::Turn(WaitingTurn { request, since, .. }) => {
                // A hub's call is answered only after the grant behind it. Until the port has been timed, so few frames
                // fit that a call without room for its grant would wait half a minute for that.
                let grants =
                    usize::from(self.is_hub() && request.party.is_some() && !self.speed.is_timed());
                let short = Demand::short(request.least + grants * ROOM_FOR_ANSWER, since);
                Demand { max_keyup: request.max_keyup, short_frames: 1 + grants, ..short }
            }
        })
    }

    pub(super) fn obstacle_for(&self, waiter: &Waiter<T>, now: Instant) -> Option<Hold> {
        self.obstacle_to(self.demand(waiter), matches!(waiter, Waiter::Queue(_)), now)
    }

    pub(super) fn obstacle_to_short(&self, bytes: usize, now: Instant) -> Option<Hold> {
        self.obstacle_to(Some(Demand::short(bytes, now)), false, now)
    }

    pub(super) fn obstacle_to_id(&self, now: Instant) -> Option<Hold> {
        let demand = Demand { is_id: true, ..Demand::short(self.room_for_id(), now) };
        self.obstacle_to(Some(demand), false, now)
    }

    fn obstacle_to(&self, demand: Option<Demand>, is_queue: bool, now: Instant) -> Option<Hold> {
        let hold = |obstacle, until| Some(Hold { obstacle, until, is_queue });
        // A queue hands over one frame at a time, so that an answer can still pass the rest.
        if self.released.len() >= if is_queue { 1 } else { MAX_UNWRITTEN } {
            return hold(Obstacle::Cable, None);
        }
        let demand = demand?;
        if let until @ Some(_) = self.recovery.held_until(now) {
            return hold(Obstacle::Recovery, until);
        }
        let passes_queues_at = if self.speed.is_known() { None } else { demand.passes_queues_at };
        let mut held = self.held();
        if passes_queues_at.is_some_and(|at| at <= now) {
            held -= self.backlog.bytes_of(Cargo::Queued);
        }
        if held > 0 && !self.fits(demand, held) {
            let changes = passes_queues_at.into_iter().chain([self.backlog.clear_at()]);
            return hold(Obstacle::KeyupLimit, changes.filter(|&at| at > now).min());
        }
        let duty_cycle = self.duty_cycle.as_ref()?;
        // Turns that have been granted are charged only as they send, which they are about to do.
        let promised = self.speed.charged_byte().saturating_mul(self.reserved as u32);
        if promised > duty_cycle.balance(now) {
            return hold(Obstacle::DutyCycle, None);
        }
        let rest = duty_cycle.wait_for(demand.savings, now);
        if rest.is_zero() { None } else { hold(Obstacle::DutyCycle, Some(now + rest)) }
    }

    /// The air bytes that the TNC may hold, with those that granted turns are about to give it.
    fn held(&self) -> usize {
        self.backlog.bytes() + self.reserved
    }

    /// The air bytes that the transmission under way has room for.
    pub(super) fn room(&self) -> usize {
        self.speed
            .bytes_within(self.keyup_limit(None))
            .saturating_sub(self.held() + self.room_for_id())
    }

    /// Whether `demand` fits in one transmission with so many other air bytes.
    fn fits(&self, demand: Demand, held: usize) -> bool {
        let is_exempt = demand.cargo == Cargo::Queued && !self.speed.is_known();
        let limit = self.keyup_limit(demand.max_keyup);
        let id = if demand.is_id { 0 } else { self.room_for_id() };
        let room = demand.room + id;
        let short = self.backlog.short_frames() + demand.short_frames + usize::from(id > 0);
        let are_few_enough = self.speed.longest_short_frame() * short as u32 <= limit
            && short + self.backlog.frames_of(Cargo::Burst) <= self.speed.frames_within(limit);
        let are_short_enough = demand.short_frames == 0
            || self.speed.longest_short(self.backlog.short_bytes() + room) <= limit;
        is_exempt
            || (are_few_enough && are_short_enough && self.speed.longest(held + room) <= limit)
    }

    /// A request may bring a limit in place of the port's. What joins its transmission keeps that limit too.
    fn keyup_limit(&self, requested: Option<Duration>) -> Duration {
        requested.unwrap_or(self.max_keyup).min(self.requested_keyup.unwrap_or(Duration::MAX))
    }

    /// Until when the turn at `place` leaves the channel to a neighbour, if it does.
    fn courtesy_until(&mut self, place: Place, permit: Permit, now: Instant) -> Option<Instant> {
        let Waiter::Turn(waiting) = self.line.get_mut(place)? else { return None };
        let Courtesy::Alternate { gap } = waiting.request.courtesy else { return None };
        let since = *waiting.ready_since.get_or_insert(now);
        let pause = if permit.longest.is_none() { waiting.request.pause } else { Duration::ZERO };
        let until = self.neighbours.theirs_until(since, gap, waiting.chance).max(since + pause);
        (until > now).then_some(until)
    }

    fn serve(&mut self, place: Place, permit: Permit, now: Instant) {
        if let Some(&mut Waiter::Queue(queue)) = self.line.get_mut(place) {
            return self.serve_queue(queue, now);
        }
        let waiter = self.line.serve(place);
        if let Some(errand) = waiter.as_ref().and_then(Waiter::errand) {
            self.net.note_served(errand, now);
        }
        match waiter {
            Some(Waiter::Turn(waiting)) => self.grant(waiting, permit, now),
            Some(Waiter::Answer { topic, mut frames, is_doubled, .. }) => {
                self.answers.remove(&topic);
                let is_brief = permit.is_brief || self.speed.has_costly_frames();
                let spare = frames.drain(..usize::from(is_doubled && is_brief));
                self.drop_frames(spare, DropReason::Overtaken);
                for outgoing in frames {
                    self.release_packet(outgoing, place.class, Cargo::Short, now);
                }
            }
            Some(Waiter::Queue(_)) | None => {}
        }
    }

    fn grant(
        &mut self,
        WaitingTurn { id, request, .. }: WaitingTurn,
        permit: Permit,
        now: Instant,
    ) {
        let limit = self.keyup_limit(request.max_keyup);
        if request.max_keyup.is_some() {
            self.requested_keyup = Some(limit);
        }
        let mut grant = self.least_grant(request.least);
        grant.ahead = self.backlog.idle_at() - now;
        grant.answer_delay = permit.answer_delay;
        grant.is_in_net = permit.longest.is_some();
        grant.has_waited = request.party.is_some_and(|party| !self.wait_for(party.peer).is_zero());
        grant.frame_limit = request.party.and_then(|it| self.segmenter.limit(it.peer, now));
        let cargo = match request.shape {
            Shape::Rider => Cargo::Short,
            Shape::Repeat => Cargo::Repeat,
            Shape::Burst => Cargo::Burst,
        };
        if self.speed.longest(request.least) > limit {
            grant.room = self.speed.bytes_within(limit);
        }
        if request.is_pressing {
            // In a net the hub keeps the channel clear for the answer.
            if !grant.is_in_net {
                self.burst = Some(id);
            }
            self.widen(&mut grant, request, permit, now);
        }
        if request.shape == Shape::Burst {
            self.burst = Some(id);
            // One frame is left for an answer or a poll, and one for the ID.
            let id = self.room_for_id();
            let held = self.backlog.frames_of(Cargo::Burst) + self.backlog.short_frames();
            grant.frames =
                self.speed.frames_within(limit).saturating_sub(held.max(1) + usize::from(id > 0));
            let left = self.speed.bytes_within(limit).saturating_sub(self.held() + id);
            // In a net the hub shares the channel out.
            let share = if permit.longest.is_some() { limit } else { self.share(limit, 1) };
            let share = self.speed.bytes_within(share);
            let granted = permit.longest.map_or(usize::MAX, |longest| {
                longest.div_duration_f64(self.speed.likely_byte()) as usize
            });
            let is_in_crowd = self.neighbours.is_crowded(now)
                && (!grant.is_in_net || self.backlog.has_lately_repeated(now));
            let spare = if is_in_crowd { ROOM_IN_A_CROWD } else { ROOM_FOR_ANSWER };
            let left = left.saturating_sub(spare);
            grant.room =
                grant.room.max(left.min(share.min(granted).saturating_sub(ROOM_FOR_ANSWER)));
            grant.budget = self.duty_cycle.as_ref().map_or(usize::MAX, |duty_cycle| {
                let spendable = duty_cycle.balance(now).saturating_sub(self.speed.likely_keyup());
                spendable.div_duration_f64(self.speed.charged_byte()) as usize
            });
            // What is left of earlier bursts has more likely been lost than delayed.
            let others = self.backlog.bytes() - self.backlog.bytes_of(Cargo::Burst);
            grant.ahead = grant.ahead.min(self.speed.likely_byte() * others as u32);
        }
        let TurnRequest { class, is_repeating, .. } = request;
        self.turns.insert(id, TurnState::Granted { class, cargo, unsent: 0, is_repeating });
        self.keep_room(id, grant.room.max(request.least));
        self.grants.push_back((id, grant));
    }

    /// Gives a pressing call as much of what it wants as fits beside an answer.
    fn widen(&self, grant: &mut Grant, request: TurnRequest, permit: Permit, now: Instant) {
        // Unanswered tries stay in the account for long. So unless a hub has called on it, a try leaves as much
        // room as it takes, for its repeats and for other calls.
        let shares = if permit.is_granted { 1 } else { 2 };
        let is_brief = request.shape == Shape::Repeat && !permit.is_granted;
        let most = if is_brief { PRESSING_FRAMES / 2 } else { PRESSING_FRAMES };
        let fits = |bytes: usize, frames: usize| {
            let demand = Demand::short(bytes * shares + ROOM_FOR_ANSWER, now);
            self.fits(Demand { short_frames: frames + 1, ..demand }, self.held())
        };
        grant.frames = (1..=most).rfind(|&frames| fits(request.least, frames)).unwrap_or(1);
        let room = (request.least..=request.wanted).rfind(|&bytes| fits(bytes, grant.frames));
        grant.room = room.unwrap_or(grant.room);
    }

    fn least_grant(&self, bytes: usize) -> Grant {
        Grant {
            room: bytes,
            frames: usize::MAX,
            budget: bytes,
            ahead: Duration::ZERO,
            answer_delay: Duration::ZERO,
            is_in_net: false,
            has_waited: false,
            frame_limit: None,
            speed: self.speed,
        }
    }

    /// Counts the bursts and queues in the line, and `served` more that have just left it.
    fn shares(&self, served: usize) -> u32 {
        let takes_share = |(_, waiter): &(Place, &Waiter<T>)| match waiter {
            Waiter::Turn(waiting) => waiting.request.shape == Shape::Burst,
            Waiter::Answer { .. } => false,
            Waiter::Queue(_) => true,
        };
        let shares = served + self.line.iter().filter(takes_share).take(MAX_SHARES).count();
        shares.clamp(1, MAX_SHARES) as u32
    }

    /// What each of them gets of `limit`.
    fn share(&self, limit: Duration, served: usize) -> Duration {
        (limit / self.shares(served)).max(LEAST_SHARE.min(limit))
    }

    fn serve_queue(&mut self, queue: FrameQueue, now: Instant) {
        if let Some((outgoing, _)) = self.queues[queue as usize].frames.pop_front() {
            if outgoing.frame.is_transmitted() {
                let sent = self.release(outgoing, queue.class(), Cargo::Queued, now);
                self.queues[queue as usize].sent += self.speed.weight(sent.bytes);
            } else {
                self.handle_command(&outgoing.frame);
                self.released.push_back(outgoing);
            }
        }
        let queued = &self.queues[queue as usize];
        let airtime = self.speed.likely_byte() * queued.sent as u32;
        if queued.frames.is_empty() || airtime >= self.share(self.max_keyup, 0) {
            self.end_visit(queue);
        }
    }

    /// Sends a queue to the back of the line, or takes it out if it is empty.
    fn end_visit(&mut self, queue: FrameQueue) {
        let queued = &mut self.queues[queue as usize];
        queued.sent = 0;
        if let Some(place) = queued.place.take() {
            self.line.serve(place);
        }
        if !queued.frames.is_empty() {
            queued.place = Some(self.line.join(queue.class(), Waiter::Queue(queue)));
        }
    }

    /// With nothing to be spent, drops what has waited for `patience`. A turn is granted all the
    /// same, so that to its machine the outage is like a fade, and ends in silence as a fade would.
    fn shed(&mut self, patience: Duration, now: Instant) -> Option<Hold> {
        let began = self.condition_since;
        let reason = self.drop_reason();
        let mut next_due = None;
        let mut is_due = |since: Instant| {
            let due = since.max(began) + patience;
            if due > now {
                next_due = Some(next_due.map_or(due, |next: Instant| next.min(due)));
            }
            due <= now
        };
        let mut overdue = Vec::new();
        for (place, waiter) in self.line.iter() {
            if let Waiter::Turn(WaitingTurn { since, .. }) | Waiter::Answer { since, .. } = *waiter
                && is_due(since)
            {
                overdue.push(place);
            }
        }
        for place in overdue {
            match self.line.leave(place) {
                Some(Waiter::Turn(WaitingTurn { id, request, .. })) => {
                    self.turns.insert(id, TurnState::Void(reason));
                    self.grants.push_back((id, self.least_grant(request.least)));
                }
                Some(Waiter::Answer { topic, frames, .. }) => {
                    self.answers.remove(&topic);
                    self.drop_frames(frames, reason);
                }
                Some(Waiter::Queue(_)) | None => {}
            }
        }
        for queue in [FrameQueue::Own, FrameQueue::Guests] {
            while let Some((outgoing, _)) =
                self.queues[queue as usize].frames.pop_front_if(|(_, since)| is_due(*since))
            {
                if self.condition == Condition::Stopped && !outgoing.frame.is_transmitted() {
                    self.handle_command(&outgoing.frame);
                    self.released.push_back(outgoing);
                } else {
                    self.dropped.push_back((outgoing.tag, reason));
                }
            }
            if self.queues[queue as usize].frames.is_empty() {
                self.end_visit(queue);
            }
        }
        let is_queue = self.has_queued_frames();
        next_due.map(|due| Hold { obstacle: Obstacle::TncAway, until: Some(due), is_queue })
    }
}
