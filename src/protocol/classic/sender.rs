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
        Event, Failure, PathLimit, Sending, Tick, Transmit,
        effort::Effort,
        limit::{Finding, Limit, Trial},
        retry::{Retry, Verdict},
        terms::{RoundTrip, Terms},
        transmitter::{
            Confirmation, Courtesy, Grant, Mark, Sent, SpeedModel, Trust, TurnNeed, TurnRequest,
        },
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
/// A burst's air time may exceed its estimate by the estimate divided by this.
const AIRTIME_ERROR_DIVISOR: u32 = 16;
/// Beyond a turnaround, a TNC may need this long to win the channel.
const ACCESS_ALLOWANCE: Duration = Duration::from_millis(700);
/// An acknowledgement shows only the first gap, and noise can put that anywhere. This is the
/// greatest chance that noise puts it just where the last burst's was.
const SAME_PLACE_CHANCE: f64 = 0.25;
/// How long an acknowledgement of nothing new waits for a better one right behind it.
const SETTLE: Duration = Duration::from_millis(350);

#[derive(Clone, Copy, Debug)]
enum State {
    Ready,
    Sent(Burst),
    /// The answer to the burst is overdue, and a repeat of its last packet waits for its turn.
    Overdue(Burst),
    /// An acknowledgement had nothing new, so the next burst waits in case a newer one follows.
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
    /// How many repeats may have been waiting in the TNC when the burst was queued. An answer to
    /// one of them can be mistaken for the burst's own.
    earlier_repeats: u32,
    /// The first packet, if none of the burst had been sent before.
    first_new: Option<u16>,
    /// The end of the burst before it.
    previous_end: Mark,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ClassicEnding {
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
    /// How many times as long as random data, through bit stuffing, a part of the file can take.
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
    /// The air time of repeats that may still be in the TNC, ahead of the next burst. They draw their own answers.
    repeats_ahead: Duration,
    /// The air bytes of a full packet.
    frame_bytes: usize,
    stuffing: f64,
    /// Each packet of the latest burst, as it was given to the TNC.
    sent: Vec<Sent>,
    /// That burst's first packet and when it was queued. `None` for a repair, and once any of it is acknowledged.
    unproven: Option<(u16, Instant)>,
    /// How many packets of a burst get through.
    limit: Limit,
    retry: Retry,
    effort: Effort,
    state: State,
    transmits: VecDeque<Transmit>,
    events: Vec<Event>,
    outcome: Option<Result<ClassicEnding, Failure>>,
}

impl Sender {
    /// `trip` is the opening exchange, which `speed` must have recorded already.
    pub fn new(
        terms: Terms,
        packets: Packets,
        trip: RoundTrip,
        speed: &SpeedModel,
        now: Instant,
    ) -> Self {
        let Packets { last_seq, len, window, stuffing } = packets;
        let frame_bytes = (len + terms.overhead) as u32;
        let byte = (speed.patient_byte() * terms.hops).min(trip.slowest_byte());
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
            frame_time: byte * frame_bytes,
            slowest_frame: trip.slowest_byte() * frame_bytes,
            turnaround: trip.elapsed.min(terms.first_wait()),
            repeats_ahead: trip.slowest_byte() * trip.repeated_bytes as u32,
            frame_bytes: frame_bytes as usize,
            stuffing,
            sent: Vec::new(),
            unproven: None,
            limit: Limit::new(0),
            retry: Retry::new(terms.patience, terms.seed, now),
            state: State::Ready,
            transmits: VecDeque::new(),
            events: Vec::new(),
            outcome: None,
        }
    }

    fn handle_ack(&mut self, seq: u16, answer_bytes: usize, now: Instant) {
        if seq > self.last_seq {
            return;
        }
        // After we restart, a receiver may hold packets that we have not sent. But an acknowledgement of an
        // unsent last packet ends an earlier transfer, perhaps of another file, and is no proof of this one.
        if seq == self.last_seq && self.highest_sent < seq {
            debug!("the receiver is at the end of an earlier transfer with this ID");
            self.lossy = true;
            return self.finish(ClassicEnding::EarlierTransfer);
        }
        let advanced = seq > self.acked;
        if let State::Overdue(burst) = self.state {
            self.state = State::Sent(burst);
        }
        if let Some(confirmation) = self.confirmation(seq, now) {
            self.events.push(Event::Answered(Confirmation { answer_bytes, ..confirmation }));
        }
        if let State::Sent(burst) = self.state
            && advanced
        {
            self.learn_limit(burst, seq);
        }
        self.acked = seq;
        if seq == self.last_seq {
            return self.finish(ClassicEnding::Delivered);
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
                self.limit.retest_sooner();
                let aired = burst.began + self.frame_time * burst.frames.into();
                self.state =
                    State::Settling { until: aired.max(now + SETTLE.max(self.frame_time / 5)) };
            }
            State::Settling { .. } if advanced => self.state = State::Ready,
            _ => {}
        }
        self.highest_sent = self.highest_sent.max(seq);
    }

    /// What an acknowledgement shows to have left our TNC.
    fn confirmation(&mut self, seq: u16, now: Instant) -> Option<Confirmation> {
        // The acknowledgement of a repeated packet may be for its earlier copy, so only new packets prove anything.
        let Some((first, began)) = self.unproven.take_if(|(first, _)| seq >= *first) else {
            return self.confirmation_of_repair(seq, now);
        };
        let heard = &self.sent[..self.sent.len().min(usize::from(seq - first) + 1)];
        let bytes = |sent: &[Sent]| sent.iter().map(|frame| frame.bytes).sum();
        // We hear nothing while keyed, so if the whole burst went in one key-up, all of it has left the TNC.
        let gone = if self.terms.keys_up_once() { &self.sent } else { heard };
        Some(Confirmation {
            claimed: bytes(heard),
            witnessed: bytes(heard),
            frames: heard.len(),
            worked_off: self.terms.keys_up_once().then(|| bytes(gone)),
            hops: self.terms.hops,
            is_first: first == HEADER_SEQ + 1,
            ..Confirmation::new(Trust::Progress, gone.last()?.mark, began, now)
        })
    }

    /// An acknowledgement of a packet that has been sent twice may be for either time. Progress
    /// still shows that the TNC has worked off the bursts before the latest.
    fn confirmation_of_repair(&self, seq: u16, now: Instant) -> Option<Confirmation> {
        let State::Sent(burst) = self.state else { return None };
        let confirmation = Confirmation::new(Trust::Progress, burst.previous_end, burst.began, now);
        (seq > self.acked).then_some(Confirmation { claimed: self.frame_bytes, ..confirmation })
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
        let chance = if passed >= self.limit.passed() { SAME_PLACE_CHANCE } else { 1.0 };
        let finding = self.limit.record(Trial { tried, passed, chance, test_step: 2 });
        let frames = self.limit.passed();
        if finding != Finding::Nothing {
            debug!(
                "{passed} of {tried} packets were acknowledged; a limit of {frames}: {finding:?}"
            );
        }
        if finding == Finding::Confirmed {
            let frame_time = self.frame_time / self.terms.hops;
            self.events
                .push(Event::Learnt { limit: PathLimit::BurstLength { frames }, frame_time });
        }
    }

    /// The most air bytes that so many packets can take.
    fn air_bytes(&self, frames: u16) -> usize {
        (f64::from(frames) * self.frame_bytes as f64 * self.stuffing).ceil() as usize
    }

    /// How many packets the next burst may have.
    fn room(&self, grant: &Grant) -> u16 {
        let fits = |&frames: &u16| {
            usize::from(frames) <= self.limit.ceiling()
                && grant.covers(frames.into(), self.air_bytes(frames))
        };
        (1..=self.window).take_while(fits).last().unwrap_or(1)
    }

    fn send_burst(&mut self, grant: &Grant, now: Instant) {
        if self.effort.is_futile(self.acked.saturating_sub(HEADER_SEQ).into()) {
            self.state = State::Finished;
            self.outcome = Some(Err(Failure::Futile));
            return;
        }
        let limit = self.room(grant);
        let first = self.acked + 1;
        let repair = self.acked < self.highest_sent;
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
        if repair {
            self.events.extend(seqs.clone().map(|_| Event::RepeatedData));
        }
        self.transmits.extend(seqs.map(|seq| Transmit::Chunk { seq, burst_end }));

        self.unproven = (!repair).then_some((first, now));
        let previous_end = self.sent.drain(..).map(|frame| frame.mark).max().unwrap_or_default();
        let ahead = std::mem::take(&mut self.repeats_ahead);
        let airtime = self.frame_time * frames.into() + ahead.max(grant.ahead);
        let wait = self.turnaround + airtime / AIRTIME_ERROR_DIVISOR + ACCESS_ALLOWANCE;
        let earlier_repeats = if ahead.is_zero() { 0 } else { self.retry.repeats().max(1) };
        self.retry.start(airtime, wait, now);
        self.state = State::Sent(Burst {
            began: now,
            frames,
            run_end,
            earlier_repeats,
            first_new: (!repair).then_some(first),
            previous_end,
        });
    }

    /// Asks for an answer with the last packet.
    fn repeat_last(&mut self, now: Instant) {
        self.lossy = true;
        self.events.push(Event::RepeatedData);
        if let polls @ 1.. = self.retry.repeats() {
            self.events.push(Event::Unanswered { tries: polls + 1 });
        }
        let seq = self.highest_sent;
        debug!("the acknowledgement is overdue; asking for it with packet {seq}");
        self.transmits.push_back(Transmit::Chunk { seq, burst_end: seq });
        // Allow for the slowest frame: repeats that are queued faster than they go out leave no pause for the answer.
        self.retry.repeat(self.slowest_frame, now);
        self.repeats_ahead = self.frame_time;
    }

    /// Learns the frame time and the turnaround from an answer. Delays only ever add to a sample,
    /// so the estimates fall quickly and rise slowly.
    fn measure(&mut self, burst: Burst, now: Instant) {
        let elapsed = now - burst.began;
        let frames = u32::from(burst.frames);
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
        // If the acknowledgement stops just where a repair's run did, the next packet is missing too.
        self.losing_runs = !whole && self.acked == burst.run_end;
        if !self.fixed_window && whole {
            self.window = (self.window + WINDOW_GROWTH).min(MAX_WINDOW);
        } else if !self.fixed_window && self.losing_runs {
            self.window = self.window.saturating_sub(WINDOW_CUT).max(LEAST_WINDOW);
        }
    }

    fn finish(&mut self, ending: ClassicEnding) {
        // The original receiver hears no other station until it has the farewell, so a lossy path gets two.
        let farewell = Transmit::Farewell(Packet::Classic(self.terms.id, Body::Farewell));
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
    type Outcome = ClassicEnding;

    fn handle_packet(&mut self, packet: &Packet, framing: Framing, now: Instant) {
        if let Packet::Classic(_, Body::Ack(seq)) = packet {
            self.handle_ack(*seq, self.terms.bytes_on_air(packet, framing), now);
        }
    }

    fn handle_timeout(&mut self, tick: Tick) {
        match self.state {
            State::Settling { until } if tick.now >= until => self.state = State::Ready,
            State::Sent(burst) => match self.retry.check(tick) {
                Verdict::Wait => {}
                Verdict::Repeat => self.state = State::Overdue(burst),
                Verdict::GiveUp => self.outcome = Some(Err(Failure::Silence)),
            },
            _ => {}
        }
    }

    fn handle_turn(&mut self, grant: Grant, now: Instant) {
        if let State::Overdue(burst) = self.state {
            self.state = State::Sent(burst);
            self.repeat_last(now);
        } else {
            self.send_burst(&grant, now);
        }
    }

    fn handle_sent(&mut self, _: &Packet, sent: Sent) {
        if matches!(self.state, State::Sent(burst) if self.sent.len() < burst.frames.into()) {
            self.sent.push(sent);
        }
    }

    fn turn_need(&self) -> TurnNeed {
        match self.state {
            State::Ready => {
                let wanted = self.air_bytes(self.window.min(self.last_seq - self.acked));
                let courtesy = Courtesy::Alternate { gap: self.turnaround / 2 + self.frame_time };
                TurnNeed::Wanted(TurnRequest {
                    courtesy,
                    ..TurnRequest::burst(self.air_bytes(1), wanted)
                })
            }
            State::Overdue(_) => TurnNeed::Wanted(TurnRequest::poll(self.air_bytes(1))),
            State::Sent(_) if self.retry.repeats() == 0 => TurnNeed::Held { unsent: 0 },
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
            State::Ready | State::Overdue(_) | State::Finished => None,
        }
    }

    fn poll_outcome(&mut self) -> Option<Result<ClassicEnding, Failure>> {
        self.outcome.take()
    }

    fn progress(&self) -> f64 {
        f64::from(self.acked - HEADER_SEQ) / f64::from((self.last_seq - HEADER_SEQ).max(1))
    }

    fn in_flight(&self) -> f64 {
        f64::from(self.highest_sent.saturating_sub(self.acked))
            / f64::from((self.last_seq - HEADER_SEQ).max(1))
    }
}
