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
use tokio_util::sync::CancellationToken;

/// Room for two of the largest windows.
const CONNECTION_MAILBOX: usize = 128;
const LISTENER_MAILBOX: usize = 32;

/// A frame for one of our callsigns, and what follows its addresses.
pub(super) type AddressedFrame = (Envelope, Bytes);
/// Our callsign, then the other station's.
type Pair = (Callsign, Callsign);

struct Route {
    mailbox: mpsc::Sender<AddressedFrame>,
    /// The connection is over, and stays only to repeat its last frame if that was lost.
    is_closed: Arc<AtomicBool>,
    /// Cancelled when its claim is dropped.
    released: CancellationToken,
}

#[derive(Default)]
pub(super) struct ConnectionTable {
    routes: DashMap<Pair, Route>,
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
        let (mailbox, frames) = mpsc::channel(CONNECTION_MAILBOX);
        let is_closed = Arc::<AtomicBool>::default();
        let released = CancellationToken::new();
        let route =
            Route { mailbox, is_closed: Arc::clone(&is_closed), released: released.clone() };
        let predecessor = match self.routes.entry(pair) {
            Entry::Occupied(route) if !route.get().is_closed.load(Ordering::Relaxed) => {
                return None;
            }
            Entry::Occupied(mut closed) => Some(closed.insert(route).released),
            Entry::Vacant(free) => {
                free.insert(route);
                None
            }
        };
        Some(Claim {
            connections: Arc::clone(self),
            pair,
            is_closed,
            frames,
            released,
            predecessor,
        })
    }

    pub(super) fn is_in_use(&self, pair: Pair) -> bool {
        self.routes.get(&pair).is_some_and(|route| !route.is_closed.load(Ordering::Relaxed))
    }

    pub fn deliver(&self, envelope: Envelope, body: Bytes) {
        // A frame that is overheard on its way to a digipeater is ignored. The digipeater's copy will follow.
        if envelope.via.is_under_way() {
            return;
        }
        let route = self
            .routes
            .get(&(envelope.destination, envelope.source))
            .map(|route| route.mailbox.clone());
        let mailbox = route
            .or_else(|| self.listeners.get(&envelope.destination).map(|listener| listener.clone()));
        if let Some(Err(mpsc::error::TrySendError::Full(_))) =
            mailbox.map(|mailbox| mailbox.try_send((envelope, body)))
        {
            telemetry::dropped(Dropped::Lag, 1);
        }
    }
}

/// One connection's frames. Dropping it frees the route.
pub(super) struct Claim {
    connections: Arc<ConnectionTable>,
    pair: Pair,
    /// Set it to let a new connection take the route.
    pub is_closed: Arc<AtomicBool>,
    pub frames: mpsc::Receiver<AddressedFrame>,
    released: CancellationToken,
    /// The `released` of the closed connection whose route this one has taken.
    predecessor: Option<CancellationToken>,
}

impl Claim {
    /// Waits until that connection has queued its last frames. Its DISC would end this connection
    /// if it followed our SABM.
    pub async fn await_predecessor(&self) {
        if let Some(released) = &self.predecessor {
            released.cancelled().await;
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.released.cancel();
        self.connections
            .routes
            .remove_if(&self.pair, |_, route| Arc::ptr_eq(&route.is_closed, &self.is_closed));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures::FutureExt;

    #[test]
    fn a_new_connection_waits_for_the_closed_one_whose_route_it_takes() {
        let table = Arc::new(ConnectionTable::default());
        let pair = ("N0CALL".parse().unwrap(), "W1AW".parse().unwrap());
        let mut old = table.claim(pair).unwrap();
        old.is_closed.store(true, Ordering::Relaxed);
        let new = table.claim(pair).unwrap();
        assert!(new.await_predecessor().now_or_never().is_none());
        assert!(matches!(old.frames.recv().now_or_never(), Some(None)), "it is told to go");
        drop(old);
        assert!(new.await_predecessor().now_or_never().is_some() && table.is_in_use(pair));
    }
}
