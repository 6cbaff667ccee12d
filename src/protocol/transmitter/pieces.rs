//! Between the line and the [segmenter](super::segmenter): sending pieces, and reporting a garbled packet.

use super::{
    AnswerTopic, TaggedFrame, TopicKind, Traffic, Transmitter,
    backlog::Cargo,
    request::{Class, Confirmation, Mark, Sent, Trust},
    segmenter::Parcel,
    speed::air_bytes,
};
use crate::codec::{
    ax25::{Envelope, Frame, NO_LAYER_3, Role, callsign::Callsign},
    files::{
        framing::Framing,
        packet::Packet,
        piece::{LEAST_FRAME, Piece},
    },
    kiss::KissFrame,
};
use bytes::Bytes;
use std::time::{Duration, Instant};
use tracing::debug;

impl<T> TaggedFrame<T> {
    /// The packet of ours that it carries, if it does.
    pub(super) fn parcel(&self) -> Option<Parcel> {
        let frame = self.frame.payload().clone();
        let Frame { envelope, pid: NO_LAYER_3, info, .. } =
            Frame::from_bytes(frame.clone()).ok()?
        else {
            return None;
        };
        let (packet, framing) = Packet::decode(&envelope, &info)?;
        Some(Parcel { frame, envelope, info, packet, framing })
    }
}

fn frame_of(port: u8, envelope: &Envelope, packet: &Packet) -> KissFrame {
    let info = packet.encode(envelope, Framing::Checked);
    KissFrame::data(port, Frame::new(envelope.clone(), info).to_bytes())
}

impl<T: Default> Transmitter<T> {
    /// From now on, no information field to `station` is to be longer than `paclen`, if it reads pieces.
    pub fn keep_to(&mut self, station: Callsign, paclen: usize, now: Instant) {
        self.segmenter.keep_to(station, paclen, now);
    }

    pub fn reads_pieces(&self, station: Callsign, now: Instant) -> bool {
        self.segmenter.reads_pieces(station, now)
    }

    /// Keeps a piece that has been heard, and returns the information of the packet that it completes.
    pub fn gather(
        &mut self,
        envelope: &Envelope,
        piece: &Piece,
        is_to_us: bool,
        now: Instant,
    ) -> Option<Bytes> {
        if is_to_us {
            self.segmenter.note_heard(envelope.source, &Packet::Piece(piece.clone()), now);
        }
        self.segmenter.gather(envelope, piece)
    }

    /// Gives the TNC a frame that carries a packet of ours, in pieces if its path needs that. Those that the
    /// transmission has no room for join the line.
    pub(super) fn release_packet(
        &mut self,
        outgoing: TaggedFrame<T>,
        class: Class,
        cargo: Cargo,
        now: Instant,
    ) -> Sent {
        let Some(parcel) = outgoing.parcel() else {
            return self.release(outgoing, class, cargo, now);
        };
        let Parcel { envelope, packet, .. } = &parcel;
        let start = self.backlog.idle_at().max(now);
        self.recovery.note_sent(envelope, packet, cargo == Cargo::Repeat, start);
        if let Packet::Status(status) = packet {
            self.arrivals.note_status(status, now);
        }
        let may_guess = !self.neighbours.is_crowded(now) && !self.net.is_hub();
        let Some(pieces) = self.segmenter.split(&parcel, may_guess, now) else {
            return self.release(outgoing, class, cargo, now);
        };
        debug!("that goes in {} pieces", pieces.len());
        let mut sent = Sent { bytes: air_bytes(&parcel.frame), ..Sent::default() };
        let (port, mut tag) = (outgoing.frame.port(), Some(outgoing.tag));
        let mut has_room = true;
        for (place, piece) in (0..).zip(pieces) {
            let Piece { mark, index, last, .. } = piece;
            // The packet counts as written when its last piece is.
            let tag = tag.take_if(|_| place == last).unwrap_or_default();
            let outgoing =
                TaggedFrame { frame: frame_of(port, envelope, &Packet::Piece(piece)), tag };
            // A grant's times count from its end, so none of it can wait.
            has_room &= place == 0
                || matches!(packet, Packet::Grant(_))
                || self.obstacle_to_short(self.weight_of(&outgoing), now).is_none();
            if has_room {
                sent.mark = self.release(outgoing, class, cargo, now).mark;
            } else {
                let (from, to) = (envelope.source, envelope.destination);
                self.answer(
                    AnswerTopic { from, to, kind: TopicKind::Piece { mark, index } },
                    vec![outgoing],
                    now,
                );
            }
        }
        sent
    }

    /// Tells the sender of a damaged packet how much of it has come, and sends again what has been reported as cut.
    pub(super) fn mend(&mut self, traffic: Traffic, now: Instant) {
        let Traffic { port, envelope, body, packet: Some(packet), .. } = traffic else { return };
        let is_classic_only = self.net.is_off();
        if envelope.via.is_under_way() || is_classic_only {
            return;
        }
        let frame = if let Some(report) = report_of(packet, body)
            && self.segmenter.may_report(envelope.source, now)
        {
            let back = Envelope {
                via: envelope.via.reversed(),
                role: Role::BothClear,
                ..Envelope::new(envelope.destination, envelope.source)
            };
            frame_of(port, &back, &report)
        } else if let Some(cut) = self.segmenter.note_heard(envelope.source, packet, now) {
            // The pieces are longer than the whole, and at an unknown speed they would have to wait.
            let exchange = Confirmation {
                witnessed: cut.arrived,
                answer_bytes: envelope.address_overhead() + body.len(),
                hops: 1 + envelope.via.len() as u32,
                ..Confirmation::new(Trust::Hint, Mark::default(), cut.sent_at, now)
            };
            self.speed.record(&exchange, Duration::ZERO);
            KissFrame::data(port, cut.frame)
        } else {
            return;
        };
        let (from, to) = (envelope.destination, envelope.source);
        let topic = AnswerTopic { from, to, kind: TopicKind::Mending };
        self.answer(topic, vec![TaggedFrame { frame, tag: T::default() }], now);
    }
}

/// The report of `packet`, which `body` ends with, if it is damaged.
fn report_of(packet: &Packet, body: &[u8]) -> Option<Packet> {
    let &Packet::Damaged { len: len @ LEAST_FRAME.. } = packet else { return None };
    let info = &body[body.len().checked_sub(len)?..];
    Packet::is_worth_reporting(info).then_some(Packet::Garbled { len: len.try_into().ok()? })
}
