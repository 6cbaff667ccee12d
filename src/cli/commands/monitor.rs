//! `kissferry monitor`: what is on the air, one line a frame.

use crate::{
    cli::{
        args::{command_line::CommandLine, flags::LinkFlags},
        shell::{
            console::print,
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
use std::io::ErrorKind;

/// Print what is heard
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>)]
#[command(after_help = "Example:\n  kissferry monitor --port 8001 --json | jq .source")]
pub(crate) struct Flags {
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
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
    })
    .to_string()
}

pub(crate) async fn run(mut flags: Flags, typed: &CommandLine) -> anyhow::Result<()> {
    flags.link.airtime.refuse_in("monitor", typed)?;
    let link = flags.link.open(Life::Service).await?;
    let mut frames = link.subscribe();
    let work = async {
        while let Some(frame) = frames.recv_ax25().await {
            let sighting = Sighting::new(&frame);
            match print(if flags.json { json(&sighting) } else { sighting.line() }) {
                Err(error) if error.kind() == ErrorKind::BrokenPipe => break,
                printed => printed?,
            }
        }
        Ok(())
    };
    run_on(&link, Life::Service, work).await
}
