//! What an operator is told, once, of a port's speed.

use crate::protocol::{
    terms::{SLOW_TURNAROUND, byte_time_at},
    transmitter::{Confirmation, SpeedModel},
};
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
    /// Call it after each `answer`, with whether that `is_possible` at the `stated` bit rate.
    pub fn review(
        &self,
        answer: &Confirmation,
        is_possible: bool,
        speed: &SpeedModel,
        stated: Option<u32>,
    ) {
        let is_first = |given: &AtomicBool| !given.swap(true, Ordering::Relaxed);
        if let Some(bitrate) = stated {
            if !is_possible && answer.witnessed > 0 && is_first(&self.understated) {
                warn!(
                    "frames were answered before they can have gone out at {bitrate} bit/s, so \
                     bursts will wait for that time; if the channel is faster, correct --bitrate"
                );
            }
            // A short exchange on a quick channel is mostly turnaround, which may be slow for other reasons.
            let on_air = byte_time_at(bitrate) * (answer.claimed + answer.answer_bytes) as u32;
            let is_late =
                !answer.was_delayed && answer.elapsed() > (on_air + SLOW_TURNAROUND) * answer.hops;
            if is_late && speed.is_overstated() && is_first(&self.overstated) {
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
