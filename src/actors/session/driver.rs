//! Running a sending state machine: its turns, its timers and its packets.

use super::{Session, payload::Payload};
use crate::{
    actors::{
        Offloaded, link::Lane, now, routes::Heard, signing::Signer, sleep_until,
        transfer::TransferError, turns,
    },
    codec::{packet::Packet, proof::Subject},
    protocol::{Event, Sending, Transmit, TurnNeed},
    telemetry::{self, Repeat},
};
use futures::future::OptionFuture;
use std::{io, iter, time::Duration};
use tokio::time::timeout_at;

/// How long a digipeater may take to repeat an answer.
const COPY_WAIT: Duration = Duration::from_secs(3);

pub(super) struct Driver<'a> {
    pub session: &'a mut Session,
    pub payload: Offloaded<Payload>,
    pub max_keyup: Duration,
    pub signer: Signer,
    pub subject: Subject<'a>,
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
            iter::from_fn(|| machine.poll_event()).for_each(count);
            if let Some(at) = machine.ending() {
                self.session.outlet.link.turns().note_data(at);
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
                           heard = self.session.recv() => for heard in self.last_copies(heard?).await? {
                               if let Some(challenge) = heard.packet.challenge() {
            self.signer.answer(&self.session.outlet, self.session.mailbox.id, challenge, self.subject).await?; }
            machine.handle_packet(&heard.packet, heard.at);
                           },
                           Some(granted) = OptionFuture::from(queued.as_mut()) => {
                               machine.handle_turn(self.max_keyup / granted.shares, now());
                               (queued, turn) = (None, Some(granted));
                           }
                           () = sleep_until(machine.poll_timeout()) => machine.handle_timeout(self.session.outlet.tick()),
                       }
        }
    }

    /// An answer that is overheard on its way to a digipeater will be repeated, and a burst would
    /// run into that. Returns what was heard from the furthest point of the way.
    async fn last_copies(&mut self, first: Heard) -> Result<Vec<Heard>, TransferError> {
        let (passed, hops) =
            (|heard: &Heard| heard.envelope.via.passed(), self.session.outlet.via().len());
        let until = now() + COPY_WAIT * hops.saturating_sub(passed(&first)) as u32;
        let mut copies = vec![first];
        while copies.iter().all(|copy| passed(copy) < hops)
            && let Ok(heard) = timeout_at(until.into(), self.session.recv()).await
        {
            let heard = heard?;
            copies.retain(|copy| passed(copy) == passed(&heard));
            copies.push(heard);
        }
        Ok(copies)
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

        Ok(())
    }
}

fn count(event: Event) {
    match event {
        Event::RepeatedOpening => telemetry::repeat(Repeat::Opening),
        Event::RepeatedData => telemetry::repeat(Repeat::Data),
        Event::Polled => telemetry::repeat(Repeat::Poll),
        Event::Turnaround(time) => telemetry::turnaround(time),
    }
}
