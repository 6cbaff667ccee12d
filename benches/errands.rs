//! Prints how long an operator's everyday jobs take, on the simulated clock.

#![allow(clippy::unwrap_used, clippy::print_stdout, reason = "a benchmark prints, or fails")]

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/scenarios/support/air.rs"]
mod air;
#[path = "../tests/scenarios/support/errands.rs"]
mod errands;

const SEEDS: u64 = 25;

fn main() {
    println!(
        "| Errand | Bytes on the air | 1200 bit/s | with 10% loss | 9600 bit/s | with 10% loss |"
    );
    println!("|---|--:|--:|--:|--:|--:|");
    for (errand, _) in errands::ERRANDS {
        let runs = [(1200, 0.0), (1200, 0.1), (9600, 0.0), (9600, 0.1)]
            .map(|(bitrate, loss)| errand.median(bitrate, loss, SEEDS));
        let times = runs.map(|(time, _)| format!("{:.1} s", time.as_secs_f64()));
        println!("| {errand:?} | {} | {} |", runs[0].1, times.join(" | "));
    }
}
