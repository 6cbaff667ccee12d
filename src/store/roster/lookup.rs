//! From the names, groups and callsigns that someone has typed to the stations that they mean.

use super::{MAX_NAME_PARTS, Roster, key};
use crate::codec::{
    ax25::callsign::{AddressError, Callsign},
    text::{Printable, nearest},
};
use std::collections::HashSet;

/// Only so much of a mistaken word is compared with the names, since the cost grows with its length.
const MAX_COMPARED_LEN: usize = 64;

impl Roster {
    /// The stations that a list with commas means, each once. A group leaves out `ours`.
    ///
    /// A word without a digit is more likely a mistyped name than an address, so it is taken for an address only if
    /// it is in the roster or `is_known`.
    pub fn stations(
        &self,
        list: &str,
        ours: Option<Callsign>,
        is_known: impl Fn(Callsign) -> bool,
    ) -> Result<Vec<Callsign>, String> {
        let items = Vec::from_iter(list.split(','));
        let mut rest = &items[..];
        let mut stations = Vec::new();
        while let [first, ..] = rest {
            let mut lengths = (1..=rest.len().min(MAX_NAME_PARTS)).rev();
            let found =
                lengths.find_map(|len| Some((len, self.words.get(&key(&rest[..len].join(",")))?)));
            match found {
                Some((_, word)) => {
                    let is_meant = |station: &&Callsign| !word.is_group || Some(**station) != ours;
                    stations.extend(word.stations.iter().filter(is_meant));
                }
                None => stations.push(self.address(first.trim(), &is_known)?),
            }
            rest = &rest[found.map_or(1, |(len, _)| len)..];
        }
        if stations.is_empty() {
            return Err(format!("this station is the only one in '{}'", Printable(list)));
        }
        let mut seen = HashSet::new();
        stations.retain(|&station| seen.insert(station));
        Ok(stations)
    }

    fn address(&self, word: &str, is_known: impl Fn(Callsign) -> bool) -> Result<Callsign, String> {
        let has_digit = word.contains(|c: char| c.is_ascii_digit());
        let shown = Printable(word);
        let otherwise = match word.parse() {
            Ok(call) if has_digit || self.places.contains_key(&call) || is_known(call) => {
                return Ok(call);
            }
            Ok(call) => format!("; for a station whose address is {call}, write {call}-0"),
            Err(error @ AddressError::Empty) => return Err(error.to_string()),
            Err(error) if has_digit => format!(", and {error}"),
            Err(_) => ", and is no callsign".to_owned(),
        };
        let suggestion = self.suggest(word).map(|name| format!("; did you mean '{name}'?"));
        Err(format!("'{shown}' is not in the roster{otherwise}{}", suggestion.unwrap_or_default()))
    }

    /// The name or group that is most like `word`, or else the first of which it is a part.
    fn suggest(&self, word: &str) -> Option<&str> {
        let word = key(&word[..word.floor_char_boundary(MAX_COMPARED_LEN)]);
        let spellings =
            self.contacts.iter().flat_map(|it| [&it.name].into_iter().chain(&it.groups));
        let keys = Vec::from_iter(spellings.map(|spelling| key(spelling)));
        let keys = || keys.iter().map(String::as_str);
        let found = nearest(&word, keys()).or_else(|| keys().find(|key| key.contains(&word)))?;
        self.words.get(found).map(|word| &*word.spelling)
    }
}
