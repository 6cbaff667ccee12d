//! Which task gets which packet. Transfers are kept apart by both callsigns and the ID.

use crate::{
    actors::lock,
    codec::{
        ax25::{Envelope, callsign::Callsign},
        files::{classic, fast, file_id::FileId, framing::Framing, packet::Packet},
    },
    telemetry::{self, Dropped},
};
use dashmap::DashMap;
use std::{
    collections::VecDeque,
    hash::{BuildHasher, RandomState},
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering},
    },
    time::Instant,
};
use tokio::sync::mpsc;

/// Broadcast frames kept until their offer comes round, for a listener that joined late.
const STRAYS: usize = 256;
/// Several of the longest bursts.
const SESSION_MAILBOX: usize = 512;
/// Room for a command from each of the most stations that a server remembers.
const LISTENER_MAILBOX: usize = 4096;

/// A packet for one of our callsigns.
#[derive(Clone, Debug)]
pub(crate) struct Heard {
    pub envelope: Envelope,
    pub packet: Packet,
    pub framing: Framing,
    pub at: Instant,
}

/// Which end of an exchange a session is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Sending {
        nonce: u16,
    },
    /// A classic sender that has only its farewell left to repeat.
    Parting,
    /// A sender that no one can stop.
    Broadcasting,
    /// A client that awaits a response, or the transfer that follows it.
    Commanding,
    Receiving {
        /// Tells a repeated opening from a new one under the same ID.
        fingerprint: u64,
        /// Tells a new attempt at the same file, under any ID, if it can be resumed.
        file: Option<u64>,
    },
}

impl Side {
    fn sends(self) -> bool {
        matches!(self, Self::Sending { .. } | Self::Parting | Self::Broadcasting)
    }
}

/// Our callsign, then the other station's.
type Pair = (Callsign, Callsign);

struct Route {
    serial: u64,
    id: FileId,
    side: Side,
    mailbox: mpsc::Sender<Heard>,
    /// That of the part that a sender is at.
    part_nonce: Option<u16>,
}

/// What a listener gets: packets that belong to no session.
pub(crate) enum Unrouted {
    /// A new transfer. Its further packets already collect in the mailbox; dropping it ignores them.
    Opening(Heard, Box<Mailbox>),
    /// A ping, a command, or a station giving up on one.
    Other(Heard),
}

struct Listener {
    unrouted: mpsc::Sender<Unrouted>,
    broadcasts: bool,
}

#[derive(Default)]
pub(crate) struct Routes {
    sessions: DashMap<Pair, Vec<Route>>,
    listeners: DashMap<Callsign, Listener>,
    strays: Mutex<VecDeque<Heard>>,
    hasher: RandomState,
    serials: AtomicU64,
}

impl Routes {
    /// Our listening callsign that differs from `callsign` only in its SSID.
    pub fn listening_namesake(&self, callsign: Callsign) -> Option<Callsign> {
        self.listeners
            .iter()
            .map(|listener| *listener.key())
            .find(|ours| ours.base() == callsign.base())
    }

    /// Whether files are taken here, but none that is broadcast.
    pub fn ignores_broadcasts(&self) -> bool {
        !self.listeners.is_empty() && !self.listeners.iter().any(|listener| listener.broadcasts)
    }

    /// Replaces any earlier listener for the callsign.
    pub fn listen(&self, callsign: Callsign, broadcasts: bool) -> mpsc::Receiver<Unrouted> {
        let (sender, unrouted) = mpsc::channel(LISTENER_MAILBOX);
        self.listeners.insert(callsign, Listener { unrouted: sender, broadcasts });
        unrouted
    }

    /// Replaces any earlier session in the same direction with the same ID or for the same file,
    /// whose mailbox then closes.
    pub fn claim(self: &Arc<Self>, pair: Pair, id: FileId, side: Side) -> Mailbox {
        let (mailbox, packets) = mpsc::channel(SESSION_MAILBOX);
        let mut routes = self.sessions.entry(pair).or_default();
        routes.retain(|route| !route.yields_to(id, side));
        let serial = self.serials.fetch_add(1, Ordering::Relaxed);
        routes.push(Route { serial, id, side, mailbox, part_nonce: None });
        Mailbox { routes: Arc::clone(self), pair, serial, id, packets, peeked: None, furthest: 0 }
    }

    /// Ends the sessions under one ID between two stations, without a word.
    pub fn evict(&self, pair: Pair, id: FileId) {
        self.sessions.remove_if_mut(&pair, |_, routes| {
            routes.retain(|route| route.id != id);
            routes.is_empty()
        });
    }

    pub fn deliver(self: &Arc<Self>, heard: Heard) {
        if !heard.packet.is_broadcast() {
            return self.deliver_to(heard.envelope.destination, heard);
        }
        let audience = self.listeners.iter().filter(|listener| listener.broadcasts);
        for callsign in audience.map(|listener| *listener.key()).collect::<Vec<_>>() {
            if callsign != heard.envelope.source {
                self.deliver_to(callsign, heard.clone());
            }
        }
    }

    fn deliver_to(self: &Arc<Self>, callsign: Callsign, heard: Heard) {
        let (pair, opening) = ((callsign, heard.envelope.source), self.opening(&heard.packet));
        let session = self.sessions.get(&pair).and_then(|routes| {
            let route = routes.iter().rfind(|route| route.takes(&heard.packet, opening));
            route.map(|route| route.mailbox.clone())
        });
        let listener = || {
            let unrouted = self.listeners.get(&callsign).map(|listener| listener.unrouted.clone());
            unrouted.filter(|unrouted| !unrouted.is_closed())
        };
        let delivered = match (session, opening, &heard.packet) {
            (Some(mailbox), ..) => mailbox.try_send(heard).is_ok(),
            (None, Some((id, side)), _) => listener().is_none_or(|listener| {
                let (mailbox, broadcast) =
                    (self.claim(pair, id, side), heard.packet.is_broadcast());
                let opened = listener.try_send(Unrouted::Opening(heard, Box::new(mailbox))).is_ok();
                if opened && broadcast {
                    self.gather_strays(pair, id);
                }
                opened
            }),
            (
                None,
                None,
                Packet::Classic(
                    _,
                    classic::Body::Command(_)
                    | classic::Body::Proof(_)
                    | classic::Body::Response { .. },
                )
                | Packet::Fast(_, fast::Body::Ping { .. }),
            ) => {
                listener().is_none_or(|listener| listener.try_send(Unrouted::Other(heard)).is_ok())
            }
            (None, None, Packet::Fast(_, fast::Body::Broadcast { .. })) => {
                let mut strays = lock(&self.strays);
                strays.truncate(STRAYS - 1);
                strays.push_front(heard);
                true
            }
            // Damage under the short check shows as a tag that no transfer has.
            (None, None, Packet::Data(data)) if data.check == fast::Check::Short => {
                let packet = Packet::Damaged { len: fast::DATA_HEADER_LEN + data.symbols.len() };
                return self.deliver_to(callsign, Heard { packet, ..heard });
            }
            (None, None, _) => true,
        };
        if !delivered {
            telemetry::dropped(Dropped::Lag, 1);
        }
    }

    fn gather_strays(self: &Arc<Self>, (callsign, source): Pair, id: FileId) {
        let belongs = |stray: &Heard| {
            stray.envelope.source == source
                && matches!(stray.packet, Packet::Fast(its, _) if its == id)
        };
        let mut strays = lock(&self.strays);
        let (gathered, others): (VecDeque<_>, _) = strays.drain(..).partition(belongs);
        *strays = others;
        drop(strays);
        gathered.into_iter().rev().for_each(|stray| self.deliver_to(callsign, stray));
    }

    /// The session that this packet would open.
    fn opening(&self, packet: &Packet) -> Option<(FileId, Side)> {
        let (fingerprint, file) = match (packet, packet.offer()) {
            (_, Some(offer)) => {
                let file = self.hasher.hash_one((&offer.name, offer.md5, offer.packing));
                (file ^ u64::from(offer.nonce), Some(file))
            }
            (Packet::Classic(_, classic::Body::Header(header)), None) => {
                (self.hasher.hash_one(header), None)
            }
            _ => return None,
        };
        let (Packet::Classic(id, _) | Packet::Fast(id, _)) = packet else { return None };
        Some((*id, Side::Receiving { fingerprint, file }))
    }
}

impl Route {
    fn yields_to(&self, id: FileId, side: Side) -> bool {
        let same_file = match (self.side, side) {
            (Side::Receiving { file, .. }, Side::Receiving { file: new, .. }) => {
                file.is_some() && file == new
            }
            _ => false,
        };
        same_file || (self.id == id && self.side.sends() == side.sends())
    }

    fn takes(&self, packet: &Packet, opening: Option<(FileId, Side)>) -> bool {
        use {classic::Body as Classic, fast::Body as Fast};
        let (sending, receiving) =
            (matches!(self.side, Side::Sending { .. } | Side::Parting), !self.side.sends());
        match packet {
            Packet::Status(status) => {
                self.side == Side::Sending { nonce: status.nonce }
                    || self.part_nonce == Some(status.nonce)
            }
            Packet::Damaged { .. } => matches!(self.side, Side::Receiving { .. }),
            Packet::Data(data) => receiving && data.tag == self.id.tag(),
            Packet::Classic(id, _) | Packet::Fast(id, _) if *id != self.id => false,
            _ if packet.part_offer().is_some() => matches!(self.side, Side::Receiving { .. }),
            Packet::Classic(_, Classic::Header(_)) | Packet::Fast(_, Fast::Offer { .. }) => {
                self.side == Side::Commanding || opening == Some((self.id, self.side))
            }
            Packet::Classic(_, Classic::Data { .. } | Classic::Farewell | Classic::Proof(_))
            | Packet::Fast(_, Fast::Poll { .. } | Fast::Bye | Fast::Broadcast { .. }) => receiving,
            Packet::Classic(_, Classic::Ack(_))
            | Packet::Fast(_, Fast::Done { .. } | Fast::Pong(_)) => sending,
            Packet::Classic(_, Classic::Response { .. }) => sending || receiving,
            Packet::Classic(_, Classic::Command(_)) | Packet::Fast(_, Fast::Ping { .. }) => false,
        }
    }
}

/// One session's packets. Dropping it gives up the route.
pub(crate) struct Mailbox {
    routes: Arc<Routes>,
    pair: Pair,
    serial: u64,
    pub id: FileId,
    packets: mpsc::Receiver<Heard>,
    peeked: Option<Heard>,
    /// The most digipeaters that any packet had passed.
    furthest: usize,
}

impl Mailbox {
    /// `None` once another session has taken over. Cancel safe.
    pub async fn recv(&mut self) -> Option<Heard> {
        while self.peeked.is_none() {
            let heard = self.packets.recv().await?;
            self.peek(heard);
        }
        self.peeked.take()
    }

    /// The next packet, if it has come and is `wanted` now.
    pub fn try_recv_if(&mut self, wanted: impl FnOnce(&Heard) -> bool) -> Option<Heard> {
        while self.peeked.is_none() {
            let heard = self.packets.try_recv().ok()?;
            self.peek(heard);
        }
        self.peeked.take_if(|heard| wanted(heard))
    }

    /// Passes over a frame overheard on its way to a digipeater that is known to work. Its copy
    /// will follow, and answering before that would only collide with it.
    fn peek(&mut self, heard: Heard) {
        let passed = heard.envelope.via.passed();
        self.furthest = self.furthest.max(passed);
        self.peeked =
            Some(heard).filter(|heard| passed == self.furthest || heard.packet.is_broadcast());
    }

    pub fn is_replaced(&self) -> bool {
        self.packets.is_closed()
    }

    /// Whether an earlier transfer to the same station, under an ID that starts alike, is under way.
    pub fn shares_tag(&self) -> bool {
        let clashes = |route: &Route| {
            route.serial < self.serial
                && matches!(route.side, Side::Sending { .. })
                && route.id.tag() == self.id.tag()
        };
        self.routes.sessions.get(&self.pair).is_some_and(|routes| routes.iter().any(clashes))
    }

    pub fn become_side(&self, side: Side) {
        if let Some(mut routes) = self.routes.sessions.get_mut(&self.pair) {
            routes.retain(|route| route.serial == self.serial || !route.yields_to(self.id, side));
            routes
                .iter_mut()
                .filter(|route| route.serial == self.serial)
                .for_each(|route| route.side = side);
        }
    }

    /// Also takes the statuses that have this nonce.
    pub fn expect_part(&self, nonce: u16) {
        if let Some(mut routes) = self.routes.sessions.get_mut(&self.pair) {
            routes
                .iter_mut()
                .filter(|route| route.serial == self.serial)
                .for_each(|route| route.part_nonce = Some(nonce));
        }
    }

    /// Makes a command's mailbox that of the transfer which `packet` opens.
    pub fn open_with(&self, packet: &Packet) {
        if let Some((_, side)) = self.routes.opening(packet) {
            self.become_side(side);
        }
    }
}

impl Drop for Mailbox {
    fn drop(&mut self) {
        self.routes.sessions.remove_if_mut(&self.pair, |_, routes| {
            routes.retain(|route| route.serial != self.serial);
            routes.is_empty()
        });
    }
}
