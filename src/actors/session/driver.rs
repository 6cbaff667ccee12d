//! Running a sending state machine: its turns, its timers and its packets.

use super::{Session, payload::Payload};
use crate::{
    actors::{Offloaded, link::Lane, now, sleep_until, transfer::TransferError, turns},
    codec::packet::Packet,
    protocol::{Sending, Transmit, TurnNeed},
};
use futures::future::OptionFuture;
use std::{io, iter, time::Duration};

pub(super) struct Driver<'a> {
    pub session: &'a mut Session,
    pub payload: Offloaded<Payload>,
    pub max_keyup: Duration,
}

impl Driver<'_> {
    /// Runs a state machine to its outcome.
    pub async fn drive<M: Sending>(
        &mut self,
        machine: &mut M,
    ) -> Result<M::Outcome, TransferError> {
        let (mut queued, mut turn) = (None, None);
        loop {
            self.transmit(iter::from_fn(|| machine.poll_transmit()).collect()).await?;
            self.session.reporter.set_share(machine.progress());
            if machine.is_ending() {
                self.session.reporter.cues.ending.cancel();
            }
            if let Some(outcome) = machine.poll_outcome() {
                return outcome.map_err(|failure| self.session.error(failure));
            }
            match machine.turn_need() {
                TurnNeed::None => (queued, turn) = (None, None),
                TurnNeed::Wanted { gap } => {
                    drop(turn.take());
                    queued.get_or_insert_with(|| {
                        Box::pin(turns::take(self.session.outlet.link.clone(), gap))
                    });
                }
                TurnNeed::Held => {}
            }
            tokio::select! {
                biased;
                heard = self.session.recv() => {
                    let heard = heard?;
                    machine.handle_packet(&heard.packet, heard.at);
                }
                Some(granted) = OptionFuture::from(queued.as_mut()) => {
                    machine.handle_turn(self.max_keyup / granted.shares, now());
                    (queued, turn) = (None, Some(granted));
                }
                () = sleep_until(machine.poll_timeout()) => machine.handle_timeout(self.session.outlet.tick()),
            }
        }
    }

    async fn transmit(&self, transmits: Vec<Transmit>) -> io::Result<()> {
        let outlet = &self.session.outlet;
        if transmits.iter().all(|transmit| matches!(transmit, Transmit::Packet(_))) {
            for transmit in &transmits {
                if let Transmit::Packet(packet) = transmit {
                    outlet.send(Lane::Control, packet).await;
                }
            }
            return Ok(());
        }
        let render =
            |payload: &mut Payload| transmits.into_iter().map(|t| payload.render(t)).collect();
        let packets: io::Result<Vec<Packet>> = self.payload.with(render).await;
        for packet in &packets? {
            outlet.send(Lane::Bulk, packet).await;
        }
        outlet.link.turns().note_data();
        Ok(())
    }
}
