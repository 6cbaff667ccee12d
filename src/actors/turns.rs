//! Sharing the transmitter among our sessions, and the channel with other stations.

use super::{activity::Activity, link::Link, lock, now};
use crate::protocol::{Grant, Load, TurnRequest, keyup::Backlog};
use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicU32, Ordering},
    },
    time::{Duration, Instant},
};
use tokio::{
    sync::{OwnedMutexGuard, watch},
    time::{sleep, sleep_until, timeout_at},
};
use tracing::debug;

/// A station that was at work this recently probably still is.
const NEIGHBOUR_MEMORY: Duration = Duration::from_secs(100);
/// Past this, it is left to the TNC to find a gap.
const MAX_COURTESY: Duration = Duration::from_secs(45);
/// The silence that shows the channel to be free: after a transfer's end, and without one.
const LULL: Duration = Duration::from_secs(2);
const DESERTED: Duration = Duration::from_secs(20);
const SPREAD: Duration = Duration::from_secs(20);
/// Sessions that wait shorten each other's bursts, down to this share of a key-up.
const MAX_SHARES: u32 = 3;

#[derive(Default)]
pub(super) struct Turns {
    /// Tokio's mutex is fair: first come, first served.
    transmitter: Arc<tokio::sync::Mutex<()>>,
    waiting: AtomicU32,
    last_data: Mutex<Option<Instant>>,
    queued: watch::Sender<Queued>,
}

/// Tells one turn from those after it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Ticket(u64);

/// What our TNC may still hold. It outlives the session that queued it, which may be cancelled
/// in the middle of a burst.
#[derive(Clone, Copy, Debug, Default)]
struct Queued {
    /// That of the latest turn. Only its holder knows the load.
    ticket: Ticket,
    load: Option<Load>,
    /// The air time of the announcements that have been queued behind its burst.
    riders: Duration,
}

impl Queued {
    /// Whether `airtime` more would make a transmission of at most `max_keyup`, or one of its own.
    fn has_room(&self, airtime: Duration, max_keyup: Duration) -> bool {
        self.load.is_none_or(|load| load.backlog.has_room(self.riders + airtime, max_keyup, now()))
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

    pub fn note_load(&self, ticket: Ticket, load: Load) {
        self.queued.send_if_modified(|queued| {
            queued.ticket == ticket && queued.load.replace(load) != Some(load)
        });
    }

    /// Waits until an announcement of `bytes` can join what the TNC holds, or that has gone out.
    pub async fn make_room_for(&self, bytes: usize, max_keyup: Duration) {
        let airtime = |queued: &Queued| {
            queued.load.map_or(Duration::ZERO, |load| load.longest_byte * bytes as u32)
        };
        self.await_room(airtime, max_keyup).await;
        self.queued.send_modify(|queued| queued.riders += airtime(queued));
    }

    async fn await_room(&self, airtime: impl Fn(&Queued) -> Duration, max_keyup: Duration) {
        let mut changes = self.queued.subscribe();
        loop {
            let queued = *changes.borrow_and_update();
            let Some(load) = queued.load.filter(|_| !queued.has_room(airtime(&queued), max_keyup))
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
    fn grant(&self, max_keyup: Duration, share: Duration, budget: Duration) -> (Ticket, Grant) {
        let Queued { ticket: Ticket(last), load, riders } = *self.queued.borrow();
        let mut backlog = load.map_or(Backlog::empty(now()), |load| load.backlog);
        if !backlog.airtime(now()).is_zero() && !riders.is_zero() {
            backlog.add(riders, now());
        }
        let length = share.min(max_keyup.saturating_sub(backlog.airtime(now())));
        let ticket = Ticket(last + 1);
        self.queued.send_replace(Queued { ticket, load, riders: Duration::ZERO });
        (ticket, Grant { max_keyup, backlog, length, budget })
    }
}

/// The right to send one burst.
pub(super) struct Turn {
    link: Link,
    _held: OwnedMutexGuard<()>,
    pub ticket: Ticket,
    pub grant: Grant,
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

/// Waits for the transmitter, for room in its transmission and its duty cycle, and for our turn
/// on the channel.
pub(super) async fn take(link: Link, request: TurnRequest, max_keyup: Duration) -> Turn {
    let turns = link.turns();
    turns.waiting.fetch_add(1, Ordering::Relaxed);
    let _waiting = Waiting(&turns.waiting);
    let held = Arc::clone(&turns.transmitter).lock_owned().await;

    turns.await_room(|_| request.least, max_keyup).await;
    let budget = link.await_budget(request.airtime).await;
    yield_to_neighbours(&link, request.gap).await;
    let shares = turns.waiting.load(Ordering::Relaxed).clamp(1, MAX_SHARES);
    let (ticket, grant) = turns.grant(max_keyup, max_keyup / shares, budget);
    Turn { link: link.clone(), _held: held, ticket, grant }
}

/// Two TNCs that both have something waiting key up together about one time in seven, and all of
/// it is lost. So stations hand the channel on instead. A neighbour's burst is heard out, with its
/// answer. After our own, a neighbour that has business gets `gap` in which to be heard starting.
async fn yield_to_neighbours(link: &Link, gap: Duration) {
    let (began, ours, mut frames) = (now(), *lock(&link.turns().last_data), link.subscribe());
    loop {
        let Activity { last_frame, last_bulk, last_claim, .. } = link.broadcaster().activity();
        let claimed = last_claim.filter(|&theirs| began - theirs < NEIGHBOUR_MEMORY);
        let quiet_since = match claimed {
            Some(theirs) if last_bulk < ours => theirs.max(began),
            Some(theirs) if last_bulk == last_frame => theirs,
            // It may be about to start its first burst too. Whoever waits less is heard by the other's TNC.
            Some(_) if last_bulk.is_none() => {
                sleep(gap.mul_f64(fastrand::Rng::with_seed(link.random()).f64() / 2.0)).await;
                break;
            }
            _ => break,
        };
        let until = (quiet_since + gap).min(began + MAX_COURTESY);
        if now() >= until || matches!(timeout_at(until.into(), frames.recv_kiss()).await, Ok(None))
        {
            break;
        }
    }
}

/// Whether two other stations are in the middle of a transfer.
pub(super) fn is_contested(link: &Link) -> bool {
    link.broadcaster().activity().open_transfer.is_some_and(|theirs| now() - theirs < DESERTED)
}

/// Waits until the channel is free of other transfers, or after about `longest` for the end of a burst.
///
/// The wait is drawn from a wide range, so that of many waiting stations one speaks first and is
/// heard by the rest. A station that was `put_off` also takes others' commands and refusals as
/// news that the server is busy. One that is unanswered cannot: the server may be waiting for it.
pub(super) async fn await_lull(link: &Link, longest: Duration, put_off: bool) {
    let mut chance = fastrand::Rng::with_seed(link.random());
    let (began, mut frames) = (now(), link.subscribe());
    let latest = began + longest.mul_f64(0.5 + chance.f64());
    let (mut clear, mut until) = (began, began + LULL + SPREAD.mul_f64(chance.f64()));
    loop {
        let activity = link.broadcaster().activity();
        let busy = activity.open_transfer.max(activity.refusal.filter(|_| put_off));
        let spoken = activity.last_frame.filter(|_| put_off);
        let next = busy.map(|at| at + DESERTED).max(spoken.map(|at| at + LULL)).unwrap_or(began);
        if std::mem::replace(&mut clear, next) != next {
            until = next.max(now()) + SPREAD.mul_f64(chance.f64());
        }
        let overdue =
            now() >= latest + if activity.in_burst { MAX_COURTESY } else { Duration::ZERO };
        if overdue || !matches!(timeout_at(until.into(), frames.recv_kiss()).await, Ok(Some(_))) {
            return;
        }
    }
}

/// For a client that has had the server since `since`: if another station has been refused meanwhile,
/// leaves a pause long enough for it to ask again. Returns whether there was one.
pub(super) async fn give_way(link: &Link, since: Instant) -> bool {
    let Activity { refusal, last_frame, .. } = link.broadcaster().activity();
    let waited_for = refusal > Some(since);
    if let Some(last) = last_frame.filter(|_| waited_for) {
        sleep_until((last + DESERTED + SPREAD + LULL).into()).await;
    }
    waited_for
}
