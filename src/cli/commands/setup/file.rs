//! Changing the top of a configuration file, and nothing else that the operator has written in it.

use crate::{Callsign, cli::args::config, store::disk};
use anyhow::{Context, anyhow};
use std::{
    fs,
    io::{self, Write},
    ops::Range,
    path::{Path, PathBuf},
};
use tempfile::NamedTempFile;
use toml::de::{DeTable, DeValue};
use toml_writer::ToTomlValue;

const HEADING: &str =
    "# Each key is a flag of kissferry, without its dashes. Flags and variables beat this file.\n";

#[derive(Clone)]
pub(super) struct SettingsFile {
    path: PathBuf,
    /// The settings that come before the first table.
    top: Vec<Assignment>,
    /// All the text that follows those.
    rest: String,
    overrides: Vec<Override>,
    is_new: bool,
}

/// One `key = value`, with the comments and blank lines above it.
#[derive(Clone)]
struct Assignment {
    /// As the file spells it, which may be with `_` for `-`.
    key: String,
    text: String,
    /// Where the value is in `text`.
    value: Range<usize>,
}

/// A key by which a subcommand's table sets a callsign or a TNC of its own.
#[derive(Clone)]
pub(super) struct Override {
    pub table: String,
    pub key: String,
}

impl SettingsFile {
    pub fn open(path: PathBuf) -> anyhow::Result<Self> {
        let text = match config::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
            text => text.with_context(|| format!("cannot read {}", path.display()))? + "\n",
        };
        Self::parse(path, &text)
    }

    fn parse(path: PathBuf, text: &str) -> anyhow::Result<Self> {
        let document = DeTable::parse(text).map_err(|error| {
            anyhow!("{} has a mistake; mend or remove it first. {error}", path.display())
        })?;
        let mut top = Vec::new();
        let mut rest = text;
        while let Some(setting) = first_setting(rest) {
            rest = &rest[setting.text.len()..];
            top.push(setting);
        }
        let overrides = overrides(document.get_ref());
        Ok(Self { path, top, rest: rest.to_owned(), overrides, is_new: text.is_empty() })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Where `key` is in `top`, in either of its spellings.
    fn position(&self, key: &str) -> Option<usize> {
        let find = |key: &str| self.top.iter().position(|setting| setting.key == key);
        find(&key.replace('-', "_")).or_else(|| find(key))
    }

    /// The value of `key`, if it is a string or an integer.
    pub fn text(&self, key: &str) -> Option<String> {
        let setting = &self.top[self.position(key)?];
        match DeValue::parse(&setting.text[setting.value.clone()]).ok()?.into_inner() {
            DeValue::String(text) => Some(text.into_owned()),
            DeValue::Integer(number) => {
                Some(i64::from_str_radix(number.as_str(), number.radix()).ok()?.to_string())
            }
            _ => None,
        }
    }

    /// The keys of `earlier` that have gone or have another value here, however either file writes that.
    pub fn changes_since<'a>(&self, earlier: &'a Self) -> Vec<&'a str> {
        let keys = earlier.top.iter().map(|setting| setting.key.as_str());
        keys.filter(|key| self.position(key).is_none() || self.text(key) != earlier.text(key))
            .collect()
    }

    pub fn set_callsign(&mut self, callsign: Callsign) {
        self.set("my-callsign", callsign.to_string());
    }

    pub fn set(&mut self, key: &str, value: impl ToTomlValue) {
        let value = value.to_toml_value();
        if let Some(position) = self.position(key) {
            let setting = &mut self.top[position];
            setting.text.replace_range(setting.value.clone(), &value);
            setting.value.end = setting.value.start + value.len();
        } else {
            self.top.extend(first_setting(&format!("{key} = {value}\n")));
        }
    }

    pub fn overrides(&self) -> &[Override] {
        &self.overrides
    }

    pub fn remove(&mut self, key: &str) {
        if let Some(position) = self.position(key) {
            self.top.remove(position);
        }
    }

    fn contents(&self) -> String {
        let heading = if self.is_new { HEADING } else { "" };
        let top: String = self.top.iter().map(|setting| setting.text.as_str()).collect();
        format!("{heading}{top}{}", self.rest)
    }

    pub fn save(&self) -> anyhow::Result<()> {
        self.replace().with_context(|| format!("cannot write {}", self.path.display()))
    }

    /// All or nothing. A link to the file stays a link, and the file keeps its permissions.
    fn replace(&self) -> io::Result<()> {
        let path = self.path.canonicalize().or_else(|_| std::path::absolute(&self.path))?;
        let directory = path.parent().unwrap_or(&path);
        fs::create_dir_all(directory)?;
        let mut staged = NamedTempFile::new_in(directory)?;
        staged.write_all(self.contents().as_bytes())?;
        if let Ok(old) = fs::metadata(&path) {
            staged.as_file().set_permissions(old.permissions())?;
        }
        disk::sync(staged.as_file())?;
        staged.persist(&path)?;
        Ok(())
    }
}

/// The setting that `text` starts with, unless a table or the end comes first.
fn first_setting(text: &str) -> Option<Assignment> {
    let is_comment_or_blank = |line: &&str| line.trim().is_empty() || line.trim().starts_with('#');
    let start: usize =
        text.split_inclusive('\n').take_while(is_comment_or_blank).map(str::len).sum();
    if text[start..].trim_start().starts_with('[') {
        return None;
    }
    // A list or a string may take several lines, so the setting ends at the first line with which it parses.
    text[start..].match_indices('\n').find_map(|(line_end, _)| {
        let text = &text[..=start + line_end];
        let (key, value) = DeTable::parse(text).ok()?.into_inner().into_iter().next()?;
        Some(Assignment {
            key: key.into_inner().into_owned(),
            text: text.to_owned(),
            value: value.span(),
        })
    })
}

/// In the order of the file. The simulator's `port` is its own, and names no TNC.
fn overrides(document: &DeTable) -> Vec<Override> {
    const KEYS: [&str; 4] = ["my-callsign", "host", "port", "serial-port"];
    let mut found = Vec::new();
    for (table, value) in document.iter().filter(|(table, _)| table.get_ref() != "sim") {
        let keys = value.get_ref().as_table().into_iter().flat_map(DeTable::keys);
        for key in keys.filter(|key| KEYS.contains(&key.get_ref().replace('_', "-").as_str())) {
            found.push((
                key.span().start,
                Override { table: table.to_string(), key: key.to_string() },
            ));
        }
    }
    found.sort_by_key(|(offset, _)| *offset);
    found.into_iter().map(|(_, found)| found).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> SettingsFile {
        SettingsFile::parse(PathBuf::new(), text).unwrap()
    }

    #[test]
    fn only_the_named_settings_change_whatever_the_others_look_like() {
        let others = concat!(
            "# Kept\nbeacon = \"\"\"\n[not a table]\nport = 1\n\"\"\"\n",
            "send.to = 'W1AW'\nvia = [\n  'A', # near\n]\n"
        );
        let tables = "\n# Tables\n[receive]\nport = 2\n";
        let mut file =
            parse(&format!("# The TNC\nport = 0x10\n{others}  \"baud\"=1_200  # slow\n{tables}"));
        assert_eq!(
            [file.text("port"), file.text("baud"), file.text("via")],
            [Some("16".into()), Some("1200".into()), None]
        );
        file.remove("port");
        file.set("baud", 9600);
        file.set("serial-port", r"\\.\COM10");
        assert_eq!(file.text("serial-port").unwrap(), r"\\.\COM10");
        assert_eq!(
            file.contents(),
            format!("{others}  \"baud\"=9600  # slow\nserial-port = '\\\\.\\COM10'\n{tables}")
        );
    }

    #[test]
    fn tables_with_a_station_of_their_own_are_named_in_order() {
        let file = parse(
            "port = 1\nsend.port = 2\n[sim]\nport = 3\n[ping]\nto = 'A'\nmy_callsign = 'B'\n",
        );
        let found = file.overrides().iter().map(|Override { table, key }| format!("{table}.{key}"));
        assert_eq!(found.collect::<Vec<_>>(), ["send.port", "ping.my_callsign"]);
    }
}
