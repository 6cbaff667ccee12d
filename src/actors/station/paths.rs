//! The stations that lately spoke the fast protocol, and what is known of the way to each.

use crate::codec::files::fast::Version;
use crate::{
    actors::now,
    codec::ax25::{Envelope, Via, callsign::Callsign},
    protocol::fast::Path,
};
use dashmap::DashMap;
use std::time::{Duration, Instant};

/// After this long the station may be running another program, and the path may have changed.
const EXPIRY: Duration = Duration::from_secs(600);
/// More than a server under the heaviest load talks to within that time.
const MAX_STATIONS: usize = 2048;

#[derive(Debug, Default)]
pub(crate) struct Paths(DashMap<Callsign, (Via, Path, Instant)>);

impl Paths {
    pub fn recall(&self, way: &Envelope) -> Option<Path> {
        let (via, path, at) = &*self.0.get(&way.destination)?;
        (*via == way.via && now() - *at < EXPIRY).then(|| path.clone())
    }

    pub fn remember(&self, way: &Envelope, path: &Path) {
        // Forgetting costs a station no more than one turn.
        if self.0.len() >= MAX_STATIONS {
            self.0.clear();
        }
        self.0.insert(way.destination, (way.via.clone(), path.clone(), now()));
    }

    /// A station that sends a command without a check is now running an older program.
    pub fn forget_version_2(&self, peer: Callsign) {
        self.0.remove_if(&peer, |_, (_, path, _)| path.version() == Version::Two);
    }

    pub fn forget(&self, way: &Envelope) {
        self.0.remove(&way.destination);
    }
}
