//! How long a transfer will be on the air.

use super::options::{Protocol, SendOptions};
use crate::{
    codec::text::{clock, size},
    protocol::{terms::byte_time_at, transmitter::time_to_spend},
    store::batch::{
        Batch,
        estimate::{self, Trial},
    },
};
use std::time::Duration;

/// The bytes on the air for each byte of data, with addresses and headers, in each protocol.
const FAST_FRAMING: f64 = 1.09;
const CLASSIC_FRAMING: f64 = 1.14;
/// From the end of one burst to the start of the next, with the answer between them.
const TURN: Duration = Duration::from_millis(1900);
/// The turns of a transfer beside those between its bursts: its opening, and a short first burst.
const FIXED_TURNS: f64 = 2.5;
/// A header with a short name, and the farewell, are as long as this much data.
const OPENING_LEN: u64 = 130;
/// The data in the longest classic burst.
const CLASSIC_BURST: f64 = 2270.0;

/// What the air time depends on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AirTime {
    bitrate: u32,
    /// Nothing has shown the bit rate.
    pub is_assumed: bool,
    hops: u32,
    max_keyup: Duration,
    compress: bool,
    classic: bool,
    /// How many times its length a broadcast sends.
    redundancy: Option<f64>,
    duty_cycle: Option<f64>,
}

impl AirTime {
    pub fn new(bitrate: u32, duty_cycle: Option<f64>, options: &SendOptions) -> Self {
        Self {
            bitrate,
            is_assumed: false,
            duty_cycle,
            hops: 1 + options.via.len() as u32,
            max_keyup: options.max_keyup,
            compress: options.compress,
            classic: options.usable_protocol() == Ok(Protocol::Classic),
            redundancy: options.broadcast.map(|broadcast| broadcast.redundancy),
        }
    }

    /// The time for `packed` bytes and the turns between their bursts, on a channel that loses nothing.
    pub fn data_time(&self, packed: u64) -> Duration {
        let keyed = self.frame_time(packed);
        let bursts = keyed.div_duration_f64(self.max_keyup).max(if self.classic {
            packed as f64 / CLASSIC_BURST
        } else {
            0.0
        });
        (keyed + TURN.mul_f64(bursts)) * self.hops
    }

    /// The time for a whole transfer of `packed` bytes, with the rests that a duty cycle demands.
    pub fn total(&self, packed: u64) -> Duration {
        let unrested = self.data_time(packed) + TURN.mul_f64(FIXED_TURNS) * self.hops;
        let with_rests =
            |share| time_to_spend(self.frame_time(packed + OPENING_LEN), share, self.max_keyup);
        unrested.max(self.duty_cycle.map(with_rests).unwrap_or_default())
    }

    /// How long our own transmitter takes over the frames that hold `packed` bytes.
    fn frame_time(&self, packed: u64) -> Duration {
        let framing = if self.classic { CLASSIC_FRAMING } else { FAST_FRAMING };
        byte_time_at(self.bitrate).mul_f64(packed as f64 * framing * self.redundancy.unwrap_or(1.0))
    }

    /// The packed length of `batch`, estimated from samples. It errs on the long side. This blocks.
    pub fn quick_len(&self, batch: &Batch) -> u64 {
        self.compress.then(|| estimate::quick(batch).ok()).flatten().unwrap_or(batch.size())
    }

    pub fn summary(&self, packed: u64) -> String {
        let time = self.total(packed);
        let limit = self.duty_cycle.map_or_else(String::new, |share| {
            format!(" and a duty cycle of {}%", (share * 100.0) as f32)
        });
        let assumed = if self.is_assumed { " (the speed is assumed)" } else { "" };
        format!(
            "{} packed, about {} at {} bit/s{limit}{assumed}",
            size(packed),
            clock(time),
            self.bitrate
        )
    }

    pub fn trial(&self) -> Trial {
        Trial::new(self.compress, !self.classic && self.redundancy.is_none())
    }
}
