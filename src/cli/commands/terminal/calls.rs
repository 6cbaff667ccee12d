//! Calling, answering and disconnecting, and showing what the streams receive.

use super::{
    Terminal,
    screen::Output,
    settings::{Greeting, Interface, Mode, Route},
    streams::{Change, Line, letter},
};
use crate::{
    Station,
    actors::now,
    codec::text::Printable,
    connected::{Call, Options},
};
use anyhow::{Context, Result, anyhow, ensure};
use std::{fmt::Display, io, time::Duration};

impl Terminal {
    pub fn connect(&mut self, route: &str) -> Result<()> {
        if route.is_empty() {
            let state = self.stream().describe();
            self.say(format_args!("Link state is: {state}"));
            return Ok(());
        }
        let Route(to, via) = Route::parse(route)?;
        let mycall = self.settings.mycall()?;
        ensure!(
            self.stream().session.is_none(),
            "this stream is in use; STREAM changes to another"
        );
        ensure!(self.current < self.settings.maxusers.0.into(), "this stream is beyond MAXUSERS");
        ensure!(to != mycall || !via.is_empty(), "{to} is your own callsign");
        let options = Options { via, ..self.settings.options() };
        let port = self.port()?;
        let connection = Station::new(port.link.clone(), mycall).dial(to, &options)?;
        let port = port.name.clone();
        self.show_stream(self.current, true);
        self.stream().attach(connection, port).was_dialled = true;
        self.stream().is_ours = true;
        Ok(())
    }

    pub fn answer(&mut self, port: String, call: Call) {
        let users = self
            .streams
            .iter()
            .filter(|it| it.session.is_some() && it.port.as_ref() == Some(&port));
        let welcome =
            self.settings.conok && !self.leaving && users.count() < self.settings.users.0.into();
        let free = (0..self.settings.maxusers.0.into())
            .filter(|&index: &usize| self.streams[index].session.is_none());
        let best =
            free.min_by_key(|&index| (index != self.current, !self.streams[index].held.is_empty()));
        let index = match best {
            Some(index) if welcome => index,
            _ => return self.turn_away(call),
        };
        // Our own call to that station has crossed this one, and stands in for it.
        let Ok(connection) = call.accept() else { return };
        self.show_stream(index, true);
        let session = self.streams[index].attach(connection, port);
        if self.settings.cmsg != Greeting::Off && !self.settings.ctext.is_empty() {
            session.outbox.extend_from_slice(format!("{}\r", self.settings.ctext).as_bytes());
        }
        session.closing = self.settings.cmsg == Greeting::ThenDisconnect;
    }

    /// A caller tries each version in turn, and repeats itself if our refusal is lost. That is one request.
    fn turn_away(&mut self, call: Call) {
        const SAME_REQUEST: Duration = Duration::from_secs(20);
        const MAX_REMEMBERED: usize = 32;
        let is_repeat = self
            .refused
            .iter()
            .any(|&(caller, at)| caller == call.peer() && now() - at < SAME_REQUEST);
        self.refused.push_front((call.peer(), now()));
        self.refused.truncate(MAX_REMEMBERED);
        if !is_repeat && self.settings.intface != Interface::Bbs {
            self.say(format_args!(
                "*** connect request: {}",
                Route(call.peer(), call.via().clone())
            ));
        }
    }

    pub fn disconnect(&mut self, rest: &str) -> Result<()> {
        ensure!(rest.is_empty(), "it takes no value");
        let session = self.stream().session.as_mut().context("this stream is not connected")?;
        if std::mem::replace(&mut session.closing, true) || !session.up {
            session.control.abort();
        }
        Ok(())
    }

    /// Returns whether any stream is still connected.
    pub fn disconnect_all(&mut self) -> bool {
        let mut any = false;
        for session in self.streams.iter_mut().filter_map(|stream| stream.session.as_mut()) {
            if !std::mem::replace(&mut session.closing, true) && !session.up {
                session.control.abort();
            }
            any = true;
        }
        any
    }

    pub fn abort_all(&mut self) {
        for session in self.streams.iter().filter_map(|stream| stream.session.as_ref()) {
            session.control.abort();
        }
    }

    pub fn note(&mut self, index: usize, change: Change) {
        let Some(session) = &self.streams[index].session else { return };
        let route = session.route();
        let lost = session.unacknowledged();
        let follows = index == self.current && !self.settings.nomode;
        match change {
            Change::Progress => self.take_offer(index),
            Change::Transfer(step) => self.announce(index, format_args!("YAPP: {step}")),
            Change::Transferred(outcome) => self.end_transfer(index, outcome),
            Change::Connected => {
                if follows && !session.closing {
                    self.mode = self.settings.conmode;
                }
                if self.settings.cbell && !self.is_raw() {
                    self.outputs.push(Output::Data(vec![7]));
                }
                self.announce(index, format_args!("CONNECTED to {route}"));
            }
            Change::Ended(outcome) => {
                self.streams[index].session = None;
                self.show_streams();
                let trouble = match outcome {
                    Err(why) if why.kind() == io::ErrorKind::ConnectionRefused => {
                        Some(format!("{} busy", route.0))
                    }
                    Err(why) if why.kind() != io::ErrorKind::BrokenPipe => Some(why.to_string()),
                    _ => None,
                };
                let lost = (lost > 0).then(|| format!("{lost} bytes were not acknowledged"));
                for trouble in [trouble, lost].into_iter().flatten() {
                    self.announce(index, &trouble);
                    if !self.interactive && self.streams[index].is_ours {
                        self.complain(anyhow!("the connection to {route} failed: {trouble}"));
                    }
                }
                self.announce(index, "DISCONNECTED");
                self.unconnected &= index != self.current;
                // A script's next lines were meant for the other station, not as commands.
                if follows && self.interactive {
                    self.mode = Mode::Command;
                }
            }
        }
    }

    pub fn announce(&mut self, index: usize, news: impl Display) {
        let mark = self.mark(index);
        let stamp = self
            .settings
            .constamp
            .then(|| format!(" [{}]", self.settings.stamp(jiff::Timestamp::now())));
        self.say(format_args!("{mark}*** {news}{}", stamp.unwrap_or_default()));
    }

    /// What goes before a line of this stream.
    fn mark(&mut self, index: usize) -> String {
        if std::mem::replace(&mut self.marked, index) == index && !self.settings.streamev {
            return String::new();
        }
        let peer = match self.streams[index].peer {
            Some(peer) if self.settings.streamca => format!(":{peer}:"),
            _ => String::new(),
        };
        format!("{}{}{peer} ", self.settings.streamsw.0.map_or('|', char::from), letter(index))
    }

    /// Shows the current stream, and before leaving all of them, so that nothing held is lost.
    pub fn show_streams(&mut self) {
        for index in 0..self.streams.len() {
            if index == self.current || self.leaving {
                self.show_stream(index, self.streams[index].session.is_none());
            }
        }
    }

    fn show_stream(&mut self, index: usize, all: bool) {
        if self.is_raw() && index == self.current {
            let bytes = self.streams[index].held.split();
            return self.outputs.extend((!bytes.is_empty()).then(|| Output::Data(bytes.into())));
        }
        while let Some(line) = self.streams[index].next_line(all) {
            self.show_line(index, line);
        }
    }

    /// The editor can only print whole lines. Elsewhere an unfinished one goes on where it stopped.
    fn show_line(&mut self, index: usize, Line { bytes, is_whole }: Line) {
        const TAB_WIDTH: usize = 8;
        let (mut shown, mut column) = match self.open_line.take_if(|(stream, _)| *stream == index) {
            Some((_, column)) => (String::new(), column),
            None => (Printable(self.mark(index)).to_string(), 0),
        };
        for (place, cell) in bytes[..].split(|&byte| byte == b'\t').enumerate() {
            let gap = if place == 0 { 0 } else { TAB_WIDTH - column % TAB_WIDTH };
            let cell = format!("{:gap$}{}", "", Printable(cell));
            column += cell.chars().count();
            shown += &cell;
        }
        if self.is_raw() {
            return self.say(shown);
        }
        self.close_line();
        if is_whole || self.interactive {
            shown.push('\n');
        } else {
            self.open_line = Some((index, column));
        }
        self.outputs.push(Output::Data(shown.into()));
    }
}
