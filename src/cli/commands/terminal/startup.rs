//! The commands that are carried out before any are typed.

use super::{Terminal, commands::split, table::Command};
use crate::{
    Callsign,
    cli::{args::typed, shell::exit::Usage},
    store::path::TERMINAL_COMMANDS_NAME,
};
use std::{env, fs::File, io, path::PathBuf};
use tracing::{info, warn};

#[derive(Default)]
pub(super) struct Startup {
    path: PathBuf,
    lines: Vec<String>,
}

impl Startup {
    pub fn read(given: Option<PathBuf>) -> Result<Self, Usage> {
        let program = env::current_exe().ok().and_then(|path| Some(path.parent()?.to_owned()));
        let places = [Some(PathBuf::new()), env::home_dir(), program].into_iter().flatten();
        let found =
            || places.map(|place| place.join(TERMINAL_COMMANDS_NAME)).find(|path| path.exists());
        let Some(path) = given.or_else(found) else { return Ok(Self::default()) };
        match File::open(&path)
            .and_then(|file| typed::commented_lines(file).collect::<io::Result<_>>())
        {
            Ok(lines) => {
                info!("read the start-up commands in {}", path.display());
                Ok(Self { path, lines })
            }
            Err(error) => Err(Usage(format!("cannot read {}: {error}", path.display()))),
        }
    }

    pub fn has(&self, command: &str) -> bool {
        let commands = self.lines.iter().filter_map(|line| Command::find(split(line).0));
        commands.map(Command::name).any(|name| name == command)
    }

    /// A line that fails is only warned of, so that another terminal's file loads.
    pub fn apply(&self, terminal: &mut Terminal, mycall: Option<Callsign>) {
        for (line, number) in self.lines.iter().zip(1..) {
            terminal.settings.mycall = mycall.or(terminal.settings.mycall);
            if let Err(error) = terminal.command(line) {
                warn!("{} line {number} is skipped: {error:#}", self.path.display());
            }
        }
        terminal.settings.mycall = mycall.or(terminal.settings.mycall);
        terminal.apply_settings();
        terminal.outputs.clear();
        if terminal.interactive {
            terminal.say("HELP lists the commands. Ctrl-C returns to cmd: and Ctrl-D leaves.");
        }
    }
}
