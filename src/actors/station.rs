//! A callsign on a link.

use super::{
    inbox::{Inbox, ReceiveOptions},
    link::Link,
    paths::Paths,
    server::{self, ServeOptions},
    session::{self, Outgoing, SendOptions},
    transfer::Transfer,
};
use crate::codec::{callsign::Callsign, file_id::FileId};
use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

/// Sends and receives files under one callsign. Clones are the same station.
#[derive(Clone, Debug)]
pub struct Station {
    link: Link,
    callsign: Callsign,
    /// Counts up from a random start, so that an ID is not soon used again.
    ids: Arc<AtomicUsize>,
    paths: Arc<Paths>,
}

impl Station {
    /// Several stations may share one link.
    pub fn new(link: Link, callsign: Callsign) -> Self {
        link.routes().add_local(callsign);
        let ids = Arc::new(AtomicUsize::new(link.random() as u16 as usize));
        Self { link, callsign, ids, paths: Arc::default() }
    }

    /// The station's callsign.
    pub fn callsign(&self) -> Callsign {
        self.callsign
    }

    /// The link that it uses.
    pub fn link(&self) -> &Link {
        &self.link
    }

    /// Starts sending a file. Transfers that run at once take turns on the air.
    pub fn send(&self, to: Callsign, file: Outgoing, options: &SendOptions) -> Transfer {
        session::send(self, to, file, options, None)
    }

    /// Sends a file to the same station as `previous`, once that is over and with no turn wasted
    /// between them. The two must not share a [`SendOptions::file_id`].
    pub fn send_after(
        &self,
        previous: &Transfer,
        file: Outgoing,
        options: &SendOptions,
    ) -> Transfer {
        session::send(self, previous.peer(), file, options, Some(previous.cues()))
    }

    /// Starts listening for files, in place of any earlier inbox or server of this callsign.
    ///
    /// Fails if the directory cannot be made or written to.
    pub async fn receive(&self, options: ReceiveOptions) -> io::Result<Inbox> {
        Inbox::open(self.clone(), options).await
    }

    /// Starts a file server, which runs until the link closes, in place of any earlier inbox or
    /// server of this callsign.
    ///
    /// Fails if a directory cannot be used.
    pub async fn serve(&self, options: ServeOptions) -> io::Result<()> {
        server::start(self.clone(), options).await
    }

    pub(super) fn paths(&self) -> &Paths {
        &self.paths
    }

    pub(super) fn next_id(&self) -> FileId {
        FileId::nth(self.ids.fetch_add(1, Ordering::Relaxed))
    }
}
