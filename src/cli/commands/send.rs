//! `kissferry send`, also called `sender`.

use crate::{
    Broadcast, Callsign, FileId, Outgoing, Receipt, SecretKey, SendOptions, Station, Transfer,
    TransferError, Via,
    actors::files::watcher::Watcher,
    cli::{
        args::{
            flags::{LinkFlags, SendingFlags},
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
};
use anyhow::bail;
use clap::Args;
use std::{
    ffi::OsStr,
    path::{Path, PathBuf},
    time::Duration,
};
use tracing::{error, info, warn};

const RETRY_PAUSE: Duration = Duration::from_secs(2);

const BROADCAST: &str = "Broadcasting";
const EXAMPLES: &str = "\
Examples:
  kissferry send photo.jpg --to W1AW    (after kissferry setup)
  kissferry send --my-callsign N0CALL --to W1AW --port 8001 photo.jpg notes.txt
  kissferry send --my-callsign N0CALL --to W1AW --file-directory outbox
  kissferry send --my-callsign N0CALL --broadcast --redundancy 1.5 bulletin.txt
  date | kissferry send --my-callsign N0CALL --to W1AW --stdin --file-name now.txt

Every flag also reads from a variable: --my-callsign from KISSFERRY_MY_CALLSIGN.";

/// Send files to another station
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>, after_help = EXAMPLES)]
pub(crate) struct Flags {
    /// Files to send; a name may hold a comma
    files: Vec<PathBuf>,
    /// Your callsign
    #[arg(long, value_name = "CALL")]
    my_callsign: TypedCallsign,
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
            ..self.sending.options()?
        };
        refuse_if(
            options.usable_protocol().is_err(),
            "a broadcast uses the fast protocol, so --base64 and --protocol=classic do not go with --broadcast",
        )?;
        Ok(options)
    }
}

pub(crate) async fn run(flags: Flags, console: Console) -> anyhow::Result<()> {
    let (source, options) = (flags.source()?, flags.options()?);
    let life = if matches!(source, Source::Directory(_)) { Life::Service } else { Life::OneShot };
    refuse_if(
        flags.receiver_callsign.is_none() && !flags.broadcast,
        "name the receiver with --to (or --receiver-callsign), or give --broadcast",
    )?;
    let to = flags.receiver_callsign.clone().map_or_else(|| "QST".parse(), Ok)?;
    let (from, to) = values::two_stations(&flags.my_callsign, &to)?;
    let link = flags.link.open(life).await?;
    let sender = Sender { station: Station::new(link.clone(), from), to, options, console };
    let work = async {
        match source {
            Source::Files(files) => sender.send_all(&files).await,
            Source::Directory(directory) => sender.watch(directory, &flags).await,
            Source::Stdin(name) => {
                let file = Outgoing::reader(name, std::io::stdin());
                sender
                    .follow(sender.start(file, name.as_ref(), None))
                    .await
                    .map(drop)
                    .map_err(|_| Reported.into())
            }
        }
    };
    run_on(&link, life, work).await
}

struct Sender {
    station: Station,
    to: Callsign,
    options: SendOptions,
    console: Console,
}

impl Sender {
    fn start(&self, file: Outgoing, own_name: &OsStr, after: Option<&Transfer>) -> Transfer {
        if file.name() != own_name {
            warn!("a header cannot carry the name {own_name:?}; sending it as {}", file.name());
        }
        match after {
            Some(previous) => self.station.send_after(previous, file, &self.options),
            None => self.station.send(self.to, file, &self.options),
        }
    }

    fn start_file(&self, path: &Path, after: Option<&Transfer>) -> Option<Transfer> {
        match std::fs::metadata(path) {
            Ok(file) if file.is_dir() => {
                error!("{path:?} is a directory; name its files, or use --file-directory")
            }
            Ok(_) => {
                return Some(self.start(
                    Outgoing::file(path),
                    path.file_name().unwrap_or_default(),
                    after,
                ));
            }
            Err(cause) => error!("cannot read {path:?}: {cause}"),
        }
        None
    }

    async fn follow(&self, mut transfer: Transfer) -> Result<Receipt, TransferError> {
        follow(&self.console, &mut transfer, Direction::Sending).await
    }

    /// Each file is prepared while the one before it is on the air.
    async fn send_all(&self, files: &[PathBuf]) -> anyhow::Result<()> {
        let (mut delivered, mut waiting) = (0, files.iter());
        let mut start_next = |after: Option<&Transfer>| {
            waiting.find_map(|path| Some((path, self.start_file(path, after)?)))
        };
        let mut current = start_next(None);
        while let Some((_, transfer)) = current.take() {
            // Two transfers under one ID cannot overlap.
            let next =
                self.options.file_id.is_none().then(|| start_next(Some(&transfer))).flatten();
            match self.follow(transfer).await {
                Err(TransferError::NoAnswer(_)) => {
                    next.iter().for_each(|(_, transfer)| transfer.cancel());
                    let unsent = next.map(|(path, _)| path).into_iter().chain(waiting);
                    unsent.for_each(|path| {
                        error!("{} was not sent, since {} does not answer", path.display(), self.to)
                    });
                    break;
                }
                outcome => delivered += usize::from(outcome.is_ok()),
            }
            current = next.or_else(|| start_next(None));
        }
        let failed = files.len() - delivered;
        match (failed, files.len()) {
            (0, _) => Ok(()),
            (_, 1) => Err(Reported.into()),
            (_, all) => bail!("{failed} of {all} files were not delivered"),
        }
    }

    async fn watch(&self, directory: &Path, flags: &Flags) -> anyhow::Result<()> {
        let watcher = Watcher::start(directory, flags.file_directory_existing).await;
        let watcher = watcher
            .map_err(|error| bad_directory("watch", directory, "--file-directory", error))?;
        info!("watching {} for files to send to {}", directory.display(), self.to);
        while let Some(path) = watcher.next().await {
            for retry in 0..=flags.file_directory_retries {
                if retry > 0 {
                    info!("trying {path:?} again ({retry} of {})", flags.file_directory_retries);
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
                self.station.link().up().await?;
                if let Some(transfer) = self.start_file(&path, None)
                    && self.follow(transfer).await.is_ok()
                {
                    break;
                }
            }
        }
        bail!("watching {} failed", directory.display())
    }
}
