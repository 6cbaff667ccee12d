//! The task of one connection: it gives the state machine its frames and timers.

use super::{
    permit::PermitLine,
    table::{AddressedFrame, Claim},
};
use crate::{
    actors::{
        link::{Lane, Link},
        lock, now, sleep_until,
    },
    codec::ax25::{
        Envelope,
        control::{self, Modulus},
    },
    protocol::connected::{Machine, State},
};
use bytes::Bytes;
use std::{
    iter,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    task::Waker,
    time::{Duration, Instant},
};
use tokio::sync::Notify;
use tracing::debug;

/// How long a closed connection goes on answering, in case its last frame was lost.
const LINGER: Duration = Duration::from_secs(60);

/// What the task and the connection's handles share.
#[derive(Debug)]
pub(super) struct Shared {
    inner: Mutex<Inner>,
    /// Rung when a handle has given the machine something to do.
    pub work: Notify,
    vacant: Arc<AtomicBool>,
}

#[derive(Debug)]
pub(super) struct Inner {
    pub machine: Machine,
    /// Those of a reader and of a writer, woken whenever anything may have changed.
    pub wakers: [Option<Waker>; 2],
}

impl Shared {
    pub fn with<T>(&self, work: impl FnOnce(&mut Inner) -> T) -> T {
        let mut inner = lock(&self.inner);
        let result = work(&mut inner);
        self.vacant.store(matches!(inner.machine.state(), State::Closed(_)), Ordering::Relaxed);
        result
    }
}

pub(super) fn start(link: &Link, machine: Machine, claim: Claim) -> Arc<Shared> {
    let inner = Mutex::new(Inner { machine, wakers: [None, None] });
    let shared = Arc::new(Shared { inner, work: Notify::new(), vacant: Arc::clone(&claim.vacant) });
    link.spawn(run(link.clone(), Arc::clone(&shared), claim));
    shared
}

async fn run(link: Link, shared: Arc<Shared>, mut claim: Claim) {
    let stop = link.stop_token();
    // A call from the same station that this connection, now closed, cannot take.
    let mut new_call = None;
    let mut leave_at = None;
    let mut line = PermitLine::new(Arc::clone(&link.connections().burst_permit));
    loop {
        // The machine times a frame from when it hands it over. Under a duty cycle it is therefore
        // asked for one at a time, and only when that can be written at once.
        let paced = link.has_duty_cycle() && !stop.is_cancelled();
        let budget_spent = paced && link.is_budget_spent();
        let most = if paced { usize::from(!budget_spent) } else { usize::MAX };
        let Polled { frames, deadline, state } = poll(&shared, &mut line, most);
        transmit(&link, &frames).await;
        if paced && !frames.is_empty() {
            let _ = stop.run_until_cancelled(link.flush_held()).await;
            continue;
        }
        if matches!(state, State::Closed(_)) && !budget_spent {
            let leave_at = *leave_at.get_or_insert(now() + LINGER);
            if new_call.is_some() || stop.is_cancelled() || now() >= leave_at {
                break;
            }
        }
        tokio::select! {
            biased;
            () = stop.cancelled() => shared.with(|inner| inner.machine.cut_off(now())),
            frame = claim.frames.recv() => match frame {
                Some(first) => new_call = handle_frames(&shared, first, &mut claim),
                None => break,
            },
            () = shared.work.notified() => {}
            () = line.acquired() => shared.with(|inner| inner.machine.grant_permit()),
            _ = link.await_budget(Duration::ZERO), if budget_spent => {}
            () = sleep_until(deadline.or(leave_at)), if !budget_spent => handle_timeout(&link, &shared),
        }
    }
    drop(claim);
    if let Some((envelope, body)) = new_call {
        link.connections().deliver(envelope, body);
    }
}

/// What the machine wants, read under one lock so that no handle can close it in between.
struct Polled {
    frames: Vec<Bytes>,
    deadline: Option<Instant>,
    state: State,
}

/// Takes up to `most` frames from the machine, and wakes the reader and the writer.
fn poll(shared: &Shared, line: &mut PermitLine, most: usize) -> Polled {
    shared.with(|Inner { machine, wakers }| {
        line.update(machine);
        let frames = iter::from_fn(|| machine.poll_transmit(now())).take(most).collect();
        wakers.iter_mut().filter_map(Option::take).for_each(Waker::wake);
        Polled { frames, deadline: machine.poll_timeout(), state: machine.state() }
    })
}

async fn transmit(link: &Link, frames: &[Bytes]) {
    for frame in frames {
        if let Ok((envelope, body)) = Envelope::parse(frame) {
            log("sending", &envelope, body);
        }
        // A closed link stops this task next.
        let _ = link.send_ax25(Lane::Bulk, frame.clone()).await;
    }
}

/// Takes all that has come before anything is answered, up to any new call, which is returned.
fn handle_frames(
    shared: &Shared,
    first: AddressedFrame,
    claim: &mut Claim,
) -> Option<AddressedFrame> {
    let mut frames = iter::once(first).chain(iter::from_fn(|| claim.frames.try_recv().ok()));
    shared.with(|Inner { machine, .. }| {
        frames.find(|(envelope, body)| {
            log("heard", envelope, body);
            machine.handle_frame(envelope.role, body, now())
        })
    })
}

fn handle_timeout(link: &Link, shared: &Shared) {
    let tick = link.channel().tick();
    shared.with(|inner| inner.machine.handle_timeout(tick));
}

fn log(what: &str, envelope: &Envelope, body: &[u8]) {
    let described =
        || control::describe(envelope.role, body, Modulus::guess(body)).unwrap_or_default();
    debug!("{what} {envelope} {}", described().0);
}
