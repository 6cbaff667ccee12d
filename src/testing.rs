//! What the unit tests share.

use proptest::test_runner::{Config, RngSeed};

/// Makes a property test try the same cases on every run.
pub(crate) fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(1200), failure_persistence: None, ..Config::default() }
}

/// Makes sure that closing `file` frees its lock. On Unix, a child that another test is starting
/// holds a copy of it for a moment.
pub(crate) fn unlock(file: &std::fs::File) {
    if cfg!(unix) {
        file.unlock().unwrap();
    }
}
