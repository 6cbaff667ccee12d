//! What the station is doing at this moment. A job is one transfer, with any commands before it.

use super::{
    changes::{Changes, Topic},
    history::{FileRecord, History, Outcome, Record, Way, relays_of},
    ids::Ids,
    tally::{Tally, cut},
};
use crate::{
    actors::{
        files::transfer::{FileOutcome, Pace, Progress, Transfer, TransferError},
        link::Link,
        lock, now,
        station::{
            activity::{Activity, Doing, Question, REFRESH},
            explain,
        },
    },
    codec::{
        ax25::callsign::Callsign,
        files::{
            command::LISTING_NAME,
            parcel::{Cover, Route},
            priority::Priority,
        },
        text::Printable,
    },
    store::state::{as_text, entry::Item},
    telemetry::Direction,
};
use serde::Serialize;
use std::{
    collections::BTreeMap,
    pin::pin,
    sync::{Arc, Mutex},
    time::Instant,
};
use tokio::{sync::Notify, time::sleep};
use tokio_util::sync::CancellationToken;

/// A job, as the API shows it.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(ts_rs::TS), ts(rename = "Transfer"))]
pub(crate) struct JobView {
    pub id: u64,
    direction: Way,
    #[serde(with = "as_text")]
    #[cfg_attr(test, ts(type = "string"))]
    pub peer: Callsign,
    /// As in a [`Record`].
    route: Vec<String>,
    /// The station at the other end of the transfer, which is a relay if `peer` is beyond that.
    #[serde(skip)]
    pub hop: Callsign,
    /// The station of its entry in the outbox, which is `peer` unless a receipt is going back.
    #[serde(skip)]
    pub addressee: Callsign,
    name: String,
    size: u64,
    pub done: u64,
    in_flight: u64,
    seconds_left: Option<u64>,
    pub outbox_id: Option<u64>,
    #[serde(flatten)]
    pub activity: Activity,
}

/// The stations that a job concerns, as [`JobView`] has them.
#[derive(Clone, Debug)]
pub(super) struct Parties {
    pub peer: Callsign,
    pub route: Option<Route>,
    pub hop: Callsign,
    pub addressee: Callsign,
}

impl From<Callsign> for Parties {
    fn from(peer: Callsign) -> Self {
        Self { peer, route: None, hop: peer, addressee: peer }
    }
}

/// The two ways in which a job is ended from outside.
#[derive(Clone, Debug)]
struct Cancellation {
    /// Cancelled when the operator gives up this job.
    declined: CancellationToken,
    /// Cancelled with `declined`, and also when all transmitting is stopped.
    any: CancellationToken,
}

struct ActiveJob {
    view: JobView,
    cancellation: Cancellation,
}

pub(crate) struct Jobs {
    link: Link,
    active: Mutex<BTreeMap<u64, ActiveJob>>,
    ids: Ids,
    history: Arc<History>,
    changes: Changes,
    interruption: Notify,
    /// Tells the outbox that one of its jobs has entered another phase, or is stuck.
    pub(super) news: Notify,
}

impl Jobs {
    pub(super) fn new(link: Link, history: Arc<History>, changes: Changes) -> Self {
        Self {
            link,
            active: Mutex::default(),
            ids: Ids::default(),
            history,
            changes,
            interruption: Notify::new(),
            news: Notify::new(),
        }
    }

    pub fn list(&self) -> Vec<JobView> {
        lock(&self.active).values().map(|job| job.view.clone()).collect()
    }

    /// Returns whether there is such a job.
    pub fn cancel(&self, id: u64) -> bool {
        self.cancel_where(|view| view.id == id)
    }

    pub(super) fn cancel_for(&self, outbox_id: u64) -> bool {
        self.cancel_where(|view| view.outbox_id == Some(outbox_id))
    }

    fn cancel_where(&self, is_it: impl Fn(&JobView) -> bool) -> bool {
        let active = lock(&self.active);
        let jobs: Vec<_> = active.values().filter(|job| is_it(&job.view)).collect();
        jobs.iter().for_each(|job| job.cancellation.declined.cancel());
        !jobs.is_empty()
    }

    /// Ends the present try of an entry, or only that for one of its stations, as the stop button would.
    pub(super) fn interrupt_for(&self, outbox_id: u64, only: Option<Callsign>) {
        for ActiveJob { view, cancellation } in lock(&self.active).values() {
            if view.outbox_id == Some(outbox_id) && only.is_none_or(|it| it == view.addressee) {
                cancellation.any.cancel();
            }
        }
    }

    pub(super) fn interrupt_all(&self) {
        for job in lock(&self.active).values() {
            job.cancellation.any.cancel();
        }
        self.interruption.notify_waiters();
    }

    /// Waits for the next [`Self::interrupt_all`]. Work that is not listed as a job, such as a ping, ends by this.
    pub(super) async fn interrupted(&self) {
        self.interruption.notified().await;
    }

    pub(super) async fn save_history(&self) {
        self.history.save().await;
    }

    pub(super) fn begin(
        self: &Arc<Self>,
        direction: Way,
        parties: impl Into<Parties>,
        name: &str,
        outbox_id: Option<u64>,
    ) -> Job {
        let Parties { peer, route, hop, addressee } = parties.into();
        let view = JobView {
            id: self.ids.next(),
            direction,
            peer,
            route: route.as_ref().map(Route::callsigns).unwrap_or_default(),
            hop,
            addressee,
            name: cut(name),
            size: 0,
            done: 0,
            in_flight: 0,
            seconds_left: None,
            outbox_id,
            activity: Activity::of(
                &self.link,
                hop,
                if direction == Way::Sent { Doing::Packing } else { Doing::Calling },
            ),
        };
        let declined = CancellationToken::new();
        let cancellation = Cancellation { any: declined.child_token(), declined };
        let job = Job {
            jobs: Arc::clone(self),
            view,
            cancellation,
            began: now(),
            doing: Arc::default(),
            question: Question::Opening,
            priority: Priority::Ordinary,
            note_text: None,
            tally: Tally::default(),
            arrivals: Vec::new(),
            has_advanced: false,
        };
        job.publish();
        job
    }

    /// Shows a transfer that another station has caused, and records it unless it is only a listing.
    pub(super) fn observe(
        self: &Arc<Self>,
        transfer: Transfer,
        direction: Direction,
    ) -> impl Future<Output = ()> + use<> {
        let way = if matches!(direction, Direction::Sent) { Way::Sent } else { Way::Received };
        let mut parties = Parties::from(transfer.peer());
        if let Some(Cover::Message(label)) = &transfer.cover {
            parties.peer = label.route.origin();
            parties.route = Some(label.route.clone());
        }
        let is_carried = transfer.is_passing_through;
        let mut job = self.begin(way, parties, transfer.name(), None);
        job.priority = transfer.priority;
        let (witness, history) = (transfer.witness(), Arc::clone(&self.history));
        async move {
            let is_listing = way == Way::Sent && transfer.name() == LISTING_NAME;
            match job.follow(transfer, |_| {}).await {
                // The sender has started a new transfer under the same ID, and that one gets the record.
                Err(TransferError::Replaced) if job.tally.files.is_empty() => {}
                _ if is_listing => {}
                outcome => {
                    job.record(outcome, |record| {
                        if is_carried && record.outcome == Outcome::Delivered {
                            record.outcome = Outcome::Left;
                        }
                    });
                    history.log.save().await;
                }
            }
            drop(witness);
        }
    }
}

/// One job, which is shown until it is dropped.
pub(super) struct Job {
    jobs: Arc<Jobs>,
    view: JobView,
    cancellation: Cancellation,
    began: Instant,
    /// How it stands while it has no transfer. A client keeps this up to date.
    pub doing: Arc<Mutex<Doing>>,
    /// The latest question that has had no answer.
    question: Question,
    pub priority: Priority,
    /// What its file says, if that is a note.
    pub note_text: Option<String>,
    tally: Tally,
    /// The IDs in the inbox of the files that it has saved.
    arrivals: Vec<u64>,
    has_advanced: bool,
}

impl Job {
    /// Whether anything has arrived that had not before.
    pub fn has_advanced(&self) -> bool {
        self.has_advanced
    }

    /// Counts a file that none of its transfers tells of. It `is_earlier` if an earlier try has delivered it.
    pub fn note_item(&mut self, Item { name, size, .. }: &Item, is_earlier: bool) {
        let file = FileRecord { name: cut(name), size: *size, ..FileRecord::default() };
        self.tally.add(file, if is_earlier { *size } else { 0 });
    }

    /// Forgets the files that it has counted.
    pub fn clear_files(&mut self) {
        let on_air = std::mem::take(&mut self.tally).totals.on_air;
        self.tally.totals.on_air = on_air;
    }

    pub fn is_of_outbox(&self) -> bool {
        self.view.outbox_id.is_some()
    }

    pub fn is_declined(&self) -> bool {
        self.cancellation.declined.is_cancelled()
    }

    /// Shows what comes before a transfer, such as a command, and runs it unless the job is ended first.
    pub async fn run<T>(
        &mut self,
        work: impl Future<Output = Result<T, TransferError>>,
    ) -> Result<T, TransferError> {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                biased;
                () = self.cancellation.any.cancelled() => return Err(TransferError::Cancelled),
                result = &mut work => return result,
                () = sleep(REFRESH) => {}
            }
            let doing = *lock(&self.doing);
            self.show_doing(doing);
        }
    }

    /// Shows `transfer` until it ends, and tells `on_file` what becomes of each of its files.
    pub async fn follow(
        &mut self,
        mut transfer: Transfer,
        mut on_file: impl FnMut(&FileOutcome),
    ) -> Result<(), TransferError> {
        let mut updates = transfer.progress();
        let mut ended = transfer.clone();
        let mut pace = Pace::default();
        let mut outcome = None;
        let mut is_batch = false;
        let mut is_cancelling = false;
        let outcome = loop {
            self.show(*updates.borrow_and_update(), &mut pace);
            for file in transfer.finished_files() {
                is_batch = true;
                on_file(&file);
                self.note(&file);
            }
            if let Some(outcome) = outcome {
                break outcome;
            }
            tokio::select! {
                biased;
                result = ended.finished() => outcome = Some(result),
                () = self.cancellation.any.cancelled(), if !is_cancelling => {
                    is_cancelling = true;
                    if self.is_declined() { transfer.decline() } else { transfer.cancel() }
                }
                Ok(()) = updates.changed() => {}
                () = sleep(REFRESH) => {}
            }
        };
        *self.tally.totals.on_air.get_or_insert(0) += updates.borrow().on_air;
        let receipt = outcome?;
        if !is_batch {
            let file = FileOutcome { name: transfer.name().to_owned(), result: Ok(receipt) };
            on_file(&file);
            self.note(&file);
        }
        Ok(())
    }

    fn show(&mut self, progress: Progress, pace: &mut Pace) {
        let Progress { size, done, in_flight, reused, doing, .. } = progress;
        self.has_advanced |= done > reused;
        let pace = pace.update(progress, now());
        // The time left is taken only when an answer has come, since between answers it would creep up.
        if done != self.view.done {
            self.view.seconds_left = pace.map(|(_, left)| left.as_secs());
        }
        self.view.size = size;
        self.view.done = done;
        self.view.in_flight = in_flight;
        self.show_doing(doing);
    }

    fn show_doing(&mut self, doing: Doing) {
        if let Doing::Unanswered { question, .. } = doing {
            self.question = question;
        }
        self.view.activity = Activity::of(&self.jobs.link, self.view.hop, doing);
        self.view.seconds_left.take_if(|_| self.view.activity.is_stuck);
        self.publish();
    }

    fn publish(&self) {
        let Jobs { active, changes, news, .. } = &*self.jobs;
        let job = ActiveJob { view: self.view.clone(), cancellation: self.cancellation.clone() };
        let before = lock(active).insert(self.view.id, job).map(|before| before.view);
        if before.as_ref() != Some(&self.view) {
            changes.note(Topic::Transfers);
        }
        let activity = &self.view.activity;
        let before = before.map(|before| before.activity).unwrap_or_default();
        if self.is_of_outbox() && before != *activity {
            changes.note(Topic::Outbox);
            if (before.phase, before.is_stuck) != (activity.phase, activity.is_stuck) {
                news.notify_one();
            }
        }
    }

    /// Counts one of its files, and lists that in the inbox if it has been saved here.
    pub fn note(&mut self, file: &FileOutcome) {
        let record = FileRecord::of(file);
        if self.view.direction == Way::Received {
            self.note_text = file.result.as_ref().ok().and_then(|receipt| receipt.note.clone());
            let (from, note) = (self.view.peer, self.note_text.clone());
            let through = relays_of(&self.view.route);
            self.arrivals.extend(self.jobs.history.note_saved(
                from,
                through,
                &record,
                self.priority,
                note,
            ));
        }
        self.tally.add(record, file.result.as_ref().map_or(0, |receipt| receipt.reused));
    }

    /// Why `error` has ended it, with the file that it was for or the likeliest cause of a silence.
    pub fn explain(&self, error: &TransferError) -> String {
        let peer = self.view.hop;
        match error {
            TransferError::NoAnswer(_) => {
                format!(
                    "{error}: {}",
                    explain::silence_after(&self.jobs.link, peer, self.question, self.began)
                )
            }
            TransferError::Silence(_) => format!("{peer} stopped answering"),
            TransferError::Replaced => format!("{peer} has broken it off, and begun again"),
            TransferError::Refused(reason) if !self.view.route.is_empty() => {
                cut(&format!("{peer} says: {}", Printable(reason)))
            }
            _ => self.tally.explain(error),
        }
    }

    /// Puts the job in the history, once `amend` has added what only the caller knows. It counts as failed if any of
    /// its files has failed, even if `outcome` is `Ok`.
    pub fn record(mut self, outcome: Result<(), TransferError>, amend: impl FnOnce(&mut Record)) {
        let (outcome, error) = match (outcome, self.tally.failure()) {
            (Ok(()), None) => (Outcome::Delivered, None),
            (Ok(()), error) => (Outcome::Failed, error),
            (Err(TransferError::Cancelled), _) => (Outcome::Cancelled, None),
            (Err(error), _) => (Outcome::Failed, Some(self.explain(&error))),
        };
        let JobView { direction, peer, outbox_id, .. } = self.view;
        let seconds = (now() - self.began).as_secs();
        let files = Record::new(direction, peer, std::mem::take(&mut self.tally));
        let (priority, note) = (self.priority, self.note_text.take());
        let route = self.view.route.clone();
        let mut record =
            Record { seconds, outcome, error, outbox_id, priority, note, route, ..files };
        // What is sent from the outbox keeps the name under which it was queued.
        if (outbox_id.is_some() && direction == Way::Sent) || record.files.is_empty() {
            record.name = self.view.name.clone();
        }
        amend(&mut record);
        self.jobs.history.add(record, &self.arrivals);
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        lock(&self.jobs.active).remove(&self.view.id);
        self.jobs.changes.note(Topic::Transfers);
    }
}
