//! What the state machines' tests start from.

use super::{
    Tick,
    fast::{OfferedFile, Path},
    retry::Patience,
    terms::{RoundTrip, Terms},
    transmitter::{Confirmation, Grant, Mark, Measurement, SpeedModel, Trust, USUAL_KEYUP},
};
use crate::codec::files::{
    classic::{Body, Header},
    fast::{
        Version,
        layout::Layout,
        offer::{Codec, Features, Offer, Packing},
    },
    file_id::FileId,
    packet::Packet,
};
use std::time::{Duration, Instant};

/// A direct path through a TNC on TCP, of unknown speed.
pub(super) fn terms() -> Terms {
    let (id, patience) = (FileId::nth(0), Patience::DEFAULT);
    Terms {
        id,
        patience,
        overhead: 19,
        hops: 1,
        serial: false,
        full_duplex: false,
        bitrate: None,
        nonce: 0x1234,
        seed: 0x1234,
    }
}

/// An uncompressed file of `len` bytes, to be sent with the default options.
pub(super) fn offered(len: u64) -> OfferedFile {
    let (terms, packing) = (terms(), Packing { codec: Codec::Stored, len, crc: 0 });
    let (name, nonce, features) = ("file".into(), terms.nonce, Features::NONE);
    let offer = Offer {
        name,
        size: len,
        md5: [0; 16],
        packing,
        nonce,
        features,
        modified: None,
        part: None,
    };
    OfferedFile {
        opening: None,
        terms,
        offer,
        layout: Layout::new(len).unwrap(),
        paclen: 256,
        window: None,
        stuffing: 1.0,
    }
}

/// The classic header that carries `offer`.
pub(super) fn header(offer: &Offer) -> Packet {
    let header = Header {
        timeout_seconds: 10,
        timeout_retries: 5,
        name: offer.name.clone(),
        size: offer.size,
        packed_size: offer.size,
        md5: offer.md5,
        base64: false,
        compressed: false,
        last_seq: 1 + offer.size.div_ceil(227) as u16,
        extension: Some(offer.extension()),
    };
    Packet::Classic(terms().id, Body::Header(header))
}

/// An opening exchange at 1200 bit/s, with a TNC's usual delays.
pub(super) fn round_trip() -> RoundTrip {
    RoundTrip { elapsed: Duration::from_millis(2400), bytes: 160, repeated_bytes: 0 }
}

/// What a port knows once that exchange has ended, with the two copies of its answer timed.
pub(super) fn speed(now: Instant) -> SpeedModel {
    let RoundTrip { elapsed, bytes, .. } = round_trip();
    let opening = Confirmation {
        witnessed: bytes,
        measurement: Some(Measurement::Pair { gap: Duration::from_millis(180), bytes: 26 }),
        ..Confirmation::new(Trust::Proof, Mark::default(), now, now + elapsed)
    };
    let mut speed = SpeedModel::new(None, now);
    speed.record(&opening, elapsed);
    speed
}

/// A whole transmission of the default length on that port, with no duty cycle.
pub(super) fn grant(now: Instant) -> Grant {
    Grant::whole(speed(now), USUAL_KEYUP)
}

/// The bit rate at which a byte takes just 10 ms, which keeps sums easy.
pub(super) const TEN_MS_BYTES: Option<u32> = Some(815);

/// A new path of version 2, with a turnaround of two seconds, on a port of this stated bit rate.
pub(super) fn new_path(offered: &OfferedFile, bitrate: Option<u32>) -> Path {
    let trip = RoundTrip { elapsed: Duration::from_secs(2), bytes: 0, repeated_bytes: 0 };
    Path::new(offered, Version::Two, trip, SpeedModel::new(bitrate, Instant::now()))
}

/// A timer that fires on a quiet channel.
pub(super) fn tick(now: Instant) -> Tick {
    Tick::quiet(now)
}
