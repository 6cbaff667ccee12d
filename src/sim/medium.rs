//! Who is transmitting, and who hears what.

use super::{
    Settings,
    cable::Cable,
    radio::{Radio, Relay},
};
use crate::{actors::now, codec::ax25::stuffing::stuffed_bits};
use bytes::Bytes;
use std::{
    collections::HashSet,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};
use tokio::sync::Notify;

/// Sets the cables' seed apart from the channel's. Any number but zero would do.
const CABLE_SALT: u64 = u64::from_be_bytes(*b"KISSwire");

type Filter = Box<dyn FnMut(&[u8]) -> bool + Send>;

pub(super) struct Medium {
    pub settings: Settings,
    pub filter: Option<Filter>,
    pub radios: Vec<Radio>,
    pub released: Arc<Notify>,
    /// Seeds each radio, so that one's luck does not depend on the order in which tasks run.
    pub seeds: fastrand::Rng,
    /// Seeds each cable, so that damage there does not change anyone's luck on the air.
    cable_seeds: fastrand::Rng,
    weather: fastrand::Rng,
    /// The current fade, or the next.
    fade: Range<Instant>,
    /// The pairs of radios that are out of each other's range, each in both orders.
    hidden: HashSet<(usize, usize)>,
    opened_at: Instant,
}

impl Medium {
    pub fn new(settings: Settings) -> Self {
        let mut seeds = fastrand::Rng::with_seed(settings.seed);
        Self {
            cable_seeds: fastrand::Rng::with_seed(settings.seed ^ CABLE_SALT),
            settings,
            filter: None,
            radios: Vec::new(),
            released: Arc::default(),
            weather: seeds.fork(),
            seeds,
            fade: now()..now(),
            hidden: HashSet::new(),
            opened_at: now(),
        }
    }

    pub fn add_radio(&mut self, relay: Option<Relay>) -> usize {
        let cable = Cable::new(self.opened_at, self.settings.clump, &mut self.cable_seeds);
        self.radios.push(Radio::new(self.seeds.fork(), cable, relay));
        self.radios.len() - 1
    }

    pub fn hide(&mut self, a: usize, b: usize) {
        self.hidden.extend([(a, b), (b, a)]);
    }

    /// The radios that `radio` hears and is heard by, itself included.
    fn in_range(&self, radio: usize) -> impl Iterator<Item = usize> {
        (0..self.radios.len())
            .filter(move |&other| other == radio || !self.are_hidden(radio, other))
    }

    fn are_hidden(&self, a: usize, b: usize) -> bool {
        (self.radios[a].is_remote && self.radios[b].is_remote) || self.hidden.contains(&(a, b))
    }

    pub fn take_from_host(&mut self, radio: usize, frame: Bytes) {
        self.radios[radio].take_from_host(frame, &self.settings);
    }

    pub fn pass_to_host(&mut self, radio: usize, frame: Bytes) {
        self.radios[radio].pass_to_host(frame, &self.settings);
    }

    /// Whether `listener` detects a carrier.
    pub fn is_busy(&self, listener: usize) -> bool {
        self.in_range(listener)
            .filter_map(|radio| self.radios[radio].keyed_at())
            .any(|at| now() - at >= self.settings.carrier_detect)
    }

    pub fn release(&mut self, radio: usize) {
        self.radios[radio].release();
        self.released.notify_waiters();
    }

    /// The frame with its stuffed bits, its checksum and one flag.
    pub fn airtime(&self, frame: &[u8]) -> Duration {
        let bits = frame.len() * 8 + 24 + stuffed_bits(frame);
        let seconds = bits as f64 / f64::from(self.settings.bitrate.max(1));
        self.settings.frame_time.unwrap_or(Duration::from_secs_f64(seconds))
    }

    /// Ends a frame that `from` had on the air `during` this time.
    pub fn deliver(&mut self, from: usize, frame: &Bytes, during: Range<Instant>) {
        let passed = self.filter.as_mut().is_none_or(|filter| filter(frame));
        let audible =
            passed && !self.faded_since(during.start) && !self.timed_out(from, during.end);
        let (jammed, clear): (Vec<_>, Vec<_>) = (self.in_range(from))
            .filter(|&listener| listener != from)
            .partition(|&listener| self.is_jammed(listener, from, during.start));

        let survival = self.settings.survival(frame.len());
        let mut lost = 0;
        for &listener in &clear {
            let listener = &mut self.radios[listener];
            let is_deaf = listener.is_deaf_at(during.start, self.settings.hang);
            if audible && !is_deaf && listener.noise.f64() < survival {
                listener.hear(frame, &self.settings);
            } else {
                lost += 1;
            }
        }

        if !jammed.is_empty() {
            self.radios[from].note_collision(during);
        }
        let totals = &mut self.radios[from].totals;
        totals.frames += 1;
        totals.bytes += frame.len() as u64;
        totals.lost += lost;
        match (jammed.is_empty(), clear.is_empty()) {
            (true, _) => {}
            (false, true) => totals.collided += 1,
            (false, false) => totals.partly_collided += 1,
        }
    }

    /// Whether `listener`, or anyone in its range but `sender`, has transmitted since `began`.
    fn is_jammed(&self, listener: usize, sender: usize, began: Instant) -> bool {
        self.in_range(listener)
            .any(|radio| radio != sender && self.radios[radio].keyed_since(began))
    }

    /// Whether the time-out timer has silenced `radio` before `time`.
    fn timed_out(&self, radio: usize, time: Instant) -> bool {
        let timer = self.radios[radio].keyed_at().zip(self.settings.timeout_timer);
        timer.is_some_and(|(keyed_at, limit)| time - keyed_at > limit)
    }

    fn faded_since(&mut self, began: Instant) -> bool {
        let Some((every, length)) = self.settings.fades.filter(|(every, _)| !every.is_zero())
        else {
            return false;
        };
        while self.fade.end <= began {
            let mut exponential = |mean: Duration| mean.mul_f64(-(1.0 - self.weather.f64()).ln());
            let start = self.fade.end + exponential(every);
            self.fade = start..start + exponential(length);
        }
        self.fade.start < now()
    }
}
