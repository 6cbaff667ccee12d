//! The side that receives files, one after another.

use super::Fault;
use crate::codec::yapp::{Header, Packet};
use bytes::Bytes;

/// What a packet calls for.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Demand {
    Nothing,
    Answer(Packet),
    /// Answer with [`Receiver::accept`], or refuse.
    Decide(Header),
    Append(Bytes),
    /// Save the file, and only then answer with [`Packet::FileTaken`].
    Save,
    /// Answer with [`Packet::TransferEnded`], which is the last packet.
    End,
}

#[derive(Clone, Copy, Debug, Default)]
enum State {
    /// No file is under way, and no offer has been answered since the last.
    #[default]
    Idle,
    AwaitingHeader,
    Receiving {
        left: u64,
        checksums: bool,
    },
}

#[derive(Debug, Default)]
pub(crate) struct Receiver(State);

impl Receiver {
    pub fn expects_checksums(&self) -> bool {
        matches!(self.0, State::Receiving { checksums: true, .. })
    }

    pub fn handle(&mut self, packet: Packet) -> Result<Demand, Fault> {
        use State::*;
        Ok(match (&mut self.0, packet) {
            (Idle, Packet::SendInit) => {
                self.0 = AwaitingHeader;
                Demand::Answer(Packet::Ready)
            }
            // FBB repeats its offer every 20 s, and aborts at a second answer. The link will deliver our first.
            (AwaitingHeader, Packet::SendInit) => Demand::Nothing,
            (Idle | AwaitingHeader, Packet::Header(header)) => Demand::Decide(header),
            (Idle | AwaitingHeader, Packet::EndOfTransfer) => Demand::End,
            (Idle | AwaitingHeader, Packet::Text(_)) => Demand::Nothing,
            (Receiving { left, .. }, Packet::Data { data, .. }) => {
                *left = left.checked_sub(data.len() as u64).ok_or(Fault::WrongSize)?;
                Demand::Append(data)
            }
            (Receiving { left: 0, .. }, Packet::EndOfFile) => {
                self.0 = Idle;
                Demand::Save
            }
            (Receiving { .. }, Packet::EndOfFile) => return Err(Fault::WrongSize),
            (_, packet) => return Err(Fault::of(packet)),
        })
    }

    /// Asks for the file from byte `from` on. Only a sender that dates its files supports checksums.
    pub fn accept(&mut self, header: &Header, from: u64) -> Packet {
        let checksums = header.modified.is_some();
        self.0 = State::Receiving { left: header.size.saturating_sub(from), checksums };
        if from == 0 { Packet::Accept { checksums } } else { Packet::Resume { from, checksums } }
    }
}
