//! The stations that lately spoke the fast protocol, and what is known of the path to each.

use crate::{
    actors::now,
    codec::{
        ax25::{Envelope, Via, callsign::Callsign},
        files::fast::Version,
    },
    protocol::fast::Path,
};
use dashmap::{DashMap, DashSet};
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
pub(crate) struct Paths {
    known: DashMap<Callsign, KnownPath>,
    /// The stations whose latest offer or status has shown that they read no grants. This does not expire, since
    /// it must outlast the longest transfer, and each new transfer corrects it.
    without_turns: DashSet<Callsign>,
}

impl Paths {
    pub fn recall(&self, envelope: &Envelope) -> Option<Path> {
        let known = self.known.get(&envelope.destination)?;
        (known.via == envelope.via && now() - known.at < EXPIRY).then(|| known.path.clone())
    }

    pub fn remember(&self, envelope: &Envelope, path: &Path) {
        // A forgotten path costs its station no more than one extra turn, so a full table is simply emptied.
        if self.known.len() >= MAX_STATIONS {
            self.known.clear();
        }
        let known = KnownPath { via: envelope.via.clone(), path: path.clone(), at: now() };
        self.known.insert(envelope.destination, known);
    }

    /// For a station that has sent a command without a check. Version 2 would have added one, so the station now
    /// runs an older program.
    pub fn forget_version_2(&self, peer: Callsign) {
        self.known.remove_if(&peer, |_, known| known.path.version() == Version::Two);
    }

    pub fn note_turns(&self, peer: Callsign, takes_turns: bool) {
        if takes_turns {
            self.without_turns.remove(&peer);
            return;
        }
        if self.without_turns.len() >= MAX_STATIONS {
            self.without_turns.clear();
        }
        self.without_turns.insert(peer);
    }

    /// False for a station that has not shown it either way.
    pub fn takes_no_turns(&self, peer: Callsign) -> bool {
        self.without_turns.contains(&peer)
    }

    pub fn forget(&self, envelope: &Envelope) {
        self.known.remove(&envelope.destination);
    }
}
