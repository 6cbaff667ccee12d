//! A listing as a table that fits the screen.

use crate::{ListEntry, cli::shell::console::print, codec::text::Printable};
use anyhow::ensure;
use std::io;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

const TIME_WIDTH: usize = 19;
const SIZE_WIDTH: usize = 10;
const GAP: usize = 2;
/// On a screen that would leave names less room than this, the times are left out.
const LEAST_NAME_WIDTH: usize = 16;
/// In a pipe every row stays one line, and names are padded no further than this.
const PIPED_NAME_WIDTH: usize = 80;

/// Fails after the table if the listing is not whole.
pub(super) fn show(entries: &[ListEntry]) -> anyhow::Result<()> {
    let screen =
        terminal_size::terminal_size_of(io::stdout()).map(|(columns, _)| usize::from(columns.0));
    lines(entries, screen).iter().try_for_each(print)?;
    let lacking: Vec<_> = entries
        .iter()
        .filter(|entry| entry.incomplete)
        .map(|entry| Printable(&entry.path).to_string())
        .collect();
    ensure!(
        lacking.is_empty(),
        "the listing is incomplete, since not all of {} could be read",
        lacking.join(", ")
    );
    Ok(())
}

/// A name that is too long for its column gets lines of its own, so that it can still be copied.
fn lines(entries: &[ListEntry], screen: Option<usize>) -> Vec<String> {
    let row = |entry: &ListEntry| {
        let size = entry.size.map_or_else(|| "-".to_owned(), |size| size.to_string());
        [Printable(&entry.path).to_string(), Printable(&entry.modified).to_string(), size]
    };
    let heading = ["Name", "Modified", "Size"].map(str::to_owned);
    let rows: Vec<_> = [heading].into_iter().chain(entries.iter().map(row)).collect();
    let size_width = rows.iter().map(|[.., size]| size.len()).fold(SIZE_WIDTH, usize::max);
    let with_times =
        screen.is_none_or(|screen| screen >= LEAST_NAME_WIDTH + TIME_WIDTH + size_width + 2 * GAP);
    let details_width = GAP + size_width + if with_times { GAP + TIME_WIDTH } else { 0 };
    let room = screen.map_or(PIPED_NAME_WIDTH, |screen| screen.saturating_sub(details_width));
    let name_width = rows
        .iter()
        .map(|[name, ..]| name.width())
        .filter(|&width| width <= room)
        .max()
        .unwrap_or(0);
    let mut lines = Vec::new();
    for [mut name, modified, size] in rows {
        if name.width() > name_width
            && let Some(screen) = screen
        {
            lines.extend(wrapped(&std::mem::take(&mut name), screen));
        }
        let padding = " ".repeat(name_width.saturating_sub(name.width()));
        let time = if with_times {
            format!("  {modified:TIME_WIDTH$.TIME_WIDTH$}")
        } else {
            String::new()
        };
        lines.push(format!("{name}{padding}{time}  {size:>size_width$}"));
    }
    lines
}

fn wrapped(text: &str, columns: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for c in text.chars() {
        match lines.last_mut().filter(|line| line.width() + c.width().unwrap_or(0) <= columns) {
            Some(line) => line.push(c),
            None => lines.push(c.into()),
        }
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entries() -> [ListEntry; 3] {
        ["a.txt".to_owned(), "天気予報.txt".to_owned(), "x".repeat(70)].map(|path| ListEntry {
            path,
            modified: "2026-12-21 09:55:25".into(),
            size: Some(3),
            incomplete: false,
        })
    }

    #[test]
    fn wide_and_long_names_keep_the_columns_in_line() {
        let expected = [
            "Name          Modified                   Size",
            "a.txt         2026-12-21 09:55:25           3",
            "天気予報.txt  2026-12-21 09:55:25           3",
            &"x".repeat(60),
            &"x".repeat(10),
            "              2026-12-21 09:55:25           3",
        ];
        assert_eq!(lines(&entries(), Some(60)), expected);
    }

    #[test]
    fn no_line_is_wider_than_the_screen_and_a_pipe_gets_one_for_each_entry() {
        for screen in 12..120 {
            assert!(
                lines(&entries(), Some(screen)).iter().all(|line| line.width() <= screen),
                "{screen}"
            );
        }
        assert_eq!(lines(&entries(), None).len(), 4);
    }
}
