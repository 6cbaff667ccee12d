//! Positions, weather, messages and status in words.
//!
//! `aprs-parser` reads all but the weather. It takes untrusted input, so the tests here hold it to
//! never panicking.

use super::{readings, weather::MPH_PER_KNOT, without_line_end};
use crate::codec::text::Printable;
use aprs_parser::{
    AprsCompressedCs, AprsCst, AprsMessage, AprsMicE, AprsPosition, AprsStatus, Callsign, Latitude,
    Longitude, Precision, mic_e::Message,
};

const WEATHER_SYMBOL: char = '_';

/// What an information field says, safe to print. Mic-E keeps half of it in the `destination`.
pub(crate) fn describe(destination: &str, info: &[u8]) -> Option<String> {
    let to = Callsign::new_no_ssid(destination);
    let info = without_line_end(info);
    let (kind, body) = info.split_first()?;
    let words = match kind {
        b'!' | b'=' if is_position(body) => position(AprsPosition::decode(info, to).ok()?),
        b'/' | b'@' if is_position(body.get(7..)?) => {
            position(AprsPosition::decode(info, to).ok()?)
        }
        b'`' | b'\'' | 0x1c | 0x1d => {
            mic_e(&AprsMicE::decode(body, to, matches!(kind, b'`' | 0x1c)).ok()?)
        }
        b':' if body.get(9) == Some(&b':') => message(&AprsMessage::decode(body, to).ok()?),
        b'>' => line("status", &[], AprsStatus::decode(body, to).ok()?.comment()),
        b'_' => positionless_weather(body)?,
        _ => return None,
    };
    Some(Printable(words).to_string())
}

/// The parser would take almost any text that starts with no digit for a compressed position.
fn is_position(body: &[u8]) -> bool {
    let base91 = |bytes: &[u8]| bytes.iter().all(|byte| matches!(byte, b'!'..=b'{'));
    match body.first_chunk::<13>() {
        Some([b'0'..=b'9', ..]) => true,
        Some([b'/' | b'\\' | b'A'..=b'Z' | b'a'..=b'j', place @ .., _symbol, c, s, kind]) => {
            base91(place) && (*c == b' ' || base91(&[*c, *s, *kind]))
        }
        _ => false,
    }
}

fn line(kind: &str, facts: &[String], comment: &[u8]) -> String {
    let parts = [facts.join(", "), Printable(comment.trim_ascii()).to_string()];
    let parts: Vec<_> = parts.into_iter().filter(|part| !part.is_empty()).collect();
    format!("[APRS {kind}] {}", parts.join(": ")).trim_end().to_owned()
}

fn place(latitude: Latitude, longitude: Longitude, precision: Precision) -> String {
    let (north, east) = (latitude.value(), longitude.value());
    format!(
        "{}{:.4}°{} {:.4}°{}",
        if precision == Precision::HundredthMinute { "" } else { "near " },
        north.abs(),
        if north < 0.0 { 'S' } else { 'N' },
        east.abs(),
        if east < 0.0 { 'W' } else { 'E' },
    )
}

fn position(report: AprsPosition) -> String {
    let mut facts = vec![place(report.latitude, report.longitude, report.precision)];
    let is_weather = report.symbol_code == WEATHER_SYMBOL;
    if !is_weather {
        facts.push(format!("symbol {}{}", report.symbol_table, report.symbol_code));
    }
    if let AprsCst::CompressedSome { cs, .. } = report.cst {
        facts.push(match cs {
            AprsCompressedCs::CourseSpeed(wind) if is_weather => {
                let mph = wind.speed_knots() * MPH_PER_KNOT;
                format!("wind {mph:.0} mph from {}°", wind.course_degrees())
            }
            AprsCompressedCs::CourseSpeed(motion) => {
                format!("{:.0} kn, course {}°", motion.speed_knots(), motion.course_degrees())
            }
            AprsCompressedCs::RadioRange(range) => format!("range {:.0} mi", range.range_miles()),
            AprsCompressedCs::Altitude(height) => format!("{:.0} ft", height.altitude_feet()),
        });
    }
    if !is_weather {
        return line("position", &facts, &report.comment);
    }
    // The symbol doubles as the letter of the wind's direction.
    let fields = [b"_", report.comment.as_slice()].concat();
    let mut rest = fields.as_slice();
    match readings::wind(&mut rest, b'_', b'/') {
        Some(wind) => facts.extend(wind),
        None => rest = &report.comment,
    }
    facts.extend(readings::lettered(&mut rest));
    line("weather", &facts, rest)
}

fn positionless_weather(body: &[u8]) -> Option<String> {
    let (time, mut rest) = body.split_at_checked(8)?;
    let mut facts = readings::wind(&mut rest, b'c', b's')?;
    facts.extend(readings::lettered(&mut rest));
    time.iter().all(u8::is_ascii_digit).then(|| line("weather", &facts, rest))
}

fn mic_e(report: &AprsMicE) -> String {
    let state = match report.message {
        Message::M0 => "off duty",
        Message::M1 => "en route",
        Message::M2 => "in service",
        Message::M3 => "returning",
        Message::M4 => "committed",
        Message::M5 => "special",
        Message::M6 => "priority",
        Message::Emergency => "EMERGENCY",
        Message::Unknown => "unknown state",
        _ => "custom state",
    };
    let facts = [
        place(report.latitude, report.longitude, report.precision),
        format!("symbol {}", Printable([report.symbol_table, report.symbol_code])),
        format!("{} kn, course {}°", report.speed.knots(), report.course.degrees()),
        state.to_owned(),
    ];
    line("Mic-E", &facts, &report.comment)
}

fn message(message: &AprsMessage) -> String {
    let id = message.id.as_ref().map(|id| format!(" {}", Printable(id))).unwrap_or_default();
    let to = format!("to {}", Printable(&message.addressee));
    line(&format!("message{id}"), &[to], &message.text)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::{collection::vec, prelude::*, sample};

    const SAMPLES: [(&str, &str); 9] = [
        ("!4903.50N/07201.75W-Test", "[APRS position] 49.0583°N 72.0292°W, symbol /-: Test"),
        ("!4903.  N/07201.  W-", "[APRS position] near 49.0500°N 72.0167°W, symbol /-"),
        ("=/5L!!<*e7>7P[", "[APRS position] 49.5000°N 72.7500°W, symbol />, 36 kn, course 88°"),
        (
            "`(_fn\"Oj/",
            "[APRS Mic-E] 33.4273°N 112.1290°W, symbol /j, 20 kn, course 251°, returning",
        ),
        (
            "@091405z3542.00S/07842.00E_180/005g...t-05r001h00b10058L864tag\r",
            "[APRS weather] 35.7000°S 78.7000°E, wind 5 mph from 180°, -5 °F, \
             rain 0.01 in last hour, humidity 100%, 1005.8 hPa, 864 W/m²: tag",
        ),
        (
            "@092345z/5L!!<*e7_7P[g005l010",
            "[APRS weather] 49.5000°N 72.7500°W, wind 42 mph from 88°, gust 5 mph, 1010 W/m²",
        ),
        ("_10090556c220s004t077", "[APRS weather] wind 4 mph from 220°, 77 °F"),
        (":W1AW     :Hi{1", "[APRS message 1] to W1AW: Hi"),
        (">092345zQRV\x1b[2J", "[APRS status] QRV<0x1b>[2J"),
    ];

    #[test]
    fn each_kind_is_put_into_words() {
        for (info, words) in SAMPLES {
            assert_eq!(describe("S32UVT", info.as_bytes()).as_deref(), Some(words));
        }
        for info in
            ["", "hello", "!not a position at all", "!9903.50N/07201.75W-", ":short:x", "_x"]
        {
            assert_eq!(describe("APRS", info.as_bytes()), None, "{info}");
        }
    }

    #[test]
    fn no_one_wrong_byte_or_early_end_panics() {
        for (info, _) in SAMPLES {
            for (index, byte) in (0..info.len()).flat_map(|i| (0..=255).map(move |b| (i, b))) {
                let mut info = info.as_bytes().to_vec();
                info[index] = byte;
                for info in [&info, &info[..=index]] {
                    assert!(
                        !describe("S32UVT", info).unwrap_or_default().contains(char::is_control)
                    );
                }
            }
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(20_000))]

        #[test]
        fn damaged_packets_never_panic_or_steer_a_terminal(
            (info, _) in sample::select(&SAMPLES[..]),
            destination in vec(sample::select(&b"0123456789ABCDEFGHIJKLMPQRSTUVWXYZa"[..]), 5..8),
            damage in vec((any::<sample::Index>(), prop_oneof![any::<u8>(), 28..128u8]), 0..10),
        ) {
            let mut info = info.as_bytes().to_vec();
            for (index, byte) in damage {
                *index.get_mut(&mut info) = byte;
            }
            let words = describe(str::from_utf8(&destination).unwrap(), &info);
            prop_assert!(!words.unwrap_or_default().contains(char::is_control));
        }
    }
}
