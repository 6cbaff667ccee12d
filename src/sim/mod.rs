//! A half-duplex radio channel, for trying and testing without a radio.
//!
//! Each [`Tnc`] behaves like a real one: it waits for a clear channel, keys up after a random
//! number of slots, sends everything queued in one transmission, and silently drops what its
//! queue cannot hold. Frames are lost to bit errors, fades and collisions.
//!
//! Awkward equipment is there on request: [`Settings`] has small buffers, time-out timers, noisy
//! cables, deaf radios and modems with fixed frames, [`Channel`] has digipeaters and hidden stations,
//! and a [`Tnc`] can stall.
//!
//! All chance comes from [`Settings::seed`], and all time from tokio's clock. On a runtime whose
//! clock is paused, an hour on the air takes milliseconds.

mod activity;
mod cable;
mod medium;
mod radio;
mod settings;
#[cfg(test)]
mod tests;
mod tnc;
mod totals;

pub(crate) use activity::Activity;
pub use settings::Settings;
pub use tnc::Tnc;
pub use totals::Totals;

use crate::{Callsign, actors::lock, protocol::repeating::Digipeater};
use medium::Medium;
use radio::Relay;
use std::{
    fmt,
    sync::{Arc, Mutex},
};

/// One frequency, on which every station hears every other unless they are
/// [hidden](Self::hide). Clones share it.
#[derive(Clone)]
pub struct Channel(Arc<Mutex<Medium>>);

impl Channel {
    /// A channel with no stations yet. Must be called on a tokio runtime.
    pub fn new(settings: Settings) -> Self {
        Self(Arc::new(Mutex::new(Medium::new(settings))))
    }

    /// Adds a station's TNC and radio.
    pub fn add_tnc(&self) -> Tnc {
        Tnc::start(Arc::clone(&self.0), None)
    }

    /// Adds a station that repeats each frame of another station whose next unused hop is `callsign`, with the H bit
    /// set. It stores at most `frames` while it waits for the channel, and drops the rest.
    ///
    /// In all else its TNC is like the others, but what it repeats passes no cable.
    pub fn add_digipeater(&self, callsign: Callsign, frames: usize) -> Tnc {
        Tnc::start(
            Arc::clone(&self.0),
            Some(Relay { digipeater: Digipeater { callsign, aliases: Vec::new() }, frames }),
        )
    }

    /// Puts two stations out of each other's range, so that neither hears the other's frames or
    /// carrier. When they transmit at once, a listener in range of both hears neither.
    ///
    /// # Panics
    ///
    /// If either TNC is on another channel.
    pub fn hide(&self, a: &Tnc, b: &Tnc) {
        let [a, b] =
            [a, b].map(|tnc| tnc.radio_on(&self.0).expect("the TNC is on another channel"));
        lock(&self.0).hide(a, b);
    }

    /// Shows `filter` each AX.25 frame as it is transmitted; returning false loses the frame.
    pub fn set_filter(&self, filter: impl FnMut(&[u8]) -> bool + Send + 'static) {
        lock(&self.0).filter = Some(Box::new(filter));
    }

    /// What has happened so far.
    pub fn totals(&self) -> Totals {
        lock(&self.0)
            .radios
            .iter()
            .map(|radio| radio.totals_so_far())
            .fold(Totals::default(), Totals::merge)
    }
}

impl fmt::Debug for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Channel").field("totals", &self.totals()).finish_non_exhaustive()
    }
}
