//! The channel's speed, measured from the arrival of frames.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

const SAMPLES: usize = 64;
/// Sound cards and serial adapters deliver frames this unevenly.
pub(super) const JITTER: f64 = 0.025;

/// Measures air time per byte from frames that were sent back to back.
#[derive(Debug, Default)]
pub(super) struct Meter {
    last: Option<Instant>,
    /// Seconds since the frame before, and bytes on the air.
    samples: VecDeque<(f64, f64)>,
}

impl Meter {
    /// Notes a frame of `bytes` on the air; `adjacent` if it directly follows the last one.
    pub fn record(&mut self, bytes: usize, adjacent: bool, now: Instant) {
        if let Some(last) = self.last.replace(now).filter(|_| adjacent) {
            if self.samples.len() == SAMPLES {
                self.samples.pop_front();
            }
            self.samples.push_back(((now - last).as_secs_f64(), bytes as f64));
        }
    }

    /// The mean, which cancels jitter, of the samples that no break in a transmission stretched.
    pub fn byte_time(&self) -> Option<Duration> {
        let mut rates: Vec<f64> = self.samples.iter().map(|(time, bytes)| time / bytes).collect();
        let middle = rates.len().checked_sub(1)? / 2;
        let median = *rates.select_nth_unstable_by(middle, f64::total_cmp).1;
        let (time, bytes) = (self.samples.iter())
            .filter(|(time, bytes)| *time <= median * bytes * 1.25 + JITTER)
            .fold((0.0, 0.0), |sum, sample| (sum.0 + sample.0, sum.1 + sample.1));
        Duration::try_from_secs_f64(time / bytes).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jitter_averages_out_and_a_break_is_left_out() {
        let (mut meter, mut now) = (Meter::default(), Instant::now());
        assert_eq!(meter.byte_time(), None);
        for millis in [0, 240, 260, 1100, 245, 255] {
            now += Duration::from_millis(millis);
            meter.record(250, true, now);
        }
        assert_eq!(meter.byte_time(), Some(Duration::from_millis(1)));
    }
}
