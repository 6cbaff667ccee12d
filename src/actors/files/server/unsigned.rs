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

struct Challenged {
    line: String,
    challenge: PendingChallenge,
}

/// Each station's latest unproven command. Nothing else in the server knows of it until it is proven.
#[derive(Default)]
pub(super) struct UnsignedCommands(HashMap<Callsign, Challenged>);

impl UnsignedCommands {
    /// Asks the station to sign the command. A repeated command gets the same challenge, since the signature for
    /// that may be on its way.
    pub fn challenge(&mut self, outlet: &Outlet, id: FileId, line: String) {
        let peer = outlet.peer();
        let earlier = self.0.remove(&peer).filter(|earlier| {
            earlier.line == line && earlier.challenge.id == id && now() < earlier.challenge.expires
        });
        let mut challenge = match earlier
            .map_or_else(|| PendingChallenge::new(id), |earlier| Ok(earlier.challenge))
        {
            Ok(challenge) => challenge,
            Err(error) => return warn!("cannot make a challenge for {peer}: {error}"),
        };
        challenge.send(outlet);
        if self.0.len() >= MAX_STATIONS
            && let Some((&oldest, _)) = self.0.iter().min_by_key(|(_, it)| it.challenge.expires)
        {
            self.0.remove(&oldest);
        }
        self.0.insert(peer, Challenged { line, challenge });
    }

    /// The command that `proof` is for, and whether it proves it. A challenge is good for one attempt.
    pub fn admit(
        &mut self,
        outlet: &Outlet,
        id: FileId,
        proof: &Proof,
        keys: &[PublicKey],
    ) -> Option<Verdict> {
        if self.0.get(&outlet.peer())?.challenge.id != id {
            return None;
        }
        let Challenged { line, challenge } = self.0.remove(&outlet.peer())?;
        let proven = challenge.is_met(outlet, Subject::Command(&line), proof, keys);
        Some(if proven { Verdict::Proven(line) } else { Verdict::Refuted(line) })
    }
}
