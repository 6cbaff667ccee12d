//! One station's equipment: what it holds, whether it is keyed, and what it has done.

use super::{
    Activity, Settings, Totals,
    cable::{Cable, Direction},
};
use crate::{
    actors::now,
    codec::ax25::{Envelope, Frame},
    protocol::repeating::Digipeater,
};
use bytes::Bytes;
use std::{
    collections::VecDeque,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};
use tokio::sync::Notify;

/// What a TNC that digipeats has.
pub(super) struct Relay {
    pub digipeater: Digipeater,
    /// The frames that it stores while it waits for the channel.
    pub frames: usize,
}

pub(super) struct Radio {
    pub totals: Totals,
    pub cable: Cable,
    /// Decides which frames this radio loses to bit errors.
    pub noise: fastrand::Rng,
    /// Wakes the transmitter when a frame is queued.
    pub queued: Arc<Notify>,
    /// Whether it is out of range of every other radio that is remote.
    pub is_remote: bool,
    /// It grows with every key-up, so it is kept only on request.
    activity: Option<Activity>,
    queue: VecDeque<Bytes>,
    /// The length of the frame that is being sent, which still takes room in the buffer.
    bytes_on_air: usize,
    keyed_at: Option<Instant>,
    released_at: Option<Instant>,
    powered: bool,
    relay: Option<Relay>,
}

impl Radio {
    pub fn new(noise: fastrand::Rng, cable: Cable, relay: Option<Relay>) -> Self {
        Self {
            totals: Totals::default(),
            cable,
            noise,
            queued: Arc::default(),
            is_remote: false,
            activity: None,
            queue: VecDeque::new(),
            bytes_on_air: 0,
            keyed_at: None,
            released_at: None,
            powered: true,
            relay,
        }
    }

    pub fn set_powered(&mut self, on: bool) {
        self.powered = on;
        if !on {
            self.queue.clear();
        }
    }

    /// Takes a frame that came whole off the air.
    pub fn hear(&mut self, frame: &Bytes, settings: &Settings) {
        if !self.powered {
            return;
        }
        if let Some(repeated) = self.relay.as_ref().and_then(|relay| relay.digipeater.repeat(frame))
        {
            self.enqueue(repeated, settings);
        }
        let mut padded = frame.to_vec();
        padded.resize(frame.len().max(settings.pad_to.unwrap_or(0)), 0);
        self.pass_to_host(padded.into(), settings);
    }

    pub fn pass_to_host(&mut self, frame: Bytes, settings: &Settings) {
        if self.cable.is_attached() {
            let frame = self.cross_cable(Direction::ToHost, frame, settings);
            self.cable.send(frame);
        }
    }

    pub fn take_from_host(&mut self, frame: Bytes, settings: &Settings) {
        let frame = self.cross_cable(Direction::ToTnc, frame, settings);
        self.enqueue(frame, settings);
    }

    fn cross_cable(&mut self, direction: Direction, frame: Bytes, settings: &Settings) -> Bytes {
        let damaged = self.cable.damage(direction, &frame, settings.damage_per_cable(frame.len()));
        self.totals.damaged += u64::from(damaged.is_some());
        damaged.unwrap_or(frame)
    }

    fn enqueue(&mut self, mut frame: Bytes, settings: &Settings) {
        if info_len(&frame) > settings.paclen || !self.has_room(frame.len(), settings) {
            self.totals.overflowed += 1;
            return;
        }
        if let Some(len) = settings.truncate {
            frame.truncate(len);
        }
        self.queue.push_back(frame);
        self.queued.notify_one();
    }

    fn has_room(&self, frame_len: usize, settings: &Settings) -> bool {
        let depth = self.relay.as_ref().map_or(settings.queue_depth, |relay| relay.frames);
        let held = || self.bytes_on_air + self.queue.iter().map(Bytes::len).sum::<usize>();
        let joins_keyup = |frames| self.keyed_at.is_none() && self.queue.len() < frames;
        self.queue.len() < depth
            && settings.buffer_bytes.is_none_or(|bytes| held() + frame_len <= bytes)
            && settings.keyup_frames.is_none_or(joins_keyup)
    }

    pub fn has_frames(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Moves the next frame from the queue to the air, in place of the one before it.
    pub fn next_frame(&mut self) -> Option<Bytes> {
        let frame = self.queue.pop_front();
        self.bytes_on_air = frame.as_ref().map_or(0, Bytes::len);
        frame
    }

    pub fn key_up(&mut self) {
        self.keyed_at = Some(now());
    }

    /// Its totals, in which a key-up that has not ended can be the longest.
    pub fn totals_so_far(&self) -> Totals {
        let keyed_for = self.keyed_at.map_or(Duration::ZERO, |keyed_at| now() - keyed_at);
        Totals { longest_keyup: self.totals.longest_keyup.max(keyed_for), ..self.totals }
    }

    pub fn release(&mut self) {
        self.totals = self.totals_so_far();
        let Some(keyed_at) = self.keyed_at.take() else { return };
        self.released_at = Some(now());
        self.totals.keyups += 1;
        self.totals.airtime += now() - keyed_at;
        if let Some(activity) = &mut self.activity {
            activity.keyups.push(keyed_at..now());
        }
    }

    /// Notes that some listener missed the frame that was on the air `during` this time.
    pub fn note_collision(&mut self, during: Range<Instant>) {
        if let Some(activity) = &mut self.activity {
            activity.collisions.push(during);
        }
    }

    pub fn record_activity(&mut self) {
        self.activity.get_or_insert_default();
    }

    /// What has been recorded, and the key-up that is under way.
    pub fn activity(&self) -> Activity {
        let mut activity = self.activity.clone().unwrap_or_default();
        activity.keyups.extend(self.keyed_at.map(|at| at..now()));
        activity
    }

    /// When the transmission that is under way began.
    pub fn keyed_at(&self) -> Option<Instant> {
        self.keyed_at
    }

    /// Whether it has yet to recover from its last transmission, which takes `hang`.
    pub fn is_deaf_at(&self, time: Instant, hang: Duration) -> bool {
        self.released_at.is_some_and(|released| time - released < hang)
    }

    /// Whether it has been on the air at any moment after `time`.
    pub fn keyed_since(&self, time: Instant) -> bool {
        self.keyed_at.is_some() || self.released_at > Some(time)
    }
}

/// The length of a frame's information field, or of the whole frame if it is not AX.25.
fn info_len(frame: &Bytes) -> usize {
    // Only a UI frame is sure to have a control field of one byte.
    let header = if Frame::from_bytes(frame.clone()).is_ok() { 2 } else { 3 };
    Envelope::parse(frame).map_or(frame.len(), |(_, rest)| rest.len().saturating_sub(header))
}
