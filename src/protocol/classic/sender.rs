//! The sending end of a classic transfer, once its header is acknowledged.
//!
//! An acknowledgement names only the first missing packet, and receivers keep what arrived
//! after it. So a gap is mended with a few packets rather than a whole window, and every burst
//! ends with the highest packet sent so far: only that one makes the original receiver answer.

use crate::{
    codec::files::{
        classic::{Body, HEADER_SEQ},
        framing::Framing,
        packet::Packet,
    },
    protocol::{
        Event, Failure, Grant, Lesson, Load, Sending, Tick, Transmit, TurnNeed, TurnRequest,
        effort::Effort,
        keyup::{Backlog, CERTAIN_ACCESS, KeyupBound},
        limit::{Finding, Limit, Trial},
        retry::{Retry, Verdict},
        terms::{BYTE_AT_1200, RADIO_ROUND_TRIP, RoundTrip, Terms},
    },
};
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};
use tracing::debug;

/// The first window and the largest are those of the original sender.
const FIRST_WINDOW: u16 = 4;
const MAX_WINDOW: u16 = 10;
/// One burst that arrives whole takes the first window to the largest, since each turn is costly.
const WINDOW_GROWTH: u16 = MAX_WINDOW - FIRST_WINDOW;
/// A run of losses may be only a fade, so the window shrinks slowly.
const WINDOW_CUT: u16 = 2;
/// A repair takes two packets: the missing one, and the last.
const LEAST_WINDOW: u16 = 2;
/// The estimate of a burst's air time may be short by this part of it.
const AIRTIME_ERROR_DIVISOR: u32 = 16;
/// Beyond a turnaround, a TNC may need this long to win the channel.
const ACCESS_ALLOWANCE: Duration = Duration::from_millis(700);
/// An acknowledgement shows only the first gap, which noise puts anywhere. This is the most
/// chance that it has of falling just where the one before did.
const SAME_PLACE_LUCK: f64 = 0.25;
/// How long an acknowledgement of nothing new waits for a better one right behind it.
const SETTLE: Duration = Duration::from_millis(350);

#[derive(Clone, Copy, Debug)]
enum State {
    Ready,
    Sent(Burst),
    /// The next burst waits, for a better answer behind a stale one or for a repeat to go out.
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
    /// The repeats that may have been waiting in the TNC when it was queued, and whose answers can
    /// be taken for its own.
    earlier_repeats: u32,
    /// The first packet, if none of the burst had been sent before.
    first_new: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Delivered,
    /// The receiver was waiting for the farewell of an earlier transfer with this ID, and has been
    /// sent it. The file is to be announced again.
    EarlierTransfer,
}

/// The file's packets, and the operator's limits on sending them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Packets {
    pub last_seq: u16,
    /// The length of a full packet's information field.
    pub len: usize,
    pub window: Option<u16>,
    /// How many times as long, through bit stuffing, one part of the file can take as another.
    pub stuffing: f64,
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
    repeats_ahead: Duration,
    /// The longest that the header can take, if it may be ahead of the first burst.
    header_ahead: Duration,
    /// A full packet on the air.
    frame_bytes: usize,
    stuffing: f64,
    /// The bytes on the air of each packet of the latest burst.
    sent_bytes: Vec<usize>,
    /// The first packet of that burst and when it was queued, while its packets have been sent
    /// only once and none is acknowledged.
    unproven: Option<(u16, Instant)>,
    bound: KeyupBound,
    backlog: Backlog,
    max_keyup: Duration,
    /// How many packets of a burst get through.
    limit: Limit,
    retry: Retry,
    effort: Effort,
    state: State,
    transmits: VecDeque<Transmit>,
    events: Vec<Event>,
    outcome: Option<Result<Ending, Failure>>,
}

impl Sender {
    pub fn new(terms: Terms, packets: Packets, trip: RoundTrip, now: Instant) -> Self {
        let Packets { last_seq, len, window, stuffing } = packets;
        let frame_bytes = (len + terms.overhead) as u32;
        let bound = KeyupBound::classic(trip, terms.bitrate);
        // After an answer that may be stale, the header itself may still be in the TNC.
        let unsent = if trip.since_last_copy < RADIO_ROUND_TRIP { trip.bytes } else { 0 };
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
            frame_time: terms.byte_time().map_or(trip.likely_byte(), |byte| byte * terms.hops)
                * frame_bytes,
            slowest_frame: trip.slowest_byte() * frame_bytes,
            turnaround: trip.elapsed.min(terms.first_wait()),
            repeats_ahead: trip.slowest_byte() * trip.repeated_bytes as u32,
            header_ahead: bound.byte_time() * unsent as u32,
            frame_bytes: frame_bytes as usize,
            stuffing,
            sent_bytes: Vec::new(),
            unproven: None,
            bound,
            backlog: Backlog::empty(now),
            max_keyup: Duration::MAX,
            limit: Limit::new(0),
            retry: Retry::new(terms.patience, terms.seed, now),
            state: State::Ready,
            transmits: VecDeque::new(),
            events: Vec::new(),
            outcome: None,
        }
    }

    fn handle_ack(&mut self, seq: u16, now: Instant) {
        if seq > self.last_seq {
            return;
        }
        // A receiver may be ahead of us after we restarted, but not at the end: that is the last
        // answer of an earlier transfer, perhaps of another file, and no proof of this one.
        if seq == self.last_seq && self.highest_sent < seq {
            debug!("the receiver is at the end of an earlier transfer with this ID");
            self.lossy = true;
            return self.finish(Ending::EarlierTransfer);
        }
        let advanced = seq > self.acked;
        self.account(seq, now);
        if let State::Sent(burst) = self.state
            && advanced
        {
            self.learn_limit(burst, seq);
        }
        self.acked = seq;
        if seq == self.last_seq {
            return self.finish(Ending::Delivered);
        }
        match self.state {
            State::Sent(burst) if advanced => {
                if burst.earlier_repeats == 0 {
                    self.measure(burst, now);
                }
                self.adapt(burst);
                self.state = State::Ready;
            }
            State::Sent(burst) => {
                debug!("the acknowledgement has nothing new; waiting a moment for a better one");
                self.lossy = true;
                self.limit.doubt();
                let aired = burst.began + self.frame_time * burst.frames.into();
                self.state =
                    State::Settling { until: aired.max(now + SETTLE.max(self.frame_time / 5)) };
            }
            State::Settling { .. } if advanced => self.state = State::Ready,
            _ => {}
        }
        self.highest_sent = self.highest_sent.max(seq);
    }

    /// Works out what an acknowledgement shows to have left our TNC, and so how fast that must be.
    fn account(&mut self, seq: u16, now: Instant) {
        // Only a packet's first time on the air can be told from an acknowledgement.
        let Some((first, began)) = self.unproven.take_if(|(first, _)| seq >= *first) else {
            return self.account_for_repair(seq, now);
        };
        let frames = self.sent_bytes.len().min(usize::from(seq - first) + 1);
        let (heard, unheard) = self.sent_bytes.split_at(frames);
        let heard: usize = heard.iter().sum();
        if !self.bound.could_be_answered(heard, now - began) {
            return self.backlog.note_unproven(now);
        }
        if first == HEADER_SEQ + 1 && self.retry.repeats() == 0 {
            self.bound.correct(self.sent_bytes.iter().sum(), now - began);
        }
        self.bound.record(heard, now - began);
        let mut unheard: usize = unheard.iter().sum();
        if self.terms.keys_up_once() {
            // We hear nothing while keyed, so a key-up that held the whole burst is over.
            self.bound.record_given(heard + std::mem::take(&mut unheard), now - began);
        }
        let left = unheard + self.retry.repeats() as usize * self.frame_bytes;
        self.backlog.confirm(if left > 0 { self.longest(left) } else { Duration::ZERO }, now);
    }

    /// An acknowledgement of a packet that has been sent twice may be for either time. Progress
    /// still shows that the TNC has worked off the earlier bursts. What it may hold is the latest
    /// burst, and the repeats that were queued just before and after it.
    fn account_for_repair(&mut self, seq: u16, now: Instant) {
        if let State::Sent(burst) = self.state
            && seq > self.acked
            && self.bound.could_be_answered(self.frame_bytes, now - burst.began)
        {
            let repeats = (burst.earlier_repeats + self.retry.repeats()) as usize;
            let frames = usize::from(burst.frames) + repeats;
            self.backlog.confirm(self.longest(frames * self.frame_bytes), now);
        } else {
            self.backlog.note_unproven(now);
        }
    }

    /// Notes that `frames` more have been given to the TNC.
    fn note_queued(&mut self, frames: u16, now: Instant) {
        self.backlog.add(self.longest(usize::from(frames) * self.frame_bytes), now);
    }

    fn learn_limit(&mut self, burst: Burst, seq: u16) {
        let Some(first) = burst.first_new else {
            if seq > burst.run_end && burst.run_end + 1 < self.highest_sent {
                // Packets behind the gap had arrived, so it was noise and no limit.
                self.limit = Limit::new(self.limit.passed().max(self.window.into()));
            }
            return;
        };
        let tried = usize::from(burst.frames);
        let passed = tried.min(usize::from(seq.saturating_sub(first)) + 1);
        let luck = if passed >= self.limit.passed() { SAME_PLACE_LUCK } else { 1.0 };
        let finding = self.limit.record(Trial { tried, passed, luck, test_step: 2 });
        let frames = self.limit.passed();
        if finding != Finding::Nothing {
            debug!(
                "{passed} of {tried} packets were acknowledged; a limit of {frames}: {finding:?}"
            );
        }
        if finding == Finding::Confirmed {
            let frame_time = self.frame_time / self.terms.hops;
            self.events.push(Event::Learnt { lesson: Lesson::BurstLength { frames }, frame_time });
        }
    }

    /// The longest that `bytes` can keep the transmitter keyed.
    fn longest(&self, bytes: usize) -> Duration {
        self.bound.longest(bytes).mul_f64(self.stuffing)
    }

    /// The air time of a byte, for the duty cycle. Nothing measures it, so it is taken for
    /// 1200 bit/s unless our clock has shown more.
    fn charged_byte_time(&self) -> Duration {
        let estimate = self.frame_time / self.frame_bytes as u32 / self.terms.hops;
        self.terms.byte_time().unwrap_or(estimate.max(BYTE_AT_1200).min(self.bound.byte_time()))
    }

    /// How many packets the next burst may have.
    fn room(&self, grant: &Grant) -> u16 {
        let fits = |&frames: &u16| {
            let bytes = usize::from(frames) * self.frame_bytes;
            usize::from(frames) <= self.limit.ceiling()
                && self.longest(bytes) + self.repeats_ahead + self.header_ahead <= grant.length
                && self.charged_byte_time() * bytes as u32 <= grant.budget
        };
        (1..=self.window).take_while(fits).last().unwrap_or(1)
    }

    /// Asks for an answer with the last packet, once the transmission has room for it.
    fn repeat_last(&mut self, now: Instant) {
        let longest = self.longest(self.frame_bytes);
        if !self.backlog.has_room(longest, self.max_keyup, now) {
            return self.retry.defer(self.backlog.clear_at());
        }
        self.lossy = true;
        self.events.push(Event::RepeatedData);
        if let polls @ 1.. = self.retry.repeats() {
            self.events.push(Event::Unanswered { tries: polls + 1 });
        }
        let seq = self.highest_sent;
        debug!("the acknowledgement is overdue; asking for it with packet {seq}");
        self.transmits.push_back(Transmit::Chunk { seq, burst_end: seq });
        self.note_queued(1, now);
        // Repeats that came faster than they go out would never let the answer in.
        self.retry.repeat(self.slowest_frame, now);
        self.repeats_ahead = self.frame_time;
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
            self.window = (self.window + WINDOW_GROWTH).min(MAX_WINDOW);
        } else if !self.fixed_window && self.losing_runs {
            self.window = self.window.saturating_sub(WINDOW_CUT).max(LEAST_WINDOW);
        }
    }

    fn finish(&mut self, ending: Ending) {
        // The original receiver hears no one else until it has the farewell.
        let farewell = Transmit::Packet(Packet::Classic(self.terms.id, Body::Farewell));
        self.transmits = std::iter::repeat_n(farewell, 1 + usize::from(self.lossy)).collect();
        self.state = State::Finished;
        self.outcome = Some(Ok(ending));
    }

    /// How many packets to repeat from a gap: as many as cost no more than asking again.
    fn repair_len(&self) -> u16 {
        let cheap = self.turnaround.div_duration_f64(self.frame_time * 2) as u16;
        if self.losing_runs { MAX_WINDOW } else { cheap.max(1) }
    }
}

impl Sending for Sender {
    type Outcome = Ending;

    fn handle_packet(&mut self, packet: &Packet, _: Framing, now: Instant) {
        if let Packet::Classic(_, Body::Ack(seq)) = packet {
            self.handle_ack(*seq, now);
        }
    }

    fn handle_neighbour(&mut self, heard: Instant) {
        self.backlog.postpone(heard);
    }

    fn handle_timeout(&mut self, tick: Tick) {
        match self.state {
            State::Settling { until } if tick.now >= until => self.state = State::Ready,
            State::Sent(_) => match self.retry.check(tick) {
                Verdict::Wait => {}
                Verdict::Repeat => self.repeat_last(tick.now),
                Verdict::GiveUp => self.outcome = Some(Err(Failure::Silence)),
            },
            _ => {}
        }
    }

    fn handle_turn(&mut self, grant: Grant, now: Instant) {
        if self.effort.is_futile(self.acked.saturating_sub(HEADER_SEQ).into()) {
            (self.state, self.outcome) = (State::Finished, Some(Err(Failure::Futile)));
            return;
        }
        if self.longest(self.frame_bytes) + self.repeats_ahead > grant.length
            && !self.repeats_ahead.is_zero()
        {
            let until = now + std::mem::take(&mut self.repeats_ahead) + CERTAIN_ACCESS;
            self.state = State::Settling { until };
            return debug!("letting a repeat go out first, since no packet has room behind it");
        }
        let limit = self.room(&grant);
        let (first, repair) = (self.acked + 1, self.acked < self.highest_sent);
        let run = if !repair {
            self.highest_sent = self.acked.saturating_add(limit).min(self.last_seq);
            limit
        } else {
            self.repair_len().min(limit - 1).max(1)
        };
        let burst_end = self.highest_sent;
        let run_end = self.acked.saturating_add(run).min(burst_end);
        let seqs = (first..=run_end).chain((run_end < burst_end && limit > 1).then_some(burst_end));
        let frames = seqs.clone().count() as u16;
        debug!(
            "a burst of {frames} packets from {first}, in a window of {}, with room for {limit}",
            self.window
        );
        self.effort.record_burst(frames.into());
        self.events.extend(seqs.clone().filter(|_| repair).map(|_| Event::RepeatedData));
        self.transmits.extend(seqs.map(|seq| Transmit::Chunk { seq, burst_end }));

        (self.backlog, self.max_keyup) = (grant.backlog, grant.max_keyup);
        self.backlog.add(std::mem::take(&mut self.header_ahead), now);
        self.note_queued(frames, now);
        self.unproven = (!repair).then_some((first, now));
        self.sent_bytes.clear();
        let ahead = std::mem::take(&mut self.repeats_ahead);
        let airtime = self.frame_time * frames.into() + ahead;
        let wait = self.turnaround + airtime / AIRTIME_ERROR_DIVISOR + ACCESS_ALLOWANCE;
        let earlier_repeats = if ahead.is_zero() { 0 } else { self.retry.repeats().max(1) };
        self.retry.start(airtime, wait, now);
        self.state = State::Sent(Burst {
            began: now,
            frames,
            run_end,
            earlier_repeats,
            first_new: (!repair).then_some(first),
        });
    }

    fn handle_sent(&mut self, packet: &Packet) {
        if matches!(self.state, State::Sent(burst) if self.sent_bytes.len() < burst.frames.into()) {
            self.sent_bytes.push(self.terms.bytes_on_air(packet, Framing::Plain));
        }
    }

    fn turn_need(&self) -> TurnNeed {
        match self.state {
            State::Ready => TurnNeed::Wanted(TurnRequest {
                gap: self.turnaround / 2 + self.frame_time,
                one_frame: self.longest(self.frame_bytes),
                airtime: self.charged_byte_time()
                    * self.frame_bytes as u32
                    * self.window.min(self.last_seq - self.acked).into(),
            }),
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

    fn poll_outcome(&mut self) -> Option<Result<Ending, Failure>> {
        self.outcome.take()
    }

    fn progress(&self) -> f64 {
        f64::from(self.acked - HEADER_SEQ) / f64::from((self.last_seq - HEADER_SEQ).max(1))
    }

    fn in_flight(&self) -> f64 {
        f64::from(self.highest_sent.saturating_sub(self.acked))
            / f64::from((self.last_seq - HEADER_SEQ).max(1))
    }

    fn load(&self) -> Option<Load> {
        Some(Load {
            backlog: self.backlog,
            longest_byte: self.bound.byte_time(),
            charged_byte: self.charged_byte_time(),
        })
    }
}
