//! Sending packets to one other station.

use super::{Station, routes::Heard};
use crate::{
    actors::link::Link,
    codec::{
        ax25::{Envelope, Frame, Role, Via, callsign::Callsign},
        files::{classic::Body, fast, file_id::FileId, framing::Framing, packet::Packet},
    },
    protocol::{
        retry::Patience,
        terms::Terms,
        transmitter::{AnswerTopic, TopicKind},
    },
};
use bytes::Bytes;
use tracing::debug;

/// The way to one other station.
#[derive(Clone, Debug)]
pub(crate) struct Outlet {
    pub link: Link,
    pub envelope: Envelope,
    /// `Checked` once the other station is known to read checked packets.
    pub framing: Framing,
}

impl Outlet {
    pub fn new(station: &Station, peer: Callsign, via: Via) -> Self {
        // Both C bits clear, as the classic programs send them.
        let envelope =
            Envelope { via, role: Role::BothClear, ..Envelope::new(station.callsign(), peer) };
        Self { link: station.link().clone(), envelope, framing: Framing::Plain }
    }

    /// Answers `heard`: through its digipeaters in reverse, and in its framing.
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

    /// Sends `packets` of the exchange `id` together, ahead of all that is not an answer. They
    /// replace any of the same kind that still wait.
    pub fn answer<'a>(&self, id: FileId, packets: impl IntoIterator<Item = &'a Packet>) {
        self.answer_as(id, packets, self.framing);
    }

    pub fn answer_as<'a>(
        &self,
        id: FileId,
        packets: impl IntoIterator<Item = &'a Packet>,
        framing: Framing,
    ) {
        let mut packets = packets.into_iter().peekable();
        let kind = match packets.peek() {
            None => return,
            Some(Packet::Classic(_, Body::Response { .. })) => TopicKind::Response(id),
            Some(Packet::Classic(_, Body::Proof(_))) => TopicKind::Signature(id),
            Some(Packet::Fast(_, fast::Body::Pong(_))) => TopicKind::Ping,
            Some(_) => TopicKind::Progress(id),
        };
        let topic = AnswerTopic { from: self.local(), to: self.peer(), kind };
        self.link.port().answer(topic, packets.map(|packet| self.frame(packet, framing)));
    }

    /// Tells the other station that the exchange `id` is over, and why.
    pub fn abort(&self, id: FileId, reason: &str) {
        self.answer(id, [&Packet::abort(id, reason)]);
    }

    /// The AX.25 frame that carries `packet`, which is about to be sent.
    pub fn frame(&self, packet: &Packet, framing: Framing) -> Bytes {
        debug!("sending {} {packet}", self.envelope);
        Frame::new(self.envelope.clone(), self.encode(packet, framing)).to_bytes()
    }

    /// The information field of the frame that would carry `packet`.
    pub fn encode(&self, packet: &Packet, framing: Framing) -> Bytes {
        packet.encode(&self.envelope, framing)
    }

    pub fn via(&self) -> &Via {
        &self.envelope.via
    }

    pub fn terms(&self, id: FileId, patience: Patience) -> Terms {
        let hops = 1 + self.via().len() as u32;
        let seed = self.link.random();
        Terms {
            id,
            patience,
            overhead: self.envelope.overhead(),
            hops,
            serial: self.link.tnc().baud.is_some(),
            full_duplex: self.link.tnc().is_full_duplex(self.link.port().number),
            bitrate: self.link.port().limits.bitrate,
            nonce: seed as u16,
            seed,
        }
    }

    /// Whether a session should act on `heard`. Once the other station checks its packets, an unchecked one is a
    /// checked one that was damaged. The exceptions are the packets of a classic transfer, which has no checks, and
    /// an abort: a sender that gives up before it hears us cannot know that we read checks.
    pub fn accepts(&self, heard: &Heard) -> bool {
        let may_lack_check = matches!(
            heard.packet,
            Packet::Classic(
                _,
                Body::Ack(_) | Body::Data { .. } | Body::Farewell | Body::Response { .. }
            )
        );
        self.framing == Framing::Plain || heard.framing == Framing::Checked || may_lack_check
    }
}
