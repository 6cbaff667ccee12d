//! Calling, answering and disconnecting, and showing what the streams receive.

use super::{
    Terminal,
    screen::Output,
    settings::{Greeting, Mode, Route},
    streams::{Change, letter},
};
use crate::{
    Station,
    codec::text::Printable,
    connected::{Call, Options},
};
use anyhow::{Context, Result, anyhow, ensure};
use std::{fmt::Display, io};

impl Terminal {
    pub fn connect(&mut self, route: &str) -> Result<()> {
        if route.is_empty() {
            let state = self.stream().describe();
            self.say(format_args!("Link state is: {state}"));
            return Ok(());
        }
        let (Route(to, via), mycall) = (Route::parse(route)?, self.settings.mycall()?);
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
        self.stream().attach(connection, port);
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
        let Some(index) = best.filter(|_| welcome) else {
            return self.say(format_args!(
                "*** connect request: {}",
                Route(call.peer(), call.via().clone())
            ));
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
        let (route, lost) = (session.route(), session.unacknowledged());
        let follows = index == self.current && !self.settings.nomode;
        match change {
            Change::Progress => {}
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

    fn announce(&mut self, index: usize, news: impl Display) {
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
        let peer = self.streams[index].peer.filter(|_| self.settings.streamca);
        let peer = peer.map(|peer| format!(":{peer}:")).unwrap_or_default();
        format!("{}{}{peer} ", char::from(self.settings.streamsw.0), letter(index))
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
            let mut text = String::new();
            for (place, cell) in line[..].split(|&byte| byte == b'\t').enumerate() {
                let gap = if place == 0 { 0 } else { 8 - text.chars().count() % 8 };
                text += &format!("{:gap$}{}", "", Printable(cell));
            }
            let mark = self.mark(index);
            self.say(mark + &text);
        }
    }
}
