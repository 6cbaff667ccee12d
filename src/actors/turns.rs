//! Sharing the transmitter among our sessions, and the channel with other stations.

use super::{link::Link, lock, now, sleep_until};
use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicU32, Ordering},
    },
    time::{Duration, Instant},
};
use tokio::sync::OwnedMutexGuard;

/// A station that sent data this recently probably has more.
const NEIGHBOUR_MEMORY: Duration = Duration::from_secs(100);
/// Sessions that wait shorten each other's bursts, down to this share of a key-up.
const MAX_SHARES: u32 = 3;

#[derive(Default)]
pub(super) struct Turns {
    /// Tokio's mutex is fair: first come, first served.
    transmitter: Arc<tokio::sync::Mutex<()>>,
    waiting: AtomicU32,
    last_taken: Mutex<Option<Instant>>,
}

/// The right to send one burst.
pub(super) struct Turn {
    _held: OwnedMutexGuard<()>,
    /// What the longest key-up is to be divided by.
    pub shares: u32,
}

struct Waiting<'a>(&'a AtomicU32);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Waits for the transmitter.
///
/// Two TNCs that both have a burst waiting key up together about one time in seven, and both
/// bursts are lost. So if ours was the last burst and a neighbour has been sending too, the
/// channel is first left free for `gap`: the neighbour keys up, and our TNC hears it.
pub(super) async fn take(link: Link, gap: Duration) -> Turn {
    let turns = link.turns();
    turns.waiting.fetch_add(1, Ordering::Relaxed);
    let _waiting = Waiting(&turns.waiting);
    let held = Arc::clone(&turns.transmitter).lock_owned().await;

    let (began, ours) = (now(), *lock(&turns.last_taken));
    loop {
        let activity = link.broadcaster().activity();
        let their_turn = activity
            .last_bulk
            .is_some_and(|theirs| Some(theirs) < ours && began - theirs < NEIGHBOUR_MEMORY);
        let until = (activity.last_frame.unwrap_or(began).max(began) + gap).min(began + gap * 3);
        if !their_turn || now() >= until {
            break;
        }
        sleep_until(Some(until)).await;
    }
    *lock(&turns.last_taken) = Some(now());
    Turn { _held: held, shares: turns.waiting.load(Ordering::Relaxed).clamp(1, MAX_SHARES) }
}
