//! A burst that has been sent, and what a status says and proves about it.

use super::{
    pacer::Pacer,
    path::Path,
    plan::Planned,
    report::{BurstReport, Punctuality, Turnaround},
};
use crate::{
    codec::files::fast::{Data, layout::Run, status::Status},
    protocol::{
        terms::Terms,
        transmitter::{Confirmation, Mark, Measurement, Sent, Trust},
    },
};
use std::{collections::BTreeMap, time::Instant};

#[derive(Clone, Copy, Debug)]
struct SentFrame {
    run: Run,
    /// On the air, as the receiver counts them when it measures the speed: without stuffed bits.
    bytes: usize,
    /// `echo` and `sent` are known once the frame has been given to the TNC.
    echo: Option<u16>,
    sent: Sent,
    /// It reaches further into its block than any frame sent before it.
    furthest: bool,
}

/// A poll that has followed the burst.
#[derive(Clone, Copy, Debug)]
struct SentPoll {
    token: u16,
    mark: Mark,
}

/// For each block, the index after the furthest symbol that has been sent.
#[derive(Debug, Default)]
pub(super) struct HighWater(BTreeMap<u16, u16>);

impl HighWater {
    /// Whether `run` goes further than any before it.
    fn raise(&mut self, run: Run) -> bool {
        let mark = self.0.entry(run.block).or_default();
        let end = run.indices().end;
        std::mem::replace(mark, end.max(*mark)) < end
    }
}

/// A status, with when it came and its bytes on the air.
#[derive(Clone, Copy, Debug)]
pub(super) struct Answer {
    pub status: Status,
    pub at: Instant,
    pub bytes: usize,
}

/// What a status of version 2 echoes, and so proves to have been on the air.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Echoed {
    /// The last frame that it reports.
    Frame,
    /// A poll, and so all that was queued before it.
    Poll(Mark),
}

#[derive(Debug)]
pub(super) struct Flight {
    pub pacer: Pacer,
    pub queued_at: Instant,
    frames: Vec<SentFrame>,
    polls: Vec<SentPoll>,
}

impl Flight {
    pub fn new(frames: &[Planned], pacer: Pacer, high_water: &mut HighWater, now: Instant) -> Self {
        let frames = frames.iter().map(|&Planned { run, bytes, .. }| SentFrame {
            run,
            bytes,
            echo: None,
            sent: Sent::default(),
            furthest: high_water.raise(run),
        });
        Self { pacer, queued_at: now, frames: frames.collect(), polls: Vec::new() }
    }

    /// Notes a frame as it was given to the TNC. It may be shorter than planned, since its last zeros are trimmed.
    pub fn note_sent(&mut self, data: &Data, bytes: usize, sent: Sent) {
        if let Some(frame) = self.frames.iter_mut().rev().nth(data.countdown.into()) {
            *frame = SentFrame { bytes, echo: Some(data.echo()), sent, ..*frame };
        }
    }

    pub fn note_poll(&mut self, token: u16, sent: Sent) {
        self.polls.push(SentPoll { token, mark: sent.mark });
    }

    pub fn len(&self) -> usize {
        self.frames.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes_of_first(self.len())
    }

    pub fn bytes_of_first(&self, frames: usize) -> usize {
        self.frames.iter().take(frames).map(|frame| frame.bytes).sum()
    }

    /// The mark of the last frame that has been given to the TNC, among the first so many `frames`.
    fn mark_of_first(&self, frames: usize) -> Mark {
        self.frames.iter().take(frames).map(|frame| frame.sent.mark).max().unwrap_or_default()
    }

    pub fn symbols(&self) -> u64 {
        self.frames.iter().map(|frame| u64::from(frame.run.count)).sum()
    }

    pub fn runs_after(&self, skipped: usize) -> impl Iterator<Item = Run> {
        self.frames.iter().skip(skipped).map(|frame| frame.run)
    }

    /// `None` for a status of version 1, and for one that echoes nothing of this burst.
    pub fn echoed(&self, status: &Status) -> Option<Echoed> {
        let report = status.report?;
        if let Some(poll) = self.polls.iter().find(|poll| poll.token == report.echo) {
            return Some(Echoed::Poll(poll.mark));
        }
        let last_heard = self.frames.iter().rev().nth(report.left.into())?;
        (last_heard.echo == Some(report.echo)).then_some(Echoed::Frame)
    }

    /// How many frames were still to come when `status` was sent ahead. More than half the burst is not believed.
    pub fn frames_ahead(&self, status: &Status) -> usize {
        match status.report {
            Some(report) if report.ahead && usize::from(report.left) * 2 <= self.len() => {
                report.left.into()
            }
            _ => 0,
        }
    }

    /// The place of the last frame that the receiver heard, counting from 1. It is never past the burst's end.
    pub fn reached(&self, status: &Status) -> usize {
        let counted = self.len().min(usize::from(status.heard) + usize::from(status.gaps));
        match status.report {
            _ if status.heard == 0 => 0,
            Some(report) => self.len().saturating_sub(report.left.into()),
            None => self.last_named(status).map_or(counted, |last| last + 1),
        }
    }

    fn heard(&self, status: &Status) -> usize {
        usize::from(status.heard).min(self.reached(status))
    }

    /// The index of the last frame heard. A status of version 1 names no frame, but asks for the symbols after it.
    fn last_named(&self, status: &Status) -> Option<usize> {
        let ends_there = |frame: &SentFrame| {
            let offset = frame.run.block.checked_sub(status.block);
            let stock = offset.and_then(|offset| status.stocks.get(usize::from(offset)));
            stock.is_some_and(|stock| stock.next == frame.run.indices().end)
        };
        self.frames.iter().rposition(ends_there)
    }

    /// The symbols in each frame.
    fn sizes(&self) -> impl Iterator<Item = usize> {
        self.frames.iter().map(|frame| usize::from(frame.run.count))
    }

    /// The symbols in the longest frame that `status` has heard.
    fn longest_heard(&self, status: &Status) -> usize {
        let longest = self.sizes().max().unwrap_or(0);
        let heard = self.heard(status);
        match status.report {
            Some(report) => usize::from(report.longest).min(longest),
            None if heard == 0 => 0,
            // Version 1 does not say. But if more frames arrived than there were shorter ones, a longest one did.
            None if heard > self.sizes().filter(|&size| size < longest).count() => longest,
            None => self.sizes().min().unwrap_or(0),
        }
    }

    /// What `answer` shows to have left our TNC.
    pub fn confirmation(
        &self,
        Answer { status, at, bytes }: Answer,
        path: &Path,
        terms: &Terms,
    ) -> Confirmation {
        let echoed = self.echoed(&status);
        // Version 1 has no echo. Its best evidence is to name a frame that no earlier status can have named.
        let is_named = self.last_named(&status).is_some_and(|last| self.frames[last].furthest);
        let trust = match echoed {
            Some(_) => Trust::Proof,
            None if is_named => Trust::Progress,
            None => Trust::Hint,
        };
        // A TNC on the network sends a burst that it was given at once in one key-up, and hears nothing
        // until that ends. So an answer shows that the whole burst has left the TNC. That does not hold if
        // only the first frame was heard, since the TNC may key up for that frame before it has the rest.
        let is_one_keyup = self.pacer.was_given_at_once() && terms.keys_up_once();
        let mut reached = self.reached(&status);
        let drained_through = match echoed {
            Some(Echoed::Poll(mark)) => Some(mark),
            Some(Echoed::Frame) if is_one_keyup && reached > 1 => {
                Some(self.mark_of_first(self.len()))
            }
            _ => None,
        };
        if drained_through.is_some() {
            reached += self.frames_ahead(&status);
        }
        let claimed = self.bytes_of_first(reached);

        // Count the frames that surely took air time. A missing frame may have been dropped by our TNC instead.
        let on_air = if trust == Trust::Hint || self.heard(&status) == 0 {
            0
        } else if is_one_keyup
            && path.may_have_ended(claimed, status.byte_time, at - self.queued_at)
        {
            reached
        } else {
            // A paced frame counts even if it was dropped, since the pacer waited for its air time.
            self.heard(&status).max(reached.saturating_sub(self.pacer.frames_at_once()))
        };
        let through = drained_through.unwrap_or(self.mark_of_first(reached));
        let measured = |byte| Measurement::Reported { byte, bytes: path.measured_bytes };
        let witnessed = self.shortest_frames(&status, reached, on_air);
        Confirmation {
            claimed,
            witnessed: witnessed.iter().sum(),
            frames: witnessed.len(),
            answer_bytes: bytes,
            measurement: status.byte_time.map(measured),
            hops: terms.hops,
            ..Confirmation::new(trust, through, self.queued_at, at)
        }
    }

    /// The air bytes of the shortest so many `frames` among the first `reached` of the burst.
    fn shortest_frames(&self, status: &Status, reached: usize, frames: usize) -> Vec<usize> {
        // A frame that is longer than any that arrived may have been dropped for its length.
        let longest = self.longest_heard(status);
        let sent = self.frames.iter().take(reached);
        let possible = sent.filter(|frame| usize::from(frame.run.count) <= longest);
        let mut lens: Vec<_> = possible.map(|frame| frame.sent.bytes).collect();
        lens.sort_unstable();
        lens.truncate(frames);
        lens
    }

    /// What a done packet shows to have left our TNC. It echoes nothing, so it is no proof.
    pub fn completion(&self, bytes: usize, at: Instant) -> Confirmation {
        let through = self.mark_of_first(self.len());
        Confirmation {
            claimed: self.bytes(),
            answer_bytes: bytes,
            ..Confirmation::new(Trust::Progress, through, self.queued_at, at)
        }
    }

    /// The bytes that the receiver has timed in this burst, from its first frame to its last.
    pub fn timed_bytes(&self, status: &Status) -> usize {
        self.heard(status).saturating_sub(1) * self.mean_frame_bytes()
    }

    fn mean_frame_bytes(&self) -> usize {
        self.bytes() / self.len().max(1)
    }

    /// What became of the burst, according to `answer` and what is known of `path`.
    pub fn report(&self, Answer { status, at, .. }: Answer, path: &Path) -> BurstReport {
        let elapsed = at - self.pacer.origin();
        let weight = self.frames.iter().map(|frame| path.speed.weight(frame.bytes)).sum();
        let mut punctuality = path.punctuality(weight, elapsed);
        let turnaround = if !self.polls.is_empty() {
            Turnaround::Overdue
        } else if self.pacer.deadline().is_none() && punctuality != Punctuality::Early {
            Turnaround::Took(elapsed.saturating_sub(path.airtime(weight) * path.hops()))
        } else {
            Turnaround::Unknown
        };
        // An answer to a poll is late because the first status was lost, and not because the burst was slow.
        if punctuality == Punctuality::Late && matches!(self.echoed(&status), Some(Echoed::Poll(_)))
        {
            punctuality = Punctuality::OnTime;
        }
        let frame_bytes = self.mean_frame_bytes();
        let frames_ahead = self.frames_ahead(&status);
        let longest_sent = self.sizes().max().unwrap_or(0);
        let damage = status.report.filter(|report| report.damaged > 0);
        BurstReport {
            frames: self.len() - frames_ahead,
            frames_ahead,
            reached: self.reached(&status),
            heard: self.heard(&status),
            gaps: status.gaps.into(),
            frame_bytes,
            longest_sent,
            longest_heard: self.longest_heard(&status),
            probes: self.sizes().filter(|&size| size == longest_sent).count(),
            damaged_len: damage.map(|report| report.cut.into()),
            punctuality,
            turnaround,
            noise: 1.0 - path.loss.survival(frame_bytes),
            turnaround_frames: path.frames_in_turnaround(frame_bytes),
            digipeated: path.hops() > 1,
        }
    }
}
