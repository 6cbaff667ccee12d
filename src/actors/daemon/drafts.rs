//! Files that have been handed to the station, and that the operator has yet to queue.

use super::{
    DaemonError,
    ids::Ids,
    outbox::{Order, Outbox},
};
use crate::{
    actors::{
        Offloaded, blocking,
        files::airtime::{AirTime, Allowance},
        lock, now,
    },
    codec::{files::parts::manifest::MAX_PATH_LEN, text::size},
    store::{
        batch::{Batch, BatchFile, MAX_DEPTH},
        photo::{Format, Shrink},
        state::{
            entry::Address,
            outbox::{Draft, Spool},
        },
    },
};
use bytes::Bytes;
use futures::{Stream, StreamExt};
use serde::Serialize;
use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, Write},
    pin::pin,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

/// This is far more than the browsers and scripts of one station have open.
const MAX_DRAFTS: usize = 256;
/// A draft that has not been used for this long has been abandoned.
const ABANDONED: Duration = Duration::from_secs(3600);
/// An entry's whole list of files is saved again after each delivery, and is sent to the page, so it must stay short.
const MAX_FILES_OF_ONE: usize = 2000;
/// What the outbox and the drafts may hold together, which would take ten days to send at 9600 bit/s.
const MAX_BYTES: u64 = 1024 * 1024 * 1024;
/// A picture may be handed over at this size whatever the station's limit is, since the limit is for what is sent, and
/// the picture may yet be shrunk. The largest photos of phones take a third of it.
const MAX_PICTURE: u64 = 256 * 1024 * 1024;
/// Up to this size an estimate packs the files as a transfer would, which takes seconds on a Pi.
const EXACT_ESTIMATE: u64 = 512 * 1024;

pub(super) const NO_DRAFT: DaemonError = DaemonError::NotFound("draft");

/// What a draft would take on the air, for a station that has none of it.
#[derive(Debug, Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct Estimate {
    files: Vec<FileEstimate>,
    size: u64,
    packed: u64,
    seconds: u64,
}

#[derive(Debug, Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct FileEstimate {
    name: String,
    size: u64,
    original_size: u64,
    /// The air time of the original by itself, if it does not pack.
    original_seconds: u64,
    /// Whether it is a picture that can be shrunk.
    is_photo: bool,
    /// For a picture that cannot: why, and how to get one that can.
    cannot_shrink: Option<String>,
    /// Whether it has been shrunk, and still says where it was taken.
    has_kept_location: bool,
    /// Why the file cannot be sent, such as a photo that does not shrink to the chosen size.
    error: Option<String>,
}

struct Open {
    draft: Offloaded<Draft>,
    bytes: u64,
    used: Instant,
}

pub(crate) struct Drafts {
    open: Mutex<BTreeMap<u64, Open>>,
    ids: Ids,
    spool: Spool,
    outbox: Arc<Outbox>,
    max_file_size: u64,
}

impl Drafts {
    pub(super) fn new(spool: Spool, outbox: Arc<Outbox>, max_file_size: u64) -> Self {
        Self { open: Mutex::default(), ids: Ids::default(), spool, outbox, max_file_size }
    }

    pub async fn create(&self) -> Result<u64, DaemonError> {
        let spool = self.spool.clone();
        let draft = Offloaded::new(blocking(move || spool.draft()).await?);
        let mut open = lock(&self.open);
        let abandoned = open.extract_if(.., |_, open| now() - open.used > ABANDONED);
        drop_in_background(abandoned.collect::<Vec<_>>());
        if open.len() >= MAX_DRAFTS {
            drop_in_background(draft);
            return Err(DaemonError::Busy(format!(
                "{MAX_DRAFTS} drafts are open already; queue or discard one"
            )));
        }
        let id = self.ids.next();
        open.insert(id, Open { draft, bytes: 0, used: now() });
        Ok(id)
    }

    pub fn discard(&self, id: u64) -> Result<(), DaemonError> {
        lock(&self.open).remove(&id).map(drop_in_background).ok_or(NO_DRAFT)
    }

    fn get(&self, id: u64) -> Result<Offloaded<Draft>, DaemonError> {
        let mut open = lock(&self.open);
        let open = open.get_mut(&id).ok_or(NO_DRAFT)?;
        open.used = now();
        Ok(open.draft.clone())
    }

    /// Streams a file to the disk. It is added only if `content` comes to its end. That has at least `least_len` bytes.
    pub async fn add(
        &self,
        id: u64,
        name: &str,
        modified: Option<u64>,
        least_len: u64,
        content: impl Stream<Item = io::Result<Bytes>>,
    ) -> Result<(), DaemonError> {
        check_path(name)?;
        let draft = self.get(id)?;
        let start_file = |draft: &mut Draft| {
            if draft.len() >= MAX_FILES_OF_ONE {
                return Err(DaemonError::TooLarge(format!(
                    "at most {MAX_FILES_OF_ONE} files can be queued as one"
                )));
            }
            Ok(draft.blank()?)
        };
        let mut file = draft.with(start_file).await?;
        let mut len = 0;
        let mut start = Vec::new();
        let mut content = pin!(content);
        while let Some(chunk) = content.next().await.transpose()? {
            len += chunk.len() as u64;
            start.extend(chunk.iter().take(Format::MAGIC_LEN - start.len()));
            if start.len() == Format::MAGIC_LEN {
                self.check_size(&start, len.max(least_len))?;
            }
            self.charge(id, chunk.len() as u64)?;
            file = blocking(move || file.write_all(&chunk).map(|()| file)).await?;
        }
        self.check_size(&start, len)?;
        let name = name.to_owned();
        let add = move |draft: &mut Draft| match draft.is_queued() {
            true => Err(NO_DRAFT),
            false => Ok(draft.add(name, file, modified)?),
        };
        draft.with(add).await
    }

    /// Whether a file of `len` bytes that starts so may be handed over.
    fn check_size(&self, start: &[u8], len: u64) -> Result<(), DaemonError> {
        let limit = self.max_file_size.max(Format::of(start).map_or(0, |_| MAX_PICTURE));
        if len > limit {
            return Err(DaemonError::TooLarge(format!("the file {}", is_over(limit))));
        }
        Ok(())
    }

    /// Adds `bytes` to a draft, unless all drafts and the outbox would then pass [`MAX_BYTES`].
    fn charge(&self, id: u64, bytes: u64) -> Result<(), DaemonError> {
        let queued = self.outbox.size().bytes;
        let mut open = lock(&self.open);
        if open.values().map(|open| open.bytes).sum::<u64>() + bytes + queued > MAX_BYTES {
            return Err(DaemonError::Busy(format!(
                "the outbox would pass {}; remove something from it",
                size(MAX_BYTES)
            )));
        }
        let open = open.get_mut(&id).ok_or(NO_DRAFT)?;
        open.bytes += bytes;
        open.used = now();
        Ok(())
    }

    pub async fn estimate(
        &self,
        id: u64,
        shrink: Option<Shrink<Allowance>>,
        air: AirTime,
    ) -> Result<Estimate, DaemonError> {
        let shrink = shrink.map(|shrink| shrink.in_bytes(|limit| air.bytes_in(limit)));
        let [originals, batch] =
            self.get(id)?.with(move |draft| [draft.batch(None), draft.batch(shrink)]).await;
        let max_size = self.max_file_size;
        Ok(blocking(move || estimate(&originals, &batch, air, max_size)).await)
    }

    /// The file at `place`, as it would be sent.
    pub async fn open(
        &self,
        id: u64,
        place: usize,
        shrink: Option<Shrink<Allowance>>,
        air: AirTime,
    ) -> Result<File, DaemonError> {
        let shrink = shrink.map(|shrink| shrink.in_bytes(|limit| air.bytes_in(limit)));
        let open =
            move |draft: &mut Draft| draft.batch(shrink).files.get(place).map(BatchFile::open);
        let opened = self.get(id)?.with(open).await;
        Ok(opened.ok_or(DaemonError::NotFound("file"))??.0)
    }

    /// Moves a draft into the outbox, and returns its ID there. A request that is repeated under the same `key` gets
    /// the same ID, and queues nothing.
    pub async fn queue(
        &self,
        id: u64,
        shrink: Option<Shrink<Allowance>>,
        address: Address,
        key: Option<String>,
    ) -> Result<u64, DaemonError> {
        let draft = self.get(id).ok();
        let entry_id = self.outbox.admit(Order { draft, shrink, address, key, note: None }).await?;
        drop_in_background(lock(&self.open).remove(&id));
        Ok(entry_id)
    }
}

/// Dropping a draft removes its files, which blocks.
fn drop_in_background(drafts: impl Send + 'static) {
    tokio::task::spawn_blocking(move || drop(drafts));
}

/// Whether a receiver could take a file of this name.
fn check_path(name: &str) -> Result<(), DaemonError> {
    let parts: Vec<_> = name.split('/').collect();
    let flaw = if parts.iter().any(|part| ["", ".", ".."].contains(part)) {
        "has an empty part, `.` or `..`"
    } else if parts.len() > 1 && parts.iter().any(|part| part.starts_with('.')) {
        "is hidden, and a folder carries no hidden files"
    } else if parts.len() > MAX_DEPTH || name.len() > MAX_PATH_LEN {
        "is too long"
    } else {
        return Ok(());
    };
    Err(DaemonError::Invalid(format!("the path {name:?} {flaw}")))
}

fn is_over(limit: u64) -> String {
    format!("is over this station's limit of {}", size(limit))
}

/// This blocks.
pub(super) fn check_fit_to_send(file: &BatchFile, max_size: u64) -> Result<(), DaemonError> {
    let BatchFile { name, .. } = file;
    file.open().map_err(|error| DaemonError::Invalid(format!("{name}: {error}")))?;
    if file.size <= max_size {
        return Ok(());
    }
    let advice = match file.picture_format().and_then(Format::unreadable) {
        Some(unreadable) => format!("and {unreadable}"),
        None => "so it must be shrunk to less than that".to_owned(),
    };
    Err(DaemonError::TooLarge(format!("{name}: it {}, {advice}", is_over(max_size))))
}

fn estimate(originals: &Batch, batch: &Batch, air: AirTime, max_size: u64) -> Estimate {
    let exact = || {
        let mut trial = air.trial();
        batch
            .files
            .iter()
            .try_for_each(|file| trial.add(file).map(drop))
            .and_then(|()| trial.finish())
            .ok()
    };
    let packed = if batch.size() <= EXACT_ESTIMATE
        && let Some(len) = exact()
    {
        len
    } else {
        air.quick_len(batch)
    };
    let row = |(file, original): (&BatchFile, &BatchFile)| {
        let format = original.picture_format();
        let cannot_shrink = format.and_then(Format::unreadable).map(|why| why.to_string());
        FileEstimate {
            name: file.name.clone(),
            size: file.size,
            original_size: original.size,
            original_seconds: air.total(original.size).as_secs(),
            is_photo: format.is_some() && cannot_shrink.is_none(),
            cannot_shrink,
            has_kept_location: file.has_kept_location(),
            error: check_fit_to_send(file, max_size).err().map(|error| error.to_string()),
        }
    };
    let files = batch.files.iter().zip(&originals.files).map(row).collect();
    Estimate { files, size: batch.size(), packed, seconds: air.total(packed).as_secs() }
}
