//! Protocols as state machines, with no I/O, clock or randomness of their own.
//!
//! `handle_*` methods take an input and the time; `poll_*` methods yield output and the next
//! deadline. The session actors drive them through the two traits here.

pub(crate) mod classic;
pub(crate) mod connected;
pub(crate) mod delta;
mod effort;
pub(crate) mod fast;
mod limit;
pub(crate) mod meter;
pub(crate) mod negotiation;
pub(crate) mod opening;
pub(crate) mod repeating;
pub(crate) mod retry;
pub(crate) mod terms;
#[cfg(test)]
mod testing;
pub(crate) mod transmitter;
pub(crate) mod yapp;

use crate::codec::files::{
    classic::Header,
    fast::{Check, TurnNumber, layout::Run},
    framing::Framing,
    packet::Packet,
};
use std::time::{Duration, Instant};
use transmitter::{Confirmation, Grant, Sent, TurnNeed};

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
    /// That frame was part of a burst, so more frames may follow.
    pub in_burst: bool,
    /// The latest sign of a station that is at work out of our range.
    pub hidden_station: Option<Instant>,
    /// When another station was last asked for its next burst.
    pub foreign_answer: Option<Instant>,
    /// No timer has fired. But a net has shown that no answer is on its way.
    pub is_invited: bool,
    /// The peer is the hub of that net.
    pub is_member: bool,
}

impl Tick {
    /// On a channel where nothing has been heard.
    #[cfg(any(fuzzing, test))]
    pub fn quiet(now: Instant) -> Self {
        Self {
            now,
            traffic: None,
            in_burst: false,
            hidden_station: None,
            foreign_answer: None,
            is_invited: false,
            is_member: false,
        }
    }
}

/// A packet to send. File data is only named here, and the session reads it from the file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Transmit {
    /// In the framing that the two stations have settled on.
    Packet(Packet),
    /// A packet that is sent before a framing is settled, and so names its own.
    Announcement(Packet, Framing),
    /// The transfer's last packet. It needs no turn, since no answer to it is awaited.
    Farewell(Packet),
    Chunk {
        seq: u16,
        burst_end: u16,
    },
    Data {
        run: Run,
        countdown: u8,
        turn: TurnNumber,
        check: Check,
    },
    Broadcast(Run),
}

impl Transmit {
    /// `None` for a packet in the framing that has been settled on.
    pub fn own_framing(&self) -> Option<Framing> {
        if let Self::Announcement(_, framing) = self { Some(*framing) } else { None }
    }

    /// `None` if it names file data, which must be read first.
    pub fn into_packet(self) -> Option<Packet> {
        match self {
            Self::Packet(packet) | Self::Announcement(packet, _) | Self::Farewell(packet) => {
                Some(packet)
            }
            Self::Chunk { .. } | Self::Data { .. } | Self::Broadcast(_) => None,
        }
    }

    pub fn carries_file_data(&self) -> bool {
        !matches!(self, Self::Packet(_) | Self::Announcement(..) | Self::Farewell(_))
    }
}

/// Something that a sender has found out about the equipment on its path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PathLimit {
    /// Only the first so many frames of a burst arrive.
    BurstLength { frames: usize },
    /// Our TNC holds only so many frames, and is now paced.
    SmallQueue { frames: usize },
    /// Frames with more information than this are cut or dropped.
    FrameLength { paclen: usize },
    /// Frames arrive with bytes lost or changed.
    Damage,
}

/// What a sender reports, to the transmitter, the operator and the metrics.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Event {
    Answered(Confirmation),
    RepeatedOpening,
    /// A frame makes up for one that may have been lost.
    RepeatedData,
    Polled,
    Turnaround(Duration),
    /// So many tries in a row have had no answer.
    Unanswered {
        tries: u32,
    },
    /// The same for openings, when a net has shown it before any timer has fired.
    PassedOver {
        tries: u32,
    },
    /// A limit has been found. `frame_time` is the air time of one of the frames that showed it.
    Learnt {
        limit: PathLimit,
        frame_time: Duration,
    },
}

/// A state machine that starts an exchange, and repeats what goes unanswered.
pub(crate) trait Sending {
    type Outcome;

    fn handle_packet(&mut self, packet: &Packet, framing: Framing, now: Instant);
    fn handle_timeout(&mut self, tick: Tick);
    fn handle_turn(&mut self, grant: Grant, now: Instant);
    /// Reports that a [`Transmit`] was given to the TNC, as this packet with the file's data filled in.
    fn handle_sent(&mut self, _: &Packet, _: Sent) {}
    /// Compares notes with the other transfers of the same bytes, and returns whether they must look
    /// again.
    fn sync(&mut self, _: &mut fast::Stream, _: Instant) -> bool {
        false
    }
    /// A machine transmits only when it has been granted the turn that it wants.
    fn turn_need(&self) -> TurnNeed;
    fn poll_transmit(&mut self) -> Option<Transmit>;
    fn poll_timeout(&self) -> Option<Instant>;
    fn poll_outcome(&mut self) -> Option<Result<Self::Outcome, Failure>>;
    /// The share of the file that the other end has acknowledged.
    fn progress(&self) -> f64;
    /// The share of the file that has been sent, and awaits its answer.
    fn in_flight(&self) -> f64 {
        0.0
    }
    /// Something worth reporting that has happened since the last call.
    fn poll_event(&mut self) -> Option<Event> {
        None
    }
    /// Whether the TNC has what should be the file's last burst. The next file's offer may be
    /// queued behind it.
    fn has_sent_last_burst(&self) -> bool {
        false
    }
}

/// Where a receiver stands.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    Gathering,
    /// Everything has arrived, but is not acknowledged until [`Receiving::handle_saved`].
    Complete,
    /// Saved; still answering in case the last acknowledgement was lost.
    Lingering,
    Closed,
    Failed(Failure),
    /// The sender has fallen back to the classic protocol, and is sending the file of this header.
    Reverted(Box<Header>),
    /// This packet offers the next part. The session must set up a receiver for that part.
    NextPart(Box<Packet>),
}

/// A state machine that gathers a file.
pub(crate) trait Receiving {
    /// A part of the file, for the session to store.
    type Piece: Send + 'static;

    fn handle_packet(&mut self, packet: &Packet, now: Instant);
    fn handle_timeout(&mut self, tick: Tick);
    /// The file is verified and on disk.
    fn handle_saved(&mut self, now: Instant);
    /// The gathered file has failed its checks. Asks for all of it again, if the protocol can.
    fn restart_after_damage(&mut self, _: Instant) {}

    /// Pieces must be stored before the packets of [`Self::poll_transmit`] are sent.
    fn poll_piece(&mut self) -> Option<Self::Piece>;
    fn poll_transmit(&mut self) -> Option<Packet>;
    fn poll_timeout(&self) -> Option<Instant>;
    fn stage(&self) -> &Stage;
    /// The share of the file that has arrived.
    fn progress(&self) -> f64;
}
