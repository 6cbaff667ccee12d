//! `kissferry sim`: a radio channel in real time, as KISS TCP ports.

use crate::{
    Callsign,
    cli::{
        args::{metrics::MetricsFlag, values},
        shell::{
            console::Console,
            exit::{Usage, refuse_if},
            signals::Signals,
        },
    },
    codec::text::clock,
    sim::{Channel, Settings, Tnc, Totals},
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

const EQUIPMENT: &str = "Awkward equipment";
const RANGE: &str = "Who hears whom";

/// Simulate a radio channel, with one KISS TCP port for each station
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>, after_help = EXAMPLES)]
pub(crate) struct Flags {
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
    /// The bytes that each TNC holds in all, the frame on the air included
    #[arg(long, value_name = "BYTES", value_parser = count, help_heading = EQUIPMENT)]
    buffer_bytes: Option<usize>,
    /// Each TNC takes this many frames for a transmission, and none while it is keyed
    #[arg(long, value_name = "FRAMES", value_parser = count, help_heading = EQUIPMENT)]
    keyup_frames: Option<usize>,
    /// Each TNC sends only this much of a frame, addresses included
    #[arg(long, value_name = "BYTES", value_parser = count, help_heading = EQUIPMENT)]
    truncate: Option<usize>,
    /// Each radio goes silent this long into a key-up
    #[arg(long, value_name = "SECONDS", value_parser = period, help_heading = EQUIPMENT)]
    timeout_timer: Option<Duration>,
    /// The share of full frames that lose or change a byte between TNC and computer
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = values::share, help_heading = EQUIPMENT)]
    serial_damage: f64,
    /// Each TNC hands over what it has heard only this often, all at once
    #[arg(long, value_name = "SECONDS", value_parser = period, help_heading = EQUIPMENT)]
    clump: Option<Duration>,
    /// Each radio stays deaf this long after it has sent, as with VOX
    #[arg(long, value_name = "SECONDS", value_parser = period, help_heading = EQUIPMENT)]
    hang: Option<Duration>,
    /// Each modem takes this long for any frame, however short
    #[arg(long, value_name = "SECONDS", value_parser = period, help_heading = EQUIPMENT)]
    frame_time: Option<Duration>,
    /// Each modem fills what it hears up with zeros to this length, addresses included
    #[arg(long, value_name = "BYTES", value_parser = value_parser!(u16).range(1..=1024), help_heading = EQUIPMENT)]
    pad_to: Option<u16>,
    /// Add a digipeater that stores this many frames; the stations then hear only it
    #[arg(long, value_name = "FRAMES", value_parser = count, help_heading = RANGE)]
    digipeater: Option<usize>,
    /// The digipeater's callsign
    #[arg(long, value_name = "CALLSIGN", default_value = "N2DIG", requires = "digipeater", help_heading = RANGE)]
    digipeater_callsign: Callsign,
    /// Two stations, by number, that cannot hear each other; may be repeated
    #[arg(long, value_name = "A,B", value_parser = station_pair, help_heading = RANGE)]
    hidden: Vec<[u16; 2]>,
    #[command(flatten)]
    metrics: MetricsFlag,
}

impl Flags {
    /// Refuses what no single flag's parser can see.
    fn check(&self) -> Result<(), Usage> {
        refuse_if(
            self.port.checked_add(self.stations - 1).is_none(),
            "the ports would pass 65535; lower --port",
        )?;
        let highest = self.hidden.iter().flatten().max().unwrap_or(&0);
        let last = &self.stations;
        refuse_if(
            highest > last,
            &format!("--hidden names station {highest}, but the last is {last}; raise --stations"),
        )
    }

    fn settings(&self) -> Settings {
        Settings {
            bitrate: self.bitrate,
            loss: self.loss,
            tx_delay: Duration::from_millis(self.tx_delay.into()),
            queue_depth: self.queue_depth.into(),
            paclen: self.paclen.into(),
            fades: self.fade_every.zip(self.fade_length),
            seed: self.seed,
            buffer_bytes: self.buffer_bytes,
            keyup_frames: self.keyup_frames,
            truncate: self.truncate,
            timeout_timer: self.timeout_timer,
            serial_damage: self.serial_damage,
            clump: self.clump,
            hang: self.hang.unwrap_or_default(),
            frame_time: self.frame_time,
            pad_to: self.pad_to.map(usize::from),
            ..Settings::default()
        }
    }

    /// Decides who hears whom among the stations' `tncs`.
    fn arrange(&self, channel: &Channel, tncs: &[Tnc]) {
        for pair in &self.hidden {
            let [a, b] = pair.map(|number| &tncs[usize::from(number) - 1]);
            channel.hide(a, b);
            info!("stations {} and {} cannot hear each other", pair[0], pair[1]);
        }
        if let Some(frames) = self.digipeater {
            let callsign = self.digipeater_callsign;
            channel.add_digipeater(callsign, frames);
            tncs.iter().for_each(Tnc::make_remote);
            info!("the stations hear only the digipeater; give the sender --via {callsign}");
        }
    }
}

fn count(text: &str) -> Result<usize, String> {
    let count = text.trim().parse().ok().filter(|count| *count > 0);
    count.ok_or_else(|| "write a whole number from 1 up, or leave the flag out".to_owned())
}

fn period(text: &str) -> Result<Duration, String> {
    let time = values::seconds(text).ok().and_then(values::unless_zero);
    time.ok_or_else(|| "write a number of seconds above 0, such as 15 or 0.5".to_owned())
}

/// Two different stations, numbered from 1.
fn station_pair(text: &str) -> Result<[u16; 2], String> {
    let number = |text: &str| text.trim().parse().ok().filter(|number| *number > 0);
    let pair = text.split_once(',').and_then(|(a, b)| Some([number(a)?, number(b)?]));
    pair.filter(|[a, b]| a != b)
        .ok_or_else(|| "write two different station numbers from 1 up, such as 1,3".to_owned())
}

pub(crate) async fn run(flags: Flags, _: Console) -> anyhow::Result<()> {
    flags.check()?;
    let mut signals = Signals::catch()?;
    if let Some(exporter) = flags.metrics.bind().await? {
        exporter.start(None);
    }
    let channel = Channel::new(flags.settings());
    let tncs: Vec<_> = (0..flags.stations).map(|_| channel.add_tnc()).collect();
    let mut servers = FuturesUnordered::new();
    for (station, tnc) in (0..).zip(&tncs) {
        let port = if flags.port == 0 { 0 } else { flags.port + station };
        let listener = TcpListener::bind((flags.bind, port)).await;
        let listener = listener.map_err(|error| {
            anyhow::anyhow!("cannot listen on port {port}: {error}; choose another --port")
        })?;
        info!("station {} is on {}", station + 1, listener.local_addr()?);
        servers.push(tnc.serve(listener));
    }
    flags.arrange(&channel, &tncs);
    let speed = match flags.frame_time {
        Some(time) => format!("a frame in {} s, at any bit rate,", time.as_secs_f64()),
        None => format!("{} bit/s", flags.bitrate),
    };
    info!("the channel carries {speed} and loses {:.0}% of full frames", flags.loss * 100.0);
    tokio::select! {
        Some(error) = servers.next() => return Err(error).context("cannot accept a connection"),
        _ = signals.next() => {}
    }
    summarize(channel.totals());
    Ok(())
}

fn summarize(totals: Totals) {
    info!(
        "{} frames in {} on the air; {} lost, {} collided, {} overflowed, {} damaged",
        totals.frames,
        clock(totals.airtime),
        totals.lost,
        totals.collided + totals.partly_collided,
        totals.overflowed,
        totals.damaged
    );
    info!("the longest key-up was {:.1} s", totals.longest_keyup.as_secs_f64());
}
