//! `kissferry demo --web`: a station with its page, among simulated neighbours.

use super::sample;
use crate::{
    Batch, CallsignSet, Link, ReceiveOptions, SendOptions, ServeOptions, Station,
    actors::daemon::outbox::RelayPolicy,
    actors::{
        daemon::{self, Daemon},
        services::beacon,
        station::heard::{SERVER_BEACON, STATION_BEACON},
    },
    cli::{
        commands::station::page,
        shell::signals::{Life, run_on},
    },
    sim::{Channel, Settings},
    store::state::StateDirectory,
};
use image::{Rgb, RgbImage};
use jpeg_encoder::{ColorType, Encoder};
use std::{fs, path::Path, sync::Arc, time::Duration};
use tokio::time::sleep;
use tracing::info;

/// The usual quality of a JPEG.
const PHOTO_QUALITY: u8 = 75;
const INTRODUCTION: &str = "You are N0CALL on a simulated channel, and nothing is really transmitted. K1ABC takes \
    files and sends you some. W1AW-1 is a file server. KB1WX-13 is a weather station, which takes no files.";
const BULLETIN: &str = "County net bulletin\n\nThe net meets on Tuesday at 19:30. The shelter exercise is on \
    Saturday:\n\
    bring a charged battery, and send your check-in as a file.\n";
/// The neighbours speak often enough to be seen, and leave the channel mostly free.
const BEACON_PERIOD: Duration = Duration::from_secs(150);
const REPORT_PERIOD: Duration = Duration::from_secs(240);

pub(super) async fn run(address: &str, settings: Settings) -> anyhow::Result<()> {
    let site = page::bind(address, &[], "--web").await?;
    let home = tempfile::tempdir()?;
    let bitrate = settings.bitrate;
    let channel = Channel::new(settings);
    let home = home.path();
    let station = Station::new(
        Link::connect(channel.add_tnc().endpoint().bitrate(bitrate)).await?,
        "N0CALL".parse()?,
    );
    let downloads =
        ReceiveOptions { accept_batches: true, ..ReceiveOptions::new(home.join("inbox")) };
    let settings = daemon::Settings {
        send: SendOptions::default(),
        downloads: downloads.clone(),
        max_age: Duration::from_secs(3600),
        relaying: RelayPolicy::default(),
        contacts: None,
        tnc: "the simulator".into(),
        serves: false,
        introduction: Some(INTRODUCTION.into()),
    };
    let work = async {
        let state = Arc::new(StateDirectory::open(&home.join("state"))?);
        let daemon = Daemon::start(station.clone(), Arc::clone(&state), settings).await?;
        daemon.receive_from(station.receive(downloads).await?);
        page::start(site, &daemon, &state)?;
        info!("{INTRODUCTION}");
        neighbours(&channel, home).await
    };
    run_on(station.link(), Life::Service, work).await
}

/// Runs for ever, unless the disk fails.
async fn neighbours(channel: &Channel, home: &Path) -> anyhow::Result<()> {
    let join = async |callsign: &str, beacon: String| {
        let station =
            Station::new(Link::connect(channel.add_tnc().endpoint()).await?, callsign.parse()?);
        beacon::start(station.link(), format!("{callsign}>{beacon}").parse()?, BEACON_PERIOD);
        // Stations that start together would collide at each beacon.
        sleep(Duration::from_secs(2)).await;
        anyhow::Ok(station)
    };
    let served = home.join("served");
    fs::create_dir_all(served.join("forms"))?;
    fs::write(served.join("bulletin.txt"), BULLETIN)?;
    fs::write(served.join("forms/check-in.txt"), "Callsign:\nLocation:\nPower:\n")?;
    fs::write(served.join("weather.csv"), sample())?;
    let photo = hills();
    let (width, height) = (photo.width().try_into()?, photo.height().try_into()?);
    Encoder::new_file(served.join("repeater-site.jpg"), PHOTO_QUALITY)?.encode(
        &photo,
        width,
        height,
        ColorType::Rgb,
    )?;
    let server = join("W1AW-1", format!("BEACON:{SERVER_BEACON} W1AW-1")).await?;
    server
        .serve(ServeOptions {
            writers: CallsignSet::everyone(),
            admins: CallsignSet::everyone(),
            ..ServeOptions::shared(&served)
        })
        .await?;

    let neighbour = join("K1ABC", format!("BEACON:{STATION_BEACON} K1ABC")).await?;
    let mut inbox = neighbour
        .receive(ReceiveOptions {
            accept_batches: true,
            ..ReceiveOptions::new(home.join("neighbour"))
        })
        .await?;
    tokio::spawn(async move { while inbox.next().await.is_some() {} });
    let _weather = join("KB1WX-13", "APRS:!4142.00N/07243.00W_220/004g007t041h62".into()).await?;

    for name in ["bulletin.txt", "repeater-site.jpg", "forms"].iter().cycle() {
        let mut batch = Batch::new();
        batch.add(served.join(name));
        // The page shows how it went.
        let _ = neighbour
            .send_files("N0CALL".parse()?, batch, &SendOptions::default())
            .finished()
            .await;
        sleep(if *name == "bulletin.txt" { Duration::from_secs(5) } else { REPORT_PERIOD }).await;
    }
    Ok(())
}

/// A picture of three ridges under a clear sky, which takes half a minute at 1200 bit/s.
fn hills() -> RgbImage {
    const RIDGES: [(f32, f32, [u8; 3]); 3] =
        [(150.0, 61.0, [47, 84, 66]), (120.0, 43.0, [84, 122, 110]), (95.0, 29.0, [134, 163, 170])];
    RgbImage::from_fn(300, 200, |x, y| {
        let ridge = RIDGES.iter().find(|(height, width, _)| {
            y as f32 > height + 14.0 * (x as f32 / width + height).sin()
        });
        Rgb(ridge.map_or([150 + (y / 2) as u8, 190 + (y / 4) as u8, 235], |(_, _, colour)| *colour))
    })
}
