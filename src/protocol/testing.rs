//! What the state machines' tests start from.

use super::{fast::Cargo, opening::Terms, retry::Patience};
use crate::codec::{
    classic::{Body, Header},
    file_id::FileId,
    layout::Layout,
    offer::{Codec, Features, Offer, Packing},
    packet::Packet,
};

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
        keyup_delays: std::time::Duration::ZERO,
        bitrate: None,
        seed: 0x1234,
    }
}

/// An uncompressed file of `len` bytes, to be sent with the default options.
pub(super) fn cargo(len: u64) -> Cargo {
    let (terms, packing) = (terms(), Packing { codec: Codec::Stored, len, crc: 0 });
    let (name, nonce, features) = ("file".into(), terms.nonce(), Features::NONE);
    let offer = Offer { name, size: len, md5: [0; 16], packing, nonce, features };
    Cargo {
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
