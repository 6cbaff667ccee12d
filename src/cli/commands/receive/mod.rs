//! `kissferry receive`, also called `receiver`.

mod execute;
mod handler;
pub(crate) mod inbox;
mod process;

use crate::{
    FileId, Inbox, Protocol, ReceiveOptions, Station, TrustedKeys,
    actors::{now, sleep_until},
    cli::{
        args::{
            flags::{LinkFlags, protocols},
            keys,
            values::{self, TypedCallsign},
        },
        shell::{
            console::Console,
            exit::{Reported, Usage, refuse_if},
            progress::{Direction, follow},
            signals::{Life, run_on},
        },
    },
    store::destination::Consumer,
};
use anyhow::bail;
use clap::Args;
use inbox::InboxFlags;
use std::{
    io::{self, Write},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};
use tokio_util::task::TaskTracker;
use tracing::info;

const EXAMPLES: &str = "\
Examples:
  kissferry receive --my-callsign W1AW --port 8001 --save-directory inbox
  kissferry receive --my-callsign W1AW --callsigns 'N0CALL-*' --one-file --stdout | less

Every flag also reads from a variable: --my-callsign from KISSFERRY_MY_CALLSIGN.";

/// Receive files from other stations
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>, after_help = EXAMPLES)]
pub(crate) struct Flags {
    /// Your callsign
    #[arg(long, value_name = "CALL")]
    my_callsign: TypedCallsign,
    #[command(flatten)]
    id: super::identity::IdFlag,
    /// Where to save files; made if it is missing
    #[arg(long, value_name = "DIRECTORY", default_value = ".")]
    save_directory: PathBuf,
    /// Refuse larger files
    #[arg(long, value_name = "SIZE", default_value = "100MB", value_parser = values::size)]
    max_file_size: u64,
    /// A file of callsigns that must sign, and their public keys; may be repeated
    #[arg(long, value_name = "FILE", value_parser = keys::trusted_keys)]
    trusted_keys: Vec<TrustedKeys>,
    /// Accept only this wire protocol
    #[arg(long, default_value = "auto", ignore_case = true, value_parser = protocols())]
    protocol: Protocol,
    #[command(flatten)]
    inbox: InboxFlags,
    /// Write files to standard output instead of saving them
    #[arg(long)]
    stdout: bool,
    /// Exit after one file
    #[arg(long)]
    one_file: bool,
    /// With --one-file, fail if no transfer starts in this time; 0 for never
    #[arg(long, value_name = "SECONDS", default_value = "0", value_parser = values::seconds)]
    one_file_header_timeout: Duration,
    /// With --one-file, take only the transfer with this ID
    #[arg(long, value_name = "ID")]
    fileid: Option<FileId>,
    #[command(flatten)]
    link: LinkFlags,
}

impl Flags {
    fn check(&self) -> Result<(), Usage> {
        let one_file = self.one_file;
        let execute = self.inbox.execute.is_some();
        self.inbox.check(self.protocol)?;
        self.inbox.on_receive.check(&[&self.save_directory])?;
        refuse_if(self.fileid.is_some() && !one_file, "--fileid goes only with --one-file")?;
        refuse_if(
            !self.one_file_header_timeout.is_zero() && !one_file,
            "--one-file-header-timeout goes only with --one-file",
        )?;
        refuse_if(
            self.inbox.merge_folders && (one_file || self.stdout),
            "--one-file and --stdout take no folders, so --merge-folders does not go with them",
        )?;
        refuse_if(
            self.stdout && execute,
            "--stdout and --execute exclude each other; give one of them",
        )?;
        refuse_if(
            self.stdout && (self.inbox.replace || self.save_directory != Path::new(".")),
            "--stdout saves nothing, so --replace and --save-directory do not go with it",
        )?;
        refuse_if(
            self.stdout
                && (self.inbox.backup
                    || self.inbox.sender_folders
                    || self.inbox.on_receive.is_given()),
            "--stdout saves nothing, so --backup, --sender-folders and --on-receive do not go with it",
        )
    }
}

pub(crate) async fn run(flags: Flags, console: Console) -> anyhow::Result<()> {
    flags.check()?;
    let life = if flags.one_file { Life::OneShot } else { Life::Service };
    let link = flags.link.open(life).await?;
    flags.id.apply(&link, &flags.my_callsign.typed)?;
    let station = Station::new(link.clone(), flags.my_callsign.on_air());
    let scripts = TaskTracker::new();
    flags.inbox.on_receive.start(&link, &scripts)?;
    let options = ReceiveOptions {
        max_file_size: flags.max_file_size,
        file_id: flags.fileid,
        trusted_keys: keys::together(&flags.trusted_keys),
        protocol: flags.protocol,
        accept_batches: !flags.one_file,
        divert_all: flags.stdout.then(standard_output),
        ..flags.inbox.saving_in(&flags.save_directory)
    };
    keys::state_policy(&options.trusted_keys);
    let work = async {
        let inbox = flags.inbox.open(&station, options, &scripts).await?;
        // Only now is a signal caught, so only now is the program ready.
        info!("listening as {0}; a sender names it with --to {0}", station.callsign());
        match life {
            Life::OneShot => receive_one(inbox, &console, flags.one_file_header_timeout).await?,
            Life::Service => receive_all(inbox, &console).await,
        }
        scripts.close();
        scripts.wait().await;
        Ok(())
    };
    run_on(&link, life, work).await
}

async fn receive_one(
    mut inbox: Inbox,
    console: &Console,
    header_timeout: Duration,
) -> anyhow::Result<()> {
    let deadline = values::unless_zero(header_timeout).map(|timeout| now() + timeout);
    let first = tokio::select! {
        Some(transfer) = inbox.next() => Some(transfer),
        () = sleep_until(deadline) => None,
    };
    let Some(mut transfer) = first else {
        bail!("no transfer started within {} seconds", header_timeout.as_secs_f64())
    };
    drop(inbox);
    follow(console, &mut transfer, Direction::Receiving).await.map_err(|_| Reported)?;
    transfer.closed().await;
    Ok(())
}

async fn receive_all(mut inbox: Inbox, console: &Console) {
    while let Some(mut transfer) = inbox.next().await {
        let console = console.clone();
        tokio::spawn(async move { follow(&console, &mut transfer, Direction::Receiving).await });
    }
}

fn standard_output() -> Consumer {
    Arc::new(|file| {
        let mut stdout = io::stdout().lock();
        io::copy(file, &mut stdout)?;
        stdout.flush()
    })
}
