//! How long the other station has kept us waiting.

use super::Control;
use crate::actors::{now, sleep_until};
use std::time::{Duration, Instant};

/// How often the link is looked at. It is well under a second, which is the least patience.
const STEP: Duration = Duration::from_millis(250);

/// Counts the time since the link last got anywhere. The time in which our own frames wait for the transmitter, or are
/// on the air, does not count, since no answer can come then.
pub(crate) struct Silence {
    control: Control,
    length: Duration,
    counted_to: Instant,
    /// The link's count at the last look.
    advances: u64,
}

impl Silence {
    pub fn new(control: Control) -> Self {
        let advances = control.status().advances;
        Self { control, length: Duration::ZERO, counted_to: now(), advances }
    }

    /// The other station has said something that counts as an answer.
    pub fn restart(&mut self) {
        self.length = Duration::ZERO;
        self.counted_to = now();
    }

    /// Waits a moment, and returns the length so far. Cancel safe.
    pub async fn measure(&mut self) -> Duration {
        sleep_until(Some(self.counted_to + STEP)).await;
        let status = self.control.status();
        if std::mem::replace(&mut self.advances, status.advances) != status.advances {
            self.restart();
        } else if !status.is_sending {
            self.length += now() - self.counted_to;
        }
        self.counted_to = now();
        self.length
    }

    /// Runs `work` until it ends, or the silence has lasted for `limit`.
    pub async fn limit<T>(mut self, limit: Duration, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            outcome = work => Some(outcome),
            () = async { while self.measure().await < limit {} } => None,
        }
    }
}
