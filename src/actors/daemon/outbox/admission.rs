//! Taking an entry into the outbox: within its limits, safe on the disk, and only once for a repeated request.

use super::Outbox;
use crate::{
    actors::{
        Offloaded, blocking,
        daemon::{
            DaemonError,
            drafts::{NO_DRAFT, check_fit_to_send},
        },
        files::airtime::Allowance,
        lock,
    },
    codec::{ax25::callsign::Callsign, files::note, text::hex},
    store::{
        batch::message,
        blob::Identity,
        path::RemotePath,
        photo::Shrink,
        state::{
            Content,
            entry::{Address, Entry, KeyedRequest, Recipient},
            outbox::Draft,
        },
    },
};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use std::{
    collections::VecDeque,
    io::{self, Write},
    sync::Arc,
};

/// What the outbox may hold. A file counts once for each of its stations, since each has its own mark.
const MAX_ENTRIES: usize = 500;
const MAX_FILES: usize = 20_000;
/// So many of the entries may be fetches, which take hours on the air.
const MAX_FETCHES: usize = 100;
/// The keys of so many requests are remembered, which is more than a full outbox has.
const MAX_KEYS: usize = 1000;
/// A fingerprint only tells a client's requests apart, for which so many bytes are plenty.
const FINGERPRINT_LEN: usize = 8;

/// What is to become an entry.
pub(in crate::actors::daemon) struct Order {
    /// `None` if the draft has gone, as it has once it is queued.
    pub draft: Option<Offloaded<Draft>>,
    pub shrink: Option<Shrink<Allowance>>,
    pub address: Address,
    /// What the client calls this request. One that is repeated under the same key queues nothing more.
    pub key: Option<String>,
    /// The text of the draft's one file, if that is a note.
    pub note: Option<String>,
}

/// The latest requests that had a key, with the IDs of their entries.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Keys(VecDeque<(u64, KeyedRequest)>);

impl Content for Keys {}

impl Keys {
    fn find(&self, key: &str) -> Option<(u64, KeyedRequest)> {
        self.0.iter().find(|(_, request)| request.key == key).cloned()
    }

    pub fn add(&mut self, id: u64, request: &KeyedRequest) {
        if self.find(&request.key).is_none() {
            self.0.push_back((id, request.clone()));
            self.0.drain(..self.0.len().saturating_sub(MAX_KEYS));
        }
    }
}

impl Outbox {
    /// Queues a download, unless the same is queued already, which is then tried at once.
    pub async fn fetch(
        self: &Arc<Self>,
        address: Address,
        key: Option<String>,
    ) -> Result<u64, DaemonError> {
        address.to.iter().try_for_each(|&server| self.servers.check_can_ask(server))?;
        let spool = self.spool.clone();
        let draft = Some(Offloaded::new(blocking(move || spool.draft()).await?));
        self.admit(Order { draft, shrink: None, address, key, note: None }).await
    }

    /// Queues `text` as a note that `from` has written.
    pub async fn queue_note(
        self: &Arc<Self>,
        from: Callsign,
        text: String,
        address: Address,
        key: Option<String>,
    ) -> Result<u64, DaemonError> {
        let (spool, note) = (self.spool.clone(), Some(text.clone()));
        let write = move || {
            let mut draft = spool.draft()?;
            let mut file = draft.blank()?;
            file.write_all(text.as_bytes())?;
            draft.add(note::file_name(from, Timestamp::now(), &text), file, None)?;
            io::Result::Ok(draft)
        };
        let draft = Some(Offloaded::new(blocking(write).await?));
        self.admit(Order { draft, shrink: None, address, key, note }).await
    }

    /// Returns the ID of the entry, which by then is safe on the disk.
    pub(in crate::actors::daemon) async fn admit(
        self: &Arc<Self>,
        mut order: Order,
    ) -> Result<u64, DaemonError> {
        if let Some(directory) = &mut order.address.handling.directory {
            let path = RemotePath::parse_directory(directory.trim_start_matches('/'))
                .map_err(|_| DaemonError::Invalid("no server has such a directory".into()))?;
            *directory = path.map(|path| path.to_string()).unwrap_or_default();
        }
        let recipients = self.servers.recipients_at(&order.address)?;
        // The task goes on if the caller leaves, since what is on the disk must also be in the queue.
        let outbox = Arc::clone(self);
        tokio::spawn(async move { outbox.admit_alone(order, recipients).await })
            .await
            .map_err(io::Error::other)?
    }

    /// Orders take turns, so that each sees the size and the keys that those before it have left.
    async fn admit_alone(
        self: &Arc<Self>,
        order: Order,
        recipients: Vec<Recipient>,
    ) -> Result<u64, DaemonError> {
        let Order { draft, shrink, address, key, note } = order;
        let delivery = fingerprint_of_delivery(&address, shrink);
        let air = self.servers.air_time(&address.handling);
        let shrink = shrink.map(|shrink| shrink.in_bytes(|limit| air.bytes_in(limit)));
        // Shrinking can take minutes on a small board, and must not hold up other orders. The draft keeps the result.
        if let Some(draft) = draft.as_ref().filter(|_| shrink.is_some()) {
            draft.with(move |draft| drop(draft.batch(shrink))).await;
        }
        let _alone = self.admitting.lock().await;
        let files = match (&key, &note, &draft) {
            // A note's name has the time in it, and so differs when its request is repeated.
            (Some(_), Some(text), _) => Some(hex(&Sha256::digest(text)[..FINGERPRINT_LEN])),
            (Some(_), None, Some(draft)) => Some(draft.with(fingerprint_of_files).await?),
            _ => None,
        };
        if let Some((id, earlier)) =
            key.as_ref().and_then(|key| self.keys.read(|keys| keys.find(key)))
        {
            let is_same =
                earlier.delivery == delivery && files.is_none_or(|files| files == earlier.files);
            return is_same.then_some(id).ok_or(DaemonError::KeyReused);
        }
        let request = key.zip(files).map(|(key, files)| KeyedRequest { key, delivery, files });
        if let Some(id) = self.same_fetch(&address) {
            request.iter().for_each(|request| self.keys.change(|keys| keys.add(id, request)));
            self.keys.save().await;
            return self.retry(id).await.map(|()| id);
        }
        if address.handling.fetch.is_some() {
            self.make_room_for_fetch().await?;
        }
        let (id, queued, spool) = (self.ids.next(), self.size(), self.spool.clone());
        let max_size = self.servers.max_file_size();
        let commit = move |draft: &mut Draft| {
            let files = draft.len() * address.to.len();
            if draft.is_queued() {
                return Err(NO_DRAFT);
            } else if files == 0 && address.handling.fetch.is_none() {
                return Err(DaemonError::Invalid("there is no file to send".into()));
            } else if files > MAX_FILES {
                return Err(DaemonError::TooLarge(format!(
                    "the outbox holds {MAX_FILES} files, and each counts once for each station"
                )));
            } else if draft.len() > message::MAX_FILES
                && recipients.iter().any(|it| it.relayed.is_some())
            {
                return Err(DaemonError::TooLarge(format!(
                    "a relay takes {} files at a time",
                    message::MAX_FILES
                )));
            } else if queued.entries >= MAX_ENTRIES || queued.files + files > MAX_FILES {
                return Err(DaemonError::Busy(
                    "the outbox is full; remove something from it".into(),
                ));
            }
            draft
                .batch(shrink)
                .files
                .iter()
                .try_for_each(|file| check_fit_to_send(file, max_size))?;
            Ok(spool.commit(
                id,
                draft,
                shrink,
                Entry { request, note, ..Entry::new(address.handling, recipients) },
            )?)
        };
        self.add(id, draft.ok_or(NO_DRAFT)?.with(commit).await?);
        self.keys.save().await;
        Ok(id)
    }

    /// A fetch holds no file, and its end is in the history. So the oldest that has ended can go, and a script that
    /// asks in vain again and again does not fill the outbox.
    async fn make_room_for_fetch(self: &Arc<Self>) -> Result<(), DaemonError> {
        let fetches: Vec<_> = (lock(&self.queue).entries.iter())
            .filter(|(_, queued)| queued.entry.handling.fetch.is_some())
            .map(|(&id, queued)| (id, queued.entry.waiting().next().is_none()))
            .collect();
        match fetches.iter().find(|&&(_, has_ended)| has_ended) {
            _ if fetches.len() < MAX_FETCHES => Ok(()),
            Some(&(oldest, _)) => self.remove(oldest).await,
            None => Err(DaemonError::Busy(format!("{MAX_FETCHES} fetches are waiting already"))),
        }
    }

    fn same_fetch(&self, Address { to, handling, .. }: &Address) -> Option<u64> {
        let is_same = |entry: &Entry| {
            entry.handling == *handling && entry.recipients.iter().map(|it| &it.callsign).eq(to)
        };
        handling.fetch.as_ref()?;
        lock(&self.queue)
            .entries
            .iter()
            .find(|(_, queued)| is_same(&queued.entry))
            .map(|(&id, _)| id)
    }
}

fn fingerprint_of_delivery(
    Address { to, through, handling }: &Address,
    shrink: Option<Shrink<Allowance>>,
) -> String {
    let to: Vec<_> = to.iter().map(ToString::to_string).collect();
    // Fingerprints are stored, so these forms must stay as they are.
    let shrink = shrink.map_or(Value::Null, |Shrink { limit, keep_location }| {
        let limit = match limit {
            Allowance::Bytes(bytes) => json!(bytes),
            Allowance::AirTime(time) => json!({ "seconds": time.as_secs_f64() }),
        };
        if keep_location { json!([limit, "keep_location"]) } else { limit }
    });
    let mut text = serde_json::to_vec(&(to, handling, shrink)).unwrap_or_default();
    text.extend(through.iter().flat_map(|relays| format!(" through {relays}").into_bytes()));
    hex(&Sha256::digest(text)[..FINGERPRINT_LEN])
}

/// This blocks.
fn fingerprint_of_files(draft: &mut Draft) -> io::Result<String> {
    let mut digest = Sha256::new();
    for file in draft.batch(None).files {
        digest.update(&file.name);
        digest.update(Identity::of(file.open()?.0, false)?.md5);
    }
    Ok(hex(&digest.finalize()[..FINGERPRINT_LEN]))
}
