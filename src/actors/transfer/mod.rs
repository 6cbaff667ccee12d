//! The handle of one transfer, in either direction.

mod error;

pub use error::TransferError;

use super::{now, pulse::Pulse, session::Protocol};
use crate::{
    codec::{
        callsign::Callsign,
        text::{Printable, clock, size},
    },
    telemetry::{self, Carrier, Direction, Outcome, Presence},
};
use std::{
    fmt, io,
    path::PathBuf,
    time::{Duration, Instant},
};
use tokio::sync::{oneshot, watch};
use tokio_util::sync::{CancellationToken, DropGuard};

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
}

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
        self.saved_as.iter().try_for_each(|path| write!(f, ", saved as {}", path.display()))
    }
}

/// A file on its way. Dropping the handle does not stop it.
#[derive(Debug)]
pub struct Transfer {
    peer: Callsign,
    name: String,
    progress: watch::Receiver<Progress>,
    outcome: Option<oneshot::Receiver<Result<Receipt, TransferError>>>,
    cancel: CancellationToken,
    cues: Cues,
    pulse: Pulse,
}

/// The moments that a following transfer waits for.
#[derive(Clone, Debug)]
pub(super) struct Cues {
    /// The last burst is with the TNC, or the transfer is over.
    pub ending: CancellationToken,
    pub over: CancellationToken,
}

impl Cues {
    fn new() -> Self {
        let over = CancellationToken::new();
        Self { ending: over.child_token(), over }
    }

    pub fn passed() -> Self {
        let cues = Self::new();
        cues.over.cancel();
        cues
    }
}

/// The session's end of a [`Transfer`].
pub(super) struct Reporter {
    progress: watch::Sender<Progress>,
    outcome: Option<oneshot::Sender<Result<Receipt, TransferError>>>,
    began: Instant,
    direction: Direction,
    /// Auto until it is settled.
    pub protocol: Protocol,
    _present: Presence,
    pub cancel: CancellationToken,
    pub cues: Cues,
    pulse: Pulse,
}

impl Transfer {
    pub(super) fn new(
        direction: Direction,
        peer: Callsign,
        name: &str,
        cancel: CancellationToken,
    ) -> (Self, Reporter) {
        let (progress_sender, progress) = watch::channel(Progress::default());
        let ((outcome_sender, outcome), cues) = (oneshot::channel(), Cues::new());
        let pulse = Pulse::new(cancel.clone());
        let reporter = Reporter {
            pulse: pulse.clone(),
            progress: progress_sender,
            outcome: Some(outcome_sender),
            began: now(),
            direction,
            protocol: Protocol::Auto,
            _present: Presence::session(direction),
            cancel: cancel.clone(),
            cues: cues.clone(),
        };
        let name = Printable(name).to_string();
        (Self { peer, name, progress, outcome: Some(outcome), cancel, cues, pulse }, reporter)
    }

    pub(super) fn cues(&self) -> Cues {
        self.cues.clone()
    }

    pub(super) fn pulse(&self) -> Pulse {
        self.pulse.clone()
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

    /// Stops the transfer, and tells the other station.
    pub fn cancel(&self) {
        self.cancel.cancel();
    }

    pub(crate) fn cancel_on_drop(&self) -> DropGuard {
        self.cancel.clone().drop_guard()
    }

    /// Waits until the file is verified and saved, or the transfer has failed. Cancel safe.
    ///
    /// The result is given once; after that this returns [`TransferError::Cancelled`].
    pub async fn finished(&mut self) -> Result<Receipt, TransferError> {
        let outcome = self.outcome.as_mut().ok_or(TransferError::Cancelled)?.await;
        self.outcome = None;
        outcome.unwrap_or_else(|_| Err(io::Error::other("the transfer's task failed").into()))
    }

    /// Waits until the other station needs nothing more from this end, such as a repeat of the
    /// last acknowledgement. A receiver should do this before it exits.
    pub async fn closed(mut self) {
        while self.progress.changed().await.is_ok() {}
    }
}

impl Reporter {
    /// The transfer's time counts from here.
    pub fn begin(&mut self, size: u64) {
        self.began = now();
        self.set_size(size);
    }

    pub fn set_size(&self, size: u64) {
        self.progress.send_modify(|progress| progress.size = size);
    }

    pub fn set_share(&self, share: f64) {
        self.set_shares(share, 0.0);
    }

    /// Notes the share of the file that has arrived, and the share that is on its way.
    pub fn set_shares(&self, arrived: f64, on_its_way: f64) {
        self.progress.send_if_modified(|progress| {
            let [done, in_flight] =
                [arrived, on_its_way].map(|share| (progress.size as f64 * share) as u64);
            if done > progress.done {
                self.pulse.beat();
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

    pub fn succeed(&mut self, saved_as: Option<PathBuf>) {
        self.set_share(1.0);
        let Progress { size, reused, .. } = *self.progress.borrow();
        self.finish(Ok(Receipt {
            size,
            elapsed: now() - self.began,
            saved_as,
            protocol: self.protocol,
            reused,
        }));
    }

    pub fn fail(&mut self, error: TransferError) {
        self.finish(Err(error));
    }

    fn finish(&mut self, outcome: Result<Receipt, TransferError>) {
        self.cues.over.cancel();
        if let Some(sender) = self.outcome.take() {
            self.count(&outcome);
            // No one may be waiting.
            let _ = sender.send(outcome);
        }
    }

    fn count(&self, outcome: &Result<Receipt, TransferError>) {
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
        self.cues.over.cancel();
    }
}
