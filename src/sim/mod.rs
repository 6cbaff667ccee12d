//! A half-duplex radio channel, for trying and testing without a radio.
//!
//! Each [`Tnc`] behaves like a real one: it waits for a clear channel, keys up after a random
//! number of slots, sends everything queued in one transmission, and silently drops what its
//! queue cannot hold. Frames are lost to bit errors, fades and collisions.
//!
//! All chance comes from [`Settings::seed`], and all time from tokio's clock. On a runtime whose
//! clock is paused, an hour on the air takes milliseconds.

mod medium;
mod tnc;

pub use tnc::Tnc;

use crate::actors::lock;
use medium::Medium;
use std::{
    fmt,
    sync::{Arc, Mutex},
    time::Duration,
};

/// The bits of a frame with 256 bytes of information, for which [`Settings::loss`] is quoted.
const FULL_FRAME_BITS: f64 = (16.0 + 256.0 + 2.0) * 8.0;

/// What the channel and its TNCs are like. The defaults are Direwolf's, on a clean channel.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Bits per second.
    pub bitrate: u32,
    /// The share of full frames lost to bit errors; shorter frames survive more often.
    pub loss: f64,
    /// From keying up to the first frame.
    pub tx_delay: Duration,
    /// From the last frame to releasing the channel.
    pub tx_tail: Duration,
    /// The time between attempts to take a clear channel.
    pub slot_time: Duration,
    /// An attempt succeeds with the probability (persistence + 1) / 256.
    pub persistence: u8,
    /// For how long a transmission goes unnoticed, which is how collisions happen.
    pub carrier_detect: Duration,
    /// The frames that a TNC holds.
    pub queue_depth: usize,
    /// A TNC drops frames with more information than this.
    pub paclen: usize,
    /// The mean time between fades, and their mean length.
    pub fades: Option<(Duration, Duration)>,
    /// Where all chance comes from.
    pub seed: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            bitrate: 1200,
            loss: 0.0,
            tx_delay: Duration::from_millis(300),
            tx_tail: Duration::from_millis(100),
            slot_time: Duration::from_millis(100),
            persistence: 63,
            carrier_detect: Duration::from_millis(50),
            queue_depth: 100,
            paclen: 256,
            fades: None,
            seed: 1,
        }
    }
}

impl Settings {
    /// The bytes per second that UI frames of the best size could carry, with no protocol
    /// header, turnaround or wasted frame.
    pub fn capacity(&self) -> f64 {
        let rate = |info: usize| {
            let stuffed = (info + 18) as f64 * 8.0 * 63.0 / 62.0 + 8.0;
            info as f64 * f64::from(self.bitrate) / stuffed * self.survival(info + 16)
        };
        (1..=self.paclen).map(rate).fold(0.0, f64::max)
    }

    fn survival(&self, frame_len: usize) -> f64 {
        (1.0 - self.loss).powf((frame_len + 2) as f64 * 8.0 / FULL_FRAME_BITS)
    }
}

/// What has happened on a channel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Totals {
    /// Frames transmitted.
    pub frames: u64,
    /// Their bytes, addresses included.
    pub bytes: u64,
    /// Receptions lost to bit errors, fades or the filter.
    pub lost: u64,
    /// Frames lost to everyone because two stations transmitted at once.
    pub collided: u64,
    /// Frames that a TNC dropped because they were too many or too long.
    pub overflowed: u64,
    /// Transmissions.
    pub keyups: u64,
    /// Their total length.
    pub airtime: Duration,
    /// The longest of them.
    pub longest_keyup: Duration,
}

/// One frequency, on which every station hears every other. Clones share it.
#[derive(Clone)]
pub struct Channel(Arc<Mutex<Medium>>);

impl Channel {
    /// A channel with no stations yet. Must be called on a tokio runtime.
    pub fn new(settings: Settings) -> Self {
        Self(Arc::new(Mutex::new(Medium::new(settings))))
    }

    /// Adds a station's TNC and radio.
    pub fn add_tnc(&self) -> Tnc {
        Tnc::start(Arc::clone(&self.0))
    }

    /// Shows `filter` each AX.25 frame as it is transmitted; returning false loses the frame.
    pub fn set_filter(&self, filter: impl FnMut(&[u8]) -> bool + Send + 'static) {
        lock(&self.0).filter = Some(Box::new(filter));
    }

    /// What has happened so far.
    pub fn totals(&self) -> Totals {
        lock(&self.0).totals
    }
}

impl fmt::Debug for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Channel").field("totals", &self.totals()).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn capacity_allows_for_the_best_frame_size() {
        let capacity =
            |bitrate, loss| Settings { bitrate, loss, ..Settings::default() }.capacity().round();
        assert_eq!(
            [capacity(1200, 0.0), capacity(1200, 0.3), capacity(9600, 0.1)],
            [137.0, 107.0, 992.0]
        );
    }
}
