//! `kissferry loadtest`: many stations against one server.

use crate::{
    cli::{
        args::{
            airtime::KeyupFlag,
            flags::SendingFlags,
            metrics::address,
            values::{self, TypedCallsign},
        },
        shell::{
            console::{Console, print},
            exit::{Interrupted, refuse_if},
            signals::Signals,
            simulation::{hush, simulate},
        },
    },
    load::{self, Layout, Plan, Report},
    sim::Settings,
};
use anyhow::ensure;
use clap::{Args, ValueEnum, builder::PossibleValue, value_parser};
use tokio::net::TcpListener;
use tracing::info;

const EXAMPLES: &str = "\
Examples:
  kissferry loadtest --peers 20 --layout star
  kissferry loadtest --peers 1000 --listen 127.0.0.1:9001 &
  kissferry serve --my-callsign W1AW-1 --per-callsign homes --max-concurrency 1000 --port 9001";
const CHANNEL: &str = "The simulated channel";
/// The stations hold their files in memory.
const MAX_TOTAL: u64 = 4 << 30;

/// Run many clients against one file server, and check every byte
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>, after_help = EXAMPLES)]
pub(crate) struct Flags {
    /// How many stations, all starting at once
    #[arg(long, value_name = "COUNT", default_value_t = 20, value_parser = value_parser!(u16).range(1..))]
    peers: u16,
    /// How many files each uploads and downloads, with as many listings
    #[arg(long, value_name = "COUNT", default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    files: u16,
    /// The size of each
    #[arg(long, value_name = "SIZE", default_value = "5000", value_parser = values::size)]
    file_size: u64,
    /// Be the TNC of a separate server, which connects here, instead of simulating a channel
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    listen: Option<String>,
    /// The server's callsign
    #[arg(long, value_name = "CALL", default_value = "W1AW-1")]
    file_server_callsign: TypedCallsign,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    /// Where all chance comes from
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Bits per second [default: 1200]
    #[arg(long, value_parser = value_parser!(u32).range(50..), help_heading = CHANNEL)]
    bitrate: Option<u32>,
    /// The share of full frames lost, such as 0.1 or 10% [default: 0]
    #[arg(long, value_name = "SHARE", value_parser = values::share, help_heading = CHANNEL)]
    loss: Option<f64>,
    /// Who hears whom, with the server as the hub [default: open]
    #[arg(long, help_heading = CHANNEL)]
    layout: Option<Layout>,
    /// The most transfers that its server runs at once [default: as for kissferry serve]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u16).range(1..), help_heading = CHANNEL)]
    max_concurrency: Option<u16>,
    #[command(flatten)]
    sending: SendingFlags,
    #[command(flatten)]
    keyup: KeyupFlag,
}

impl ValueEnum for Layout {
    fn value_variants<'a>() -> &'a [Self] {
        &[Self::Open, Self::Star]
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(self.name()).help(self.summary()))
    }
}

pub(crate) async fn run(flags: Flags, _: Console) -> anyhow::Result<()> {
    let simulated = flags.bitrate.is_some()
        || flags.loss.is_some()
        || flags.layout.is_some()
        || flags.max_concurrency.is_some();
    refuse_if(
        simulated && flags.listen.is_some(),
        "--bitrate, --loss, --layout and --max-concurrency shape the simulation, so they do not go with --listen",
    )?;
    let total = flags.file_size.saturating_mul(u64::from(flags.peers) * u64::from(flags.files));
    refuse_if(
        total > MAX_TOTAL,
        "the files would take more than 4 GB; lower --peers, --files or --file-size",
    )?;
    let plan = Plan {
        server: flags.file_server_callsign.on_air(),
        peers: flags.peers,
        files: flags.files,
        file_size: flags.file_size as usize,
        options: flags.sending.options(flags.keyup)?,
        seed: flags.seed,
        tag: if flags.listen.is_some() { fastrand::u32(..) } else { 0 },
    };
    let mut signals = Signals::catch()?;
    let report = tokio::select! {
        report = measure(&flags, plan) => report?,
        _ = signals.next() => return Err(Interrupted.into()),
    };
    if flags.json { print(report.json()) } else { print(&report) }?;
    ensure!(report.incomplete() == 0, "{} operations did not complete", report.incomplete());
    Ok(())
}

async fn measure(flags: &Flags, plan: Plan) -> anyhow::Result<Report> {
    if let Some(address) = &flags.listen {
        let listener = TcpListener::bind(address).await;
        let listener = listener.map_err(|error| {
            anyhow::anyhow!("cannot listen on {address}: {error}; choose another --listen")
        })?;
        info!("waiting for {} to connect to {}", plan.server, listener.local_addr()?);
        let (stream, _) = listener.accept().await?;
        let _hushed = hush();
        return load::as_tnc(&plan, stream).await;
    }
    let usual = Settings::default();
    let settings = Settings {
        bitrate: flags.bitrate.unwrap_or(usual.bitrate),
        loss: flags.loss.unwrap_or(usual.loss),
        paclen: plan.options.paclen.into(),
        seed: flags.seed,
        ..usual
    };
    let layout = flags.layout.unwrap_or_default();
    let max_concurrency = flags.max_concurrency.map(usize::from);
    simulate(async move || load::on_the_air(&plan, settings, layout, max_concurrency).await).await
}
