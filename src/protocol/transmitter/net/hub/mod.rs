//! The station that gives out the turns, because several others want it at once.
//!
//! This file says when a net opens. Its [session](session) then runs until it is no longer needed.

mod interference;
mod line;
mod plan;
mod round;
mod session;
mod timing;
mod windows;

pub(super) use line::OVERDUE;

use super::{
    Leave, NetEvent, Outlook, Sighting,
    errand::{Errand, Party, Purpose, Route},
};
use crate::{
    codec::{
        ax25::callsign::Callsign,
        files::{net::Grant, packet::Packet},
    },
    protocol::transmitter::SpeedModel,
};
use interference::Interference;
use line::Line;
use session::Session;
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};
use timing::Timing;
use tracing::debug;
use windows::Occasion;

/// A knock opens a net only this long after we last had anything to say to anyone.
const IDLE: Duration = Duration::from_secs(90);

/// What a hub knows, whether or not a net is open.
#[derive(Debug)]
struct Knowledge {
    line: Line,
    timing: Timing,
    events: VecDeque<NetEvent>,
}

#[derive(Debug)]
pub(super) struct Hub {
    /// Our callsign that gives the turns.
    local: Option<Callsign>,
    known: Knowledge,
    session: Option<Session>,
    interference: Interference,
    /// When we last had an errand.
    worked_at: Option<Instant>,
    /// The station that we called last.
    called: Option<Callsign>,
    has_costly_frames: bool,
}

impl Hub {
    pub fn new(speed: &SpeedModel, now: Instant) -> Self {
        let known = Knowledge {
            line: Line::default(),
            timing: Timing::new(speed, now),
            events: VecDeque::new(),
        };
        Self {
            local: None,
            known,
            session: None,
            interference: Interference::default(),
            worked_at: None,
            called: None,
            has_costly_frames: false,
        }
    }

    pub fn is_in_session(&self) -> bool {
        self.session.is_some()
    }

    pub fn holds_asides(&self) -> bool {
        self.session.as_ref().is_some_and(Session::holds_asides)
    }

    pub fn takes_turns(&self, station: Callsign) -> bool {
        self.known.line.takes_turns(station)
    }

    pub fn line_length(&self) -> usize {
        self.session.as_ref().map_or(0, Session::line_length)
    }

    pub fn is_in_line(&self, station: Callsign) -> bool {
        self.session.as_ref().is_some_and(|session| session.is_in_line(station))
    }

    /// Whether our latest grant has named `station`, and nothing has yet shown that it was sent.
    pub fn has_invited(&self, station: Callsign) -> bool {
        self.session.as_ref().is_some_and(|session| session.has_invited(station))
    }

    /// `None` unless `errand` waits for our plans.
    pub fn leave(&self, errand: &Errand) -> Option<Leave> {
        let session = self.session.as_ref().filter(|_| self.local == Some(errand.party.local))?;
        Some(session.leave(errand, &self.known.timing))
    }

    /// Whether turns are given under our callsign `local`. Another takes over only when no one is left.
    fn serves_as(&mut self, local: Callsign, now: Instant) -> bool {
        if self.local != Some(local)
            && !self.is_in_session()
            && self.known.line.engaged(now).next().is_none()
        {
            self.local = Some(local);
        }
        self.local == Some(local)
    }

    /// Notes a new errand, with its packet if it is an answer.
    pub fn note_errand(
        &mut self,
        errand: &Errand,
        answer: Option<&Packet>,
        speed: &SpeedModel,
        now: Instant,
    ) {
        let Party { local, peer, route, is_in_group, .. } = errand.party;
        if !self.serves_as(local, now) {
            return;
        }
        let line = &mut self.known.line;
        self.worked_at = Some(now);
        line.note_errand(errand, now);
        if errand.purpose == Purpose::Call {
            self.called = Some(peer);
        }
        if self.session.is_some() {
            return;
        }
        let begins_group = is_in_group
            && errand.purpose == Purpose::Call
            && !errand.is_repeat
            && line.get(peer).is_some_and(|it| it.misses == 0);
        let is_client = line.get(peer).is_some_and(|caller| caller.is_client);
        let is_repeat = errand.is_repeat && errand.party.is_likely_new;
        let is_crowded = line.is_wanted_by_several(now);
        let occasion = match answer {
            _ if begins_group || (is_crowded && errand.purpose == Purpose::POLL) => {
                Some(Occasion::RollCall)
            }
            _ if is_crowded => Some(Occasion::Callers),
            // The calls of other clients wait for the end of our burst, and collide with its answer.
            None if is_client && errand.purpose == Purpose::POLL => {
                self.interference.believe(Occasion::Wreck, now)
            }
            None if is_client && is_repeat => self.interference.believe(Occasion::Suspicion, now),
            // If we called this station unasked, it is the one that others would be calling too.
            Some(Packet::Status(status)) if is_client || self.called != Some(peer) => {
                let is_packing = status.report.is_some_and(|it| it.features.calls_for_parts());
                let is_prompt = line.takes_turns(peer) && route.hops() == 1 && !is_packing;
                self.interference.note_status(status, is_prompt, speed.heard_frame(), now)
            }
            _ => None,
        };
        self.convene(occasion, now);
    }

    fn convene(&mut self, occasion: Option<Occasion>, now: Instant) {
        // Where each grant takes seconds, looking for callers on a mere sign costs more than it finds.
        let is_worth_it =
            |&occasion: &Occasion| occasion < Occasion::Suspicion || !self.has_costly_frames;
        if let Some(occasion) = occasion.filter(is_worth_it)
            && self.session.is_none()
        {
            debug!("opening a net: {occasion:?}");
            self.interference.reset();
            self.session = Some(Session::new(occasion, self.known.line.has_clients(now), now));
        }
    }

    /// Ends the net without a word.
    pub fn abandon(&mut self) {
        self.session = None;
        self.interference.reset();
        self.known.line.dismiss();
    }

    /// Ends the net at once, and says so if anyone has heard of it.
    pub fn close(&mut self) {
        if self.session.as_mut().is_some_and(|session| !session.close()) {
            self.abandon();
        }
    }

    pub fn note_served(&mut self, errand: &Errand) {
        if errand.purpose != Purpose::Farewell {
            self.known.line.note_served(errand.party.peer);
        }
    }

    pub fn note_sent(&mut self, bytes: usize, now: Instant) {
        self.known.timing.note_sent(bytes, now);
    }

    pub fn handle_heard(&mut self, sighting: Sighting, now: Instant) {
        let Sighting { envelope, packet, bytes, is_to_us, .. } = sighting;
        if is_to_us {
            self.known.timing.note_packet(packet, now);
        }
        let has_arrived =
            is_to_us && !envelope.via.is_under_way() && self.serves_as(envelope.destination, now);
        if !is_to_us {
            self.interference.note_other_traffic(packet);
        }
        if has_arrived && matches!(packet, Packet::Knock(_)) {
            if !self.known.line.is_engaged(envelope.source, now) {
                self.interference.note_caller();
            }
            let is_at_work = self.worked_at.is_some_and(|at| now - at < IDLE);
            self.convene(is_at_work.then_some(Occasion::Callers), now);
        }
        if let Some(session) = &mut self.session {
            session.handle_heard(sighting, has_arrived, &mut self.known, now);
        }
        let is_unasked_knock = self.session.is_none() && matches!(packet, Packet::Knock(_));
        if has_arrived && !is_unasked_knock && !matches!(packet, Packet::Damaged { .. }) {
            let route = Route::of(&envelope.via.reversed());
            self.known.line.note_packet(envelope.source, route, packet, bytes, now);
        }
        if has_arrived {
            self.interference.note_packet(packet, self.known.timing.airtime(bytes), now);
        }
    }

    /// Goes on as far as it can, with `errands` waiting for it.
    pub fn advance(&mut self, errands: &[Errand], outlook: &Outlook, now: Instant) {
        self.known.timing.set_speed(&outlook.speed, now);
        self.has_costly_frames = outlook.speed.has_costly_frames();
        let occasion = self.interference.check_silence(now);
        self.convene(occasion, now);
        if let Some(session) = &mut self.session {
            session.advance(errands, outlook, &mut self.known, now);
        }
    }

    /// The grant that is to go now, with our callsign and its route.
    pub fn due_grant(&self) -> Option<(Callsign, Route, Grant)> {
        let (route, grant) = self.session.as_ref()?.due_grant()?;
        Some((self.local?, route, grant))
    }

    pub fn note_grant_sent(&mut self, now: Instant) {
        let Some(session) = &mut self.session else { return };
        session.note_grant_sent(&self.known.timing, now);
        if session.is_over() {
            debug!("the net is closed");
            self.abandon();
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let session = self.session.as_ref().and_then(Session::deadline);
        session.into_iter().chain(self.interference.deadline()).min()
    }

    pub fn poll_event(&mut self) -> Option<NetEvent> {
        self.known.events.pop_front()
    }
}
