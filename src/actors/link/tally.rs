//! The count of what has become of the frames that were meant for the TNC.
//!
//! Frames are numbered as they are offered. So any number of senders can each ask about their own
//! stretch of frames, however much later the loss of one comes to light.

use crate::telemetry::{self, Dropped};
use tokio::sync::{OwnedSemaphorePermit, watch};

/// A place in the sequence of a [`FrameTally`]'s frames. A sender takes one before its first frame, so
/// that it answers for no earlier one. The default is before the first of all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Checkpoint(u64);

#[derive(Clone, Copy, Debug, Default)]
struct Counts {
    offered: u64,
    /// Written or lost.
    finished: u64,
    latest_lost: Option<Checkpoint>,
}

/// The tally of one kind of frame on one port. Clones share it.
#[derive(Clone, Debug, Default)]
pub(crate) struct FrameTally(watch::Sender<Counts>);

impl FrameTally {
    /// The place of the next frame.
    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint(self.0.borrow().offered)
    }

    /// The frames that are neither written nor lost.
    pub fn waiting(&self) -> usize {
        let Counts { offered, finished, .. } = *self.0.borrow();
        (offered - finished) as usize
    }

    /// Whether a frame that was offered from `since` on has been lost.
    pub fn has_lost(&self, since: Checkpoint) -> bool {
        self.0.borrow().latest_lost >= Some(since)
    }

    /// Waits until every frame that has been offered so far is written or lost.
    pub async fn finished(&self) {
        let Checkpoint(offered) = self.checkpoint();
        // The sender is `self`, so the channel cannot close.
        let _ = self.0.subscribe().wait_for(|counts| counts.finished >= offered).await;
    }

    /// Numbers a frame, which keeps `room` in its queue until it is written or lost.
    pub(super) fn tag(&self, room: Option<OwnedSemaphorePermit>) -> FrameTag {
        let mut place = Checkpoint::default();
        self.0.send_modify(|counts| {
            place = Checkpoint(counts.offered);
            counts.offered += 1;
        });
        FrameTag { tally: self.clone(), place, loss: Some(Dropped::LinkDown), _room: room }
    }
}

/// What goes with a frame until it is written. If it is dropped before, the frame counts as lost.
/// The default belongs to no tally that anyone reads.
#[derive(Debug, Default)]
pub(super) struct FrameTag {
    tally: FrameTally,
    place: Checkpoint,
    loss: Option<Dropped>,
    _room: Option<OwnedSemaphorePermit>,
}

impl FrameTag {
    pub fn note_written(mut self) {
        self.loss = None;
    }

    pub fn note_lost(mut self, reason: Dropped) {
        self.loss = Some(reason);
    }
}

impl Drop for FrameTag {
    fn drop(&mut self) {
        if let Some(reason) = self.loss {
            telemetry::dropped(reason, 1);
        }
        self.tally.0.send_modify(|counts| {
            counts.finished += 1;
            if self.loss.is_some() {
                counts.latest_lost = counts.latest_lost.max(Some(self.place));
            }
        });
    }
}
