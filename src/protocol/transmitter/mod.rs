//! The one owner of a radio port's transmitter. It decides what goes to the TNC, and when.
//!
//! There are three ways in, and all join one [line](line):
//!
//! - A protocol machine [requests](Transmitter::request) a turn, and makes its frames once that is
//!   granted. So its timers start when the frames do, and a burst is cut to the room that there is.
//! - An [answer](Transmitter::answer) is made at once, and waits. A newer one replaces it.
//! - Other frames wait in a [queue](Transmitter::enqueue), in order.
//!
//! [`schedule`] says when the first in line may go. It goes by the [backlog](backlog) of what the TNC
//! may still hold, the [duty cycle](duty_cycle), the [neighbours](neighbours) and their
//! [recovery](recovery) from sending, and prices frames by the port's [speed](speed).
//! Where stations take turns, the [net](net) says who is in the running.
//!
//! A packet that is too long for its path goes in [pieces](pieces). The station's [identity](identity) is sent in
//! good time, whatever else waits.
//!
//! Inputs only change the state. [`Transmitter::advance`] then decides, and the `poll_*` methods
//! yield the outcome. Each frame carries a tag of type `T`, which comes back with it, whether it
//! is to be written or is dropped. The transmitter's own frames have the default tag.

mod arrivals;
mod backlog;
mod duty_cycle;
mod errands;
mod hearing;
mod identity;
mod line;
mod neighbours;
mod net;
mod pieces;
#[cfg(test)]
mod property_test;
mod recovery;
mod request;
mod schedule;
mod segmenter;
mod speed;
#[cfg(test)]
mod tests;

pub(crate) use backlog::{LEAST_TURNAROUND, LONGEST_WAIT_FOR_CHANNEL};
pub(crate) use duty_cycle::{longest_rest, time_to_spend};
pub(crate) use identity::Parting;
pub(crate) use neighbours::{Neighbours, is_in_burst};
pub(crate) use net::{NetEvent, Party};
pub(crate) use request::{
    Class, Confirmation, Courtesy, FrameLimit, Grant, LullReason, Mark, Measurement, Sent, Shape,
    Trust, TurnNeed, TurnRequest,
};
pub(crate) use schedule::{Hold, Obstacle};
pub(crate) use speed::{ByteTime, CERTAIN_ACCESS, QUICKEST_TURNAROUND, SpeedModel, air_bytes};

use super::Tick;
use crate::codec::{
    ax25::{Envelope, callsign::Callsign},
    files::{file_id::FileId, net::Knock, packet::Packet},
    kiss::KissFrame,
};
use arrivals::ArrivalTimes;
use backlog::{Backlog, Cargo, ChannelFrame};
use duty_cycle::DutyCycle;
use identity::Identity;
use line::{Line, Place};
use neighbours::Lull;
use net::{Errand, Net, Sighting};
use recovery::{Recovery, Surroundings};
use segmenter::Segmenter;
use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};
use tracing::debug;

/// The longest transmission unless the operator says otherwise. Radios overheat and cut off on long ones.
pub(crate) const USUAL_KEYUP: Duration = Duration::from_secs(30);
/// If a call and the two copies of its answer may each take this long, the call is repeated before they are over.
const SLOW_FRAME: Duration = Duration::from_millis(4400);
/// The stations whose radios and paths are remembered, which is more than share one channel.
const MAX_STATIONS: usize = 256;
/// The answers that may wait: one for each station that a server remembers.
const MAX_ANSWERS: usize = 4096;

/// What the operator has said about a port.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PortLimits {
    pub max_keyup: Duration,
    /// The largest share of the time to transmit.
    pub duty_cycle: Option<f64>,
    pub bitrate: Option<u32>,
}

impl Default for PortLimits {
    fn default() -> Self {
        Self { max_keyup: USUAL_KEYUP, duty_cycle: None, bitrate: None }
    }
}

/// Whether anything can be transmitted at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Condition {
    Ready,
    /// The TNC is not connected, and may come back.
    Away,
    /// The operator has stopped all transmitting.
    Stopped,
    Closed,
}

/// Why a frame will not be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DropReason {
    TncAway,
    Stopped,
    /// It was an answer, and a newer one has taken its place.
    Overtaken,
    /// It was an answer, and too many are waiting.
    Overflow,
}

/// A frame on its way to the TNC.
#[derive(Debug)]
pub(crate) struct TaggedFrame<T> {
    pub frame: KissFrame,
    pub tag: T,
}

/// The two queues of frames that no protocol machine of ours stands behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FrameQueue {
    /// The program's own: beacons, APRS and the terminal's text.
    Own,
    /// Those of other programs, through the passthrough or the AGW port.
    Guests,
}

impl FrameQueue {
    fn class(self) -> Class {
        match self {
            Self::Own => Class::Urgent,
            Self::Guests => Class::Ordinary,
        }
    }
}

/// What an answer is about. Of the answers on one topic, only the newest is worth sending.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct AnswerTopic {
    pub from: Callsign,
    pub to: Callsign,
    pub kind: TopicKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum TopicKind {
    /// How far a transfer has come, or that it is over.
    Progress(FileId),
    /// A response to a command, a challenge or a refusal.
    Response(FileId),
    Signature(FileId),
    Ping,
    Connection,
    /// A piece that has had no room beside the others of its packet.
    Piece {
        mark: u16,
        index: u8,
    },
    /// A report of a garbled packet, or the repeat that such a report has drawn.
    Mending,
}

/// An AX.25 frame that the port has heard.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Traffic<'a> {
    /// The TNC's radio port.
    pub port: u8,
    pub envelope: &'a Envelope,
    /// What follows the addresses, and the packet of ours in it, if there is one.
    pub body: &'a [u8],
    pub packet: Option<&'a Packet>,
    pub is_from_us: bool,
    /// A digipeater or a bridge has sent this copy.
    pub is_repeated: bool,
    pub is_to_us: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct TurnId(u64);

/// Who stands in the line.
#[derive(Debug)]
enum Waiter<T> {
    Turn(WaitingTurn),
    Answer {
        topic: AnswerTopic,
        frames: Vec<TaggedFrame<T>>,
        /// The first frame says no more than the second, and is there in case that is lost.
        is_doubled: bool,
        errand: Option<Errand>,
        since: Instant,
    },
    /// A queue, for as many of its frames as one turn takes.
    Queue(FrameQueue),
}

#[derive(Clone, Copy, Debug)]
struct WaitingTurn {
    id: TurnId,
    request: TurnRequest,
    errand: Option<Errand>,
    since: Instant,
    /// Since when only its courtesy has held it up.
    ready_since: Option<Instant>,
    /// A random share, by which stations that wait alike come to differ.
    chance: f64,
}

#[derive(Clone, Copy, Debug)]
enum TurnState {
    /// It joins the line after a lull.
    Deferred,
    Waiting(Place),
    Granted {
        class: Class,
        cargo: Cargo,
        /// The air bytes that are kept free for it.
        unsent: usize,
        is_repeating: bool,
    },
    /// It was granted only so that its machine's timers run, and its frames are dropped.
    Void(DropReason),
}

#[derive(Debug)]
struct QueuedFrames<T> {
    frames: VecDeque<(TaggedFrame<T>, Instant)>,
    /// Its place in the line, while it has frames.
    place: Option<Place>,
    /// The air bytes that it has sent from that place.
    sent: usize,
}

#[derive(Debug)]
pub(crate) struct Transmitter<T> {
    condition: Condition,
    condition_since: Instant,
    max_keyup: Duration,
    /// The limit of the transmission under way, if a request has brought its own.
    requested_keyup: Option<Duration>,
    speed: SpeedModel,
    backlog: Backlog,
    duty_cycle: Option<DutyCycle>,
    neighbours: Neighbours,
    recovery: Recovery,
    segmenter: Segmenter,
    net: Net,
    identity: Option<Identity>,
    /// The errands that there have been.
    tickets: u64,
    /// What keeps the net's grant from going.
    net_hold: Option<Hold>,
    arrivals: ArrivalTimes,
    chance: fastrand::Rng,

    line: Line<Waiter<T>>,
    lulls: Vec<(WaitingTurn, Lull)>,
    answers: HashMap<AnswerTopic, Place>,
    queues: [QueuedFrames<T>; 2],
    /// The time of the latest decision, if that left frames in a queue.
    queue_waited_at: Option<Instant>,
    turns: HashMap<TurnId, TurnState>,
    last_turn: u64,
    /// The turn whose burst is going out, or whose answer is not yet due.
    burst: Option<TurnId>,
    /// The air bytes that are kept free for all granted turns.
    reserved: usize,
    hold: Option<Hold>,

    released: VecDeque<TaggedFrame<T>>,
    dropped: VecDeque<(T, DropReason)>,
    grants: VecDeque<(TurnId, Grant)>,
}

impl<T: Default> Transmitter<T> {
    pub fn new(limits: PortLimits, condition: Condition, seed: u64, now: Instant) -> Self {
        let queue = || QueuedFrames { frames: VecDeque::new(), place: None, sent: 0 };
        let speed = SpeedModel::new(limits.bitrate, now);
        Self {
            condition,
            condition_since: now,
            max_keyup: limits.max_keyup,
            requested_keyup: None,
            speed,
            backlog: Backlog::new(now),
            duty_cycle: limits.duty_cycle.map(|share| DutyCycle::new(share, now)),
            neighbours: Neighbours::default(),
            recovery: Recovery::new(now),
            segmenter: Segmenter::default(),
            net: Net::new(&speed, seed, now),
            identity: None,
            tickets: 0,
            net_hold: None,
            arrivals: ArrivalTimes::default(),
            chance: fastrand::Rng::with_seed(seed),
            line: Line::new(),
            lulls: Vec::new(),
            answers: HashMap::new(),
            queues: [queue(), queue()],
            queue_waited_at: None,
            turns: HashMap::new(),
            last_turn: 0,
            burst: None,
            reserved: 0,
            hold: None,
            released: VecDeque::new(),
            dropped: VecDeque::new(),
            grants: VecDeque::new(),
        }
    }

    pub fn speed(&self) -> SpeedModel {
        self.speed
    }

    pub fn neighbours(&self) -> Neighbours {
        self.neighbours
    }

    /// How long we wait for `station` to recover from sending, before we answer it.
    pub fn wait_for(&self, station: Callsign) -> Duration {
        self.recovery.wait_for(station)
    }

    /// The time and the latest traffic, for a state machine whose timer has fired.
    pub fn tick(&self, now: Instant) -> Tick {
        let Neighbours { last_frame, in_burst, foreign_answer, .. } = self.neighbours;
        Tick {
            now,
            traffic: last_frame,
            in_burst,
            hidden_station: self.neighbours.hidden_station(),
            foreign_answer,
            is_invited: false,
            is_member: false,
        }
    }

    /// Asks for a turn, which lasts until [`Self::end_turn`].
    pub fn request(&mut self, request: TurnRequest, now: Instant) -> TurnId {
        self.last_turn += 1;
        let id = TurnId(self.last_turn);
        if let Some(bitrate) = request.assumed_bitrate {
            self.speed.assume(super::terms::byte_time_at(bitrate));
        }
        let chance = self.chance.f64();
        let weigh = |bytes| self.speed.weight(bytes);
        let request =
            TurnRequest { least: weigh(request.least), wanted: weigh(request.wanted), ..request };
        let errand = self.errand_of_turn(request, now);
        let waiting = WaitingTurn { id, request, errand, since: now, ready_since: None, chance };
        if let Courtesy::Lull { longest, reason } = request.courtesy {
            let lull = Lull::new(reason, longest, &self.neighbours, &mut self.chance, now);
            self.lulls.push((waiting, lull));
            self.turns.insert(id, TurnState::Deferred);
        } else {
            self.line_up(waiting);
        }
        id
    }

    fn line_up(&mut self, waiting: WaitingTurn) {
        let place = self.line.join(waiting.request.class, Waiter::Turn(waiting));
        self.turns.insert(waiting.id, TurnState::Waiting(place));
    }

    /// Gives the TNC a frame of a granted turn.
    pub fn send(&mut self, id: TurnId, outgoing: TaggedFrame<T>, now: Instant) -> Sent {
        let reason = match (self.turns.get(&id), self.condition) {
            (
                Some(&TurnState::Granted { class, cargo, unsent, is_repeating }),
                Condition::Ready,
            ) => {
                self.keep_room(id, unsent.saturating_sub(self.weight_of(&outgoing)));
                let release = if is_repeating { Self::release } else { Self::release_packet };
                return release(self, outgoing, class, cargo, now);
            }
            (Some(&TurnState::Void(reason)), _) => reason,
            _ => self.drop_reason(),
        };
        let bytes = air_bytes(outgoing.frame.payload());
        self.dropped.push_back((outgoing.tag, reason));
        Sent { mark: Mark::default(), bytes }
    }

    /// Says that a granted turn will give no more than `bytes` more, so that others may join it.
    pub fn keep_room(&mut self, id: TurnId, bytes: usize) {
        if let Some(TurnState::Granted { unsent, .. }) = self.turns.get_mut(&id) {
            self.reserved = self.reserved - *unsent + bytes;
            *unsent = bytes;
        }
    }

    /// Ends a turn, or gives up waiting for it. What it has sent stays in the backlog.
    pub fn end_turn(&mut self, id: TurnId, now: Instant) {
        self.keep_room(id, 0);
        match self.turns.remove(&id) {
            Some(TurnState::Deferred) => self.lulls.retain(|(waiting, _)| waiting.id != id),
            Some(TurnState::Waiting(place)) => drop(self.line.leave(place)),
            _ => {}
        }
        if self.burst.take_if(|burst| *burst == id).is_some() {
            self.neighbours.note_our_burst(now);
        }
    }

    /// Sends `frames` together as soon as they fit, unless a newer answer on `topic` comes first.
    pub fn answer(&mut self, topic: AnswerTopic, frames: Vec<TaggedFrame<T>>, now: Instant) {
        let (errand, is_doubled) = self.errand_of_answer(&frames, now).unzip();
        let is_doubled = is_doubled == Some(true);
        let waiting = self.answers.get(&topic).and_then(|&place| self.line.get_mut(place));
        let waiter = |frames| Waiter::Answer { topic, frames, is_doubled, errand, since: now };
        if let Some(older) = waiting {
            if let Waiter::Answer { frames, .. } = std::mem::replace(older, waiter(frames)) {
                self.drop_frames(frames, DropReason::Overtaken);
            }
        } else if self.answers.len() < MAX_ANSWERS {
            self.answers.insert(topic, self.line.join(Class::Answer, waiter(frames)));
        } else {
            self.drop_frames(frames, DropReason::Overflow);
        }
    }

    /// Adds a frame of any kind to a queue. The caller bounds the queue's length.
    pub fn enqueue(&mut self, queue: FrameQueue, outgoing: TaggedFrame<T>, now: Instant) {
        let queued = &mut self.queues[queue as usize];
        queued.frames.push_back((outgoing, now));
        queued.place.get_or_insert_with(|| self.line.join(queue.class(), Waiter::Queue(queue)));
    }

    /// Takes what an answer has shown, as far as that can be true. Returns false if it has come
    /// sooner than the stated bit rate allows.
    pub fn confirm(&mut self, answer: &Confirmation, now: Instant) -> bool {
        // Frames that we have given the TNC since then explain a silence of their own length.
        let later_frames = self.speed.longest(self.backlog.given_after(answer.through));
        let silence = self.arrivals.longest_silence(answer.sent_at, answer.answered_at);
        let silence = silence.saturating_sub(later_frames);
        let held = self.backlog.bytes();
        let was_priced_at = self.speed.longest(held);
        let was_proven = self.speed.least_bitrate();
        let is_believed = self.speed.record(answer, silence);
        let proven = self.speed.least_bitrate();
        if proven > was_proven {
            debug!("answers have proved {proven:.0} bit/s by our own clock; bursts may grow");
        } else if proven < was_proven {
            debug!("the port seems slower than it was; bursts are cut for {proven:.0} bit/s");
        }
        // Only a measurement makes the frames in the TNC count for longer. A late answer is usually
        // a false alarm, and would hold back every answer of ours for minutes.
        if let Some(measured) = self.speed.estimate() {
            self.backlog.lengthen((measured.byte * held as u32).saturating_sub(was_priced_at));
        }
        let is_possible = self.backlog.can_have_sent(answer.through, &self.speed, now);
        if is_believed && is_possible {
            self.backlog.confirm(answer.through, &self.speed, now);
        } else if !is_possible {
            // A program on our own TNC, as through a KISS hub, answers before the frames are on
            // the air. Its answer then waits behind them.
            self.backlog.add(Cargo::Burst, answer.answer_bytes, None, &self.speed, now);
        }
        is_possible
    }

    pub fn handle_heard(&mut self, traffic: Traffic, now: Instant) {
        let Traffic { envelope, body, packet, is_from_us, is_to_us, .. } = traffic;
        // Some TNCs echo what they send, which says nothing about the channel.
        if is_from_us && !traffic.is_repeated {
            return;
        }
        let before = self.neighbours;
        self.neighbours.note(now, packet, body.len(), !is_from_us && !is_to_us);
        if is_to_us && self.neighbours.in_burst {
            self.note_work(now);
        }
        let reply_time = match packet {
            Some(Packet::Data(data)) if is_to_us => self.arrivals.reply_time(data, now),
            _ => None,
        };
        reply_time.into_iter().for_each(|time| self.speed.note_reply(time));
        let frame = ChannelFrame {
            destination: Some(envelope.destination),
            bytes: envelope.address_overhead() + body.len(),
            in_burst: self.neighbours.in_burst,
            is_our_own: is_from_us,
            is_invited: is_to_us
                && !before.has_more_to_follow
                && !envelope.via.is_under_way()
                && packet
                    .is_some_and(|it| !matches!(it, Packet::Knock(_) | Packet::Damaged { .. }))
                && (self.net.has_invited(envelope.source) || reply_time.is_some()),
            may_be_fixed: self.may_be_fixed(traffic, now),
            previous_at: before.last_frame,
            follows_burst: before.in_burst,
        };
        let bursting = frame.in_burst.then_some(envelope.source);
        if let Some(byte) = self.arrivals.note(bursting, frame.bytes, now) {
            self.speed.note_heard_byte(byte);
        }
        let is_announced = self.arrivals.is_announced(packet);
        if let Some(Packet::Knock(Knock { frame_time: Some(time), .. })) =
            packet.filter(|_| is_to_us)
        {
            self.speed.note_told_frame(*time, frame.bytes);
        }
        if let Some(previous) = before.last_frame {
            if is_announced {
                self.speed.note_short_frame(now - previous, frame.bytes);
            }
            let is_lone_call = !frame.may_be_fixed && packet.is_some_and(Packet::is_call);
            self.speed.note_spacing(now - previous, frame.bytes, is_lone_call);
        }
        self.backlog.note_heard(frame, &self.speed, now);
        if let Some(packet) = packet.filter(|_| !is_from_us) {
            if is_to_us || matches!(packet, Packet::Grant(_)) {
                let airtime = self.speed.likely_frame(frame.bytes);
                let surroundings = Surroundings {
                    is_crowded: self.neighbours.has_rivals(now) || self.net.line_length() > 1,
                    is_slow: self.speed.longest_short_frame() >= SLOW_FRAME,
                };
                self.recovery.note_heard(envelope.source, packet, airtime, surroundings, now);
                self.mend(traffic, now);
            }
            let wait = self.recovery.wait_for(envelope.source);
            let sighting = Sighting { envelope, packet, bytes: frame.bytes, is_to_us, wait };
            let is_hidden = self.neighbours.hidden_station().is_some();
            self.net.handle_heard(sighting, is_hidden, &self.speed, now);
        }
        for (_, lull) in &mut self.lulls {
            lull.note_traffic(&self.neighbours, &mut self.chance, now);
        }
    }

    /// Between two stations, a call follows a pause, and a long frame takes about as long on any kind of modem.
    fn may_be_fixed(&self, Traffic { body, packet, is_to_us, .. }: Traffic, now: Instant) -> bool {
        let is_short = body.len() < speed::FULL_FRAME / 2;
        self.net.is_hub()
            || self.neighbours.has_rivals(now)
            || (is_to_us && is_short && !packet.is_some_and(Packet::is_call))
    }

    /// Notes a frame of `bytes` that is not AX.25. The TNC has waited for it as for any other.
    pub fn handle_unreadable(&mut self, bytes: usize, now: Instant) {
        let before = self.neighbours;
        self.neighbours.note(now, None, bytes, false);
        self.arrivals.note(None, bytes, now);
        let frame = ChannelFrame {
            destination: None,
            bytes,
            in_burst: self.neighbours.in_burst,
            is_our_own: false,
            is_invited: false,
            may_be_fixed: false,
            previous_at: before.last_frame,
            follows_burst: before.in_burst,
        };
        self.backlog.note_heard(frame, &self.speed, now);
    }

    /// Notes a command that the TNC is given, which may set what a key-up costs.
    pub fn handle_command(&mut self, command: &KissFrame) {
        self.speed.note_command(command);
    }

    pub fn set_condition(&mut self, condition: Condition, now: Instant) {
        if condition == self.condition {
            return;
        }
        self.condition = condition;
        self.condition_since = now;
        if condition != Condition::Ready {
            // Frames that waited for the TNC to come back would lengthen a later transmission.
            let unwritten = std::mem::take(&mut self.released);
            if let Some(identity) = &mut self.identity {
                unwritten.iter().for_each(|outgoing| identity.note_unwritten(&outgoing.frame, now));
            }
            self.drop_frames(unwritten, self.drop_reason());
        }
    }

    /// The next frame to write. Call it only when the TNC can be written to at once.
    pub fn poll_frame(&mut self, now: Instant) -> Option<TaggedFrame<T>> {
        let outgoing = self.released.pop_front()?;
        if outgoing.frame.is_transmitted() {
            self.backlog.note_writing(outgoing.frame.payload().len(), &self.speed, now);
        }
        Some(outgoing)
    }

    pub fn has_frame(&self) -> bool {
        !self.released.is_empty()
    }

    pub fn poll_dropped(&mut self) -> Option<(T, DropReason)> {
        self.dropped.pop_front()
    }

    pub fn poll_grant(&mut self) -> Option<(TurnId, Grant)> {
        self.grants.pop_front()
    }

    /// The one way to the TNC, which enters a frame in the backlog and charges the duty cycle.
    fn release(
        &mut self,
        outgoing: TaggedFrame<T>,
        class: Class,
        cargo: Cargo,
        now: Instant,
    ) -> Sent {
        let length = air_bytes(outgoing.frame.payload());
        let bytes = self.speed.weight(length);
        let needs_keyup = self.backlog.is_idle(&self.speed, now);
        let keyup = if needs_keyup { self.speed.likely_keyup() } else { Duration::ZERO };
        if let Some(duty_cycle) = &mut self.duty_cycle {
            duty_cycle.charge(keyup + self.speed.charged_byte() * bytes as u32, now);
        }
        self.line.note_use(class, keyup + self.speed.likely_byte() * bytes as u32);
        self.arrivals.note_transmission();
        self.net.note_sent(length, now);
        if let Some(identity) = &mut self.identity {
            identity.note_released(&outgoing.frame, now);
        }
        let source = Envelope::parse(outgoing.frame.payload()).ok().map(|(it, _)| it.source);
        let mark = self.backlog.add(cargo, bytes, source, &self.speed, now);
        self.released.push_back(outgoing);
        Sent { mark, bytes: length }
    }

    /// Why a frame is lost that cannot go in the present condition.
    fn drop_reason(&self) -> DropReason {
        if self.condition == Condition::Stopped { DropReason::Stopped } else { DropReason::TncAway }
    }

    fn drop_frames(
        &mut self,
        frames: impl IntoIterator<Item = TaggedFrame<T>>,
        reason: DropReason,
    ) {
        self.dropped.extend(frames.into_iter().map(|outgoing| (outgoing.tag, reason)));
    }
}

/// Forgets the station that was `last_used` longest ago, if `station` would be one too many.
fn make_room<V>(
    known: &mut HashMap<Callsign, V>,
    station: Callsign,
    last_used: impl Fn(&V) -> Instant,
) {
    if known.len() >= MAX_STATIONS
        && !known.contains_key(&station)
        && let Some((_, oldest)) = known.iter().map(|(&it, value)| (last_used(value), it)).min()
    {
        known.remove(&oldest);
    }
}
