//! The streams of symbols that a station is sending, one for each content and path.

use crate::{
    actors::{lock, now},
    codec::{
        ax25::Via,
        files::fast::offer::{Offer, Packing},
    },
    protocol::fast::{Seat, Stream},
};
use std::{
    collections::HashMap,
    sync::Mutex,
    time::{Duration, Instant},
};
use tokio::sync::watch;

/// A stream is kept for this long after it was last joined, even if no transfer is left in it. The
/// stations of a group reach a part one after another, and the later ones have overheard it.
const MEMORY: Duration = Duration::from_secs(600);

/// Stations behind different digipeaters do not hear each other's frames.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Content {
    md5: [u8; 16],
    packing: Packing,
    via: Via,
}

#[derive(Debug)]
struct Entry {
    stream: watch::Sender<Stream>,
    joined_at: Instant,
}

#[derive(Debug, Default)]
pub(crate) struct Streams(Mutex<HashMap<Content, Entry>>);

impl Streams {
    pub fn join(&self, offer: &Offer, via: &Via) -> Sharing {
        let mut streams = lock(&self.0);
        // Swept only when the table would grow, which keeps the cost of each transfer flat.
        if streams.len() == streams.capacity() {
            streams.retain(|_, it| !it.stream.is_closed() || now() - it.joined_at < MEMORY);
        }
        let content = Content { md5: offer.md5, packing: offer.packing, via: via.clone() };
        let new = || Entry { stream: watch::Sender::default(), joined_at: now() };
        let entry = streams.entry(content).or_insert_with(new);
        if entry.stream.is_closed() && now() - entry.joined_at >= MEMORY {
            *entry = new();
        }
        entry.joined_at = now();
        let mut seat = Seat::default();
        entry.stream.send_modify(|stream| seat = stream.join());
        Sharing { seat, stream: entry.stream.clone(), changes: entry.stream.subscribe() }
    }
}

/// A transfer's place in a stream. Dropping it leaves the stream.
pub(crate) struct Sharing {
    pub seat: Seat,
    stream: watch::Sender<Stream>,
    changes: watch::Receiver<Stream>,
}

impl Sharing {
    /// Lets `sync` look at the stream, and wakes the other transfers if it says that it has changed that.
    pub fn sync(&mut self, sync: impl FnOnce(&mut Stream) -> bool) {
        self.changes.mark_unchanged();
        self.stream.send_if_modified(sync);
    }

    /// Waits until the stream has changed. Cancel safe.
    pub async fn changed(&mut self) {
        // We hold a sender ourselves, so the channel cannot close.
        let _ = self.changes.changed().await;
    }
}

impl Drop for Sharing {
    fn drop(&mut self) {
        self.stream.send_modify(|stream| stream.leave(self.seat));
    }
}
