//! Telemetry: up to five numbers and eight bits, whose meaning other packets give.

use super::{
    Kind, Report,
    digits::{decimal, number},
    word,
};
use serde::Serialize;

const CHANNELS: usize = 5;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Telemetry {
    pub sequence: Option<u32>,
    /// `None` for a channel that is left empty.
    pub values: Vec<Option<f64>>,
    /// The first bit comes first.
    pub bits: Option<String>,
}

/// `body` follows `T#`.
pub(super) fn decode(body: &[u8]) -> Option<Report> {
    let (sequence, rest) = match body.strip_prefix(b"MIC") {
        Some(rest) => (None, rest.strip_prefix(b",").unwrap_or(rest)),
        None => {
            let comma = body.iter().position(|&byte| byte == b',')?;
            (Some(number(&body[..comma])?), &body[comma + 1..])
        }
    };
    let mut fields = rest.splitn(CHANNELS + 1, |&byte| byte == b',');
    let value = |field: &[u8]| {
        if field.trim_ascii().is_empty() {
            Some(None)
        } else {
            decimal(field.trim_ascii()).map(Some)
        }
    };
    let values = fields.by_ref().take(CHANNELS).map(value).collect::<Option<_>>()?;
    let rest = fields.next().unwrap_or_default();
    let (bits, text) = match rest.iter().take_while(|bit| matches!(bit, b'0' | b'1')).count() {
        8 => (Some(word(&rest[..8])), rest[8..].strip_prefix(b",").unwrap_or(&rest[8..])),
        _ => (None, rest),
    };
    Some(Report {
        telemetry: Some(Telemetry { sequence, values, bits }),
        ..Report::of(Kind::Telemetry, text)
    })
}
