//! How long a hub must allow for other stations' transmissions.

use crate::{
    codec::files::packet::Packet,
    protocol::{
        terms::BYTE_AT_1200,
        transmitter::{
            SpeedModel,
            net::errand::Route,
            speed::{FULL_FRAME, GENERATION},
        },
    },
};
use std::time::{Duration, Instant};

/// Two TNCs with Direwolf's settings each win the channel, key up and release it in this time.
const USUAL_TURNAROUND: Duration = Duration::from_millis(1500);
/// The measured turnaround is kept between these, whatever is heard.
const LEAST_TURNAROUND: Duration = Duration::from_millis(300);
const LONGEST_TURNAROUND: Duration = Duration::from_secs(8);
/// A slot is longer than its frames by this share of a turnaround. Half a turnaround is one station's
/// key-up with its mean wait for the channel. The rest is for a longer wait, so that about one slot in ten overruns.
const SLOT_MARGIN: f64 = 0.75;
/// The share of a turnaround for which a station is keyed without sending a frame.
const KEYED_SHARE: f64 = 0.27;
/// The air bytes of a knock.
const KNOCK_BYTES: usize = 27;
/// The air bytes of one digipeater's address.
const HOP_BYTES: usize = 7;

#[derive(Clone, Copy, Debug)]
pub(super) struct Timing {
    /// From the end of our last frame, had it gone at once, to the start of the reply's first.
    turnaround: Duration,
    byte: Duration,
    /// What even the shortest frame takes.
    least_frame: Duration,
    /// A quicker guess, if that is only a bound.
    hoped_byte: Option<Duration>,
    /// When a knock last said that the channel is quick.
    called_quick_at: Option<Instant>,
    /// When a knock or two frames of a burst last came, which would have shown that, and whether one has lately.
    tested_at: Option<Instant>,
    is_tested: bool,
    follows_data: bool,
    /// No one has been heard in the latest slots.
    were_slots_silent: bool,
    /// When we began to give the TNC what it may still be sending, and the air bytes of that.
    spoke_at: Instant,
    spoken: usize,
    spoken_frames: u32,
}

impl Timing {
    pub fn new(speed: &SpeedModel, now: Instant) -> Self {
        Self {
            turnaround: USUAL_TURNAROUND,
            byte: speed.cautious_byte(),
            least_frame: Duration::ZERO,
            hoped_byte: None,
            called_quick_at: None,
            tested_at: None,
            is_tested: false,
            follows_data: false,
            were_slots_silent: false,
            spoke_at: now,
            spoken: 0,
            spoken_frames: 0,
        }
    }

    pub fn set_speed(&mut self, speed: &SpeedModel, now: Instant) {
        let is_recent = |time: Option<Instant>| time.is_some_and(|time| now - time < GENERATION);
        self.byte = speed.cautious_byte();
        self.least_frame = speed.least_frame();
        if is_recent(self.called_quick_at) && !speed.is_measured() {
            self.byte = self.byte.min(BYTE_AT_1200);
        }
        self.hoped_byte = Some(speed.likely_byte()).filter(|&byte| byte < self.byte);
        self.is_tested = is_recent(self.tested_at);
    }

    /// Whether the channel may be much quicker than we allow for.
    pub fn is_in_doubt(&self) -> bool {
        self.hoped_byte.is_some()
    }

    /// Notes a packet for us.
    pub fn note_packet(&mut self, packet: &Packet, now: Instant) {
        let follows_data = std::mem::replace(&mut self.follows_data, packet.is_data());
        if matches!(packet, Packet::Knock(_)) || (follows_data && packet.is_data()) {
            self.tested_at = Some(now);
        }
        if matches!(packet, Packet::Knock(knock) if knock.is_quick) {
            self.called_quick_at = Some(now);
        }
    }

    /// A window that is too short for the channel costs less than one that is four times too long.
    pub fn for_window(self) -> Self {
        let hoped = self.hoped_byte.filter(|_| !self.is_tested);
        Self { byte: hoped.unwrap_or(self.byte), ..self }
    }

    pub fn note_sent(&mut self, bytes: usize, now: Instant) {
        if now >= self.spoken_until() {
            self.note_silence(now);
        }
        self.spoken += bytes;
        self.spoken_frames += 1;
    }

    /// Our frames are over, even if they have been quicker than the estimate.
    pub fn note_silence(&mut self, now: Instant) {
        (self.spoke_at, self.spoken, self.spoken_frames) = (now, 0, 0);
    }

    /// When all that we have given the TNC would be over, if it needed no time to key up.
    pub fn spoken_until(&self) -> Instant {
        self.spoke_at + self.airtime(self.spoken).max(self.least_frame * self.spoken_frames)
    }

    /// Learns from the first frame after a grant, which has `bytes`.
    pub fn note_reply(&mut self, bytes: usize, route: Route, now: Instant) {
        if route.hops() == 1 {
            // A sample that is far too long has waited for other traffic, or follows a lost frame.
            let sample = (now - self.spoken_until()).saturating_sub(self.airtime(bytes));
            let mean = (self.turnaround * 5 + sample.min(self.turnaround * 2)) / 6;
            self.turnaround = mean.clamp(LEAST_TURNAROUND, LONGEST_TURNAROUND);
        }
    }

    /// Most stations have missed their slots, which may have been too short for their radios.
    pub fn note_collisions(&mut self) {
        self.turnaround = (self.turnaround * 5 / 4).min(LONGEST_TURNAROUND);
    }

    /// Notes the end of a round of slots. If two in a row `are_silent`, the stations may need longer ones, in which to
    /// wait until our radio listens again.
    pub fn note_slots(&mut self, are_silent: bool) {
        if std::mem::replace(&mut self.were_slots_silent, are_silent) && are_silent {
            self.note_collisions();
        }
    }

    pub fn byte(&self) -> Duration {
        self.byte
    }

    /// The time of so many air bytes, in one frame or in full ones.
    pub fn airtime(&self, bytes: usize) -> Duration {
        let frames = self
            .least_frame
            .saturating_mul(bytes.div_ceil(FULL_FRAME).try_into().unwrap_or(u32::MAX));
        self.byte.saturating_mul(bytes.try_into().unwrap_or(u32::MAX)).max(frames)
    }

    pub fn turnaround(&self) -> Duration {
        self.turnaround
    }

    /// The time from our last frame until a station at the end of `route` has heard it.
    pub fn delivery(&self, route: Route, now: Instant) -> Duration {
        let keyup = self.turnaround / 2;
        keyup + (keyup + (self.spoken_until() - now)) * (route.hops() - 1)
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
        self.airtime(KNOCK_BYTES) * 2 + self.turnaround.mul_f64(KEYED_SHARE)
    }

    pub fn full_frame(&self) -> Duration {
        self.airtime(FULL_FRAME)
    }

    /// How long after its grant a station may take to be heard, even if its first frame is lost.
    pub fn first_frame(&self) -> Duration {
        self.turnaround + self.full_frame() * 2
    }
}
