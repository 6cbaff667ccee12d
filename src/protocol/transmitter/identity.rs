//! Sending the licensed callsign: at least every ten minutes while the port transmits, and after its last frame.
//!
//! The ID does not stand in the line. Everything else leaves room for it in each transmission, so nothing starves it,
//! and a program that is stopped in the middle of a burst can still send it at once.

use super::{
    Condition, TaggedFrame, Transmitter,
    backlog::Cargo,
    duty_cycle::DutyCycle,
    net::yields_until,
    request::Class,
    schedule::{Hold, Obstacle},
    speed::air_bytes,
};
use crate::codec::kiss::KissFrame;
use std::time::{Duration, Instant};
use tracing::debug;

/// An ID that has been owed for this long leads our next transmission, where it costs no key-up and can collide with
/// nothing. That leaves two whole bursts in which to find one.
const RIDES_AFTER: Duration = Duration::from_secs(450);
/// From then on it goes by itself. The rest of the ten minutes is for a net's next window, and a busy channel.
const OVERDUE_AFTER: Duration = Duration::from_secs(510);
/// An exchange that has been silent for this long is over. That is two full frames at 300 bit/s, and a turnaround.
const QUIET: Duration = Duration::from_secs(20);

/// How a program ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Parting {
    /// Its last ID waits for a net's next window.
    Patient,
    Hurried,
}

#[derive(Debug)]
pub(super) struct Identity {
    frame: KissFrame,
    /// When the first frame since the last ID was given to the TNC.
    owed_since: Option<Instant>,
    /// Until when the exchange is known to go on.
    active_at: Instant,
    parting: Option<(Parting, Instant)>,
    /// When the ID must next be looked at.
    pub deadline: Option<Instant>,
}

impl Identity {
    /// Notes a frame that is given to the TNC.
    pub fn note_released(&mut self, frame: &KissFrame, now: Instant) {
        self.owed_since = if *frame == self.frame { None } else { self.owed_since.or(Some(now)) };
        self.active_at = self.active_at.max(now);
    }

    /// Notes a frame that was released, but has not reached the TNC.
    pub fn note_unwritten(&mut self, frame: &KissFrame, now: Instant) {
        if *frame == self.frame {
            self.owed_since = Some(now.checked_sub(OVERDUE_AFTER).unwrap_or(now));
        }
    }
}

impl<T: Default> Transmitter<T> {
    /// From now on, whatever is transmitted is followed by `frame` in good time.
    pub fn identify_with(&mut self, frame: KissFrame, now: Instant) {
        let owed_since = self.identity.as_ref().and_then(|earlier| earlier.owed_since);
        let identity =
            Identity { frame, owed_since, active_at: now, parting: None, deadline: None };
        self.identity = Some(identity);
    }

    /// Notes a sign that the exchange goes on `until` then, such as a burst that we are going to answer or repeat.
    pub fn note_work(&mut self, until: Instant) {
        if let Some(identity) = &mut self.identity {
            identity.active_at = identity.active_at.max(until);
        }
    }

    /// Says that the program is ending, so that no more is to come than what waits already.
    pub fn sign_off(&mut self, parting: Parting, now: Instant) {
        if let Some(identity) = &mut self.identity {
            identity.parting = Some((parting, now));
        }
    }

    /// Whether anything has been transmitted since the last ID.
    pub fn owes_id(&self) -> bool {
        self.identity.as_ref().is_some_and(|identity| identity.owed_since.is_some())
    }

    /// Whether an ID is owed, and will go in time by itself.
    pub fn holds_id(&self) -> bool {
        self.owes_id() && self.condition == Condition::Ready
    }

    /// The air bytes that each transmission keeps free for the ID.
    pub(super) fn room_for_id(&self) -> usize {
        self.identity.as_ref().map_or(0, |it| self.speed.weight(air_bytes(it.frame.payload())))
    }

    /// Whether the ID should lead the frames that are about to go.
    pub(super) fn wants_ride(&self, now: Instant) -> bool {
        // After those frames, a duty cycle may allow nothing for a whole rest.
        let rest = self.duty_cycle.as_ref().map_or(Duration::ZERO, DutyCycle::longest_rest);
        let owed_since = self.identity.as_ref().and_then(|identity| identity.owed_since);
        owed_since.is_some_and(|since| now - since + rest >= RIDES_AFTER)
    }

    pub(super) fn send_id(&mut self, now: Instant) {
        if let Some(identity) = &self.identity {
            debug!("identifying");
            let outgoing = TaggedFrame { frame: identity.frame.clone(), tag: T::default() };
            self.release(outgoing, Class::Answer, Cargo::Short, now);
        }
    }

    /// Sends the ID by itself, if its time has come and the limits allow it.
    pub(super) fn identify_if_due(&mut self, now: Instant) {
        if self.is_at_work() {
            self.note_work(now);
        }
        let deadline = match self.id_due_at(now) {
            Some(due) if due <= now => match self.obstacle_to_id(now) {
                Some(hold) => hold.until,
                None => {
                    self.send_id(now);
                    None
                }
            },
            later => later,
        };
        if let Some(identity) = &mut self.identity {
            identity.deadline = deadline;
        }
    }

    /// Whether more is going to be transmitted.
    fn is_at_work(&self) -> bool {
        !self.turns.is_empty() || self.holds_frames() || self.net.is_hub()
    }

    fn id_due_at(&self, now: Instant) -> Option<Instant> {
        let identity = self.identity.as_ref().filter(|_| self.holds_id())?;
        let overdue_at = identity.owed_since? + OVERDUE_AFTER;
        // Frames that wait for so little are about to go, and would owe another ID.
        let is_line_moving =
            matches!(self.hold, Some(Hold { obstacle: Obstacle::Cable | Obstacle::Recovery, .. }));
        let due = match identity.parting {
            Some(_) if is_line_moving => overdue_at,
            Some((Parting::Hurried, _)) => return Some(now),
            Some((Parting::Patient, since)) => overdue_at.min(since),
            None if self.is_at_work() => overdue_at,
            None => overdue_at.min(identity.active_at + QUIET),
        };
        // The station whose turn it is may be hidden from us, so our TNC would not wait for it.
        Some(yields_until(self.net.reserved_until(now), due).map_or(due, |until| until.max(due)))
    }
}
