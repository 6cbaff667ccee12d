//! What is said to a node or a BBS before a transfer, and what it says back.

use crate::{
    actors::connected::{Control, Silence, yapp::YappError},
    cli::shell::console::print,
    codec::{
        text::{Printable, clock},
        yapp::SEND_INIT,
    },
    protocol::connected::ConnectionError,
};
use anyhow::{Context, Result, bail, ensure};
use clap::{ArgMatches, Args, Command, FromArgMatches};
use std::time::Duration;

/// A node has no prompt, so this much silence also means that it is our turn.
const QUIET: Duration = Duration::from_secs(10);
/// More than any greeting. Of longer text, only the end is searched.
const MAX_REMEMBERED: usize = 16 * 1024;
/// A longer line is printed in parts.
const MAX_LINE: usize = 4096;

#[derive(Debug, Args)]
struct ScriptFlags {
    /// Send this line first, at a prompt that ends in > or after 10 s of silence; may be repeated
    #[arg(long, value_name = "LINE")]
    say: Vec<String>,
    /// At this place among the --say lines, wait for this text instead; may be repeated
    #[arg(long, value_name = "TEXT", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    wait_for: Vec<String>,
}

#[derive(Debug)]
enum Step {
    Say(String),
    WaitFor(String),
}

/// The two flags, in the order in which they were given.
#[derive(Debug)]
pub(super) struct Script(Vec<Step>);

impl FromArgMatches for Script {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let ScriptFlags { say, wait_for } = ScriptFlags::from_arg_matches(matches)?;
        let places = |flag| matches.indices_of(flag).into_iter().flatten();
        let waits = places("wait_for").zip(wait_for.into_iter().map(Step::WaitFor));
        let mut steps: Vec<_> =
            places("say").zip(say.into_iter().map(Step::Say)).chain(waits).collect();
        steps.sort_by_key(|&(place, _)| place);
        Ok(Self(steps.into_iter().map(|(_, step)| step).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|script| *self = script)
    }
}

impl Args for Script {
    fn augment_args(command: Command) -> Command {
        ScriptFlags::augment_args(command)
    }

    fn augment_args_for_update(command: Command) -> Command {
        ScriptFlags::augment_args_for_update(command)
    }
}

pub(super) struct Dialogue {
    control: Control,
    patience: Duration,
    /// What has come since our last line, or the last text that was waited for.
    heard: Vec<u8>,
    /// The start of a line that has not been printed.
    line: Vec<u8>,
    is_our_turn: bool,
}

impl Dialogue {
    pub fn new(control: Control, patience: Duration) -> Self {
        Self { control, patience, heard: Vec::new(), line: Vec::new(), is_our_turn: false }
    }

    pub async fn follow(&mut self, Script(steps): &Script) -> Result<()> {
        for step in steps {
            match step {
                Step::Say(line) => self.say(line).await?,
                Step::WaitFor(text) => {
                    self.wait_for(text).await.with_context(|| format!("waiting for {text:?}"))?
                }
            }
        }
        Ok(())
    }

    pub async fn say(&mut self, line: &str) -> Result<()> {
        self.await_turn().await?;
        self.end_line();
        self.heard.clear();
        self.is_our_turn = false;
        Ok(self.control.write_apart(format!("{line}\r").as_bytes()).await?)
    }

    pub async fn await_turn(&mut self) -> Result<()> {
        while !self.is_our_turn && !self.is_at_prompt() && self.listen(QUIET).await? {}
        Ok(())
    }

    async fn wait_for(&mut self, text: &str) -> Result<()> {
        loop {
            if let Some(at) = memchr::memmem::find(&self.heard, text.as_bytes()) {
                self.heard.drain(..at + text.len());
                self.is_our_turn = true;
                return Ok(());
            }
            ensure!(
                self.listen(self.patience).await?,
                "nothing has come for {}",
                clock(self.patience)
            );
        }
    }

    /// Waits for the packet with which a sender starts.
    pub async fn await_offer(&mut self) -> Result<()> {
        while !self.heard.ends_with(&SEND_INIT) {
            let limit = if self.is_at_prompt() { QUIET.min(self.patience) } else { self.patience };
            if !self.listen(limit).await? {
                let mut lines =
                    self.heard.split(|byte| b"\r\n".contains(byte)).map(<[u8]>::trim_ascii);
                match lines.rfind(|line| !line.is_empty() && !line.ends_with(b">")) {
                    Some(line) => {
                        bail!("no file was offered; the other station said: {}", Printable(line))
                    }
                    None => bail!("no file was offered"),
                }
            }
        }
        self.line.truncate(self.line.len().saturating_sub(SEND_INIT.len()));
        self.end_line();
        Ok(())
    }

    fn is_at_prompt(&self) -> bool {
        self.heard.trim_ascii_end().ends_with(b">")
    }

    /// False if nothing has come for `limit`, counted from when all that we said was acknowledged.
    async fn listen(&mut self, limit: Duration) -> Result<bool> {
        let mut buffer = [0; 512];
        let mut silence = Silence::new(self.control.clone());
        let read = loop {
            tokio::select! {
                biased;
                read = self.control.read(&mut buffer) => break read,
                length = silence.measure() => if self.control.status().pending > 0 {
                    ensure!(length < self.patience, YappError::Silence(self.patience));
                } else if length >= limit {
                    return Ok(false);
                },
            }
        };
        let text = match read {
            Ok(len) => &buffer[..len],
            Err(ConnectionError::Disconnected) => bail!("the other station has disconnected"),
            Err(why) => bail!("the connection has ended: {why}"),
        };
        self.heard.drain(..self.heard.len().saturating_sub(MAX_REMEMBERED));
        self.heard.extend_from_slice(text);
        self.show(text);
        Ok(true)
    }

    /// Prints the other station's text, a line at a time.
    pub fn show(&mut self, text: &[u8]) {
        for &byte in text {
            match byte {
                b'\r' | b'\n' => self.end_line(),
                _ => self.line.push(byte),
            }
        }
        if self.line.len() > MAX_LINE {
            self.end_line();
        }
    }

    pub fn end_line(&mut self) {
        if !self.line.is_empty() {
            // The transfer does not depend on anyone reading this.
            let _ = print(Printable(std::mem::take(&mut self.line)));
        }
    }
}
