//! `kissferry aprs send`, and the way out that `aprs weather` shares.

use super::{ServerFlags, address};
use crate::{
    Modem,
    aprs::{Address, Delivery, Packet, PacketError, Path, Server, ServerError},
    cli::{
        args::{command_line::CommandLine, flags::LinkFlags},
        shell::{
            console::print,
            exit::{Usage, refuse_if},
            signals::{Life, run_on},
        },
    },
};
use anyhow::Context;
use clap::Args;

/// `APZ` is the prefix for software without an assigned identifier.
const SOFTWARE_ID: &str = "APZKFY";

/// Send one APRS packet
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>)]
#[command(after_help = "Examples:
  kissferry aprs send --my-callsign N0CALL --to tnc --port 8001 --via WIDE2-1 '>On the air'
  kissferry aprs send --to tcp://HOST --passcode 13023 'N0CALL>APZ001,TCPIP*:>On the air'")]
pub(super) struct Flags {
    /// The information field, or a whole packet as SOURCE>DESTINATION,PATH:TEXT
    text: String,
    /// Your callsign [default: the source of a whole packet]
    #[arg(long, value_name = "CALL", value_parser = address)]
    my_callsign: Option<Address>,
    #[command(flatten)]
    outlet: Destination,
}

#[derive(Clone, Debug)]
enum Target {
    Tnc,
    Server(Server),
}

fn target(text: &str) -> Result<Target, String> {
    if text.eq_ignore_ascii_case("tnc") {
        return Ok(Target::Tnc);
    }
    text.parse().map(Target::Server).map_err(|error| format!("{error}; or write tnc"))
}

fn path(text: &str) -> Result<Path, PacketError> {
    text.to_ascii_uppercase().replace(' ', "").parse()
}

#[derive(Debug, Args)]
pub(super) struct Destination {
    /// Where it goes: tnc, tcp://HOST:PORT, udp://HOST:PORT or http://HOST:PORT
    #[arg(long, value_name = "WHERE", value_parser = target)]
    to: Option<Target>,
    /// The digipeaters [default: none to the TNC, otherwise TCPIP*]
    #[arg(long, value_name = "CALL,...", value_parser = path)]
    via: Option<Path>,
    /// The destination address, which names the software [default: APZKFY]
    #[arg(long, value_name = "CALL", value_parser = address)]
    tocall: Option<Address>,
    #[command(flatten)]
    server: ServerFlags,
    #[command(flatten)]
    link: LinkFlags,
}

pub(super) fn usage(error: impl ToString) -> Usage {
    Usage(error.to_string())
}

impl Destination {
    /// Refuses the flags of a way out that is not taken.
    pub fn refuse_idle_flags(&self, typed: &CommandLine) -> Result<(), Usage> {
        if !matches!(self.to, Some(Target::Tnc))
            && let Some(flag) = typed.any_of::<LinkFlags>()
        {
            return Err(Usage(format!("--{flag} acts only with --to=tnc")));
        }
        if !matches!(self.to, Some(Target::Server(_)))
            && let Some(flag) = typed.any_of::<ServerFlags>()
        {
            return Err(Usage(format!(
                "--{flag} acts only with a server, such as --to=tcp://HOST"
            )));
        }
        self.link.airtime.refuse_keyup_without_bitrate(typed)
    }

    pub fn packet(&self, source: Address, info: String) -> Result<Packet, Usage> {
        let path = self.via.clone().unwrap_or_else(|| match self.to {
            Some(Target::Tnc) => Path::default(),
            _ => Path::internet(),
        });
        let destination = self.tocall.clone().map_or_else(|| SOFTWARE_ID.parse(), Ok);
        Packet::new(source, destination.map_err(usage)?, path, info).map_err(usage)
    }

    /// Without `--to`, prints the packet.
    pub async fn deliver(self, user: Address, packet: &Packet) -> anyhow::Result<()> {
        match self.to {
            None => print(packet)?,
            Some(Target::Tnc) => {
                let frame = packet.to_frame().map_err(usage)?;
                let link = self.link.open(Life::OneShot).await?;
                let modem = Modem::new(link.clone());
                let work = async {
                    modem.send(frame).await?;
                    Ok(modem.flush().await?)
                };
                run_on(&link, Life::OneShot, work).await?;
                tracing::info!("handed to the TNC: {packet}");
            }
            Some(Target::Server(server)) => {
                let (server, login) = self.server.apply(server, user);
                match server.submit(&login, packet).await {
                    Err(error @ ServerError::NeedsPasscode) => Err(usage(error))?,
                    Ok(Delivery::Unverified) => tracing::warn!(
                        "sent to {server} without a passcode, which only CWOP accepts: {packet}"
                    ),
                    result => {
                        result.with_context(|| format!("cannot send to {server}"))?;
                        tracing::info!("sent to {server}: {packet}");
                    }
                }
            }
        }
        Ok(())
    }
}

pub(super) async fn run(flags: Flags, typed: &CommandLine) -> anyhow::Result<()> {
    let Flags { text, my_callsign, outlet } = flags;
    refuse_if(outlet.to.is_none(), "say where the packet goes: --to=tnc, or --to=tcp://HOST")?;
    outlet.refuse_idle_flags(typed)?;
    refuse_if(text.is_empty(), "the text is empty")?;
    // An information field starts with a symbol for its type, and a whole packet with a callsign.
    let whole = text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.split_once(':').is_some_and(|(head, _)| head.contains('>') && !head.contains(' '));
    let packet = if whole {
        refuse_if(
            outlet.via.is_some() || outlet.tocall.is_some(),
            "a whole packet has its own addresses; leave out --via and --tocall",
        )?;
        refuse_if(
            typed.has("my_callsign") && matches!(outlet.to, Some(Target::Tnc)),
            "a whole packet has its own source, and a TNC needs no login; leave out --my-callsign",
        )?;
        text.parse().map_err(usage)?
    } else {
        let missing = "give --my-callsign, or a whole packet as SOURCE>DESTINATION,PATH:TEXT";
        outlet.packet(my_callsign.clone().ok_or_else(|| usage(missing))?, text)?
    };
    outlet.deliver(my_callsign.unwrap_or_else(|| packet.source().clone()), &packet).await
}
