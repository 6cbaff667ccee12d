//! Commands that wait for their signatures.

use crate::{
    actors::{files::signing::PendingChallenge, now, station::outlet::Outlet},
    codec::{
        ax25::callsign::Callsign,
        files::{
            file_id::FileId,
            keys::PublicKey,
            proof::{Proof, Subject},
        },
    },
};
use std::collections::HashMap;
use tracing::warn;

/// More than the keys that any list holds. Past it, the oldest challenge is forgotten.
const MAX_STATIONS: usize = 1024;

/// What a signature has shown about the command with this line.
pub(super) enum Verdict {
    Proven(String),
    Refuted(String),
}

/// Each station's latest unproven command. Nothing else in the server knows of it until it is proven.
#[derive(Default)]
pub(super) struct UnsignedCommands(HashMap<Callsign, (String, PendingChallenge)>);

impl UnsignedCommands {
    /// A repeated command gets the same challenge, whose answer may be on its way.
    pub fn challenge(&mut self, outlet: &Outlet, id: FileId, line: String) {
        let peer = outlet.peer();
        let waiting = self
            .0
            .remove(&peer)
            .filter(|(its, pending)| *its == line && pending.id == id && now() < pending.expires);
        let mut pending =
            match waiting.map_or_else(|| PendingChallenge::new(id), |(_, pending)| Ok(pending)) {
                Ok(pending) => pending,
                Err(error) => return warn!("cannot make a challenge for {peer}: {error}"),
            };
        pending.send(outlet);
        if self.0.len() >= MAX_STATIONS
            && let Some((&oldest, _)) =
                self.0.iter().min_by_key(|(_, (_, pending))| pending.expires)
        {
            self.0.remove(&oldest);
        }
        self.0.insert(peer, (line, pending));
    }

    /// The command that `proof` is for, and whether it proves it. A challenge is good for one attempt.
    pub fn admit(
        &mut self,
        outlet: &Outlet,
        id: FileId,
        proof: &Proof,
        keys: &[PublicKey],
    ) -> Option<Verdict> {
        self.0.get(&outlet.peer()).filter(|(_, pending)| pending.id == id)?;
        let (line, pending) = self.0.remove(&outlet.peer())?;
        let proven = pending.is_met(outlet, Subject::Command(&line), proof, keys);
        Some(if proven { Verdict::Proven(line) } else { Verdict::Refuted(line) })
    }
}
