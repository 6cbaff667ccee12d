//! The sending end of a fast transfer.
//!
//! Each burst answers the latest status, whatever was sent before. So a receiver that resumes,
//! restarts or has to begin again needs no special care.

use super::{
    OfferedFile,
    flight::{Evidence, Flight, HighWater},
    limits::{Fate, Punctuality},
    pacer::Pacer,
    path::{BLIND_FRAMES, Path},
    plan::{Need, Planned, plan},
};
use crate::{
    codec::files::{
        fast::{
            Body, Check, Cue, DATA_HEADER_LEN, TurnNumber,
            layout::{Run, SYMBOL_LEN},
            offer::Features,
            status::{Status, WINDOW},
        },
        framing::Framing,
        packet::Packet,
    },
    protocol::{
        Event, Failure, Grant, Load, Sending, Tick, Transmit, TurnNeed, TurnRequest,
        effort::Effort,
        keyup::Backlog,
        retry::{Retry, Verdict},
    },
};
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};
use tracing::debug;

/// After this many polls the receiver may have restarted, and is asked with the offer instead.
const PLAIN_POLLS: u32 = 2;
/// After this many, with no answer to anything, the path may not carry fast packets.
const UNHEARD_POLLS: u32 = 4;
/// On a crowded channel polls collide, so this many are allowed there.
const UNHEARD_POLLS_IN_A_CROWD: u32 = 16;
/// A status that lacks so many frames at the end of its burst may have a newer one behind it.
const DOUBTFUL_TAIL: usize = 2;
/// The newer one may be this many bytes longer.
const LONGER_STATUS: usize = 6;
/// Beyond its air time, the newer one may take this long.
const SETTLING_SLACK: Duration = Duration::from_millis(50);

/// How a sender that did not fail has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// `held` if the receiver had the file already.
    Delivered { held: bool },
    /// No packet of the fast protocol has been answered.
    Unheard,
    /// The receiver has restarted, and knows nothing of the parts before this one.
    Forgotten,
}

/// A status, with when it came and its bytes on the air.
#[derive(Clone, Copy, Debug)]
struct Answer {
    status: Status,
    at: Instant,
    bytes: usize,
}

#[derive(Debug)]
enum State {
    Ready,
    /// A burst is being given to the TNC, or its answer is awaited.
    Bursting(Flight),
    /// The answer is acted on at that time, unless a better one comes.
    Settling(Flight, Answer, Instant),
    Finished,
}

#[derive(Debug)]
pub(crate) struct Sender {
    offered: OfferedFile,
    path: Path,
    needs: [Need; WINDOW as usize],
    /// Whether the receiver is known to have the offer.
    introduced: bool,
    /// Whether to end with [`Ending::Unheard`] rather than wait for ever longer.
    may_fall_back: bool,
    turn: TurnNumber,
    state: State,
    /// How many frames the last burst that was answered had.
    previous_frames: usize,
    high_water: HighWater,
    backlog: Backlog,
    /// The operator's limit on a transmission.
    max_keyup: Duration,
    tokens: fastrand::Rng,
    /// That of the latest repeat of the opening offer.
    reopening_token: Option<u16>,
    retry: Retry,
    effort: Effort,
    transmits: VecDeque<Transmit>,
    events: VecDeque<Event>,
    outcome: Option<Result<Ending, Failure>>,
}

impl Sender {
    /// Goes on from the answer to an offer. Without one, the offer leads the first burst.
    pub fn new(
        offered: OfferedFile,
        path: Path,
        answer: Option<Status>,
        may_fall_back: bool,
        now: Instant,
    ) -> Self {
        let mut sender = Self {
            retry: Retry::new(offered.terms.patience, offered.terms.seed, now).eager(),
            tokens: fastrand::Rng::with_seed(!offered.terms.seed),
            reopening_token: None,
            offered,
            path,
            needs: Default::default(),
            effort: Effort::default(),
            introduced: answer.is_some(),
            may_fall_back,
            turn: TurnNumber::default(),
            state: State::Ready,
            previous_frames: 0,
            high_water: HighWater::default(),
            backlog: Backlog::empty(now),
            max_keyup: Duration::MAX,
            transmits: VecDeque::new(),
            events: VecDeque::new(),
            outcome: None,
        };
        sender.adopt(answer.unwrap_or_default());
        sender
    }

    /// Whether a file is so small that sending it unasked risks less than asking first costs.
    pub fn may_go_unasked(offered: &OfferedFile) -> bool {
        offered.layout.symbols()
            <= BLIND_FRAMES as u64 * u64::from(offered.frame_symbols(DATA_HEADER_LEN))
            && offered.layout.blocks() > 0
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Takes a status for the truth, as far as it can be true.
    fn adopt(&mut self, status: Status) {
        let layout = self.offered.layout;
        let first = status.block.min(layout.blocks().saturating_sub(1));
        self.needs = std::array::from_fn(|offset| {
            let (block, stock) = (first + offset as u16, status.stocks[offset]);
            Need {
                block,
                symbols: layout.size(block).saturating_sub(stock.symbols),
                next: stock.next,
            }
        });
        self.needs[0].symbols = self.needs[0].symbols.max(1).min(layout.size(first));
    }

    /// If the frame was lost after all, the next status says so.
    fn assume_arrival(&mut self, run: Run) {
        let last_need = self.missing() <= run.count.into();
        for need in self.needs.iter_mut().filter(|need| need.block == run.block) {
            need.symbols = need.symbols.saturating_sub(run.count).max(last_need.into());
        }
    }

    /// A frame that a status lacks may have arrived since, and new symbols are of use either way.
    fn go_on_after(&mut self, run: Run) {
        for need in self.needs.iter_mut().filter(|need| need.block == run.block) {
            need.next = run.indices().end;
        }
    }

    fn flight(&self) -> Option<&Flight> {
        match &self.state {
            State::Bursting(flight) | State::Settling(flight, ..) => Some(flight),
            State::Ready | State::Finished => None,
        }
    }

    fn handle_status(&mut self, answer: Answer) {
        let Answer { status, at, bytes } = answer;
        let Some(flight) = self.flight().filter(|_| status.turn == self.turn) else {
            return self.backlog.note_unproven(at);
        };
        if status.report.is_some_and(|report| flight.evidence(&report).is_none()) {
            debug!("ignoring a status that echoes nothing of this burst");
            return self.backlog.note_unproven(at);
        }
        if status.early
            && self.path.may_have_ended(
                flight.bytes(),
                status.byte_time,
                at - flight.pacer.origin(),
            )
        {
            return debug!(
                "ignoring an early status, since the burst has had time to go out whole"
            );
        }
        let (fate, ahead) = (flight.fate(&status), flight.frames_ahead(&status).count());
        let claimed = flight.bytes() - flight.bytes_after(fate.reached);
        if status.report.and_then(|report| flight.evidence(&report)) == Some(Evidence::Frames)
            && !self.path.bound.is_credible(claimed, at - flight.queued_at)
        {
            return self.challenge(at);
        }
        let settled = matches!(self.state, State::Settling(..));
        let (State::Bursting(flight) | State::Settling(flight, ..)) =
            std::mem::replace(&mut self.state, State::Ready)
        else {
            return;
        };
        if fate.heard > 0 && fate.frames - fate.reached >= DOUBTFUL_TAIL + ahead && !settled {
            self.state = State::Settling(
                flight,
                answer,
                at + self.path.airtime(bytes + LONGER_STATUS) + SETTLING_SLACK,
            );
        } else {
            self.learn(&flight, answer);
        }
    }

    /// Checks a status that came too soon with a poll, whose token no one can know beforehand.
    fn challenge(&mut self, now: Instant) {
        debug!("ignoring a status that came before the burst can have gone out");
        self.backlog.note_unproven(now);
        let all_given =
            matches!(&self.state, State::Bursting(flight) if flight.pacer.deadline().is_none());
        if all_given && self.retry.repeats() == 0 {
            let due = self.retry.deadline();
            self.poll(now);
            // If the status was false, the burst is still to go out.
            self.retry.defer(due.max(self.retry.deadline()));
        }
    }

    /// Acts on the answer to a burst.
    fn learn(&mut self, flight: &Flight, answer: Answer) {
        let Answer { status, at, .. } = answer;
        let (mut fate, ahead) = (flight.fate(&status), flight.frames_ahead(&status).count());
        self.account(flight, fate, answer);
        if ahead > 0 {
            // The end of this burst is not known yet, but that of the one before is.
            fate.frames = fate.reached;
            self.path.limits.record_whole(self.previous_frames);
        }
        self.previous_frames = flight.len();
        if let Some(byte) = status.byte_time {
            self.path.record_speed(byte, fate.heard.saturating_sub(1) * flight.mean_frame_bytes());
        }
        let mut timing = self.path.timing(flight.bytes(), at - flight.pacer.origin());
        if self.retry.repeats() > 0 {
            self.path.record_overdue();
        } else if flight.pacer.deadline().is_none() && timing != Punctuality::Early {
            let airtime = self.path.airtime(flight.bytes()) * self.offered.terms.hops;
            let turnaround = at - (flight.pacer.origin() + airtime);
            self.path.record_turnaround(turnaround);
            self.events.push_back(Event::Turnaround(turnaround));
        }
        // A lost status makes the answer late too, and then it is the poll that is answered.
        if status.report.and_then(|report| flight.evidence(&report)) == Some(Evidence::Poll)
            && timing == Punctuality::Late
        {
            timing = Punctuality::OnTime;
        }
        let lessons = self.path.record_burst(
            Fate { punctuality: timing, ..fate },
            flight.mean_frame_bytes(),
            status.gaps.into(),
        );
        let frame_time = self.path.airtime(flight.mean_frame_bytes());
        self.events.extend(lessons.into_iter().map(|lesson| Event::Learnt { lesson, frame_time }));
        self.adopt(status);
        flight.frames_ahead(&status).for_each(|run| self.assume_arrival(run));
        if status.report.is_some() && fate.heard > 0 {
            flight.runs_after(fate.reached).for_each(|run| self.go_on_after(run));
        }
        (self.state, self.introduced, self.may_fall_back) = (State::Ready, true, false);
    }

    /// Works out what the answer shows to have left our TNC, and so how fast that must be.
    fn account(&mut self, flight: &Flight, mut fate: Fate, Answer { status, at, bytes }: Answer) {
        // We hear nothing while keyed, and a TNC on the network sends what it was given at once in
        // one key-up, though it may key up for the first frame before it has the rest. So an
        // answer that has heard a later frame shows that none is left in the TNC.
        let proof = status.report.and_then(|report| flight.evidence(&report));
        let one_keyup = flight.pacer.was_given_at_once() && self.offered.terms.keys_up_once();
        let drained =
            proof == Some(Evidence::Poll) || (proof.is_some() && one_keyup && fate.reached > 1);
        // Frames that the answer was sent ahead of may be just those that our TNC had no room for.
        let witnessed = fate.heard;
        if drained {
            let ahead = flight.frames_ahead(&status).count();
            (fate.reached, fate.heard) = (fate.reached + ahead, fate.heard + ahead);
        }
        let elapsed = at - flight.queued_at;
        let claimed = flight.bytes() - flight.bytes_after(fate.reached);
        let plausible =
            flight.is_named_in(&status) && self.path.bound.could_be_answered(claimed, elapsed);
        if proof.is_none() && !plausible {
            debug!("an answer after {elapsed:.2?} does not show that the burst has left our TNC");
            return self.backlog.note_unproven(at);
        }
        if fate.heard > 0 {
            // A frame that did not arrive was lost on the air, or dropped by our TNC and took no time.
            let none_dropped =
                one_keyup && self.path.may_have_ended(claimed, status.byte_time, elapsed);
            // Those that were paced have waited their time either way.
            let paced = fate.reached.saturating_sub(flight.pacer.frames_at_once());
            let frames = if none_dropped { fate.reached } else { witnessed.max(paced) };
            self.path.bound.record(flight.least_bytes(&fate, frames) + bytes, elapsed);
        }
        let left = match flight.bytes_after(fate.reached) {
            unheard @ 1.. if !drained => self.path.longest(&self.offered, unheard),
            _ => Duration::ZERO,
        };
        self.backlog.confirm(left + flight.polls_after(&status), at);
    }

    fn handle_done(&mut self, held: bool, now: Instant) {
        if let Some(flight) = self.flight() {
            let (bytes, elapsed, ends_at) =
                (flight.bytes(), now - flight.queued_at, flight.pacer.ends_at());
            if self.path.bound.could_be_answered(bytes, elapsed) {
                self.backlog.confirm(Duration::ZERO, now);
            }
            if self.retry.repeats() == 0 && !held {
                self.events.push_back(Event::Turnaround(now - ends_at));
            }
        }
        self.finish(Ok(Ending::Delivered { held }));
    }

    /// Gives the TNC what is due, and after the last of it starts to wait for the answer.
    fn feed(&mut self, now: Instant) {
        let State::Bursting(Flight { pacer, .. }) = &mut self.state else { return };
        while let Some(transmit) = pacer.release(now) {
            if matches!(transmit, Transmit::Data { run, .. } if run.indices().end > self.offered.layout.size(run.block))
            {
                self.events.push_back(Event::RepeatedData);
            }
            self.transmits.push_back(transmit);
        }
        self.backlog.postpone(pacer.origin());
        self.retry.start(pacer.ends_at() - now, self.path.answer_time(pacer.airtime()), now);
    }

    fn poll(&mut self, now: Instant) {
        let polls = self.retry.repeats();
        let enough =
            if self.retry.was_crowded() { UNHEARD_POLLS_IN_A_CROWD } else { UNHEARD_POLLS };
        if self.may_fall_back && polls >= enough {
            return self.finish(Ok(Ending::Unheard));
        }
        debug!("no usable status has come; polling");
        let token = self.tokens.u16(..);
        let packet = if self.introduced && polls < PLAIN_POLLS {
            Packet::Fast(self.offered.terms.id, Body::Poll { turn: self.turn, token })
        } else if let Some(opening) =
            self.offered.opening.clone().filter(|_| polls > PLAIN_POLLS && polls % 2 == 1)
        {
            self.reopening_token = Some(token);
            self.offered.packet_for(opening, TurnNumber::default(), Cue::Answer, token)
        } else {
            self.offered.offer_packet(self.turn, Cue::Answer, token)
        };
        let bytes = self.bytes_on_air(&packet);
        let longest = self.path.bound.byte_time() * bytes as u32;
        if !self.backlog.has_room(longest, self.max_keyup, now) {
            debug!(
                "holding a poll back, since the burst may still be going out and has no room for it"
            );
            return self.retry.defer(self.backlog.clear_at());
        }
        if let State::Bursting(flight) = &mut self.state {
            flight.note_poll(token, longest);
        }
        if polls == 0 {
            self.retry.set_wait(self.path.answer_time(Duration::ZERO));
        } else {
            // One lost status is routine. A poll that goes unanswered too is worth a word.
            self.events.push_back(Event::Unanswered { tries: polls + 1 });
        }
        self.backlog.add(longest, now);
        self.retry.repeat(self.path.airtime(bytes), now);
        self.transmits.push_back(Transmit::Packet(packet));
        self.events.push_back(Event::Polled);
    }

    /// Whether `packet` answers the repeated opening as a receiver does that has had no part.
    fn shows_restart(&self, packet: &Packet) -> bool {
        let Some((opening, token)) = self.offered.opening.as_ref().zip(self.reopening_token) else {
            return false;
        };
        match *packet {
            Packet::Status(Status { nonce, report: Some(report), .. }) => {
                (nonce, report.echo) == (opening.nonce, token)
                    && !report.features.has(Features::PART)
            }
            Packet::Fast(_, Body::Done { nonce, .. }) => nonce == opening.nonce,
            _ => false,
        }
    }

    fn bytes_on_air(&self, packet: &Packet) -> usize {
        self.offered.terms.bytes_on_air(packet, self.path.version().framing())
    }

    fn finish(&mut self, outcome: Result<Ending, Failure>) {
        (self.state, self.outcome) = (State::Finished, Some(outcome));
    }

    fn missing(&self) -> u64 {
        let layout = self.offered.layout;
        let beyond = layout.symbols() - layout.start(self.needs[0].block.saturating_add(WINDOW));
        beyond + self.needs.iter().map(|need| u64::from(need.symbols)).sum::<u64>()
    }

    /// The frames of a burst for the pacer, each with its air time, after any offer that leads them.
    fn pacer(&self, offer: Option<Packet>, frames: &[(Planned, usize)], now: Instant) -> Pacer {
        let offer = offer.map(|offer| (self.bytes_on_air(&offer), Transmit::Packet(offer)));
        let data = frames.iter().zip((0..frames.len() as u8).rev()).map(
            |(&(planned, bytes), countdown)| {
                (
                    bytes,
                    Transmit::Data {
                        run: planned.run,
                        countdown,
                        turn: self.turn,
                        check: planned.check,
                    },
                )
            },
        );
        let timed = offer
            .into_iter()
            .chain(data)
            .map(|(bytes, transmit)| (transmit, self.path.airtime(bytes)));
        let longest = frames.iter().map(|&(_, bytes)| bytes).max().unwrap_or(0);
        Pacer::new(
            timed.collect(),
            self.path.lead(&self.offered.terms, frames.len(), longest),
            self.path.pace(),
            now,
        )
    }

    fn turn_request(&self) -> TurnRequest {
        let (version, path) = (self.path.version(), &self.path);
        let symbols = self.offered.data_symbols(version, Check::Short);
        let frame = self.offered.data_bytes(version, Check::Short, symbols);
        let frames = self
            .missing()
            .div_ceil(symbols.into())
            .min(path.limits.max_frames().min(u8::MAX.into()) as u64);
        TurnRequest {
            gap: path.turnaround() + path.airtime(self.offered.paclen),
            one_frame: path.longest(&self.offered, frame + SYMBOL_LEN),
            airtime: path.charged_byte_time() * frame as u32 * frames as u32,
        }
    }
}

impl Sending for Sender {
    type Outcome = Ending;

    fn handle_packet(&mut self, packet: &Packet, framing: Framing, now: Instant) {
        let ours = self.offered.offer.nonce;
        match *packet {
            _ if framing != self.path.version().framing() => self.backlog.note_unproven(now),
            Packet::Status(status) if status.nonce == ours => {
                self.handle_status(Answer { status, at: now, bytes: self.bytes_on_air(packet) });
            }
            Packet::Fast(_, Body::Done { nonce, held, .. }) if nonce == ours => {
                self.handle_done(held, now)
            }
            _ if self.shows_restart(packet) => self.finish(Ok(Ending::Forgotten)),
            _ => {}
        }
    }

    fn handle_neighbour(&mut self, heard: Instant) {
        self.backlog.postpone(heard);
    }

    fn handle_timeout(&mut self, tick: Tick) {
        match std::mem::replace(&mut self.state, State::Ready) {
            State::Settling(flight, answer, _) => return self.learn(&flight, answer),
            state => self.state = state,
        }
        let State::Bursting(Flight { pacer, .. }) = &mut self.state else { return };
        if pacer.deadline().is_some() {
            pacer.observe(tick);
            return self.feed(tick.now);
        }
        match self.retry.check(tick) {
            Verdict::Wait => {}
            Verdict::Repeat => self.poll(tick.now),
            Verdict::GiveUp => self.finish(Err(Failure::Silence)),
        }
    }

    fn handle_turn(&mut self, grant: Grant, now: Instant) {
        if self.effort.is_futile(self.offered.layout.symbols().saturating_sub(self.missing())) {
            return self.finish(Err(Failure::Futile));
        }
        let version = self.path.version();
        self.turn = self.turn.next(version);
        let offer = (!self.introduced).then(|| self.offered.offer_packet(self.turn, Cue::Burst, 0));
        let ahead = offer.as_ref().map_or(0, |offer| self.bytes_on_air(offer));
        let frames: Vec<_> = (plan(&self.offered, &self.path, &self.needs, &grant, ahead)
            .into_iter())
        .map(|planned| {
            (planned, self.offered.data_bytes(version, planned.check, planned.run.count))
        })
        .collect();
        let flight =
            Flight::new(&frames, self.pacer(offer, &frames, now), &mut self.high_water, now);

        self.effort.record_burst(flight.symbols());
        (self.backlog, self.max_keyup) = (grant.backlog, grant.max_keyup);
        self.backlog.add(self.path.longest(&self.offered, ahead + flight.bytes()), now);
        self.state = State::Bursting(flight);
        self.feed(now);
    }

    fn handle_sent(&mut self, packet: &Packet) {
        if let Packet::Data(data) = packet {
            let bytes = self.bytes_on_air(packet);
            if let State::Bursting(flight) = &mut self.state {
                flight.note_sent(data, bytes);
            }
        }
    }

    fn turn_need(&self) -> TurnNeed {
        match self.state {
            State::Ready => TurnNeed::Wanted(self.turn_request()),
            State::Bursting(_) | State::Settling(..) if self.retry.repeats() == 0 => TurnNeed::Held,
            _ => TurnNeed::None,
        }
    }

    fn poll_transmit(&mut self) -> Option<Transmit> {
        self.transmits.pop_front()
    }

    fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    fn poll_timeout(&self) -> Option<Instant> {
        match &self.state {
            State::Bursting(flight) => flight.pacer.deadline().or(Some(self.retry.deadline())),
            State::Settling(.., until) => Some(*until),
            State::Ready | State::Finished => None,
        }
    }

    fn poll_outcome(&mut self) -> Option<Result<Ending, Failure>> {
        self.outcome.take()
    }

    fn progress(&self) -> f64 {
        1.0 - self.offered.layout.share(self.missing())
    }

    fn in_flight(&self) -> f64 {
        self.offered.layout.share(self.flight().map_or(0, Flight::symbols).min(self.missing()))
    }

    fn load(&self) -> Option<Load> {
        let (longest_byte, charged_byte) =
            (self.path.bound.byte_time(), self.path.charged_byte_time());
        Some(Load { backlog: self.backlog, longest_byte, charged_byte })
    }

    fn last_burst_ends_at(&self) -> Option<Instant> {
        let State::Bursting(flight) = &self.state else { return None };
        (flight.symbols() >= self.missing() && flight.pacer.deadline().is_none())
            .then(|| flight.pacer.ends_at())
    }
}
