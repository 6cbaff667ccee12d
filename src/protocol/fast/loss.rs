//! How likely a frame of a given size is to arrive.
//!
//! Bit errors spare short frames, while interference and deaf TNCs take frames of any size alike.
//! The two call for opposite frame sizes, so both are weighed, at a range of rates, by Bayes' rule.

/// Shares of full frames lost, and how plausible each is before anything is known.
const RATES: [(f64, f64); 12] = [
    (0.002, 4.0),
    (0.02, 1.0),
    (0.05, 1.0),
    (0.1, 1.0),
    (0.15, 0.8),
    (0.2, 0.9),
    (0.3, 0.8),
    (0.4, 0.5),
    (0.5, 0.3),
    (0.6, 0.2),
    (0.75, 0.1),
    (0.9, 0.05),
];
/// Noise is the more usual cause of loss on a radio channel.
const BIT_ERRORS_PRIOR: f64 = 0.7;
/// The bytes on the air of the frame that the rates are for: 256 of information, and 19 around it.
const FULL_FRAME: f64 = 275.0;
/// The weight that evidence keeps from one burst to the next, since channels change.
const MEMORY: f64 = 0.85;
/// A run of losses counts as this many at most. A longer one is a fade, and says little about the
/// frames after it.
const LOSSES_PER_GAP: usize = 2;
/// A hypothesis with less weight than this changes no choice, and is left out to save time.
const NEGLIGIBLE: f64 = 1e-4;

#[derive(Clone, Copy, Debug)]
struct Hypothesis {
    rate: f64,
    bit_errors: bool,
    prior: f64,
}

impl Hypothesis {
    fn all() -> impl Iterator<Item = Self> {
        let kinds = [(true, BIT_ERRORS_PRIOR), (false, 1.0 - BIT_ERRORS_PRIOR)];
        kinds.into_iter().flat_map(|(bit_errors, share)| {
            RATES.map(|(rate, prior)| Self { rate, bit_errors, prior: prior * share })
        })
    }

    fn survival(self, bytes: usize) -> f64 {
        (1.0 - self.rate).powf(if self.bit_errors { bytes as f64 / FULL_FRAME } else { 1.0 })
    }
}

/// The chance that a frame survives under one hypothesis, and how far that hypothesis is believed.
struct Belief {
    survival: f64,
    weight: f64,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Loss {
    /// The log-likelihood of each hypothesis.
    evidence: [f64; RATES.len() * 2],
    any_lost: bool,
}

impl Loss {
    /// Notes the fate of a burst of frames of `bytes` each.
    pub fn record(&mut self, bytes: usize, sent: usize, heard: usize, gaps: usize) {
        // The frames before the first that arrived make one more run.
        let lost = sent.saturating_sub(heard).min(LOSSES_PER_GAP * (gaps + 1)) as f64;
        self.any_lost |= lost > 0.0;
        for (evidence, hypothesis) in self.evidence.iter_mut().zip(Hypothesis::all()) {
            let survival = hypothesis.survival(bytes);
            *evidence = *evidence * MEMORY
                + heard.min(sent) as f64 * survival.ln()
                + lost * (1.0 - survival).ln();
        }
    }

    /// For a frame of `bytes`. Until a frame has been lost, the channel is taken to be clean.
    fn beliefs(&self, bytes: usize) -> Vec<Belief> {
        if !self.any_lost {
            return vec![Belief { survival: 1.0, weight: 1.0 }];
        }
        let best = self.evidence.into_iter().fold(f64::MIN, f64::max);
        let weigh = |(hypothesis, evidence): (Hypothesis, f64)| Belief {
            survival: hypothesis.survival(bytes),
            weight: hypothesis.prior * (evidence - best).exp(),
        };
        let mut beliefs: Vec<_> = Hypothesis::all().zip(self.evidence).map(weigh).collect();
        let total: f64 = beliefs.iter().map(|belief| belief.weight).sum();
        beliefs.iter_mut().for_each(|belief| belief.weight /= total);
        beliefs.retain(|belief| belief.weight > NEGLIGIBLE);
        beliefs
    }

    pub fn survival(&self, bytes: usize) -> f64 {
        self.beliefs(bytes).iter().map(|belief| belief.survival * belief.weight).sum()
    }

    /// The fewest frames, up to `most`, of which `wanted` arrive with the chance `confidence`.
    pub fn frames_for(&self, wanted: usize, bytes: usize, confidence: f64, most: usize) -> usize {
        // Each weight becomes a term of the negative binomial distribution: the chance that its
        // belief is true, and that it takes exactly `frames` frames for `wanted` to arrive.
        let mut terms = self.beliefs(bytes);
        terms.iter_mut().for_each(|term| term.weight *= term.survival.powi(wanted as i32));
        let mut chance = 0.0;
        let enough = (wanted..most).find(|&frames| {
            for Belief { survival, weight } in &mut terms {
                chance += *weight;
                *weight *= (1.0 - *survival) * frames as f64 / (frames + 1 - wanted) as f64;
            }
            chance >= confidence
        });
        enough.unwrap_or(most)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(bursts: &[(usize, usize, usize)]) -> Loss {
        let mut loss = Loss::default();
        bursts.iter().for_each(|&(bytes, heard, gaps)| loss.record(bytes, 100, heard, gaps));
        loss
    }

    #[test]
    fn a_clean_channel_gets_no_spares_and_a_lossy_one_enough() {
        assert_eq!(after(&[(275, 100, 0)]).frames_for(20, 275, 0.9, 128), 20);
        let lossy = after(&[(275, 70, 21); 5]);
        assert_eq!(
            [0.5, 0.9].map(|confidence| lossy.frames_for(20, 275, confidence, 128)),
            [28, 33]
        );
        assert_eq!(lossy.frames_for(20, 275, 0.9, 25), 25);
    }

    #[test]
    fn bit_errors_are_told_from_losses_that_ignore_size() {
        let short = |heard, gaps| after(&[(275, 50, 25), (135, heard, gaps)]).survival(80);
        assert!(short(71, 20) > 0.78 && short(50, 25) < 0.55);
    }

    #[test]
    fn a_fade_is_not_taken_for_noise() {
        assert!(after(&[(275, 50, 1)]).survival(275) > 0.9);
    }
}
