//! Information transfer and its recovery: all that I and S frames do.

use super::{ConnectionError, Machine, Version};
use crate::{
    codec::{
        ax25::{NO_LAYER_3, Role},
        control::{Kind, Supervisory, Unnumbered, parse_selective},
    },
    protocol::Tick,
};
use bytes::Bytes;
use std::time::{Duration, Instant};

const SEGMENT: u8 = 0x08;
const FIRST_SEGMENT: u8 = 0x80;
/// The frames in a burst while the channel's speed, and so T1, is still a guess.
const BLIND_WINDOW: u8 = 7;
const LONGEST_FRAME: Duration = Duration::from_secs(8);
/// Short frames that follow each other sooner than this have waited in a TNC together.
const PILE: Duration = Duration::from_millis(700);
/// A frame as long as any before it, and at least this long, is probably not the last.
const FULL_FRAME: usize = 100;
const REMINDERS: u32 = 5;
const SLACK: Duration = Duration::from_millis(150);

/// The text in an I frame. A stream has no need of segments' boundaries.
fn payload(info: &Bytes) -> Option<Bytes> {
    match info[..] {
        [NO_LAYER_3, ..] => Some(info.slice(1..)),
        [SEGMENT, FIRST_SEGMENT..=u8::MAX, _, ..] => Some(info.slice(3..)),
        [SEGMENT, _, ..] => Some(info.slice(2..)),
        _ => None,
    }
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
        let Some(data) = payload(&info) else { return };
        let Some(news) = self.acknowledge(nr) else { return };
        let (interval, longest) = &mut self.cadence;
        if std::mem::replace(&mut self.mid_burst, !poll) {
            let sample = now - self.last_heard;
            *interval =
                Some(interval.map_or(sample, |known| sample.min(known * 5 / 4 + SLACK / 8)));
        }
        // A short frame is the last that its sender had, and a window's last is the last that it may send.
        let last = data.len() < *longest || self.inbound.ends_window(ns, self.agreed.window);
        let full = data.len() >= FULL_FRAME.max(*longest);
        *longest = data.len().max(*longest);
        let next = interval.unwrap_or(self.timing.airtime(info.len() + self.envelope.overhead()));
        let known = interval.unwrap_or(PILE / 2);

        // Our answer to its last poll is still in the TNC, so one more at the end will do for the rest.
        let polled_on = self.has_answered
            && now - self.last_heard < known.min(LONGEST_FRAME) + SLACK
            && known > SLACK / 3;
        self.inbound.handle_frame(ns, data);
        // A report that is queued while the burst goes on is stale by the time it goes out. A stale
        // reject draws needless repeats, so then one more frame is allowed for, which may be lost.
        let frames = if self.inbound.is_in_order() { 1 } else { 2 };
        self.report_at = Some(
            now + SLACK
                + if last { Duration::ZERO } else { next.min(LONGEST_FRAME) * frames * 9 / 8 },
        );
        let expecting =
            !poll && (full || !self.inbound.is_in_order()) && self.version > Version::V1_0;
        self.reminder =
            expecting.then(|| (now + next.min(LONGEST_FRAME) * 3 + self.frack() * 2, 0));
        self.has_answered = polled_on;
        self.owes_answer |= poll;
        if poll && !polled_on {
            self.report(true);
        }
        self.note_answer(news, now);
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
        let Some(news) = acknowledged else { return };
        let was_busy = std::mem::replace(&mut self.peer_busy, kind == Supervisory::Rnr);
        self.mid_burst = false;
        if poll && !answer && !(self.has_answered && now - self.last_heard < PILE) {
            self.report(true);
        }
        if self.wary > 0 {
            self.settle_at = Some(now + PILE);
        }
        // One that comes too soon is a second answer to an earlier poll, and must not draw a second burst.
        if self.outbound.in_flight() > 0 && self.timing.is_too_soon(now) {
            return;
        }
        let answer = answer && self.timing.deadline().is_some();
        match kind {
            Supervisory::Srej => [nr]
                .into_iter()
                .chain(parse_selective(info))
                .for_each(|number| self.outbound.resend(number)),
            Supervisory::Rej if !poll => self.outbound.resend_all(),
            _ if answer || (was_busy && !self.peer_busy) => self.outbound.resend_all(),
            _ => {}
        }
        if answer || (was_busy && !self.peer_busy) {
            self.timing.answered(now);
        } else {
            self.note_answer(news || (!poll && self.outbound.has_resends()), now);
        }
    }

    /// Whether `nr` is news, or `None` if it has broken the link.
    fn acknowledge(&mut self, nr: u8) -> Option<bool> {
        self.proven = true;
        let news = self.outbound.acknowledge(nr).map_err(|_| self.reset()).ok()?;
        if news {
            self.fruitless = 0;
        }
        Some(news)
    }

    /// For a frame that is not the answer to our poll, but may show that the burst has gone out.
    fn note_answer(&mut self, heard_burst: bool, now: Instant) {
        if heard_burst && self.outbound.in_flight() == 0 {
            self.timing.answered(now);
        } else if heard_burst && !self.timing.is_too_soon(now) {
            self.timing.hasten(
                now + self.timing.airtime(self.paclen() + self.envelope.overhead()) + SLACK * 4,
            );
        }
    }

    fn paclen(&self) -> usize {
        self.options.paclen.min(self.agreed.paclen).max(1).into()
    }

    /// Says where we stand, as the `answer` to a poll or unasked.
    pub(super) fn report(&mut self, answer: bool) {
        let answer = answer | std::mem::take(&mut self.owes_answer);
        (self.report_at, self.has_answered) = (None, answer);
        let mut reports = self.inbound.report(self.agreed.reject);
        // Only the final bit makes an SREJ acknowledge.
        if let Some(&(Supervisory::Srej, nr, _)) = reports.first().filter(|_| !answer) {
            self.send(Role::Response, Kind::S(Supervisory::Rr, nr), false, &[]);
        }
        // The final one goes last, since its receiver acts on it.
        reports.rotate_left(1);
        let count = reports.len();
        for (place, (kind, nr, further)) in (1..).zip(reports) {
            let info: Vec<u8> = further.into_iter().map(|number| number << 1).collect();
            self.send(Role::Response, Kind::S(kind, nr), answer && place == count, &info);
        }
    }

    /// Sends whatever is due and not waiting for an answer.
    pub(super) fn proceed(&mut self, now: Instant) {
        let report_due = self.report_at.is_some_and(|at| now >= at);
        // The other station is in mid-burst, and ours would only go stale in the TNC.
        let listening = self.report_at.is_some() && !report_due;
        self.settle_at.take_if(|at| now >= *at);
        if self.timing.deadline().is_none() && !listening && self.settle_at.is_none() {
            match (self.outbound.pending(), self.peer_busy) {
                (0, _) if self.closing => return self.release(now),
                (0, _) => self.queued = 0,
                // Until it says that it is ready, or T1 asks.
                (_, true) => self.await_answer(now),
                (_, false) => return self.send_burst(now),
            }
        }
        if report_due {
            self.report(false);
        }
    }

    fn send_burst(&mut self, now: Instant) {
        // It answers, but takes none of our frames: they may be too long for the way.
        if self.is_exhausted(self.fruitless / 3) {
            return self.hang_up(ConnectionError::RetriesExceeded);
        }
        if self.report_at.take().is_some()
            && (self.owes_answer || self.inbound.unreported == 0 || !self.inbound.is_in_order())
        {
            self.report(false);
        }
        let blind = if self.timing.is_measured() { u8::MAX } else { BLIND_WINDOW };
        let window = self.options.window.min(self.agreed.window).min(blind).max(1);
        let frames = self.outbound.burst(window.into(), self.paclen());
        if frames.is_empty() {
            return self.enquire(now);
        }
        let (count, nr) = (frames.len(), self.inbound.expected());
        for (place, (ns, data)) in (1..).zip(frames) {
            let poll = place == count && self.version > Version::V1_0;
            self.send(
                Role::Command,
                Kind::I { ns, nr },
                poll,
                &[&[NO_LAYER_3], &data[..]].concat(),
            );
        }
        self.inbound.note_reported();
        self.fruitless += 1;
        self.wary = self.wary.saturating_sub(1);
        self.await_answer(now);
    }

    /// Asks for whatever may have been lost. That is the sender's job, but Direwolf 1.6's T1 grows to
    /// hours while it only receives.
    pub(super) fn remind(&mut self, tick: Tick) {
        let Some((_, count)) = self.reminder.take_if(|(at, _)| tick.now >= *at) else { return };
        let wait = self.frack() * 2;
        if let Some(heard) = tick.traffic.filter(|&heard| tick.bulk && heard + wait > tick.now) {
            self.reminder = Some((heard + wait, count));
            return;
        }
        self.reminder = (count + 1 < REMINDERS).then(|| (tick.now + wait * (count + 1), count + 1));
        if self.inbound.holds_early_frames() || self.inbound.is_busy() {
            self.report(false);
        } else {
            self.send(
                Role::Response,
                Kind::S(Supervisory::Rej, self.inbound.expected()),
                false,
                &[],
            );
        }
    }

    /// T1 has run out.
    pub(super) fn recover(&mut self, now: Instant) {
        if self.is_exhausted(self.timing.repeats) {
            self.send(Role::Response, Kind::U(Unnumbered::Dm), false, &[]);
            return self.end(ConnectionError::RetriesExceeded);
        }
        if self.version == Version::V1_0 {
            self.peer_busy = false;
            self.outbound.resend_all();
        }
        if self.outbound.has_resends() && !self.peer_busy {
            if self.version > Version::V1_0 || self.fruitless == 0 {
                self.timing.answered(now);
            }
            return self.send_burst(now);
        }
        self.wary = 2;
        self.enquire(now);
    }

    pub(super) fn enquire(&mut self, now: Instant) {
        let kind = if self.inbound.is_busy() { Supervisory::Rnr } else { Supervisory::Rr };
        self.send(Role::Command, Kind::S(kind, self.inbound.expected()), true, &[]);
        self.await_answer(now);
    }
}
