//! The start of a transfer: announce the file until the receiver answers.

use super::{
    Event, Failure, Grant, Sending, Tick, Transmit, TurnNeed,
    meter::TOGETHER,
    retry::{Retry, Verdict},
    terms::{RoundTrip, Terms},
};
use crate::codec::files::{
    classic::{self, HEADER_SEQ},
    fast::{self, Version, status::Status},
    framing::Framing,
    packet::Packet,
};
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};
use tracing::debug;

/// Past this many, challenges no longer count as signs that the receiver hears us.
const MAX_CHALLENGES: u32 = 8;
/// What the receiver says to an announcement.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Reply {
    Classic,
    Fast(Version, Status),
    /// It needs no data; `held` if that is because it had the file already.
    Done {
        version: Version,
        held: bool,
    },
}

/// The frames of one try.
pub(crate) type Try = Vec<(Packet, Framing)>;

/// What to send until it is answered: each of `first` once, and then `repeated` round and round.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Tries {
    pub first: Vec<Try>,
    pub repeated: Vec<Try>,
    /// That of the offer, if an answer in the fast protocol will do.
    pub nonce: Option<u16>,
}

impl Tries {
    pub fn nth(&self, number: usize) -> &[(Packet, Framing)] {
        let mut all = self.first.iter().chain(self.repeated.iter().cycle());
        all.nth(number).map_or(&[], Vec::as_slice)
    }
}

/// A try that has been given to the TNC.
#[derive(Clone, Copy, Debug)]
struct Sent {
    at: Instant,
    /// On the air: of its shortest frame, which may be the only one that went out, and of all.
    least_bytes: usize,
    bytes: usize,
}

#[derive(Debug)]
enum State {
    Asking,
    /// The first copy of the answer came at `first`, and the second may come `until` then.
    Pairing {
        reply: Reply,
        trip: RoundTrip,
        first: Instant,
        until: Instant,
    },
    Finished(Result<(Reply, RoundTrip), Failure>),
}

/// Repeats a header or an offer until it is answered.
#[derive(Debug)]
pub(crate) struct Opening {
    terms: Terms,
    tries: Tries,
    state: State,
    sent: Vec<Sent>,
    wait: Duration,
    retry: Retry,
    challenges: u32,
    transmits: VecDeque<Transmit>,
    events: VecDeque<Event>,
}

impl Opening {
    /// Makes each try in turn, for as long as no answer comes within about `wait`.
    pub fn new(terms: Terms, tries: Tries, wait: Duration, now: Instant) -> Self {
        let mut opening = Self {
            terms,
            tries,
            state: State::Asking,
            sent: Vec::new(),
            wait,
            retry: Retry::new(terms.patience, terms.seed, now),
            challenges: 0,
            transmits: VecDeque::new(),
            events: VecDeque::new(),
        };
        opening.retry.start(Duration::ZERO, wait, now);
        opening.send_next(now);
        opening
    }

    fn send_next(&mut self, now: Instant) {
        let frames = self.tries.nth(self.sent.len());
        let lens = frames.iter().map(|(packet, framing)| self.terms.bytes_on_air(packet, *framing));
        self.sent.push(Sent {
            at: now,
            least_bytes: lens.clone().min().unwrap_or(0),
            bytes: lens.sum(),
        });
        self.transmits.extend(
            frames.iter().cloned().map(|(packet, framing)| Transmit::Announcement(packet, framing)),
        );
    }

    fn reply(&self, packet: &Packet, framing: Framing) -> Option<Reply> {
        let version = Version::of(framing);
        match *packet {
            Packet::Classic(_, classic::Body::Ack(HEADER_SEQ)) => {
                self.has_sent_header().then_some(Reply::Classic)
            }
            Packet::Status(status) if Some(status.nonce) == self.tries.nonce => {
                Some(Reply::Fast(version, status))
            }
            Packet::Fast(_, fast::Body::Done { nonce, held, .. })
                if Some(nonce) == self.tries.nonce =>
            {
                Some(Reply::Done { version, held })
            }
            _ => None,
        }
    }

    fn has_sent_header(&self) -> bool {
        let mut frames = (0..self.sent.len()).flat_map(|number| self.tries.nth(number));
        frames.any(|(packet, _)| matches!(packet, Packet::Classic(..)))
    }

    fn round_trip(&self, answer_bytes: usize, now: Instant) -> Option<RoundTrip> {
        let last = self.sent.last()?;
        let before = self.sent.iter().rev().nth(1);
        let answered = before.unwrap_or(last);
        let bytes = answered.least_bytes.min(last.least_bytes) + answer_bytes;
        let elapsed = now - answered.at;
        let repeated_bytes = before.map_or(0, |_| last.bytes);
        Some(RoundTrip {
            elapsed,
            since_last_copy: now - last.at,
            known_quickest_answer: Duration::ZERO,
            bytes,
            pair: None,
            repeated_bytes,
        })
    }

    fn handle_first_answer(&mut self, reply: Reply, bytes: usize, now: Instant) {
        let Some(trip) = self.round_trip(bytes, now) else { return };
        debug!("the opening was answered within {:.2?}", trip.elapsed);
        self.state = match reply {
            // Waiting for the second copy costs nothing, as the channel is busy with it.
            Reply::Fast(_, Status { doubled: true, .. }) => {
                let longest = (trip.slowest_byte() * bytes as u32).min(self.terms.first_wait() / 3);
                State::Pairing { reply, trip, first: now, until: now + longest }
            }
            _ => State::Finished(Ok((reply, trip))),
        };
    }
}

impl Sending for Opening {
    type Outcome = (Reply, RoundTrip);

    fn handle_packet(&mut self, packet: &Packet, framing: Framing, now: Instant) {
        if packet.challenge().is_some() && self.challenges < MAX_CHALLENGES {
            // The signature that answers it is about as long as an announcement, and draws the reply.
            self.challenges += 1;
            self.retry.start(Duration::ZERO, self.wait, now);
        }
        let Some(answer) = self.reply(packet, framing) else { return };
        let bytes = self.terms.bytes_on_air(packet, framing);
        match self.state {
            State::Asking => self.handle_first_answer(answer, bytes, now),
            State::Pairing { reply, mut trip, first, .. } => {
                let gap = now - first;
                if matches!(answer, Reply::Fast(_, Status { doubled: false, .. })) {
                    trip.pair = (gap >= TOGETHER).then_some((gap, bytes));
                    (trip.elapsed, trip.bytes) = (trip.elapsed + gap, trip.bytes + bytes);
                }
                self.state = State::Finished(Ok((reply, trip)));
            }
            State::Finished(_) => {}
        }
    }

    fn handle_timeout(&mut self, tick: Tick) {
        if let State::Pairing { reply, trip, .. } = self.state {
            self.state = State::Finished(Ok((reply, trip)));
            return;
        }
        let verdict = self.retry.check(tick);
        if verdict != Verdict::Wait {
            self.events.push_back(Event::Unanswered { tries: self.sent.len() as u32 });
        }
        match verdict {
            Verdict::Wait => {}
            Verdict::Repeat => {
                self.retry.repeat(Duration::ZERO, tick.now);
                self.send_next(tick.now);
                self.events.push_back(Event::RepeatedOpening);
            }
            Verdict::GiveUp => self.state = State::Finished(Err(Failure::NoAnswer)),
        }
    }

    fn handle_turn(&mut self, _: Grant, _: Instant) {}

    fn turn_need(&self) -> TurnNeed {
        TurnNeed::None
    }

    fn poll_transmit(&mut self) -> Option<Transmit> {
        self.transmits.pop_front()
    }

    fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    fn poll_timeout(&self) -> Option<Instant> {
        Some(match self.state {
            State::Pairing { until, .. } => until,
            _ => self.retry.deadline(),
        })
    }

    fn poll_outcome(&mut self) -> Option<Result<Self::Outcome, Failure>> {
        match &self.state {
            State::Finished(outcome) => Some(outcome.clone()),
            _ => None,
        }
    }

    fn progress(&self) -> f64 {
        0.0
    }
}
