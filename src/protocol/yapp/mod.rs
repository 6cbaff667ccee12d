//! YAPP, which carries files over a connection. The link layer repeats what is lost, so each side
//! only follows the other's packets.

mod receiver;
mod sender;
#[cfg(test)]
mod tests;

pub(crate) use receiver::{Demand, Receiver};
pub(crate) use sender::{Output, Sender};

use crate::codec::{
    text::Printable,
    yapp::{Malformed, Packet},
};
use bytes::Bytes;

/// Why the protocol cannot go on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Fault {
    #[error("the other station refused it{}", because(.0))]
    Refused(Bytes),
    #[error("the other station cancelled it{}", because(.0))]
    Cancelled(Bytes),
    #[error("the other station does not keep to YAPP")]
    OutOfTurn,
    #[error("the file is not as long as its header says")]
    WrongSize,
    #[error(transparent)]
    Malformed(#[from] Malformed),
}

fn because(reason: &[u8]) -> String {
    // Some programs send the NUL that ends their string, or a whole buffer that is filled up with them.
    match reason.split(|&byte| byte == 0).next().unwrap_or_default().trim_ascii() {
        [] => String::new(),
        reason => format!(": {}", Printable(reason)),
    }
}

impl Fault {
    /// The fault for a packet that the present state does not expect.
    fn of(packet: Packet) -> Self {
        match packet {
            Packet::Refuse(reason) => Self::Refused(reason),
            Packet::Cancel(reason) => Self::Cancelled(reason),
            _ => Self::OutOfTurn,
        }
    }
}
