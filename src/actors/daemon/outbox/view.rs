//! An entry of the outbox, as the API shows it.

use super::queue::Queue;
use crate::{
    actors::{
        daemon::{
            history::{Way, relays_of, title},
            jobs::Jobs,
        },
        link::Link,
        now,
        station::activity::{Activity, Phase},
    },
    codec::{
        ax25::callsign::Callsign,
        files::parcel::{Route, Verdict},
        text::Printable,
    },
    store::state::{
        as_text,
        entry::{Ending, Entry, Handling, Recipient},
    },
};
use jiff::Timestamp;
use serde::Serialize;
use std::{collections::HashMap, time::Instant};

#[derive(Debug, Serialize)]
#[cfg_attr(test, derive(ts_rs::TS), ts(rename = "Entry"))]
pub(crate) struct EntryView {
    pub id: u64,
    /// A download is `received`, from the station in `to`.
    direction: Way,
    /// The callsigns, with commas between them.
    to: String,
    /// The originator, if this station only carries the entry for that one.
    carried_for: Option<String>,
    /// What is going back to the originator, once the files have gone: `delivered`, or why they were not.
    receipt: Option<String>,
    #[serde(flatten)]
    handling: Handling,
    name: String,
    /// The text, if its file is a note.
    note: Option<String>,
    files: usize,
    /// How many files every station has.
    delivered_files: usize,
    size: u64,
    #[cfg_attr(test, ts(type = "string"))]
    queued: Timestamp,
    /// That of the station which comes first by [`State`], then by not being stuck, and then by its next try.
    #[serde(flatten)]
    pub standing: Standing,
    pub recipients: Vec<RecipientView>,
}

#[derive(Debug, Serialize)]
#[cfg_attr(test, derive(ts_rs::TS), ts(rename = "Recipient"))]
pub(crate) struct RecipientView {
    #[serde(with = "as_text")]
    #[cfg_attr(test, ts(type = "string"))]
    callsign: Callsign,
    /// The relays between the originator and this station.
    through: Vec<String>,
    delivered_files: usize,
    #[serde(flatten)]
    pub standing: Standing,
}

#[derive(Clone, Debug, Default, Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct Standing {
    pub state: State,
    /// Why it has failed, or why its latest try has.
    pub error: Option<String>,
    #[cfg_attr(test, ts(type = "string | null"))]
    next_try: Option<Timestamp>,
    #[serde(flatten)]
    pub activity: Activity,
}

/// An entry is in the first of these that any of its stations is in. It leaves the outbox as the last station
/// completes, so only a station is ever shown as delivered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) enum State {
    Sending,
    #[default]
    Waiting,
    Held,
    Failed,
    Left,
    Cancelled,
    Delivered,
}

/// What is happening outside the queue, at the moment when its entries are shown.
pub(super) struct Moment {
    now: Instant,
    /// What keeps every entry off the air.
    obstacle: Option<Activity>,
    /// That of each transfer, by its entry and its station.
    activities: HashMap<(u64, Callsign), Activity>,
}

impl Moment {
    pub fn new(link: &Link, jobs: &Jobs) -> Self {
        let activities = jobs
            .list()
            .into_iter()
            .filter_map(|job| Some(((job.outbox_id?, job.addressee), job.activity)));
        Self { now: now(), obstacle: Activity::of_link(link), activities: activities.collect() }
    }

    pub fn view(&self, queue: &Queue, id: u64, entry: &Entry) -> EntryView {
        let Entry { handling, queued, files, recipients, .. } = entry;
        // No one confirms a broadcast, so none of it counts as delivered.
        let delivered = |done| if handling.is_broadcast { 0 } else { done };
        let view = |recipient: &Recipient| RecipientView {
            callsign: recipient.callsign,
            through: relays_of(&recipient.route().map(Route::callsigns).unwrap_or_default()),
            delivered_files: delivered(recipient.done.len()),
            standing: self.standing(queue, id, entry, recipient),
        };
        let recipients: Vec<_> = recipients.iter().map(view).collect();
        let to: Vec<_> =
            recipients.iter().map(|recipient| recipient.callsign.to_string()).collect();
        let standings = recipients.iter().map(|recipient| &recipient.standing);
        let foremost = standings
            .min_by_key(|standing| (standing.state, standing.activity.is_stuck, standing.next_try));
        EntryView {
            id,
            direction: direction_of(entry),
            to: to.join(","),
            carried_for: entry.carried_for().map(|origin| origin.to_string()),
            receipt: entry.carried().and_then(|(_, it)| it.receipt.clone()).map(|it| match it {
                Verdict::Delivered => "delivered".to_owned(),
                Verdict::Failed(reason) => reason,
            }),
            handling: handling.clone(),
            name: name_of(entry),
            note: entry.note.clone(),
            files: files.len(),
            delivered_files: delivered(entry.files_done()),
            size: files.iter().map(|item| item.size).sum(),
            queued: *queued,
            standing: foremost.cloned().unwrap_or_default(),
            recipients,
        }
    }

    fn standing(&self, queue: &Queue, id: u64, entry: &Entry, recipient: &Recipient) -> Standing {
        let station = recipient.callsign;
        let plain = |state, activity| Standing { state, error: None, next_try: None, activity };
        let between_jobs = || Activity::new(Phase::Preparing, "bringing the outbox up to date");
        match &recipient.ending {
            _ if recipient.relayed.as_ref().is_some_and(|it| it.news.is_some()) => {
                plain(State::Waiting, between_jobs())
            }
            Some(Ending::Complete) => {
                plain(State::Delivered, Activity::new(Phase::Delivered, "delivered"))
            }
            Some(Ending::Cancelled) => {
                plain(State::Cancelled, Activity::new(Phase::Cancelled, "cancelled"))
            }
            Some(Ending::Left) => {
                let error =
                    queue.entries.get(&id).and_then(|it| it.unconfirmed.get(&station)).cloned();
                let news = error.as_ref().map_or_else(
                    || "no receipt has come yet".to_owned(),
                    |why| format!("offering it again has failed: {why}"),
                );
                let detail = format!("left with {}; {news}", recipient.hop());
                Standing { error, ..plain(State::Left, Activity::new(Phase::Left, detail)) }
            }
            Some(Ending::Held) => {
                plain(State::Held, Activity::new(Phase::Held, "held until you approve it"))
            }
            Some(Ending::Failed(error)) => Standing {
                error: Some(error.clone()),
                ..plain(State::Failed, Activity::new(Phase::Failed, error))
            },
            None if queue.is_trying(id, recipient) => plain(
                State::Sending,
                self.activities.get(&(id, station)).cloned().unwrap_or_else(between_jobs),
            ),
            None => {
                let absence = queue.absence(entry, recipient);
                let activity = match (&self.obstacle, absence) {
                    (Some(obstacle), _) => obstacle.clone(),
                    (None, Some(absence)) if absence.until > self.now => {
                        Activity::new(Phase::Postponed, &absence.error)
                    }
                    _ => Activity::new(
                        Phase::Waiting,
                        waiting_for(queue.ahead_of(recipient, id, entry)),
                    ),
                };
                Standing {
                    error: absence.map(|absence| absence.error.clone()),
                    next_try: absence
                        .and_then(|it| Timestamp::now().checked_add(it.until - self.now).ok()),
                    ..plain(State::Waiting, activity)
                }
            }
        }
    }
}

fn waiting_for(ahead: Option<&Entry>) -> String {
    let behind = |entry: &Entry| match entry.recipients.iter().any(Recipient::is_returning) {
        true => "waiting behind a receipt".to_owned(),
        false => format!("waiting behind {}", in_a_sentence(entry)),
    };
    ahead.map_or_else(|| "waiting for its turn".to_owned(), behind)
}

/// The name of a note says nothing to a person.
pub(super) fn in_a_sentence(entry: &Entry) -> String {
    if entry.note.is_some() { "a note".to_owned() } else { name_of(entry) }
}

pub(super) fn direction_of(entry: &Entry) -> Way {
    if entry.handling.fetch.is_some() { Way::Received } else { Way::Sent }
}

pub(super) fn name_of(Entry { handling, files, .. }: &Entry) -> String {
    let fetched = || handling.fetch.as_ref().map(|path| Printable(path).to_string());
    title(files.iter().map(|item| &*item.name), files.len()).or_else(fetched).unwrap_or_default()
}
