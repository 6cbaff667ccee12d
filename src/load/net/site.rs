//! One station of a net, and the programs that its operator runs.

use super::outcome::Row;
use crate::{
    Batch, Callsign, Client, Inbox, Link, Outgoing, ReceiveOptions, SendOptions, ServeOptions,
    Station, sim::Tnc,
};
use anyhow::{Context, Result, ensure};
use std::{fs, iter, path::PathBuf, time::Duration};
use tempfile::TempDir;
use tokio::time::timeout;

pub(super) struct File {
    name: String,
    content: Vec<u8>,
}

impl File {
    /// Random bytes do not compress, so all of them must cross the channel.
    pub fn random(name: impl Into<String>, size: usize, chance: &mut fastrand::Rng) -> Self {
        let mut content = vec![0; size];
        chance.fill(&mut content);
        Self { name: name.into(), content }
    }
}

/// A TNC, and a computer that hears nothing unless a program runs on it. Every program has its default options.
pub(super) struct Site {
    pub callsign: Callsign,
    tnc: Tnc,
    /// Holds the files that it offers.
    public: TempDir,
    /// Holds the files that arrive.
    saved: TempDir,
}

impl Site {
    pub fn new(callsign: Callsign, tnc: Tnc) -> Result<Self> {
        tnc.record_activity();
        Ok(Self { callsign, tnc, public: tempfile::tempdir()?, saved: tempfile::tempdir()? })
    }

    /// The callsigns run from K1FAA to K9FAA, and go on with K0FBA.
    pub fn numbered(number: u8, tnc: Tnc) -> Result<Self> {
        let callsign = format!("K{}F{}A", number % 10, char::from(b'A' + number / 10));
        Self::new(callsign.parse()?, tnc)
    }

    pub fn row(&self) -> Row {
        Row { callsign: self.callsign, activity: self.tnc.activity() }
    }

    /// Leaves `kissferry receive` running.
    pub async fn start_receiver(&self) -> Result<()> {
        keep_open(self.connect().await?.receive(self.saving()).await?);
        Ok(())
    }

    /// Leaves `kissferry station` running, with `files` to serve.
    pub async fn start_station(&self, files: &[&File]) -> Result<()> {
        for file in files {
            self.publish(file)?;
        }
        let station = self.connect().await?;
        let mut inbox = station.receive(self.saving()).await?;
        station.serve_beside(ServeOptions::shared(self.public.path()), &mut inbox).await?;
        keep_open(inbox);
        Ok(())
    }

    /// Runs `kissferry send`, and checks the copy.
    pub async fn send(&self, file: &File, to: &Self) -> Result<()> {
        let outgoing = Outgoing::file(self.publish(file)?);
        self.run_once(async |station| {
            Ok(station.send(to.callsign, outgoing, &SendOptions::default()).finished().await?)
        })
        .await?;
        to.verify(file)
    }

    /// Runs `kissferry send` for a group, and checks the copy of each member.
    pub async fn send_to_group(&self, file: &File, to: &[Self]) -> Result<Vec<Result<()>>> {
        let mut batch = Batch::new();
        batch.add(self.publish(file)?);
        let callsigns: Vec<_> = to.iter().map(|site| site.callsign).collect();
        self.run_once(async |station| {
            let transfers = station.send_to_group(&callsigns, &batch, &SendOptions::default())?;
            let mut results = Vec::new();
            for (site, mut transfer) in iter::zip(to, transfers) {
                let receipt = transfer.finished().await.map_err(Into::into);
                results.push(receipt.and_then(|_| site.verify(file)));
            }
            Ok(results)
        })
        .await
    }

    /// Runs `kissferry client` for one GET, and checks the copy.
    pub async fn fetch(&self, file: &File, from: &Self, farewell_wait: Duration) -> Result<()> {
        self.run_once(async |station| {
            let client = Client::new(station, from.callsign, SendOptions::default());
            let mut transfer = client.get(&file.name, &self.saving()).await?;
            transfer.finished().await?;
            // The file is saved, whether or not the farewell comes.
            let _ = timeout(farewell_wait, transfer.closed()).await;
            Ok(())
        })
        .await?;
        self.verify(file)
    }

    /// Has a link for just as long as a program would that exits after its `work`.
    async fn run_once<T>(&self, work: impl AsyncFnOnce(Station) -> Result<T>) -> Result<T> {
        let station = self.connect().await?;
        let result = work(station.clone()).await;
        station.link().close().await;
        result
    }

    async fn connect(&self) -> Result<Station> {
        Ok(Station::new(Link::connect(self.tnc.endpoint()).await?, self.callsign))
    }

    fn saving(&self) -> ReceiveOptions {
        ReceiveOptions { accept_batches: true, ..ReceiveOptions::new(self.saved.path()) }
    }

    fn publish(&self, file: &File) -> Result<PathBuf> {
        let path = self.public.path().join(&file.name);
        fs::write(&path, &file.content)?;
        Ok(path)
    }

    fn verify(&self, file: &File) -> Result<()> {
        let copy = fs::read(self.saved.path().join(&file.name));
        let copy = copy.with_context(|| format!("{} has no {}", self.callsign, file.name))?;
        ensure!(copy == file.content, "the copy of {} differs from the original", file.name);
        Ok(())
    }
}

/// Takes every file that is offered.
fn keep_open(mut inbox: Inbox) {
    tokio::spawn(async move { while inbox.next().await.is_some() {} });
}
