//! Changing the top of a configuration file, and nothing else that the operator has written in it.

use crate::{Callsign, cli::args::config};
use anyhow::{Context, anyhow};
use std::{
    fs,
    io::{self, Write},
    path::{Path, PathBuf},
};
use tempfile::NamedTempFile;
use toml_edit::{DocumentMut, Item, Value};

const HEADING: &str =
    "# Each key is a flag of kissferry, without its dashes. Flags and variables beat this file.\n";

pub(super) struct SettingsFile {
    path: PathBuf,
    document: DocumentMut,
    is_new: bool,
}

impl SettingsFile {
    pub fn open(path: PathBuf) -> anyhow::Result<Self> {
        let text = match config::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
            text => text.with_context(|| format!("cannot read {}", path.display()))? + "\n",
        };
        let document = text.parse().map_err(|error| {
            anyhow!("{} has a mistake; mend or remove it first. {error}", path.display())
        })?;
        Ok(Self { path, document, is_new: text.is_empty() })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// `key` as the file spells it, which may be with `_` for `-`.
    fn spelling(&self, key: &str) -> String {
        Some(key.replace('-', "_"))
            .filter(|other| self.document.contains_key(other))
            .unwrap_or_else(|| key.to_owned())
    }

    pub fn text(&self, key: &str) -> Option<String> {
        let item = self.document.get(&self.spelling(key))?;
        item.as_str().map(str::to_owned).or_else(|| Some(item.as_integer()?.to_string()))
    }

    pub fn set_callsign(&mut self, callsign: Callsign) {
        self.set("my-callsign", callsign.to_string());
    }

    pub fn set(&mut self, key: &str, value: impl Into<Value>) {
        let (key, mut value) = (self.spelling(key), value.into());
        let item = &mut self.document[&key];
        if let Some(old) = item.as_value() {
            *value.decor_mut() = old.decor().clone();
        }
        *item = Item::Value(value);
    }

    /// The tables that set a callsign or a TNC of their own, each with such a key.
    pub fn overrides(&self) -> impl Iterator<Item = (&str, &str)> {
        let tables =
            self.document.iter().filter_map(|(name, item)| Some((name, item.as_table_like()?)));
        let keys = tables
            .filter(|(name, _)| *name != "sim")
            .flat_map(|(name, table)| table.iter().map(move |(key, _)| (name, key)));
        keys.filter(|(_, key)| {
            ["my-callsign", "host", "port", "serial-port"].contains(&key.replace('_', "-").as_str())
        })
    }

    pub fn remove(&mut self, key: &str) {
        let key = self.spelling(key);
        self.document.remove(&key);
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
        write!(staged, "{}{}", if self.is_new { HEADING } else { "" }, self.document)?;
        if let Ok(old) = fs::metadata(&path) {
            staged.as_file().set_permissions(old.permissions())?;
        }
        staged.as_file().sync_all()?;
        staged.persist(&path)?;
        Ok(())
    }
}
