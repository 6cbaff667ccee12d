//! Taking other stations' messages into the outbox: from whom, and how much.

use super::{Outbox, view::name_of};
use crate::{
    actors::{
        files::{
            parcel::{Consignment, Depot},
            transfer::{FULL, TransferError},
        },
        lock, now,
    },
    codec::{
        ax25::{callsign::Callsign, pattern::CallsignSet},
        files::{
            note,
            parcel::{ReturnReceipt, Verdict},
        },
        text::size,
    },
    protocol::terms::SLOW_TURNAROUND,
    store::{
        batch::message::Enclosed,
        blob::Blob,
        folder::Folder,
        state::{
            entry::{Ending, Entry, Handling, Item, Recipient},
            relayed::{Custody, Relayed},
        },
    },
};
use std::{
    io::{self, Read},
    time::Duration,
};
use tracing::info;

/// How much may be carried at a time. A receipt that has yet to go back counts as an entry.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Capacity {
    pub entries: usize,
    pub bytes: u64,
}

/// What the operator carries for others. The default is nothing.
#[derive(Clone, Debug)]
pub(crate) struct RelayPolicy {
    /// The originator and the station that hands a message over must both be among these.
    pub callsigns: CallsignSet,
    pub needs_approval: bool,
    pub max_age: Duration,
    pub in_all: Capacity,
    /// For each originator, whose SSIDs count together.
    pub for_each: Capacity,
}

impl Default for RelayPolicy {
    /// One originator may leave what takes half a day to pass on at 1200 bit/s, and all together what takes ten times
    /// that. The age is a weekend's.
    fn default() -> Self {
        Self {
            callsigns: CallsignSet::default(),
            needs_approval: false,
            max_age: Duration::from_secs(48 * 3600),
            in_all: Capacity { entries: 500, bytes: 50 * 1024 * 1024 },
            for_each: Capacity { entries: 50, bytes: 5 * 1024 * 1024 },
        }
    }
}

impl RelayPolicy {
    pub fn is_on(&self) -> bool {
        self.callsigns != CallsignSet::default()
    }
}

impl Capacity {
    /// Why a message of `bytes` does not fit beside the `carried` ones, if it does not. `whose` names them.
    fn shortage<'a>(
        self,
        carried: impl Iterator<Item = &'a Entry> + Clone,
        bytes: u64,
        whose: &str,
    ) -> Option<String> {
        let limit = size(self.bytes);
        let stored: u64 = carried.clone().map(weight).sum();
        if bytes > self.bytes {
            Some(format!("it carries at most {limit} {whose}"))
        } else if stored + bytes > self.bytes {
            Some(format!("it has no room within its {limit} {whose}; {FULL}"))
        } else if carried.count() >= self.entries {
            Some(format!(
                "it has as many messages as it carries {whose} ({}); {FULL}",
                self.entries
            ))
        } else {
            None
        }
    }
}

/// What a carried entry counts for. Its names stay in memory and on the disk until its receipt has gone.
fn weight(entry: &Entry) -> u64 {
    /// An empty file takes room too, in the lists and in the disk's tables.
    const FILE_OVERHEAD: u64 = 256;
    let has_files = !entry.recipients.iter().any(Recipient::is_returning);
    let of = |item: &Item| {
        FILE_OVERHEAD + item.name.len() as u64 + if has_files { item.size } else { 0 }
    };
    entry.files.iter().map(of).sum()
}

impl Outbox {
    /// `station` has just offered us a parcel. So what is for it need not sit out a pause, but its farewell is to come.
    fn note_contact(&self, station: Callsign) {
        let mut queue = lock(&self.queue);
        queue.note_parcel_from(station, now());
        queue.quiet_until = Some(now() + SLOW_TURNAROUND);
        self.wake();
    }

    /// Why a message that is not here yet is not taken, if it is not.
    fn refusal<'a>(
        &self,
        message: &Consignment,
        carried: impl Iterator<Item = &'a Entry> + Clone,
    ) -> Option<String> {
        let RelayPolicy { callsigns, in_all, for_each, .. } = &self.relaying;
        let origin = message.label.route.origin();
        if !self.relaying.is_on() {
            return Some("it does not relay, since it has no --relay-callsigns".to_owned());
        }
        if let Some(stranger) = [message.from, origin].iter().find(|&&it| !callsigns.contains(it)) {
            return Some(format!("{stranger} is not among its --relay-callsigns"));
        }
        let is_its_own =
            |entry: &&Entry| entry.carried_for().is_some_and(|it| it.base() == origin.base());
        (for_each.shortage(carried.clone().filter(is_its_own), message.size, "for each originator"))
            .or_else(|| in_all.shortage(carried, message.size, "in all"))
    }
}

impl Depot for Outbox {
    fn deals_with(&self, station: Callsign) -> bool {
        let is_with_it = |recipient: &Recipient| {
            recipient.relayed.as_ref().is_some_and(|message| message.next_relay() == Some(station))
        };
        self.relaying.callsigns.contains(station)
            || lock(&self.queue)
                .entries
                .values()
                .flat_map(|it| &it.entry.recipients)
                .any(is_with_it)
    }

    fn folder(&self) -> Folder {
        self.partials.clone()
    }

    fn consider(&self, message: &Consignment) -> Result<bool, TransferError> {
        let queue = lock(&self.queue);
        let carried =
            queue.entries.values().map(|it| &it.entry).filter(|it| it.carried().is_some());
        let same =
            carried.clone().filter_map(Entry::carried).find(|(it, _)| it.id == Some(message.id));
        let refusal = match same.map(|(_, custody)| &custody.receipt) {
            // Its files have gone, so it can be taken anew only once its receipt has gone too.
            Some(Some(Verdict::Failed(reason))) => Some(reason.clone()),
            Some(_) => {
                drop(queue);
                self.note_contact(message.from);
                return Ok(true);
            }
            None => self.refusal(message, carried),
        };
        refusal.map_or(Ok(false), |reason| Err(TransferError::Unsuitable(reason)))
    }

    fn store(
        &self,
        message: &Consignment,
        files: &[Enclosed],
        contents: &mut Blob,
    ) -> Result<(), TransferError> {
        let _alone = lock(&self.storing);
        if self.consider(message)? {
            return Ok(());
        }
        let Consignment { label, id, from, way_back, priority, .. } = message.clone();
        let (origin, to) = (label.route.origin(), label.route.recipient());
        let custody = Some(Custody { from, via: way_back, receipt: None });
        let relayed = Relayed { id: Some(id), custody, ..Relayed::new(label) };
        let ending = self.relaying.needs_approval.then_some(Ending::Held);
        let recipient = Recipient { ending, ..Recipient::new(to, Some(relayed)) };
        let mut entry = Entry::new(Handling { priority, ..Handling::default() }, vec![recipient]);
        if let [file] = files
            && note::is_name(&file.heading.name, origin)
        {
            let mut bytes = Vec::new();
            file.reader(contents)?.take(note::MAX_LEN as u64 + 1).read_to_end(&mut bytes)?;
            entry.note = note::text(&bytes).ok().map(str::to_owned);
        }
        let id = self.ids.next();
        let entry = self.spool.commit_message(id, files, contents, entry)?;
        let condition = if self.relaying.needs_approval { ", once you approve it" } else { "" };
        info!(
            "entry {id} of the outbox carries {} from {origin} to {to}{condition}",
            name_of(&entry)
        );
        self.note_contact(from);
        self.add(id, entry);
        Ok(())
    }

    fn handle_receipt(&self, from: Callsign, receipt: &ReturnReceipt) -> io::Result<()> {
        if self.note_receipt(from, receipt) {
            self.note_contact(from);
        }
        self.write_now();
        self.saver.problem().map_or(Ok(()), |problem| Err(io::Error::other(problem)))
    }
}
