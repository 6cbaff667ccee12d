//! Finding the transfers that hold a place but make no progress.
//!
//! A sender chooses its own timeout, and a header is easily forged, so a transfer can hold a place for long without
//! data. When places run out, the transfer that has stalled for longest is cancelled.

use crate::actors::{lock, now};
use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tokio_util::sync::CancellationToken;

/// Well above the usual silence limit, since on a crowded channel a sender waits for its turn.
const STALLED: Duration = Duration::from_secs(600);

/// When a transfer last advanced, and the means to end it.
#[derive(Clone, Debug)]
pub(crate) struct StallWatch {
    advanced: Arc<Mutex<Instant>>,
    cancel: CancellationToken,
}

impl StallWatch {
    pub fn new(cancel: CancellationToken) -> Self {
        Self { advanced: Arc::new(Mutex::new(now())), cancel }
    }

    pub fn note_progress(&self) {
        *lock(&self.advanced) = now();
    }

    /// Cancels the transfer that has stalled for longest, if any has, and returns its key.
    pub fn cancel_most_stalled<'a, K>(transfers: impl Iterator<Item = (K, &'a Self)>) -> Option<K> {
        let (key, stall_watch) =
            transfers.min_by_key(|(_, stall_watch)| *lock(&stall_watch.advanced))?;
        (now() - *lock(&stall_watch.advanced) >= STALLED).then(|| {
            stall_watch.cancel.cancel();
            key
        })
    }
}
