//! What the outbox stores about a message that goes through relays, at its originator and at each relay.

use super::{as_optional_text, as_text};
use crate::codec::{
    ax25::{Via, callsign::Callsign},
    files::parcel::{Label, MessageId, Verdict},
};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Relayed {
    #[serde(with = "as_text")]
    pub label: Label,
    /// The originator works it out before the first try.
    #[serde(with = "as_optional_text")]
    pub id: Option<MessageId>,
    /// The next relay has taken it. That still holds while it is offered again, until the relay shows otherwise.
    pub is_left: bool,
    /// What has become of it, if that has yet to be recorded. It waits here until no try is under way.
    #[serde(with = "as_optional_text")]
    pub news: Option<Verdict>,
    /// `None` at the originator.
    pub custody: Option<Custody>,
}

/// What a relay owes the station from which it has a message.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Custody {
    #[serde(with = "as_text")]
    pub from: Callsign,
    /// The digipeaters on the way back to that station.
    #[serde(with = "as_text")]
    pub via: Via,
    /// Once this is set, the files have gone, and the entry stays only to send it back. So one write ends the
    /// delivery and queues its receipt.
    #[serde(with = "as_optional_text")]
    pub receipt: Option<Verdict>,
}

impl Relayed {
    /// A message that this station originates.
    pub fn new(label: Label) -> Self {
        Self { label, id: None, is_left: false, news: None, custody: None }
    }

    /// The station that follows this one, and those after that.
    pub fn onward(&self) -> impl Iterator<Item = Callsign> {
        let route = &self.label.route;
        let before = self.custody.as_ref().map_or(route.origin(), |custody| custody.from);
        route.after(before).skip(usize::from(self.custody.is_some()))
    }

    pub fn next(&self) -> Callsign {
        self.onward().next().unwrap_or(self.label.route.recipient())
    }

    /// The station from which a receipt is to come. The recipient sends none.
    pub fn next_relay(&self) -> Option<Callsign> {
        Some(self.next()).filter(|&next| next != self.label.route.recipient())
    }

    /// The verdict that is on its way back, and what the way is.
    pub fn returning(&self) -> Option<(&Verdict, &Custody)> {
        let custody = self.custody.as_ref()?;
        Some((custody.receipt.as_ref()?, custody))
    }

    /// Has a relay send `verdict` back, and returns whether it will. A relay before it always needs to know, but an
    /// originator may have asked to hear only of a failure.
    pub fn turn_back(&mut self, verdict: Verdict) -> bool {
        let Some(custody) = self.custody.as_mut().filter(|it| it.receipt.is_none()) else {
            return false;
        };
        let is_wanted = self.label.wants_receipt
            || custody.from != self.label.route.origin()
            || verdict != Verdict::Delivered;
        custody.receipt = is_wanted.then_some(verdict);
        is_wanted
    }
}
