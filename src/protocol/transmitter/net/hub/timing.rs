//! How long a hub must allow for other stations' transmissions.

use crate::protocol::transmitter::{SpeedModel, net::errand::Route};
use std::time::{Duration, Instant};

/// Two TNCs with Direwolf's settings each win the channel, key up and release it in this time.
const USUAL_TURNAROUND: Duration = Duration::from_millis(1500);
/// The measured turnaround is kept between these, whatever is heard.
const LEAST_TURNAROUND: Duration = Duration::from_millis(300);
const LONGEST_TURNAROUND: Duration = Duration::from_secs(8);
/// A slot is longer than its frames by this share of a turnaround. Half of that is one station's
/// key-up with its mean wait for the channel, and the rest is for a longer wait than that.
const SLOT_MARGIN: f64 = 0.64;
/// The share of a turnaround for which a station is keyed without sending a frame.
const KEYED_SHARE: f64 = 0.27;
/// The air bytes of a knock, and of a frame with 256 bytes of information.
const KNOCK_BYTES: usize = 27;
const FULL_FRAME: usize = 275;
/// The air bytes of one digipeater's address.
const HOP_BYTES: usize = 7;

#[derive(Debug)]
pub(super) struct Timing {
    /// From the end of our last frame, had it gone at once, to the start of the reply's first.
    turnaround: Duration,
    byte: Duration,
    /// The same, or the bound while the speed has not been measured.
    longest_byte: Duration,
    /// When a frame was last heard, and the least time for each byte that any has taken after the one before.
    heard_at: Instant,
    quickest_byte: Duration,
    /// How many frames of its burst were to follow the last frame.
    to_follow: Option<u16>,
    /// Two frames of a burst have come in a row, so the quickest byte is near the true one.
    is_timed: bool,
    /// When all that we have given the TNC would be over, if it needed no time to key up.
    spoken_until: Instant,
}

impl Timing {
    pub fn new(speed: &SpeedModel, now: Instant) -> Self {
        let byte = speed.likely_byte();
        Self {
            turnaround: USUAL_TURNAROUND,
            byte,
            longest_byte: byte,
            heard_at: now,
            quickest_byte: Duration::MAX,
            to_follow: None,
            is_timed: false,
            spoken_until: now,
        }
    }

    pub fn set_speed(&mut self, speed: &SpeedModel) {
        self.byte = speed.likely_byte();
        let bound = speed.longest_byte().min(self.quickest_byte).max(self.byte);
        self.longest_byte = if speed.is_measured() { self.byte } else { bound };
        if self.is_timed {
            self.byte = self.longest_byte;
        }
    }

    pub fn note_sent(&mut self, bytes: usize, now: Instant) {
        self.spoken_until = self.spoken_until.max(now) + self.airtime(bytes);
    }

    pub fn note_heard(&mut self, bytes: usize, to_follow: Option<u16>, now: Instant) {
        let before = std::mem::replace(&mut self.to_follow, to_follow);
        self.is_timed |= to_follow.is_some_and(|left| before == Some(left + 1));
        let gap = now - std::mem::replace(&mut self.heard_at, now);
        self.quickest_byte = self.quickest_byte.min(gap / bytes.max(1) as u32);
    }

    pub fn longest_airtime(&self, bytes: usize) -> Duration {
        self.longest_byte * bytes as u32
    }

    /// How much longer than their estimate two more frames of `bytes` may take on the air.
    pub fn doubt(&self, bytes: usize) -> Duration {
        self.longest_airtime(bytes * 2).saturating_sub(self.airtime(bytes * 2))
    }

    /// Our frames are over, even if they have been quicker than the estimate.
    pub fn note_silence(&mut self, now: Instant) {
        self.spoken_until = self.spoken_until.min(now);
    }

    pub fn spoken_until(&self) -> Instant {
        self.spoken_until
    }

    /// Learns from the first frame after a grant, which has `bytes`.
    pub fn note_reply(&mut self, bytes: usize, route: Route, now: Instant) {
        if route.hops() == 1 {
            // A sample that is far too long has waited for other traffic, or follows a lost frame.
            let sample = (now - self.spoken_until).saturating_sub(self.airtime(bytes));
            let mean = (self.turnaround * 5 + sample.min(self.turnaround * 2)) / 6;
            self.turnaround = mean.clamp(LEAST_TURNAROUND, LONGEST_TURNAROUND);
        }
    }

    /// Most stations have missed their slots, which may have been too short for their radios.
    pub fn note_collisions(&mut self) {
        self.turnaround = (self.turnaround * 5 / 4).min(LONGEST_TURNAROUND);
    }

    pub fn airtime(&self, bytes: usize) -> Duration {
        self.byte.saturating_mul(bytes.try_into().unwrap_or(u32::MAX))
    }

    pub fn turnaround(&self) -> Duration {
        self.turnaround
    }

    /// The time from our last frame until a station at the end of `route` has heard it.
    pub fn delivery(&self, route: Route, now: Instant) -> Duration {
        let keyup = self.turnaround / 2;
        keyup + (keyup + (self.spoken_until - now)) * (route.hops() - 1)
    }

    /// The length of a slot for so many air bytes.
    pub fn slot(&self, bytes: usize, route: Route) -> Duration {
        let bytes = bytes + HOP_BYTES * (route.hops() as usize - 1);
        (self.airtime(bytes) + self.turnaround.mul_f64(SLOT_MARGIN)) * route.hops()
    }

    pub fn knock_slot(&self, route: Route) -> Duration {
        self.slot(KNOCK_BYTES, route)
    }

    /// Two knocks of stations that cannot hear each other collide if they begin within this time.
    pub fn knock_clash(&self) -> Duration {
        self.airtime(KNOCK_BYTES * 2) + self.turnaround.mul_f64(KEYED_SHARE)
    }

    pub fn full_frame(&self) -> Duration {
        self.airtime(FULL_FRAME)
    }

    /// How long after its grant a station may take to be heard, even if its first frame is lost.
    pub fn first_frame(&self) -> Duration {
        self.turnaround + self.longest_byte * (FULL_FRAME * 2) as u32
    }
}
