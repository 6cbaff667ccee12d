//! Files that have been handed to the station, and that the operator has yet to queue.

use super::{DaemonError, ids::Ids, outbox::Outbox};
use crate::{
    actors::{Offloaded, blocking, files::airtime::AirTime, lock, now},
    codec::{files::parts::manifest::MAX_PATH_LEN, text::size},
    store::{
        batch::{Batch, BatchFile, MAX_DEPTH, path_on_air},
        path::RemotePath,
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

/// This is more than the browsers and scripts of one station have open. A further draft replaces the one that has
/// been unused for longest.
const MAX_DRAFTS: usize = 16;
/// A draft that has not been used for this long has been abandoned.
const ABANDONED: Duration = Duration::from_secs(3600);
/// An entry's whole list of files is saved again after each delivery, and is sent to the page, so it must stay short.
const MAX_FILES_OF_ONE: usize = 2000;
/// What the outbox may hold. Drafts count towards `MAX_BYTES`, which would take ten days to send at 9600 bit/s.
/// A file counts towards `MAX_FILES` once for each of its stations, since each has its own mark.
const MAX_ENTRIES: usize = 500;
const MAX_FILES: usize = 20_000;
const MAX_BYTES: u64 = 1024 * 1024 * 1024;
/// Up to this size an estimate packs the files as a transfer would, which takes seconds on a Pi.
const EXACT_ESTIMATE: u64 = 512 * 1024;

const NO_DRAFT: DaemonError = DaemonError::NotFound("draft");

/// What a draft would take on the air, for a station that has none of it.
#[derive(Debug, Serialize)]
pub(crate) struct Estimate {
    files: Vec<FileEstimate>,
    size: u64,
    packed: u64,
    seconds: u64,
}

#[derive(Debug, Serialize)]
struct FileEstimate {
    name: String,
    size: u64,
    original_size: u64,
    is_photo: bool,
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
        let id = self.ids.next();
        let mut open = lock(&self.open);
        let stalest = if open.len() >= MAX_DRAFTS {
            open.iter().min_by_key(|(_, open)| open.used).map(|(&id, _)| id)
        } else {
            None
        };
        let stale: Vec<_> = open
            .extract_if(.., |id, open| Some(*id) == stalest || now() - open.used > ABANDONED)
            .collect();
        open.insert(id, Open { draft, bytes: 0, used: now() });
        drop_in_background(stale);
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

    /// Streams a file to the disk. It is added only if `content` comes to its end.
    pub async fn add(
        &self,
        id: u64,
        name: &str,
        modified: Option<u64>,
        content: impl Stream<Item = io::Result<Bytes>>,
    ) -> Result<(), DaemonError> {
        let name = checked_name(name)?;
        let draft = self.get(id)?;
        let queued = self.outbox.size().bytes;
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
        let mut content = pin!(content);
        while let Some(chunk) = content.next().await.transpose()? {
            len += chunk.len() as u64;
            self.check_size(len)?;
            self.charge(id, chunk.len() as u64, queued)?;
            file = blocking(move || file.write_all(&chunk).map(|()| file)).await?;
        }
        Ok(draft.with(move |draft| draft.add(name, file, modified)).await?)
    }

    pub fn check_size(&self, len: u64) -> Result<(), DaemonError> {
        if len > self.max_file_size {
            let limit = size(self.max_file_size);
            return Err(DaemonError::TooLarge(format!(
                "the file is over this station's limit of {limit}"
            )));
        }
        Ok(())
    }

    /// Adds `bytes` to a draft, unless all drafts and the `queued` bytes of the outbox would then pass [`MAX_BYTES`].
    fn charge(&self, id: u64, bytes: u64, queued: u64) -> Result<(), DaemonError> {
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
        shrink: Option<u64>,
        air: AirTime,
    ) -> Result<Estimate, DaemonError> {
        Ok(self
            .get(id)?
            .with(move |draft| estimate(&draft.batch(None), &draft.batch(shrink), air))
            .await)
    }

    /// The file at `place`, as it would be sent.
    pub async fn open(
        &self,
        id: u64,
        place: usize,
        shrink: Option<u64>,
    ) -> Result<File, DaemonError> {
        let opened = self
            .get(id)?
            .with(move |draft| draft.batch(shrink).files.get(place).map(BatchFile::open))
            .await;
        Ok(opened.ok_or(DaemonError::NotFound("file"))??.0)
    }

    /// Moves a draft into the outbox, and returns its ID there. By then it is safe on the disk.
    pub async fn queue(
        &self,
        id: u64,
        shrink: Option<u64>,
        mut address: Address,
    ) -> Result<u64, DaemonError> {
        if let Some(directory) = &mut address.handling.directory {
            let path = RemotePath::parse_directory(directory.trim_start_matches('/'))
                .map_err(|_| DaemonError::Invalid("no server has such a directory".into()))?;
            *directory = path.map(|path| path.to_string()).unwrap_or_default();
        }
        let entry_id = self.outbox.next_id(&address)?;
        let queued = self.outbox.size();
        // The draft leaves the map first, so that a second click cannot queue it again.
        let open = lock(&self.open).remove(&id).ok_or(NO_DRAFT)?;
        let spool = self.spool.clone();
        let outbox = Arc::clone(&self.outbox);
        let draft = open.draft.clone();
        let commit = move |draft: &mut Draft| {
            if draft.len() == 0 {
                return Err(DaemonError::Invalid("there is no file to send".into()));
            }
            let files = draft.len() * address.to.len();
            if files > MAX_FILES {
                return Err(DaemonError::TooLarge(format!(
                    "the outbox holds {MAX_FILES} files, and each counts once for each station"
                )));
            }
            if queued.entries >= MAX_ENTRIES || queued.files + files > MAX_FILES {
                return Err(DaemonError::Busy(
                    "the outbox is full; remove something from it".into(),
                ));
            }
            if let Some(error) = draft.batch(shrink).files.iter().find_map(flaw) {
                return Err(DaemonError::Invalid(error));
            }
            Ok(spool.commit(entry_id, draft, shrink, address)?)
        };
        // The task goes on if the caller leaves, since what is on the disk must also be in the queue.
        let task = tokio::spawn(async move {
            draft.with(commit).await.map(|entry| outbox.add(entry_id, entry))
        });
        match task.await.map_err(io::Error::other)? {
            Ok(()) => drop_in_background(open),
            Err(error) => {
                lock(&self.open).insert(id, open);
                return Err(error);
            }
        }
        Ok(entry_id)
    }
}

/// Dropping a draft removes its files, which blocks.
fn drop_in_background(drafts: impl Send + 'static) {
    tokio::task::spawn_blocking(move || drop(drafts));
}

/// The name as it goes on the air, if a receiver could take it.
fn checked_name(name: &str) -> Result<String, DaemonError> {
    let parts: Vec<_> = name.split('/').collect();
    let flaw = if parts.iter().any(|part| ["", ".", ".."].contains(part)) {
        "has an empty part, `.` or `..`"
    } else if parts.len() > 1 && parts.iter().any(|part| part.starts_with('.')) {
        "is hidden, and a folder carries no hidden files"
    } else if parts.len() > MAX_DEPTH || name.len() > MAX_PATH_LEN {
        "is too long"
    } else {
        return Ok(path_on_air(name.as_ref()));
    };
    Err(DaemonError::Invalid(format!("the path {name:?} {flaw}")))
}

fn flaw(file: &BatchFile) -> Option<String> {
    file.open().err().map(|error| format!("{}: {error}", file.name))
}

fn estimate(originals: &Batch, batch: &Batch, air: AirTime) -> Estimate {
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
    let row = |(file, original): (&BatchFile, &BatchFile)| FileEstimate {
        name: file.name.clone(),
        size: file.size,
        original_size: original.size,
        is_photo: original.is_photo(),
        error: flaw(file),
    };
    let files = batch.files.iter().zip(&originals.files).map(row).collect();
    Estimate { files, size: batch.size(), packed, seconds: air.total(packed).as_secs() }
}
