//! `kissferry yapp`: one upload to a BBS, or one download from it.

mod dialogue;
#[cfg(test)]
mod tests;

use crate::{
    Callsign, Link, Station, Via,
    actors::{
        connected::{
            Silence,
            yapp::{Exchange, Notice, Saving, Step, Upload},
        },
        now,
    },
    cli::{
        args::{command_line::CommandLine, flags::LinkFlags, values},
        shell::{
            exit::{Usage, bad_directory, refuse_if},
            signals::{Life, run_on},
        },
    },
    codec::text::clock,
    connected::{Connection, Options},
    store::folder::Folder,
};
use anyhow::{Context, Result};
use clap::{Args, value_parser};
use dialogue::{Dialogue, Script};
use std::{path::PathBuf, time::Duration};
use tokio::{io::AsyncWriteExt, time::timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

/// How long the end of the connection is waited for, which no longer changes the outcome.
const FAREWELL: Duration = Duration::from_secs(60);
/// A station that has used up our patience gets this long to take our last packets. It is the usual FRACK.
const LAST_CHANCE: Duration = Duration::from_secs(3);

const EXAMPLES: &str = "\
Examples:
  kissferry yapp --my-callsign N0CALL --port 8001 --bbs W1AW-1 --upload report.txt
  kissferry yapp --my-callsign N0CALL --port 8001 --bbs W1AW-7 --say BBS --download news.txt";

/// Upload a file to a BBS, or download one, with YAPP
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>, after_help = EXAMPLES)]
pub(crate) struct Flags {
    /// Your callsign
    #[arg(long, value_name = "CALL")]
    my_callsign: Callsign,
    #[command(flatten)]
    id: super::identity::IdFlag,
    /// The BBS to call, or the node that leads to it
    #[arg(long, visible_alias = "to", value_name = "CALL")]
    bbs: Callsign,
    /// The digipeaters to call through
    #[arg(long, value_name = "CALL,CALL")]
    via: Option<Via>,
    #[command(flatten)]
    script: Script,
    /// Send this file
    #[arg(long, value_name = "FILE")]
    upload: Option<PathBuf>,
    /// Ask for this file with the line `YAPP NAME`. With no name, take the one that --say has asked for
    #[arg(long, value_name = "NAME")]
    download: Option<Option<String>>,
    /// Where a download is saved
    #[arg(long, value_name = "DIRECTORY", default_value = ".")]
    save_directory: PathBuf,
    /// Refuse a larger download
    #[arg(long, value_name = "SIZE", default_value = "100MB", value_parser = values::size)]
    max_file_size: u64,
    /// Fetch all of a download, even if an earlier try has left a part
    #[arg(long)]
    no_resume: bool,
    /// Give up when the other station has neither answered nor taken anything for this long
    #[arg(long, value_name = "SECONDS", default_value_t = 180, value_parser = value_parser!(u16).range(1..))]
    patience: u16,
    /// The most bytes in a frame
    #[arg(long, value_name = "BYTES", default_value_t = 256, value_parser = value_parser!(u16).range(16..=1024))]
    paclen: u16,
    /// The most frames in a transmission; above 7 only with a station that speaks AX.25 2.2
    #[arg(long, value_name = "COUNT", default_value_t = 32, value_parser = value_parser!(u8).range(1..=63))]
    maxframe: u8,
    #[command(flatten)]
    link: LinkFlags,
}

impl Flags {
    /// Finds what can be found before anything is transmitted, and reads the file to upload.
    fn prepare(&self, typed: &CommandLine) -> Result<Option<Upload>> {
        refuse_if(
            self.upload.is_some() == self.download.is_some(),
            "give either --upload FILE or --download NAME",
        )?;
        refuse_if(
            self.bbs == self.my_callsign && self.via.is_none(),
            "--bbs is your own callsign",
        )?;
        let Some(path) = &self.upload else {
            let writable = Folder::new(&self.save_directory).make_writable();
            writable.map_err(|error| {
                bad_directory("save in", &self.save_directory, "--save-directory", error)
            })?;
            return Ok(None);
        };
        if let Some(field) = ["save_directory", "max_file_size", "no_resume"]
            .into_iter()
            .find(|field| typed.has(field))
        {
            return Err(
                Usage(format!("--{} goes only with --download", field.replace('_', "-"))).into()
            );
        }
        Upload::of(path).map(Some).with_context(|| format!("cannot upload {}", path.display()))
    }

    async fn call(&self, link: &Link) -> Result<Connection> {
        let via = self.via.clone().unwrap_or_default();
        let options =
            Options { via, window: self.maxframe, paclen: self.paclen, ..Options::default() };
        self.id.apply(link, &self.my_callsign.to_string())?;
        let station = Station::new(link.clone(), self.my_callsign);
        info!("calling {}", self.bbs);
        let mut connection = station.dial(self.bbs, &options)?;
        let silence = Silence::new(connection.control());
        let answer = silence.limit(self.patience(), connection.established()).await;
        answer.with_context(|| format!("no answer for {}", clock(self.patience())))??;
        info!("connected to {}", self.bbs);
        Ok(connection)
    }

    /// Calls, transfers and disconnects.
    async fn contact(&self, link: &Link, upload: Option<Upload>) -> Result<()> {
        let mut connection =
            self.call(link).await.with_context(|| format!("cannot connect to {}", self.bbs))?;
        let mut dialogue = Dialogue::new(connection.control(), self.patience());
        let outcome = self.transfer(&connection, &mut dialogue, upload).await;
        dialogue.end_line();
        let status = connection.control().status();
        let spent = if status.is_peer_busy { self.patience() } else { now() - status.last_heard };
        let left = self.patience().saturating_sub(spent).max(LAST_CHANCE);
        let farewell = Silence::new(connection.control()).limit(left, connection.shutdown());
        let _ = timeout(FAREWELL, farewell).await;
        outcome
    }

    async fn transfer(
        &self,
        connection: &Connection,
        dialogue: &mut Dialogue,
        upload: Option<Upload>,
    ) -> Result<()> {
        dialogue.follow(&self.script).await?;
        match &self.download {
            None => dialogue.await_turn().await?,
            Some(None) => dialogue.await_offer().await?,
            Some(Some(name)) => {
                dialogue.say(&format!("YAPP {name}")).await?;
                dialogue.await_offer().await?;
            }
        }
        let notify = |notice| match notice {
            Notice::Text(text) => dialogue.show(&text),
            Notice::Step(step @ Step::ResumedUndated { .. }) => warn!("{step}"),
            Notice::Step(step) => info!("{step}"),
        };
        let exchange =
            Exchange::new(connection.control(), CancellationToken::new(), self.patience(), notify);
        match upload {
            Some(file) => exchange.upload(file).await.context("the upload has failed"),
            None => exchange.download(self.saving()).await.context("the download has failed"),
        }
    }

    fn saving(&self) -> Saving {
        Saving {
            directory: self.save_directory.clone(),
            max_size: self.max_file_size,
            resumes: !self.no_resume,
        }
    }

    fn patience(&self) -> Duration {
        Duration::from_secs(self.patience.into())
    }
}

pub(crate) async fn run(flags: Flags, typed: &CommandLine) -> Result<()> {
    let upload = flags.prepare(typed)?;
    let link = flags.link.open(Life::OneShot).await?;
    run_on(&link, Life::OneShot, flags.contact(&link, upload)).await
}
