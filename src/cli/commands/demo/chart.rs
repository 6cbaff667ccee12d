//! Who was on the air when, as plain text: a row for each station, and time across.

use crate::load::net::Row;
use std::{
    fmt,
    ops::Range,
    time::{Duration, Instant},
};

pub(super) const LEGEND: &str =
    "In each column a station was on the air mostly (#), briefly (-), or in a collision (x).";

/// Room for a callsign without an SSID, and a space.
const MARGIN: usize = 7;
/// The columns from one mark of the time axis to the next, which leave room for its label.
const MARK_EVERY: u32 = 10;

pub(super) struct Chart<'a> {
    rows: &'a [Row],
    start: Instant,
    /// The time that one column stands for.
    step: Duration,
    columns: u32,
}

impl<'a> Chart<'a> {
    /// A chart whose lines are at most `width` long, unless that leaves no room for one mark.
    pub fn new(rows: &'a [Row], during: Range<Instant>, width: usize) -> Self {
        let marks = (width.saturating_sub(MARGIN) / MARK_EVERY as usize).max(1);
        let length = during.end - during.start;
        // The marks fall on whole seconds.
        let between_marks = (length.as_secs_f64() / marks as f64).ceil().max(1.0);
        let step = Duration::from_secs_f64(between_marks) / MARK_EVERY;
        let columns = length.div_duration_f64(step).ceil() as u32;
        Self { rows, start: during.start, step, columns }
    }

    fn cell(&self, row: &Row, column: u32) -> char {
        let start = self.start + self.step * column;
        let end = start + self.step;
        let overlap = |spans: &[Range<Instant>]| -> Duration {
            let within = |span: &Range<Instant>| {
                span.end.min(end).saturating_duration_since(span.start.max(start))
            };
            spans.iter().map(within).sum()
        };
        match overlap(&row.activity.keyups) {
            Duration::ZERO => ' ',
            _ if !overlap(&row.activity.collisions).is_zero() => 'x',
            keyed if keyed * 2 < self.step => '-',
            _ => '#',
        }
    }
}

impl fmt::Display for Chart<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for row in self.rows {
            let cells: String = (0..self.columns).map(|column| self.cell(row, column)).collect();
            let line = format!("{:MARGIN$}{cells}", row.callsign.to_string());
            writeln!(f, "{}", line.trim_end())?;
        }
        let spacing = MARK_EVERY as usize;
        let mark =
            |column| format!("{:spacing$}", format!("|{} s", (self.step * column).as_secs()));
        let axis: String = (0..self.columns).step_by(spacing).map(mark).collect();
        write!(f, "{:MARGIN$}{}", "", axis.trim_end())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::Activity;

    #[test]
    fn long_and_brief_keyups_and_collisions_are_told_apart() {
        let start = Instant::now();
        let span = |from, to| start + Duration::from_secs(from)..start + Duration::from_secs(to);
        let row = |callsign: &str, keyups, collisions| Row {
            callsign: callsign.parse().unwrap(),
            activity: Activity { keyups, collisions },
        };
        let rows = [
            row("W1AW", vec![span(0, 13), span(60, 80)], vec![span(65, 67)]),
            row("K1FAA", vec![span(21, 22), span(65, 66)], vec![span(65, 66)]),
            row("K2FAA", vec![], vec![]),
        ];
        let chart = Chart::new(&rows, span(0, 80), 30).to_string();
        let lines = [
            "W1AW   ###-           #x###",
            "K1FAA       -          x",
            "K2FAA",
            "       |0 s      |40 s",
        ];
        assert_eq!(chart, lines.join("\n"));
    }

    #[test]
    fn it_fits_the_width_whatever_the_length() {
        let start = Instant::now();
        for (millis, width) in [(1, 80), (61_300, 17), (880_001, 80), (36_000_000, 213)] {
            let during = start..start + Duration::from_millis(millis);
            let activity = Activity { keyups: vec![during.clone()], collisions: vec![] };
            let rows = [Row { callsign: "W1AW".parse().unwrap(), activity }];
            let chart = Chart::new(&rows, during, width).to_string();
            assert!(
                chart.lines().all(|line| (MARGIN + 1..=width).contains(&line.len())),
                "{chart}"
            );
        }
    }
}
