//! `kissferry serve`, also called `fileserver`.

use super::passthrough::{Port, SERVER_PORT, SharingFlags};
use crate::{
    CallsignSet, Envelope, Frame, ServeOptions, Station, TrustedKeys,
    actors::services::beacon,
    cli::{
        args::{
            flags::{LinkFlags, SendingFlags},
            keys, notes,
            values::{self, TypedCallsign},
        },
        shell::{
            console::Console,
            exit::{Usage, refuse_if},
            signals::{Life, run_on},
        },
    },
    codec::text::{shell_word, size},
};
use clap::{Args, value_parser};
use std::{ffi::OsStr, path::PathBuf, time::Duration};
use tracing::{info, warn};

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
    /// The server's callsign
    #[arg(long, value_name = "CALL")]
    my_callsign: TypedCallsign,
    /// The directory to serve
    #[arg(long, value_name = "DIRECTORY")]
    serve_directory: Option<PathBuf>,
    /// Where to save uploads [default: .]
    #[arg(long, value_name = "DIRECTORY")]
    save_directory: Option<PathBuf>,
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
    per_callsign: Option<PathBuf>,
    /// With --per-callsign, how much each station may store
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    quota: Option<u64>,
    /// A file of callsigns that must sign, and their public keys; may be repeated
    #[arg(long, value_name = "FILE", value_parser = keys::trusted_keys)]
    trusted_keys: Vec<TrustedKeys>,
    /// Refuse larger uploads
    #[arg(long, value_name = "SIZE", default_value = "100MB", value_parser = values::size)]
    max_file_size: u64,
    /// An upload overwrites a file of the same name, instead of becoming name_1.ext
    #[arg(long)]
    overwrite_existing: bool,
    /// Ask stations to wait when this many transfers are under way
    #[arg(long, value_name = "COUNT", default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    max_concurrency: u16,
    /// Identify at start and then at this interval; 0 for never
    #[arg(long, value_name = "MINUTES", default_value = "30", value_parser = values::minutes)]
    id_period: Duration,
    /// The TCP port on which other KISS programs can share the TNC [default: 5011]
    #[arg(long, value_name = "PORT")]
    passthrough_port: Option<u16>,
    #[command(flatten)]
    link: LinkFlags,
    #[command(flatten)]
    sending: SendingFlags,
    #[command(flatten)]
    sharing: SharingFlags,
}

impl Flags {
    fn options(&self) -> Result<ServeOptions, Usage> {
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
            max_concurrency: self.max_concurrency.into(),
            max_file_size: self.max_file_size,
            quota: self.quota,
            send: self.sending.options()?,
            ..layout
        })
    }
}

pub(crate) async fn run(flags: Flags, _: Console) -> anyhow::Result<()> {
    let mut options = flags.options()?;
    flags.sharing.check(&flags.link)?;
    let link = flags.link.open(Life::Service).await?;
    let station = Station::new(link.clone(), flags.my_callsign.on_air());
    let work = async {
        let port = Port {
            flag: "--passthrough-port",
            asked: flags.passthrough_port,
            default: SERVER_PORT,
        };
        options.external = flags.sharing.start(&link, port, true).await?;
        station.serve(options.clone()).await.map_err(|error| {
            let flag = if options.per_callsign {
                "--per-callsign"
            } else if options.directory.read_dir().is_err() {
                "--serve-directory"
            } else {
                "--save-directory"
            };
            anyhow::anyhow!("{error}; check {flag}")
        })?;
        state_policy(&options);
        keys::state_policy(&options.trusted_keys);
        if let Some(period) = values::unless_zero(flags.id_period) {
            let status = format!(">KISS File Server {} (kissferry)", flags.my_callsign.typed);
            beacon::start(
                &link,
                Frame::new(Envelope::new(station.callsign(), "BEACON".parse()?), status),
                period,
            );
        }
        info!("serving as {0}; a client names it with --to {0}", station.callsign());
        std::future::pending().await
    };
    run_on(&link, Life::Service, work).await
}

fn state_policy(options: &ServeOptions) {
    let (served, uploads) = (options.directory.display(), options.uploads().display());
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
    let [served, uploads] =
        [&options.directory, options.uploads()].map(|path| path.canonicalize().ok());
    let is_hidden = |part: &OsStr| part.as_encoded_bytes().starts_with(b".");
    let within = uploads
        .as_ref()
        .zip(served)
        .and_then(|(uploads, served)| uploads.strip_prefix(served).ok());
    if within.is_none_or(|within| within.iter().any(is_hidden)) {
        let served = shell_word(&options.directory.to_string_lossy());
        warn!("LIST and GET will not show uploads; to serve them, give --save-directory {served}");
    }
    if options.replace {
        notes::warn_if_replaceable(options.uploads(), "--overwrite-existing");
    }
}
