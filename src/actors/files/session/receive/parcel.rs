//! Receiving a parcel: it is gathered as a file would be, and then handed to its [`Arrival`].

use super::ReceiveJob;
use crate::{
    actors::{
        blocking,
        files::{
            options::Protocol,
            parcel::Arrival,
            transfer::{Receipt, TransferError},
        },
        now,
    },
    codec::files::fast::offer::{Features, Offer},
    protocol::{Failure, Receiving},
    store::{
        batch::intake::Settled,
        compression::{UnpackError, unpack},
        destination::{Destination, Kept},
        partial::Partial,
    },
};
use std::{io::BufRead, sync::Arc, time::Duration};
use tracing::warn;

impl ReceiveJob {
    pub(super) async fn receive_parcel(
        &mut self,
        offer: Offer,
        silence: Duration,
        arrival: Arc<Arrival>,
    ) -> Result<(), TransferError> {
        self.session.reporter.protocol = Protocol::Fast;
        let asked = Arc::clone(&arrival);
        let is_held = blocking(move || asked.is_held()).await?;
        self.check_single(offer.packing.len)?;
        self.session.reporter.set_resumable(matches!(self.destination, Destination::File(_)));
        let (partial, inventory) = self.open_partial(&offer, self.destination.clone()).await?;
        self.session.reporter.set_reused(inventory.share());
        let mut machine = self.fast_receiver(&offer, silence, Features::PARCEL, inventory);
        machine.handle_packet(&self.announcement.packet, now());
        if is_held {
            self.session.reporter.set_held();
            partial.with(Partial::discard).await;
            machine.handle_held(now());
            self.finish(machine, Kept::default()).await;
            return Ok(());
        }

        let (taker, destination) = (Arc::clone(&arrival), self.destination.clone());
        let (codec, identity) = (offer.packing.codec, self.announcement.identity);
        let take = move |packed: &mut dyn BufRead| {
            let mut contents = destination.scratch_unchecked();
            unpack(packed, codec, identity, &mut contents)?;
            let mut settled = Vec::new();
            match taker.take(&mut contents, &mut settled) {
                Err(TransferError::Io(error)) if settled.is_empty() => Err(UnpackError::Io(error)),
                outcome => Ok((settled, outcome)),
            }
        };
        let taken = self.gather_checked(&mut machine, &partial, take).await?;
        let (settled, outcome) = taken.ok_or_else(|| self.session.error(Failure::Silence))?;
        self.report_files(settled).await;
        outcome?;
        machine.handle_saved(now());
        self.conclude(Kept::default()).await;
        if let Err(error) = blocking(move || arrival.finish()).await {
            warn!("cannot note that the message has been recorded: {error}");
        }
        self.linger(machine).await;
        Ok(())
    }

    async fn report_files(&mut self, settled: Vec<Settled>) {
        let is_alone = settled.len() == 1;
        for Settled { name, size, result } in settled {
            let mut outcome = self.session.reporter.outcome_of(size, result);
            if let Ok(Receipt { saved_as: Some(path), note, .. }) = &mut outcome
                && is_alone
            {
                *note = self.read_note(&name, path).await;
            }
            self.session.reporter.note_file(&name, outcome);
        }
    }
}
