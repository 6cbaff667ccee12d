//! What the equipment on a path can take: how many frames in a burst, and how long a frame.
//!
//! Each is a [`Limit`]. This file turns what a status says about a burst into their trials.

use super::OfferedFile;
use crate::{
    codec::files::{
        checked::LONG_CHECK_LEN,
        fast::{Check, DATA_HEADER_LEN, Version, layout::SYMBOL_LEN},
    },
    protocol::{
        Lesson,
        limit::{Finding, Limit, Trial},
    },
};
use tracing::debug;

/// However clean a path has seemed, the loss of one frame is given this chance, since a few
/// bursts cannot show that it is less.
const LEAST_NOISE: f64 = 0.25;
/// The chance that a fade covers the end of a burst, on a path that fades a tenth of the time.
const FADE: f64 = 0.1;
/// A burst of which nothing arrives is as likely to have met a fade or a collision as a limit.
const BLANK_LUCK: f64 = 0.5;
/// So many bursts in a row that stop short of what once passed mean that the path has changed.
const SHORTFALLS_TO_RETREAT: usize = 3;
/// Pacing keeps one frame waiting behind the one on the air, so it needs a TNC that holds two.
const LEAST_PACED_QUEUE: usize = 2;
/// A TNC that takes nothing while it is keyed drops half of a paced burst. Losing this much more
/// than noise explains is taken for that.
const PACING_LOSS: f64 = 0.3;
/// Frames of eight symbols are no longer than the classic protocol's, which nearly all equipment carries.
const USUAL_SYMBOLS: usize = 8;
/// Bursts in a row of which nothing arrives, after which frames are made shorter: if none of that
/// length has ever arrived, and if one has.
const BLANKS_IF_UNPROVEN: u32 = 2;
const BLANKS_IF_PROVEN: u32 = 4;
/// A cable loses a byte or two. A frame that lacks more has been cut.
const LEAST_CUT: usize = 3;

/// What became of a burst.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Fate {
    pub frames: usize,
    /// The place in the burst of the last frame that arrived, counting from 1.
    pub reached: usize,
    pub heard: usize,
    /// The mean length of its frames on the air.
    pub frame_bytes: usize,
    /// The symbols in the longest frame that was sent, and in the longest that arrived.
    pub longest_sent: usize,
    pub longest_heard: usize,
    /// How many frames were of the longest size.
    pub probes: usize,
    /// The length of the longest frame that arrived damaged, if any did.
    pub damaged_len: Option<usize>,
    pub punctuality: Punctuality,
    /// The share of such frames that noise has been taking.
    pub noise: f64,
    /// How many frames take as long as a turnaround.
    pub turnaround_frames: usize,
    pub digipeated: bool,
}

impl Fate {
    /// The share of frames that noise takes. On a new path this burst is most of what is known.
    fn loss(&self) -> f64 {
        self.noise.max(1.0 - self.heard as f64 / self.reached.max(1) as f64)
    }

    /// The chance that noise took every frame of the longest size.
    fn probe_luck(&self) -> f64 {
        let others = self.reached.saturating_sub(self.probes);
        let loss = if self.heard == 0 {
            BLANK_LUCK
        } else {
            1.0 - self.heard as f64 / others.max(self.heard) as f64
        };
        let probes = if self.heard == 0 { 1 } else { self.probes };
        loss.max(self.noise).max(LEAST_NOISE).powi(probes as i32).max(FADE)
    }

    /// A test must be too long for `noise` to take, and outlast the wait for the channel if it is paced.
    fn test_step(&self, noise: f64) -> usize {
        let telling = if noise > 0.0 {
            FADE.log(noise.clamp(LEAST_NOISE, 1.0 - FADE)).ceil() as usize
        } else {
            1
        };
        telling.max(self.turnaround_frames)
    }
}

/// When a burst was answered, compared with its air time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Punctuality {
    /// It cannot have gone out whole, so our own TNC has dropped the rest.
    Early,
    #[default]
    OnTime,
    /// It may have gone out in pieces.
    Late,
}

/// How the TNC is given a burst.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Feeding {
    AtOnce,
    /// As it goes out, since the TNC may hold only `queue` frames. `noise` is as it was before.
    Paced {
        queue: usize,
        noise: f64,
    },
    /// At once again, since much of a paced burst was lost.
    PacingFailed,
}

#[derive(Clone, Debug)]
pub(super) struct Limits {
    frames: Limit,
    /// The most bytes that have got through in a burst.
    passed_bytes: usize,
    feeding: Feeding,
    /// How far the latest bursts got, for as long as each stopped short of what once passed.
    shortfalls: Vec<usize>,
    symbols: Limit,
    longest_heard: usize,
    /// Bursts in a row of which nothing arrived.
    blanks: u32,
    damage_seen: bool,
}

impl Limits {
    pub fn new(offered: &OfferedFile, version: Version) -> Self {
        let full = usize::from(offered.frame_symbols(DATA_HEADER_LEN));
        let expected = match version {
            // Its statuses do not say which frames arrived, so a probe would tell little.
            Version::One => full,
            Version::Two => USUAL_SYMBOLS.min(full - 1),
        };
        Self {
            frames: Limit::new(0),
            passed_bytes: 0,
            feeding: Feeding::AtOnce,
            shortfalls: Vec::new(),
            symbols: Limit::new(expected),
            longest_heard: 0,
            blanks: 0,
            damage_seen: false,
        }
    }

    pub fn max_frames(&self) -> usize {
        self.frames.ceiling()
    }

    /// After a burst of which nothing arrived no longer frame is probed, since the probe may be
    /// the only frame that the TNC sends.
    pub fn max_symbols(&self) -> usize {
        if self.blanks > 0 { self.symbols.passed().max(1) } else { self.symbols.ceiling() }
    }

    /// The limit on the symbols in a frame.
    pub fn symbols(&self) -> &Limit {
        &self.symbols
    }

    /// The frames that the TNC is thought to hold, if it must be paced.
    pub fn paced_queue(&self) -> Option<usize> {
        let Feeding::Paced { queue, .. } = self.feeding else { return None };
        Some(queue)
    }

    /// Whether data has arrived on this path.
    pub fn has_carried_data(&self) -> bool {
        self.longest_heard > 0
    }

    /// Whether so little is arriving that a long burst would be wasted.
    pub fn is_failing(&self) -> bool {
        self.blanks > u32::from(self.has_carried_data())
    }

    /// The short check will do until the first sign of damage.
    pub fn check(&self) -> Check {
        if self.damage_seen { Check::Long } else { Check::Short }
    }

    /// Whether the end of the burst may have been lost to a limit, rather than to noise.
    pub fn explains_tail(&self) -> bool {
        self.frames.is_binding()
    }

    /// Notes that the last frame of a burst of so many has arrived.
    pub fn record_whole(&mut self, frames: usize) {
        if frames > self.frames.passed() {
            self.frames.record(Trial { tried: frames, passed: frames, luck: 1.0, test_step: 1 });
        }
    }

    /// Returns what the operator should be told.
    pub fn record(&mut self, fate: &Fate) -> Vec<Lesson> {
        self.blanks = if fate.heard == 0 { self.blanks + 1 } else { 0 };
        [self.record_length(fate), self.record_frames(fate)].into_iter().flatten().collect()
    }

    fn record_length(&mut self, fate: &Fate) -> Option<Lesson> {
        self.longest_heard = self.longest_heard.max(fate.longest_heard);
        let first_damage =
            fate.damaged_len.is_some() && !std::mem::replace(&mut self.damage_seen, true);
        let (tried, passed) = (fate.longest_sent, fate.longest_heard);
        let cut = fate.damaged_len.filter(|&len| {
            len + LEAST_CUT <= DATA_HEADER_LEN + tried * SYMBOL_LEN
                && len >= passed * SYMBOL_LEN
                && passed < tried
        });
        let expected = self.symbols.passed();
        let blanks_allowed =
            if self.longest_heard >= expected { BLANKS_IF_PROVEN } else { BLANKS_IF_UNPROVEN };
        let finding = if let Some(len) = cut {
            debug!("frames arrive cut to {len} bytes of information");
            self.symbols
                .impose((len.saturating_sub(DATA_HEADER_LEN + LONG_CHECK_LEN) / SYMBOL_LEN).max(1))
        } else if self.blanks >= blanks_allowed {
            // Longer frames are still probed, so a run of fades does no lasting harm.
            let shorter = (expected.min(tried) * 3 / 4).max(1);
            debug!("polls get through and data does not; trying {shorter} symbols in a frame");
            self.symbols = Limit::new(shorter);
            Finding::Nothing
        } else {
            self.symbols.record(Trial { tried, passed, luck: fate.probe_luck(), test_step: 1 })
        };
        if finding != Finding::Nothing {
            debug!("a limit of {} symbols in a frame: {finding:?}", self.symbols.passed());
        }
        let paclen = DATA_HEADER_LEN + LONG_CHECK_LEN + self.symbols.passed() * SYMBOL_LEN;
        match finding {
            Finding::Confirmed => Some(Lesson::FrameLength { paclen }),
            _ => first_damage.then_some(Lesson::Damage),
        }
    }

    fn record_frames(&mut self, fate: &Fate) -> Option<Lesson> {
        if fate.heard < fate.reached.max(1) {
            self.frames.doubt();
        }
        // A burst of which nothing arrived says nothing about its length.
        if fate.heard == 0 {
            return None;
        }
        let finding = self.judge_pacing(fate).unwrap_or_else(|| self.judge_tail(fate));
        let passed = self.frames.passed();
        if finding != Finding::Nothing {
            debug!(
                "frame {} of {} was the last heard; a limit of {passed} frames: {finding:?}",
                fate.reached, fate.frames
            );
        }
        match (finding, self.feeding) {
            (Finding::Suspected, Feeding::AtOnce)
            | (Finding::DueForTest, Feeding::AtOnce | Feeding::PacingFailed) => {
                self.try_pacing(fate)
            }
            (Finding::Confirmed | Finding::Upheld, feeding) => {
                if matches!(feeding, Feeding::Paced { queue, .. } if passed <= queue + 1) {
                    debug!("pacing gets no further, so the limit is not our TNC's queue");
                    self.feeding = Feeding::AtOnce;
                }
                (finding == Finding::Confirmed).then_some(Lesson::BurstLength { frames: passed })
            }
            _ => None,
        }
    }

    /// The limit may be only our TNC's queue, which pacing overcomes at no cost.
    fn try_pacing(&mut self, fate: &Fate) -> Option<Lesson> {
        let (queue, early) = (self.frames.passed(), fate.punctuality == Punctuality::Early);
        // A digipeater would take any break in a paced burst for its end.
        if queue < LEAST_PACED_QUEUE || (fate.digipeated && !early) {
            return None;
        }
        debug!("our TNC may hold only {queue} frames; pacing the next burst");
        self.feeding = Feeding::Paced { queue, noise: fate.noise };
        early.then(|| {
            self.frames = Limit::new(queue);
            Lesson::SmallQueue { frames: queue }
        })
    }

    /// Ends pacing if it does harm. Returns a finding if that settles the limit.
    fn judge_pacing(&mut self, fate: &Fate) -> Option<Finding> {
        let Feeding::Paced { queue, noise } = self.feeding else { return None };
        // Some frames overflow while the TNC waits for the channel, however well it is paced.
        let lost = fate.reached.saturating_sub(fate.heard + fate.turnaround_frames);
        if fate.reached > queue && lost as f64 > fate.reached as f64 * (noise + PACING_LOSS) {
            debug!(
                "only {} of {} paced frames arrived; back to {queue} at once",
                fate.heard, fate.reached
            );
            self.feeding = Feeding::PacingFailed;
            // Heavy noise looks the same, so the limit must still show itself without pacing.
            return Some(self.frames.suspect(queue, fate.test_step(fate.loss())));
        }
        if fate.punctuality == Punctuality::Late && fate.reached == fate.frames {
            debug!("the paced burst went out in pieces; the TNC gets the next at once");
            self.feeding = Feeding::AtOnce;
        }
        None
    }

    fn judge_tail(&mut self, fate: &Fate) -> Finding {
        // The gaps in a paced burst may be the TNC's doing.
        let measured = if self.paced_queue().is_some() { fate.noise } else { fate.loss() };
        let noise = measured.clamp(LEAST_NOISE, 1.0 - FADE);
        let luck = |lost: usize| noise.powi(lost as i32).max(FADE);
        if fate.reached < self.frames.passed() && luck(fate.frames - fate.reached) <= FADE {
            // A fade does not shorten our transmission, so one shortfall that does is enough.
            if fate.punctuality == Punctuality::Early {
                self.shortfalls = vec![fate.reached; SHORTFALLS_TO_RETREAT];
            } else {
                self.shortfalls.push(fate.reached);
            }
        } else {
            self.shortfalls.clear();
        }
        if self.shortfalls.len() >= SHORTFALLS_TO_RETREAT {
            debug!("bursts stop short of what once passed; learning the limit afresh");
            self.frames = Limit::new(self.shortfalls.drain(..).max().unwrap_or(0));
        }
        let test_step = fate.test_step(measured);
        self.passed_bytes = self.passed_bytes.max(fate.reached * fate.frame_bytes);
        // The limit may be one of time, and then fewer of these frames pass than of shorter ones.
        let fitting = self.passed_bytes / fate.frame_bytes.max(1);
        let telling = self.frames.is_binding() || luck(fate.frames - fate.reached) <= FADE;
        if telling && fitting < self.frames.passed().min(fate.frames) {
            return self.frames.suspect(fitting, test_step);
        }
        let beyond = fate.frames.saturating_sub(fate.reached.max(self.frames.passed()));
        self.frames.record(Trial {
            tried: fate.frames,
            passed: fate.reached,
            luck: luck(beyond),
            test_step,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::testing::offered;

    fn limits() -> Limits {
        Limits::new(&offered(100_000), Version::Two)
    }

    /// Full frames, of which the first `reached` arrived.
    fn burst(frames: usize, reached: usize) -> Fate {
        Fate {
            frames,
            reached,
            heard: reached,
            longest_sent: 9,
            longest_heard: 9,
            frame_bytes: 275,
            probes: 1,
            ..Fate::default()
        }
    }

    #[test]
    fn a_tail_that_is_lost_twice_at_one_place_is_a_limit() {
        let mut limits = limits();
        assert_eq!((limits.record(&burst(14, 7)), limits.max_frames()), (vec![], 8));
        assert_eq!(limits.record(&burst(8, 7)), [Lesson::BurstLength { frames: 7 }]);
        assert_eq!((limits.max_frames(), limits.paced_queue()), (7, None));
    }

    #[test]
    fn a_limit_of_time_passes_fewer_frames_once_they_are_longer() {
        let mut limits = limits();
        for fate in [Fate { frame_bytes: 250, ..burst(8, 8) }, burst(14, 7), burst(8, 7)] {
            limits.record(&fate);
        }
        assert_eq!(limits.max_frames(), 7);
    }

    #[test]
    fn a_tail_that_is_lost_once_is_a_fade() {
        let mut limits = limits();
        assert_eq!([limits.record(&burst(14, 7)), limits.record(&burst(9, 9))], [[], []]);
        assert_eq!(limits.max_frames(), usize::MAX);
    }

    #[test]
    fn on_a_noisy_path_a_short_tail_is_no_cause_for_suspicion() {
        let mut limits = limits();
        limits.record(&Fate { noise: 0.5, ..burst(14, 12) });
        assert_eq!(limits.max_frames(), usize::MAX);
    }

    #[test]
    fn a_small_queue_that_a_long_bursts_paced_end_has_hidden_shows_in_the_next() {
        let mut limits = limits();
        limits.record(&Fate { heard: 37, ..burst(128, 128) });
        let lessons = limits.record(&Fate { punctuality: Punctuality::Early, ..burst(96, 2) });
        assert_eq!(lessons, [Lesson::SmallQueue { frames: 2 }]);
    }

    #[test]
    fn an_early_answer_means_a_small_queue_and_pacing_at_full_length() {
        let mut limits = limits();
        let lessons = limits.record(&Fate { punctuality: Punctuality::Early, ..burst(60, 16) });
        assert_eq!(lessons, [Lesson::SmallQueue { frames: 16 }]);
        assert_eq!((limits.max_frames(), limits.paced_queue()), (usize::MAX, Some(16)));
    }

    #[test]
    fn pacing_is_given_up_for_a_tnc_that_takes_nothing_while_keyed() {
        let mut limits = limits();
        limits.record(&Fate { punctuality: Punctuality::Early, ..burst(14, 3) });
        limits.record(&Fate { heard: 7, ..burst(14, 14) });
        assert_eq!(limits.record(&burst(7, 3)), [Lesson::BurstLength { frames: 3 }]);
        assert_eq!((limits.max_frames(), limits.paced_queue()), (3, None));
    }

    #[test]
    fn heavy_noise_in_a_paced_burst_is_not_taken_for_a_limit() {
        let mut limits = limits();
        for fate in
            [burst(6, 3), Fate { heard: 7, ..burst(14, 14) }, Fate { heard: 4, ..burst(7, 7) }]
        {
            assert_eq!(limits.record(&fate), []);
        }
        assert_eq!((limits.max_frames(), limits.paced_queue()), (usize::MAX, None));
    }

    #[test]
    fn pacing_is_given_up_for_a_tnc_that_breaks_the_burst_into_pieces() {
        let mut limits = limits();
        limits.record(&burst(14, 7));
        limits.record(&Fate { punctuality: Punctuality::Late, ..burst(9, 9) });
        assert_eq!((limits.max_frames(), limits.paced_queue()), (usize::MAX, None));
    }

    #[test]
    fn a_limit_that_appears_later_is_learnt_too() {
        let mut limits = limits();
        for (frames, reached) in [(15, 15), (15, 7), (15, 7), (15, 7), (9, 7)] {
            limits.record(&burst(frames, reached));
        }
        assert_eq!(limits.max_frames(), 7);
    }

    #[test]
    fn one_cut_frame_gives_the_length_and_calls_for_the_long_check() {
        let mut limits = limits();
        let lessons = limits.record(&Fate {
            heard: 5,
            longest_heard: 8,
            damaged_len: Some(239),
            ..burst(6, 6)
        });
        assert_eq!(lessons, [Lesson::FrameLength { paclen: 233 }]);
        assert_eq!((limits.symbols().ceiling(), limits.check()), (8, Check::Long));
    }

    #[test]
    fn a_lost_byte_is_damage_and_no_limit() {
        let mut limits = limits();
        assert_eq!(
            limits.record(&Fate { damaged_len: Some(255), ..burst(6, 6) }),
            [Lesson::Damage]
        );
        assert_eq!((limits.symbols().ceiling(), limits.check()), (usize::MAX, Check::Long));
    }

    #[test]
    fn long_frames_that_vanish_are_given_up_after_three_probes() {
        let mut limits = limits();
        let lessons =
            [(); 3].map(|()| limits.record(&Fate { heard: 5, longest_heard: 8, ..burst(6, 6) }));
        assert_eq!(lessons.concat(), [Lesson::FrameLength { paclen: 233 }]);
        assert_eq!(limits.symbols().ceiling(), 8);
    }

    #[test]
    fn frames_shrink_while_nothing_arrives() {
        let mut limits = limits();
        let sizes = [(); 3].map(|()| {
            limits.record(&Fate { longest_heard: 0, ..burst(4, 0) });
            limits.symbols().passed()
        });
        assert_eq!(sizes, [8, 6, 4]);
    }
}
