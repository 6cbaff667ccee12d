//! What a channel and its equipment are like.

use std::time::Duration;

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
    /// The bytes that a TNC holds in all, the frame on the air included. It drops a frame that
    /// does not fit.
    pub buffer_bytes: Option<usize>,
    /// A TNC takes this many frames for a transmission, and none while it is keyed.
    pub keyup_frames: Option<usize>,
    /// A TNC sends only this many bytes of a frame, addresses included.
    pub truncate: Option<usize>,
    /// The radio goes silent this long into a key-up, and frames that end later are lost. The
    /// TNC does not notice: it stays keyed, and the channel counts as taken until it has finished.
    pub timeout_timer: Option<Duration>,
    /// The share of full frames that lose or change a byte between TNC and computer, where no
    /// checksum protects them. The sender's cable and the listener's each do half of the damage.
    pub serial_damage: f64,
    /// A TNC hands over what it has heard all at once, and only at multiples of this period
    /// since the channel was made. A period of zero holds nothing back.
    pub clump: Option<Duration>,
    /// A radio stays deaf for this long after its audio ends, as one does that is keyed by VOX. It
    /// misses every frame that begins in that time.
    pub hang: Duration,
    /// A modem takes this long for any frame, however short, whatever the bit rate.
    pub frame_time: Option<Duration>,
    /// A modem hands over a shorter frame filled up with zeros to this length, addresses included.
    pub pad_to: Option<usize>,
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
            buffer_bytes: None,
            keyup_frames: None,
            truncate: None,
            timeout_timer: None,
            serial_damage: 0.0,
            clump: None,
            hang: Duration::ZERO,
            frame_time: None,
            pad_to: None,
        }
    }
}

impl Settings {
    /// The bytes per second that UI frames of the best size could carry, with no protocol
    /// header, turnaround or wasted frame.
    pub fn capacity(&self) -> f64 {
        let rate = |info: usize| {
            let stuffed = (info + 18) as f64 * 8.0 * 63.0 / 62.0 + 8.0;
            let at_bitrate = stuffed / f64::from(self.bitrate);
            let seconds = self.frame_time.map_or(at_bitrate, |time| time.as_secs_f64());
            info as f64 / seconds * self.survival(info + 16)
        };
        (1..=self.paclen).map(rate).fold(0.0, f64::max)
    }

    /// The chance that a frame escapes bit errors on the air.
    pub(super) fn survival(&self, frame_len: usize) -> f64 {
        (1.0 - self.loss).powf(fullness(frame_len))
    }

    /// The chance that a frame is damaged on one of the two cables that it passes.
    pub(super) fn damage_per_cable(&self, frame_len: usize) -> f64 {
        self.serial_damage / 2.0 * fullness(frame_len)
    }
}

/// The length of a frame with its checksum, as a share of a full frame's.
fn fullness(frame_len: usize) -> f64 {
    (frame_len + 2) as f64 * 8.0 / FULL_FRAME_BITS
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
