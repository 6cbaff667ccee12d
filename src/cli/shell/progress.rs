//! Showing a transfer: a bar on a terminal, an occasional log line elsewhere, then a summary.

use super::{
    advice::{RESUME, advice, can_resume},
    console::Console,
};
use crate::{
    FileOutcome, Progress, Receipt, Transfer, TransferError,
    actors::now,
    codec::text::{clock, size},
};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::time::Duration;
use tokio::sync::watch;
use tracing::{error, info};

const LOG_INTERVAL: Duration = Duration::from_secs(30);
/// Narrow enough to leave the figures room on a screen of 80 columns.
const GAUGE_WIDTH: usize = 12;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Direction {
    Sending,
    Receiving,
}

/// Shows `transfer` until it ends, and logs how it went.
pub(crate) async fn follow(
    console: &Console,
    transfer: &mut Transfer,
    direction: Direction,
) -> Result<Receipt, TransferError> {
    follow_noting(console, transfer, direction, "").await
}

/// As [`follow`], with `note` after the other station's callsign.
pub(crate) async fn follow_noting(
    console: &Console,
    transfer: &mut Transfer,
    direction: Direction,
    note: &str,
) -> Result<Receipt, TransferError> {
    let (doing, done, preposition) = match direction {
        Direction::Sending => ("sending", "sent", "to"),
        Direction::Receiving => ("receiving", "received", "from"),
    };
    let what = format!("{} {preposition} {}{note}", transfer.name(), transfer.peer());
    let style = ProgressStyle::with_template("{prefix} {wide_msg}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    let waiting = match direction {
        Direction::Sending => "waiting for an answer",
        Direction::Receiving => "waiting for data",
    };
    let bar = ProgressBar::hidden().with_style(style).with_prefix(what.clone());
    let bar = console.bars.add(bar.with_message(waiting).with_finish(ProgressFinish::AndClear));
    if bar.is_hidden() {
        info!("{doing} {what}");
    }

    let mut updates = transfer.progress();
    let began = now();
    let mut logged = began;
    let mut unfinished = Unfinished(Some((format!("{doing} {what}"), updates.clone())));
    let peer = format!("{preposition} {}{note}", transfer.peer());
    let mut is_batch = false;
    let mut log_files = |transfer: &mut Transfer, progress| {
        for FileOutcome { name, result } in transfer.finished_files() {
            is_batch = true;
            match result {
                Ok(receipt) => info!("{done} {name} {peer}: {}", receipt.within_batch()),
                Err(cause) => {
                    error!("{doing} {name} {peer} failed: {cause}{}", advice(&cause, progress))
                }
            }
        }
    };
    let result = loop {
        let progress = *updates.borrow_and_update();
        log_files(transfer, progress);
        if progress.done > progress.reused || progress.in_flight > 0 {
            let status = status(progress, now() - began);
            if bar.is_hidden() && now() - logged >= LOG_INTERVAL {
                info!("{doing} {what}: {status}");
                logged = now();
            }
            bar.set_message(format!("[{}] {status}", gauge(progress)));
        }
        tokio::select! {
            biased;
            result = transfer.finished() => break result,
            Ok(()) = updates.changed() => {}
        }
    };
    unfinished.0 = None;
    bar.finish_and_clear();
    console.bars.remove(&bar);
    log_files(transfer, *updates.borrow());
    match &result {
        Ok(Receipt { size: all, reused, elapsed, .. }) if is_batch => {
            info!(
                "finished {what} in {}: {} of {} was new",
                clock(*elapsed),
                size(all.saturating_sub(*reused)),
                size(*all)
            )
        }
        Ok(receipt) => info!("{done} {what}: {receipt}"),
        Err(cause) => error!("{doing} {what} failed: {cause}{}", advice(cause, *updates.borrow())),
    }
    result
}

/// What a transfer is and how far it has come, to be logged if a signal stops it.
struct Unfinished(Option<(String, watch::Receiver<Progress>)>);

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let Some((what, progress)) = &self.0
            && can_resume(*progress.borrow())
        {
            info!("stopped {what}{RESUME}");
        }
    }
}

/// `=` for what has arrived, and `-` for what is on its way.
fn gauge(Progress { done, in_flight, size, .. }: Progress) -> String {
    let columns = |bytes: u64| bytes as f64 / size.max(1) as f64 * GAUGE_WIDTH as f64;
    let arrived = columns(done) as usize;
    let sent = if in_flight > 0 { columns(done + in_flight).ceil() as usize } else { arrived };
    format!("{:<GAUGE_WIDTH$.GAUGE_WIDTH$}", "=".repeat(arrived) + &"-".repeat(sent - arrived))
}

fn status(progress: Progress, elapsed: Duration) -> String {
    let mut status = format!("{} of {}", size(progress.done), size(progress.size));
    if progress.in_flight > 0 {
        status += &format!(", {} on its way", size(progress.in_flight));
    }
    if let Some((rate, left)) = progress.pace(elapsed) {
        status += &format!(", {} left at {}/s", clock(left), size(rate as u64));
    }
    status
}

#[cfg(test)]
mod tests {
    use super::*;

    fn progress(done: u64, in_flight: u64) -> Progress {
        Progress { done, in_flight, size: 1200, reused: 0, resumable: false }
    }

    #[test]
    fn what_is_on_its_way_is_shown_beside_what_has_arrived() {
        let shown = |progress| {
            format!("[{}] {}", gauge(progress), status(progress, Duration::from_secs(3)))
        };
        assert_eq!(shown(progress(0, 250)), "[---         ] 0 B of 1.2 KiB, 250 B on its way");
        assert_eq!(
            shown(progress(300, 900)),
            "[===---------] 300 B of 1.2 KiB, 900 B on its way, 9 s left at 100 B/s"
        );
        assert_eq!(shown(progress(600, 0)), "[======      ] 600 B of 1.2 KiB, 3 s left at 200 B/s");
    }
}
