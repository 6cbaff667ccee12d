//! The copies that the TNC has been given, until something shows that they have gone.
//!
//! Nothing is addressed to a repeater, but it overhears the answers to what it repeats. Those shrink the transmitter's
//! account and prove the port's speed, as a sender's own answers do. An answer may also have been drawn by the original
//! or by another repeater's copy, while ours still waits in the TNC. So it counts only as far as that is ruled out.

use super::heard::{Cue, HeardFrame, Pair};
use crate::protocol::transmitter::{
    CERTAIN_ACCESS, Confirmation, LEAST_TURNAROUND, Sent, SpeedModel, Trust,
};
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// So many frames are followed: two of the longest bursts. Older ones leave the account with a later one.
const MAX_FRAMES: usize = 256;
/// A copy that is heard this soon after the TNC was given a frame is that TNC's echo, since a radio must first key up.
const PROMPT_ECHO: Duration = Duration::from_millis(100);
/// Another repeater that was heard this recently is probably still at work. An answer may then be to its copy, and
/// since its transmissions start anywhere in a burst, no pause before data is trusted either.
const RIVAL_MEMORY: Duration = Duration::from_secs(100);

#[derive(Clone, Copy, Debug)]
pub(super) struct Given {
    pub pair: Pair,
    /// `None` unless an answer with this cue can be to no other frame than ours.
    pub cue: Option<Cue>,
    pub sent: Sent,
    pub at: Instant,
    /// When it will probably end, if the channel is clear.
    pub ends_at: Instant,
    /// When it and those given with it must have ended, if the TNC does not wait for the channel.
    pub ends_by: Instant,
    /// For how long the TNC was probably still busy with what it had before.
    pub ahead: Duration,
}

#[derive(Debug, Default)]
pub(super) struct Flight {
    frames: VecDeque<Given>,
    /// When a copy was last heard that is probably another repeater's.
    rival_at: Option<Instant>,
}

impl Flight {
    pub fn push(&mut self, mut given: Given) {
        if self.has_rival(given.at) {
            given.cue = None;
        }
        if self.frames.len() == MAX_FRAMES {
            self.frames.pop_front();
        }
        self.frames.push_back(given);
    }

    fn has_rival(&self, now: Instant) -> bool {
        self.rival_at.is_some_and(|at| now - at < RIVAL_MEMORY)
    }

    pub fn latest(&self) -> Option<&Given> {
        self.frames.back()
    }

    /// Those that are probably still in the TNC, the oldest first.
    pub fn unsent(&self, now: Instant) -> impl Iterator<Item = &Given> {
        self.frames.iter().filter(move |given| given.ends_at > now)
    }

    /// Notes that a copy of something that we repeat has been heard on this channel.
    pub fn note_copy(&mut self, now: Instant) {
        if self.latest().is_none_or(|latest| now - latest.at > PROMPT_ECHO) {
            self.rival_at = Some(now);
            self.frames.iter_mut().for_each(|given| given.cue = None);
        }
    }

    /// What `heard` shows of the speed, if it names one of the frames.
    pub fn answered_by(&mut self, heard: &HeardFrame, now: Instant) -> Option<Confirmation> {
        let pair = heard.pair().reversed();
        let place = self.frames.iter().position(|given| {
            given.pair == pair && given.cue.is_some_and(|cue| heard.answers(cue))
        })?;
        let named = *self.frames.get(place)?;
        let is_call = named.cue == Some(Cue::Call);
        let is_witness = |given: &Given| {
            given.pair == pair && given.cue.is_some_and(|cue| (cue == Cue::Call) == is_call)
        };
        let witnesses: Vec<_> = if is_call {
            // A call stays, since an answer that may be to an earlier try is no sign that it has gone.
            self.frames
                .iter_mut()
                .filter(|given| is_witness(given))
                .for_each(|given| given.cue = None);
            vec![named]
        } else {
            self.frames.drain(..=place).filter(is_witness).collect()
        };
        // The TNC may have dropped the frames that did not arrive, so the shortest are counted.
        let mut lengths: Vec<_> = witnesses.iter().map(|given| given.sent.bytes).collect();
        lengths.sort_unstable();
        lengths.truncate(heard.frames_witnessed());
        let trust = if is_call { Trust::Hint } else { Trust::Progress };
        Some(Confirmation {
            claimed: lengths.iter().sum(),
            witnessed: lengths.iter().sum(),
            frames: lengths.len(),
            answer_bytes: heard.air_bytes(),
            is_first: is_call && named.ahead.is_zero(),
            ..Confirmation::new(trust, named.sent.mark, witnesses.first()?.at, now)
        })
    }

    /// Which frames have gone in the pause before `heard`, on a TNC that hears nothing while it transmits.
    pub fn gone_before(
        &mut self,
        heard: &HeardFrame,
        pause_began: Instant,
        speed: &SpeedModel,
        now: Instant,
    ) -> Option<Confirmation> {
        // Before data, frames of its own burst that were lost would pass for our key-up.
        let is_answer =
            !heard.is_in_burst() && self.frames.iter().any(|it| it.pair == heard.pair().reversed());
        if heard.is_in_burst() && self.has_rival(now) {
            return None;
        }
        // The TNC has waited for that frame too, however slow the channel may be.
        let slowest = speed.longest_byte() * heard.air_bytes() as u32;
        let heard_time = speed.likely_frame(heard.air_bytes()).max(slowest) + LEAST_TURNAROUND;
        let mut likely_end = pause_began;
        let mut gone = 0;
        for (count, given) in (1..).zip(&self.frames) {
            likely_end = likely_end.max(pause_began.max(given.at) + given.ahead)
                + speed.likely_frame(given.sent.bytes);
            // A TNC that has had a clear channel for this long has keyed up, and hears again only once it is empty.
            let keyed_up = pause_began.max(given.at) + CERTAIN_ACCESS;
            let end = if is_answer { likely_end.min(keyed_up) } else { likely_end };
            if end + heard_time <= now {
                gone = count;
            }
        }
        self.confirm_first(gone, now)
    }

    /// All the frames, once they have surely gone. This is for a TNC that hears while it transmits, and so may still be
    /// keyed when only some of them have.
    pub fn all_gone(&mut self, now: Instant) -> Option<Confirmation> {
        let gone = if self.latest()?.ends_by <= now { self.frames.len() } else { 0 };
        self.confirm_first(gone, now)
    }

    fn confirm_first(&mut self, frames: usize, now: Instant) -> Option<Confirmation> {
        let last = self.frames.drain(..frames).next_back()?;
        Some(Confirmation {
            // Its time includes whatever pause has followed, and so says nothing against a stated speed.
            was_delayed: true,
            ..Confirmation::new(Trust::Proof, last.sent.mark, last.at, now)
        })
    }
}
