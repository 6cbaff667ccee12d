//! Connections: calling, listening, and one actor for each.

mod actor;
pub(crate) mod agw;
mod connection;
pub(crate) mod radios;
mod silence;
mod table;
pub(crate) mod yapp;

pub use connection::Connection;
pub(crate) use connection::Control;
pub(crate) use silence::Silence;

use super::{link::Link, now, station::Station};
use crate::{
    codec::ax25::{Envelope, Via, callsign::Callsign, xid::Parameters},
    protocol::{
        connected::{ConnectionError, Machine, Options, Version, unconnected},
        transmitter::{AnswerTopic, TopicKind},
    },
};
use bytes::Bytes;
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};
use table::AddressedFrame;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

/// How many stations' XIDs are remembered until their calls. It is more than call at one time.
const MAX_PROPOSALS: usize = 8;
/// A call follows its XID at once, or after a few repeats.
const PROPOSAL_LIFE: Duration = Duration::from_secs(120);

impl Link {
    fn dial(
        &self,
        from: Callsign,
        to: Callsign,
        options: &Options,
    ) -> Result<Connection, ConnectionError> {
        let claim =
            self.connections().claim((from, to)).ok_or(ConnectionError::AlreadyConnected)?;
        let envelope = Envelope { via: options.via.clone(), ..Envelope::new(from, to) };
        let machine = Machine::call(envelope, options.clone(), self.random(), now());
        Ok(Connection::new(actor::start(self, machine, claim)))
    }

    fn listen_for_calls(&self, callsign: Callsign, options: Options) -> Listener {
        let frames = self.connections().listen(callsign);
        let stop = self.stop_token();
        Listener { link: self.clone(), options, frames, stop, proposals: VecDeque::new() }
    }
}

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
        self.link().dial(self.callsign(), to, options)
    }

    /// Starts listening for calls in connected mode, in place of any earlier listener of this callsign.
    pub fn listen(&self, options: Options) -> Listener {
        self.link().listen_for_calls(self.callsign(), options)
    }
}

/// The calls to one callsign. While it is asked for the next, it also answers XID and TEST, and
/// tells stations that believe themselves connected that they are not.
#[derive(Debug)]
pub struct Listener {
    link: Link,
    options: Options,
    frames: mpsc::Receiver<AddressedFrame>,
    stop: CancellationToken,
    /// What stations have said in an XID before calling, the oldest first.
    proposals: VecDeque<Proposal>,
}

#[derive(Debug)]
struct Proposal {
    from: Callsign,
    parameters: Parameters,
    at: Instant,
}

impl Listener {
    /// The next call, or `None` once the link is closed or another listener has taken over. Cancel safe.
    pub async fn next(&mut self) -> Option<Call> {
        loop {
            let (heard, body) = self.stop.run_until_cancelled(self.frames.recv()).await??;
            // The frame was queued here before its station's call was accepted, so it belongs to that connection.
            if self.link.connections().is_in_use((heard.destination, heard.source)) {
                self.link.connections().deliver(heard, body);
                continue;
            }
            let envelope = Envelope {
                via: heard.via.reversed(),
                ..Envelope::new(heard.destination, heard.source)
            };
            let frame = unconnected::answer(&envelope, self.options.version, heard.role, &body);
            // Dropping `reply` sends it. That happens at the end of this iteration, unless a `Call` takes it.
            let reply = Reply::new(&self.link, &envelope, frame);
            if let Some(parameters) = unconnected::proposal(heard.role, &body) {
                self.take_proposal(heard.source);
                self.proposals.drain(..self.proposals.len().saturating_sub(MAX_PROPOSALS - 1));
                self.proposals.push_back(Proposal { from: heard.source, parameters, at: now() });
            }
            // Refusing 2.2 makes the caller try 2.0.
            let spoken = |version: &Version| {
                *version < Version::V2_2 || self.options.version == Version::V2_2
            };
            if let Some(version) = Version::of_call(heard.role, &body).filter(spoken) {
                let options = self.options.clone();
                let proposal = self.take_proposal(heard.source);
                return Some(Call { envelope, version, options, proposal, reply });
            }
        }
    }

    fn take_proposal(&mut self, from: Callsign) -> Option<Parameters> {
        let index = self.proposals.iter().position(|proposal| proposal.from == from)?;
        let proposal = self.proposals.remove(index)?;
        (now() - proposal.at < PROPOSAL_LIFE).then_some(proposal.parameters)
    }
}

/// A frame that is sent when it is dropped.
#[derive(Debug)]
struct Reply {
    link: Link,
    topic: AnswerTopic,
    frame: Option<Bytes>,
}

impl Reply {
    fn new(link: &Link, way: &Envelope, frame: Option<Bytes>) -> Self {
        let topic =
            AnswerTopic { from: way.source, to: way.destination, kind: TopicKind::Connection };
        Self { link: link.clone(), topic, frame }
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        self.link.port().answer(self.topic, self.frame.take());
    }
}

/// A station that wants to connect. Dropping it answers that we are busy.
#[derive(Debug)]
pub struct Call {
    envelope: Envelope,
    version: Version,
    options: Options,
    proposal: Option<Parameters>,
    reply: Reply,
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
        let Self { envelope, version, options, proposal, mut reply } = self;
        reply.frame = None;
        let link = &reply.link;
        let claim = link
            .connections()
            .claim((envelope.source, envelope.destination))
            .ok_or(ConnectionError::AlreadyConnected)?;
        let mut machine = Machine::answer(envelope, options, version, link.random(), now());
        if let Some(proposal) = proposal {
            machine.adopt(proposal);
        }
        Ok(Connection::new(actor::start(link, machine, claim)))
    }
}
