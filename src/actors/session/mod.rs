//! The actor that runs one transfer: it feeds a state machine, and does its I/O.

mod outgoing;
mod payload;
mod receive;
mod send;

pub use outgoing::{Outgoing, SendOptions};
pub(super) use receive::{Announcement, Incoming};
pub(super) use send::send;

use super::{
    link::{Lane, Link},
    now,
    routes::{Heard, Mailbox},
    station::Station,
    transfer::{Reporter, TransferError},
};
use crate::{
    codec::{
        ax25::{Envelope, Frame, Role, Via},
        callsign::Callsign,
        classic::Body,
        packet::Packet,
    },
    protocol::{Failure, Tick, opening::Terms, retry::Patience},
};
use tracing::debug;

/// The way to one other station.
#[derive(Clone, Debug)]
pub(super) struct Outlet {
    link: Link,
    envelope: Envelope,
}

impl Outlet {
    pub fn new(station: &Station, peer: Callsign, via: Via) -> Self {
        // Both C bits clear, as the classic programs send them.
        let envelope =
            Envelope { via, role: Role::BothClear, ..Envelope::new(station.callsign(), peer) };
        Self { link: station.link().clone(), envelope }
    }

    /// Back the way that `heard` came.
    pub fn replying(station: &Station, heard: &Heard) -> Self {
        Self::new(station, heard.envelope.source, heard.envelope.via.reversed())
    }

    pub fn peer(&self) -> Callsign {
        self.envelope.destination
    }

    pub async fn send(&self, lane: Lane, packet: &Packet) {
        debug!("sending {} {packet}", self.envelope);
        let frame = Frame::new(self.envelope.clone(), packet.emit());
        // A closed link has stopped every task that sends, so there is no one to tell.
        let _ = self.link.send_ax25(lane, frame.to_bytes()).await;
    }

    pub fn tick(&self) -> Tick {
        Tick { now: now(), traffic: self.link.broadcaster().activity().last_frame }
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
        let Outlet { link, envelope } = &self.outlet;
        let hops = 1 + envelope.via.len() as u32;
        Terms {
            id: self.mailbox.id,
            patience,
            overhead: envelope.overhead(),
            hops,
            seed: link.random(),
        }
    }

    /// The next packet, unless the transfer is ended from outside first. Cancel safe.
    async fn recv(&mut self) -> Result<Heard, TransferError> {
        let heard = self.reporter.cancel.run_until_cancelled(self.mailbox.recv()).await;
        unless_abort(heard.ok_or(TransferError::Cancelled)?.ok_or(TransferError::Replaced)?)
    }

    fn try_recv(&mut self) -> Result<Option<Heard>, TransferError> {
        self.mailbox.try_recv().map(unless_abort).transpose()
    }

    fn error(&self, failure: Failure) -> TransferError {
        match failure {
            Failure::NoAnswer => TransferError::NoAnswer(self.outlet.peer()),
            Failure::Silence => TransferError::Silence(self.outlet.peer()),
            Failure::Malformed(flaw) => TransferError::Corrupt(flaw),
        }
    }

    /// Tells the other station why the transfer ends, so that it does not wait in vain.
    async fn abort(&self, error: &TransferError) -> Option<Packet> {
        let packet = Packet::abort(self.mailbox.id, &error.reason_for_peer()?);
        self.outlet.send(Lane::Control, &packet).await;
        Some(packet)
    }
}

fn unless_abort(heard: Heard) -> Result<Heard, TransferError> {
    match heard.packet {
        Packet::Classic(_, Body::Response { success: false, message }) => {
            Err(TransferError::Refused(message))
        }
        _ => Ok(heard),
    }
}
