//! `kissferry ping`: whether a station is there, what it speaks, and how good the path is.

mod tally;

use crate::{
    Callsign, Station, Via,
    actors::{
        files::ping::{Dialect, INTERVAL, Pinger, Probe},
        now,
        station::explain,
    },
    cli::{
        args::{
            contacts::{Addressees, ContactsFlag},
            flags::LinkFlags,
            state::StateFlag,
            values::TypedCallsign,
        },
        shell::{
            console::{Console, print},
            signals::{Life, run_on},
        },
    },
};
use anyhow::bail;
use clap::{Args, value_parser};
use tally::Tally;
use tokio::time::sleep;

const EXAMPLES: &str = "\
Examples:
  kissferry ping --my-callsign N0CALL --port 8001 W1AW
  kissferry ping --my-callsign N0CALL --port 8001 --via RELAY --count 10 W1AW-1";

/// Ask whether a station is there, what it speaks, and how good the path is
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>, after_help = EXAMPLES)]
pub(crate) struct Flags {
    /// The station to call, by its callsign or its name in the roster
    #[arg(value_name = "CALL")]
    station: Addressees,
    /// Your callsign
    #[arg(long, value_name = "CALL")]
    my_callsign: TypedCallsign,
    #[command(flatten)]
    id: super::identity::IdFlag,
    /// Digipeaters to go through; replies take the path back
    #[arg(long, value_name = "CALL,CALL")]
    via: Option<Via>,
    #[command(flatten)]
    contacts: ContactsFlag,
    /// How many pings to send; more give a better measure of loss
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u32).range(1..=100))]
    count: u32,
    #[command(flatten)]
    link: LinkFlags,
}

pub(crate) async fn run(flags: Flags, _: Console) -> anyhow::Result<()> {
    let from = flags.my_callsign.on_air();
    let roster = flags.contacts.load(&StateFlag::default(), Some(from))?;
    let to = flags.station.peer(&roster, from)?;
    let via = roster.path_to(to, flags.via.as_ref());
    let link = flags.link.open(Life::OneShot).await?;
    flags.id.apply(&link, &flags.my_callsign.typed)?;
    let station = Station::new(link.clone(), from);
    run_on(&link, Life::OneShot, call(&station, to, &via, flags.count)).await
}

async fn call(station: &Station, to: Callsign, via: &Via, count: u32) -> anyhow::Result<()> {
    let began = now();
    let mut tally = Tally::default();
    let mut pinger = Pinger::new(station, to, via);
    for number in 1..=count {
        // The header among the older probes starts a transfer, so a plain ping is given its chance first.
        let for_older =
            (number > 1 || count == 1) && tally.dialect() <= Some(Dialect::Version1Receiver);
        let probe = Probe { padding: tally.next_padding(), for_older };
        let echo = pinger.ping(probe).await;
        match echo {
            Some(echo) => {
                print(format_args!("{number}: answered in {:.1} s", echo.round_trip.as_secs_f64()))?
            }
            None => print(format_args!("{number}: no answer"))?,
        }
        tally.record(probe, echo);
        // The pause also lets a radio that is keyed by VOX listen again.
        if echo.is_some() && number < count {
            sleep(INTERVAL).await;
        }
    }
    match (tally.summary(to, via), explain::garbling(station.link(), to)) {
        (Some(summary), _) => Ok(print(summary)?),
        (None, Some(garbling)) => bail!(garbling),
        (None, None) => {
            bail!("no answer from {to}: {}", explain::silence(station.link(), to, began))
        }
    }
}
