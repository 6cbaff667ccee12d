//! Who is transmitting, and who hears what.

use super::{Settings, Totals};
use crate::{
    actors::now,
    codec::ax25::{Envelope, Frame},
};
use bytes::Bytes;
use std::{
    collections::VecDeque,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};
use tokio::sync::{Notify, broadcast};

type Filter = Box<dyn FnMut(&[u8]) -> bool + Send>;

pub(super) struct Radio {
    pub queue: VecDeque<Bytes>,
    pub queued: Arc<Notify>,
    pub heard: broadcast::Sender<Bytes>,
    keyed_at: Option<Instant>,
    released_at: Option<Instant>,
    noise: fastrand::Rng,
}

pub(super) struct Medium {
    pub settings: Settings,
    pub totals: Totals,
    pub filter: Option<Filter>,
    pub radios: Vec<Radio>,
    pub released: Arc<Notify>,
    /// Seeds each radio, so that one's luck does not depend on the order in which tasks run.
    pub seeds: fastrand::Rng,
    weather: fastrand::Rng,
    /// The current fade, or the next.
    fade: Range<Instant>,
}

impl Medium {
    pub fn new(settings: Settings) -> Self {
        let mut seeds = fastrand::Rng::with_seed(settings.seed);
        Self {
            settings,
            totals: Totals::default(),
            filter: None,
            radios: Vec::new(),
            released: Arc::default(),
            weather: seeds.fork(),
            seeds,
            fade: now()..now(),
        }
    }

    pub fn add_radio(&mut self) -> usize {
        self.radios.push(Radio {
            queue: VecDeque::new(),
            queued: Arc::default(),
            heard: broadcast::Sender::new(1024),
            keyed_at: None,
            released_at: None,
            noise: self.seeds.fork(),
        });
        self.radios.len() - 1
    }

    pub fn enqueue(&mut self, radio: usize, frame: Bytes) {
        // Only a UI frame is sure to have a control field of one byte.
        let header = if Frame::from_bytes(frame.clone()).is_ok() { 2 } else { 3 };
        let info = Envelope::parse(&frame)
            .map_or(frame.len(), |(_, rest)| rest.len().saturating_sub(header));
        let radio = &mut self.radios[radio];
        if info > self.settings.paclen || radio.queue.len() >= self.settings.queue_depth {
            self.totals.overflowed += 1;
        } else {
            radio.queue.push_back(frame);
            radio.queued.notify_one();
        }
    }

    pub fn is_busy(&self) -> bool {
        self.radios
            .iter()
            .filter_map(|radio| radio.keyed_at)
            .any(|at| now() - at >= self.settings.carrier_detect)
    }

    pub fn key_up(&mut self, radio: usize) {
        self.radios[radio].keyed_at = Some(now());
    }

    pub fn release(&mut self, radio: usize) {
        let radio = &mut self.radios[radio];
        let length = radio.keyed_at.take().map_or(Duration::ZERO, |at| now() - at);
        radio.released_at = Some(now());
        self.totals.keyups += 1;
        self.totals.airtime += length;
        self.totals.longest_keyup = self.totals.longest_keyup.max(length);
        self.released.notify_waiters();
    }

    /// The frame with its stuffed bits, its checksum and one flag.
    pub fn airtime(&self, frame: &[u8]) -> Duration {
        let (mut bits, mut ones) = (frame.len() * 8 + 24, 0);
        for bit in frame.iter().flat_map(|byte| (0..8).map(move |shift| byte >> shift & 1)) {
            ones = (ones + 1) * bit;
            if ones == 5 {
                (bits, ones) = (bits + 1, 0);
            }
        }
        Duration::from_secs_f64(bits as f64 / f64::from(self.settings.bitrate.max(1)))
    }

    /// Ends a frame that `from` began to send at `began`.
    pub fn deliver(&mut self, from: usize, frame: &Bytes, began: Instant) {
        self.totals.frames += 1;
        self.totals.bytes += frame.len() as u64;
        let passed = self.filter.as_mut().is_none_or(|filter| filter(frame));
        let audible = passed && !self.faded_since(began);
        let overlaps = |radio: &Radio| radio.keyed_at.is_some() || radio.released_at > Some(began);
        if self.radios.iter().enumerate().any(|(index, radio)| index != from && overlaps(radio)) {
            self.totals.collided += 1;
            return;
        }
        let survival = self.settings.survival(frame.len());
        for (_, radio) in self.radios.iter_mut().enumerate().filter(|(index, _)| *index != from) {
            if audible && radio.noise.f64() < survival {
                // No program may be attached.
                let _ = radio.heard.send(frame.clone());
            } else {
                self.totals.lost += 1;
            }
        }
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
