//! An entry of the outbox, as the API shows it.

use super::queue::Queue;
use crate::{
    actors::daemon::history::title,
    codec::ax25::callsign::Callsign,
    store::state::{
        as_text,
        entry::{Ending, Entry, Handling, Item, Recipient},
    },
};
use jiff::Timestamp;
use serde::Serialize;
use std::time::Instant;

#[derive(Debug, Serialize)]
pub(crate) struct EntryView {
    pub id: u64,
    /// The callsigns, with commas between them.
    to: String,
    #[serde(flatten)]
    handling: Handling,
    name: String,
    files: usize,
    /// How many files every station has.
    delivered_files: usize,
    size: u64,
    queued: Timestamp,
    /// That of the station which comes first by [`State`], and then by its next try.
    #[serde(flatten)]
    pub standing: Standing,
    pub recipients: Vec<RecipientView>,
}

#[derive(Debug, Serialize)]
pub(crate) struct RecipientView {
    #[serde(with = "as_text")]
    callsign: Callsign,
    delivered_files: usize,
    #[serde(flatten)]
    pub standing: Standing,
}

#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Standing {
    pub state: State,
    /// Why it has failed, or why its latest try has.
    error: Option<String>,
    next_try: Option<Timestamp>,
}

/// An entry is in the first of these that any of its stations is in. It leaves the outbox as the last station
/// completes, so only a station is ever shown as delivered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum State {
    Sending,
    #[default]
    Waiting,
    Failed,
    Cancelled,
    Delivered,
}

impl EntryView {
    pub(super) fn new(queue: &Queue, id: u64, entry: &Entry, now: Instant) -> Self {
        let Entry { handling, queued, files, recipients } = entry;
        // No one confirms a broadcast, so none of it counts as delivered.
        let delivered = |done| if handling.is_broadcast { 0 } else { done };
        let view = |recipient: &Recipient| RecipientView {
            callsign: recipient.callsign,
            delivered_files: delivered(recipient.done.len()),
            standing: standing(queue, id, entry, recipient, now),
        };
        let recipients: Vec<_> = recipients.iter().map(view).collect();
        let to: Vec<_> =
            recipients.iter().map(|recipient| recipient.callsign.to_string()).collect();
        let standings = recipients.iter().map(|recipient| &recipient.standing);
        let foremost = standings.min_by_key(|standing| (standing.state, standing.next_try));
        Self {
            id,
            to: to.join(","),
            handling: handling.clone(),
            name: name_of(files),
            files: files.len(),
            delivered_files: delivered(entry.files_done()),
            size: files.iter().map(|item| item.size).sum(),
            queued: *queued,
            standing: foremost.cloned().unwrap_or_default(),
            recipients,
        }
    }
}

fn standing(
    queue: &Queue,
    id: u64,
    entry: &Entry,
    recipient: &Recipient,
    now: Instant,
) -> Standing {
    let plain = |state| Standing { state, error: None, next_try: None };
    let is_sending = queue
        .sending
        .get(&id)
        .is_some_and(|sending| sending.stations.contains(&recipient.callsign));
    match (&recipient.ending, queue.absence(entry, recipient)) {
        (Some(Ending::Complete), _) => plain(State::Delivered),
        (Some(Ending::Cancelled), _) => plain(State::Cancelled),
        (Some(Ending::Failed(error)), _) => {
            Standing { error: Some(error.clone()), ..plain(State::Failed) }
        }
        (None, _) if is_sending => plain(State::Sending),
        (None, None) => plain(State::Waiting),
        (None, Some(absence)) => Standing {
            state: State::Waiting,
            error: Some(absence.error.clone()),
            next_try: Timestamp::now().checked_add(absence.until - now).ok(),
        },
    }
}

pub(super) fn name_of(files: &[Item]) -> String {
    title(files.iter().map(|item| &*item.name), files.len()).unwrap_or_default()
}
