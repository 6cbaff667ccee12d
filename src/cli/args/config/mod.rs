//! `--config FILE`: settings in TOML, which become the flags that nothing else has given.
//!
//! As arguments rather than defaults, they meet every rule that a typed flag meets.

mod reader;
mod value;

pub(crate) use reader::Reader;
use reader::Settings;
pub(super) use value::takes_commas;

use super::{notes, typed, values};
use crate::store::path::CONFIGURATION_NAME;
use clap::{Arg, ArgMatches, Command, ValueHint, parser::ValueSource, value_parser};
use std::{
    collections::HashSet,
    env,
    ffi::OsString,
    fs::File,
    io,
    path::{Path, PathBuf},
};

const FLAG: &str = "config";
/// The settings that say which TNC is meant, for each way of reaching one.
pub(crate) const TCP: [&str; 2] = ["host", "port"];
pub(crate) const SERIAL: [&str; 5] = ["serial-port", "baud", "flow-control", "dtr", "rts"];

/// How a file came to be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Named,
    UsualPlace,
}

/// Where the platform keeps a user's settings.
pub(crate) fn usual_path() -> Option<PathBuf> {
    Some(dirs::config_dir()?.join("kissferry").join(CONFIGURATION_NAME))
}

/// Adds `--config` to a subcommand that has anything to set.
pub(crate) fn offer(subcommand: Command) -> Command {
    if flags(family(&subcommand)).next().is_none() {
        return subcommand;
    }
    let flag = Arg::new(FLAG).long(FLAG).global(true).value_parser(value_parser!(OsString));
    subcommand.arg(
        flag.value_name("FILE").value_hint(ValueHint::FilePath).help_heading("Configuration").help(
            "Read settings from this TOML file. Without it, kissferry reads the one that `kissferry setup` \
             writes, and the four classic programs read none",
        ),
    )
}

/// Adds to `arguments` the settings of the file that they or the environment name, or else of the
/// `usual` one if it exists. An empty name means no file. Returns the fields that the usual one has set.
pub(crate) fn apply(
    root: &Command,
    arguments: &mut Vec<OsString>,
    usual: Option<PathBuf>,
) -> Result<HashSet<String>, String> {
    // Required flags may still be missing. Other mistakes are left for the real parse to report.
    let Ok(matches) = root.clone().ignore_errors(true).try_get_matches_from(&*arguments) else {
        return Ok(HashSet::new());
    };
    let (running, given): (Vec<&Command>, Vec<&ArgMatches>) =
        std::iter::successors(Some((root, &matches)), |(command, matches)| {
            let (name, matches) = matches.subcommand()?;
            Some((command.find_subcommand(name)?, matches))
        })
        .unzip();
    let configurable = flags(running.iter().copied()).any(|(_, flag)| flag.get_id() == FLAG);
    let (path, origin) = match given
        .iter()
        .find_map(|given| given.try_get_one::<OsString>(FLAG).ok()?)
    {
        Some(named) => ((!named.is_empty()).then(|| values::at_home(named.into())), Origin::Named),
        None => (usual.filter(|path| configurable && path.exists()), Origin::UsualPlace),
    };
    let Some(path) = path else { return Ok(HashSet::new()) };
    let mut settings = settings(&path, &running, origin)?;
    notes::loaded("the settings", &path);

    let mut position = 0;
    let mut usual_fields = HashSet::new();
    for (command, given) in running.into_iter().zip(given).skip(1) {
        position = after_name(command, arguments, position);
        let (set, unset): (Vec<_>, Vec<_>) = flags([command]).partition(|(_, flag)| {
            given.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine)
                || flag.get_env().and_then(env::var_os).is_some()
        });
        // A TNC that is named outright is meant instead of the file's, however that is connected.
        for prefix in ["", "tnc2-"] {
            let is_set =
                |name: &str| set.iter().any(|(long, _)| long.strip_prefix(prefix) == Some(name));
            let is_tcp = TCP.into_iter().any(is_set) && !is_set("serial-port");
            let is_overruled = |name: &str| match name {
                "connection" => is_tcp || is_set("serial-port"),
                _ => is_tcp && SERIAL.contains(&name),
            };
            settings.retain(|name, _| !name.strip_prefix(prefix).is_some_and(is_overruled));
        }
        for (name, flag) in unset {
            if origin == Origin::UsualPlace && settings.contains_key(name) {
                usual_fields.insert(flag.get_id().to_string());
            }
            for value in settings.get(name).into_iter().flatten() {
                arguments.insert(position, format!("--{name}={value}").into());
                position += 1;
            }
        }
    }
    Ok(usual_fields)
}

fn settings(path: &Path, running: &[&Command], origin: Origin) -> Result<Settings, String> {
    let text = read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    let settings = Reader { text: &text, running, origin }.settings();
    settings.map_err(|mistake| {
        format!("{}, line {}: {}", path.display(), mistake.line, mistake.message)
    })
}

/// Names the first mistake that `send` would find in the file.
pub(crate) fn check(root: &Command, path: &Path) -> Result<(), String> {
    let running: Vec<_> = [root].into_iter().chain(root.find_subcommand("send")).collect();
    settings(path, &running, Origin::UsualPlace).map(drop)
}

pub(crate) fn read(path: &Path) -> io::Result<String> {
    Ok(typed::commented_lines(File::open(path)?).collect::<io::Result<Vec<_>>>()?.join("\n"))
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
    // `setup` writes the file and takes no settings from it, so its flags are no keys.
    let configurable = commands.into_iter().filter(|command| command.get_name() != "setup");
    let all = configurable.flat_map(Command::get_arguments);
    all.filter_map(|flag| Some((flag.get_long()?, flag)))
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
        apply(&root, &mut arguments, None).unwrap();
        assert_eq!(arguments[1..5], ["outer", "--near=16", "inner", "--far=1000"]);
    }
}
