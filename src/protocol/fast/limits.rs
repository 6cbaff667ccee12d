//! What the equipment on a path can take: how many frames in a burst, and how long a frame.
//!
//! Each is a [`Limit`]. This file turns what a status says about a burst into their trials.

use super::{
    OfferedFile,
    report::{BurstReport, Punctuality},
};
use crate::{
    codec::files::{
        checked::LONG_CHECK_LEN,
        fast::{Check, DATA_HEADER_LEN, Version, layout::SYMBOL_LEN},
        piece::LEAST_CUT,
    },
    protocol::{
        PathLimit,
        limit::{Finding, Limit, Trial},
        transmitter::FrameLimit,
    },
};
use tracing::debug;

/// The least chance that is assumed for the loss of a frame, since a few clean bursts cannot show that it is less.
const LEAST_NOISE: f64 = 0.25;
/// The chance that a fade covers the end of a burst, on a path that fades a tenth of the time.
const FADE: f64 = 0.1;
/// A burst of which nothing arrives is as likely to have met a fade or a collision as a limit.
const BLANK_CHANCE: f64 = 0.5;
/// So many bursts in a row that stop short of what once passed mean that the path has changed.
const SHORTFALLS_TO_RETREAT: usize = 3;
/// Pacing keeps one frame waiting behind the one on the air, so it needs a TNC that holds two.
const LEAST_PACED_QUEUE: usize = 2;
/// A TNC that takes no frames while it is keyed drops half of a paced burst. Pacing is given up if
/// the share that is lost exceeds the noise by this much.
const PACING_LOSS: f64 = 0.3;
/// Frames of eight symbols are no longer than the classic protocol's, which nearly all equipment carries.
const USUAL_SYMBOLS: usize = 8;
/// Frames are made shorter after so many bursts in a row of which nothing arrives. It takes more of
/// those if a frame of that length has arrived before.
const BLANKS_IF_UNPROVEN: u32 = 2;
const BLANKS_IF_PROVEN: u32 = 4;

/// The symbols that fit in `paclen` bytes under either check.
fn symbols_within(paclen: usize) -> usize {
    (paclen.saturating_sub(DATA_HEADER_LEN + LONG_CHECK_LEN) / SYMBOL_LEN).max(1)
}

/// The chance that noise took every frame of the longest size.
fn probe_loss_chance(burst: &BurstReport) -> f64 {
    let least_loss = burst.noise.max(LEAST_NOISE);
    if burst.heard == 0 {
        return BLANK_CHANCE.max(least_loss);
    }
    let others = burst.reached.saturating_sub(burst.probes).max(burst.heard);
    let loss = 1.0 - burst.heard as f64 / others as f64;
    loss.max(least_loss).powi(burst.probes as i32).max(FADE)
}

/// The chance that `noise` or a fade took so many frames in a row.
fn tail_loss_chance(frames: usize, noise: f64) -> f64 {
    noise.clamp(LEAST_NOISE, 1.0 - FADE).powi(frames as i32).max(FADE)
}

/// How many frames past a suspected limit a test must go. They must be too many for `noise` to take
/// them all, and must outlast the wait for the channel if they are paced.
fn test_step(burst: &BurstReport, noise: f64) -> usize {
    let significant = if noise > 0.0 {
        FADE.log(noise.clamp(LEAST_NOISE, 1.0 - FADE)).ceil() as usize
    } else {
        1
    };
    significant.max(burst.turnaround_frames)
}

/// How the TNC is given a burst.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Feeding {
    AtOnce,
    /// As it goes out, since the TNC may hold only `queue` frames. `noise` is the loss before pacing began.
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
    /// How many frames the last burst that was answered had.
    previous_frames: usize,
    feeding: Feeding,
    /// How far each of the latest bursts got, while they all stop short of what once passed.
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
            // A status of version 1 does not say which frames arrived, so a probe would tell little.
            Version::One => full,
            Version::Two => USUAL_SYMBOLS.min(full - 1),
        };
        Self {
            frames: Limit::new(0),
            passed_bytes: 0,
            previous_frames: 0,
            feeding: Feeding::AtOnce,
            shortfalls: Vec::new(),
            symbols: Limit::new(expected),
            longest_heard: 0,
            blanks: 0,
            damage_seen: false,
        }
    }

    /// Starts from what the opening has shown, unless data has shown more. Returns what the operator should be told.
    pub fn expect(&mut self, limit: FrameLimit) -> Option<PathLimit> {
        match limit {
            _ if self.has_carried_data() || self.symbols.is_binding() => None,
            FrameLimit::Cut(paclen) => {
                self.symbols.impose(symbols_within(paclen));
                Some(PathLimit::FrameLength { paclen })
            }
            FrameLimit::Suspected(paclen) => {
                self.symbols = Limit::new(symbols_within(paclen).min(self.symbols.passed()));
                None
            }
        }
    }

    pub fn max_frames(&self) -> usize {
        self.frames.ceiling()
    }

    /// After a burst of which nothing arrived, longer frames are not probed: the probe goes first,
    /// and may be the only frame that the TNC sends.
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

    /// Returns what the operator should be told.
    pub fn record(&mut self, burst: &BurstReport) -> Vec<PathLimit> {
        let previous =
            std::mem::replace(&mut self.previous_frames, burst.frames + burst.frames_ahead);
        // A receiver answers ahead of a burst's end only if the end of the one before has arrived.
        if burst.frames_ahead > 0 && previous > self.frames.passed() {
            self.frames.record(Trial {
                tried: previous,
                passed: previous,
                chance: 1.0,
                test_step: 1,
            });
        }
        self.blanks = if burst.heard == 0 { self.blanks + 1 } else { 0 };
        [self.record_length(burst), self.record_frames(burst)].into_iter().flatten().collect()
    }

    fn record_length(&mut self, burst: &BurstReport) -> Option<PathLimit> {
        self.longest_heard = self.longest_heard.max(burst.longest_heard);
        let first_damage =
            burst.damaged_len.is_some() && !std::mem::replace(&mut self.damage_seen, true);
        let tried = burst.longest_sent;
        let passed = burst.longest_heard;
        let cut = burst.damaged_len.filter(|&len| {
            len + LEAST_CUT <= DATA_HEADER_LEN + tried * SYMBOL_LEN
                && len >= passed * SYMBOL_LEN
                && passed < tried
        });
        let expected = self.symbols.passed();
        let blanks_allowed =
            if self.longest_heard >= expected { BLANKS_IF_PROVEN } else { BLANKS_IF_UNPROVEN };
        let finding = if let Some(len) = cut {
            debug!("frames arrive cut to {len} bytes of information");
            self.symbols.impose(symbols_within(len))
        } else if self.blanks >= blanks_allowed {
            // Longer frames are still probed, so a run of fades does no lasting harm.
            let shorter = (expected.min(tried) * 3 / 4).max(1);
            debug!("polls get through and data does not; trying {shorter} symbols in a frame");
            self.symbols = Limit::new(shorter);
            Finding::Nothing
        } else {
            self.symbols.record(Trial {
                tried,
                passed,
                chance: probe_loss_chance(burst),
                test_step: 1,
            })
        };
        if finding != Finding::Nothing {
            debug!("a limit of {} symbols in a frame: {finding:?}", self.symbols.passed());
        }
        let paclen = DATA_HEADER_LEN + LONG_CHECK_LEN + self.symbols.passed() * SYMBOL_LEN;
        match finding {
            Finding::Confirmed => Some(PathLimit::FrameLength { paclen }),
            _ => first_damage.then_some(PathLimit::Damage),
        }
    }

    fn record_frames(&mut self, burst: &BurstReport) -> Option<PathLimit> {
        if burst.heard < burst.reached.max(1) {
            self.frames.retest_sooner();
        }
        // A burst of which nothing arrived says nothing about its length.
        if burst.heard == 0 {
            return None;
        }
        let finding = self.judge_pacing(burst).unwrap_or_else(|| self.judge_tail(burst));
        let passed = self.frames.passed();
        if finding != Finding::Nothing {
            debug!(
                "frame {} of {} was the last heard; a limit of {passed} frames: {finding:?}",
                burst.reached, burst.frames
            );
        }
        match (finding, self.feeding) {
            (Finding::Suspected, Feeding::AtOnce)
            | (Finding::DueForTest, Feeding::AtOnce | Feeding::PacingFailed) => {
                self.try_pacing(burst)
            }
            (Finding::Confirmed | Finding::Upheld, feeding) => {
                if matches!(feeding, Feeding::Paced { queue, .. } if passed <= queue + 1) {
                    debug!("pacing gets no further, so the limit is not our TNC's queue");
                    self.feeding = Feeding::AtOnce;
                }
                (finding == Finding::Confirmed).then_some(PathLimit::BurstLength { frames: passed })
            }
            _ => None,
        }
    }

    /// The limit may be only our TNC's queue, which pacing overcomes at no cost. An early answer proves that it is.
    fn try_pacing(&mut self, burst: &BurstReport) -> Option<PathLimit> {
        let queue = self.frames.passed();
        let early = burst.punctuality == Punctuality::Early;
        // A digipeater would take any break in a paced burst for its end.
        if queue < LEAST_PACED_QUEUE || (burst.digipeated && !early) {
            return None;
        }
        debug!("our TNC may hold only {queue} frames; pacing the next burst");
        self.feeding = Feeding::Paced { queue, noise: burst.noise };
        early.then(|| {
            self.frames = Limit::new(queue);
            PathLimit::SmallQueue { frames: queue }
        })
    }

    /// Ends pacing if it does harm. Returns a finding if that settles the limit.
    fn judge_pacing(&mut self, burst: &BurstReport) -> Option<Finding> {
        let Feeding::Paced { queue, noise } = self.feeding else { return None };
        // Some frames overflow while the TNC waits for the channel, however well it is paced.
        let lost = burst.reached.saturating_sub(burst.heard + burst.turnaround_frames);
        if burst.reached > queue && lost as f64 > burst.reached as f64 * (noise + PACING_LOSS) {
            debug!(
                "only {} of {} paced frames arrived; back to {queue} at once",
                burst.heard, burst.reached
            );
            self.feeding = Feeding::PacingFailed;
            // Heavy noise loses as many frames, so the limit is only suspected until it shows without pacing.
            return Some(self.frames.suspect(queue, test_step(burst, burst.loss())));
        }
        if burst.punctuality == Punctuality::Late && burst.reached == burst.frames {
            debug!("the paced burst went out in pieces; the TNC gets the next at once");
            self.feeding = Feeding::AtOnce;
        }
        None
    }

    /// Weighs how far the burst got against the limit on frames.
    fn judge_tail(&mut self, burst: &BurstReport) -> Finding {
        // The gaps in a paced burst may be frames that the TNC dropped, so they do not count as noise.
        let noise = if self.paced_queue().is_some() { burst.noise } else { burst.loss() };
        let is_cut_short = tail_loss_chance(burst.lost_tail(), noise) <= FADE;
        self.retreat_if_shortened(burst, is_cut_short);

        let test_step = test_step(burst, noise);
        let fitting = self.frames_in_passed_time(burst);
        let may_be_limit = is_cut_short || self.frames.is_binding();
        if may_be_limit && fitting < self.frames.passed().min(burst.frames) {
            return self.frames.suspect(fitting, test_step);
        }
        let beyond = burst.frames.saturating_sub(burst.reached.max(self.frames.passed()));
        let chance = tail_loss_chance(beyond, noise);
        self.frames.record(Trial { tried: burst.frames, passed: burst.reached, chance, test_step })
    }

    /// Learns the limit afresh if bursts stop short of what once passed.
    fn retreat_if_shortened(&mut self, burst: &BurstReport, is_cut_short: bool) {
        if !is_cut_short || burst.reached >= self.frames.passed() {
            return self.shortfalls.clear();
        }
        self.shortfalls.push(burst.reached);
        // An early answer means that our TNC sent less, which no fade can cause. So one such shortfall is enough.
        let passed = if burst.punctuality == Punctuality::Early {
            burst.reached
        } else if self.shortfalls.len() >= SHORTFALLS_TO_RETREAT {
            self.shortfalls.iter().copied().max().unwrap_or(0)
        } else {
            return;
        };
        debug!("bursts stop short of what once passed; learning the limit afresh");
        self.shortfalls.clear();
        self.frames = Limit::new(passed);
    }

    /// How many frames like those of `burst` take as long as the longest burst that has passed. If
    /// the limit is one of time, fewer long frames pass than short ones did.
    fn frames_in_passed_time(&mut self, burst: &BurstReport) -> usize {
        self.passed_bytes = self.passed_bytes.max(burst.reached * burst.frame_bytes);
        self.passed_bytes / burst.frame_bytes.max(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{fast::report::burst, testing::offered};

    fn limits() -> Limits {
        Limits::new(&offered(100_000), Version::Two)
    }

    #[test]
    fn a_tail_that_is_lost_twice_at_one_place_is_a_limit() {
        let mut limits = limits();
        assert_eq!((limits.record(&burst(14, 7)), limits.max_frames()), (vec![], 8));
        assert_eq!(limits.record(&burst(8, 7)), [PathLimit::BurstLength { frames: 7 }]);
        assert_eq!((limits.max_frames(), limits.paced_queue()), (7, None));
    }

    #[test]
    fn a_limit_of_time_passes_fewer_frames_once_they_are_longer() {
        let mut limits = limits();
        for report in [BurstReport { frame_bytes: 250, ..burst(8, 8) }, burst(14, 7), burst(8, 7)] {
            limits.record(&report);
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
        limits.record(&BurstReport { noise: 0.5, ..burst(14, 12) });
        assert_eq!(limits.max_frames(), usize::MAX);
    }

    #[test]
    fn a_small_queue_that_a_long_bursts_paced_end_has_hidden_shows_in_the_next() {
        let mut limits = limits();
        limits.record(&BurstReport { heard: 37, ..burst(128, 128) });
        let limits_found =
            limits.record(&BurstReport { punctuality: Punctuality::Early, ..burst(96, 2) });
        assert_eq!(limits_found, [PathLimit::SmallQueue { frames: 2 }]);
    }

    #[test]
    fn an_early_answer_means_a_small_queue_and_pacing_at_full_length() {
        let mut limits = limits();
        let limits_found =
            limits.record(&BurstReport { punctuality: Punctuality::Early, ..burst(60, 16) });
        assert_eq!(limits_found, [PathLimit::SmallQueue { frames: 16 }]);
        assert_eq!((limits.max_frames(), limits.paced_queue()), (usize::MAX, Some(16)));
    }

    #[test]
    fn pacing_is_given_up_for_a_tnc_that_takes_nothing_while_keyed() {
        let mut limits = limits();
        limits.record(&BurstReport { punctuality: Punctuality::Early, ..burst(14, 3) });
        limits.record(&BurstReport { heard: 7, ..burst(14, 14) });
        assert_eq!(limits.record(&burst(7, 3)), [PathLimit::BurstLength { frames: 3 }]);
        assert_eq!((limits.max_frames(), limits.paced_queue()), (3, None));
    }

    #[test]
    fn heavy_noise_in_a_paced_burst_is_not_taken_for_a_limit() {
        let mut limits = limits();
        for report in [
            burst(6, 3),
            BurstReport { heard: 7, ..burst(14, 14) },
            BurstReport { heard: 4, ..burst(7, 7) },
        ] {
            assert_eq!(limits.record(&report), []);
        }
        assert_eq!((limits.max_frames(), limits.paced_queue()), (usize::MAX, None));
    }

    #[test]
    fn pacing_is_given_up_for_a_tnc_that_breaks_the_burst_into_pieces() {
        let mut limits = limits();
        limits.record(&burst(14, 7));
        limits.record(&BurstReport { punctuality: Punctuality::Late, ..burst(9, 9) });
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
        let limits_found = limits.record(&BurstReport {
            heard: 5,
            longest_heard: 8,
            damaged_len: Some(239),
            ..burst(6, 6)
        });
        assert_eq!(limits_found, [PathLimit::FrameLength { paclen: 233 }]);
        assert_eq!((limits.symbols().ceiling(), limits.check()), (8, Check::Long));
    }

    #[test]
    fn a_lost_byte_is_damage_and_no_limit() {
        let mut limits = limits();
        assert_eq!(
            limits.record(&BurstReport { damaged_len: Some(255), ..burst(6, 6) }),
            [PathLimit::Damage]
        );
        assert_eq!((limits.symbols().ceiling(), limits.check()), (usize::MAX, Check::Long));
    }

    #[test]
    fn long_frames_that_vanish_are_given_up_after_three_probes() {
        let mut limits = limits();
        let limits_found = [(); 3]
            .map(|()| limits.record(&BurstReport { heard: 5, longest_heard: 8, ..burst(6, 6) }));
        assert_eq!(limits_found.concat(), [PathLimit::FrameLength { paclen: 233 }]);
        assert_eq!(limits.symbols().ceiling(), 8);
    }

    #[test]
    fn frames_shrink_while_nothing_arrives() {
        let mut limits = limits();
        let sizes = [(); 3].map(|()| {
            limits.record(&BurstReport { longest_heard: 0, ..burst(4, 0) });
            limits.symbols().passed()
        });
        assert_eq!(sizes, [8, 6, 4]);
    }
}
