//! The record of which frames were lost on their way to the TNC.
//!
//! Frames are numbered as they are offered. So any number of senders can each ask about their own
//! stretch of frames, however much later the loss of one comes to light.

use super::Lane;
use crate::{
    actors::{lock, now},
    telemetry::{self, Dropped},
};
use std::{
    sync::{Arc, Mutex},
    time::Instant,
};

/// A place in the sequence of a link's frames. A sender takes one before its first frame, so that
/// it answers for no earlier one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Checkpoint(u64);

impl Checkpoint {
    /// Before the link's first frame.
    pub const START: Self = Self(0);
}

/// What goes with a frame until it is written or lost.
#[derive(Clone, Copy, Debug)]
pub(super) struct Ticket {
    lane: Lane,
    place: Checkpoint,
    pub queued_at: Instant,
}

/// Clones share it.
#[derive(Clone, Default)]
pub(super) struct Ledger(Arc<Mutex<Entries>>);

#[derive(Default)]
struct Entries {
    offered: u64,
    written: u64,
    /// For each lane, the latest place of any frame that was lost.
    latest_lost: [Option<Checkpoint>; 2],
}

impl Ledger {
    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint(lock(&self.0).offered)
    }

    pub fn issue(&self, lane: Lane) -> Ticket {
        let mut entries = lock(&self.0);
        let place = Checkpoint(entries.offered);
        entries.offered += 1;
        Ticket { lane, place, queued_at: now() }
    }

    pub fn note_written(&self) {
        lock(&self.0).written += 1;
    }

    pub fn note_lost(&self, ticket: Ticket, reason: Dropped) {
        telemetry::dropped(reason, 1);
        let latest = &mut lock(&self.0).latest_lost[ticket.lane as usize];
        *latest = Some(ticket.place).max(*latest);
    }

    /// Whether a frame that was offered to `lane` from `since` on has been lost.
    pub fn has_lost(&self, lane: Lane, since: Checkpoint) -> bool {
        lock(&self.0).latest_lost[lane as usize] >= Some(since)
    }

    /// Whether no frame waits, and none was ever lost.
    pub fn is_all_written(&self) -> bool {
        let entries = lock(&self.0);
        entries.written == entries.offered
    }
}
