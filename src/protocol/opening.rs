//! The start of a transfer: announce the file until the receiver answers.

use super::{
    Failure, Sending, Tick, Transmit, TurnNeed,
    retry::{Patience, Retry, Verdict},
};
use crate::codec::{
    classic::{self, HEADER_SEQ},
    file_id::FileId,
    packet::Packet,
};
use std::time::{Duration, Instant};

/// Long enough for a header and its answer at 600 bit/s. On a slower channel the header goes
/// out once more than it must, which costs less than a longer wait on all the faster ones.
const FIRST_WAIT: Duration = Duration::from_millis(4500);
/// About the size of an answer's information field.
const ANSWER_LEN: usize = 12;
/// Two key-ups with a TNC's usual delays.
const USUAL_TURNAROUND: Duration = Duration::from_millis(1600);
const BYTE_AT_1200: Duration = Duration::from_micros(6800);

/// What both ends know about a transfer's way before it starts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Terms {
    pub id: FileId,
    pub patience: Patience,
    /// The bytes that each frame takes on the air beyond its information.
    pub overhead: usize,
    /// How often each frame is transmitted: once, and once for each digipeater.
    pub hops: u32,
    pub seed: u64,
}

impl Terms {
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

/// Repeats a header until it is acknowledged.
#[derive(Debug)]
pub(crate) struct Opening {
    terms: Terms,
    header: Packet,
    retry: Retry,
    due: bool,
    outcome: Option<Result<RoundTrip, Failure>>,
}

impl Opening {
    pub fn new(terms: Terms, header: classic::Header, now: Instant) -> Self {
        let mut retry = Retry::new(terms.patience, terms.seed, now);
        retry.start(Duration::ZERO, terms.first_wait(), now);
        let header = Packet::Classic(terms.id, classic::Body::Header(header));
        Self { terms, header, retry, due: true, outcome: None }
    }
}

impl Sending for Opening {
    type Outcome = RoundTrip;

    fn handle_packet(&mut self, packet: &Packet, now: Instant) {
        if let Packet::Classic(_, classic::Body::Ack(HEADER_SEQ)) = packet {
            let bytes = self.header.emit().len() + ANSWER_LEN + 2 * self.terms.overhead;
            let mut elapsed = now - self.retry.started();
            if self.retry.repeats() > 0 {
                // The answer may be to the copy before.
                elapsed += self.terms.first_wait();
            }
            self.outcome = Some(Ok(RoundTrip { elapsed, bytes }));
        }
    }

    fn handle_timeout(&mut self, tick: Tick) {
        match self.retry.check(tick) {
            Verdict::Wait => {}
            Verdict::Repeat => {
                self.retry.repeat(Duration::ZERO, tick.now);
                self.due = true;
            }
            Verdict::GiveUp => self.outcome = Some(Err(Failure::NoAnswer)),
        }
    }

    fn handle_turn(&mut self, _: Duration, _: Instant) {}

    fn turn_need(&self) -> TurnNeed {
        TurnNeed::None
    }

    fn poll_transmit(&mut self) -> Option<Transmit> {
        std::mem::take(&mut self.due).then(|| Transmit::Packet(self.header.clone()))
    }

    fn poll_timeout(&self) -> Option<Instant> {
        Some(self.retry.deadline())
    }

    fn poll_outcome(&mut self) -> Option<Result<RoundTrip, Failure>> {
        self.outcome.take()
    }

    fn progress(&self) -> f64 {
        0.0
    }
}
