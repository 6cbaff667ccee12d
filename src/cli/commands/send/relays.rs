//! Leaving files with relays, and waiting for their receipts.

use super::sender::Sender;
use crate::{
    Batch, Callsign, ReceiveOptions, SendOptions,
    actors::{
        blocking,
        daemon::history::title,
        files::{
            inbox::Parcels,
            parcel::{Message, new_label},
        },
    },
    cli::shell::progress::{Direction, follow},
    codec::files::parcel::{Cover, MessageId, ReturnReceipt, Route, Verdict},
    store::batch::message,
};
use std::{collections::HashMap, io, sync::Arc};
use tracing::{error, info};

/// A message that a relay has taken.
struct Left {
    route: Route,
    batch: Batch,
}

fn name_of(batch: &Batch) -> String {
    title(batch.files.iter().map(|file| &*file.name), batch.files.len()).unwrap_or_default()
}

impl Sender {
    /// Sends each batch by its route, and returns those that have failed, with their recipients.
    pub async fn leave_with_relays(
        &self,
        messages: Vec<(Route, Batch)>,
    ) -> io::Result<Vec<(Callsign, Batch)>> {
        let mut failed = Vec::new();
        let mut left = HashMap::new();
        for (route, batch) in messages {
            match self.leave(&route, &batch).await {
                Some(id) => drop(left.insert(id, Left { route, batch })),
                None => failed.push((route.recipient(), batch)),
            }
        }
        if self.waits && !left.is_empty() {
            failed.extend(self.await_receipts(left).await?);
        }
        Ok(failed)
    }

    /// `None` if the relay has not taken it. The log says why.
    async fn leave(&self, route: &Route, batch: &Batch) -> Option<MessageId> {
        let (name, relay, to) = (name_of(batch), route.first_relay(), route.recipient());
        let (route, batch) = (route.clone(), batch.clone());
        let (wants_receipt, key) = (self.waits, self.options.key.clone());
        let pack = move || {
            let contents = message::pack(&batch, |_, modified| modified)?;
            Message::new(new_label(route, wants_receipt)?, contents, key.as_ref())
        };
        let packed = blocking(pack).await;
        let message =
            packed.inspect_err(|cause| error!("sending {name} to {to} failed: {cause}")).ok()?;
        let id = message.id;
        let options = SendOptions { via: self.path_to(relay), ..self.options.clone() };
        let mut transfer = self.station.send_message(message, &name, &options);
        follow(&self.console, &mut transfer, Direction::Sending).await.ok()?;
        let outlook =
            if self.waits { "waiting for the receipt" } else { "--wait would wait for a receipt" };
        info!("{name} is left with {relay} for {to}, and is not delivered yet; {outlook}");
        Some(id)
    }

    /// Waits for as long as it takes, since a relay that gives a message up says so.
    async fn await_receipts(
        &self,
        mut left: HashMap<MessageId, Left>,
    ) -> io::Result<Vec<(Callsign, Batch)>> {
        let awaited = left.iter().map(|(&id, it)| (id, it.route.first_relay())).collect();
        let options = ReceiveOptions {
            parcels: Parcels::Receipts(awaited),
            // This inbox takes no file, so it must not make a directory for one.
            divert_all: Some(Arc::new(|_| Ok(()))),
            ..ReceiveOptions::new(".")
        };
        let mut inbox = self.station.receive(options).await?;
        let mut failed = Vec::new();
        while let Some(mut transfer) = inbox.next().await {
            let Some(Cover::Receipt(ReturnReceipt { id, verdict })) = transfer.cover.clone() else {
                continue;
            };
            if transfer.finished().await.is_ok()
                && let Some(Left { route, batch }) = left.remove(&id)
            {
                let (name, to) = (name_of(&batch), route.recipient());
                match verdict {
                    Verdict::Delivered => info!("{name} has been delivered to {to}"),
                    Verdict::Failed(reason) => {
                        error!("{name} for {to} has failed: {reason}");
                        failed.push((to, batch));
                    }
                }
            }
            if left.is_empty() {
                // The relay goes on calling unless it hears that the receipt has arrived.
                transfer.closed().await;
                return Ok(failed);
            }
        }
        Err(io::Error::other("the link has closed before the receipt has come"))
    }
}
