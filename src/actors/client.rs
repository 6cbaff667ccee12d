//! The file server's client.

use super::{
    helpers::Helpers,
    inbox::ReceiveOptions,
    link::Lane,
    lock, now,
    routes::{Heard, Mailbox, Side},
    session::{Announcement, Incoming, Outgoing, Outlet, SendOptions, unless_abort},
    signing::Signer,
    sleep_until,
    station::Station,
    transfer::{Transfer, TransferError},
    turns,
};
use crate::{
    codec::{
        callsign::Callsign,
        classic::Body,
        command::{Command, Denial},
        file_id::FileId,
        listing::{self, ListEntry},
        packet::Packet,
        proof::Subject,
    },
    protocol::retry::{Retry, Verdict},
    store::{destination::Destination, folder::Folder, path::RemotePath},
    telemetry::{self, Repeat},
};
use futures::future::OptionFuture;
use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};
use tokio_util::sync::DropGuard;
use tracing::info;

const MAX_LISTING_SIZE: u64 = 16 * 1024 * 1024;
/// A busy server is asked again for this long.
const BUSY_PATIENCE: Duration = Duration::from_secs(2 * 3600);
/// How long a command waits for another station's transfer before it is put anyway. Each attempt
/// waits for longer, up to this many times as long.
const COURTESY: Duration = Duration::from_secs(40);
const MAX_COURTESIES: u32 = 20;
/// How long a client keeps the server for itself while others wait.
const LONGEST_RUN: Duration = Duration::from_secs(600);
/// Attempts on a channel that others are using, which say little about whether the server hears us.
const CONTESTED_ATTEMPTS: u32 = 20;

/// Gives commands to one file server, one at a time.
///
/// A command is repeated until it is answered, and put again later if the server is busy. The
/// server's refusals come back as [`TransferError::Refused`]. Dropping a future abandons its command.
#[derive(Clone, Debug)]
pub struct Client {
    station: Station,
    outlet: Outlet,
    options: SendOptions,
    pub(crate) helpers: Helpers,
    /// How often the server has said that it is busy.
    pub(crate) put_off: Arc<AtomicU64>,
    /// When its present run of transfers began.
    run_began: Arc<Mutex<Option<Instant>>>,
}

/// Tells the server not to hold a place for a command that was dropped unanswered.
struct Abandon<'a>(Option<(&'a Client, FileId)>);

impl Drop for Abandon<'_> {
    fn drop(&mut self) {
        if let Some((client, id)) = self.0 {
            client.outlet.send_now(&Packet::abort(id, "cancelled"));
        }
    }
}

/// How long a command has waited for a busy server.
#[derive(Default)]
struct Queue {
    since: Option<Instant>,
    refusals: u32,
}

impl Client {
    /// `options` gives the path and the patience for commands, and says how to upload.
    pub fn new(station: Station, server: Callsign, options: SendOptions) -> Self {
        let outlet = Outlet::new(&station, server, options.via.clone());
        Self {
            station,
            outlet,
            options,
            helpers: Helpers::default(),
            put_off: Arc::default(),
            run_began: Arc::default(),
        }
    }

    /// Every file and directory that the server shows this station.
    pub async fn list(&self) -> Result<Vec<ListEntry>, TransferError> {
        let (mut transfer, listing) = self.start_list().await?;
        let _cancel = transfer.cancel_on_drop();
        transfer.finished().await?;
        listing()
    }

    /// The transfer, and what reads its result once it has finished.
    pub(crate) async fn start_list(
        &self,
    ) -> Result<
        (Transfer, impl FnOnce() -> Result<Vec<ListEntry>, TransferError> + use<>),
        TransferError,
    > {
        let (transfer, text) = self.fetch(Command::List, MAX_LISTING_SIZE).await?;
        Ok((transfer, move || {
            listing::parse(&text()).ok_or(TransferError::Corrupt("it is not a listing"))
        }))
    }

    /// Downloads into memory: the transfer, and what yields the bytes once it has finished.
    pub(crate) async fn fetch(
        &self,
        command: Command<'_>,
        max_size: u64,
    ) -> Result<(Transfer, impl FnOnce() -> Vec<u8> + use<>), TransferError> {
        let bytes = Arc::new(Mutex::new(Vec::new()));
        let sink = Arc::clone(&bytes);
        let destination = Destination::Consumer(Arc::new(move |file| {
            file.read_to_end(&mut lock(&sink)).map(drop)
        }));
        let transfer = self.download(command, destination, max_size).await?;
        Ok((transfer, move || std::mem::take(&mut *lock(&bytes))))
    }

    /// Starts fetching `path`. It is saved under the last part of that, whatever the server calls
    /// it, by the directory, `replace` and size limit of `options`.
    pub async fn get(
        &self,
        path: &str,
        options: &ReceiveOptions,
    ) -> Result<Transfer, TransferError> {
        let folder = Folder::new(&options.directory);
        let checked = folder.clone();
        super::blocking(move || checked.make_writable()).await?;
        let destination = Destination::File {
            folder,
            path: RemotePath::file_name(path),
            replace: options.replace,
        };
        self.download(Command::Get(path), destination, options.max_file_size).await
    }

    /// Starts uploading `file`, whose name is its path on the server.
    pub async fn put(&self, file: Outgoing) -> Result<Transfer, TransferError> {
        let path = file.name().to_owned();
        let (id, _) = self.command(Command::Put(&path)).await?;
        let server = self.outlet.peer();
        Ok(match &self.helpers.sender {
            Some(helper) => helper.send(&self.station, server, id, file),
            None => self.station.send(
                server,
                file,
                &SendOptions { file_id: Some(id), broadcast: None, ..self.options.clone() },
            ),
        })
    }

    /// Deletes a file, or a directory with its contents.
    pub async fn delete(&self, path: &str) -> Result<(), TransferError> {
        self.command(Command::Delete(path)).await.map(drop)
    }

    /// Renames a file or directory, unless the new name is in use.
    pub async fn rename(&self, from: &str, to: &str) -> Result<(), TransferError> {
        self.command(Command::Rename(from, to)).await.map(drop)
    }

    /// Makes a directory and its parents, unless they exist.
    pub async fn make_directory(&self, path: &str) -> Result<(), TransferError> {
        self.command(Command::MakeDirectory(path)).await.map(drop)
    }

    /// Returns the ID under which the server agreed, and its words.
    pub(crate) async fn command(
        &self,
        command: Command<'_>,
    ) -> Result<(FileId, String), TransferError> {
        let mut queue = Queue::default();
        loop {
            let mut mailbox = self.claim();
            let response = |_: &mut Mailbox, heard: Heard| match heard.packet {
                Packet::Classic(_, Body::Response { message, .. }) => Some(message),
                _ => None,
            };
            match self.exchange(command, &mut mailbox, queue.refusals > 0, response).await {
                Ok(message) => return Ok((mailbox.id, message)),
                Err(error) => self.wait_if_busy(error, &mut queue).await?,
            }
        }
    }

    /// A success is not enough here: the command stands until a header follows, and a header
    /// will do without it.
    async fn download(
        &self,
        command: Command<'_>,
        to: Destination,
        max_size: u64,
    ) -> Result<Transfer, TransferError> {
        let mut queue = Queue::default();
        loop {
            let mut mailbox = self.claim();
            let helper = match &self.helpers.receiver {
                Some(helper) => Some(
                    helper
                        .receive(
                            &self.station,
                            self.outlet.peer(),
                            mailbox.id,
                            to.clone(),
                            max_size,
                        )
                        .await?,
                ),
                None => None,
            };
            let stop_helper = helper.as_ref().map(Transfer::cancel_on_drop);
            let opening = |mailbox: &mut Mailbox, heard: Heard| {
                Announcement::read(&heard.packet, self.options.protocol)?;
                mailbox.open_with(&heard.packet);
                Some(heard)
            };
            match self.exchange(command, &mut mailbox, queue.refusals > 0, opening).await {
                Ok(heard) => {
                    stop_helper.map(DropGuard::disarm);
                    let in_process = || {
                        Some(
                            Incoming::new(&self.station, &heard, mailbox, self.options.protocol)?
                                .accept(to, max_size, ()),
                        )
                    };
                    return helper
                        .or_else(in_process)
                        .ok_or(TransferError::Corrupt("its header cannot be read"));
                }
                Err(error) => {
                    drop(stop_helper);
                    self.wait_if_busy(error, &mut queue).await?;
                }
            }
        }
    }

    /// Each attempt gets a new ID, since a server repeats its answer to an old one.
    fn claim(&self) -> Mailbox {
        let pair = (self.station.callsign(), self.outlet.peer());
        self.station.link().routes().claim(pair, self.station.next_id(), Side::Commanding)
    }

    /// Repeats `command` until it is refused, or `accept` takes something that the server says.
    /// One that was `put_off` has waited for the channel already.
    async fn exchange<T>(
        &self,
        command: Command<'_>,
        mailbox: &mut Mailbox,
        put_off: bool,
        accept: impl Fn(&mut Mailbox, Heard) -> Option<T>,
    ) -> Result<T, TransferError> {
        let Self { station, outlet, options, .. } = self;
        let (line, mut signer) = (command.to_string(), Signer::new(options.key.clone()));
        let packet = Packet::Classic(mailbox.id, Body::Command(line.clone()));
        if packet.emit().len() > options.paclen.into() {
            return Err(TransferError::Unsuitable(
                "the command is too long to fit in a frame".into(),
            ));
        }
        if command.starts_transfer() {
            self.take_turn(put_off).await;
        }
        let (terms, stop) =
            (outlet.terms(mailbox.id, options.patience()), station.link().stop_token());
        let mut retry = Retry::new(terms.patience, terms.seed, now()).contended();
        let (mut abandon, mut answered, mut attempts) = (Abandon(None), false, 0);
        // Ends when the next attempt may go.
        let courtesy = |attempts: u32, patient: bool| {
            Box::pin(async move {
                if patient && turns::is_contested(station.link()) {
                    turns::await_lull(
                        station.link(),
                        COURTESY * (1 + attempts * 4).min(MAX_COURTESIES),
                        false,
                    )
                    .await;
                }
            })
        };
        let mut waiting = Some(courtesy(0, !put_off));
        let outcome = loop {
            tokio::select! {
                                      biased;
                                      () = stop.cancelled() => return Err(TransferError::Cancelled),
                                      heard = mailbox.recv() => {
                                          if let Some(challenge) = heard.as_ref().and_then(|heard| heard.packet.challenge()) {
            if let Err(error) = signer.answer(outlet, mailbox.id, challenge, Subject::Command(&line)).await { break Err(error); }
            if attempts < CONTESTED_ATTEMPTS { retry.start(Duration::ZERO, terms.first_wait(), now()); waiting = None; }
            continue; }
            let answer = heard.ok_or(TransferError::Replaced).and_then(unless_abort);
                                          if let Some(outcome) = answer.map(|heard| accept(mailbox, heard)).transpose() {
                                              break outcome;
                                          }
                                          // A server that has agreed may have other transfers to see to first.
                       if !std::mem::replace(&mut answered, true) || (turns::is_contested(station.link()) && attempts < CONTESTED_ATTEMPTS) { retry.start(Duration::ZERO, terms.first_wait() * 3, now()); waiting = None; }
                                      }
                                      Some(()) = OptionFuture::from(waiting.as_mut()) => {
                                          outlet.send(Lane::Control, &packet).await;
                                          if attempts < CONTESTED_ATTEMPTS && station.link().broadcaster().activity().is_crowded_since(retry.started()) { retry.excuse(now()); }
                       if attempts == 0 {
                                              retry.start(Duration::ZERO, terms.first_wait(), now());
                                          } else {
                                              retry.repeat(Duration::ZERO, now());
                                          }
                                          (waiting, attempts) = (None, attempts + 1);
                                          abandon.0 = command.starts_transfer().then_some((self, mailbox.id));
                                      }
                                      () = sleep_until(Some(retry.deadline())), if waiting.is_none() => match retry.check(outlet.tick()) {
                                          Verdict::Wait => {}
                                          Verdict::Repeat => {
                                              telemetry::repeat(Repeat::Command);
                                              waiting = Some(courtesy(attempts, true));
                                          }
                                          Verdict::GiveUp if answered => break Err(TransferError::Silence(outlet.peer())),
                                          Verdict::GiveUp => break Err(TransferError::NoAnswer(outlet.peer())),
                                      },
                                  }
        };
        abandon.0 = None;
        outcome
    }

    /// Commands that follow one another leave no gap, so now and then one lets waiting stations in.
    async fn take_turn(&self, put_off: bool) {
        let began = *lock(&self.run_began).get_or_insert_with(now);
        if put_off
            || (now() - began > LONGEST_RUN && turns::give_way(self.station.link(), began).await)
        {
            *lock(&self.run_began) = None;
        }
    }

    /// Returns any error but a busy server's.
    async fn wait_if_busy(
        &self,
        error: TransferError,
        queue: &mut Queue,
    ) -> Result<(), TransferError> {
        let busy =
            matches!(&error, TransferError::Refused(text) if *text == Denial::Busy.to_string());
        if !busy || now() - *queue.since.get_or_insert_with(now) > BUSY_PATIENCE {
            return Err(error);
        }
        if queue.refusals == 0 {
            info!("{} is busy with another station; waiting for it", self.outlet.peer());
        }
        queue.refusals += 1;
        self.put_off.fetch_add(1, Ordering::Relaxed);
        turns::await_lull(
            self.station.link(),
            COURTESY * (queue.refusals * 6).min(MAX_COURTESIES),
            true,
        )
        .await;
        Ok(())
    }
}
