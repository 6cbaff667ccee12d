//! The time between a hub's grant and its next transmission.

use super::{errand::Route, timing::Timing};
use crate::codec::ax25::callsign::Callsign;
use std::time::{Duration, Instant};

/// After the last frame of a round, our own transfers get this long to say what they want next.
/// Most of it passes during the other station's TX tail.
pub(super) const SETTLING: Duration = Duration::from_millis(60);
/// They get this long for an answer that is owed, since that may wait for the disk.
const ANSWER_WAIT: Duration = Duration::from_secs(1);
/// The rest of a burst may take this many times as long as our estimate says.
const SPEED_MARGIN: f64 = 1.03;
/// Whatever is heard, a round ends this long after its time.
const LONGEST_OVERRUN: Duration = Duration::from_secs(90);

/// What the hub has granted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Agenda {
    Close,
    Window { spread: Duration },
    Slots { each: Duration, speakers: Vec<Callsign> },
    Turn { length: Duration, speaker: Callsign },
}

impl Agenda {
    pub fn speakers(&self) -> &[Callsign] {
        match self {
            Self::Close | Self::Window { .. } => &[],
            Self::Slots { speakers, .. } => speakers,
            Self::Turn { speaker, .. } => std::slice::from_ref(speaker),
        }
    }
}

/// A frame that has been heard during a round.
#[derive(Clone, Copy, Debug)]
pub(super) struct Voice {
    pub station: Callsign,
    pub bytes: usize,
    /// How long the rest of its burst, and the digipeaters' copies, will take.
    pub rest: Duration,
    /// It is for us, and has passed all its digipeaters.
    pub has_arrived: bool,
    pub needs_answer: bool,
}

#[derive(Debug)]
pub(super) struct Round {
    pub agenda: Agenda,
    pub route: Route,
    pub began: Instant,
    /// The speakers that have been heard.
    pub heard: Vec<Callsign>,
    /// How long it lasts if nothing is heard.
    length: Duration,
    until: Instant,
    /// The station that is owed an answer. The round ends as soon as that is ready, but not before `until`.
    owed: Option<Callsign>,
    /// Something has shown that the grant is on the air.
    has_begun: bool,
}

impl Round {
    pub fn new(agenda: Agenda, route: Route, timing: &Timing, now: Instant) -> Self {
        let listening = match agenda {
            Agenda::Close => Duration::ZERO,
            Agenda::Window { spread } => spread + timing.knock_slot(route),
            Agenda::Slots { each, ref speakers } => {
                each * speakers.len() as u32 + timing.turnaround() / 2
            }
            // A digipeater may be the first that we hear of a burst, once it has all of it.
            Agenda::Turn { length, .. } => (timing.first_frame() + length) * route.hops() - length,
        };
        let length = timing.delivery(route, now) + listening;
        let until = timing.spoken_until() + length;
        Self {
            agenda,
            route,
            began: now,
            heard: Vec::new(),
            length,
            until,
            owed: None,
            has_begun: false,
        }
    }

    /// For the moment after our own burst has been answered, or a net has opened.
    pub fn pause(now: Instant) -> Self {
        Self {
            agenda: Agenda::Slots { each: Duration::ZERO, speakers: Vec::new() },
            route: Route::default(),
            began: now,
            heard: Vec::new(),
            length: Duration::ZERO,
            until: now + SETTLING,
            owed: None,
            has_begun: true,
        }
    }

    pub fn has_invited(&self, station: Callsign) -> bool {
        !self.has_begun && self.agenda.speakers().contains(&station)
    }

    pub fn note(&mut self, voice: Voice, timing: &mut Timing, now: Instant) {
        let speakers = self.agenda.speakers();
        let place = speakers.iter().position(|&speaker| speaker == voice.station);
        let ends_at = now + voice.rest.mul_f64(SPEED_MARGIN) + SETTLING;
        match place {
            Some(place) if voice.has_arrived => {
                if place == 0 && !self.has_begun {
                    timing.note_reply(voice.bytes, self.route, now);
                }
                self.has_begun = true;
                if !self.heard.contains(&voice.station) {
                    self.heard.push(voice.station);
                }
                if place + 1 == speakers.len() {
                    self.until = ends_at;
                }
            }
            // Our grant may still be waiting in the TNC for this transmission to end.
            None if !self.has_begun && !voice.rest.is_zero() => self.until = ends_at + self.length,
            _ => {}
        }
        self.until = self.until.max(ends_at).min(self.began + self.length + LONGEST_OVERRUN);
        if voice.has_arrived {
            self.owed = voice.needs_answer.then_some(voice.station);
        }
    }

    /// Stations that hear each other knock one after another, so a window lasts for as long as they come.
    pub fn note_knock(&mut self, timing: &Timing, now: Instant) {
        if matches!(self.agenda, Agenda::Window { .. }) {
            self.has_begun = true;
            self.until = self.until.max(now + timing.turnaround() / 2);
        }
    }

    /// When it ends. `has_answer_for` tells whether an answer to a station is ready.
    pub fn ends_at(&self, has_answer_for: impl Fn(Callsign) -> bool) -> Instant {
        match self.owed {
            Some(station) if !has_answer_for(station) => self.until + ANSWER_WAIT,
            _ => self.until,
        }
    }
}
