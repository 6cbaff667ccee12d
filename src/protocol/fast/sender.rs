//! The sending end of a fast transfer.
//!
//! It remembers nothing about what it has sent: each burst answers the latest status. So a receiver
//! that resumes, restarts or has to begin again needs no special care.

use super::{
    Cargo,
    pacer::Pacer,
    path::{BLIND_FRAMES, Path, Sent},
    plan::{Need, plan},
};
use crate::{
    codec::{
        fast::{Body, Cue, DATA_HEADER_LEN, Turn},
        packet::Packet,
        status::{Status, WINDOW},
    },
    protocol::{
        Event, Failure, Sending, Tick, Transmit, TurnNeed,
        effort::Effort,
        retry::{Retry, Verdict},
    },
};
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// After this many polls the receiver may have restarted, and is asked with the offer instead.
const PLAIN_POLLS: u32 = 2;
/// After this many, with no answer to anything, the way may not carry fast packets.
const UNHEARD_POLLS: u32 = 4;

/// How a sender that did not fail has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// `held` if the receiver had the file already.
    Delivered { held: bool },
    /// No packet of the fast protocol has been answered.
    Unheard,
}

#[derive(Debug)]
enum State {
    Ready,
    /// A burst is being given to the TNC, or its answer is awaited.
    Bursting(Pacer, Sent),
    Finished,
}

#[derive(Debug)]
pub(crate) struct Sender {
    cargo: Cargo,
    path: Path,
    needs: [Need; WINDOW as usize],
    /// Whether the receiver is known to have the offer.
    introduced: bool,
    /// Whether to end with [`Ending::Unheard`] rather than wait for ever longer.
    doubtful: bool,
    turn: Turn,
    state: State,
    retry: Retry,
    effort: Effort,
    transmits: VecDeque<Transmit>,
    events: Vec<Event>,
    outcome: Option<Result<Ending, Failure>>,
}

impl Sender {
    /// Goes on from the answer to an offer. Without one, the offer leads the first burst.
    pub fn new(
        cargo: Cargo,
        path: Path,
        answer: Option<Status>,
        doubtful: bool,
        now: Instant,
    ) -> Self {
        let mut sender = Self {
            retry: Retry::new(cargo.terms.patience, cargo.terms.seed, now).eager(),
            cargo,
            path,
            needs: Default::default(),
            effort: Effort::default(),
            introduced: answer.is_some(),
            doubtful,
            turn: Turn::default(),
            state: State::Ready,
            transmits: VecDeque::new(),
            events: Vec::new(),
            outcome: None,
        };
        sender.adopt(answer.unwrap_or_default());
        sender
    }

    /// Whether a file is so small that sending it unasked risks less than asking first costs.
    pub fn may_go_unasked(cargo: &Cargo) -> bool {
        cargo.layout.symbols()
            <= BLIND_FRAMES as u64 * u64::from(cargo.frame_symbols(DATA_HEADER_LEN))
            && cargo.layout.blocks() > 0
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Takes a status for the truth, as far as it can be true.
    fn adopt(&mut self, status: Status) {
        let layout = self.cargo.layout;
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

    fn handle_status(&mut self, status: &Status, now: Instant) {
        let State::Bursting(pacer, sent) = &self.state else { return };
        let cut_short = self.path.was_cut_short(pacer.airtime(), pacer.ends_at() - now);
        if status.turn != self.turn || (status.early && !cut_short) {
            return;
        }
        if self.retry.repeats() > 0 {
            self.path.record_overdue();
        } else if pacer.deadline().is_none() && !cut_short {
            let relayed = pacer.airtime() * (self.cargo.terms.hops - 1);
            let turnaround = now - (pacer.ends_at() + relayed);
            self.path.record_turnaround(turnaround);
            self.events.push(Event::Turnaround(turnaround));
        }
        self.path.record_burst(*sent, status, cut_short);
        self.adopt(*status);
        (self.state, self.introduced, self.doubtful) = (State::Ready, true, false);
    }

    /// Gives the TNC what is due, and after the last of it starts to wait for the answer.
    fn feed(&mut self, now: Instant) {
        let State::Bursting(pacer, sent) = &mut self.state else { return };
        while let Some(transmit) = pacer.release(now) {
            if let Transmit::Data { run, .. } = transmit {
                sent.frames += 1;
                if run.indices().end > self.cargo.layout.size(run.block) {
                    self.events.push(Event::RepeatedData);
                }
                sent.bytes += self.cargo.frame_bytes(DATA_HEADER_LEN, run.count);
                sent.symbols = sent.symbols.max(run.count);
            }
            self.transmits.push_back(transmit);
        }
        self.retry.start(pacer.ends_at() - now, self.path.answer_time(pacer.airtime()), now);
    }

    fn poll(&mut self, now: Instant) {
        let polls = if self.retry.was_crowded() { UNHEARD_POLLS * 4 } else { UNHEARD_POLLS };
        if self.doubtful && self.retry.repeats() >= polls {
            return self.finish(Ok(Ending::Unheard));
        }
        let packet = if self.introduced && self.retry.repeats() < PLAIN_POLLS {
            Packet::Fast(self.cargo.terms.id, Body::Poll(self.turn))
        } else {
            self.cargo.offer_packet(self.turn, Cue::Answer)
        };
        if self.retry.repeats() == 0 {
            self.retry.set_wait(self.path.answer_time(Duration::ZERO));
        }
        self.retry.repeat(self.airtime_of(&packet), now);
        self.transmits.push_back(Transmit::Packet(packet));
        self.events.push(Event::Polled);
    }

    fn airtime_of(&self, packet: &Packet) -> Duration {
        self.path.airtime(packet.emit().len() + self.cargo.terms.overhead)
    }

    fn finish(&mut self, outcome: Result<Ending, Failure>) {
        (self.state, self.outcome) = (State::Finished, Some(outcome));
    }

    fn missing(&self) -> u64 {
        let layout = self.cargo.layout;
        let beyond = layout.symbols() - layout.start(self.needs[0].block.saturating_add(WINDOW));
        beyond + self.needs.iter().map(|need| u64::from(need.symbols)).sum::<u64>()
    }
}

impl Sending for Sender {
    type Outcome = Ending;

    fn handle_packet(&mut self, packet: &Packet, now: Instant) {
        let ours = self.cargo.offer.nonce;
        match packet {
            Packet::Status(status) if status.nonce == ours => self.handle_status(status, now),
            Packet::Fast(_, Body::Done { nonce, held }) if *nonce == ours => {
                if let State::Bursting(pacer, _) = &self.state
                    && self.retry.repeats() == 0
                    && !held
                {
                    self.events.push(Event::Turnaround(now - pacer.ends_at()));
                }
                self.finish(Ok(Ending::Delivered { held: *held }));
            }
            _ => {}
        }
    }

    fn handle_timeout(&mut self, tick: Tick) {
        let State::Bursting(pacer, _) = &mut self.state else { return };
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

    fn handle_turn(&mut self, keyup: Duration, now: Instant) {
        if self.effort.is_futile(self.cargo.layout.symbols().saturating_sub(self.missing())) {
            return self.finish(Err(Failure::Futile));
        }
        self.turn = self.turn.next();
        let (cargo, turn) = (&self.cargo, self.turn);
        let offer = (!self.introduced).then(|| cargo.offer_packet(turn, Cue::Burst));
        let offer = offer.map(|offer| (self.airtime_of(&offer), offer));
        let keyup = keyup.saturating_sub(offer.as_ref().map_or(Duration::ZERO, |offer| offer.0));

        let runs = plan(cargo, &self.path, &self.needs, keyup);
        self.effort.record_burst(runs.iter().map(|run| u64::from(run.count)).sum());
        let data = runs.iter().zip((0..runs.len() as u8).rev()).map(|(&run, countdown)| {
            let airtime = self.path.airtime(cargo.frame_bytes(DATA_HEADER_LEN, run.count));
            (Transmit::Data { run, countdown, turn }, airtime)
        });
        let offer = offer.map(|(airtime, offer)| (Transmit::Packet(offer), airtime));
        let symbols = runs.iter().map(|run| run.count).max().unwrap_or(0);
        let lead =
            self.path.lead(&cargo.terms, runs.len(), cargo.frame_bytes(DATA_HEADER_LEN, symbols));
        let pacer =
            Pacer::new(offer.into_iter().chain(data).collect(), lead, self.path.pace(), now);
        self.state = State::Bursting(pacer, Sent::default());
        self.feed(now);
    }

    fn turn_need(&self) -> TurnNeed {
        match self.state {
            State::Ready => TurnNeed::Wanted {
                gap: self.path.turnaround() + self.path.airtime(self.cargo.paclen),
            },
            State::Bursting(..) if self.retry.repeats() == 0 => TurnNeed::Held,
            _ => TurnNeed::None,
        }
    }

    fn poll_transmit(&mut self) -> Option<Transmit> {
        self.transmits.pop_front()
    }

    fn poll_event(&mut self) -> Option<Event> {
        self.events.pop()
    }

    fn poll_timeout(&self) -> Option<Instant> {
        let State::Bursting(pacer, _) = &self.state else { return None };
        Some(pacer.deadline().unwrap_or(self.retry.deadline()))
    }

    fn poll_outcome(&mut self) -> Option<Result<Ending, Failure>> {
        self.outcome.take()
    }

    fn progress(&self) -> f64 {
        1.0 - self.cargo.layout.share(self.missing())
    }

    fn ending(&self) -> Option<Instant> {
        let State::Bursting(pacer, sent) = &self.state else { return None };
        let covered = sent.frames as u64 * u64::from(sent.symbols) >= self.missing();
        (covered && pacer.deadline().is_none()).then(|| pacer.ends_at())
    }
}
