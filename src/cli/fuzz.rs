//! The part of the `text` fuzz target that needs the command line's private parts.

pub(crate) use super::commands::terminal::fuzz::command as terminal_command;

use super::{
    Cli,
    args::{config, spelling, typed},
};
use clap::{Command, CommandFactory};
use std::{io, iter, sync::LazyLock};

/// Reads a configuration file for the `nth` subcommand. A mistake names a line that exists.
pub(crate) fn config(nth: usize, file: &[u8]) {
    static ROOT: LazyLock<Command> = LazyLock::new(|| spelling::adapt(Cli::command()));
    let Ok(lines) = typed::commented_lines(file).collect::<io::Result<Vec<_>>>() else { return };
    assert!(lines.iter().all(|line| !line.contains(['\r', '\n', '\0'])));
    let running: Vec<_> = iter::successors(Some(&*ROOT), |command| {
        command.get_subcommands().nth(nth % command.get_subcommands().count().max(1))
    })
    .collect();
    if let Err(mistake) = (config::Reader {
        text: &lines.join("\n"),
        running: &running,
        origin: config::Origin::Named,
    })
    .settings()
    {
        assert!((1..=lines.len()).contains(&mistake.line), "{}", mistake.message);
    }
}
