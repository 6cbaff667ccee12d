//! The start of a transfer: announce the file until the receiver answers.

use super::{
    Event, Failure, Sending, Tick, Transmit, TurnNeed,
    retry::{Patience, Retry, Verdict},
};
use crate::codec::{
    classic::{self, HEADER_SEQ},
    fast,
    file_id::FileId,
    packet::Packet,
    status::Status,
};
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// Long enough for a header and its answer at 600 bit/s. On a slower channel the header goes
/// out once more than it must, which costs less than a longer wait on all the faster ones.
const FIRST_WAIT: Duration = Duration::from_millis(4500);
/// Two key-ups with a TNC's usual delays.
const USUAL_TURNAROUND: Duration = Duration::from_millis(1600);
/// Past this many, challenges no longer count as signs that the receiver hears us.
const MAX_CHALLENGES: u32 = 8;
pub(super) const BYTE_AT_1200: Duration = Duration::from_micros(6800);

/// What both ends know about a transfer's way before it starts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Terms {
    pub id: FileId,
    pub patience: Patience,
    /// The bytes that each frame takes on the air beyond its information.
    pub overhead: usize,
    /// How often each frame is transmitted: once, and once for each digipeater.
    pub hops: u32,
    /// Our TNC is on a serial port.
    pub serial: bool,
    pub seed: u64,
}

impl Terms {
    pub fn nonce(&self) -> u16 {
        self.seed as u16
    }

    /// The wait for an answer on a channel of which nothing is known.
    pub fn first_wait(&self) -> Duration {
        FIRST_WAIT.min(self.patience.timeout) * self.hops
    }
}

/// The first exchange, and so the first thing known about the channel's speed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RoundTrip {
    pub elapsed: Duration,
    /// On the air, both ways.
    pub bytes: usize,
    /// The time between the two copies of the answer, and the bytes of one on the air.
    pub pair: Option<(Duration, usize)>,
    /// The bytes of a repeat that may still be waiting in the TNC.
    pub backlog: usize,
}

impl RoundTrip {
    /// A byte cannot take longer than this.
    pub fn slowest_byte(self) -> Duration {
        self.elapsed / self.bytes as u32
    }

    /// A guess for timers: 1200 bit/s, unless the exchange rules that out.
    pub fn likely_byte(self) -> Duration {
        let beyond_turnaround = self.elapsed.saturating_sub(USUAL_TURNAROUND) / self.bytes as u32;
        self.slowest_byte().min(BYTE_AT_1200).max(beyond_turnaround)
    }
}

/// What the receiver says to an announcement.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Reply {
    Classic,
    Fast(Status),
    /// It needs no data; `held` if that is because it had the file already.
    Done {
        held: bool,
    },
}

/// Repeats a header or an offer until it is answered.
#[derive(Debug)]
pub(crate) struct Opening {
    terms: Terms,
    /// The first is the one sent last. The last is repeated.
    announcements: VecDeque<Packet>,
    /// That of the offer which they make, if they do.
    nonce: Option<u16>,
    wait: Duration,
    retry: Retry,
    due: bool,
    answer: Option<(Reply, RoundTrip)>,
    /// When the first copy of the answer came, and until when the second may.
    pairing: Option<(Instant, Instant)>,
    failed: bool,
    challenges: u32,
    events: Vec<Event>,
}

impl Opening {
    /// Sends each of `announcements` in turn, for as long as no answer comes within about `wait`.
    pub fn new(terms: Terms, announcements: Vec<Packet>, wait: Duration, now: Instant) -> Self {
        let mut retry = Retry::new(terms.patience, terms.seed, now);
        retry.start(Duration::ZERO, wait, now);
        let nonce = announcements.first().and_then(Packet::offer).map(|offer| offer.nonce);
        Self {
            terms,
            announcements: announcements.into(),
            nonce,
            wait,
            retry,
            due: true,
            answer: None,
            pairing: None,
            failed: false,
            challenges: 0,
            events: Vec::new(),
        }
    }

    /// Takes only a classic acknowledgement, which a fast receiver adds when it is asked again.
    pub fn classic_only(self) -> Self {
        Self { nonce: None, ..self }
    }

    fn reply(&self, packet: &Packet) -> Option<Reply> {
        match packet {
            Packet::Classic(_, classic::Body::Ack(HEADER_SEQ)) => {
                matches!(self.announcements.front(), Some(Packet::Classic(..)))
                    .then_some(Reply::Classic)
            }
            Packet::Status(status) if Some(status.nonce) == self.nonce => {
                Some(Reply::Fast(*status))
            }
            Packet::Fast(_, fast::Body::Done { nonce, held }) if Some(*nonce) == self.nonce => {
                Some(Reply::Done { held: *held })
            }
            _ => None,
        }
    }
}

impl Sending for Opening {
    type Outcome = (Reply, RoundTrip);

    fn handle_packet(&mut self, packet: &Packet, now: Instant) {
        if packet.challenge().is_some() && self.answer.is_none() {
            // The signature that answers it is about as long as an announcement, and draws the reply.
            self.challenges += 1;
            if self.challenges <= MAX_CHALLENGES {
                self.retry.start(Duration::ZERO, self.wait, now);
            }
        }
        let Some(reply) = self.reply(packet) else { return };
        let answer_bytes = packet.emit().len() + self.terms.overhead;
        if let Some(((first, _), (_, trip))) = self.pairing.take().zip(self.answer.as_mut()) {
            let second = matches!(reply, Reply::Fast(Status { doubled: false, .. }));
            trip.pair = second.then_some((now - first, answer_bytes));
            return;
        }
        let bytes = self.announcements.front().map_or(0, |sent| sent.emit().len())
            + self.terms.overhead
            + answer_bytes;
        let (mut elapsed, mut backlog) = (now - self.retry.started(), 0);
        if self.retry.repeats() > 0 {
            // The answer may be to the copy before.
            (elapsed, backlog) = (elapsed + self.wait, bytes - answer_bytes);
        }
        let trip = RoundTrip { elapsed, bytes, pair: None, backlog };
        self.answer = Some((reply, trip));
        // Waiting for the second copy costs nothing, as the channel is busy with it.
        if let Reply::Fast(Status { doubled: true, .. }) = reply {
            let longest = trip.slowest_byte() * answer_bytes as u32;
            self.pairing = Some((now, now + longest.min(self.terms.first_wait() / 4)));
        }
    }

    fn handle_timeout(&mut self, tick: Tick) {
        if self.pairing.take().is_some() {
            return;
        }
        match self.retry.check(tick) {
            Verdict::Wait => {}
            Verdict::Repeat => {
                self.retry.repeat(Duration::ZERO, tick.now);
                if self.announcements.len() > 1 {
                    self.announcements.pop_front();
                }
                self.due = true;
                self.events.push(Event::RepeatedOpening);
            }
            Verdict::GiveUp => self.failed = true,
        }
    }

    fn handle_turn(&mut self, _: Duration, _: Instant) {}

    fn turn_need(&self) -> TurnNeed {
        TurnNeed::None
    }

    fn poll_transmit(&mut self) -> Option<Transmit> {
        self.announcements
            .front()
            .filter(|_| std::mem::take(&mut self.due))
            .cloned()
            .map(Transmit::Packet)
    }

    fn poll_event(&mut self) -> Option<Event> {
        self.events.pop()
    }

    fn poll_timeout(&self) -> Option<Instant> {
        Some(self.pairing.map_or(self.retry.deadline(), |(_, until)| until))
    }

    fn poll_outcome(&mut self) -> Option<Result<Self::Outcome, Failure>> {
        let answer = self.answer.filter(|_| self.pairing.is_none());
        answer.map(Ok).or(self.failed.then_some(Err(Failure::NoAnswer)))
    }

    fn progress(&self) -> f64 {
        0.0
    }
}
