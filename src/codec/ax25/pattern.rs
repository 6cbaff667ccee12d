//! Lists of callsigns with wildcards.

use super::callsign::{AddressError, Callsign};
use std::{fmt, str::FromStr};

/// A set of stations, written as comma-separated callsigns in which `*` stands for any
/// characters and `?` for one. The empty list holds no one.
///
/// ```
/// let friends: kissferry::CallsignSet = "mm5ndh-*, *-15".parse()?;
/// assert!(friends.contains("MM5NDH".parse()?));
/// assert!(!friends.contains("W1AW-1".parse()?));
/// # Ok::<(), kissferry::AddressError>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CallsignSet(Vec<String>);

impl CallsignSet {
    /// Every station.
    pub fn everyone() -> Self {
        Self(vec!["*".to_owned()])
    }

    /// Whether any pattern matches `station`.
    pub fn contains(&self, station: Callsign) -> bool {
        let usual = station.to_string();
        let with_ssid = format!("{}-{}", station.base(), station.ssid());
        self.0.iter().any(|pattern| {
            let text = if pattern.contains('-') { &with_ssid } else { &usual };
            matches(pattern.as_bytes(), text.as_bytes())
        })
    }
}

fn matches(pattern: &[u8], text: &[u8]) -> bool {
    match (pattern, text) {
        ([], _) => text.is_empty(),
        // Trying every way to share the text among a run of stars would take for ever.
        ([b'*', rest @ ..], _) if text.is_empty() || rest.starts_with(b"*") => matches(rest, text),
        ([b'*', rest @ ..], [_, tail @ ..]) => matches(rest, text) || matches(pattern, tail),
        ([wanted, rest @ ..], [found, tail @ ..]) => {
            (*wanted == b'?' || wanted == found) && matches(rest, tail)
        }
        (_, []) => false,
    }
}

/// Checks one pattern, and writes its literal parts as they appear on the air.
fn normalise(pattern: &str) -> Result<String, AddressError> {
    let is_wild = |part: &str| part.contains(['*', '?']);
    if !is_wild(pattern) {
        return Ok(Callsign::truncating(pattern)?.to_string());
    }
    if let Some(bad) = pattern.chars().find(|&c| !c.is_ascii_alphanumeric() && !"*?-".contains(c)) {
        return Err(AddressError::Character(bad));
    }
    Ok(match pattern.split_once('-') {
        Some((base, ssid)) if !is_wild(base) => format!("{}-{ssid}", Callsign::truncating(base)?),
        Some((base, ssid)) if !is_wild(ssid) => {
            format!("{base}-{}", Callsign::truncating(&format!("X-{ssid}"))?.ssid())
        }
        _ => pattern.to_owned(),
    }
    .to_ascii_uppercase())
}

impl FromStr for CallsignSet {
    type Err = AddressError;

    fn from_str(list: &str) -> Result<Self, AddressError> {
        let patterns = list.split(',').map(str::trim).filter(|pattern| !pattern.is_empty());
        patterns.map(normalise).collect::<Result<_, _>>().map(Self)
    }
}

impl fmt::Display for CallsignSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.as_slice() {
            [] => f.write_str("no one"),
            [only] if only == "*" => f.write_str("anyone"),
            patterns => f.write_str(&patterns.join(", ")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_of_stars_is_one_star() {
        let set: CallsignSet = ("*".repeat(200) + "5").parse().unwrap();
        assert!(set.contains("N0CALL-15".parse().unwrap()));
        assert!(!set.contains("N0CALL-14".parse().unwrap()));
    }

    #[test]
    fn patterns_match_as_operators_expect() {
        for (list, station, expected) in [
            ("w1aw-0", "W1AW", true),
            ("W1AW", "W1AW-1", false),
            ("W1AW-*", "W1AW", true),
            ("W1AW*", "W1AW-3", true),
            ("W?AW", "W2AW", true),
            ("W?AW", "WAW", false),
            ("K1ABC, *-15", "N0CALL-15", true),
            ("*-1", "N0CALL-15", false),
            ("*0", "W1AW", false),
            ("SERVER1", "SERVER", true),
            ("SERVER1-*", "SERVER-2", true),
            ("", "W1AW", false),
        ] {
            let set: CallsignSet = list.parse().unwrap();
            assert_eq!(set.contains(station.parse().unwrap()), expected, "{list} and {station}");
        }
    }

    #[test]
    fn a_pattern_that_can_match_nothing_is_refused() {
        assert_eq!("W1AW;K*".parse::<CallsignSet>(), Err(AddressError::Character(';')));
        assert_eq!("*-16".parse::<CallsignSet>(), Err(AddressError::Ssid("16".into())));
    }
}
