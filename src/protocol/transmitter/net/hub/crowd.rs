//! How many stations are trying to get into the line.
//!
//! Knocks that collide leave no trace at the hub, so a window that brings few may have had few
//! callers or far too many. Every number is therefore weighed, by Bayes' rule.

/// The most callers that are reckoned with. A window for so many takes about 35 s at 1200 bit/s.
const MOST: usize = 48;
/// The chance that a crowd has gathered between two windows, as when all reply to one bulletin.
const GATHERING: f64 = 0.005;
/// The chance that one station has come.
const ARRIVAL: f64 = 0.15;
/// The share of knocks that noise may take.
const NOISE: f64 = 0.05;
/// The TNCs' own random waits make a window as good as one for so many callers more.
const SCATTER: f64 = 1.0;
/// After a sign of callers, they are there with this chance.
const COMPANY: f64 = 0.8;

/// The chance of each number of callers, from none up.
#[derive(Clone, Debug)]
pub(super) struct Crowd([f64; MOST + 1]);

impl Crowd {
    /// For callers that are there with this `chance`. Any two numbers in the same ratio are then alike.
    pub fn new(chance: f64) -> Self {
        let harmonic: f64 = (1..=MOST).map(|callers| 1.0 / callers as f64).sum();
        Self(std::array::from_fn(|callers| match callers {
            0 => 1.0 - chance,
            _ => chance / harmonic / callers as f64,
        }))
    }

    /// The number of callers that is not exceeded with this `confidence`.
    pub fn at_most(&self, confidence: f64) -> usize {
        let mut sum = 0.0;
        let reaches = |chance: &f64| {
            sum += chance;
            sum >= confidence
        };
        self.0.iter().position(reaches).unwrap_or(MOST)
    }

    /// Notes a window that was made for so many callers, its `width`, and has brought `heard`.
    pub fn note_window(&mut self, width: usize, heard: usize) {
        let before = self.0;
        self.weigh(|left, _| {
            let callers = left + heard;
            let clear = (-(callers.saturating_sub(1) as f64) / (width as f64 + SCATTER)).exp();
            let gets_through = clear * (1.0 - NOISE);
            let ways: f64 = (1..=heard).map(|nth| (left + nth) as f64 / nth as f64).product();
            let chance =
                ways * gets_through.powi(heard as i32) * (1.0 - gets_through).powi(left as i32);
            before[callers.min(MOST)] * chance
        });
    }

    /// There is a sign of callers, and no window has been wide enough to count them.
    pub fn note_company(&mut self) {
        *self = Self::new(COMPANY);
    }

    /// Time has passed, in which more may have come.
    pub fn age(&mut self) {
        let before = self.0;
        let gathered = Self::new(1.0);
        self.weigh(|callers, chance| {
            let one_less = callers.checked_sub(1).map_or(0.0, |fewer| before[fewer]);
            let grown = chance * (1.0 - ARRIVAL) + one_less * ARRIVAL;
            grown * (1.0 - GATHERING) + gathered.0[callers] * GATHERING
        });
    }

    /// Gives each number of callers a new weight, which follows from the number and its chance.
    fn weigh(&mut self, weight: impl Fn(usize, f64) -> f64) {
        let weights: [f64; MOST + 1] =
            std::array::from_fn(|callers| weight(callers, self.0[callers]));
        let sum: f64 = weights.iter().sum();
        *self = if sum.is_normal() { Self(weights.map(|it| it / sum)) } else { Self::new(1.0) };
    }
}
