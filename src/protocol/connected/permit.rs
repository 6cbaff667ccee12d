//! Leave to send a burst.
//!
//! A key-up limit bounds one connection's burst, but a TNC sends all that it holds in one
//! transmission. So of the connections that have such a limit, only one has a burst out at a time.

use super::{Machine, State, peer::Readiness};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Permit {
    /// The connection has no key-up limit.
    NotNeeded,
    Lacking,
    Granted,
    /// The burst has been queued, and T1 runs for it.
    InUse,
}

impl Permit {
    pub fn allows_burst(self) -> bool {
        self != Self::Lacking
    }

    /// The state once a burst has been queued.
    pub fn after_burst(self) -> Self {
        if self == Self::NotNeeded { self } else { Self::InUse }
    }

    /// The state once it is given back.
    pub fn returned(self) -> Self {
        if self == Self::NotNeeded { self } else { Self::Lacking }
    }
}

impl Machine {
    /// Whether a burst waits for [`Self::grant_permit`].
    pub fn wants_permit(&self) -> bool {
        self.permit == Permit::Lacking && self.is_ready_to_burst()
    }

    pub fn grant_permit(&mut self) {
        self.permit = Permit::Granted;
    }

    /// Gives the permit back if it has served, and says whether it is still held. To be called
    /// before frames are asked for.
    pub fn retain_permit(&mut self) -> bool {
        let is_held = match self.permit {
            Permit::NotNeeded | Permit::Lacking => false,
            Permit::Granted => self.is_ready_to_burst(),
            Permit::InUse => self.timing.deadline().is_some(),
        };
        if !is_held {
            self.permit = self.permit.returned();
        }
        is_held
    }

    fn is_ready_to_burst(&self) -> bool {
        (self.state, self.peer) == (State::Connected, Readiness::Ready)
            && self.outbound.pending() > 0
            && self.timing.deadline().is_none()
    }
}
