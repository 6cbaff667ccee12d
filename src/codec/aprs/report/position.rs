//! Positions, plain and compressed.

use super::{
    Kind, Report, comment,
    digits::{base91, number},
    readings::{self, Readings},
    time::Time,
};
use crate::codec::aprs::weather::MPH_PER_KNOT;

const WEATHER_SYMBOL: char = '_';

/// Degrees from `DDMMhh` or `DDDMMhh`, of which the last `ambiguity` digits do not count.
pub(super) fn angle(digits: &[u8], ambiguity: usize, limit: f64) -> Option<f64> {
    let value = number(&digits[..digits.len() - ambiguity])? * 10_u32.pow(ambiguity as u32);
    let degrees = f64::from(value / 10_000);
    let hundredths = f64::from(value % 10_000);
    Some(degrees + hundredths / 6000.0).filter(|&angle| hundredths < 6000.0 && angle <= limit)
}

/// How many of the minutes' four digits are spaces.
pub(super) fn ambiguity(latitude: &[u8]) -> usize {
    latitude.iter().rev().take(4).take_while(|&&digit| digit == b' ').count()
}

pub(super) fn symbol(table: u8, code: u8) -> Option<String> {
    let is_sound =
        matches!(table, b'/' | b'\\' | b'A'..=b'Z' | b'0'..=b'9') && code.is_ascii_graphic();
    is_sound.then(|| [table, code].map(char::from).into_iter().collect())
}

/// After a time stamp. One that is impossible, as from a tracker without a clock, goes before the text.
pub(super) fn decode_timed(body: &[u8]) -> Option<Report> {
    let (stamp, rest) = body.split_first_chunk()?;
    // Almost any text would pass for a compressed position, so there the stamp must look like one.
    let is_stamp = number(&stamp[..6]).is_some() && b"z/h".contains(&stamp[6]);
    if !is_stamp && !rest.first().is_some_and(u8::is_ascii_digit) {
        return None;
    }
    let report = decode(rest)?;
    Some(report.with_time(Time::of_stamp(stamp), stamp))
}

pub(super) fn decode(body: &[u8]) -> Option<Report> {
    let is_plain = body.first()?.is_ascii_digit();
    let (mut report, rest) = if is_plain {
        body.split_first_chunk().and_then(|(fields, rest)| Some((plain(fields)?, rest)))?
    } else {
        body.split_first_chunk().and_then(|(fields, rest)| Some((compressed(fields)?, rest)))?
    };
    report.text = rest.into();
    if report.symbol.as_ref()?.ends_with(WEATHER_SYMBOL) {
        take_weather(&mut report);
    }
    if is_plain && report.weather.is_none() {
        comment::take_extension(&mut report);
    }
    comment::take_fields(&mut report);
    Some(report)
}

/// A compressed position has the wind in place of a course and speed, unless the text has one too.
fn take_weather(report: &mut Report) {
    let (mut readings, text) = readings::decode(&report.text);
    let direction = report.course.take();
    let knots = report.speed_knots.take();
    if readings.wind_direction.or(readings.wind_mph).is_none() {
        readings = Readings {
            wind_direction: direction,
            wind_mph: knots.map(|knots| knots * MPH_PER_KNOT),
            ..readings
        };
    }
    if !readings.is_empty() || text.len() < report.text.len() {
        report.kind = Kind::Weather;
        report.weather = Some(readings);
        report.text = text;
    }
}

fn plain(fields: &[u8; 19]) -> Option<Report> {
    let latitude = &fields[..8];
    let longitude = &fields[9..18];
    let digits = |field: &[u8]| match *field {
        [ref whole @ .., b'.', tenths, hundredths, _] => {
            Some([whole, &[tenths, hundredths]].concat())
        }
        _ => None,
    };
    let sign =
        |field: &[u8], [positive, negative]: [u8; 2]| match field.last()?.to_ascii_uppercase() {
            letter if letter == positive => Some(1.0),
            letter => (letter == negative).then_some(-1.0),
        };
    let north = digits(latitude)?;
    let east = digits(longitude)?;
    let ambiguity = ambiguity(&north);
    east.iter().all(|digit| digit.is_ascii_digit() || *digit == b' ').then_some(())?;
    Some(Report {
        latitude: Some(angle(&north, ambiguity, 90.0)? * sign(latitude, *b"NS")?),
        longitude: Some(angle(&east, ambiguity, 180.0)? * sign(longitude, *b"EW")?),
        ambiguity: (ambiguity > 0).then_some(ambiguity),
        symbol: Some(symbol(fields[8], fields[18])?),
        ..Report::default()
    })
}

/// The constants are those of chapter 9 of the specification.
fn compressed(fields: &[u8; 13]) -> Option<Report> {
    /// The bits of the last byte that say that the position is from a GGA sentence, which has an altitude.
    const SOURCE: u32 = 0b1_1000;
    const GGA: u32 = 0b1_0000;
    let &[table, .., code, c, s, kind] = fields;
    // A digit here would look like a plain position, so overlays 0 to 9 are written a to j.
    let table = if matches!(table, b'a'..=b'j') { table - b'a' + b'0' } else { table };
    let mut report = Report {
        latitude: Some(
            Some(90.0 - f64::from(base91(&fields[1..5])?) / 380_926.0)
                .filter(|north| *north >= -90.0)?,
        ),
        longitude: Some(
            Some(f64::from(base91(&fields[5..9])?) / 190_463.0 - 180.0)
                .filter(|east| *east <= 180.0)?,
        ),
        symbol: Some(symbol(table, code)?),
        ..Report::default()
    };
    if c == b' ' {
        return Some(report);
    }
    let growth = 1.08_f64.powf(base91(&[s])?.into());
    match (base91(&[kind]).filter(|&bits| bits < 1 << 6)? & SOURCE, c) {
        (GGA, _) => report.altitude_feet = Some(1.002_f64.powf(base91(&[c, s])?.into())),
        (_, b'{') => report.range_miles = Some(2.0 * growth),
        _ => {
            report.course = Some(f64::from(base91(&[c])? * 4));
            report.speed_knots = Some(growth - 1.0);
        }
    }
    Some(report)
}
