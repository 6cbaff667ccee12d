//! A duty cycle, kept as a token bucket of air time.

use crate::codec::{
    ax25::{FRAMING_LEN, stuffing::stuffed_bits},
    kiss::{KissFrame, TX_DELAY, TX_TAIL},
};
use std::time::{Duration, Instant};

/// The bit rate that is assumed until one is stated or measured: that of most packet channels.
pub(super) const ASSUMED_BITRATE: u32 = 1200;
/// The bucket holds what accrues in this time, which is short beside the time a radio takes to heat.
const WINDOW: Duration = Duration::from_secs(60);
/// The bucket starts with this much, and can always hold it: a key-up with one full frame at
/// 1200 bit/s. A full start would let a program that is run again and again exceed its share.
const FIRST_BALANCE: Duration = Duration::from_secs(3);
/// The TX delay of a TNC that was told none: Direwolf's 300 ms, with a margin for slower radios.
const ASSUMED_TX_DELAY: Duration = Duration::from_millis(400);
/// The TX tail of a TNC that was told none, which is Direwolf's.
const ASSUMED_TX_TAIL: Duration = Duration::from_millis(100);
/// A measured byte is one of compressed data, in which one bit is stuffed for every 62.
const BITS_IN_MEASURED_BYTE: f64 = 8.0 * 63.0 / 62.0;
/// No channel is slower than this, so a longer measurement is mostly waiting.
const LONGEST_BYTE_TIME: Duration = Duration::from_secs(1);

/// About how long a program that has just started takes to transmit frames of `air_time` in all,
/// in bursts of up to `max_keyup`, under a duty cycle of `share`.
pub(crate) fn time_to_spend(air_time: Duration, share: f64, max_keyup: Duration) -> Duration {
    let burst = capacity(share).min(max_keyup);
    // One key-up more for the opening, and one for the short first burst.
    let keyups = air_time.div_duration_f64(burst).ceil() + 2.0;
    let cost = air_time + (ASSUMED_TX_DELAY + ASSUMED_TX_TAIL).mul_f64(keyups);
    // A burst is saved up for beforehand, so the last goes out only once all has been paid for.
    cost.saturating_sub(FIRST_BALANCE).div_f64(share) + air_time.min(burst)
}

/// The air time that a full bucket holds.
fn capacity(share: f64) -> Duration {
    WINDOW.mul_f64(share).max(FIRST_BALANCE)
}

/// The air time that a station may still spend. It has no clock of its own.
#[derive(Debug)]
pub(super) struct Budget {
    share: f64,
    capacity: Duration,
    /// When the bucket will be full if nothing more is spent. The balance follows from it, and is
    /// negative while this is more than [`Self::refill_time`] away.
    full_at: Instant,
    /// When the TNC is reckoned to have sent all that it was given.
    idle_at: Instant,
    stated_bitrate: Option<u32>,
    measured_byte_time: Option<Duration>,
    tx_delay: Duration,
    tx_tail: Duration,
}

impl Budget {
    /// A bucket that gains `share` seconds of air time a second.
    pub fn new(share: f64, stated_bitrate: Option<u32>, now: Instant) -> Self {
        let capacity = capacity(share);
        Self {
            share,
            capacity,
            full_at: now + (capacity - FIRST_BALANCE).div_f64(share),
            idle_at: now,
            stated_bitrate,
            measured_byte_time: None,
            tx_delay: ASSUMED_TX_DELAY,
            tx_tail: ASSUMED_TX_TAIL,
        }
    }

    pub fn share(&self) -> f64 {
        self.share
    }

    /// The time from empty to full.
    pub fn refill_time(&self) -> Duration {
        self.capacity.div_f64(self.share)
    }

    /// Takes a measured air time of a byte, which counts unless the bit rate was stated.
    pub fn note_byte_time(&mut self, time: Duration) {
        self.measured_byte_time = Some(time.min(LONGEST_BYTE_TIME));
    }

    /// Takes the TX delay or tail from a command that sets it, and ignores any other frame.
    pub fn note_setting(&mut self, frame: &KissFrame) {
        self.tx_delay = frame.time_set_by(TX_DELAY).unwrap_or(self.tx_delay);
        self.tx_tail = frame.time_set_by(TX_TAIL).unwrap_or(self.tx_tail);
    }

    /// How long until `wanted` and a key-up can be paid for, or the bucket is full if they never
    /// can. For zero, how long until the balance is not negative, which is all that a frame needs.
    pub fn wait_for(&self, wanted: Duration, now: Instant) -> Duration {
        let level = if wanted.is_zero() { wanted } else { wanted.saturating_add(self.key_up()) };
        let from_level_to_full = self.capacity.saturating_sub(level).div_f64(self.share);
        (self.full_at - now).saturating_sub(from_level_to_full)
    }

    /// The air time that frames may take after a key-up, without overdrawing the bucket.
    pub fn spendable(&self, now: Instant) -> Duration {
        let missing = (self.full_at - now).mul_f64(self.share);
        self.capacity.saturating_sub(missing + self.key_up())
    }

    /// Pays for a frame that has just been given to the TNC.
    pub fn charge(&mut self, frame: &[u8], now: Instant) {
        // The tail has begun once the last frame is out, and a frame that comes then is too late.
        let keys_up = now + self.tx_tail >= self.idle_at;
        let cost = self.air_time(frame) + if keys_up { self.key_up() } else { Duration::ZERO };
        self.idle_at = self.idle_at.max(now) + cost;
        self.full_at = self.full_at.max(now) + cost.div_f64(self.share);
    }

    fn key_up(&self) -> Duration {
        self.tx_delay + self.tx_tail
    }

    fn air_time(&self, frame: &[u8]) -> Duration {
        let bits = ((frame.len() + FRAMING_LEN) * 8 + stuffed_bits(frame)) as f64;
        match (self.stated_bitrate, self.measured_byte_time) {
            (None, Some(byte_time)) => byte_time.mul_f64(bits / BITS_IN_MEASURED_BYTE),
            (stated, _) => {
                Duration::from_secs_f64(bits / f64::from(stated.unwrap_or(ASSUMED_BITRATE)))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With its checksum and flag, this is 1200 bits.
    const ONE_SECOND: [u8; 147] = [0; 147];

    fn seconds(seconds: f64) -> Duration {
        Duration::from_secs_f64(seconds)
    }

    #[track_caller]
    fn assert_near(time: Duration, expected: f64) {
        assert!((time.as_secs_f64() - expected).abs() < 1e-3, "{time:?} is not {expected} s");
    }

    #[test]
    fn it_starts_with_three_seconds_and_fills_to_a_minutes_share() {
        let start = Instant::now();
        for (share, capacity, refill) in [(0.25, 15.0, 60.0), (0.01, 3.0, 300.0), (1.0, 60.0, 60.0)]
        {
            let budget = Budget::new(share, None, start);
            assert_near(budget.spendable(start), 2.5);
            assert_near(budget.spendable(start + seconds(3600.0)), capacity - 0.5);
            assert_near(budget.refill_time(), refill);
        }
    }

    #[test]
    fn only_an_idle_tnc_is_charged_for_keying_up() {
        let start = Instant::now();
        let mut budget = Budget::new(0.25, None, start);
        for _ in 0..3 {
            assert_eq!(budget.wait_for(Duration::ZERO, start), Duration::ZERO);
            budget.charge(&ONE_SECOND, start);
        }
        assert_near(budget.wait_for(Duration::ZERO, start), 0.5 / 0.25);
        assert_eq!(budget.spendable(start), Duration::ZERO);

        let later = start + seconds(22.0);
        assert_near(budget.spendable(later), 4.5);
        budget.charge(&ONE_SECOND, later);
        assert_near(budget.spendable(later), 3.0);
    }

    #[test]
    fn a_wait_covers_the_key_up_and_ends_when_the_bucket_is_full() {
        let start = Instant::now();
        let budget = Budget::new(0.25, None, start);
        assert_near(budget.wait_for(seconds(2.5), start), 0.0);
        assert_near(budget.wait_for(seconds(4.5), start), 8.0);
        assert_near(budget.wait_for(Duration::MAX, start), 48.0);
    }

    #[test]
    fn the_tx_delay_and_tail_that_were_set_replace_the_assumed_ones() {
        let start = Instant::now();
        let mut budget = Budget::new(0.25, None, start);
        budget.note_setting(&KissFrame::new(0, 1, vec![100]));
        assert_near(budget.spendable(start), 3.0 - 1.1);
        budget.note_setting(&KissFrame::new(0, 4, vec![0]));
        budget.note_setting(&KissFrame::new(0, 3, vec![50]));
        assert_near(budget.spendable(start), 3.0 - 1.0);
    }

    #[test]
    fn a_stated_bit_rate_beats_a_measured_one_which_beats_the_assumed() {
        let at_300 = seconds(BITS_IN_MEASURED_BYTE / 300.0);
        for (stated, before, after) in [(None, 1.0, 4.0), (Some(9600), 0.125, 0.125)] {
            let mut budget = Budget::new(0.5, stated, Instant::now());
            assert_near(budget.air_time(&ONE_SECOND), before);
            budget.note_byte_time(at_300);
            assert_near(budget.air_time(&ONE_SECOND), after);
        }
    }

    #[test]
    fn stuffed_bits_are_paid_for() {
        let budget = Budget::new(0.5, None, Instant::now());
        assert_near(budget.air_time(&[0xff; 125]), (1000.0 + 200.0 + 24.0) / 1200.0);
    }
}
