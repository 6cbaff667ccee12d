//! A half-duplex radio channel, for trying and testing without a radio.
//!
//! Each [`Tnc`] behaves like a real one: it waits for a clear channel, keys up after a random
//! number of slots, sends everything queued in one transmission, and silently drops what its
//! queue cannot hold. Frames are lost to bit errors, fades and collisions.
//!
//! All chance comes from [`Settings::seed`], and all time from tokio's clock. On a runtime whose
//! clock is paused, an hour on the air takes milliseconds.

mod medium;
mod settings;
mod tnc;
mod totals;

pub use settings::Settings;
pub use tnc::Tnc;
pub use totals::Totals;

use crate::actors::lock;
use medium::Medium;
use std::{
    fmt,
    sync::{Arc, Mutex},
};

/// One frequency, on which every station hears every other. Clones share it.
#[derive(Clone)]
pub struct Channel(Arc<Mutex<Medium>>);

impl Channel {
    /// A channel with no stations yet. Must be called on a tokio runtime.
    pub fn new(settings: Settings) -> Self {
        Self(Arc::new(Mutex::new(Medium::new(settings))))
    }

    /// Adds a station's TNC and radio.
    pub fn add_tnc(&self) -> Tnc {
        Tnc::start(Arc::clone(&self.0))
    }

    /// Shows `filter` each AX.25 frame as it is transmitted; returning false loses the frame.
    pub fn set_filter(&self, filter: impl FnMut(&[u8]) -> bool + Send + 'static) {
        lock(&self.0).filter = Some(Box::new(filter));
    }

    /// What has happened so far.
    pub fn totals(&self) -> Totals {
        lock(&self.0).totals
    }
}

impl fmt::Debug for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Channel").field("totals", &self.totals()).finish_non_exhaustive()
    }
}
