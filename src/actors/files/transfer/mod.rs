//! The handle of one transfer, in either direction.

mod error;
mod reporter;

pub use error::TransferError;
pub(crate) use error::{FULL, FUTILE, GARBLED, READS_NO_PARCELS, TOO_LONG, UNANSWERED_PINGS};
pub(crate) use reporter::Reporter;

use super::{options::Protocol, stall::StallWatch};
use crate::{
    actors::{
        link::WeakLink,
        lock,
        station::activity::{Activity, Doing},
    },
    codec::{
        ax25::callsign::Callsign,
        files::{parcel::Cover, priority::Priority},
        text::{Printable, clock, size},
    },
    telemetry::Direction,
};
use std::{
    fmt, io,
    path::PathBuf,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};
use tokio::sync::watch;
use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::{TaskTracker, task_tracker::TaskTrackerToken},
};
use tracing::{info, warn};

/// How far a transfer has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The share of the file that is known to have arrived, in the file's bytes.
    pub done: u64,
    /// The file's size; 0 until it has been read.
    pub size: u64,
    /// The part of `done` that the receiver had before this transfer.
    pub reused: u64,
    /// The bytes beyond `done` that have been sent and await their answer. Always 0 at a receiver.
    pub in_flight: u64,
    /// The receiver keeps what has arrived, so sending the file again would go on from there.
    pub resumable: bool,
    /// The bytes of packed data that this transfer has transmitted or heard, with any repeats.
    pub(crate) on_air: u64,
    pub(crate) doing: Doing,
}

impl Progress {
    /// Whether any data has gone on the air in this transfer.
    pub(crate) fn has_moved(self) -> bool {
        self.done > self.reused || self.in_flight > 0
    }
}

/// The mean rate of a transfer since its data began to move. A recent rate would swing, since acknowledgements come
/// in bursts. The wait for a first turn is left out, and so is what had been overheard by then.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Pace {
    /// When that was, and how much had arrived.
    start: Option<(Instant, u64)>,
}

impl Pace {
    /// Notes `progress`, and returns the bytes a second and the time left at that rate, once there is one.
    pub fn update(&mut self, progress: Progress, now: Instant) -> Option<(f64, Duration)> {
        let new = progress.done.saturating_sub(progress.reused);
        self.start.take_if(|&mut (_, from)| new < from);
        self.start = self.start.or(progress.has_moved().then_some((now, new)));
        let (since, from) = self.start.filter(|&(since, _)| now > since)?;
        let rate = (new - from) as f64 / (now - since).as_secs_f64();
        let left = progress.size.saturating_sub(progress.done) as f64 / rate;
        Some((rate, Duration::try_from_secs_f64(left).ok()?))
    }
}

/// A transfer that succeeded.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Receipt {
    /// The file's size in bytes.
    pub size: u64,
    /// How long the transfer took.
    pub elapsed: Duration,
    /// Where a received file was saved.
    pub saved_as: Option<PathBuf>,
    /// The protocol that carried it: classic or fast.
    pub protocol: Protocol,
    /// The share of `size` that the receiver had already, from an earlier attempt or as a whole file.
    pub reused: u64,
    /// The name that the receiver gave a sent file, if it says that this is not the one asked for.
    /// It is safe to print.
    pub renamed_to: Option<String>,
    /// The receiver had this very file before.
    pub(crate) was_held: bool,
    /// The text of a received note.
    pub(crate) note: Option<String>,
    /// Where the older version is now, if a received file has taken its path.
    pub(crate) kept_as: Option<PathBuf>,
}

/// What stands in [`Receipt::renamed_to`] if the receiver has had no room to tell the name.
pub(crate) const UNTOLD_NAME: &str = "another name";

/// A summary such as `11.1 KiB in 42 s (268 B/s), saved as notes.txt`.
impl fmt::Display for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let new = self.size.saturating_sub(self.reused);
        let rate = (new as f64 / self.elapsed.as_secs_f64().max(0.001)).ceil() as u64;
        match (self.reused, new) {
            (1.., 0) => write!(f, "{} that had arrived before", size(self.size))?,
            _ => write!(f, "{} in {} ({}/s)", size(new), clock(self.elapsed), size(rate))?,
        }
        if self.reused > 0 && new > 0 {
            write!(f, ", resumed after {}", size(self.reused))?;
        }
        f.write_str(&self.saved_where())
    }
}

impl Receipt {
    /// The summary for one file of a batch, which has no time of its own.
    pub(crate) fn within_batch(&self) -> String {
        let before = if self.was_held { " that had arrived before" } else { "" };
        format!("{}{before}{}", size(self.size), self.saved_where())
    }

    fn saved_where(&self) -> String {
        let there = self.renamed_to.iter().map(|name| format!(", saved there as {name}"));
        there
            .chain(self.saved_as.iter().map(|path| format!(", saved as {}", path.display())))
            .chain(
                self.kept_as
                    .iter()
                    .map(|path| format!(", and the older one kept as {}", path.display())),
            )
            .collect()
    }
}

/// What has become of one file of a batch.
#[derive(Debug)]
#[non_exhaustive]
pub struct FileOutcome {
    /// Its path within the batch, safe to print.
    pub name: String,
    /// Its receipt, or why it was not delivered. Within a batch the time is that of the batch so far.
    pub result: Result<Receipt, TransferError>,
}

/// How a transfer ended, once it has.
type SharedOutcome = Arc<Mutex<Option<Result<Receipt, TransferError>>>>;

/// A file on its way. Clones follow the same transfer, and dropping one does not stop it.
#[derive(Clone, Debug)]
pub struct Transfer {
    link: WeakLink,
    peer: Callsign,
    name: String,
    /// What the sender of an incoming transfer has asked for.
    pub(crate) priority: Priority,
    /// What an incoming parcel has said of itself.
    pub(crate) cover: Option<Cover>,
    /// It is a message for another station, so its success is no delivery.
    pub(crate) is_passing_through: bool,
    /// The other end in words: the peer, and for a parcel also the stations beyond it.
    pub(crate) far_end: String,
    progress: watch::Receiver<Progress>,
    outcome: SharedOutcome,
    files: Arc<Mutex<Vec<FileOutcome>>>,
    /// How many of those this handle has returned.
    files_seen: usize,
    cancel: CancellationToken,
    declined: Arc<AtomicBool>,
    milestones: Milestones,
    stall_watch: StallWatch,
    witnesses: TaskTracker,
}

/// The moments that a following transfer waits for.
#[derive(Clone, Debug)]
pub(crate) struct Milestones {
    /// The last burst is with the TNC, or the transfer is over.
    pub last_burst_queued: CancellationToken,
    /// The transfer has its outcome, or its task has gone.
    pub over: CancellationToken,
}

impl Milestones {
    fn new() -> Self {
        let over = CancellationToken::new();
        Self { last_burst_queued: over.child_token(), over }
    }

    /// For a transfer that follows none.
    pub fn passed() -> Self {
        let milestones = Self::new();
        milestones.over.cancel();
        milestones
    }
}

impl Transfer {
    pub(crate) fn milestones(&self) -> Milestones {
        self.milestones.clone()
    }

    /// The same transfer under another name, since a parcel's is not for people.
    pub(crate) fn titled(self, name: &str, far_end: String) -> Self {
        Self { name: Printable(name).to_string(), far_end, ..self }
    }

    pub(crate) fn stall_watch(&self) -> StallWatch {
        self.stall_watch.clone()
    }

    /// Holds the last acknowledgement of an incoming transfer back until the token is dropped, so that its holder can
    /// record the end before the sender counts on that.
    pub(crate) fn witness(&self) -> TaskTrackerToken {
        self.witnesses.token()
    }

    /// What it is doing at this moment, and why.
    pub(crate) fn activity(&self) -> Activity {
        let doing = self.progress.borrow().doing;
        self.link.upgrade().map(|link| Activity::of(&link, self.peer, doing)).unwrap_or_default()
    }

    /// The other station.
    pub fn peer(&self) -> Callsign {
        self.peer
    }

    /// The file's name on the air, safe to print.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Follows the transfer's progress.
    pub fn progress(&self) -> watch::Receiver<Progress> {
        self.progress.clone()
    }

    /// The files of a batch that have been delivered or have failed since this handle was last asked.
    /// Each changes the [progress](Self::progress). A single file has only [`Self::finished`].
    pub fn finished_files(&mut self) -> Vec<FileOutcome> {
        let files = lock(&self.files);
        let new = &files[std::mem::replace(&mut self.files_seen, files.len())..];
        let copy = |file: &FileOutcome| FileOutcome {
            name: file.name.clone(),
            result: file.result.as_ref().cloned().map_err(TransferError::duplicate),
        };
        new.iter().map(copy).collect()
    }

    /// Stops the transfer, and tells the other station.
    pub fn cancel(&self) {
        self.cancel.cancel();
    }

    /// As [`Self::cancel`], and tells a sender that a person has chosen so, so that it does not try again.
    pub(crate) fn decline(&self) {
        self.declined.store(true, Ordering::Relaxed);
        self.cancel();
    }

    /// Waits for the end, and logs what has become of each file.
    pub(crate) async fn log_end(mut self, direction: Direction) -> Result<Receipt, TransferError> {
        let peer = self.far_end.clone();
        let outcome = self.finished().await;
        if outcome.as_ref().is_err_and(TransferError::asks_for_parcel) {
            return outcome;
        }
        let (done, what) = match direction {
            Direction::Sent => ("sent", format!("{} to {peer}", self.name())),
            Direction::Received => ("received", format!("{} from {peer}", self.name())),
        };
        for FileOutcome { name, result } in self.finished_files() {
            match result {
                Ok(receipt) => info!("{done} {name} of {what}: {}", receipt.within_batch()),
                Err(error) => warn!("{name} of {what} failed: {error}"),
            }
        }
        match &outcome {
            Ok(receipt) => info!("{done} {what}: {receipt}"),
            Err(TransferError::Replaced) => info!("{what}: the station has begun a new attempt"),
            Err(TransferError::Cancelled) => info!("{what}: stopped before its end"),
            Err(error) => warn!("{what} failed: {error}"),
        }
        outcome
    }

    pub(crate) fn cancel_on_drop(&self) -> DropGuard {
        self.cancel.clone().drop_guard()
    }

    /// Waits until the file is verified and saved, or the transfer has failed. Cancel safe.
    ///
    /// Every call, on this handle or a clone, gives the same result.
    pub async fn finished(&mut self) -> Result<Receipt, TransferError> {
        self.milestones.over.cancelled().await;
        match &mut *lock(&self.outcome) {
            Some(Ok(receipt)) => Ok(receipt.clone()),
            // The first observer gets the error itself, with whatever it wraps.
            Some(Err(error)) => Err(std::mem::replace(error, error.duplicate())),
            None => Err(io::Error::other("the transfer's task failed").into()),
        }
    }

    /// Waits until the other station needs nothing more from this end, such as a repeat of the
    /// last acknowledgement. A receiver should do this before it exits.
    pub async fn closed(mut self) {
        while self.progress.changed().await.is_ok() {}
    }
}
