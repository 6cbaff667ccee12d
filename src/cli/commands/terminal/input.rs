//! What is typed or piped in, and what it means in each mode.

use super::{Terminal, settings::Mode, streams::Download};
use crate::actors::now;
use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::Buf;
use encoding_rs_io::DecodeReaderBytesBuilder;
use std::{
    io::{self, Read},
    thread,
    time::Instant,
};
use tokio::sync::mpsc;

const CTRL_C: u8 = 3;
const MAX_LINE: usize = 64 * 1024;

pub(super) enum Input {
    Bytes(Vec<u8>),
    /// Ctrl-C at the keyboard.
    Break,
    End,
    Failed(io::Error),
}

/// What input is held back for.
pub(super) struct Wait {
    pub goal: Goal,
    /// When a wait for [`Goal::Time`] is over, and any other has failed.
    pub until: Option<Instant>,
}

pub(super) enum Goal {
    Time,
    Text(String),
    Download,
    Disconnection,
}

/// Reading blocks, so it has a thread of its own.
pub(super) fn read_pipe(typed: mpsc::Sender<Input>) {
    thread::spawn(move || {
        let mut source =
            DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(io::stdin());
        let mut buffer = [0; 4096];
        let last = loop {
            match source.read(&mut buffer) {
                Ok(0) => break Input::End,
                Ok(len) if typed.blocking_send(Input::Bytes(buffer[..len].to_vec())).is_ok() => {}
                Ok(_) => return,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => break Input::Failed(error),
            }
        };
        // The terminal may have finished.
        let _ = typed.blocking_send(last);
    });
}

impl Terminal {
    pub fn take(&mut self, input: Input) {
        match input {
            Input::Bytes(bytes) => self.typed.extend_from_slice(&bytes),
            Input::Break | Input::End if self.leaving => self.abort_all(),
            Input::Break => {
                if self.mode == Mode::Command
                    && let Some(transfer) = self.streams[self.current].transfer()
                {
                    transfer.cancel.cancel();
                }
                self.mode = Mode::Command;
                self.wait = None;
                self.typed.clear();
            }
            Input::End if self.interactive => self.leaving = true,
            Input::End => self.input_ended = true,
            Input::Failed(error) => {
                self.failure = Some(anyhow!(error).context("cannot read the input"));
                self.leaving = true;
            }
        }
    }

    pub fn wants_input(&mut self) -> bool {
        !self.input_ended && !self.is_held_back()
    }

    /// A script goes no faster than its stream.
    fn is_held_back(&mut self) -> bool {
        let session = self.stream().session.as_ref();
        let busy = session.is_some_and(|it| {
            !it.up || it.closing || it.transfer.is_some() || !it.outbox.is_empty()
        });
        self.leaving || self.wait.is_some() || (busy && !self.interactive)
    }

    /// Acts on one piece of input, if any is ready.
    pub fn step(&mut self) -> bool {
        self.try_step().unwrap_or_else(|error| {
            self.complain(error);
            true
        })
    }

    fn try_step(&mut self) -> Result<bool> {
        self.review_wait()?;
        if self.is_held_back() {
            return Ok(false);
        }
        if self.typed.is_empty() {
            self.leaving = self.input_ended;
            return Ok(self.leaving);
        }
        if self.mode == Mode::Transparent {
            let bytes = self.typed.split();
            return self.send(&bytes).map(|()| true);
        }
        let (line, end) = match self.line_end() {
            Some(at) => (self.typed.split_to(at), self.typed.get_u8()),
            None if self.input_ended => (self.typed.split(), b'\n'),
            None if self.typed.len() > MAX_LINE => {
                self.typed.clear();
                bail!("a line is over 64 KiB; TRANS sends data without lines")
            }
            None => return Ok(false),
        };
        if end != CTRL_C || !line.is_empty() {
            self.line(line.strip_suffix(b"\r").unwrap_or(&line))?;
        }
        if end == CTRL_C {
            self.mode = Mode::Command;
        }
        Ok(true)
    }

    /// The typed bytes that count, with their places, and whether PASS has made each plain text.
    fn unescaped<'a>(&self, typed: &'a [u8]) -> impl Iterator<Item = (usize, u8, bool)> + use<'a> {
        let pass = if self.mode == Mode::Converse { self.settings.pass.0 } else { None };
        let switch = self.settings.streamsw.0;
        let is_special = move |&(_, byte): &(usize, u8)| {
            byte.is_ascii_control() || [pass, switch].contains(&Some(byte))
        };
        let mut bytes = typed.iter().copied().enumerate().peekable();
        std::iter::from_fn(move || {
            let (place, byte) = bytes.next()?;
            let passed = bytes.next_if(|next| Some(byte) == pass && is_special(next));
            Some(passed.map_or((place, byte, false), |(place, byte)| (place, byte, true)))
        })
    }

    fn line_end(&self) -> Option<usize> {
        let end = self
            .unescaped(&self.typed)
            .find(|&(_, byte, is_passed)| !is_passed && [b'\n', CTRL_C].contains(&byte));
        end.map(|(place, ..)| place)
    }

    fn review_wait(&mut self) -> Result<()> {
        let Some(mut wait) = self.wait.take() else { return Ok(()) };
        let stream = self.stream();
        let is_late = wait.until.is_some_and(|at| now() >= at);
        let has_ended = stream.session.is_none() && stream.peer.is_some();
        let awaited = match &wait.goal {
            Goal::Time if is_late => return Ok(()),
            Goal::Disconnection if stream.session.is_none() => return Ok(()),
            Goal::Download if matches!(stream.download, Download::Saved | Download::Failed) => {
                ensure!(
                    std::mem::take(&mut stream.download) == Download::Saved,
                    "the file has not arrived"
                );
                return Ok(());
            }
            Goal::Text(text) if stream.find(text) => {
                // What was waited for is shown before whatever answers it.
                stream.overdue = None;
                self.show_streams();
                return Ok(());
            }
            Goal::Download if stream.download == Download::Running => {
                wait.until = None;
                None
            }
            Goal::Download => Some("a file".to_owned()),
            Goal::Text(text) => Some(format!("{text:?}")),
            Goal::Time | Goal::Disconnection => None,
        };
        if let Some(awaited) = awaited {
            ensure!(!has_ended, "disconnected before {awaited} arrived");
            ensure!(!is_late, "the time ran out before {awaited} arrived");
        }
        self.wait = Some(wait);
        Ok(())
    }

    fn line(&mut self, mut line: &[u8]) -> Result<()> {
        if let Some(switch) = self.settings.streamsw.0
            && let Some(rest) = line.strip_prefix(&[switch])
        {
            match rest {
                [doubled, ..] if *doubled == switch => line = rest,
                _ => match self.switch(rest)? {
                    Some([]) => return Ok(()),
                    after => line = after.unwrap_or(line),
                },
            }
        }
        if self.mode == Mode::Command {
            return self.command(str::from_utf8(line).context("a command must be UTF-8 text")?);
        }
        let text =
            self.unescaped(line).map(|(_, byte, _)| byte).chain(self.settings.cr.then_some(b'\r'));
        self.send(&text.collect::<Vec<_>>())
    }

    /// Follows `b` or `2b`, and returns what comes after it.
    fn switch<'a>(&mut self, text: &'a [u8]) -> Result<Option<&'a [u8]>> {
        let (port, letter, rest) = match text {
            [digit @ b'1'..=b'9', letter, rest @ ..] => (Some(digit - b'1'), letter, rest),
            [letter, rest @ ..] => (None, letter, rest),
            [] => return Ok(None),
        };
        if !letter.is_ascii_alphabetic() {
            return Ok(None);
        }
        self.choose_stream(&char::from(*letter).to_string())?;
        if let Some(place) = port {
            let name = self.ports.iter().nth(place.into()).map(|port| port.name.clone());
            self.choose_port(&name.context("there is no such port; PORT lists them")?)?;
        }
        Ok(Some(rest))
    }

    fn send(&mut self, bytes: &[u8]) -> Result<()> {
        if let Some(session) = &mut self.stream().session {
            ensure!(!session.closing, "not sent: this stream is disconnecting");
            ensure!(session.transfer.is_none(), "not sent: a file is being transferred");
            session.outbox.extend_from_slice(bytes);
            self.stream().is_ours = true;
            self.stream().download = Download::None;
            return Ok(());
        }
        ensure!(self.unconnected, "not sent: this stream is not connected");
        let link = self.port()?.link.clone();
        let mut frames = bytes.chunks(self.settings.options().paclen.into());
        frames.try_for_each(|info| self.send_unproto(&link, None, info))
    }
}
