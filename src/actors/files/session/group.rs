//! What the transfers to a group of stations have in common.
//!
//! Calling the roll takes a slot for each station. For a short file it is therefore called only
//! once, at the end: the first transfer, the *pilot*, sends the file, and all stations keep what they
//! overhear. When the others are offered it, most can answer that they have it.

use super::payload::{Payload, PreparedFile};
use crate::{
    actors::{Offloaded, files::transfer::TransferError},
    protocol::{fast::OfferedFile, terms::Terms},
};
use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};
use tokio::sync::OnceCell;
use tokio_util::sync::{CancellationToken, DropGuard};

/// A file that packs into more bytes is offered to all stations first. That adds a few percent to
/// its time, and in return they show its progress and keep its symbols on their disks.
const LONGEST_PILOTED: u64 = 32 * 1024;

type Prepared = (Offloaded<Payload>, PreparedFile);

struct Group {
    /// A lone file is read and packed only once.
    lone_file: Option<OnceCell<Prepared>>,
    /// Cancelled when the others have nothing more to gain by waiting for the pilot.
    released: CancellationToken,
    /// Data has gone to the pilot.
    has_sent_data: AtomicBool,
}

/// One transfer's part in a group.
#[derive(Clone)]
pub(crate) struct GroupRole {
    group: Arc<Group>,
    pub is_pilot: bool,
    /// The nonce of the first transfer to each station. It salts a manifest, so with it they all make the same one.
    pub nonce: Option<u16>,
}

impl GroupRole {
    /// One for each of so many `stations`, unless there is only one.
    pub fn deal(
        stations: usize,
        is_lone_file: bool,
        nonce: u16,
    ) -> impl Iterator<Item = Option<Self>> {
        let lone_file = is_lone_file.then(OnceCell::new);
        let group = Arc::new(Group {
            lone_file,
            released: CancellationToken::new(),
            has_sent_data: false.into(),
        });
        let role = move |place| Self {
            group: Arc::clone(&group),
            is_pilot: is_lone_file && place == 0,
            nonce: Some(nonce),
        };
        (0..stations).map(move |place| (stations > 1).then(|| role(place)))
    }

    /// Gets the file ready for a transfer on these `terms`.
    pub(super) async fn prepare(
        &self,
        prepare: impl Future<Output = Result<Prepared, TransferError>>,
        terms: Terms,
    ) -> Result<Prepared, TransferError> {
        let Some(lone_file) = &self.group.lone_file else { return prepare.await };
        let (payload, mut prepared) = lone_file.get_or_try_init(|| prepare).await?.clone();
        if let Some(offered) = &mut prepared.fast {
            offered.terms = terms;
        }
        Ok((payload, prepared))
    }

    /// Notes that this transfer is sending data which the others can overhear.
    pub(super) fn note_data(&self) {
        self.group.has_sent_data.fetch_or(self.is_pilot, Ordering::Relaxed);
    }

    /// Whether data has gone to the pilot before this transfer began.
    pub(super) fn has_overheard(&self, prepared: &PreparedFile) -> bool {
        self.follows_pilot(prepared) && self.group.has_sent_data.load(Ordering::Relaxed)
    }

    fn follows_pilot(&self, prepared: &PreparedFile) -> bool {
        let is_short = |offered: &OfferedFile| offered.offer.packing.len <= LONGEST_PILOTED;
        !self.is_pilot
            && self.group.lone_file.is_some()
            && prepared.fast.as_ref().is_some_and(is_short)
    }

    pub(super) async fn await_start(&self, prepared: &PreparedFile) {
        if self.follows_pilot(prepared) {
            self.group.released.cancelled().await;
        }
    }

    /// If this is the pilot, lets the others begin. It does so when it is not sending what they can overhear.
    pub(super) fn release_others(&self) {
        drop(self.release_on_drop());
    }

    pub(super) fn release_on_drop(&self) -> Option<DropGuard> {
        self.is_pilot.then(|| self.group.released.clone().drop_guard())
    }
}

impl fmt::Debug for GroupRole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GroupRole").field("is_pilot", &self.is_pilot).finish_non_exhaustive()
    }
}
