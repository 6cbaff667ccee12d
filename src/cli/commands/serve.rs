//! `kissferry serve`, also called `fileserver`.

use super::{
    agw::AgwFlags,
    identity::IdFlag,
    passthrough::{Port, SERVER_PORT, SharingFlags},
};
use crate::{
    CallsignSet, Envelope, Frame, Link, SendOptions, ServeOptions, Station, TrustedKeys,
    actors::{files::external::ExternalPrograms, services::beacon, station::heard::SERVER_BEACON},
    cli::{
        args::{
            command_line::CommandLine,
            flags::{LinkFlags, SendingFlags},
            keys, notes,
            values::{self, TypedCallsign},
        },
        shell::{
            exit::{Usage, refuse_if},
            signals::{Life, run_on},
        },
    },
    codec::text::{shell_word, size},
};
use clap::{Args, value_parser};
use std::{
    ffi::OsStr,
    io,
    path::{Path, PathBuf},
    time::Duration,
};
use tracing::{info, warn};

/// The time between beacons that the Go suite's server keeps.
const BEACON_PERIOD: Duration = Duration::from_secs(30 * 60);

const EXAMPLES: &str = "\
Examples:
  kissferry serve --my-callsign W1AW-1 --port 8001 --serve-directory files
  kissferry serve --my-callsign W1AW-1 --serve-directory files --save-directory files --put-callsigns 'N0CALL-*'
  kissferry serve --my-callsign W1AW-1 --per-callsign homes --quota 1MB

Every flag also reads from a variable: --my-callsign from KISSFERRY_MY_CALLSIGN.";

/// Run a file server
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>, after_help = EXAMPLES)]
pub(crate) struct Flags {
    /// Your callsign
    #[arg(long, value_name = "CALL")]
    pub my_callsign: TypedCallsign,
    #[command(flatten)]
    pub(super) id: IdFlag,
    /// The directory to serve
    #[arg(long, value_name = "DIRECTORY")]
    pub serve_directory: Option<PathBuf>,
    /// Where to save uploads, and in a station all that arrives [default: .]
    #[arg(long, value_name = "DIRECTORY")]
    pub save_directory: Option<PathBuf>,
    /// Who may LIST and GET; * and ? are wildcards, and an empty list is no one [default: anyone]
    #[arg(long, value_name = "CALL,CALL")]
    get_callsigns: Option<CallsignSet>,
    /// Who may PUT [default: no one]
    #[arg(long, value_name = "CALL,CALL")]
    put_callsigns: Option<CallsignSet>,
    /// Who may DEL, REN and MKD [default: no one]
    #[arg(long, value_name = "CALL,CALL")]
    admin_callsigns: Option<CallsignSet>,
    /// Instead of all those, give each station its own directory in this one
    #[arg(long, value_name = "DIRECTORY")]
    pub per_callsign: Option<PathBuf>,
    /// With --per-callsign, how much each station may store
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    quota: Option<u64>,
    /// A file of callsigns that must sign, and their public keys; may be repeated
    #[arg(long, value_name = "FILE", value_parser = keys::trusted_keys)]
    pub trusted_keys: Vec<TrustedKeys>,
    /// Refuse larger uploads
    #[arg(long, value_name = "SIZE", default_value = "100MB", value_parser = values::size)]
    pub max_file_size: u64,
    /// An upload overwrites a file of the same name, instead of becoming name_1.ext
    #[arg(long)]
    overwrite_existing: bool,
    /// Ask stations to wait when this many transfers are under way [default: let them take turns]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u16).range(1..))]
    max_concurrency: Option<u16>,
    /// Send a beacon at start and then at this interval; 0 for never [default: 30, or 0 with --id-callsign]
    #[arg(long, value_name = "MINUTES", value_parser = values::minutes)]
    id_period: Option<Duration>,
    /// The TCP port on which other KISS programs can share the TNC [default: 5011]
    #[arg(long, value_name = "PORT")]
    passthrough_port: Option<u16>,
    #[command(flatten)]
    pub link: LinkFlags,
    #[command(flatten)]
    pub sending: SendingFlags,
    #[command(flatten)]
    sharing: SharingFlags,
    #[command(flatten)]
    agw: AgwFlags,
}

impl Flags {
    /// The flags that mean nothing unless a directory is served.
    pub const FOR_SERVING: [&str; 8] = [
        "get_callsigns",
        "put_callsigns",
        "admin_callsigns",
        "quota",
        "overwrite_existing",
        "max_concurrency",
        "sender_binary",
        "receiver_binary",
    ];

    pub fn options(&self) -> Result<ServeOptions, Usage> {
        let lists = [&self.get_callsigns, &self.put_callsigns, &self.admin_callsigns];
        let layout = match (&self.serve_directory, &self.per_callsign) {
            (None, None) => {
                return Err(Usage(
                    "nothing to serve: give --serve-directory or --per-callsign".into(),
                ));
            }
            (served, Some(base)) => {
                refuse_if(
                    served.is_some()
                        || self.save_directory.is_some()
                        || lists.iter().any(|list| list.is_some()),
                    "--per-callsign does not go with --serve-directory, --save-directory or the lists of callsigns",
                )?;
                ServeOptions::per_callsign(base)
            }
            (Some(served), None) => {
                refuse_if(self.quota.is_some(), "--quota goes only with --per-callsign")?;
                ServeOptions {
                    save_directory: Some(self.save_directory.clone().unwrap_or_else(|| ".".into())),
                    readers: self.get_callsigns.clone().unwrap_or_else(CallsignSet::everyone),
                    writers: self.put_callsigns.clone().unwrap_or_default(),
                    admins: self.admin_callsigns.clone().unwrap_or_default(),
                    ..ServeOptions::shared(served)
                }
            }
        };
        refuse_if(
            !self.trusted_keys.is_empty() && self.sharing.receives_externally(),
            "--receiver-binary cannot check the signature of an upload, so it does not go with --trusted-keys",
        )?;
        Ok(ServeOptions {
            trusted_keys: keys::together(&self.trusted_keys),
            replace: self.overwrite_existing,
            max_concurrency: self.max_concurrency.map_or(0, usize::from),
            max_file_size: self.max_file_size,
            quota: self.quota,
            send: self.send_options()?,
            ..layout
        })
    }

    pub fn send_options(&self) -> Result<SendOptions, Usage> {
        self.sending.options(self.link.airtime.keyup)
    }

    pub async fn open(&self, typed: &CommandLine) -> anyhow::Result<Station> {
        self.agw.refuse_idle::<AgwFlags>(typed)?;
        self.sharing.check(&self.link, typed.has("passthrough_port"))?;
        let station = Station::new(self.link.open(Life::Service).await?, self.my_callsign.on_air());
        self.id.apply(station.link(), &self.my_callsign.typed)?;
        Ok(station)
    }

    /// Starts the passthrough and the AGW port.
    pub async fn share(&self, link: &Link) -> anyhow::Result<ExternalPrograms> {
        let port =
            Port { flag: "--passthrough-port", asked: self.passthrough_port, default: SERVER_PORT };
        self.agw.start(link, self.sharing.bind(), self.send_options()?.paclen).await?;
        self.sharing.start(link, port, true).await
    }

    /// Starts the beacon, whose text starts with `kind`.
    pub fn identify(&self, station: &Station, kind: &str) -> anyhow::Result<()> {
        // A station that identifies as it transmits has no need to break its silence.
        let usual = if self.id.is_given() { Duration::ZERO } else { BEACON_PERIOD };
        if let Some(period) = values::unless_zero(self.id_period.unwrap_or(usual)) {
            let status = format!("{kind} {} (kissferry)", self.my_callsign.typed);
            beacon::start(
                station.link(),
                Frame::new(Envelope::new(station.callsign(), "BEACON".parse()?), status),
                period,
            );
        }
        Ok(())
    }
}

pub(crate) async fn run(flags: Flags, typed: &CommandLine) -> anyhow::Result<()> {
    let mut options = flags.options()?;
    let station = flags.open(typed).await?;
    let work = async {
        options.external = flags.share(station.link()).await?;
        report_start(&options, station.serve(options.clone()).await)?;
        keys::state_policy(&options.trusted_keys);
        flags.identify(&station, SERVER_BEACON)?;
        info!("serving as {0}; a client names it with --to {0}", station.callsign());
        std::future::pending().await
    };
    run_on(station.link(), Life::Service, work).await
}

/// Says who may do what on a server that has `started`, or else which flag is at fault.
pub(super) fn report_start<T>(options: &ServeOptions, started: io::Result<T>) -> anyhow::Result<T> {
    let started = started.map_err(|error| {
        let flag = match options.directory.read_dir() {
            _ if options.per_callsign => "--per-callsign",
            Err(_) => "--serve-directory",
            Ok(_) => "--save-directory",
        };
        anyhow::anyhow!("{error}; check {flag}")
    })?;
    state_policy(options);
    Ok(started)
}

fn state_policy(options: &ServeOptions) {
    let served = options.directory.display();
    let uploads = options.uploads().display();
    if options.per_callsign {
        let quota = options.quota.map_or_else(
            || "with no quota".to_owned(),
            |quota| format!("of up to {}", size(quota)),
        );
        return info!(
            "anyone may use every command, in a directory of their own under {served}, {quota}"
        );
    }
    info!("{} may LIST and GET from {served}", options.readers);
    if options.writers == CallsignSet::default() {
        info!("no one may PUT");
    } else {
        info!("{} may PUT into {uploads}", options.writers);
        warn_about_uploads(options);
    }
    info!("{} may DEL, REN and MKD in {served}", options.admins);
    if options.admins != CallsignSet::default() {
        notes::warn_if_replaceable(&options.directory, "--admin-callsigns");
    }
}

fn warn_about_uploads(options: &ServeOptions) {
    if !is_reachable(options.uploads(), &options.directory) {
        let served = shell_word(&options.directory.to_string_lossy());
        warn!("LIST and GET will not show uploads; to serve them, give --save-directory {served}");
    }
    if options.replace {
        notes::warn_if_replaceable(options.uploads(), "--overwrite-existing");
    }
}

/// Whether a path from the air that starts at `root` can lead to `directory`.
pub(super) fn is_reachable(directory: &Path, root: &Path) -> bool {
    let Ok(directory) = directory.canonicalize() else { return false };
    let Ok(root) = root.canonicalize() else { return false };
    let is_hidden = |part: &OsStr| part.as_encoded_bytes().starts_with(b".");
    directory.strip_prefix(root).is_ok_and(|within| !within.iter().any(is_hidden))
}
