//! The readings of a weather report that was heard.

use super::digits::{decimal, is_blank};
use serde::Serialize;

const MPH_PER_KMH: f64 = 1.0 / 1.609_344;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub(crate) struct Readings {
    pub wind_direction: Option<f64>,
    pub wind_mph: Option<f64>,
    pub gust_mph: Option<f64>,
    pub temperature_fahrenheit: Option<f64>,
    pub rain_hour_inches: Option<f64>,
    pub rain_24h_inches: Option<f64>,
    pub rain_today_inches: Option<f64>,
    pub humidity_percent: Option<f64>,
    pub pressure_hpa: Option<f64>,
    pub luminosity_w_m2: Option<f64>,
    pub snow_24h_inches: Option<f64>,
    pub rain_counter: Option<f64>,
    pub radiation_nsv_h: Option<f64>,
}

impl Readings {
    pub(super) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The width of the field with this letter, where it goes, and its value if its number is possible.
    fn field(&mut self, letter: u8, number: f64) -> Option<(usize, &mut Option<f64>, Option<f64>)> {
        let whole = (number.fract() == 0.0 && number.is_sign_positive()).then_some(number);
        let hundredths = whole.map(|number| number / 100.0);
        Some(match letter {
            b'c' => (3, &mut self.wind_direction, whole.filter(|&degrees| degrees <= 360.0)),
            b'/' => (3, &mut self.wind_mph, whole),
            b'g' => (3, &mut self.gust_mph, whole),
            b't' => (
                3,
                &mut self.temperature_fahrenheit,
                (number.fract() == 0.0).then_some(number + 0.0),
            ),
            b'r' => (3, &mut self.rain_hour_inches, hundredths),
            b'p' => (3, &mut self.rain_24h_inches, hundredths),
            b'P' => (3, &mut self.rain_today_inches, hundredths),
            b'h' => (
                2,
                &mut self.humidity_percent,
                whole.map(|it| if it == 0.0 { 100.0 } else { it }).filter(|&it| it <= 100.0),
            ),
            b'b' => (
                5,
                &mut self.pressure_hpa,
                whole.filter(|&tenths| tenths > 0.0).map(|tenths| tenths / 10.0),
            ),
            b'L' => (3, &mut self.luminosity_w_m2, whole),
            b'l' => (3, &mut self.luminosity_w_m2, whole.map(|excess| excess + 1000.0)),
            b's' => (3, &mut self.snow_24h_inches, number.is_sign_positive().then_some(number)),
            b'#' => (3, &mut self.rain_counter, whole),
            // Two digits, and a power of ten.
            b'X' => (
                3,
                &mut self.radiation_nsv_h,
                whole.map(|it| (it / 10.0).floor() * 10_f64.powf(it % 10.0)),
            ),
            _ => return None,
        })
    }
}

/// Reads the wind and then the lettered fields, in any order. Returns the comment too, after any
/// fields that make no sense.
pub(super) fn decode(text: &[u8]) -> (Readings, Vec<u8>) {
    let mut readings = Readings::default();
    let mut unread = Vec::new();
    let mut rest = text;
    // The wind is `DDD/SSS` or `cDDDsSSS`. Anywhere else `s` is snow.
    let mut follows_direction = false;
    while let Some(&first) = rest.first() {
        let is_bare_direction =
            rest.len() == text.len() && rest.get(3) == Some(&b'/') && !first.is_ascii_alphabetic();
        let (letter, start) = match first {
            _ if is_bare_direction => (b'c', 0),
            b'/' | b's' if follows_direction => (b'/', 1),
            b'/' => break,
            letter => (letter, 1),
        };
        let field = &rest[start..];
        let run = &field
            [..field.iter().take_while(|byte| matches!(byte, b'0'..=b'9' | b'-' | b'.')).count()];
        // Dots after a number belong to whatever follows.
        let run =
            &run[..run.iter().rposition(|&byte| byte != b'.').map_or(run.len(), |last| last + 1)];
        let Some((width, reading, value)) =
            readings.field(letter, decimal(run).unwrap_or(f64::NAN))
        else {
            break;
        };
        let len = match value.filter(|value| value.is_finite() && reading.is_none()) {
            _ if !run.is_empty() && is_blank(run) => run.len(),
            _ if field.get(..width).is_some_and(is_blank) => width,
            _ if run.is_empty() => break,
            // Some stations write the humidity with three digits.
            Some(value)
                if run.len() == width || (letter == b'h' && run.len() == 3 && run != b"000") =>
            {
                *reading = Some(value);
                run.len()
            }
            _ => {
                unread.extend_from_slice(&rest[..start + run.len()]);
                run.len()
            }
        };
        rest = &field[len..];
        follows_direction = letter == b'c';
    }
    (readings, [&unread, rest].concat())
}

/// The words of four hexadecimal digits that a Peet Bros station sends. Dashes stand for a missing one.
fn words(fields: &[u8]) -> Option<impl Fn(usize) -> Option<u16>> {
    let word = |digits: &[u8; 4]| match digits {
        b"----" => Some(None),
        _ if digits.iter().all(u8::is_ascii_hexdigit) => {
            u16::from_str_radix(str::from_utf8(digits).ok()?, 16).ok().map(Some)
        }
        _ => None,
    };
    let (words, []) = fields.trim_ascii_end().as_chunks() else { return None };
    let words: Vec<_> = words.iter().map(word).collect::<Option<_>>()?;
    if !(10..=13).contains(&words.len()) {
        return None;
    }
    Some(move |place: usize| words.get(place).copied().flatten())
}

/// What both of its formats have, with the places of those that differ.
fn peet(word: impl Fn(usize) -> Option<u16>, humidity: usize, rain: usize) -> Readings {
    let tenths = |place| word(place).map(|tenths| f64::from(tenths) / 10.0);
    Readings {
        // The high byte is a calibration.
        wind_direction: word(1).map(|turn| (f64::from(turn & 0xFF) * 360.0 / 256.0).round()),
        temperature_fahrenheit: word(2).map(|tenths| f64::from(tenths.cast_signed()) / 10.0),
        pressure_hpa: tenths(4).filter(|&hpa| hpa > 0.0),
        humidity_percent: tenths(humidity).filter(|&percent| percent > 0.0 && percent <= 100.0),
        rain_today_inches: word(rain).map(|hundredths| f64::from(hundredths) / 100.0),
        wind_mph: tenths(rain + 1).map(|kmh| kmh * MPH_PER_KMH),
        ..Readings::default()
    }
}

/// What follows `$ULTW`. It starts with the peak of the wind.
pub(super) fn ultimeter(fields: &[u8]) -> Option<Readings> {
    let word = words(fields)?;
    Some(Readings {
        gust_mph: word(0).map(|tenths| f64::from(tenths) / 10.0 * MPH_PER_KMH),
        ..peet(word, 8, 11)
    })
}

/// What follows `!!`. It starts with the wind of the moment, which stands in for a missing mean.
pub(super) fn logger(fields: &[u8]) -> Option<Readings> {
    let word = words(fields)?;
    let present = word(0).map(|tenths| f64::from(tenths) / 10.0 * MPH_PER_KMH);
    let readings = peet(word, 6, 10);
    Some(Readings { wind_mph: readings.wind_mph.or(present), ..readings })
}
