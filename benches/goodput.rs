//! Prints each protocol's share of the channel's capacity, on the simulated clock.

#![allow(clippy::unwrap_used, clippy::print_stdout, reason = "a benchmark prints, or fails")]

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/scenarios/air.rs"]
mod air;
#[path = "../tests/scenarios/yardstick.rs"]
mod yardstick;

use kissferry::SendOptions;

const SEEDS: u64 = 25;

fn main() {
    println!("| Channel | Bytes | Classic | Fast | Floor |\n|---|--:|--:|--:|--:|");
    for case in yardstick::by_loss().into_iter().chain(yardstick::others()) {
        let [classic, fast] =
            [air::classic(), SendOptions::default()].map(|options| case.median(&options, SEEDS));
        println!("| {} | {} | {classic:.2} | {fast:.3} | {:.2} |", case.name, case.len, case.floor);
    }
}
