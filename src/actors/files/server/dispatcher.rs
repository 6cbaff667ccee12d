//! The actor that answers commands, and starts one session for each transfer.

use super::{
    ServeOptions,
    commands::{self, FollowUp, Upload},
    responses::Responses,
    unsigned::{UnsignedCommands, Verdict},
};
use crate::{
    actors::{
        blocking,
        files::{
            options::SendOptions,
            ping,
            session::Incoming,
            solicited::Solicited,
            stall::StallWatch,
            transfer::{Transfer, TransferError},
        },
        link::Lane,
        now, sleep_until,
        station::{
            Station,
            outlet::Outlet,
            routes::{Heard, Mailbox, Unrouted},
        },
    },
    codec::{
        ax25::callsign::Callsign,
        files::{
            classic::Body,
            command::{Command, Denial},
            file_id::FileId,
            framing::Framing,
            packet::Packet,
            proof::BAD_SIGNATURE,
        },
        text::Printable,
    },
    telemetry::{self, Answer, Direction, Verb},
};
use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};
use tokio::sync::mpsc;
use tokio_util::sync::DropGuard;
use tracing::{debug, info, warn};

/// How long a PUT holds its place without a header.
const HEADER_WAIT: Duration = Duration::from_secs(90);
/// How long a header is still taken after that.
const PERMIT_LIFE: Duration = Duration::from_secs(3600);

/// A station's one place among the concurrent transfers.
struct Slot {
    id: FileId,
    /// Tells this transfer's end from that of one it replaced.
    serial: u64,

    /// Until when a header is awaited.
    awaited: Option<Instant>,
    /// Stops an external program when the slot goes.
    program: Option<DropGuard>,
    /// That of an upload, whose sender has chosen how long it is waited for.
    upload: Option<StallWatch>,
}

/// The upload that a station may make.
#[derive(Clone)]
struct Permit {
    id: FileId,
    upload: Upload,
    expires: Instant,
}

/// Who carries a transfer out.
#[derive(Clone, Copy, PartialEq, Eq)]
enum RunBy {
    Us,
    ExternalProgram,
}

/// A transfer that is over.
struct Ended {
    peer: Callsign,
    /// That of its slot.
    serial: u64,
    /// The station may try its upload again without a new PUT.
    may_return: bool,
}

/// What a server has if its station also takes files that follow no command.
pub(super) struct Sharing {
    /// Gets the openings of those.
    pub inbox: mpsc::Sender<Unrouted>,
    pub solicited: Solicited,
    /// Is told of each transfer of the server's own.
    pub observer: mpsc::Sender<(Transfer, Direction)>,
}

pub(super) struct Dispatcher {
    station: Station,
    sharing: Option<Sharing>,
    options: Arc<ServeOptions>,
    unsigned: UnsignedCommands,
    pings: ping::Responder,
    responses: Responses,
    slots: HashMap<Callsign, Slot>,
    /// The upload that each station may make, until it has made it. One that comes late, or again
    /// after a long fade, takes any free place.
    permits: HashMap<Callsign, Permit>,
    serial: u64,
    running: FuturesUnordered<BoxFuture<'static, Ended>>,
}

impl Dispatcher {
    pub fn new(station: Station, options: ServeOptions, sharing: Option<Sharing>) -> Self {
        let (unsigned, pings, responses, slots, permits, running) = Default::default();
        Self {
            station,
            sharing,
            options: Arc::new(options),
            unsigned,
            pings,
            responses,
            slots,
            permits,
            serial: 0,
            running,
        }
    }

    pub async fn run(mut self, mut unrouted: mpsc::Receiver<Unrouted>) {
        let stop = self.station.link().stop_token();
        loop {
            let first_due =
                self.slots.iter().filter_map(|(&peer, slot)| Some((slot.awaited?, peer))).min();
            let (due_at, due_peer) = first_due.unzip();
            tokio::select! {
                biased;
                () = stop.cancelled() => break,
                Some(ended) = self.running.next() => self.handle_ending(ended),
                packet = unrouted.recv() => match packet {
                    Some(packet) => self.handle_unrouted(packet).await,
                    None => break,
                },
                () = sleep_until(due_at) => self.handle_overdue(due_peer),
            }
        }
        while self.running.next().await.is_some() {}
    }

    fn handle_ending(&mut self, Ended { peer, serial, may_return }: Ended) {
        if self.slots.get(&peer).is_some_and(|slot| slot.serial == serial) {
            if may_return {
                self.release(peer);
            } else {
                self.dismiss(peer);
            }
        }
    }

    /// Gives the place up, but not the upload: its header may be waiting for a gap in the traffic.
    fn handle_overdue(&mut self, peer: Option<Callsign>) {
        let Some(peer) = peer else { return };
        warn!("{peer} has sent no file after its PUT");
        self.release(peer);
    }

    /// Whether there is a place for one more station, if need be that of an upload which has stalled.
    fn make_room(&mut self) -> bool {
        let uploads =
            self.slots.iter().filter_map(|(&peer, slot)| Some((peer, slot.upload.as_ref()?)));
        if self.slots.len() >= self.options.max_concurrency
            && let Some(peer) = StallWatch::cancel_most_stalled(uploads)
        {
            warn!("cancelling the stalled upload from {peer} to make room for another station");
            self.dismiss(peer);
        }
        self.slots.len() < self.options.max_concurrency
    }

    /// Takes back both the station's place and any upload that it was allowed.
    fn dismiss(&mut self, peer: Callsign) {
        self.permits.remove(&peer);
        self.release(peer);
    }

    fn release(&mut self, peer: Callsign) {
        if let Some(slot) = self.slots.remove(&peer) {
            self.responses.settle(peer);
            drop(slot.program);
        }
    }

    async fn handle_unrouted(&mut self, packet: Unrouted) {
        match packet {
            Unrouted::Opening(heard, mailbox) => match self.inbox_for(&heard, mailbox.id) {
                // If the inbox has no room, the sender repeats itself.
                Some(inbox) => drop(inbox.try_send(Unrouted::Opening(heard, mailbox))),
                None => self.handle_opening(heard, *mailbox),
            },
            Unrouted::Other(heard) => {
                self.sharing.iter_mut().for_each(|sharing| sharing.solicited.note(&heard));
                self.handle_packet(heard).await;
            }
        }
    }

    /// The inbox, if there is one and the transfer that `opening` opens is no upload.
    fn inbox_for(&self, opening: &Heard, id: FileId) -> Option<&mpsc::Sender<Unrouted>> {
        let is_permitted =
            self.permits.get(&opening.envelope.source).is_some_and(|permit| permit.id == id);
        let sharing = self
            .sharing
            .as_ref()
            .filter(|sharing| !is_permitted && !sharing.solicited.contains(opening, id))?;
        Some(&sharing.inbox)
    }

    async fn handle_packet(&mut self, heard: Heard) {
        let (outlet, peer) = (Outlet::replying(&self.station, &heard), heard.envelope.source);
        match heard.packet {
            Packet::Classic(id, Body::Command(line)) => {
                if heard.framing == Framing::Plain {
                    self.station.paths().forget_version_2(peer);
                }
                self.handle_command(&outlet, id, line).await
            }
            Packet::Classic(id, Body::Proof(proof)) => {
                match self.unsigned.admit(&outlet, id, &proof, &self.options.trusted_keys.of(peer))
                {
                    Some(Verdict::Proven(line)) => self.answer(&outlet, id, line).await,
                    Some(Verdict::Refuted(line)) => {
                        warn!("{peer}: {}: {BAD_SIGNATURE}", Printable(&line));
                        telemetry::command(verb(&line), Answer::Denied);
                        outlet.send(Lane::Control, &Packet::abort(id, BAD_SIGNATURE)).await;
                    }
                    None => {}
                }
            }
            // The station has given up on a PUT before it sent the header.
            Packet::Classic(id, Body::Response { success: false, .. })
                if self.slots.get(&peer).is_some_and(|slot| slot.id == id) =>
            {
                self.dismiss(peer);
            }
            // The pongs go ahead of the answer to any command that came with the ping.
            _ => {
                let outlet = Outlet::replying(&self.station, &heard);
                for pong in self.pings.pongs(&heard, true, self.options.send.protocol) {
                    outlet.send(Lane::Control, &pong).await;
                }
            }
        }
    }

    async fn handle_command(&mut self, outlet: &Outlet, id: FileId, line: String) {
        let peer = outlet.peer();
        if let Some(response) = self.responses.recall(peer, id, &line, now()) {
            telemetry::command(verb(&line), Answer::Repeated);
            debug!("{peer} repeats {}", Printable(&line));
            if let Some(until) = self.slots.get_mut(&peer).and_then(|slot| slot.awaited.as_mut()) {
                *until = now() + HEADER_WAIT;
            }
            return outlet.send(Lane::Control, response).await;
        }
        if self.options.trusted_keys.of(peer).is_empty() {
            self.answer(outlet, id, line).await;
        } else {
            self.unsigned.challenge(outlet, id, line).await;
        }
    }

    async fn answer(&mut self, outlet: &Outlet, id: FileId, line: String) {
        let (peer, result) = (outlet.peer(), self.carry_out(outlet.peer(), id, &line).await);
        telemetry::command(verb(&line), answer(result.as_ref().err()));
        let (success, message, follow_up) = match result {
            Ok((text, follow_up)) => (true, text.to_owned(), follow_up),
            Err(denial) => (false, denial.to_string(), FollowUp::Nothing),
        };
        info!("{peer}: {}: {message}", Printable(&line));
        let response = Packet::Classic(id, Body::Response { success, message });
        if !(matches!(follow_up, FollowUp::Send(_)) && self.header_will_do(outlet)) {
            outlet.send(Lane::Control, &response).await;
        }
        self.responses.remember(peer, id, line, response, now());
        if !success {
            self.responses.settle(peer);
        }
        let options = || SendOptions {
            via: outlet.via().clone(),
            file_id: Some(id),
            broadcast: None,
            solicited: true,
            ..self.options.send.clone()
        };
        let (transfer, run_by) = match (follow_up, &self.options.external.sender) {
            (FollowUp::Send(file), Some(program)) => {
                (program.send(&self.station, peer, id, file), RunBy::ExternalProgram)
            }
            (FollowUp::Send(file), None) => (self.station.send(peer, file, &options()), RunBy::Us),
            (FollowUp::SendBatch(batch), _) => {
                (self.station.send_batch(peer, batch, &options()), RunBy::Us)
            }
            (FollowUp::Nothing | FollowUp::Receive(_), _) => return,
        };
        self.occupy(peer, id, None);
        self.follow(transfer, Direction::Sent, run_by);
    }

    /// Whether a file's header is answer enough, which saves a frame. A client of version 2 takes it
    /// so, and gets the response if it repeats its command. One that has signed repeats only its signature.
    fn header_will_do(&self, outlet: &Outlet) -> bool {
        outlet.framing == Framing::Checked
            && self.options.takes_batches()
            && self.options.trusted_keys.of(outlet.peer()).is_empty()
    }

    /// Does everything that must precede the response.
    async fn carry_out(
        &mut self,
        peer: Callsign,
        id: FileId,
        line: &str,
    ) -> Result<(&'static str, FollowUp), Denial> {
        let command = Command::parse(line)?;
        commands::authorise(&self.options, peer, command)?;
        if command.starts_transfer() {
            // The station has started over, so its last command's transfer is of no more use to it.
            // Transfers that followed no command to this server go on.
            if let Some(slot) = self.slots.get(&peer) {
                let routes = &self.station.link().channel().routes;
                routes.evict((self.station.callsign(), peer), slot.id);
            }
            self.dismiss(peer);
            if !self.make_room() {
                return Err(Denial::Busy);
            }
        }
        let (options, line) = (Arc::clone(&self.options), line.to_owned());
        let (text, follow_up) =
            blocking(move || commands::carry_out(&options, peer, Command::parse(&line)?)).await?;
        if let FollowUp::Receive(upload) = &follow_up {
            self.expect_upload(peer, id, upload.clone()).await?;
        }
        Ok((text, follow_up))
    }

    async fn expect_upload(
        &mut self,
        peer: Callsign,
        id: FileId,
        upload: Upload,
    ) -> Result<(), Denial> {
        let Some(program) = &self.options.external.receiver else {
            // Swept only when the table would grow, which keeps the cost of each PUT flat.
            if self.permits.len() == self.permits.capacity() {
                self.permits.retain(|_, permit| now() < permit.expires);
            }
            self.permits.insert(peer, Permit { id, upload, expires: now() + PERMIT_LIFE });
            self.occupy(peer, id, Some(now() + HEADER_WAIT));
            return Ok(());
        };
        let started =
            program.receive(&self.station, peer, id, upload.destination, upload.max_size).await;
        let transfer =
            started.inspect_err(|error| warn!("{error}")).map_err(|_| Denial::CannotReceive)?;
        self.occupy(peer, id, None);
        self.follow(transfer, Direction::Received, RunBy::ExternalProgram);
        Ok(())
    }

    fn handle_opening(&mut self, heard: Heard, mailbox: Mailbox) {
        let Some(incoming) =
            Incoming::new(&self.station, &heard, mailbox, self.options.send.protocol)
        else {
            return;
        };
        let (peer, id) = (incoming.peer(), incoming.id());
        let room =
            self.slots.contains_key(&peer) || self.slots.len() < self.options.max_concurrency;
        match self
            .permits
            .get(&peer)
            .filter(|permit| room && permit.id == id && now() < permit.expires)
            .cloned()
        {
            Some(Permit { upload: Upload { destination, max_size, batch }, .. }) => {
                self.occupy(peer, id, None);
                let incoming = incoming
                    .trusting(&self.options.trusted_keys)
                    .solicited_as(Some(destination.name()))
                    .taking_batch(batch);
                let transfer = incoming.accept(destination, max_size, ());
                self.slots
                    .entry(peer)
                    .and_modify(|slot| slot.upload = Some(transfer.stall_watch()));
                self.follow(transfer, Direction::Received, RunBy::Us);
            }
            // Silence, not a refusal: a program on the passthrough may be taking it.
            None if self.options.external.receiver.is_some()
                || incoming.announcement.name == ping::PROBE_NAME => {}
            None if !room => debug!("ignoring a file from {peer} while every place is taken"),
            None => self.station.link().channel().explain_ignoring(
                peer,
                "a file",
                format_args!(
                    "a server takes files only after a PUT; use `client`, or run `receive` here"
                ),
            ),
        }
    }

    fn occupy(&mut self, peer: Callsign, id: FileId, awaited: Option<Instant>) {
        self.serial += 1;
        self.slots
            .insert(peer, Slot { id, serial: self.serial, awaited, program: None, upload: None });
    }

    /// Logs how the transfer in its station's slot ends, and then frees the slot.
    fn follow(&mut self, transfer: Transfer, direction: Direction, run_by: RunBy) {
        let Some(slot) = self.slots.get_mut(&transfer.peer()) else { return };
        slot.program = (run_by == RunBy::ExternalProgram).then(|| transfer.cancel_on_drop());
        if let Some(sharing) = &self.sharing {
            // An observer that has fallen behind misses it, and the log does not.
            let _ = sharing.observer.try_send((transfer.clone(), direction));
        }
        self.running.push(await_end(transfer, direction, slot.serial).boxed());
    }
}

async fn await_end(transfer: Transfer, direction: Direction, serial: u64) -> Ended {
    let (peer, outcome) = (transfer.peer(), transfer.log_end(direction).await);
    let may_return = matches!(
        outcome,
        Err(TransferError::Silence(_) | TransferError::Replaced | TransferError::Unproven(_))
    );
    Ended { peer, serial, may_return }
}

fn verb(line: &str) -> Verb {
    match Command::parse(line) {
        Ok(Command::List(_)) => Verb::List,
        Ok(Command::Get(_) | Command::GetBatch(_)) => Verb::Get,
        Ok(Command::Put(_) | Command::PutBatch(_)) => Verb::Put,
        Ok(Command::Delete(_)) => Verb::Delete,
        Ok(Command::Rename(..)) | Err(Denial::NoNewName) => Verb::Rename,
        Ok(Command::MakeDirectory(_)) => Verb::MakeDirectory,
        Err(_) => Verb::Unknown,
    }
}

fn answer(denial: Option<&Denial>) -> Answer {
    match denial {
        None => Answer::Success,
        Some(Denial::Callsign) => Answer::Denied,
        Some(Denial::Busy) => Answer::Busy,
        Some(_) => Answer::Failed,
    }
}
