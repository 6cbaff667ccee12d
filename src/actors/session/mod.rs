//! The actor that runs one transfer: it feeds a state machine, and does its I/O.

mod driver;
mod incoming;
mod outgoing;
mod payload;
mod receive;
mod send;
mod symbols;

pub(super) use incoming::{Announcement, Incoming};
pub use outgoing::{Broadcast, Outgoing, Protocol, SendOptions};
pub(super) use send::send;

use super::{
    link::{Lane, Link},
    routes::{Heard, Mailbox},
    station::Station,
    transfer::{Reporter, TransferError},
};
use crate::{
    codec::{
        ax25::{Envelope, Frame, Role, Via},
        callsign::Callsign,
        checked::Framing,
        classic::Body,
        file_id::FileId,
        packet::Packet,
    },
    protocol::{Failure, Tick, opening::Terms, retry::Patience},
};
use bytes::Bytes;
use tracing::debug;

/// The way to one other station.
#[derive(Clone, Debug)]
pub(super) struct Outlet {
    link: Link,
    envelope: Envelope,
    /// Checked once the other station is known to read that.
    framing: Framing,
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
    fn accepts(&self, heard: &Heard) -> bool {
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
        self.link.tick()
    }
}

/// What a session of either direction has.
struct Session {
    outlet: Outlet,
    mailbox: Mailbox,
    reporter: Reporter,
}

impl Session {
    fn terms(&self, patience: Patience) -> Terms {
        self.outlet.terms(self.mailbox.id, patience)
    }

    /// The next packet, unless the transfer is ended from outside first. Cancel safe.
    async fn recv(&mut self) -> Result<Heard, TransferError> {
        loop {
            let heard = self.reporter.cancel.run_until_cancelled(self.mailbox.recv()).await;
            let heard = heard.ok_or(TransferError::Cancelled)?.ok_or(TransferError::Replaced)?;
            if self.outlet.accepts(&heard) {
                return unless_abort(heard);
            }
        }
    }

    /// The next packet that has come already, short of an abort, which is left for [`Self::recv`].
    fn try_recv(&mut self) -> Option<Heard> {
        self.mailbox.try_recv_if(|heard| {
            self.outlet.accepts(heard) && heard.packet.abort_reason().is_none()
        })
    }

    fn error(&self, failure: Failure) -> TransferError {
        match failure {
            Failure::NoAnswer => TransferError::NoAnswer(self.outlet.peer()),
            Failure::Silence => TransferError::Silence(self.outlet.peer()),
            Failure::Futile => TransferError::Unsuitable(
                "next to none of the data arrives; try again when the path is better".into(),
            ),
            Failure::Malformed(flaw) => TransferError::Corrupt(flaw),
            Failure::Incomplete(percent) => TransferError::Incomplete(percent),
        }
    }

    /// Tells the other station why the transfer ends, so that it does not wait in vain.
    async fn abort(&self, error: &TransferError) -> Option<Packet> {
        let packet = Packet::abort(self.mailbox.id, &error.reason_for_peer()?);
        self.outlet.send(Lane::Control, &packet).await;
        Some(packet)
    }
}

pub(super) fn unless_abort(heard: Heard) -> Result<Heard, TransferError> {
    match heard.packet.abort_reason() {
        Some(reason) => Err(TransferError::Refused(reason.to_owned())),
        None => Ok(heard),
    }
}
