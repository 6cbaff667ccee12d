//! The numbers by which the API names things.

use std::sync::atomic::{AtomicU64, Ordering};

/// Gives out IDs that rise, and that a restart does not give out again.
#[derive(Debug, Default)]
pub(super) struct Ids(AtomicU64);

impl Ids {
    pub fn after(last: u64) -> Self {
        Self(AtomicU64::new(last))
    }

    /// An ID follows the time in milliseconds. If the clock has gone back, it follows the previous ID instead.
    pub fn next(&self) -> u64 {
        let time = u64::try_from(jiff::Timestamp::now().as_millisecond()).unwrap_or(0);
        self.0.fetch_max(time, Ordering::Relaxed);
        self.0.fetch_add(1, Ordering::Relaxed) + 1
    }
}
