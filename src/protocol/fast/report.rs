//! What became of one burst. Everything that learns about the path reads this one report.

use std::time::Duration;

/// When a burst was answered, compared with its air time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Punctuality {
    /// It cannot have gone out whole, so our own TNC has dropped the rest.
    Early,
    #[default]
    OnTime,
    /// It may have gone out in pieces.
    Late,
}

/// What an answer shows of the time that the stations take to turn round.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Turnaround {
    /// The burst did not go out as planned, so the time of its end is unknown.
    #[default]
    Unknown,
    Took(Duration),
    /// The answer was overdue, and was polled for.
    Overdue,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct BurstReport {
    /// The frames whose fate is known.
    pub frames: usize,
    /// The frames after those, which the status was sent ahead of.
    pub frames_ahead: usize,
    /// The place in the burst of the last frame that arrived, counting from 1.
    pub reached: usize,
    pub heard: usize,
    /// The runs of lost frames after the first that arrived.
    pub gaps: usize,
    /// The mean length of the frames on the air.
    pub frame_bytes: usize,
    /// The symbols in the longest frame that was sent, and in the longest that arrived.
    pub longest_sent: usize,
    pub longest_heard: usize,
    /// How many frames had `longest_sent` symbols.
    pub probes: usize,
    /// The length of the longest frame that arrived damaged, if any did.
    pub damaged_len: Option<usize>,
    pub punctuality: Punctuality,
    pub turnaround: Turnaround,
    /// The share of frames of this length that noise was taking before this burst.
    pub noise: f64,
    /// How many frames take as long as a turnaround.
    pub turnaround_frames: usize,
    pub digipeated: bool,
}

impl BurstReport {
    /// The share of frames that noise takes: `noise`, or this burst's own loss if that is more. On
    /// a new path there is little else to go by.
    pub fn loss(&self) -> f64 {
        self.noise.max(1.0 - self.heard as f64 / self.reached.max(1) as f64)
    }

    /// The frames after the last that arrived.
    pub fn lost_tail(&self) -> usize {
        self.frames - self.reached
    }
}

/// Full frames, of which the first `reached` arrived.
#[cfg(test)]
pub(super) fn burst(frames: usize, reached: usize) -> BurstReport {
    BurstReport {
        frames,
        reached,
        heard: reached,
        longest_sent: 9,
        longest_heard: 9,
        frame_bytes: 275,
        probes: 1,
        ..BurstReport::default()
    }
}
