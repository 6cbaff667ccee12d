//! The roster's columns in a sheet: what each row says, and how one is changed.

use super::{
    Contact, Roster, RosterError, key,
    sheet::{Sheet, value},
};
use crate::codec::{
    ax25::{Via, callsign::Callsign},
    text::{Printable, is_visible},
};
use serde::Deserialize;
use std::{collections::HashSet, io};

const NAME: &str = "name";
const CALLSIGN: &str = "callsign";
const GROUPS: &str = "groups";
const VIA: &str = "via";
const THROUGH: &str = "through";
const COLUMNS: [&str; 5] = [NAME, CALLSIGN, GROUPS, VIA, THROUGH];
/// What people write in a cell that has nothing to say.
const BLANKS: [&str; 6] = ["", "-", "–", "—", "n/a", "none"];

/// The cells of one row that are to change.
#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Edit {
    pub name: Option<String>,
    pub callsign: Option<String>,
    pub groups: Option<String>,
    pub via: Option<String>,
    pub through: Option<String>,
}

/// A roster's file, with all that is in it besides the roster.
#[derive(Clone, Debug)]
pub(crate) struct Table {
    sheet: Sheet,
    /// The index of the row that names the columns.
    header: usize,
}

impl Default for Table {
    fn default() -> Self {
        Self { sheet: Sheet::with_header(&[NAME, CALLSIGN, GROUPS, VIA]), header: 0 }
    }
}

/// Whether `heading` names `column`, as "Call Sign" and "Group(s)" do.
fn is_heading(heading: &str, column: &str) -> bool {
    let letters = heading.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
    letters.trim_end_matches('s') == column.trim_end_matches('s')
}

impl Table {
    pub fn read(bytes: &[u8]) -> Result<Self, RosterError> {
        let has = |row: &[String], column| row.iter().any(|cell| is_heading(cell, column));
        let found = Sheet::read(bytes, |row| has(row, NAME) && has(row, CALLSIGN))?;
        let (sheet, header) = found.ok_or_else(|| {
            RosterError::File(format!(
                "no row has the headings '{NAME}' and '{CALLSIGN}'; add one above the stations"
            ))
        })?;
        let table = Self { sheet, header };
        for column in COLUMNS {
            if table.headings().iter().filter(|cell| is_heading(cell, column)).count() > 1 {
                let why = format!("two columns have the heading '{column}'; rename one of them");
                return Err(RosterError::Row { row: header + 1, why });
            }
        }
        Ok(table)
    }

    pub fn to_bytes(&self) -> io::Result<Vec<u8>> {
        self.sheet.to_bytes()
    }

    fn headings(&self) -> &[String] {
        &self.sheet.rows[self.header]
    }

    fn place_of(&self, column: &str) -> Option<usize> {
        self.headings().iter().position(|cell| is_heading(cell, column))
    }

    pub fn roster(&self) -> Result<Roster, RosterError> {
        let places = COLUMNS.map(|column| self.place_of(column));
        let mut contacts = Vec::new();
        for (cells, row) in self.sheet.rows.iter().zip(1..).skip(self.header + 1) {
            let mistake = |why| RosterError::Row { row, why };
            let ours =
                places.map(|place| place.and_then(|it| cells.get(it)).map_or("", String::as_str));
            if ours.iter().all(|cell| value(cell).is_empty()) {
                continue;
            }
            let [_, _, lists @ ..] = places;
            self.check_spill(cells, lists).map_err(mistake)?;
            contacts.push((row, contact(ours).map_err(mistake)?));
        }
        if let [.., Some(groups), via, through] = places {
            if via == Some(groups + 1) {
                check_groups_in_paths(&contacts, |contact| contact.via.to_string())?;
            } else if through == Some(groups + 1) {
                check_groups_in_paths(&contacts, |contact| contact.through.to_string())?;
            }
        }
        Roster::new(contacts)
    }

    /// A list that is typed without quotes falls into several cells, and moves the rest of its row to the right.
    fn check_spill(&self, cells: &[String], lists: [Option<usize>; 3]) -> Result<(), String> {
        let is_filled =
            |row: &[String], place: usize| row.get(place).is_some_and(|it| !value(it).is_empty());
        let width = self.headings().len();
        let may_have_spilt = |list: usize| {
            self.sheet.delimiter != b'\t'
                && is_filled(cells, list)
                && is_filled(cells, list + 1)
                && (cells.len() > width || !is_filled(self.headings(), list + 1))
        };
        let is_cut = |cell: &String| cell.starts_with(" \"") && cell.matches('"').count() == 1;
        if cells.iter().any(is_cut) {
            return Err(
                "a space before a quote (\") makes the quote count as text; remove the space"
                    .to_owned(),
            );
        }
        if (width..cells.len()).any(|place| is_filled(cells, place))
            || lists.into_iter().flatten().any(may_have_spilt)
        {
            return Err(
                "it has more cells than there are headings; put a list in quotes, as in \"a,b\", \
                        and give every column a heading"
                    .to_owned(),
            );
        }
        Ok(())
    }

    fn index_of(&self, station: Callsign) -> Option<usize> {
        let place = self.place_of(CALLSIGN)?;
        let is_its = |cell: &String| value(cell).parse() == Ok(station);
        (self.header + 1..self.sheet.rows.len())
            .find(|&index| self.sheet.rows[index].get(place).is_some_and(is_its))
    }

    /// Changes the row of `station`, or adds one. Only [`Self::roster`] tells whether the result makes sense.
    pub fn set(&mut self, station: Callsign, Edit { name, callsign, groups, via, through }: Edit) {
        let existing = self.index_of(station);
        let index = existing.unwrap_or_else(|| {
            let last =
                self.sheet.rows.iter().rposition(|row| row.iter().any(|cell| !cell.is_empty()));
            let index = last.unwrap_or(self.header) + 1;
            self.sheet.rows.insert(index, vec![String::new(); self.headings().len()]);
            index
        });
        let callsign =
            callsign.filter(|text| !text.is_empty()).unwrap_or_else(|| station.to_string());
        let upper = |text: String| text.to_ascii_uppercase();
        for (column, text) in COLUMNS.into_iter().zip([
            name,
            Some(upper(callsign)),
            groups,
            via.map(upper),
            through.map(upper),
        ]) {
            let Some(text) = text.as_deref().map(value) else { continue };
            let place = match self.place_of(column) {
                Some(place) => place,
                None if text.is_empty() => continue,
                None => self.add_column(column),
            };
            let row = &mut self.sheet.rows[index];
            row.resize(row.len().max(place + 1), String::new());
            row[place] = text;
        }
    }

    /// Returns its place, which is to the right of every row.
    fn add_column(&mut self, heading: &str) -> usize {
        let place = self.sheet.rows[self.header..].iter().map(Vec::len).max().unwrap_or_default();
        let headings = &mut self.sheet.rows[self.header];
        headings.resize(place, String::new());
        headings.push(heading.to_owned());
        place
    }

    /// Returns whether `station` had a row.
    pub fn remove(&mut self, station: Callsign) -> bool {
        self.index_of(station).map(|index| self.sheet.rows.remove(index)).is_some()
    }
}

/// `cells` are in the order of [`COLUMNS`].
fn contact(cells: [&str; COLUMNS.len()]) -> Result<Contact, String> {
    let is_unreadable = |c| !is_visible(c) || c == char::REPLACEMENT_CHARACTER;
    if let Some(text) = cells.map(value).iter().find(|text| text.contains(is_unreadable)) {
        return Err(format!(
            "'{}' holds a character that cannot be shown; type it again",
            Printable(text)
        ));
    }
    let [name, callsign, groups, via, through] = cells;
    let (name, callsign) = (value(name), value(callsign));
    if callsign.is_empty() {
        return Err(format!(
            "the callsign{} is missing",
            if name.is_empty() { name } else { format!(" of '{name}'") }
        ));
    }
    let callsign =
        callsign.parse().map_err(|error| format!("'{callsign}' is no callsign: {error}"))?;
    if name.is_empty() {
        return Err(format!("the name of {callsign} is missing"));
    }
    let mut seen = HashSet::new();
    let groups = items(groups).into_iter().filter(|group| seen.insert(key(group))).collect();
    let relays = hops(through);
    let through =
        relays.parse().map_err(|error| format!("'{relays}' is no list of relays: {error}"))?;
    Ok(Contact { name, callsign, groups, via: path(via)?, through })
}

/// The items of a cell that holds a list.
fn items(cell: &str) -> Vec<String> {
    let list = value(&cell.replace('\n', ","));
    let items = list.split([',', ';']).map(str::trim);
    items.filter(|item| !BLANKS.contains(&&*item.to_lowercase())).map(str::to_owned).collect()
}

/// The callsigns of a cell, with commas between them.
fn hops(cell: &str) -> String {
    items(cell).join(",").replace(' ', ",")
}

fn path(cell: &str) -> Result<Via, String> {
    let hops = hops(cell);
    // That is how `heard` shows an empty path, and it would pass for a digipeater's address.
    if hops.eq_ignore_ascii_case("direct") {
        return Ok(Via::default());
    }
    if hops.contains('*') {
        return Err(format!(
            "a * marks a digipeater as passed already; leave it out of the path '{hops}'"
        ));
    }
    hops.parse().map_err(|error| format!("'{hops}' is no path of digipeaters: {error}"))
}

/// A row that leaves out its empty last cell has room for a list to spill unseen, from `groups` into the `path`.
fn check_groups_in_paths(
    contacts: &[(usize, Contact)],
    path: fn(&Contact) -> String,
) -> Result<(), RosterError> {
    let groups: HashSet<_> =
        contacts.iter().flat_map(|(_, it)| &it.groups).map(|group| key(group)).collect();
    for (row, contact) in contacts {
        if !contact.groups.is_empty() && groups.contains(&key(&path(contact))) {
            let why = format!(
                "the path {} is also a group; put a list of groups in quotes, as in \"a,b\", or rename the group",
                path(contact)
            );
            return Err(RosterError::Row { row: *row, why });
        }
    }
    Ok(())
}
