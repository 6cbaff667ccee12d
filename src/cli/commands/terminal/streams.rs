//! A stream: its connection, what waits to go, and what waits to be shown.

use super::settings::Route;
use crate::{
    Callsign,
    actors::{
        connected::{
            Control,
            yapp::{Notice, Step},
        },
        now,
    },
    connected::Connection,
    protocol::connected::State,
};
use bytes::{Buf, BytesMut};
use futures::future::{LocalBoxFuture, MaybeDone};
use std::{
    io,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::mpsc,
};
use tokio_util::sync::CancellationToken;

/// Beyond this, the other station is made to wait.
const MAX_HELD: usize = 64 * 1024;
const MAX_LINE: usize = 4096;
/// How long a line without an end, such as a prompt, waits for the next frame to finish it.
const LINE_PATIENCE: Duration = Duration::from_secs(2);

pub(super) fn letter(index: usize) -> char {
    char::from(b'A' + index as u8)
}

/// The bytes at the end of `text` that the next frame may make a character of.
fn unfinished_character(text: &[u8]) -> usize {
    let tail = text.utf8_chunks().last().map_or(&[][..], |chunk| chunk.invalid());
    if str::from_utf8(tail).is_err_and(|error| error.error_len().is_none()) {
        tail.len()
    } else {
        0
    }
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
    pub download: Download,
    pub held: BytesMut,
    /// When an unfinished line is shown as it is.
    pub overdue: Option<Instant>,
    /// The latest text that `WAIT FOR` has not matched.
    recent: Vec<u8>,
    after_cr: bool,
}

/// The latest download since we last wrote, or waited for one.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Download {
    #[default]
    None,
    Running,
    Saved,
    Failed,
}

pub(super) struct Session {
    connection: Connection,
    pub control: Control,
    pub outbox: BytesMut,
    pub up: bool,
    /// Disconnect once the outbox is delivered.
    pub closing: bool,
    pub was_dialled: bool,
    /// While there is one, it alone reads the connection.
    pub transfer: Option<Transfer>,
}

pub(super) struct Transfer {
    pub work: MaybeDone<LocalBoxFuture<'static, anyhow::Result<()>>>,
    pub notices: mpsc::UnboundedReceiver<Notice>,
    pub cancel: CancellationToken,
}

/// Received text, without its line end.
pub(super) struct Line {
    pub bytes: BytesMut,
    pub is_whole: bool,
}

pub(super) enum Change {
    Connected,
    /// Some data came, or the outbox emptied.
    Progress,
    Transfer(Step),
    Transferred(anyhow::Result<()>),
    Ended(io::Result<()>),
}

impl Session {
    pub fn route(&self) -> Route {
        let standing = self.control.status();
        Route(standing.peer, standing.via)
    }

    pub fn unacknowledged(&self) -> usize {
        self.outbox.len() + self.control.status().pending
    }
}

impl Stream {
    pub fn attach(&mut self, connection: Connection, port: String) -> &mut Session {
        *self = Self { port: Some(port), peer: Some(connection.peer()), ..Self::default() };
        let control = connection.control();
        let outbox = BytesMut::new();
        self.session.insert(Session {
            connection,
            control,
            outbox,
            up: false,
            closing: false,
            was_dialled: false,
            transfer: None,
        })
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
        if let Some(transfer) = &session.transfer
            && session.outbox.is_empty()
        {
            if session.closing {
                transfer.cancel.cancel();
            }
            return self.poll_transfer(context);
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
        self.hold(buffer.filled());
        Poll::Ready(Change::Progress)
    }

    /// Its outcome comes after all that it has told.
    fn poll_transfer(&mut self, context: &mut Context) -> Poll<Change> {
        let Some(Session { transfer: running, closing, connection, .. }) = &mut self.session else {
            return Poll::Pending;
        };
        let Some(Transfer { work, notices, .. }) = running else { return Poll::Pending };
        let _ = Pin::new(&mut *work).poll(context);
        if *closing {
            // Its cancellation has been queued by now, and the answer need not be awaited.
            let _ = Pin::new(connection).poll_shutdown(context);
        }
        Poll::Ready(match notices.try_recv() {
            Ok(Notice::Step(step)) => Change::Transfer(step),
            Ok(Notice::Text(text)) => {
                if self.held.len() < MAX_HELD {
                    self.hold(&text);
                }
                Change::Progress
            }
            Err(_) => {
                let Some(outcome) = Pin::new(work).take_output() else { return Poll::Pending };
                *running = None;
                Change::Transferred(outcome)
            }
        })
    }

    fn hold(&mut self, text: &[u8]) {
        self.held.extend_from_slice(text);
        self.recent.drain(..self.recent.len().saturating_sub(MAX_HELD));
        self.recent.extend_from_slice(text);
        self.overdue = Some(now() + LINE_PATIENCE);
    }

    pub fn transfer(&self) -> Option<&Transfer> {
        self.session.as_ref()?.transfer.as_ref()
    }

    /// The next line held. An unfinished one counts once it is overdue, and with `all`.
    pub fn next_line(&mut self, all: bool) -> Option<Line> {
        if !self.held.is_empty()
            && std::mem::take(&mut self.after_cr)
            && self.held.starts_with(b"\n")
        {
            self.held.advance(1);
        }
        let Some(end) = memchr::memchr2(b'\r', b'\n', &self.held) else {
            self.overdue.take_if(|at| now() >= *at);
            let len = match (all, self.overdue) {
                (true, _) => self.held.len(),
                (false, Some(_)) if self.held.len() <= MAX_LINE => 0,
                (false, _) => self.held.len() - unfinished_character(&self.held),
            };
            return (len > 0).then(|| Line { bytes: self.held.split_to(len), is_whole: false });
        };
        let bytes = self.held.split_to(end);
        self.after_cr = self.held.get_u8() == b'\r';
        Some(Line { bytes, is_whole: true })
    }

    /// Whether `text` has come since the last match.
    pub fn find(&mut self, text: &str) -> bool {
        let at = memchr::memmem::find(&self.recent, text.as_bytes());
        at.map(|at| self.recent.drain(..at + text.len())).is_some()
    }

    pub fn describe(&self) -> String {
        let state = self.session.as_ref().map_or("DISCONNECTED".to_owned(), |session| {
            let standing = session.control.status();
            let state = match standing.state {
                State::Calling => "CALLING",
                State::Connected if !session.closing => "CONNECTED to",
                _ => "DISCONNECTING from",
            };
            let route = session.route();
            let bytes = session.unacknowledged();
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
