//! Sending files to the stations that were named, once or whenever a watched directory has new ones.

use super::{estimate, group};
use crate::{
    Batch, Callsign, Outgoing, SendOptions, Station, Transfer,
    actors::{
        blocking,
        files::{
            airtime::AirTime,
            watcher::{Watcher, Watching},
        },
    },
    cli::{
        args::flags::ShrinkFlag,
        shell::{
            console::Console,
            exit::{Reported, bad_directory},
            progress::{Direction, follow},
        },
    },
    store::batch::{path_on_air, temporary_copy},
};
use anyhow::{Context, bail};
use std::{collections::HashSet, io, path::Path, time::Duration};
use tracing::{info, warn};

const RETRY_PAUSE: Duration = Duration::from_secs(2);

pub(super) struct Sender {
    pub station: Station,
    pub to: Vec<Callsign>,
    pub options: SendOptions,
    pub channel: AirTime,
    pub console: Console,
}

/// Some files, and the stations that lack just those and so can share their transmission.
struct Due {
    batch: Batch,
    to: Vec<Callsign>,
}

impl Sender {
    /// Fails unless every station has got every file.
    pub async fn send(&self, batch: Batch) -> anyhow::Result<()> {
        let left = self.try_once(vec![Due { batch, to: self.to.clone() }]).await?;
        if left.is_empty() { Ok(()) } else { Err(Reported.into()) }
    }

    pub async fn send_input(&self, name: &str) -> anyhow::Result<()> {
        let [to] = self.to[..] else { return self.send_copy_of_input(name).await };
        let file = Outgoing::reader(name, io::stdin());
        if file.name() != name {
            warn!("a header cannot carry the name {name:?}; sending it as {}", file.name());
        }
        let mut transfer = self.station.send(to, file, &self.options);
        follow(&self.console, &mut transfer, Direction::Sending).await.map_err(|_| Reported)?;
        Ok(())
    }

    /// Standard input can be read only once, so a group is sent a copy of it.
    async fn send_copy_of_input(&self, name: &str) -> anyhow::Result<()> {
        // A receiver keeps only the last part of a lone file's name, but in a batch the rest would make a folder.
        let name = path_on_air(name.rsplit(['/', '\\']).next().unwrap_or(name).as_ref());
        let copy = || {
            let copy = temporary_copy(io::stdin())?;
            let mut batch = Batch::new();
            batch.add_as(&copy, name);
            io::Result::Ok((batch, copy))
        };
        let (batch, _copy) = blocking(copy).await.context("cannot copy standard input")?;
        self.send(batch).await
    }

    pub async fn watch(
        &self,
        directory: &Path,
        watching: Watching,
        shrink: ShrinkFlag,
        retries: u32,
    ) -> anyhow::Result<()> {
        let watcher = Watcher::start(directory, watching).await;
        let watcher = watcher
            .map_err(|error| bad_directory("watch", directory, "--file-directory", error))?;
        let to: Vec<_> = self.to.iter().map(Callsign::to_string).collect();
        info!("watching {} for files to send to {}", directory.display(), to.join(", "));
        while let Some(paths) = watcher.next().await {
            let directory = directory.to_owned();
            let batch = blocking(move || {
                let mut batch = Batch { is_part_of_tree: true, ..Batch::new() };
                paths
                    .iter()
                    .for_each(|path| batch.add_as(&directory.join(path), path_on_air(path)));
                shrink.apply(batch)
            })
            .await;
            self.send_with_retries(batch, retries).await?;
        }
        bail!("watching {} failed", directory.display())
    }

    /// Each retry goes only to the stations that have failed, and takes only the files that they lack.
    async fn send_with_retries(&self, batch: Batch, retries: u32) -> anyhow::Result<()> {
        let mut due = vec![Due { batch, to: self.to.clone() }];
        for retry in 0..=retries {
            if retry > 0 {
                for file in due.iter().flat_map(|due| &due.batch.files) {
                    info!("trying {} again ({retry} of {retries})", file.name);
                }
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            self.station.link().up().await?;
            due = self.try_once(due).await?;
            if due.is_empty() {
                break;
            }
        }
        Ok(())
    }

    /// Sends all that is `due` at the same time, and returns what is still due after that.
    async fn try_once(&self, due: Vec<Due>) -> anyhow::Result<Vec<Due>> {
        let channel = self.channel;
        let due = blocking(move || {
            due.iter().for_each(|due| estimate::announce(&due.batch, channel));
            due
        })
        .await;
        let mut transfers = Vec::new();
        for Due { batch, to } in &due {
            transfers.extend(self.station.send_to_group(to, batch, &self.options)?);
        }
        let successes = self.follow(&transfers).await;
        let batches = due.iter().flat_map(|due| due.to.iter().map(|_| &due.batch));
        let mut left = Vec::new();
        for ((transfer, batch), has_succeeded) in transfers.iter_mut().zip(batches).zip(successes) {
            if !has_succeeded {
                add_due(&mut left, transfer.peer(), undelivered(batch, transfer));
            }
        }
        Ok(left)
    }

    /// Shows `transfers` until all have ended, and returns whether each has succeeded.
    async fn follow(&self, transfers: &[Transfer]) -> Vec<bool> {
        match transfers {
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
