//! The transfers that follow a command, and so belong to a server or its client.
//!
//! A plain receiver may run beside either, under the same callsign. If it answered too, the sender could take the
//! receiver's acknowledgement as proof of a file that the server never got.

use crate::{
    actors::station::routes::Heard,
    codec::{
        ax25::callsign::Callsign,
        files::{
            classic::Body, command::Command, fast::offer::Features, file_id::FileId,
            framing::Framing, packet::Packet,
        },
    },
};
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// A transfer has been opened, or given up, within this time of its command. After it the ID may be
/// in use for another.
const MEMORY: Duration = Duration::from_secs(300);
/// More commands than one channel carries in that time.
const MAX_COMMANDS: usize = 1024;

/// The overheard commands and responses that announce a transfer, oldest first.
#[derive(Debug, Default)]
pub(super) struct Solicited(VecDeque<Announced>);

#[derive(Debug)]
struct Announced {
    sender: Callsign,
    id: FileId,
    at: Instant,
}

impl Solicited {
    /// Notes a packet after which its sender will open a transfer.
    pub fn note(&mut self, heard: &Heard) {
        let Packet::Classic(id, body) = &heard.packet else { return };
        let announces = match body {
            Body::Command(line) => matches!(Command::parse(line), Ok(Command::Put(_))),
            Body::Response { success, message } => {
                *success && ["LIST", "GET"].iter().any(|verb| message.starts_with(verb))
            }
            _ => false,
        };
        if announces {
            self.0.drain(..self.0.len().saturating_sub(MAX_COMMANDS - 1));
            self.0.push_back(Announced { sender: heard.envelope.source, id: *id, at: heard.at });
        }
    }

    /// Whether the transfer that `opening` opens follows a command. An offer of version 2 says so itself; any other
    /// opening is matched with what was overheard.
    pub fn contains(&self, opening: &Heard, id: FileId) -> bool {
        if opening.framing == Framing::Checked
            && let Some(offer) = opening.packet.offer()
        {
            return offer.features.has(Features::SOLICITED);
        }
        let sender = opening.envelope.source;
        self.0.iter().any(|it| it.sender == sender && it.id == id && opening.at - it.at < MEMORY)
    }
}
