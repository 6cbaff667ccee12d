//! Every metric, in one place. No label takes its value from the air.

use metrics::counter;

/// Why a frame went no further.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Dropped {
    /// Oversized, or damaged between the TNC and us.
    Kiss,
    /// Not AX.25.
    Malformed,
    /// A subscriber did not keep up.
    Lag,
    /// It was to be sent while the TNC was away.
    LinkDown,
}

pub(crate) fn dropped(reason: Dropped, frames: u64) {
    let reason = match reason {
        Dropped::Kiss => "kiss",
        Dropped::Malformed => "malformed",
        Dropped::Lag => "lag",
        Dropped::LinkDown => "link_down",
    };
    counter!("kissferry_frames_dropped_total", "reason" => reason).increment(frames);
}
