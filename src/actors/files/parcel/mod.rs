//! Store and forward, as far as one hop goes: sending a message or a receipt, and taking one in.

mod arrival;
mod depot;

pub(super) use arrival::{Arrival, Recipient};
pub(crate) use depot::{Consignment, Depot};

use super::{
    options::{Carriage, Protocol, SendOptions},
    outgoing::Outgoing,
    transfer::Transfer,
};
use crate::{
    actors::station::Station,
    codec::{
        ax25::callsign::Callsign,
        files::{
            keys::{SecretKey, unpredictable},
            parcel::{Label, MessageId, ReturnReceipt, Route, Verdict},
        },
    },
    store::blob::{Blob, Identity},
};
use std::{
    io,
    time::{SystemTime, UNIX_EPOCH},
};
use tracing::{info, warn};

/// The label of a message that is made now.
pub(crate) fn new_label(route: Route, wants_receipt: bool) -> io::Result<Label> {
    let written = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    let nonce = u32::from_be_bytes(unpredictable()?);
    Ok(Label { route, written, nonce, wants_receipt, signature: None })
}

/// Logs a receipt for a message that this program has not sent.
pub(crate) fn log_unawaited(relay: Callsign, verdict: &Verdict) {
    let what = format!("a message that was left with {relay} earlier");
    match verdict {
        Verdict::Delivered => info!("{what} has been delivered"),
        Verdict::Failed(reason) => warn!("{what} has failed: {reason}"),
    }
}

/// A message that is ready for its next hop.
pub(crate) struct Message {
    pub id: MessageId,
    route: Route,
    parcel: Outgoing,
}

impl Message {
    /// Only its originator gives a `key`. This blocks.
    pub fn new(mut label: Label, mut contents: Blob, key: Option<&SecretKey>) -> io::Result<Self> {
        let identity = Identity::of(contents.reader()?, key.is_some())?;
        if let Some((key, sha256)) = key.zip(identity.sha256) {
            label.sign(sha256, key);
        }
        let parcel = Outgoing::reader(&label.to_string(), contents.into_reader()?);
        Ok(Self { id: label.id(identity.md5), route: label.route, parcel })
    }
}

impl Station {
    /// Starts handing `message` to the station that follows this one on its route. The log calls it `title`.
    pub(crate) fn send_message(
        &self,
        message: Message,
        title: &str,
        options: &SendOptions,
    ) -> Transfer {
        let Message { route, parcel, .. } = message;
        let recipient = route.recipient();
        let next = route.after(self.callsign()).next().unwrap_or(recipient);
        let far_end =
            if next == recipient { next.to_string() } else { format!("{next} for {recipient}") };
        self.send_parcel(next, parcel, options).titled(title, far_end)
    }

    pub(crate) fn send_receipt(
        &self,
        to: Callsign,
        receipt: &ReturnReceipt,
        options: &SendOptions,
    ) -> Transfer {
        self.send_parcel(to, Outgoing::bytes(&receipt.to_string(), []), options)
            .titled("a receipt", to.to_string())
    }

    fn send_parcel(&self, to: Callsign, parcel: Outgoing, options: &SendOptions) -> Transfer {
        let options =
            SendOptions { carriage: Carriage::Parcel, protocol: Protocol::Fast, ..options.clone() };
        self.send(to, parcel, &options)
    }
}
