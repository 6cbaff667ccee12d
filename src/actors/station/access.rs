//! Waiting for the transmitter among our sessions, and for the channel among other stations.

use super::{activity::Activity, channel::ChannelState, turns::Ticket};
use crate::{
    actors::{link::Link, lock, now},
    protocol::{Grant, TurnRequest},
};
use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    time::{Duration, Instant},
};
use tokio::{
    sync::OwnedMutexGuard,
    time::{sleep, sleep_until, timeout_at},
};

/// A station that was at work this recently probably still is.
const NEIGHBOUR_MEMORY: Duration = Duration::from_secs(100);
/// Past this, it is left to the TNC to find a gap.
const LONGEST_DEFERRAL: Duration = Duration::from_secs(45);
/// After a transfer has been heard to end, this much silence shows that no other follows.
const LULL: Duration = Duration::from_secs(2);
/// A transfer that is silent for this long has probably ended unheard: its sender would have polled.
const DESERTED: Duration = Duration::from_secs(20);
/// Waiting stations speak up at random within this time, so that few of twenty collide.
const SPREAD: Duration = Duration::from_secs(20);
/// Sessions that wait shorten each other's bursts, down to this share of a key-up.
const MAX_SHARES: u32 = 3;

/// The right to send one burst.
pub(crate) struct Turn {
    channel: Arc<ChannelState>,
    _held: OwnedMutexGuard<()>,
    pub ticket: Ticket,
    pub grant: Grant,
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.channel.turns.note_data(now());
    }
}

/// Counts a session as waiting until it is dropped.
struct Waiting<'a>(&'a AtomicU32);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Waits for the transmitter, for room in its transmission and its duty cycle, and for our turn
/// on the channel.
pub(crate) async fn take(link: Link, request: TurnRequest, max_keyup: Duration) -> Turn {
    let channel = link.channel();
    let turns = &channel.turns;
    turns.waiting.fetch_add(1, Ordering::Relaxed);
    let _waiting = Waiting(&turns.waiting);
    let held = Arc::clone(&turns.transmitter).lock_owned().await;

    turns.await_room(|_| request.one_frame, max_keyup).await;
    let budget = link.await_budget(request.airtime).await;
    yield_to_neighbours(&link, request.gap).await;
    let shares = turns.waiting.load(Ordering::Relaxed).clamp(1, MAX_SHARES);
    let (ticket, grant) = turns.grant(max_keyup, max_keyup / shares, budget);
    Turn { channel: Arc::clone(&channel), _held: held, ticket, grant }
}

/// Two TNCs that both have something waiting key up together about one time in seven, and all of
/// it is lost. So stations hand the channel on instead. A neighbour's burst is heard out, with its
/// answer. After our own, a neighbour that has business gets `gap` in which to be heard starting.
async fn yield_to_neighbours(link: &Link, gap: Duration) {
    let (began, our_burst_ended, mut frames) =
        (now(), *lock(&link.channel().turns.last_data), link.subscribe());
    loop {
        let Activity { last_frame, last_bulk, last_sign_of_more, .. } = link.channel().activity();
        let claimed = last_sign_of_more.filter(|&theirs| began - theirs < NEIGHBOUR_MEMORY);
        let quiet_since = match claimed {
            // We sent last, so the neighbour gets `gap` in which to start.
            Some(theirs) if last_bulk < our_burst_ended => theirs.max(began),
            // Its burst is the last thing heard, so the answer to that comes next.
            Some(theirs) if last_bulk == last_frame => theirs,
            // It may be about to start its first burst too. Whoever waits less is heard by the other's TNC.
            Some(_) if last_bulk.is_none() => {
                sleep(gap.mul_f64(fastrand::Rng::with_seed(link.random()).f64() / 2.0)).await;
                break;
            }
            _ => break,
        };
        let until = (quiet_since + gap).min(began + LONGEST_DEFERRAL);
        if now() >= until || matches!(timeout_at(until.into(), frames.recv_kiss()).await, Ok(None))
        {
            break;
        }
    }
}

/// Whether two other stations are in the middle of a transfer.
pub(crate) fn is_contested(link: &Link) -> bool {
    link.channel().activity().open_transfer.is_some_and(|theirs| now() - theirs < DESERTED)
}

/// Where a client stands with its server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// The server has said nothing, and may be waiting for us.
    Unanswered,
    /// The server has said that it is busy.
    PutOff,
}

/// Waits until the channel is free of other transfers, or after about `longest` for the end of a burst.
///
/// The wait is drawn from a wide range, so that of many waiting stations one speaks first and is
/// heard by the rest. A station that was put off also takes others' commands and refusals as
/// news that the server is busy. One that is unanswered cannot: the server may be waiting for it.
pub(crate) async fn await_lull(link: &Link, longest: Duration, standing: Standing) {
    let put_off = standing == Standing::PutOff;
    let mut chance = fastrand::Rng::with_seed(link.random());
    let (began, mut frames) = (now(), link.subscribe());
    let give_up_at = began + longest.mul_f64(0.5 + chance.f64());
    let (mut free_at, mut until) = (began, began + LULL + SPREAD.mul_f64(chance.f64()));
    loop {
        let activity = link.channel().activity();
        let busy = activity.open_transfer.max(activity.refusal.filter(|_| put_off));
        let spoken = activity.last_frame.filter(|_| put_off);
        let new_free_at =
            busy.map(|at| at + DESERTED).max(spoken.map(|at| at + LULL)).unwrap_or(began);
        if std::mem::replace(&mut free_at, new_free_at) != new_free_at {
            until = new_free_at.max(now()) + SPREAD.mul_f64(chance.f64());
        }
        let overdue =
            now() >= give_up_at + if activity.in_burst { LONGEST_DEFERRAL } else { Duration::ZERO };
        if overdue || !matches!(timeout_at(until.into(), frames.recv_kiss()).await, Ok(Some(_))) {
            return;
        }
    }
}

/// For a client that has had the server since `since`: if another station has been refused meanwhile,
/// leaves a pause long enough for it to ask again. Returns whether there was one.
pub(crate) async fn give_way(link: &Link, since: Instant) -> bool {
    let Activity { refusal, last_frame, .. } = link.channel().activity();
    let waited_for = refusal > Some(since);
    if let Some(last) = last_frame.filter(|_| waited_for) {
        sleep_until((last + DESERTED + SPREAD + LULL).into()).await;
    }
    waited_for
}
