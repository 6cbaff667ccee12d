//! Leave to send a burst.
//!
//! A key-up limit bounds one connection's burst, but a TNC sends all that it holds in one
//! transmission. So of the connections that have such a limit, only one has a burst out at a time.
//! The polls of the others wait too, since they would pile up behind it and use up their retries.

use super::{Machine, State, peer::Readiness};
use std::time::{Duration, Instant};

/// How long a signal that we cannot decode is taken to hold a burst back in the TNC: one other
/// station's long transmission. A station that has gone holds up the others for this long, once.
const UNSEEN_WAIT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Permit {
    /// The connection has no key-up limit.
    NotNeeded,
    Unwanted,
    /// A burst or a poll waits for [`Machine::grant_permit`].
    Awaited,
    Granted,
    /// A burst has been queued. With no answer it counts until then, even if the connection ends.
    InUse {
        until: Instant,
    },
}

impl Permit {
    pub(super) fn allows_sending(self) -> bool {
        !matches!(self, Self::Unwanted | Self::Awaited)
    }

    pub(super) fn expiry(self) -> Option<Instant> {
        if let Self::InUse { until } = self { Some(until) } else { None }
    }

    /// Notes that a burst has been queued, whose answer is due by `deadline`.
    pub(super) fn note_burst(&mut self, deadline: Instant) {
        if *self != Self::NotNeeded {
            *self = Self::InUse { until: deadline + UNSEEN_WAIT };
        }
    }

    /// Notes that the burst is known to have left the TNC.
    pub(super) fn note_answer(&mut self) {
        if let Self::InUse { .. } = self {
            *self = Self::Unwanted;
        }
    }
}

impl Machine {
    /// Brings the permit up to date, and returns it. To be called before frames are asked for.
    pub fn review_permit(&mut self, now: Instant) -> Permit {
        let (connected, t1) = (self.state == State::Connected, self.timing.deadline());
        if connected && t1.is_none() {
            self.permit.note_answer();
        }
        let has_poll = connected && t1.is_some_and(|deadline| deadline <= now);
        let has_burst = connected
            && t1.is_none()
            && self.outbound.pending() > 0
            && self.peer == Readiness::Ready;
        let would_send = has_poll || (has_burst && !self.is_listening(now));
        self.permit = match self.permit {
            Permit::NotNeeded => Permit::NotNeeded,
            Permit::InUse { until } if now < until => self.permit,
            Permit::Granted if would_send => Permit::Granted,
            // One that has only paused to listen keeps its place in the line.
            Permit::Awaited if has_burst => Permit::Awaited,
            _ if would_send => Permit::Awaited,
            _ => Permit::Unwanted,
        };
        self.permit
    }

    pub fn grant_permit(&mut self) {
        self.permit = Permit::Granted;
    }
}
