//! Calling, answering, negotiating and hanging up: all that unnumbered frames do.

use super::{
    Agreed, ConnectionError, Machine, Options, State, Version, inbound::Inbound, peer::Reached,
    transfer::Reason, unconnected::MAX_ECHO,
};
use crate::codec::ax25::{
    Envelope, NO_LAYER_3, Role,
    control::{Control, Kind, Modulus, Unnumbered},
    xid::{Parameters, Reject},
};

use std::time::Instant;
use tracing::debug;

/// Some 2.0 stations ignore a SABME, so after this many we call with SABM instead.
const EXTENDED_CALLS: u32 = 3;
/// What is assumed of a 2.2 station until XID says otherwise. The specification has SREJ here, but
/// Linux takes SABME and knows neither XID nor SREJ.
const EXTENDED: Agreed = Agreed { reject: Reject::Implicit, window: 32, paclen: 256 };
/// What versions 1.0 and 2.0 always assume.
pub(super) const NORMAL: Agreed = Agreed { reject: Reject::Implicit, window: 7, paclen: u16::MAX };

impl Version {
    /// The version that a frame calls in, if it is a call.
    pub(crate) fn of_call(role: Role, body: &[u8]) -> Option<Self> {
        match (Control::parse(body, Modulus::Normal)?.0.kind, role) {
            (Kind::U(Unnumbered::Sabme), _) => Some(Self::V2_2),
            (Kind::U(Unnumbered::Sabm), Role::BothClear | Role::BothSet) => Some(Self::V1_0),
            (Kind::U(Unnumbered::Sabm), _) => Some(Self::V2_0),
            _ => None,
        }
    }
}

impl Machine {
    pub fn call(envelope: Envelope, options: Options, seed: u64, now: Instant) -> Self {
        let mut machine = Self::new(envelope, options, seed, now);
        machine.request(now);
        machine
    }

    /// Accepts a call in `version`.
    pub fn answer(
        envelope: Envelope,
        options: Options,
        version: Version,
        seed: u64,
        now: Instant,
    ) -> Self {
        let mut machine = Self::new(envelope, options, seed, now);
        machine.accept(version, true);
        machine
    }

    /// Disconnects now, whatever is unsent. If a disconnect is under way, stops waiting for its answer.
    pub fn abort(&mut self, now: Instant) {
        match self.state {
            State::Connected => self.release(now),
            State::Calling => self.hang_up(ConnectionError::Disconnected),
            State::Releasing => self.end(ConnectionError::Disconnected),
            State::Closed(_) => {}
        }
    }

    /// Ends the connection at once, since the link to the TNC is closing.
    pub fn cut_off(&mut self, now: Instant) {
        match self.state {
            State::Connected => {
                self.release(now);
                self.end(ConnectionError::LinkClosed);
            }
            State::Calling => self.hang_up(ConnectionError::LinkClosed),
            State::Releasing | State::Closed(_) => self.abort(now),
        }
    }

    pub(super) fn release(&mut self, now: Instant) {
        // A DISC acknowledges nothing, and the other station should know what has arrived.
        if self.inbound.unreported > 0 {
            self.report(Reason::Unasked);
        }
        self.state = State::Releasing;
        self.timing.stop();
        self.request(now);
    }

    fn request(&mut self, now: Instant) {
        let kind = match (self.state, self.version) {
            (State::Releasing, _) => Unnumbered::Disc,
            (_, Version::V2_2) => Unnumbered::Sabme,
            _ => Unnumbered::Sabm,
        };
        self.send(Role::Command, Kind::U(kind), true, &[]);
        self.await_answer(now);
    }

    pub(super) fn repeat_request(&mut self, now: Instant) {
        let repeats = self.timing.repeats;
        if self.is_exhausted(repeats) {
            let calling = self.state == State::Calling;
            return self.end(if calling {
                ConnectionError::RetriesExceeded
            } else {
                ConnectionError::Disconnected
            });
        }
        if self.state == State::Calling
            && (repeats + 1 >= EXTENDED_CALLS || self.is_exhausted(repeats + 1))
        {
            self.version = self.version.min(Version::V2_0);
        }
        self.request(now);
    }

    /// Whether an I frame may belong to the link of version 2.2 that we called for and then gave up.
    ///
    /// The answer to a SABME can come so late that it passes for the answer to our SABM. The other
    /// station numbers its frames anew once the SABM arrives. Until then they read as frames of
    /// another protocol, and to count one would acknowledge text that was never delivered.
    pub(super) fn is_from_abandoned_call(&self, body: &[u8]) -> bool {
        let may_have_fallen_back =
            self.options.version == Version::V2_2 && self.version < Version::V2_2;
        // Such a frame has an N(R) of 0. So in modulo 8 it reads as PID 0x00 or 0x01 with data that
        // begins with 0xF0, which no protocol sends.
        let is_early_extended = matches!(
            Control::parse(body, Modulus::Extended),
            Some((Control { kind: Kind::I { nr: 0, .. }, .. }, [NO_LAYER_3, ..]))
        );
        may_have_fallen_back && self.inbound.expected() == 0 && is_early_extended
    }

    fn accept(&mut self, version: Version, poll: bool) {
        self.establish(version.min(self.options.version));
        self.send(Role::Response, Kind::U(Unnumbered::Ua), poll, &[]);
    }

    fn establish(&mut self, version: Version) {
        debug!("connected to {} in {version:?}", self.envelope.destination);
        // A repeated call must not undo what an XID has settled.
        if (self.state, self.version) != (State::Connected, version) {
            self.agreed = if version == Version::V2_2 { EXTENDED } else { NORMAL };
        }
        self.state = State::Connected;
        self.version = version;
        self.reached = self.reached.max(Reached::Connected);
        self.inbound = Inbound::new(self.modulus());
        self.outbound.restart(self.modulus());
        self.burst = None;
        self.is_oldest_lost = false;
        self.timing.stop();
    }

    pub(super) fn handle_unnumbered(
        &mut self,
        kind: Unnumbered,
        role: Role,
        poll: bool,
        info: &[u8],
        now: Instant,
    ) {
        use {State::*, Unnumbered::*};
        let respond = |machine: &mut Self, kind, info| {
            machine.send(Role::Response, Kind::U(kind), poll, info)
        };
        match (kind, self.state) {
            (Sabm | Sabme, Connected) if self.reached == Reached::Confirmed => {
                self.end(ConnectionError::Reset)
            }
            (Sabm | Sabme, Releasing) => self.end(ConnectionError::Disconnected),
            // The calls have crossed, or our answer was lost. If the versions differ, the older one is used.
            (Sabm | Sabme, Calling | Connected) => {
                let called = Version::of_call(role, &[kind as u8]).unwrap_or(self.version);
                if called < Version::V2_2 || self.version == Version::V2_2 {
                    self.accept(called, poll);
                }
            }
            (Ua, Calling) => {
                let is_version_1 = matches!(role, Role::BothClear | Role::BothSet)
                    && self.version == Version::V2_0;
                self.establish(if is_version_1 { Version::V1_0 } else { self.version });
                if self.version == Version::V2_2 {
                    self.send(Role::Command, Kind::U(Xid), true, &self.offer().emit(true));
                }
            }
            (Dm | Frmr, Calling) if self.version == Version::V2_2 => {
                debug!("the station refuses version 2.2; calling in 2.0");
                self.version = Version::V2_0;
                self.timing.stop();
                self.request(now);
            }
            // A DM that comes before our SABM can have gone out refuses an earlier SABME, and is ignored.
            (Dm, Calling) if !self.timing.is_too_soon(now) => self.end(ConnectionError::Busy),
            // Until data has been acknowledged, a UA may be only a second answer to a call that we repeated.
            (Ua | Frmr, Connected) if self.outbound.any_acknowledged || kind == Frmr => {
                self.reset()
            }
            (Dm, Connected)
                if self.reached == Reached::Confirmed || self.timing.deadline().is_some() =>
            {
                self.end(ConnectionError::Reset)
            }
            (Ua | Dm, Releasing) => self.end(ConnectionError::Disconnected),
            (Disc, Calling) => respond(self, Dm, &[]),
            (Disc, Connected | Releasing) => {
                respond(self, Ua, &[]);
                self.end(ConnectionError::Disconnected);
            }
            (Xid, Connected) if self.options.version == Version::V2_2 => {
                self.handle_xid(role, poll, info)
            }
            (Ui, Connected) if role == Role::Command && poll => self.report(Reason::Polled),
            (Test, Connected) if role == Role::Command => {
                respond(self, Test, &info[..info.len().min(MAX_ECHO)])
            }
            _ => {}
        }
    }

    /// Ends a link whose two ends no longer agree on what has been sent.
    pub(super) fn reset(&mut self) {
        self.hang_up(ConnectionError::Reset);
    }

    /// Ends the link with one DISC, whose answer is not awaited.
    pub(super) fn hang_up(&mut self, why: ConnectionError) {
        self.send(Role::Command, Kind::U(Unnumbered::Disc), true, &[]);
        self.end(why);
    }

    /// What we can take.
    fn offer(&self) -> Parameters {
        let paclen = Some(self.options.paclen.max(EXTENDED.paclen));
        let window = Some(self.options.window.max(EXTENDED.window));
        Parameters { reject: Some(Reject::Multiple), extended: true, paclen, window }.held_to_ours()
    }

    /// Applies the other station's XID, and returns what is now agreed. Some stations take the
    /// returned values for their own settings.
    pub fn adopt(&mut self, theirs: Parameters) -> Parameters {
        let Agreed { reject, window, paclen } = self.agreed;
        // A station that has proposed modulo 8 is told to use REJ, whichever version it then calls in.
        let extended =
            self.version == Version::V2_2 && (theirs.extended || theirs.reject.is_none());
        let ours = Parameters { extended, ..theirs }.held_to_ours();
        self.agreed = Agreed {
            reject: ours.reject.unwrap_or(reject),
            window: ours.window.unwrap_or(window),
            paclen: ours.paclen.unwrap_or(paclen),
        };
        debug!("XID has settled on {:?}", self.agreed);
        Parameters {
            reject: Some(self.agreed.reject),
            window: Some(self.agreed.window),
            paclen: ours.paclen.or(self.offer().paclen),
            extended,
        }
    }

    fn handle_xid(&mut self, role: Role, poll: bool, info: &[u8]) {
        let agreed = self.adopt(Parameters::parse(info));
        if role == Role::Command {
            self.send(Role::Response, Kind::U(Unnumbered::Xid), poll, &agreed.emit(false));
        }
    }
}
