//! The account of what the TNC may still hold.
//!
//! A TNC stays keyed for as long as it has frames, so whatever is given to it next makes one
//! transmission with these. That is why the account does not shrink as time passes. Frames count
//! in full until one of four things happens:
//!
//! - An answer confirms them, and with them all that went before.
//! - The TNC must have fallen silent, however slow it is within the bound.
//! - They are not part of a burst, so nothing will confirm them, and the channel has left a pause
//!   that they fit in.
//! - They are short frames, and a station that our grant or status has called on speaks after a pause.

use super::{
    request::Mark,
    speed::{CERTAIN_ACCESS, SpeedModel},
};
use crate::{codec::ax25::callsign::Callsign, protocol::terms::BYTE_AT_1200};
use std::{
    collections::VecDeque,
    ops::Range,
    time::{Duration, Instant},
};

/// How long other stations can keep frames waiting in our TNC. Direwolf drops them after 60 s.
pub(crate) const LONGEST_WAIT_FOR_CHANNEL: Duration = Duration::from_secs(120);
/// A pause in which we transmitted is longer than our frames by two key-ups, which take at least this.
pub(crate) const LEAST_TURNAROUND: Duration = Duration::from_millis(250);
/// Frames that come this many times faster than the port is known to be have crossed a cable.
const CABLE_SPEEDUP: u32 = 4;
/// A port may be this many times faster than it seems.
const ESTIMATE_SLACK: u32 = 2;
/// No TNC holds more air bytes than this. Direwolf holds 100 frames.
const LARGEST_QUEUE: u64 = 32 * 1024;
/// So many of the callsigns that the port sends under are remembered: two with all their SSIDs.
const MAX_SOURCES: usize = 32;

/// What frames are, which decides how they can leave the account.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cargo {
    Burst,
    /// Answers, and the first try of an opening or a command.
    Short,
    /// Polls and later tries, which are sent because an answer is late.
    Repeat,
    /// The frames of a queue, whose meaning we do not know.
    Queued,
}

/// A frame that has just been heard.
#[derive(Clone, Copy, Debug)]
pub(super) struct ChannelFrame {
    /// `None` if it is not AX.25.
    pub destination: Option<Callsign>,
    pub bytes: usize,
    pub in_burst: bool,
    /// It is one of ours, as a digipeater has repeated it.
    pub is_our_own: bool,
    /// It is the first from a station that our latest grant or status has called on, and no knock or rest of an
    /// earlier burst. It clears the account only if nothing else has been heard since then.
    pub is_invited: bool,
    /// It may have taken far longer than its bytes, and nothing else suggests that a pause came before it.
    pub may_be_fixed: bool,
    /// When the frame before it was heard, and whether that one was part of a burst.
    pub previous_at: Option<Instant>,
    pub follows_burst: bool,
}

/// The frames of one cargo, each a stretch of all the bytes that the TNC has been given.
#[derive(Debug, Default)]
struct Holding {
    stretches: VecDeque<Range<u64>>,
    bytes: u64,
    /// When the latest of them must have gone, however long other stations have kept the TNC waiting.
    gone_by: Option<Instant>,
    /// The latest senders, the newest last.
    sources: VecDeque<Callsign>,
}

impl Holding {
    fn note_source(&mut self, source: Callsign) {
        self.sources.retain(|&known| known != source);
        if self.sources.len() == MAX_SOURCES {
            self.sources.pop_front();
        }
        self.sources.push_back(source);
    }

    /// Whether `frame` is addressed to one of the senders.
    fn is_answered_by(&self, frame: ChannelFrame) -> bool {
        frame.destination.is_some_and(|destination| self.sources.contains(&destination))
    }

    fn push(&mut self, stretch: Range<u64>) {
        self.bytes += stretch.end - stretch.start;
        self.stretches.push_back(stretch);
    }

    fn remove_before(&mut self, place: u64) {
        while let Some(first) = self.stretches.front_mut().filter(|first| first.start < place) {
            let cut = place.min(first.end);
            self.bytes -= cut - first.start;
            first.start = cut;
            self.stretches.pop_front_if(|first| first.is_empty());
        }
    }
}

/// Frames for which the TNC has not been seen to get the channel.
#[derive(Clone, Copy, Debug)]
struct Waiting {
    /// When the channel was last taken, or the TNC was last given a frame.
    since: Instant,
    bytes: usize,
}

#[derive(Debug)]
pub(super) struct Backlog {
    /// The air bytes that the TNC has ever been given.
    given: u64,
    given_at: Instant,
    /// Those of them for which the channel has since left a pause, or that an invited frame has followed.
    given_before_pause: u64,
    heard_at: Instant,
    holdings: [Holding; 4],
    /// When the TNC must have sent it all.
    clear_at: Instant,
    /// When we must have heard a frame that is keeping the TNC waiting. On a slow channel that can
    /// be later than the end of a few short frames of ours.
    listen_until: Instant,
    /// When the TNC has probably sent it all.
    idle_at: Instant,
    /// The earliest that it can have, at the stated bit rate.
    earliest_idle_at: Instant,
    waiting: Option<Waiting>,
}

impl Backlog {
    pub fn new(now: Instant) -> Self {
        Self {
            given: 0,
            given_at: now,
            given_before_pause: 0,
            heard_at: now,
            holdings: Default::default(),
            clear_at: now,
            listen_until: now,
            idle_at: now,
            earliest_idle_at: now,
            waiting: None,
        }
    }

    pub fn bytes(&self) -> usize {
        self.holdings.iter().map(|holding| holding.bytes as usize).sum()
    }

    pub fn bytes_of(&self, cargo: Cargo) -> usize {
        self.holdings[cargo as usize].bytes as usize
    }

    pub fn frames_of(&self, cargo: Cargo) -> usize {
        self.holdings[cargo as usize].stretches.len()
    }

    /// The answers, openings, polls and repeats that it holds.
    pub fn short_frames(&self) -> usize {
        self.frames_of(Cargo::Short) + self.frames_of(Cargo::Repeat)
    }

    /// Their air bytes.
    pub fn short_bytes(&self) -> usize {
        self.bytes_of(Cargo::Short) + self.bytes_of(Cargo::Repeat)
    }

    /// The longest that all of it can take.
    fn longest(&self, speed: &SpeedModel) -> Duration {
        let (frames, bytes) = (self.short_frames(), self.short_bytes());
        let of_short = speed.longest_short(bytes).max(speed.longest_short_frame() * frames as u32);
        speed.longest(self.bytes()) + of_short.saturating_sub(speed.longest(bytes))
    }

    /// The air bytes that the TNC has been given after `mark`, up to the most that it holds.
    pub fn given_after(&self, mark: Mark) -> usize {
        self.given.saturating_sub(mark.0).min(LARGEST_QUEUE) as usize
    }

    /// Whether all up to `mark` can have been on the air by now, at the stated bit rate.
    pub fn can_have_sent(&self, mark: Mark, speed: &SpeedModel, now: Instant) -> bool {
        now + speed.shortest(self.given_after(mark)) >= self.earliest_idle_at
    }

    /// Whether a poll or a repeat is so recent that it may be in the TNC unseen, though it has left the account.
    pub fn has_lately_repeated(&self, now: Instant) -> bool {
        self.holdings[Cargo::Repeat as usize].gone_by.is_some_and(|at| now < at)
    }

    pub fn clear_at(&self) -> Instant {
        self.clear_at.max(self.listen_until)
    }

    pub fn idle_at(&self) -> Instant {
        self.idle_at
    }

    /// Whether a frame that is given now needs a key-up of its own. One that comes during the TX
    /// tail is too late for the last.
    pub fn is_idle(&self, speed: &SpeedModel, now: Instant) -> bool {
        now + speed.likely_tx_tail() >= self.idle_at
    }

    pub fn add(
        &mut self,
        cargo: Cargo,
        bytes: usize,
        source: Option<Callsign>,
        speed: &SpeedModel,
        now: Instant,
    ) -> Mark {
        if self.has_had_pause(0, speed, now) {
            self.given_before_pause = self.given;
        }
        let held = self.bytes();
        let mut longer = speed.longest(held + bytes) - speed.longest(held);
        if matches!(cargo, Cargo::Short | Cargo::Repeat) {
            let untested =
                speed.longest_short(held + bytes).saturating_sub(speed.longest_short(held));
            longer = untested.max(speed.longest_short_frame());
        }
        self.clear_at = self.clear_at.max(now + CERTAIN_ACCESS) + longer;
        let keyup = if self.is_idle(speed, now) { speed.likely_keyup() } else { Duration::ZERO };
        self.idle_at = self.idle_at.max(now)
            + keyup
            + (speed.likely_byte() * bytes as u32).max(speed.least_frame());

        self.earliest_idle_at = self.earliest_idle_at.max(now) + speed.shortest(bytes);

        let start = self.given;
        self.given += bytes as u64;
        self.given_at = now;
        self.listen_until = now + speed.longest_foreign_frame();
        let earlier = match self.waiting {
            Some(waiting) if self.may_be_waiting(speed, now) => waiting.bytes.min(held),
            _ => 0,
        };
        self.waiting = Some(Waiting { since: now, bytes: earlier + bytes });
        let holding = &mut self.holdings[cargo as usize];
        holding.push(start..self.given);
        holding.gone_by = Some(self.clear_at + LONGEST_WAIT_FOR_CHANNEL);
        if let Some(source) = source {
            holding.note_source(source);
        }
        if cargo == Cargo::Queued && !speed.is_known() {
            // These were not held back, and are priced for the slowest channel. On a faster one the
            // account would grow for as long as they come.
            holding.remove_before(self.given.saturating_sub(LARGEST_QUEUE));
            self.clear_at = self.clear_at.min(now + LONGEST_WAIT_FOR_CHANNEL);
            self.idle_at = self.idle_at.min(self.clear_at);
        }
        Mark(self.given)
    }

    /// A slow cable is only now carrying a frame of `bytes` to the TNC.
    pub fn note_writing(&mut self, bytes: usize, speed: &SpeedModel, now: Instant) {
        self.clear_at = self.clear_at.max(now + CERTAIN_ACCESS + speed.longest(bytes));
    }

    /// The port is slower than it seemed, so what is held may take this much longer.
    pub fn lengthen(&mut self, by: Duration) {
        self.clear_at += by;
        self.holdings.iter_mut().filter_map(|it| it.gone_by.as_mut()).for_each(|at| *at += by);
    }

    pub fn expire(&mut self, now: Instant) {
        if now >= self.clear_at() {
            self.remove_before(self.given);
        }
        // On a busy channel our answers put `clear_at` off again and again, but not an old burst's end.
        for holding in &mut self.holdings {
            if holding.gone_by.is_some_and(|at| now >= at) {
                holding.remove_before(self.given);
            }
        }
    }

    /// An answer has shown that all up to `through` has gone out.
    pub fn confirm(&mut self, through: Mark, speed: &SpeedModel, now: Instant) {
        self.remove_before(through.0);
        self.reprice(speed, now);
    }

    fn remove_before(&mut self, place: u64) {
        self.holdings.iter_mut().for_each(|holding| holding.remove_before(place));
    }

    /// Brings the times forward for an account that has shrunk.
    fn reprice(&mut self, speed: &SpeedModel, now: Instant) {
        let held = self.bytes();
        let access = if held == 0 { Duration::ZERO } else { CERTAIN_ACCESS };
        self.clear_at = self.clear_at.min(now + access + self.longest(speed));
        self.idle_at = self.idle_at.min(now + speed.likely_byte() * held as u32);
    }

    pub fn note_heard(&mut self, frame: ChannelFrame, speed: &SpeedModel, now: Instant) {
        // Where each frame takes seconds, the one that is heard would by itself pass for a pause.
        let is_too_soon = speed.has_costly_frames() && now < self.idle_at + speed.least_frame() / 2;
        for cargo in [Cargo::Short, Cargo::Repeat, Cargo::Queued] {
            if self.bytes_of(cargo) > 0 && !is_too_soon && self.has_gone(cargo, frame, speed, now) {
                self.holdings[cargo as usize].remove_before(self.given);
                self.reprice(speed, now);
            }
        }
        // An invited frame that comes too soon clears nothing. But the one after our next grant is judged afresh, or
        // the account would only grow.
        if frame.is_invited || (!frame.follows_burst && self.has_had_pause(frame.bytes, speed, now))
        {
            self.given_before_pause = self.given;
        }
        self.heard_at = now;
        if self.bytes() > 0 && self.was_held_back_by(frame, speed, now) {
            let start = now.min(self.given_at + LONGEST_WAIT_FOR_CHANNEL);
            // After a long silence our frames have most likely gone. Counting each at the untimed rate again could then
            // keep a busy port from ever timing one.
            let is_waiting = self.may_be_waiting(speed, now);
            let longest =
                if is_waiting { self.longest(speed) } else { speed.longest(self.bytes()) };
            self.clear_at = self.clear_at.max(start + CERTAIN_ACCESS + longest);
            self.listen_until = start + speed.longest_foreign_frame();
            let bytes = self.waiting.map_or(0, |waiting| waiting.bytes);
            self.waiting = Some(Waiting { since: now, bytes });
        } else {
            self.waiting = None;
        }
    }

    /// Whether the time before `frame` shows that the frames of `cargo` have left.
    fn has_gone(
        &self,
        cargo: Cargo,
        frame: ChannelFrame,
        speed: &SpeedModel,
        now: Instant,
    ) -> bool {
        let is_reply = self.holdings[cargo as usize].is_answered_by(frame);
        if cargo == Cargo::Short && is_reply && self.has_crossed_cable(frame, speed, now) {
            return true;
        }
        // A station speaks when it has heard our grant or status, and all before that went first. A forger must
        // leave a true pause, in which the TNC most likely keys up, and cannot be lucky time after time.
        let follows_pause =
            self.heard_at <= self.given_at && self.has_had_pause(frame.bytes, speed, now);
        if frame.is_invited && cargo != Cargo::Queued && follows_pause {
            return true;
        }
        // The late answer may have been held up in our own cable, and so arrive while the repeat
        // that it caused is on the air.
        if cargo == Cargo::Repeat && is_reply {
            return false;
        }
        // Between two frames of a neighbour's burst, what seems to be a pause is a frame that was lost.
        if !is_reply && (frame.in_burst || frame.follows_burst) {
            return false;
        }
        // A frame of a burst to us may have been lost too. So a pause within such a burst counts
        // only if it is long enough for all that we hold, our own burst included.
        let is_doubtful = frame.in_burst && frame.follows_burst;
        let gone_before = if is_doubtful { 0 } else { self.bytes_of(Cargo::Burst) };
        let in_pause = self.bytes() - gone_before;
        let mut ours = speed.likely_byte() * in_pause as u32;
        // Answers pile up in the account of a port that is faster than it seems. But a TNC that has
        // had a clear channel for this long has keyed up, and it is silent again only once it is empty.
        if !is_doubtful && in_pause == self.bytes_of(Cargo::Short) {
            ours = ours.min(CERTAIN_ACCESS);
        }
        // On a channel that is slower than it seems, the frame itself would pass for a pause. Only
        // a burst to us has been timed.
        let byte =
            if is_reply && frame.in_burst { speed.likely_byte() } else { speed.longest_byte() };
        // So would any frame, if all frames take as long as those that have been heard.
        let may_be_fixed = frame.may_be_fixed && !speed.heard_frame().is_zero();
        let if_fixed = if may_be_fixed { speed.longest_short_frame() } else { Duration::ZERO };
        self.silence(now) >= LEAST_TURNAROUND + ours + (byte * frame.bytes as u32).max(if_fixed)
    }

    /// The time since a frame was last heard, or given to the TNC.
    fn silence(&self, now: Instant) -> Duration {
        now - self.heard_at.max(self.given_at)
    }

    /// Whether there has been time for all that the TNC has been given since the last such pause, and for so many
    /// `bytes` that have just been heard.
    fn has_had_pause(&self, bytes: usize, speed: &SpeedModel, now: Instant) -> bool {
        let ours = self.given_after(Mark(self.given_before_pause)).min(self.bytes());
        self.silence(now) >= LEAST_TURNAROUND + speed.cautious_byte() * (ours + bytes) as u32
    }

    /// Whether a station has spoken, been answered and spoken again in less time than a radio takes
    /// for one frame. Nothing waits in a cable.
    fn has_crossed_cable(&self, frame: ChannelFrame, speed: &SpeedModel, now: Instant) -> bool {
        let on_radio = speed.longest_byte().min(BYTE_AT_1200) * frame.bytes as u32;
        !speed.is_stated()
            && frame.previous_at.is_some_and(|previous| {
                self.given_at >= previous && now - previous < on_radio / CABLE_SPEEDUP
            })
    }

    /// Whether the TNC has yet to have a clear channel for long enough to send what it was last given.
    fn may_be_waiting(&self, speed: &SpeedModel, now: Instant) -> bool {
        // On a slow channel, most of that time may have gone on the frame that has just been heard.
        let access = CERTAIN_ACCESS.max(speed.longest_short_frame() * 3 / 2);
        self.waiting.is_some_and(|Waiting { since, bytes }| {
            now - since < access.max(speed.likely_byte() * bytes as u32 / ESTIMATE_SLACK)
        })
    }

    /// Whether the TNC may have been waiting for `frame` to end. A short frame that concerns us
    /// is more likely an answer, once the TNC has had time to send.
    fn was_held_back_by(&self, frame: ChannelFrame, speed: &SpeedModel, now: Instant) -> bool {
        let is_reply = self.holdings.iter().any(|holding| holding.is_answered_by(frame));
        let concerns_us = frame.is_our_own || (is_reply && !frame.in_burst);
        !concerns_us || self.may_be_waiting(speed, now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_invited_frame_clears_a_hubs_short_frames_only_after_a_pause_for_all_of_the_latest() {
        // At 300 bit/s, 330 bytes and a reply of 40 take 10 s.
        let held_after = |seconds| {
            let began = Instant::now();
            let (speed, mut backlog) = (SpeedModel::new(Some(300), began), Backlog::new(began));
            backlog.add(Cargo::Repeat, 330, None, &speed, began);
            let frame = ChannelFrame {
                destination: None,
                bytes: 40,
                in_burst: false,
                is_our_own: false,
                is_invited: true,
                may_be_fixed: false,
                previous_at: None,
                follows_burst: true,
            };
            backlog.note_heard(frame, &speed, began + Duration::from_secs(seconds));
            backlog.bytes()
        };
        assert_eq!([6, 10, 11].map(held_after), [330, 330, 0]);
    }
}
