//! Readings with a unit after them, converted to those of a weather report.

use crate::codec::aprs::weather::{HPA_PER_INHG, MPH_PER_KNOT};

const KM_PER_MILE: f64 = 1.609_344;

/// A suffix, and the factor and offset that lead from it to the first unit of its list.
type Unit = (&'static str, f64, f64);

fn convert(text: &str, units: &[Unit]) -> Result<f64, String> {
    let text = text.trim();
    let number = text.trim_end_matches(|c: char| !c.is_ascii_digit());
    let suffix = text.strip_prefix(number).unwrap_or_default().trim().trim_start_matches('°');
    let unit =
        units.iter().find(|(name, ..)| suffix.is_empty() || name.eq_ignore_ascii_case(suffix));
    let value = number.parse::<f64>().ok().zip(unit);
    value.map(|(value, (_, factor, offset))| value * factor + offset).ok_or_else(|| {
        let names: Vec<_> = units.iter().map(|(name, ..)| *name).collect();
        format!("write a number, alone or followed by one of: {}", names.join(", "))
    })
}

pub(super) fn temperature(text: &str) -> Result<f64, String> {
    convert(text, &[("F", 1.0, 0.0), ("C", 1.8, 32.0)])
}

pub(super) fn speed(text: &str) -> Result<f64, String> {
    let (kmh, knot) = (1.0 / KM_PER_MILE, MPH_PER_KNOT);
    let units =
        [("mph", 1.0), ("km/h", kmh), ("kmh", kmh), ("m/s", 3.6 * kmh), ("kn", knot), ("kt", knot)];
    convert(text, &units.map(|(name, factor)| (name, factor, 0.0)))
}

pub(super) fn rain(text: &str) -> Result<f64, String> {
    convert(text, &[("in", 1.0, 0.0), ("mm", 1.0 / 25.4, 0.0), ("cm", 1.0 / 2.54, 0.0)])
}

pub(super) fn pressure(text: &str) -> Result<f64, String> {
    let hpa = 1.0 / HPA_PER_INHG;
    convert(
        text,
        &[("inHg", 1.0, 0.0), ("hPa", hpa, 0.0), ("mbar", hpa, 0.0), ("kPa", 10.0 * hpa, 0.0)],
    )
}

pub(super) fn percent(text: &str) -> Result<f64, String> {
    convert(text, &[("%", 1.0, 0.0)])
}
