//! Connections: calling, listening, and one actor for each.

mod actor;
mod connection;
mod table;

pub use connection::Connection;
pub(crate) use connection::Control;

use super::{
    link::{Lane, Link},
    now,
    station::Station,
};
use crate::{
    codec::ax25::{Envelope, Via, callsign::Callsign},
    protocol::connected::{ConnectionError, Machine, Options, Version, refusal},
};
use bytes::Bytes;
use table::AddressedFrame;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

impl Station {
    /// Calls another station in connected mode. Dropping the future gives the call up.
    pub async fn connect(
        &self,
        to: Callsign,
        options: &Options,
    ) -> Result<Connection, ConnectionError> {
        let mut connection = self.dial(to, options)?;
        connection.established().await.map(|()| connection)
    }

    /// A connection that is still calling. What is written waits for the answer.
    pub(crate) fn dial(
        &self,
        to: Callsign,
        options: &Options,
    ) -> Result<Connection, ConnectionError> {
        let link = self.link();
        let claim = link
            .connections()
            .claim((self.callsign(), to))
            .ok_or(ConnectionError::AlreadyConnected)?;
        let envelope = Envelope { via: options.via.clone(), ..Envelope::new(self.callsign(), to) };
        let machine = Machine::call(envelope, options.clone(), link.random(), now());
        Ok(Connection::new(actor::start(link, machine, claim)))
    }

    /// Starts listening for calls in connected mode, in place of any earlier listener of this callsign.
    pub fn listen(&self, options: Options) -> Listener {
        let link = self.link().clone();
        Listener {
            frames: link.connections().listen(self.callsign()),
            stop: link.stop_token(),
            link,
            options,
        }
    }
}

/// The calls to one callsign. While it is asked for the next, it also tells stations that
/// believe themselves connected that they are not.
#[derive(Debug)]
pub struct Listener {
    link: Link,
    options: Options,
    frames: mpsc::Receiver<AddressedFrame>,
    stop: CancellationToken,
}

impl Listener {
    /// The next call, or `None` once the link is closed or another listener has taken over. Cancel safe.
    pub async fn next(&mut self) -> Option<Call> {
        loop {
            let (heard, body) = self.stop.run_until_cancelled(self.frames.recv()).await??;
            // It came before the call that it repeats was accepted.
            if self.link.connections().is_in_use((heard.destination, heard.source)) {
                self.link.connections().deliver(heard, body);
                continue;
            }
            let envelope = Envelope {
                via: heard.via.reversed(),
                ..Envelope::new(heard.destination, heard.source)
            };
            let refusal =
                Refusal { link: self.link.clone(), frame: refusal(&envelope, heard.role, &body) };
            // Refusing 2.2 makes the caller try 2.0.
            let spoken = |version: &Version| {
                *version < Version::V2_2 || self.options.version == Version::V2_2
            };
            if let Some(version) = Version::of_call(heard.role, &body).filter(spoken) {
                return Some(Call { envelope, version, options: self.options.clone(), refusal });
            }
        }
    }
}

/// A frame that is sent when it is dropped.
#[derive(Debug)]
struct Refusal {
    link: Link,
    frame: Option<Bytes>,
}

impl Drop for Refusal {
    fn drop(&mut self) {
        if let Some(frame) =
            self.frame.take().filter(|_| tokio::runtime::Handle::try_current().is_ok())
        {
            let link = self.link.clone();
            // A closed link has no one to tell.
            self.link.spawn(async move { drop(link.send_ax25(Lane::Control, frame).await) });
        }
    }
}

/// A station that wants to connect. Dropping it answers that we are busy.
#[derive(Debug)]
pub struct Call {
    envelope: Envelope,
    version: Version,
    options: Options,
    refusal: Refusal,
}

impl Call {
    /// The caller.
    pub fn peer(&self) -> Callsign {
        self.envelope.destination
    }

    /// The digipeaters on the way back to it.
    pub fn via(&self) -> &Via {
        &self.envelope.via
    }

    /// Answers the call. Fails only if we have meanwhile called that station ourselves.
    pub fn accept(self) -> Result<Connection, ConnectionError> {
        let Self { envelope, version, options, mut refusal } = self;
        refusal.frame = None;
        let link = &refusal.link;
        let claim = link
            .connections()
            .claim((envelope.source, envelope.destination))
            .ok_or(ConnectionError::AlreadyConnected)?;
        let machine = Machine::answer(envelope, options, version, link.random(), now());
        Ok(Connection::new(actor::start(link, machine, claim)))
    }
}
