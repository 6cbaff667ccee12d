//! Reading a configuration file's tables and keys, and naming the mistakes in them.

use super::{
    FLAG, Origin, family, flags,
    value::{BACKSLASH, occurrences},
};
use crate::{cli::args::PROGRAMS, codec::text::nearest};
use clap::{Arg, Command};
use std::collections::BTreeMap;
use toml::de::{DeTable, DeValue};

/// The value of each occurrence of a flag, by its long name.
pub(crate) type Settings = BTreeMap<String, Vec<String>>;

pub(crate) struct Mistake {
    pub line: usize,
    pub message: String,
}

pub(crate) struct Reader<'a> {
    pub text: &'a str,
    /// From the program down to the subcommand that is to run.
    pub running: &'a [&'a Command],
    pub origin: Origin,
}

impl Reader<'_> {
    pub fn settings(&self) -> Result<Settings, Mistake> {
        let table = DeTable::parse(self.text).map_err(|error| {
            let line = self.line_at(error.span().map_or(0, |span| span.start));
            let written = self.text.lines().nth(line - 1).unwrap_or_default();
            let message = if written.contains('"') && written.contains('\\') {
                format!("{}: {BACKSLASH}", error.message())
            } else if written.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
                "a no-break or wide space does not count as a space; type the line again".to_owned()
            } else if written.contains(['“', '”', '‘', '’']) {
                "curly quotes do not count as quotes; type straight ones (\")".to_owned()
            } else if let Some(quoted) = in_quotes(written) {
                format!("that is no number; if it is text, put it in quotes, as in {quoted}")
            } else {
                format!("{}: {}", error.message(), written.trim())
            };
            Mistake { line, message }
        })?;
        self.table(table.get_ref(), self.running.get(..1).unwrap_or_default())
    }

    fn line_at(&self, offset: usize) -> usize {
        self.text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1
    }

    /// Reads the table of the last command in `path`. Of another program's, only the keys are checked.
    fn table(&self, table: &DeTable, path: &[&Command]) -> Result<Settings, Mistake> {
        let Some(owner) = path.last() else { return Ok(Settings::new()) };
        let acts = path.len() <= self.running.len()
            && path.iter().zip(self.running).all(|(a, b)| a.get_name() == b.get_name());
        let scope = if acts { self.running.to_vec() } else { [path, &family(owner)].concat() };
        let mut own = Settings::new();
        let mut inner = Settings::new();
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        for (key, value) in entries {
            let mistake = |message| Mistake { line: self.line_at(key.span().start), message };
            let name = key.get_ref().replace('_', "-");
            if let DeValue::Table(table) = value.get_ref() {
                let subcommand = owner.find_subcommand(&name);
                let subcommand = subcommand.ok_or_else(|| mistake(no_table(&name, owner)))?;
                inner.extend(self.table(table, &[path, &[subcommand]].concat())?);
                continue;
            }
            let written = self.text.get(value.span()).unwrap_or_default();
            let read = |flag| occurrences(flag, value.get_ref(), written);
            // At the top stand the settings of every subcommand, and each takes those that it knows.
            let at_top = path.len() == 1;
            let everywhere = if at_top { family(owner) } else { Vec::new() };
            let Some(flag) = named(&scope, &name).next() else {
                if named(&everywhere, &name).next().is_some() {
                    continue;
                }
                let known = if at_top { &everywhere } else { &scope };
                return Err(mistake(self.no_key(
                    key.get_ref(),
                    known,
                    if acts { self.running } else { path },
                )));
            };
            if !acts || (at_top && name != "my-callsign" && !self.takes_top_level()) {
                continue;
            }
            let values = match read(flag) {
                Ok(values) => values,
                // `to` is a callsign for some subcommands, and a server for others.
                Err(_)
                    if name == "to"
                        && named(&everywhere, &name).any(|other| read(other).is_ok()) =>
                {
                    continue;
                }
                Err(why) => return Err(mistake(format!("bad value for '{key}': {why}"))),
            };
            if own.insert(flag.get_long().unwrap_or_default().to_owned(), values).is_some() {
                return Err(mistake(format!("'{key}' is set twice; leave one out")));
            }
        }
        own.extend(inner);
        Ok(own)
    }

    /// The usual file describes the operator's station. A simulation must not take its port or speed
    /// from that unasked.
    fn takes_top_level(&self) -> bool {
        self.origin == Origin::Named || named(self.running, "serial-port").next().is_some()
    }

    fn no_key(&self, key: &str, scope: &[&Command], path: &[&Command]) -> String {
        let name = key.replace('_', "-");
        if name == FLAG {
            return "one configuration file cannot name another".to_owned();
        }
        let program = path.iter().map(|command| command.get_name()).collect::<Vec<_>>().join(" ");
        let homes: Vec<_> = (self.running.iter().take(1))
            .flat_map(|root| tables_with(root, &name))
            .map(|table| format!("[{table}]"))
            .collect();
        if !homes.is_empty() {
            let homes = homes.join(" or ");
            return format!("'{key}' is not a setting of '{program}'; move it under {homes}");
        }
        let names = flags(scope.iter().copied()).map(|(long, _)| long).filter(|long| *long != FLAG);
        match nearest(&name, names) {
            Some(right) => format!("unknown key '{key}'; did you mean '{right}'?"),
            None => format!("unknown key '{key}'; the keys are the flags in '{program} --help'"),
        }
    }
}

/// The flags of `commands` that a key of this name stands for.
fn named<'a>(commands: &[&'a Command], name: &str) -> impl Iterator<Item = &'a Arg> {
    let all =
        flags(commands.iter().copied()).filter(|(long, _)| *long != FLAG).map(|(_, flag)| flag);
    all.filter(move |flag| {
        flag.get_long_and_visible_aliases().is_some_and(|names| names.contains(&name))
    })
}

/// The line with its value quoted, if that is what it lacks.
fn in_quotes(line: &str) -> Option<String> {
    let (key, value) = line.split_once('=')?;
    let value = value.split(" #").next()?.trim();
    let bare = !value.is_empty()
        && !value.contains(['"', '\'', '[', '{'])
        && DeTable::parse(line).is_err();
    let quoted = format!("{} = '{value}'", key.trim());
    (bare && DeTable::parse(&quoted).is_ok()).then(|| quoted.clone())
}

/// The dotted names of the subcommands that have this flag.
fn tables_with(parent: &Command, long: &str) -> Vec<String> {
    let tables = parent.get_subcommands().flat_map(|command| {
        let name = command.get_name();
        if flags([command]).any(|(other, _)| other == long) {
            return vec![name.to_owned()];
        }
        tables_with(command, long).iter().map(|inner| format!("{name}.{inner}")).collect()
    });
    tables.collect()
}

fn no_table(name: &str, parent: &Command) -> String {
    let alias = PROGRAMS.into_iter().find(|(program, _)| *program == name);
    let meant = alias.map_or(name, |(_, subcommand)| subcommand);
    match nearest(meant, parent.get_subcommands().map(Command::get_name)) {
        Some(right) => format!("unknown table [{name}]; did you mean [{right}]?"),
        None => format!("unknown table [{name}]; a table is named after a subcommand"),
    }
}
