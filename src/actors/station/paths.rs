//! The stations that lately spoke the fast protocol, and what is known of the path to each.

use crate::{
    actors::now,
    codec::{
        ax25::{Envelope, Via, callsign::Callsign},
        files::fast::Version,
    },
    protocol::fast::Path,
};
use dashmap::DashMap;
use std::time::{Duration, Instant};

/// After this long the station may be running another program, and the path may have changed.
const EXPIRY: Duration = Duration::from_secs(600);
/// More than a server under the heaviest load talks to within that time.
const MAX_STATIONS: usize = 2048;

#[derive(Debug)]
struct KnownPath {
    via: Via,
    path: Path,
    at: Instant,
}

#[derive(Debug, Default)]
pub(crate) struct Paths(DashMap<Callsign, KnownPath>);

impl Paths {
    pub fn recall(&self, envelope: &Envelope) -> Option<Path> {
        let known = self.0.get(&envelope.destination)?;
        (known.via == envelope.via && now() - known.at < EXPIRY).then(|| known.path.clone())
    }

    pub fn remember(&self, envelope: &Envelope, path: &Path) {
        // A forgotten path costs its station no more than one extra turn, so a full table is simply emptied.
        if self.0.len() >= MAX_STATIONS {
            self.0.clear();
        }
        let known = KnownPath { via: envelope.via.clone(), path: path.clone(), at: now() };
        self.0.insert(envelope.destination, known);
    }

    /// For a station that has sent a command without a check. Version 2 would have added one, so the station now
    /// runs an older program.
    pub fn forget_version_2(&self, peer: Callsign) {
        self.0.remove_if(&peer, |_, known| known.path.version() == Version::Two);
    }

    pub fn forget(&self, envelope: &Envelope) {
        self.0.remove(&envelope.destination);
    }
}
