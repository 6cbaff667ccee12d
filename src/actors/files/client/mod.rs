//! The file server's client.

mod batch;
mod request;
mod waiting;

use super::{
    airtime::AirTime,
    external::ExternalPrograms,
    inbox::ReceiveOptions,
    options::{Protocol, SendOptions},
    outgoing::Outgoing,
    session::{Announcement, Incoming},
    transfer::{Transfer, TransferError},
};
use crate::{
    actors::{
        blocking, lock,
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
            classic::Body,
            command::{Command, Denial},
            file_id::FileId,
            listing::{self, ListEntry, Listing},
            packet::Packet,
        },
    },
    store::{
        batch::placement::Rules, destination::Destination, folder::Folder, naming::Target,
        path::RemotePath,
    },
};
use std::{
    sync::{Arc, Mutex, atomic::AtomicU64},
    time::Instant,
};
use tokio_util::sync::DropGuard;
use waiting::BusyWait;

/// Room for the most entries that a server lists, with long paths.
const MAX_LISTING_SIZE: u64 = 16 * 1024 * 1024;

/// A server's response of success.
pub(crate) struct Agreed {
    /// The ID of the attempt that was answered, which any upload then uses.
    id: FileId,
    pub message: String,
}

/// Gives commands to one file server, one at a time.
///
/// A command is repeated until it is answered, and put again later if the server is busy. The
/// server's refusals come back as [`TransferError::Refused`]. Dropping a future abandons its command.
#[derive(Clone, Debug)]
pub struct Client {
    pub(crate) busy_patience: std::time::Duration,
    station: Station,
    outlet: Outlet,
    options: SendOptions,
    pub(crate) external: ExternalPrograms,
    /// How often the server has said that it is busy.
    pub(crate) busy_responses: Arc<AtomicU64>,
    /// How its present command stands.
    pub(crate) doing: Arc<Mutex<Doing>>,
    /// When its present run of transfers began.
    run_began: Arc<Mutex<Option<Instant>>>,
}

impl Client {
    pub(crate) fn air_time(&self) -> AirTime {
        AirTime::on(self.station.link(), &self.options)
    }

    /// `options` gives the path and the patience for commands, and says how to upload.
    pub fn new(station: Station, server: Callsign, options: SendOptions) -> Self {
        let outlet = Outlet::new(&station, server, options.via.clone());
        if options.usable_protocol() == Ok(Protocol::Classic) {
            station.link().port().stay_out_of_nets();
        }
        Self {
            station,
            outlet,
            options,
            external: ExternalPrograms::default(),
            busy_responses: Arc::default(),
            busy_patience: waiting::BUSY_PATIENCE,
            doing: Arc::default(),
            run_began: Arc::default(),
        }
    }

    pub(crate) fn server(&self) -> Callsign {
        self.outlet.peer()
    }

    fn set_doing(&self, doing: Doing) {
        *lock(&self.doing) = doing;
    }

    /// Every file and directory that the server shows this station.
    pub async fn list(&self) -> Result<Vec<ListEntry>, TransferError> {
        self.list_directory("").await
    }

    /// As [`Self::list`], for one directory and what is under it. Paths still start at the root.
    /// An older server sends its whole listing, from which the rest is then dropped.
    pub async fn list_directory(&self, path: &str) -> Result<Vec<ListEntry>, TransferError> {
        let (mut transfer, listing) = self.start_list(path).await?;
        let _cancel = transfer.cancel_on_drop();
        transfer.finished().await?;
        match listing()? {
            Listing { entries, bad_rows: 0 } => Ok(entries),
            _ => Err(TransferError::Corrupt("some rows of the listing cannot be read")),
        }
    }

    /// The transfer, and what reads its result once it has finished.
    pub(crate) async fn start_list(
        &self,
        path: &str,
    ) -> Result<(Transfer, impl FnOnce() -> Result<Listing, TransferError> + use<>), TransferError>
    {
        let within = RemotePath::parse_directory(path)
            .map_err(|denial| TransferError::Unsuitable(denial.to_string()))?;
        let command = Command::List(within.as_ref().map_or("", RemotePath::as_str));
        let (transfer, text) = self.fetch(command, MAX_LISTING_SIZE).await?;
        Ok((transfer, move || {
            let mut listing =
                listing::parse(&text()).ok_or(TransferError::Corrupt("it is not a listing"))?;
            let found = within.is_none_or(|path| listing.narrow_to(path.as_str()));
            found
                .then_some(listing)
                .ok_or_else(|| TransferError::Refused(Denial::CannotList.to_string()))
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
        let transfer = self.download(command, destination, max_size, None).await?;
        Ok((transfer, move || std::mem::take(&mut *lock(&bytes))))
    }

    /// Starts fetching `path`. It is saved under the last part of that, whatever the server calls
    /// it, by the directory, the rules for names and the size limit of `options`.
    pub async fn get(
        &self,
        path: &str,
        options: &ReceiveOptions,
    ) -> Result<Transfer, TransferError> {
        let folder = Folder::new(&options.directory);
        let checked = folder.clone();
        blocking(move || checked.make_writable()).await?;
        let destination = Destination::File(Target::named(folder, path, options.policy()));
        self.download(Command::Get(path), destination, options.max_file_size, None).await
    }

    /// Starts uploading `file`, whose name is its path on the server.
    pub async fn put(&self, file: Outgoing) -> Result<Transfer, TransferError> {
        let path = file.name().to_owned();
        let Agreed { id, .. } = self.command(Command::Put(&path)).await?;
        let server = self.outlet.peer();
        Ok(match &self.external.sender {
            Some(program) => program.send(&self.station, server, id, file),
            None => self.station.send(server, file, &self.upload_options(id)),
        })
    }

    fn upload_options(&self, id: FileId) -> SendOptions {
        SendOptions { file_id: Some(id), broadcast: None, solicited: true, ..self.options.clone() }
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

    /// Repeats `command` until the server agrees to it or refuses it.
    pub(crate) async fn command(&self, command: Command<'_>) -> Result<Agreed, TransferError> {
        let mut wait = BusyWait::default();
        loop {
            let mut mailbox = self.claim();
            let response = |_: &mut Mailbox, heard: Heard| match heard.packet {
                Packet::Classic(_, Body::Response { message, .. }) => Some(message),
                _ => None,
            };
            match self.request(command, &mut mailbox, &wait, response).await {
                Ok(message) => return Ok(Agreed { id: mailbox.id, message }),
                Err(error) => self.wait_if_busy(error, &mut wait).await?,
            }
        }
    }

    /// Gives a command that the server answers with a file. The command is repeated until the file's header comes,
    /// whether or not a response of success comes first.
    async fn download(
        &self,
        command: Command<'_>,
        to: Destination,
        max_size: u64,
        batch: Option<Rules>,
    ) -> Result<Transfer, TransferError> {
        let mut wait = BusyWait::default();
        loop {
            let mut mailbox = self.claim();
            let program = match &self.external.receiver {
                Some(program) => {
                    let started = program.receive(
                        &self.station,
                        self.server(),
                        mailbox.id,
                        to.clone(),
                        max_size,
                    );
                    Some(started.await?)
                }
                None => None,
            };
            let stop_program = program.as_ref().map(Transfer::cancel_on_drop);
            let opening = |mailbox: &mut Mailbox, heard: Heard| {
                Announcement::read(&heard.packet, self.options.protocol)?;
                mailbox.open_with(&heard.packet);
                Some(heard)
            };
            match self.request(command, &mut mailbox, &wait, opening).await {
                Ok(heard) => {
                    stop_program.map(DropGuard::disarm);
                    let in_process = || {
                        Some(
                            Incoming::new(&self.station, &heard, mailbox, self.options.protocol)?
                                .solicited_as(command.path())
                                .taking_batch(batch)
                                .accept(to, max_size, ()),
                        )
                    };
                    return program
                        .or_else(in_process)
                        .ok_or(TransferError::Corrupt("its header cannot be read"));
                }
                Err(error) => {
                    drop(stop_program);
                    self.wait_if_busy(error, &mut wait).await?;
                }
            }
        }
    }
}
