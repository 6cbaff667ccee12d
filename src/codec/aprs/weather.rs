//! Writing a complete weather report: time, position and readings.

use crate::codec::text::Printable;
use jiff::Timestamp;
use std::{ops::RangeInclusive, time::SystemTime};

pub(crate) const MPH_PER_KNOT: f64 = 1.852 / 1.609_344;
pub(crate) const HPA_PER_INHG: f64 = 33.863_89;

/// The unit in which a report carries the sustained wind, on which its readers disagree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum WindUnit {
    /// As CWOP has it.
    #[default]
    Mph,
    /// As APRS 1.0.1 and Direwolf have it.
    Knots,
}

/// Why a report cannot be written.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum WeatherError {
    /// A value does not fit its field.
    #[error("the {name} is {value} {unit}, but a report carries {min:.2} to {max:.2} {unit}")]
    #[non_exhaustive]
    OutOfRange {
        /// Which value it is, in words.
        name: &'static str,
        /// What it was.
        value: f64,
        /// The least that fits.
        min: f64,
        /// The most that fits.
        max: f64,
        /// The unit of all three.
        unit: &'static str,
    },
    /// The software name or station type cannot go in a report.
    #[error("the software name and station type take ASCII without '|' or '~', not '{}'", Printable(.0))]
    Tag(String),
    /// The time is not within the years -9999 to 9999.
    #[error("the time is out of range")]
    Time,
}

/// A weather station's observation. Each reading is rounded to what its field carries.
///
/// ```
/// use kissferry::aprs::Weather;
/// use std::time::{Duration, UNIX_EPOCH};
///
/// let mut weather = Weather::new(35.7, -78.7, UNIX_EPOCH + Duration::from_secs(419_700));
/// weather.software = "Demo9".into();
/// weather.station_type = "Stn".into();
/// weather.wind_direction = Some(180.0);
/// weather.wind_speed = Some(8.0);
/// weather.wind_gust = Some(16.0);
/// weather.temperature = Some(-20.0);
/// weather.rain_last_hour = Some(0.54);
/// weather.rain_last_24_hours = Some(0.23);
/// weather.rain_today = Some(0.21);
/// weather.humidity = Some(100.0);
/// weather.pressure = Some(29.87);
/// weather.luminosity = Some(1864.0);
/// assert_eq!(
///     weather.report()?,
///     "@052035z3542.00N/07842.00W_180/008g016t-20r054p023P021h00b10115l864Demo9-Stn"
/// );
///
/// weather.clear();
/// assert_eq!(
///     weather.report()?,
///     "@052035z3542.00N/07842.00W_.../...g...t...r...p...P...h..b.....Demo9-Stn"
/// );
/// # Ok::<(), kissferry::aprs::WeatherError>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Weather {
    /// Degrees north.
    pub latitude: f64,
    /// Degrees east.
    pub longitude: f64,
    /// When the readings were taken. Without it, receivers take the report as current.
    pub time: Option<SystemTime>,
    /// Where the wind comes from, in degrees from true north: 0 to 360.
    pub wind_direction: Option<f64>,
    /// The sustained wind in mph, whatever `wind_unit` is: 0 to 999.
    pub wind_speed: Option<f64>,
    /// The peak wind in mph: 0 to 999.
    pub wind_gust: Option<f64>,
    /// In °F: -99 to 999.
    pub temperature: Option<f64>,
    /// In inches: 0 to 9.99.
    pub rain_last_hour: Option<f64>,
    /// In inches: 0 to 9.99.
    pub rain_last_24_hours: Option<f64>,
    /// Since local midnight, in inches: 0 to 9.99.
    pub rain_today: Option<f64>,
    /// In percent: 1 to 100.
    pub humidity: Option<f64>,
    /// The altimeter setting, in inches of mercury.
    pub pressure: Option<f64>,
    /// Solar radiation in W/m²: 0 to 1999.
    pub luminosity: Option<f64>,
    /// The unit that `wind_speed` is converted to.
    pub wind_unit: WindUnit,
    /// The software's name and version, which follow the readings.
    pub software: String,
    /// The kind of station, such as `DvsVP2+`, which follows the software.
    pub station_type: String,
}

impl Weather {
    /// An observation with no readings yet.
    pub fn new(latitude: f64, longitude: f64, time: SystemTime) -> Self {
        let software = concat!("kissferry", env!("CARGO_PKG_VERSION")).to_owned();
        Self { latitude, longitude, time: Some(time), software, ..Self::default() }
    }

    /// Forgets every reading.
    pub fn clear(&mut self) {
        let Self { latitude, longitude, time, wind_unit, software, station_type, .. } =
            std::mem::take(self);
        *self = Self {
            latitude,
            longitude,
            time,
            wind_unit,
            software,
            station_type,
            ..Self::default()
        };
    }

    /// The information field of a [`Packet`](crate::aprs::Packet).
    ///
    /// ```
    /// let mut weather = kissferry::aprs::Weather::default();
    /// weather.rain_today = Some(10.0);
    /// assert!(weather.report().is_err_and(|error| error.to_string().contains("rain today")));
    /// ```
    pub fn report(&self) -> Result<String, WeatherError> {
        let wind_scale = match self.wind_unit {
            WindUnit::Mph => 1.0,
            WindUnit::Knots => 1.0 / MPH_PER_KNOT,
        };
        let rain = |name, inches| steps(name, inches, "in", 100.0, 0..=999);
        let humidity = steps("humidity", self.humidity, "%", 1.0, 1..=100)?;
        let fields = [
            ('_', 3, steps("wind direction", self.wind_direction, "degrees", 1.0, 0..=360)?),
            ('/', 3, steps("wind speed", self.wind_speed, "mph", wind_scale, 0..=999)?),
            ('g', 3, steps("wind gust", self.wind_gust, "mph", 1.0, 0..=999)?),
            ('t', 3, steps("temperature", self.temperature, "°F", 1.0, -99..=999)?),
            ('r', 3, rain("rain in the last hour", self.rain_last_hour)?),
            ('p', 3, rain("rain in the last 24 hours", self.rain_last_24_hours)?),
            ('P', 3, rain("rain today", self.rain_today)?),
            ('h', 2, humidity.map(|percent| percent % 100)),
            ('b', 5, steps("pressure", self.pressure, "inHg", HPA_PER_INHG * 10.0, 1..=99_999)?),
        ];
        let readings = fields.map(|(letter, width, number)| match number {
            Some(number) => format!("{letter}{number:0width$}"),
            None => format!("{letter}{}", ".".repeat(width)),
        });
        let luminosity = match steps("luminosity", self.luminosity, "W/m²", 1.0, 0..=1999)? {
            None => String::new(),
            Some(watts @ ..1000) => format!("L{watts:03}"),
            Some(watts) => format!("l{:03}", watts - 1000),
        };
        Ok([self.stamp()?, self.position()?, readings.concat(), luminosity, self.tag()?].concat())
    }

    fn stamp(&self) -> Result<String, WeatherError> {
        let Some(time) = self.time else { return Ok("!".to_owned()) };
        let time = Timestamp::try_from(time).map_err(|_| WeatherError::Time)?;
        Ok(time.strftime("@%d%H%Mz").to_string())
    }

    fn position(&self) -> Result<String, WeatherError> {
        let angle = |name, value: f64, max: f64, width: usize, hemispheres| {
            if !(-max..=max).contains(&value) {
                let min = -max;
                let unit = "degrees";
                return Err(WeatherError::OutOfRange { name, value, min, max, unit });
            }
            let (degrees, minutes, hemisphere) = degrees_and_minutes(value, hemispheres);
            Ok(format!("{degrees:0width$}{minutes:05.2}{hemisphere}"))
        };
        let latitude = angle("latitude", self.latitude, 90.0, 2, ['N', 'S'])?;
        let longitude = angle("longitude", self.longitude, 180.0, 3, ['E', 'W'])?;
        Ok(format!("{latitude}/{longitude}"))
    }

    fn tag(&self) -> Result<String, WeatherError> {
        let dash = if self.station_type.is_empty() { "" } else { "-" };
        let tag = format!("{}{dash}{}", self.software, self.station_type);
        // TNCs switch streams on the two that are left out.
        let plain = tag.chars().all(|c| matches!(c, ' '..='{' | '}'));
        if plain { Ok(tag) } else { Err(WeatherError::Tag(tag)) }
    }
}

/// A reading as the whole number in its field, which has `scale` steps to the `unit`.
fn steps(
    name: &'static str,
    value: Option<f64>,
    unit: &'static str,
    scale: f64,
    range: RangeInclusive<i32>,
) -> Result<Option<i32>, WeatherError> {
    let Some(value) = value else { return Ok(None) };
    let min = f64::from(*range.start());
    let max = f64::from(*range.end());
    let rounded = (value * scale).round();
    if (min..=max).contains(&rounded) {
        Ok(Some(rounded as i32))
    } else {
        Err(WeatherError::OutOfRange { name, value, min: min / scale, max: max / scale, unit })
    }
}

/// Splits an angle into degrees, minutes to two decimals, and the hemisphere for its sign.
///
/// ```
/// use kissferry::aprs::degrees_and_minutes;
///
/// assert_eq!(degrees_and_minutes(-78.7, ['E', 'W']), (78, 42.0, 'W'));
/// assert_eq!(degrees_and_minutes(35.99999, ['N', 'S']), (36, 0.0, 'N'));
/// ```
pub fn degrees_and_minutes(angle: f64, [positive, negative]: [char; 2]) -> (u32, f64, char) {
    // Rounding before the split lets 59.999 minutes carry into the degrees.
    let hundredths = (angle.abs() * 6000.0).round() as u32;
    let hemisphere = if angle < 0.0 { negative } else { positive };
    (hundredths / 6000, f64::from(hundredths % 6000) / 100.0, hemisphere)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_does_not_fit_is_refused_by_name() {
        type Set = fn(&mut Weather, f64);
        let cases: [(&str, Set, f64, f64); 12] = [
            ("latitude", |w, v| w.latitude = v, -90.001, 90.001),
            ("longitude", |w, v| w.longitude = v, -180.001, 180.001),
            ("wind direction", |w, v| w.wind_direction = Some(v), -1.0, 361.0),
            ("wind speed", |w, v| w.wind_speed = Some(v), -1.0, 999.5),
            ("wind gust", |w, v| w.wind_gust = Some(v), -1.0, 1000.0),
            ("temperature", |w, v| w.temperature = Some(v), -99.5, 1000.0),
            ("last hour", |w, v| w.rain_last_hour = Some(v), -0.01, 10.0),
            ("24 hours", |w, v| w.rain_last_24_hours = Some(v), -0.01, 9.996),
            ("rain today", |w, v| w.rain_today = Some(v), -0.01, 10.0),
            ("humidity", |w, v| w.humidity = Some(v), 0.0, 101.0),
            ("pressure", |w, v| w.pressure = Some(v), 0.0, 1013.0),
            ("luminosity", |w, v| w.luminosity = Some(v), -1.0, 2000.0),
        ];
        for (name, set, low, high) in cases {
            for value in [low, high, f64::NAN, f64::INFINITY] {
                let mut weather = Weather::default();
                set(&mut weather, value);
                assert!(weather.report().unwrap_err().to_string().contains(name), "{name} {value}");
            }
        }
    }
}
