//! Signs that a station which our sender cannot hear is trying to call us.
//!
//! While we are sent one burst after another, such a station's calls collide with the data, and we
//! never hear them. All that shows is the frames that they destroy.

use super::windows::Occasion;
use crate::codec::files::{
    fast::{Check, Data, MAX_BURST, TurnNumber, layout::SYMBOL_LEN, status::Status},
    packet::Packet,
};
use std::time::{Duration, Instant};

/// Even at 300 bit/s, a burst's second frame arrives within this time of the status that drew it.
const FIRST_FRAME: Duration = Duration::from_secs(18);
/// On a slower modem, repeats and their answers may be ahead of it. It then gets the time of so many frames.
const FRAMES_BEFORE_FIRST: u32 = 9;
/// A burst is judged this long after its end, unless it has been answered by then.
const LATE: Duration = Duration::from_millis(500);
/// Losses are more than bad luck if the path's noise would bring them with no more than this chance.
const BAD_LUCK: f64 = 0.01;
/// The same for losses over several bursts, which have many ways to add up, and which open a wider window.
const WORSE_LUCK: f64 = 0.003;
/// The last of those bursts must have lost more than noise takes with this chance. Otherwise, on a noisy path, one
/// unlucky start would make any later loss look like a crowd.
const COMMON_LUCK: f64 = 0.15;
/// Until more is known, a path is taken to have lost one of so many frames.
const PRIOR_FRAMES: u32 = 10;
/// From this loss on, the few frames that one call destroys cannot be told from noise.
const NOISY: f64 = 0.15;
/// It takes so many frames to tell that most of a burst is lost.
const LEAST_BURST: u32 = 4;
/// So many lost frames at the starts of two or more bursts in a row suggest a crowd, which a narrow window has
/// not let in.
const LOST_TO_A_CROWD: u32 = 3;
/// A call destroys no more frames than this in a row. A longer gap is a fade, or a crowd that wrecks the burst.
const LONGEST_CALL: u32 = 6;
/// After a sign that came to nothing, signs are ignored for this long.
/// At 1200 bit/s looking for a caller takes up to about ten seconds, a tenth of this.
const CALM: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    heard: u32,
    lost: u32,
    /// The runs of lost frames, and the length of the longest.
    gaps: u32,
    longest_gap: u32,
}

impl Tally {
    /// How often a frame is lost after one that was heard. Where noise is all there is, that is the loss,
    /// and a caller's own damage adds little to it.
    fn loss_by_gaps(self) -> f64 {
        f64::from(self.gaps + 1) / f64::from(self.heard + PRIOR_FRAMES)
    }

    fn is_quiet(self) -> bool {
        self.loss_by_gaps() < NOISY
    }

    /// The chance that noise takes a frame. On a noisy path, counting every frame shows that in half the time.
    fn loss(self) -> f64 {
        let by_frames = f64::from(self.lost + 1) / f64::from(self.heard + self.lost + PRIOR_FRAMES);
        if self.is_quiet() { self.loss_by_gaps() } else { by_frames }
    }

    /// The chance that a path with this record loses at least `lost` of so many `frames`.
    fn chance_of_losing(self, lost: u32, frames: u32) -> f64 {
        let loss = self.loss();
        let exactly = |k: u32| {
            let ways: f64 = (0..k).map(|i| f64::from(frames - i) / f64::from(i + 1)).product();
            ways * loss.powf(k.into()) * (1.0 - loss).powf((frames - k).into())
        };
        (lost..=frames).map(exactly).sum()
    }
}

#[derive(Debug, Default)]
pub(super) struct Interference {
    /// The index with which the next burst should begin.
    expected: Option<u16>,
    /// The symbols in the latest frame, and whether the last burst has lost its last frame.
    frame_symbols: u16,
    is_end_lost: bool,
    /// The most frames of a burst that has arrived to its end.
    longest_whole: u32,
    /// When that burst must be over, or counts as wholly lost if none of it has arrived.
    overdue_at: Option<Instant>,
    answered_at: Option<Instant>,
    countdown: Option<u8>,
    /// The turn and the countdown of the latest frame. A long gap draws a status, after which its burst may go on.
    latest: Option<(TurnNumber, u8)>,
    /// The data is for others too, so its sender is the one that they would be calling.
    is_shared: bool,
    /// Other stations' data has been heard since the last status, and may have collided with the burst.
    has_heard_neighbour: bool,
    /// The frames that were lost before the first that arrived.
    lost_at_start: u32,
    /// Those of the bursts before it, back to the last that began whole.
    lost_at_earlier_starts: u32,
    burst: Tally,
    /// All frames but those at either end of a burst.
    path: Tally,
    last_sign: Option<(Occasion, Instant)>,
}

impl Interference {
    /// Stops watching the present burst, since a net has opened or closed. If none of it has come, it is still
    /// expected: the callers that a net has not found protest against it.
    pub fn reset(&mut self) {
        let Self { path, longest_whole, last_sign, expected, is_end_lost, .. } = *self;
        let lost_at_earlier_starts =
            if expected.is_some() { self.lost_at_earlier_starts } else { 0 };
        *self = Self {
            path,
            longest_whole,
            last_sign,
            expected,
            is_end_lost,
            lost_at_earlier_starts,
            ..Self::default()
        };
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
            // A collision leaves nothing of a frame, so this one has been harmed by a TNC or a cable.
            Packet::Damaged { .. } => self.expected = None,
            _ if packet.is_call() => *self = Self { last_sign: self.last_sign, ..Self::default() },
            _ if packet.part_offer().is_some() => {
                self.expected = None;
                self.reset()
            }
            _ => {}
        }
    }

    fn note_data(&mut self, data: &Data) {
        self.is_shared = matches!(data.check, Check::Shared { .. });
        let symbols = data.symbols.len().div_ceil(SYMBOL_LEN).max(1) as u16;
        self.frame_symbols = symbols;
        if let Some(skipped) = self.expected.take().and_then(|next| data.index.checked_sub(next)) {
            self.lost_at_start = ((skipped + symbols / 2) / symbols).min(MAX_BURST as u16).into();
        }
        let latest = self.latest.replace((data.turn, data.countdown));
        let resumed = latest.filter(|&(turn, _)| turn == data.turn).map(|(_, countdown)| countdown);
        let before = self.countdown.replace(data.countdown).or(resumed);
        let gap = u32::from(before.map_or(0, |it| it.saturating_sub(data.countdown + 1)));
        self.burst.lost += gap;
        self.burst.gaps += u32::from(gap > 0);
        self.burst.longest_gap = self.burst.longest_gap.max(gap);
        self.burst.heard += 1;
    }

    /// Judges the burst that `status` answers. If its sender `is_prompt`, the next must follow at once. A `frame` takes
    /// no longer than this, as far as that has been heard.
    pub fn note_status(
        &mut self,
        status: &Status,
        is_prompt: bool,
        frame: Duration,
        now: Instant,
    ) -> Option<Occasion> {
        if self.is_shared {
            return None;
        }
        let is_wrecked = self.is_wrecked();
        let lost_at_end = u32::from(self.countdown.take().unwrap_or(0));
        let lost_at_start = std::mem::take(&mut self.lost_at_start);
        let heard = self.burst.heard;
        let is_holed = self.take_holes(lost_at_start, lost_at_end);
        if self.answered_at.replace(now).is_none() || heard > 0 {
            let unheard = u32::from(self.frame_symbols) * lost_at_end;
            let next = (u32::from(status.stocks[0].next) + unheard).try_into().ok();
            self.expected = if lost_at_end == 0 || self.path.is_quiet() { next } else { None };
            self.is_end_lost = lost_at_end > 0;
        }
        // If a burst's end is lost, there is no knowing when the next begins: a sender whose TNC has cut it off takes
        // those frames to be still waiting there.
        self.overdue_at = (is_prompt && self.expected.is_some() && !self.is_end_lost)
            .then_some(now + FIRST_FRAME.max(frame * FRAMES_BEFORE_FIRST));

        let in_a_row =
            if lost_at_start > 0 { self.lost_at_earlier_starts + lost_at_start } else { 0 };
        self.lost_at_earlier_starts = in_a_row.min(MAX_BURST as u32);
        let luck = self.path.chance_of_losing(in_a_row, in_a_row);
        // A caller knocks on two frames, since noise often takes one.
        let is_telling = in_a_row > 1 && luck <= BAD_LUCK;
        let is_crowd = in_a_row >= LOST_TO_A_CROWD.max(lost_at_start + 1)
            && luck <= WORSE_LUCK
            && self.path.chance_of_losing(lost_at_start, lost_at_start) <= COMMON_LUCK;
        if std::mem::take(&mut self.has_heard_neighbour) {
            None
        } else if is_wrecked || is_crowd {
            self.believe(Occasion::Wreck, now)
        } else if is_telling || is_holed {
            // An urgent caller knocks on more frames, and is heeded even after a sign that came to nothing.
            let is_insistent =
                (LOST_TO_A_CROWD..=LONGEST_CALL).contains(&lost_at_start) && luck <= WORSE_LUCK;
            let sign = self.believe(Occasion::Suspicion, now);
            if sign.is_none() && is_insistent { self.believe(Occasion::Wreck, now) } else { sign }
        } else {
            None
        }
    }

    /// Adds the burst to the path's record, and returns whether it has lost more after its start than noise explains.
    /// A caller that has yet to hear us does not know when to knock, so its calls fall anywhere.
    fn take_holes(&mut self, lost_at_start: u32, lost_at_end: u32) -> bool {
        let Tally { heard, lost, gaps, longest_gap } = std::mem::take(&mut self.burst);
        // A TNC with a short queue or a time-out timer takes a burst's end too, unless it has passed one as long.
        let frames = lost_at_start + heard + lost + lost_at_end;
        let gap = longest_gap.max(if frames <= self.longest_whole { lost_at_end } else { 0 });
        if lost_at_end == 0 {
            self.longest_whole = self.longest_whole.max(frames);
        }
        let is_long =
            gap > 1 && self.path.chance_of_losing(gap, gap) * f64::from(heard) <= BAD_LUCK;
        let are_many = lost > 1 && self.path.chance_of_losing(lost, heard + lost) <= BAD_LUCK;
        self.path.heard += heard;
        self.path.lost += lost;
        self.path.gaps += gaps;
        // The burst's own gaps count here, or the first on a noisy path would be judged against no noise at all.
        (is_long || are_many) && gap <= LONGEST_CALL && self.path.is_quiet()
    }

    /// Whether the burst's start and over two thirds of it are lost, and more than noise explains. Its end is left
    /// out, since that is what a TNC with a short queue or a time-out timer cuts off.
    fn is_wrecked(&self) -> bool {
        let lost = self.lost_at_start + self.burst.lost;
        let frames = self.burst.heard + lost;
        frames >= LEAST_BURST
            && self.lost_at_start > 0
            && lost > self.burst.heard * 2
            && self.path.chance_of_losing(lost, frames) <= BAD_LUCK
    }

    /// Another station has been heard, for which our sender may be waiting.
    pub fn note_other_traffic(&mut self, packet: &Packet) {
        self.overdue_at = None;
        self.has_heard_neighbour |= packet.is_data();
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.overdue_at
    }

    /// Looks whether a burst that has not been answered is lost by `now`.
    pub fn check_silence(&mut self, now: Instant) -> Option<Occasion> {
        self.overdue_at.take_if(|at| now >= *at)?;
        let is_lost = self.burst.heard == 0
            || (self.is_wrecked() && !self.is_shared && !self.has_heard_neighbour);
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

    /// A caller has been found. So the losses were not noise, and the next sign is worth heeding too.
    pub fn note_caller(&mut self) {
        self.path = Tally::default();
        self.last_sign = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The sign that the last of some bursts of 40 frames gives. Each loses so many at its start, then every `nth`.
    fn sign(lost_at_starts: &[u8], nth: u8) -> Option<Occasion> {
        let (mut interference, mut status, now) =
            (Interference::default(), Status::default(), Instant::now());
        let mut sign = interference.note_status(&status, true, Duration::ZERO, now);
        for &lost in lost_at_starts {
            for place in (lost..40).filter(|place| place % nth != nth - 2) {
                let data = Data {
                    tag: 0,
                    countdown: 39 - place,
                    turn: TurnNumber::default(),
                    block: 0,
                    index: status.stocks[0].next + u16::from(place),
                    symbols: vec![1; SYMBOL_LEN].into(),
                    check: Check::Long,
                };
                interference.note_packet(&Packet::Data(data), Duration::ZERO, now);
            }
            status.stocks[0].next += 40;
            sign = interference.note_status(&status, true, Duration::ZERO, now);
        }
        sign
    }

    #[test]
    fn a_callers_own_damage_does_not_pass_for_noise() {
        let [once, scattered] =
            [1, 5].map(|gaps| Tally { heard: 30, lost: 10, gaps, longest_gap: 0 });
        assert_eq!([once.loss(), scattered.loss()], [0.05, 0.22]);
    }

    #[test]
    fn lost_starts_in_a_row_show_a_crowd_only_where_noise_does_not_explain_the_last() {
        assert_eq!(sign(&[4, 1], 40), Some(Occasion::Wreck));
        assert_eq!(sign(&[4, 1], 4), None);
    }
}
