//! Sending a batch: as one transfer if the receiver takes that, and otherwise file by file.

use super::{
    options::SendOptions,
    outgoing::Outgoing,
    session::{self, SharedBatch},
    transfer::{FileOutcome, Receipt, Reporter, Transfer, TransferError},
};
use crate::{
    actors::station::Station, codec::ax25::callsign::Callsign, store::batch::Batch,
    telemetry::Direction,
};
use std::sync::Arc;
use tokio_util::sync::DropGuard;
use tracing::warn;

impl Station {
    /// Starts sending several files or folders, in their order.
    ///
    /// A receiver that [takes batches](crate::ReceiveOptions::accept_batches) gets them as one
    /// transfer, and only those that it lacks. Any other gets them one by one, and without their
    /// directories. [`Transfer::finished_files`] tells what has become of each, and the transfer
    /// succeeds only if all are delivered. It stops once the station does not answer at all.
    ///
    /// ```
    /// use kissferry::{Batch, Link, ReceiveOptions, SendOptions, Station, sim};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let (outbox, saved) = (tempfile::tempdir()?, tempfile::tempdir()?);
    /// # let (forms, saved) = (outbox.path().join("forms"), saved.path());
    /// # std::fs::create_dir(&forms)?;
    /// # std::fs::write(forms.join("1.txt"), "All is well.")?;
    /// # let channel = sim::Channel::new(sim::Settings::default());
    /// # let here = Station::new(Link::connect(channel.add_tnc().endpoint()).await?, "N0CALL".parse()?);
    /// # let there = Station::new(Link::connect(channel.add_tnc().endpoint()).await?, "W1AW".parse()?);
    /// let mut options = ReceiveOptions::new(saved);
    /// options.accept_batches = true;
    /// let mut inbox = there.receive(options).await?;
    /// tokio::spawn(async move { while inbox.next().await.is_some() {} });
    ///
    /// let mut batch = Batch::new();
    /// batch.add(&forms);
    /// let mut sending = here.send_batch(there.callsign(), batch, &SendOptions::default());
    /// sending.finished().await?;
    /// assert_eq!(sending.finished_files()[0].name, "forms/1.txt");
    /// assert_eq!(std::fs::read(saved.join("forms/1.txt"))?, b"All is well.");
    /// # Ok(())
    /// # }
    /// ```
    pub fn send_batch(&self, to: Callsign, batch: Batch, options: &SendOptions) -> Transfer {
        let title = match batch.files.iter().filter(|file| !file.is_directory()).count() {
            1 => "1 file".to_owned(),
            count => format!("{count} files"),
        };
        let (transfer, mut reporter) = Transfer::new(self.link(), Direction::Sent, to, &title);
        reporter.omit_from_metrics();
        reporter.begin(batch.size());
        let job = BatchJob {
            station: self.clone(),
            to,
            options: options.clone(),
            offers_batch: options.solicited || batch.is_worth_a_manifest(),
            names: batch.flat_names(),
            shared: Arc::new(SharedBatch::new(batch)),
            reporter,
            next_index: 0,
            done: 0,
            failed: 0,
            reported: 0,
            has_flattened: false,
        };
        self.link().spawn(job.run());
        transfer
    }

    /// As [`Self::send_batch`], but a lone file goes as a plain transfer.
    pub(crate) fn send_files(&self, to: Callsign, batch: Batch, options: &SendOptions) -> Transfer {
        match batch.only_file() {
            Some(file) => self.send(to, Outgoing::of_batch(&file.name, file.clone()), options),
            None => self.send_batch(to, batch, options),
        }
    }
}

/// One transfer of the batch.
struct BatchTransfer {
    /// The index in the batch of the file that it opens with, or `None` if it opens with an empty placeholder.
    index: Option<usize>,
    transfer: Transfer,
    offers_batch: bool,
    _cancel_on_drop: DropGuard,
}

struct BatchJob {
    station: Station,
    to: Callsign,
    options: SendOptions,
    shared: Arc<SharedBatch>,
    names: Vec<String>,
    reporter: Reporter,
    /// Whether to offer the whole batch as one transfer. The offer stops once a receiver has declined it.
    offers_batch: bool,
    /// No file before this one is still to be started.
    next_index: usize,
    /// The bytes of the files that have gone one by one, whether or not they arrived.
    done: u64,
    /// How many files have been reported, and how many of those have failed.
    reported: usize,
    failed: usize,
    /// The operator has been told that files go without their directories.
    has_flattened: bool,
}

impl BatchJob {
    async fn run(mut self) {
        let cancel = self.reporter.cancel.clone();
        let sent = cancel
            .run_until_cancelled(self.send_all())
            .await
            .unwrap_or(Err(TransferError::Cancelled));
        let why = match &sent {
            Err(TransferError::Cancelled) => return self.reporter.fail(TransferError::Cancelled),
            Err(TransferError::NoAnswer(peer)) => {
                format!("it was not sent, since {peer} does not answer")
            }
            Err(error) => format!("it was not sent, since the batch ended early: {error}"),
            Ok(()) => "the station takes no folders, and so no empty one".to_owned(),
        };
        for index in self.shared.waiting(0, usize::MAX) {
            let name = self.shared.batch.files[index].name.clone();
            match sent {
                Ok(()) if !self.shared.answered.is_cancelled() => {}
                Ok(()) => warn!("leaving out {name}, since {why}"),
                Err(_) => self.note(FileOutcome {
                    name,
                    result: Err(TransferError::Unsuitable(why.clone())),
                }),
            }
        }
        match (sent, self.failed) {
            (Err(error), _) => self.reporter.fail(error),
            (_, 0) if self.reported == 0 && !self.shared.is_accepted() => {
                self.reporter.fail(TransferError::Unsuitable("there is no file to send".into()))
            }
            (_, 0) => self.reporter.succeed(None),
            (_, failed) => self.reporter.fail(TransferError::Unsuitable(format!(
                "{failed} of {} files were not delivered",
                self.reported
            ))),
        }
    }

    /// Fails only with what ends the whole batch.
    async fn send_all(&mut self) -> Result<(), TransferError> {
        let mut next = self.start_next(None);
        while let Some(mut current) = next.take() {
            let result = self.follow(&mut current, &mut next).await;
            let Some(index) = self.single_file(&current) else {
                let has_doubts = self.shared.take_up_doubted();
                self.reporter.protocol = result?.protocol;
                if has_doubts {
                    self.next_index = 0;
                    next = self.start_next(None);
                    continue;
                }
                return self
                    .shared
                    .is_accepted()
                    .then_some(())
                    .ok_or(TransferError::Refused("no batch".into()));
            };
            match result {
                Err(error) if error.ends_batch() => return Err(error),
                result => self.note_single(index, result),
            }
            next = next.or_else(|| self.start_next(None));
        }
        Ok(())
    }

    fn is_whole_batch(&self, current: &BatchTransfer) -> bool {
        current.offers_batch && self.shared.is_accepted()
    }

    /// The index of the one file that `current` carries, or `None` if it stands for the whole batch.
    fn single_file(&self, current: &BatchTransfer) -> Option<usize> {
        if self.is_whole_batch(current) { None } else { current.index }
    }

    /// Starts the next file, behind `after` if that is given.
    fn start_next(&mut self, after: Option<&Transfer>) -> Option<BatchTransfer> {
        let files = &self.shared.batch.files;
        let (index, file) = if self.options.solicited {
            // The command has shown that the receiver takes a batch, so the opening need not offer a real file.
            (None, Outgoing::bytes("batch", []))
        } else {
            let index = loop {
                let index = self.shared.waiting(self.next_index, 1).pop()?;
                self.next_index = index + 1;
                if !files[index].is_directory() {
                    break index;
                }
            };
            (Some(index), Outgoing::of_batch(&self.names[index], files[index].clone()))
        };
        let offers_batch = self.offers_batch
            && (self.shared.is_accepted() || !self.shared.answered.is_cancelled())
            && self.options.broadcast.is_none();
        let shared = offers_batch.then(|| Arc::clone(&self.shared));
        let transfer = session::start(
            &self.station,
            self.to,
            file,
            &self.options,
            after.map(Transfer::milestones),
            shared,
        );
        // Under the same nonce, a later transfer would take the answers to this one for its own.
        self.options.group.iter_mut().for_each(|role| role.nonce = None);
        Some(BatchTransfer {
            index,
            _cancel_on_drop: transfer.cancel_on_drop(),
            transfer,
            offers_batch,
        })
    }

    /// Passes on the progress of `current` until it ends. Once the receiver is known to take the files one by one,
    /// `next` is prepared while `current` is on the air.
    async fn follow(
        &mut self,
        current: &mut BatchTransfer,
        next: &mut Option<BatchTransfer>,
    ) -> Result<Receipt, TransferError> {
        // Two transfers under one ID cannot overlap.
        let mut may_overlap = self.options.file_id.is_none() && self.options.broadcast.is_none();
        let mut progress = current.transfer.progress();
        let answered = self.shared.answered.clone();
        let mut ended = current.transfer.clone();
        let mut outcome = None;
        let mut on_air = 0;
        loop {
            current.transfer.finished_files().into_iter().for_each(|file| self.note(file));
            let bytes = match self.single_file(current) {
                Some(index) => self.done..self.done + self.shared.batch.files[index].size,
                None => 0..self.shared.batch.size(),
            };
            let inner = *progress.borrow_and_update();
            self.reporter.mirror(inner, bytes);
            self.reporter.count_on_air(inner.on_air - std::mem::replace(&mut on_air, inner.on_air));
            if let Some(outcome) = outcome {
                return outcome;
            }
            tokio::select! {
                biased;
                () = answered.cancelled(), if may_overlap => {
                    may_overlap = false;
                    if !self.is_whole_batch(current) {
                        *next = self.start_next(Some(&current.transfer));
                    }
                }
                result = ended.finished() => outcome = Some(result),
                Ok(()) = progress.changed() => {}
            }
        }
    }

    fn note_single(&mut self, index: usize, mut result: Result<Receipt, TransferError>) {
        let name = self.shared.batch.files[index].name.clone();
        if let Ok(receipt) = &mut result {
            self.reporter.protocol = receipt.protocol;
            if name != self.names[index] {
                receipt.renamed_to.get_or_insert_with(|| self.names[index].clone());
                if name.contains('/') && !std::mem::replace(&mut self.has_flattened, true) {
                    warn!(
                        "{} takes no folders, so each file goes without its directories",
                        self.to
                    );
                }
            }
        }
        self.done += self.shared.batch.files[index].size;
        if self.shared.settle(index) {
            self.note(FileOutcome { name, result });
        }
    }

    fn note(&mut self, FileOutcome { name, result }: FileOutcome) {
        self.reported += 1;
        self.failed += usize::from(result.is_err());
        self.reporter.note_file(&name, result);
    }
}
