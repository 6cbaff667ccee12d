//! How a session tells its [`Transfer`] and the metrics what is happening.

use super::{FileOutcome, Milestones, Progress, Receipt, SharedOutcome, Transfer, TransferError};
use crate::{
    actors::{
        files::{options::Protocol, stall::StallWatch},
        link::{Link, WeakLink},
        lock, now,
        station::{activity::Doing, channel::NewFile},
    },
    codec::{
        ax25::callsign::Callsign,
        files::{parcel::Route, priority::Priority},
        text::Printable,
    },
    store::destination::Kept,
    telemetry::{self, Carrier, Direction, Outcome, Presence},
};
use std::{
    ops::Range,
    path::PathBuf,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};
use tokio::{sync::watch, time::timeout};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

const WHOLE: Range<f64> = 0.0..1.0;
/// A disk that stalls for longer than this must not make the sender give up a file that is saved.
const WITNESS_PATIENCE: Duration = Duration::from_secs(5);

impl Transfer {
    /// The two ends of a new transfer, which ends when `link` closes.
    pub(crate) fn new(
        link: &Link,
        direction: Direction,
        peer: Callsign,
        name: &str,
    ) -> (Self, Reporter) {
        let cancel = link.stop_token();
        let reporter = Reporter {
            progress: watch::Sender::default(),
            outcome: SharedOutcome::default(),
            began: now(),
            link: link.downgrade(),
            peer,
            direction,
            protocol: Protocol::Auto,
            renamed_to: None,
            was_held: false,
            note: None,
            route: None,
            files: Arc::default(),
            span: WHOLE,
            presence: Some(Presence::session(direction)),
            cancel: cancel.clone(),
            declined: Arc::default(),
            milestones: Milestones::new(),
            stall_watch: StallWatch::new(cancel.clone()),
            witnesses: TaskTracker::new(),
        };
        let transfer = Self {
            link: link.downgrade(),
            peer,
            name: Printable(name).to_string(),
            priority: Priority::Ordinary,
            cover: None,
            is_passing_through: false,
            far_end: peer.to_string(),
            progress: reporter.progress.subscribe(),
            outcome: reporter.outcome.clone(),
            files: Arc::clone(&reporter.files),
            files_seen: 0,
            cancel,
            declined: Arc::clone(&reporter.declined),
            milestones: reporter.milestones.clone(),
            stall_watch: reporter.stall_watch.clone(),
            witnesses: reporter.witnesses.clone(),
        };
        (transfer, reporter)
    }
}

/// The session's end of a [`Transfer`].
pub(crate) struct Reporter {
    progress: watch::Sender<Progress>,
    outcome: SharedOutcome,
    began: Instant,
    link: WeakLink,
    peer: Callsign,
    direction: Direction,
    /// Auto until it is settled.
    pub protocol: Protocol,
    pub renamed_to: Option<String>,
    pub was_held: bool,
    pub note: Option<String>,
    /// The way by which an incoming message has come.
    pub route: Option<Route>,
    files: Arc<Mutex<Vec<FileOutcome>>>,
    /// The shares of the whole at which the present part starts and ends.
    span: Range<f64>,
    /// Counts the session in the metrics. `None` for a batch whose own transfers are counted in its place.
    presence: Option<Presence>,
    pub cancel: CancellationToken,
    declined: Arc<AtomicBool>,
    pub milestones: Milestones,
    stall_watch: StallWatch,
    witnesses: TaskTracker,
}

impl Reporter {
    /// The transfer's time counts from here.
    pub fn begin(&mut self, size: u64) {
        self.began = now();
        self.set_size(size);
    }

    /// The file has been on the air since `time`, if that is earlier, as it is when it is overheard.
    pub fn count_from(&mut self, time: Instant) {
        self.began = self.began.min(time);
    }

    pub fn set_size(&self, size: u64) {
        self.progress.send_modify(|progress| progress.size = size);
    }

    /// From now on, shares are of the part that stands for these bytes.
    pub fn begin_part(&mut self, bytes: Range<u64>) {
        let size = self.progress.borrow().size.max(1) as f64;
        self.span = (bytes.start as f64 / size).min(1.0)..(bytes.end as f64 / size).min(1.0);
        self.set_share(0.0);
    }

    /// Shares are of the whole file again.
    pub fn end_parts(&mut self) {
        self.span = WHOLE;
    }

    /// Keeps this transfer out of the metrics, since it only sums up other transfers, which are counted.
    pub fn omit_from_metrics(&mut self) {
        self.presence = None;
    }

    /// The station whose files it brings.
    pub fn originator(&self) -> Callsign {
        self.route.as_ref().map_or(self.peer, Route::origin)
    }

    pub fn doing(&self) -> Doing {
        self.progress.borrow().doing
    }

    pub fn set_doing(&self, doing: Doing) {
        self.progress
            .send_if_modified(|progress| std::mem::replace(&mut progress.doing, doing) != doing);
    }

    /// Counts so many more `bytes` of data on the air.
    pub fn count_on_air(&self, bytes: u64) {
        self.progress.send_if_modified(|progress| {
            progress.on_air += bytes;
            bytes > 0
        });
    }

    /// Shows the progress of a transfer that stands for `bytes` of this one.
    pub fn mirror(&mut self, inner: Progress, bytes: Range<u64>) {
        self.set_doing(inner.doing);
        self.begin_part(bytes);
        self.set_resumable(inner.resumable);
        self.set_shares(
            inner.done as f64 / inner.size.max(1) as f64,
            inner.in_flight as f64 / inner.size.max(1) as f64,
        );
    }

    /// The receipt for one file of a batch, as of now.
    pub fn receipt(&self, size: u64, held: bool) -> Receipt {
        let reused = if held { size } else { 0 };
        Receipt {
            size,
            elapsed: now() - self.began,
            saved_as: None,
            protocol: self.protocol,
            reused,
            renamed_to: None,
            was_held: held,
            note: None,
            kept_as: None,
        }
    }

    /// The same for a file that has been received here, or refused for a reason.
    pub fn outcome_of(
        &self,
        size: u64,
        result: Result<Kept, String>,
    ) -> Result<Receipt, TransferError> {
        let Kept { path, older, held } = result.map_err(TransferError::Unsuitable)?;
        Ok(Receipt { saved_as: path, kept_as: older, ..self.receipt(size, held) })
    }

    pub fn note_file(&self, name: &str, result: Result<Receipt, TransferError>) {
        self.count(&result);
        self.hand_on(&result);
        let reused = result.as_ref().map_or(0, |receipt| receipt.reused);
        lock(&self.files).push(FileOutcome { name: Printable(name).to_string(), result });
        self.progress.send_modify(|progress| progress.reused += reused);
    }

    /// What to tell the other station of `error`, if it does not know already.
    pub fn reason_for_peer(&self, error: &TransferError) -> Option<String> {
        match error {
            TransferError::Cancelled if self.declined.load(Ordering::Relaxed) => {
                Some("its operator has cancelled it".to_owned())
            }
            _ => error.reason_for_peer(),
        }
    }

    pub fn set_resumable(&self, resumable: bool) {
        self.progress.send_modify(|progress| progress.resumable = resumable);
    }

    pub fn set_share(&self, share: f64) {
        self.set_shares(share, 0.0);
    }

    /// Notes the share of the file that has arrived, and the share that is on its way.
    pub fn set_shares(&self, arrived: f64, on_its_way: f64) {
        self.progress.send_if_modified(|progress| {
            let width = self.span.end - self.span.start;
            let done = (progress.size as f64 * (self.span.start + arrived * width)) as u64;
            let in_flight = (progress.size as f64 * (on_its_way * width)) as u64;
            if done > progress.done {
                self.stall_watch.note_progress();
            }
            let updated = Progress { done, in_flight, ..*progress };
            std::mem::replace(progress, updated) != updated
        });
    }

    pub fn set_reused(&self, share: f64) {
        self.progress
            .send_modify(|progress| progress.reused = (progress.size as f64 * share) as u64);
        self.set_share(share);
    }

    /// Notes that the receiver has this very file already.
    pub fn set_held(&mut self) {
        self.was_held = true;
        self.set_reused(1.0);
    }

    pub fn succeed(&mut self, saved_as: Option<PathBuf>) {
        self.succeed_with(Kept { path: saved_as, ..Kept::default() });
    }

    pub fn succeed_with(&mut self, kept: Kept) {
        self.end_parts();
        self.set_share(1.0);
        let Progress { size, reused, .. } = *self.progress.borrow();
        self.finish(Ok(Receipt {
            size,
            elapsed: now() - self.began,
            saved_as: kept.path,
            kept_as: kept.older,
            protocol: self.protocol,
            reused,
            renamed_to: self.renamed_to.clone(),
            note: self.note.clone(),
            was_held: self.was_held || kept.held,
        }));
    }

    /// Waits until each [witness](Transfer::witness) has recorded the end.
    pub async fn witnessed(&self) {
        self.witnesses.close();
        let _ = timeout(WITNESS_PATIENCE, self.witnesses.wait()).await;
    }

    pub fn fail(&mut self, error: TransferError) {
        self.finish(Err(error));
    }

    fn finish(&mut self, outcome: Result<Receipt, TransferError>) {
        if !self.milestones.over.is_cancelled() {
            // A batch has counted each of its files.
            if outcome.is_err() || lock(&self.files).is_empty() {
                self.count(&outcome);
            }
            self.hand_on(&outcome);
            *lock(&self.outcome) = Some(outcome);
            self.milestones.over.cancel();
        }
    }

    /// Tells the port's hook of a file that is newly saved. That comes before the transfer shows the file, so a program
    /// that has seen the end of the transfer can wait for what the hook has started.
    fn hand_on(&self, outcome: &Result<Receipt, TransferError>) {
        if let Ok(Receipt { saved_as: Some(path), was_held: false, kept_as, .. }) = outcome
            && let Some(link) = self.link.upgrade()
            && let Some(hook) = link.channel().on_saved.get()
        {
            let from = self.originator();
            let through = self.route.as_ref().map(|it| it.relays().clone()).unwrap_or_default();
            hook(NewFile { path, from, through, older: kept_as.as_deref() });
        }
    }

    fn count(&self, outcome: &Result<Receipt, TransferError>) {
        if self.presence.is_none() || outcome.as_ref().is_err_and(TransferError::asks_for_parcel) {
            return;
        }
        let carrier = match self.protocol {
            Protocol::Auto => Carrier::None,
            Protocol::Classic => Carrier::Classic,
            Protocol::Fast => Carrier::Fast,
        };
        let outcome = match outcome {
            Ok(receipt) => {
                telemetry::delivery(
                    self.direction,
                    carrier,
                    receipt.size.saturating_sub(receipt.reused),
                    receipt.elapsed,
                );
                Outcome::Success
            }
            Err(TransferError::NoAnswer(_)) => Outcome::NoAnswer,
            Err(TransferError::Silence(_) | TransferError::Incomplete(_)) => Outcome::Silence,
            Err(
                TransferError::Refused(_)
                | TransferError::Unsuitable(_)
                | TransferError::KeyRequired(_)
                | TransferError::Unproven(_),
            ) => Outcome::Refused,
            Err(TransferError::Corrupt(_)) => Outcome::Corrupt,
            Err(TransferError::Cancelled | TransferError::Replaced) => Outcome::Cancelled,
            Err(TransferError::Io(_)) => Outcome::IoError,
        };
        telemetry::transfer(self.direction, carrier, outcome);
    }

    /// Lets [`Transfer::closed`] return although the session goes on.
    pub fn close(&mut self) {
        self.progress = watch::Sender::default();
    }
}

impl Drop for Reporter {
    fn drop(&mut self) {
        self.milestones.over.cancel();
    }
}
