//! A burst that has been sent, and what a status says and proves about it.

use super::{limits::Fate, pacer::Pacer, plan::Planned};
use crate::codec::files::fast::{
    Data,
    layout::Run,
    status::{Report, Status},
};
use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

#[derive(Clone, Copy, Debug)]
struct SentFrame {
    run: Run,
    /// On the air.
    bytes: usize,
    /// Known once the frame has been given to the TNC.
    echo: Option<u16>,
    /// No frame before it has reached as far into its block.
    furthest: bool,
}

/// A poll that has followed the burst.
#[derive(Clone, Copy, Debug)]
struct SentPoll {
    token: u16,
    /// The longest that it can keep the transmitter keyed.
    longest: Duration,
}

/// For each block, the index after the furthest symbol that has been sent.
#[derive(Debug, Default)]
pub(super) struct HighWater(BTreeMap<u16, u16>);

impl HighWater {
    /// Whether `run` goes further than any before it.
    fn raise(&mut self, run: Run) -> bool {
        let (mark, end) = (self.0.entry(run.block).or_default(), run.indices().end);
        std::mem::replace(mark, end.max(*mark)) < end
    }
}

/// What an answer of version 2 has proved to be on the air.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Evidence {
    /// The burst, up to the last frame that it reports.
    Frames,
    /// A poll, and so all that was queued before it.
    Poll,
}

#[derive(Debug)]
pub(super) struct Flight {
    pub pacer: Pacer,
    pub queued_at: Instant,
    frames: Vec<SentFrame>,
    polls: Vec<SentPoll>,
}

impl Flight {
    /// Each frame comes with its bytes on the air.
    pub fn new(
        frames: &[(Planned, usize)],
        pacer: Pacer,
        sent: &mut HighWater,
        now: Instant,
    ) -> Self {
        let frames = frames.iter().map(|&(Planned { run, .. }, bytes)| SentFrame {
            run,
            bytes,
            echo: None,
            furthest: sent.raise(run),
        });
        Self { pacer, queued_at: now, frames: frames.collect(), polls: Vec::new() }
    }

    /// Notes a frame as it was given to the TNC.
    pub fn note_sent(&mut self, data: &Data, bytes: usize) {
        if let Some(frame) = self.frames.iter_mut().rev().nth(data.countdown.into()) {
            (frame.bytes, frame.echo) = (bytes, Some(data.echo()));
        }
    }

    pub fn note_poll(&mut self, token: u16, longest: Duration) {
        self.polls.push(SentPoll { token, longest });
    }

    /// The longest air time of the polls that were queued after whatever `status` answers.
    pub fn polls_after(&self, status: &Status) -> Duration {
        let echo = status.report.map(|report| report.echo);
        let later = self.polls.iter().rev().take_while(|poll| Some(poll.token) != echo);
        later.map(|poll| poll.longest).sum()
    }

    /// On the air, from the frame after the first `skipped`.
    pub fn bytes_after(&self, skipped: usize) -> usize {
        self.frames.iter().skip(skipped).map(|frame| frame.bytes).sum()
    }

    pub fn bytes(&self) -> usize {
        self.bytes_after(0)
    }

    pub fn mean_frame_bytes(&self) -> usize {
        self.bytes() / self.frames.len().max(1)
    }

    pub fn symbols(&self) -> u64 {
        self.frames.iter().map(|frame| u64::from(frame.run.count)).sum()
    }

    pub fn evidence(&self, report: &Report) -> Option<Evidence> {
        let last_heard = self.frames.iter().rev().nth(report.left.into());
        if self.polls.iter().any(|poll| poll.token == report.echo) {
            Some(Evidence::Poll)
        } else {
            last_heard.filter(|frame| frame.echo == Some(report.echo)).map(|_| Evidence::Frames)
        }
    }

    pub fn len(&self) -> usize {
        self.frames.len()
    }

    /// The frames that a status was sent ahead of. More than half of a burst is not believed.
    pub fn frames_ahead(&self, status: &Status) -> impl Iterator<Item = Run> {
        let left = status
            .report
            .filter(|report| report.ahead)
            .map_or(0, |report| usize::from(report.left));
        let left = if left * 2 <= self.frames.len() { left } else { 0 };
        self.runs_after(self.frames.len() - left)
    }

    pub fn runs_after(&self, skipped: usize) -> impl Iterator<Item = Run> {
        self.frames.iter().skip(skipped).map(|frame| frame.run)
    }

    /// What `status` says became of the burst, as far as that can be true.
    pub fn fate(&self, status: &Status) -> Fate {
        let frames = self.frames.len();
        let reached = match status.report {
            _ if status.heard == 0 => 0,
            Some(report) => frames.saturating_sub(report.left.into()),
            None => self
                .last_named(status)
                .map_or(frames.min(usize::from(status.heard) + usize::from(status.gaps)), |last| {
                    last + 1
                }),
        };
        let heard = usize::from(status.heard).min(reached);
        let sizes = || self.frames.iter().map(|frame| usize::from(frame.run.count));
        let longest_sent = sizes().max().unwrap_or(0);
        let longest_heard = match status.report {
            Some(report) => usize::from(report.longest).min(longest_sent),
            // Version 1 does not say, but only so many of the frames heard can have been shorter.
            None if heard > sizes().filter(|&size| size < longest_sent).count() => longest_sent,
            None => sizes().min().filter(|_| heard > 0).unwrap_or(0),
        };
        let damaged_len =
            status.report.filter(|report| report.damaged > 0).map(|report| report.cut.into());
        let probes = sizes().filter(|&size| size == longest_sent).count();
        Fate {
            frames,
            reached,
            probes,
            heard,
            longest_sent,
            longest_heard,
            damaged_len,
            ..Fate::default()
        }
    }

    /// Version 1 names no frame, but asks to go on after the last one that it heard.
    fn last_named(&self, status: &Status) -> Option<usize> {
        let ends_there = |frame: &SentFrame| {
            let stock = frame
                .run
                .block
                .checked_sub(status.block)
                .and_then(|at| status.stocks.get(usize::from(at)));
            stock.is_some_and(|stock| stock.next == frame.run.indices().end)
        };
        self.frames.iter().rposition(ends_there)
    }

    /// Whether a status of version 1 names a frame that no earlier status can have named. That is
    /// as near as it comes to a proof.
    pub fn is_named_in(&self, status: &Status) -> bool {
        self.last_named(status).is_some_and(|last| self.frames[last].furthest)
    }

    /// The fewest bytes that so many of the frames up to the last one heard can have had.
    pub fn least_bytes(&self, fate: &Fate, frames: usize) -> usize {
        // A frame that is longer than any that arrived may have been dropped for its length.
        let sent = self.frames.iter().take(fate.reached);
        let mut lens: Vec<_> = sent
            .filter(|frame| usize::from(frame.run.count) <= fate.longest_heard)
            .map(|frame| frame.bytes)
            .collect();
        lens.sort_unstable();
        lens.into_iter().take(frames).sum()
    }
}
