//! A transfer that another station has opened, and that we have yet to answer.

use super::{Announcement, Session, receive};
use crate::{
    actors::{
        files::{options::Protocol, transfer::Transfer},
        now,
        station::{
            Station,
            activity::Doing,
            outlet::Outlet,
            routes::{Heard, Mailbox},
        },
    },
    codec::{
        ax25::callsign::Callsign,
        files::{file_id::FileId, keys::TrustedKeys},
    },
    store::{batch::placement::Rules, destination::Destination},
    telemetry::Direction,
};

pub(crate) struct Incoming {
    outlet: Outlet,
    mailbox: Mailbox,
    pub announcement: Announcement,
    batch: Option<Rules>,
}

impl Incoming {
    pub fn new(
        station: &Station,
        heard: &Heard,
        mailbox: Mailbox,
        accepted: Protocol,
    ) -> Option<Self> {
        let announcement = Announcement::read(&heard.packet, accepted)?;
        Some(Self { outlet: Outlet::replying(station, heard), mailbox, announcement, batch: None })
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

    /// Shows the file under the path in its command, since a header may carry only the end of that path.
    pub fn solicited_as(mut self, path: Option<&str>) -> Self {
        if let Some(path) = path {
            self.announcement.title = path.to_owned();
        }
        self
    }

    /// Takes a batch by these rules, if one is offered.
    pub fn taking_batch(mut self, rules: Option<Rules>) -> Self {
        if rules.is_some() && self.announcement.offers_batch() {
            self.announcement.title = "a batch".to_owned();
        }
        Self { batch: rules, ..self }
    }

    /// Starts the session, which holds `slot` until the file is saved or lost.
    pub fn accept(
        self,
        destination: Destination,
        max_size: u64,
        slot: impl Send + Sync + 'static,
    ) -> Transfer {
        let Self { outlet, mailbox, announcement, batch } = self;
        let link = outlet.link.clone();
        let (mut transfer, mut reporter) =
            Transfer::new(&link, Direction::Received, outlet.peer(), &announcement.title);
        transfer.priority = announcement.priority();
        reporter.begin(announcement.identity.size);
        reporter.set_doing(Doing::Receiving { heard: now() });
        let session = Session { outlet, mailbox, reporter };
        link.spawn(receive::run(
            session,
            announcement,
            destination,
            max_size,
            batch,
            Box::new(slot),
        ));
        transfer
    }
}
