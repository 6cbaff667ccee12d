//! The try of a message that goes through relays: one hop onward, or one hop back with its receipt.

use super::Attempt;
use crate::{
    actors::{
        blocking,
        daemon::{outbox::view::name_of, servers::logged},
        files::{
            options::{Carriage, SendOptions},
            parcel::Message,
            transfer::{Transfer, TransferError},
        },
        lock,
    },
    codec::files::parcel::{ReturnReceipt, Verdict},
    store::{
        batch::{BatchFile, message},
        state::{
            entry::{Ending, Handling},
            relayed::Relayed,
        },
    },
    telemetry::Direction,
};
use std::{collections::BTreeSet, pin::pin, sync::Arc};
use tracing::{info, warn};

impl Attempt {
    pub(super) async fn relay(mut self, relayed: Relayed) {
        let outcome = match relayed.returning().zip(relayed.id) {
            Some(((verdict, custody), id)) => {
                let handling = Handling { via: custody.via.clone(), ..self.entry.handling.clone() };
                self.send_receipt(&ReturnReceipt { id, verdict: verdict.clone() }, &handling).await
            }
            None if self.hop == self.to => self.deliver(relayed).await,
            None => {
                self.is_leaving = true;
                self.send_message(relayed).await
            }
        };
        self.end(outcome).await;
    }

    /// An older recipient takes the bare files at once, and any other asks for the message. If the offer of the files
    /// has no room to say that they are forwarded, the message goes first, and the answer to that tells which it is.
    async fn deliver(&mut self, relayed: Relayed) -> Result<(), TransferError> {
        match self.send_bare_files(Carriage::Forwarded).await {
            Err(error) if error.asks_for_parcel() => {}
            outcome => return outcome,
        }
        match self.send_message(relayed).await {
            Err(error) if error.shows_older_station() => self.send_bare_files(Carriage::Own).await,
            outcome => outcome,
        }
    }

    fn options(&self, handling: &Handling) -> SendOptions {
        let options = self.outbox.servers.options_to(self.hop, handling);
        SendOptions { repeats_wait: self.outbox.repeats_wait(self.id), ..options }
    }

    async fn send_receipt(
        &mut self,
        receipt: &ReturnReceipt,
        handling: &Handling,
    ) -> Result<(), TransferError> {
        self.job.clear_files();
        let transfer =
            self.outbox.servers.station().send_receipt(self.hop, receipt, &self.options(handling));
        logged(&mut self.job, transfer, Direction::Sent, |_| {}).await
    }

    /// Sends the files that the recipient has not yet confirmed.
    async fn send_bare_files(&mut self, carriage: Carriage) -> Result<(), TransferError> {
        let done = (lock(&self.outbox.queue).entries.get(&self.id))
            .and_then(|queued| Some(queued.entry.recipient(self.to)?.done.clone()))
            .ok_or(TransferError::Cancelled)?;
        let has_begun = !done.is_empty();
        let batch = self.outbox.batch(self.id, &self.entry, done).await;
        // Only a file can open a transfer.
        if batch.files.iter().all(BatchFile::is_directory) {
            match carriage {
                _ if has_begun => return Ok(()),
                Carriage::Forwarded => return Err(TransferError::parcel_required()),
                _ => {}
            }
        }
        // Our signature would give a stranger's files the rights that an older recipient grants to us.
        let options = self.options(&self.entry.handling);
        let options = SendOptions { carriage, key: None, ..options };
        let transfer = self.outbox.servers.station().send_files(self.to, batch, &options);
        let (job, on_file) = self.observers();
        logged(job, transfer, Direction::Sent, on_file).await
    }

    async fn send_message(&mut self, relayed: Relayed) -> Result<(), TransferError> {
        self.file_error = None;
        self.job.clear_files();
        let options = self.options(&self.entry.handling);
        let message = self.pack(relayed, &options).await?;
        let transfer =
            self.outbox.servers.station().send_message(message, &name_of(&self.entry), &options);
        self.follow_message(transfer).await?;
        self.count_files();
        Ok(())
    }

    /// A relay that still has a message says so at once. It has lost one if it asks for the data, or refuses it.
    async fn follow_message(&mut self, transfer: Transfer) -> Result<(), TransferError> {
        let mut progress = transfer.progress();
        let data_goes = async { progress.wait_for(|it| it.on_air > 0).await.is_ok() };
        let mut sending = pin!(logged(&mut self.job, transfer, Direction::Sent, |_| {}));
        let outcome = tokio::select! {
            biased;
            true = data_goes => {
                self.outbox.note_not_left(self.id, self.to);
                sending.await
            }
            outcome = &mut sending => outcome,
        };
        if let Err(error @ TransferError::Refused(_)) = &outcome
            && (error.is_full() || !error.is_passing())
        {
            self.outbox.note_not_left(self.id, self.to);
        }
        outcome
    }

    fn count_files(&mut self) {
        self.job.clear_files();
        self.entry.files.iter().for_each(|item| self.job.note_item(item, false));
    }

    /// Its ID is saved before anything is sent, since a receipt can overtake the end of the try, or a restart.
    async fn pack(
        &mut self,
        relayed: Relayed,
        options: &SendOptions,
    ) -> Result<Message, TransferError> {
        let Relayed { label, id: known, custody, .. } = relayed;
        let key = options.key.clone().filter(|_| custody.is_none());
        let batch = self.outbox.batch(self.id, &self.entry, BTreeSet::new()).await;
        let entry = Arc::clone(&self.entry);
        let pack = move || {
            let contents = message::pack(&batch, |place, _| entry.files[place].modified)?;
            Message::new(label, contents, key.as_ref())
        };
        let message = blocking(pack).await?;
        if known.is_some_and(|known| known != message.id) {
            return Err(TransferError::Unsuitable("its copy in the outbox has changed".into()));
        }
        if known.is_none() {
            self.outbox.note_identity(self.id, self.to, message.id);
            self.outbox.save().await;
        }
        Ok(message)
    }

    /// Ends a message whose fate has become known otherwise than by a try.
    pub async fn settle(mut self, verdict: Verdict) {
        let name = name_of(&self.entry);
        match verdict {
            Verdict::Delivered => {
                info!("delivered to {}, says the receipt from {}: {name}", self.to, self.hop);
                self.count_files();
                self.succeed().await;
            }
            Verdict::Failed(reason) => {
                warn!("sending {name} to {} failed: {reason}", self.to);
                let (outbox, id, to) = (Arc::clone(&self.outbox), self.id, self.to);
                self.record(Err(TransferError::Unsuitable(reason.clone())));
                outbox.jobs.save_history().await;
                outbox.conclude(id, to, Ending::Failed(reason));
            }
        }
    }
}
