//! A stream: its connection, what waits to go, and what waits to be shown.

use super::settings::Route;
use crate::{
    Callsign,
    actors::{connected::Control, now},
    connected::Connection,
    protocol::connected::State,
};
use bytes::{Buf, BytesMut};
use std::{
    io,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Beyond this, the other station is made to wait.
const MAX_HELD: usize = 64 * 1024;
const MAX_LINE: usize = 4096;
/// How long a line without an end, such as a prompt, waits for the next frame to finish it.
const LINE_PATIENCE: Duration = Duration::from_secs(2);

pub(super) fn letter(index: usize) -> char {
    char::from(b'A' + index as u8)
}

#[derive(Default)]
pub(super) struct Stream {
    /// `None` for the first port.
    pub port: Option<String>,
    pub session: Option<Session>,
    /// Who sent what is held.
    pub peer: Option<Callsign>,
    /// We called or wrote, so a script fails with the connection. A caller that fades away does not end it.
    pub is_ours: bool,
    pub held: BytesMut,
    /// When an unfinished line is shown as it is.
    pub overdue: Option<Instant>,
    /// The latest text that `WAIT FOR` has not matched.
    recent: Vec<u8>,
    after_cr: bool,
}

pub(super) struct Session {
    connection: Connection,
    pub control: Control,
    pub outbox: BytesMut,
    pub up: bool,
    /// Disconnect once the outbox is delivered.
    pub closing: bool,
}

pub(super) enum Change {
    Connected,
    /// Some data came, or the outbox emptied.
    Progress,
    Ended(io::Result<()>),
}

impl Session {
    pub fn route(&self) -> Route {
        let standing = self.control.standing();
        Route(standing.peer, standing.via)
    }

    pub fn unacknowledged(&self) -> usize {
        self.outbox.len() + self.control.standing().pending
    }
}

impl Stream {
    pub fn attach(&mut self, connection: Connection, port: String) -> &mut Session {
        *self = Self { port: Some(port), peer: Some(connection.peer()), ..Self::default() };
        let (control, outbox) = (connection.control(), BytesMut::new());
        self.session.insert(Session { connection, control, outbox, up: false, closing: false })
    }

    pub fn poll(&mut self, context: &mut Context) -> Poll<Change> {
        let Some(session) = &mut self.session else { return Poll::Pending };
        if !session.up {
            let answer = ready!(pin!(session.connection.established()).poll(context));
            session.up = answer.is_ok();
            return Poll::Ready(
                answer.map_or_else(|why| Change::Ended(Err(why.into())), |()| Change::Connected),
            );
        }
        // Reading reports why a write fails.
        while !session.outbox.is_empty()
            && let Poll::Ready(Ok(len)) =
                Pin::new(&mut session.connection).poll_write(context, &session.outbox)
        {
            session.outbox.advance(len);
            if session.outbox.is_empty() {
                return Poll::Ready(Change::Progress);
            }
        }
        if session.closing && session.outbox.is_empty() {
            // Reading reports the outcome of this too.
            let _ = Pin::new(&mut session.connection).poll_shutdown(context);
        }
        if self.held.len() >= MAX_HELD {
            return Poll::Pending;
        }
        let mut space = [0; 1024];
        let mut buffer = ReadBuf::new(&mut space);
        let read = ready!(Pin::new(&mut session.connection).poll_read(context, &mut buffer));
        if buffer.filled().is_empty() {
            return Poll::Ready(Change::Ended(read));
        }
        self.held.extend_from_slice(buffer.filled());
        self.recent.drain(..self.recent.len().saturating_sub(MAX_HELD));
        self.recent.extend_from_slice(buffer.filled());
        self.overdue = Some(now() + LINE_PATIENCE);
        Poll::Ready(Change::Progress)
    }

    /// The next line held, without its end. With `all`, an unfinished one counts.
    pub fn next_line(&mut self, all: bool) -> Option<BytesMut> {
        if !self.held.is_empty()
            && std::mem::take(&mut self.after_cr)
            && self.held.starts_with(b"\n")
        {
            self.held.advance(1);
        }
        let Some(end) = memchr::memchr2(b'\r', b'\n', &self.held) else {
            let due =
                all || self.held.len() > MAX_LINE || self.overdue.is_none_or(|at| now() >= at);
            return (due && !self.held.is_empty()).then(|| self.held.split());
        };
        let line = self.held.split_to(end);
        self.after_cr = self.held.get_u8() == b'\r';
        Some(line)
    }

    /// Whether `text` has come since the last match.
    pub fn find(&mut self, text: &str) -> bool {
        let at = memchr::memmem::find(&self.recent, text.as_bytes());
        at.map(|at| self.recent.drain(..at + text.len())).is_some()
    }

    pub fn describe(&self) -> String {
        let state = self.session.as_ref().map_or("DISCONNECTED".to_owned(), |session| {
            let standing = session.control.standing();
            let state = match standing.state {
                State::Calling => "CALLING",
                State::Connected if !session.closing => "CONNECTED to",
                _ => "DISCONNECTING from",
            };
            let (route, bytes) = (session.route(), session.unacknowledged());
            let version = super::settings::Value::show(&standing.version);
            let repeats = standing.repeats;
            format!("{state} {route} ({version}, {bytes} bytes unacknowledged, {repeats} retries)")
        });
        match self.held.len() {
            0 => state,
            held => format!("{state}, {held} bytes held"),
        }
    }
}
