//! A transfer that another station has opened, and that we have yet to answer.

use super::{Outlet, Protocol, Session, receive};
use crate::{
    actors::{
        routes::{Heard, Mailbox},
        station::Station,
        transfer::Transfer,
    },
    codec::{
        callsign::Callsign,
        classic::{Body, Header},
        fast,
        file_id::FileId,
        keys::{PublicKey, TrustedKeys},
        offer::Offer,
        packet::Packet,
    },
    protocol::retry::Patience,
    store::{blob::Identity, destination::Destination},
    telemetry::Direction,
};
use std::time::Duration;

#[derive(Clone, Debug)]
pub(super) enum Form {
    Classic(Header),
    /// With the silence after which the sender gives up.
    Fast(Offer, Duration),
}

/// What a sender says about its file.
#[derive(Clone, Debug)]
pub(in crate::actors) struct Announcement {
    pub name: String,
    pub(super) identity: Identity,
    pub(super) form: Form,
    pub(super) packet: Packet,
    /// What this station was told to accept.
    pub(super) accepted: Protocol,
    /// One of these must sign for it, unless there is none.
    pub(super) keys: Vec<PublicKey>,
}

impl Announcement {
    /// `None` unless `packet` opens a transfer that can be answered by a station limited to `accepted`.
    pub fn read(packet: &Packet, accepted: Protocol) -> Option<Self> {
        let form = match (packet, packet.offer().filter(|_| accepted != Protocol::Classic)) {
            (Packet::Classic(_, Body::Header(header)), None) => Form::Classic(header.clone()),
            (Packet::Classic(_, Body::Header(header)), Some(offer)) => Form::Fast(
                offer,
                Patience::requested(header.timeout_seconds, header.timeout_retries).silence(),
            ),
            (Packet::Fast(_, fast::Body::Offer { silence, .. }), Some(offer)) => {
                Form::Fast(offer, *silence)
            }
            _ => return None,
        };
        let (Form::Classic(Header { name, size, md5, .. })
        | Form::Fast(Offer { name, size, md5, .. }, _)) = &form;
        let (name, identity) = (name.clone(), Identity { size: *size, md5: *md5, sha256: None });
        Some(Self { name, identity, form, packet: packet.clone(), accepted, keys: Vec::new() })
    }
}

pub(in crate::actors) struct Incoming {
    outlet: Outlet,
    mailbox: Mailbox,
    pub announcement: Announcement,
}

impl Incoming {
    pub fn new(
        station: &Station,
        heard: &Heard,
        mailbox: Mailbox,
        accepted: Protocol,
    ) -> Option<Self> {
        let announcement = Announcement::read(&heard.packet, accepted)?;
        Some(Self { outlet: Outlet::replying(station, heard), mailbox, announcement })
    }

    pub fn peer(&self) -> Callsign {
        self.outlet.peer()
    }

    pub fn id(&self) -> FileId {
        self.mailbox.id
    }

    /// Has the sender sign, if its callsign is one that must.
    pub fn trusting(mut self, trusted: &TrustedKeys) -> Self {
        self.announcement.keys = trusted.of(self.peer());
        self
    }

    /// Starts the session, which holds `slot` until the file is saved or lost.
    pub fn accept(
        self,
        destination: Destination,
        max_size: u64,
        slot: impl Send + 'static,
    ) -> Transfer {
        let Self { outlet, mailbox, announcement } = self;
        let link = outlet.link.clone();
        let (transfer, mut reporter) = Transfer::new(
            Direction::Received,
            outlet.peer(),
            &announcement.name,
            link.stop_token(),
        );
        reporter.begin(announcement.identity.size);
        let session = Session { outlet, mailbox, reporter };
        link.spawn(receive::run(session, announcement, destination, max_size, Box::new(slot)));
        transfer
    }
}
