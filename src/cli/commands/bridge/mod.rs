//! `kissferry bridge`: a repeater for file transfers between stations that know nothing of it.

mod tncs;

use super::{identity::IdFlag, passthrough::BindFlag};
use crate::{
    CallsignSet, Link,
    actors::services::repeater::RepeaterTask,
    cli::{
        args::{command_line::CommandLine, values::TypedCallsign},
        shell::{
            exit::refuse_if,
            signals::{Life, run_on_all},
        },
    },
    protocol::repeating::Rule,
};
use clap::{Args, value_parser};
use std::time::Duration;
use tncs::{TncAddress, TncFlags};
use tracing::info;

const EXAMPLES: &str = "\
Examples:
  kissferry bridge localhost:8001 --my-callsign W1AW
  kissferry bridge localhost:8001 /dev/ttyUSB0 --my-callsign W1AW --bitrate 9600 --tnc2-bitrate 1200

The flags for a TNC and its air time are the first TNC's. The second has each of them with tnc2- in front, as in \
--tnc2-baud, and shares only --max-keyup, --duty-cycle and --tcp-read-deadline unless it is given its own.";

/// Repeat other stations' file transfers, between two channels or on one
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>, after_help = EXAMPLES)]
pub(crate) struct Flags {
    /// A TNC, as HOST:PORT or a serial port [default: the one of --port or --serial-port]
    #[arg(value_name = "TNC")]
    first: Option<TncAddress>,
    /// The TNC of a second channel [default: none, so that frames are repeated on the first]
    #[arg(value_name = "TNC2")]
    second: Option<TncAddress>,
    /// Your callsign, with which the bridge identifies
    #[arg(long, value_name = "CALL")]
    my_callsign: TypedCallsign,
    #[command(flatten)]
    id: IdFlag,
    /// Repeat only what passes between two of these stations; * and ? are wildcards [default: anyone]
    #[arg(long, value_name = "CALL,CALL")]
    callsigns: Option<CallsignSet>,
    /// Milliseconds to wait after the last frame on a channel, for radios that are slow to listen again
    #[arg(long, value_name = "MS", default_value_t = 0, value_parser = value_parser!(u64).range(..=10_000))]
    send_delay: u64,
    /// Let other KISS programs share the first TNC on this TCP port
    #[arg(long, value_name = "PORT", alias = "tnc1-passthrough-port")]
    passthrough_port: Option<u16>,
    /// Let other KISS programs share the second TNC on this TCP port
    #[arg(long, value_name = "PORT")]
    tnc2_passthrough_port: Option<u16>,
    #[command(flatten)]
    bind: BindFlag,
    #[command(flatten)]
    tncs: TncFlags,
}

pub(crate) async fn run(mut flags: Flags, typed: &CommandLine) -> anyhow::Result<()> {
    let (first, second) = flags.tncs.endpoints(flags.first.take(), flags.second.take(), typed)?;
    refuse_if(
        second.is_none() && typed.has("tnc2_passthrough_port"),
        "--tnc2-passthrough-port is for a second TNC; name one, or leave it out",
    )?;
    let passthroughs = [
        (flags.passthrough_port, "--passthrough-port"),
        (flags.tnc2_passthrough_port, "--tnc2-passthrough-port"),
    ];
    refuse_if(
        typed.has("passthrough_bind") && passthroughs.iter().all(|(port, _)| port.is_none()),
        "--passthrough-bind goes only with --passthrough-port or --tnc2-passthrough-port",
    )?;
    let place = match &second {
        Some(second) => format!("between TNC 1 at {first} and TNC 2 at {second}"),
        None => format!("on the channel of {first}"),
    };
    // As in the Go suite, an empty list is the same as none.
    let stations = flags.callsigns.take().filter(|set| *set != CallsignSet::default());
    let whose = stations.as_ref().map_or("all stations".to_owned(), ToString::to_string);

    let exporter = flags.tncs.metrics().bind().await?;
    let first = Link::connect_lazily(first);
    let second = second.map(Link::connect_lazily);
    let links: Vec<_> = [&first].into_iter().chain(&second).cloned().collect();
    if let Some(exporter) = exporter {
        exporter.start(links.clone());
    }
    let work = async {
        let address = flags.my_callsign.on_air();
        // This warns of an address that is no callsign.
        flags.id.apply(&first, &flags.my_callsign.typed)?;
        for (link, (port, flag)) in links.iter().zip(passthroughs) {
            flags.id.insist(link, address, &flags.my_callsign.typed);
            if let Some(port) = port {
                flags.bind.start(link, port, flag).await?;
            }
        }
        let rule = Rule::Bridge(stations.unwrap_or_else(CallsignSet::everyone));
        let send_delay = Duration::from_millis(flags.send_delay);
        let _repeater = RepeaterTask::start(rule, &first, second.as_ref(), send_delay);
        info!("repeating the file transfers of {whose} {place}, as {address}");
        std::future::pending().await
    };
    run_on_all(&links, Life::Service, work).await
}
