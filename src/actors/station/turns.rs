//! Whose turn it is at our transmitter, and what the TNC may still hold of earlier turns.

use crate::{
    actors::{lock, now},
    protocol::{Grant, Load, keyup::Backlog, terms::RoundTrip},
};
use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU32, Ordering},
    },
    time::{Duration, Instant},
};
use tokio::{sync::watch, time::timeout_at};
use tracing::debug;

#[derive(Default)]
pub(crate) struct Turns {
    /// Tokio's mutex is fair: first come, first served.
    pub(super) transmitter: Arc<tokio::sync::Mutex<()>>,
    /// How many sessions want it.
    pub(super) waiting: AtomicU32,
    /// When our latest burst ends or ended.
    pub(super) last_data: Mutex<Option<Instant>>,
    outstanding: watch::Sender<Outstanding>,
    /// Whether an opening has shown that no radio lies between us and the other stations.
    is_cable: AtomicBool,
}

/// Tells one turn from those after it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ticket(u64);

/// What our TNC may still hold. It outlives the session that queued it, which may be cancelled
/// in the middle of a burst.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Outstanding {
    /// The ticket of the latest turn. Only its holder may update `load`.
    ticket: Ticket,
    load: Option<Load>,
    /// The air time of the announcements that have been queued behind its burst.
    announcements: Duration,
}

impl Outstanding {
    /// Whether `airtime` more would make a transmission of at most `max_keyup`, or one of its own.
    fn has_room(&self, airtime: Duration, max_keyup: Duration) -> bool {
        self.load.is_none_or(|load| {
            load.backlog.has_room(self.announcements + airtime, max_keyup, now())
        })
    }
}

impl Turns {
    /// Notes when our latest burst ends.
    pub fn note_data(&self, until: Instant) {
        *lock(&self.last_data) = Some(until);
    }

    /// How long a frame that is queued now will wait behind it.
    pub fn queueing_time(&self) -> Duration {
        lock(&self.last_data).map_or(Duration::ZERO, |until| until - now())
    }

    /// Reads an opening's `trip` in the light of the link's earlier ones. It can itself show a cable
    /// only if its answer `is_fresh`, and so cannot be left over from anything else.
    pub fn interpret(&self, trip: RoundTrip, is_fresh: bool) -> RoundTrip {
        let was_cable = self.is_cable.fetch_or(is_fresh && trip.shows_cable(), Ordering::Relaxed);
        if was_cable { trip.over_cable() } else { trip }
    }

    pub fn note_load(&self, ticket: Ticket, load: Load) {
        self.outstanding.send_if_modified(|outstanding| {
            outstanding.ticket == ticket && outstanding.load.replace(load) != Some(load)
        });
    }

    /// Waits until an announcement of `bytes` can join what the TNC holds, or that has gone out.
    pub async fn make_room_for(&self, bytes: usize, max_keyup: Duration) {
        let airtime = |outstanding: &Outstanding| {
            outstanding.load.map_or(Duration::ZERO, |load| load.longest_byte * bytes as u32)
        };
        self.await_room(airtime, max_keyup).await;
        self.outstanding
            .send_modify(|outstanding| outstanding.announcements += airtime(outstanding));
    }

    pub(super) async fn await_room(
        &self,
        airtime: impl Fn(&Outstanding) -> Duration,
        max_keyup: Duration,
    ) {
        let mut changes = self.outstanding.subscribe();
        loop {
            let outstanding = *changes.borrow_and_update();
            let Some(load) = outstanding
                .load
                .filter(|_| !outstanding.has_room(airtime(&outstanding), max_keyup))
            else {
                return;
            };
            let clear_at = load.backlog.clear_at();
            debug!(
                "waiting up to {:.1?} for frames that may still be in the TNC",
                clear_at - now()
            );
            let _ = timeout_at(clear_at.into(), changes.changed()).await;
        }
    }

    /// Starts a turn, of which the burst may take what is left of the transmission, up to `share`.
    pub(super) fn grant(
        &self,
        max_keyup: Duration,
        share: Duration,
        budget: Duration,
    ) -> (Ticket, Grant) {
        let Outstanding { ticket: Ticket(last), load, announcements } = *self.outstanding.borrow();
        let mut backlog = load.map_or(Backlog::empty(now()), |load| load.backlog);
        if !backlog.airtime(now()).is_zero() && !announcements.is_zero() {
            backlog.add(announcements, now());
        }
        let length = share.min(max_keyup.saturating_sub(backlog.airtime(now())));
        let ticket = Ticket(last + 1);
        self.outstanding.send_replace(Outstanding { ticket, load, announcements: Duration::ZERO });
        (ticket, Grant { max_keyup, backlog, length, budget })
    }
}
