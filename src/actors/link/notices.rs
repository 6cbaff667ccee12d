//! What an operator is told, once, of a port's speed.

use crate::protocol::transmitter::SpeedModel;
use std::sync::atomic::{AtomicBool, Ordering};
use tracing::{info, warn};

/// Whether each has been given.
#[derive(Debug, Default)]
pub(super) struct Notices {
    understated: AtomicBool,
    overstated: AtomicBool,
    frame_cost: AtomicBool,
}

impl Notices {
    /// Call it after each answer. That `is_too_soon` if the `stated` bit rate cannot explain it.
    pub fn review(&self, speed: &SpeedModel, stated: Option<u32>, is_too_soon: bool) {
        let is_first = |given: &AtomicBool| !given.swap(true, Ordering::Relaxed);
        if let Some(bitrate) = stated {
            if is_too_soon && is_first(&self.understated) {
                warn!(
                    "frames were answered before they can have gone out at {bitrate} bit/s, so \
                     bursts will wait for that time; if the channel is faster, correct --bitrate"
                );
            }
            if speed.is_overstated() && is_first(&self.overstated) {
                warn!(
                    "an exchange took longer than --bitrate {bitrate} allows, so bursts are cut to \
                     the speed that answers prove; if this comes every time, correct or drop the flag"
                );
            }
        }
        if let Some(time) = speed.dominant_frame_cost()
            && is_first(&self.frame_cost)
        {
            info!(
                "each frame takes about {:.1} s here, however short; a larger --paclen would help, \
                 if the modem takes it",
                time.as_secs_f64()
            );
        }
    }
}
