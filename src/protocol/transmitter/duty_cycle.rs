//! A duty cycle, kept as a token bucket of air time.

use super::speed::{ASSUMED_TX_DELAY, ASSUMED_TX_TAIL};
use std::time::{Duration, Instant};

/// The bucket holds what accrues in this time, which is short beside the time a radio takes to heat.
const WINDOW: Duration = Duration::from_secs(60);
/// The bucket starts with this much, and can always hold it: a key-up with one full frame at
/// 1200 bit/s. A full start would let a program that is run again and again exceed its share.
const FIRST_BALANCE: Duration = Duration::from_secs(3);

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

/// The time that the bucket takes from empty to full, which is the longest rest before a burst.
pub(crate) fn longest_rest(share: f64) -> Duration {
    capacity(share).div_f64(share)
}

/// The air time that a full bucket holds.
fn capacity(share: f64) -> Duration {
    WINDOW.mul_f64(share).max(FIRST_BALANCE)
}

/// The air time that a port may still spend.
#[derive(Debug)]
pub(super) struct DutyCycle {
    share: f64,
    /// When the bucket will be full if nothing more is spent. The balance follows from it, and is
    /// negative while this is more than the [`longest_rest`] away.
    full_at: Instant,
}

impl DutyCycle {
    /// A bucket that gains `share` seconds of air time a second.
    pub fn new(share: f64, now: Instant) -> Self {
        Self { share, full_at: now + (capacity(share) - FIRST_BALANCE).div_f64(share) }
    }

    pub fn capacity(&self) -> Duration {
        capacity(self.share)
    }

    pub fn longest_rest(&self) -> Duration {
        longest_rest(self.share)
    }

    /// How long until the balance reaches `wanted`, or the bucket is full if it never can.
    pub fn wait_for(&self, wanted: Duration, now: Instant) -> Duration {
        let from_there_to_full = capacity(self.share).saturating_sub(wanted).div_f64(self.share);
        (self.full_at - now).saturating_sub(from_there_to_full)
    }

    /// Zero while it is overdrawn.
    pub fn balance(&self, now: Instant) -> Duration {
        capacity(self.share).saturating_sub((self.full_at - now).mul_f64(self.share))
    }

    pub fn charge(&mut self, cost: Duration, now: Instant) {
        self.full_at = self.full_at.max(now) + cost.div_f64(self.share);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn it_starts_with_three_seconds_and_fills_to_a_minutes_share() {
        let start = Instant::now();
        for (share, capacity, rest) in [(0.25, 15, 60), (0.01, 3, 300), (1.0, 60, 60)] {
            let duty_cycle = DutyCycle::new(share, start);
            assert_eq!(duty_cycle.balance(start), SECOND * 3);
            assert_eq!(duty_cycle.balance(start + SECOND * 3600), SECOND * capacity);
            assert_eq!(longest_rest(share), SECOND * rest);
        }
    }

    #[test]
    fn an_overdraft_is_paid_back_first_and_no_wait_outlasts_the_filling_of_the_bucket() {
        let start = Instant::now();
        let mut duty_cycle = DutyCycle::new(0.25, start);
        duty_cycle.charge(SECOND * 4, start);
        let waits = [0, 5, 99].map(|wanted| duty_cycle.wait_for(SECOND * wanted, start).as_secs());
        assert_eq!((duty_cycle.balance(start), waits), (Duration::ZERO, [4, 24, 64]));
    }
}
