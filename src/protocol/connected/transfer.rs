//! Information transfer and its recovery: all that I and S frames do.

use super::{
    ConnectionError, Machine, Version,
    inbound::Report,
    peer::{PeerBurst, Polls, Reached, Readiness},
    timers::Timer,
};
use crate::{
    codec::ax25::{
        NO_LAYER_3, Role,
        control::{Kind, Supervisory, Unnumbered, parse_selective},
    },
    protocol::{
        Tick,
        transmitter::{Grant, air_bytes},
    },
};
use bytes::Bytes;
use std::time::{Duration, Instant};
use tracing::{debug, trace};

/// The frames in a burst while the channel's speed, and so T1, is still a guess.
const BLIND_WINDOW: u8 = 7;
/// A full frame at 300 bit/s. A longer gap is a pause, and no measure of a frame.
const LONGEST_FRAME: Duration = Duration::from_secs(8);
/// Short frames that follow each other sooner than this have waited in a TNC together.
const SAME_TRANSMISSION_GAP: Duration = Duration::from_millis(700);
/// A frame as long as any before it, and at least this long, is probably not the last.
const LEAST_FULL_FRAME: usize = 100;
/// How often a silent sender is reminded. After that, only T3 checks on it.
const REMINDERS: u32 = 5;
/// The first reminder allows for so many frames that were lost in a row.
const FRAMES_BEFORE_REMINDER: u32 = 3;
/// How late a TNC or its cable may hand a frame over.
const SLACK: Duration = Duration::from_millis(150);
/// Frames that come closer together than this have crossed a cable and no radio, so they share no transmission.
const CABLE_GAP: Duration = Duration::from_millis(50);
/// Bit stuffing can make the next frame take this many times as long as the last.
const LATE_FRAME: f64 = 1.125;
/// A lost frame doubles a gap, so the known interval grows only by this factor and this step.
/// The step lets an interval that began near zero grow at all.
const INTERVAL_GROWTH: f64 = 1.25;
const INTERVAL_STEP: Duration = Duration::from_micros(18_750);
/// So many bursts without progress count as only one retry, since the station does answer them.
const BURSTS_PER_RETRY: u32 = 3;
/// After a repeated poll, its answers may come in during this many bursts.
const BURSTS_TO_SETTLE: u8 = 2;

/// Why a report of what has arrived is sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reason {
    Polled,
    Unasked,
}

impl Machine {
    pub(super) fn handle_information(
        &mut self,
        ns: u8,
        nr: u8,
        poll: bool,
        info: Bytes,
        now: Instant,
    ) {
        let len = info.len().saturating_sub(1);
        let Some(has_progress) = self.acknowledge(nr) else { return };
        self.note_peer_data();
        let since_last = now - self.last_heard;
        if std::mem::replace(&mut self.peer_burst.mid_burst, !poll) {
            let ceiling = self
                .peer_burst
                .interval
                .map(|known| known.mul_f64(INTERVAL_GROWTH) + INTERVAL_STEP);
            self.peer_burst.interval =
                Some(ceiling.map_or(since_last, |ceiling| since_last.min(ceiling)));
        }
        let PeerBurst { interval, longest, .. } = self.peer_burst;
        self.peer_burst.longest = len.max(longest);
        // The burst ends with a short frame, since the sender had no more data, or with a full window.
        // A frame that comes twice running is a burst of one, whose sender is waiting for us.
        let is_repeat = self.peer_burst.latest.replace(ns) == Some(ns);
        let last = is_repeat || len < longest || self.inbound.ends_window(ns, self.agreed.window);
        let full = len >= LEAST_FULL_FRAME.max(longest);
        let estimate = self.timing.airtime(info.len() + self.envelope.overhead());
        let frame_time = interval.unwrap_or(estimate).min(LONGEST_FRAME);
        self.timing.note_peer_frames(self.peer_burst.longest + self.frame_overhead(), frame_time);
        self.inbound.handle_frame(ns, info);
        self.advances += u64::from(!self.inbound.is_in_order());

        // A report that is queued while the burst goes on is stale by the time it goes out, so wait for the next
        // frame. A stale reject also draws needless repeats, so after a gap wait for two, in case one is lost.
        let frames = if last {
            0
        } else if self.inbound.is_in_order() {
            1
        } else {
            2
        };
        self.timers
            .set(Timer::Acknowledge, now + SLACK + (frame_time * frames).mul_f64(LATE_FRAME));

        self.timers.stop(Timer::Remind);
        if !poll && (full || !self.inbound.is_in_order()) && self.version > Version::V1_0 {
            self.reminders = 0;
            self.timers.set(
                Timer::Remind,
                now + frame_time * FRAMES_BEFORE_REMINDER + self.reminder_wait(),
            );
        }

        let usual_gap = interval.unwrap_or(SAME_TRANSMISSION_GAP / 2);
        let same_transmission =
            usual_gap > CABLE_GAP && since_last < usual_gap.min(LONGEST_FRAME) + SLACK;
        self.polls = self.polls.after_frame(poll, same_transmission);
        if poll && !self.polls.has_answer_queued() {
            self.report(Reason::Polled);
        }
        self.note_answer(has_progress, now);
    }

    pub(super) fn handle_supervisory(
        &mut self,
        kind: Supervisory,
        nr: u8,
        role: Role,
        poll: bool,
        info: &[u8],
        now: Instant,
    ) {
        let answer = poll && role != Role::Command;
        let acknowledged =
            if kind == Supervisory::Srej && !answer { Some(false) } else { self.acknowledge(nr) };
        let Some(has_progress) = acknowledged else { return };
        let readiness = if kind == Supervisory::Rnr { Readiness::Busy } else { Readiness::Ready };
        let became_ready = (self.peer, readiness) == (Readiness::Busy, Readiness::Ready);
        self.peer = readiness;
        self.peer_burst.mid_burst = false;
        if poll
            && !answer
            && !(self.polls.has_answer_queued() && now - self.last_heard < SAME_TRANSMISSION_GAP)
        {
            self.report(Reason::Polled);
        }
        if self.bursts_to_settle > 0 {
            self.timers.set(Timer::Settle, now + SAME_TRANSMISSION_GAP);
        }
        // A report that comes too soon is a second answer to an earlier poll, and must not draw a second burst.
        if self.outbound.in_flight() > 0 && self.predates_burst(now) {
            return debug!("not acting on a report that came before our burst can have gone out");
        }
        let answer = answer && self.timing.deadline().is_some();
        self.is_oldest_lost |= answer && self.has_burst_arrived();
        match kind {
            Supervisory::Srej => [nr]
                .into_iter()
                .chain(parse_selective(info))
                .for_each(|number| self.outbound.resend(number)),
            Supervisory::Rej if !poll => self.outbound.resend_all(),
            _ if answer || became_ready => self.outbound.resend_all(),
            _ => {}
        }
        if answer || became_ready {
            self.timing.answered(now);
        } else {
            self.note_answer(has_progress || (!poll && self.outbound.has_resends()), now);
        }
    }

    /// Whether `nr` acknowledges any new frame. `None` if it names a frame that was never sent, which resets the link.
    fn acknowledge(&mut self, nr: u8) -> Option<bool> {
        self.reached = Reached::Confirmed;
        let has_progress = self.outbound.acknowledge(nr).map_err(|_| self.reset()).ok()?;
        if has_progress {
            self.unacknowledged_bursts = 0;
            self.is_oldest_lost = false;
            self.advances += 1;
        }
        Some(has_progress)
    }

    /// Shortens T1 for a frame that does not answer our poll, if it shows that the station has `heard_burst`.
    fn note_answer(&mut self, heard_burst: bool, now: Instant) {
        if heard_burst && self.outbound.in_flight() == 0 {
            self.timing.answered(now);
        } else if heard_burst && !self.predates_burst(now) {
            self.timing.hasten(
                now + self.timing.airtime(self.paclen() + self.envelope.overhead()) + SLACK * 4,
            );
        }
    }

    pub fn paclen(&self) -> usize {
        self.options.paclen.min(self.agreed.paclen).max(1).into()
    }

    /// Reports what has arrived, with the final bit if a poll awaits its answer.
    pub(super) fn report(&mut self, reason: Reason) {
        let replaces_answer = self.withdraw_reports();
        let answer = reason == Reason::Polled || self.polls.owes_answer() || replaces_answer;
        self.polls = if answer { Polls::Answered } else { Polls::None };
        self.timers.stop(Timer::Acknowledge);
        let mut reports = self.inbound.report(self.agreed.reject);
        // An SREJ acknowledges only with the final bit, so without that an RR goes first.
        if !answer && let Some(&Report { kind: Supervisory::Srej, nr, .. }) = reports.first() {
            self.send(Role::Response, Kind::S(Supervisory::Rr, nr), false, &[]);
        }
        // The first report may carry the final bit. It goes last, since the other station acts on that bit at once.
        reports.rotate_left(1);
        let count = reports.len();
        for (place, Report { kind, nr, further }) in (1..).zip(reports) {
            let info: Vec<u8> = further.into_iter().map(|number| number << 1).collect();
            self.send(Role::Response, Kind::S(kind, nr), answer && place == count, &info);
        }
    }

    /// Takes back the reports that still wait, since a newer one overtakes them. Returns whether one
    /// of them had the final bit.
    fn withdraw_reports(&mut self) -> bool {
        let mut had_final = false;
        for report in self.transmits.iter().filter_map(|unsent| unsent.report) {
            had_final |= report.is_final;
            if report.kind == Supervisory::Rej {
                self.inbound.withdraw_reject();
            }
        }
        self.transmits.retain(|unsent| unsent.report.is_none());
        had_final
    }

    /// Whether the other station is still sending, so that a burst of ours would only go stale in the TNC.
    pub(super) fn is_listening(&self, now: Instant) -> bool {
        let runs = |timer| self.timers.is_running(timer) && !self.timers.is_due(timer, now);
        runs(Timer::Acknowledge) || runs(Timer::Settle)
    }

    /// Queues whatever is due and needs no turn.
    pub(super) fn queue_due_frames(&mut self, now: Instant) {
        let report_due = self.timers.is_due(Timer::Acknowledge, now);
        self.timers.expire(Timer::Settle, now);
        if self.timing.deadline().is_none() && !self.is_listening(now) {
            match (self.outbound.pending(), self.peer) {
                (0, _) if self.is_close_requested => return self.release(now),
                (0, _) => self.queued = 0,
                // Wait until the station says that it is ready, or T1 runs out and we poll it.
                (_, Readiness::Busy) => self.await_answer(now),
                (_, Readiness::Ready) => trace!("a burst waits for its turn"),
            }
        }
        if report_due {
            self.report(Reason::Unasked);
        }
    }

    /// Returns a test that takes each frame's data in turn, and says whether `grant` still covers
    /// it. The first frame always passes.
    fn fits_in(&self, grant: &Grant) -> impl FnMut(&[u8]) -> bool + use<> {
        let grant = *grant;
        let overhead = self.frame_overhead();
        let mut frames = 0;
        let mut bytes = self.unsent_bytes();
        move |data| {
            frames += 1;
            bytes += overhead + air_bytes(data);
            frames == 1 || grant.covers(frames, bytes)
        }
    }

    /// The most frames that may await their acknowledgement.
    pub(super) fn window(&self) -> u8 {
        let blind = if self.timing.is_measured() { u8::MAX } else { BLIND_WINDOW };
        self.options.window.min(self.agreed.window).min(blind).max(1)
    }

    pub(super) fn send_burst(&mut self, grant: &Grant, now: Instant) {
        self.timers.expire(Timer::Settle, now);
        // The station answers, but takes none of our frames. They may be too long for the path.
        if self.is_exhausted(self.unacknowledged_bursts / BURSTS_PER_RETRY) {
            debug!("the station answers, and takes none of our frames");
            return self.hang_up(ConnectionError::RetriesExceeded);
        }
        if self.timers.stop(Timer::Acknowledge)
            && (self.polls.owes_answer()
                || self.inbound.unreported == 0
                || !self.inbound.is_in_order())
        {
            self.report(Reason::Unasked);
        }
        let window = self.window();
        let sent_before = self.outbound.in_flight();
        let frames = self.outbound.burst(window.into(), self.paclen(), self.fits_in(grant));
        if frames.is_empty() {
            return self.enquire(now);
        }
        let count = frames.len();
        let nr = self.inbound.expected();
        trace!("a burst of {count} frames, in a window of {window}");
        for (place, (ns, data)) in (1..).zip(frames) {
            let poll = place == count && self.version > Version::V1_0;
            self.send(
                Role::Command,
                Kind::I { ns, nr },
                poll,
                &[&[NO_LAYER_3], &data[..]].concat(),
            );
        }
        self.note_burst(sent_before, now);
        self.inbound.note_reported();
        self.unacknowledged_bursts += 1;
        self.bursts_to_settle = self.bursts_to_settle.saturating_sub(1);
        self.await_answer(now);
    }

    /// Asks a silent sender for whatever may have been lost. Recovery is the sender's job, but
    /// Direwolf 1.6's T1 grows to hours while it only receives.
    pub(super) fn remind(&mut self, tick: Tick) {
        if !self.timers.expire(Timer::Remind, tick.now) {
            return;
        }
        let wait = self.reminder_wait();
        if let Some(heard) = tick.traffic.filter(|&heard| tick.in_burst && heard + wait > tick.now)
        {
            return self.timers.set(Timer::Remind, heard + wait);
        }
        debug!("the station seems to have more and is silent; reminding it");
        self.reminders += 1;
        if self.reminders < REMINDERS {
            self.timers.set(Timer::Remind, tick.now + wait * self.reminders);
        }
        if self.inbound.holds_early_frames() || self.inbound.is_busy() {
            self.report(Reason::Unasked);
        } else {
            self.send(
                Role::Response,
                Kind::S(Supervisory::Rej, self.inbound.expected()),
                false,
                &[],
            );
        }
    }

    /// Long enough for a sender whose T1 works to have asked by itself.
    fn reminder_wait(&self) -> Duration {
        self.frack() * 2
    }

    /// Whether we send a burst, rather than a poll, when T1 runs out.
    pub(super) fn recovers_with_data(&self) -> bool {
        let has_resends = self.outbound.has_resends() && self.peer == Readiness::Ready;
        has_resends || (self.version == Version::V1_0 && self.outbound.in_flight() > 0)
    }

    /// T1 has run out.
    pub(super) fn recover(&mut self, grant: &Grant, now: Instant) {
        debug!("T1 has run out, after {} repeats", self.timing.repeats);
        if self.is_exhausted(self.timing.repeats) {
            self.send(Role::Response, Kind::U(Unnumbered::Dm), false, &[]);
            return self.end(ConnectionError::RetriesExceeded);
        }
        if self.version == Version::V1_0 {
            self.peer = Readiness::Ready;
            self.outbound.resend_all();
        }
        if self.recovers_with_data() {
            if self.version > Version::V1_0 || self.unacknowledged_bursts == 0 {
                self.timing.answered(now);
            }
            return self.send_burst(grant, now);
        }
        self.bursts_to_settle = BURSTS_TO_SETTLE;
        self.enquire(now);
    }

    /// Polls the other station, with our N(R) and whether we are busy.
    pub(super) fn enquire(&mut self, now: Instant) {
        let kind = if self.inbound.is_busy() { Supervisory::Rnr } else { Supervisory::Rr };
        self.send(Role::Command, Kind::S(kind, self.inbound.expected()), true, &[]);
        self.await_answer(now);
    }
}
