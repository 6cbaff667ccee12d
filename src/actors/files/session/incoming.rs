//! A transfer that another station has opened, and that we have yet to answer.

use super::{Announcement, Session, receive};
use crate::{
    actors::{
        files::{
            options::Protocol,
            parcel::{Arrival, Consignment},
            transfer::Transfer,
        },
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
        files::{
            file_id::FileId,
            keys::TrustedKeys,
            parcel::{Cover, Label, Route},
        },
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

    /// Tells the sender that this opening gets no session, and why.
    pub fn turn_away(self, reason: &str) {
        self.outlet.abort(self.id(), reason);
    }

    /// The message that this parcel offers under `label`.
    pub fn consignment(&self, label: Label) -> Consignment {
        let identity = self.announcement.identity;
        Consignment {
            id: label.id(identity.md5),
            label,
            from: self.peer(),
            way_back: self.outlet.via().clone(),
            priority: self.announcement.priority(),
            size: identity.size,
        }
    }

    /// As [`Self::accept`], for a parcel. The `arrival` judges the size of a message.
    pub fn accept_parcel(
        self,
        cover: Cover,
        arrival: Arrival,
        slot: impl Send + Sync + 'static,
    ) -> Transfer {
        let (peer, local) = (self.peer(), self.outlet.local());
        let (title, far_end, route, max_size) = match &cover {
            Cover::Receipt(_) => ("a receipt", peer.to_string(), None, 0),
            Cover::Message(Label { route, .. }) => {
                let relays = route.relays().between(None, local);
                let mut far_end = route.origin().to_string();
                if !relays.is_empty() {
                    far_end += &format!(" through {relays}");
                }
                if route.recipient() != local {
                    far_end += &format!(" for {}", route.recipient());
                }
                ("a message", far_end, Some(route.clone()), u64::MAX)
            }
        };
        let destination = arrival.destination();
        let is_passing_through = matches!(arrival, Arrival::ForAnother { .. });
        let mut transfer = self.start(destination, max_size, Some(arrival), route, Box::new(slot));
        transfer.cover = Some(cover);
        transfer.is_passing_through = is_passing_through;
        transfer.titled(title, far_end)
    }

    /// Starts the session, which holds `slot` until the file is saved or lost.
    pub fn accept(
        self,
        destination: Destination,
        max_size: u64,
        slot: impl Send + Sync + 'static,
    ) -> Transfer {
        self.start(destination, max_size, None, None, Box::new(slot))
    }

    fn start(
        self,
        destination: Destination,
        max_size: u64,
        parcel: Option<Arrival>,
        route: Option<Route>,
        slot: Box<dyn Send + Sync>,
    ) -> Transfer {
        let Self { outlet, mailbox, announcement, batch } = self;
        let link = outlet.link.clone();
        let (mut transfer, mut reporter) =
            Transfer::new(&link, Direction::Received, outlet.peer(), &announcement.title);
        transfer.priority = announcement.priority();
        reporter.route = route;
        reporter.begin(announcement.identity.size);
        reporter.set_doing(Doing::Receiving { heard: now() });
        let session = Session { outlet, mailbox, reporter };
        link.spawn(receive::run(session, announcement, destination, max_size, batch, parcel, slot));
        transfer
    }
}
