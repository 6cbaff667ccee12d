//! Which parcels an inbox takes, and whose they then are.

use super::Inbox;
use crate::{
    actors::{
        files::{
            options::Protocol,
            parcel::{Arrival, Consignment, Recipient, log_unawaited},
            session::Incoming,
            transfer::{READS_NO_PARCELS, Transfer},
        },
        station::routes::{Heard, Mailbox},
    },
    codec::{
        ax25::callsign::Callsign,
        files::{
            packet::Packet,
            parcel::{Cover, ReturnReceipt},
        },
    },
};
use std::{collections::HashSet, sync::Arc};

/// What an inbox does about relayed traffic.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Parcels {
    /// A relay's files are taken as that station's own, and each [`Transfer`] is a plain file or batch. A program that
    /// is built on the library counts on that.
    Unread,
    Read,
    /// Nothing is taken but the receipts of these relays, which are returned as transfers.
    Receipts(HashSet<Callsign>),
}

impl Parcels {
    pub(super) fn is_only_receipts(&self) -> bool {
        matches!(self, Self::Receipts(_))
    }
}

impl Inbox {
    pub(super) fn handle_parcel(&mut self, heard: &Heard, mailbox: Mailbox) -> Option<Transfer> {
        let incoming = Incoming::new(&self.station, heard, mailbox, Protocol::Fast)?;
        // Only an offer of its own carries a parcel, and nobody could refuse one that is broadcast.
        if !matches!(heard.packet, Packet::Fast(..))
            || heard.packet.is_broadcast()
            || self.options.file_id.is_some_and(|id| id != incoming.id())
        {
            return None;
        }
        let from = incoming.peer();
        let cover = match self.options.protocol {
            Protocol::Classic => None,
            _ => Cover::parse(&incoming.announcement.name),
        };
        let Some(cover) = cover else {
            if !self.options.parcels.is_only_receipts() && self.allows(from) {
                incoming.turn_away(&format!("{} {READS_NO_PARCELS}", self.station.callsign()));
            }
            return None;
        };
        let arrival = match &cover {
            Cover::Message(label) => self.arrival_of_message(incoming.consignment(label.clone())),
            Cover::Receipt(receipt) => self.arrival_of_receipt(from, receipt),
        }?;
        let mut transfer =
            self.start(incoming, |it, slot| it.accept_parcel(cover, arrival, slot))?;
        match transfer.cover.clone() {
            Some(Cover::Receipt(_)) if self.depot.is_some() => None,
            Some(Cover::Receipt(receipt)) if !self.options.parcels.is_only_receipts() => {
                self.station.link().spawn(async move {
                    if transfer.finished().await.is_ok() {
                        log_unawaited(from, &receipt.verdict);
                    }
                });
                None
            }
            _ => Some(transfer),
        }
    }

    /// Whether `station` may have a parcel for us, even if its own files are not taken.
    pub(super) fn deals_with(&self, station: Callsign) -> bool {
        match &self.options.parcels {
            Parcels::Receipts(relays) => relays.contains(&station),
            _ => self.depot.as_ref().is_some_and(|depot| depot.deals_with(station)),
        }
    }

    /// `None` if it is to be ignored.
    fn arrival_of_message(&self, message: Consignment) -> Option<Arrival> {
        let (local, from) = (self.station.callsign(), message.from);
        let route = &message.label.route;
        let origin = route.origin();
        let is_welcome = route.recipient() != local && self.deals_with(from);
        if self.options.parcels.is_only_receipts() || !(is_welcome || self.allows(from)) {
            return None;
        }
        let refusal = |reason| Some(Arrival::Refused(reason));
        if route.after(from).next() != Some(local) {
            return refusal(format!("its route does not lead from {from} to {local}"));
        }
        let keys = self.options.trusted_keys.of(origin);
        match &self.depot {
            Some(depot) if route.recipient() != local => {
                Some(Arrival::ForAnother { message, keys, depot: Arc::clone(depot) })
            }
            _ if route.recipient() != local => {
                refusal(format!("{local} does not relay, since it runs no `kissferry station`"))
            }
            _ if self.options.parcels == Parcels::Unread => {
                refusal(format!("{local} {READS_NO_PARCELS}"))
            }
            _ if !self.options.callsigns.contains(origin) => {
                refusal(format!("{origin} is not among the --callsigns of {local}"))
            }
            _ => {
                let recipient = Recipient {
                    rules: self.rules(),
                    divert_all: self.options.divert_all.clone(),
                    divert_named: self.options.divert_named.clone(),
                };
                Some(Arrival::ForUs { message, keys, recipient })
            }
        }
    }

    /// Any receipt is taken, whether or not it is awaited, since the relay sends its next only after that one.
    fn arrival_of_receipt(&self, from: Callsign, receipt: &ReturnReceipt) -> Option<Arrival> {
        let is_taken = self.deals_with(from)
            || (!self.options.parcels.is_only_receipts() && self.allows(from));
        is_taken.then(|| Arrival::Receipt {
            from,
            receipt: receipt.clone(),
            depot: self.depot.clone(),
        })
    }
}
