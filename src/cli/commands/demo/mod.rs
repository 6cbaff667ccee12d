//! `kissferry demo`: real stations on the simulated channel, with both protocols side by side.

mod chart;
mod net;
mod web;

use crate::{
    Link, Outgoing, Protocol, ReceiveOptions, SendOptions, Station,
    cli::{
        args::{command_line::CommandLine, metrics, values},
        shell::{
            console::{Console, print},
            exit::{Interrupted, Usage},
            progress::{Direction, follow_noting},
            signals::Signals,
        },
    },
    codec::text::clock,
    load::net::Job,
    sim::{Channel, Settings},
};
use anyhow::{Context, ensure};
use clap::{Args, value_parser};
use std::{fs, path::PathBuf, time::Duration};

/// So many readings pack into about a hundred frames, of which a lossy channel is sure to take some.
const SAMPLE_READINGS: u32 = 3000;
/// How often the simulated clock is held back to the real one, in simulated time.
const STEP: Duration = Duration::from_millis(100);

/// Send a file by both protocols over a simulated radio channel, with the clock sped up
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>)]
pub(crate) struct Flags {
    /// The file to send [default: a made-up weather log]
    file: Option<PathBuf>,
    /// Instead, show a station's web page, with simulated neighbours in real time [default: 127.0.0.1:8073]
    #[arg(long, value_name = "ADDRESS", value_parser = metrics::address, conflicts_with_all = ["file", "speed"])]
    #[arg(num_args = 0..=1, default_missing_value = "8073")]
    web: Option<String>,
    /// Instead, time these jobs of a net, and draw who was on the air when [default: all]
    #[arg(long, value_name = "JOB", num_args = 0.., conflicts_with_all = ["file", "speed", "web"])]
    net: Option<Vec<Job>>,
    /// Bits per second
    #[arg(long, default_value_t = 1200, value_parser = value_parser!(u32).range(50..))]
    bitrate: u32,
    /// The share of full frames lost, such as 0.1 or 10%
    #[arg(long, value_name = "SHARE", default_value = "10%", value_parser = values::share)]
    loss: f64,
    /// From keying up to the first frame
    #[arg(long, value_name = "MS", default_value_t = 300)]
    tx_delay: u16,
    /// How many times faster than real time [default: so that it takes a few seconds]
    #[arg(long, value_name = "FACTOR", value_parser = value_parser!(u32).range(1..))]
    speed: Option<u32>,
    /// Where all chance comes from
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    net_flags: net::NetFlags,
}

pub(crate) async fn run(flags: Flags, console: Console, typed: &CommandLine) -> anyhow::Result<()> {
    let settings = Settings {
        bitrate: flags.bitrate,
        loss: flags.loss,
        tx_delay: Duration::from_millis(flags.tx_delay.into()),
        seed: flags.seed,
        ..Settings::default()
    };
    if let Some(jobs) = &flags.net {
        return net::run(jobs, &flags.net_flags, settings).await;
    }
    if let Some(flag) = typed.any_of::<net::NetFlags>() {
        return Err(Usage(format!("--{flag} goes only with --net")).into());
    }
    if let Some(address) = &flags.web {
        return web::run(address, settings).await;
    }
    let (name, content) = match &flags.file {
        Some(path) => {
            let content =
                fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
            (Outgoing::file(path).name().to_owned(), content)
        }
        None => ("weather.csv".to_owned(), sample().into()),
    };
    let speed =
        flags.speed.unwrap_or(((content.len() as f64 / settings.capacity() / 4.0) as u32).max(10));
    print(format_args!(
        "N0CALL sends {name} ({} bytes) to W1AW at {} bit/s with {:.0}% frame loss, {speed} times faster than life.",
        content.len(),
        flags.bitrate,
        flags.loss * 100.0
    ))?;

    let mut signals = Signals::catch()?;
    tokio::time::pause();
    let by =
        |protocol, label| transfer(&console, settings.clone(), (protocol, label), &name, &content);
    let both = async {
        let (classic, fast) =
            tokio::join!(by(Protocol::Classic, "classic"), by(Protocol::Auto, "fast"));
        let classic = classic.unwrap_or_else(|error| format!("Failed: {error}."));
        Ok(print(format_args!("classic: {classic}\nfast:    {}", fast?))?)
    };
    tokio::select! {
        result = both => result,
        never = pace(speed) => never,
        _ = signals.next() => Err(Interrupted.into()),
    }
}

/// A weather station's log, with a reading every ten minutes. It is the same each time.
fn sample() -> String {
    let mut chance = fastrand::Rng::with_seed(1);
    let mut log = String::from("day,time,celsius,hectopascals,wind\n");
    let mut celsius = 12.0;
    let mut pressure = 1013.0;
    for reading in 0..SAMPLE_READINGS {
        celsius += chance.f64() - 0.5;
        pressure += chance.f64() - 0.5;
        let day = 1 + reading / 144;
        let hour = reading / 6 % 24;
        let minute = reading % 6 * 10;
        log += &format!(
            "{day},{hour:02}:{minute:02},{celsius:.1},{pressure:.1},{}\n",
            chance.u8(..40)
        );
    }
    log
}

/// Holds the paused clock to `speed` times real time, by blocking the simulation's only thread.
async fn pace<T>(speed: u32) -> T {
    let mut due = std::time::Instant::now();
    loop {
        tokio::time::sleep(STEP).await;
        due += STEP / speed;
        std::thread::sleep(due.saturating_duration_since(std::time::Instant::now()));
    }
}

/// Sends the file over a channel of its own, and says how that went.
async fn transfer(
    console: &Console,
    settings: Settings,
    (protocol, label): (Protocol, &str),
    name: &str,
    content: &[u8],
) -> anyhow::Result<String> {
    let channel = Channel::new(settings);
    let sender =
        Station::new(Link::connect(channel.add_tnc().endpoint()).await?, "N0CALL".parse()?);
    let receiver =
        Station::new(Link::connect(channel.add_tnc().endpoint()).await?, "W1AW".parse()?);
    let directory = tempfile::tempdir()?;
    let options =
        ReceiveOptions { max_file_size: u64::MAX, ..ReceiveOptions::new(directory.path()) };
    let mut inbox = receiver.receive(options).await?;
    let receiving = tokio::spawn(async move {
        loop {
            if let Ok(receipt) = inbox.next().await?.finished().await {
                return receipt.saved_as;
            }
        }
    });

    let options = SendOptions { protocol, ..SendOptions::default() };
    let mut sending = sender.send(receiver.callsign(), Outgoing::bytes(name, content), &options);
    let receipt =
        follow_noting(console, &mut sending, Direction::Sending, &format!(" ({label})")).await?;
    let copy = receiving.await?.context("the receiver saved nothing")?;
    ensure!(fs::read(copy)? == content, "the copy differs from the original");
    let totals = channel.totals();
    Ok(format!(
        "The copy is verified. It took {}, with {} of air time; {} of {} frames were lost.",
        clock(receipt.elapsed),
        clock(totals.airtime),
        totals.lost + totals.collided,
        totals.frames
    ))
}
