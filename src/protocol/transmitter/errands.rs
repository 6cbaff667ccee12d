//! Between the line and the [net](super::net): which waiters the net holds back, and its own frames.

use super::{
    DropReason, TaggedFrame, Transmitter, Waiter,
    backlog::Cargo,
    line::Place,
    net::{Errand, Leave, NetEvent, Outlook, Party, Permit, Purpose},
    request::{Class, Shape, TurnRequest},
    schedule::{Hold, Obstacle},
    segmenter::Parcel,
    speed::air_bytes,
};
use crate::codec::{
    ax25::{Frame, callsign::Callsign},
    files::{framing::Framing, packet::Packet},
};
use bytes::Bytes;
use std::time::Instant;
use tracing::debug;

/// The air bytes of the longest grant, through two digipeaters.
const LONGEST_GRANT: usize = 160;

impl<T> Waiter<T> {
    pub(super) fn errand(&self) -> Option<&Errand> {
        match self {
            Self::Turn(waiting) => waiting.errand.as_ref(),
            Self::Answer { errand, .. } => errand.as_ref(),
            Self::Queue(_) => None,
        }
    }

    /// Whether it is long, and no part of any net: a queue, or a burst of a connection or the like.
    fn is_aside(&self) -> bool {
        match self {
            Self::Turn(it) => it.errand.is_none() && it.request.shape == Shape::Burst,
            Self::Answer { .. } => false,
            Self::Queue(_) => true,
        }
    }
}

impl<T: Default> Transmitter<T> {
    /// From now on, for an operator who allows only the classic protocol.
    pub fn stay_out_of_nets(&mut self) {
        self.net.switch_off();
    }

    /// Ends the net that we run, if there is one, and says so.
    pub fn close_net(&mut self) {
        self.net.close();
    }

    /// Whether we are giving out turns.
    pub fn is_hub(&self) -> bool {
        self.net.is_hub()
    }

    /// Whether we are waiting for the turns that `hub` gives.
    pub fn is_member_of(&self, hub: Callsign, now: Instant) -> bool {
        self.net.is_member_of(hub, now)
    }

    pub fn place_in_line(&self, hub: Callsign, now: Instant) -> Option<usize> {
        self.net.place_in_line(hub, now)
    }

    pub fn is_busy(&self, station: Callsign, now: Instant) -> bool {
        self.net.is_busy(station, now)
    }

    /// How many stations wait for us to give them a turn.
    pub fn line_length(&self) -> usize {
        self.net.line_length()
    }

    /// Whether `station` is one of them.
    pub fn is_in_line(&self, station: Callsign) -> bool {
        self.net.is_in_line(station)
    }

    /// Whether `station` has lately given turns or asked for one, and so is of a release that does.
    pub fn takes_turns(&self, station: Callsign, now: Instant) -> bool {
        self.net.knows(station, now)
    }

    pub fn poll_net_event(&mut self) -> Option<NetEvent> {
        self.net.poll_event()
    }

    /// A grant or a knock that may go now. It must be given to [`Self::send_net_frame`] at once.
    pub fn poll_net_frame(&mut self, now: Instant) -> Option<Bytes> {
        self.net_hold = None;
        let (envelope, packet) = self.net.due_packet()?;
        let frame =
            Frame::new(envelope.clone(), packet.encode(&envelope, Framing::Checked)).to_bytes();
        self.net_hold = self.obstacle_to_short(self.speed.weight(air_bytes(&frame)), now);
        if self.net_hold.is_none() {
            debug!("sending {envelope} {packet}");
            return Some(frame);
        }
        if matches!(packet, Packet::Knock(_)) {
            self.net_hold = None;
            self.net.note_packet_done(now);
            self.advance(now);
            return self.poll_net_frame(now);
        }
        None
    }

    pub fn send_net_frame(&mut self, outgoing: TaggedFrame<T>, now: Instant) {
        self.release_packet(outgoing, Class::Answer, Cargo::Short, now);
        self.net.note_packet_done(now);
        self.advance(now);
    }

    fn new_errand(&mut self, party: Party, purpose: Purpose, bytes: usize, now: Instant) -> Errand {
        self.tickets += 1;
        Errand {
            ticket: self.tickets,
            party,
            purpose,
            bytes,
            is_answer: false,
            is_repeat: false,
            must_rest: false,
            since: now,
        }
    }

    pub(super) fn errand_of_turn(&mut self, request: TurnRequest, now: Instant) -> Option<Errand> {
        let purpose = match (request.shape, request.class) {
            (Shape::Burst, _) => Purpose::Burst,
            (_, Class::Answer) => Purpose::POLL,
            _ => Purpose::Call,
        };
        let errand = self.new_errand(request.party?, purpose, request.wanted, now);
        let errand = Errand { is_repeat: request.shape == Shape::Repeat, ..errand };
        self.net.note_errand(&errand, None, &self.speed);
        Some(errand)
    }

    /// `None` unless `frames` are the packets of a transfer or a server. Also tells whether the first has a copy.
    pub(super) fn errand_of_answer(
        &mut self,
        frames: &[TaggedFrame<T>],
        now: Instant,
    ) -> Option<(Errand, bool)> {
        let Parcel { envelope, packet, .. } = frames.first()?.parcel()?;
        let bytes = frames.iter().map(|outgoing| self.weight_of(outgoing)).sum();
        let errand =
            self.new_errand(Party::of(&envelope), Purpose::of_answer(&packet)?, bytes, now);
        let errand = Errand { is_answer: true, ..errand };
        self.net.note_errand(&errand, Some(&packet), &self.speed);
        let is_doubled = matches!(frames, [first, second, ..] if first.frame == second.frame)
            || matches!(packet, Packet::Status(status) if status.doubled);
        Some((errand, is_doubled))
    }

    /// The terms on which the net lets `waiter` go now, if it does.
    pub(super) fn permit(&self, waiter: &Waiter<T>, now: Instant) -> Option<Permit> {
        match waiter.errand().map(|errand| self.net.leave(errand, now)) {
            None if waiter.is_aside() && self.net.holds_asides() => None,
            None => Some(Permit::default()),
            Some(Leave::Go(permit)) => Some(permit),
            Some(Leave::Wait { .. } | Leave::Drop) => None,
        }
    }

    /// Whether the last word of an exchange is waiting for the net.
    pub(super) fn holds_last_word(&self) -> bool {
        self.net.is_active() && self.errands().any(|(_, errand)| errand.purpose.is_last_word())
    }

    fn errands(&self) -> impl Iterator<Item = (Place, &Errand)> {
        self.line.iter().filter_map(|(place, waiter)| Some((place, waiter.errand()?)))
    }

    /// Serves the line, and lets the net decide before and after.
    pub(super) fn serve_line_in_turns(&mut self, now: Instant) -> Option<Hold> {
        if !self.net.is_active() {
            return self.serve_line(now);
        }
        loop {
            let waiting = self.advance_net(now);
            let hold = self.serve_line(now);
            if self.errands().count() == waiting {
                return hold;
            }
        }
    }

    /// Returns how many errands are waiting.
    fn advance_net(&mut self, now: Instant) -> usize {
        let needless =
            self.errands().filter(|(_, errand)| self.net.leave(errand, now) == Leave::Drop);
        for place in needless.map(|(place, _)| place).collect::<Vec<_>>() {
            if let Some(Waiter::Answer { topic, frames, .. }) = self.line.leave(place) {
                self.answers.remove(&topic);
                self.drop_frames(frames, DropReason::Overtaken);
            }
        }
        let outlook = Outlook {
            speed: self.speed,
            room: self.room().saturating_sub(LONGEST_GRANT),
            is_bursting: self.burst.is_some(),
            is_sending: self.reserved > 0,
            has_aside: self.line.iter().any(|(_, waiter)| waiter.is_aside()),
            reserved_until: self.net.reserved_until(now),
        };
        let as_of_now = |(_, waiter): (Place, &Waiter<T>)| {
            let errand = *waiter.errand()?;
            let hold = self.duty_cycle.as_ref().and_then(|_| self.obstacle_for(waiter, now));
            let must_rest = hold.is_some_and(|hold| hold.obstacle == Obstacle::DutyCycle);
            Some(Errand { must_rest, ..errand })
        };
        let errands: Vec<_> = self.line.iter().filter_map(as_of_now).collect();
        self.net.advance(&errands, &outlook, now);
        errands.len()
    }
}
