//! What is queued to be sent, and when each entry is tried.
//!
//! One entry is on the air at a time, the oldest first. A station that does not answer holds up only
//! its own entries, which keep their order.

pub(crate) mod queue;

use super::{
    ShackError,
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
use queue::{EntryView, Queue, Queued, Step, name_of};
use std::{
    io,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tokio::sync::Notify;
use tracing::warn;

const NO_ENTRY: ShackError = ShackError::NotFound("entry in the outbox");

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
        entries: Vec<(u64, Entry)>,
        max_age: Duration,
        servers: Arc<Servers>,
        jobs: Arc<Jobs>,
        changes: Changes,
    ) -> Arc<Self> {
        let ids = Ids::after(entries.iter().map(|(id, _)| *id).max().unwrap_or(0));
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
        entries.into_iter().for_each(|(id, entry)| outbox.add(id, entry));
        outbox.servers.link().spawn_until_closed(Arc::clone(&outbox).run());
        outbox
    }

    pub(super) fn next_id(&self, address: &Address) -> Result<u64, ShackError> {
        self.servers.check_peer(address.to).map(|()| self.ids.next())
    }

    /// Takes an entry that is on the disk. From here on its age is counted by the steady clock, since a
    /// Pi's own may jump by weeks once it finds a network.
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

    /// How many entries, files and bytes it holds.
    pub(super) fn load(&self) -> (usize, usize, u64) {
        let queue = lock(&self.queue);
        let files = || queue.entries.values().flat_map(|queued| &queued.entry.files);
        (queue.entries.len(), files().count(), files().map(|item| item.size).sum())
    }

    pub fn list(&self) -> Vec<EntryView> {
        let queue = lock(&self.queue);
        let now = now();
        queue.entries.iter().map(|(&id, queued)| queue.view(id, &queued.entry, now)).collect()
    }

    pub fn get(&self, id: u64) -> Result<EntryView, ShackError> {
        let queue = lock(&self.queue);
        queue.entries.get(&id).map(|queued| queue.view(id, &queued.entry, now())).ok_or(NO_ENTRY)
    }

    pub(super) fn note_heard(&self, station: Callsign) {
        if lock(&self.queue).note_heard(station) {
            self.wake();
        }
    }

    /// Stops trying an entry, and keeps it.
    pub async fn cancel(self: &Arc<Self>, id: u64) -> Result<(), ShackError> {
        self.change(id, |queued| queued.entry.held = Some(Held::Cancelled))?;
        self.jobs.cancel_for(id);
        self.save().await;
        Ok(())
    }

    /// Has an entry tried as soon as its turn comes, and counts its age afresh.
    pub async fn retry(self: &Arc<Self>, id: u64) -> Result<(), ShackError> {
        let to = self.change(id, |queued| {
            (queued.entry.held, queued.entry.queued, queued.expires) =
                (None, Timestamp::now(), now() + self.max_age);
            queued.entry.address.to
        })?;
        lock(&self.queue).absent.remove(&to);
        self.save().await;
        Ok(())
    }

    pub async fn remove(self: &Arc<Self>, id: u64) -> Result<(), ShackError> {
        self.forget(id)?;
        self.jobs.cancel_for(id);
        self.save().await;
        Ok(())
    }

    fn forget(&self, id: u64) -> Result<(), ShackError> {
        self.change(id, |_| ())?;
        lock(&self.queue).entries.remove(&id);
        Ok(())
    }

    fn change<R>(&self, id: u64, change: impl FnOnce(&mut Queued) -> R) -> Result<R, ShackError> {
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
            if let Err(error) =
                entry.map_or_else(|| self.spool.remove(id), |entry| self.spool.update(id, &entry))
            {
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
            let step = lock(&self.queue).next_step(now, !link.is_muted());
            match step {
                Step::Try { id, entry } => self.try_entry(id, entry).await,
                Step::Rest { until } => self.rest(until).await,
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

    /// Only a station that has been tried is given up on, so a wrong clock costs no entry its chance.
    fn give_up_on_expired(&self, now: Instant) {
        let expired: Vec<_> = lock(&self.queue)
            .put_off()
            .filter(|(_, queued, _)| queued.expires <= now)
            .map(|(id, queued, _)| (id, queued.entry.clone()))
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
        let (address, spool) = (entry.address.clone(), self.spool.clone());
        let mut job = self.jobs.begin(Way::Sent, address.to, &name_of(&entry.files), Some(id));
        self.set_sending(Some(id));
        for item in entry.files.iter().filter(|item| item.delivered) {
            job.note_earlier(&item.name, item.size);
        }
        let (batch, mut file_error) = (blocking(move || spool.batch(id, &entry)).await, None);
        let on_file = |file: &FileOutcome| match &file.result {
            Ok(_) => self.note_delivered(id, &file.name),
            Err(error) if error.is_passing() || file_error.is_none() => {
                file_error = Some(error.duplicate())
            }
            Err(_) => {}
        };
        let outcome = match batch.files.is_empty() {
            // The station was stopped between the last file's delivery and the entry's removal.
            true => Ok(()),
            false => self.servers.deliver(&address, batch, &mut job, on_file).await,
        };
        self.set_sending(None);
        // A batch that has only counted its failures has the cause in its files.
        match outcome.map_err(|error| {
            let is_count = matches!(error, TransferError::Unsuitable(_)) && !error.is_passing();
            file_error.filter(|_| is_count).unwrap_or(error)
        }) {
            Ok(()) => {
                lock(&self.queue).absent.remove(&address.to);
                // Whenever the power fails, one of the two must be on the disk.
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

    /// It is saved at once, since a classic station would take the file a second time.
    fn note_delivered(self: &Arc<Self>, id: u64, name: &str) {
        let mark = |queued: &mut Queued| {
            queued
                .entry
                .files
                .iter_mut()
                .filter(|item| item.name == name)
                .for_each(|item| item.delivered = true)
        };
        let is_first_change = !lock(&self.queue).unsaved.contains(&id);
        if self.change(id, mark).is_ok() && is_first_change {
            let outbox = Arc::clone(self);
            self.servers.link().spawn(async move { outbox.save().await });
        }
    }
}
