//! Standard error: log lines, and on a terminal the progress bars below them.

use clap::Args;
use indicatif::MultiProgress;
use std::io::{self, IsTerminal, Write};
use tracing::Level;
use tracing_subscriber::{filter::Targets, fmt, prelude::*};

#[derive(Debug, Args)]
#[command(next_help_heading = "Logging")]
pub(super) struct LogFlags {
    /// Log every packet
    #[arg(long)]
    debug: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Console {
    /// Draws nothing unless standard error is a terminal.
    pub bars: MultiProgress,
}

impl Console {
    pub fn start(flags: &LogFlags) -> Self {
        let console = Self { bars: MultiProgress::new() };
        let writer = console.clone();
        let lines = fmt::layer().with_target(false).with_writer(move || writer.clone());
        let lines = match io::stderr().is_terminal() {
            true if !flags.debug => lines.without_time().boxed(),
            true => lines.boxed(),
            false => lines.with_ansi(false).boxed(),
        };
        let level = if flags.debug { Level::DEBUG } else { Level::INFO };
        tracing_subscriber::registry()
            .with(lines)
            .with(Targets::new().with_target("kissferry", level))
            .init();
        console
    }
}

impl Write for Console {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        // A log that no one reads any more is no reason to stop a transfer.
        let _ = self.bars.suspend(|| io::stderr().write_all(line));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes a line of data to standard output. Unlike `println!`, it does not panic on a closed pipe.
pub(super) fn print(line: impl std::fmt::Display) -> io::Result<()> {
    writeln!(io::stdout(), "{line}")
}
