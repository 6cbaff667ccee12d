//! Carrying commands out on the disk, while the dispatcher goes on answering other stations.

use super::{
    ServeOptions,
    commands::{self, FollowUp},
};
use crate::{
    actors::{
        blocking,
        files::transfer::Transfer,
        station::{Station, outlet::Outlet, routes::Unrouted},
    },
    codec::{
        ax25::callsign::Callsign,
        files::{
            classic::Body,
            command::{Command, Denial},
            file_id::FileId,
            packet::Packet,
        },
    },
};
use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};
use tokio::sync::RwLock;
use tracing::warn;

/// The most commands and held packets, together. Further packets wait in the dispatcher's mailbox.
const MAX_PENDING: usize = 1024;

/// A command, and the way back to the station that gave it.
pub(super) struct Request {
    pub outlet: Outlet,
    pub id: FileId,
    pub line: String,
}

/// A command that has succeeded.
pub(super) struct CarriedOut {
    pub response: &'static str,
    pub follow_up: FollowUp,
    /// The transfer of the external receiver, if one has been started for an upload.
    pub external: Option<Transfer>,
}

type Outcome = Result<CarriedOut, Denial>;

/// A command whose disk work is under way.
struct PendingCommand {
    id: FileId,
    line: String,
    /// What its station has sent since, held back so that it does not overtake the command.
    held: VecDeque<Unrouted>,
}

#[derive(Default)]
pub(super) struct DiskWork {
    /// Commands that only read share this lock. One that changes the directory holds it alone, so that what it has
    /// checked still holds when it acts.
    pub directory: Arc<RwLock<()>>,
    work: FuturesUnordered<BoxFuture<'static, (Request, Outcome)>>,
    pending: HashMap<Callsign, PendingCommand>,
    /// The held packets of commands that are now done.
    released: VecDeque<Unrouted>,
    /// The packets in `released` and in every command's `held`.
    held_packets: usize,
}

impl DiskWork {
    pub fn has_room(&self) -> bool {
        self.work.len() + self.held_packets < MAX_PENDING
    }

    pub fn begin(&mut self, request: Request, station: &Station, options: &Arc<ServeOptions>) {
        let command =
            PendingCommand { id: request.id, line: request.line.clone(), held: VecDeque::new() };
        self.pending.insert(request.outlet.peer(), command);
        let station = station.clone();
        let options = Arc::clone(options);
        let directory = Arc::clone(&self.directory);
        let work = async move {
            let outcome = carry_out(&request, &station, options, &directory).await;
            (request, outcome)
        };
        self.work.push(work.boxed());
    }

    /// Returns `packet`, unless its station has a command under way. A repeat of that command is then dropped, and
    /// any other packet is held until the command is done.
    pub fn admit(&mut self, packet: Unrouted) -> Option<Unrouted> {
        let (Unrouted::Opening(heard, _) | Unrouted::Other(heard)) = &packet;
        let Some(command) = self.pending.get_mut(&heard.envelope.source) else {
            return Some(packet);
        };
        let is_repeat = matches!(
            &heard.packet,
            Packet::Classic(id, Body::Command(line)) if *id == command.id && *line == command.line
        );
        if !is_repeat {
            command.held.push_back(packet);
            self.held_packets += 1;
        }
        None
    }

    /// The next command that is done, or `None` if none is under way. Cancel safe.
    pub async fn next_done(&mut self) -> Option<(Request, Outcome)> {
        let (request, outcome) = self.work.next().await?;
        if let Some(command) = self.pending.remove(&request.outlet.peer()) {
            self.released.extend(command.held);
        }
        Some((request, outcome))
    }

    /// The next packet that was held for a command which is now done.
    pub fn next_released(&mut self) -> Option<Unrouted> {
        let packet = self.released.pop_front()?;
        self.held_packets -= 1;
        Some(packet)
    }
}

async fn carry_out(
    Request { outlet, id, line }: &Request,
    station: &Station,
    options: Arc<ServeOptions>,
    directory: &RwLock<()>,
) -> Outcome {
    let peer = outlet.peer();
    let only_reads =
        matches!(Command::parse(line)?, Command::List(_) | Command::Get(_) | Command::GetBatch(_));
    let on_disk = {
        let options = Arc::clone(&options);
        let line = line.clone();
        blocking(move || commands::carry_out(&options, peer, Command::parse(&line)?))
    };
    let (response, follow_up) = if only_reads {
        let _shared = directory.read().await;
        on_disk.await?
    } else {
        let _alone = directory.write().await;
        on_disk.await?
    };
    let mut external = None;
    if let (FollowUp::Receive(upload), Some(program)) = (&follow_up, &options.external.receiver) {
        let destination = upload.destination.clone();
        let started = program.receive(station, peer, *id, destination, upload.max_size).await;
        let started = started.inspect_err(|error| warn!("{error}"));
        external = Some(started.map_err(|_| Denial::CannotReceive)?);
    }
    Ok(CarriedOut { response, follow_up, external })
}
