//! `kissferry sim`: a radio channel in real time, as KISS TCP ports.

use super::{console::Console, exit::refuse_if, metrics::MetricsFlag, signals::Signals, values};
use crate::{
    codec::text::clock,
    sim::{Channel, Settings},
};
use anyhow::Context;
use clap::{Args, value_parser};
use futures::{StreamExt, stream::FuturesUnordered};
use std::{net::IpAddr, time::Duration};
use tokio::net::TcpListener;
use tracing::info;

const EXAMPLES: &str = "\
Example, in three terminals:
  kissferry sim --loss 10%
  kissferry receive --my-callsign W1AW --port 9002
  kissferry send --my-callsign N0CALL --receiver-callsign W1AW --port 9001 notes.txt";

/// Simulate a radio channel, with one KISS TCP port for each station
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>, after_help = EXAMPLES)]
pub(super) struct Flags {
    /// How many stations
    #[arg(long, value_name = "COUNT", default_value_t = 2, value_parser = value_parser!(u16).range(1..=100))]
    stations: u16,
    /// The first station's port, which the others follow; 0 for any free ones
    #[arg(long, default_value_t = 9001)]
    port: u16,
    /// The address to listen on
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1")]
    bind: IpAddr,
    /// Bits per second
    #[arg(long, default_value_t = 1200, value_parser = value_parser!(u32).range(50..))]
    bitrate: u32,
    /// The share of full frames lost to bit errors, such as 0.1 or 10%
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = values::share)]
    loss: f64,
    /// From keying up to the first frame
    #[arg(long, value_name = "MS", default_value_t = 300)]
    tx_delay: u16,
    /// The frames that each TNC holds
    #[arg(long, value_name = "FRAMES", default_value_t = 100, value_parser = value_parser!(u16).range(1..))]
    queue_depth: u16,
    /// The longest information field that the TNCs take
    #[arg(long, value_name = "BYTES", default_value_t = 256)]
    paclen: u16,
    /// The mean time between fades
    #[arg(long, value_name = "SECONDS", requires = "fade_length", value_parser = values::seconds)]
    fade_every: Option<Duration>,
    /// The mean length of a fade
    #[arg(long, value_name = "SECONDS", requires = "fade_every", value_parser = values::seconds)]
    fade_length: Option<Duration>,
    /// Where all chance comes from
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    metrics: MetricsFlag,
}

pub(super) async fn run(flags: Flags, _: Console) -> anyhow::Result<()> {
    refuse_if(
        flags.port.checked_add(flags.stations - 1).is_none(),
        "the ports would pass 65535; lower --port",
    )?;
    let mut signals = Signals::catch()?;
    if let Some(exporter) = flags.metrics.bind().await? {
        exporter.start(None);
    }
    let channel = Channel::new(Settings {
        bitrate: flags.bitrate,
        loss: flags.loss,
        tx_delay: Duration::from_millis(flags.tx_delay.into()),
        queue_depth: flags.queue_depth.into(),
        paclen: flags.paclen.into(),
        fades: flags.fade_every.zip(flags.fade_length),
        seed: flags.seed,
        ..Settings::default()
    });
    let mut servers = FuturesUnordered::new();
    for station in 0..flags.stations {
        let port = if flags.port == 0 { 0 } else { flags.port + station };
        let listener = TcpListener::bind((flags.bind, port)).await;
        let listener = listener.map_err(|error| {
            anyhow::anyhow!("cannot listen on port {port}: {error}; choose another --port")
        })?;
        info!("station {} is on {}", station + 1, listener.local_addr()?);
        let tnc = channel.add_tnc();
        servers.push(async move { tnc.serve(listener).await });
    }
    info!(
        "the channel carries {} bit/s and loses {:.0}% of full frames",
        flags.bitrate,
        flags.loss * 100.0
    );
    tokio::select! {
        Some(error) = servers.next() => return Err(error).context("cannot accept a connection"),
        _ = signals.next() => {}
    }
    let totals = channel.totals();
    info!(
        "{} frames in {} on the air; {} lost, {} collided",
        totals.frames,
        clock(totals.airtime),
        totals.lost,
        totals.collided
    );
    Ok(())
}
