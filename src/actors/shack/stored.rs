//! A value that lives in memory, and that a task keeps saved in the state directory.

use crate::{
    actors::{blocking, link::Link, lock},
    store::state::{self, StateDirectory},
};
use serde::{Serialize, de::DeserializeOwned};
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

/// The latest failure to save something. It is logged once, and so is its end.
#[derive(Debug, Default)]
pub(super) struct Problem(Mutex<Option<String>>);

impl Problem {
    pub fn note(&self, what: &str, outcome: &io::Result<()>) {
        let problem = outcome.as_ref().err().map(|error| format!("cannot save {what}: {error}"));
        match (std::mem::replace(&mut *lock(&self.0), problem.clone()), problem) {
            (None, Some(problem)) => warn!("{problem}; keeping it in memory, and trying again"),
            (Some(_), None) => info!("{what} is saved again"),
            _ => {}
        }
    }

    pub fn get(&self) -> Option<String> {
        lock(&self.0).clone()
    }
}

pub(super) struct Stored<T> {
    state: Arc<StateDirectory>,
    name: &'static str,
    value: Mutex<T>,
    is_unsaved: AtomicBool,
    changed: Notify,
    /// Held while it is written, so that an older value cannot overtake a newer one.
    writing: Mutex<()>,
    problem: Problem,
}

impl<T: Serialize + DeserializeOwned + Default + Clone + Send + 'static> Stored<T> {
    /// A change is saved at once, but no sooner than `pause` after the one before, which spares an SD card.
    pub async fn open(
        link: &Link,
        state: &Arc<StateDirectory>,
        name: &'static str,
        pause: Duration,
    ) -> io::Result<Arc<Self>> {
        let (state, directory) = (Arc::clone(state), Arc::clone(state));
        let value = Mutex::new(blocking(move || directory.load(name)).await?);
        let (is_unsaved, changed, writing, problem) = Default::default();
        let stored = Arc::new(Self { state, name, value, is_unsaved, changed, writing, problem });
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
        let _writing = lock(&self.writing);
        if self.is_unsaved.swap(false, Ordering::Relaxed) {
            let saved = state::write(self.state.path(), self.name, &self.read(T::clone));
            self.problem.note(self.name, &saved);
            saved.unwrap_or_else(|_| self.mark_unsaved());
        }
    }

    pub fn problem(&self) -> Option<String> {
        self.problem.get()
    }
}
