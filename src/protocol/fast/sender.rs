//! The sending end of a fast transfer.
//!
//! Each burst is planned from the latest status alone, whatever was sent before. So a receiver that
//! resumes, restarts or has to begin again needs no special care.

use super::{
    OfferedFile,
    flight::{Answer, Echoed, Flight, HighWater},
    pacer::{Pacer, Unsent},
    path::{BLIND_FRAMES, Path},
    plan::{Need, Planned, plan, plan_with_label},
    report::Turnaround,
    stream::{Activity, Audience, FrameSize, Role, Seat, Share, Stream},
};
use crate::{
    codec::files::{
        fast::{
            Body, Check, Cue, DATA_HEADER_LEN, MAX_BURST, TurnNumber,
            layout::{Run, SYMBOL_LEN},
            offer::{Features, Offer},
            status::{Status, WINDOW},
        },
        framing::Framing,
        packet::Packet,
    },
    protocol::{
        Event, Failure, Sending, Tick, Transmit,
        effort::Effort,
        retry::{Retry, Verdict},
        terms::SLOW_TURNAROUND,
        transmitter::{Courtesy, Grant, Sent, TurnNeed, TurnRequest},
    },
};
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};
use tracing::debug;

/// After this many polls the receiver may have restarted, and is asked with the offer instead.
const PLAIN_POLLS: u32 = 2;
/// After this many polls, if no fast packet has ever been answered, the path may not carry them.
const UNHEARD_POLLS: u32 = 4;
/// On a crowded channel polls collide, so this many are allowed there.
const UNHEARD_POLLS_IN_A_CROWD: u32 = 16;
/// A status that lacks so many frames at its burst's end may have been sent too soon, and a newer one may follow.
const DOUBTFUL_TAIL: usize = 2;
/// The newer status may be this many bytes longer.
const LONGER_STATUS: usize = 6;
/// Beyond its air time, the newer status may take this long.
const SETTLING_SLACK: Duration = Duration::from_millis(50);

/// The next burst waits for this part of the last one's length, which costs under 1%. A call that has waited in
/// another TNC then has a start of a few slots, and mostly wins the channel.
const PAUSE_DIVISOR: u32 = 85;

/// How a sender that did not fail has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FastEnding {
    /// `held` if the receiver had the file already.
    Delivered { held: bool },
    /// No packet of the fast protocol has been answered.
    Unheard,
    /// The receiver has restarted, and knows nothing of the parts before this one.
    Forgotten,
}

/// A poll that waits for its turn.
#[derive(Debug)]
struct DuePoll {
    packet: Packet,
    token: u16,
}

#[derive(Debug)]
enum State {
    Ready,
    /// A burst is being given to the TNC, or its answer is awaited.
    Bursting(Flight),
    /// The answer is acted on at that time, unless a newer one comes first.
    Settling(Flight, Answer, Instant),
    Finished,
}

#[derive(Debug)]
pub(crate) struct Sender {
    offered: OfferedFile,
    path: Path,
    needs: [Need; WINDOW as usize],
    /// Its part in a stream, if the receiver reads shared data.
    share: Option<Share>,
    receiver_has_offer: bool,
    /// Whether unanswered polls end the transfer with [`FastEnding::Unheard`], so that classic can be tried.
    may_fall_back: bool,
    turn: TurnNumber,
    state: State,
    /// For how long the next burst leaves the channel to others.
    pause: Duration,
    poll: Option<DuePoll>,
    /// The token of the poll that is on its way to the TNC.
    sent_token: Option<u16>,
    high_water: HighWater,
    tokens: fastrand::Rng,
    /// The token of the latest repeat of the opening offer.
    reopening_token: Option<u16>,
    retry: Retry,
    effort: Effort,
    transmits: VecDeque<Transmit>,
    events: VecDeque<Event>,
    outcome: Option<Result<FastEnding, Failure>>,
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
            share: None,
            effort: Effort::default(),
            receiver_has_offer: answer.is_some(),
            may_fall_back,
            turn: TurnNumber::default(),
            state: State::Ready,
            pause: Duration::ZERO,
            poll: None,
            sent_token: None,
            high_water: HighWater::default(),
            transmits: VecDeque::new(),
            events: VecDeque::new(),
            outcome: None,
        };
        sender.set_needs(answer.unwrap_or_default());
        sender
    }

    /// Whether a file is so small that losing all its frames costs less than asking first.
    pub fn may_go_unasked(offered: &OfferedFile) -> bool {
        offered.layout.symbols()
            <= BLIND_FRAMES as u64 * u64::from(offered.frame_symbols(DATA_HEADER_LEN))
            && offered.layout.blocks() > 0
    }

    pub fn offer(&self) -> &Offer {
        &self.offered.offer
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// From now on it sends only as [`Sending::sync`] finds it to be its turn.
    pub fn take_seat(&mut self, seat: Seat, audience: Audience) {
        let check = Check::Shared { label: 0 };
        let symbols = self.offered.data_symbols(self.path.version(), check);
        let bytes = self.offered.data_bytes(self.path.version(), check, symbols);
        let frame = FrameSize { symbols, bytes };
        self.share = Some(Share::new(seat, audience, frame, self.needs, self.receiver_has_offer));
    }

    /// Asks what the receiver has overheard, with a poll that follows no burst.
    fn ask(&mut self, now: Instant) {
        self.turn = self.turn.next(self.path.version());
        let pace = self.path.pace(&self.offered.terms, 0, 0);
        let pacer = Pacer::new(Vec::new(), pace, Duration::ZERO, now);
        self.state = State::Bursting(Flight::new(&[], pacer, &mut self.high_water, now));
        self.feed(now);
        self.prepare_poll();
    }

    /// Sets the needs from a status. At least one symbol is always needed, since only a done packet ends a transfer.
    fn set_needs(&mut self, status: Status) {
        let layout = self.offered.layout;
        let first = status.block.min(layout.blocks().saturating_sub(1));
        self.needs = std::array::from_fn(|offset| {
            let block = first + offset as u16;
            let stock = status.stocks[offset];
            Need {
                block,
                symbols: layout.size(block).saturating_sub(stock.symbols),
                next: stock.next,
            }
        });
        self.needs[0].symbols = self.needs[0].symbols.max(1).min(layout.size(first));
    }

    /// Counts a frame that the status was sent ahead of. If it was lost after all, the next status says so.
    fn assume_arrival(&mut self, run: Run) {
        let last_need = self.missing() <= run.count.into();
        for need in self.needs.iter_mut().filter(|need| need.block == run.block) {
            need.symbols = need.symbols.saturating_sub(run.count).max(last_need.into());
        }
    }

    /// Continues after a frame that the status lacks. It may have arrived since, and new symbols are of use either way.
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
        let Some(flight) = self.flight() else { return };
        let echoed = flight.echoed(&status);
        if status.turn != self.turn || (status.report.is_some() && echoed.is_none()) {
            return debug!("ignoring a status that is not about this burst");
        }
        let elapsed = at - flight.pacer.origin();
        if status.early && self.path.may_have_ended(flight.bytes(), status.byte_time, elapsed) {
            return debug!(
                "ignoring an early status, since the burst has had time to go out whole"
            );
        }
        let reached = flight.reached(&status);
        if echoed == Some(Echoed::Frame)
            && !self.path.speed.is_credible(flight.bytes_of_first(reached), at - flight.queued_at)
        {
            return self.challenge();
        }
        let lost_tail = flight.len() - flight.frames_ahead(&status) - reached;
        let may_be_overtaken = reached > 0 && lost_tail >= DOUBTFUL_TAIL;
        self.poll = None;
        match std::mem::replace(&mut self.state, State::Ready) {
            State::Bursting(flight) if may_be_overtaken => {
                let until = at + self.path.frame_time(bytes + LONGER_STATUS) + SETTLING_SLACK;
                self.state = State::Settling(flight, answer, until);
            }
            State::Bursting(flight) | State::Settling(flight, ..) => self.learn(&flight, answer),
            State::Ready | State::Finished => {}
        }
    }

    /// Checks a status that came too soon with a poll, whose token no one can know beforehand.
    fn challenge(&mut self) {
        debug!("ignoring a status that came before the burst can have gone out");
        let is_all_given =
            matches!(&self.state, State::Bursting(flight) if flight.pacer.deadline().is_none());
        if is_all_given && self.retry.repeats() == 0 && self.poll.is_none() {
            self.prepare_poll();
        }
    }

    /// Acts on the answer to a burst.
    fn learn(&mut self, flight: &Flight, answer: Answer) {
        let status = answer.status;
        if status.byte_time.is_some() {
            self.path.measured_bytes += flight.timed_bytes(&status);
        }
        let confirmation = flight.confirmation(answer, &self.path, &self.offered.terms);
        // The burst is judged by the speed that its own answer reports.
        self.path.speed.record(&confirmation, Duration::ZERO);
        self.events.push_back(Event::Answered(confirmation));

        self.state = State::Ready;
        self.receiver_has_offer = true;
        self.may_fall_back = false;
        let was_missing = self.missing();
        self.set_needs(status);
        if flight.len() == 0 {
            let gained = was_missing.saturating_sub(self.missing());
            return self.share.iter_mut().for_each(|share| share.note_report(gained));
        }

        let burst = flight.report(answer, &self.path);
        if let Turnaround::Took(time) = burst.turnaround {
            self.events.push_back(Event::Turnaround(time));
        }
        // A TNC that hands frames over late has left the channel clear already.
        let is_prompt = burst.frames_ahead == 0 && self.path.turnaround() <= SLOW_TURNAROUND;
        self.pause =
            if is_prompt { flight.pacer.airtime() / PAUSE_DIVISOR } else { Duration::ZERO };
        let frame_time = self.path.frame_time(burst.frame_bytes);
        let limits = self.path.record(&burst);
        self.events.extend(limits.into_iter().map(|limit| Event::Learnt { limit, frame_time }));

        self.share.iter_mut().for_each(|share| share.note_answer(&self.path.loss));
        flight.runs_after(burst.frames).for_each(|run| self.assume_arrival(run));
        if status.report.is_some() && burst.heard > 0 {
            flight.runs_after(burst.reached).for_each(|run| self.go_on_after(run));
        }
    }

    fn handle_done(&mut self, held: bool, bytes: usize, now: Instant) {
        if let State::Bursting(flight) | State::Settling(flight, ..) = &self.state {
            self.events.push_back(Event::Answered(flight.completion(bytes, now)));
            if self.retry.repeats() == 0 && !held {
                self.events.push_back(Event::Turnaround(now - flight.pacer.ends_at()));
            }
        }
        self.finish(Ok(FastEnding::Delivered { held }));
    }

    fn send_burst(&mut self, grant: &Grant, now: Instant) {
        if self.effort.is_futile(self.offered.layout.symbols().saturating_sub(self.missing())) {
            return self.finish(Err(Failure::Futile));
        }
        self.path.note_grant(grant);
        if let Some(limit) = grant.frame_limit.and_then(|it| self.path.limits.expect(it)) {
            self.events.push_back(Event::Learnt { limit, frame_time: Duration::ZERO });
        }
        self.turn = self.turn.next(self.path.version());
        let offer = self.leading_offer();
        let ahead = offer.as_ref().map_or(0, |offer| offer.bytes);
        let frames = self.plan_burst(grant, ahead);

        let countdowns = (0..frames.len() as u8).rev();
        let turn = self.turn;
        let data =
            frames.iter().zip(countdowns).map(|(&Planned { run, check, bytes }, countdown)| {
                let bytes = self.path.speed.weight(bytes);
                Unsent { transmit: Transmit::Data { run, countdown, turn, check }, bytes }
            });
        let longest = frames.iter().map(|frame| frame.bytes).max().unwrap_or(0);
        let pace = self.path.pace(&self.offered.terms, frames.len(), longest);
        let pacer = Pacer::new(offer.into_iter().chain(data).collect(), pace, grant.ahead, now);
        let flight = Flight::new(&frames, pacer, &mut self.high_water, now);
        self.effort.record_burst(flight.symbols());
        self.state = State::Bursting(flight);
        self.feed(now);
    }

    fn plan_burst(&mut self, grant: &Grant, ahead: usize) -> Vec<Planned> {
        let Self { offered, path, share, .. } = self;
        let Some(share) = share else {
            return plan(offered, path, &self.needs, path.limits.check(), grant, ahead);
        };
        let frames = match share.audience {
            _ if share.is_shared => {
                let check = Check::Shared { label: offered.offer.label() };
                plan(offered, path, &share.needs, check, grant, ahead)
            }
            Audience::Anyone => plan_with_label(offered, path, &share.needs, grant, ahead),
            _ => plan(offered, path, &share.needs, path.limits.check(), grant, ahead),
        };
        share.note_burst(frames.iter().map(|frame| frame.run));
        frames
    }

    /// The offer, if it must go ahead of the burst.
    fn leading_offer(&self) -> Option<Unsent> {
        if self.receiver_has_offer {
            return None;
        }
        let offer = self.offered.offer_packet(self.turn, Cue::Burst, 0);
        Some(Unsent { bytes: self.bytes_on_air(&offer), transmit: Transmit::Packet(offer) })
    }

    /// Gives the TNC what is due, and after the last of it starts to wait for the answer.
    fn feed(&mut self, now: Instant) {
        let State::Bursting(Flight { pacer, .. }) = &mut self.state else { return };
        while let Some(transmit) = pacer.release(now) {
            if let Transmit::Data { run, .. } = transmit
                && run.indices().end > self.offered.layout.size(run.block)
            {
                self.events.push_back(Event::RepeatedData);
            }
            self.transmits.push_back(transmit);
        }
        self.retry.start(pacer.ends_at() - now, self.path.answer_time(pacer.airtime()), now);
    }

    fn prepare_poll(&mut self) {
        let polls = self.retry.repeats();
        let enough =
            if self.retry.was_crowded() { UNHEARD_POLLS_IN_A_CROWD } else { UNHEARD_POLLS };
        if self.may_fall_back && polls >= enough {
            return self.finish(Ok(FastEnding::Unheard));
        }
        debug!("no usable status has come; polling");
        let token = self.tokens.u16(..);
        let packet = match self.offered.opening.clone() {
            _ if self.receiver_has_offer && polls < PLAIN_POLLS => {
                Packet::Fast(self.offered.terms.id, Body::Poll { turn: self.turn, token })
            }
            Some(opening) if polls > PLAIN_POLLS && polls % 2 == 1 => {
                self.reopening_token = Some(token);
                self.offered.packet_for(opening, TurnNumber::default(), Cue::Answer, token)
            }
            _ => self.offered.offer_packet(self.turn, Cue::Answer, token),
        };
        self.poll = Some(DuePoll { packet, token });
    }

    fn send_poll(&mut self, DuePoll { packet, token }: DuePoll, delay: Duration, now: Instant) {
        match self.retry.repeats() {
            0 => self.retry.set_wait(self.path.answer_time(Duration::ZERO)),
            // One lost status is routine. Tell the operator only when a poll goes unanswered too.
            polls => self.events.push_back(Event::Unanswered { tries: polls + 1 }),
        }
        // A poll that checks a forged status waits in the TNC behind the burst, so keep the burst's deadline.
        let burst_overdue_at = self.retry.deadline();
        self.retry.repeat(self.path.frame_time(self.bytes_on_air(&packet)), now);
        self.retry.allow_for(delay);
        self.retry.wait_at_least_until(burst_overdue_at);
        self.sent_token = Some(token);
        self.transmits.push_back(Transmit::Packet(packet));
        self.events.push_back(Event::Polled);
    }

    /// Whether `packet` answers the repeated opening offer, and shows that the receiver knows of no part.
    fn shows_restart(&self, packet: &Packet) -> bool {
        let Some((opening, token)) = self.offered.opening.as_ref().zip(self.reopening_token) else {
            return false;
        };
        match *packet {
            Packet::Status(Status { nonce, report: Some(report), .. }) => {
                nonce == opening.nonce
                    && report.echo == token
                    && !report.features.has(Features::PART)
            }
            Packet::Fast(_, Body::Done { nonce, .. }) => nonce == opening.nonce,
            _ => false,
        }
    }

    fn bytes_on_air(&self, packet: &Packet) -> usize {
        self.offered.terms.bytes_on_air(packet, self.path.version().framing())
    }

    fn finish(&mut self, outcome: Result<FastEnding, Failure>) {
        self.state = State::Finished;
        self.poll = None;
        self.outcome = Some(outcome);
    }

    fn missing(&self) -> u64 {
        let layout = self.offered.layout;
        let beyond = layout.symbols() - layout.start(self.needs[0].block.saturating_add(WINDOW));
        beyond + self.needs.iter().map(|need| u64::from(need.symbols)).sum::<u64>()
    }

    /// The missing symbols that have been sent to other stations since the latest status.
    fn overheard(&self) -> u64 {
        self.share.as_ref().map_or(0, |share| share.overheard.min(self.missing()))
    }

    fn is_leading(&self) -> bool {
        self.share.as_ref().is_none_or(|share| share.role == Role::Lead)
    }

    fn burst_request(&self) -> TurnRequest {
        let Self { offered, path, .. } = self;
        let symbols = offered.data_symbols(path.version(), Check::Short);
        let frame = offered.data_bytes(path.version(), Check::Short, symbols);
        let frames = (self.missing() - self.overheard())
            .div_ceil(symbols.into())
            .min(MAX_BURST as u64) as usize;
        let offer = self.leading_offer().map_or(0, |offer| offer.bytes);
        let least = offered.air_bytes(offer + frame + SYMBOL_LEN);
        let wanted = offered.air_bytes(offer + frame * frames.min(path.limits.max_frames()));
        let gap = path.turnaround() + path.airtime(offered.paclen);
        TurnRequest {
            courtesy: Courtesy::Alternate { gap },
            pause: self.pause,
            ..TurnRequest::burst(least, wanted)
        }
    }
}

impl Sending for Sender {
    type Outcome = FastEnding;

    fn handle_packet(&mut self, packet: &Packet, framing: Framing, now: Instant) {
        let ours = self.offered.offer.nonce;
        match *packet {
            _ if framing != self.path.version().framing() => {}
            Packet::Status(status) if status.nonce == ours => {
                self.handle_status(Answer { status, at: now, bytes: self.bytes_on_air(packet) });
            }
            Packet::Fast(_, Body::Done { nonce, held, .. }) if nonce == ours => {
                self.handle_done(held, self.bytes_on_air(packet), now)
            }
            _ if self.shows_restart(packet) => self.finish(Ok(FastEnding::Forgotten)),
            _ => {}
        }
    }

    fn handle_timeout(&mut self, tick: Tick) {
        if self.poll.is_some() {
            return;
        }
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
            Verdict::Repeat => self.prepare_poll(),
            Verdict::GiveUp if self.may_fall_back => self.finish(Ok(FastEnding::Unheard)),
            Verdict::GiveUp => self.finish(Err(Failure::Silence)),
        }
    }

    fn handle_turn(&mut self, grant: Grant, now: Instant) {
        self.path.speed = grant.speed;
        match self.poll.take() {
            Some(poll) => self.send_poll(poll, grant.answer_delay, now),
            None => self.send_burst(&grant, now),
        }
    }

    fn handle_sent(&mut self, packet: &Packet, sent: Sent) {
        let bytes = self.bytes_on_air(packet);
        let State::Bursting(flight) = &mut self.state else { return };
        if let Packet::Data(data) = packet {
            flight.note_sent(data, bytes, sent);
        } else if let Some(token) = self.sent_token.take() {
            flight.note_poll(token, sent);
        }
    }

    fn sync(&mut self, stream: &mut Stream, now: Instant) -> bool {
        let activity = match self.turn_need() {
            TurnNeed::Held { .. } => Activity::Bursting,
            _ if matches!(self.state, State::Ready) => Activity::Ready,
            _ => Activity::Asking,
        };
        let Some(share) = &mut self.share else { return false };
        let has_changed = share.sync(stream, self.needs, activity, now);
        if activity == Activity::Ready && share.role == Role::Ask {
            self.ask(now);
        }
        has_changed
    }

    fn turn_need(&self) -> TurnNeed {
        match (&self.poll, self.flight()) {
            (Some(poll), _) => TurnNeed::Wanted(TurnRequest::poll(self.bytes_on_air(&poll.packet))),
            (None, Some(flight)) if self.retry.repeats() == 0 => {
                TurnNeed::Held { unsent: self.offered.air_bytes(flight.pacer.unsent_bytes()) }
            }
            _ if matches!(self.state, State::Ready) && self.is_leading() => {
                TurnNeed::Wanted(self.burst_request())
            }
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
            _ if self.poll.is_some() => None,
            State::Bursting(flight) => flight.pacer.deadline().or(Some(self.retry.deadline())),
            State::Settling(.., until) => Some(*until),
            State::Ready => self.share.as_ref()?.deadline(),
            State::Finished => None,
        }
    }

    fn poll_outcome(&mut self) -> Option<Result<FastEnding, Failure>> {
        self.outcome.take()
    }

    fn progress(&self) -> f64 {
        1.0 - self.offered.layout.share(self.missing())
    }

    fn in_flight(&self) -> f64 {
        let sent = self.flight().map_or(0, Flight::symbols).max(self.overheard());
        self.offered.layout.share(sent.min(self.missing()))
    }

    fn has_sent_last_burst(&self) -> bool {
        let State::Bursting(flight) = &self.state else { return false };
        flight.symbols() >= self.missing() && flight.pacer.deadline().is_none()
    }
}
