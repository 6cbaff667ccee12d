//! What a connection asks of the transmitter, and what it reports back.
//!
//! A connection can have two requests at once. Its bursts and polls wait for a turn, and are made
//! only then. Every other frame is made at once, and waits in the machine for a grant of the answer
//! class. Either grant takes the waiting frames from the front, so they keep their order.

use super::{Machine, State, peer::Readiness};
use crate::{
    codec::ax25::control::{Kind, Supervisory},
    protocol::{
        Tick,
        terms::{SLOWEST_BITRATE, USUAL_TURNAROUND, byte_time_at},
        transmitter::{Confirmation, Grant, Mark, Sent, Trust, TurnNeed, TurnRequest, air_bytes},
    },
};
use bytes::Bytes;
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// Bit stuffing adds at most one bit to every so many.
const STUFFING_DIVISOR: usize = 5;
/// An exchange of fewer air bytes is mostly turnaround, so as a proof of speed it would make any
/// channel seem slow. It is used only to rule out the slowest channel.
const LEAST_PROOF_BYTES: usize = 256;
/// The next bit rate in common use above the slowest.
const SECOND_SLOWEST_BITRATE: u32 = 600;
/// A burst takes at least this share of the air time that T1 reckons with.
const LEAST_SHARE_OF_AIRTIME: f64 = 0.75;
/// Frames that the TNC is given this close together make one transmission.
const ONE_HANDOVER: Duration = Duration::from_millis(100);

/// A frame that waits for the transmitter.
#[derive(Debug)]
pub(super) struct WaitingFrame {
    pub frame: Bytes,
    /// `None` unless it reports what has arrived.
    pub report: Option<WaitingReport>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct WaitingReport {
    pub kind: Supervisory,
    pub is_final: bool,
}

impl WaitingReport {
    pub fn of(kind: Kind, is_command: bool, poll: bool) -> Option<Self> {
        match kind {
            Kind::S(kind, _) if !is_command => Some(Self { kind, is_final: poll }),
            _ => None,
        }
    }
}

/// A burst whose answer has not come.
#[derive(Debug)]
pub(super) struct SentBurst {
    at: Instant,
    /// With any reports that went ahead of it.
    frames: VecDeque<Sent>,
    /// How many frames at its end had not been sent before.
    new_frames: usize,
    /// The frames that it left in flight, if the oldest of them can have arrived only in this burst.
    in_flight_from_lost: Option<usize>,
    /// The end of the burst before it.
    previous_end: Mark,
    /// Answers to repeated polls may still have been on their way when it was sent.
    may_draw_stale_answer: bool,
    /// The other station's I frames have come since. They may have kept it waiting in our TNC.
    has_met_data: bool,
    /// T1 had not learnt the path's speed by then, so its first report is a check on what the port has proved.
    checks_speed: bool,
}

impl SentBurst {
    /// How many frames at its start have certainly gone out. The acknowledgement of a repeated frame may be for its
    /// earlier copy, so it proves nothing unless that copy is known to be lost.
    fn proven_frames(&self, unacknowledged: usize) -> usize {
        if unacknowledged < self.new_frames {
            self.frames.len().saturating_sub(unacknowledged).max(1)
        } else {
            self.in_flight_from_lost.is_some_and(|before| unacknowledged < before).into()
        }
    }
}

/// The air bytes of our latest transmission, plus all that the other station has sent from its acknowledgement on.
/// They all crossed the channel since `began`, so a delay in delivery cannot make the channel seem faster than it is.
#[derive(Clone, Copy, Debug)]
pub(super) struct TimedRun {
    began: Instant,
    bytes: usize,
    is_acknowledged: bool,
}

impl Machine {
    /// The request for the frames that wait in the machine, after queueing any that are due.
    pub fn answer_need(&mut self, now: Instant) -> TurnNeed {
        if self.transmits.is_empty() && self.state == State::Connected {
            self.queue_due_frames(now);
        }
        match self.unsent_bytes() {
            0 => TurnNeed::None,
            bytes => TurnNeed::Wanted(TurnRequest::answer(bytes)),
        }
    }

    /// The request for a burst or a poll.
    pub fn turn_need(&mut self, now: Instant) -> TurnNeed {
        // A burst that is in line already keeps its place while we pause to listen.
        self.is_in_line = self.has_burst() && (self.is_in_line || !self.is_listening(now));
        let has_run_out = self.timing.has_run_out();
        let repeats_data =
            has_run_out && self.state == State::Connected && self.recovers_with_data();
        if self.is_in_line || repeats_data {
            TurnNeed::Wanted(self.burst_request())
        } else if has_run_out {
            TurnNeed::Wanted(TurnRequest::poll(self.unsent_bytes() + self.frame_overhead()))
        } else if self.burst.is_some() && self.state == State::Connected && self.timing.repeats == 0
        {
            TurnNeed::Held { unsent: 0 }
        } else {
            TurnNeed::None
        }
    }

    fn burst_request(&self) -> TurnRequest {
        let overhead = self.frame_overhead();
        // More may be written before the turn comes, so the room must do for a full frame.
        let frame = self.paclen();
        let frames = self.pending_frames().min(self.window().into());
        let data = self.outbound.pending().min(frames * self.paclen());
        let least = self.unsent_bytes() + overhead + frame + frame / STUFFING_DIVISOR;
        TurnRequest {
            assumed_bitrate: self.least_bitrate,
            ..TurnRequest::burst(least, data + frames * overhead)
        }
    }

    /// Makes the burst or the poll that a turn was wanted for, if that is still due.
    pub fn handle_turn(&mut self, grant: &Grant, tick: Tick) {
        self.longest_byte = grant.speed.longest_byte();
        if std::mem::take(&mut self.is_in_line) {
            if self.has_burst() && !self.is_listening(tick.now) {
                self.send_burst(grant, tick.now);
            }
        } else if self.timing.check(tick) {
            match self.state {
                State::Connected => self.recover(grant, tick.now),
                _ => self.repeat_request(tick.now),
            }
        }
    }

    /// Takes as many of the frames that wait as `grant` has room for, and at least one. T1 runs
    /// from when the TNC gets to the last.
    pub fn take_frames(&mut self, grant: &Grant, now: Instant) -> Vec<Bytes> {
        let mut frames = Vec::new();
        let mut bytes = 0;
        while let Some(next) = self
            .transmits
            .pop_front_if(|next| frames.is_empty() || bytes + air_bytes(&next.frame) <= grant.room)
        {
            bytes += air_bytes(&next.frame);
            frames.push(next.frame);
        }
        if self.transmits.is_empty() {
            self.timing.note_given(grant.ahead, now);
        }
        if bytes > 0 {
            let joined =
                self.timed_run.filter(|it| !it.is_acknowledged && now - it.began < ONE_HANDOVER);
            let run = joined.unwrap_or(TimedRun { began: now, bytes: 0, is_acknowledged: false });
            self.timed_run = Some(TimedRun { bytes: run.bytes + bytes, ..run });
        }
        frames
    }

    /// What is still worth sending once the connection has ended: a last report, and the DISC or its answer.
    pub fn take_last_frames(&mut self) -> Vec<Bytes> {
        let earlier = self.transmits.len().saturating_sub(2);
        self.transmits.drain(..).skip(earlier).map(|unsent| unsent.frame).collect()
    }

    /// How the frames of a turn were given to the TNC.
    pub fn handle_sent(&mut self, sent: &[Sent]) {
        if let Some(burst) = self.burst.as_mut().filter(|burst| burst.frames.is_empty()) {
            burst.frames.extend(sent);
            self.last_burst_end = sent.last().map_or(self.last_burst_end, |last| last.mark);
        }
    }

    pub fn poll_confirmation(&mut self) -> Option<Confirmation> {
        self.confirmation.take()
    }

    /// The frames that it sends now, if it has the transmitter to itself.
    #[cfg(any(fuzzing, test))]
    pub fn transmit_freely(&mut self, grant: &Grant, now: Instant) -> Vec<Bytes> {
        while let TurnNeed::Wanted(_) = self.turn_need(now) {
            self.handle_turn(grant, Tick::quiet(now));
        }
        self.answer_need(now);
        self.take_frames(&Grant { room: usize::MAX, ..*grant }, now)
    }

    fn has_burst(&self) -> bool {
        self.state == State::Connected
            && self.timing.deadline().is_none()
            && self.outbound.pending() > 0
            && self.peer == Readiness::Ready
    }

    pub(super) fn unsent_bytes(&self) -> usize {
        self.transmits.iter().map(|unsent| air_bytes(&unsent.frame)).sum()
    }

    pub(super) fn note_burst(&mut self, sent_before: usize, now: Instant) {
        let in_flight = self.outbound.in_flight();
        self.burst = Some(SentBurst {
            at: now,
            frames: VecDeque::new(),
            new_frames: in_flight - sent_before,
            in_flight_from_lost: std::mem::take(&mut self.is_oldest_lost).then_some(in_flight),
            previous_end: self.last_burst_end,
            may_draw_stale_answer: self.bursts_to_settle > 0,
            has_met_data: false,
            checks_speed: !self.timing.is_measured(),
        });
    }

    pub(super) fn note_peer_data(&mut self) {
        if let Some(burst) = &mut self.burst {
            burst.has_met_data = true;
        }
    }

    pub(super) fn has_burst_arrived(&self) -> bool {
        self.burst.as_ref().is_some_and(|burst| burst.proven_frames(self.outbound.in_flight()) > 0)
    }

    /// Whether a frame that comes now was sent before the latest burst. The clock decides only for want of proof.
    pub(super) fn predates_burst(&self, now: Instant) -> bool {
        !self.has_burst_arrived() && self.timing.is_too_soon(now)
    }

    /// Call it after acting on a frame of `bytes`. It learns the speed if that frame has answered the burst.
    pub(super) fn review_frame(&mut self, bytes: usize, now: Instant) {
        self.review_burst(bytes, now);
        let Some(run) = &mut self.timed_run else { return };
        let at_slowest = byte_time_at(SLOWEST_BITRATE).saturating_mul((run.bytes + bytes) as u32);
        let shown = match now - run.began {
            elapsed if elapsed < at_slowest && run.is_acknowledged => Some(SECOND_SLOWEST_BITRATE),
            elapsed => (elapsed < at_slowest + USUAL_TURNAROUND).then_some(SLOWEST_BITRATE),
        };
        self.least_bitrate = self.least_bitrate.max(shown);
        if run.is_acknowledged {
            run.bytes += bytes;
        }
    }

    fn review_burst(&mut self, bytes: usize, now: Instant) {
        // If the poll was lost, a report can prove a part of the burst while T1 still runs. Unless the transmitter is
        // told of that, it holds the next burst back for as long as this one takes on the slowest channel.
        let is_answered = self.timing.deadline().is_none();
        let has_progress = self.has_burst_arrived();
        let is_due = |burst: &mut SentBurst| is_answered || (has_progress && !burst.has_met_data);
        if self.state != State::Connected {
            return;
        }
        let Some(burst) = self.burst.take_if(is_due) else { return };
        let bytes_of = |frames: usize| burst.frames.iter().take(frames).map(|it| it.bytes).sum();
        let unacknowledged = self.outbound.in_flight();
        let proven_frames = burst.proven_frames(unacknowledged);
        // Any other answer may have been waiting in the other station's TNC since before the burst.
        let claimed = bytes_of(burst.frames.len());
        let is_early =
            now - burst.at < self.timing.airtime(claimed).mul_f64(LEAST_SHARE_OF_AIRTIME);
        let gone_frames = if is_answered { burst.frames.len() } else { proven_frames };
        let through = match burst.frames.iter().take(gone_frames).next_back() {
            Some(last) if has_progress => last.mark,
            _ if burst.has_met_data || is_early => Mark::default(),
            Some(last) if !burst.may_draw_stale_answer => last.mark,
            _ => burst.previous_end,
        };
        let witnessed: usize = bytes_of(proven_frames);
        if let Some(run) = self.timed_run.as_mut().filter(|run| run.began <= burst.at) {
            run.is_acknowledged = burst.new_frames > 0 && unacknowledged == 0;
        }
        self.confirmation = Some(Confirmation {
            claimed,
            witnessed: if witnessed + bytes >= LEAST_PROOF_BYTES { witnessed } else { 0 },
            frames: proven_frames,
            answer_bytes: bytes,
            hops: 1 + self.envelope.via.len() as u32,
            is_first: burst.checks_speed,
            ..Confirmation::new(Trust::Progress, through, burst.at, now)
        });
        if !is_answered {
            self.burst = Some(SentBurst { checks_speed: false, ..burst });
        }
    }
}
