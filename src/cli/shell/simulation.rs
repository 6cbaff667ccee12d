//! Running many stations on a simulated clock, and what the log shows of them.

use crate::actors::{now, on_own_thread};
use std::{cell::Cell, fmt, time::Instant};
use tokio::runtime;
use tracing::{
    Level,
    subscriber::{self, DefaultGuard, NoSubscriber},
};
use tracing_subscriber::fmt::{
    format::Writer,
    time::{FormatTime, SystemTime},
};

thread_local! {
    /// When the simulation began, on a thread that runs one.
    static BEGAN: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// Runs `work` on a clock that jumps to the next event, and ends every task that it leaves behind.
///
/// The runtime is new and starts paused. One that is paused later rounds its timers by the fraction of a millisecond
/// that had passed, so a seed would not give the same run twice.
pub(crate) async fn simulate<T: Send + 'static>(
    work: impl AsyncFnOnce() -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<T> {
    on_own_thread(|| {
        let runtime = runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            // On one thread, the disk work of several transfers ends in the order in which it began.
            .max_blocking_threads(1)
            .build()?;
        let _hushed = hush();
        Ok(runtime.block_on(async {
            BEGAN.set(Some(now()));
            work().await
        }))
    })
    .await?
}

/// Silences this thread's log unless `--debug` is given, since every station would log every step.
pub(crate) fn hush() -> Option<DefaultGuard> {
    (!tracing::enabled!(Level::DEBUG)).then(|| subscriber::set_default(NoSubscriber::new()))
}

/// The time on a line of the log: the seconds into a simulation, or else the time of day.
pub(super) struct Timestamp;

impl FormatTime for Timestamp {
    fn format_time(&self, writer: &mut Writer<'_>) -> fmt::Result {
        match BEGAN.get() {
            Some(began) => write!(writer, "{:.3}", (now() - began).as_secs_f64()),
            None => SystemTime.format_time(writer),
        }
    }
}
