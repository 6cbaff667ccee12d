//! The sentences of a GPS receiver, which simple trackers send as they are.

use super::{Kind, Report, digits::decimal, mic_e::FEET_PER_METRE, time::Time, word};

/// `sentence` follows the `$`. One without a fix, or with a wrong checksum, is not decoded.
pub(super) fn decode(sentence: &str) -> Option<Report> {
    let (sentence, checksum) =
        sentence.split_once('*').map_or((sentence, None), |(sentence, sum)| (sentence, Some(sum)));
    if checksum.is_some_and(|sum| {
        u8::from_str_radix(sum.trim_end(), 16)
            != Ok(sentence.bytes().fold(0, |sum, byte| sum ^ byte))
    }) {
        return None;
    }
    // The first two letters name the system of satellites.
    let fields: Vec<_> = sentence.get(2..)?.split(',').collect();
    let number = |field: &str| decimal(field.as_bytes());
    // A field may be empty, but not wrong.
    let within = |field: &str, most| match field {
        "" => Some(None),
        _ => number(field).filter(|value| (0.0..=most).contains(value)).map(Some),
    };
    let time = |field: &str| Time::of_clock(field.as_bytes());
    Some(match fields[..] {
        ["RMC", clock, "A", north, ns, east, ew, knots, course, ..] => Report {
            time: time(clock),
            speed_knots: within(knots, f64::MAX)?,
            course: within(course, 360.0)?,
            ..place([north, ns, east, ew])?
        },
        ["GGA", clock, north, ns, east, ew, quality, _, _, height, unit, ..]
            if !matches!(quality, "" | "0") =>
        {
            let metres = if unit == "M" { number(height) } else { None };
            Report {
                time: time(clock),
                altitude_feet: metres.map(|metres| metres * FEET_PER_METRE),
                ..place([north, ns, east, ew])?
            }
        }
        ["GLL", north, ns, east, ew, ref rest @ ..] if rest.get(1) != Some(&"V") => {
            Report { time: rest.first().copied().and_then(time), ..place([north, ns, east, ew])? }
        }
        ["WPL", north, ns, east, ew, name] => {
            Report { name: Some(word(name.as_bytes())), ..place([north, ns, east, ew])? }
        }
        _ => return None,
    })
}

fn place([north, ns, east, ew]: [&str; 4]) -> Option<Report> {
    let latitude = angle(north, ns, ["N", "S"], 90.0)?;
    let longitude = angle(east, ew, ["E", "W"], 180.0)?;
    Some(Report {
        kind: Kind::Nmea,
        latitude: Some(latitude),
        longitude: Some(longitude),
        ..Report::default()
    })
}

/// Degrees and minutes, as `DDMM.mmmm`.
fn angle(field: &str, letter: &str, [positive, negative]: [&str; 2], limit: f64) -> Option<f64> {
    let value = decimal(field.as_bytes()).filter(|value| *value >= 0.0 && value % 100.0 < 60.0)?;
    let angle =
        Some((value / 100.0).floor() + value % 100.0 / 60.0).filter(|&angle| angle <= limit)?;
    (letter == positive).then_some(angle).or((letter == negative).then_some(-angle))
}
