//! A burst that has been sent, and what a status says and proves about it.

use super::{limits::Fate, pacer::Pacer, plan::Planned};
use crate::codec::{
    fast::Data,
    layout::Run,
    status::{Report, Status},
};
use std::time::Instant;

/// Noise seldom takes more frames in a row than this. A longer run may never have left our TNC.
const LONGEST_NOISE_RUN: usize = 2;

#[derive(Clone, Copy, Debug)]
struct SentFrame {
    run: Run,
    /// On the air.
    bytes: usize,
    /// Known once the frame has been given to the TNC.
    echo: Option<u16>,
}

/// What an answer of version 2 has proved to be on the air.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Proof {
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
    /// Those of the polls that have followed it.
    tokens: Vec<u16>,
}

impl Flight {
    /// Each frame comes with its bytes on the air.
    pub fn new(frames: &[(Planned, usize)], pacer: Pacer, now: Instant) -> Self {
        let frames =
            frames.iter().map(|&(Planned { run, .. }, bytes)| SentFrame { run, bytes, echo: None });
        Self { pacer, queued_at: now, frames: frames.collect(), tokens: Vec::new() }
    }

    /// Notes a frame as it was given to the TNC.
    pub fn note_sent(&mut self, data: &Data, bytes: usize) {
        if let Some(frame) = self.frames.iter_mut().rev().nth(data.countdown.into()) {
            (frame.bytes, frame.echo) = (bytes, Some(data.echo()));
        }
    }

    pub fn note_poll(&mut self, token: u16) {
        self.tokens.push(token);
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

    pub fn proof(&self, report: &Report) -> Option<Proof> {
        let last_heard = self.frames.iter().rev().nth(report.left.into());
        if self.tokens.contains(&report.echo) {
            Some(Proof::Poll)
        } else {
            last_heard.filter(|frame| frame.echo == Some(report.echo)).map(|_| Proof::Frames)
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
        self.frames.iter().skip(self.frames.len() - left).map(|frame| frame.run)
    }

    /// What `status` says became of the burst, as far as that can be true.
    pub fn fate(&self, status: &Status) -> Fate {
        let frames = self.frames.len();
        let reached = match status.report {
            _ if status.heard == 0 => 0,
            Some(report) => frames.saturating_sub(report.left.into()),
            None => self.reached_by_index(status),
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
        Fate { frames, reached, heard, longest_sent, longest_heard, damaged_len, ..Fate::default() }
    }

    /// Version 1 names no frame, but asks to go on after the last one that it heard.
    fn reached_by_index(&self, status: &Status) -> usize {
        let ends_there = |frame: &SentFrame| {
            let stock = frame
                .run
                .block
                .checked_sub(status.block)
                .and_then(|at| status.stocks.get(usize::from(at)));
            stock.is_some_and(|stock| stock.next == frame.run.indices().end)
        };
        let at_least =
            (usize::from(status.heard) + usize::from(status.gaps)).min(self.frames.len());
        self.frames.iter().rposition(ends_there).map_or(at_least, |last| last + 1)
    }

    /// The bytes that must have been on the air for the burst to meet that fate.
    pub fn bytes_transmitted(&self, fate: &Fate, gaps: usize) -> usize {
        let inner_gaps = gaps.saturating_sub(usize::from(fate.reached < fate.frames));
        // Losses before the first frame heard are one more run.
        // A frame that is longer than any that arrived may have been dropped for its length.
        let arrivable = self
            .frames
            .iter()
            .take(fate.reached)
            .filter(|frame| usize::from(frame.run.count) <= fate.longest_heard);
        let mut lens: Vec<_> = arrivable.map(|frame| frame.bytes).collect();
        lens.sort_unstable();
        lens.into_iter().take(fate.heard + (inner_gaps + 1) * LONGEST_NOISE_RUN).sum()
    }
}
