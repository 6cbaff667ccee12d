//! Flags as people type them: `-flag`, `--switch=true`, and `KISSFERRY_*` variables.

use super::{PROGRAMS, command_line::CommandLine, config, repeats, values};
use crate::cli::shell::exit::Usage;
use clap::{
    Arg, ArgAction, Command, Parser,
    builder::{BoolishValueParser, PathBufValueParser, TypedValueParser},
    error::{ContextKind, ContextValue, ErrorKind},
};
use std::{
    any::TypeId,
    collections::HashSet,
    ffi::OsString,
    path::{Path, PathBuf},
};

/// Parses the process's arguments, or exits with help or a usage error. `check` sees the flags that
/// were typed.
pub(crate) fn parse<T: Parser>(check: fn(&CommandLine) -> Result<(), Usage>) -> (T, CommandLine) {
    let command = adapt(T::command());
    let mut arguments = std::env::args_os().collect();
    let alias = take_alias(&mut arguments);
    let mut arguments = respell(&command, arguments);
    if let Some((program, subcommand)) = alias {
        arguments.splice(..arguments.len().min(1), [program.into(), subcommand.into()]);
    }
    let mut arguments = repeats::gather(&command, arguments);
    let mut typed = CommandLine::read(&command, &arguments);
    // The four classic programs read only a file that they are given.
    let usual = alias.is_none().then(config::usual_path).flatten();
    typed.from_usual_file = config::apply(&command, &mut arguments, usual)
        .unwrap_or_else(|mistake| clap::Error::raw(ErrorKind::InvalidValue, mistake + "\n").exit());
    if let Some((program, subcommand)) = alias {
        // Help and mistakes are reported under the program's own name, however its file is named.
        // `T` knows only the subcommand's name, so what passes is parsed again under that.
        let own = arguments.iter().skip(2).cloned();
        (command.clone().multicall(true))
            .mut_subcommand(subcommand, |named| named.name(program).display_name(program))
            .get_matches_from([program.into()].into_iter().chain(own));
    }
    let mut matches = command
        .try_get_matches_from(arguments)
        .unwrap_or_else(|error| with_setup_tip(error).exit());
    if let Err(mistake) = check(&typed) {
        clap::Error::raw(ErrorKind::ArgumentConflict, format!("{mistake}\n")).exit();
    }
    (T::from_arg_matches_mut(&mut matches).unwrap_or_else(|error| error.exit()), typed)
}

/// The classic program that is meant, and its subcommand. A link has that name itself, and a launcher
/// gives it as the first argument.
fn take_alias(arguments: &mut Vec<OsString>) -> Option<(&'static str, &'static str)> {
    let launched = |(program, _): &(&str, &str)| {
        arguments.get(1).is_some_and(|first| *first == *format!("--program={program}"))
    };
    if let Some(alias) = PROGRAMS.into_iter().find(launched) {
        arguments.remove(1);
        return Some(alias);
    }
    let name = Path::new(arguments.first()?).file_stem()?;
    PROGRAMS.into_iter().find(|(program, _)| name.eq_ignore_ascii_case(program))
}

/// A missing callsign is most often a first run.
fn with_setup_tip(mut error: clap::Error) -> clap::Error {
    let missing = error.get(ContextKind::InvalidArg).map(ToString::to_string).unwrap_or_default();
    if error.kind() == ErrorKind::MissingRequiredArgument && missing.contains("--my-callsign") {
        let tip = "`kissferry setup` saves your callsign and TNC for every later command";
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
    }
    error
}

pub(crate) fn adapt(command: Command) -> Command {
    adapt_flags(command.mut_subcommands(config::offer))
}

fn adapt_flags(command: Command) -> Command {
    command.args_override_self(true).mut_args(adapt_flag).mut_subcommands(adapt_flags)
}

fn adapt_flag(flag: Arg) -> Arg {
    let is_path = flag.get_value_parser().type_id() == TypeId::of::<PathBuf>();
    let flag = if is_path { with_home_directory(flag) } else { flag };
    let Some(long) = flag.get_long() else { return flag };
    let variable = format!("KISSFERRY_{}", long.to_ascii_uppercase().replace('-', "_"));
    let flag = flag.env(variable).hide_env(true);
    if !matches!(flag.get_action(), ArgAction::SetTrue) {
        return flag;
    }
    flag.action(ArgAction::Set)
        .num_args(0..=1)
        .require_equals(true)
        .value_name("BOOL")
        .value_parser(BoolishValueParser::new())
        .default_value("false")
        .default_missing_value("true")
        .hide_default_value(true)
        .hide_possible_values(true)
}

fn with_home_directory(flag: Arg) -> Arg {
    flag.value_parser(PathBufValueParser::new().map(values::at_home))
}

/// Gives the original's single-dash flags their second dash.
fn respell(command: &Command, mut arguments: Vec<OsString>) -> Vec<OsString> {
    let mut with_value = HashSet::new();
    collect_valued(command, &mut with_value);
    let mut rest = arguments.iter_mut().skip(1);
    while let Some(argument) = rest.next() {
        let text = argument.to_string_lossy().into_owned();
        if text == "--" {
            break;
        }
        let Some(name) = text.strip_prefix("--").or(text.strip_prefix('-')) else { continue };
        if !text.starts_with("--") && name.len() > 1 && name.starts_with(char::is_alphabetic) {
            *argument = [OsString::from("-"), argument.clone()].into_iter().collect();
        }
        if with_value.contains(name) {
            rest.next();
        }
    }
    arguments
}

fn collect_valued<'a>(command: &'a Command, names: &mut HashSet<&'a str>) {
    names.extend(
        command
            .get_arguments()
            .filter(|flag| !flag.is_require_equals_set())
            .filter_map(Arg::get_long),
    );
    command.get_subcommands().for_each(|subcommand| collect_valued(subcommand, names));
}

#[cfg(test)]
mod tests {
    use super::*;
    use clap::CommandFactory;

    #[test]
    fn the_flag_definitions_are_consistent() {
        adapt(crate::cli::Cli::command()).debug_assert();
    }

    #[test]
    fn a_link_or_a_launcher_names_the_classic_program() {
        for (typed, subcommand, left) in [
            ("bin/sender x", Some("send"), 2),
            ("Receiver.exe", Some("receive"), 1),
            ("kissferry --program=fileserver x", Some("serve"), 2),
            ("kissferry sender", None, 2),
        ] {
            let mut arguments = typed.split(' ').map(OsString::from).collect();
            assert_eq!(
                (take_alias(&mut arguments).map(|(_, it)| it), arguments.len()),
                (subcommand, left)
            );
        }
    }

    #[test]
    fn only_flags_gain_a_dash() {
        let typed = "kissferry send -debug -port=1 -file-name -odd -h - -5 -- -file".split(' ');
        let respelt =
            respell(&adapt(crate::cli::Cli::command()), typed.map(OsString::from).collect());
        assert_eq!(
            respelt.join(" ".as_ref()),
            "kissferry send --debug --port=1 --file-name -odd -h - -5 -- -file"
        );
    }
}
