//! Calling, answering, negotiating and hanging up: all that unnumbered frames do.

use super::{
    Agreed, ConnectionError, Machine, Options, State, Version, frame, inbound::Inbound,
    peer::Reached, transfer::Reason,
};
use crate::codec::ax25::{
    Envelope, Role,
    control::{Control, Kind, Modulus, Unnumbered},
    xid::{Parameters, Reject},
};
use bytes::Bytes;
use std::time::Instant;
use tracing::debug;

/// Some 2.0 stations ignore a SABME, so after this many it is their turn.
const EXTENDED_CALLS: u32 = 3;
/// What 2.2 assumes until XID says otherwise.
const EXTENDED: Agreed = Agreed { reject: Reject::Single, window: 32, paclen: 256 };
/// What versions 1.0 and 2.0 always assume.
pub(super) const NORMAL: Agreed = Agreed { reject: Reject::Implicit, window: 7, paclen: u16::MAX };
/// A larger window would make an early frame look like an old one.
const MAX_WINDOW: u8 = 63;
/// The most of a TEST frame that is sent back, which is the usual length of a frame.
const MAX_ECHO: usize = 256;

/// The DM, if any, that answers a frame for which there is no connection. `envelope` is the way back.
pub(crate) fn refusal(envelope: &Envelope, role: Role, body: &[u8]) -> Option<Bytes> {
    let (Control { kind, poll }, _) = Control::parse(body, Modulus::guess(body))?;
    let due = match kind {
        Kind::U(kind) => matches!(kind, Unnumbered::Sabm | Unnumbered::Sabme | Unnumbered::Disc),
        Kind::I { .. } | Kind::S(..) => poll && role != Role::Response,
    };
    let dm = Control { kind: Kind::U(Unnumbered::Dm), poll };
    due.then(|| frame(envelope, Role::Response, dm, Modulus::Normal, &[]))
}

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

    /// Disconnects now, whatever is unsent; if that is under way, without waiting for the answer.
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

    fn accept(&mut self, version: Version, poll: bool) {
        self.establish(version.min(self.options.version));
        self.send(Role::Response, Kind::U(Unnumbered::Ua), poll, &[]);
    }

    fn establish(&mut self, version: Version) {
        debug!("connected to {} in {version:?}", self.envelope.destination);
        (self.state, self.version) = (State::Connected, version);
        self.reached = self.reached.max(Reached::Connected);
        self.agreed = if version == Version::V2_2 { EXTENDED } else { NORMAL };
        self.inbound = Inbound::new(self.modulus());
        self.outbound.restart(self.modulus());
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
            // The calls have crossed, or our answer was lost. Of two versions the older stands.
            (Sabm | Sabme, Calling | Connected) => {
                let called = Version::of_call(role, &[kind as u8]).unwrap_or(self.version);
                if called < Version::V2_2 || self.version == Version::V2_2 {
                    self.accept(called, poll);
                }
            }
            (Ua, Calling) => {
                let first = matches!(role, Role::BothClear | Role::BothSet)
                    && self.version == Version::V2_0;
                self.establish(if first { Version::V1_0 } else { self.version });
                if self.version == Version::V2_2 {
                    let ours = self.limits(Parameters::default()).emit(true, true);
                    self.send(Role::Command, Kind::U(Xid), true, &ours);
                }
            }
            (Dm | Frmr, Calling) if self.version == Version::V2_2 => {
                debug!("the station refuses version 2.2; calling in 2.0");
                self.version = Version::V2_0;
                self.timing.stop();
                self.request(now);
            }
            // A refusal that comes before our SABM can have gone out is a second one of the SABME.
            (Dm, Calling) if !self.timing.is_too_soon(now) => self.end(ConnectionError::Busy),
            // Until then, a UA may be a second answer to a call that we repeated.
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

    /// What we take, held to `theirs`. Some stations adopt these as their own settings.
    fn limits(&self, theirs: Parameters) -> Parameters {
        let extended = self.version == Version::V2_2;
        let reject = if extended { Reject::Multiple } else { Reject::Implicit };
        let window = theirs.window.unwrap_or(self.options.window.max(EXTENDED.window));
        Parameters {
            reject: Some(theirs.reject.map_or(reject, |theirs| theirs.min(reject))),
            paclen: Some(theirs.paclen.unwrap_or(self.options.paclen.max(EXTENDED.paclen))),
            window: Some(window.min(if extended { MAX_WINDOW } else { NORMAL.window })),
        }
    }

    fn handle_xid(&mut self, role: Role, poll: bool, info: &[u8]) {
        let (theirs, Agreed { reject, window, paclen }) = (Parameters::parse(info), self.agreed);
        let limits = self.limits(Parameters {
            reject: theirs.reject.or(Some(reject)),
            window: theirs.window.or(Some(window)),
            ..theirs
        });
        self.agreed = Agreed {
            reject: limits.reject.unwrap_or(reject),
            window: limits.window.unwrap_or(window),
            paclen: theirs.paclen.unwrap_or(paclen),
        };
        debug!("XID has settled on {:?}", self.agreed);
        if role == Role::Command {
            let answer = limits.emit(false, self.version == Version::V2_2);
            self.send(Role::Response, Kind::U(Unnumbered::Xid), poll, &answer);
        }
    }
}
