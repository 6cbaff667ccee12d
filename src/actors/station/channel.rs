//! What the stations on one port share: the routes of their packets, and who has been overheard.

use super::{
    overheard::Overheard,
    routes::{Heard, Routes},
};
use crate::{
    actors::{
        link::{Arrival, Link, Port, Tap},
        lock, now,
    },
    codec::{
        ax25::{Envelope, Frame, callsign::Callsign},
        files::{framing::Framing, packet::Packet},
        kiss::KissFrame,
    },
    protocol::transmitter::Traffic,
};
use std::{
    fmt,
    sync::{Arc, Mutex, MutexGuard},
};
use tracing::{debug, info};

#[derive(Default)]
pub(crate) struct ChannelState {
    overheard: Mutex<Overheard>,
    pub routes: Arc<Routes>,
}

impl Link {
    pub(crate) fn channel(&self) -> Arc<ChannelState> {
        self.port().tap(ChannelState::default)
    }
}

impl Tap for ChannelState {
    fn handle_frame(&self, arrival: &Arrival) {
        self.route(arrival);
    }

    fn handle_other_port(&self, frame: &KissFrame, port: &Port) {
        self.note_other_port(frame, port);
    }
}

impl ChannelState {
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

    fn route(&self, &Arrival { traffic, framing, is_stopped, .. }: &Arrival) {
        let Traffic { envelope, packet, is_from_us, is_to_us, .. } = traffic;
        let at = now();
        if !is_from_us {
            let damaged = is_to_us && matches!(packet, Some(Packet::Damaged { .. }));
            self.overheard().note(envelope.source, damaged, at);
        }
        let Some(packet) = packet else { return };
        if !is_from_us {
            self.explain_if_missed(envelope, packet, is_to_us);
        }
        // A station that may not answer must not act either.
        let may_answer = is_to_us && !is_stopped;
        if !may_answer && !packet.is_broadcast() {
            return;
        }
        debug!("heard {envelope} {packet}");
        // A companion is for stations that cannot read the checked offer beside it.
        if framing != Framing::Companion {
            let heard = Heard { envelope: envelope.clone(), packet: packet.clone(), framing, at };
            self.routes.deliver(heard);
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

    fn note_other_port(&self, kiss: &KissFrame, ours: &Port) {
        let (port, Ok(Frame { envelope, info, .. })) =
            (kiss.port(), Frame::from_bytes(kiss.payload().clone()))
        else {
            return;
        };
        self.overheard().other_port = Some((port, now()));
        let is_call =
            || Packet::decode(&envelope, &info).is_some_and(|(packet, _)| packet.is_call());
        if ours.is_local(envelope.destination) && is_call() {
            let reason = format_args!(
                "it comes on the TNC's port {port}, which --kiss-port {port} would listen to"
            );
            self.explain_ignoring(envelope.source, "a call on another port", reason);
        }
    }
}
