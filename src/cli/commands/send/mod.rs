//! `kissferry send`, also called `sender`.

mod estimate;
mod group;
mod sender;

use crate::{
    Batch, Broadcast, Callsign, FileId, Priority, Protocol, SecretKey, SendOptions, Station, Via,
    actors::{
        blocking,
        files::{airtime::AirTime, group::check_group, watcher::Watching},
    },
    cli::{
        args::{
            contacts::{Addressees, ContactsFlag},
            flags::{LinkFlags, SendingFlags, ShrinkFlags},
            keys,
            state::StateFlag,
            values::{self, TypedCallsign},
        },
        shell::{
            console::Console,
            exit::{Usage, refuse_if},
            signals::{Life, run_on},
        },
    },
    store::roster::Roster,
};
use clap::{
    Args,
    builder::{PossibleValuesParser, TypedValueParser},
};
use sender::Sender;
use std::{
    collections::{HashMap, HashSet},
    path::{Path, PathBuf},
};
use tracing::{info, warn};

const BROADCAST: &str = "Broadcasting";
const EXAMPLES: &str = "\
Examples:
  kissferry send photo.jpg --to W1AW    (after kissferry setup)
  kissferry send --my-callsign N0CALL --to W1AW --port 8001 photo.jpg notes.txt
  kissferry send plan.pdf --to K1ABC,K2DEF,K3GHI --priority urgent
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
    #[command(flatten)]
    id: super::identity::IdFlag,
    /// Callsigns, or names and groups of the roster; for a broadcast only a label [default with --broadcast: QST]
    #[arg(long, visible_alias = "to", value_name = "CALL,CALL")]
    receiver_callsign: Option<Addressees>,
    #[command(flatten)]
    contacts: ContactsFlag,
    /// Whether the files go ahead of others that wait for the channel, or give way to them
    #[arg(long, default_value = "ordinary", ignore_case = true, value_parser = priorities())]
    priority: Priority,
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
    shrink: ShrinkFlags,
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

fn priorities() -> impl TypedValueParser<Value = Priority> {
    PossibleValuesParser::new(["urgent", "ordinary", "bulk"]).map(|name| {
        match name.to_ascii_lowercase().as_str() {
            "urgent" => Priority::Urgent,
            "bulk" => Priority::Bulk,
            _ => Priority::Ordinary,
        }
    })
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
            priority: self.priority,
            key: self.key.clone(),
            broadcast: self.broadcast.then_some(Broadcast { redundancy, bitrate }),
            ..self.sending.options(self.link.airtime.keyup)?
        };
        refuse_if(
            options.usable_protocol().is_err(),
            "a broadcast uses the fast protocol, so --base64 and --protocol=classic do not go with --broadcast",
        )?;
        refuse_if(
            self.priority != Priority::Ordinary
                && (self.broadcast || options.usable_protocol() == Ok(Protocol::Classic)),
            "only the fast protocol tells a receiver the priority, so --priority does not go with --broadcast, \
             --base64 or --protocol=classic",
        )?;
        Ok(options)
    }

    /// The stations that `--to` names, as they are on the air. Call it once.
    fn receivers(
        &self,
        roster: &Roster,
        from: Option<Callsign>,
        options: &SendOptions,
    ) -> Result<Option<Vec<Callsign>>, Usage> {
        let Some(typed) = &self.receiver_callsign else { return Ok(None) };
        let to = if self.broadcast { typed.labels(roster) } else { typed.stations(roster, from) }?;
        check_group(&to, options).map_err(|error| Usage(format!("{error}; check --to")))?;
        Ok(Some(to))
    }
}

pub(crate) async fn run(flags: Flags, console: Console) -> anyhow::Result<()> {
    let source = flags.source()?;
    let options = flags.options()?;
    let from = flags.my_callsign.as_ref().map(TypedCallsign::on_air);
    let roster = flags.contacts.load(&StateFlag::default(), from)?;
    let to = flags.receivers(&roster, from, &options)?;
    // A broadcast's label is no station, and so has no path in the roster.
    let given = if flags.broadcast { Some(&options.via) } else { flags.via.as_ref() };
    let paths: HashMap<_, _> =
        to.iter().flatten().map(|&to| (to, roster.path_to(to, given))).collect();
    let longest = paths.values().max_by_key(|via| via.len()).unwrap_or(&options.via).clone();
    let airtime = &flags.link.airtime;
    let mut channel = AirTime::new(
        airtime.bitrate.unwrap_or(estimate::USUAL_BITRATE),
        airtime.duty_cycle,
        &SendOptions { via: longest, ..options.clone() },
    );
    channel.is_assumed = airtime.bitrate.is_none();
    if flags.dry_run {
        if let Some(count @ 2..) = to.as_ref().map(Vec::len) {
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
    refuse_if(
        to.is_none() && !flags.broadcast,
        "name the receiver with --to (or --receiver-callsign), or give --broadcast",
    )?;
    let to = to.unwrap_or_else(|| vec![Callsign::ALL_STATIONS]);
    let from = from.ok_or_else(|| Usage("give --my-callsign".into()))?;
    values::refuse_own_callsign(from, &to)?;
    let link = flags.link.open(life).await?;
    flags.my_callsign.iter().try_for_each(|mine| flags.id.apply(&link, &mine.typed))?;
    let sender =
        Sender { station: Station::new(link.clone(), from), to, paths, options, channel, console };
    let work = async {
        match source {
            Source::Files(files) => sender.send(gather(files, flags.shrink, channel).await).await,
            Source::Stdin(name) => sender.send_input(name).await,
            Source::Directory(directory) => {
                let watching = Watching {
                    existing: flags.file_directory_existing,
                    recursive: flags.file_directory_recursive,
                };
                sender.watch(directory, watching, flags.shrink, flags.file_directory_retries).await
            }
        }
    };
    run_on(&link, life, work).await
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
