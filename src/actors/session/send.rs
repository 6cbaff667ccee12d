//! The sending session.

use super::{Outgoing, Outlet, SendOptions, Session, payload::Payload};
use crate::{
    actors::{
        Offloaded, blocking,
        link::Lane,
        now,
        routes::Side,
        sleep_until,
        station::Station,
        transfer::{Receipt, Transfer, TransferError},
        turns,
    },
    codec::{callsign::Callsign, classic::Body, packet::Packet},
    protocol::{Sending, Transmit, TurnNeed, classic, opening::Opening},
};
use futures::future::OptionFuture;
use std::{io, iter, time::Duration};

pub(in crate::actors) fn send(
    station: &Station,
    to: Callsign,
    file: Outgoing,
    options: &SendOptions,
) -> Transfer {
    let link = station.link();
    let id = options.file_id.unwrap_or_else(|| station.next_id());
    let (transfer, reporter) = Transfer::new(to, file.name(), link.stop_token());
    let session = Session {
        outlet: Outlet::new(station, to, options.via.clone()),
        mailbox: link.routes().claim((station.callsign(), to), id, Side::Sending),
        reporter,
    };
    link.spawn(run(session, file, options.clone()));
    transfer
}

async fn run(mut session: Session, file: Outgoing, options: SendOptions) {
    let (id, preparing) = (session.mailbox.id, options.clone());
    let prepare = blocking(move || Payload::prepare(file, id, &preparing));
    let payload = match session.reporter.cancel.run_until_cancelled(prepare).await {
        Some(Ok(_)) if session.mailbox.is_replaced() => {
            return session.reporter.finish(Err(TransferError::Replaced));
        }
        Some(Ok(payload)) => payload,
        Some(Err(error)) => return session.reporter.finish(Err(error)),
        None => return session.reporter.finish(Err(TransferError::Cancelled)),
    };
    let (began, size, last_seq) = (now(), payload.header.size, payload.header.last_seq);
    session.reporter.set_size(size);
    match transfer(&mut session, payload, &options).await {
        Ok(()) => {
            session.reporter.finish(Ok(Receipt::new(size, began, None)));
            linger(session, last_seq, options.patience().timeout * 3).await;
        }
        Err(error) => {
            session.abort(&error).await;
            session.reporter.finish(Err(error));
        }
    }
}

async fn transfer(
    session: &mut Session,
    payload: Payload,
    options: &SendOptions,
) -> Result<(), TransferError> {
    let terms = session.terms(options.patience());
    let (header, packet_len) = (payload.header.clone(), payload.chunks.packet_len());
    let last_seq = header.last_seq;
    let mut driver =
        Driver { session, payload: Offloaded::new(payload), max_keyup: options.max_keyup };

    let trip = driver.drive(Opening::new(terms, header, now())).await?;
    let window = options.window.map(u16::from);
    driver.drive(classic::Sender::new(terms, last_seq, packet_len, window, trip, now())).await
}

/// Repeats the farewell for a receiver that missed it.
async fn linger(mut session: Session, last_seq: u16, time: Duration) {
    let (id, until) = (session.mailbox.id, now() + time);
    while let Ok(Ok(heard)) = tokio::time::timeout_at(until.into(), session.recv()).await {
        if heard.packet == Packet::Classic(id, Body::Ack(last_seq)) {
            session.outlet.send(Lane::Control, &Packet::Classic(id, Body::Farewell)).await;
        }
    }
}

struct Driver<'a> {
    session: &'a mut Session,
    payload: Offloaded<Payload>,
    max_keyup: Duration,
}

impl Driver<'_> {
    /// Runs a state machine to its outcome.
    async fn drive<M: Sending>(&mut self, mut machine: M) -> Result<M::Outcome, TransferError> {
        let (mut queued, mut turn) = (None, None);
        loop {
            self.transmit(iter::from_fn(|| machine.poll_transmit()).collect()).await?;
            self.session.reporter.set_share(machine.progress());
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
        Ok(())
    }
}
