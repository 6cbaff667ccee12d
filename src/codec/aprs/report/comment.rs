//! The fields that lie within a position's comment. Each that is understood is taken out of it.

use super::{
    Report, Telemetry,
    digits::{base91, decimal, is_blank, number},
};
use serde::Serialize;

/// An area's shape has the form of a course and speed.
const AREA_SYMBOL: &str = "\\l";

/// What PHG says.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct Antenna {
    pub watts: u32,
    pub height_feet: u32,
    pub gain_db: u32,
    /// `None` for all round.
    pub direction: Option<u32>,
}

/// The seven bytes that may follow the symbol of a plain position.
pub(super) fn take_extension(report: &mut Report) {
    if let Some(&extension) = report.text.first_chunk()
        && read_extension(report, extension).is_some()
    {
        report.text.drain(..extension.len());
    }
}

fn read_extension(report: &mut Report, extension: [u8; 7]) -> Option<()> {
    match extension {
        [b'P', b'H', b'G', power, height @ b'0'..=b'@', gain, direction @ b'0'..=b'8'] => {
            report.antenna = Some(Antenna {
                watts: number(&[power])?.pow(2),
                height_feet: 10 << (height - b'0'),
                gain_db: number(&[gain])?,
                direction: Some(number(&[direction])? * 45).filter(|&degrees| degrees > 0),
            });
        }
        [b'R', b'N', b'G', ref miles @ ..] => report.range_miles = Some(number(miles)?.into()),
        [_, _, _, b'/', ..] if report.symbol.as_deref() != Some(AREA_SYMBOL) => {
            let value =
                |field: &[u8]| if is_blank(field) { Some(None) } else { number(field).map(Some) };
            let course = value(&extension[..3]).filter(|&course| course <= Some(360))?;
            let speed = value(&extension[4..])?;
            // North is 360. A course of 0 is unknown, and so is the speed in `000/000`.
            report.course = course.filter(|&course| course > 0).map(f64::from);
            let is_unknown = course == Some(0) && speed == Some(0);
            report.speed_knots = if is_unknown { None } else { speed.map(f64::from) };
        }
        _ => return None,
    }
    Some(())
}

/// Telemetry, the further digits of a position, and an altitude. The first can hold what looks like the others.
pub(super) fn take_fields(report: &mut Report) {
    report.telemetry = take_telemetry(&mut report.text);
    if report.ambiguity.is_none() {
        take_precision(report);
    }
    report.altitude_feet = take_altitude(&mut report.text).or(report.altitude_feet);
}

/// `|ss1122334455bb|`, in base 91.
fn take_telemetry(text: &mut Vec<u8>) -> Option<Telemetry> {
    let end = text.iter().rposition(|&byte| byte == b'|')?;
    let start = text[..end].iter().rposition(|&byte| byte == b'|')?;
    let (pairs, []) = text[start + 1..end].as_chunks::<2>() else { return None };
    let numbers: Vec<_> = pairs.iter().map(|pair| base91(pair)).collect::<Option<_>>()?;
    let (sequence, values, bits) = match numbers[..] {
        [sequence, ref values @ .., bits @ ..=255] if values.len() == 5 => {
            (sequence, values, Some(bits as u8))
        }
        [sequence, ref values @ ..] if (1..=5).contains(&values.len()) => (sequence, values, None),
        _ => return None,
    };
    text.drain(start..=end);
    let values = values.iter().map(|&value| Some(value.into())).collect();
    Some(Telemetry {
        sequence: Some(sequence),
        values,
        bits: bits.map(|bits| format!("{:08b}", bits.reverse_bits())),
    })
}

/// `!DAO!`: the datum WGS 84, then a part of a hundredth of a minute for each angle.
fn take_precision(report: &mut Report) -> Option<()> {
    let share = |datum: u8, digit: u8| match (datum, digit) {
        (b'W' | b'w', b' ') => Some(0.0),
        (b'W', _) => Some(f64::from(number(&[digit])?) / 10.0),
        (b'w', _) => Some(f64::from(base91(&[digit])?) / 91.0),
        _ => None,
    };
    let (at, [north, east]) =
        report.text.windows(5).enumerate().rev().find_map(|(at, field)| match *field {
            [b'!', datum, north, east, b'!'] => {
                Some((at, [share(datum, north)?, share(datum, east)?]))
            }
            _ => None,
        })?;
    let refine = |angle: Option<f64>, share: f64, limit: f64| {
        angle
            .map(|angle| angle + (share / 6000.0).copysign(angle))
            .filter(|angle| angle.abs() <= limit)
    };
    let latitude = refine(report.latitude, north, 90.0)?;
    let longitude = refine(report.longitude, east, 180.0)?;
    report.latitude = Some(latitude);
    report.longitude = Some(longitude);
    report.text.drain(at..at + 5);
    Some(())
}

/// `/A=` and six characters of feet.
fn take_altitude(text: &mut Vec<u8>) -> Option<f64> {
    let start = memchr::memmem::find(text, b"/A=")?;
    let (field, rest) = text[start + 3..].split_first_chunk::<6>()?;
    if field.contains(&b'.') || rest.first().is_some_and(u8::is_ascii_digit) {
        return None;
    }
    let feet = decimal(field)?;
    text.drain(start..start + 9);
    Some(feet)
}
