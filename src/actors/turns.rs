//! Sharing the transmitter among our sessions, and the channel with other stations.

use super::{broadcaster::Activity, link::Link, lock, now};
use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicU32, Ordering},
    },
    time::{Duration, Instant},
};
use tokio::{sync::OwnedMutexGuard, time::timeout_at};

/// A station that was at work this recently probably still is.
const NEIGHBOUR_MEMORY: Duration = Duration::from_secs(100);
/// Past this, it is left to the TNC to find a gap.
const MAX_COURTESY: Duration = Duration::from_secs(45);
/// Sessions that wait shorten each other's bursts, down to this share of a key-up.
const MAX_SHARES: u32 = 3;

#[derive(Default)]
pub(super) struct Turns {
    /// Tokio's mutex is fair: first come, first served.
    transmitter: Arc<tokio::sync::Mutex<()>>,
    waiting: AtomicU32,
    last_data: Mutex<Option<Instant>>,
}

impl Turns {
    /// Notes when our latest burst ends.
    pub fn note_data(&self, until: Instant) {
        *lock(&self.last_data) = Some(until);
    }

    /// How long a frame that is queued now will wait behind it.
    pub fn backlog(&self) -> Duration {
        lock(&self.last_data).map_or(Duration::ZERO, |until| until - now())
    }
}

/// The right to send one burst.
pub(super) struct Turn {
    link: Link,
    _held: OwnedMutexGuard<()>,
    /// What the longest key-up is to be divided by.
    pub shares: u32,
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.link.turns().note_data(now());
    }
}

struct Waiting<'a>(&'a AtomicU32);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Waits for the transmitter, and for our turn on the channel.
///
/// Two TNCs that both have something waiting key up together about one time in seven, and all of
/// it is lost. So stations hand the channel on instead. A neighbour's burst is heard out, with its
/// answer. After our own, a neighbour that has business gets `gap` in which to be heard starting.
pub(super) async fn take(link: Link, gap: Duration) -> Turn {
    let turns = link.turns();
    turns.waiting.fetch_add(1, Ordering::Relaxed);
    let _waiting = Waiting(&turns.waiting);
    let held = Arc::clone(&turns.transmitter).lock_owned().await;

    let (began, ours, mut frames) = (now(), *lock(&turns.last_data), link.subscribe());
    loop {
        let Activity { last_frame, last_bulk, last_claim } = link.broadcaster().activity();
        let claimed = last_claim.filter(|&theirs| began - theirs < NEIGHBOUR_MEMORY);
        let quiet_since = match claimed {
            Some(theirs) if last_bulk < ours => theirs.max(began),
            Some(theirs) if last_bulk == last_frame => theirs,
            _ => break,
        };
        let until = (quiet_since + gap).min(began + MAX_COURTESY);
        if now() >= until || matches!(timeout_at(until.into(), frames.recv_kiss()).await, Ok(None))
        {
            break;
        }
    }
    Turn {
        link: link.clone(),
        _held: held,
        shares: turns.waiting.load(Ordering::Relaxed).clamp(1, MAX_SHARES),
    }
}
