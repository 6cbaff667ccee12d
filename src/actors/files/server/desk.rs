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

/// The commands and packets that may be in hand. Further packets wait in the dispatcher's mailbox.
const MAX_IN_HAND: usize = 1024;

/// A command that has been allowed.
pub(super) struct Order {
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

/// A station whose command is in hand.
struct Customer {
    id: FileId,
    line: String,
    /// What it has said since, which must not overtake the command.
    later: VecDeque<Unrouted>,
}

#[derive(Default)]
pub(super) struct Desk {
    /// Commands that only read share it. One that changes the directory has it alone, so that what
    /// it has checked still holds when it acts.
    directory: Arc<RwLock<()>>,
    work: FuturesUnordered<BoxFuture<'static, (Order, Outcome)>>,
    customers: HashMap<Callsign, Customer>,
    /// What stations said during commands that are now done.
    due: VecDeque<Unrouted>,
    held_packets: usize,
}

impl Desk {
    pub fn has_room(&self) -> bool {
        self.work.len() + self.held_packets < MAX_IN_HAND
    }

    pub fn begin(&mut self, order: Order, station: &Station, options: &Arc<ServeOptions>) {
        let customer = Customer { id: order.id, line: order.line.clone(), later: VecDeque::new() };
        self.customers.insert(order.outlet.peer(), customer);
        let (station, options) = (station.clone(), Arc::clone(options));
        let directory = Arc::clone(&self.directory);
        let work = async move {
            let outcome = carry_out(&order, &station, options, &directory).await;
            (order, outcome)
        };
        self.work.push(work.boxed());
    }

    /// Returns `packet`, unless it must wait for its station's command or merely repeats that.
    pub fn admit(&mut self, packet: Unrouted) -> Option<Unrouted> {
        let (Unrouted::Opening(heard, _) | Unrouted::Other(heard)) = &packet;
        let Some(customer) = self.customers.get_mut(&heard.envelope.source) else {
            return Some(packet);
        };
        let is_repeat = matches!(
            &heard.packet,
            Packet::Classic(id, Body::Command(line)) if *id == customer.id && *line == customer.line
        );
        if !is_repeat {
            customer.later.push_back(packet);
            self.held_packets += 1;
        }
        None
    }

    /// The next command that is done, or `None` if there is none in hand. Cancel safe.
    pub async fn next_done(&mut self) -> Option<(Order, Outcome)> {
        let (order, outcome) = self.work.next().await?;
        if let Some(customer) = self.customers.remove(&order.outlet.peer()) {
            self.due.extend(customer.later);
        }
        Some((order, outcome))
    }

    /// The next packet that has waited for a command.
    pub fn next_due(&mut self) -> Option<Unrouted> {
        let packet = self.due.pop_front()?;
        self.held_packets -= 1;
        Some(packet)
    }
}

async fn carry_out(
    Order { outlet, id, line }: &Order,
    station: &Station,
    options: Arc<ServeOptions>,
    directory: &RwLock<()>,
) -> Outcome {
    let peer = outlet.peer();
    let only_reads =
        matches!(Command::parse(line)?, Command::List(_) | Command::Get(_) | Command::GetBatch(_));
    let on_disk = {
        let (options, line) = (Arc::clone(&options), line.clone());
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
