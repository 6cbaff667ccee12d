//! `--config FILE`: settings in TOML, which become the flags that nothing else has given.
//!
//! As arguments rather than defaults, they meet every rule that a typed flag meets.

use super::typed;
use clap::{Arg, ArgAction, ArgMatches, Command, ValueHint, parser::ValueSource, value_parser};
use std::{collections::BTreeMap, env, error::Error, ffi::OsString, fs::File, io, path::Path};
use toml::de::{DeTable, DeValue};

const FLAG: &str = "config";
const BACKSLASH: &str = "in double quotes a backslash starts an escape; \
    put a Windows path in single quotes, as in 'C:\\radio\\files'";

/// Adds `--config` to a subcommand that has anything to set.
pub(crate) fn offer(subcommand: Command) -> Command {
    if flags(family(&subcommand)).next().is_none() {
        return subcommand;
    }
    let flag = Arg::new(FLAG).long(FLAG).global(true).value_parser(value_parser!(OsString));
    subcommand.arg(
        flag.value_name("FILE")
            .value_hint(ValueHint::FilePath)
            .help_heading("Configuration")
            .help("Read settings from this TOML file; flags and variables beat it"),
    )
}

/// Adds to `arguments` the settings of the file that they or the environment name.
pub(crate) fn apply(root: &Command, arguments: &mut Vec<OsString>) -> Result<(), String> {
    // Required flags may still be missing. Other mistakes are left for the real parse to report.
    let Ok(matches) = root.clone().ignore_errors(true).try_get_matches_from(&*arguments) else {
        return Ok(());
    };
    let (running, given): (Vec<&Command>, Vec<&ArgMatches>) =
        std::iter::successors(Some((root, &matches)), |(command, matches)| {
            let (name, matches) = matches.subcommand()?;
            Some((command.find_subcommand(name)?, matches))
        })
        .unzip();
    let path = given.iter().find_map(|given| given.try_get_one::<OsString>(FLAG).ok()?);
    let Some(path) = path.filter(|path| !path.is_empty()).map(Path::new) else { return Ok(()) };
    let text = read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    let settings = Reader { text: &text, running: &running }.settings().map_err(|mistake| {
        format!("{}, line {}: {}", path.display(), mistake.line, mistake.message)
    })?;

    let mut position = 0;
    for (command, given) in running.into_iter().zip(given).skip(1) {
        position = after_name(command, arguments, position);
        let unset = flags([command]).filter(|(_, flag)| {
            given.value_source(flag.get_id().as_str()) != Some(ValueSource::CommandLine)
                && flag.get_env().and_then(env::var_os).is_none()
        });
        for (name, _) in unset {
            for value in settings.get(name).into_iter().flatten() {
                arguments.insert(position, format!("--{name}={value}").into());
                position += 1;
            }
        }
    }
    Ok(())
}

fn read(path: &Path) -> io::Result<String> {
    Ok(typed::lines(File::open(path)?).collect::<io::Result<Vec<_>>>()?.join("\n"))
}

/// Where a subcommand's own arguments begin, looking from `start`.
fn after_name(subcommand: &Command, arguments: &[OsString], start: usize) -> usize {
    let names = || subcommand.get_all_aliases().chain([subcommand.get_name()]);
    let mut rest = arguments.iter().enumerate().skip(start.max(1));
    let found = rest.find(|(_, argument)| names().any(|name| *argument == name));
    found.map_or(arguments.len(), |(index, _)| index + 1)
}

/// A command and everything below it.
fn family(command: &Command) -> Vec<&Command> {
    [command].into_iter().chain(command.get_subcommands().flat_map(family)).collect()
}

fn flags<'a>(
    commands: impl IntoIterator<Item = &'a Command>,
) -> impl Iterator<Item = (&'a str, &'a Arg)> {
    let all = commands.into_iter().flat_map(Command::get_arguments);
    all.filter_map(|flag| Some((flag.get_long()?, flag)))
}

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
        let (mut own, mut inner) = (Settings::new(), Settings::new());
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
            let flag = flags(scope.iter().copied()).find(|(long, _)| *long == name && name != FLAG);
            let (_, flag) = flag.ok_or_else(|| {
                mistake(self.no_key(key.get_ref(), &scope, if acts { self.running } else { path }))
            })?;
            if acts {
                let written = self.text.get(value.span()).unwrap_or_default();
                let values = occurrences(flag, value.get_ref(), written)
                    .map_err(|why| mistake(format!("bad value for '{key}': {why}")))?;
                if own.insert(name, values).is_some() {
                    return Err(mistake(format!("'{key}' is set twice; leave one out")));
                }
            }
        }
        own.extend(inner);
        Ok(own)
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
    let alias = super::PROGRAMS.into_iter().find(|(program, _)| *program == name);
    let meant = alias.map_or(name, |(_, subcommand)| subcommand);
    match nearest(meant, parent.get_subcommands().map(Command::get_name)) {
        Some(right) => format!("unknown table [{name}]; did you mean [{right}]?"),
        None => format!("unknown table [{name}]; a table is named after a subcommand"),
    }
}

fn nearest<'a>(wrong: &str, names: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let wrong = wrong.to_lowercase();
    let scored = names.map(|name| (strsim::normalized_damerau_levenshtein(&wrong, name), name));
    let close = scored.filter(|(likeness, _)| *likeness >= 0.5);
    close.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, name)| name)
}

/// What would follow `--flag=` on a command line, once for each time that the flag is given.
fn occurrences(flag: &Arg, value: &DeValue, written: &str) -> Result<Vec<String>, String> {
    let takes_commas = flag.get_value_names().into_iter().flatten().any(|name| name.contains(','));
    let repeats = matches!(flag.get_action(), ArgAction::Append);
    let values = match value {
        DeValue::Array(items) if takes_commas || repeats => {
            let items = items.iter().map(|item| scalar(item.get_ref(), written));
            let items = items.collect::<Result<Vec<_>, _>>()?;
            if takes_commas && let Some(item) = items.iter().find(|item| item.contains(',')) {
                return Err(format!("'{item}' holds a comma, which an entry of this list cannot"));
            }
            if repeats { items } else { vec![items.join(",")] }
        }
        _ => vec![scalar(value, written)?],
    };
    values.iter().try_for_each(|value| check(flag, value))?;
    Ok(values)
}

fn scalar(value: &DeValue, written: &str) -> Result<String, String> {
    match value {
        // "C:\temp\new" is valid TOML, but no one means the tab and the line feed in it.
        DeValue::String(text) if written.contains('\\') && text.contains(char::is_control) => {
            Err(BACKSLASH.to_owned())
        }
        DeValue::String(text) => Ok(text.to_string()),
        DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
            .map(|number| number.to_string())
            .map_err(|error| error.to_string()),
        DeValue::Float(number) => Ok(number.as_str().to_owned()),
        DeValue::Boolean(switch) => Ok(switch.to_string()),
        DeValue::Datetime(time) => Ok(time.to_string()),
        DeValue::Array(_) | DeValue::Table(_) => Err("write one value, not a list".to_owned()),
    }
}

/// Tries the flag's parser now, while a failure can still be traced to its line.
fn check(flag: &Arg, value: &str) -> Result<(), String> {
    let alone = Arg::new("value")
        .value_parser(flag.get_value_parser().clone())
        .value_delimiter(flag.get_value_delimiter())
        .ignore_case(flag.is_ignore_case_set());
    let Err(error) = Command::new("").arg(alone).try_get_matches_from(["", "--", value]) else {
        return Ok(());
    };
    let choices = flag.get_possible_values();
    let choices = choices.iter().filter(|choice| !choice.is_hide_set());
    let choices: Vec<_> = choices.map(|choice| choice.get_name()).collect();
    Err(match error.source() {
        _ if !choices.is_empty() => format!("'{value}' is not one of {}", choices.join(", ")),
        Some(cause) => format!("'{value}': {cause}"),
        None if value.is_empty() => "it is empty".to_owned(),
        None => format!("'{value}': {}", error.kind()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nested_subcommands_get_their_own_flags_and_the_innermost_table_wins() {
        let flag = |name| Arg::new(name).long(name).required(true);
        let outer = Command::new("outer").arg(flag("near"));
        let outer = outer.subcommand(Command::new("inner").arg(flag("far")));
        let root = Command::new("program").subcommand(offer(outer));
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "near = 0x10\n[outer]\nfar = 2\n[outer.inner]\nfar = 1_000").unwrap();
        let mut arguments = ["program", "outer", "inner", "--config"].map(OsString::from).to_vec();
        arguments.push(file.path().into());
        apply(&root, &mut arguments).unwrap();
        assert_eq!(arguments[1..5], ["outer", "--near=16", "inner", "--far=1000"]);
    }
}
