//! What the stations on one port share: the routes of their packets, and who has been overheard.

use super::{
    namesakes::Namesakes,
    overheard::{Flaw, Overheard},
    routes::{Heard, Routes},
};
use crate::{
    actors::{
        link::{Arrival, Link, Port, Tap},
        lock, now,
    },
    codec::files::parcel::Relays,
    codec::{
        ax25::{Envelope, Frame, callsign::Callsign},
        files::{framing::Framing, packet::Packet},
        kiss::KissFrame,
        text::is_plain_text,
    },
    protocol::transmitter::Traffic,
};
use std::{
    fmt,
    path::Path,
    sync::{Arc, Mutex, MutexGuard, OnceLock},
};
use tracing::{debug, info};

/// A file that has just been saved.
pub(crate) struct NewFile<'a> {
    pub path: &'a Path,
    /// The station that has originated it.
    pub from: Callsign,
    pub through: Relays,
    /// Where the version that had this path is now.
    pub older: Option<&'a Path>,
}

/// It runs within a transfer's task, so it must not block.
type SaveHook = Box<dyn Fn(NewFile) + Send + Sync>;

#[derive(Default)]
pub(crate) struct ChannelState {
    overheard: Mutex<Overheard>,
    namesakes: Mutex<Namesakes>,
    pub routes: Arc<Routes>,
    /// For every file that a transfer on this port saves, be it sent unasked, uploaded or fetched.
    pub on_saved: OnceLock<SaveHook>,
}

impl Link {
    pub(crate) fn channel(&self) -> Arc<ChannelState> {
        self.port().tap(ChannelState::default)
    }
}

impl ChannelState {
    pub(super) fn overheard(&self) -> MutexGuard<'_, Overheard> {
        lock(&self.overheard)
    }

    pub(super) fn namesakes(&self) -> MutexGuard<'_, Namesakes> {
        lock(&self.namesakes)
    }

    /// Logs that `caller` gets no answer, and why, unless the same `subject` was logged for that caller lately.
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

    /// Logs a call that may be meant for us but reaches no listener: an unwanted broadcast, or a call to another SSID.
    fn explain_if_missed(&self, envelope: &Envelope, packet: &Packet, to_us: bool) {
        let caller = envelope.source;
        let called = envelope.destination;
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
}

impl Tap for ChannelState {
    fn handle_frame(&self, &Arrival { frame, traffic, framing, is_stopped }: &Arrival) {
        let Traffic { envelope, packet, is_from_us, is_to_us, .. } = traffic;
        let at = now();
        self.namesakes().note_heard(traffic, at);
        if !is_from_us {
            let flaw = match packet {
                _ if !is_to_us => None,
                Some(&Packet::Damaged { len }) => Some(Flaw::Theirs { len }),
                Some(&Packet::Garbled { len }) => Some(Flaw::Ours { len: len.into() }),
                Some(_) => None,
                None => Frame::from_bytes(frame.clone())
                    .ok()
                    .filter(|it| !is_plain_text(&it.info))
                    .map(|it| Flaw::Theirs { len: it.info.len() }),
            };
            self.overheard().note(envelope.source, flaw, at);
        }
        let Some(packet) = packet else { return };
        if !is_from_us {
            self.explain_if_missed(envelope, packet, is_to_us);
        }
        if let Packet::Data(data) = packet
            && !is_from_us
        {
            self.routes.overhear(envelope, data, at);
        }
        if matches!(packet, Packet::Knock(_) | Packet::Grant(_)) {
            return debug!("heard {envelope} {packet}");
        }
        // While the operator has stopped all transmitting, a packet for us cannot be answered.
        // So it is not acted on either. A broadcast needs no answer.
        let may_answer = is_to_us && !is_stopped;
        if !may_answer && !packet.is_broadcast() {
            return;
        }
        debug!("heard {envelope} {packet}");
        // A companion is a plain copy of a checked offer, for stations of version 1. We act only on the checked one.
        if framing != Framing::Companion {
            let heard = Heard { envelope: envelope.clone(), packet: packet.clone(), framing, at };
            self.routes.deliver(heard);
        }
    }

    fn handle_sent(&self, frame: &[u8]) {
        self.namesakes().note_sent(frame, now());
    }

    fn handle_other_port(&self, kiss: &KissFrame, ours: &Port) {
        let Ok(Frame { envelope, info, .. }) = Frame::from_bytes(kiss.payload().clone()) else {
            return;
        };
        let port = kiss.port();
        self.overheard().other_port = Some(port);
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
