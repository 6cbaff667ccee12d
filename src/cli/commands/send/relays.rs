//! Leaving files with relays, and waiting for their receipts.

use super::sender::Sender;
use crate::{
    Batch, Callsign, Inbox, ReceiveOptions, SendOptions, Transfer,
    actors::{
        blocking,
        daemon::history::title,
        files::{
            inbox::Parcels,
            parcel::{Message, new_label},
        },
        lock,
    },
    cli::shell::progress::{Direction, follow},
    codec::files::parcel::{Cover, Label, MessageId, ReturnReceipt, Route, Verdict},
    store::batch::{BatchFile, message},
};
use std::{collections::HashMap, io, sync::Arc};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;
use tracing::{error, info};

/// Some files under their label.
struct Consigned {
    label: Label,
    batch: Batch,
}

/// The files that have failed, with their recipients.
type Failed = Vec<(Callsign, Batch)>;

fn name_of(batch: &Batch) -> String {
    title(batch.files.iter().map(|file| &*file.name), batch.files.len()).unwrap_or_default()
}

/// Cuts `batch` into those that can each be a message. A file that cannot be read is by itself, so that it fails
/// alone. This blocks.
fn into_messages(batch: Batch) -> Vec<Batch> {
    let is_readable =
        |file: &BatchFile| file.is_directory() || file.is_stream() || file.open().is_ok();
    let (readable, unreadable): (Vec<_>, Vec<_>) = batch.files.into_iter().partition(is_readable);
    let parts = readable.chunks(message::MAX_FILES).chain(unreadable.chunks(1));
    parts.map(|files| Batch { files: files.to_vec(), ..Batch::new() }).collect()
}

impl Sender {
    /// Sends each batch by its route.
    pub async fn leave_with_relays(&self, batches: Vec<(Route, Batch)>) -> io::Result<Failed> {
        let mut failed = Failed::new();
        let mut packed = Vec::new();
        for (route, batch) in batches {
            for batch in blocking(move || into_messages(batch)).await {
                match self.pack(&route, &batch).await {
                    Ok((message, label)) => packed.push((message, Consigned { label, batch })),
                    Err(cause) => {
                        error!(
                            "sending {} to {} failed: {cause}",
                            name_of(&batch),
                            route.recipient()
                        );
                        failed.push((route.recipient(), batch));
                    }
                }
            }
        }
        // The receipt for one message may come while the next is being sent.
        let awaited =
            packed.iter().map(|(it, sent)| (it.id, sent.label.route.first_relay())).collect();
        let receipts = if self.waits { Some(self.listen(awaited).await?) } else { None };
        let mut left = HashMap::new();
        for (message, consigned) in packed {
            let id = message.id;
            if self.leave(message, &consigned).await {
                left.insert(id, consigned);
            } else {
                let Consigned { label, batch } = consigned;
                failed.push((label.route.recipient(), batch));
                lock(&self.unconfirmed).insert(label.route.recipient(), label);
            }
        }
        if let Some(receipts) = receipts {
            receipts.await_all(left, &mut failed).await?;
        }
        Ok(failed)
    }

    async fn pack(&self, route: &Route, batch: &Batch) -> io::Result<(Message, Label)> {
        let earlier = lock(&self.unconfirmed).remove(&route.recipient());
        let label = earlier.map_or_else(|| new_label(route.clone(), self.waits), Ok)?;
        let (batch, key) = (batch.clone(), self.options.key.clone());
        blocking(move || {
            let contents = message::pack(&batch, |_, modified| modified)?;
            Ok((Message::new(label.clone(), contents, key.as_ref())?, label))
        })
        .await
    }

    /// Returns whether the relay has taken it. The log says why not.
    async fn leave(&self, message: Message, Consigned { label, batch }: &Consigned) -> bool {
        let (name, relay, to) =
            (name_of(batch), label.route.first_relay(), label.route.recipient());
        let options = SendOptions { via: self.path_to(relay), ..self.options.clone() };
        let mut transfer = self.station.send_message(message, &name, &options);
        let is_taken = follow(&self.console, &mut transfer, Direction::Sending).await.is_ok();
        if is_taken {
            let outlook = if self.waits { "; waiting for the receipt" } else { "" };
            info!("{name} is left with {relay} for {to}, and is not delivered yet{outlook}");
        }
        is_taken
    }

    async fn listen(&self, awaited: HashMap<MessageId, Callsign>) -> io::Result<Receipts> {
        let options = ReceiveOptions {
            parcels: Parcels::Receipts(awaited),
            // This inbox takes no file, so it must not make a directory for one.
            divert_all: Some(Arc::new(|_| Ok(()))),
            ..ReceiveOptions::new(".")
        };
        Ok(Receipts::of(self.station.receive(options).await?))
    }
}

/// The receipts that have come, each as its transfer.
struct Receipts {
    transfers: mpsc::Receiver<Transfer>,
    _listening: AbortOnDropHandle<()>,
}

impl Receipts {
    fn of(mut inbox: Inbox) -> Self {
        /// Twice the largest group. Beyond that a relay gets no answer, and calls again.
        const BACKLOG: usize = 256;
        let (found, transfers) = mpsc::channel(BACKLOG);
        let listening = tokio::spawn(async move {
            while let Some(transfer) = inbox.next().await
                && found.send(transfer).await.is_ok()
            {}
        });
        Self { transfers, _listening: AbortOnDropHandle::new(listening) }
    }

    /// Waits for as long as it takes, since a relay that gives a message up says so.
    async fn await_all(
        mut self,
        mut left: HashMap<MessageId, Consigned>,
        failed: &mut Failed,
    ) -> io::Result<()> {
        while !left.is_empty() {
            let closed = || io::Error::other("the link has closed before the receipt has come");
            let mut transfer = self.transfers.recv().await.ok_or_else(closed)?;
            if let Some(Cover::Receipt(ReturnReceipt { id, verdict })) = transfer.cover.clone()
                && transfer.finished().await.is_ok()
                && let Some(Consigned { label, batch }) = left.remove(&id)
            {
                let (name, to) = (name_of(&batch), label.route.recipient());
                match verdict {
                    Verdict::Delivered => info!("{name} has been delivered to {to}"),
                    Verdict::Failed(reason) => {
                        error!("{name} for {to} has failed: {reason}");
                        failed.push((to, batch));
                    }
                }
                // The relay goes on calling unless it hears that its receipt has arrived.
                transfer.closed().await;
            }
        }
        Ok(())
    }
}
