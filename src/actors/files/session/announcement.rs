//! What the header or offer that opens a transfer says about its file.

use crate::{
    actors::files::options::Protocol,
    codec::files::{
        classic::{Body, Header},
        fast::{
            self,
            offer::{Features, Offer},
        },
        keys::PublicKey,
        packet::Packet,
        priority::Priority,
    },
    protocol::retry::Patience,
    store::blob::Identity,
};
use std::time::Duration;

/// The protocol that the transfer is to go on in.
#[derive(Clone, Debug)]
pub(super) enum AnnouncedProtocol {
    Classic(Header),
    /// With the silence after which the sender gives up.
    Fast(Offer, Duration),
}

/// What a sender says about its file.
#[derive(Clone, Debug)]
pub(crate) struct Announcement {
    pub name: String,
    /// The name to show: `name`, unless a command has given the whole path or the transfer is a batch.
    pub(super) title: String,
    pub(super) identity: Identity,
    pub(super) form: AnnouncedProtocol,
    pub(super) packet: Packet,
    /// The protocol that this station was told to accept.
    pub(super) accepted: Protocol,
    /// The sender must sign with one of these keys, unless there are none.
    pub(super) keys: Vec<PublicKey>,
}

impl Announcement {
    /// The classic protocol has none.
    pub fn features(&self) -> Features {
        match &self.form {
            AnnouncedProtocol::Fast(offer, _) => offer.features,
            AnnouncedProtocol::Classic(_) => Features::NONE,
        }
    }

    pub(super) fn offers_batch(&self) -> bool {
        self.features().has(Features::BATCH)
    }

    pub(super) fn priority(&self) -> Priority {
        self.features().priority()
    }

    /// `None` unless `packet` opens a transfer that can be answered by a station limited to `accepted`.
    pub fn read(packet: &Packet, accepted: Protocol) -> Option<Self> {
        let offer = if accepted == Protocol::Classic { None } else { packet.offer() };
        let form = match (packet, offer) {
            (Packet::Classic(_, Body::Header(header)), None) => {
                AnnouncedProtocol::Classic(header.clone())
            }
            (Packet::Classic(_, Body::Header(header)), Some(offer)) => AnnouncedProtocol::Fast(
                offer,
                Patience::requested(header.timeout_seconds, header.timeout_retries).silence(),
            ),
            (Packet::Fast(_, fast::Body::Offer { silence, .. }), Some(offer)) => {
                AnnouncedProtocol::Fast(offer, *silence)
            }
            _ => return None,
        };
        let (AnnouncedProtocol::Classic(Header { name, size, md5, .. })
        | AnnouncedProtocol::Fast(Offer { name, size, md5, .. }, _)) = &form;
        let name = name.clone();
        let identity = Identity { size: *size, md5: *md5, sha256: None };
        Some(Self {
            title: name.clone(),
            name,
            identity,
            form,
            packet: packet.clone(),
            accepted,
            keys: Vec::new(),
        })
    }
}
