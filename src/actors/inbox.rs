//! Listening for files.

use super::{
    blocking,
    pulse::Pulse,
    routes::Arrival,
    session::{Announcement, Incoming, Protocol},
    station::Station,
    transfer::Transfer,
};
use crate::{
    codec::{file_id::FileId, keys::TrustedKeys, pattern::CallsignSet, text::Printable},
    store::{
        destination::{Consumer, Destination},
        folder::Folder,
        path::RemotePath,
    },
};
use std::{
    fmt, io,
    path::PathBuf,
    sync::{Arc, Weak},
};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tracing::{debug, info, warn};

pub(crate) const DEFAULT_MAX_FILE_SIZE: u64 = 100 * 1024 * 1024;
const MAX_TRANSFERS: usize = 64;

/// Which files to accept, and where to put them.
#[derive(Clone)]
#[non_exhaustive]
pub struct ReceiveOptions {
    /// Where files are saved. It is made if it is missing.
    pub directory: PathBuf,
    /// Overwrite a file of the same name, instead of saving as `name_1.ext`. Off by default.
    pub replace: bool,
    /// Larger files are refused before they are sent. The default is 100 MiB.
    pub max_file_size: u64,
    /// Other stations are ignored. The default is everyone.
    pub callsigns: CallsignSet,
    /// Transfers under any other ID are ignored.
    pub file_id: Option<FileId>,
    /// The callsigns that must sign their files. By default, none.
    pub trusted_keys: TrustedKeys,
    /// The only protocol to accept. By default, both.
    pub protocol: Protocol,
    /// Also take files that are broadcast, whatever their destination. Off by default.
    pub accept_broadcast: bool,
    /// Takes every file instead of the directory.
    pub(crate) divert_all: Option<Consumer>,
    /// Takes the file of this name instead of the directory.
    pub(crate) divert_named: Option<(String, Consumer)>,
}

impl ReceiveOptions {
    /// The defaults, saving in `directory`.
    pub fn new(directory: impl Into<PathBuf>) -> Self {
        Self {
            directory: directory.into(),
            replace: false,
            max_file_size: DEFAULT_MAX_FILE_SIZE,
            callsigns: CallsignSet::everyone(),
            file_id: None,
            trusted_keys: TrustedKeys::default(),
            protocol: Protocol::Auto,
            accept_broadcast: false,
            divert_all: None,
            divert_named: None,
        }
    }
}

impl fmt::Debug for ReceiveOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReceiveOptions").field("directory", &self.directory).finish_non_exhaustive()
    }
}

/// The files that other stations offer. Each is taken up when [`Inbox::next`] returns it.
pub struct Inbox {
    station: Station,
    options: ReceiveOptions,
    folder: Folder,
    arrivals: mpsc::Receiver<Arrival>,
    /// Each is taken for as long as its session holds the other end of the `Weak`.
    places: Vec<(Weak<()>, Pulse)>,
    stop: CancellationToken,
}

impl Inbox {
    pub(super) async fn open(station: Station, options: ReceiveOptions) -> io::Result<Self> {
        let arrivals = station.link().routes().listen(station.callsign(), options.accept_broadcast);
        let folder = Folder::new(&options.directory);
        if options.divert_all.is_none() {
            let folder = folder.clone();
            blocking(move || folder.make_writable()).await?;
        }
        let (places, stop) = (Vec::new(), station.link().stop_token());
        Ok(Self { station, options, folder, arrivals, places, stop })
    }

    /// The next transfer, already under way, or `None` once the link is closed. Cancel safe.
    ///
    /// Call it again at once to take files from several stations at a time.
    pub async fn next(&mut self) -> Option<Transfer> {
        loop {
            let arrival = self.stop.run_until_cancelled(self.arrivals.recv()).await??;
            let Arrival::Opening(heard, mailbox) = arrival else { continue };
            let Some(incoming) =
                Incoming::new(&self.station, &heard, *mailbox, self.options.protocol)
            else {
                continue;
            };
            // Silence, not a refusal: another program may take these under the same callsign.
            if self.options.file_id.is_some_and(|id| id != incoming.id()) {
                debug!("ignoring transfer {} from {}", incoming.id(), incoming.peer());
            } else if !self.options.callsigns.contains(incoming.peer()) {
                let name = Printable(&incoming.announcement.name);
                info!("ignoring {name} from {}, which is not an allowed callsign", incoming.peer());
            } else if self.make_room() {
                let destination = self.destination(&incoming.announcement);
                let incoming = incoming.trusting(&self.options.trusted_keys);
                let slot = Arc::new(());
                let place = Arc::downgrade(&slot);
                let transfer = incoming.accept(destination, self.options.max_file_size, slot);
                self.places.push((place, transfer.pulse()));
                return Some(transfer);
            } else {
                debug!(
                    "ignoring {} for now: {MAX_TRANSFERS} transfers are under way",
                    incoming.peer()
                );
            }
        }
    }

    /// Whether there is a place for one more transfer, if need be that of one which has stalled.
    fn make_room(&mut self) -> bool {
        self.places.retain(|(slot, _)| slot.strong_count() > 0);
        if self.places.len() >= MAX_TRANSFERS
            && let Some(index) =
                Pulse::end_stalest(self.places.iter().map(|(_, pulse)| pulse).enumerate())
        {
            warn!("cancelling a stalled transfer to make room for a new one");
            self.places.swap_remove(index);
        }
        self.places.len() < MAX_TRANSFERS
    }

    fn destination(&self, file: &Announcement) -> Destination {
        let named = self.options.divert_named.as_ref().filter(|(name, _)| *name == file.name);
        match self.options.divert_all.as_ref().or(named.map(|(_, consumer)| consumer)) {
            Some(consumer) => Destination::Consumer(Arc::clone(consumer)),
            None => Destination::File {
                folder: self.folder.clone(),
                path: RemotePath::file_name(&file.name),
                replace: self.options.replace,
            },
        }
    }
}

impl fmt::Debug for Inbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inbox").field("options", &self.options).finish_non_exhaustive()
    }
}
