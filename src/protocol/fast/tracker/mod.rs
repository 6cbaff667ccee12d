//! What a receiver has heard of the latest burst, and when that burst must be over.

#[cfg(test)]
mod tests;

use crate::{
    codec::files::fast::{Data, TurnNumber, layout::SYMBOL_LEN, offer::Features, status::Report},
    protocol::meter::Meter,
};
use std::time::{Duration, Instant};
use tracing::debug;

/// Allowance for a late frame.
const SLACK: Duration = Duration::from_millis(120);
/// The rest of a burst may take this share longer than the measured speed says.
const SPEED_ERROR: f64 = 0.03;
/// The shortest silence that counts as a stall. It is longer than a TNC takes to key up again.
const LEAST_STALL: Duration = Duration::from_secs(2);
/// On a clean path, a silence of this many frames is a stall, since one lost frame does not explain it.
const STALL_FRAMES: f64 = 2.5;
/// Long runs of losses are likely on a lossy path, so a stall takes this many more frames, times the gaps per frame.
const STALL_FRAMES_PER_GAP: f64 = 12.0;
/// A path is lossy if it has more than one gap in this many frames.
const LOSSY: u32 = 25;
/// A TNC that hands frames over this late delays each turn so much that we answer ahead of a burst's end.
const COSTLY_LATENESS: Duration = Duration::from_secs(1);
/// Frames whose lengths differ by less than this count as one size, since a frame's last zeros are trimmed.
const ALIKE: usize = 4;

/// A data packet that has arrived.
#[derive(Clone, Copy, Debug)]
struct HeardFrame {
    countdown: u8,
    /// On the air.
    bytes: usize,
}

#[derive(Clone, Copy, Debug, Default)]
struct Burst {
    turn: TurnNumber,
    heard: u8,
    gaps: u8,
    last: Option<HeardFrame>,
    longest_symbols: u8,
    /// When the burst should be over. It is answered then, if its last frame has not come.
    ends_at: Option<Instant>,
    /// When to tell the sender that the burst has stopped short, as happens when a TNC drops the rest.
    stalls_at: Option<Instant>,
    stall_reported: bool,
    /// It has been answered ahead of its last frames, which then need no answer.
    answered_ahead: bool,
}

#[derive(Clone, Copy, Debug, Default)]
struct Damage {
    packets: u8,
    longest: u16,
    /// It has been reported, so it is forgotten when the next burst begins.
    reported: bool,
}

/// Why an answer is due although nothing has asked for one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Silence {
    /// The burst has stopped well before its end.
    Stalled,
    Ended,
}

#[derive(Debug, Default)]
pub(super) struct BurstTracker {
    burst: Burst,
    /// Whether the previous burst's last frame arrived.
    previous_ended: bool,
    damage: Damage,
    /// The echo or token of the last packet.
    echo: u16,
    /// The air bytes of the longest recent frame.
    frame_bytes: usize,
    /// The first times frames that arrived in a row. The second also times across gaps, and is only
    /// a fallback, since a missing frame may never have been on the air.
    meters: [Meter; 2],
    /// The air time of a byte by the operator's bit rate, which serves until it is measured.
    stated_byte: Option<Duration>,
    /// When the first answer since the last data was given.
    answered_at: Option<Instant>,
    /// The shortest time from an answer to the next burst's first frame. No frame takes longer.
    reply_time: Option<Duration>,
    total_frames: u32,
    total_gaps: u32,
}

impl BurstTracker {
    pub fn new(stated_byte: Option<Duration>) -> Self {
        Self { stated_byte, ..Self::default() }
    }

    pub fn turn(&self) -> TurnNumber {
        self.burst.turn
    }

    pub fn has_heard_data(&self) -> bool {
        self.total_frames > 0
    }

    pub fn is_lossy(&self) -> bool {
        self.total_gaps.saturating_mul(LOSSY) > self.total_frames
    }

    pub fn byte_time(&self) -> Option<Duration> {
        self.meters.iter().find_map(Meter::byte_time)
    }

    /// Starts on a new burst, unless `turn` is the present one.
    pub fn enter(&mut self, turn: TurnNumber) {
        if turn != self.burst.turn {
            self.previous_ended = self.burst.last.is_some_and(|last| last.countdown == 0);
            self.burst = Burst { turn, ..Burst::default() };
            self.forget_reported_damage();
        }
    }

    fn forget_reported_damage(&mut self) {
        if self.damage.reported {
            self.damage = Damage::default();
        }
    }

    pub fn note_token(&mut self, token: u16) {
        self.echo = token;
        // A poll comes after the whole burst, so what has not arrived by now is lost.
        self.burst.answered_ahead = false;
    }

    pub fn note_damaged(&mut self, len: usize, now: Instant) {
        self.forget_reported_damage();
        self.damage.packets = self.damage.packets.saturating_add(1);
        self.damage.longest = self.damage.longest.max(len.try_into().unwrap_or(u16::MAX));
        // A damaged frame shows that the burst is still going on, so a stall is timed from now.
        self.burst.stalls_at = self.burst.stalls_at.and(self.stall_time()).map(|stall| now + stall);
    }

    /// Notes a packet of `bytes` on the air. Returns whether it ends the burst.
    pub fn note_data(&mut self, data: &Data, bytes: usize, now: Instant) -> bool {
        self.enter(data.turn);
        // A countdown that has not fallen marks a copy, such as a digipeater's.
        if self.burst.last.is_some_and(|last| last.countdown <= data.countdown) {
            return false;
        }
        self.measure(HeardFrame { countdown: data.countdown, bytes }, now);
        self.echo = data.echo();
        let symbols = u8::try_from(data.symbols.len().div_ceil(SYMBOL_LEN)).unwrap_or(u8::MAX);
        self.burst.longest_symbols = self.burst.longest_symbols.max(symbols);
        if self.burst.answered_ahead {
            return false;
        }
        if data.countdown > 0 {
            self.expect_more(data.countdown, now);
        }
        data.countdown == 0
    }

    fn measure(&mut self, frame: HeardFrame, now: Instant) {
        let before = self.burst.last.replace(frame);
        if let Some(answered) = self.answered_at.take()
            && before.is_none()
        {
            self.reply_time = Some(self.reply_time.unwrap_or(Duration::MAX).min(now - answered));
        }
        let frames = before.map_or(0, |before| usize::from(before.countdown - frame.countdown));
        // The missing frames' lengths are known only if the frames on both sides of the gap are of one size.
        let alike =
            before.is_some_and(|before| frames == 1 || before.bytes.abs_diff(frame.bytes) < ALIKE);
        for (meter, adjacent) in self.meters.iter_mut().zip([frames == 1, alike]) {
            meter.record(frame.bytes * frames, adjacent, now);
        }
        self.frame_bytes = frame.bytes.max(before.map_or(self.frame_bytes, |before| before.bytes));
        self.burst.heard += 1;
        self.burst.gaps += u8::from(frames > 1);
        self.total_frames = self.total_frames.saturating_add(1);
        self.total_gaps = self.total_gaps.saturating_add(u32::from(frames > 1));
    }

    fn measured_frame_time(&self) -> Option<Duration> {
        self.byte_time().or(self.stated_byte).map(|byte| byte * self.frame_bytes as u32)
    }

    /// The longest that a frame can take, by the sender's reply time. It stands in for the speed,
    /// which cannot be measured if the sender's TNC sends only one frame in each key-up.
    fn longest_frame_time(&self) -> Option<Duration> {
        self.reply_time.map(|time| time.max(LEAST_STALL))
    }

    fn lateness(&self) -> Duration {
        self.meters.iter().map(Meter::lateness).max().unwrap_or_default()
    }

    fn uncertainty(&self) -> Duration {
        let meter = self.meters.iter().find(|meter| meter.byte_time().is_some());
        meter.map_or(Duration::ZERO, Meter::uncertainty).max(self.lateness())
    }

    /// The silence that is too long for a run of ordinary losses.
    fn stall_time(&self) -> Option<Duration> {
        let gaps_per_frame = f64::from(self.total_gaps) / f64::from(self.total_frames.max(1));
        let frames = STALL_FRAMES + STALL_FRAMES_PER_GAP * gaps_per_frame;
        Some(self.measured_frame_time()?.mul_f64(frames).max(LEAST_STALL) + self.uncertainty())
    }

    fn expect_more(&mut self, frames: u8, now: Instant) {
        let Some(frame) = self.measured_frame_time() else {
            // The burst may outlast this guess. Then its later frames draw a second answer.
            self.burst.ends_at = self.longest_frame_time().map(|frame| now + frame);
            return;
        };
        let left = (frame * frames.into()).mul_f64(1.0 + SPEED_ERROR) + SLACK + self.uncertainty();
        self.burst.ends_at = Some(now + left);
        // An early status is worth sending only if the next burst can begin before this one's end.
        let reply = self.longest_frame_time().unwrap_or(LEAST_STALL);
        let stall =
            self.stall_time().filter(|&stall| !self.burst.stall_reported && stall + reply < left);
        self.burst.stalls_at = stall.map(|stall| now + stall);
    }

    /// How many packets are still to come, if the burst is worth answering ahead of them: our TNC
    /// hands frames over so late that the burst will be over before its next delivery. An answer
    /// that is queued now goes out as soon as the channel is clear.
    pub fn left_before_next_delivery(&self) -> Option<u8> {
        let lateness = self.lateness();
        let left = self.left();
        let soon = self.measured_frame_time()? * left.into() <= lateness;
        (soon && self.is_waiting() && self.previous_ended && lateness >= COSTLY_LATENESS)
            .then_some(left)
    }

    pub fn note_answering_ahead(&mut self) {
        self.burst.answered_ahead = true;
    }

    /// The symbols in the longest packet of the burst.
    pub fn longest_symbols(&self) -> u8 {
        self.burst.longest_symbols
    }

    /// The burst is being answered, so its end is no longer awaited.
    pub fn stop_waiting(&mut self) {
        self.burst.ends_at = None;
        self.burst.stalls_at = None;
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.burst.stalls_at.into_iter().chain(self.burst.ends_at).min()
    }

    pub fn check_silence(&mut self, now: Instant) -> Option<Silence> {
        if self.burst.ends_at.is_some_and(|at| now >= at) {
            debug!("the burst should be over, and its last frame has not come");
            return Some(Silence::Ended);
        }
        self.burst.stalls_at.take_if(|at| now >= *at)?;
        debug!("the burst has fallen silent well before its end");
        self.burst.stall_reported = true;
        Some(Silence::Stalled)
    }

    /// Whether more of the burst is still awaited.
    pub fn is_waiting(&self) -> bool {
        self.burst.ends_at.is_some()
    }

    pub fn heard(&self) -> u8 {
        self.burst.heard
    }

    /// The runs of lost packets after the first that arrived.
    pub fn gaps(&self) -> u8 {
        self.burst.gaps + u8::from(self.left() > 0 && !self.is_ahead())
    }

    fn is_ahead(&self) -> bool {
        self.burst.answered_ahead && self.left() > 0
    }

    fn left(&self) -> u8 {
        self.burst.last.map_or(0, |last| last.countdown)
    }

    pub fn report(&self, features: Features) -> Report {
        let Damage { packets: damaged, longest: cut, .. } = self.damage;
        Report {
            echo: self.echo,
            left: self.left(),
            ahead: self.is_ahead(),
            longest: self.burst.longest_symbols,
            damaged,
            cut,
            features,
            old_copy: None,
        }
    }

    pub fn note_answered(&mut self, now: Instant) {
        self.answered_at.get_or_insert(now);
        self.damage.reported = true;
    }
}
