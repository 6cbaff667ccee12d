//! Prints each protocol's share of the channel's capacity, on the simulated clock.
//!
//! `cargo bench --bench goodput -- docs/goodput.svg` also draws the chart.

#![allow(clippy::unwrap_used, clippy::print_stdout, reason = "a benchmark prints, or fails")]

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/scenarios/support/air.rs"]
mod air;
#[allow(dead_code, reason = "the tests use the floors")]
#[path = "../../tests/scenarios/support/channels.rs"]
mod channels;

mod chart;

use kissferry::SendOptions;

const SEEDS: u64 = 25;

fn main() {
    let row = |case: channels::Case| {
        let shares @ [classic, fast] =
            [air::classic(), SendOptions::default()].map(|options| case.median(&options, SEEDS));
        println!("| {} | {} | {classic:.2} | {fast:.2} |", case.name, case.len);
        chart::Point { bitrate: case.settings.bitrate, loss: case.settings.loss, shares }
    };
    println!("| Channel | Bytes | Classic | Fast |\n|---|--:|--:|--:|");
    let points: Vec<_> = channels::by_loss().into_iter().map(row).collect();
    for case in
        [channels::others(), channels::awkward(), channels::odd_modems()].into_iter().flatten()
    {
        row(case);
    }
    if let Some(path) = std::env::args().find(|argument| argument.ends_with(".svg")) {
        std::fs::write(path, chart::draw(&points)).unwrap();
    }
}
