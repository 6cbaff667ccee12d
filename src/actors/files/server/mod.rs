//! The file server.

mod commands;
mod disk_work;
mod dispatcher;
mod responses;
#[cfg(test)]
mod tests;
mod unsigned;

use super::{
    external::ExternalPrograms,
    inbox::{DEFAULT_MAX_FILE_SIZE, Inbox},
    options::{Protocol, SendOptions},
    transfer::Transfer,
};
use crate::{
    actors::{blocking, station::Station},
    codec::{ax25::pattern::CallsignSet, files::keys::TrustedKeys},
    store::{disk, folder::Folder},
    telemetry::Direction,
};
use std::{io, path::PathBuf};
use tokio::sync::mpsc;

/// What a file server offers, and to whom.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServeOptions {
    /// The directory to serve, or the one that holds each station's own.
    pub directory: PathBuf,
    /// Gives each station a subdirectory named after it, as the only one that it sees.
    pub per_callsign: bool,
    /// Where uploads go, unless each station has its own directory. By default, the served one.
    pub save_directory: Option<PathBuf>,
    /// Who may LIST and GET.
    pub readers: CallsignSet,
    /// Who may PUT.
    pub writers: CallsignSet,
    /// Who may DEL, REN and MKD.
    pub admins: CallsignSet,
    /// The callsigns that must sign their commands and uploads. By default, none.
    pub trusted_keys: TrustedKeys,
    /// An upload overwrites a file of the same name, instead of becoming `name_1.ext`.
    pub replace: bool,
    /// Stations past this many transfers are asked to wait. The default is 0, which lets transfers
    /// take turns on the air, and counts all that are of one file as one.
    pub max_concurrency: usize,
    /// The largest upload. The default is 100 MiB.
    pub max_file_size: u64,
    /// The bytes that the directory a station uploads to may hold.
    pub quota: Option<u64>,
    /// How to send. The path and the ID come from each command. Its protocol also holds for uploads.
    pub send: SendOptions,
    pub(crate) external: ExternalPrograms,
}

impl ServeOptions {
    /// One directory that anyone may read, and no one may change.
    pub fn shared(directory: impl Into<PathBuf>) -> Self {
        Self {
            directory: directory.into(),
            per_callsign: false,
            save_directory: None,
            readers: CallsignSet::everyone(),
            writers: CallsignSet::default(),
            admins: CallsignSet::default(),
            trusted_keys: TrustedKeys::default(),
            replace: false,
            max_concurrency: 0,
            max_file_size: DEFAULT_MAX_FILE_SIZE,
            quota: None,
            send: SendOptions::default(),
            external: ExternalPrograms::default(),
        }
    }

    /// A directory for each station, in which it may do anything.
    pub fn per_callsign(directory: impl Into<PathBuf>) -> Self {
        Self {
            per_callsign: true,
            writers: CallsignSet::everyone(),
            admins: CallsignSet::everyone(),
            ..Self::shared(directory)
        }
    }

    pub(crate) fn uploads(&self) -> &PathBuf {
        match &self.save_directory {
            Some(directory) if !self.per_callsign => directory,
            _ => &self.directory,
        }
    }

    /// Neither an external program nor the classic protocol can carry a batch.
    fn takes_batches(&self) -> bool {
        self.external.is_none() && self.send.usable_protocol() != Ok(Protocol::Classic)
    }

    fn check_directories(&self) -> io::Result<()> {
        let named = |action: &str, path: &PathBuf, error: io::Error| {
            io::Error::new(error.kind(), format!("cannot {action} {}: {error}", path.display()))
        };
        if !self.per_callsign {
            std::fs::read_dir(&self.directory)
                .and_then(|_| disk::refuse_windows_share(&self.directory))
                .map_err(|error| named("serve", &self.directory, error))?;
        }
        if self.per_callsign || self.writers != CallsignSet::default() {
            Folder::new(self.uploads())
                .make_writable()
                .map_err(|error| named("save in", self.uploads(), error))?;
        }
        Ok(())
    }
}

impl Station {
    /// Starts a file server, which runs until the link closes, in place of any earlier inbox or
    /// server of this callsign.
    ///
    /// Fails if a directory cannot be used, and then the earlier one goes on.
    pub async fn serve(&self, options: ServeOptions) -> io::Result<()> {
        let options = blocking(move || options.check_directories().map(|()| options)).await?;
        let unrouted = self.link().channel().routes.listen(self.callsign(), false);
        if options.send.usable_protocol() == Ok(Protocol::Classic) {
            self.link().port().stay_out_of_nets();
        }
        self.link().spawn(dispatcher::Dispatcher::new(self.clone(), options, None).run(unrouted));
        Ok(())
    }

    /// As [`Self::serve`], but `inbox` goes on taking the files that follow no command. Returns the
    /// server's own transfers as they start.
    pub(crate) async fn serve_beside(
        &self,
        options: ServeOptions,
        inbox: &mut Inbox,
    ) -> io::Result<mpsc::Receiver<(Transfer, Direction)>> {
        /// More transfers than can start at one moment on a radio channel.
        const BACKLOG: usize = 256;
        let options = blocking(move || options.check_directories().map(|()| options)).await?;
        let (forward, forwarded) = mpsc::channel(BACKLOG);
        let (observer, transfers) = mpsc::channel(BACKLOG);
        let unrouted = inbox.replace_source(forwarded);
        let sharing =
            dispatcher::Sharing { inbox: forward, solicited: Default::default(), observer };
        self.link()
            .spawn(dispatcher::Dispatcher::new(self.clone(), options, Some(sharing)).run(unrouted));
        Ok(transfers)
    }
}
