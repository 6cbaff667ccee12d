//! What is queued to be sent, and when each entry is tried.
//!
//! One entry is on the air at a time, the oldest first. A station that does not answer holds up only
//! its own entries, which keep their order.

pub(crate) mod queue;

use super::{
    DaemonError,
    changes::{Changes, Topic},
    history::Way,
    ids::Ids,
    jobs::Jobs,
    servers::Servers,
    stored::{RETRY, Saver},
};
use crate::{
    actors::{
        blocking,
        files::transfer::{FileOutcome, TransferError},
        lock, now, sleep_until,
    },
    codec::{ax25::callsign::Callsign, text::clock},
    store::state::outbox::{Address, Entry, Held, Spool},
};
use jiff::Timestamp;
use queue::{EntryView, NextAction, Queue, Queued, name_of};
use std::{
    collections::BTreeMap,
    io,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tokio::sync::Notify;
use tracing::warn;

const NO_ENTRY: DaemonError = DaemonError::NotFound("entry in the outbox");

/// How much the outbox holds.
pub(super) struct OutboxSize {
    pub entries: usize,
    pub files: usize,
    pub bytes: u64,
}

pub(crate) struct Outbox {
    queue: Mutex<Queue>,
    spool: Spool,
    saver: Saver,
    ids: Ids,
    max_age: Duration,
    wake: Notify,
    servers: Arc<Servers>,
    jobs: Arc<Jobs>,
    changes: Changes,
}

impl Outbox {
    pub(super) fn start(
        spool: Spool,
        entries: BTreeMap<u64, Entry>,
        max_age: Duration,
        servers: Arc<Servers>,
        jobs: Arc<Jobs>,
        changes: Changes,
    ) -> Arc<Self> {
        let ids = Ids::after(entries.keys().copied().max().unwrap_or(0));
        let outbox = Arc::new(Self {
            queue: Mutex::default(),
            spool,
            saver: Saver::default(),
            ids,
            max_age,
            wake: Notify::new(),
            servers,
            jobs,
            changes,
        });
        for (id, entry) in entries {
            outbox.add(id, entry);
        }
        outbox.servers.link().spawn_until_closed(Arc::clone(&outbox).run());
        outbox
    }

    pub(super) fn next_id(&self, address: &Address) -> Result<u64, DaemonError> {
        self.servers.check_peer(address.to).map(|()| self.ids.next())
    }

    /// Takes an entry that is on the disk. From here on its age is counted by the steady clock, since a
    /// Pi's time of day may jump by weeks once it finds a network.
    pub(super) fn add(&self, id: u64, entry: Entry) {
        let age = Timestamp::now().duration_since(entry.queued).try_into().unwrap_or_default();
        lock(&self.queue)
            .entries
            .insert(id, Queued { entry, expires: now() + self.max_age.saturating_sub(age) });
        self.wake();
    }

    pub(super) fn wake(&self) {
        self.wake.notify_one();
        self.changes.note(Topic::Outbox);
    }

    pub(super) fn size(&self) -> OutboxSize {
        let queue = lock(&self.queue);
        let files = || queue.entries.values().flat_map(|queued| &queued.entry.files);
        OutboxSize {
            entries: queue.entries.len(),
            files: files().count(),
            bytes: files().map(|item| item.size).sum(),
        }
    }

    pub fn list(&self) -> Vec<EntryView> {
        let queue = lock(&self.queue);
        let now = now();
        queue.entries.iter().map(|(&id, queued)| queue.view(id, &queued.entry, now)).collect()
    }

    pub fn get(&self, id: u64) -> Result<EntryView, DaemonError> {
        let queue = lock(&self.queue);
        queue.entries.get(&id).map(|queued| queue.view(id, &queued.entry, now())).ok_or(NO_ENTRY)
    }

    pub(super) fn note_heard(&self, station: Callsign) {
        if lock(&self.queue).note_heard(station) {
            self.wake();
        }
    }

    /// Stops trying an entry, and keeps it.
    pub async fn cancel(self: &Arc<Self>, id: u64) -> Result<(), DaemonError> {
        self.change(id, |queued| queued.entry.held = Some(Held::Cancelled))?;
        self.jobs.cancel_for(id);
        self.save().await;
        Ok(())
    }

    /// Has an entry tried as soon as its turn comes, and counts its age afresh.
    pub async fn retry(self: &Arc<Self>, id: u64) -> Result<(), DaemonError> {
        let to = self.change(id, |queued| {
            queued.entry.held = None;
            queued.entry.queued = Timestamp::now();
            queued.expires = now() + self.max_age;
            queued.entry.address.to
        })?;
        lock(&self.queue).absent.remove(&to);
        self.save().await;
        Ok(())
    }

    pub async fn remove(self: &Arc<Self>, id: u64) -> Result<(), DaemonError> {
        self.forget(id)?;
        self.jobs.cancel_for(id);
        self.save().await;
        Ok(())
    }

    fn forget(&self, id: u64) -> Result<(), DaemonError> {
        self.change(id, |_| ())?;
        lock(&self.queue).entries.remove(&id);
        Ok(())
    }

    fn change<R>(&self, id: u64, change: impl FnOnce(&mut Queued) -> R) -> Result<R, DaemonError> {
        let mut queue = lock(&self.queue);
        let result = change(queue.entries.get_mut(&id).ok_or(NO_ENTRY)?);
        queue.unsaved.insert(id);
        self.wake();
        Ok(result)
    }

    pub(super) async fn save(self: &Arc<Self>) {
        let outbox = Arc::clone(self);
        blocking(move || outbox.saver.save("the outbox", || outbox.write_changes())).await;
    }

    fn write_changes(&self) -> io::Result<()> {
        let mut outcome = Ok(());
        let unsaved = std::mem::take(&mut lock(&self.queue).unsaved);
        for id in unsaved {
            let entry = lock(&self.queue).entries.get(&id).map(|queued| queued.entry.clone());
            let written = match entry {
                Some(entry) => self.spool.update(id, &entry),
                None => self.spool.remove(id),
            };
            if let Err(error) = written {
                lock(&self.queue).unsaved.insert(id);
                outcome = Err(error);
            }
        }
        outcome
    }

    pub(super) fn problem(&self) -> Option<String> {
        self.saver.problem()
    }

    async fn run(self: Arc<Self>) {
        let link = self.servers.link();
        while link.up().await.is_ok() {
            // A deadline that passed between two readings of the clock would be too early for one step and too late
            // for the next, and so be slept past. Therefore each round reads the clock once.
            let now = now();
            self.give_up_on_expired(now);
            self.save().await;
            let action = lock(&self.queue).next_action(now, !link.tnc().is_stopped());
            match action {
                NextAction::Try { id, entry } => self.try_entry(id, entry).await,
                NextAction::Rest { until } => self.rest(until).await,
            }
        }
    }

    async fn rest(&self, until: Option<Instant>) {
        let retry_of_save = if self.problem().is_some() { Some(now() + RETRY) } else { None };
        let due = until.into_iter().chain(retry_of_save).min();
        tokio::select! {
            () = self.wake.notified() => {}
            () = sleep_until(due) => {}
        }
    }

    /// A wrong clock can make an entry look expired at once. So an entry is given up only after its station has been
    /// tried and has not answered.
    fn give_up_on_expired(&self, now: Instant) {
        let expired: Vec<_> = lock(&self.queue)
            .postponed()
            .filter(|postponed| postponed.queued.expires <= now)
            .map(|postponed| (postponed.id, postponed.queued.entry.clone()))
            .collect();
        for (id, Entry { address: Address { to, .. }, files, .. }) in expired {
            let why = format!("{to} could not be reached in {}", clock(self.max_age));
            warn!("giving up on {}, since {why}", name_of(&files));
            self.hold(id, Held::Failed(why.clone()));
            self.jobs
                .begin(Way::Sent, to, &name_of(&files), Some(id))
                .record(Err(TransferError::Unsuitable(why)));
        }
    }

    /// An entry that has been removed or cancelled meanwhile stays so.
    fn hold(&self, id: u64, held: Held) {
        let _ = self.change(id, |queued| {
            queued.entry.held.get_or_insert(held);
        });
    }

    async fn try_entry(self: &Arc<Self>, id: u64, entry: Entry) {
        let address = entry.address.clone();
        let spool = self.spool.clone();
        let mut job = self.jobs.begin(Way::Sent, address.to, &name_of(&entry.files), Some(id));
        self.set_sending(Some(id));
        for item in entry.files.iter().filter(|item| item.delivered) {
            job.note_earlier(&item.name, item.size);
        }
        let batch = blocking(move || spool.batch(id, &entry)).await;
        let mut file_error = None;
        let on_file = |file: &FileOutcome| match &file.result {
            Ok(_) => self.note_delivered(id, &file.name),
            Err(error) if error.is_passing() || file_error.is_none() => {
                file_error = Some(error.duplicate())
            }
            Err(_) => {}
        };
        let outcome = if batch.files.is_empty() {
            // The program ended between the last file's delivery and the entry's removal, so nothing is left to send.
            Ok(())
        } else {
            self.servers.deliver(&address, batch, &mut job, on_file).await
        };
        self.set_sending(None);
        // The error of a batch may say only how many files have failed. Then a file's own error gives the cause, which
        // decides whether the entry is tried again.
        let outcome = match (outcome, file_error) {
            (Err(error @ TransferError::Unsuitable(_)), Some(cause)) if !error.is_passing() => {
                Err(cause)
            }
            (outcome, _) => outcome,
        };
        match outcome {
            Ok(()) => {
                lock(&self.queue).absent.remove(&address.to);
                // The history is saved before the entry is removed, so that a power cut cannot lose both.
                job.record(Ok(()));
                self.jobs.save_history().await;
                let _ = self.forget(id);
            }
            Err(_) if job.is_declined() => {
                self.hold(id, Held::Cancelled);
                job.record(Err(TransferError::Cancelled));
            }
            Err(TransferError::Cancelled) => {}
            Err(error) if error.is_passing() => {
                let has_advanced = job.has_advanced() && matches!(error, TransferError::Silence(_));
                lock(&self.queue).note_absence(address.to, &error, has_advanced, now());
            }
            Err(error) => {
                warn!("the outbox keeps entry {id} until it is retried or removed: {error}");
                self.hold(id, Held::Failed(error.to_string()));
                job.record(Err(error));
            }
        }
    }

    fn set_sending(&self, id: Option<u64>) {
        lock(&self.queue).sending = id;
        self.changes.note(Topic::Outbox);
    }

    /// The mark is saved at once. Without it a restart would send the file again, and a classic station would save a
    /// second copy.
    fn note_delivered(self: &Arc<Self>, id: u64, name: &str) {
        let mark = |queued: &mut Queued| {
            for item in queued.entry.files.iter_mut().filter(|item| item.name == name) {
                item.delivered = true;
            }
        };
        let is_first_change = !lock(&self.queue).unsaved.contains(&id);
        if self.change(id, mark).is_ok() && is_first_change {
            let outbox = Arc::clone(self);
            self.servers.link().spawn(async move { outbox.save().await });
        }
    }
}
