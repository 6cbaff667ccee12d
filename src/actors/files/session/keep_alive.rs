//! Keeping a receiver from giving up while the sender reads and packs.

use crate::actors::now;
use std::{
    pin::pin,
    time::{Duration, Instant},
};
use tokio::time::sleep_until;

/// The longest that a sender stays silent, which is well within any receiver's patience.
const INTERVAL: Duration = Duration::from_secs(40);

/// Times the silence from the last transmission, so many short pieces of work count as one long one.
pub(super) struct KeepAlive {
    spoke_at: Instant,
}

impl KeepAlive {
    pub fn new() -> Self {
        Self { spoke_at: now() }
    }

    pub fn last_transmission(&self) -> Instant {
        self.spoke_at
    }

    pub fn note_transmission(&mut self) {
        self.spoke_at = now();
    }

    /// Waits for `work`, and calls `speak` whenever the silence has lasted too long.
    pub async fn during<T>(&mut self, work: impl Future<Output = T>, mut speak: impl FnMut()) -> T {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                biased;
                () = sleep_until((self.spoke_at + INTERVAL).into()) => {
                    speak();
                    self.note_transmission();
                }
                result = &mut work => return result,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tokio::time::sleep;

    #[tokio::test(start_paused = true)]
    async fn many_quick_pieces_of_work_do_not_keep_the_sender_silent() {
        let start = now();
        let mut keep_alive = KeepAlive::new();
        let mut spoken = Vec::new();
        for _ in 0..30 {
            let work = sleep(Duration::from_secs(3));
            keep_alive.during(work, || spoken.push((now() - start).as_secs())).await;
        }
        assert_eq!(spoken, [40, 80]);
    }
}
