//! `kissferry monitor`: what is on the air, one line a frame.

use crate::{
    Role,
    cli::{
        args::{command_line::CommandLine, flags::LinkFlags},
        shell::{
            console::print,
            exit::refuse_if,
            signals::{Life, run_on},
        },
    },
    codec::{
        sighting::Sighting,
        text::{Printable, hex},
    },
};
use clap::Args;
use serde_json::json;
use std::io::{self, ErrorKind, IsTerminal};

/// Print what is heard
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>)]
#[command(after_help = "Example:\n  kissferry monitor --port 8001 --json | jq .source")]
pub(crate) struct Flags {
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    /// Start each line with the local time, as is done anyway on a terminal. JSON always has it
    #[arg(long)]
    times: bool,
    #[command(flatten)]
    link: LinkFlags,
}

fn json(sighting: &Sighting) -> String {
    let envelope = sighting.envelope.as_ref();
    let via = envelope.map(|envelope| envelope.via.to_string()).unwrap_or_default();
    json!({
        "time": format!("{:.3}", jiff::Timestamp::now()),
        "source": envelope.map(|envelope| envelope.source.to_string()),
        "destination": envelope.map(|envelope| envelope.destination.to_string()),
        "via": via.split_terminator(',').collect::<Vec<_>>(),
        "info": Printable(&sighting.info).to_string(),
        "info_hex": hex(&sighting.info),
        "decoded": sighting.decoded,
        "aprs": sighting.report().map(|report| report.to_json()),
        "pid": sighting.pid,
        "c_bits": envelope.map(|envelope| json!({
            "destination": matches!(envelope.role, Role::Command | Role::BothSet),
            "source": matches!(envelope.role, Role::Response | Role::BothSet),
        })),
    })
    .to_string()
}

pub(crate) async fn run(mut flags: Flags, typed: &CommandLine) -> anyhow::Result<()> {
    flags.link.airtime.refuse_in("monitor", typed)?;
    refuse_if(
        flags.json && typed.has("times"),
        "--json has the time in each object; leave out --times",
    )?;
    let has_times = flags.times || io::stdout().is_terminal();
    let link = flags.link.open(Life::Service).await?;
    let mut frames = link.subscribe();
    let work = async {
        while let Some(frame) = frames.recv_ax25().await {
            let sighting = Sighting::new(&frame);
            let line = match (flags.json, has_times) {
                (true, _) => json(&sighting),
                (false, true) => format!(
                    "{} {}",
                    jiff::ZonedDateTime::now().strftime("%H:%M:%S"),
                    sighting.line()
                ),
                (false, false) => sighting.line(),
            };
            match print(line) {
                Err(error) if error.kind() == ErrorKind::BrokenPipe => break,
                printed => printed?,
            }
        }
        Ok(())
    };
    run_on(&link, Life::Service, work).await
}
