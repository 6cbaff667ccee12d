//! What the outbox stores about one entry: its files, and how far each station has got with them.

use super::{
    Content, as_text,
    relayed::{Custody, Relayed},
};
use crate::codec::{
    ax25::{Via, callsign::Callsign},
    files::{
        parcel::{Relays, Route, Verdict},
        priority::Priority,
    },
};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// Where files are to go, and how.
#[derive(Clone, Debug)]
pub(crate) struct Address {
    /// A broadcast has one callsign, which is only its label.
    pub to: Vec<Callsign>,
    /// The relays, unless they are those of the roster.
    pub through: Option<Relays>,
    pub handling: Handling,
}

/// How files are sent, which is the same for all their stations.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct Handling {
    #[serde(with = "as_text")]
    #[cfg_attr(test, ts(type = "string"))]
    pub via: Via,
    /// For an upload to a file server, the directory there, which is empty for its root.
    pub directory: Option<String>,
    #[serde(with = "PriorityName")]
    #[cfg_attr(test, ts(as = "PriorityName"))]
    pub priority: Priority,
    pub is_broadcast: bool,
    /// For a download, the path on the server, which ends in `/` for a directory. Such an entry has no files.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(test, ts(optional))]
    pub fetch: Option<String>,
}

impl Handling {
    /// Whether it needs the other station's file server, which may be missing where plain files are taken.
    pub fn needs_server(&self) -> bool {
        self.directory.is_some() || self.fetch.is_some()
    }
}

/// What is kept of a request that had an `Idempotency-Key`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct KeyedRequest {
    pub key: String,
    /// The fingerprints of its parameters and of its files, by which another request under the same key is told.
    pub delivery: String,
    pub files: String,
}

/// How a [`Priority`] is written on the disk and in the API. It keeps serde out of the library's public types.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Priority", rename_all = "snake_case")]
#[cfg_attr(test, derive(ts_rs::TS), ts(rename = "Priority", rename_all = "snake_case"))]
pub(crate) enum PriorityName {
    Urgent,
    Ordinary,
    Bulk,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub handling: Handling,
    pub queued: Timestamp,
    /// The copy of each file is named after the file's index in this list.
    pub files: Vec<Item>,
    pub recipients: Vec<Recipient>,
    /// The seconds for which the station has run since then, as of the latest try. The time of day is no guide to
    /// that, since a Pi's may jump by weeks once it finds a network.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub waited: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request: Option<KeyedRequest>,
    /// The text, if its one file is a note. An earlier release skips this, and sends the file all the same.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

fn is_zero(number: &u64) -> bool {
    *number == 0
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Item {
    pub name: String,
    pub size: u64,
    /// For a file that goes through relays, its time. That is part of the message, and a disk may round its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub modified: Option<u64>,
}

/// One of the stations that an entry is for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Recipient {
    #[serde(with = "as_text")]
    pub callsign: Callsign,
    /// The indices of the files that it has confirmed, or for a broadcast of those that have gone out.
    pub done: BTreeSet<usize>,
    /// Why it is no longer tried.
    pub ending: Option<Ending>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub relayed: Option<Relayed>,
}

impl Recipient {
    pub fn new(callsign: Callsign, relayed: Option<Relayed>) -> Self {
        Self { callsign, done: BTreeSet::new(), ending: None, relayed }
    }

    /// The station that is called for it.
    pub fn hop(&self) -> Callsign {
        let Some(relayed) = &self.relayed else { return self.callsign };
        relayed.returning().map_or(relayed.next(), |(_, custody)| custody.from)
    }

    pub fn route(&self) -> Option<&Route> {
        self.relayed.as_ref().map(|relayed| &relayed.label.route)
    }

    pub fn is_left(&self) -> bool {
        self.relayed.as_ref().is_some_and(|relayed| relayed.is_left)
    }

    /// Whether only its receipt is left to send.
    pub fn is_returning(&self) -> bool {
        self.relayed.as_ref().is_some_and(|relayed| relayed.returning().is_some())
    }

    /// Stops its tries. At a relay, the end of the message is the start of its receipt, and a cancel only holds it.
    pub fn end(&mut self, mut ending: Ending) {
        if ending == Ending::Cancelled && self.is_left() {
            ending = Ending::Left;
        }
        let verdict = match &ending {
            Ending::Complete => Some(Verdict::Delivered),
            Ending::Failed(reason) => Some(Verdict::failed(reason)),
            Ending::Cancelled | Ending::Left | Ending::Held => None,
        };
        if let Some(relayed) = &mut self.relayed {
            // A receipt may have come while a failure was being recorded.
            if matches!(ending, Ending::Failed(_)) && relayed.news == Some(Verdict::Delivered) {
                return;
            }
            relayed.news.take_if(|_| verdict.is_some());
            relayed.is_left = ending == Ending::Left;
        }
        self.ending = match (self.relayed.as_mut().filter(|it| it.custody.is_some()), verdict) {
            (Some(carried), Some(verdict)) => {
                (!carried.turn_back(verdict)).then_some(Ending::Complete)
            }
            (Some(_), None) if ending == Ending::Cancelled => Some(Ending::Held),
            _ => Some(ending),
        };
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Ending {
    /// Every file is done, and the history says so.
    Complete,
    Cancelled,
    Failed(String),
    /// A relay has it, and no receipt has come.
    Left,
    /// It is carried for another station, and waits for our operator.
    Held,
}

impl Entry {
    /// One without files.
    pub fn new(handling: Handling, recipients: Vec<Recipient>) -> Self {
        Self {
            handling,
            queued: Timestamp::now(),
            files: Vec::new(),
            recipients,
            waited: 0,
            request: None,
            note: None,
        }
    }

    pub fn is_relayed(&self) -> bool {
        self.recipients.iter().any(|recipient| recipient.relayed.is_some())
    }

    /// Its one recipient's message, if this station only carries that for another.
    pub fn carried(&self) -> Option<(&Relayed, &Custody)> {
        let relayed = self.recipients.first()?.relayed.as_ref()?;
        Some((relayed, relayed.custody.as_ref()?))
    }

    /// Its originator, unless that is this station.
    pub fn carried_for(&self) -> Option<Callsign> {
        self.carried().map(|(message, _)| message.label.route.origin())
    }

    pub fn recipient(&self, callsign: Callsign) -> Option<&Recipient> {
        self.recipients.iter().find(|recipient| recipient.callsign == callsign)
    }

    pub fn recipient_mut(&mut self, callsign: Callsign) -> Option<&mut Recipient> {
        self.recipients.iter_mut().find(|recipient| recipient.callsign == callsign)
    }

    /// The stations that are still to be tried.
    pub fn waiting(&self) -> impl Iterator<Item = &Recipient> {
        self.recipients.iter().filter(|recipient| recipient.ending.is_none())
    }

    /// The stations that are not complete, whether or not they are still tried.
    pub fn incomplete_mut(&mut self) -> impl Iterator<Item = &mut Recipient> {
        self.recipients.iter_mut().filter(|recipient| recipient.ending != Some(Ending::Complete))
    }

    /// The same entry in format 1, if that can say it.
    pub(super) fn in_format_1(&self) -> Option<EntryV1> {
        let Self { handling, queued, files, recipients, waited, request, note } = self.clone();
        let Handling {
            via,
            directory,
            priority: Priority::Ordinary,
            is_broadcast: false,
            fetch: None,
        } = handling
        else {
            return None;
        };
        let [Recipient { callsign: to, done, ending, relayed: None }] =
            <[_; 1]>::try_from(recipients).ok()?
        else {
            return None;
        };
        let item = |(index, Item { name, size, .. })| ItemV1 {
            name,
            size,
            delivered: done.contains(&index),
        };
        (ending != Some(Ending::Complete)).then(|| EntryV1 {
            address: AddressV1 { to, via, directory },
            queued,
            files: files.into_iter().enumerate().map(item).collect(),
            held: ending,
            waited,
            request,
            note,
        })
    }

    /// How many of the files are done for every station.
    pub fn files_done(&self) -> usize {
        let is_done = |index: &usize| self.recipients.iter().all(|to| to.done.contains(index));
        (0..self.files.len()).filter(is_done).count()
    }
}

impl Content for Entry {
    fn format(&self) -> u32 {
        match self.handling.fetch {
            _ if self.is_relayed() => 4,
            Some(_) => 3,
            None => 2,
        }
    }
}

impl Content for EntryV1 {}

/// An entry of format 1, which is for one station, and has no priority.
#[derive(Serialize, Deserialize)]
pub(super) struct EntryV1 {
    address: AddressV1,
    queued: Timestamp,
    files: Vec<ItemV1>,
    held: Option<Ending>,
    #[serde(default, skip_serializing_if = "is_zero")]
    waited: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    request: Option<KeyedRequest>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    note: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct AddressV1 {
    #[serde(with = "as_text")]
    to: Callsign,
    #[serde(with = "as_text")]
    via: Via,
    directory: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct ItemV1 {
    name: String,
    size: u64,
    delivered: bool,
}

impl From<EntryV1> for Entry {
    fn from(EntryV1 { address, queued, files, held, waited, request, note }: EntryV1) -> Self {
        let AddressV1 { to, via, directory } = address;
        let done = (0..files.len()).filter(|&index| files[index].delivered).collect();
        Self {
            handling: Handling { via, directory, ..Handling::default() },
            queued,
            files: files
                .into_iter()
                .map(|ItemV1 { name, size, .. }| Item { name, size, modified: None })
                .collect(),
            recipients: vec![Recipient { callsign: to, done, ending: held, relayed: None }],
            waited,
            request,
            note,
        }
    }
}
