//! Time stamps. None has a year, so each is given as the fields that it has.

use super::digits::number;
use serde::Serialize;
use std::ops::RangeInclusive;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(crate) struct Time {
    month: Option<u32>,
    day: Option<u32>,
    hour: u32,
    minute: u32,
    second: Option<u32>,
    is_local: bool,
}

const DAY: RangeInclusive<u32> = 1..=31;
const HOUR: RangeInclusive<u32> = 0..=23;
const SIXTY: RangeInclusive<u32> = 0..=59;

/// Pairs of digits, each within its range.
fn pairs<const N: usize>(digits: &[u8], ranges: [RangeInclusive<u32>; N]) -> Option<[u32; N]> {
    let values = digits
        .chunks_exact(2)
        .zip(ranges)
        .map(|(pair, range)| number(pair).filter(|it| range.contains(it)));
    values.collect::<Option<Vec<_>>>()?.try_into().ok()
}

impl Time {
    /// `DDHHMMz` in UTC, `DDHHMM/` in local time, or `HHMMSSh`.
    pub(super) fn of_stamp([digits @ .., zone]: &[u8; 7]) -> Option<Self> {
        if *zone == b'h' {
            return Self::of_clock(digits);
        }
        if !b"z/".contains(zone) {
            return None;
        }
        let [day, hour, minute] = pairs(digits, [DAY, HOUR, SIXTY])?;
        Some(Self { day: Some(day), hour, minute, is_local: *zone == b'/', ..Self::default() })
    }

    /// `HHMMSS`.
    pub(super) fn of_clock(digits: &[u8]) -> Option<Self> {
        let [hour, minute, second] = pairs(digits, [HOUR, SIXTY, SIXTY])?;
        Some(Self { hour, minute, second: Some(second), ..Self::default() })
    }

    /// `MMDDHHMM`.
    pub(super) fn of_weather(digits: &[u8; 8]) -> Option<Self> {
        let [month, day, hour, minute] = pairs(digits, [1..=12, DAY, HOUR, SIXTY])?;
        Some(Self { month: Some(month), day: Some(day), hour, minute, ..Self::default() })
    }
}
