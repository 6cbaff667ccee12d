//! Responses kept, so that a repeated command is answered again but not carried out again.

use crate::codec::{
    ax25::callsign::Callsign,
    files::{file_id::FileId, packet::Packet},
};
use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

/// How long any response is kept, as classic clients expect. They reuse IDs, so the same command after this time
/// may be a new one.
const BRIEF: Duration = Duration::from_secs(30);
/// How long a station's latest response is kept while doing the command twice would do harm:
/// longer than a client waits between repeats.
const LONG: Duration = Duration::from_secs(1800);
const MAX_STATIONS: usize = 4096;
const MAX_PER_STATION: usize = 8;

struct Answered {
    id: FileId,
    line: String,
    response: Packet,
    at: Instant,
    lasting: bool,
}

impl Answered {
    fn is_fresh(&self, now: Instant) -> bool {
        now - self.at < if self.lasting { LONG } else { BRIEF }
    }
}

#[derive(Default)]
pub(super) struct Responses(HashMap<Callsign, Vec<Answered>>);

impl Responses {
    pub fn recall(
        &mut self,
        peer: Callsign,
        id: FileId,
        line: &str,
        now: Instant,
    ) -> Option<&Packet> {
        let same =
            |known: &&mut Answered| known.id == id && known.line == line && known.is_fresh(now);
        let known = self.0.get_mut(&peer)?.iter_mut().find(same)?;
        if known.lasting {
            known.at = now;
        }
        Some(&known.response)
    }

    pub fn remember(
        &mut self,
        peer: Callsign,
        id: FileId,
        line: String,
        response: Packet,
        now: Instant,
    ) {
        if self.0.len() >= MAX_STATIONS && !self.0.contains_key(&peer) {
            let oldest = self.0.iter().min_by_key(|(_, known)| known.last().map(|known| known.at));
            if let Some(oldest) = oldest.map(|(&station, _)| station) {
                self.0.remove(&oldest);
            }
        }
        self.settle(peer);
        let known = self.0.entry(peer).or_default();
        known.retain(|known| known.id != id && known.is_fresh(now));
        known.drain(..(known.len() + 1).saturating_sub(MAX_PER_STATION));
        known.push(Answered { id, line, response, at: now, lasting: true });
    }

    /// Keeps the station's latest response only for `BRIEF`, since its command is over or can safely be done again.
    pub fn settle(&mut self, peer: Callsign) {
        if let Some(latest) = self.0.get_mut(&peer).and_then(|known| known.last_mut()) {
            latest.lasting = false;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn past_either_limit_the_oldest_response_is_forgotten() {
        let (mut responses, start) = (Responses::default(), Instant::now());
        let station = |number: usize| format!("X{number}").parse().unwrap();
        let mut now = start;
        let commands =
            (0..=MAX_STATIONS).map(|peer| (peer, 0)).chain((1..=MAX_PER_STATION).map(|id| (2, id)));
        for (peer, id) in commands.map(|(peer, id)| (station(peer), FileId::nth(id))) {
            now += Duration::from_millis(1);
            responses.remember(peer, id, "LIST".into(), Packet::abort(id, "no"), now);
        }
        let recalled = [(0, 0), (1, 0), (2, 0), (2, 1)].map(|(peer, id)| {
            responses.recall(station(peer), FileId::nth(id), "LIST", now).is_some()
        });
        assert_eq!(recalled, [false, true, false, true]);
    }
}
