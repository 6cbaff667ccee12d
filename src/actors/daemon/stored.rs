//! A value that lives in memory, and that a task keeps saved in the state directory.

use crate::{
    actors::{blocking, link::Link, lock},
    store::state::{self, Content, StateDirectory},
};
use serde::de::DeserializeOwned;
use std::{
    io,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};
use tokio::{sync::Notify, time::sleep};
use tracing::{info, warn};

/// How often a save that has failed is tried again.
pub(super) const RETRY: Duration = Duration::from_secs(60);

/// Runs the saves of one thing in turn, and remembers whether the latest one has failed.
#[derive(Debug, Default)]
pub(super) struct Saver {
    /// Held throughout a save, so that an older value cannot overtake a newer one. Only the blocking pool takes it.
    writing: Mutex<()>,
    /// The runtime's threads read this, so it is never held while the disk or the log is written.
    problem: Mutex<Option<String>>,
}

impl Saver {
    /// Calls `write` once no other save is under way, so this blocks. The first failure is logged, and so is the
    /// first success after it.
    pub fn save(&self, what: &str, write: impl FnOnce() -> io::Result<()>) {
        let _writing = lock(&self.writing);
        let problem = write().err().map(|error| format!("cannot save {what}: {error}"));
        let earlier = std::mem::replace(&mut *lock(&self.problem), problem.clone());
        match (earlier, problem) {
            (None, Some(problem)) => warn!("{problem}; keeping it in memory, and trying again"),
            (Some(_), None) => info!("{what} is saved again"),
            _ => {}
        }
    }

    /// Why the latest save has failed. This does not wait for a save that is under way.
    pub fn problem(&self) -> Option<String> {
        lock(&self.problem).clone()
    }
}

pub(super) struct Stored<T> {
    state: Arc<StateDirectory>,
    name: &'static str,
    value: Mutex<T>,
    is_unsaved: AtomicBool,
    changed: Notify,
    saver: Saver,
}

impl<T: Content + DeserializeOwned + Default + Clone + Send + 'static> Stored<T> {
    /// A change is saved at once, but no sooner than `pause` after the one before, which spares an SD card.
    pub async fn open(
        link: &Link,
        state: &Arc<StateDirectory>,
        name: &'static str,
        pause: Duration,
    ) -> io::Result<Arc<Self>> {
        let state = Arc::clone(state);
        let directory = Arc::clone(&state);
        let value = Mutex::new(blocking(move || directory.load(name)).await?);
        let stored = Arc::new(Self {
            state,
            name,
            value,
            is_unsaved: AtomicBool::new(false),
            changed: Notify::new(),
            saver: Saver::default(),
        });
        link.spawn_until_closed(Arc::clone(&stored).keep_saved(pause));
        Ok(stored)
    }

    async fn keep_saved(self: Arc<Self>, pause: Duration) {
        loop {
            self.changed.notified().await;
            self.save().await;
            sleep(if self.problem().is_some() { RETRY } else { pause }).await;
        }
    }

    pub fn read<R>(&self, look: impl FnOnce(&T) -> R) -> R {
        look(&lock(&self.value))
    }

    pub fn change<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let result = change(&mut lock(&self.value));
        self.mark_unsaved();
        result
    }

    fn mark_unsaved(&self) {
        self.is_unsaved.store(true, Ordering::Relaxed);
        self.changed.notify_one();
    }

    pub async fn save(self: &Arc<Self>) {
        let stored = Arc::clone(self);
        blocking(move || stored.save_if_changed()).await;
    }

    fn save_if_changed(&self) {
        self.saver.save(self.name, || {
            if !self.is_unsaved.swap(false, Ordering::Relaxed) {
                return Ok(());
            }
            state::write(self.state.path(), self.name, &self.read(T::clone))
                .inspect_err(|_| self.mark_unsaved())
        });
    }

    pub fn problem(&self) -> Option<String> {
        self.saver.problem()
    }
}
