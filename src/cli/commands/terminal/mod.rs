//! `kissferry terminal`: a TNC-2's command line, in front of any KISS TNC.

mod calls;
mod commands;
mod engine;
#[cfg(any(fuzzing, test))]
pub(crate) mod fuzz;
mod heard;
mod input;
mod keyboard;
mod screen;
mod settings;
mod startup;
mod streams;
mod table;
#[cfg(test)]
mod tests;
mod transfers;

use self::{
    input::Wait,
    screen::Output,
    settings::{Mode, Settings},
    streams::Stream,
};
use super::identity::IdFlag;
use crate::{
    Callsign, Link,
    actors::{connected::radios::Radios, station::heard::HeardList},
    cli::{
        args::{command_line::CommandLine, flags::LinkFlags},
        shell::{
            console::Console,
            exit::{Interrupted, Unreachable},
            signals::{Signal, Signals},
        },
    },
};
use bytes::{Bytes, BytesMut};
use clap::Args;
use startup::Startup;
use std::{
    collections::{BTreeMap, VecDeque},
    io::{self, IsTerminal},
    path::PathBuf,
    time::Instant,
};
use tokio::sync::mpsc;

/// All of the terminal's state. Each of the files here adds the methods for one part of it.
struct Terminal {
    /// A person is typing, rather than a script.
    interactive: bool,
    /// Output goes to a terminal, which control characters could steer.
    on_screen: bool,
    settings: Settings,
    id: IdFlag,
    /// The MYCALL under which the ports identify.
    identified: Option<Callsign>,
    ports: Radios,
    streams: [Stream; 26],
    current: usize,
    /// The stream whose text was shown last.
    marked: usize,
    /// The stream whose line has been shown only in part, and the column at which it goes on.
    open_line: Option<(usize, usize)>,
    /// The callers that were turned away lately, and when.
    refused: VecDeque<(Callsign, Instant)>,
    mode: Mode,
    /// Unconnected text goes to UNPROTO only if it was never meant for a connection.
    unconnected: bool,
    /// By the name of the port.
    heard: BTreeMap<String, HeardList>,
    beacon_at: Option<Instant>,
    /// Input that has not been acted on.
    typed: BytesMut,
    input_ended: bool,
    wait: Option<Wait>,
    leaving: bool,
    /// Why a script has failed.
    failure: Option<anyhow::Error>,
    outputs: Vec<Output>,
    transmits: Vec<(Link, Bytes)>,
}

const EXAMPLES: &str = "\
Examples:
  kissferry terminal --port 8001 --my-callsign N0CALL
  printf 'C W1AW\\nhello\\n' | kissferry terminal --port 8001 --my-callsign N0CALL";

/// Talk to BBSs, nodes and people in connected mode, as on a TNC-2
#[derive(Debug, Args)]
#[command(next_help_heading = None::<&str>, after_help = EXAMPLES)]
pub(crate) struct Flags {
    /// Your callsign, in place of a MYCALL among the start-up commands
    #[arg(long, value_name = "CALL")]
    my_callsign: Option<Callsign>,
    #[command(flatten)]
    id: IdFlag,
    /// Start-up commands [default: the first kissferry-terminal.conf here, at home or beside the program]
    #[arg(long, value_name = "FILE")]
    commands: Option<PathBuf>,
    #[command(flatten)]
    link: LinkFlags,
}

pub(crate) async fn run(flags: Flags, console: Console, given: &CommandLine) -> anyhow::Result<()> {
    let startup = Startup::read(flags.commands)?;
    let endpoint = flags.link.endpoint()?;
    let exporter = flags.link.metrics.bind().await?;
    let on_screen = io::stdout().is_terminal();
    let interactive = on_screen && io::stdin().is_terminal();
    let mut signals = Signals::catch()?;
    #[cfg(unix)]
    let _modes = super::client::prompt::TerminalModes::save();

    let (typed, mut input) = mpsc::channel(16);
    let (output, shown) = mpsc::channel(64);
    let mut terminal = Terminal::new(interactive, on_screen, endpoint.clone());
    // The start-up file is the terminal's own, so it beats the settings for every subcommand.
    let usual_tnc = ["port", "serial_port"].into_iter().any(|field| given.is_usual(field));
    let startup_sets_mycall = given.is_usual("my_callsign") && startup.has("MYCALL");
    let mycall = if startup_sets_mycall { None } else { flags.my_callsign };
    if !startup.has("KISSDEV") || (flags.link.names_a_tnc() && !usual_tnc) {
        let address = endpoint.to_string();
        // At a keyboard, KISSDEV can still put it right.
        let link = if interactive {
            Link::connect_lazily(endpoint)
        } else {
            Link::connect(endpoint.clone())
                .await
                .map_err(|error| Unreachable::new(&endpoint, error))?
        };
        terminal.ports.adopt("tnc", address, link);
    }
    startup.apply(&mut terminal, mycall);
    terminal.id = flags.id;
    if let Some(exporter) = exporter {
        exporter.start(terminal.ports.iter().next().map(|port| port.link.clone()));
    }

    let work = async {
        let screen = if interactive {
            // The sender is weak, since the screen ends when the last one is gone.
            let screen = output.downgrade();
            console.divert(move |line| {
                let line = screen::Output::Data(line.to_vec());
                screen.upgrade().is_some_and(|screen| screen.try_send(line).is_ok())
            });
            keyboard::start(typed.clone(), shown)?
        } else {
            input::read_pipe(typed.clone());
            screen::start_plain(shown)
        };
        let result = terminal.run(&mut input, output).await;
        result.and(screen.await?.map_err(Into::into))?;
        // A person who leaves wants the prompt back, but a script counts on its frames.
        anyhow::ensure!(
            interactive || terminal.ports.finish().await,
            "some frames were not sent, because a TNC was away when they were due"
        );
        Ok(())
    };
    let stopped = async {
        // Between two lines, Ctrl-C is a signal rather than a key.
        while signals.next().await == Signal::Interrupt && interactive {
            signals.carry_on();
            let _ = typed.send(input::Input::Break).await;
        }
    };
    let result = tokio::select! {
        result = work => result,
        () = stopped => Err(Interrupted.into()),
    };
    tokio::select! {
        () = terminal.ports.close() => result,
        _ = signals.next() => Err(Interrupted.into()),
    }
}
