//! Repeating other stations' frames, as a digipeater or a bridge.
//!
//! The two differ only in their [`Rule`]. A repeater has one [side](side) for each channel. A frame that the rule
//! takes, and that the [memory](memory) does not know for a copy, waits at the other side, or at the only one. When no
//! burst is being heard there, the side asks the transmitter for a turn, and sends what fits in it.
//!
//! A repeater gets no answers of its own. So the transmitter's account shrinks, and its bound is learnt, from the
//! answers that are overheard ([flight](flight)) and from the bursts themselves ([stopwatch](stopwatch)).

mod flight;
mod heard;
mod memory;
mod rule;
mod side;
mod stopwatch;
#[cfg(test)]
mod tests;

pub(crate) use heard::Pair;
pub(crate) use rule::{Digipeater, Rule};
pub(crate) use side::Equipment;

use super::transmitter::{Confirmation, Grant, Sent, SpeedModel, TurnNeed};
use bytes::Bytes;
use heard::HeardFrame;
use memory::{Arrival, Memory};
use side::{Novelty, Side, Waiting};
use std::{collections::VecDeque, time::Instant};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Event {
    /// Two stations have begun to talk through us, the first of them on `side`.
    Began { pair: Pair, side: usize },
    /// A copy is waiting.
    Held,
    /// A frame has been left, since it has been repeated already.
    Duplicate,
    /// So many copies have been dropped, since they have waited too long for `side`. A turn that was asked for
    /// before is not to be used, since it has room for a frame that is gone.
    Stale { side: usize, frames: usize },
    /// A frame has been dropped, since too many are waiting for `side`.
    Overflow { side: usize },
    /// The transmitter of `side` is to be told this.
    Confirmed { side: usize, answer: Confirmation },
}

/// Sides are numbered in the order in which they were given to [`Self::new`].
#[derive(Debug)]
pub(crate) struct FrameRepeater {
    rule: Rule,
    sides: Vec<Side>,
    memory: Memory,
    events: VecDeque<Event>,
}

impl FrameRepeater {
    pub fn new(rule: Rule, sides: impl IntoIterator<Item = Equipment>, now: Instant) -> Self {
        let sides = sides.into_iter().map(|equipment| Side::new(equipment, now)).collect();
        Self { rule, sides, memory: Memory::default(), events: VecDeque::new() }
    }

    /// Takes any frame that is heard on `side`, whose port has this `speed`.
    pub fn handle_frame(&mut self, side: usize, frame: &Bytes, speed: &SpeedModel, now: Instant) {
        let Some(heard) = HeardFrame::parse(frame) else { return };
        let identity = heard.identity(self.rule.tells_hops_apart());
        let arrival = Arrival { identity, side, pair: heard.pair(), cue: heard.cue() };
        let is_copy =
            self.memory.is_copy(&arrival, now) || self.sides.iter().any(|it| it.holds(&arrival));
        let novelty = match (self.rule.repeat(&heard), is_copy) {
            (None, false) => Novelty::NotOurs,
            (None, true) => Novelty::Copy,
            (Some(_), true) => {
                self.events.push_back(Event::Duplicate);
                Novelty::Copy
            }
            (Some(frame), false) => {
                self.hold(Waiting { frame, arrival, is_in_burst: heard.is_in_burst(), since: now });
                Novelty::New
            }
        };
        let shown = self.sides[side].note_heard(&heard, novelty, speed, now);
        self.events.extend(shown.into_iter().map(|answer| Event::Confirmed { side, answer }));
    }

    fn hold(&mut self, waiting: Waiting) {
        let Waiting { arrival: Arrival { pair, side, .. }, since: now, .. } = waiting;
        let is_waiting =
            self.sides.iter().flat_map(Side::waiting).any(|it| it.arrival.pair == pair);
        if !is_waiting && !self.memory.knows(pair, now) {
            self.events.push_back(Event::Began { pair, side });
        }
        self.memory.note_answered(pair.reversed(), now);
        let side = (side + 1) % self.sides.len();
        let has_room = self.sides[side].push(waiting);
        self.events.push_back(if has_room { Event::Held } else { Event::Overflow { side } });
    }

    /// Drops what is stale. Call it at [`Self::poll_timeout`].
    pub fn handle_timeout(&mut self, now: Instant) {
        for (side, state) in self.sides.iter_mut().enumerate() {
            let frames = state.expire(now);
            if frames > 0 {
                self.events.push_back(Event::Stale { side, frames });
            }
        }
    }

    pub fn turn_need(&self, side: usize, now: Instant) -> TurnNeed {
        self.sides[side].request(now).map_or(TurnNeed::None, TurnNeed::Wanted)
    }

    /// Uses a turn on `side`. `send` gives the TNC the frames, and returns what became of each.
    pub fn use_turn(
        &mut self,
        side: usize,
        grant: &Grant,
        send: impl FnOnce(Vec<Bytes>) -> Vec<Sent>,
        now: Instant,
    ) {
        let is_sole_way = self.sides.len() > 1;
        let side = &mut self.sides[side];
        let sent = send(side.copies_for(grant, now));
        side.note_sent(&sent, grant, is_sole_way, &mut self.memory, now);
    }

    pub fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        self.sides.iter().filter_map(|side| side.poll_timeout(now)).min()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }
}
