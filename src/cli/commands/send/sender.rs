//! Sending files to the stations that were named, once or whenever a watched directory has new ones.

use super::{estimate, group, relays::Relaying};
use crate::{
    Batch, Callsign, Outgoing, SendOptions, Station, Transfer, Via,
    actors::{
        blocking,
        files::{
            airtime::AirTime,
            group::only_absent_remain,
            watcher::{Watcher, Watching},
        },
    },
    cli::{
        args::flags::ShrinkFlags,
        shell::{
            console::Console,
            exit::{Reported, bad_directory},
            progress::{Direction, follow},
        },
    },
    codec::files::parcel::Route,
    store::batch::{path_on_air, temporary_copy},
};
use anyhow::{Context, bail};
use futures::{
    FutureExt, StreamExt, TryStreamExt,
    channel::{mpsc, oneshot},
    future::join_all,
};
use std::{
    collections::{HashMap, HashSet},
    io::{self, Read},
    path::Path,
    time::Duration,
};
use tokio_util::sync::{CancellationToken, DropGuard};
use tracing::{info, warn};

const RETRY_PAUSE: Duration = Duration::from_secs(2);

pub(super) struct Sender {
    pub station: Station,
    pub to: Vec<Callsign>,
    pub relaying: Relaying,
    /// The path to each station that has one other than that of the `options`.
    pub paths: HashMap<Callsign, Via>,
    pub options: SendOptions,
    pub channel: AirTime,
    pub console: Console,
}

/// Some files, and the stations that lack just those and so can share their transmission.
struct Due {
    batch: Batch,
    to: Vec<Callsign>,
}

/// For each station, a token that is cancelled when its own part of a delivery has ended.
type Parts = HashMap<Callsign, CancellationToken>;

/// What the watcher has found, on its way to some of the stations.
struct Delivery {
    due: Due,
    /// It begins once all of these are cancelled.
    after: Vec<CancellationToken>,
    parts: Parts,
    /// Is told which stations lag behind, once the others have the files. Otherwise it is dropped at the end.
    stragglers: Option<oneshot::Sender<Vec<Callsign>>>,
    _done: DropGuard,
}

/// Puts the watcher's deliveries in order for each station, so that one that lags holds up only its own.
struct Dispatch {
    deliveries: mpsc::UnboundedSender<Delivery>,
    /// The part of each station that lags in its latest delivery.
    lagging: Parts,
}

impl Dispatch {
    /// Starts sending `batch`, and waits until the stations that keep up are ready for the next.
    async fn deliver(&mut self, batch: Batch, to: &[Callsign]) {
        self.lagging.retain(|_, done| !done.is_cancelled());
        let (late, ready): (Vec<_>, Vec<_>) =
            to.iter().partition(|station| self.lagging.contains_key(station));
        // Late stations catch up at different times, so a shared delivery would make each wait for the slowest.
        for station in late {
            let parts = self.start(Due { batch: batch.clone(), to: vec![station] }, None);
            self.lagging.extend(parts);
        }
        if !ready.is_empty() {
            let (report, stragglers) = oneshot::channel();
            let parts = self.start(Due { batch, to: ready }, Some(report));
            let stragglers = stragglers.await.unwrap_or_default();
            self.lagging
                .extend(parts.into_iter().filter(|(station, _)| stragglers.contains(station)));
        }
    }

    /// A station's part ends once it has the files, or else with the whole delivery.
    fn start(&self, due: Due, stragglers: Option<oneshot::Sender<Vec<Callsign>>>) -> Parts {
        let done = CancellationToken::new();
        let parts: Parts = due.to.iter().map(|&station| (station, done.child_token())).collect();
        let after =
            due.to.iter().filter_map(|station| self.lagging.get(station)).cloned().collect();
        // The other end goes only when the watcher ends.
        let _ = self.deliveries.unbounded_send(Delivery {
            due,
            after,
            parts: parts.clone(),
            stragglers,
            _done: done.drop_guard(),
        });
        parts
    }
}

impl Sender {
    pub fn path_to(&self, station: Callsign) -> Via {
        self.paths.get(&station).unwrap_or(&self.options.via).clone()
    }

    /// Fails unless every station has got every file.
    pub async fn send(&self, batch: Batch) -> anyhow::Result<()> {
        let due = vec![Due { batch, to: self.to.clone() }];
        let left = self.try_once(due, &Parts::new(), &mut None).await?;
        if left.is_empty() { Ok(()) } else { Err(Reported.into()) }
    }

    pub async fn send_input(
        &self,
        name: &str,
        input: impl Read + Send + 'static,
    ) -> anyhow::Result<()> {
        let ([to], true) = (&self.to[..], self.relaying.routes.is_empty()) else {
            return self.send_copy_of_input(name, input).await;
        };
        let to = *to;
        let file = Outgoing::reader(name, input);
        if file.name() != name {
            warn!("a header cannot carry the name {name:?}; sending it as {}", file.name());
        }
        let options = SendOptions { via: self.path_to(to), ..self.options.clone() };
        let mut transfer = self.station.send(to, file, &options);
        follow(&self.console, &mut transfer, Direction::Sending).await.map_err(|_| Reported)?;
        Ok(())
    }

    /// The input can be read only once, so a group or a relay is sent a copy of it.
    async fn send_copy_of_input(
        &self,
        name: &str,
        input: impl Read + Send + 'static,
    ) -> anyhow::Result<()> {
        // A receiver keeps only the last part of a lone file's name, but in a batch the rest would make a folder.
        let name = path_on_air(name.rsplit(['/', '\\']).next().unwrap_or(name).as_ref());
        let copy = || {
            let copy = temporary_copy(input)?;
            let mut batch = Batch::new();
            batch.add_as(&copy, name);
            io::Result::Ok((batch, copy))
        };
        let (batch, _copy) = blocking(copy).await.context("cannot make a copy of the input")?;
        self.send(batch).await
    }

    pub async fn watch(
        &self,
        directory: &Path,
        watching: Watching,
        shrink: ShrinkFlags,
        retries: u32,
    ) -> anyhow::Result<()> {
        let watcher = Watcher::start(directory, watching).await;
        let watcher = watcher
            .map_err(|error| bad_directory("watch", directory, "--file-directory", error))?;
        let to: Vec<_> = self.to.iter().map(Callsign::to_string).collect();
        info!("watching {} for files to send to {}", directory.display(), to.join(", "));
        let (deliveries, started) = mpsc::unbounded();
        let mut dispatch = Dispatch { deliveries, lagging: HashMap::new() };
        let sending = started
            .map(Ok)
            .try_for_each_concurrent(None, |delivery| self.send_with_retries(delivery, retries));
        let channel = self.channel;
        let finding = async {
            while let Some(paths) = watcher.next().await {
                let directory = directory.to_owned();
                let batch = blocking(move || {
                    let mut batch = Batch { is_part_of_tree: true, ..Batch::new() };
                    paths
                        .iter()
                        .for_each(|path| batch.add_as(&directory.join(path), path_on_air(path)));
                    shrink.apply(batch, channel)
                })
                .await;
                dispatch.deliver(batch, &self.to).await;
            }
        };
        tokio::select! {
            biased;
            sent = sending => sent?,
            () = finding => {}
        }
        bail!("watching {} failed", directory.display())
    }

    /// Each retry goes only to the stations that have failed, and takes only the files that they lack.
    async fn send_with_retries(&self, delivery: Delivery, retries: u32) -> anyhow::Result<()> {
        let Delivery { due, after, parts, mut stragglers, _done } = delivery;
        for earlier in after {
            earlier.cancelled().await;
        }
        let mut due = vec![due];
        for retry in 0..=retries {
            if retry > 0 {
                for file in due.iter().flat_map(|due| &due.batch.files) {
                    info!("trying {} again ({retry} of {retries})", file.name);
                }
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            self.station.link().up().await?;
            due = self.try_once(due, &parts, &mut stragglers).await?;
            if due.is_empty() {
                break;
            }
        }
        Ok(())
    }

    /// Sends all that is `due` at the same time, and returns what is still due after that. Tells `stragglers` as
    /// soon as some stations have everything, and the others have failed or seem to be absent. Each of the `parts`
    /// ends as soon as its station has everything.
    async fn try_once(
        &self,
        due: Vec<Due>,
        parts: &Parts,
        stragglers: &mut Option<oneshot::Sender<Vec<Callsign>>>,
    ) -> anyhow::Result<Vec<Due>> {
        let channel = self.channel;
        let due = blocking(move || {
            due.iter().for_each(|due| estimate::announce(&due.batch, channel));
            due
        })
        .await;
        let (relayed, due) = self.split_off_relayed(due);
        let mut transfers = Vec::new();
        for Due { batch, to } in &due {
            transfers.extend(
                self.station.send_by_paths(to, batch, &self.options, |to| self.path_to(to))?,
            );
        }
        let report = async {
            only_absent_remain(&transfers).await;
            let lags = |transfer: &&Transfer| {
                !matches!((*transfer).clone().finished().now_or_never(), Some(Ok(_)))
            };
            let lagging: Vec<_> = transfers.iter().filter(lags).map(Transfer::peer).collect();
            if let Some(report) = stragglers.take_if(|_| lagging.len() < transfers.len()) {
                let _ = report.send(lagging);
            }
        };
        let end_part = async |mut transfer: Transfer| {
            if transfer.finished().await.is_ok()
                && let Some(part) = parts.get(&transfer.peer())
            {
                part.cancel();
            }
        };
        let ending = join_all(transfers.iter().cloned().map(end_part));
        let (successes, ..) = tokio::join!(self.follow(&transfers), report, ending);
        let batches = due.iter().flat_map(|due| due.to.iter().map(|_| &due.batch));
        let mut left = Vec::new();
        for ((transfer, batch), has_succeeded) in transfers.iter_mut().zip(batches).zip(successes) {
            if !has_succeeded {
                add_due(&mut left, transfer.peer(), undelivered(batch, transfer));
            }
        }
        for (station, batch) in self.leave_with_relays(relayed).await {
            add_due(&mut left, station, batch);
        }
        Ok(left)
    }

    /// Takes out the stations that are reached through relays, since each gets a message of its own.
    fn split_off_relayed(&self, mut due: Vec<Due>) -> (Vec<(Route, Batch)>, Vec<Due>) {
        let mut relayed = Vec::new();
        for Due { batch, to } in &mut due {
            if to.len() > 1 && !self.relaying.routes.is_empty() {
                *batch = batch.for_several_readers();
            }
            let routes = to.iter().filter_map(|station| self.relaying.routes.get(station));
            relayed.extend(routes.map(|route| (route.clone(), batch.clone())));
            to.retain(|station| !self.relaying.routes.contains_key(station));
        }
        due.retain(|due| !due.to.is_empty());
        (relayed, due)
    }

    /// Shows `transfers` until all have ended, and returns whether each has succeeded.
    async fn follow(&self, transfers: &[Transfer]) -> Vec<bool> {
        match transfers {
            [] => Vec::new(),
            [only] => {
                vec![follow(&self.console, &mut only.clone(), Direction::Sending).await.is_ok()]
            }
            several => group::follow(&self.console, several).await,
        }
    }
}

/// The files of `batch` that `transfer` has not delivered.
fn undelivered(batch: &Batch, transfer: &mut Transfer) -> Batch {
    let delivered = transfer.finished_files().into_iter().filter(|file| file.result.is_ok());
    let delivered: HashSet<_> = delivered.map(|file| file.name).collect();
    let mut batch = batch.clone();
    batch.files.retain(|file| !delivered.contains(&file.name));
    batch
}

/// Notes that `station` lacks `batch`, together with any other station that lacks the same files.
fn add_due(due: &mut Vec<Due>, station: Callsign, batch: Batch) {
    let names = || batch.files.iter().map(|file| &file.name);
    match due.iter_mut().find(|due| due.batch.files.iter().map(|file| &file.name).eq(names())) {
        Some(alike) => alike.to.push(station),
        None => due.push(Due { batch, to: vec![station] }),
    }
}
