//! Which flags were typed, as opposed to coming from a variable or a file.

use clap::{Args, Command, parser::ValueSource};
use std::{collections::HashSet, ffi::OsString};

/// The flags on the command line itself. Variables and files serve many commands, so only these
/// are a mistake where they do not apply.
pub(crate) struct CommandLine {
    typed: HashSet<String>,
    /// The fields that only the file in the usual place has set.
    pub(super) from_usual_file: HashSet<String>,
}

impl CommandLine {
    pub(super) fn read(command: &Command, arguments: &[OsString]) -> Self {
        // A file may yet supply required flags. Other mistakes are left for the real parse.
        let matches = command.clone().ignore_errors(true).try_get_matches_from(arguments).ok();
        let levels = std::iter::successors(
            matches.as_ref().map(|given| (command, given)),
            |(command, given)| {
                let (name, given) = given.subcommand()?;
                Some((command.find_subcommand(name)?, given))
            },
        );
        let typed = levels.flat_map(|(command, given)| {
            let ids = command.get_arguments().map(|flag| flag.get_id().to_string());
            ids.filter(|id| given.value_source(id) == Some(ValueSource::CommandLine))
        });
        Self { typed: typed.collect(), from_usual_file: HashSet::new() }
    }

    /// Whether it has the flag of this field.
    pub fn has(&self, field: &str) -> bool {
        self.typed.contains(field)
    }

    /// Whether this field was set with no thought of this command, by the file that `setup` writes.
    pub fn is_usual(&self, field: &str) -> bool {
        self.from_usual_file.contains(field)
    }

    /// The name of a flag of `T` that it has.
    pub fn any_of<T: Args>(&self) -> Option<String> {
        let group = T::augment_args(Command::new(""));
        let flag = group.get_arguments().find(|flag| self.has(flag.get_id().as_str()))?;
        flag.get_long().map(str::to_owned)
    }
}
