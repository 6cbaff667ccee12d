//! What an APRS packet says, as values.
//!
//! No value is ever guessed. A packet whose position is impossible is not decoded, and a lesser field
//! that does not fit stays in the text as it came.

mod comment;
mod digits;
mod message;
mod mic_e;
mod nmea;
mod position;
pub(crate) mod readings;
mod telemetry;
mod time;

pub(crate) use comment::Antenna;
pub(crate) use telemetry::Telemetry;

use super::{address::Address, without_line_end};
use crate::codec::text::Printable;
use readings::Readings;
use serde::{Serialize, Serializer};
use time::Time;

/// How deep third-party packets may lie within each other. Real ones have one layer.
const MAX_DEPTH: usize = 3;
/// Some TNCs put a text of their own before the `!` of a position, within this many bytes.
const MAX_PREFIX: usize = 40;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    #[default]
    Position,
    MicE,
    Nmea,
    Weather,
    Object,
    Item,
    Message,
    Ack,
    Reject,
    Status,
    Telemetry,
    Query,
    Capabilities,
    ThirdParty,
}

/// A decoded packet. `docs/aprs.md` describes its fields, of which JSON has only those that are set.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub(crate) struct Report {
    #[serde(rename = "type")]
    pub kind: Kind,
    pub name: Option<String>,
    pub is_alive: Option<bool>,
    pub time: Option<Time>,
    pub latitude: Option<f64>,
    pub longitude: Option<f64>,
    /// How many digits of the position have been left out.
    pub ambiguity: Option<usize>,
    pub locator: Option<String>,
    /// The table, then the code.
    pub symbol: Option<String>,
    pub course: Option<f64>,
    pub speed_knots: Option<f64>,
    pub altitude_feet: Option<f64>,
    pub range_miles: Option<f64>,
    pub antenna: Option<Antenna>,
    pub state: Option<&'static str>,
    pub radio: Option<&'static str>,
    pub weather: Option<Readings>,
    pub telemetry: Option<Telemetry>,
    pub addressee: Option<String>,
    pub id: Option<String>,
    /// The message that this one acknowledges in passing.
    pub reply_to: Option<String>,
    /// The addresses of the packet that a third party carries, and what that says.
    pub header: Option<String>,
    pub inner: Option<Box<Report>>,
    #[serde(serialize_with = "printable")]
    pub text: Vec<u8>,
}

fn printable<S: Serializer>(text: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&Printable(text))
}

fn word(bytes: &[u8]) -> String {
    Printable(bytes.trim_ascii()).to_string()
}

impl Report {
    /// Mic-E keeps half of what it says in the `destination`.
    pub fn decode(destination: &str, info: &[u8]) -> Option<Self> {
        Self::decode_within(destination, without_line_end(info), MAX_DEPTH)
    }

    pub fn to_json(&self) -> serde_json::Value {
        fn drop_nulls(value: &mut serde_json::Value) {
            let Some(fields) = value.as_object_mut() else { return };
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        let mut json = serde_json::json!(self);
        drop_nulls(&mut json);
        json
    }

    fn of(kind: Kind, text: &[u8]) -> Self {
        Self { kind, text: text.into(), ..Self::default() }
    }

    fn decode_within(destination: &str, info: &[u8], depth: usize) -> Option<Self> {
        let mut report = match info {
            [b'!', b'!', fields @ ..] => Self::of_weather(readings::logger(fields)?, b""),
            [b'$', b'U', b'L', b'T', b'W', fields @ ..] => {
                Self::of_weather(readings::ultimeter(fields)?, b"")
            }
            [b'!' | b'=', body @ ..] => position::decode(body)?,
            [b'/' | b'@', body @ ..] => position::decode_timed(body)?,
            [b'`' | b'\'' | 0x1c | 0x1d, body @ ..] => mic_e::decode(destination.as_bytes(), body)?,
            [b'$', sentence @ ..] => nmea::decode(str::from_utf8(sentence).ok()?)?,
            [b';', body @ ..] => object(body)?,
            [b')', body @ ..] => item(body)?,
            [b':', body @ ..] => message::decode(body)?,
            [b'>', body @ ..] => status(body),
            [b'_', body @ ..] => positionless_weather(body)?,
            [b'T', b'#', body @ ..] => telemetry::decode(body)?,
            [b'?', body @ ..] if starts_with_keyword(body, b"?") => Self::of(Kind::Query, body),
            [b'<', body @ ..] if starts_with_keyword(body, b",=") => {
                Self::of(Kind::Capabilities, body)
            }
            [b'}', packet @ ..] => third_party(packet, depth.checked_sub(1)?)?,
            _ => prefixed_position(info)?,
        };
        report.text = report.text.trim_ascii().into();
        Some(report)
    }

    /// A `stamp` that is no time stays as text.
    fn with_time(self, time: Option<Time>, stamp: &[u8]) -> Self {
        let text =
            if time.is_some() { self.text } else { [stamp, b" ", self.text.trim_ascii()].concat() };
        Self { time, text, ..self }
    }

    fn of_weather(readings: Readings, text: &[u8]) -> Self {
        Self { weather: Some(readings), ..Self::of(Kind::Weather, text) }
    }
}

/// Whether it starts with a word in capitals, and then ends or has one of `separators`.
fn starts_with_keyword(body: &[u8], separators: &[u8]) -> bool {
    let word = body.split(|byte| separators.contains(byte)).next().unwrap_or_default();
    word.len() > 1 && word.iter().all(|byte| byte.is_ascii_uppercase() || *byte == b'_')
}

fn object(body: &[u8]) -> Option<Report> {
    let (name, [mark @ (b'*' | b'_'), rest @ ..]) = body.split_at_checked(9)? else { return None };
    Some(Report {
        kind: Kind::Object,
        name: Some(word(name)),
        is_alive: Some(*mark == b'*'),
        ..position::decode_timed(rest)?
    })
}

fn item(body: &[u8]) -> Option<Report> {
    let len =
        body.iter().position(|byte| b"!_".contains(byte)).filter(|len| (3..=9).contains(len))?;
    let name = Some(word(&body[..len]));
    let is_alive = Some(body[len] == b'!');
    Some(Report { kind: Kind::Item, name, is_alive, ..position::decode(&body[len + 1..])? })
}

/// It may start with a time in UTC, or with a Maidenhead locator and a symbol.
fn status(body: &[u8]) -> Report {
    if let Some((stamp @ [.., b'z'], text)) = body.split_first_chunk::<7>()
        && let Some(time) = Time::of_stamp(stamp)
    {
        return Report { time: Some(time), ..Report::of(Kind::Status, text) };
    }
    let (first, text) =
        body.split_at(body.iter().position(|&byte| byte == b' ').unwrap_or(body.len()));
    match &first.to_ascii_uppercase()[..] {
        [locator @ .., _, _]
            if matches!(locator, [b'A'..=b'R', b'A'..=b'R', b'0'..=b'9', b'0'..=b'9', rest @ ..]
                if matches!(rest, [] | [b'A'..=b'X', b'A'..=b'X']))
                // An overlay's letter would make a locator of many a callsign.
                && matches!(first[locator.len()], b'/' | b'\\') =>
        {
            let symbol = position::symbol(first[locator.len()], first[locator.len() + 1]);
            Report { locator: Some(word(locator)), symbol, ..Report::of(Kind::Status, text) }
        }
        _ => Report::of(Kind::Status, body),
    }
}

fn positionless_weather(body: &[u8]) -> Option<Report> {
    let (stamp, fields) =
        body.split_first_chunk::<8>().filter(|(stamp, _)| digits::number(*stamp).is_some())?;
    let (readings, text) = readings::decode(fields);
    (!readings.is_empty())
        .then(|| Report::of_weather(readings, &text).with_time(Time::of_weather(stamp), stamp))
}

fn third_party(packet: &[u8], depth: usize) -> Option<Report> {
    let (header, info) = packet.split_at(packet.iter().position(|&byte| byte == b':')?);
    let (source, rest) = str::from_utf8(header).ok()?.split_once('>')?;
    source.parse::<Address>().ok()?;
    let destination = rest.split(',').next()?.parse::<Address>().ok()?;
    let inner = Report::decode_within(destination.base(), &info[1..], depth).map(Box::new);
    let text = if inner.is_some() { &[] } else { &info[1..] };
    Some(Report { header: Some(word(header)), inner, ..Report::of(Kind::ThirdParty, text) })
}

fn prefixed_position(info: &[u8]) -> Option<Report> {
    let (prefix, rest) =
        info.split_at(info.iter().take(MAX_PREFIX).position(|&byte| byte == b'!')?);
    let report = position::decode(&rest[1..])?;
    // Almost any text would pass for a compressed position.
    if !rest[1].is_ascii_digit() || !prefix[0].is_ascii_alphanumeric() {
        return None;
    }
    Some(Report { text: [prefix.trim_ascii(), b" ", &report.text].concat(), ..report })
}
