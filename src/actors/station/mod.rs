//! A callsign on a link.

pub(crate) mod activity;
mod bystander;
pub(crate) mod channel;
pub(crate) mod explain;
#[cfg(feature = "web")]
pub(crate) mod heard;
mod namesakes;
pub(crate) mod outlet;
mod overheard;
mod paths;
pub(crate) mod routes;
pub(crate) mod streams;
#[cfg(test)]
mod tests;

use super::link::Link;
use crate::codec::{ax25::callsign::Callsign, files::file_id::FileId};
use paths::Paths;
use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};
use streams::Streams;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A file above this size takes seconds to pack on a small board.
const LARGE_FILE: u64 = 1024 * 1024;
/// Large files that are packed at one time. The other blocking threads stay free to answer commands.
const LARGE_FILES_AT_ONCE: usize = 2;

/// Sends and receives files under one callsign. Clones are the same station.
#[derive(Clone, Debug)]
pub struct Station {
    link: Link,
    callsign: Callsign,
    /// Counts up from a random start, so that an ID is not soon used again.
    ids: Arc<AtomicUsize>,
    paths: Arc<Paths>,
    streams: Arc<Streams>,
    packers: Arc<Semaphore>,
}

impl Station {
    /// Several stations may share one link. They know of the traffic that it has heard since the
    /// first of them was made.
    pub fn new(link: Link, callsign: Callsign) -> Self {
        link.port().add_local(callsign);
        // From now on the port's frames are overheard and routed.
        link.channel();
        let ids = Arc::new(AtomicUsize::new(link.random() as u16 as usize));
        Self {
            link,
            callsign,
            ids,
            paths: Arc::default(),
            streams: Arc::default(),
            packers: Arc::new(Semaphore::new(LARGE_FILES_AT_ONCE)),
        }
    }

    /// The station's callsign.
    pub fn callsign(&self) -> Callsign {
        self.callsign
    }

    /// The link that it uses.
    pub fn link(&self) -> &Link {
        &self.link
    }

    /// When another station was last heard under our address.
    pub(crate) fn namesake_heard(&self) -> Option<jiff::Timestamp> {
        self.link.channel().namesakes().last_heard(self.callsign)
    }

    pub(crate) fn paths(&self) -> &Paths {
        &self.paths
    }

    pub(crate) fn streams(&self) -> &Streams {
        &self.streams
    }

    /// Waits until a file of `size` bytes may be packed. A large file holds the permit meanwhile; a small one needs
    /// none.
    pub(crate) async fn permit_to_pack(&self, size: u64) -> Option<OwnedSemaphorePermit> {
        if size > LARGE_FILE { Arc::clone(&self.packers).acquire_owned().await.ok() } else { None }
    }

    pub(crate) fn next_id(&self) -> FileId {
        FileId::nth(self.ids.fetch_add(1, Ordering::Relaxed))
    }
}
