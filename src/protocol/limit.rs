//! Learning how much a path carries, and telling that from bad luck.
//!
//! A small digipeater, a time-out timer and a modem that cuts frames all look alike to a sender: up to some
//! amount things arrive, and beyond it they do not. A fade looks the same, but does not repeat. So after a
//! loss beyond the most that has ever arrived, the next burst is a cheap test that goes just past that
//! amount. If the test fails too, the sender keeps to the amount, and tests again less and less often.

/// When the chance that the losses were random falls below this, the next burst is a test.
const SUSPECTED: f64 = 0.15;
/// When it falls below this, the losses are taken for a limit.
const CONFIRMED: f64 = 0.03;
/// The chance that [`Limit::suspect`] starts from: low enough for a test, too high to confirm a limit.
const ONE_FAILURE: f64 = 0.1;
/// The bursts until a limit is first tested again. A failed test costs about as much as a burst
/// of one frame, so this keeps tests below a tenth of the time even under the tightest limit.
const FIRST_HOLD: u32 = 16;
/// Each failed test makes the next hold this many times as long.
const HOLD_GROWTH: u32 = 4;
const LONGEST_HOLD: u32 = 256;
/// Noise can take the last unit below a limit, so passing one more than before proves little. It
/// takes this many more, or all that was tried, to disprove the limit.
const CLEARLY_FURTHER: usize = 2;

/// One attempt, in frames or in symbols.
#[derive(Clone, Copy, Debug)]
pub(super) struct Trial {
    pub tried: usize,
    /// How much of that got through.
    pub passed: usize,
    /// The chance that noise or a fade would have caused the shortfall.
    pub chance: f64,
    /// How far past a suspected limit a test must go for its result to mean something.
    pub test_step: usize,
}

/// What a trial has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Finding {
    Nothing,
    Suspected,
    Confirmed,
    /// A confirmed limit has been kept to for long enough to be tested again.
    DueForTest,
    /// That test has failed too.
    Upheld,
    Disproved,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Open,
    /// The next burst goes only `step` past what has passed.
    Testing {
        step: usize,
    },
    /// This many more bursts stay within what has passed.
    Holding {
        bursts: u32,
    },
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Limit {
    state: State,
    /// The most that is known to get through.
    passed: usize,
    /// The chance that all the failures beyond it were bad luck.
    chance: f64,
    /// The bursts in the latest hold. `None` until a limit has been confirmed.
    hold: Option<u32>,
}

impl Limit {
    /// No limit is known, and `passed` is expected to get through.
    pub fn new(passed: usize) -> Self {
        Self { state: State::Open, passed, chance: 1.0, hold: None }
    }

    pub fn passed(&self) -> usize {
        self.passed
    }

    /// Whether nothing has failed beyond what has passed.
    pub fn has_no_failures(&self) -> bool {
        self.state == State::Open && self.chance >= 1.0
    }

    /// Whether a limit is suspected or confirmed.
    pub fn is_binding(&self) -> bool {
        self.state != State::Open
    }

    /// The most that the next burst should try.
    pub fn ceiling(&self) -> usize {
        match self.state {
            State::Open => usize::MAX,
            State::Testing { step } => self.passed + step,
            State::Holding { .. } => self.passed,
        }
        .max(1)
    }

    /// Takes `passed` for the limit at once, for evidence that cannot be chance.
    pub fn impose(&mut self, passed: usize) -> Finding {
        let hold = self.hold.map_or(FIRST_HOLD, |hold| (hold * HOLD_GROWTH).min(LONGEST_HOLD));
        self.state = State::Holding { bursts: hold };
        self.passed = passed;
        self.chance = 0.0;
        if self.hold.replace(hold).is_none() { Finding::Confirmed } else { Finding::Upheld }
    }

    pub fn record(&mut self, trial: Trial) -> Finding {
        if trial.tried <= self.passed {
            return self.count_down(trial.test_step);
        }
        let further = trial.passed >= trial.tried.min(self.passed + CLEARLY_FURTHER);
        self.passed = self.passed.max(trial.passed);
        let finding = if further { self.advance() } else { Finding::Nothing };
        if trial.passed >= trial.tried {
            return finding;
        }
        self.chance *= trial.chance;
        if self.chance < CONFIRMED {
            self.impose(self.passed)
        } else if self.chance < SUSPECTED {
            self.state = State::Testing { step: trial.test_step };
            Finding::Suspected
        } else {
            finding
        }
    }

    /// Goes back to `passed`, and has the next burst test whether that is the limit.
    pub fn suspect(&mut self, passed: usize, step: usize) -> Finding {
        self.state = State::Testing { step };
        self.passed = passed;
        self.chance = ONE_FAILURE;
        Finding::Suspected
    }

    /// Call it when noise is seen. A newly confirmed limit may have been only noise too, so its
    /// first test is brought forward.
    pub fn retest_sooner(&mut self) {
        if let (State::Holding { bursts }, Some(FIRST_HOLD)) = (&mut self.state, self.hold) {
            *bursts /= HOLD_GROWTH;
        }
    }

    fn count_down(&mut self, step: usize) -> Finding {
        match &mut self.state {
            State::Holding { bursts: 0 | 1 } => {
                self.state = State::Testing { step };
                return Finding::DueForTest;
            }
            State::Holding { bursts } => *bursts -= 1,
            State::Open | State::Testing { .. } => {}
        }
        Finding::Nothing
    }

    /// More has passed than ever before. A suspected limit is dropped. A confirmed one may lie only
    /// a little further on, so the tests go on, with a step that doubles.
    fn advance(&mut self) -> Finding {
        self.chance = 1.0;
        match self.state {
            State::Testing { step } if self.hold.is_some() => {
                self.state = State::Testing { step: (step * 2).min(self.passed) };
                Finding::Nothing
            }
            State::Open => Finding::Nothing,
            _ => {
                self.state = State::Open;
                Finding::Disproved
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The sizes that are tried by a sender that wants 15, on a path that passes `path(burst)`.
    fn tries(bursts: usize, path: impl Fn(usize) -> usize) -> Vec<usize> {
        let mut limit = Limit::new(0);
        let attempt = |burst| {
            let tried = limit.ceiling().min(15);
            limit.record(Trial {
                tried,
                passed: tried.min(path(burst)),
                chance: 0.1,
                test_step: 2,
            });
            tried
        };
        (0..bursts).map(attempt).collect()
    }

    #[test]
    fn a_fade_costs_one_shorter_burst() {
        assert_eq!(tries(4, |burst| if burst == 0 { 4 } else { 15 }), [15, 6, 15, 15]);
    }

    #[test]
    fn a_fade_within_what_has_passed_costs_nothing() {
        assert_eq!(tries(4, |burst| if burst == 0 { 15 } else { 4 }), [15; 4]);
    }

    #[test]
    fn a_limit_is_kept_to_and_tested_less_and_less_often() {
        let tries = tries(100, |_| 4);
        let beyond: Vec<_> =
            tries.into_iter().enumerate().filter(|&(_, tried)| tried != 4).collect();
        assert_eq!(beyond, [(0, 15), (1, 6), (18, 6), (83, 6)]);
    }

    #[test]
    fn a_limit_that_has_gone_is_left_in_growing_steps() {
        assert_eq!(
            tries(23, |burst| if burst < 10 { 4 } else { 15 })[17..],
            [4, 6, 10, 15, 15, 15]
        );
    }

    #[test]
    fn noise_brings_the_test_of_a_new_limit_forward() {
        let mut limit = Limit::new(0);
        limit.impose(2);
        limit.retest_sooner();
        limit.retest_sooner();
        assert_eq!(
            limit.record(Trial { tried: 2, passed: 2, chance: 1.0, test_step: 3 }),
            Finding::DueForTest
        );
        assert_eq!(limit.ceiling(), 5);
    }

    #[test]
    fn losses_that_noise_explains_add_up_only_while_they_stop_at_one_place() {
        let mut limit = Limit::new(0);
        let mut record =
            |tried, passed| limit.record(Trial { tried, passed, chance: 0.25, test_step: 2 });
        assert_eq!([record(6, 5), record(14, 13), record(15, 15)], [Finding::Nothing; 3]);
        let same_place = [record(16, 15), record(16, 15), record(16, 15)];
        assert_eq!(same_place, [Finding::Nothing, Finding::Suspected, Finding::Confirmed]);
    }
}
