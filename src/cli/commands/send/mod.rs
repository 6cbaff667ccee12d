//! `kissferry send`, also called `sender`.

mod estimate;

use crate::{
    Batch, Broadcast, Callsign, FileId, Outgoing, SecretKey, SendOptions, Station, Transfer, Via,
    actors::{
        blocking,
        files::{
            airtime::AirTime,
            watcher::{Watcher, Watching},
        },
    },
    cli::{
        args::{
            flags::{LinkFlags, SendingFlags, ShrinkFlag},
            keys,
            values::{self, TypedCallsign},
        },
        shell::{
            console::Console,
            exit::{Reported, Usage, bad_directory, refuse_if},
            progress::{Direction, follow},
            signals::{Life, run_on},
        },
    },
    store::batch::path_on_air,
};
use anyhow::bail;
use clap::Args;
use std::{
    collections::HashSet,
    path::{Path, PathBuf},
    time::Duration,
};
use tracing::{info, warn};

const RETRY_PAUSE: Duration = Duration::from_secs(2);

const BROADCAST: &str = "Broadcasting";
const EXAMPLES: &str = "\
Examples:
  kissferry send photo.jpg --to W1AW    (after kissferry setup)
  kissferry send --my-callsign N0CALL --to W1AW --port 8001 photo.jpg notes.txt
  kissferry send --my-callsign N0CALL --to W1AW --file-directory outbox
  kissferry send forms/ photo.jpg --shrink 20k --to W1AW --dry-run
  kissferry send --my-callsign N0CALL --broadcast --redundancy 1.5 bulletin.txt
  date | kissferry send --my-callsign N0CALL --to W1AW --stdin --file-name now.txt

Every flag also reads from a variable: --my-callsign from KISSFERRY_MY_CALLSIGN.";

/// Send files to another station
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>, after_help = EXAMPLES)]
pub(crate) struct Flags {
    /// Files and folders to send; a name may hold a comma
    files: Vec<PathBuf>,
    /// Your callsign
    #[arg(long, value_name = "CALL", required_unless_present = "dry_run")]
    my_callsign: Option<TypedCallsign>,
    /// The receiver's callsign; for a broadcast only a label [default with --broadcast: QST]
    #[arg(long, visible_alias = "to", value_name = "CALL")]
    receiver_callsign: Option<TypedCallsign>,
    /// Sign with this key, from `kissferry keygen`, for a station that asks
    #[arg(long, value_name = "FILE", value_parser = keys::secret_key)]
    key: Option<SecretKey>,
    /// Digipeaters to go through; replies take the path back
    #[arg(long, value_name = "CALL,CALL")]
    via: Option<Via>,
    /// Files to send, separated by commas
    #[arg(long, value_name = "FILE,FILE")]
    file: Vec<String>,
    /// Watch this directory, and send each new or changed file
    #[arg(long, value_name = "DIRECTORY")]
    file_directory: Option<PathBuf>,
    /// How often to try a watched file again
    #[arg(long, value_name = "COUNT", default_value_t = 0)]
    file_directory_retries: u32,
    /// Also send the files that are already in the directory
    #[arg(long)]
    file_directory_existing: bool,
    /// Also watch its subdirectories, and send their files as parts of folders
    #[arg(long)]
    file_directory_recursive: bool,
    /// Print what would be sent, its packed size and its air time, and transmit nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    shrink: ShrinkFlag,
    /// Send standard input, under --file-name
    #[arg(long)]
    stdin: bool,
    /// The name for --stdin
    #[arg(long, value_name = "NAME")]
    file_name: Option<String>,
    /// The transfer's ID: two letters or digits [default: a fresh one]
    #[arg(long, value_name = "ID")]
    fileid: Option<FileId>,
    /// Send to every receiver with --accept-broadcast, and expect no answers
    #[arg(long, help_heading = BROADCAST)]
    broadcast: bool,
    /// How many times the file's length to send, or the extra part, such as 50% [default: 1.5]
    #[arg(long, value_name = "FACTOR", value_parser = values::redundancy, help_heading = BROADCAST)]
    redundancy: Option<f64>,
    #[command(flatten)]
    sending: SendingFlags,
    #[command(flatten)]
    link: LinkFlags,
}

enum Source<'a> {
    Files(Vec<PathBuf>),
    Directory(&'a Path),
    Stdin(&'a str),
}

impl Flags {
    fn source(&self) -> Result<Source<'_>, Usage> {
        let listed = self.file.iter().flat_map(|list| list.split(',')).map(str::trim);
        let files: Vec<_> = listed
            .filter(|name| !name.is_empty())
            .map(|name| values::at_home(name.into()))
            .chain(self.files.clone())
            .collect();
        let name = self.file_name.as_deref().filter(|name| !name.is_empty());
        let watching = self.file_directory.is_some();
        refuse_if(name.is_some() && !self.stdin, "--file-name goes only with --stdin")?;
        refuse_if(self.fileid.is_some() && watching, "--fileid goes only with --file or --stdin")?;
        refuse_if(
            (self.file_directory_existing || self.file_directory_retries > 0) && !watching,
            "--file-directory-existing and --file-directory-retries go only with --file-directory",
        )?;
        refuse_if(
            self.file_directory_recursive && !watching,
            "--file-directory-recursive goes only with --file-directory",
        )?;
        refuse_if(
            self.dry_run && watching,
            "--dry-run cannot know what will come; name the directory as a folder to send",
        )?;
        refuse_if(
            self.shrink.is_given() && self.stdin,
            "--shrink works on files, so it does not go with --stdin",
        )?;
        let usage = |message: &str| Usage(message.to_owned());
        match (files.is_empty(), &self.file_directory, self.stdin) {
            (false, None, false) => Ok(Source::Files(files)),
            (true, Some(directory), false) => Ok(Source::Directory(directory)),
            (true, None, true) => {
                name.map(Source::Stdin).ok_or_else(|| usage("--stdin needs --file-name"))
            }
            (true, None, false) => Err(usage(
                "nothing to send: name files, or give --file, --file-directory or --stdin",
            )),
            _ => Err(usage(
                "files, --file-directory and --stdin exclude each other; give one of them",
            )),
        }
    }

    fn options(&self) -> Result<SendOptions, Usage> {
        refuse_if(
            !self.broadcast && self.redundancy.is_some(),
            "--redundancy goes only with --broadcast",
        )?;
        refuse_if(
            self.broadcast && self.key.is_some(),
            "a signature answers a challenge, which a broadcast cannot hear, so --key does not go with --broadcast",
        )?;
        let redundancy = self.redundancy.unwrap_or(Broadcast::default().redundancy);
        let bitrate = self.link.airtime.bitrate;
        let options = SendOptions {
            via: self.via.clone().unwrap_or_default(),
            file_id: self.fileid,
            key: self.key.clone(),
            broadcast: self.broadcast.then_some(Broadcast { redundancy, bitrate }),
            ..self.sending.options(self.link.airtime.keyup)?
        };
        refuse_if(
            options.usable_protocol().is_err(),
            "a broadcast uses the fast protocol, so --base64 and --protocol=classic do not go with --broadcast",
        )?;
        Ok(options)
    }
}

pub(crate) async fn run(flags: Flags, console: Console) -> anyhow::Result<()> {
    let source = flags.source()?;
    let options = flags.options()?;
    let airtime = &flags.link.airtime;
    let channel = AirTime::new(
        airtime.bitrate.unwrap_or(estimate::USUAL_BITRATE),
        airtime.duty_cycle,
        &options,
    );
    if flags.dry_run {
        return match source {
            Source::Stdin(name) => estimate::dry_run_of_input(name, channel),
            Source::Files(files) => estimate::dry_run(&gather(files, flags.shrink).await, channel),
            Source::Directory(_) => Ok(()),
        };
    }
    let life = if matches!(source, Source::Directory(_)) { Life::Service } else { Life::OneShot };
    refuse_if(
        flags.receiver_callsign.is_none() && !flags.broadcast,
        "name the receiver with --to (or --receiver-callsign), or give --broadcast",
    )?;
    let from = flags.my_callsign.as_ref().ok_or_else(|| Usage("give --my-callsign".into()))?;
    let (from, to) = values::two_stations(
        from,
        &flags.receiver_callsign.clone().map_or_else(|| "QST".parse(), Ok)?,
    )?;
    let link = flags.link.open(life).await?;
    let sender =
        Sender { station: Station::new(link.clone(), from), to, options, channel, console };
    let work = async {
        let transfer = match source {
            Source::Directory(directory) => return sender.watch(directory, &flags).await,
            Source::Files(files) => sender.start(gather(files, flags.shrink).await).await,
            Source::Stdin(name) => {
                let file = Outgoing::reader(name, std::io::stdin());
                if file.name() != name {
                    warn!("a header cannot carry the name {name:?}; sending it as {}", file.name());
                }
                sender.station.send(to, file, &sender.options)
            }
        };
        Ok(sender.follow(transfer).await?)
    };
    run_on(&link, life, work).await
}

async fn gather(paths: Vec<PathBuf>, shrink: ShrinkFlag) -> Batch {
    blocking(move || {
        let mut batch = Batch::new();
        paths.into_iter().for_each(|path| batch.add(path));
        let mut names = HashSet::new();
        for file in batch.files.iter().filter(|file| !names.insert(&file.name)) {
            warn!(
                "two files are called {}; a receiver with --replace keeps only the later",
                file.name
            );
        }
        shrink.apply(batch)
    })
    .await
}

struct Sender {
    station: Station,
    to: Callsign,
    options: SendOptions,
    channel: AirTime,
    console: Console,
}

impl Sender {
    async fn start(&self, batch: Batch) -> Transfer {
        let channel = self.channel;
        let batch = blocking(move || {
            estimate::announce(&batch, channel);
            batch
        })
        .await;
        self.station.send_files(self.to, batch, &self.options)
    }

    async fn follow(&self, mut transfer: Transfer) -> Result<(), Reported> {
        follow(&self.console, &mut transfer, Direction::Sending)
            .await
            .map(drop)
            .map_err(|_| Reported)
    }

    async fn watch(&self, directory: &Path, flags: &Flags) -> anyhow::Result<()> {
        let watching = Watching {
            existing: flags.file_directory_existing,
            recursive: flags.file_directory_recursive,
        };
        let watcher = Watcher::start(directory, watching).await;
        let watcher = watcher
            .map_err(|error| bad_directory("watch", directory, "--file-directory", error))?;
        info!("watching {} for files to send to {}", directory.display(), self.to);
        while let Some(paths) = watcher.next().await {
            let directory = directory.to_owned();
            let shrink = flags.shrink;
            let batch = blocking(move || {
                let mut batch = Batch { is_part_of_tree: true, ..Batch::new() };
                paths
                    .iter()
                    .for_each(|path| batch.add_as(&directory.join(path), path_on_air(path)));
                shrink.apply(batch)
            })
            .await;
            self.send_with_retries(batch, flags.file_directory_retries).await?;
        }
        bail!("watching {} failed", directory.display())
    }

    /// Each retry takes only the files that have not been delivered.
    async fn send_with_retries(&self, mut batch: Batch, retries: u32) -> anyhow::Result<()> {
        for retry in 0..=retries {
            if retry > 0 {
                batch
                    .files
                    .iter()
                    .for_each(|file| info!("trying {} again ({retry} of {retries})", file.name));
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            self.station.link().up().await?;
            let mut transfer = self.start(batch.clone()).await;
            if self.follow(transfer.clone()).await.is_ok() {
                break;
            }
            let delivered =
                transfer.finished_files().into_iter().filter(|file| file.result.is_ok());
            let delivered: HashSet<_> = delivered.map(|file| file.name).collect();
            batch.files.retain(|file| !delivered.contains(&file.name));
        }
        Ok(())
    }
}
