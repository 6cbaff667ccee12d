//! The handle of one connection.

use super::actor::{Inner, Shared};
use crate::{
    actors::now,
    codec::ax25::{Via, callsign::Callsign},
    protocol::connected::{ConnectionError, Machine, Options, State, Version},
};
use std::{
    future::poll_fn,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Instant,
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const READER: usize = 0;
const WRITER: usize = 1;

/// A stream of bytes to and from one other station: in order, once each, or an error.
///
/// Reading ends when either station disconnects, and fails if the link is lost. Flushing waits until
/// everything written is acknowledged. Shutting down flushes and disconnects; AX.25 has no half-closed
/// state, so that ends reading too. Dropping it does the same in the background.
#[derive(Debug)]
pub struct Connection(Control);

/// Watches and steers a connection while something else reads and writes it.
#[derive(Clone, Debug)]
pub(crate) struct Control(Arc<Shared>);

/// A snapshot of a connection's state.
#[derive(Clone, Debug)]
pub(crate) struct ConnectionStatus {
    pub state: State,
    pub version: Version,
    pub peer: Callsign,
    pub via: Via,
    /// The bytes that are not acknowledged yet.
    pub pending: usize,
    pub pending_frames: usize,
    /// The most bytes in a frame of ours.
    pub paclen: usize,
    /// How often what now awaits an answer has been repeated.
    pub repeats: u32,
    /// The other station has asked us to wait, which it may do for ever.
    pub is_peer_busy: bool,
    /// Frames of ours wait for the transmitter, or are on the air for the first time.
    pub is_sending: bool,
    /// It grows when the other station takes a frame, or sends one that cannot be read yet.
    pub advances: u64,
    pub last_heard: Instant,
}

impl ConnectionStatus {
    /// Whether the link layer is at work on our data, and so will deliver it or give up.
    pub fn is_delivering(&self) -> bool {
        self.pending > 0 && !self.is_peer_busy
    }
}

impl Control {
    pub fn status(&self) -> ConnectionStatus {
        self.0.with(|Inner { machine, .. }| ConnectionStatus {
            state: machine.state(),
            version: machine.version(),
            peer: machine.envelope().destination,
            via: machine.envelope().via.clone(),
            pending: machine.pending(),
            pending_frames: machine.pending_frames(),
            paclen: machine.paclen(),
            repeats: machine.repeats(),
            is_peer_busy: machine.is_peer_busy(),
            is_sending: machine.is_sending(now()),
            advances: machine.advances(),
            last_heard: machine.last_heard(),
        })
    }

    /// All options but the version and the path take effect at once.
    pub fn set_options(&self, options: &Options) {
        self.act(|machine| machine.set_options(options));
    }

    /// Disconnects once everything written is acknowledged.
    pub fn close(&self) {
        self.act(Machine::close);
    }

    /// As [`Self::close`] the first time, and otherwise, or while it is calling, as [`Self::abort`].
    pub fn disconnect(&self) {
        self.act(|machine| {
            if machine.is_closing() || machine.state() == State::Calling {
                machine.abort(now())
            } else {
                machine.close()
            }
        });
    }

    /// Disconnects now. Done again, it stops waiting for the other station to agree.
    pub fn abort(&self) {
        self.act(|machine| machine.abort(now()));
    }

    /// Waits for data, and returns how much. It fails with [`ConnectionError::Disconnected`] at the end. Cancel safe.
    pub async fn read(&self, buffer: &mut [u8]) -> Result<usize, ConnectionError> {
        poll_fn(|context| self.poll(READER, context, |machine| read(machine, buffer))).await
    }

    /// Waits for room, and sends `data` in frames that hold nothing else. Cancel safe.
    pub async fn write_apart(&self, data: &[u8]) -> Result<(), ConnectionError> {
        let write = |machine: &mut Machine| match write_error(machine) {
            Some(why) => Some(Err(why)),
            None => machine.has_room().then(|| machine.write_apart(data)).map(Ok),
        };
        poll_fn(|context| self.poll(WRITER, context, write)).await
    }

    /// As [`Self::write_apart`], without waiting. The caller must bound what it writes.
    pub fn queue_apart(&self, data: &[u8]) -> Result<(), ConnectionError> {
        let mut outcome = Ok(());
        self.act(|machine| match write_error(machine) {
            Some(why) => outcome = Err(why),
            None => machine.write_apart(data),
        });
        outcome
    }

    /// Discards the pieces that wait to be sent, except the first, since a part of that may have gone.
    pub fn discard_unsent(&self) {
        self.act(Machine::discard_unsent);
    }

    fn act(&self, action: impl FnOnce(&mut Machine)) {
        self.0.with(|inner| action(&mut inner.machine));
        self.0.work.notify_one();
    }

    /// `None` from `attempt` means that it must wait.
    fn poll<T>(
        &self,
        who: usize,
        context: &Context,
        attempt: impl FnOnce(&mut Machine) -> Option<T>,
    ) -> Poll<T> {
        let outcome = self.0.with(|Inner { machine, wakers }| {
            let outcome = attempt(machine);
            wakers[who] = outcome.is_none().then(|| context.waker().clone());
            outcome
        });
        outcome.inspect(|_| self.0.work.notify_one()).map_or(Poll::Pending, Poll::Ready)
    }
}

/// `None` while there is nothing to read.
fn read(machine: &mut Machine, buffer: &mut [u8]) -> Option<Result<usize, ConnectionError>> {
    match (machine.read(buffer, now()), machine.state()) {
        (len, _) if len > 0 || buffer.is_empty() => Some(Ok(len)),
        (_, State::Closed(why)) => Some(Err(why)),
        _ => None,
    }
}

fn write_error(machine: &Machine) -> Option<ConnectionError> {
    match machine.state() {
        State::Closed(why) => Some(why),
        _ => machine.is_closing().then_some(ConnectionError::Disconnected),
    }
}

impl Connection {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self(Control(shared))
    }

    /// The other station.
    pub fn peer(&self) -> Callsign {
        self.0.status().peer
    }

    /// The version that the two stations have settled on.
    pub fn version(&self) -> Version {
        self.0.status().version
    }

    pub(crate) fn control(&self) -> Control {
        self.0.clone()
    }

    /// Waits for the answer to our call.
    pub(crate) async fn established(&mut self) -> Result<(), ConnectionError> {
        let answered = |machine: &mut Machine| match machine.state() {
            State::Calling => None,
            State::Closed(why) if !machine.was_connected() => Some(Err(why)),
            _ => Some(Ok(())),
        };
        poll_fn(|context| self.0.poll(WRITER, context, answered)).await
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.0.act(|machine| {
            if machine.state() == State::Calling { machine.abort(now()) } else { machine.close() }
        });
    }
}

impl From<ConnectionError> for io::Error {
    fn from(error: ConnectionError) -> Self {
        let kind = match error {
            ConnectionError::Busy => io::ErrorKind::ConnectionRefused,
            ConnectionError::RetriesExceeded => io::ErrorKind::TimedOut,
            ConnectionError::Reset => io::ErrorKind::ConnectionReset,
            ConnectionError::Disconnected => io::ErrorKind::BrokenPipe,
            ConnectionError::AlreadyConnected => io::ErrorKind::AddrInUse,
            ConnectionError::LinkClosed => io::ErrorKind::ConnectionAborted,
        };
        Self::new(kind, error)
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        self.0.poll(READER, context, |machine| read(machine, buffer.initialize_unfilled())).map(
            |read| match read {
                Ok(len) => {
                    buffer.advance(len);
                    Ok(())
                }
                Err(ConnectionError::Disconnected) => Ok(()),
                Err(why) => Err(why.into()),
            },
        )
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.0.poll(WRITER, context, |machine| match write_error(machine) {
            Some(why) => Some(Err(why.into())),
            None => Some(machine.write(data)).filter(|&len| len > 0 || data.is_empty()).map(Ok),
        })
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.0.poll(WRITER, context, |machine| match (machine.pending(), machine.state()) {
            (0, _) => Some(Ok(())),
            (_, State::Closed(why)) => Some(Err(why.into())),
            _ => None,
        })
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        if !self.0.0.with(|inner| inner.machine.is_closing()) {
            self.0.close();
        }
        self.0.poll(WRITER, context, |machine| match (machine.pending(), machine.state()) {
            (0, State::Closed(_)) => Some(Ok(())),
            (_, State::Closed(why)) => Some(Err(why.into())),
            _ => None,
        })
    }
}
