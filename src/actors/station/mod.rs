//! A callsign on a link.

pub(crate) mod access;
pub(crate) mod activity;
pub(crate) mod channel;
pub(crate) mod explain;
pub(crate) mod outlet;
mod overheard;
mod paths;
pub(crate) mod routes;
pub(crate) mod turns;

use super::link::Link;
use crate::codec::{ax25::callsign::Callsign, files::file_id::FileId};
use paths::Paths;
use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

/// Sends and receives files under one callsign. Clones are the same station.
#[derive(Clone, Debug)]
pub struct Station {
    link: Link,
    callsign: Callsign,
    /// Counts up from a random start, so that an ID is not soon used again.
    ids: Arc<AtomicUsize>,
    paths: Arc<Paths>,
}

impl Station {
    /// Several stations may share one link. They know of the traffic that it has heard since the
    /// first of them was made.
    pub fn new(link: Link, callsign: Callsign) -> Self {
        link.channel().routes.add_local(callsign);
        let ids = Arc::new(AtomicUsize::new(link.random() as u16 as usize));
        Self { link, callsign, ids, paths: Arc::default() }
    }

    /// The station's callsign.
    pub fn callsign(&self) -> Callsign {
        self.callsign
    }

    /// The link that it uses.
    pub fn link(&self) -> &Link {
        &self.link
    }

    pub(crate) fn paths(&self) -> &Paths {
        &self.paths
    }

    pub(crate) fn next_id(&self) -> FileId {
        FileId::nth(self.ids.fetch_add(1, Ordering::Relaxed))
    }
}
