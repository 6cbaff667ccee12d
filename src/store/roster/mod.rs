//! The roster: the names, groups and paths of the stations in a net, as `docs/roster.md` describes it.

mod file;
mod lookup;
mod sheet;
mod table;
#[cfg(test)]
mod tests;

pub(crate) use file::{MAX_LEN, RosterFile};
pub(crate) use table::{Edit, Table};

use super::state::as_text;
use crate::codec::{
    ax25::{Via, callsign::Callsign},
    files::parcel::{Relays, Route},
};
use serde::Serialize;
use std::collections::HashMap;

/// A name such as "Smith, John" has commas, as a list of names does. The search for such a name in a list goes no
/// further than this many items, which is more than a name needs.
const MAX_NAME_PARTS: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(test, derive(ts_rs::TS))]
pub(crate) struct Contact {
    pub name: String,
    #[serde(with = "as_text")]
    #[cfg_attr(test, ts(type = "string"))]
    pub callsign: Callsign,
    pub groups: Vec<String>,
    #[serde(with = "as_text")]
    #[cfg_attr(test, ts(type = "string"))]
    pub via: Via,
    #[serde(with = "as_text")]
    #[cfg_attr(test, ts(type = "string"))]
    pub through: Relays,
}

/// Why a file is no roster, or why it cannot be changed as asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum RosterError {
    /// Rows are numbered as a spreadsheet shows them.
    #[error("row {row}: {why}")]
    Row { row: usize, why: String },
    #[error("{0}")]
    File(String),
}

/// Contacts among which every name, group and callsign has one meaning.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Roster {
    contacts: Vec<Contact>,
    places: HashMap<Callsign, usize>,
    /// What each name and each group stands for, by its [`key`].
    words: HashMap<String, Word>,
}

#[derive(Debug, PartialEq, Eq)]
struct Word {
    /// The row that first has it, and its spelling there.
    row: usize,
    spelling: String,
    is_group: bool,
    stations: Vec<Callsign>,
}

/// What two spellings of one name have in common. A phone curls an apostrophe and adds a full stop, and an East Asian
/// keyboard types wide letters. Any of those would leave a station out of its group unnoticed.
fn key(name: &str) -> String {
    const WIDE_OFFSET: u32 = 'Ａ' as u32 - 'A' as u32;
    let plain = |c: char| match c {
        '’' => '\'',
        '！'..='～' => char::from_u32(c as u32 - WIDE_OFFSET).unwrap_or(c),
        _ => c,
    };
    let spaced = String::from_iter(name.chars().map(plain)).to_lowercase().replace(',', " , ");
    Vec::from_iter(spaced.trim_end().trim_end_matches('.').split_whitespace()).join(" ")
}

impl Roster {
    /// Each contact comes with the number of its row.
    fn new(rows: Vec<(usize, Contact)>) -> Result<Self, RosterError> {
        let mut roster = Self::default();
        for (place, (row, contact)) in rows.iter().enumerate() {
            if let Some(earlier) = roster.places.insert(contact.callsign, place) {
                let why = format!(
                    "the callsign {} is also in row {}; give each station one row",
                    contact.callsign, rows[earlier].0
                );
                return Err(RosterError::Row { row: *row, why });
            }
        }
        for (row, contact) in &rows {
            let groups = contact.groups.iter().map(|group| (group, true));
            for (spelling, is_group) in [(&contact.name, false)].into_iter().chain(groups) {
                let kind = if is_group { "group" } else { "name" };
                let clash = |what: &str, other: usize| RosterError::Row {
                    row: *row,
                    why: format!(
                        "the {kind} '{spelling}' is also {what} in row {other}; change one of them"
                    ),
                };
                if let Some(&place) =
                    spelling.parse().ok().and_then(|call| roster.places.get(&call))
                    && (is_group || rows[place].0 != *row)
                {
                    return Err(clash("the callsign", rows[place].0));
                }
                let new = || Word {
                    row: *row,
                    spelling: spelling.clone(),
                    is_group,
                    stations: Vec::new(),
                };
                let word = roster.words.entry(key(spelling)).or_insert_with(new);
                let may_join = word.stations.is_empty() || (word.is_group && is_group);
                if !may_join {
                    return Err(clash(
                        if word.is_group { "a group" } else { "the name" },
                        word.row,
                    ));
                }
                word.stations.push(contact.callsign);
            }
        }
        for (row, mut contact) in rows {
            let mistake = |why| RosterError::Row { row, why };
            roster.check_commas(&contact.name).map_err(mistake)?;
            roster.check_relays(&contact.through).map_err(mistake)?;
            // A group has one spelling, so that whoever lists the groups finds each once.
            for group in &mut contact.groups {
                group.clone_from(&roster.words[&key(group)].spelling);
            }
            roster.contacts.push(contact);
        }
        Ok(roster)
    }

    fn check_commas(&self, name: &str) -> Result<(), String> {
        let is_station = |part: &str| {
            self.words.contains_key(&key(part))
                || part.parse().is_ok_and(|call| self.places.contains_key(&call))
        };
        let parts = name.split(',').count();
        if parts > MAX_NAME_PARTS || (parts > 1 && name.split(',').all(is_station)) {
            return Err(format!(
                "the name '{name}' reads as a list of stations; leave out its commas"
            ));
        }
        Ok(())
    }

    /// In the order of the file.
    pub fn contacts(&self) -> &[Contact] {
        &self.contacts
    }

    pub fn is_empty(&self) -> bool {
        self.contacts.is_empty()
    }

    fn get(&self, station: Callsign) -> Option<&Contact> {
        self.contacts.get(*self.places.get(&station)?)
    }

    pub fn name_of(&self, station: Callsign) -> Option<&str> {
        self.get(station).map(|contact| &*contact.name)
    }

    /// The route through the relays that are `given`, or else through the station's own. `None` if there are none.
    /// A relay that is itself the recipient ends the route.
    pub fn route(
        &self,
        from: Callsign,
        to: Callsign,
        given: Option<&Relays>,
    ) -> Result<Option<Route>, String> {
        let own = || self.get(to).map(|contact| contact.through.between(Some(from), to));
        let relays = given.map(|given| given.between(None, to)).or_else(own).unwrap_or_default();
        self.check_relays(&relays)?;
        let route = (!relays.is_empty()).then(|| Route::new(from, relays, to));
        route.transpose().map_err(|error| error.to_string())
    }

    /// A short name such as "Hub" reads as a callsign, which nobody would answer.
    fn check_relays(&self, relays: &Relays) -> Result<(), String> {
        let is_name = |relay: &Callsign| {
            !self.places.contains_key(relay) && self.words.contains_key(&key(&relay.to_string()))
        };
        relays.iter().find(is_name).map_or(Ok(()), |name| {
            Err(format!("{name} is a name or a group of the roster; give a relay by its callsign"))
        })
    }

    /// The path that is `given`, or else the station's own.
    pub fn path_to(&self, station: Callsign, given: Option<&Via>) -> Via {
        given.or(self.get(station).map(|contact| &contact.via)).cloned().unwrap_or_default()
    }
}
