//! The AX.25 link layer, versions 1.0 to 2.2.
//!
//! It keeps to the specification on the wire, but is shaped for a half-duplex channel behind KISS.
//! Data goes in bursts, each ending with a poll, and the answer says what the next must hold. A broken
//! link is never quietly set up again, as that could lose or repeat data. It ends with an error instead.

mod inbound;
mod options;
mod outbound;
mod peer;
mod setup;
#[cfg(test)]
mod tests;
mod timers;
mod timing;
mod transfer;
mod turn;
pub(crate) mod unconnected;

pub use options::{ConnectionError, Options, Version};

use super::{
    Tick,
    transmitter::{Confirmation, Mark},
};
use crate::codec::ax25::{
    Envelope, FRAMING_LEN, Role,
    control::{Control, Kind, Modulus, Unnumbered},
    xid::Reject,
};
use bytes::Bytes;
use inbound::Inbound;
use outbound::Outbound;
use peer::{PeerBurst, Polls, Reached, Readiness};
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};
use timers::{Timer, Timers};
use timing::Timing;
use tracing::debug;
use turn::{SentBurst, TimedRun, WaitingFrame, WaitingReport};

/// The most that an I frame has between its addresses and its data: two bytes of control, and the PID.
const HEAD_LEN: usize = 3;
/// The frames that may wait for the transmitter: the largest window, and a report on each frame of
/// the other station's.
const MAX_UNSENT: usize = 130;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Calling,
    Connected,
    /// Our DISC awaits its answer.
    Releasing,
    Closed(ConnectionError),
}

/// What the other station can take.
#[derive(Clone, Copy, Debug)]
struct Agreed {
    reject: Reject,
    window: u8,
    paclen: u16,
}

/// One connection.
#[derive(Debug)]
pub(crate) struct Machine {
    /// From us to the other station.
    envelope: Envelope,
    options: Options,
    state: State,
    version: Version,
    agreed: Agreed,
    inbound: Inbound,
    outbound: Outbound,
    timing: Timing,
    timers: Timers,
    reached: Reached,
    /// The program has asked to disconnect once everything is acknowledged.
    is_close_requested: bool,
    peer: Readiness,
    polls: Polls,
    /// Our next burst is waiting for a turn.
    is_in_line: bool,
    burst: Option<SentBurst>,
    last_burst_end: Mark,
    confirmation: Option<Confirmation>,
    /// The port's bound on the time of a byte, as of the latest turn.
    longest_byte: Duration,
    timed_run: Option<TimedRun>,
    /// The least of the usual bit rates that its exchanges have shown.
    least_bitrate: Option<u32>,
    peer_burst: PeerBurst,
    /// Bursts in a row of which no frame was acknowledged.
    unacknowledged_bursts: u32,
    /// How often the other station has been reminded since its last I frame.
    reminders: u32,
    /// For so many more bursts, answers to repeated polls may still arrive. So each waits for [`Timer::Settle`].
    bursts_to_settle: u8,
    /// The answer to the latest burst is known to be no stale one, so the oldest frame in flight is truly lost.
    is_oldest_lost: bool,
    advances: u64,
    last_heard: Instant,
    transmits: VecDeque<WaitingFrame>,
    /// The bytes on the air of what has been queued since the last deadline was set.
    queued: usize,
}

impl Machine {
    fn new(envelope: Envelope, options: Options, seed: u64, now: Instant) -> Self {
        Self {
            timing: Timing::new(1 + envelope.via.len() as u32, seed),
            envelope,
            state: State::Calling,
            is_in_line: false,
            burst: None,
            last_burst_end: Mark::default(),
            confirmation: None,
            longest_byte: Duration::ZERO,
            timed_run: None,
            least_bitrate: None,
            version: options.version,
            options,
            agreed: setup::NORMAL,
            inbound: Inbound::new(Modulus::Normal),
            outbound: Outbound::new(Modulus::Normal),
            timers: Timers::default(),
            reached: Reached::Calling,
            is_close_requested: false,
            peer: Readiness::Ready,
            polls: Polls::None,
            peer_burst: PeerBurst::default(),
            unacknowledged_bursts: 0,
            reminders: 0,
            bursts_to_settle: 0,
            is_oldest_lost: false,
            advances: 0,
            last_heard: now,
            transmits: VecDeque::new(),
            queued: 0,
        }
    }

    pub fn state(&self) -> State {
        self.state
    }

    pub fn was_connected(&self) -> bool {
        self.reached >= Reached::Connected
    }

    pub fn version(&self) -> Version {
        self.version
    }

    pub fn envelope(&self) -> &Envelope {
        &self.envelope
    }

    /// The bytes written that the other station has yet to acknowledge.
    pub fn pending(&self) -> usize {
        self.outbound.pending()
    }

    pub fn repeats(&self) -> u32 {
        self.timing.repeats
    }

    /// Counts the signs of progress that a reader cannot see: acknowledgements, and frames that come after a gap.
    pub fn advances(&self) -> u64 {
        self.advances
    }

    pub fn last_heard(&self) -> Instant {
        self.last_heard
    }

    /// Whether frames of ours wait for the transmitter, or are on the air for the first time.
    pub fn is_sending(&self, now: Instant) -> bool {
        let waits = self.is_in_line || self.timing.has_run_out() || !self.transmits.is_empty();
        waits || self.timing.is_on_air(now)
    }

    pub fn is_closing(&self) -> bool {
        self.is_close_requested || matches!(self.state, State::Releasing | State::Closed(_))
    }

    /// The version and the path stay as they are.
    pub fn set_options(&mut self, options: &Options) {
        self.options = Options { version: self.options.version, ..options.clone() };
    }

    /// Takes as much as there is room for.
    pub fn write(&mut self, data: &[u8]) -> usize {
        self.outbound.write(data)
    }

    pub fn has_room(&self) -> bool {
        self.outbound.has_room()
    }

    /// Takes all of `data` even if there is no room, and lets it share no frame with other data.
    pub fn write_apart(&mut self, data: &[u8]) {
        self.outbound.write_apart(data);
    }

    pub fn is_peer_busy(&self) -> bool {
        self.peer == Readiness::Busy
    }

    /// Forgets the writes that wait to be sent, except the first, of which a part may have gone.
    pub fn discard_unsent(&mut self) {
        self.outbound.discard_unsent();
    }

    /// The frames that are still to be sent or acknowledged.
    pub fn pending_frames(&self) -> usize {
        self.outbound.pending_frames(self.paclen())
    }

    pub fn read(&mut self, buffer: &mut [u8], now: Instant) -> usize {
        let was_busy = self.inbound.is_busy();
        let len = self.inbound.read(buffer);
        if was_busy && !self.inbound.is_busy() {
            self.timers.set(Timer::Acknowledge, now);
        }
        len
    }

    /// Disconnects once everything written is acknowledged.
    pub fn close(&mut self) {
        self.is_close_requested = true;
    }

    /// `body` is what follows the addresses. Returns true if the frame is a new call and this
    /// connection is closed, so that a new connection must take it.
    pub fn handle_frame(&mut self, role: Role, body: &Bytes, now: Instant) -> bool {
        let Some((Control { kind, poll }, info)) = Control::parse(body, self.modulus()) else {
            return false;
        };
        let is_proposal = unconnected::proposal(role, body).is_some();
        let calling = is_proposal || matches!(kind, Kind::U(Unnumbered::Sabm | Unnumbered::Sabme));
        match (kind, self.state) {
            (_, State::Closed(_)) if !calling => {
                if let Some(frame) =
                    unconnected::answer(&self.envelope, self.options.version, role, body)
                {
                    self.queue(WaitingFrame { frame, report: None });
                }
            }
            (Kind::U(kind), _) => self.handle_unnumbered(kind, role, poll, info, now),
            (Kind::I { .. }, State::Connected) if self.is_from_abandoned_call(body) => {
                debug!("ignoring a frame of modulo 128 on a link that has fallen back");
            }
            (Kind::I { ns, nr }, State::Connected) => {
                self.handle_information(ns, nr, poll, body.slice_ref(info), now)
            }
            (Kind::S(kind, nr), State::Connected) => {
                self.handle_supervisory(kind, nr, role, poll, info, now)
            }
            _ => {}
        }
        self.review_frame(self.envelope.address_overhead() + body.len(), now);
        self.last_heard = now;
        calling && matches!(self.state, State::Closed(_))
    }

    /// A T1 that has run out is acted on in [`Self::handle_turn`].
    pub fn handle_timeout(&mut self, tick: Tick) {
        self.timing.check(tick);
        if self.check_at().is_some_and(|at| tick.now >= at) {
            debug!("T3 has run out; checking the idle link");
            self.enquire(tick.now);
        } else if self.state == State::Connected {
            self.remind(tick);
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        // A timer could only add more frames, so none fires until those that wait have gone.
        if !self.transmits.is_empty() {
            return None;
        }
        let t1 = if self.timing.has_run_out() { None } else { self.timing.deadline() };
        if self.state != State::Connected {
            return t1;
        }
        [t1, self.timers.next(), self.check_at()].into_iter().flatten().min()
    }

    /// T3: when an idle link is to be checked with a poll.
    fn check_at(&self) -> Option<Instant> {
        let idle =
            self.state == State::Connected && self.timing.deadline().is_none() && !self.is_in_line;
        let checked = idle && self.version > Version::V1_0 && !self.options.check.is_zero();
        if checked { self.last_heard.checked_add(self.options.check) } else { None }
    }

    /// The air bytes of an I frame beside its data.
    fn frame_overhead(&self) -> usize {
        self.envelope.address_overhead() + HEAD_LEN
    }

    fn modulus(&self) -> Modulus {
        if self.version == Version::V2_2 { Modulus::Extended } else { Modulus::Normal }
    }

    fn send(&mut self, role: Role, kind: Kind, poll: bool, info: &[u8]) {
        let report = WaitingReport::of(kind, role == Role::Command, poll);
        let role = if self.version == Version::V1_0 { Role::BothClear } else { role };
        let frame = frame(&self.envelope, role, Control { kind, poll }, self.modulus(), info);
        self.queued += frame.len() + FRAMING_LEN;
        self.queue(WaitingFrame { frame, report });
    }

    /// Adds a frame to those that wait. While the transmitter is taken, the other station may ask
    /// the same again and again, so of equal frames only the latest is kept.
    fn queue(&mut self, unsent: WaitingFrame) {
        self.transmits.retain(|waiting| waiting.frame != unsent.frame);
        if self.transmits.len() == MAX_UNSENT {
            debug!("too many frames wait for the transmitter; dropping the oldest");
            self.transmits.pop_front();
        }
        self.transmits.push_back(unsent);
    }

    fn frack(&self) -> Duration {
        let frack = self.options.frack.clamp(Duration::from_millis(100), Duration::from_secs(3600));
        frack * (1 + 2 * self.envelope.via.len() as u32)
    }

    /// Starts T1 for what has been queued.
    fn await_answer(&mut self, now: Instant) {
        let bytes = std::mem::take(&mut self.queued);
        // Until the speed is measured, T1 allows for the slowest that the port can be. Otherwise polls
        // would pile up behind a slow burst, each would draw an answer, and each answer another burst.
        self.timing.start(bytes, self.longest_byte, self.frack(), now);
        if !self.transmits.is_empty() {
            self.timing.note_unsent();
        }
    }

    fn is_exhausted(&self, repeats: u32) -> bool {
        self.options.retries > 0 && repeats >= self.options.retries.into()
    }

    fn end(&mut self, why: ConnectionError) {
        debug!("the connection to {} has ended: {why}", self.envelope.destination);
        self.timing.stop();
        self.state = State::Closed(why);
    }
}

fn frame(
    envelope: &Envelope,
    role: Role,
    control: Control,
    modulus: Modulus,
    info: &[u8],
) -> Bytes {
    let mut wire = Vec::with_capacity(envelope.overhead() + info.len());
    Envelope { role, ..envelope.clone() }.emit(&mut wire);
    control.emit(modulus, &mut wire);
    wire.extend_from_slice(info);
    wire.into()
}
