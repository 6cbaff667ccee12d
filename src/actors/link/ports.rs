//! The radio ports of one TNC, as its task sees them.

use super::{
    port::{Bells, Port},
    tally::FrameTag,
};
use crate::{
    actors::{lock, now, sleep_until},
    codec::kiss::KissFrame,
    protocol::transmitter::{Condition, PortLimits, TaggedFrame, Transmitter},
};
use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
    time::Duration,
};

#[derive(Default)]
struct State {
    is_up: bool,
    is_stopped: bool,
    is_closed: bool,
    /// A port is opened when it is first used.
    open: Vec<Arc<Port>>,
}

impl State {
    fn condition(&self) -> Condition {
        match self {
            Self { is_closed: true, .. } => Condition::Closed,
            Self { is_stopped: true, .. } => Condition::Stopped,
            Self { is_up: true, .. } => Condition::Ready,
            _ => Condition::Away,
        }
    }
}

pub(super) struct Ports {
    /// Each port has these for itself.
    limits: PortLimits,
    seed: u64,
    state: Mutex<State>,
    bells: Arc<Bells>,
}

impl Ports {
    pub fn new(limits: PortLimits, seed: u64, is_up: bool) -> Self {
        let state = Mutex::new(State { is_up, ..State::default() });
        Self { limits, seed, state, bells: Arc::default() }
    }

    pub fn get(&self, number: u8) -> Arc<Port> {
        let mut state = lock(&self.state);
        if let Some(port) = state.open.iter().find(|port| port.number == number) {
            return Arc::clone(port);
        }
        let seed = self.seed.wrapping_add(number.into());
        let bells = Arc::clone(&self.bells);
        let port = Arc::new(Port::new(number, self.limits, state.condition(), seed, bells));
        state.open.push(Arc::clone(&port));
        port
    }

    pub fn all(&self) -> Vec<Arc<Port>> {
        lock(&self.state).open.clone()
    }

    pub fn set_up(&self, is_up: bool) {
        self.change(|state| state.is_up = is_up);
    }

    /// Returns whether they were stopped before.
    pub fn set_stopped(&self, is_stopped: bool) -> bool {
        self.change(|state| std::mem::replace(&mut state.is_stopped, is_stopped))
    }

    pub fn is_stopped(&self) -> bool {
        lock(&self.state).is_stopped
    }

    /// Drops every frame that waits, and any that comes later.
    pub fn close(&self) {
        self.change(|state| state.is_closed = true);
    }

    fn change<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = lock(&self.state);
        let result = change(&mut state);
        for port in &state.open {
            port.act(|transmitter, now| transmitter.set_condition(state.condition(), now));
        }
        result
    }

    pub fn handle_frame(&self, frame: &KissFrame) {
        let state = lock(&self.state);
        state.open.iter().for_each(|port| port.handle_frame(frame, state.is_stopped));
    }

    fn try_next_frame(&self) -> Option<TaggedFrame<FrameTag>> {
        let open = &mut lock(&self.state).open;
        let frames = open.iter().map(|port| port.poll_frame());
        let (place, frame) = frames.enumerate().find_map(|(place, frame)| Some((place, frame?)))?;
        // The ports take turns, so that on a slow cable a busy one does not shut out the others.
        open.rotate_left(place + 1);
        Some(frame)
    }

    /// Waits for the next frame to write. Cancel safe.
    pub async fn next_frame(&self) -> TaggedFrame<FrameTag> {
        loop {
            match self.try_next_frame() {
                Some(frame) => return frame,
                None => self.bells.frame.notified().await,
            }
        }
    }

    /// Whether a frame that is held back may be released within `time`.
    pub fn expects_frame_within(&self, time: Duration) -> bool {
        let is_due = |transmitter: &Transmitter<FrameTag>| {
            (transmitter.holds_frames() || transmitter.holds_id())
                && transmitter.poll_timeout().is_some_and(|at| at < now() + time)
        };
        lock(&self.state).open.iter().any(|port| port.read(is_due))
    }

    /// Runs the transmitters' timers.
    pub async fn keep_time(&self) -> Infallible {
        loop {
            let ports = self.all();
            ports.iter().for_each(|port| port.act(|_, _| ()));
            let deadlines = ports.iter().filter_map(|port| port.read(Transmitter::poll_timeout));
            tokio::select! {
                biased;
                () = self.bells.deadline.notified() => {}
                () = sleep_until(deadlines.min()) => {}
            }
        }
    }
}
