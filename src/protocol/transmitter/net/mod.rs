//! Given turns, for a channel on which several stations want the same one.
//!
//! That station becomes the [hub](hub) of a net, and each that hears its grants a [member](member).
//! The net decides only which [errands](errand) may go now. Whatever it lets go must still pass
//! the transmitter's own limits, and so must its grants and knocks.

mod approach;
mod errand;
mod hub;
mod member;
#[cfg(test)]
mod tests;

pub(crate) use errand::Party;
pub(super) use errand::{Errand, Purpose};
pub(super) use member::{Leave, Permit};

use super::SpeedModel;
use crate::codec::{
    ax25::{Envelope, callsign::Callsign},
    files::{net::Knock, packet::Packet},
};
use approach::Approach;
use hub::Hub;
use member::Membership;
use std::time::{Duration, Instant};

/// The nets that a station heeds at a time. Beyond that, the hub heard longest ago is forgotten.
const MAX_NETS: usize = 4;
/// Traffic that is no part of a net waits for that net's next window, or else for this long.
const LONGEST_WAIT_FOR_WINDOW: Duration = Duration::from_secs(60);
/// No radio brings the frames of three stations within this time of each other. The TNC is then a
/// cable or a network, or it hands frames over in clumps, and either way turns cannot be timed.
const CLUMP: Duration = Duration::from_millis(5);
/// How long that is remembered.
const CLUMP_MEMORY: Duration = Duration::from_secs(60);

/// A packet of ours that the port has heard from another station.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sighting<'a> {
    pub envelope: &'a Envelope,
    pub packet: &'a Packet,
    /// On the air.
    pub bytes: usize,
    pub is_to_us: bool,
    /// For how long its sender is taken to be deaf after it.
    pub wait: Duration,
}

/// What the transmitter is doing.
#[derive(Clone, Copy, Debug)]
pub(super) struct Outlook {
    pub speed: SpeedModel,
    /// The air bytes that a transmission has room for, beside a grant.
    pub room: usize,
    /// A burst is going out, or its answer is not yet due.
    pub is_bursting: bool,
    /// A turn has been granted, and has yet to give its frames.
    pub is_sending: bool,
    /// Something long is waiting that is no part of a net.
    pub has_aside: bool,
    /// Until when the channel is another net's.
    pub reserved_until: Option<Instant>,
}

/// Until when something that has been ready `since` then waits, if the channel is another net's.
pub(super) fn yields_until(reserved_until: Option<Instant>, since: Instant) -> Option<Instant> {
    reserved_until.map(|until| until.min(since + LONGEST_WAIT_FOR_WINDOW))
}

/// What a net has to tell the operator and the metrics.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NetEvent {
    /// A station that we want is dealing with others, and has yet to give us a place.
    Busy { hub: Callsign },
    /// So many stations are ahead of us in a hub's line.
    InLine { hub: Callsign, ahead: usize },
    /// No answer from this station is on its way, so whatever awaits one should ask again.
    Invited { by: Callsign },
    /// A burst has waited this long in our own line.
    Waited(Duration),
}

#[derive(Debug)]
pub(super) struct Net {
    hub: Hub,
    memberships: Vec<Membership>,
    approach: Option<Approach>,
    /// The senders of the latest frames that have come all at once, and when the last did.
    clump: Vec<Callsign>,
    heard_at: Instant,
    untimely_until: Option<Instant>,
    /// The operator wants nothing but the classic protocol on the air.
    is_off: bool,
    deadline: Option<Instant>,
    knock: Option<(Party, Knock)>,
    chance: fastrand::Rng,
}

impl Net {
    pub fn new(speed: &SpeedModel, seed: u64, now: Instant) -> Self {
        Self {
            hub: Hub::new(speed, now),
            memberships: Vec::new(),
            approach: None,
            clump: Vec::new(),
            heard_at: now,
            untimely_until: None,
            is_off: false,
            deadline: None,
            knock: None,
            chance: fastrand::Rng::with_seed(!seed),
        }
    }

    pub fn switch_off(&mut self) {
        self.is_off = true;
        self.memberships.clear();
        self.abandon();
    }

    pub fn is_off(&self) -> bool {
        self.is_off
    }

    pub fn close(&mut self) {
        self.hub.close();
    }

    /// Nothing can be transmitted, so no turns can be given or asked for.
    pub fn abandon(&mut self) {
        self.hub.abandon();
        self.approach = None;
        self.knock = None;
        self.deadline = None;
    }

    /// Whether it has any say at present. If not, every errand may go.
    pub fn is_active(&self) -> bool {
        self.hub.is_in_session()
            || self.poll_timeout().is_some()
            || !self.memberships.is_empty()
            || self.approach.is_some()
    }

    pub fn is_hub(&self) -> bool {
        self.hub.is_in_session()
    }

    /// Whether our other traffic must wait for a gap in our net.
    pub fn holds_asides(&self) -> bool {
        self.hub.holds_asides()
    }

    pub fn has_invited(&self, station: Callsign) -> bool {
        self.hub.has_invited(station)
    }

    pub fn is_in_line(&self, station: Callsign) -> bool {
        self.hub.is_in_line(station)
    }

    pub fn line_length(&self) -> usize {
        self.hub.line_length()
    }

    /// Whether `station` is known to take part in nets.
    pub fn knows(&self, station: Callsign, now: Instant) -> bool {
        self.hub.takes_turns(station) || self.is_member_of(station, now)
    }

    pub fn is_member_of(&self, hub: Callsign, now: Instant) -> bool {
        self.membership(hub, now).is_some()
    }

    /// How many stations were ahead of us when `hub` last listed us.
    pub fn place_in_line(&self, hub: Callsign, now: Instant) -> Option<usize> {
        self.membership(hub, now)?.ahead
    }

    /// Whether `station`, which we want, gives turns or has lately been heard at work with another.
    pub fn is_busy(&self, station: Callsign, now: Instant) -> bool {
        let approach = self.approach.as_ref().filter(|it| it.party().peer == station);
        self.is_member_of(station, now) || approach.is_some_and(|it| it.is_busy(now))
    }

    fn membership(&self, hub: Callsign, now: Instant) -> Option<&Membership> {
        self.memberships.iter().find(|it| it.hub == hub && it.is_binding(now))
    }

    fn may_be_hub(&self, speed: &SpeedModel, now: Instant) -> bool {
        !self.is_off && !speed.is_cable() && self.untimely_until.is_none_or(|until| now >= until)
    }

    /// Notes a new errand, with its packet if it is an answer.
    pub fn note_errand(&mut self, errand: &Errand, answer: Option<&Packet>, speed: &SpeedModel) {
        let now = errand.since;
        if self.is_off || self.is_member_of(errand.party.peer, now) {
            return;
        }
        if self.may_be_hub(speed, now) {
            self.hub.note_errand(errand, answer, speed, now);
        }
        match &mut self.approach {
            _ if errand.purpose != Purpose::Call || self.hub.is_in_session() => {}
            Some(approach) if approach.party().peer == errand.party.peer => {
                approach.note_repeat(*errand);
            }
            approach => *approach = Some(Approach::new(*errand, self.chance.f64())),
        }
    }

    pub fn note_served(&mut self, errand: &Errand, now: Instant) {
        self.hub.note_served(errand);
        self.approach.iter_mut().for_each(|approach| approach.note_served(errand));
        let memberships = self.memberships.iter_mut();
        memberships
            .filter(|it| it.hub == errand.party.peer)
            .for_each(|it| it.note_served(errand, now));
    }

    /// Notes any frame that is given to the TNC.
    pub fn note_sent(&mut self, bytes: usize, now: Instant) {
        self.hub.note_sent(bytes, now);
    }

    /// `is_hidden` if the station that it addresses seems to be out of our range.
    pub fn handle_heard(
        &mut self,
        sighting: Sighting,
        is_hidden: bool,
        speed: &SpeedModel,
        now: Instant,
    ) {
        if self.is_off {
            return;
        }
        let source = sighting.envelope.source;
        self.note_arrival(source, now);
        self.approach.iter_mut().for_each(Approach::note_traffic);
        if self.may_be_hub(speed, now) {
            self.hub.handle_heard(sighting, now);
        } else {
            self.hub.close();
        }
        let called = sighting.envelope.destination;
        let is_direct = sighting.envelope.via.passed() == 0;
        if let Some(approach) = self.approach.as_mut().filter(|it| it.party().peer == called) {
            approach.contention.hears_others |= is_direct;
            if sighting.packet.is_call() {
                approach.note_rival(now);
            }
        }
        for membership in self.memberships.iter_mut().filter(|it| it.hub == called) {
            membership.contention.hears_others |= is_direct;
        }
        let is_grant = matches!(sighting.packet, Packet::Grant(_));
        if is_grant {
            self.join(source, now);
        }
        self.approach.take_if(|it| it.party().peer == source && (is_grant || sighting.is_to_us));
        for membership in self.memberships.iter_mut().filter(|it| it.hub == source) {
            membership.handle_heard(sighting, speed.cautious_byte(), &mut self.chance, now);
        }
        if let Some(approach) = self.approach.as_mut().filter(|it| it.party().peer == source) {
            approach.handle_heard(sighting, is_hidden, speed, now);
        }
    }

    fn join(&mut self, hub: Callsign, now: Instant) {
        if !self.memberships.iter().any(|it| it.hub == hub) {
            self.memberships.sort_by_key(|it| std::cmp::Reverse(it.worth()));
            self.memberships.truncate(MAX_NETS - 1);
            let approach = self.approach.as_ref().filter(|it| it.party().peer == hub);
            self.memberships.push(Membership::new(hub, approach, now));
        }
    }

    fn note_arrival(&mut self, source: Callsign, now: Instant) {
        if now - std::mem::replace(&mut self.heard_at, now) > CLUMP {
            self.clump.clear();
        }
        if self.clump.len() < 3 && !self.clump.contains(&source) {
            self.clump.push(source);
        }
        if self.clump.len() == 3 {
            self.untimely_until = Some(now + CLUMP_MEMORY);
        }
    }

    pub fn leave(&self, errand: &Errand, now: Instant) -> Leave {
        if let Some(membership) = self.membership(errand.party.peer, now) {
            return membership.leave(errand, now);
        }
        if let Some(leave) = self.hub.leave(errand) {
            return leave;
        }
        let approach = self.approach.as_ref().filter(|it| it.party().peer == errand.party.peer);
        let reserved = yields_until(self.reserved_until(now), errand.since);
        match reserved.max(approach.and_then(Approach::busy_until)) {
            Some(until) if now < until && !errand.is_answer => Leave::Wait { until: Some(until) },
            _ => Leave::Go(Permit::default()),
        }
    }

    pub fn reserved_until(&self, now: Instant) -> Option<Instant> {
        self.memberships
            .iter()
            .filter(|it| it.is_binding(now))
            .map(Membership::reserved_until)
            .max()
    }

    /// Decides what can be decided by `now`, with these errands waiting.
    pub fn advance(&mut self, errands: &[Errand], outlook: &Outlook, now: Instant) {
        self.memberships.retain(|membership| !membership.is_over(now));
        let mut knocks = Vec::from_iter(self.approach.as_ref().and_then(Approach::knock));
        for membership in self.memberships.iter_mut().filter(|it| it.is_binding(now)) {
            let to_hub = errands.iter().filter(|errand| errand.party.peer == membership.hub);
            let to_hub: Vec<_> = to_hub.copied().collect();
            membership.note_waiting(&to_hub, now);
            knocks.extend(membership.knock(&to_hub));
        }
        let is_ours = |errand: &&Errand| {
            !self.is_member_of(errand.party.peer, now) && self.hub.leave(errand).is_some()
        };
        let ours: Vec<_> = errands.iter().filter(is_ours).copied().collect();
        self.hub.advance(&ours, outlook, now);

        let is_quick = outlook.speed.is_quick();
        let frame_time = outlook.speed.has_costly_frames().then(|| outlook.speed.least_frame());
        let due = knocks.iter().find(|(at, ..)| *at <= now);
        self.knock = due.map(|&(_, party, knock)| (party, Knock { is_quick, frame_time, ..knock }));
        let waits = errands.iter().filter_map(|errand| match self.leave(errand, now) {
            Leave::Wait { until } => until,
            Leave::Go(_) | Leave::Drop => None,
        });
        self.deadline = waits.chain(knocks.iter().map(|&(at, ..)| at)).filter(|&at| at > now).min();
    }

    /// The grant or the knock that is to go now. Report its fate with [`Self::note_packet_done`].
    pub fn due_packet(&self) -> Option<(Envelope, Packet)> {
        if let Some((party, knock)) = self.knock {
            return Some((party.envelope(), Packet::Knock(knock)));
        }
        let (local, route, grant) = self.hub.due_grant()?;
        let envelope =
            Envelope { via: route.via(), ..Envelope::new(local, Callsign::ALL_STATIONS) };
        Some((envelope, Packet::Grant(grant)))
    }

    /// The due packet has been sent, or it is a knock whose moment has passed.
    pub fn note_packet_done(&mut self, now: Instant) {
        let Some((party, _)) = self.knock.take() else { return self.hub.note_grant_sent(now) };
        self.memberships
            .iter_mut()
            .filter(|it| it.hub == party.peer)
            .for_each(Membership::note_knock);
        self.approach
            .iter_mut()
            .filter(|it| it.party().peer == party.peer)
            .for_each(|it| it.note_knock(now));
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.deadline.into_iter().chain(self.hub.poll_timeout()).min()
    }

    pub fn poll_event(&mut self) -> Option<NetEvent> {
        self.hub
            .poll_event()
            .or_else(|| self.approach.as_mut().and_then(Approach::poll_event))
            .or_else(|| self.memberships.iter_mut().find_map(Membership::poll_event))
    }
}

/// What a station has met with in trying to reach a hub. Its knocks say so, since the hub cannot hear collisions.
#[derive(Clone, Copy, Debug, Default)]
struct Contention {
    /// Its calls and knocks that have had no answer.
    lost: u8,
    hears_others: bool,
}

impl Contention {
    fn note_try(&mut self) {
        self.lost = self.lost.saturating_add(1);
    }

    /// The knock that asks for room for `errand`.
    fn knock_for(self, errand: &Errand) -> Knock {
        Knock {
            priority: errand.party.priority,
            wants_burst: errand.purpose == Purpose::Burst,
            bytes: errand.bytes.try_into().unwrap_or(u32::MAX),
            lost: self.lost,
            hears_others: self.hears_others,
            is_quick: false,
            frame_time: None,
        }
    }
}
