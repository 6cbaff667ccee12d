//! `kissferry send`, also called `sender`.

mod delivery;
mod estimate;
mod group;
pub(crate) mod note;
mod relays;
mod sender;

use crate::{
    Batch,
    actors::{
        blocking,
        files::{airtime::AirTime, watcher::Watching},
    },
    cli::{
        args::{
            flags::ShrinkFlags,
            values::{self, TypedCallsign},
        },
        shell::{
            console::Console,
            exit::{Usage, refuse_if},
            signals::{Life, run_on},
        },
    },
};
use clap::Args;
use delivery::DeliveryFlags;
use std::{
    collections::HashSet,
    io,
    path::{Path, PathBuf},
};
use tracing::{info, warn};

const EXAMPLES: &str = "\
Examples:
  kissferry send photo.jpg --to W1AW    (after kissferry setup)
  kissferry send --my-callsign N0CALL --to W1AW --port 8001 photo.jpg notes.txt
  kissferry send plan.pdf --to K1ABC,K2DEF,K3GHI --priority urgent
  kissferry send plan.pdf --to K2DEF --through W1AW --wait
  kissferry send plan.pdf --contacts roster.csv --to 'shelters,County EOC'
  kissferry send --my-callsign N0CALL --to W1AW --file-directory outbox
  kissferry send forms/ photo.jpg --shrink 3min --to W1AW --dry-run
  kissferry send --my-callsign N0CALL --broadcast --redundancy 1.5 bulletin.txt
  date | kissferry send --my-callsign N0CALL --to W1AW --stdin --file-name now.txt

Every flag also reads from a variable: --my-callsign from KISSFERRY_MY_CALLSIGN.";

/// Send files to another station, or to several at once
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>, after_help = EXAMPLES)]
pub(crate) struct Flags {
    /// Files and folders to send; a name may hold a comma
    files: Vec<PathBuf>,
    /// Your callsign
    #[arg(long, value_name = "CALL", required_unless_present = "dry_run")]
    my_callsign: Option<TypedCallsign>,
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
    shrink: ShrinkFlags,
    /// Send standard input, under --file-name
    #[arg(long)]
    stdin: bool,
    /// The name for --stdin
    #[arg(long, value_name = "NAME")]
    file_name: Option<String>,
    #[command(flatten)]
    delivery: DeliveryFlags,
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
        refuse_if(
            self.delivery.fileid.is_some() && watching,
            "--fileid goes only with --file or --stdin",
        )?;
        refuse_if(
            (self.file_directory_existing || self.file_directory_retries > 0) && !watching,
            "--file-directory-existing and --file-directory-retries go only with --file-directory",
        )?;
        refuse_if(
            self.file_directory_recursive && !watching,
            "--file-directory-recursive goes only with --file-directory",
        )?;
        refuse_if(
            self.delivery.wait && (watching || self.dry_run),
            "--wait goes with neither --file-directory nor --dry-run",
        )?;
        refuse_if(
            self.dry_run && watching,
            "--dry-run cannot know what will come; name the directory as a folder to send",
        )?;
        refuse_if(
            self.shrink.is_given() && self.stdin,
            "--shrink works on files, so it does not go with --stdin",
        )?;
        self.shrink.check()?;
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
}

pub(crate) async fn run(flags: Flags, console: Console) -> anyhow::Result<()> {
    let source = flags.source()?;
    let plan = flags.delivery.plan(flags.my_callsign.as_ref())?;
    let channel = plan.channel;
    if flags.dry_run {
        if let count @ 2.. = plan.to.len() {
            info!(
                "the {count} stations share the data, but each adds its own opening and answers to this estimate, \
                 and an older one takes the whole time again"
            );
        }
        return match source {
            Source::Stdin(name) => estimate::dry_run_of_input(name, channel),
            Source::Files(files) => {
                estimate::dry_run(&gather(files, flags.shrink, channel).await, channel)
            }
            Source::Directory(_) => Ok(()),
        };
    }
    let life = if matches!(source, Source::Directory(_)) { Life::Service } else { Life::OneShot };
    let sender = plan.open(life, console).await?;
    let work = async {
        match source {
            Source::Files(files) => sender.send(gather(files, flags.shrink, channel).await).await,
            Source::Stdin(name) => sender.send_input(name, io::stdin()).await,
            Source::Directory(directory) => {
                let watching = Watching {
                    existing: flags.file_directory_existing,
                    recursive: flags.file_directory_recursive,
                };
                sender.watch(directory, watching, flags.shrink, flags.file_directory_retries).await
            }
        }
    };
    run_on(sender.station.link(), life, work).await
}

async fn gather(paths: Vec<PathBuf>, shrink: ShrinkFlags, channel: AirTime) -> Batch {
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
        shrink.apply(batch, channel)
    })
    .await
}
