//! Listening for files.

mod parcels;

pub(crate) use parcels::Parcels;

use super::{
    options::Protocol,
    parcel::Depot,
    ping,
    session::{Announcement, Incoming},
    solicited::Solicited,
    stall::StallWatch,
    transfer::Transfer,
};
use crate::{
    actors::{
        blocking,
        station::{
            Station,
            routes::{Heard, Mailbox, Unrouted},
        },
    },
    codec::{
        ax25::{callsign::Callsign, pattern::CallsignSet},
        files::{
            classic::Body, fast::offer::Features, file_id::FileId, keys::TrustedKeys,
            packet::Packet, parcel::PARCEL_REQUIRED,
        },
    },
    store::{
        batch::placement::{Directories, Rules, Scope},
        destination::{Consumer, Destination},
        folder::Folder,
        naming::{Policy, Target, Versions},
    },
};
use std::{
    fmt, io,
    path::PathBuf,
    sync::{Arc, Weak},
};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tracing::{debug, warn};

/// A day on the air at 9600 bit/s.
pub(crate) const DEFAULT_MAX_FILE_SIZE: u64 = 100 * 1024 * 1024;
/// More than one channel can carry at a time, and few enough to bound what forged headers can hold.
const MAX_TRANSFERS: usize = 64;

/// Which files to accept, and where to put them.
#[derive(Clone)]
#[non_exhaustive]
pub struct ReceiveOptions {
    /// Where files are saved. It is made if it is missing.
    pub directory: PathBuf,
    /// Overwrite a file of the same name, instead of saving as `name_1.ext`. Off by default.
    pub replace: bool,
    /// Give a station's new version of its own file the name, and keep the older one beside it as `name_DATE.ext`.
    /// Nothing is then overwritten, even with [`Self::replace`]. Off by default.
    pub backup: bool,
    /// Save each station's files in a folder that is named for its callsign. Off by default.
    pub sender_folders: bool,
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
    /// Take many files or a folder as one [`Transfer`], whose [`finished_files`](Transfer::finished_files)
    /// then tells of each. Off by default, so that each file comes as a transfer of its own, without
    /// its directories.
    pub accept_batches: bool,
    /// Let a folder write into any directory of its name. By default it writes only into one that
    /// was made for the same station, and otherwise takes the next numbered name.
    pub merge_folders: bool,
    /// Takes every file instead of the directory.
    pub(crate) divert_all: Option<Consumer>,
    /// Takes the file of this name instead of the directory.
    pub(crate) divert_named: Option<(String, Consumer)>,
    pub(crate) parcels: Parcels,
}

impl ReceiveOptions {
    /// The defaults, saving in `directory`.
    pub fn new(directory: impl Into<PathBuf>) -> Self {
        Self {
            directory: directory.into(),
            replace: false,
            backup: false,
            sender_folders: false,
            max_file_size: DEFAULT_MAX_FILE_SIZE,
            callsigns: CallsignSet::everyone(),
            file_id: None,
            trusted_keys: TrustedKeys::default(),
            protocol: Protocol::Auto,
            accept_broadcast: false,
            accept_batches: false,
            merge_folders: false,
            divert_all: None,
            divert_named: None,
            parcels: Parcels::Unread,
        }
    }

    pub(crate) fn policy(&self) -> Policy {
        let versions = match (self.backup, self.replace) {
            (true, _) => Versions::BackedUp,
            (false, true) => Versions::Replaced,
            (false, false) => Versions::Numbered,
        };
        Policy { versions, by_sender: self.sender_folders }
    }

    pub(crate) fn directories(&self) -> Directories {
        if self.merge_folders { Directories::Any } else { Directories::Own }
    }
}

impl fmt::Debug for ReceiveOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReceiveOptions").field("directory", &self.directory).finish_non_exhaustive()
    }
}

impl Station {
    /// Starts listening for files, in place of any earlier inbox or server of this callsign.
    ///
    /// Fails if the directory cannot be made or written to, and then the earlier one goes on.
    pub async fn receive(&self, options: ReceiveOptions) -> io::Result<Inbox> {
        Inbox::open(self.clone(), options).await
    }
}

/// The files that other stations offer. Each is taken up when [`Inbox::next`] returns it.
pub struct Inbox {
    station: Station,
    options: ReceiveOptions,
    folder: Folder,
    unrouted: mpsc::Receiver<Unrouted>,
    /// The places among the concurrent transfers. Each is taken for as long as its session holds the `Arc` of the
    /// `Weak`.
    places: Vec<(Weak<()>, StallWatch)>,
    pings: ping::Responder,
    solicited: Solicited,
    /// Keeps the messages for other stations, and reads the receipts.
    pub(crate) depot: Option<Arc<dyn Depot>>,
    stop: CancellationToken,
}

impl Inbox {
    async fn open(station: Station, options: ReceiveOptions) -> io::Result<Self> {
        let folder = Folder::new(&options.directory);
        if options.divert_all.is_none() {
            let folder = folder.clone();
            blocking(move || folder.make_writable()).await?;
        }
        // Only now, so that an inbox that fails to open displaces none that works.
        let unrouted =
            station.link().channel().routes.listen(station.callsign(), options.accept_broadcast);
        if options.protocol == Protocol::Classic {
            station.link().port().stay_out_of_nets();
        }
        let places = Vec::new();
        let stop = station.link().stop_token();
        Ok(Self {
            station,
            options,
            folder,
            unrouted,
            places,
            pings: ping::Responder::default(),
            solicited: Solicited::default(),
            depot: None,
            stop,
        })
    }

    /// The next transfer, already under way, or `None` once the link is closed. Cancel safe.
    ///
    /// Call it again at once to take files from several stations at a time.
    pub async fn next(&mut self) -> Option<Transfer> {
        loop {
            match self.stop.run_until_cancelled(self.unrouted.recv()).await?? {
                Unrouted::Other(heard) => self.handle_other(&heard),
                Unrouted::Opening(heard, mailbox) => {
                    if let Some(transfer) = self.handle_opening(&heard, *mailbox) {
                        return Some(transfer);
                    }
                }
            }
        }
    }

    /// From now on the inbox reads only `forwarded`. Returns the channel that it has read until now.
    pub(super) fn replace_source(
        &mut self,
        forwarded: mpsc::Receiver<Unrouted>,
    ) -> mpsc::Receiver<Unrouted> {
        std::mem::replace(&mut self.unrouted, forwarded)
    }

    fn handle_other(&mut self, heard: &Heard) {
        let caller = heard.envelope.source;
        self.solicited.note(heard);
        match heard.packet {
            _ if !heard.packet.is_call() => {}
            _ if self.options.parcels.is_only_receipts() && !self.deals_with(caller) => {}
            // This command goes with a ping, for servers that know no ping. It is no real command, so it is not logged.
            Packet::Classic(_, Body::Command(ref line)) if line == ping::PROBE_COMMAND => {}
            Packet::Classic(..) => {
                self.ignore(caller, "a command", format_args!("this program is no file server"))
            }
            // A station pings before a parcel whose offer is too long for one frame.
            _ if self.deals_with(caller) || self.allows(caller) => {
                self.pings.answer(&self.station, heard, false, self.options.protocol);
            }
            _ => {}
        }
    }

    /// A file that is not taken gets no refusal, since another program under the same callsign may take it.
    fn handle_opening(&mut self, heard: &Heard, mailbox: Mailbox) -> Option<Transfer> {
        let caller = heard.envelope.source;
        if heard.packet.offer().is_some_and(|offer| offer.features.has(Features::PARCEL)) {
            return self.handle_parcel(heard, mailbox);
        }
        let Some(incoming) = Incoming::new(&self.station, heard, mailbox, self.options.protocol)
        else {
            self.ignore(
                caller,
                "an offer",
                format_args!("it is in the fast protocol, and --protocol is classic"),
            );
            return None;
        };
        if self.options.parcels.is_only_receipts() || !self.allows(caller) {
            return None;
        }
        if let Some(id) = self.options.file_id.filter(|&id| id != incoming.id()) {
            self.ignore(
                caller,
                "a transfer",
                format_args!("its ID is {}, and --fileid is {id}", incoming.id()),
            );
            return None;
        }
        // A receiver that was given the ID is the one that the server or the client has started.
        if self.options.file_id.is_none() && self.solicited.contains(heard, incoming.id()) {
            self.ignore(
                caller,
                "a file",
                format_args!("it follows a command, so it is for a server or its client"),
            );
            return None;
        }
        if incoming.announcement.features().has(Features::FORWARDED)
            && self.options.parcels == Parcels::Read
        {
            incoming.turn_away(PARCEL_REQUIRED);
            return None;
        }
        let destination = self.destination(&incoming.announcement);
        let (incoming, max_size) =
            (incoming.taking_batch(self.batch_rules()), self.options.max_file_size);
        self.start(incoming, |incoming, slot| incoming.accept(destination, max_size, slot))
    }

    /// Has `accept` start a session in one of the places, unless none is free.
    fn start(
        &mut self,
        incoming: Incoming,
        accept: impl FnOnce(Incoming, Arc<()>) -> Transfer,
    ) -> Option<Transfer> {
        if !self.make_room() {
            debug!("ignoring {} for now: {MAX_TRANSFERS} transfers are under way", incoming.peer());
            return None;
        }
        let slot = Arc::new(());
        let place = Arc::downgrade(&slot);
        let transfer = accept(incoming.trusting(&self.options.trusted_keys), slot);
        self.places.push((place, transfer.stall_watch()));
        Some(transfer)
    }

    /// Whether `caller` is allowed. One that is not is logged.
    fn allows(&self, caller: Callsign) -> bool {
        let allowed = self.options.callsigns.contains(caller);
        if !allowed {
            self.ignore(
                caller,
                "calls",
                format_args!("it is not an allowed callsign; see --callsigns"),
            );
        }
        allowed
    }

    fn ignore(&self, caller: Callsign, subject: &'static str, reason: fmt::Arguments) {
        self.station.link().channel().explain_ignoring(caller, subject, reason);
    }

    /// Whether a place is free. If none is, it first cancels the transfer that has stalled for longest, if any has.
    fn make_room(&mut self) -> bool {
        self.places.retain(|(slot, _)| slot.strong_count() > 0);
        if self.places.len() >= MAX_TRANSFERS
            && let Some(index) = StallWatch::cancel_most_stalled(
                self.places.iter().map(|(_, stall_watch)| stall_watch).enumerate(),
            )
        {
            warn!("cancelling a stalled transfer to make room for a new one");
            self.places.swap_remove(index);
        }
        self.places.len() < MAX_TRANSFERS
    }

    /// `None` if batches are not taken. An inbox that diverts files takes none, since it can divert only a file
    /// that comes by itself.
    fn batch_rules(&self) -> Option<Rules> {
        let ReceiveOptions { accept_batches, divert_all: None, divert_named: None, .. } =
            self.options
        else {
            return None;
        };
        accept_batches.then(|| self.rules())
    }

    fn rules(&self) -> Rules {
        Rules {
            folder: self.folder.clone(),
            policy: self.options.policy(),
            directories: self.options.directories(),
            scope: Scope::Receiver,
            max_file_size: self.options.max_file_size,
            quota: None,
        }
    }

    fn destination(&self, file: &Announcement) -> Destination {
        let named = self.options.divert_named.as_ref().filter(|(name, _)| *name == file.name);
        match self.options.divert_all.as_ref().or(named.map(|(_, consumer)| consumer)) {
            Some(consumer) => Destination::Consumer(Arc::clone(consumer)),
            None => Destination::File(Target::named(
                self.folder.clone(),
                &file.name,
                self.options.policy(),
            )),
        }
    }
}

impl fmt::Debug for Inbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inbox").field("options", &self.options).finish_non_exhaustive()
    }
}
