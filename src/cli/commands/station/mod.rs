//! `kissferry station`: a receiver, a server, an outbox and a web page in one process.

mod digipeat;
pub(crate) mod heard;
pub(crate) mod log;
pub(super) mod page;
mod relay;

use super::{receive::inbox::InboxFlags, serve};
use crate::{
    CallsignSet, Protocol, ReceiveOptions, SecretKey, SendOptions, ServeOptions, Station,
    actors::{
        daemon::{Daemon, Settings},
        station::heard::{SERVER_BEACON, STATION_BEACON},
    },
    cli::{
        args::{
            command_line::CommandLine, contacts::ContactsFlag, keys, metrics, state::StateFlag,
            values,
        },
        shell::{
            exit::{Usage, bad_directory, refuse_if},
            signals::{Life, run_on},
        },
    },
    store::state::StateDirectory,
};
use clap::Args;
use std::{
    path::Path,
    sync::{Arc, OnceLock},
    time::Duration,
};
use tokio_util::task::TaskTracker;
use tracing::{info, warn};

const EXAMPLES: &str = "\
Examples:
  kissferry station --save-directory inbox --web-listen 8075    (after kissferry setup)
  kissferry station --my-callsign W1AW --port 8001 --serve-directory files --web-listen 0.0.0.0:8075

Every flag also reads from a variable: --my-callsign from KISSFERRY_MY_CALLSIGN.";

/// Run a whole station: receive, serve, send from an outbox, and show it all on a web page
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>, after_help = EXAMPLES)]
#[group(id = "station")]
pub(crate) struct Flags {
    /// Serve the web page and its API here, such as 8075 for this computer or 0.0.0.0:8075 for your network
    #[arg(long, value_name = "ADDRESS", value_parser = metrics::address)]
    web_listen: Option<String>,
    /// A further name by which browsers reach the page, as through a proxy; may be repeated
    #[arg(long, value_name = "NAME", value_parser = page::host_name)]
    web_host: Vec<String>,
    #[command(flatten)]
    state: StateFlag,
    #[command(flatten)]
    contacts: ContactsFlag,
    /// Give up on what is in the outbox once it has waited this long
    #[arg(long, value_name = "HOURS", default_value = "48", value_parser = values::hours)]
    outbox_max_age: Duration,
    /// Sign with this key, from `kissferry keygen`, for a station that asks
    #[arg(long, value_name = "FILE", value_parser = keys::secret_key)]
    key: Option<SecretKey>,
    #[command(flatten)]
    inbox: InboxFlags,
    #[command(flatten)]
    server: serve::Flags,
    #[command(flatten)]
    relay: relay::RelayFlags,
    #[command(flatten)]
    digipeat: digipeat::DigipeatFlags,
}

/// What the flags come to.
struct Plan {
    receiving: ReceiveOptions,
    serving: Option<ServeOptions>,
    settings: Settings,
}

impl Flags {
    fn plan(&mut self, typed: &CommandLine) -> Result<Plan, Usage> {
        let server = &mut self.server;
        self.inbox.check(server.sending.protocol)?;
        refuse_if(
            self.web_listen.is_none() && typed.has("web_host"),
            "--web-host goes only with --web-listen",
        )?;
        let receiving = ReceiveOptions {
            max_file_size: server.max_file_size,
            trusted_keys: keys::together(&server.trusted_keys),
            protocol: server.sending.protocol,
            accept_batches: true,
            ..self.inbox.saving_in(server.save_directory.as_deref().unwrap_or(Path::new(".")))
        };
        // There uploads have their own places, and this one is only for files that come unasked.
        if server.per_callsign.is_some() {
            server.save_directory = None;
        }
        let serves = server.serve_directory.is_some() || server.per_callsign.is_some();
        if let Some(field) =
            serve::Flags::FOR_SERVING.into_iter().find(|field| !serves && typed.has(field))
        {
            return Err(Usage(format!(
                "--{} is for a file server; give --serve-directory or --per-callsign",
                field.replace('_', "-")
            )));
        }
        let settings = Settings {
            send: SendOptions { key: self.key.clone(), ..server.send_options()? },
            downloads: receiving.clone(),
            max_age: self.outbox_max_age,
            relaying: self.relay.policy(typed)?,
            contacts: self.contacts.file()?,
            tnc: server.link.endpoint()?.to_string(),
            serves,
            introduction: None,
        };
        refuse_if(
            settings.relaying.is_on() && settings.send.usable_protocol() == Ok(Protocol::Classic),
            "a relay needs the fast protocol, so --relay-callsigns goes with neither --protocol=classic nor --base64",
        )?;
        refuse_if(
            settings.relaying.is_on()
                && settings.relaying.needs_approval
                && self.web_listen.is_none(),
            "messages are approved on the page, so --relay-approval needs --web-listen",
        )?;
        let serving = serves.then(|| server.options()).transpose()?;
        refuse_if(
            receiving.backup && serving.as_ref().is_some_and(|it| it.replace && !it.per_callsign),
            "--overwrite-existing lets an upload overwrite the files that --backup keeps; give one of them",
        )?;
        let changeable =
            serving.iter().filter(|it| it.per_callsign || it.admins != CallsignSet::default());
        let writable =
            changeable.map(|it| it.directory.as_path()).chain([receiving.directory.as_path()]);
        self.inbox.on_receive.check(&Vec::from_iter(writable))?;
        Ok(Plan { receiving, serving, settings })
    }

    /// Returns once everything runs. The daemon is put in `started` as soon as there is one.
    async fn start(
        &self,
        station: &Station,
        plan: Plan,
        started: &OnceLock<Arc<Daemon>>,
    ) -> anyhow::Result<()> {
        let directory = self.state.directory(Some(station.callsign()))?;
        let unusable = |error| {
            bad_directory("keep the station's state in", &directory, "--state-directory", error)
        };
        let state = Arc::new(StateDirectory::open(&directory).map_err(unusable)?);
        let scripts = TaskTracker::new();
        self.inbox.on_receive.start(station.link(), &scripts)?;
        let mut inbox = self.inbox.open(station, plan.receiving.clone(), &scripts).await?;
        refuse_if(
            plan.exposes(&directory),
            "other stations could reach the state directory; give a --state-directory \
             outside those that are served and saved in",
        )?;
        let site = match &self.web_listen {
            Some(address) => Some(page::bind(address, &self.web_host, "--web-listen").await?),
            None => None,
        };
        let daemon = Daemon::start(station.clone(), Arc::clone(&state), plan.settings)
            .await
            .map_err(unusable)?;
        let daemon = started.get_or_init(|| daemon);
        info!("the outbox and the history are kept in {}", directory.display());

        let external = self.server.share(station.link()).await?;
        if let Some(options) = plan.serving {
            if self.inbox.callsigns().is_none()
                && serve::is_reachable(&plan.receiving.directory, &options.directory)
            {
                warn!(
                    "anyone may send files into the served directory, whatever --put-callsigns says; \
                     give --callsigns, or another --save-directory"
                );
            }
            let options = ServeOptions { external, ..options };
            daemon.observe(serve::report_start(
                &options,
                station.serve_beside(options.clone(), &mut inbox).await,
            )?);
        }
        daemon.contacts.watch(station.link());
        daemon.receive_from(inbox);
        info!("files that are sent here are saved in {}", plan.receiving.directory.display());
        keys::state_policy(&plan.receiving.trusted_keys);
        match site {
            Some(site) => page::start(site, daemon, &state).map_err(unusable)?,
            None => info!(
                "there is no web page, and so no way to queue files; --web-listen 8075 starts one"
            ),
        }
        self.server
            .identify(station, if daemon.settings.serves { SERVER_BEACON } else { STATION_BEACON })
    }
}

impl Plan {
    /// Whether another station could read or write in `state`, where the token and the outbox are.
    fn exposes(&self, state: &Path) -> bool {
        let saved_in = &self.receiving.directory;
        let takes_paths = self.receiving.merge_folders
            || self.serving.as_ref().is_some_and(|serving| {
                !serving.per_callsign && serving.writers != CallsignSet::default()
            });
        self.serving.as_ref().is_some_and(|serving| serve::is_reachable(state, &serving.directory))
            || (takes_paths && serve::is_reachable(state, saved_in))
            || serve::is_reachable(saved_in, state)
    }
}

pub(crate) async fn run(mut flags: Flags, typed: &CommandLine) -> anyhow::Result<()> {
    let plan = flags.plan(typed)?;
    flags.digipeat.check(typed)?;
    let station = flags.server.open(typed).await?;
    let daemon = OnceLock::new();
    let work = async {
        flags.start(&station, plan, &daemon).await?;
        let _digipeater = flags.digipeat.start(&station, &flags.server);
        info!("on the air as {0}; others name it with --to {0}", station.callsign());
        std::future::pending().await
    };
    let result = run_on(station.link(), Life::Service, work).await;
    if let Some(daemon) = daemon.get() {
        daemon.close().await;
    }
    result
}
