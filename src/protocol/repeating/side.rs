//! One channel of a repeater: the copies that wait for it, and when they may go.

use super::{
    flight::{Flight, Given},
    heard::HeardFrame,
    memory::{Arrival, Memory},
    stopwatch::Stopwatch,
};
use crate::protocol::{
    terms::{LARGE_QUEUE, SMALL_BUFFER},
    transmitter::{
        CERTAIN_ACCESS, Confirmation, Grant, Mark, Sent, SpeedModel, Trust, TurnRequest, air_bytes,
    },
};
use bytes::Bytes;
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// So many copies may wait: two of the longest bursts.
const MAX_WAITING: usize = 256;
/// A copy that has waited this long is dropped. That is time for a burst to arrive and to go out in two transmissions,
/// and its sender has asked again long before.
const MAX_AGE: Duration = Duration::from_secs(90);
/// A countdown is a stranger's word, and keeps a copy waiting for no longer than this.
const LONGEST_HOLD: Duration = Duration::from_secs(45);
/// A burst that has lost so many frames in a row has more likely ended. If not, the TNC will hear its carrier.
const LONGEST_LOSS: u16 = 4;

/// What the operator has said about a side's equipment.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Equipment {
    /// The speed of its serial port, if it is on one. It is then taken to have a small buffer.
    pub baud: Option<u32>,
    /// It hears while it transmits.
    pub is_full_duplex: bool,
    /// How long after the last frame that was heard a copy may go.
    pub send_delay: Duration,
}

/// What a heard frame is to the repeater.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Novelty {
    /// It is going to be repeated.
    New,
    /// It has been repeated, or is waiting for that.
    Copy,
    NotOurs,
}

#[derive(Debug)]
pub(super) struct Waiting {
    pub frame: Bytes,
    pub arrival: Arrival,
    pub is_in_burst: bool,
    pub since: Instant,
}

#[derive(Debug)]
pub(super) struct Side {
    equipment: Equipment,
    queue: VecDeque<Waiting>,
    flight: Flight,
    stopwatch: Stopwatch,
    /// When the transmission that was heard last has ended, or probably will.
    free_at: Instant,
    /// The last frame that was heard has said that more follow, or is of a burst that does not say where it ends.
    expects_more: bool,
}

impl Side {
    pub fn new(equipment: Equipment, now: Instant) -> Self {
        Self {
            equipment,
            queue: VecDeque::new(),
            flight: Flight::default(),
            stopwatch: Stopwatch::default(),
            free_at: now,
            expects_more: false,
        }
    }

    /// Notes any frame on this channel, and returns what it shows of the TNC and its speed.
    pub fn note_heard(
        &mut self,
        heard: &HeardFrame,
        novelty: Novelty,
        speed: &SpeedModel,
        now: Instant,
    ) -> Vec<Confirmation> {
        let mut shown = Vec::new();
        if novelty == Novelty::Copy {
            self.flight.note_copy(now);
        } else {
            shown.extend(self.flight.answered_by(heard, now));
        }
        if self.equipment.is_full_duplex {
            // Room that was made while later frames are going out would lengthen their transmission.
            if self.flight.latest().is_some() {
                let believed = shown.iter_mut().filter(|answer| answer.trust != Trust::Hint);
                believed.for_each(|answer| answer.through = Mark::default());
            }
            shown.extend(self.flight.all_gone(now));
        } else if !(self.expects_more && heard.is_in_burst()) {
            // Between two frames of a burst, what seems to be a pause is a frame that was lost.
            shown.extend(self.flight.gone_before(heard, self.free_at, speed, now));
        }
        if novelty == Novelty::New && heard.is_in_burst() {
            shown.extend(self.stopwatch.note(heard.air_bytes(), self.equipment.baud, now));
        } else {
            self.stopwatch.reset();
        }
        let behind = heard.frames_behind().min(LONGEST_LOSS);
        self.expects_more = behind > 0 || (heard.is_in_burst() && !heard.counts_down());
        self.free_at = now;
        if behind > 0 {
            // Half a frame is added, so that the last one is not missed by a moment.
            self.free_at += speed.likely_frame(heard.air_bytes()).mul_f64(f64::from(behind) + 0.5);
        }
        shown
    }

    /// Whether a copy of the same frame is waiting.
    pub fn holds(&self, arrival: &Arrival) -> bool {
        self.queue.iter().any(|waiting| waiting.arrival.identity.key == arrival.identity.key)
    }

    pub fn waiting(&self) -> impl Iterator<Item = &Waiting> {
        self.queue.iter()
    }

    /// False if there is no room for it.
    #[must_use]
    pub fn push(&mut self, waiting: Waiting) -> bool {
        let has_room = self.queue.len() < MAX_WAITING;
        if has_room {
            self.queue.push_back(waiting);
        }
        has_room
    }

    /// Drops the copies that are too old, and returns their number.
    pub fn expire(&mut self, now: Instant) -> usize {
        let stale = self.queue.partition_point(|waiting| now >= waiting.since + MAX_AGE);
        self.queue.drain(..stale).count()
    }

    /// When the first copy has waited for the channel's present transmission.
    fn held_until(&self) -> Option<Instant> {
        let first = self.queue.front()?;
        Some((self.free_at + self.equipment.send_delay).min(first.since + LONGEST_HOLD))
    }

    /// The first copies, as far as the TNC has room for them. The rest follow as it sends these.
    fn feedable(&self, now: Instant) -> impl Iterator<Item = &Waiting> {
        let held = self.flight.unsent(now).count();
        let mut bytes: usize = self.flight.unsent(now).map(|given| given.sent.bytes).sum();
        self.queue.iter().take(LARGE_QUEUE.saturating_sub(held)).take_while(move |waiting| {
            bytes += air_bytes(&waiting.frame);
            self.equipment.baud.is_none() || bytes <= SMALL_BUFFER
        })
    }

    pub fn request(&self, now: Instant) -> Option<TurnRequest> {
        if now < self.held_until()? {
            return None;
        }
        let first = self.feedable(now).next()?;
        let wanted = self.feedable(now).map(|waiting| air_bytes(&waiting.frame)).sum();
        Some(TurnRequest::copies(air_bytes(&first.frame), first.is_in_burst.then_some(wanted)))
    }

    pub fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        let expiry = self.queue.front()?.since + MAX_AGE;
        let next_room = self.flight.unsent(now).next().map(|given| given.ends_at);
        let changes = self.held_until().into_iter().chain(next_room).filter(|&at| at > now);
        changes.chain([expiry]).min()
    }

    /// The copies that fit in `grant`, which wait until [`Self::note_sent`]. The first goes even if it is longer than
    /// a transmission, since it is then granted one of its own.
    pub fn copies_for(&self, grant: &Grant, now: Instant) -> Vec<Bytes> {
        let mut bytes = 0;
        let fitting = (1..).zip(self.feedable(now)).take_while(|(frames, waiting)| {
            bytes += air_bytes(&waiting.frame);
            *frames == 1 || grant.covers(*frames, bytes)
        });
        fitting.map(|(_, waiting)| waiting.frame.clone()).collect()
    }

    /// Notes that the TNC has been given the first copies. `is_sole_way` says that their originals were on
    /// another channel, so that no station here has heard those.
    pub fn note_sent(
        &mut self,
        sent: &[Sent],
        Grant { speed, ahead, .. }: &Grant,
        is_sole_way: bool,
        memory: &mut Memory,
        now: Instant,
    ) {
        let busy_until = self.flight.unsent(now).last().map(|given| given.ends_at);
        let began = busy_until.unwrap_or(now + speed.likely_keyup()).max(now + *ahead);
        let airtime = sent.iter().map(|sent| speed.likely_frame(sent.bytes)).sum();
        let mut ends_at = began;
        let keyed_by = now + *ahead + CERTAIN_ACCESS;
        let begun_by = self.flight.latest().map_or(keyed_by, |it| it.ends_by.max(keyed_by));
        let ends_by = begun_by + speed.longest(sent.iter().map(|sent| sent.bytes).sum());
        let copies = self.queue.drain(..sent.len().min(self.queue.len()));
        for (Waiting { arrival, .. }, &sent) in copies.zip(sent) {
            ends_at += speed.likely_frame(sent.bytes);
            let cue =
                if is_sole_way && !memory.is_ambiguous(&arrival) { arrival.cue } else { None };
            self.flight.push(Given {
                pair: arrival.pair,
                cue,
                sent,
                at: now,
                ends_at,
                ends_by,
                ahead: *ahead,
            });
            memory.note_repeated(arrival, airtime, began + airtime);
        }
    }
}
