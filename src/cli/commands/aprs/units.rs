//! Readings with a unit after them, converted to those of a weather report.

use crate::codec::aprs::weather::{HPA_PER_INHG, MPH_PER_KNOT};

const KM_PER_MILE: f64 = 1.609_344;

/// A suffix, and the factor and offset that lead from it to the first unit of its list.
type Unit = (&'static str, f64, f64);

fn convert(text: &str, units: &[Unit]) -> Result<f64, String> {
    let text = text.trim();
    let number = text.trim_end_matches(|c: char| !c.is_ascii_digit());
    let suffix =
        text.strip_prefix(number).unwrap_or_default().trim().trim_start_matches('°').trim();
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
    let kmh = 1.0 / KM_PER_MILE;
    let knot = MPH_PER_KNOT;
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

/// Decimal degrees, with a sign or with the letter of a hemisphere.
fn coordinate(text: &str, positive: &'static str, negative: &'static str) -> Result<f64, String> {
    // With both, `-78.7W` could mean either side.
    let doubled = text.contains('-') && text.contains(char::is_alphabetic);
    match convert(text, &[(positive, 1.0, 0.0), (negative, -1.0, 0.0)]) {
        Ok(degrees) if !doubled => Ok(degrees),
        _ => Err(format!(
            "write decimal degrees with a point, such as 35.7, -35.7 or 35.7{negative}"
        )),
    }
}

pub(super) fn latitude(text: &str) -> Result<f64, String> {
    coordinate(text, "N", "S")
}

pub(super) fn longitude(text: &str) -> Result<f64, String> {
    coordinate(text, "E", "W")
}

pub(super) fn direction(text: &str) -> Result<f64, String> {
    convert(text, &[("", 1.0, 0.0)]).map_err(|_| "write degrees from north, such as 225".to_owned())
}

pub(super) fn luminosity(text: &str) -> Result<f64, String> {
    convert(text, &[("W/m²", 1.0, 0.0)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_coordinate_has_a_sign_or_a_hemisphere() {
        assert_eq!(["-78.7", "78.7W", "78.7° w"].map(longitude), [-78.7; 3].map(Ok));
        assert_eq!(["35.7", "35.7N", "35.7S"].map(latitude), [35.7, 35.7, -35.7].map(Ok));
        assert!(["-78.7W", "78.7N", "78,7", "78°42'W"].map(longitude).iter().all(Result::is_err));
    }
}
