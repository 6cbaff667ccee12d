//! What an inbox asks of the outbox beside it, which keeps the messages that are only passing through.

use crate::{
    actors::files::transfer::TransferError,
    codec::{
        ax25::{Via, callsign::Callsign},
        files::{
            parcel::{Label, MessageId, ReturnReceipt},
            priority::Priority,
        },
    },
    store::{batch::message::Enclosed, blob::Blob, folder::Folder},
};
use std::io;

/// A message as it is offered to this station.
#[derive(Clone, Debug)]
pub(crate) struct Consignment {
    pub label: Label,
    pub id: MessageId,
    /// The station that offers it, and the digipeaters on the way back to that.
    pub from: Callsign,
    pub way_back: Via,
    pub priority: Priority,
    /// The bytes of its contents.
    pub size: u64,
}

pub(crate) trait Depot: Send + Sync {
    /// Whether `station` may leave traffic here, or may owe a receipt. It is then heard whatever the inbox allows.
    fn deals_with(&self, station: Callsign) -> bool;

    /// Where the unfinished transfers of messages are kept.
    fn folder(&self) -> Folder;

    /// Whether it has `message` already. Fails if it would not take it.
    fn consider(&self, message: &Consignment) -> Result<bool, TransferError>;

    /// Takes `message` on. It is safe on the disk when this returns, so this blocks.
    fn store(
        &self,
        message: &Consignment,
        files: &[Enclosed],
        contents: &mut Blob,
    ) -> Result<(), TransferError>;

    /// Notes a receipt, which is safe on the disk when this returns, so this blocks.
    fn handle_receipt(&self, from: Callsign, receipt: &ReturnReceipt) -> io::Result<()>;
}
