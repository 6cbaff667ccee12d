//! The sending end of a classic transfer, once its header is acknowledged.
//!
//! An acknowledgement names only the first missing packet, and receivers keep what arrived
//! after it. So a gap is mended with a few packets rather than a whole window, and every burst
//! ends with the highest packet sent so far: only that one makes the original receiver answer.

use crate::{
    codec::{
        classic::{Body, HEADER_SEQ},
        packet::Packet,
    },
    protocol::{
        Event, Failure, Sending, Tick, Transmit, TurnNeed,
        effort::Effort,
        opening::{RoundTrip, Terms},
        retry::{Retry, Verdict},
    },
};
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

const FIRST_WINDOW: u16 = 4;
const MAX_WINDOW: u16 = 10;
/// How long an acknowledgement of nothing new waits for a better one right behind it.
const SETTLE: Duration = Duration::from_millis(350);

#[derive(Clone, Copy, Debug)]
enum State {
    Ready,
    Sent(Burst),
    /// The burst was answered with nothing new, which may be a stale answer.
    Settling {
        until: Instant,
    },
    Finished,
}

#[derive(Clone, Copy, Debug)]
struct Burst {
    began: Instant,
    frames: u16,
    /// The last packet of the unbroken run that it started with.
    run_end: u16,
    /// Nothing sent before it can be taken for it.
    alone: bool,
}

#[derive(Debug)]
pub(crate) struct Sender {
    terms: Terms,
    last_seq: u16,
    acked: u16,
    highest_sent: u16,
    window: u16,
    fixed_window: bool,
    /// Packets are being lost in runs, as behind a small TNC queue or in a fade.
    losing_runs: bool,
    lossy: bool,
    /// The air time of a full packet: as estimated, and at most.
    frame_time: Duration,
    slowest_frame: Duration,
    turnaround: Duration,
    /// What may be ahead of the next burst in the TNC, and so draw an answer of its own.
    backlog: Duration,
    retry: Retry,
    effort: Effort,
    state: State,
    transmits: VecDeque<Transmit>,
    events: Vec<Event>,
    outcome: Option<Result<(), Failure>>,
}

impl Sender {
    /// `packet_len` is the length of a full packet's information field.
    pub fn new(
        terms: Terms,
        last_seq: u16,
        packet_len: usize,
        window: Option<u16>,
        trip: RoundTrip,
        now: Instant,
    ) -> Self {
        let frame_bytes = (packet_len + terms.overhead) as u32;
        Self {
            terms,
            last_seq,
            acked: HEADER_SEQ,
            highest_sent: HEADER_SEQ,
            window: window.unwrap_or(FIRST_WINDOW),
            fixed_window: window.is_some(),
            losing_runs: false,
            lossy: false,
            effort: Effort::default(),
            frame_time: trip.likely_byte() * frame_bytes,
            slowest_frame: trip.slowest_byte() * frame_bytes,
            turnaround: trip.elapsed.min(terms.first_wait()),
            backlog: trip.slowest_byte() * trip.backlog as u32,
            retry: Retry::new(terms.patience, terms.seed, now),
            state: State::Ready,
            transmits: VecDeque::new(),
            events: Vec::new(),
            outcome: None,
        }
    }

    fn handle_ack(&mut self, seq: u16, now: Instant) {
        // A receiver may be ahead of us after we restarted, but only it ends on the last packet.
        if seq > self.last_seq || (seq == self.last_seq && self.highest_sent < seq) {
            return;
        }
        let advanced = seq > self.acked;
        self.acked = seq;
        if seq == self.last_seq {
            return self.finish();
        }
        match self.state {
            State::Sent(burst) if advanced => {
                if burst.alone {
                    self.measure(burst, now);
                }
                self.adapt(burst);
                self.state = State::Ready;
            }
            State::Sent(burst) => {
                self.lossy = true;
                let aired = burst.began + self.frame_time * burst.frames.into();
                self.state =
                    State::Settling { until: aired.max(now + SETTLE.max(self.frame_time / 5)) };
            }
            State::Settling { .. } if advanced => self.state = State::Ready,
            _ => {}
        }
        self.highest_sent = self.highest_sent.max(seq);
    }

    /// Delays only ever add to a sample, so estimates fall quickly and rise slowly.
    fn measure(&mut self, burst: Burst, now: Instant) {
        let (elapsed, frames) = (now - burst.began, u32::from(burst.frames));
        self.slowest_frame = self.slowest_frame.min(elapsed / frames);
        self.turnaround = self.turnaround.min((self.turnaround + elapsed) / 2);
        let sample = elapsed.saturating_sub(self.turnaround / 2) / frames;
        self.frame_time = match sample.checked_sub(self.frame_time) {
            Some(excess) => self.frame_time + excess.min(self.frame_time) / 8,
            None => (self.frame_time + sample * 3) / 4,
        }
        .min(self.slowest_frame);
        self.events.push(Event::Turnaround(elapsed.saturating_sub(self.frame_time * frames)));
    }

    fn adapt(&mut self, burst: Burst) {
        let whole = self.acked >= self.highest_sent;
        self.lossy |= !whole;
        // A repair that got exactly as far as it reached has met another missing packet.
        self.losing_runs = !whole && self.acked == burst.run_end;
        if !self.fixed_window && whole {
            self.window = (self.window + 6).min(MAX_WINDOW);
        } else if !self.fixed_window && self.losing_runs {
            self.window = self.window.saturating_sub(2).max(2);
        }
    }

    fn finish(&mut self) {
        // The original receiver hears no one else until it has the farewell.
        let farewell = Transmit::Packet(Packet::Classic(self.terms.id, Body::Farewell));
        self.transmits = std::iter::repeat_n(farewell, 1 + usize::from(self.lossy)).collect();
        self.state = State::Finished;
        self.outcome = Some(Ok(()));
    }

    /// How many packets to repeat from a gap: as many as cost no more than asking again.
    fn repair_len(&self) -> u16 {
        let cheap = self.turnaround.div_duration_f64(self.frame_time * 2) as u16;
        if self.losing_runs { MAX_WINDOW } else { cheap.max(1) }
    }
}

impl Sending for Sender {
    type Outcome = ();

    fn handle_packet(&mut self, packet: &Packet, now: Instant) {
        if let Packet::Classic(_, Body::Ack(seq)) = packet {
            self.handle_ack(*seq, now);
        }
    }

    fn handle_timeout(&mut self, tick: Tick) {
        match self.state {
            State::Settling { until } if tick.now >= until => self.state = State::Ready,
            State::Sent(_) => match self.retry.check(tick) {
                Verdict::Wait => {}
                Verdict::Repeat => {
                    self.lossy = true;
                    self.events.push(Event::RepeatedData);
                    let seq = self.highest_sent;
                    self.transmits.push_back(Transmit::Chunk { seq, burst_end: seq });
                    // Repeats that came faster than they go out would never let the answer in.
                    self.retry.repeat(self.slowest_frame, tick.now);
                    self.backlog = self.frame_time;
                }
                Verdict::GiveUp => self.outcome = Some(Err(Failure::Silence)),
            },
            _ => {}
        }
    }

    fn handle_turn(&mut self, keyup: Duration, now: Instant) {
        if self.effort.is_futile(self.acked.saturating_sub(HEADER_SEQ).into()) {
            (self.state, self.outcome) = (State::Finished, Some(Err(Failure::Futile)));
            return;
        }
        let fitting = (keyup * self.terms.hops)
            .saturating_sub(self.backlog)
            .div_duration_f64(self.slowest_frame) as u16;
        let limit = self.window.min(fitting).max(1);
        let (first, repair) = (self.acked + 1, self.acked < self.highest_sent);
        let run = if !repair {
            self.highest_sent = self.acked.saturating_add(limit).min(self.last_seq);
            limit
        } else {
            self.repair_len().min(limit - 1).max(1)
        };
        let burst_end = self.highest_sent;
        let run_end = self.acked.saturating_add(run).min(burst_end);
        let seqs = (first..=run_end).chain((run_end < burst_end).then_some(burst_end));
        let frames = seqs.clone().count() as u16;
        self.effort.record_burst(frames.into());
        self.events.extend(seqs.clone().filter(|_| repair).map(|_| Event::RepeatedData));
        self.transmits.extend(seqs.map(|seq| Transmit::Chunk { seq, burst_end }));

        let backlog = std::mem::take(&mut self.backlog);
        let airtime = self.frame_time * frames.into() + backlog;
        let wait = self.turnaround + airtime / 16 + Duration::from_millis(700);
        self.retry.start(airtime, wait, now);
        self.state = State::Sent(Burst { began: now, frames, run_end, alone: backlog.is_zero() });
    }

    fn turn_need(&self) -> TurnNeed {
        match self.state {
            State::Ready => TurnNeed::Wanted { gap: self.turnaround / 2 + self.frame_time },
            State::Sent(_) if self.retry.repeats() == 0 => TurnNeed::Held,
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
        match self.state {
            State::Sent(_) => Some(self.retry.deadline()),
            State::Settling { until } => Some(until),
            State::Ready | State::Finished => None,
        }
    }

    fn poll_outcome(&mut self) -> Option<Result<(), Failure>> {
        self.outcome.take()
    }

    fn progress(&self) -> f64 {
        f64::from(self.acked - HEADER_SEQ) / f64::from((self.last_seq - HEADER_SEQ).max(1))
    }
}
