//! The side that sends one file.

use super::Fault;
use crate::codec::yapp::{Header, Packet};
use std::ops::Range;

/// What is to be sent next.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Output {
    Packet(Packet),
    /// A data packet with this part of the file.
    Data {
        part: Range<u64>,
        has_checksum: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    AwaitingReady,
    AwaitingAcceptance,
    Sending { at: u64, has_checksum: bool },
    AwaitingFileTaken,
    AwaitingEnd,
    Ended,
}

#[derive(Debug)]
pub(crate) struct Sender {
    header: Header,
    state: State,
    due: Option<Packet>,
}

impl Sender {
    pub fn new(header: Header) -> Self {
        Self { header, state: State::AwaitingReady, due: Some(Packet::SendInit) }
    }

    /// Whether the receiver has said that it has the whole file.
    pub fn is_delivered(&self) -> bool {
        matches!(self.state, State::AwaitingEnd | State::Ended)
    }

    pub fn has_ended(&self) -> bool {
        self.state == State::Ended
    }

    /// Whether the other station has shown that it speaks YAPP.
    pub fn is_understood(&self) -> bool {
        self.state != State::AwaitingReady
    }

    /// Text is ignored, since a BBS may still be writing its prompt.
    pub fn handle(&mut self, packet: Packet) -> Result<(), Fault> {
        use State::*;
        let mut due = None;
        self.state = match (self.state, packet) {
            (_, Packet::Text(_)) => return Ok(()),
            (AwaitingReady, Packet::Ready) => {
                due = Some(Packet::Header(self.header.clone()));
                AwaitingAcceptance
            }
            (AwaitingAcceptance, Packet::Accept { checksums }) => {
                Sending { at: 0, has_checksum: checksums }
            }
            (AwaitingAcceptance, Packet::Resume { from, checksums })
                if from <= self.header.size =>
            {
                Sending { at: from, has_checksum: checksums }
            }
            (AwaitingFileTaken, Packet::FileTaken) => {
                due = Some(Packet::EndOfTransfer);
                AwaitingEnd
            }
            (AwaitingEnd, Packet::TransferEnded) => Ended,
            (_, packet) => return Err(Fault::of(packet)),
        };
        self.due = due;
        Ok(())
    }

    /// A data packet has up to `data_len` bytes of the file.
    pub fn poll_transmit(&mut self, data_len: usize) -> Option<Output> {
        let State::Sending { at, has_checksum } = self.state else {
            return self.due.take().map(Output::Packet);
        };
        if at == self.header.size {
            self.state = State::AwaitingFileTaken;
            return Some(Output::Packet(Packet::EndOfFile));
        }
        let part = at..self.header.size.min(at.saturating_add(data_len as u64));
        self.state = State::Sending { at: part.end, has_checksum };
        Some(Output::Data { part, has_checksum })
    }
}
