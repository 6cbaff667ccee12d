//! What is known of a transfer's path before any data is sent.

use super::retry::Patience;
use crate::codec::files::{file_id::FileId, framing::Framing, packet::Packet};
use std::time::Duration;

/// The bits on the air for each byte. Stuffing adds a 62nd to random data, and a little is spare.
pub(super) const BITS_PER_BYTE: f64 = 8.15;
/// The slowest channel in common use. None is taken to be slower, unless the operator or an answer says so.
pub(super) const SLOWEST_BITRATE: u32 = 300;
/// Long enough for most headers and their answers at 300 bit/s, where a needless repeat takes 3.5 s.
const FIRST_WAIT: Duration = Duration::from_millis(5500);
/// Two key-ups with a TNC's usual delays.
const USUAL_TURNAROUND: Duration = Duration::from_millis(1600);
/// Twice that, for a TNC that is unlucky in winning the channel.
const SLOW_TURNAROUND: Duration = Duration::from_millis(3200);
/// An opening exchange that took this long has crossed a radio channel, where two key-ups with
/// the usual delays take 0.9 s. A quicker one may have crossed only a cable.
pub(super) const RADIO_ROUND_TRIP: Duration = Duration::from_secs(1);
/// No radio answers an opening this quickly: at 9600 bit/s its frames alone take longer.
const CABLE_ROUND_TRIP: Duration = Duration::from_millis(100);
/// A real answer waits for our key-up and for its own. A quarter of the opening exchange, up to
/// this, is less than they can take, and more than the gap between two frames of one key-up.
pub(super) const QUICKEST_TURNAROUND: Duration = Duration::from_millis(500);
/// A header with a short name and its answer, on the air.
const USUAL_OPENING_BYTES: u32 = 200;
/// The air time of a byte at the most common bit rate, rounded.
pub(crate) const BYTE_AT_1200: Duration = Duration::from_micros(6800);

/// The air time of a byte at this many bits per second.
pub(crate) fn byte_time_at(bitrate: u32) -> Duration {
    Duration::from_secs_f64(BITS_PER_BYTE / f64::from(bitrate.max(1)))
}

/// What is known about a transfer's path before it starts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Terms {
    pub id: FileId,
    pub patience: Patience,
    /// The bytes that each frame takes on the air beyond its information.
    pub overhead: usize,
    /// How often each frame is transmitted: once, and once for each digipeater.
    pub hops: u32,
    /// Our TNC is on a serial port.
    pub serial: bool,
    /// It can hear while it transmits.
    pub full_duplex: bool,
    /// The TX delay and tail that it has been told, together.
    pub keyup_delays: Duration,
    /// The channel's bits per second, if the operator has stated them.
    pub bitrate: Option<u32>,
    pub seed: u64,
}

impl Terms {
    pub fn nonce(&self) -> u16 {
        self.seed as u16
    }

    /// The wait for an answer, before any exchange has been timed.
    pub fn first_wait(&self) -> Duration {
        let at_stated_rate =
            self.byte_time().map(|byte| byte * USUAL_OPENING_BYTES + SLOW_TURNAROUND);
        FIRST_WAIT.min(self.patience.timeout).max(at_stated_rate.unwrap_or_default()) * self.hops
    }

    /// Whether our TNC sends what it is given at once in one key-up, and hears nothing meanwhile.
    /// A serial cable may be too slow for that.
    pub fn keys_up_once(&self) -> bool {
        !self.serial && !self.full_duplex
    }

    /// The air time of a byte at the stated bit rate.
    pub fn byte_time(&self) -> Option<Duration> {
        self.bitrate.map(byte_time_at)
    }

    /// The bytes that `packet` takes on the air.
    pub fn bytes_on_air(&self, packet: &Packet, framing: Framing) -> usize {
        self.overhead + packet.encoded_len(framing)
    }
}

/// The first exchange, and so the first thing known about the channel's speed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RoundTrip {
    /// The longest that it can have taken, since the answer may be to the copy before the last.
    pub elapsed: Duration,
    pub since_last_copy: Duration,
    /// On the air, both ways.
    pub bytes: usize,
    /// The time between the two copies of the answer, and the bytes of one on the air.
    pub pair: Option<(Duration, usize)>,
    /// The bytes of a repeat that may still be waiting in the TNC.
    pub repeated_bytes: usize,
    /// What an earlier exchange has shown of [`Self::quickest_answer`].
    pub known_quickest_answer: Duration,
}

/// What was known of a channel's speed before a second opening.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Precedent {
    pub slowest_byte: Duration,
    pub quickest_answer: Duration,
    /// As [`RoundTrip::pair`].
    pub pair: Option<(Duration, usize)>,
}

impl RoundTrip {
    /// A byte cannot take longer than this.
    pub fn slowest_byte(self) -> Duration {
        self.elapsed / self.bytes as u32
    }

    /// No true answer comes sooner after a burst has ended.
    pub fn quickest_answer(self) -> Duration {
        let on_radio = self.since_last_copy >= RADIO_ROUND_TRIP;
        let shown = if on_radio {
            QUICKEST_TURNAROUND.min(self.since_last_copy / 4)
        } else {
            Duration::ZERO
        };
        shown.max(self.known_quickest_answer)
    }

    /// Whether the exchange was too quick to have crossed a radio channel.
    pub fn shows_cable(self) -> bool {
        self.elapsed < CABLE_ROUND_TRIP
    }

    /// For a link that is known to be a cable. There a slow answer shows only that the other station
    /// was busy, and is no reason to doubt its quick ones.
    pub fn over_cable(self) -> Self {
        Self { since_last_copy: self.since_last_copy.min(CABLE_ROUND_TRIP), pair: None, ..self }
    }

    pub fn precedent(self) -> Precedent {
        Precedent {
            slowest_byte: self.slowest_byte(),
            quickest_answer: self.quickest_answer(),
            pair: self.pair,
        }
    }

    /// For a second opening, whose answer may be to something that was sent before it. Such an
    /// answer comes too soon, and so cannot show the channel to be faster than was known.
    pub fn no_faster_than(self, known: Precedent) -> Self {
        let elapsed = self.elapsed.max(known.slowest_byte * self.bytes as u32);
        Self {
            elapsed,
            known_quickest_answer: known.quickest_answer,
            pair: self.pair.max(known.pair),
            ..self
        }
    }

    /// A guess for timers: 1200 bit/s, unless the exchange rules that out.
    pub fn likely_byte(self) -> Duration {
        let beyond_turnaround = self.elapsed.saturating_sub(USUAL_TURNAROUND) / self.bytes as u32;
        self.slowest_byte().min(BYTE_AT_1200).max(beyond_turnaround)
    }
}

/// A measured bit rate as the one that modems have, if one is near.
pub(crate) fn nearest_usual_bitrate(measured: f64) -> f64 {
    const USUAL: [f64; 8] = [300.0, 600.0, 1200.0, 2400.0, 4800.0, 9600.0, 19_200.0, 38_400.0];
    /// As a share.
    const NEAR: f64 = 0.15;
    USUAL
        .into_iter()
        .find(|usual| (measured / usual - 1.0).abs() < NEAR)
        .unwrap_or(measured.round())
}
