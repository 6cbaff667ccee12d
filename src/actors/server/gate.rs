//! Commands that wait for their signatures.

use crate::{
    actors::{now, session::Outlet, signing::Demand},
    codec::{
        callsign::Callsign,
        file_id::FileId,
        keys::PublicKey,
        proof::{Proof, Subject},
    },
};
use std::collections::HashMap;
use tracing::warn;

const MAX_STATIONS: usize = 1024;

/// Each station's latest unproven command. Nothing else in the server knows of it until it is proven.
#[derive(Default)]
pub(super) struct Gate(HashMap<Callsign, (String, Demand)>);

impl Gate {
    /// A repeated command gets the same challenge, whose answer may be on its way.
    pub async fn challenge(&mut self, outlet: &Outlet, id: FileId, line: String) {
        let peer = outlet.peer();
        let waiting = self
            .0
            .remove(&peer)
            .filter(|(its, demand)| *its == line && demand.id == id && now() < demand.expires);
        let mut demand = match waiting.map_or_else(|| Demand::new(id), |(_, demand)| Ok(demand)) {
            Ok(demand) => demand,
            Err(error) => return warn!("cannot make a challenge for {peer}: {error}"),
        };
        demand.send(outlet).await;
        if self.0.len() >= MAX_STATIONS
            && let Some((&oldest, _)) = self.0.iter().min_by_key(|(_, (_, demand))| demand.expires)
        {
            self.0.remove(&oldest);
        }
        self.0.insert(peer, (line, demand));
    }

    /// The command that `proof` is for, and whether it proves it. A challenge is good for one attempt.
    pub fn admit(
        &mut self,
        outlet: &Outlet,
        id: FileId,
        proof: &Proof,
        keys: &[PublicKey],
    ) -> Option<(String, bool)> {
        self.0.get(&outlet.peer()).filter(|(_, demand)| demand.id == id)?;
        let (line, demand) = self.0.remove(&outlet.peer())?;
        let proven = demand.is_met(outlet, Subject::Command(&line), proof, keys);
        Some((line, proven))
    }
}
