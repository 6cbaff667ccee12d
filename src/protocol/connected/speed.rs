//! How slow the channel can still be, by our own clock. A key-up limit goes by this.
//!
//! Frames that are acknowledged have been on the air since we handed them over, and so has what the
//! other station has sent from its acknowledgement on. No delay or clump can make that look faster.

use crate::protocol::terms::SLOWEST_BITRATE;
use std::time::{Duration, Instant};

/// The next bit rate in common use above the slowest.
const SECOND_SLOWEST_BITRATE: u32 = 600;
/// Frames that are handed over this close together count as one run.
const SAME_RUN: Duration = Duration::from_millis(100);
/// A shorter exchange is mostly turnaround. It can rule out the slowest channel, and says no more.
const TELLING: usize = 400;

/// Bytes that have gone on the air since a moment.
#[derive(Clone, Copy, Debug)]
struct Run {
    began: Instant,
    bytes: usize,
}

#[derive(Clone, Copy, Debug, Default)]
enum Probe {
    #[default]
    None,
    /// A burst of new frames is being handed over.
    Leaving,
    Unacknowledged(Run),
    Acknowledged(Run),
}

#[derive(Debug, Default)]
pub(super) struct Speed {
    latest: Option<Run>,
    probe: Probe,
    is_above_slowest: bool,
    /// The least time for each byte that a long exchange has taken.
    proven_byte: Option<Duration>,
}

fn byte_time(bitrate: u32) -> Duration {
    Duration::from_secs(8) / bitrate.max(1)
}

impl Speed {
    /// The most time that a byte can take, unless the bit rate is `stated`.
    pub fn longest_byte(&self, stated: Option<u32>) -> Duration {
        match (stated, self.proven_byte) {
            (Some(bitrate), _) => byte_time(bitrate),
            (None, Some(proven)) => proven.min(byte_time(SLOWEST_BITRATE)),
            (None, None) if self.is_above_slowest => byte_time(SECOND_SLOWEST_BITRATE),
            (None, None) => byte_time(SLOWEST_BITRATE),
        }
    }

    /// The next frames are a burst of which none has been sent before.
    pub fn begin_probe(&mut self) {
        self.probe = Probe::Leaving;
    }

    pub fn note_sent(&mut self, bytes: usize, is_last: bool, now: Instant) {
        let run = self
            .latest
            .filter(|run| now - run.began < SAME_RUN)
            .unwrap_or(Run { began: now, bytes: 0 });
        let run = *self.latest.insert(Run { bytes: run.bytes + bytes, ..run });
        match self.probe {
            Probe::Leaving if is_last => self.probe = Probe::Unacknowledged(run),
            Probe::Acknowledged(_) => self.probe = Probe::None,
            _ => {}
        }
    }

    /// Call it once a frame has been acted on.
    pub fn note_heard(&mut self, bytes: usize, is_all_acknowledged: bool, now: Instant) {
        let (Probe::Unacknowledged(run) | Probe::Acknowledged(run)) = self.probe else { return };
        if !is_all_acknowledged {
            return;
        }
        let run = Run { bytes: run.bytes + bytes, ..run };
        let byte = (now - run.began) / run.bytes as u32;
        self.is_above_slowest |= byte < byte_time(SLOWEST_BITRATE);
        if run.bytes >= TELLING {
            self.proven_byte = Some(self.proven_byte.map_or(byte, |proven| proven.min(byte)));
        }
        (self.probe, self.latest) = (Probe::Acknowledged(run), None);
    }
}
