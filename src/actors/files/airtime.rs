//! How long a transfer will be on the air.

use super::options::{Protocol, SendOptions};
use crate::{
    actors::link::{BitrateBasis, Link},
    codec::text::{clock, parse_size, size},
    protocol::{terms::byte_time_at, transmitter::time_to_spend},
    store::batch::{
        Batch,
        estimate::{self, Trial},
    },
};
use std::{str::FromStr, time::Duration};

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

/// The most that one file may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Allowance {
    Bytes(u64),
    AirTime(Duration),
}

impl FromStr for Allowance {
    type Err = &'static str;

    /// A bare `m` stands for mebibytes, as in every other size.
    fn from_str(text: &str) -> Result<Self, &'static str> {
        let text = text.trim().to_ascii_lowercase();
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let time = |unit: f64| {
            let seconds = number.trim().parse::<f64>().ok()? * unit;
            Duration::try_from_secs_f64(seconds).ok().map(Self::AirTime)
        };
        match unit {
            "s" | "sec" | "secs" | "second" | "seconds" => time(1.0),
            "min" | "mins" | "minute" | "minutes" => time(60.0),
            "h" | "hour" | "hours" => time(3600.0),
            _ => parse_size(&text).ok().map(Self::Bytes),
        }
        .ok_or("write a size such as 30k, or an air time such as 3min or 90s")
    }
}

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

    /// At the speed that `link` has been told, or has found.
    pub fn on(link: &Link, options: &SendOptions) -> Self {
        let air = Self::new(link.likely_bitrate(), link.port().limits.duty_cycle, options);
        Self { is_assumed: link.bitrate_basis() == BitrateBasis::Assumed, ..air }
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

    /// The size of the largest file that is within `allowance`, even if it does not pack at all.
    pub fn bytes_in(&self, allowance: Allowance) -> u64 {
        let time = match allowance {
            Allowance::Bytes(bytes) => return bytes,
            Allowance::AirTime(time) => time,
        };
        let try_bit = |bytes: u64, bit: u32| match bytes | 1 << bit {
            more if self.total(more) <= time => more,
            _ => bytes,
        };
        (0..u32::BITS).rev().fold(0, try_bit)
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
        format!("{} packed, about {} {}", size(packed), clock(self.total(packed)), self.basis())
    }

    /// What the times rest on, as in `at 1200 bit/s`.
    pub fn basis(&self) -> String {
        let limit = self.duty_cycle.map_or_else(String::new, |share| {
            format!(" and a duty cycle of {}%", (share * 100.0) as f32)
        });
        let assumed = if self.is_assumed { " (the speed is assumed)" } else { "" };
        format!("at {} bit/s{limit}{assumed}", self.bitrate)
    }

    pub fn trial(&self) -> Trial {
        Trial::new(self.compress, !self.classic && self.redundancy.is_none())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_allowance_is_a_size_or_a_time() {
        let seconds = |seconds| Ok(Allowance::AirTime(Duration::from_secs(seconds)));
        let parsed = ["3min", "1.5 Minutes", "90s", "1h", "3m", "500"].map(str::parse);
        let sizes = [Ok(Allowance::Bytes(3 << 20)), Ok(Allowance::Bytes(500))];
        assert_eq!(parsed[..], [&[180, 90, 90, 3600].map(seconds)[..], &sizes].concat());
        assert!(["min", "-1s", "3 days", "3:00"].iter().all(|it| it.parse::<Allowance>().is_err()));
    }

    #[test]
    fn the_bytes_of_a_time_just_fit_in_it_on_any_channel() {
        let time = Duration::from_secs(180);
        for (bitrate, duty_cycle) in [(300, None), (1200, None), (1200, Some(0.1)), (9600, None)] {
            let air = AirTime::new(bitrate, duty_cycle, &SendOptions::default());
            let bytes = air.bytes_in(Allowance::AirTime(time));
            assert!(air.total(bytes) <= time && air.total(bytes + 1) > time, "{bitrate}");
        }
    }
}
