//! `kissferry aprs listen`.

use super::{ServerFlags, address, send::usage};
use crate::{
    aprs::{Address, Event, Listener, Packet, Server},
    cli::shell::{
        console::{Console, print},
        signals::Signals,
    },
    codec::{
        aprs::report::Report,
        text::{Printable, hex},
    },
};
use clap::Args;
use serde_json::json;
use std::io::ErrorKind;

/// Print what an APRS-IS server delivers
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>)]
#[command(after_help = "Example:
  kissferry aprs listen --my-callsign N0CALL --from tcp://HOST --filter r/35.7/-78.7/50

To listen to the radio, use kissferry monitor.")]
pub(super) struct Flags {
    /// Your callsign
    #[arg(long, value_name = "CALL", value_parser = address)]
    my_callsign: Address,
    /// The server, as tcp://HOST:PORT
    #[arg(long, value_name = "URL")]
    from: Server,
    /// What the server is to deliver, such as r/35.7/-78.7/50; may be repeated
    #[arg(long, allow_hyphen_values = true)]
    filter: Vec<String>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: ServerFlags,
}

fn line(packet: &Packet) -> String {
    match packet.describe() {
        Some(words) => format!("{}:{words}", packet.header()),
        None => packet.to_string(),
    }
}

/// The keys are those of `monitor --json` that a line has. Without a packet, `info` is the whole line.
fn json(packet: Option<&Packet>, info: &[u8]) -> String {
    let via = packet.map(|packet| packet.path().to_string()).unwrap_or_default();
    let report =
        packet.and_then(|packet| Report::decode(packet.destination().base(), packet.info()));
    json!({
        "time": format!("{:.3}", jiff::Timestamp::now()),
        "source": packet.map(|packet| packet.source().as_str()),
        "destination": packet.map(|packet| packet.destination().as_str()),
        "via": via.split_terminator(',').collect::<Vec<_>>(),
        "info": Printable(info).to_string(),
        "info_hex": hex(info),
        "decoded": packet.and_then(Packet::describe),
        "aprs": report.map(|report| report.to_json()),
    })
    .to_string()
}

pub(super) async fn run(flags: Flags, _: Console) -> anyhow::Result<()> {
    let (server, login) = flags.server.apply(flags.from, flags.my_callsign);
    let login = flags.filter.iter().try_fold(login, |login, filter| login.filter(filter));
    let login = login.map_err(|error| usage(format!("bad --filter: {error}")))?;
    let mut signals = Signals::catch()?;
    let mut listener = Listener::start(server.clone(), login).map_err(usage)?;
    if flags.filter.is_empty() {
        tracing::info!("without --filter, most servers deliver only messages addressed to you");
    }
    loop {
        let event = tokio::select! {
            _ = signals.next() => return Ok(()),
            event = listener.recv() => event,
        };
        let mut printed = Ok(());
        match event {
            None => anyhow::bail!("the listener stopped"),
            Some(Event::Refused(error)) => return Err(error.into()),
            Some(Event::Connected) => tracing::info!("logged in to {server}"),
            Some(Event::Disconnected(error)) => tracing::warn!("{server}: {error}; trying again"),
            Some(Event::TooLong) => tracing::warn!("skipped a line longer than APRS-IS allows"),
            Some(Event::Packet(packet)) if flags.json => {
                printed = print(json(Some(&packet), packet.info()));
            }
            Some(Event::Packet(packet)) => printed = print(line(&packet)),
            Some(Event::Unreadable(raw)) if flags.json => printed = print(json(None, &raw)),
            Some(Event::Unreadable(raw)) => printed = print(Printable(raw)),
        }
        match printed {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
            printed => printed?,
        }
    }
}
