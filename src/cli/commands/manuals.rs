//! Shell completions and manual pages, made from the definitions of the flags.

use crate::cli::{
    Cli,
    args::{PROGRAMS, spelling},
    shell::console::{Console, LogFlags},
};
use anyhow::Context;
use clap::{Args, Command, CommandFactory, builder::PossibleValuesParser};
use clap_complete::Shell;
use clap_mangen::Man;
use std::{
    fs,
    io::{self, Write},
    path::{Path, PathBuf},
};

/// Print a script that makes a shell complete subcommands and flags
#[derive(Debug, Args)]
#[command(after_help = "Example:\n  source <(kissferry completions bash)")]
pub(crate) struct Completions {
    /// The shell
    #[arg(ignore_case = true)]
    shell: Shell,
    /// The program to complete, if not kissferry
    #[arg(value_parser = PossibleValuesParser::new(PROGRAMS.map(|(program, _)| program)))]
    program: Option<String>,
}

impl Completions {
    pub fn run(self) -> anyhow::Result<()> {
        Console::start(&LogFlags::default());
        let alias = aliases().find(|alias| Some(alias.get_name()) == self.program.as_deref());
        let mut command = alias.unwrap_or_else(kissferry);
        let name = command.get_name().to_owned();
        // The generator panics if a write fails, so it gets memory to write to.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut command, name, &mut script);
        match io::stdout().write_all(&script) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            written => written.context("cannot write the script"),
        }
    }
}

/// Write the manual pages
#[derive(Debug, Args)]
#[command(after_help = "Example:\n  kissferry man ~/.local/share/man/man1")]
pub(crate) struct Pages {
    /// Where to put them; made if it is missing
    directory: PathBuf,
}

impl Pages {
    pub fn run(self) -> anyhow::Result<()> {
        Console::start(&LogFlags::default());
        let directory = &self.directory;
        let written = fs::create_dir_all(directory).and_then(|()| {
            aliases().chain([kissferry()]).try_for_each(|program| {
                let mut program = program.disable_help_subcommand(true);
                program.build();
                write_pages(&program, directory)
            })
        });
        written.map_err(|error| {
            crate::cli::shell::exit::bad_directory(
                "write the pages to",
                directory,
                "the path",
                error,
            )
        })
    }
}

fn write_pages(command: &Command, directory: &Path) -> io::Result<()> {
    let source = concat!("kissferry ", env!("CARGO_PKG_VERSION"));
    Man::new(command.clone()).source(source).generate_to(directory)?;
    let mut shown = command.get_subcommands().filter(|subcommand| !subcommand.is_hide_set());
    shown.try_for_each(|subcommand| write_pages(subcommand, directory))
}

fn kissferry() -> Command {
    spelling::adapt(Cli::command())
}

fn aliases() -> impl Iterator<Item = Command> {
    let root = kissferry();
    PROGRAMS.into_iter().filter_map(move |(program, subcommand)| {
        let command = root.find_subcommand(subcommand)?.clone();
        Some(command.name(program).version(env!("CARGO_PKG_VERSION")))
    })
}
