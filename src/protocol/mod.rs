//! Protocols as state machines, with no I/O, clock or randomness of their own.
//!
//! `handle_*` methods take an input and the time; `poll_*` methods yield output and the next
//! deadline. The session actors drive them through the two traits here.

pub(crate) mod classic;
pub(crate) mod connected;
mod effort;
pub(crate) mod fast;
mod meter;
pub(crate) mod opening;
pub(crate) mod retry;

use crate::codec::{classic::Header, fast::Turn, layout::Run, packet::Packet};
use std::time::{Duration, Instant};

/// Why a state machine gave up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// The other station never answered.
    NoAnswer,
    /// It answered, then fell silent.
    Silence,
    /// It keeps answering, but next to nothing arrives.
    Futile,
    /// It sent data that contradicts its own header.
    Malformed(&'static str),
    /// A broadcast ended with this percentage heard.
    Incomplete(u8),
}

/// The time and the state of the channel when a timer fires.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tick {
    pub now: Instant,
    /// When a frame from any other transmitter was last heard. The channel is half-duplex, so
    /// nothing of ours was on the air then.
    pub traffic: Option<Instant>,
    /// That frame was part of a burst, so more of them may follow.
    pub bulk: bool,
}

/// A packet to send. File data is named, and the session reads it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Transmit {
    Packet(Packet),
    Chunk { seq: u16, burst_end: u16 },
    Data { run: Run, countdown: u8, turn: Turn },
    Broadcast(Run),
}

/// What a sender reports for the metrics.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    RepeatedOpening,
    /// A frame makes up for one that may have been lost.
    RepeatedData,
    Polled,
    Turnaround(Duration),
}

/// Whether a sender needs the station's transmitter, which its sessions take in turns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TurnNeed {
    None,
    /// A burst is ready. Within `gap`, another station can key up and be heard.
    Wanted {
        gap: Duration,
    },
    /// A burst is going out, or its answer is due.
    Held,
}

/// A state machine that speaks first and repeats itself.
pub(crate) trait Sending {
    type Outcome;

    fn handle_packet(&mut self, packet: &Packet, now: Instant);
    fn handle_timeout(&mut self, tick: Tick);
    /// The transmitter is ours, for one transmission of at most `keyup`.
    fn handle_turn(&mut self, keyup: Duration, now: Instant);
    fn turn_need(&self) -> TurnNeed;
    fn poll_transmit(&mut self) -> Option<Transmit>;
    fn poll_timeout(&self) -> Option<Instant>;
    fn poll_outcome(&mut self) -> Option<Result<Self::Outcome, Failure>>;
    /// The share of the file that the other end has acknowledged.
    fn progress(&self) -> f64;
    /// Something worth counting that has happened since the last call.
    fn poll_event(&mut self) -> Option<Event> {
        None
    }
    /// Once the TNC has what should be the file's last burst, when that will have gone out. The
    /// next file's offer may be queued behind it.
    fn ending(&self) -> Option<Instant> {
        None
    }
}

/// Where a receiver stands.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    Gathering,
    /// Everything has arrived, and is not acknowledged before [`Receiving::handle_saved`].
    Complete,
    /// Saved; still answering in case the last acknowledgement was lost.
    Lingering,
    Closed,
    Failed(Failure),
    /// The sender has gone on in the classic protocol, by this header.
    Reverted(Box<Header>),
}

/// A state machine that gathers a file.
pub(crate) trait Receiving {
    /// A part of the file, for the session to store.
    type Piece: Send + 'static;

    fn handle_packet(&mut self, packet: &Packet, now: Instant);
    fn handle_timeout(&mut self, tick: Tick);
    /// The file is verified and on disk.
    fn handle_saved(&mut self, now: Instant);
    /// Pieces must be stored before the packets of [`Self::poll_transmit`] are sent.
    fn poll_piece(&mut self) -> Option<Self::Piece>;
    fn poll_transmit(&mut self) -> Option<Packet>;
    fn poll_timeout(&self) -> Option<Instant>;
    fn stage(&self) -> &Stage;
    /// The share of the file that has arrived.
    fn progress(&self) -> f64;
}
