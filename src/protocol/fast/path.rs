//! What a sender has learnt about the way to one receiver.

use super::loss::Loss;
use crate::{
    codec::{fast::MAX_BURST, status::Status},
    protocol::{
        meter::JITTER,
        opening::{RoundTrip, Terms},
    },
};
use std::time::Duration;

/// So many frames fit in any TNC, and may be sent without knowing the channel's speed.
pub(super) const BLIND_FRAMES: usize = 4;
/// The frames by which a burst may run ahead of the air, or fall behind, for want of a better estimate.
const DRIFT_FRAMES: f64 = 3.0;
/// Bit stuffing and clocks leave the best measurement this uncertain.
const LEAST_ERROR: f64 = 0.012;
/// What a TNC on a serial port is taken to hold, in bytes.
pub(super) const SMALL_BUFFER: usize = 3000;
/// What one on the network is, in frames. Direwolf holds 100, and other packets may ride along.
const LARGE_QUEUE: usize = 96;
/// The frames by which such a TNC may be late to start on a longer burst.
const LATE_START: usize = 16;
/// Room in a transmission for a response, a farewell or the next file's offer.
const RIDER_BYTES: usize = 64;

/// The air time of a byte, within a share `error` either way.
#[derive(Clone, Copy, Debug)]
struct Speed {
    byte: Duration,
    error: f64,
}

/// A burst as it was sent.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sent {
    pub frames: usize,
    /// On the air, in all.
    pub bytes: usize,
    /// In its longest frame.
    pub symbols: u16,
}

#[derive(Clone, Debug)]
pub(crate) struct Path {
    pub(super) loss: Loss,
    speed: Option<Speed>,
    /// The bytes that the receiver's measurement of the speed rests on.
    measured: usize,
    slowest_byte: Duration,
    hops: u32,
    /// The bytes of a repeated offer that may go out with the first burst.
    backlog: usize,
    /// From the end of one burst to the start of the next.
    turnaround: Duration,
    /// Our TNC has dropped frames, and is to be fed only as they go out.
    cramped: bool,
    /// Bursts in a row of which nothing arrived.
    blanks: u32,
    /// The most symbols that have arrived in one frame, and the most that are worth trying.
    proven: u16,
    ceiling: u16,
}

impl Path {
    pub fn new(terms: &Terms, trip: RoundTrip) -> Self {
        let speed = trip.pair.map(|(gap, bytes)| Speed {
            byte: gap / bytes as u32,
            error: (JITTER / gap.as_secs_f64()).clamp(LEAST_ERROR, 1.0),
        });
        let talking =
            speed.map_or(Duration::ZERO, |speed| speed.byte * trip.bytes as u32 * terms.hops);
        let turnaround = trip.elapsed.saturating_sub(talking * 3 / 4).max(trip.elapsed / 4);
        Self {
            loss: Loss::default(),
            speed,
            measured: 0,
            slowest_byte: trip.slowest_byte() / terms.hops,
            hops: terms.hops,
            backlog: trip.backlog,
            turnaround: turnaround.min(terms.first_wait()),
            cramped: false,
            blanks: 0,
            proven: 0,
            ceiling: u16::MAX,
        }
    }

    /// Whether a burst of `airtime` cannot have gone out whole, if it is answered `early` by this much.
    pub(super) fn was_cut_short(&self, airtime: Duration, early: Duration) -> bool {
        self.speed.is_some_and(|speed| early > airtime.mul_f64(speed.error + 0.05))
    }

    pub(super) fn record_burst(&mut self, sent: Sent, status: &Status, cut_short: bool) {
        let (heard, frame_bytes) = (usize::from(status.heard), sent.bytes / sent.frames.max(1));
        if cut_short && heard < sent.frames {
            self.cramped = true;
        } else {
            self.loss.record(frame_bytes, sent.frames, heard, status.gaps.into());
        }
        self.backlog = 0;
        self.blanks = if heard == 0 { self.blanks + 1 } else { 0 };
        if heard > 1 {
            self.proven = self.proven.max(sent.symbols);
        } else if self.blanks > 1 && sent.symbols > self.proven {
            // Polls get through and data never has: something on the way takes only shorter frames.
            self.ceiling = (sent.symbols * 3 / 4).max(1);
        }
        if let Some(byte) = status.byte_time {
            self.measured += heard.saturating_sub(1) * frame_bytes;
            let span = byte.as_secs_f64() * self.measured as f64;
            self.speed = Some(Speed { byte, error: LEAST_ERROR + (JITTER / span).min(0.25) });
        }
    }

    /// Notes how long after its end a burst was answered.
    pub(super) fn record_turnaround(&mut self, sample: Duration) {
        // A longer one waited for another station.
        if self.speed.is_some() && sample <= self.answer_time(Duration::ZERO) {
            let weight = if sample < self.turnaround / 2 { 2 } else { 4 };
            self.turnaround = (self.turnaround * (weight - 1) + sample) / weight;
        }
    }

    /// Notes that an answer was overdue, as every answer would be if the turnaround had grown.
    pub(super) fn record_overdue(&mut self) {
        self.turnaround = (self.turnaround * 9 / 8).min(Duration::from_secs(10) * self.hops);
    }

    pub(super) fn turnaround(&self) -> Duration {
        self.turnaround
    }

    pub(super) fn ceiling(&self) -> u16 {
        self.ceiling
    }

    /// The likeliest air time of `bytes`.
    pub(super) fn airtime(&self, bytes: usize) -> Duration {
        self.speed.map_or(self.slowest_byte, |speed| speed.byte) * bytes as u32
    }

    /// The longest burst that the TNC takes at once, if that is known in frames.
    pub(super) fn unbroken(&self, terms: &Terms) -> Option<usize> {
        (!self.cramped && !terms.serial).then_some(LARGE_QUEUE)
    }

    /// How far ahead of the air the TNC may be given a burst of `frames`, of `bytes` each.
    pub(super) fn lead(&self, terms: &Terms, frames: usize, bytes: usize) -> Duration {
        self.airtime(match self.unbroken(terms) {
            Some(most) if frames <= most => most * bytes,
            Some(most) => (most - LATE_START) * bytes,
            None if self.cramped => 0,
            None => SMALL_BUFFER.saturating_sub(bytes),
        })
    }

    /// The share of the air time at which to feed the TNC. Feeding it too slowly breaks a
    /// transmission; too quickly, at worst, drops a frame that has cost no air time.
    pub(super) fn pace(&self) -> f64 {
        self.speed.map_or(0.0, |speed| 0.995 - speed.error / 2.0)
    }

    /// How long after its expected end a burst of `airtime` may be answered.
    pub(super) fn answer_time(&self, airtime: Duration) -> Duration {
        let error = self.speed.map_or(0.0, |speed| speed.error);
        // The first digipeater is heard, and holds the timer back itself.
        let unheard = airtime * self.hops.saturating_sub(2);
        self.turnaround * 3 / 2 + Duration::from_millis(700) + airtime.mul_f64(error) + unheard
    }

    /// How long the answer to an offer may take, if that waits behind the end of a burst.
    pub fn opening_time(&self, paclen: usize) -> Duration {
        self.answer_time(Duration::ZERO) + self.turnaround / 2 + self.airtime(paclen * 2)
    }

    /// How many frames of `bytes` each may make up a transmission of at most `keyup`.
    pub(super) fn allowance(&self, keyup: Duration, bytes: usize) -> usize {
        let slowest =
            self.speed.map_or(self.slowest_byte, |speed| speed.byte.mul_f64(1.0 + speed.error));
        // Our own TX delay and tail are about a quarter of a turnaround, and unknown.
        let room = keyup.saturating_sub(
            self.turnaround / self.hops / 2 + slowest * (RIDER_BYTES + self.backlog) as u32,
        );
        let fitting = room.div_duration_f64((slowest * bytes as u32).max(Duration::from_nanos(1)));
        let trusted = match self.speed {
            Some(_) if self.blanks > 1 || (self.blanks > 0 && self.proven == 0) => BLIND_FRAMES,
            Some(_) if self.measured > 0 => MAX_BURST,
            Some(speed) => BLIND_FRAMES + (DRIFT_FRAMES / speed.error) as usize,
            None => BLIND_FRAMES,
        };
        (fitting as usize).min(trusted).min(MAX_BURST)
    }
}
