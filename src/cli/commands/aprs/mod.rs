//! `kissferry aprs`: passcodes, weather reports, and packets to and from APRS-IS.

mod listen;
mod send;
mod units;
mod weather;

use crate::{
    aprs::{Address, Login, PacketError, Passcode, Server},
    cli::{
        Logged,
        args::{command_line::CommandLine, values},
        shell::console::print,
    },
};
use clap::{Args, Subcommand};
use std::time::Duration;

/// Send and receive APRS, by radio or through APRS-IS
#[derive(Debug, Args)]
pub(crate) struct Flags {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Print a callsign's APRS-IS passcode
    Passcode {
        /// The callsign; its SSID makes no difference
        #[arg(value_parser = address)]
        call: Address,
    },
    Weather(Box<Logged<weather::Flags>>),
    Send(Box<Logged<send::Flags>>),
    Listen(Logged<listen::Flags>),
}

impl Flags {
    pub fn run(self, typed: &CommandLine) -> anyhow::Result<()> {
        match self.command {
            Command::Passcode { call } => Ok(print(Passcode::of(&call))?),
            Command::Weather(command) => {
                command.run(async |flags, _| weather::run(flags, typed).await)
            }
            Command::Send(command) => command.run(async |flags, _| send::run(flags, typed).await),
            Command::Listen(command) => command.run(listen::run),
        }
    }
}

/// Reads an address as people type it.
fn address(text: &str) -> Result<Address, PacketError> {
    let text = text.trim().to_ascii_uppercase();
    text.strip_suffix("-0").unwrap_or(&text).parse()
}

/// A passcode, or the -1 that stands for none.
#[derive(Clone, Copy, Debug)]
struct Pass(Option<Passcode>);

fn pass(text: &str) -> Result<Pass, PacketError> {
    Ok(Pass(if text == "-1" { None } else { Some(text.parse()?) }))
}

#[derive(Debug, Args)]
#[command(next_help_heading = "APRS-IS")]
struct ServerFlags {
    /// The callsign's passcode; -1 is enough to listen, and for CWOP
    #[arg(long, default_value = "-1", value_parser = pass, allow_negative_numbers = true)]
    passcode: Pass,
    /// Give up on a server that is silent for this long; 0 for never
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = values::seconds)]
    server_timeout: Duration,
}

impl ServerFlags {
    fn apply(&self, server: Server, user: Address) -> (Server, Login) {
        let timeout = values::unless_zero(self.server_timeout).unwrap_or(Duration::MAX);
        (server.timeout(timeout), Login::new(user, self.passcode.0))
    }
}
