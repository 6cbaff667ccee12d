//! Showing a transfer: a bar on a terminal, an occasional log line elsewhere, then a summary.

use super::{
    advice::{RESUME, advice, can_resume},
    console::Console,
};
use crate::{
    FileOutcome, Progress, Receipt, Transfer, TransferError,
    actors::{
        files::transfer::Pace,
        now,
        station::activity::{Activity, Phase, REFRESH},
    },
    codec::text::{clock, size},
};
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use std::time::{Duration, Instant};
use tokio::{sync::watch, time::sleep};
use tracing::{error, info};

const LOG_INTERVAL: Duration = Duration::from_secs(30);
/// Narrow enough to leave the figures room on a screen of 80 columns.
const GAUGE_WIDTH: usize = 12;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Direction {
    Sending,
    Receiving,
}

/// How the log speaks of one direction.
struct Words {
    doing: &'static str,
    done: &'static str,
    preposition: &'static str,
}

impl Direction {
    fn words(self) -> Words {
        match self {
            Self::Sending => Words { doing: "sending", done: "sent", preposition: "to" },
            Self::Receiving => Words { doing: "receiving", done: "received", preposition: "from" },
        }
    }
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
    let what =
        format!("{} {} {}{note}", transfer.name(), direction.words().preposition, transfer.far_end);
    let mut meter = Meter::new(console, direction, &what);
    report(transfer, direction, note, advice, move |progress, activity| {
        meter.show(progress, &activity, "")
    })
    .await
}

/// A bar on a terminal, and an occasional line in the log elsewhere. Dropping it removes the bar.
pub(crate) struct Meter {
    bars: MultiProgress,
    bar: ProgressBar,
    /// What its lines in the log begin with.
    heading: String,
    pace: Pace,
    logged: Instant,
}

impl Meter {
    /// `what` names the files and the other end.
    pub fn new(console: &Console, direction: Direction, what: &str) -> Self {
        let Words { doing, .. } = direction.words();
        let style = ProgressStyle::with_template("{prefix} {wide_msg}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = ProgressBar::hidden().with_style(style).with_prefix(what.to_owned());
        let bar = console.bars.add(bar);
        let heading = format!("{doing} {what}");
        if bar.is_hidden() {
            info!("{heading}");
        }
        Self { bars: console.bars.clone(), bar, heading, pace: Pace::default(), logged: now() }
    }

    /// Shows `remark`, and then the figures of `progress` if data is moving, or else the `activity`.
    pub fn show(&mut self, progress: Progress, activity: &Activity, remark: &str) {
        let pace = self.pace.update(progress, now());
        let text = format!("{remark}{}", describe(progress, activity, pace));
        // Each unanswered try has a line of its own in the log.
        let is_due = now() - self.logged >= LOG_INTERVAL && activity.phase != Phase::Unanswered;
        if self.bar.is_hidden() && is_due {
            info!("{}: {text}", self.heading);
            self.logged = now();
        }
        self.bar.set_message(match progress.has_moved() {
            true => format!("[{}] {text}", gauge(progress)),
            false => text,
        });
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
        self.bars.remove(&self.bar);
    }
}

/// Logs what becomes of each file of `transfer` and then of the whole, with `advice` for a failure, and passes its
/// progress and its activity to `show`.
pub(crate) async fn report(
    transfer: &mut Transfer,
    direction: Direction,
    note: &str,
    advice: fn(&TransferError, Progress) -> &'static str,
    mut show: impl FnMut(Progress, Activity),
) -> Result<Receipt, TransferError> {
    let Words { doing, done, preposition, .. } = direction.words();
    let what = format!("{} {preposition} {}{note}", transfer.name(), transfer.far_end);
    let mut updates = transfer.progress();
    let mut unfinished = Unfinished(Some((format!("{doing} {what}"), updates.clone())));
    let peer = format!("{preposition} {}{note}", transfer.far_end);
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
        show(progress, transfer.activity());
        tokio::select! {
            biased;
            result = transfer.finished() => break result,
            Ok(()) = updates.changed() => {}
            () = sleep(REFRESH) => {}
        }
    };
    unfinished.0 = None;
    // A bar that `show` owns goes away before the last lines are logged.
    drop(show);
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

fn describe(progress: Progress, activity: &Activity, pace: Option<(f64, Duration)>) -> String {
    match activity.phase {
        _ if !progress.has_moved() => activity.detail.clone(),
        Phase::Transferring => status(progress, pace),
        _ => format!("{} of {}; {}", size(progress.done), size(progress.size), activity.detail),
    }
}

fn status(progress: Progress, pace: Option<(f64, Duration)>) -> String {
    let mut status = format!("{} of {}", size(progress.done), size(progress.size));
    if progress.in_flight > 0 {
        status += &format!(", {} on its way", size(progress.in_flight));
    }
    if let Some((rate, left)) = pace {
        status += &format!(", {} left at {}/s", clock(left), size(rate as u64));
    }
    status
}

#[cfg(test)]
mod tests {
    use super::*;

    fn progress(done: u64, in_flight: u64) -> Progress {
        Progress { done, in_flight, size: 1200, ..Progress::default() }
    }

    #[test]
    fn a_transfer_that_does_not_move_says_why() {
        let silent = Activity::new(Phase::Unanswered, "no answer");
        assert_eq!(describe(progress(0, 0), &silent, None), "no answer");
        assert_eq!(describe(progress(300, 0), &silent, None), "300 B of 1.2 KiB; no answer");
    }

    #[test]
    fn what_is_on_its_way_is_shown_beside_what_has_arrived() {
        let (mut pace, began) = (Pace::default(), Instant::now());
        let mut shown = |progress: Progress| {
            // Data begins to move after a minute in line.
            let time = Duration::from_secs(if progress.done == 0 { 60 } else { 63 });
            format!(
                "[{}] {}",
                gauge(progress),
                status(progress, pace.update(progress, began + time))
            )
        };
        assert_eq!(shown(progress(0, 250)), "[---         ] 0 B of 1.2 KiB, 250 B on its way");
        assert_eq!(
            shown(progress(300, 900)),
            "[===---------] 300 B of 1.2 KiB, 900 B on its way, 9 s left at 100 B/s"
        );
        assert_eq!(shown(progress(600, 0)), "[======      ] 600 B of 1.2 KiB, 3 s left at 200 B/s");
    }
}
