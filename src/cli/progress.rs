//! Showing a transfer: a bar on a terminal, an occasional log line elsewhere, then a summary.

use super::console::Console;
use crate::{
    Progress, Receipt, Transfer, TransferError,
    actors::now,
    codec::text::{clock, size},
};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::time::{Duration, Instant};
use tracing::{error, info};

const LOG_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug)]
pub(super) enum Direction {
    Sending,
    Receiving,
}

/// Shows `transfer` until it ends, and logs how it went.
pub(super) async fn follow(
    console: &Console,
    transfer: &mut Transfer,
    direction: Direction,
) -> Result<Receipt, TransferError> {
    follow_noting(console, transfer, direction, "").await
}

/// As [`follow`], with `note` after the other station's callsign.
pub(super) async fn follow_noting(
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
    let style = ProgressStyle::with_template("{prefix} [{wide_bar}] {msg}");
    let style = style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> ");
    let bar = ProgressBar::hidden().with_style(style).with_prefix(what.clone());
    let bar = console
        .bars
        .add(bar.with_message("waiting for an answer").with_finish(ProgressFinish::AndClear));
    if bar.is_hidden() {
        info!("{doing} {what}");
    }

    let (mut updates, began) = (transfer.progress(), now());
    let mut logged = began;
    let result = loop {
        let progress = *updates.borrow_and_update();
        bar.set_length(progress.size.max(1));
        bar.set_position(progress.done);
        if progress.done > progress.reused {
            let status = status(progress, began);
            if bar.is_hidden() && now() - logged >= LOG_INTERVAL {
                info!("{doing} {what}: {status}");
                logged = now();
            }
            bar.set_message(status);
        }
        tokio::select! {
            biased;
            result = transfer.finished() => break result,
            Ok(()) = updates.changed() => {}
        }
    };
    bar.finish_and_clear();
    console.bars.remove(&bar);
    match &result {
        Ok(receipt) => info!("{done} {what}: {receipt}"),
        Err(cause) => error!("{doing} {what} failed: {cause}"),
    }
    result
}

/// The rate is the mean so far: acknowledgements come in bursts, and a recent one would swing.
fn status(progress: Progress, began: Instant) -> String {
    let rate = progress.done.saturating_sub(progress.reused) as f64
        / (now() - began).as_secs_f64().max(0.001);
    let left =
        Duration::try_from_secs_f64(progress.size.saturating_sub(progress.done) as f64 / rate);
    let (done, all) = (size(progress.done), size(progress.size));
    format!("{done} of {all}, {}/s, {} left", size(rate as u64), clock(left.unwrap_or_default()))
}
