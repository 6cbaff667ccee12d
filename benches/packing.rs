//! Prints how long packing takes on this computer, beside the air time that it saves at 9600 bit/s.
//!
//! The kinds of content are those that cost each compressor the most for what it gains.

#![allow(clippy::unwrap_used, clippy::print_stdout, reason = "a benchmark prints, or fails")]

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/scenarios/support/air.rs"]
mod air;

use air::{Pair, lossy, simulate};
use fastrand::Rng;
use kissferry::SendOptions;
use std::{
    sync::{Arc, OnceLock},
    time::Instant,
};

/// The largest that each effort is used for.
const SIZES: [usize; 4] = [2 * 1024, 64 * 1024, 256 * 1024, 1024 * 1024];

/// Noise from so many different bytes.
fn noise(symbols: u16, len: usize) -> Vec<u8> {
    let mut rng = Rng::with_seed(1);
    (0..len).map(|_| rng.u16(..symbols) as u8).collect()
}

fn kinds(len: usize) -> Vec<(String, Vec<u8>)> {
    let mut rng = Rng::with_seed(1);
    let words: Vec<_> = include_str!("../README.md").split_inclusive(' ').collect();
    let text = std::iter::repeat_with(|| words[rng.usize(..words.len())])
        .flat_map(str::bytes)
        .take(len)
        .collect();
    let mut sparse = vec![0; len];
    (0..len / 200).for_each(|_| sparse[rng.usize(..len)] = 1);
    let noises = [256, 250, 240, 200, 128, 64, 2]
        .map(|symbols| (format!("Noise of {symbols} symbols"), noise(symbols, len)));
    noises.into_iter().chain([("Text".into(), text), ("Nearly all zeros".into(), sparse)]).collect()
}

/// The real seconds until the first frame, and the simulated seconds on the air.
fn send(content: &[u8], compress: bool) -> (f64, f64) {
    simulate(async {
        let (pair, mut options) = (Pair::new(lossy(9600, 0.0, 1)).await, SendOptions::default());
        options.compress = compress;
        let (began, first_frame) = (Instant::now(), Arc::new(OnceLock::new()));
        let noted = Arc::clone(&first_frame);
        pair.record(move |_| {
            noted.get_or_init(Instant::now);
            true
        });
        pair.deliver(content, &options).await;
        (
            (*first_frame.get().unwrap() - began).as_secs_f64(),
            pair.channel.totals().airtime.as_secs_f64(),
        )
    })
}

fn main() {
    println!(
        "| Content | Bytes | Packing | Air time saved | Air time unpacked |\n|---|--:|--:|--:|--:|"
    );
    for len in SIZES {
        for (kind, content) in kinds(len) {
            let [(copying, plain), (packing, packed)] =
                [false, true].map(|compress| send(&content, compress));
            println!(
                "| {kind} | {len} | {:.2} s | {:.1} s | {plain:.0} s |",
                (packing - copying).max(0.0),
                plain - packed
            );
        }
    }
}
