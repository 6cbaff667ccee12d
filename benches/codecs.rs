//! How fast the codecs are. `cargo bench --bench codecs`
//!
//! The erasure code and the compressors are private, so they are measured through whole transfers
//! on the simulated clock, where all the time that passes is computation.

#![allow(clippy::unwrap_used, reason = "a failed step fails the benchmark")]

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/scenarios/support/air.rs"]
mod air;

use air::{Pair, call, lossy, random_bytes, simulate};
use bytes::BytesMut;
use divan::{Bencher, counter::BytesCount};
use kissferry::{Envelope, Frame, KissCodec, KissFrame, Protocol, SendOptions};
use tokio_util::codec::{Decoder, Encoder};

fn main() {
    divan::main();
}

fn frame() -> Frame {
    Frame::new(Envelope::new(call("N0CALL"), call("W1AW")), random_bytes(256, 1))
}

#[divan::bench]
fn kiss_round_trip(bencher: Bencher) {
    let (frame, mut codec, mut wire) =
        (KissFrame::data(0, frame().to_bytes()), KissCodec::default(), BytesMut::new());
    bencher.counter(BytesCount::new(frame.payload().len())).bench_local(|| {
        codec.encode(frame.clone(), &mut wire).unwrap();
        codec.decode(&mut wire).unwrap().unwrap()
    });
}

#[divan::bench]
fn ax25_round_trip(bencher: Bencher) {
    let frame = frame();
    bencher
        .counter(BytesCount::new(frame.to_bytes().len()))
        .bench(|| Frame::from_bytes(frame.to_bytes()).unwrap());
}

fn transfer(bencher: Bencher, content: &[u8], loss: f64, protocol: Protocol) {
    let mut options = SendOptions::default();
    options.protocol = protocol;
    bencher.counter(BytesCount::of_slice(content)).bench(|| {
        simulate(async { Pair::new(lossy(9600, loss, 1)).await.deliver(content, &options).await })
    });
}

/// Without loss no recovery symbol is made, so the difference is the erasure code.
#[divan::bench(args = [0.0, 0.3], sample_count = 5)]
fn erasure_code_at_loss(bencher: Bencher, loss: f64) {
    transfer(bencher, &random_bytes(500_000, 1), loss, Protocol::Fast);
}

/// zlib alone for the classic protocol; zlib and brotli for the fast one.
#[divan::bench(args = [Protocol::Classic, Protocol::Fast], sample_count = 5)]
fn compression_of_text(bencher: Bencher, protocol: Protocol) {
    transfer(bencher, include_bytes!("../Cargo.lock"), 0.0, protocol);
}
