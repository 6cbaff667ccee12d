//! The receiving end of a transfer in parts: one receiver for the opening, and one for each part.
//!
//! Data packets do not say which part they belong to. So none is kept before its part's offer has
//! been heard, and the sender offers a part only once the one before it is done.

use super::Receiver;
use crate::{
    codec::files::{
        fast::{Body, layout::Placed},
        packet::Packet,
    },
    protocol::{Receiving, Stage, Tick},
};
use bytes::Bytes;
use std::time::Instant;
use tracing::debug;

#[derive(Debug)]
pub(crate) struct PartsReceiver {
    /// Answers repeats of the opening offer, and gathers nothing.
    opening: Receiver,
    opening_nonce: u16,
    /// The latest part, and its number.
    part: Option<(u32, Receiver)>,
    /// If set, [`Receiving::stage`] gives this in place of the current receiver's stage.
    interruption: Option<Stage>,
}

impl PartsReceiver {
    pub fn new(opening: Receiver, opening_nonce: u16) -> Self {
        Self { opening, opening_nonce, part: None, interruption: None }
    }

    /// Goes on from [`Stage::NextPart`]. The caller must then pass that stage's packet to `handle_packet`.
    pub fn begin_part(&mut self, number: u32, receiver: Receiver) {
        self.opening.note_part();
        self.part = Some((number, receiver));
        self.interruption = None;
    }

    /// The part has been dealt with, and this is the answer to it.
    pub fn answer(&mut self, answer: Bytes, now: Instant) {
        self.current_mut().set_note(answer);
        self.handle_saved(now);
    }

    /// The announced file is saved, so a repeat of the opening offer is answered as done.
    pub fn close_opening(&mut self) {
        self.opening.linger();
    }

    fn current_mut(&mut self) -> &mut Receiver {
        self.part.as_mut().map_or(&mut self.opening, |(_, receiver)| receiver)
    }

    fn current(&self) -> &Receiver {
        self.part.as_ref().map_or(&self.opening, |(_, receiver)| receiver)
    }

    fn handle_part_offer(&mut self, number: u32, nonce: u16, packet: &Packet, now: Instant) {
        match &mut self.part {
            _ if nonce != self.opening_nonce.wrapping_add(number as u16) => {
                debug!("ignoring a part of another transfer")
            }
            Some((current, receiver)) if *current == number => receiver.handle_packet(packet, now),
            Some((current, _)) if *current > number => {
                debug!("ignoring a late copy of part {number}")
            }
            _ => self.interruption = Some(Stage::NextPart(Box::new(packet.clone()))),
        }
    }
}

impl Receiving for PartsReceiver {
    type Piece = Placed;

    fn handle_packet(&mut self, packet: &Packet, now: Instant) {
        if let Some(offer) = packet.part_offer()
            && let Some(part) = offer.part
        {
            return self.handle_part_offer(part.number, offer.nonce, packet, now);
        }
        match (packet, &mut self.part) {
            (Packet::Classic(..) | Packet::Fast(_, Body::Offer { .. }), _) => {
                self.opening.handle_packet(packet, now);
                if let reverted @ Stage::Reverted(_) = self.opening.stage() {
                    self.interruption = Some(reverted.clone());
                }
            }
            (Packet::Fast(_, Body::Broadcast { .. }) | Packet::Data(_), None) => {}
            _ => self.current_mut().handle_packet(packet, now),
        }
    }

    fn handle_timeout(&mut self, tick: Tick) {
        self.current_mut().handle_timeout(tick);
    }

    fn handle_saved(&mut self, now: Instant) {
        self.current_mut().handle_saved(now);
    }

    fn restart_after_damage(&mut self, now: Instant) {
        self.current_mut().restart_after_damage(now);
    }

    fn poll_piece(&mut self) -> Option<Placed> {
        self.current_mut().poll_piece()
    }

    fn poll_transmit(&mut self) -> Option<Packet> {
        self.opening.poll_transmit().or_else(|| self.current_mut().poll_transmit())
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.current().poll_timeout()
    }

    fn stage(&self) -> &Stage {
        self.interruption.as_ref().unwrap_or(self.current().stage())
    }

    fn progress(&self) -> f64 {
        self.part.as_ref().map_or(0.0, |(_, receiver)| receiver.progress())
    }
}
