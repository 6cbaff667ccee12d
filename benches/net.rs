//! Prints how long the jobs of a net take, by running `kissferry demo --net`.

#![allow(clippy::unwrap_used, clippy::print_stdout, reason = "a benchmark prints, or fails")]

use serde::Deserialize;
use std::process::Command;

const JOBS: [&str; 4] = ["reports", "rush", "bulletin", "urgent"];
const STATIONS: [u8; 3] = [5, 10, 30];
/// An odd number, so that the median is the time of a real run.
const SEEDS: usize = 9;

#[derive(Deserialize)]
struct Run {
    /// Missing if a station was not served.
    seconds: Option<f64>,
    floor_seconds: f64,
    longest_keyup_seconds: f64,
}

fn run(job: &str, stations: u8, layout: &str, seed: usize) -> Run {
    let flags = format!("--net={job} --stations={stations} --layout={layout} --seed={seed}");
    // The user's own settings, in a file or in variables, must not change the figures.
    let output = Command::new(env!("CARGO_BIN_EXE_kissferry"))
        .args(["demo", "--config=", "--json", "--bitrate=1200", "--loss=5%", "--tx-delay=300"])
        .args(flags.split(' '))
        .output()
        .unwrap();
    serde_json::from_slice(&output.stdout)
        .unwrap_or_else(|_| panic!("{flags}: {}", String::from_utf8_lossy(&output.stderr)))
}

/// The median time, in which a run that failed counts as the slowest, and how many did.
fn summary(runs: &[Run]) -> String {
    let mut times: Vec<_> = runs.iter().filter_map(|run| run.seconds).collect();
    times.sort_by(f64::total_cmp);
    let median = times.get(runs.len() / 2).map_or("-".to_owned(), |time| format!("{time:.0} s"));
    match runs.len() - times.len() {
        0 => median,
        failed => format!("{median} ({failed} of {} failed)", runs.len()),
    }
}

fn main() {
    println!("| Job | Stations | Floor | Open | Star | Longest key-up |");
    println!("|---|--:|--:|--:|--:|--:|");
    for job in JOBS {
        for stations in STATIONS {
            let [open, star] = ["open", "star"].map(|layout| {
                (1..=SEEDS).map(|seed| run(job, stations, layout, seed)).collect::<Vec<_>>()
            });
            let keyups = open.iter().chain(&star).map(|run| run.longest_keyup_seconds);
            println!(
                "| `{job}` | {stations} | {:.0} s | {} | {} | {:.1} s |",
                open[0].floor_seconds,
                summary(&open),
                summary(&star),
                keyups.fold(0.0, f64::max)
            );
        }
    }
}
