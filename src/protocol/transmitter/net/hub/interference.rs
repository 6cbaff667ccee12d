//! Signs that a station which our sender cannot hear is trying to call us.
//!
//! While we are sent one burst after another, such a station's calls collide with the data, and we
//! never hear them. All that shows is the frames that they destroy.

use super::windows::Occasion;
use crate::codec::files::{
    fast::{Check, Data, layout::SYMBOL_LEN, status::Status},
    packet::Packet,
};
use std::time::{Duration, Instant};

/// Even at 300 bit/s, a burst's first frame arrives within this time of the status that drew it.
const FIRST_FRAME: Duration = Duration::from_secs(14);
/// A burst is judged this long after its end, unless it has been answered by then.
const LATE: Duration = Duration::from_millis(500);
/// On a path that loses less than one frame in so many, a lost first frame is more than bad luck.
const CLEAN: u32 = 14;
/// It takes so many frames to tell that half of a burst is lost.
const LEAST_BURST: u32 = 4;
/// After a sign that came to nothing, and at the start on a lossy path, signs are ignored for this long.
/// Looking for a caller takes about four seconds, and this keeps that to a thirtieth of the time.
const CALM: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    heard: u32,
    lost: u32,
}

#[derive(Debug, Default)]
pub(super) struct Interference {
    /// The index with which the next burst should begin.
    expected: Option<u16>,
    /// When that burst must be over, or counts as wholly lost if none of it has arrived.
    overdue_at: Option<Instant>,
    answered_at: Option<Instant>,
    countdown: Option<u8>,
    /// The data is for others too, so its sender is the one that they would be calling.
    is_shared: bool,
    /// The frames that were lost before the first that arrived.
    lost_at_start: u32,
    burst: Tally,
    /// All frames but those at the start of a burst, since `began`.
    path: Tally,
    began: Option<Instant>,
    last_sign: Option<(Occasion, Instant)>,
}

impl Interference {
    /// A new transfer begins.
    pub fn reset(&mut self) {
        *self = Self { last_sign: self.last_sign, ..Self::default() };
    }

    /// Notes a packet for us, which has taken about `airtime`.
    pub fn note_packet(&mut self, packet: &Packet, airtime: Duration, now: Instant) {
        let is_watched = self.overdue_at.take().is_some();
        match packet {
            Packet::Data(data) => {
                self.note_data(data);
                // The estimate of the speed may be only a guess, so the frames so far are timed too.
                let frames = self.lost_at_start + self.burst.lost + self.burst.heard;
                let frame = self.answered_at.map_or(airtime, |at| airtime.max((now - at) / frames));
                self.overdue_at = is_watched.then(|| now + frame * data.countdown.into() + LATE);
            }
            _ if packet.is_call() || packet.part_offer().is_some() => self.reset(),
            _ => {}
        }
    }

    fn note_data(&mut self, data: &Data) {
        self.is_shared = matches!(data.check, Check::Shared { .. });
        let symbols = data.symbols.len().div_ceil(SYMBOL_LEN).max(1) as u16;
        if let Some(skipped) = self.expected.take().and_then(|next| data.index.checked_sub(next)) {
            self.lost_at_start = ((skipped + symbols / 2) / symbols).into();
        }
        let before = self.countdown.replace(data.countdown);
        self.burst.lost += u32::from(before.map_or(0, |it| it.saturating_sub(data.countdown + 1)));
        self.burst.heard += 1;
    }

    /// Judges the burst that `status` answers. If its sender `is_prompt`, the next must follow at once.
    pub fn note_status(
        &mut self,
        status: &Status,
        is_prompt: bool,
        now: Instant,
    ) -> Option<Occasion> {
        if self.is_shared {
            return None;
        }
        let is_wrecked = self.is_wrecked();
        let lost_at_end = u32::from(self.countdown.take().unwrap_or(0));
        let lost_at_start = std::mem::take(&mut self.lost_at_start);
        let Tally { heard, lost } = std::mem::take(&mut self.burst);
        self.path.heard += heard;
        self.path.lost += lost + lost_at_end;
        // A sender goes on after the frames that it has sent, whether or not the last of them arrived.
        self.expected = (lost_at_end == 0).then_some(status.stocks[0].next);
        self.overdue_at = is_prompt.then_some(now + FIRST_FRAME);
        self.answered_at = Some(now);

        let is_clean = self.path.lost * CLEAN <= self.path.heard;
        let has_run_long = now - *self.began.get_or_insert(now) >= CALM;
        let is_suspicious = lost_at_start > 0 && (is_clean || has_run_long);
        match (is_wrecked || lost_at_start > 1, is_wrecked || is_suspicious) {
            (true, true) => self.believe(Occasion::Wreck, now),
            (false, true) => self.believe(Occasion::Suspicion, now),
            (_, false) => None,
        }
    }

    /// Whether more than half of the burst is lost, if no more of it arrives.
    fn is_wrecked(&self) -> bool {
        let lost = self.lost_at_start + self.burst.lost + u32::from(self.countdown.unwrap_or(0));
        self.burst.heard + lost >= LEAST_BURST && lost > self.burst.heard
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.overdue_at
    }

    /// Looks whether a burst that has not been answered is lost by `now`.
    pub fn check_silence(&mut self, now: Instant) -> Option<Occasion> {
        self.overdue_at.take_if(|at| now >= *at)?;
        let is_lost = self.burst.heard == 0 || (self.is_wrecked() && !self.is_shared);
        if is_lost { self.believe(Occasion::Wreck, now) } else { None }
    }

    /// Gives back `sign`, unless one as strong has lately come to nothing.
    pub fn believe(&mut self, sign: Occasion, now: Instant) -> Option<Occasion> {
        let is_worn = |&(last, at): &(Occasion, Instant)| sign <= last && now - at < CALM;
        if self.last_sign.as_ref().is_some_and(is_worn) {
            return None;
        }
        self.last_sign = Some((sign, now));
        Some(sign)
    }

    /// A caller has been found, so the next sign is worth heeding too.
    pub fn note_caller(&mut self) {
        self.last_sign = None;
    }
}
