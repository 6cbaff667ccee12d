//! The channel's speed, estimated from the arrival of frames. It serves for timers and pacing,
//! and never for the [length of a transmission](super::transmitter::SpeedModel).

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// Enough to average out jitter, and few enough to forget a stall within some bursts.
const SAMPLES: usize = 64;
/// Sound cards and serial adapters deliver frames this unevenly, in seconds.
pub(super) const JITTER: f64 = 0.025;
/// Frames that arrive closer than this were held up and handed over together. The shortest frame
/// takes longer even at 57,600 bit/s.
pub(crate) const TOGETHER: Duration = Duration::from_millis(3);
/// No modem takes longer over the second copy of an answer.
pub(super) const LONGEST_COPY: Duration = Duration::from_secs(10);
/// A sample that is this many times the median includes a break in the transmission, and is left out.
const STRETCHED: f64 = 1.25;
/// A lone sample may be too short by this share. The allowance shrinks as samples are added.
const FIRST_SAMPLE_ERROR: f64 = 0.25;

/// The frames that were handed over at one moment.
#[derive(Clone, Copy, Debug)]
struct Delivery {
    /// Since the delivery before.
    seconds: f64,
    /// On the air.
    bytes: f64,
    frames: u32,
}

/// Measures air time per byte from frames that were sent back to back.
#[derive(Debug, Default)]
pub(super) struct Meter {
    last_frame_at: Option<Instant>,
    /// Whether the delivery of that frame is the last of the samples.
    is_last_sampled: bool,
    samples: VecDeque<Delivery>,
}

impl Meter {
    /// Notes the arrival of `bytes`. They are `adjacent` if they followed the last frame with no break on the air.
    pub fn record(&mut self, bytes: usize, adjacent: bool, now: Instant) {
        match self.last_frame_at.replace(now) {
            Some(last) if now - last < TOGETHER => {
                if self.is_last_sampled
                    && let Some(delivery) = self.samples.back_mut()
                {
                    delivery.bytes += bytes as f64;
                    delivery.frames += 1;
                }
            }
            Some(last) if adjacent => {
                if self.samples.len() == SAMPLES {
                    self.samples.pop_front();
                }
                let seconds = (now - last).as_secs_f64();
                self.samples.push_back(Delivery { seconds, bytes: bytes as f64, frames: 1 });
                self.is_last_sampled = true;
            }
            _ => self.is_last_sampled = false,
        }
    }

    /// How long frames have lately been held up on their way from the TNC.
    pub fn lateness(&self) -> Duration {
        let clumps = self.samples.iter().filter(|delivery| delivery.frames > 1);
        Duration::from_secs_f64(clumps.map(|delivery| delivery.seconds).fold(0.0, f64::max))
    }

    /// How much later a frame may arrive than the measured speed predicts.
    pub fn uncertainty(&self) -> Duration {
        let Some(byte) = self.byte_time() else { return Duration::ZERO };
        let expected = |sample: &Delivery| byte.as_secs_f64() * sample.bytes;
        // A frame seems early only if the one before it was held up, so the earliest shows how long a delay can be.
        let early =
            self.samples.iter().map(|sample| expected(sample) - sample.seconds).fold(0.0, f64::max);
        let longest = self.samples.iter().map(expected).fold(0.0, f64::max);
        let unseen = longest * FIRST_SAMPLE_ERROR / self.samples.len() as f64;
        self.lateness().max(Duration::from_secs_f64(early.max(unseen)))
    }

    /// The air time of a byte. It is a mean, which cancels jitter, and leaves out samples that include a break.
    pub fn byte_time(&self) -> Option<Duration> {
        let mut rates: Vec<f64> =
            self.samples.iter().map(|sample| sample.seconds / sample.bytes).collect();
        let middle = rates.len().checked_sub(1)? / 2;
        let median = *rates.select_nth_unstable_by(middle, f64::total_cmp).1;
        let slack = JITTER + self.lateness().as_secs_f64() / 2.0;
        let (seconds, bytes) = (self.samples.iter())
            .filter(|sample| sample.seconds <= median * sample.bytes * STRETCHED + slack)
            .fold((0.0, 0.0), |(seconds, bytes), sample| {
                (seconds + sample.seconds, bytes + sample.bytes)
            });
        Duration::try_from_secs_f64(seconds / bytes).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After frames of 250 bytes at these intervals.
    fn meter(intervals_millis: &[u64]) -> Meter {
        let (mut meter, mut now) = (Meter::default(), Instant::now());
        for &millis in intervals_millis {
            now += Duration::from_millis(millis);
            meter.record(250, true, now);
        }
        meter
    }

    #[test]
    fn jitter_averages_out_and_a_break_is_left_out() {
        let meter = meter(&[0, 240, 260, 1100, 245, 255]);
        assert_eq!(
            (meter.byte_time(), meter.lateness()),
            (Some(Duration::from_millis(1)), Duration::ZERO)
        );
    }

    #[test]
    fn frames_that_arrive_together_are_no_measure_of_speed() {
        assert_eq!(meter(&[0, 0, 0, 0]).byte_time(), None);
    }

    #[test]
    fn clumps_give_the_speed_and_how_late_a_frame_may_be() {
        let meter = meter(&[0, 0, 3000, 0, 3000, 3000, 0, 3000]);
        assert_eq!(
            (meter.byte_time(), meter.lateness()),
            (Some(Duration::from_millis(8)), Duration::from_secs(3))
        );
    }
}
