//! One radio port of a TNC: its [`Transmitter`] on the runtime's clock, and what it hears.

use super::{
    notices::Notices,
    tally::{FrameTag, FrameTally},
};
use crate::{
    actors::{lock, now},
    codec::{
        ax25::{Envelope, Frame, NO_LAYER_3, callsign::Callsign, marks},
        files::{framing::Framing, packet::Packet},
        kiss::KissFrame,
        text::clock,
    },
    protocol::{
        Tick,
        transmitter::{
            AnswerTopic, Condition, Confirmation, DropReason, FrameQueue, Grant, Hold, Neighbours,
            NetEvent, Obstacle, PortLimits, SpeedModel, TaggedFrame, Traffic, Transmitter, TurnId,
            TurnRequest,
        },
    },
    telemetry::{self, Dropped},
};
use bytes::Bytes;
use dashmap::DashSet;
use std::{
    any::Any,
    collections::HashMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, broadcast, oneshot};
use tracing::{debug, info};

/// The program's own frames that may wait: two of the longest bursts.
const OWN_QUEUE_DEPTH: usize = 256;
/// Those of other programs, which take turns at the free places. With so few, a program that
/// floods the port delays another by about one transmission at 1200 bit/s.
const GUEST_QUEUE_DEPTH: usize = 16;
/// The invitations that can come at one moment: one for each slot of a roll call, and more.
const INVITATIONS: usize = 64;
/// A wait of this length would look like a fault, unless it is explained.
const NOTABLE_WAIT: Duration = Duration::from_secs(5);

/// An AX.25 frame as it arrives on a port.
pub(crate) struct Arrival<'a> {
    pub frame: &'a Bytes,
    pub traffic: Traffic<'a>,
    /// That of the packet, if it holds one.
    pub framing: Framing,
    /// The operator has stopped all transmitting.
    pub is_stopped: bool,
}

/// Something that sees each frame as it arrives, and sorts it for many tasks, so that the cost of a
/// frame does not grow with their number.
///
/// It runs on the task that reads the TNC, so it must neither wait nor ask for a tap.
pub(crate) trait Tap: Any + Send + Sync {
    fn handle_frame(&self, arrival: &Arrival);

    /// For an AX.25 frame that is about to be given to the TNC, whoever made it.
    fn handle_sent(&self, _frame: &[u8]) {}

    /// For a data frame on another port of the same TNC than `_ours`.
    fn handle_other_port(&self, _frame: &KissFrame, _ours: &Port) {}
}

/// How the ports of a TNC wake its task.
#[derive(Debug, Default)]
pub(super) struct Bells {
    /// A frame is ready to be written.
    pub frame: Notify,
    /// A port's deadline has come forward.
    pub deadline: Notify,
}

/// What has become of each kind of frame.
#[derive(Debug, Default)]
pub(crate) struct Tallies {
    pub turns: FrameTally,
    pub answers: FrameTally,
    pub own: FrameTally,
    pub guests: FrameTally,
}

impl Tallies {
    /// The frames of any kind that are neither written nor lost.
    pub fn waiting(&self) -> usize {
        [&self.turns, &self.answers, &self.own, &self.guests].map(FrameTally::waiting).iter().sum()
    }
}

struct State {
    transmitter: Transmitter<FrameTag>,
    grants: HashMap<TurnId, oneshot::Sender<Grant>>,
    /// What the operator has been told of.
    explained: Vec<Obstacle>,
}

pub(crate) struct Port {
    pub number: u8,
    pub limits: PortLimits,
    pub tallies: Tallies,
    state: Mutex<State>,
    /// The free places in each [`FrameQueue`].
    rooms: [Arc<Semaphore>; 2],
    /// The callsigns of our stations.
    local: DashSet<Callsign>,
    taps: Mutex<Vec<Arc<dyn Tap>>>,
    bells: Arc<Bells>,
    /// The stations that should be asked again, if an answer from them is awaited.
    invitations: broadcast::Sender<Callsign>,
    notices: Notices,
}

impl Port {
    pub(super) fn new(
        number: u8,
        limits: PortLimits,
        condition: Condition,
        seed: u64,
        bells: Arc<Bells>,
    ) -> Self {
        let transmitter = Transmitter::new(limits, condition, seed, now());
        Self {
            number,
            limits,
            tallies: Tallies::default(),
            state: Mutex::new(State { transmitter, grants: HashMap::new(), explained: Vec::new() }),
            rooms: [OWN_QUEUE_DEPTH, GUEST_QUEUE_DEPTH]
                .map(|depth| Arc::new(Semaphore::new(depth))),
            local: DashSet::new(),
            taps: Mutex::default(),
            bells,
            invitations: broadcast::Sender::new(INVITATIONS),
            notices: Notices::default(),
        }
    }

    /// Gives the transmitter an input, and passes on all that follows from it.
    pub(super) fn act<R>(&self, input: impl FnOnce(&mut Transmitter<FrameTag>, Instant) -> R) -> R {
        self.act_on_state(|state, now| input(&mut state.transmitter, now))
    }

    fn act_on_state<R>(&self, input: impl FnOnce(&mut State, Instant) -> R) -> R {
        let mut state = lock(&self.state);
        let now = now();
        let deadline = state.transmitter.poll_timeout();
        let cause = |hold: Hold| (hold.obstacle, hold.is_queue);
        let held_by = state.transmitter.hold().map(cause);
        let result = input(&mut state, now);
        state.transmitter.advance(now);
        while let Some(frame) = state.transmitter.poll_net_frame(now) {
            state.transmitter.send_net_frame(self.tagged(frame, &self.tallies.answers), now);
        }
        while let Some(event) = state.transmitter.poll_net_event() {
            self.report(event);
        }

        while let Some((id, grant)) = state.transmitter.poll_grant() {
            if let Some(waiting) = state.grants.remove(&id) {
                // It fails only for a turn that is being dropped, which then ends.
                let _ = waiting.send(grant);
            }
        }
        while let Some((tag, reason)) = state.transmitter.poll_dropped() {
            tag.note_lost(reason_for(reason));
        }
        if state.transmitter.has_frame() {
            self.bells.frame.notify_one();
        }
        if state.transmitter.poll_timeout().is_some_and(|new| deadline.is_none_or(|old| new < old))
        {
            self.bells.deadline.notify_one();
        }
        if let Some(hold) = state.transmitter.hold().filter(|&hold| Some(cause(hold)) != held_by) {
            state.explain(hold, now);
        }
        result
    }

    fn report(&self, event: NetEvent) {
        match event {
            NetEvent::Busy { hub } => info!("{}", asking_for_turn(hub)),
            NetEvent::InLine { hub, ahead } => info!("{}", in_line(hub, ahead)),
            // It fails only if no transfer is waiting for an answer.
            NetEvent::Invited { by } => drop(self.invitations.send(by)),
            NetEvent::Waited(time) => telemetry::line_wait(time),
        }
    }

    /// Waits until the net shows that no answer from `peer` is on its way. Cancel safe.
    pub async fn invited_by(&self, peer: Callsign) -> Tick {
        let mut invitations = self.invitations.subscribe();
        while invitations.recv().await != Ok(peer) {}
        Tick { is_invited: true, is_member: self.is_member_of(peer), ..self.tick() }
    }

    pub(super) fn read<R>(&self, look: impl FnOnce(&Transmitter<FrameTag>) -> R) -> R {
        look(&lock(&self.state).transmitter)
    }

    pub fn speed(&self) -> SpeedModel {
        self.act(|_, _| ());
        self.read(Transmitter::speed)
    }

    /// From now on, for an operator who allows only the classic protocol.
    pub fn stay_out_of_nets(&self) {
        self.act(|transmitter, _| transmitter.stay_out_of_nets());
    }

    /// From now on, whatever the port transmits is followed by this AX.25 frame in good time.
    pub fn identify_with(&self, frame: Bytes) {
        let frame = KissFrame::data(self.number, frame);
        self.act(|transmitter, now| transmitter.identify_with(frame, now));
    }

    /// Says that the exchange goes on for this long at least, so that the closing ID is not yet due.
    pub fn note_work(&self, time: Duration) {
        self.act(|transmitter, now| transmitter.note_work(now + time));
    }

    /// Whether we are giving out turns.
    pub fn is_hub(&self) -> bool {
        self.read(Transmitter::is_hub)
    }

    /// Whether we are waiting for the turns that `hub` gives.
    pub fn is_member_of(&self, hub: Callsign) -> bool {
        self.read(|transmitter| transmitter.is_member_of(hub, now()))
    }

    /// Whether `station`, which we want, gives turns or has lately been heard at work with another.
    pub fn is_busy(&self, station: Callsign) -> bool {
        self.read(|transmitter| transmitter.is_busy(station, now()))
    }

    /// How many stations are ahead of us in the line of `hub`, if we are in it.
    pub fn place_in_line(&self, hub: Callsign) -> Option<usize> {
        self.read(|transmitter| transmitter.place_in_line(hub, now()))
    }

    /// What keeps the first in line from transmitting.
    pub fn hold(&self) -> Option<Hold> {
        self.read(Transmitter::hold)
    }

    /// Whether `station` waits for us to give it a turn or an answer.
    pub fn is_in_line(&self, station: Callsign) -> bool {
        self.read(|transmitter| transmitter.is_in_line(station))
    }

    /// Whether `station` has lately given turns or asked for one.
    pub fn takes_turns(&self, station: Callsign) -> bool {
        self.read(|transmitter| transmitter.takes_turns(station, now()))
    }

    /// From now on, a packet to `station` that is longer than `paclen` goes in pieces, if it reads those.
    pub fn keep_to(&self, station: Callsign, paclen: u16) {
        self.act(|transmitter, now| transmitter.keep_to(station, paclen.into(), now));
    }

    /// Whether `station` has lately shown that it does.
    pub fn reads_pieces(&self, station: Callsign) -> bool {
        self.read(|transmitter| transmitter.reads_pieces(station, now()))
    }

    /// How long we wait for `station` to recover from sending, before we answer it.
    pub fn wait_for(&self, station: Callsign) -> Duration {
        self.read(|transmitter| transmitter.wait_for(station))
    }

    pub fn neighbours(&self) -> Neighbours {
        self.read(Transmitter::neighbours)
    }

    /// The time and the latest traffic, for a state machine whose timer has fired.
    pub fn tick(&self) -> Tick {
        self.read(|transmitter| transmitter.tick(now()))
    }

    pub fn confirm(&self, answer: &Confirmation) {
        let is_possible = self.act(|transmitter, now| transmitter.confirm(answer, now));
        self.notices.review(
            answer,
            is_possible,
            &self.read(Transmitter::speed),
            self.limits.bitrate,
        );
    }

    /// Sends these AX.25 frames as soon as they fit, unless a newer answer on `topic` comes first.
    pub fn answer(&self, topic: AnswerTopic, frames: impl IntoIterator<Item = Bytes>) {
        let frames: Vec<_> =
            frames.into_iter().map(|frame| self.tagged(frame, &self.tallies.answers)).collect();
        if !frames.is_empty() {
            self.act(|transmitter, now| transmitter.answer(topic, frames, now));
        }
    }

    pub(super) fn tagged(&self, frame: Bytes, tally: &FrameTally) -> TaggedFrame<FrameTag> {
        TaggedFrame { frame: KissFrame::data(self.number, frame), tag: tally.tag(None) }
    }

    pub(super) fn begin_request(&self, request: TurnRequest) -> (TurnId, oneshot::Receiver<Grant>) {
        let (sender, grant) = oneshot::channel();
        self.act_on_state(|state, now| {
            let id = state.transmitter.request(request, now);
            state.grants.insert(id, sender);
            (id, grant)
        })
    }

    pub(super) fn end_turn(&self, id: TurnId) {
        self.act_on_state(|state, now| {
            state.grants.remove(&id);
            state.transmitter.end_turn(id, now);
        });
    }

    pub(super) fn tally_of(&self, queue: FrameQueue) -> &FrameTally {
        match queue {
            FrameQueue::Own => &self.tallies.own,
            FrameQueue::Guests => &self.tallies.guests,
        }
    }

    /// Waits for a place in `queue`. Those who wait are served in turn.
    pub(super) async fn room_in(&self, queue: FrameQueue) -> Option<OwnedSemaphorePermit> {
        Arc::clone(&self.rooms[queue as usize]).acquire_owned().await.ok()
    }

    pub fn add_local(&self, callsign: Callsign) {
        self.local.insert(callsign);
    }

    pub fn is_local(&self, callsign: Callsign) -> bool {
        self.local.contains(&callsign)
    }

    /// The port's one tap of this type, which `make` gives on the first call.
    pub fn tap<T: Tap>(&self, make: impl FnOnce() -> T) -> Arc<T> {
        let mut taps = lock(&self.taps);
        let known = taps
            .iter()
            .find_map(|tap| (Arc::clone(tap) as Arc<dyn Any + Send + Sync>).downcast().ok());
        known.unwrap_or_else(|| {
            let tap = Arc::new(make());
            taps.push(Arc::clone(&tap) as Arc<dyn Tap>);
            tap
        })
    }

    /// The next frame to write. Call it only when the TNC can be written to at once.
    pub(super) fn poll_frame(&self) -> Option<TaggedFrame<FrameTag>> {
        let outgoing = self.act(Transmitter::poll_frame)?;
        if outgoing.frame.is_transmitted() {
            lock(&self.taps).iter().for_each(|tap| tap.handle_sent(outgoing.frame.payload()));
        }
        Some(outgoing)
    }

    /// Takes a data frame of any port. The transmitter learns of it before anyone can answer it.
    pub(super) fn handle_frame(&self, kiss: &KissFrame, is_stopped: bool) {
        if kiss.port() != self.number {
            return lock(&self.taps).iter().for_each(|tap| tap.handle_other_port(kiss, self));
        }
        let frame = kiss.payload();
        let Ok((envelope, body)) = Envelope::parse(frame) else {
            self.act(|transmitter, now| transmitter.handle_unreadable(frame.len(), now));
            return telemetry::dropped(Dropped::Malformed, 1);
        };
        let is_to_us = self.is_local(envelope.destination);
        let mut decoded = match Frame::from_bytes(frame.clone()) {
            Ok(Frame { pid: NO_LAYER_3, info, .. }) => Packet::decode(&envelope, &info),
            _ => None,
        };
        // The piece that completes a packet stands for that packet.
        if let Some((Packet::Piece(piece), _)) = &decoded
            && let Some(info) =
                self.act(|transmitter, now| transmitter.gather(&envelope, piece, is_to_us, now))
        {
            decoded = Packet::decode(&envelope, &info);
        }
        let traffic = Traffic {
            port: self.number,
            envelope: &envelope,
            body,
            packet: decoded.as_ref().map(|(packet, _)| packet),
            is_from_us: self.is_local(envelope.source),
            is_repeated: marks::is_repeated(&envelope, frame),
            is_to_us,
        };
        self.act(|transmitter, now| transmitter.handle_heard(traffic, now));
        let framing = decoded.as_ref().map_or(Framing::Plain, |&(_, framing)| framing);
        let arrival = Arrival { frame, traffic, framing, is_stopped };
        lock(&self.taps).iter().for_each(|tap| tap.handle_frame(&arrival));
    }
}

impl State {
    /// Says why nothing is being transmitted. The first long wait of each kind that the operator
    /// might take for a fault is worth a line in the usual log.
    fn explain(&mut self, Hold { obstacle, until, is_queue }: Hold, now: Instant) {
        let Some(wait) = until.map(|until| until - now) else { return };
        let is_news = wait >= NOTABLE_WAIT && !self.explained.contains(&obstacle);
        match obstacle {
            Obstacle::DutyCycle if is_news => {
                info!(
                    "resting for {} to keep to the duty cycle; more rests will follow",
                    clock(wait)
                );
            }
            Obstacle::KeyupLimit if is_news && is_queue => info!(
                "holding frames back for {}, since one transmission has no room for them; more \
                 waits will follow",
                clock(wait)
            ),
            Obstacle::TncAway if is_news && is_queue => info!(
                "holding frames for the TNC; they are dropped if it is still away in {}",
                clock(wait)
            ),
            _ => return debug!("the transmitter waits up to {wait:.1?} for {obstacle}"),
        }
        self.explained.push(obstacle);
    }
}

/// Says that `hub` is busy, and that we have no place in its line yet.
pub(crate) fn asking_for_turn(hub: Callsign) -> String {
    format!("{hub} is busy with other stations; asking for a turn")
}

/// Says that so many stations are `ahead` of us in the line of `hub`.
pub(crate) fn in_line(hub: Callsign, ahead: usize) -> String {
    match ahead {
        1 => format!("{hub} is busy; 1 station is ahead of us"),
        _ => format!("{hub} is busy; {ahead} stations are ahead of us"),
    }
}

fn reason_for(reason: DropReason) -> Dropped {
    match reason {
        DropReason::TncAway => Dropped::LinkDown,
        DropReason::Stopped => Dropped::Stopped,
        DropReason::Overtaken => Dropped::Overtaken,
        DropReason::Overflow => Dropped::Lag,
    }
}
