//! Mic-E, which has its latitude and its state in the destination address. See chapter 10 of the specification.

use super::{
    Kind, Report, comment,
    digits::base91,
    position::{ambiguity, angle, symbol},
};

pub(super) const FEET_PER_METRE: f64 = 1.0 / 0.3048;
/// By their three bits.
const STATES: [&str; 8] = [
    "EMERGENCY",
    "priority",
    "special",
    "committed",
    "returning",
    "in service",
    "en route",
    "off duty",
];
/// How radios start and end the text.
const RADIOS: [(u8, &str, &str); 18] = [
    (b']', "=", "Kenwood TM-D710"),
    (b']', "", "Kenwood TM-D700"),
    (b'>', "=", "Kenwood TH-D72"),
    (b'>', "^", "Kenwood TH-D74"),
    (b'>', "&", "Kenwood TH-D75"),
    (b'>', "", "Kenwood TH-D7A"),
    (b'`', "_ ", "Yaesu VX-8"),
    (b'`', "_\"", "Yaesu FTM-350"),
    (b'`', "_#", "Yaesu VX-8G"),
    (b'`', "_$", "Yaesu FT1D"),
    (b'`', "_%", "Yaesu FTM-400DR"),
    (b'`', "_)", "Yaesu FTM-100D"),
    (b'`', "_(", "Yaesu FT2D"),
    (b'`', "_0", "Yaesu FT3D"),
    (b'`', "_1", "Yaesu FTM-300D"),
    (b'`', "_3", "Yaesu FT5D"),
    (b'\'', "|3", "Byonics TinyTrak3"),
    (b'\'', "|4", "Byonics TinyTrak4"),
];

/// What a character of the destination says beside its digit.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Bit {
    Zero,
    One,
    Custom,
}

fn split(character: u8) -> Option<(u8, Bit)> {
    Some(match character {
        b'0'..=b'9' => (character, Bit::Zero),
        b'A'..=b'J' => (character - b'A' + b'0', Bit::Custom),
        b'K' => (b' ', Bit::Custom),
        b'L' => (b' ', Bit::Zero),
        b'P'..=b'Y' => (character - b'P' + b'0', Bit::One),
        b'Z' => (b' ', Bit::One),
        _ => return None,
    })
}

pub(super) fn decode(destination: &[u8], body: &[u8]) -> Option<Report> {
    let (digits, bits): (Vec<_>, Vec<_>) =
        destination.iter().map(|&character| split(character)).collect::<Option<_>>()?;
    let (state, &[is_north, is_beyond_100, is_west]) =
        bits.split_first_chunk::<3>().filter(|(_, rest)| !rest.contains(&Bit::Custom))?
    else {
        return None;
    };
    let (&[degrees, minutes, hundredths, first, second, third, code, table], text) =
        body.split_first_chunk()?;
    let degrees = match value(degrees).filter(|&degrees| degrees >= 10)?
        + if is_beyond_100 == Bit::One { 100 } else { 0 }
    {
        degrees @ 180..190 => degrees - 80,
        degrees @ 190.. => degrees - 190,
        degrees => degrees,
    };
    let east = format!(
        "{degrees:03}{:02}{:02}",
        value(minutes).filter(|&minutes| minutes < 70)? % 60,
        value(hundredths)?
    );
    let ambiguity = ambiguity(&digits);
    let [first, second, third] = [value(first)?, value(second)?, value(third)?];
    let course = second % 10 * 100 + third;
    let mut report = Report {
        latitude: Some(
            angle(&digits, ambiguity, 90.0)? * if is_north == Bit::One { 1.0 } else { -1.0 },
        ),
        longitude: Some(
            angle(east.as_bytes(), ambiguity, 180.0)?
                * if is_west == Bit::One { -1.0 } else { 1.0 },
        ),
        ambiguity: (ambiguity > 0).then_some(ambiguity),
        symbol: Some(symbol(table, code)?),
        speed_knots: Some(((first * 10 + second / 10) % 800).into()),
        course: Some(if course >= 400 { course - 400 } else { course })
            .filter(|course| (1..=360).contains(course))
            .map(f64::from),
        state: Some(state_of(state)),
        ..Report::of(Kind::MicE, text)
    };
    take_radio_and_altitude(&mut report);
    comment::take_fields(&mut report);
    Some(report)
}

/// A number from 0 to 99, which is sent with 28 added.
fn value(byte: u8) -> Option<u32> {
    byte.checked_sub(28).filter(|&value| value < 100).map(u32::from)
}

fn state_of(bits: &[Bit; 3]) -> &'static str {
    match (bits.contains(&Bit::One), bits.contains(&Bit::Custom)) {
        (true, true) => "unknown state",
        (false, true) => "custom state",
        _ => STATES[bits.iter().fold(0, |sum, &bit| sum * 2 + usize::from(bit == Bit::One))],
    }
}

fn take_radio_and_altitude(report: &mut Report) {
    /// The altitude is counted in metres from so far below the sea.
    const DATUM: f64 = 10_000.0;
    /// Twice as high as a balloon gets.
    const HIGHEST: u32 = 110_000;
    let mut text = &report.text[..];
    // An altitude may itself start like a radio's mark.
    if let [mark @ (b']' | b'>' | b'`' | b'\'' | b' '), rest @ ..] = text
        && text.get(3) != Some(&b'}')
    {
        let radio =
            RADIOS.iter().find(|(start, end, _)| start == mark && rest.ends_with(end.as_bytes()));
        text = &rest[..rest.len() - radio.map_or(0, |(_, end, _)| end.len())];
        report.radio = radio.map(|&(.., name)| name);
    }
    if let Some(([digits @ .., b'}'], rest)) = text.split_first_chunk::<4>()
        && let Some(metres) = base91(digits).filter(|&metres| metres < HIGHEST)
    {
        report.altitude_feet = Some((f64::from(metres) - DATUM) * FEET_PER_METRE);
        text = rest;
    }
    report.text = text.into();
}
