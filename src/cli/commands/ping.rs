//! `kissferry ping`: whether a station is there, what it speaks, and how good the path is.

use crate::{
    Callsign, Station, Via,
    actors::{
        files::ping::{Dialect, Echo, INTERVAL, Probe, ping},
        now,
        station::explain,
    },
    cli::{
        args::{
            flags::LinkFlags,
            values::{self, TypedCallsign},
        },
        shell::{
            console::{Console, print},
            signals::{Life, run_on},
        },
    },
    protocol::terms::nearest_usual_bitrate,
};
use anyhow::bail;
use clap::{Args, value_parser};
use std::time::Duration;
use tokio::time::MissedTickBehavior;

const EXAMPLES: &str = "\
Examples:
  kissferry ping --my-callsign N0CALL --port 8001 W1AW
  kissferry ping --my-callsign N0CALL --port 8001 --via RELAY --count 10 W1AW-1";

/// Ask whether a station is there, what it speaks, and how good the path is
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>, after_help = EXAMPLES)]
pub(crate) struct Flags {
    /// The station to call
    #[arg(value_name = "CALL")]
    station: TypedCallsign,
    /// Your callsign
    #[arg(long, value_name = "CALL")]
    my_callsign: TypedCallsign,
    /// Digipeaters to go through; replies take the path back
    #[arg(long, value_name = "CALL,CALL")]
    via: Option<Via>,
    /// How many pings to send; more give a better measure of loss
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u32).range(1..=100))]
    count: u32,
    #[command(flatten)]
    link: LinkFlags,
}

pub(crate) async fn run(flags: Flags, _: Console) -> anyhow::Result<()> {
    let (from, to) = values::two_stations(&flags.my_callsign, &flags.station)?;
    let link = flags.link.open(Life::OneShot).await?;
    let station = Station::new(link.clone(), from);
    run_on(&link, Life::OneShot, call(&station, to, &flags.via.unwrap_or_default(), flags.count))
        .await
}

async fn call(station: &Station, to: Callsign, via: &Via, count: u32) -> anyhow::Result<()> {
    let began = now();
    let mut tally = Tally::default();
    let mut pace = tokio::time::interval(INTERVAL);
    pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for number in 1..=count {
        pace.tick().await;
        // The header among the older probes starts a transfer, so a plain ping is given its chance first.
        let for_older =
            (number > 1 || count == 1) && tally.dialect() <= Some(Dialect::Version1Receiver);
        let echo =
            ping(station, to, via, Probe { timed: tally.bitrate().is_none(), for_older }).await;
        match echo {
            Some(echo) => {
                print(format_args!("{number}: answered in {:.1} s", echo.round_trip.as_secs_f64()))?
            }
            None => print(format_args!("{number}: no answer"))?,
        }
        tally.pings.push((for_older, echo));
    }
    match tally.summary(to) {
        Some(summary) => Ok(print(summary)?),
        None => bail!("no answer from {to}: {}", explain::silence(station.link(), to, began)),
    }
}

#[derive(Default)]
struct Tally {
    /// Whether each came with the older probes, and its answer.
    pings: Vec<(bool, Option<Echo>)>,
}

impl Tally {
    fn echoes(&self) -> impl Iterator<Item = Echo> {
        self.pings.iter().filter_map(|&(_, echo)| echo)
    }

    fn dialect(&self) -> Option<Dialect> {
        self.echoes().map(|echo| echo.dialect).max()
    }

    fn bitrate(&self) -> Option<f64> {
        self.echoes().find_map(|echo| echo.bitrate).map(nearest_usual_bitrate)
    }

    /// `None` if nothing was answered.
    fn summary(&self, station: Callsign) -> Option<String> {
        let dialect = self.dialect()?;
        // A ping that the station could not understand was not lost.
        let understood = |&&(for_older, echo): &&(bool, Option<Echo>)| {
            for_older || echo.is_some() || dialect > Dialect::Version1Receiver
        };
        let sent = self.pings.iter().filter(understood).count();
        let answered = self.echoes().count();
        let loss = (sent - answered) as f64 * 100.0 / sent as f64;
        let mean = self.echoes().map(|echo| echo.round_trip).sum::<Duration>() / answered as u32;
        let speed = self
            .bitrate()
            .map_or("not measured".to_owned(), |bitrate| format!("about {bitrate} bit/s"));
        Some(format!(
            "{station} is {dialect}.\nRound trip: {:.1} s. Speed: {speed}. Loss: {loss:.0}%, with \
             {answered} of {sent} answered.",
            mean.as_secs_f64()
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn summary(dialect: Dialect) -> String {
        let echo = |seconds, bitrate| {
            Some(Echo { dialect, round_trip: Duration::from_secs(seconds), bitrate })
        };
        let pings =
            vec![(false, None), (true, echo(3, Some(1170.0))), (true, None), (true, echo(2, None))];
        Tally { pings }.summary("W1AW".parse().unwrap()).unwrap()
    }

    #[test]
    fn only_pings_that_the_station_understands_count_as_lost() {
        let figures =
            "Round trip: 2.5 s. Speed: about 1200 bit/s. Loss: 50%, with 2 of 4 answered.";
        assert!(
            summary(Dialect::Version2 { serves: true, classic_only: false }).ends_with(figures)
        );
        assert!(summary(Dialect::Version1Receiver).ends_with("Loss: 33%, with 2 of 3 answered."));
    }
}
