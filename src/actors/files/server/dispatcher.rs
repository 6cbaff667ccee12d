//! The actor that answers commands, and starts one session for each transfer.

use super::{
    ServeOptions,
    commands::{self, FollowUp, Upload},
    disk_work::{CarriedOut, DiskWork, Request},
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
            fast::offer::Features,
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
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};
use tokio::sync::mpsc;
use tokio_util::sync::DropGuard;
use tracing::{debug, info, warn};

/// How long a PUT holds its place without a header, unless its station is waiting in our line.
const HEADER_WAIT: Duration = Duration::from_secs(90);
/// How long after a PUT its header is still accepted, if a place is free.
const UPLOAD_LIFE: Duration = Duration::from_secs(3600);

/// Unless the operator sets a number, so many transfers may run. That is more than one channel
/// serves in good time, and few enough to bound what forged commands can hold.
const USUAL_CONCURRENCY: usize = 64;

/// What a transfer takes of the server.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Load {
    /// It cannot take turns. Either its station checks nothing, as the Go suite and our first release do, or this
    /// server leaves it to the classic protocol or to an external program.
    Unruly,
    /// All who give the same GET or LIST `line` in the same directory share one transmission.
    Download {
        line: String,
        /// The station whose own directory it is.
        owner: Option<Callsign>,
    },
    Upload,
}

/// A station's one place among the concurrent transfers.
struct Slot {
    id: FileId,
    load: Load,
    /// Differs for each slot, so that the end of a replaced transfer does not free its successor's slot.
    serial: u64,
    /// When the slot is freed if no header has come after a PUT.
    header_deadline: Option<Instant>,
    /// Stops an external program when the slot goes.
    program: Option<DropGuard>,
    /// Set for an upload. Its sender chooses the timeout, so a stalled upload could hold the slot for long.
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
    /// The serial of its slot.
    serial: u64,
    /// The station may try its upload again without a new PUT.
    may_retry: bool,
}

/// What a server shares with an inbox under the same callsign, which takes the files that follow no command.
pub(super) struct Sharing {
    /// Gets the openings of the files that follow no command.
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
    allowed_uploads: HashMap<Callsign, AllowedUpload>,
    serial: u64,
    pub disk_work: DiskWork,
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
            allowed_uploads: HashMap::new(),
            serial: 0,
            disk_work: DiskWork::default(),
            running: FuturesUnordered::new(),
        }
    }

    pub async fn run(mut self, mut unrouted: mpsc::Receiver<Unrouted>) {
        let stop = self.station.link().stop_token();
        loop {
            while let Some(packet) = self.disk_work.next_released() {
                self.handle_unrouted(packet);
            }
            let first_due = self
                .slots
                .iter()
                .filter_map(|(&peer, slot)| Some((slot.header_deadline?, peer)))
                .min();
            let (due_at, due_peer) = first_due.unzip();
            let has_room = self.disk_work.has_room();
            tokio::select! {
                biased;
                () = stop.cancelled() => break,
                Some(ended) = self.running.next() => self.handle_ending(ended),
                Some((request, outcome)) = self.disk_work.next_done() => self.conclude(request, outcome),
                packet = unrouted.recv(), if has_room => match packet {
                    Some(packet) => self.handle_unrouted(packet),
                    None => break,
                },
                () = sleep_until(due_at) => self.handle_overdue(due_peer),
            }
        }
        while self.running.next().await.is_some() {}
    }

    fn handle_ending(&mut self, Ended { peer, serial, may_retry }: Ended) {
        if self.slots.get(&peer).is_some_and(|slot| slot.serial == serial) {
            if may_retry {
                self.release(peer);
            } else {
                self.dismiss(peer);
            }
        }
    }

    /// Frees the slot of a PUT whose header has not come. The upload stays allowed, since the header may only be
    /// waiting for a gap in the traffic.
    fn handle_overdue(&mut self, peer: Option<Callsign>) {
        let Some(peer) = peer else { return };
        if let Some(slot) = self.slots.get_mut(&peer)
            && self.station.link().port().is_in_line(peer)
        {
            slot.header_deadline = Some(now() + HEADER_WAIT);
            return;
        }
        warn!("{peer} has sent no file after its PUT");
        self.release(peer);
    }

    /// `load`, unless a transfer that is asked for in `framing` cannot take turns.
    fn unless_unruly(&self, load: Load, framing: Framing) -> Load {
        if framing == Framing::Checked && self.options.takes_batches() {
            load
        } else {
            Load::Unruly
        }
    }

    fn has_room_for(&self, peer: Callsign, load: &Load) -> bool {
        if self.options.max_concurrency > 0 {
            return self.slots.len() < self.options.max_concurrency;
        }
        // Two transfers that take no turns would collide. A checked command does not tell whether its station takes
        // turns, so the station is trusted to until a transfer has shown otherwise.
        let is_unruly =
            |peer, load: &Load| *load == Load::Unruly || self.station.paths().takes_no_turns(peer);
        if is_unruly(peer, load)
            && self.slots.iter().any(|(&peer, slot)| is_unruly(peer, &slot.load))
        {
            return false;
        }
        let mut downloads = HashSet::new();
        let loads = self.slots.values().map(|slot| &slot.load).chain([load]);
        let transfers =
            loads.filter(|&load| !matches!(load, Load::Download { .. }) || downloads.insert(load));
        transfers.count() <= USUAL_CONCURRENCY
            && self.slots.len() < USUAL_CONCURRENCY + Station::MAX_GROUP
    }

    /// Whether a slot is free. If none is, it first cancels the upload that has stalled for longest, if any has.
    fn make_room(&mut self, asker: Callsign, load: &Load) -> bool {
        let uploads =
            self.slots.iter().filter_map(|(&peer, slot)| Some((peer, slot.upload.as_ref()?)));
        if !self.has_room_for(asker, load)
            && let Some(peer) = StallWatch::cancel_most_stalled(uploads)
        {
            warn!("cancelling the stalled upload from {peer} to make room for another station");
            self.dismiss(peer);
        }
        self.has_room_for(asker, load)
    }

    /// Frees the station's slot, and withdraws any upload that it was allowed.
    fn dismiss(&mut self, peer: Callsign) {
        self.allowed_uploads.remove(&peer);
        self.release(peer);
    }

    fn release(&mut self, peer: Callsign) {
        if let Some(slot) = self.slots.remove(&peer) {
            self.responses.settle(peer);
            drop(slot.program);
        }
    }

    fn handle_unrouted(&mut self, packet: Unrouted) {
        let Some(packet) = self.disk_work.admit(packet) else { return };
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
        let sharing = self.sharing.as_ref()?;
        let allowed = self.allowed_uploads.get(&opening.envelope.source);
        let is_upload = allowed.is_some_and(|allowed| allowed.id == id)
            || sharing.solicited.contains(opening, id);
        (!is_upload).then_some(&sharing.inbox)
    }

    fn handle_packet(&mut self, heard: Heard) {
        let outlet = Outlet::replying(&self.station, &heard);
        let peer = heard.envelope.source;
        match heard.packet {
            Packet::Classic(id, Body::Command(line)) => {
                if heard.framing == Framing::Plain {
                    self.station.paths().forget_version_2(peer);
                }
                outlet.link.port().keep_to(peer, self.options.send.paclen);
                self.handle_command(outlet, id, line)
            }
            Packet::Classic(id, Body::Proof(proof)) => {
                match self.unsigned.admit(&outlet, id, &proof, &self.options.trusted_keys.of(peer))
                {
                    Some(Verdict::Proven(line)) => self.begin(Request { outlet, id, line }),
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
            // A ping is answered at once, so its pongs go ahead of the answer to any command that came with it.
            _ => self.pings.answer(&self.station, &heard, true, self.options.send.protocol),
        }
    }

    fn handle_command(&mut self, outlet: Outlet, id: FileId, line: String) {
        let peer = outlet.peer();
        if let Some(response) = self.responses.recall(peer, id, &line, now()) {
            telemetry::command(verb(&line), Answer::Repeated);
            debug!("{peer} repeats {}", Printable(&line));
            if let Some(until) =
                self.slots.get_mut(&peer).and_then(|slot| slot.header_deadline.as_mut())
            {
                *until = now() + HEADER_WAIT;
            }
            return outlet.answer(id, [response]);
        }
        if self.options.trusted_keys.of(peer).is_empty() {
            self.begin(Request { outlet, id, line });
        } else {
            self.unsigned.challenge(&outlet, id, line);
        }
    }

    /// Starts a command's disk work, unless the command can be refused without the disk.
    fn begin(&mut self, request: Request) {
        match self.allow(&request) {
            Ok(()) => self.disk_work.begin(request, &self.station, &self.options),
            Err(denial) => self.refuse(request, denial),
        }
    }

    /// Checks that the station may give the command, and keeps a place for any transfer that follows.
    fn allow(&mut self, Request { outlet, id, line }: &Request) -> Result<(), Denial> {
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
            let load = match command {
                Command::Put(_) | Command::PutBatch(_) => Load::Upload,
                _ => Load::Download {
                    line: line.clone(),
                    owner: self.options.per_callsign.then_some(peer),
                },
            };
            let load = self.unless_unruly(load, outlet.framing);
            if !self.make_room(peer, &load) {
                return Err(Denial::Busy);
            }
            self.occupy(peer, *id, load, None);
        }
        Ok(())
    }

    fn refuse(&mut self, request: Request, denial: Denial) {
        telemetry::command(verb(&request.line), answer(&denial));
        let response = self.remember(&request, false, denial.to_string());
        request.outlet.answer(request.id, [&response]);
        self.responses.settle(request.outlet.peer());
    }

    /// Logs a response, and keeps it for a repeat of the command.
    fn remember(&mut self, request: &Request, success: bool, message: String) -> Packet {
        let peer = request.outlet.peer();
        info!("{peer}: {}: {message}", Printable(&request.line));
        let response = Packet::Classic(request.id, Body::Response { success, message });
        self.responses.remember(peer, request.id, request.line.clone(), response.clone(), now());
        response
    }

    /// Answers a command whose disk work is done, and starts any transfer that follows from it.
    fn conclude(&mut self, request: Request, outcome: Result<CarriedOut, Denial>) {
        let peer = request.outlet.peer();
        let CarriedOut { response, follow_up, external } = match outcome {
            Ok(carried_out) => carried_out,
            Err(denial) => {
                if Command::parse(&request.line).is_ok_and(|command| command.starts_transfer()) {
                    self.release(peer);
                }
                return self.refuse(request, denial);
            }
        };
        telemetry::command(verb(&request.line), Answer::Success);
        let response = self.remember(&request, true, response.to_owned());
        let Request { outlet, id, .. } = request;
        if !(matches!(follow_up, FollowUp::Send(_)) && self.header_replaces_response(&outlet)) {
            outlet.answer(id, [&response]);
        }
        let options = || SendOptions {
            via: outlet.via().clone(),
            file_id: Some(id),
            broadcast: None,
            solicited: true,
            command_framing: Some(outlet.framing),
            is_public: !self.options.per_callsign,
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
                return self.expect_upload(&outlet, id, upload, external);
            }
            (FollowUp::Nothing, _) => return,
        };
        self.follow(transfer, Direction::Sent, run_by);
    }

    /// Whether the response can be left out before a file, which saves a frame. A client of version 2 takes the
    /// file's header in its place, and gets the response if it repeats its command. A client that has signed would
    /// repeat only its signature, so it gets the response at once.
    fn header_replaces_response(&self, outlet: &Outlet) -> bool {
        outlet.framing == Framing::Checked
            && self.options.takes_batches()
            && self.options.trusted_keys.of(outlet.peer()).is_empty()
    }

    fn expect_upload(
        &mut self,
        outlet: &Outlet,
        id: FileId,
        upload: Upload,
        external: Option<Transfer>,
    ) {
        let peer = outlet.peer();
        if let Some(transfer) = external {
            return self.follow(transfer, Direction::Received, RunBy::ExternalProgram);
        }
        // Swept only when the table would grow, which keeps the cost of each PUT flat.
        if self.allowed_uploads.len() == self.allowed_uploads.capacity() {
            self.allowed_uploads.retain(|_, allowed| now() < allowed.expires);
        }
        self.allowed_uploads
            .insert(peer, AllowedUpload { id, upload, expires: now() + UPLOAD_LIFE });
        let load = self.unless_unruly(Load::Upload, outlet.framing);
        self.occupy(peer, id, load, Some(now() + HEADER_WAIT));
    }

    fn handle_opening(&mut self, heard: Heard, mailbox: Mailbox) {
        let Some(incoming) =
            Incoming::new(&self.station, &heard, mailbox, self.options.send.protocol)
        else {
            return;
        };
        let peer = incoming.peer();
        let id = incoming.id();
        if let Some(offer) = heard.packet.offer() {
            self.station.paths().note_turns(peer, offer.features.has(Features::NET));
        }
        let load = self.unless_unruly(Load::Upload, heard.framing);
        let has_slot = self.slots.contains_key(&peer) || self.has_room_for(peer, &load);
        let allowed = self
            .allowed_uploads
            .get(&peer)
            .filter(|allowed| allowed.id == id && now() < allowed.expires);
        match allowed.cloned() {
            Some(AllowedUpload { upload: Upload { destination, max_size, batch }, .. })
                if has_slot =>
            {
                self.occupy(peer, id, load, None);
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
            // No refusal and no log line: the external receiver may be taking the file.
            _ if self.options.external.receiver.is_some() => {}
            _ if !has_slot => debug!("ignoring a file from {peer} while every place is taken"),
            _ => self.station.link().channel().explain_ignoring(
                peer,
                "a file",
                format_args!(
                    "a server takes files only after a PUT; use `client`, or run `receive` here"
                ),
            ),
        }
    }

    fn occupy(&mut self, peer: Callsign, id: FileId, load: Load, header_deadline: Option<Instant>) {
        self.serial += 1;
        self.slots.insert(
            peer,
            Slot { id, load, serial: self.serial, header_deadline, program: None, upload: None },
        );
    }

    /// Logs how the transfer in its station's slot ends, and then frees the slot.
    fn follow(&mut self, transfer: Transfer, direction: Direction, run_by: RunBy) {
        let Some(slot) = self.slots.get_mut(&transfer.peer()) else { return };
        slot.program = (run_by == RunBy::ExternalProgram).then(|| transfer.cancel_on_drop());
        if let Some(sharing) = &self.sharing {
            // An observer that has fallen behind misses this transfer. It is logged all the same.
            let _ = sharing.observer.try_send((transfer.clone(), direction));
        }
        self.running.push(await_end(transfer, direction, slot.serial).boxed());
    }
}

async fn await_end(transfer: Transfer, direction: Direction, serial: u64) -> Ended {
    let peer = transfer.peer();
    let outcome = transfer.log_end(direction).await;
    let may_retry = matches!(
        outcome,
        Err(TransferError::Silence(_) | TransferError::Replaced | TransferError::Unproven(_))
    );
    Ended { peer, serial, may_retry }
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
