//! How much HDLC's bit stuffing lengthens data on the air.

/// Air time is compared over stretches of this many bytes, which is a short burst.
pub(crate) const STRETCH: usize = 1024;
/// No stretch of random data takes this many times as long as the mean, which any burst leaves room for.
const USUAL_EXCESS: f64 = 1.015;
/// The share that stuffing adds to random data, and so to recovery symbols.
const RANDOM_SHARE: f64 = 1.0 / 62.0;

/// The zeros that a TNC adds to `bytes`: it sends each byte low bit first, and a zero after five ones.
pub(crate) fn stuffed_bits(bytes: &[u8]) -> usize {
    let mut stuffed = 0;
    let mut run = 0;
    for &byte in bytes {
        let (more, left) = TABLE[usize::from(run)][usize::from(byte)];
        stuffed += usize::from(more);
        run = left;
    }
    stuffed
}

/// For each run of ones so far and each byte: the zeros added, and the run that is left.
const TABLE: [[(u8, u8); 256]; 5] = {
    let mut table = [[(0, 0); 256]; 5];
    let mut entry = 0;
    while entry < 5 * 256 {
        let mut stuffed = 0;
        let mut run = (entry / 256) as u8;
        let mut bit = 0;
        while bit < 8 {
            run = if entry >> bit & 1 == 1 { run + 1 } else { 0 };
            if run == 5 {
                stuffed += 1;
                run = 0;
            }
            bit += 1;
        }
        table[entry / 256][entry % 256] = (stuffed, run);
        entry += 1;
    }
    table
};

/// How many times as long as random data the slowest stretch of a file can take, or 1 if the
/// difference is of no account.
pub(crate) fn excess<S: AsRef<[u8]>, E>(
    stretches: impl Iterator<Item = Result<S, E>>,
) -> Result<f64, E> {
    let mut most = RANDOM_SHARE;
    for stretch in stretches {
        let stretch = stretch?;
        // What a short last stretch lacks counts as random, so that it cannot stand out by chance.
        let lacking = STRETCH.saturating_sub(stretch.as_ref().len()) as f64;
        let share =
            (stuffed_bits(stretch.as_ref()) as f64 / 8.0 + lacking * RANDOM_SHARE) / STRETCH as f64;
        most = most.max(share);
    }
    let excess = (1.0 + most) / (1.0 + RANDOM_SHARE);
    Ok(if excess < USUAL_EXCESS { 1.0 } else { excess })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_zero_follows_every_five_ones_even_across_bytes() {
        assert_eq!(
            [&[0x1f][..], &[0x0f], &[0xe0, 0x03], &[0xff; 5]].map(stuffed_bits),
            [1, 0, 1, 8]
        );
    }

    #[test]
    fn only_runs_of_ones_take_longer_than_random_data() {
        let excess = |data: &[u8]| excess(data.chunks(STRETCH).map(Ok::<_, ()>)).unwrap();
        let mut random = vec![0; 100_001];
        fastrand::Rng::with_seed(1).fill(&mut random);
        assert_eq!([excess(&random), excess(&[0; STRETCH])], [1.0; 2]);
        assert!((excess(&[[0; STRETCH], [0xff; STRETCH]].concat()) - 1.181).abs() < 0.001);
    }
}
