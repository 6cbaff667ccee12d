//! The actor that answers commands, and starts one session for each transfer.

use super::{
    ServeOptions,
    commands::{self, FollowUp, Upload},
    desk::{CarriedOut, Desk, Order},
    responses::Responses,
    unsigned::{UnsignedCommands, Verdict},
};
use crate::{
    actors::{
        files::{
            options::SendOptions,
            ping,
            session::Incoming,
            solicited::Solicited,
            stall::StallWatch,
            transfer::{Transfer, TransferError},
        },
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
struct AllowedUpload {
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
    permits: HashMap<Callsign, AllowedUpload>,
    serial: u64,
    desk: Desk,
    running: FuturesUnordered<BoxFuture<'static, Ended>>,
}

impl Dispatcher {
    pub fn new(station: Station, options: ServeOptions, sharing: Option<Sharing>) -> Self {
        Self {
            station,
            sharing,
            options: Arc::new(options),
            unsigned: UnsignedCommands::default(),
            pings: ping::Responder::default(),
            responses: Responses::default(),
            slots: HashMap::new(),
            permits: HashMap::new(),
            serial: 0,
            desk: Desk::default(),
            running: FuturesUnordered::new(),
        }
    }

    pub async fn run(mut self, mut unrouted: mpsc::Receiver<Unrouted>) {
        let stop = self.station.link().stop_token();
        loop {
            while let Some(packet) = self.desk.next_due() {
                self.handle_unrouted(packet);
            }
            let first_due =
                self.slots.iter().filter_map(|(&peer, slot)| Some((slot.awaited?, peer))).min();
            let (due_at, due_peer) = first_due.unzip();
            let has_room = self.desk.has_room();
            tokio::select! {
                biased;
                () = stop.cancelled() => break,
                Some(ended) = self.running.next() => self.handle_ending(ended),
                Some((order, outcome)) = self.desk.next_done() => self.conclude(order, outcome),
                packet = unrouted.recv(), if has_room => match packet {
                    Some(packet) => self.handle_unrouted(packet),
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

    fn handle_unrouted(&mut self, packet: Unrouted) {
        let Some(packet) = self.desk.admit(packet) else { return };
        match packet {
            Unrouted::Opening(heard, mailbox) => match self.inbox_for(&heard, mailbox.id) {
                // If the inbox has no room, the sender repeats itself.
                Some(inbox) => drop(inbox.try_send(Unrouted::Opening(heard, mailbox))),
                None => self.handle_opening(heard, *mailbox),
            },
            Unrouted::Other(heard) => {
                self.sharing.iter_mut().for_each(|sharing| sharing.solicited.note(&heard));
                self.handle_packet(heard);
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

    fn handle_packet(&mut self, heard: Heard) {
        let (outlet, peer) = (Outlet::replying(&self.station, &heard), heard.envelope.source);
        match heard.packet {
            Packet::Classic(id, Body::Command(line)) => {
                if heard.framing == Framing::Plain {
                    self.station.paths().forget_version_2(peer);
                }
                self.handle_command(outlet, id, line)
            }
            Packet::Classic(id, Body::Proof(proof)) => {
                match self.unsigned.admit(&outlet, id, &proof, &self.options.trusted_keys.of(peer))
                {
                    Some(Verdict::Proven(line)) => self.begin(Order { outlet, id, line }),
                    Some(Verdict::Refuted(line)) => {
                        warn!("{peer}: {}: {BAD_SIGNATURE}", Printable(&line));
                        telemetry::command(verb(&line), Answer::Denied);
                        outlet.abort(id, BAD_SIGNATURE);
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
            _ => self.pings.answer(&self.station, &heard, true, self.options.send.protocol),
        }
    }

    fn handle_command(&mut self, outlet: Outlet, id: FileId, line: String) {
        let peer = outlet.peer();
        if let Some(response) = self.responses.recall(peer, id, &line, now()) {
            telemetry::command(verb(&line), Answer::Repeated);
            debug!("{peer} repeats {}", Printable(&line));
            if let Some(until) = self.slots.get_mut(&peer).and_then(|slot| slot.awaited.as_mut()) {
                *until = now() + HEADER_WAIT;
            }
            return outlet.answer(id, [response]);
        }
        if self.options.trusted_keys.of(peer).is_empty() {
            self.begin(Order { outlet, id, line });
        } else {
            self.unsigned.challenge(&outlet, id, line);
        }
    }

    /// Hands a command to the desk, unless it can be refused without the disk.
    fn begin(&mut self, order: Order) {
        match self.allow(&order) {
            Ok(()) => self.desk.begin(order, &self.station, &self.options),
            Err(denial) => self.refuse(order, denial),
        }
    }

    /// Checks that the station may give the command, and keeps a place for any transfer that follows.
    fn allow(&mut self, Order { outlet, id, line }: &Order) -> Result<(), Denial> {
        let peer = outlet.peer();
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
            self.occupy(peer, *id, None);
        }
        Ok(())
    }

    fn refuse(&mut self, order: Order, denial: Denial) {
        telemetry::command(verb(&order.line), answer(&denial));
        let response = self.remember(&order, false, denial.to_string());
        order.outlet.answer(order.id, [&response]);
        self.responses.settle(order.outlet.peer());
    }

    /// Logs a response, and keeps it for a repeat of the command.
    fn remember(&mut self, order: &Order, success: bool, message: String) -> Packet {
        let peer = order.outlet.peer();
        info!("{peer}: {}: {message}", Printable(&order.line));
        let response = Packet::Classic(order.id, Body::Response { success, message });
        self.responses.remember(peer, order.id, order.line.clone(), response.clone(), now());
        response
    }

    /// Answers a command that the desk has done with, and starts what follows from it.
    fn conclude(&mut self, order: Order, outcome: Result<CarriedOut, Denial>) {
        let peer = order.outlet.peer();
        let CarriedOut { response, follow_up, external } = match outcome {
            Ok(carried_out) => carried_out,
            Err(denial) => {
                if Command::parse(&order.line).is_ok_and(|command| command.starts_transfer()) {
                    self.release(peer);
                }
                return self.refuse(order, denial);
            }
        };
        telemetry::command(verb(&order.line), Answer::Success);
        let response = self.remember(&order, true, response.to_owned());
        let Order { outlet, id, .. } = order;
        if !(matches!(follow_up, FollowUp::Send(_)) && self.header_will_do(&outlet)) {
            outlet.answer(id, [&response]);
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
            (FollowUp::Receive(upload), _) => {
                return self.expect_upload(peer, id, upload, external);
            }
            (FollowUp::Nothing, _) => return,
        };
        self.follow(transfer, Direction::Sent, run_by);
    }

    /// Whether a file's header is answer enough, which saves a frame. A client of version 2 takes it
    /// so, and gets the response if it repeats its command. One that has signed repeats only its signature.
    fn header_will_do(&self, outlet: &Outlet) -> bool {
        outlet.framing == Framing::Checked
            && self.options.takes_batches()
            && self.options.trusted_keys.of(outlet.peer()).is_empty()
    }

    fn expect_upload(
        &mut self,
        peer: Callsign,
        id: FileId,
        upload: Upload,
        external: Option<Transfer>,
    ) {
        if let Some(transfer) = external {
            return self.follow(transfer, Direction::Received, RunBy::ExternalProgram);
        }
        // Swept only when the table would grow, which keeps the cost of each PUT flat.
        if self.permits.len() == self.permits.capacity() {
            self.permits.retain(|_, permit| now() < permit.expires);
        }
        self.permits.insert(peer, AllowedUpload { id, upload, expires: now() + PERMIT_LIFE });
        self.occupy(peer, id, Some(now() + HEADER_WAIT));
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
            Some(AllowedUpload { upload: Upload { destination, max_size, batch }, .. }) => {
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

fn answer(denial: &Denial) -> Answer {
    match denial {
        Denial::Callsign => Answer::Denied,
        Denial::Busy => Answer::Busy,
        _ => Answer::Failed,
    }
}
