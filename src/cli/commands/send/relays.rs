//! Leaving files with relays, and hearing their receipts.

use super::sender::Sender;
use crate::{
    Batch, Callsign, ReceiveOptions, SendOptions, Station, Transfer,
    actors::{
        blocking,
        daemon::history::title,
        files::{
            inbox::Parcels,
            parcel::{Message, log_unawaited, new_label},
        },
        lock,
    },
    cli::shell::progress::{Direction, follow},
    codec::files::parcel::{Cover, Label, MessageId, ReturnReceipt, Route, Verdict},
    store::batch::{BatchFile, message},
};
use futures::future::join_all;
use std::{
    collections::HashMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    io,
    sync::{Arc, Mutex},
};
use tokio::sync::oneshot;
use tracing::{error, info};

/// A receipt, and the transfer that has brought it.
type Returned = (Verdict, Transfer);

/// Who waits for the receipt of each message, by that and its relay.
type Awaited = HashMap<(MessageId, Callsign), oneshot::Sender<Returned>>;

/// What a sender knows of its relays.
#[derive(Default)]
pub(super) struct Relaying {
    /// The route to each station that is reached through relays.
    pub routes: HashMap<Callsign, Route>,
    /// A message counts as sent only once its receipt has come.
    waits: bool,
    awaited: Arc<Mutex<Awaited>>,
    /// The label of each message that its relay may have taken after all, by [`key`]. A retry uses it again, and so is
    /// known for the same message.
    unconfirmed: Mutex<HashMap<u64, Label>>,
}

impl Relaying {
    /// Hears the receipts of the first relays until the link closes, also those for messages of an earlier run.
    pub async fn start(
        station: &Station,
        routes: HashMap<Callsign, Route>,
        waits: bool,
    ) -> io::Result<Self> {
        let relaying = Self { routes, waits, ..Self::default() };
        if relaying.routes.is_empty() {
            return Ok(relaying);
        }
        let options = ReceiveOptions {
            parcels: Parcels::Receipts(relaying.routes.values().map(Route::first_relay).collect()),
            // This inbox takes no file, so it must not make a directory for one.
            divert_all: Some(Arc::new(|_| Ok(()))),
            ..ReceiveOptions::new(".")
        };
        let mut inbox = station.receive(options).await?;
        let awaited = Arc::clone(&relaying.awaited);
        station.link().spawn(async move {
            while let Some(mut transfer) = inbox.next().await {
                if let Some(Cover::Receipt(ReturnReceipt { id, verdict })) = transfer.cover.clone()
                    && transfer.finished().await.is_ok()
                {
                    match lock(&awaited).remove(&(id, transfer.peer())) {
                        Some(waiter) => drop(waiter.send((verdict, transfer))),
                        None => log_unawaited(transfer.peer(), &verdict),
                    }
                }
            }
            lock(&awaited).clear();
        });
        Ok(relaying)
    }
}

fn key(route: &Route, batch: &Batch) -> u64 {
    let names = Vec::from_iter(batch.files.iter().map(|file| &file.name));
    BuildHasherDefault::<DefaultHasher>::new().hash_one((route.recipient(), names))
}

fn name_of(batch: &Batch) -> String {
    let names = batch.files.iter().filter(|file| !file.is_directory()).map(|file| &*file.name);
    title(names.clone(), names.count()).unwrap_or_else(|| "an empty folder".to_owned())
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
    /// Sends each batch by its route, and returns the files that have failed, with their recipients.
    pub async fn leave_with_relays(&self, batches: Vec<(Route, Batch)>) -> Vec<(Callsign, Batch)> {
        let mut outcomes = Vec::new();
        for (route, batch) in batches {
            for batch in blocking(move || into_messages(batch)).await {
                let (name, to) = (name_of(&batch), route.recipient());
                let left = self.leave(&route, &batch, &name).await;
                outcomes.push(async move {
                    let has_succeeded = match left {
                        Left::No => false,
                        Left::Yes => true,
                        Left::Awaiting(receipt) => is_delivered(receipt, &name, to).await,
                    };
                    (!has_succeeded).then_some((to, batch))
                });
            }
        }
        join_all(outcomes).await.into_iter().flatten().collect()
    }

    async fn leave(&self, route: &Route, batch: &Batch, name: &str) -> Left {
        let Relaying { waits, awaited, unconfirmed, .. } = &self.relaying;
        let (relay, to) = (route.first_relay(), route.recipient());
        let (message, label) = match self.pack(route, batch).await {
            Ok(packed) => packed,
            Err(cause) => {
                error!("sending {name} to {to} failed: {cause}");
                return Left::No;
            }
        };
        // The receipt may overtake the end of the transfer.
        let (waiter, receipt) = oneshot::channel();
        let id = message.id;
        lock(awaited).extend(waits.then_some(((id, relay), waiter)));
        let options = SendOptions { via: self.path_to(relay), ..self.options.clone() };
        let mut transfer = self.station.send_message(message, name, &options);
        if follow(&self.console, &mut transfer, Direction::Sending).await.is_err() {
            lock(awaited).remove(&(id, relay));
            // A receipt shows that only the relay's answers were lost.
            if !receipt.is_empty() {
                return Left::Awaiting(receipt);
            }
            lock(unconfirmed).insert(key(route, batch), label);
            return Left::No;
        }
        let outlook = if *waits { "; waiting for the receipt" } else { "" };
        info!("left with {relay} for {to}, and not delivered yet: {name}{outlook}");
        if *waits { Left::Awaiting(receipt) } else { Left::Yes }
    }

    async fn pack(&self, route: &Route, batch: &Batch) -> io::Result<(Message, Label)> {
        let earlier = lock(&self.relaying.unconfirmed).remove(&key(route, batch));
        let label = earlier.map_or_else(|| new_label(route.clone(), self.relaying.waits), Ok)?;
        let (batch, key) = (batch.clone(), self.options.key.clone());
        blocking(move || {
            let contents = message::pack(&batch, |_, modified| modified)?;
            Ok((Message::new(label.clone(), contents, key.as_ref())?, label))
        })
        .await
    }
}

/// Whether a relay has taken a message.
enum Left {
    No,
    Yes,
    Awaiting(oneshot::Receiver<Returned>),
}

/// Waits for as long as it takes, since a relay that gives a message up says so.
async fn is_delivered(receipt: oneshot::Receiver<Returned>, name: &str, to: Callsign) -> bool {
    let Ok((verdict, transfer)) = receipt.await else {
        error!("the link has closed before the receipt for {name} came");
        return false;
    };
    match &verdict {
        Verdict::Delivered => info!("delivered to {to}: {name}"),
        Verdict::Failed(reason) => error!("sending {name} to {to} failed: {reason}"),
    }
    // The relay goes on calling unless it hears that its receipt has arrived.
    transfer.closed().await;
    verdict == Verdict::Delivered
}
