//! What the station is doing at this moment. A job is one transfer, with any commands before it.

use super::{
    changes::{Changes, Topic},
    history::{FileRecord, History, MAX_FILES_OF_ONE, Outcome, Record, Way, title},
    ids::Ids,
};
use crate::{
    actors::{
        files::transfer::{FileOutcome, Pace, Progress, Receipt, Transfer, TransferError},
        lock, now,
    },
    codec::{ax25::callsign::Callsign, files::command::LISTING_NAME},
    store::state::as_text,
    telemetry::Direction,
};
use jiff::Timestamp;
use serde::Serialize;
use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Instant,
};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

/// Names and reasons can come from the air at any length, so they are cut to this, which is more than anyone reads.
const MAX_TEXT_LEN: usize = 300;

/// A job, as the API shows it.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct JobView {
    pub id: u64,
    direction: Way,
    #[serde(with = "as_text")]
    peer: Callsign,
    name: String,
    size: u64,
    done: u64,
    in_flight: u64,
    seconds_left: Option<u64>,
    outbox_id: Option<u64>,
}

/// The two ways in which a job is ended from outside.
#[derive(Clone, Debug)]
struct Cancellation {
    /// Cancelled when the operator gives up this job.
    declined: CancellationToken,
    /// Cancelled with `declined`, and also when all transmitting is stopped.
    any: CancellationToken,
}

struct ActiveJob {
    view: JobView,
    cancellation: Cancellation,
}

pub(crate) struct Jobs {
    active: Mutex<BTreeMap<u64, ActiveJob>>,
    ids: Ids,
    history: Arc<History>,
    changes: Changes,
    interruption: Notify,
}

impl Jobs {
    pub(super) fn new(history: Arc<History>, changes: Changes) -> Self {
        Self {
            active: Mutex::default(),
            ids: Ids::default(),
            history,
            changes,
            interruption: Notify::new(),
        }
    }

    pub fn list(&self) -> Vec<JobView> {
        lock(&self.active).values().map(|job| job.view.clone()).collect()
    }

    /// Returns whether there is such a job.
    pub fn cancel(&self, id: u64) -> bool {
        self.cancel_where(|view| view.id == id)
    }

    pub(super) fn cancel_for(&self, outbox_id: u64) -> bool {
        self.cancel_where(|view| view.outbox_id == Some(outbox_id))
    }

    fn cancel_where(&self, is_it: impl Fn(&JobView) -> bool) -> bool {
        let active = lock(&self.active);
        let jobs: Vec<_> = active.values().filter(|job| is_it(&job.view)).collect();
        jobs.iter().for_each(|job| job.cancellation.declined.cancel());
        !jobs.is_empty()
    }

    pub(super) fn interrupt_all(&self) {
        for job in lock(&self.active).values() {
            job.cancellation.any.cancel();
        }
        self.interruption.notify_waiters();
    }

    /// Waits for the next [`Self::interrupt_all`]. Work that is not listed as a job, such as a ping, ends by this.
    pub(super) async fn interrupted(&self) {
        self.interruption.notified().await;
    }

    pub(super) async fn save_history(&self) {
        self.history.save().await;
    }

    pub(super) fn begin(
        self: &Arc<Self>,
        direction: Way,
        peer: Callsign,
        name: &str,
        outbox_id: Option<u64>,
    ) -> Job {
        let view = JobView {
            id: self.ids.next(),
            direction,
            peer,
            name: cut(name),
            size: 0,
            done: 0,
            in_flight: 0,
            seconds_left: None,
            outbox_id,
        };
        let declined = CancellationToken::new();
        let cancellation = Cancellation { any: declined.child_token(), declined };
        let job = Job {
            jobs: Arc::clone(self),
            view,
            cancellation,
            began: now(),
            files: Vec::new(),
            more_files: 0,
            file_error: None,
            has_advanced: false,
            on_first_progress: None,
        };
        job.publish();
        job
    }

    /// Shows a transfer that another station has caused, and records it unless it is only a listing.
    pub(super) fn observe(
        self: &Arc<Self>,
        transfer: Transfer,
        direction: Direction,
    ) -> impl Future<Output = ()> + use<> {
        let way = if matches!(direction, Direction::Sent) { Way::Sent } else { Way::Received };
        let mut job = self.begin(way, transfer.peer(), transfer.name(), None);
        async move {
            let is_listing = way == Way::Sent && transfer.name() == LISTING_NAME;
            match job.follow(transfer, |_| {}).await {
                // The sender has started a new transfer under the same ID, and that one gets the record.
                Err(TransferError::Replaced) if job.files.is_empty() => {}
                _ if is_listing => {}
                outcome => job.record(outcome),
            }
        }
    }
}

/// One job, which is shown until it is dropped.
pub(super) struct Job {
    jobs: Arc<Jobs>,
    view: JobView,
    cancellation: Cancellation,
    began: Instant,
    files: Vec<FileRecord>,
    more_files: usize,
    /// The error of the first file that has failed, whether or not that file is among `files`.
    file_error: Option<String>,
    has_advanced: bool,
    /// Is called once, when something is first known to have arrived.
    pub on_first_progress: Option<Box<dyn FnOnce() + Send + Sync>>,
}

impl Job {
    /// Whether anything has arrived that had not before.
    pub fn has_advanced(&self) -> bool {
        self.has_advanced
    }

    /// Counts a file that an earlier try has delivered.
    pub fn note_earlier(&mut self, name: &str, size: u64) {
        self.list(FileRecord {
            name: cut(name),
            size,
            was_held: false,
            saved_as: None,
            error: None,
        });
    }

    fn list(&mut self, file: FileRecord) {
        if self.file_error.is_none() {
            self.file_error = file.error.clone();
        }
        if self.files.len() < MAX_FILES_OF_ONE {
            self.files.push(file);
        } else {
            self.more_files += 1;
        }
    }

    pub fn is_declined(&self) -> bool {
        self.cancellation.declined.is_cancelled()
    }

    /// Runs what comes before a transfer, such as a command, unless the job is ended first.
    pub async fn run<T>(
        &self,
        work: impl Future<Output = Result<T, TransferError>>,
    ) -> Result<T, TransferError> {
        self.cancellation
            .any
            .run_until_cancelled(work)
            .await
            .unwrap_or(Err(TransferError::Cancelled))
    }

    /// Shows `transfer` until it ends, and tells `on_file` what becomes of each of its files.
    pub async fn follow(
        &mut self,
        mut transfer: Transfer,
        mut on_file: impl FnMut(&FileOutcome),
    ) -> Result<(), TransferError> {
        let mut updates = transfer.progress();
        let mut ended = transfer.clone();
        let mut pace = Pace::default();
        let mut outcome = None;
        let mut is_batch = false;
        let mut is_cancelling = false;
        let outcome = loop {
            self.show(*updates.borrow_and_update(), &mut pace);
            for file in transfer.finished_files() {
                is_batch = true;
                self.note(file, &mut on_file);
            }
            if let Some(outcome) = outcome {
                break outcome;
            }
            tokio::select! {
                biased;
                result = ended.finished() => outcome = Some(result),
                () = self.cancellation.any.cancelled(), if !is_cancelling => {
                    is_cancelling = true;
                    self.end(&transfer);
                }
                Ok(()) = updates.changed() => {}
            }
        };
        let receipt: Receipt = outcome?;
        if !is_batch {
            self.note(
                FileOutcome { name: transfer.name().to_owned(), result: Ok(receipt) },
                &mut on_file,
            );
        }
        Ok(())
    }

    fn end(&self, transfer: &Transfer) {
        if self.is_declined() { transfer.decline() } else { transfer.cancel() }
    }

    fn show(&mut self, progress: Progress, pace: &mut Pace) {
        let Progress { size, done, in_flight, reused, .. } = progress;
        self.has_advanced |= done > reused;
        if let Some(tell) = self.on_first_progress.take_if(|_| done > 0) {
            tell();
        }
        let pace = pace.update(progress, now());
        // The time left is taken only when an answer has come, since between answers it would creep up.
        if done != self.view.done {
            self.view.seconds_left = pace.map(|(_, left)| left.as_secs());
        }
        self.view.size = size;
        self.view.done = done;
        self.view.in_flight = in_flight;
        self.publish();
    }

    fn publish(&self) {
        let job = ActiveJob { view: self.view.clone(), cancellation: self.cancellation.clone() };
        lock(&self.jobs.active).insert(self.view.id, job);
        self.jobs.changes.note(Topic::Transfers);
    }

    fn note(&mut self, file: FileOutcome, on_file: &mut impl FnMut(&FileOutcome)) {
        on_file(&file);
        let name = cut(&file.name);
        self.list(match file.result {
            Ok(Receipt { size, reused, saved_as, renamed_to, .. }) => {
                let here = saved_as
                    .and_then(|path| std::path::absolute(path).ok()?.to_str().map(str::to_owned));
                FileRecord {
                    name,
                    size,
                    was_held: size > 0 && reused == size,
                    saved_as: here.or(renamed_to),
                    error: None,
                }
            }
            Err(error) => FileRecord {
                name,
                size: 0,
                was_held: false,
                saved_as: None,
                error: Some(cut(&error.to_string())),
            },
        });
    }

    /// Puts the job in the history. It counts as failed if any of its files has failed, even if `outcome` is `Ok`.
    pub fn record(self, outcome: Result<(), TransferError>) {
        self.record_with(outcome, |_| {});
    }

    /// As [`Self::record`], and `amend` adds what only the caller knows.
    pub fn record_with(
        mut self,
        outcome: Result<(), TransferError>,
        amend: impl FnOnce(&mut Record),
    ) {
        let files = std::mem::take(&mut self.files);
        let (outcome, error) = match (outcome, self.file_error.take()) {
            (Ok(()), None) => (Outcome::Delivered, None),
            (Ok(()), error) => (Outcome::Failed, error),
            (Err(TransferError::Cancelled), _) => (Outcome::Cancelled, None),
            (Err(error), _) => (Outcome::Failed, Some(cut(&error.to_string()))),
        };
        let JobView { direction, peer, outbox_id, .. } = self.view;
        // An entry of the outbox keeps the name under which it was queued.
        let named = if outbox_id.is_none() {
            title(files.iter().map(|file| &*file.name), files.len() + self.more_files)
        } else {
            None
        };
        let mut record = Record {
            id: 0,
            direction,
            peer,
            name: named.unwrap_or_else(|| self.view.name.clone()),
            ended: Timestamp::now(),
            seconds: (now() - self.began).as_secs(),
            outcome,
            error,
            outbox_id,
            group_id: None,
            files,
            more_files: self.more_files,
        };
        amend(&mut record);
        self.jobs.history.add(record);
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        lock(&self.jobs.active).remove(&self.view.id);
        self.jobs.changes.note(Topic::Transfers);
    }
}

fn cut(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_TEXT_LEN)].to_owned()
}
