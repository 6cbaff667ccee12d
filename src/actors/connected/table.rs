//! Which connection or listener gets which frame.

use crate::{
    actors::link::{Arrival, Link, Tap},
    codec::ax25::{Envelope, Frame, FrameError, callsign::Callsign},
    telemetry::{self, Dropped},
};
use bytes::Bytes;
use dashmap::{DashMap, mapref::entry::Entry};
use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};
use tokio::sync::mpsc;

/// Two of the largest windows.
const CONNECTION_MAILBOX: usize = 128;
const LISTENER_MAILBOX: usize = 32;

/// A frame for one of our callsigns, and what follows its addresses.
pub(super) type AddressedFrame = (Envelope, Bytes);
/// Our callsign, then the other station's.
type Pair = (Callsign, Callsign);

struct Line {
    mailbox: mpsc::Sender<AddressedFrame>,
    /// The connection is over, and only stays to repeat that.
    vacant: Arc<AtomicBool>,
}

#[derive(Default)]
pub(super) struct ConnectionTable {
    lines: DashMap<Pair, Line>,
    listeners: DashMap<Callsign, mpsc::Sender<AddressedFrame>>,
}

impl Link {
    pub(super) fn connections(&self) -> Arc<ConnectionTable> {
        self.port().tap(ConnectionTable::default)
    }
}

impl Tap for ConnectionTable {
    fn handle_frame(&self, &Arrival { frame, traffic, .. }: &Arrival) {
        let is_for_link_layer = Frame::from_bytes(frame.clone())
            .map_or_else(|error| error == FrameError::NotUi, |ui| ui.poll);
        if is_for_link_layer {
            self.deliver(traffic.envelope.clone(), frame.slice_ref(traffic.body));
        }
    }
}

impl ConnectionTable {
    /// Replaces any earlier listener for the callsign.
    pub(super) fn listen(&self, callsign: Callsign) -> mpsc::Receiver<AddressedFrame> {
        let (sender, frames) = mpsc::channel(LISTENER_MAILBOX);
        self.listeners.retain(|_, listener| !listener.is_closed());
        self.listeners.insert(callsign, sender);
        frames
    }

    /// `None` if the two stations are connected already.
    pub(super) fn claim(self: &Arc<Self>, pair: Pair) -> Option<Claim> {
        let ((mailbox, frames), vacant) =
            (mpsc::channel(CONNECTION_MAILBOX), Arc::<AtomicBool>::default());
        match self.lines.entry(pair) {
            Entry::Occupied(line) if !line.get().vacant.load(Ordering::Relaxed) => return None,
            entry => entry.insert(Line { mailbox, vacant: Arc::clone(&vacant) }),
        };
        Some(Claim { connections: Arc::clone(self), pair, vacant, frames })
    }

    pub(super) fn is_in_use(&self, pair: Pair) -> bool {
        self.lines.get(&pair).is_some_and(|line| !line.vacant.load(Ordering::Relaxed))
    }

    pub fn deliver(&self, envelope: Envelope, body: Bytes) {
        // One that is overheard on its way to a digipeater has not arrived yet.
        if envelope.via.passed() < envelope.via.len() {
            return;
        }
        let line = self
            .lines
            .get(&(envelope.destination, envelope.source))
            .map(|line| line.mailbox.clone());
        let mailbox = line
            .or_else(|| self.listeners.get(&envelope.destination).map(|listener| listener.clone()));
        if let Some(Err(mpsc::error::TrySendError::Full(_))) =
            mailbox.map(|mailbox| mailbox.try_send((envelope, body)))
        {
            telemetry::dropped(Dropped::Lag, 1);
        }
    }
}

/// One connection's frames. Dropping it frees the line.
pub(super) struct Claim {
    connections: Arc<ConnectionTable>,
    pair: Pair,
    /// Set it to let a new connection take the line.
    pub vacant: Arc<AtomicBool>,
    pub frames: mpsc::Receiver<AddressedFrame>,
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.connections
            .lines
            .remove_if(&self.pair, |_, line| Arc::ptr_eq(&line.vacant, &self.vacant));
    }
}
