//! Which task gets which packet. Transfers are kept apart by both callsigns and the ID.

use super::bystander::{Bystander, Gathering};
use crate::{
    actors::{lock, now},
    codec::{
        ax25::{Envelope, callsign::Callsign},
        files::{
            classic,
            fast::{self, offer::Offer},
            file_id::FileId,
            framing::Framing,
            packet::Packet,
        },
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
    time::{Duration, Instant},
};
use tokio::sync::mpsc;

/// A transfer's time includes what was overheard before it, back to a gap this long. A net's turns leave shorter ones.
const OVERHEARING_GAP: Duration = Duration::from_secs(60);
/// How many broadcast packets are kept until their offer is repeated, for a listener that joined late.
const MAX_EARLY_BROADCASTS: usize = 256;
/// Room for several of the longest bursts.
const SESSION_MAILBOX: usize = 512;
/// Room for a command from every station that a server can remember.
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
    /// A broadcast's sender. It takes no packets, so that no listener can abort it.
    Broadcasting,
    /// A client that awaits a response, or the transfer that follows it.
    Commanding,
    Receiving {
        /// A hash of the opening, which tells a repeat of it from a new opening under the same ID.
        fingerprint: u64,
        /// A hash of the file, if it can be resumed. A new attempt has the same hash under any ID.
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
    /// The nonce of the part that the session is sending, if it sends in parts.
    part_nonce: Option<u16>,
    /// What the session is gathering.
    gathering: Option<Gathering>,
    /// What the latest offer in its mailbox is of. Data can follow an offer before the session has read that.
    offered: Option<Gathering>,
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
    /// Broadcast packets that came before their offer, each with the listener that it is kept for.
    early_broadcasts: Mutex<VecDeque<(Callsign, Heard)>>,
    bystander: Mutex<Bystander>,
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

    /// Whether there are listeners, and none of them takes broadcasts.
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
        routes.retain(|route| !route.is_replaced_by(id, side));
        let serial = self.serials.fetch_add(1, Ordering::Relaxed);
        routes.push(Route {
            serial,
            id,
            side,
            mailbox,
            part_nonce: None,
            gathering: None,
            offered: None,
        });
        Mailbox { routes: Arc::clone(self), pair, serial, id, packets, peeked: None, most_hops: 0 }
    }

    /// Closes the mailboxes of the sessions under one ID between two stations. The other station is not told.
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

    /// Keeps `data` for a later session, and gives it to each that gathers the same bytes from its sender.
    /// The station that it is addressed to gets it from [`Self::deliver`].
    pub fn overhear(&self, envelope: &Envelope, data: &fast::Data, at: Instant) {
        let labelled = lock(&self.bystander).note(envelope, data, at);
        if labelled.is_empty() {
            return;
        }
        for entry in self.sessions.iter().filter(|entry| entry.key().1 == envelope.source) {
            let is_addressed = entry.key().0 == envelope.destination;
            for route in entry.iter().filter(|route| !(is_addressed && route.id.tag() == data.tag))
            {
                for packet in labelled.iter().filter_map(|it| route.gathering?.as_broadcast(it)) {
                    let heard =
                        Heard { envelope: envelope.clone(), packet, framing: Framing::Checked, at };
                    if route.mailbox.try_send(heard).is_err() {
                        telemetry::dropped(Dropped::Lag, 1);
                    }
                }
            }
        }
    }

    fn deliver_to(self: &Arc<Self>, callsign: Callsign, heard: Heard) {
        let pair = (callsign, heard.envelope.source);
        // A probe opens nothing. It may have the ID of a parcel whose answers are lost, and must not end that session.
        if matches!(&heard.packet, Packet::Classic(_, classic::Body::Header(it)) if it.name == classic::PROBE_NAME)
        {
            return;
        }
        let opening = self.opening(&heard.packet);
        let session = self.sessions.get_mut(&pair).and_then(|mut routes| {
            let route = routes.iter_mut().rfind(|route| route.takes(&heard.packet, opening))?;
            route.note_offer(&heard.packet);
            Some(route.mailbox.clone())
        });
        let listener = || {
            let unrouted = self.listeners.get(&callsign).map(|listener| listener.unrouted.clone());
            unrouted.filter(|unrouted| !unrouted.is_closed())
        };
        let delivered = match (session, opening, &heard.packet) {
            (Some(mailbox), ..) => mailbox.try_send(heard).is_ok(),
            (None, Some((id, side)), _) => listener().is_none_or(|listener| {
                let mailbox = self.claim(pair, id, side);
                mailbox.change_route(|route| route.note_offer(&heard.packet));
                let broadcast = heard.packet.is_broadcast();
                let opened = listener.try_send(Unrouted::Opening(heard, Box::new(mailbox))).is_ok();
                if opened && broadcast {
                    self.deliver_early_broadcasts(pair, id);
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
                let mut early_broadcasts = lock(&self.early_broadcasts);
                early_broadcasts.truncate(MAX_EARLY_BROADCASTS - 1);
                early_broadcasts.push_front((callsign, heard));
                true
            }
            // These checks are folded into the packet's tag or label, so damage shows as one that no transfer has.
            (None, None, Packet::Data(data)) if data.check != fast::Check::Long => {
                let len = match data.check {
                    fast::Check::Short => fast::DATA_HEADER_LEN + data.symbols.len(),
                    _ => heard.packet.encoded_len(Framing::Checked),
                };
                let packet = Packet::Damaged { len };
                return self.deliver_to(callsign, Heard { packet, ..heard });
            }
            (None, None, _) => true,
        };
        if !delivered {
            telemetry::dropped(Dropped::Lag, 1);
        }
    }

    fn deliver_early_broadcasts(self: &Arc<Self>, (callsign, source): Pair, id: FileId) {
        let belongs = |(listener, early): &(Callsign, Heard)| {
            *listener == callsign
                && early.envelope.source == source
                && matches!(early.packet, Packet::Fast(its, _) if its == id)
        };
        let mut early_broadcasts = lock(&self.early_broadcasts);
        let (gathered, others): (VecDeque<_>, _) = early_broadcasts.drain(..).partition(belongs);
        *early_broadcasts = others;
        drop(early_broadcasts);
        gathered.into_iter().rev().for_each(|(_, early)| self.deliver_to(callsign, early));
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
    fn note_offer(&mut self, packet: &Packet) {
        if let Some(offer) = packet.offer().as_ref().or(packet.part_offer()) {
            self.offered = Some(Gathering::new(self.id, offer));
        }
    }

    fn is_replaced_by(&self, id: FileId, side: Side) -> bool {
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
        let sending = matches!(self.side, Side::Sending { .. } | Side::Parting);
        let receiving = !self.side.sends();
        match packet {
            Packet::Status(status) => {
                self.side == Side::Sending { nonce: status.nonce }
                    || self.part_nonce == Some(status.nonce)
            }
            Packet::Damaged { .. } => matches!(self.side, Side::Receiving { .. }),
            Packet::Knock(_) | Packet::Grant(_) | Packet::Piece(_) => false,
            Packet::Garbled { .. } => matches!(self.side, Side::Sending { .. }),
            Packet::Data(data) => {
                let is_intact = match data.check {
                    fast::Check::Shared { label } => [self.gathering, self.offered]
                        .iter()
                        .flatten()
                        .any(|it| it.block_of(label).is_some()),
                    _ => true,
                };
                receiving && data.tag == self.id.tag() && is_intact
            }
            Packet::Classic(id, _) | Packet::Fast(id, _) if *id != self.id => false,
            _ if packet.part_offer().is_some() => matches!(self.side, Side::Receiving { .. }),
            Packet::Classic(_, Classic::Header(_)) | Packet::Fast(_, Fast::Offer { .. }) => {
                self.side == Side::Commanding || opening == Some((self.id, self.side))
            }
            Packet::Classic(_, Classic::Data { .. } | Classic::Farewell | Classic::Proof(_))
            | Packet::Fast(_, Fast::Poll { .. } | Fast::Bye | Fast::Broadcast { .. }) => receiving,
            Packet::Classic(_, Classic::Ack(_)) | Packet::Fast(_, Fast::Done { .. }) => sending,
            // Either end of a command may first ask whether the other reads pieces.
            Packet::Fast(_, Fast::Pong(_)) => sending || self.side == Side::Commanding,
            Packet::Fast(_, Fast::Ping { .. }) => self.side == Side::Commanding,
            Packet::Classic(_, Classic::Response { .. }) => sending || receiving,
            Packet::Classic(_, Classic::Command(_)) => false,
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
    /// The most digipeaters that any packet in this mailbox has passed.
    most_hops: usize,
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

    /// Holds `heard` as the next packet, unless earlier packets have passed more digipeaters. In that case a
    /// digipeater is about to repeat it, and an answer sent now would collide with that copy. Nothing answers a
    /// broadcast, so any copy of one will do.
    fn peek(&mut self, heard: Heard) {
        let passed = heard.envelope.via.passed();
        if !heard.packet.is_broadcast() {
            self.most_hops = self.most_hops.max(passed);
        }
        if passed == self.most_hops || heard.packet.is_broadcast() {
            self.peeked = Some(heard);
        }
    }

    pub fn is_replaced(&self) -> bool {
        self.packets.is_closed()
    }

    /// Whether an earlier transfer to the same station is under way, and its ID has the same first character.
    pub fn shares_tag(&self) -> bool {
        let clashes = |route: &Route| {
            route.serial < self.serial
                && matches!(route.side, Side::Sending { .. })
                && route.id.tag() == self.id.tag()
        };
        self.routes.sessions.get(&self.pair).is_some_and(|routes| routes.iter().any(clashes))
    }

    /// Changes the session's side, and replaces other sessions as [`Routes::claim`] would.
    pub fn become_side(&self, side: Side) {
        if let Some(mut routes) = self.routes.sessions.get_mut(&self.pair) {
            routes.retain(|route| {
                route.serial == self.serial || !route.is_replaced_by(self.id, side)
            });
        }
        self.change_route(|route| route.side = side);
    }

    /// Also takes the statuses that have this nonce.
    pub fn expect_part(&self, nonce: u16) {
        self.change_route(|route| route.part_nonce = Some(nonce));
    }

    /// From now on also takes the shared data of `offer`, whoever it is for. Returns what has been overheard so far,
    /// and since when, without a long gap.
    pub fn gather(&self, offer: &Offer) -> (Vec<Packet>, Option<Instant>) {
        let gathering = Gathering::new(self.id, offer);
        self.change_route(|route| route.gathering = Some(gathering));
        let bystander = lock(&self.routes.bystander);
        let heard = bystander.heard_from(self.pair.1);
        let (packets, times): (_, Vec<_>) =
            heard.filter_map(|data| Some((gathering.as_broadcast(data)?, data.heard_at))).unzip();
        let mut later = now();
        let is_unbroken =
            |&time: &Instant| std::mem::replace(&mut later, time) - time < OVERHEARING_GAP;
        (packets, times.into_iter().rev().take_while(is_unbroken).last())
    }

    /// Drops what has been overheard of the content being gathered, so that no later session takes it.
    pub fn forget_overheard(&self) {
        let mut gathering = None;
        self.change_route(|route| gathering = route.gathering);
        if let Some(gathering) = gathering {
            lock(&self.routes.bystander).forget(self.pair.1, gathering);
        }
    }

    fn change_route(&self, change: impl FnMut(&mut Route)) {
        if let Some(mut routes) = self.routes.sessions.get_mut(&self.pair) {
            routes.iter_mut().filter(|route| route.serial == self.serial).for_each(change);
        }
    }

    /// Turns a command's mailbox into the mailbox of the transfer that `packet` opens.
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
