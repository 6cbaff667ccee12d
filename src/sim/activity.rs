//! When a radio was on the air.

use std::{ops::Range, time::Instant};

/// One radio's transmissions, in the order of time.
#[derive(Clone, Debug, Default)]
pub(crate) struct Activity {
    pub keyups: Vec<Range<Instant>>,
    /// Its frames that one listener or more missed because two stations transmitted at once.
    pub collisions: Vec<Range<Instant>>,
}
