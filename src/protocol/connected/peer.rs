//! What a connection knows of the other station.

use std::time::Duration;

/// How far the link has ever come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reached {
    Calling,
    Connected,
    /// The other station has sent an I or S frame, so it too has seen the link come up.
    Confirmed,
}

/// Whether the other station takes I frames, as its last RR or RNR said.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Readiness {
    Ready,
    Busy,
}

/// Where we stand with the other station's polls.
///
/// Some stations poll in several frames of one transmission. Our answer to the first poll is then
/// still in the TNC, so all the later polls share one answer, after the transmission.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Polls {
    None,
    /// Our last report was an answer.
    Answered,
    /// Another poll has followed it in the same transmission.
    AnsweredAndPolledAgain,
    /// Our next report is to be an answer.
    Unanswered,
}

impl Polls {
    /// Whether an answer of ours may still be waiting for the transmission to end.
    pub fn has_answer_queued(self) -> bool {
        matches!(self, Self::Answered | Self::AnsweredAndPolledAgain)
    }

    pub fn owes_answer(self) -> bool {
        matches!(self, Self::Unanswered | Self::AnsweredAndPolledAgain)
    }

    /// The state after an I frame. `same_transmission` says whether the frame came in the
    /// transmission whose poll we have answered.
    pub fn after_frame(self, poll: bool, same_transmission: bool) -> Self {
        match (self.has_answer_queued() && same_transmission, self.owes_answer() || poll) {
            (true, true) => Self::AnsweredAndPolledAgain,
            (true, false) => Self::Answered,
            (false, true) => Self::Unanswered,
            (false, false) => Self::None,
        }
    }
}

/// The timing and size of the other station's I frames, which tell when its burst must be over.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct PeerBurst {
    /// The last frame heard was an I frame without a poll.
    pub mid_burst: bool,
    /// The time between two I frames of one burst.
    pub interval: Option<Duration>,
    /// The most data that any I frame has held.
    pub longest: usize,
    /// The N(S) of the latest I frame.
    pub latest: Option<u8>,
}
