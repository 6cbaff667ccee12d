//! What a repeater reads in a frame.

use crate::{
    codec::{
        ax25::{Envelope, Frame, NO_LAYER_3, callsign::Callsign, marks},
        files::{classic, file_id::FileId, framing::Framing, packet::Packet},
        text::is_plain_text,
    },
    protocol::transmitter::{air_bytes, is_in_burst},
};
use bytes::Bytes;
use std::hash::{DefaultHasher, Hash, Hasher};

/// A source and a destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Pair {
    pub from: Callsign,
    pub to: Callsign,
}

impl Pair {
    pub fn reversed(self) -> Self {
        Self { from: self.to, to: self.from }
    }
}

/// That by which an answer shows which frame has drawn it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cue {
    /// A header, an offer, a command or a ping, which any answer may be to.
    Call,
    /// Fast data with this echo.
    Echo(u16),
    /// Classic data with this number.
    Chunk(FileId, u16),
}

pub(super) struct HeardFrame<'a> {
    pub bytes: &'a Bytes,
    pub envelope: Envelope,
    body: &'a [u8],
    pub packet: Option<Packet>,
}

impl<'a> HeardFrame<'a> {
    pub fn parse(bytes: &'a Bytes) -> Option<Self> {
        let (envelope, body) = Envelope::parse(bytes).ok()?;
        let packet = match Frame::from_bytes(bytes.clone()) {
            Ok(Frame { pid: NO_LAYER_3, info, .. }) => match Packet::decode(&envelope, &info) {
                // Text in some scripts starts as unchecked data does.
                Some((Packet::Data(_), Framing::Plain)) if is_plain_text(&info) => None,
                decoded => decoded.map(|(packet, _)| packet),
            },
            _ => None,
        };
        Some(Self { bytes, envelope, body, packet })
    }

    pub fn pair(&self) -> Pair {
        Pair { from: self.envelope.source, to: self.envelope.destination }
    }

    pub fn air_bytes(&self) -> usize {
        air_bytes(self.bytes)
    }

    pub fn is_in_burst(&self) -> bool {
        is_in_burst(self.packet.as_ref(), self.body.len())
    }

    /// How many frames are known to follow it in the same transmission.
    pub fn frames_behind(&self) -> u16 {
        self.packet.as_ref().map_or(0, Packet::frames_behind)
    }

    /// Whether its burst would say how many frames follow. A broadcast does not, and neither does a connection.
    pub fn counts_down(&self) -> bool {
        self.packet.as_ref().is_some_and(|packet| !packet.is_broadcast())
    }

    /// What all its copies have in common, and how often this one has been repeated. `with_hops` makes it another
    /// frame after each digipeater.
    pub fn identity(&self, with_hops: bool) -> Identity {
        let Envelope { via, role, .. } = &self.envelope;
        let (hops_in_key, hops_in_depth) =
            if with_hops { (via.passed(), 0) } else { (0, via.passed()) };
        let mut hasher = DefaultHasher::new();
        (self.pair(), *role as u8, hops_in_key, self.body).hash(&mut hasher);
        via.iter().for_each(|hop| hop.callsign.hash(&mut hasher));
        Identity { key: hasher.finish(), depth: hops_in_depth + marks::bridges_crossed(self.bytes) }
    }

    /// That by which an answer would name this frame.
    pub fn cue(&self) -> Option<Cue> {
        match self.packet.as_ref()? {
            Packet::Data(data) => Some(Cue::Echo(data.echo())),
            &Packet::Classic(id, classic::Body::Data { seq, .. }) => Some(Cue::Chunk(id, seq)),
            packet => packet.is_call().then_some(Cue::Call),
        }
    }

    /// Whether this frame answers one with `cue`, if that went the other way between the same stations.
    pub fn answers(&self, cue: Cue) -> bool {
        match (&self.packet, cue) {
            (Some(packet), Cue::Call) => !packet.is_data() && !packet.is_call(),
            (Some(Packet::Status(status)), Cue::Echo(echo)) => {
                status.report.is_some_and(|report| report.echo == echo)
            }
            (&Some(Packet::Classic(id, classic::Body::Ack(seq))), cue) => {
                cue == Cue::Chunk(id, seq)
            }
            _ => false,
        }
    }

    /// The most frames of a burst that this answer shows to have arrived.
    pub fn frames_witnessed(&self) -> usize {
        match &self.packet {
            Some(Packet::Status(status)) if status.heard > 0 => status.heard.into(),
            Some(Packet::Status(_)) => 1,
            _ => usize::MAX,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Identity {
    /// A hash of the frame without its marks.
    pub key: u64,
    /// How many marks it has.
    pub depth: usize,
}
