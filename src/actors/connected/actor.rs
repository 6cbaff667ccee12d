//! The task of one connection: it gives the state machine its frames and timers.

use super::table::{AddressedFrame, Claim};
use crate::{
    actors::{
        link::{Link, Port, Turns},
        lock, now, sleep_until,
    },
    codec::ax25::{
        Envelope,
        control::{self, Modulus},
    },
    protocol::{
        connected::{Machine, State},
        transmitter::{AnswerTopic, Grant, TopicKind, TurnNeed},
    },
};
use bytes::Bytes;
use futures::FutureExt;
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
    /// Notified when a handle has given the machine something to do.
    pub work: Notify,
    is_closed: Arc<AtomicBool>,
}

#[derive(Debug)]
pub(super) struct Inner {
    pub machine: Machine,
    /// The wakers of a reader and of a writer, woken whenever anything may have changed.
    pub wakers: [Option<Waker>; 2],
}

impl Shared {
    pub fn with<T>(&self, work: impl FnOnce(&mut Inner) -> T) -> T {
        let mut inner = lock(&self.inner);
        let result = work(&mut inner);
        self.is_closed.store(matches!(inner.machine.state(), State::Closed(_)), Ordering::Relaxed);
        result
    }
}

pub(super) fn start(link: &Link, machine: Machine, claim: Claim) -> Arc<Shared> {
    let inner = Mutex::new(Inner { machine, wakers: [None, None] });
    let shared =
        Arc::new(Shared { inner, work: Notify::new(), is_closed: Arc::clone(&claim.is_closed) });
    link.spawn(run(link.clone(), Arc::clone(&shared), claim));
    shared
}

async fn run(link: Link, shared: Arc<Shared>, mut claim: Claim) {
    claim.await_predecessor().await;
    let stop = link.stop_token();
    let mut connection_turns = ConnectionTurns::new(link.port());
    // A call from the same station that this connection, now closed, cannot take.
    let mut new_call = None;
    let mut leave_at = None;
    loop {
        let Polled { deadline, state } = shared.with(|inner| connection_turns.poll(inner));
        if matches!(state, State::Closed(_)) {
            let leave_at = *leave_at.get_or_insert(now() + LINGER);
            if new_call.is_some() || stop.is_cancelled() || now() >= leave_at {
                break;
            }
        }
        let ConnectionTurns { port, turns, answers } = &mut connection_turns;
        tokio::select! {
            biased;
            () = stop.cancelled() => shared.with(|inner| inner.machine.cut_off(now())),
            frame = claim.frames.recv() => match frame {
                Some(first) => new_call = handle_frames(&shared, first, &mut claim),
                None => break,
            },
            () = shared.work.notified() => {}
            grant = turns.granted() => shared.with(|it| take_turn(&mut it.machine, grant, turns, port)),
            grant = answers.granted() => shared.with(|it| answer(&mut it.machine, grant, answers)),
            () = sleep_until(deadline.or(leave_at)) => {
                shared.with(|inner| inner.machine.handle_timeout(port.tick()));
            }
        }
    }
    shared.with(|inner| send_remaining_frames(&mut inner.machine, link.port()));
    drop(claim);
    if let Some((envelope, body)) = new_call {
        link.connections().deliver(envelope, body);
    }
}

/// What the machine wants, read under one lock so that no handle can close it in between.
struct Polled {
    deadline: Option<Instant>,
    state: State,
}

/// A connection's two kinds of turn at the transmitter.
struct ConnectionTurns {
    port: Arc<Port>,
    /// For its bursts and polls.
    turns: Turns,
    answers: Turns,
}

impl ConnectionTurns {
    fn new(port: &Arc<Port>) -> Self {
        Self { port: Arc::clone(port), turns: Turns::new(port), answers: Turns::new(port) }
    }

    /// Asks for what the machine needs, sends what is granted at once, and wakes the reader and the writer.
    fn poll(&mut self, Inner { machine, wakers }: &mut Inner) -> Polled {
        if let Some(confirmation) = machine.poll_confirmation() {
            self.port.confirm(&confirmation);
        }
        loop {
            self.turns.update(machine.turn_need(now()));
            // The burst comes first, so that an acknowledgement that is due can ride in it.
            if let Some(grant) = self.turns.granted().now_or_never() {
                take_turn(machine, grant, &self.turns, &self.port);
                continue;
            }
            self.answers.update(machine.answer_need(now()));
            match self.answers.granted().now_or_never() {
                Some(grant) => answer(machine, grant, &mut self.answers),
                None => break,
            }
        }
        wakers.iter_mut().filter_map(Option::take).for_each(Waker::wake);
        Polled { deadline: machine.poll_timeout(), state: machine.state() }
    }
}

fn take_turn(machine: &mut Machine, grant: Grant, turns: &Turns, port: &Port) {
    machine.handle_turn(&grant, port.tick());
    let frames = machine.take_frames(&grant, now());
    machine.handle_sent(&turns.send(frames.into_iter().inspect(log_sending)));
}

fn answer(machine: &mut Machine, grant: Grant, answers: &mut Turns) {
    answers.send(machine.take_frames(&grant, now()).into_iter().inspect(log_sending));
    answers.update(TurnNeed::None);
}

/// Hands the transmitter any frames that still wait, such as a DISC, since this task ends before it could get a turn.
fn send_remaining_frames(machine: &mut Machine, port: &Port) {
    let Envelope { source: from, destination: to, .. } = *machine.envelope();
    let frames = machine.take_last_frames();
    let topic = AnswerTopic { from, to, kind: TopicKind::Connection };
    port.answer(topic, frames.into_iter().inspect(log_sending));
}

fn log_sending(frame: &Bytes) {
    if let Ok((envelope, body)) = Envelope::parse(frame) {
        log("sending", &envelope, body);
    }
}

/// Gives the machine every frame that has come, so that one answer covers them all. It stops at a new call that
/// this closed connection cannot take, and returns that.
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

fn log(what: &str, envelope: &Envelope, body: &[u8]) {
    let described =
        || control::describe(envelope.role, body, Modulus::guess(body)).unwrap_or_default();
    debug!("{what} {envelope} {}", described().0);
}
