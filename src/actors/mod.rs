//! The tasks that make up a running station, and the handles that reach them.
//!
//! Each module uses only those before it: `link`, `station`, `services`, `files`, `connected` and `daemon`.

pub(crate) mod connected;
#[cfg(feature = "web")]
pub(crate) mod daemon;
pub(crate) mod files;
pub(crate) mod link;
pub(crate) mod services;
pub(crate) mod station;
#[cfg(test)]
mod tests;

use std::{
    io, panic,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    thread,
    time::Instant,
};
use tokio::sync::oneshot;

/// The time by the runtime's clock, which a simulation controls.
pub(crate) fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

/// Never returns for `None`.
pub(crate) async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}

/// Runs disk work or heavy computation off the runtime's worker threads.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(result) => result,
        Err(Ok(panic)) => panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop the caller.
        Err(Err(_)) => std::future::pending().await,
    }
}

/// Runs work that waits on another program, for however long, on a thread of its own. On the
/// blocking pool it would starve the disk work.
pub(crate) fn on_own_thread<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> impl Future<Output = io::Result<T>> {
    let (done, result) = oneshot::channel();
    let thread = thread::Builder::new().spawn(move || done.send(work()).is_ok());
    async move {
        thread?;
        result.await.map_err(io::Error::other)?
    }
}

/// One failed task must not take the others with it, so poisoning is ignored.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A value that is only ever used through [`blocking`].
struct Offloaded<T>(Arc<Mutex<T>>);

impl<T> Clone for Offloaded<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T: Send + 'static> Offloaded<T> {
    fn new(value: T) -> Self {
        Self(Arc::new(Mutex::new(value)))
    }

    async fn with<R: Send + 'static>(&self, work: impl FnOnce(&mut T) -> R + Send + 'static) -> R {
        let value = Arc::clone(&self.0);
        blocking(move || work(&mut lock(&value))).await
    }
}
