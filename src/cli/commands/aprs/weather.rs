//! `kissferry aprs weather`.

use super::{
    address,
    send::{Destination, usage},
    units,
};
use crate::{
    aprs::{Address, Weather, WindUnit},
    cli::args::command_line::CommandLine,
};
use clap::{Args, ValueEnum};
use jiff::Timestamp;

#[derive(Clone, Copy, Debug, ValueEnum)]
enum SendWindIn {
    Mph,
    Knots,
}

/// Print a weather report, or send it with --to
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>)]
#[command(after_help = "Example:
  kissferry aprs weather --my-callsign=N0CALL-13 --lat=35.7 --lon=-78.7 --temp=21C --humidity=60")]
pub(super) struct Flags {
    /// Your callsign or CWOP number
    #[arg(long, value_name = "CALL", value_parser = address)]
    my_callsign: Address,
    /// Degrees north; south is negative, or as 33.9S
    #[arg(long, value_name = "DEGREES", value_parser = units::latitude, allow_negative_numbers = true)]
    lat: f64,
    /// Degrees east; west is negative, or as 78.7W
    #[arg(long, value_name = "DEGREES", value_parser = units::longitude, allow_negative_numbers = true)]
    lon: f64,
    /// When the readings were taken, such as 2025-06-09T14:05Z [default: now]
    #[arg(long)]
    time: Option<Timestamp>,
    /// The temperature in °F, or as 21C
    #[arg(long, value_parser = units::temperature, allow_hyphen_values = true)]
    temp: Option<f64>,
    /// The relative humidity, from 1 to 100
    #[arg(long, value_name = "PERCENT", value_parser = units::percent)]
    humidity: Option<f64>,
    /// The altimeter setting in inHg, or as 1013hPa
    #[arg(long, alias = "altimeter", value_parser = units::pressure)]
    pressure: Option<f64>,
    /// Where the wind comes from
    #[arg(long, value_name = "DEGREES", value_parser = units::direction)]
    wind_dir: Option<f64>,
    /// The sustained wind in mph, or as 10km/h, 3m/s or 5kn
    #[arg(long, value_name = "SPEED", value_parser = units::speed)]
    wind_speed: Option<f64>,
    /// The peak wind, in the same units
    #[arg(long, value_name = "SPEED", value_parser = units::speed)]
    wind_gust: Option<f64>,
    /// The unit of the sustained wind in the report: CWOP reads mph, and Direwolf knots
    #[arg(long, value_name = "UNIT", default_value = "mph", ignore_case = true)]
    send_wind_in: SendWindIn,
    /// Rain in the last hour, in inches or as 2mm
    #[arg(long, value_name = "DEPTH", value_parser = units::rain)]
    rain_hour: Option<f64>,
    /// Rain in the last 24 hours
    #[arg(long, value_name = "DEPTH", value_parser = units::rain)]
    rain_24h: Option<f64>,
    /// Rain since local midnight
    #[arg(long, value_name = "DEPTH", value_parser = units::rain)]
    rain_today: Option<f64>,
    /// Solar radiation
    #[arg(long, alias = "solar-rad", value_name = "W/M²", value_parser = units::luminosity)]
    luminosity: Option<f64>,
    /// The kind of station, such as DvsVP2+
    #[arg(long, value_name = "TEXT")]
    station_type: Option<String>,
    #[command(flatten)]
    outlet: Destination,
}

pub(super) async fn run(flags: Flags, typed: &CommandLine) -> anyhow::Result<()> {
    flags.outlet.refuse_idle_flags(typed)?;
    let weather = Weather {
        wind_direction: flags.wind_dir,
        wind_speed: flags.wind_speed,
        wind_gust: flags.wind_gust,
        temperature: flags.temp,
        rain_last_hour: flags.rain_hour,
        rain_last_24_hours: flags.rain_24h,
        rain_today: flags.rain_today,
        humidity: flags.humidity,
        pressure: flags.pressure,
        luminosity: flags.luminosity,
        wind_unit: match flags.send_wind_in {
            SendWindIn::Mph => WindUnit::Mph,
            SendWindIn::Knots => WindUnit::Knots,
        },
        station_type: flags.station_type.unwrap_or_default(),
        ..Weather::new(flags.lat, flags.lon, flags.time.unwrap_or_else(Timestamp::now).try_into()?)
    };
    let packet =
        flags.outlet.packet(flags.my_callsign.clone(), weather.report().map_err(usage)?)?;
    flags.outlet.deliver(flags.my_callsign, &packet).await
}
