//! The counts that a simulation keeps.

use std::time::Duration;

/// What has happened on a channel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Totals {
    /// Frames transmitted.
    pub frames: u64,
    /// Their bytes, addresses included.
    pub bytes: u64,
    /// Receptions lost to bit errors, fades or the filter.
    pub lost: u64,
    /// Frames lost to everyone because two stations transmitted at once.
    pub collided: u64,
    /// Frames that a TNC dropped because they were too many or too long.
    pub overflowed: u64,
    /// Transmissions.
    pub keyups: u64,
    /// Their total length.
    pub airtime: Duration,
    /// The longest of them.
    pub longest_keyup: Duration,
}
