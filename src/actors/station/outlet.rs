//! Sending packets to one other station.

use super::{Station, routes::Heard};
use crate::{
    actors::link::{Lane, Link},
    codec::{
        ax25::{Envelope, Frame, Role, Via, callsign::Callsign},
        files::{classic::Body, file_id::FileId, framing::Framing, packet::Packet},
    },
    protocol::{Tick, retry::Patience, terms::Terms},
};
use bytes::Bytes;
use tracing::debug;

/// The way to one other station.
#[derive(Clone, Debug)]
pub(crate) struct Outlet {
    pub link: Link,
    pub envelope: Envelope,
    /// Checked once the other station is known to read that.
    pub framing: Framing,
}

impl Outlet {
    pub fn new(station: &Station, peer: Callsign, via: Via) -> Self {
        // Both C bits clear, as the classic programs send them.
        let envelope =
            Envelope { via, role: Role::BothClear, ..Envelope::new(station.callsign(), peer) };
        Self { link: station.link().clone(), envelope, framing: Framing::Plain }
    }

    /// Back the way that `heard` came, and in its framing.
    pub fn replying(station: &Station, heard: &Heard) -> Self {
        Self {
            framing: heard.framing,
            ..Self::new(station, heard.envelope.source, heard.envelope.via.reversed())
        }
    }

    pub fn local(&self) -> Callsign {
        self.envelope.source
    }

    pub fn peer(&self) -> Callsign {
        self.envelope.destination
    }

    pub async fn send(&self, lane: Lane, packet: &Packet) {
        self.send_as(lane, packet, self.framing).await;
    }

    pub async fn send_as(&self, lane: Lane, packet: &Packet, framing: Framing) {
        debug!("sending {} {packet}", self.envelope);
        let frame = Frame::new(self.envelope.clone(), self.encode(packet, framing));
        // A closed link has stopped every task that sends, so there is no one to tell.
        let _ = self.link.send_ax25(lane, frame.to_bytes()).await;
    }

    /// For where there is no waiting, as in a destructor.
    pub fn send_now(&self, packets: Vec<Packet>) {
        let outlet = self.clone();
        if tokio::runtime::Handle::try_current().is_ok() {
            self.link.spawn(async move {
                for packet in &packets {
                    outlet.send(Lane::Control, packet).await;
                }
            });
        }
    }

    /// The information of the frame that would carry `packet`.
    pub fn encode(&self, packet: &Packet, framing: Framing) -> Bytes {
        packet.encode(&self.envelope, framing)
    }

    pub fn via(&self) -> &Via {
        &self.envelope.via
    }

    pub fn terms(&self, id: FileId, patience: Patience) -> Terms {
        let hops = 1 + self.via().len() as u32;
        Terms {
            id,
            patience,
            overhead: self.envelope.overhead(),
            hops,
            serial: self.link.is_serial(),
            full_duplex: self.link.is_full_duplex(),
            keyup_delays: self.link.keyup_delays(),
            bitrate: self.link.bitrate(),
            seed: self.link.random(),
        }
    }

    /// A station that checks its packets sends none without, so such a one is the remains of a
    /// checked one. Only a classic transfer has no checks, and a sender that gives up before it
    /// has heard from us cannot know that we read them.
    pub fn accepts(&self, heard: &Heard) -> bool {
        let unchecked = matches!(
            heard.packet,
            Packet::Classic(
                _,
                Body::Ack(_) | Body::Data { .. } | Body::Farewell | Body::Response { .. }
            )
        );
        self.framing == Framing::Plain || heard.framing == Framing::Checked || unchecked
    }

    pub fn tick(&self) -> Tick {
        self.link.channel().tick()
    }
}
