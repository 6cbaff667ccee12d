//! The way between a TNC and its computer, where frames are damaged and held back.

use crate::actors::{lock, now};
use bytes::Bytes;
use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tokio::{
    sync::broadcast::{self, error::RecvError},
    time::timeout,
};

/// The frames kept for a program that does not read: ten of the default queues, so that only one
/// that has stopped loses any. Frames held back by a stall or a clump do not count.
const BACKLOG_FRAMES: usize = 1024;

#[derive(Clone, Copy)]
pub(super) enum Direction {
    ToTnc,
    ToHost,
}

pub(super) struct Cable {
    heard: broadcast::Sender<Bytes>,
    schedule: Arc<Mutex<Schedule>>,
    // Each direction has its own luck, which then does not depend on the traffic in the other.
    noise_to_tnc: fastrand::Rng,
    noise_to_host: fastrand::Rng,
}

impl Cable {
    /// A cable that hands over at multiples of `clump` since `origin`, or else at once.
    pub fn new(origin: Instant, clump: Option<Duration>, seeds: &mut fastrand::Rng) -> Self {
        let schedule = Schedule { origin, clump, stalled_until: Duration::ZERO };
        Self {
            heard: broadcast::Sender::new(BACKLOG_FRAMES),
            schedule: Arc::new(Mutex::new(schedule)),
            noise_to_tnc: seeds.fork(),
            noise_to_host: seeds.fork(),
        }
    }

    /// Connects one more program.
    pub fn attach(&self) -> Heard {
        Heard { frames: self.heard.subscribe(), schedule: Arc::clone(&self.schedule) }
    }

    pub fn is_attached(&self) -> bool {
        self.heard.receiver_count() > 0
    }

    /// Starts a frame on its way to every program.
    pub fn send(&self, frame: Bytes) {
        // The last program may just have left.
        let _ = self.heard.send(frame);
    }

    pub fn stall(&self, time: Duration) {
        let mut schedule = lock(&self.schedule);
        let end = (now() - schedule.origin).saturating_add(time);
        schedule.stalled_until = schedule.stalled_until.max(end);
    }

    /// With the given `chance`, a copy of `frame` that has lost one byte or has one bit changed.
    pub fn damage(&mut self, direction: Direction, frame: &[u8], chance: f64) -> Option<Bytes> {
        let noise = match direction {
            Direction::ToTnc => &mut self.noise_to_tnc,
            Direction::ToHost => &mut self.noise_to_host,
        };
        (!frame.is_empty() && noise.f64() < chance).then(|| {
            let mut copy = frame.to_vec();
            let at = noise.usize(..frame.len());
            if noise.bool() {
                copy.remove(at);
            } else {
                copy[at] ^= 1 << noise.u32(..u8::BITS);
            }
            copy.into()
        })
    }
}

/// When a TNC hands over what it has heard.
struct Schedule {
    origin: Instant,
    clump: Option<Duration>,
    /// Counted from `origin`, because an `Instant` cannot hold the end of an endless stall.
    stalled_until: Duration,
}

impl Schedule {
    /// How much longer a frame that was heard at `heard_at` is held back, if at all.
    fn wait(&self, heard_at: Instant) -> Option<Duration> {
        let ready = self.stalled_until.max(heard_at - self.origin);
        let due = self.clump.map_or(ready, |period| round_up(ready, period));
        Some(due.saturating_sub(now() - self.origin)).filter(|wait| !wait.is_zero())
    }
}

/// The first multiple of `period` from `time` on. A period of zero leaves `time` as it is.
fn round_up(time: Duration, period: Duration) -> Duration {
    let nanos = time.as_nanos().checked_next_multiple_of(period.as_nanos());
    nanos.map_or(time, |nanos| Duration::from_nanos_u128(nanos.min(Duration::MAX.as_nanos())))
}

/// One program's end of the cable.
pub(super) struct Heard {
    frames: broadcast::Receiver<Bytes>,
    schedule: Arc<Mutex<Schedule>>,
}

impl Heard {
    /// The next frames that are handed over together, or `None` once the cable is gone.
    pub async fn next_batch(&mut self) -> Option<Vec<Bytes>> {
        let mut batch = vec![self.next_frame().await?];
        let first_heard_at = now();
        // A stall may begin during the wait, so the schedule has the last word.
        while let Some(wait) = self.wait(first_heard_at) {
            if let Ok(frame) = timeout(wait, self.next_frame()).await {
                batch.push(frame?);
            }
        }
        Some(batch)
    }

    fn wait(&self, heard_at: Instant) -> Option<Duration> {
        lock(&self.schedule).wait(heard_at)
    }

    async fn next_frame(&mut self) -> Option<Bytes> {
        loop {
            match self.frames.recv().await {
                Ok(frame) => return Some(frame),
                Err(RecvError::Lagged(_)) => {}
                Err(RecvError::Closed) => return None,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damage_is_one_byte_lost_or_one_bit_changed() {
        let mut cable = Cable::new(now(), None, &mut fastrand::Rng::with_seed(1));
        let mut outcomes: Vec<_> = (0..100)
            .filter_map(|_| cable.damage(Direction::ToHost, &[0; 20], 1.0))
            .map(|frame| (frame.len(), frame.iter().map(|byte| byte.count_ones()).sum::<u32>()))
            .collect();
        outcomes.sort_unstable();
        outcomes.dedup();
        assert_eq!(outcomes, [(19, 0), (20, 1)]);
        assert_eq!(cable.damage(Direction::ToHost, &[], 1.0), None);
    }

    #[test]
    fn rounding_up_keeps_a_multiple_and_survives_the_extremes() {
        let seconds = Duration::from_secs;
        assert_eq!([10, 11].map(|time| round_up(seconds(time), seconds(5))), [10, 15].map(seconds));
        assert_eq!(round_up(seconds(7), Duration::ZERO), seconds(7));
        assert_eq!(round_up(Duration::MAX, seconds(5)), Duration::MAX);
    }
}
