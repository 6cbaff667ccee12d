//! What is known of a transfer's path before any data is sent.

use super::retry::Patience;
use crate::codec::files::{file_id::FileId, framing::Framing, packet::Packet};
use std::time::Duration;

/// The bits on the air for each byte. Stuffing adds a 62nd to random data, and a little is spare.
const BITS_PER_BYTE: f64 = 8.15;
/// The slowest channel in common use. A slower one must show itself in the time that an exchange takes.
pub(super) const SLOWEST_BITRATE: u32 = 300;
/// Frames that seem to follow each other faster than this have been bunched by a cable or a busy computer.
pub(super) const FASTEST_BITRATE: u32 = 19_200;
/// What a TNC on a serial port is taken to hold, in bytes.
pub(super) const SMALL_BUFFER: usize = 3000;
/// What one on the network is taken to hold, in frames. Direwolf holds 100, and other packets may ride along.
pub(super) const LARGE_QUEUE: usize = 96;
/// Long enough for most headers and their answers at 300 bit/s, where a needless repeat takes 3.5 s.
const FIRST_WAIT: Duration = Duration::from_millis(5500);
/// Two key-ups with a TNC's usual delays.
pub(crate) const USUAL_TURNAROUND: Duration = Duration::from_millis(1600);
/// As much again is for bad luck in winning the channel.
pub(crate) const SLOW_TURNAROUND: Duration = USUAL_TURNAROUND.saturating_mul(2);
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
    /// Our TNC can hear while it transmits.
    pub full_duplex: bool,
    /// The channel's bits per second, if the operator has stated them.
    pub bitrate: Option<u32>,
    /// Tells the answers to this transfer from those to any other with the same station.
    pub nonce: u16,
    /// For poll tokens and jitter. No two transfers share it, since a token must not be predictable.
    pub seed: u64,
}

impl Terms {
    /// The wait for an answer, before any exchange has been timed.
    pub fn first_wait(&self) -> Duration {
        let at_stated_rate =
            self.byte_time().map(|byte| byte * USUAL_OPENING_BYTES + SLOW_TURNAROUND);
        FIRST_WAIT.min(self.patience.timeout).max(at_stated_rate.unwrap_or_default()) * self.hops
    }

    /// Stands in for an opening exchange that has not been timed, or has waited for other stations.
    pub fn usual_trip(&self) -> RoundTrip {
        RoundTrip {
            elapsed: self.first_wait() / 2,
            bytes: USUAL_OPENING_BYTES as usize,
            repeated_bytes: 0,
        }
    }

    /// Whether our TNC sends all the frames that it is given together in one key-up, and hears
    /// nothing meanwhile. A serial cable may feed it too slowly for that.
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

/// The opening exchange, from which a transfer's timers start.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RoundTrip {
    /// The longest that it can have taken, since the answer may be to the copy before the last.
    pub elapsed: Duration,
    /// On the air, both ways.
    pub bytes: usize,
    /// The bytes of a repeat that may still be waiting in the TNC.
    pub repeated_bytes: usize,
}

impl RoundTrip {
    /// A byte cannot take longer than this to cross the whole path.
    pub fn slowest_byte(self) -> Duration {
        self.elapsed / self.bytes as u32
    }
}

/// Rounds a measured bit rate to a usual modem's rate, if one is near.
pub(crate) fn nearest_usual_bitrate(measured: f64) -> f64 {
    const USUAL: [f64; 8] = [300.0, 600.0, 1200.0, 2400.0, 4800.0, 9600.0, 19_200.0, 38_400.0];
    /// The greatest difference, as a share of the usual rate.
    const NEAR: f64 = 0.15;
    USUAL
        .into_iter()
        .find(|usual| (measured / usual - 1.0).abs() < NEAR)
        .unwrap_or(measured.round())
}
