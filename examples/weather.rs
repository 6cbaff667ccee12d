//! Sends a weather report to APRS-IS:
//!
//! ```text
//! cargo run --example weather -- CALLSIGN tcp://HOST:14580 [PASSCODE]
//! ```

#![allow(clippy::print_stdout, reason = "an example says what it did")]

use anyhow::bail;
use kissferry::aprs::{Address, Login, Packet, Path, Server, Weather};
use std::time::SystemTime;

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    println!("{}", send_weather(std::env::args().skip(1)).await?);
    Ok(())
}

/// Sends the report, and says what became of it.
pub(crate) async fn send_weather(
    mut arguments: impl Iterator<Item = String>,
) -> anyhow::Result<String> {
    let (Some(station), Some(server)) = (arguments.next(), arguments.next()) else {
        bail!("usage: weather CALLSIGN tcp://HOST:14580 [PASSCODE]");
    };
    let (station, server): (Address, Server) = (station.parse()?, server.parse()?);
    let passcode = arguments.next().map(|text| text.parse()).transpose()?;

    // Put your own position and readings here.
    let mut weather = Weather::new(35.7, -78.7, SystemTime::now());
    weather.temperature = Some(85.0);
    weather.humidity = Some(90.0);
    weather.pressure = Some(29.70);

    let login = Login::new(station.clone(), passcode);
    let packet = Packet::new(station, "APZ001".parse()?, Path::internet(), weather.report()?)?;
    let delivery = server.submit(&login, &packet).await?;
    Ok(format!("{delivery:?}: {packet}"))
}
