//! Standard error: log lines, and on a terminal the progress bars below them.

use super::simulation::Timestamp;
use clap::{Args, ValueEnum};
use indicatif::{MultiProgress, ProgressDrawTarget};
use std::{
    io::{self, IsTerminal, Write},
    sync::{Arc, OnceLock},
};
use tracing::Level;
use tracing_subscriber::{filter::Targets, fmt, prelude::*};

#[derive(Clone, Copy, Debug, Default, PartialEq, ValueEnum)]
enum Format {
    #[default]
    Text,
    Json,
}

#[derive(Debug, Default, Args)]
#[command(next_help_heading = "Logging")]
pub(crate) struct LogFlags {
    /// Log every packet, and each decision with its reason
    #[arg(long)]
    debug: bool,
    /// With json, each line is one object and no progress is drawn
    #[arg(long, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    log_format: Format,
}

type Diversion = Box<dyn Fn(&[u8]) -> bool + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Console {
    /// Draws nothing unless standard error is a terminal and the log is text.
    pub bars: MultiProgress,
    diversion: Arc<OnceLock<Diversion>>,
}

impl Console {
    pub fn start(flags: &LogFlags) -> Self {
        let console = Self { bars: MultiProgress::new(), diversion: Arc::default() };
        let json = flags.log_format == Format::Json;
        if json {
            console.bars.set_draw_target(ProgressDrawTarget::hidden());
        }
        let writer = console.clone();
        let lines = fmt::layer()
            .with_timer(Timestamp)
            .with_target(false)
            .with_writer(move || writer.clone());
        let lines = match io::stderr().is_terminal() {
            _ if json => {
                lines.with_ansi(false).json().flatten_event(true).with_span_list(false).boxed()
            }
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

    /// Offers the lines that are bound for a screen to an editor, which keeps them off the line
    /// being typed. Those that it does not take are written as usual.
    pub fn divert(&self, take: impl Fn(&[u8]) -> bool + Send + Sync + 'static) {
        if io::stderr().is_terminal() {
            self.diversion.get_or_init(|| Box::new(take));
        }
    }
}

impl Write for Console {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if !self.diversion.get().is_some_and(|take| take(line)) {
            // A log that no one reads any more is no reason to stop a transfer.
            let _ = self.bars.suspend(|| io::stderr().write_all(line));
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes a line of data to standard output. Unlike `println!`, it does not panic on a closed pipe.
pub(crate) fn print(line: impl std::fmt::Display) -> io::Result<()> {
    writeln!(io::stdout(), "{line}")
}
