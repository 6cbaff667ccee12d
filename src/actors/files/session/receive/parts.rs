//! Receiving in parts: each part is gathered, given to the [`Intake`], and acknowledged with the intake's answer.

use super::{ReceiveJob, is_plausible};
use crate::{
    actors::{Offloaded, files::transfer::TransferError, lock, now},
    codec::files::{
        fast::{
            layout::Layout,
            offer::{Features, Offer},
        },
        packet::Packet,
        parts::{OldCopy, Part, PartKind},
        proof::Subject,
    },
    protocol::{
        Receiving, Stage,
        fast::{Inventory, PartsReceiver},
    },
    store::{
        batch::{
            intake::{Intake, Settled},
            placement::Rules,
        },
        blob::Identity,
        compression::{UnpackError, unpack},
        destination::{Destination, Kept},
    },
};
use std::{io::BufRead, sync::Arc, time::Duration};

/// One transfer in parts.
struct Parts {
    opening: Offer,
    silence: Duration,
    machine: PartsReceiver,
    intake: Offloaded<Intake>,
    is_batch: bool,
}

/// How the last part has left the transfer.
enum AfterPart {
    Unfinished,
    /// With where a single file was saved.
    Finished(Kept),
}

impl ReceiveJob {
    /// `features` are those that we accept, and `old_copy` is what the sender may be told of our old copy of the file.
    pub(super) async fn receive_parts(
        &mut self,
        opening: Offer,
        silence: Duration,
        features: Features,
        intake: Intake,
        old_copy: Option<OldCopy>,
    ) -> Result<(), TransferError> {
        // The opening's receiver gathers no data. It gets an inventory of one byte, since an empty one would count
        // as complete.
        let placeholder = Inventory::new(Layout::new(1).ok_or(TransferError::too_large(0))?);
        let mut first = self.fast_receiver(&opening, silence, features, placeholder);
        first.describe(old_copy);
        let mut machine = PartsReceiver::new(first, opening.nonce);
        machine.handle_packet(&self.announcement.packet, now());
        self.session.reporter.set_resumable(matches!(self.destination, Destination::File(_)));
        let is_batch = features.has(Features::BATCH);
        let mut parts =
            Parts { opening, silence, machine, intake: Offloaded::new(intake), is_batch };
        loop {
            match parts.machine.stage().clone() {
                Stage::Gathering | Stage::Lingering => {
                    self.step(&mut parts.machine, None).await?;
                }
                Stage::NextPart(packet) => {
                    if let AfterPart::Finished(kept) =
                        self.receive_part(&mut parts, &packet).await?
                    {
                        if !is_batch {
                            parts.machine.close_opening();
                        }
                        self.finish(parts.machine, kept).await;
                        return Ok(());
                    }
                }
                stage => return self.fall_back_to_classic(&stage).await,
            }
        }
    }

    /// Gathers the part that `packet` offers, and has its answer ready.
    async fn receive_part(
        &mut self,
        parts: &mut Parts,
        packet: &Packet,
    ) -> Result<AfterPart, TransferError> {
        let Some((offer, part)) = packet.part_offer().and_then(|offer| Some((offer, offer.part?)))
        else {
            return Err(TransferError::Corrupt("a part has no offer"));
        };
        if part.kind == PartKind::Manifest && parts.intake.with(|intake| intake.is_full()).await {
            return Err(TransferError::Unsuitable("the batch has too many files".into()));
        }
        let (longest, listed, awaited) = parts
            .intake
            .with(move |intake| {
                (intake.max_part_len(part.kind), intake.listed_bytes, intake.awaited_bytes())
            })
            .await;
        if offer.size > longest
            || !is_plausible(offer.packing.len, offer.size)
            || (parts.is_batch && part.kind == PartKind::Offered)
        {
            return Err(TransferError::Unsuitable(
                "a part is larger than the files that were announced".into(),
            ));
        }
        let (stored, kept_at, file_bytes) = match part.kind {
            PartKind::Offered => (&parts.opening, self.destination.clone(), awaited),
            PartKind::Contents if parts.is_batch => {
                (offer, self.batch_destination(), offer.size.min(awaited))
            }
            PartKind::Contents => (offer, self.destination.clone(), awaited),
            // A question is too short to be worth resuming.
            PartKind::Manifest | PartKind::Blocks => {
                (offer, Destination::Consumer(Arc::new(|_| Ok(()))), 0)
            }
        };
        let (partial, inventory) = self.open_partial(stored, kept_at.clone()).await?;
        self.session.reporter.begin_part(listed - awaited..listed - awaited + file_bytes);
        parts.machine.begin_part(
            part.number,
            self.fast_receiver(offer, parts.silence, Features::NONE, inventory),
        );
        parts.machine.handle_packet(packet, now());

        if part.kind == PartKind::Offered {
            let saved = self
                .gather_offered(&mut parts.machine, &partial, parts.opening.packing.codec)
                .await?;
            let Some(kept) = saved else { return Ok(AfterPart::Unfinished) };
            parts.machine.answer(self.name_to_tell(kept.path.as_deref()), now());
            return Ok(AfterPart::Finished(kept));
        }
        let handler = self.handler(offer, part, kept_at, parts.intake.clone());
        let gathered = self.gather_checked(&mut parts.machine, &partial, handler).await;
        // Files that were saved before an error are reported too.
        let after_part = self.report(parts).await;
        let Some(answer) = gathered? else { return Ok(AfterPart::Unfinished) };
        parts.machine.answer(
            answer.ok_or(TransferError::Unproven(self.session.outlet.peer()))?.into(),
            now(),
        );
        Ok(after_part)
    }

    fn batch_destination(&self) -> Destination {
        self.batch.as_ref().map_or_else(|| self.destination.clone(), Rules::destination)
    }

    /// A function that unpacks a part and returns the intake's answer to it, or `None` if the part lacks a valid
    /// signature that it needs.
    fn handler(
        &self,
        offer: &Offer,
        part: Part,
        kept_at: Destination,
        intake: Offloaded<Intake>,
    ) -> impl Fn(&mut dyn BufRead) -> Result<Option<Vec<u8>>, UnpackError> + Clone + Send + use<>
    {
        let codec = offer.packing.codec;
        let identity = Identity { size: offer.size, md5: offer.md5, sha256: None };
        let challenge = self.challenge;
        let keys = self.announcement.keys.clone();
        let stations = [self.session.outlet.peer(), self.session.outlet.local()];
        move |packed| {
            let mut plain = kept_at.scratch_unchecked();
            unpack(packed, codec, identity, &mut plain)?;
            if let Some(challenge) = challenge {
                let sha256 = Identity::of(plain.reader()?, true)?.sha256.unwrap_or_default();
                let subject = Subject::Part { number: part.number, kind: part.kind as u8, sha256 };
                if !part
                    .proof
                    .is_some_and(|proof| challenge.is_signed(stations, subject, &proof, &keys))
                {
                    return Ok(None);
                }
            }
            lock(&intake.0).handle(part.kind, &mut plain).map(Some)
        }
    }

    /// Passes on what has become of the files since the last call.
    async fn report(&mut self, parts: &Parts) -> AfterPart {
        let news = |intake: &mut Intake| {
            (std::mem::take(&mut intake.settled), intake.listed_bytes, intake.is_finished())
        };
        let (settled, listed, is_finished) = parts.intake.with(news).await;
        let reporter = &mut self.session.reporter;
        let mut single = Kept::default();
        reporter.set_size(listed);
        for Settled { name, size, result } in settled {
            match result {
                Ok(kept) if !parts.is_batch => {
                    if kept.held {
                        reporter.set_held();
                    }
                    single = kept;
                }
                result => reporter.note_file(&name, reporter.outcome_of(size, result)),
            }
        }
        if is_finished { AfterPart::Finished(single) } else { AfterPart::Unfinished }
    }
}
