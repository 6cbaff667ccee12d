//! JPEG, with Lepton's arithmetic coding in place of its Huffman coding.

use lepton_jpeg::{EnabledFeatures, SingleThreadPool, decode_lepton, encode_lepton};
use std::io::Cursor;

pub(super) fn is_one(start: &[u8]) -> bool {
    start.starts_with(&[0xff, 0xd8, 0xff])
}

/// One partition compresses best, and needs no threads.
fn settings() -> EnabledFeatures {
    EnabledFeatures {
        max_partitions: 1,
        max_processor_threads: 1,
        ..EnabledFeatures::compat_lepton_vector_write()
    }
}

pub(super) fn encode(jpeg: &[u8]) -> Option<Vec<u8>> {
    let mut packed = Cursor::new(Vec::new());
    encode_lepton(&mut Cursor::new(jpeg), &mut packed, &settings(), &SingleThreadPool::default())
        .ok()?;
    Some(packed.into_inner())
}

pub(super) fn decode(mut packed: &[u8]) -> Option<Vec<u8>> {
    let mut jpeg = Vec::new();
    decode_lepton(&mut packed, &mut jpeg, &settings(), &SingleThreadPool::default()).ok()?;
    Some(jpeg)
}
