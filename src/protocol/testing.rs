//! What the state machines' tests start from.

use super::{Grant, Tick, keyup::Backlog, terms::RoundTrip};
use super::{fast::OfferedFile, retry::Patience, terms::Terms};
use crate::codec::files::{
    classic::{Body, Header},
    fast::{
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
        keyup_delays: Duration::ZERO,
        bitrate: None,
        seed: 0x1234,
    }
}

/// An uncompressed file of `len` bytes, to be sent with the default options.
pub(super) fn offered(len: u64) -> OfferedFile {
    let (terms, packing) = (terms(), Packing { codec: Codec::Stored, len, crc: 0 });
    let (name, nonce, features) = ("file".into(), terms.nonce(), Features::NONE);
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
    let (elapsed, pair) = (Duration::from_millis(2400), Some((Duration::from_millis(180), 26)));
    RoundTrip {
        elapsed,
        since_last_copy: elapsed,
        bytes: 160,
        pair,
        repeated_bytes: 0,
        known_quickest_answer: Duration::ZERO,
    }
}

/// A whole transmission of the default length, with no duty cycle.
pub(super) fn grant(now: Instant) -> Grant {
    let max_keyup = Duration::from_secs(30);
    Grant { max_keyup, backlog: Backlog::empty(now), length: max_keyup, budget: Duration::MAX }
}

/// A timer that fires on a quiet channel.
pub(super) fn tick(now: Instant) -> Tick {
    Tick { now, traffic: None, in_burst: false }
}
