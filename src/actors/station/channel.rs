//! What the stations on one link share: their view of the radio channel, and their turns on it.

use super::{
    activity::Activity,
    overheard::Overheard,
    routes::{Heard, Routes},
    turns::Turns,
};
use crate::{
    actors::{
        link::{Link, Tap},
        lock, now,
    },
    codec::{
        ax25::{Envelope, Frame, NO_LAYER_3, callsign::Callsign},
        files::{framing::Framing, packet::Packet},
        kiss::KissFrame,
    },
    protocol::Tick,
};
use std::{
    fmt,
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicBool, Ordering},
    },
};
use tracing::{debug, info};

/// Reads each frame once, notes what it says about the channel, and routes the packet in it.
#[derive(Default)]
pub(crate) struct ChannelState {
    kiss_port: u8,
    muted: Arc<AtomicBool>,
    activity: Mutex<Activity>,
    overheard: Mutex<Overheard>,
    pub routes: Arc<Routes>,
    pub turns: Turns,
}

impl Link {
    pub(crate) fn channel(&self) -> Arc<ChannelState> {
        self.tap(|| ChannelState {
            kiss_port: self.kiss_port(),
            muted: Arc::clone(self.muted()),
            ..ChannelState::default()
        })
    }
}

impl Tap for ChannelState {
    fn handle_frame(&self, frame: &KissFrame) {
        if frame.port() == self.kiss_port { self.route(frame) } else { self.note_other_port(frame) }
    }
}

impl ChannelState {
    pub fn activity(&self) -> Activity {
        *lock(&self.activity)
    }

    /// The time and the latest traffic, for a state machine whose timer has fired.
    pub fn tick(&self) -> Tick {
        let activity = self.activity();
        Tick { now: now(), traffic: activity.last_frame, in_burst: activity.in_burst }
    }

    pub(super) fn overheard(&self) -> MutexGuard<'_, Overheard> {
        lock(&self.overheard)
    }

    /// Tells the operator, unless that was done lately, that `caller` gets no answer and why.
    /// `subject` tells one reason from another.
    pub fn explain_ignoring(
        &self,
        caller: Callsign,
        subject: &'static str,
        reason: fmt::Arguments,
    ) {
        if self.overheard().is_news(caller, subject, now()) {
            info!("ignoring {subject} from {caller}: {reason}");
        }
    }

    fn route(&self, kiss: &KissFrame) {
        let at = now();
        let Ok((envelope, rest)) = Envelope::parse(kiss.payload()) else { return };
        let decoded = match Frame::from_bytes(kiss.payload().clone()) {
            Ok(Frame { pid: NO_LAYER_3, info, .. }) => Packet::decode(&envelope, &info),
            _ => None,
        };
        let packet = decoded.as_ref().map(|(packet, _)| packet);
        let (from_us, to_us) =
            (self.routes.is_local(envelope.source), self.routes.is_local(envelope.destination));
        // Some TNCs echo what they send, which says nothing about the channel.
        if !from_us || envelope.via.passed() > 0 {
            lock(&self.activity).note(at, packet, rest.len(), !from_us && !to_us);
        }
        if !from_us {
            let damaged = to_us && matches!(packet, Some(Packet::Damaged { .. }));
            self.overheard().note(envelope.source, damaged, at);
            packet.into_iter().for_each(|packet| self.explain_if_missed(&envelope, packet, to_us));
        }
        // A station that may not answer must not act either.
        let may_answer = to_us && !self.muted.load(Ordering::Relaxed);
        let wanted = decoded.filter(|(packet, _)| may_answer || packet.is_broadcast());
        let Some((packet, framing)) = wanted else { return };
        debug!("heard {envelope} {packet}");
        // A companion is for stations that cannot read the checked offer beside it.
        if framing != Framing::Companion {
            self.routes.deliver(Heard { envelope, packet, framing, at });
        }
    }

    /// Mentions a call that may be meant for us, and that no task here will see.
    fn explain_if_missed(&self, envelope: &Envelope, packet: &Packet, to_us: bool) {
        let (caller, called) = (envelope.source, envelope.destination);
        if packet.is_broadcast() {
            if packet.is_call() && self.routes.ignores_broadcasts() {
                self.explain_ignoring(
                    caller,
                    "a broadcast",
                    format_args!("`receive --accept-broadcast` would take it"),
                );
            }
        } else if !to_us
            && packet.is_call()
            && let Some(ours) = self.routes.listening_namesake(called)
        {
            self.explain_ignoring(
                caller,
                "a call",
                format_args!("it is for {called}, and this station is {ours}"),
            );
        }
    }

    fn note_other_port(&self, kiss: &KissFrame) {
        let (port, Ok(Frame { envelope, info, .. })) =
            (kiss.port(), Frame::from_bytes(kiss.payload().clone()))
        else {
            return;
        };
        self.overheard().other_port = Some((port, now()));
        let is_call =
            || Packet::decode(&envelope, &info).is_some_and(|(packet, _)| packet.is_call());
        if self.routes.is_local(envelope.destination) && is_call() {
            let reason = format_args!(
                "it comes on the TNC's port {port}, which --kiss-port {port} would listen to"
            );
            self.explain_ignoring(envelope.source, "a call on another port", reason);
        }
    }
}
