//! What is queued to be sent or fetched, and when each entry is tried.
//!
//! The most urgent entry goes first, and among equals the oldest, but none is passed for ever. Only a more urgent one
//! joins it on the air. A station that does not answer holds up only what is for itself, and gets that in order once it
//! is back.

mod admission;
mod air;
mod attempt;
mod depot;
mod queue;
mod relaying;
pub(crate) mod view;

pub(super) use admission::Order;
pub(crate) use depot::{Capacity, RelayPolicy};

use super::{
    DaemonError, Settings,
    changes::{Changes, Topic},
    ids::Ids,
    jobs::Jobs,
    servers::Servers,
    stored::{RETRY, Saver, Stored},
};
use crate::{
    actors::{blocking, files::transfer::TransferError, lock, now, sleep_until},
    codec::{ax25::callsign::Callsign, files::priority::Priority, text::clock},
    store::{
        folder::Folder,
        state::{
            StateDirectory,
            entry::{Ending, Entry, Item, Recipient},
            outbox::Spool,
        },
    },
};
use admission::Keys;
use attempt::Attempt;
use jiff::Timestamp;
use queue::{NextAction, Queue, Queued};
use std::{
    io,
    path::PathBuf,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tokio::sync::Notify;
use tracing::warn;
use view::{EntryView, Moment, name_of};

const NO_ENTRY: DaemonError = DaemonError::NotFound("entry in the outbox");

/// How much the outbox holds of this station's own. What it carries for others has limits of its own.
pub(super) struct OutboxSize {
    pub entries: usize,
    /// Each file counts once for each of its stations.
    pub files: usize,
    pub bytes: u64,
}

pub(crate) struct Outbox {
    queue: Mutex<Queue>,
    spool: Spool,
    saver: Saver,
    keys: Arc<Stored<Keys>>,
    admitting: tokio::sync::Mutex<()>,
    ids: Ids,
    max_age: Duration,
    relaying: RelayPolicy,
    /// Where the unfinished transfers of carried messages are kept.
    partials: Folder,
    /// Carried messages are stored one at a time, so that each sees the room that the others have left.
    storing: Mutex<()>,
    wake: Notify,
    servers: Arc<Servers>,
    jobs: Arc<Jobs>,
    changes: Changes,
}

impl Outbox {
    pub(super) async fn start(
        state: &Arc<StateDirectory>,
        settings: &Settings,
        servers: Arc<Servers>,
        jobs: Arc<Jobs>,
        changes: Changes,
    ) -> io::Result<Arc<Self>> {
        let spool = Spool::new(state.path());
        let recovering = spool.clone();
        let entries = blocking(move || recovering.recover()).await?;
        let partials = Folder::new(&state.path().join("partials"));
        if settings.relaying.is_on() {
            let folder = partials.clone();
            blocking(move || folder.make_writable()).await?;
        }
        let keys = Stored::open(servers.link(), state, "requests.json", Duration::ZERO).await?;
        let ids = Ids::after(entries.keys().copied().max().unwrap_or(0));
        let outbox = Arc::new(Self {
            queue: Mutex::default(),
            spool,
            saver: Saver::default(),
            keys,
            admitting: tokio::sync::Mutex::default(),
            ids,
            max_age: settings.max_age,
            relaying: settings.relaying.clone(),
            partials,
            storing: Mutex::default(),
            wake: Notify::new(),
            servers,
            jobs,
            changes,
        });
        for (id, entry) in entries {
            outbox.add(id, entry);
        }
        outbox.servers.link().spawn_until_closed(Arc::clone(&outbox).run());
        Ok(outbox)
    }

    /// Takes an entry that is on the disk.
    fn add(&self, id: u64, entry: Entry) {
        let life = self.life_of(&entry);
        if let Some(request) = &entry.request {
            self.keys.change(|keys| keys.add(id, request));
        }
        let mut queue = lock(&self.queue);
        if entry.handling.priority == Priority::Urgent {
            // A station's pause can last hours, which an urgent entry must not sit out untried.
            queue.forget_absences(&entry);
        }
        queue.insert(id, entry, life, now());
        self.wake();
    }

    pub(super) fn wake(&self) {
        self.wake.notify_one();
        self.changes.note(Topic::Outbox);
    }

    pub(super) fn size(&self) -> OutboxSize {
        let queue = lock(&self.queue);
        let entries =
            || queue.entries.values().map(|it| &it.entry).filter(|it| it.carried().is_none());
        OutboxSize {
            entries: entries().count(),
            files: entries().map(|entry| entry.files.len() * entry.recipients.len()).sum(),
            bytes: entries().flat_map(|entry| &entry.files).map(|item| item.size).sum(),
        }
    }

    pub fn list(&self) -> Vec<EntryView> {
        let moment = Moment::new(self.servers.link(), &self.jobs);
        let queue = lock(&self.queue);
        queue.entries.iter().map(|(&id, queued)| moment.view(&queue, id, &queued.entry)).collect()
    }

    pub fn get(&self, id: u64) -> Result<EntryView, DaemonError> {
        let moment = Moment::new(self.servers.link(), &self.jobs);
        let queue = lock(&self.queue);
        queue.entries.get(&id).map(|queued| moment.view(&queue, id, &queued.entry)).ok_or(NO_ENTRY)
    }

    /// The files that an entry keeps, and where their copies are.
    pub fn files(&self, id: u64) -> Result<Vec<(Item, PathBuf)>, DaemonError> {
        let queue = lock(&self.queue);
        let Entry { files, recipients, .. } = &queue.entries.get(&id).ok_or(NO_ENTRY)?.entry;
        if recipients.iter().any(Recipient::is_returning) {
            return Ok(Vec::new());
        }
        Ok(files.iter().cloned().zip((0..).map(|place| self.spool.file(id, place))).collect())
    }

    pub(super) fn note_heard(&self, station: Callsign) {
        if lock(&self.queue).note_heard(station) {
            self.wake();
        }
    }

    /// Stops trying an entry, and keeps it. What a relay has already cannot be called back.
    pub async fn cancel(self: &Arc<Self>, id: u64) -> Result<(), DaemonError> {
        // A carried message is only held, which is not its end.
        if lock(&self.queue).entries.get(&id).is_some_and(|it| it.entry.carried().is_none()) {
            self.record_withdrawal(id);
        }
        let is_any_cancelled = self.change(id, |queued| {
            let stations = queued.entry.incomplete_mut();
            let mut within_reach: Vec<_> =
                stations.filter(|it| it.ending != Some(Ending::Left)).collect();
            within_reach.iter_mut().for_each(|recipient| recipient.end(Ending::Cancelled));
            !within_reach.is_empty()
        })?;
        if !is_any_cancelled {
            return Err(DaemonError::Invalid(
                "a relay has it already, so it cannot be called back".into(),
            ));
        }
        self.jobs.cancel_for(id);
        self.save().await;
        Ok(())
    }

    /// Has the stations that lack an entry tried as soon as its turn comes, and counts its age afresh.
    pub async fn retry(self: &Arc<Self>, id: u64) -> Result<(), DaemonError> {
        let entry = self.change(id, |queued| {
            // What a relay has is offered again only if there is nothing else to try.
            let (left, others): (Vec<_>, Vec<_>) =
                queued.entry.incomplete_mut().partition(|it| it.ending == Some(Ending::Left));
            for recipient in if others.is_empty() { left } else { others } {
                recipient.ending = None;
            }
            queued.entry.queued = Timestamp::now();
            queued.renew(self.life_of(&queued.entry), now());
            queued.entry.clone()
        })?;
        lock(&self.queue).forget_absences(&entry);
        self.wake();
        self.save().await;
        Ok(())
    }

    /// A message that is carried for another station stays until that has been told, unless it is removed once more.
    pub async fn remove(self: &Arc<Self>, id: u64) -> Result<(), DaemonError> {
        if !self.abandon_carried(id, "its operator has deleted it") {
            self.record_withdrawal(id);
            lock(&self.queue).remove(id).ok_or(NO_ENTRY)?;
            self.wake();
            self.jobs.cancel_for(id);
        }
        self.save().await;
        Ok(())
    }

    /// Records an entry as cancelled for the stations that are waiting for it, so that the log shows who never got it.
    /// A station whose try is under way gets its record from that.
    fn record_withdrawal(self: &Arc<Self>, id: u64) {
        let queue = lock(&self.queue);
        let Some(entry) = queue.entries.get(&id).map(|it| Arc::new(it.entry.clone())) else {
            return;
        };
        let on_air = queue.sending.get(&id).map(|it| it.stations.clone()).unwrap_or_default();
        drop(queue);
        let is_waiting = |it: &&Recipient| {
            matches!(it.ending, None | Some(Ending::Held))
                && !it.is_left()
                && !on_air.contains_key(&it.callsign)
        };
        for recipient in entry.recipients.iter().filter(is_waiting) {
            Attempt::begin(self, id, &entry, recipient).record(Err(TransferError::Cancelled));
        }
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
        blocking(move || outbox.write_now()).await;
    }

    /// This blocks.
    fn write_now(&self) {
        self.saver.save("the outbox", || self.write_changes());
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
        self.saver.problem().or_else(|| self.keys.problem())
    }

    async fn run(self: Arc<Self>) {
        let link = self.servers.link();
        while link.up().await.is_ok() {
            self.record_news().await;
            // A deadline that passed between two readings of the clock would be too early for one step and too late
            // for the next, and so be slept past. Therefore each round reads the clock once.
            let now = now();
            let next_ageing = self.age_carried(now);
            self.give_up_on_expired(now);
            self.save().await;
            let jobs = self.jobs.list();
            lock(&self.queue).review(&jobs, now);
            let displaced = lock(&self.queue).displace(&jobs, now);
            displaced.into_iter().for_each(|id| self.jobs.interrupt_for(id, None));
            let action = lock(&self.queue).next_action(now, !link.tnc().is_stopped());
            match action {
                NextAction::Try { id, entry, due } => self.start_try(id, entry, due),
                NextAction::Rest { until } => {
                    self.rest(until.into_iter().chain(next_ageing).min()).await
                }
            }
        }
    }

    async fn rest(&self, until: Option<Instant>) {
        let retry_of_save = if self.problem().is_some() { Some(now() + RETRY) } else { None };
        let due = until.into_iter().chain(retry_of_save).min();
        tokio::select! {
            () = self.wake.notified() => {}
            () = self.jobs.news.notified() => {}
            () = sleep_until(due) => {}
        }
    }

    /// A station is given up only after it has been tried and has not answered, however long it has waited its turn.
    fn give_up_on_expired(self: &Arc<Self>, now: Instant) {
        let expired: Vec<_> = lock(&self.queue)
            .postponed()
            .filter(|it| it.queued.expires <= now)
            .filter(|it| it.queued.entry.carried().is_none() && !it.recipient.is_left())
            .map(|it| (it.id, Arc::new(it.queued.entry.clone()), it.recipient.clone()))
            .collect();
        for (id, entry, to) in expired {
            let trouble =
                if to.relayed.is_some() { "has not taken it" } else { "could not be reached" };
            let why = format!("{} {trouble} in {}", to.hop(), clock(self.max_age));
            warn!("giving up on {}, since {why}", name_of(&entry));
            Attempt::begin(self, id, &entry, &to).fail(TransferError::Unsuitable(why));
        }
    }

    /// As [`Self::conclude`], but an entry that has been cancelled meanwhile, or has had a receipt, stays as it is.
    fn hold(&self, id: u64, to: Callsign, ending: Ending) {
        self.end(id, to, ending, |recipient| recipient.ending.is_none());
    }

    /// Stops trying one station of an entry, and removes the entry in the same step if no station needs anything more.
    fn conclude(&self, id: u64, to: Callsign, ending: Ending) {
        self.end(id, to, ending, |_| true);
    }

    fn end(&self, id: u64, to: Callsign, ending: Ending, may_end: fn(&Recipient) -> bool) {
        let mut queue = lock(&self.queue);
        let Some(queued) = queue.entries.get_mut(&id) else { return };
        let Some(recipient) = queued.entry.recipient_mut(to).filter(|it| may_end(it)) else {
            return;
        };
        recipient.end(ending);
        // The wait for a receipt, and then the return of that, each have a life of their own.
        if matches!(recipient.ending, None | Some(Ending::Left)) && queued.entry.carried().is_some()
        {
            queued.renew(self.life_of(&queued.entry), now());
        }
        if queued.entry.incomplete_mut().next().is_none() {
            queue.entries.remove(&id);
        }
        queue.unsaved.insert(id);
        self.wake();
    }

    /// Marks files as done for one station. The mark is saved at once. Without it a restart would send the file again,
    /// and a classic station would save a second copy.
    fn note_done(self: &Arc<Self>, id: u64, to: Callsign, is_done: impl Fn(&Item) -> bool) {
        let mark = |Queued { entry, .. }: &mut Queued| {
            let done: Vec<_> =
                (0..entry.files.len()).filter(|&index| is_done(&entry.files[index])).collect();
            if let Some(recipient) = entry.recipient_mut(to) {
                recipient.done.extend(done);
            }
        };
        let is_first_change = !lock(&self.queue).unsaved.contains(&id);
        if self.change(id, mark).is_ok() && is_first_change {
            let outbox = Arc::clone(self);
            self.servers.link().spawn(async move { outbox.save().await });
        }
    }
}
