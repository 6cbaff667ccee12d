//! The actor that runs one transfer: it feeds a state machine, and does its I/O.

mod announcement;
mod driver;
mod group;
mod incoming;
mod keep_alive;
mod payload;
mod receive;
mod send;
mod symbols;

pub(super) use announcement::Announcement;
pub(crate) use group::GroupRole;
pub(super) use incoming::Incoming;
pub(super) use send::{SharedBatch, start};

use super::transfer::{FUTILE, Reporter, TransferError};
use crate::{
    actors::station::{
        outlet::Outlet,
        routes::{Heard, Mailbox},
    },
    codec::files::packet::Packet,
    protocol::{Failure, retry::Patience, terms::Terms},
};
use std::pin::pin;

/// What a session of either direction has.
struct Session {
    outlet: Outlet,
    mailbox: Mailbox,
    reporter: Reporter,
}

impl Session {
    fn terms(&self, patience: Patience) -> Terms {
        self.outlet.terms(self.mailbox.id, patience)
    }

    /// The next packet, unless the transfer is ended from outside first. Cancel safe.
    async fn recv(&mut self) -> Result<Heard, TransferError> {
        loop {
            let heard = self.reporter.cancel.run_until_cancelled(self.mailbox.recv()).await;
            let heard = heard.ok_or(TransferError::Cancelled)?.ok_or(TransferError::Replaced)?;
            if self.outlet.accepts(&heard) {
                return unless_abort(heard);
            }
        }
    }

    /// Runs `work`, and drops it if the transfer is ended from outside first.
    async fn unless_ended<T>(
        &mut self,
        work: impl Future<Output = Result<T, TransferError>>,
    ) -> Result<T, TransferError> {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                biased;
                heard = self.recv() => drop(heard?),
                result = &mut work => return result,
            }
        }
    }

    /// The next packet, if it has come already. An abort is left for [`Self::recv`].
    fn try_recv(&mut self) -> Option<Heard> {
        self.mailbox.try_recv_if(|heard| {
            self.outlet.accepts(heard) && heard.packet.abort_reason().is_none()
        })
    }

    fn error(&self, failure: Failure) -> TransferError {
        match failure {
            Failure::NoAnswer => {
                TransferError::NoAnswer(self.outlet.peer()).unless_garbled(&self.outlet.link)
            }
            Failure::Silence => {
                TransferError::Silence(self.outlet.peer()).unless_garbled(&self.outlet.link)
            }
            Failure::Futile => TransferError::Unsuitable(FUTILE.into()),
            Failure::Malformed(flaw) => TransferError::Corrupt(flaw),
            Failure::Incomplete(percent) => TransferError::Incomplete(percent),
        }
    }

    /// Tells the other station why the transfer ends, so that it does not wait in vain.
    fn abort(&self, error: &TransferError) -> Option<Packet> {
        let packet = Packet::abort(self.mailbox.id, &self.reporter.reason_for_peer(error)?);
        self.outlet.answer(self.mailbox.id, [&packet]);
        Some(packet)
    }
}

pub(crate) fn unless_abort(heard: Heard) -> Result<Heard, TransferError> {
    match heard.packet.abort_reason() {
        Some(reason) => Err(TransferError::Refused(reason.to_owned())),
        None => Ok(heard),
    }
}
