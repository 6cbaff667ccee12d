//! Which task gets which packet. Transfers are kept apart by both callsigns and the ID.

use crate::{
    codec::{ax25::Envelope, callsign::Callsign, classic::Body, file_id::FileId, packet::Packet},
    telemetry::{self, Dropped},
};

use dashmap::{DashMap, DashSet};
use std::{
    hash::{BuildHasher, RandomState},
    sync::Arc,
    time::Instant,
};
use tokio::sync::mpsc;

/// Several of the longest bursts.
const SESSION_MAILBOX: usize = 512;
const LISTENER_MAILBOX: usize = 4096;

/// A packet for one of our callsigns.
#[derive(Clone, Debug)]
pub(crate) struct Heard {
    pub envelope: Envelope,
    pub packet: Packet,

    pub at: Instant,
}

/// Which end of an exchange a session is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Side {
    Sending,
    /// A client that awaits a response, or the transfer that follows it.
    Commanding,

    /// The fingerprint tells a repeated opening from a new one under the same ID.
    Receiving {
        fingerprint: u64,
    },
}

/// Our callsign, then the other station's.
type Pair = (Callsign, Callsign);

struct Route {
    id: FileId,
    side: Side,
    mailbox: mpsc::Sender<Heard>,
}

/// What a listener gets: packets that belong to no session.
pub(super) enum Arrival {
    /// A new transfer. Its further packets already collect in the mailbox; dropping it ignores them.
    Opening(Heard, Mailbox),
    /// A command, or a station giving up on one.
    Other(Heard),
}

#[derive(Default)]
pub(super) struct Routes {
    local: DashSet<Callsign>,
    sessions: DashMap<Pair, Vec<Route>>,
    listeners: DashMap<Callsign, mpsc::Sender<Arrival>>,
    hasher: RandomState,
}

impl Routes {
    pub fn add_local(&self, callsign: Callsign) {
        self.local.insert(callsign);
    }

    pub fn is_local(&self, callsign: Callsign) -> bool {
        self.local.contains(&callsign)
    }

    /// Replaces any earlier listener for the callsign.
    pub fn listen(&self, callsign: Callsign) -> mpsc::Receiver<Arrival> {
        let (sender, arrivals) = mpsc::channel(LISTENER_MAILBOX);
        self.listeners.insert(callsign, sender);
        arrivals
    }

    /// Replaces any earlier session on the same side with the same ID, whose mailbox then closes.
    pub fn claim(self: &Arc<Self>, pair: Pair, id: FileId, side: Side) -> Mailbox {
        let (mailbox, packets) = mpsc::channel(SESSION_MAILBOX);
        let mut routes = self.sessions.entry(pair).or_default();
        routes.retain(|route| {
            route.id != id || (route.side == Side::Sending) != (side == Side::Sending)
        });
        routes.push(Route { id, side, mailbox });
        Mailbox { routes: Arc::clone(self), pair, id, packets, furthest: 0 }
    }

    /// Ends every session between two stations, without a word.
    pub fn evict(&self, pair: Pair) {
        self.sessions.remove(&pair);
    }

    pub fn deliver(self: &Arc<Self>, heard: Heard) {
        let pair = (heard.envelope.destination, heard.envelope.source);
        let opening = self.opening(&heard.packet);
        let session = self.sessions.get(&pair).and_then(|routes| {
            let route = routes.iter().rfind(|route| route.takes(&heard.packet, opening));
            route.map(|route| route.mailbox.clone())
        });
        let listener = || {
            self.listeners.get(&pair.0).map(|listener| listener.clone()).filter(|l| !l.is_closed())
        };
        let delivered = match (session, opening) {
            (Some(mailbox), _) => mailbox.try_send(heard).is_ok(),
            (None, Some((id, side))) => listener().is_none_or(|listener| {
                listener.try_send(Arrival::Opening(heard, self.claim(pair, id, side))).is_ok()
            }),
            (None, None)
                if matches!(
                    heard.packet,
                    Packet::Classic(_, Body::Command(_) | Body::Response { .. })
                ) =>
            {
                listener().is_none_or(|listener| listener.try_send(Arrival::Other(heard)).is_ok())
            }
            (None, None) => true,
        };
        if !delivered {
            telemetry::dropped(Dropped::Lag, 1);
        }
    }

    /// The session that this packet would open.
    fn opening(&self, packet: &Packet) -> Option<(FileId, Side)> {
        let Packet::Classic(id, Body::Header(header)) = packet else { return None };
        Some((*id, Side::Receiving { fingerprint: self.hasher.hash_one(header) }))
    }
}

impl Route {
    fn takes(&self, packet: &Packet, opening: Option<(FileId, Side)>) -> bool {
        let Packet::Classic(id, body) = packet;
        *id == self.id
            && match body {
                Body::Header(_) => {
                    self.side == Side::Commanding || opening == Some((self.id, self.side))
                }
                Body::Data { .. } | Body::Farewell => self.side != Side::Sending,
                Body::Ack(_) => self.side == Side::Sending,
                Body::Response { .. } => true,
                Body::Command(_) => false,
            }
    }
}

/// One session's packets. Dropping it gives up the route.
pub(super) struct Mailbox {
    routes: Arc<Routes>,
    pair: Pair,
    pub id: FileId,
    packets: mpsc::Receiver<Heard>,
    /// The most digipeaters that any packet had passed.
    furthest: usize,
}

impl Mailbox {
    /// `None` once another session has taken over. Cancel safe.
    pub async fn recv(&mut self) -> Option<Heard> {
        loop {
            let heard = self.packets.recv().await?;
            if self.is_news(&heard) {
                return Some(heard);
            }
        }
    }

    pub fn is_replaced(&self) -> bool {
        self.packets.is_closed()
    }

    /// If `packet` opens a transfer, makes a command's mailbox that transfer's.
    pub fn open_with(&mut self, packet: &Packet) -> bool {
        let Some((id, side)) = self.routes.opening(packet) else { return false };
        if let Some(mut routes) = self.routes.sessions.get_mut(&self.pair) {
            routes
                .iter_mut()
                .filter(|route| (route.id, route.side) == (id, Side::Commanding))
                .for_each(|route| route.side = side);
        }
        true
    }

    pub fn try_recv(&mut self) -> Option<Heard> {
        loop {
            let heard = self.packets.try_recv().ok()?;
            if self.is_news(&heard) {
                return Some(heard);
            }
        }
    }

    /// False for a frame overheard on its way to a digipeater that is known to work. Its copy
    /// will follow, and answering before that would only collide with it.
    fn is_news(&mut self, heard: &Heard) -> bool {
        self.furthest = self.furthest.max(heard.envelope.via.passed());
        heard.envelope.via.passed() == self.furthest
    }
}

impl Drop for Mailbox {
    fn drop(&mut self) {
        self.packets.close();
        self.routes.sessions.remove_if_mut(&self.pair, |_, routes| {
            routes.retain(|route| !route.mailbox.is_closed());
            routes.is_empty()
        });
    }
}
