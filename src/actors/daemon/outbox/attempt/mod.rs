//! One try of an entry: a transfer to each station that is due, and what follows from its end.

mod relay;

use super::{
    Outbox,
    queue::Service,
    view::{direction_of, in_a_sentence, name_of},
};
use crate::{
    actors::{
        blocking,
        daemon::{
            history::Outcome,
            jobs::{Job, Parties},
            servers::logged,
        },
        files::transfer::{FileOutcome, Transfer, TransferError},
        lock, now,
    },
    codec::{ax25::callsign::Callsign, files::parcel::Verdict},
    store::{
        batch::Batch,
        state::{
            entry::{Ending, Entry, Recipient},
            relayed::Relayed,
        },
    },
    telemetry::Direction,
};
use futures::future::join_all;
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};
use tokio::sync::watch;
use tracing::{info, warn};

impl Outbox {
    /// Starts sending an entry to the stations that are `due`. Their jobs exist when this returns, so that a cancel
    /// or the stop button finds them.
    pub(super) fn start_try(self: &Arc<Self>, id: u64, entry: Arc<Entry>, due: Vec<Recipient>) {
        let stations: Vec<_> = due.iter().map(Recipient::hop).collect();
        let mut by_files_done = BTreeMap::<_, Vec<_>>::new();
        let mut relayed = Vec::new();
        for recipient in due {
            let mut attempt = Attempt::begin(self, id, &entry, &recipient);
            for item in recipient.done.iter().filter_map(|&index| entry.files.get(index)) {
                attempt.job.note_item(item, true);
            }
            match recipient.relayed {
                Some(message) => relayed.push(attempt.relay(message)),
                None => by_files_done.entry(recipient.done).or_default().push(attempt),
            }
        }
        self.wake();
        let outbox = Arc::clone(self);
        self.servers.link().spawn_until_closed(async move {
            let run = |(done, attempts)| outbox.run_together(id, &entry, done, attempts);
            tokio::join!(join_all(by_files_done.into_iter().map(run)), join_all(relayed));
            lock(&outbox.queue).end_try(id, &stations);
            outbox.wake();
        });
    }

    /// Runs the attempts of stations that have the same files `done`, and so can share the rest on the air.
    async fn run_together(
        &self,
        id: u64,
        entry: &Arc<Entry>,
        done: BTreeSet<usize>,
        attempts: Vec<Attempt>,
    ) {
        let batch = self.batch(id, entry, done).await;
        let to: Vec<_> = attempts.iter().map(|attempt| attempt.to).collect();
        let attempts = attempts.into_iter();
        if let Some(path) = &entry.handling.fetch {
            join_all(attempts.map(|attempt| attempt.download(path))).await;
        } else if batch.files.is_empty() {
            // The program ended between the last file's delivery and its record, so nothing is left to send.
            join_all(attempts.map(|attempt| attempt.end(Ok(())))).await;
        } else if entry.handling.directory.is_some() {
            join_all(attempts.map(|attempt| attempt.upload(batch.clone()))).await;
        } else {
            match self.servers.send(&to, &entry.handling, &batch, self.repeats_wait(id)) {
                Ok(transfers) => {
                    join_all(
                        attempts.zip(transfers).map(|(attempt, transfer)| attempt.follow(transfer)),
                    )
                    .await;
                }
                Err(error) => attempts
                    .for_each(|attempt| attempt.fail(TransferError::Unsuitable(error.to_string()))),
            }
        }
    }

    /// The files of an entry that are not `done`.
    async fn batch(&self, id: u64, entry: &Arc<Entry>, done: BTreeSet<usize>) -> Batch {
        let (spool, entry) = (self.spool.clone(), Arc::clone(entry));
        blocking(move || spool.batch(id, &entry.files, &done)).await
    }

    fn repeats_wait(&self, id: u64) -> Option<watch::Receiver<bool>> {
        lock(&self.queue).sending.get(&id).map(|it| it.repeats_wait.subscribe())
    }
}

/// One station's part in a try.
pub(super) struct Attempt {
    outbox: Arc<Outbox>,
    id: u64,
    /// The entry as it was when the try began.
    entry: Arc<Entry>,
    to: Callsign,
    /// The station that is called.
    hop: Callsign,
    /// Its success leaves the files with a relay, and so is no delivery.
    is_leaving: bool,
    job: Job,
    /// The error of a file that has failed. One that may pass is preferred.
    file_error: Option<TransferError>,
}

impl Attempt {
    pub fn begin(outbox: &Arc<Outbox>, id: u64, entry: &Arc<Entry>, recipient: &Recipient) -> Self {
        let (to, hop) = (recipient.callsign, recipient.hop());
        let (mut name, mut note) = (name_of(entry), entry.note.clone());
        let mut parties =
            Parties { peer: to, route: recipient.route().cloned(), hop, addressee: to };
        if let Some((verdict, _)) = recipient.relayed.as_ref().and_then(Relayed::returning) {
            name = match verdict {
                Verdict::Delivered => format!("the receipt for {}", in_a_sentence(entry)),
                Verdict::Failed(_) => {
                    format!("the notice that {} has failed", in_a_sentence(entry))
                }
            };
            note = None;
            parties = Parties { addressee: to, ..hop.into() };
        }
        let mut job = outbox.jobs.begin(direction_of(entry), parties, &name, Some(id));
        job.priority = entry.handling.priority;
        job.note_text = note;
        let (outbox, entry) = (Arc::clone(outbox), Arc::clone(entry));
        Self { outbox, id, entry, to, hop, is_leaving: false, job, file_error: None }
    }

    async fn follow(mut self, transfer: Transfer) {
        let (job, on_file) = self.observers();
        let outcome = logged(job, transfer, Direction::Sent, on_file).await;
        self.end(outcome).await;
    }

    async fn upload(mut self, batch: Batch) {
        let servers = Arc::clone(&self.outbox.servers);
        let handling = self.entry.handling.clone();
        let to = self.to;
        let (job, on_file) = self.observers();
        let outcome = servers.upload(to, &handling, batch, job, on_file).await;
        self.end(outcome).await;
    }

    async fn download(mut self, path: &str) {
        let servers = Arc::clone(&self.outbox.servers);
        let handling = self.entry.handling.clone();
        let from = self.to;
        let (job, on_file) = self.observers();
        let outcome = servers.download(from, &handling, path, job, on_file).await;
        self.end(outcome).await;
    }

    /// The job that shows the transfer, and what is to be told of each of its files.
    fn observers(&mut self) -> (&mut Job, impl FnMut(&FileOutcome)) {
        let Self { outbox, id, to, job, file_error, .. } = self;
        let on_file = |file: &FileOutcome| match &file.result {
            Ok(_) => outbox.note_done(*id, *to, |item| item.name == file.name),
            Err(error) if error.is_passing() || file_error.is_none() => {
                *file_error = Some(error.duplicate())
            }
            Err(_) => {}
        };
        (job, on_file)
    }

    async fn end(mut self, outcome: Result<(), TransferError>) {
        // The error of a batch may say only how many files have failed. Then a file's own error gives the cause, which
        // decides whether the station is tried again.
        let outcome = match (outcome, self.file_error.take()) {
            (Err(error @ TransferError::Unsuitable(_)), Some(cause)) if !error.is_passing() => {
                Err(cause)
            }
            (Ok(()), Some(cause)) => Err(cause),
            (outcome, _) => outcome,
        };
        let outbox = Arc::clone(&self.outbox);
        let Self { id, to, .. } = self;
        match outcome {
            Ok(()) => self.succeed().await,
            Err(_) if self.job.is_declined() && outbox.is_left(id, to) => {
                outbox.note_left(id, to, None)
            }
            Err(_) if self.job.is_declined() => {
                outbox.hold(id, to, Ending::Cancelled);
                self.record(Err(TransferError::Cancelled));
            }
            Err(error @ TransferError::Cancelled) if self.entry.handling.fetch.is_some() => {
                self.record_try(error)
            }
            Err(TransferError::Cancelled) => {}
            Err(error) if outbox.is_left(id, to) => {
                let (name, hop, why) = (name_of(&self.entry), self.hop, self.job.explain(&error));
                warn!("{name} stays left with {hop}, but offering it again has failed: {why}");
                outbox.note_left(id, to, Some(why));
            }
            Err(error) if let Some(service) = self.missing(&error) => {
                let has_advanced =
                    self.job.has_advanced() && matches!(error, TransferError::Silence(_));
                let why = self.job.explain(&error);
                lock(&outbox.queue).note_absence(service, why, has_advanced, now());
                if self.entry.handling.fetch.is_some() {
                    self.record_try(error);
                }
            }
            Err(error) => {
                if self.entry.carried().is_none() {
                    warn!(
                        "the outbox keeps entry {id} for {to} until it is retried or removed: {error}"
                    );
                }
                self.fail(error);
            }
        }
        if let Some(sending) = lock(&outbox.queue).sending.get_mut(&id) {
            sending.end_station(to, now());
        }
        outbox.wake();
    }

    fn recipient(&self) -> Option<&Recipient> {
        self.entry.recipient(self.to)
    }

    /// What `error` shows to be missing for a while. `None` if another try would fail too.
    fn missing(&self, error: &TransferError) -> Option<Service> {
        // Nobody else would send a receipt, so it is tried until it is too old, whatever is in its way.
        let is_receipt = self.recipient().is_some_and(Recipient::is_returning);
        if error.is_full() || (is_receipt && !error.is_passing()) {
            return Service::for_parcel_of(self.recipient()?);
        }
        let handling = &self.entry.handling;
        (error.is_passing() && !handling.is_broadcast).then(|| Service::of(self.hop, handling))
    }

    async fn succeed(self) {
        let outbox = Arc::clone(&self.outbox);
        let Self { id, to, hop, is_leaving, .. } = self;
        for service in self.recipient().into_iter().flat_map(|it| Service::all_for(&self.entry, it))
        {
            lock(&outbox.queue).absent.remove(&service);
        }
        if is_leaving {
            info!("left with {hop} for {to}, and not delivered yet: {}", name_of(&self.entry));
        } else {
            outbox.note_done(id, to, |_| true);
        }
        // The history is saved before the entry is removed, so that a power cut cannot lose both.
        self.record(Ok(()));
        outbox.jobs.save_history().await;
        match is_leaving {
            true => outbox.note_left(id, to, None),
            false => outbox.conclude(id, to, Ending::Complete),
        }
    }

    /// Stops trying this station, until the operator asks for a retry. A relay tells the originator instead.
    pub fn fail(self, error: TransferError) {
        let reason = self.outbox.reason_to_keep(&self.entry, &self.job.explain(&error));
        self.outbox.hold(self.id, self.to, Ending::Failed(reason));
        self.record(Err(error));
    }

    /// Records a try of a fetch that is to be repeated, since it may have saved files, and a script may be waiting for
    /// its outcome. The record does not speak for the entry, which has not ended.
    fn record_try(self, error: TransferError) {
        self.job.record(Err(error), |record| {
            record.outbox_id = None;
            let cause = record.error.as_deref().unwrap_or("interrupted");
            record.error = Some(format!("{cause}; the fetch will be tried again"));
        });
    }

    pub fn record(self, outcome: Result<(), TransferError>) {
        let Self { outbox, id, entry, job, is_leaving, .. } = self;
        let is_group = entry.recipients.len() > 1;
        let have_all = (lock(&outbox.queue).entries.get(&id))
            .is_some_and(|queued| queued.entry.files_done() == entry.files.len());
        job.record(outcome, |record| {
            record.group_id = is_group.then_some(id);
            match record.outcome {
                Outcome::Delivered if is_leaving => record.outcome = Outcome::Left,
                Outcome::Delivered if entry.handling.is_broadcast => record.outcome = Outcome::Sent,
                Outcome::Delivered if is_group && !have_all => record.outbox_id = None,
                _ => {}
            }
        });
    }
}
