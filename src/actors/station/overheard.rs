//! Who has been heard on the link, so that a station can explain its silences to the operator.

use crate::codec::ax25::callsign::Callsign;
use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

/// More stations than share one channel. Past it, the one heard longest ago is forgotten.
const MAX_STATIONS: usize = 256;
/// Past this many notices within their interval the rest are left out, so that forged callsigns
/// cannot flood the log.
const MAX_NOTICES: usize = 32;
/// Longer than a caller goes on repeating itself, so that each call is mentioned once.
const NOTICE_INTERVAL: Duration = Duration::from_secs(600);

/// A frame that has arrived with `len` bytes of information, and could not be read.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Flaw {
    Theirs {
        len: usize,
    },
    /// The other station has reported it.
    Ours {
        len: usize,
    },
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct LastHeard {
    pub at: Instant,
    /// The latest sign that frames between us do not arrive as they were sent, and when it came.
    pub flaw: Option<(Flaw, Instant)>,
}

#[derive(Debug, Default)]
pub(crate) struct Overheard {
    stations: HashMap<Callsign, LastHeard>,
    /// The KISS port, other than ours, on which a frame last came.
    pub other_port: Option<u8>,
    notices: HashMap<(Callsign, &'static str), Instant>,
}

impl Overheard {
    pub fn note(&mut self, station: Callsign, flaw: Option<Flaw>, at: Instant) {
        if self.stations.len() >= MAX_STATIONS
            && !self.stations.contains_key(&station)
            && let Some((&oldest, _)) = self.stations.iter().min_by_key(|(_, heard)| heard.at)
        {
            self.stations.remove(&oldest);
        }
        let flaw = flaw.map(|flaw| (flaw, at)).or(self.last_heard(station).and_then(|it| it.flaw));
        self.stations.insert(station, LastHeard { at, flaw });
    }

    pub fn last_heard(&self, station: Callsign) -> Option<LastHeard> {
        self.stations.get(&station).copied()
    }

    pub fn is_empty(&self) -> bool {
        self.stations.is_empty()
    }

    /// The station heard last that has the same callsign under another SSID.
    pub fn namesake(&self, station: Callsign) -> Option<Callsign> {
        let namesakes = self
            .stations
            .iter()
            .filter(|(other, _)| other.base() == station.base() && **other != station);
        namesakes.max_by_key(|(_, last_heard)| last_heard.at).map(|(&other, _)| other)
    }

    /// Whether to log `subject` for `caller`, which is so at most once in `NOTICE_INTERVAL`. If so, it counts as
    /// logged.
    pub fn is_news(&mut self, caller: Callsign, subject: &'static str, now: Instant) -> bool {
        self.notices.retain(|_, told| now - *told < NOTICE_INTERVAL);
        let news =
            self.notices.len() < MAX_NOTICES && !self.notices.contains_key(&(caller, subject));
        if news {
            self.notices.insert((caller, subject), now);
        }
        news
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn station(number: usize) -> Callsign {
        format!("X{number}").parse().unwrap()
    }

    #[test]
    fn a_flood_of_callsigns_displaces_the_oldest() {
        let (mut overheard, start) = (Overheard::default(), Instant::now());
        for number in 0..=MAX_STATIONS {
            overheard.note(station(number), None, start + Duration::from_secs(number as u64));
        }
        assert_eq!(
            [0, 1].map(|number| overheard.last_heard(station(number)).is_some()),
            [false, true]
        );
    }

    #[test]
    fn a_notice_is_given_once_in_a_while_and_a_flood_is_not() {
        let (mut overheard, start) = (Overheard::default(), Instant::now());
        let told =
            (0..100).filter(|&number| overheard.is_news(station(number / 2), "why", start)).count();
        assert_eq!(told, MAX_NOTICES);
        assert!(overheard.is_news(station(0), "why", start + NOTICE_INTERVAL));
    }
}
