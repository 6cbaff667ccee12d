//! Running a sending state machine: its turns, its timers and its packets.

use super::{Session, payload::Payload};
use crate::{
    actors::{
        Offloaded,
        files::{signing::Signer, transfer::TransferError},
        link::{Lane, Link},
        now, sleep_until,
        station::{
            access::{self, Turn},
            explain,
            routes::Heard,
            turns::Ticket,
        },
    },
    codec::files::{fast::Body, packet::Packet, proof::Subject},
    protocol::{Event, Sending, Transmit, TurnNeed},
    telemetry::{self, Repeat},
};
use bytes::Bytes;
use futures::{
    FutureExt,
    future::{BoxFuture, OptionFuture},
};
use std::{
    io, iter,
    time::{Duration, Instant},
};
use tokio::time::timeout_at;

/// How long a digipeater may take to repeat an answer.
const COPY_WAIT: Duration = Duration::from_secs(3);

pub(super) struct Driver<'a> {
    pub session: &'a mut Session,
    pub payload: Offloaded<Payload>,
    pub max_keyup: Duration,
    pub signer: Signer,
    pub subject: Subject<'a>,
    /// That of the file or part under way, and what the receiver's last answer to that has carried.
    pub nonce: u16,
    pub note: Bytes,
    /// Whether nothing is to follow it, so that the next transfer may queue up behind it.
    pub is_last: bool,
}

/// Where one state machine stands with the transmitter.
#[derive(Default)]
struct Access {
    awaited: Option<BoxFuture<'static, Turn>>,
    current: Option<Turn>,
    /// The ticket of the machine's latest turn.
    ticket: Option<Ticket>,
}

impl Access {
    fn update_for(&mut self, need: TurnNeed, link: &Link, max_keyup: Duration) {
        match need {
            TurnNeed::None => (self.awaited, self.current) = (None, None),
            TurnNeed::Wanted(request) => {
                self.current = None;
                self.awaited
                    .get_or_insert_with(|| access::take(link.clone(), request, max_keyup).boxed());
            }
            TurnNeed::Held => {}
        }
    }

    fn begin(&mut self, turn: Turn, machine: &mut impl Sending) {
        machine.handle_turn(turn.grant, now());
        *self = Self { awaited: None, ticket: Some(turn.ticket), current: Some(turn) };
    }
}

impl Driver<'_> {
    /// Runs a state machine to its outcome.
    pub async fn drive<M: Sending>(
        &mut self,
        machine: &mut M,
    ) -> Result<M::Outcome, TransferError> {
        let (mut access, mut silent_since) = (Access::default(), now());
        loop {
            self.transmit(machine).await?;
            self.report(machine, access.ticket, silent_since);
            if let Some(outcome) = machine.poll_outcome() {
                return outcome.map_err(|failure| self.session.error(failure));
            }
            access.update_for(machine.turn_need(), &self.session.outlet.link, self.max_keyup);
            tokio::select! {
                biased;
                heard = self.session.recv() => silent_since = self.handle_heard(heard?, machine).await?,
                Some(turn) = OptionFuture::from(access.awaited.as_mut()) => access.begin(turn, machine),
                () = sleep_until(machine.poll_timeout()) => self.handle_timeout(machine),
            }
        }
    }

    /// Passes on what the machine has to tell the operator, the metrics and the other sessions.
    fn report(
        &mut self,
        machine: &mut impl Sending,
        ticket: Option<Ticket>,
        silent_since: Instant,
    ) {
        let Session { outlet, reporter, .. } = &mut *self.session;
        reporter.set_shares(machine.progress(), machine.in_flight());
        if let Some(load) = machine.load() {
            outlet.link.note_byte_time(load.charged_byte);
            ticket
                .into_iter()
                .for_each(|ticket| outlet.link.channel().turns.note_load(ticket, load));
        }
        if let Some(at) = machine.last_burst_ends_at() {
            outlet.link.channel().turns.note_data(at);
            if self.is_last {
                reporter.milestones.last_burst_queued.cancel();
            }
        }
        while let Some(event) = machine.poll_event() {
            match event {
                Event::RepeatedOpening => telemetry::repeat(Repeat::Opening),
                Event::RepeatedData => telemetry::repeat(Repeat::Data),
                Event::Polled => telemetry::repeat(Repeat::Poll),
                Event::Turnaround(time) => telemetry::turnaround(time),
                Event::Unanswered { tries } => {
                    explain::unanswered(&outlet.link, outlet.peer(), tries, silent_since)
                }
                Event::Learnt { lesson, frame_time } => {
                    explain::lesson(outlet.peer(), lesson, frame_time)
                }
            }
        }
    }

    fn handle_timeout(&self, machine: &mut impl Sending) {
        self.note_neighbours(machine);
        machine.handle_timeout(self.session.outlet.tick());
    }

    fn note_neighbours(&self, machine: &mut impl Sending) {
        if let Some(heard) = self.session.outlet.link.channel().activity().last_foreign {
            machine.handle_neighbour(heard);
        }
    }

    /// Gives the machine what was heard. Returns when the other station's silence starts: just
    /// after now, so that this frame does not count as heard during it.
    async fn handle_heard(
        &mut self,
        first: Heard,
        machine: &mut impl Sending,
    ) -> Result<Instant, TransferError> {
        self.note_neighbours(machine);
        for heard in self.last_copies(first).await? {
            self.signer.answer(&self.session.outlet, &heard, self.subject).await?;
            if let Packet::Fast(_, Body::Done { nonce, note, .. }) = &heard.packet
                && *nonce == self.nonce
            {
                self.note = note.clone();
            }
            machine.handle_packet(&heard.packet, heard.framing, heard.at);
        }
        Ok(now() + Duration::from_nanos(1))
    }

    /// An answer that is overheard on its way to a digipeater will be repeated, and a burst would
    /// run into that. Returns what was heard from the furthest point of the path.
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

    async fn transmit(&self, machine: &mut impl Sending) -> Result<(), TransferError> {
        let transmits: Vec<_> = iter::from_fn(|| machine.poll_transmit()).collect();
        if transmits.iter().any(Transmit::carries_file_data) {
            return Ok(self.transmit_burst(transmits, machine).await?);
        }
        let Session { outlet, reporter, .. } = &*self.session;
        for transmit in &transmits {
            // Repeats that piled up behind the duty cycle would only use it up.
            let budget = outlet.link.await_budget(Duration::ZERO);
            reporter.cancel.run_until_cancelled(budget).await.ok_or(TransferError::Cancelled)?;
            match transmit {
                Transmit::Announcement(packet, framing) => {
                    outlet.send_as(Lane::Control, packet, *framing).await
                }
                Transmit::Packet(packet) => outlet.send(Lane::Control, packet).await,
                _ => {}
            }
        }
        Ok(())
    }

    async fn transmit_burst(
        &self,
        transmits: Vec<Transmit>,
        machine: &mut impl Sending,
    ) -> io::Result<()> {
        let outlet = &self.session.outlet;
        let render =
            |payload: &mut Payload| transmits.into_iter().map(|t| payload.render(t)).collect();
        let packets: io::Result<Vec<Packet>> = self.payload.with(render).await;
        for packet in &packets? {
            machine.handle_sent(packet);
            // Frames that waited for the TNC to come back would lengthen a later transmission.
            match outlet.link.is_up() {
                true => outlet.send(Lane::Bulk, packet).await,
                false => outlet.link.forgo(Lane::Bulk),
            }
        }
        Ok(())
    }
}
