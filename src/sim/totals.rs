//! The counts that a simulation keeps.

use std::time::Duration;

/// What has happened on a channel, or one TNC's share of it.
///
/// A frame's fate on the air counts against the TNC that sent it, and damage on a cable against
/// the TNC at the end of that cable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Totals {
    /// Frames transmitted.
    pub frames: u64,
    /// Their bytes, addresses included.
    pub bytes: u64,
    /// Receptions lost to bit errors, fades, the time-out timer, a deaf radio or the filter.
    pub lost: u64,
    /// Frames lost to everyone in range because two stations transmitted at once.
    pub collided: u64,
    /// Frames lost in that way to only some of those in range, which takes hidden stations.
    pub partly_collided: u64,
    /// Frames that a TNC dropped because they were too many or too long.
    pub overflowed: u64,
    /// Times that a frame lost or changed a byte between TNC and computer.
    pub damaged: u64,
    /// Transmissions.
    pub keyups: u64,
    /// Their total length.
    pub airtime: Duration,
    /// The longest of them.
    pub longest_keyup: Duration,
}

impl Totals {
    /// The totals of two shares together.
    pub(super) fn merge(self, other: Self) -> Self {
        Self {
            frames: self.frames + other.frames,
            bytes: self.bytes + other.bytes,
            lost: self.lost + other.lost,
            collided: self.collided + other.collided,
            partly_collided: self.partly_collided + other.partly_collided,
            overflowed: self.overflowed + other.overflowed,
            damaged: self.damaged + other.damaged,
            keyups: self.keyups + other.keyups,
            airtime: self.airtime + other.airtime,
            longest_keyup: self.longest_keyup.max(other.longest_keyup),
        }
    }
}
