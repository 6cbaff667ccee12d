//! The receiving session.

mod note;
mod parcel;
mod parts;

use super::{
    Session,
    announcement::{AnnouncedProtocol, Announcement},
};
use crate::{
    actors::{
        Offloaded, blocking,
        files::{
            options::Protocol, parcel::Arrival, signing::PendingChallenge, transfer::TransferError,
        },
        now, sleep_until,
        station::activity::Doing,
    },
    codec::files::{
        classic::{Body, HEADER_SEQ, Header},
        fast::{
            Version,
            layout::Placed,
            offer::{Codec, Features, Offer},
        },
        framing::Framing,
        packet::Packet,
        proof::{Proof, Sha256, Subject},
    },
    protocol::{
        Failure, Receiving, Stage, classic,
        fast::{self, Inventory},
        negotiation::Agreement,
        retry::Patience,
    },
    store::{
        batch::{intake::Intake, placement::Rules},
        blob::Blob,
        compression::UnpackError,
        delta::OldFile,
        destination::{Destination, Kept},
        naming::Origin,
        partial::Partial,
        recompress,
    },
    telemetry::{self, Repeat},
};
use bytes::Bytes;
use std::{
    io::{self, BufRead, Write},
    iter,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};
use tokio::time::{timeout, timeout_at};
use tracing::warn;

/// For how long a refusal is repeated to a sender that has not heard it, and at what intervals.
const REFUSAL_LINGER: Duration = Duration::from_secs(20);
const REFUSAL_INTERVAL: Duration = Duration::from_secs(3);
/// After this much silence a sender has probably heard the last acknowledgement. The session stays
/// for as long as the sender might ask again, but a program need not wait for that.
const LINGER_AFTER_SILENCE: Duration = Duration::from_secs(30);
/// A sender asks within two minutes whether overheard data has sufficed, and may then wait for its turn.
const LINGER_UNTIL_ASKED: Duration = Duration::from_secs(180);
/// Waiting for a fast sender costs no air time, so it is done for at least this long.
const LEAST_SILENCE: Duration = Duration::from_secs(60);

pub(super) async fn run(
    session: Session,
    announcement: Announcement,
    destination: Destination,
    max_size: u64,
    batch: Option<Rules>,
    parcel: Option<Arrival>,
    slot: Box<dyn Send + Sync>,
) {
    let mut job = ReceiveJob {
        session,
        announcement,
        destination,
        max_size,
        batch,
        challenge: None,
        slot: Some(slot),
        last_answer: None,
    };
    if let Err(error) = job.receive(parcel).await {
        job.fail(error).await;
    }
}

/// Whether a classic header has been acknowledged already, as it has after a fast attempt.
#[derive(Clone, Copy, PartialEq, Eq)]
enum HeaderAck {
    Due,
    Sent,
}

struct ReceiveJob {
    session: Session,
    announcement: Announcement,
    destination: Destination,
    max_size: u64,
    /// The rules for placing a batch's files, if a batch is taken.
    batch: Option<Rules>,
    /// The challenge that the opening has met, if it had to be signed.
    challenge: Option<PendingChallenge>,
    /// The place among the concurrent transfers, which is given up when the file is saved.
    slot: Option<Box<dyn Send + Sync>>,
    /// Kept so that the metrics can count repeated answers.
    last_answer: Option<Packet>,
}

impl ReceiveJob {
    async fn receive(&mut self, parcel: Option<Arrival>) -> Result<(), TransferError> {
        if !self.announcement.keys.is_empty() {
            self.announcement.identity.sha256 = Some(self.authenticate().await?);
        }
        match self.announcement.form.clone() {
            AnnouncedProtocol::Classic(header) => {
                self.receive_classic(header, HeaderAck::Due).await
            }
            AnnouncedProtocol::Fast(offer, silence) => match parcel {
                Some(arrival) => self.receive_parcel(offer, silence, Arc::new(arrival)).await,
                None => self.receive_fast(offer, silence).await,
            },
        }
    }

    /// Challenges each announcement, and takes nothing else until one is signed. Returns the signed digest.
    async fn authenticate(&mut self) -> Result<Sha256, TransferError> {
        let Self { session, announcement, challenge, .. } = self;
        let unproven = TransferError::Unproven(session.outlet.peer());
        if announcement.packet.is_broadcast() {
            return Err(unproven);
        }
        let pending = challenge.insert(PendingChallenge::new(session.mailbox.id)?);
        pending.send(&session.outlet);
        let expires = pending.expires;
        let deadline = || expires.min(now() + LEAST_SILENCE * 2).into();
        while let Ok(heard) = timeout_at(deadline(), session.recv()).await {
            match heard?.packet {
                Packet::Classic(_, Body::Proof(proof @ Proof { sha256: Some(sha256), .. })) => {
                    let size = announcement.identity.size;
                    let subject = Subject::File { name: &announcement.name, size, sha256 };
                    let is_met =
                        pending.is_met(&session.outlet, subject, &proof, &announcement.keys);
                    return if is_met { Ok(sha256) } else { Err(unproven) };
                }
                packet if Announcement::read(&packet, announcement.accepted).is_some() => {
                    // A broadcast is never answered, so keeping one here would silence the session.
                    if !packet.is_broadcast() {
                        announcement.packet = packet;
                    }
                    pending.send(&session.outlet);
                }
                _ => {}
            }
        }
        Err(unproven)
    }

    /// Whether the announced file may be taken by itself.
    fn check_single(&self, packed: u64) -> Result<(), TransferError> {
        if self.batch.as_ref().is_some_and(Rules::is_required) {
            return Err(TransferError::Unsuitable(
                "a batch needs a path that carries the fast protocol".into(),
            ));
        }
        let size = self.announcement.identity.size;
        if size > self.max_size || !is_plausible(packed, size) {
            return Err(TransferError::too_large(self.max_size));
        }
        Ok(())
    }

    async fn receive_classic(
        &mut self,
        header: Header,
        ack: HeaderAck,
    ) -> Result<(), TransferError> {
        self.session.reporter.protocol = Protocol::Classic;
        self.session.reporter.set_resumable(false);
        if self.announcement.accepted == Protocol::Fast {
            return Err(TransferError::Unsuitable("only the fast protocol is accepted".into()));
        }
        self.check_single(header.packed_size)?;
        let destination = self.destination.clone();
        let identity = self.announcement.identity;
        let codec = if header.compressed { Codec::Zlib } else { Codec::Stored };
        let spool = Offloaded::new(blocking(move || destination.scratch()).await?);
        let terms =
            self.session.terms(Patience::requested(header.timeout_seconds, header.timeout_retries));
        let mut machine = classic::Receiver::new(terms, header, now());
        if ack == HeaderAck::Sent {
            machine.poll_transmit();
        }
        self.gather(&mut machine, &spool, |spool, chunks| spool.write_all(&chunks.concat()))
            .await?;

        let destination = self.destination.clone();
        let origin = self.origin();
        let save = move |spool: &mut Blob| {
            let earlier = destination.find(origin.from, identity);
            let kept = destination.deliver(spool.reader()?, codec, identity, origin)?;
            Ok::<_, UnpackError>(Kept { held: earlier.is_some() && earlier == kept.path, ..kept })
        };
        let kept = spool.with(save).await?;
        drop(spool);
        machine.handle_saved(now());
        self.finish(machine, kept).await;
        Ok(())
    }

    async fn receive_fast(&mut self, offer: Offer, silence: Duration) -> Result<(), TransferError> {
        self.session.reporter.protocol = Protocol::Fast;
        if self.announcement.offers_batch()
            && let Some(rules) = self.batch.clone()
        {
            let features =
                offer.features.shared_with(recompress::features().with(Features::OF_BATCH, true));
            let peer = self.session.outlet.peer();
            let salt = offer.nonce;
            let intake = blocking(move || Intake::batch(peer, features, rules, salt)).await;
            return self.receive_parts(offer, silence, features, intake, None).await;
        }
        self.check_single(offer.packing.len)?;
        self.session.reporter.set_resumable(matches!(self.destination, Destination::File(_)));
        let destination = self.destination.clone();
        let identity = self.announcement.identity;
        let (partial, inventory) = self.open_partial(&offer, destination.clone()).await?;
        let peer = self.session.outlet.peer();
        let (overheard, _) = self.session.mailbox.gather(&offer);
        let offered = self.features_to_consider(&offer, inventory.share(), &overheard);
        let (existing_copy, old) = blocking(move || match destination.find(peer, identity) {
            None if offered.has(Features::DELTA) => (None, OldFile::at(&destination, peer)),
            existing_copy => (existing_copy, None),
        })
        .await;
        let features =
            offered.shared_with(recompress::features().with(Features::DELTA, old.is_some()));
        if existing_copy.is_none() && features.calls_for_parts() {
            let described = old.as_ref().map(|old| old.described);
            let intake = Intake::single(peer, features, self.destination.clone(), identity, old);
            return self.receive_parts(offer, silence, features, intake, described).await;
        }

        self.session.reporter.set_reused(inventory.share());
        let mut machine = self.fast_receiver(&offer, silence, Features::NONE, inventory);
        machine.handle_packet(&self.announcement.packet, now());
        if let Some(path) = existing_copy {
            self.session.reporter.set_held();
            partial.with(Partial::discard).await;
            machine.set_note(self.name_to_tell(Some(&path)));
            machine.handle_held(now());
            self.finish(machine, Kept::held_at(path)).await;
            return Ok(());
        }
        let Some(kept) = self.gather_offered(&mut machine, &partial, offer.packing.codec).await?
        else {
            partial.with(Partial::discard).await;
            return self.fall_back_to_classic(machine.stage()).await;
        };
        drop(partial);
        machine.set_note(self.name_to_tell(kept.path.as_deref()));
        machine.handle_saved(now());
        self.finish(machine, kept).await;
        Ok(())
    }

    /// The offer's features that may be taken up, when `share` of the file is here already, and more `overheard`.
    fn features_to_consider(&self, offer: &Offer, share: f64, overheard: &[Packet]) -> Features {
        /// With more than this share here, an earlier attempt has found the whole file to be the shortest form.
        const WORTH_RESUMING: f64 = 0.1;
        /// With this share overheard, the whole file is on the air for others, and the rest of it costs least.
        const WORTH_JOINING: f64 = 0.5;
        let overheard: usize = overheard.iter().map(|packet| packet.emit().len()).sum();
        let is_under_way =
            share > WORTH_RESUMING || overheard as f64 > offer.packing.len as f64 * WORTH_JOINING;
        if self.session.outlet.framing == Framing::Checked && !is_under_way {
            offer.features
        } else {
            Features::NONE
        }
    }

    /// The symbols of `offer` that an earlier attempt has left, and room for the rest.
    async fn open_partial(
        &self,
        offer: &Offer,
        destination: Destination,
    ) -> Result<(Offloaded<Partial>, Inventory), TransferError> {
        let layout = offer.layout().ok_or(TransferError::too_large(self.max_size))?;
        let stations = [self.session.outlet.peer(), self.session.outlet.local()];
        let offer = offer.clone();
        blocking(move || {
            let mut partial = Partial::open(&destination, stations, &offer, layout)?;
            let mut inventory = Inventory::new(layout);
            partial.scan(|block, index| inventory.add(block, index).is_some())?;
            Ok((Offloaded::new(partial), inventory))
        })
        .await
    }

    /// A receiver for `offer`, with all that has been overheard of it. One that takes parts gathers nothing itself.
    fn fast_receiver(
        &mut self,
        offer: &Offer,
        silence: Duration,
        features: Features,
        inventory: Inventory,
    ) -> fast::Receiver {
        let features = features.with(Features::NET, offer.features.has(Features::NET));
        let agreement = Agreement { version: Version::of(self.session.outlet.framing), features };
        let silence = silence.clamp(LEAST_SILENCE, Patience::MAX_SILENCE);
        let terms = self.session.terms(Patience::DEFAULT);
        let mut receiver =
            fast::Receiver::new(terms, agreement, offer.nonce, silence, inventory, now());
        if !features.calls_for_parts() {
            let (overheard, since) = self.session.mailbox.gather(offer);
            since.into_iter().for_each(|time| self.session.reporter.count_from(time));
            self.session.reporter.count_on_air(overheard.iter().map(Packet::data_len).sum());
            overheard.iter().for_each(|packet| receiver.handle_packet(packet, now()));
        }
        receiver
    }

    fn origin(&self) -> Origin {
        let modified = self.announcement.packet.offer().and_then(|offer| offer.modified);
        Origin { from: self.session.outlet.peer(), modified }
    }

    /// Gathers the announced file and saves it. `None` if the sender has turned to something else.
    async fn gather_offered(
        &mut self,
        machine: &mut impl Receiving<Piece = Placed>,
        partial: &Offloaded<Partial>,
        codec: Codec,
    ) -> Result<Option<Kept>, TransferError> {
        let destination = self.destination.clone();
        let identity = self.announcement.identity;
        let origin = self.origin();
        let save =
            move |packed: &mut dyn BufRead| destination.deliver(packed, codec, identity, origin);
        self.gather_checked(machine, partial, save).await
    }

    /// Gathers symbols, and gives `deliver` the packed bytes. If those prove damaged, it gathers them
    /// once more. `None` if the sender has turned to something else.
    async fn gather_checked<T: Send + 'static>(
        &mut self,
        machine: &mut impl Receiving<Piece = Placed>,
        partial: &Offloaded<Partial>,
        deliver: impl Fn(&mut dyn BufRead) -> Result<T, UnpackError> + Clone + Send + 'static,
    ) -> Result<Option<T>, TransferError> {
        let mut restarted = false;
        loop {
            self.gather(machine, partial, |partial, symbols| partial.store(&symbols)).await?;
            if *machine.stage() != Stage::Complete {
                return Ok(None);
            }
            let deliver = deliver.clone();
            let deliver = move |partial: &mut Partial| {
                let delivered = deliver(&mut partial.reader()?);
                // After a disk error the symbols are still good for another attempt.
                if !matches!(delivered, Err(UnpackError::Io(_))) {
                    partial.discard();
                }
                delivered
            };
            let delivered = partial.with(deliver).await;
            if matches!(delivered, Err(UnpackError::Corrupt(_))) {
                // Nothing tells which symbol was bad, and an overheard one would spoil every later transfer too.
                self.session.mailbox.forget_overheard();
            }
            match delivered {
                Err(UnpackError::Corrupt(flaw)) if !restarted => {
                    restarted = true;
                    let peer = self.session.outlet.peer();
                    warn!("the file from {peer} is damaged ({flaw}); starting it again");
                    self.session.reporter.set_reused(0.0);
                    machine.restart_after_damage(now());
                }
                delivered => return Ok(Some(delivered?)),
            }
        }
    }

    /// Goes on in the classic protocol, as the sender has.
    async fn fall_back_to_classic(&mut self, stage: &Stage) -> Result<(), TransferError> {
        let Stage::Reverted(header) = stage else {
            return Err(self.session.error(Failure::Silence));
        };
        self.session.outlet.framing = Framing::Plain;
        self.session.reporter.end_parts();
        self.receive_classic(Header::clone(header), HeaderAck::Sent).await
    }

    /// What the file is called here, unless that is what its sender asked for.
    fn name_to_tell(&self, saved_as: Option<&Path>) -> Bytes {
        let asked = self.announcement.title.rsplit('/').next();
        let name = saved_as
            .and_then(|path| path.file_name()?.to_str())
            .filter(|&name| Some(name) != asked);
        name.unwrap_or_default().to_owned().into()
    }

    /// Runs `machine` for as long as it gathers, and has each piece stored before it is acknowledged.
    async fn gather<M: Receiving, S: Send + 'static>(
        &mut self,
        machine: &mut M,
        storage: &Offloaded<S>,
        store: fn(&mut S, Vec<M::Piece>) -> io::Result<()>,
    ) -> Result<(), TransferError> {
        loop {
            let pieces: Vec<_> = iter::from_fn(|| machine.poll_piece()).collect();
            if !pieces.is_empty() {
                storage.with(move |storage| store(storage, pieces)).await?;
                self.session.reporter.set_share(machine.progress());
            }
            match machine.stage() {
                Stage::Gathering => drop(self.step(machine, None).await?),
                Stage::Failed(failure) => return Err(self.session.error(failure.clone())),
                _ => return Ok(()),
            }
        }
    }

    /// Acknowledges the saved file, and stays in case that is lost.
    async fn finish(&mut self, machine: impl Receiving, kept: Kept) {
        self.conclude(kept).await;
        self.linger(machine).await;
    }

    /// Ends the transfer for those who follow it, and waits until they have recorded that.
    async fn conclude(&mut self, kept: Kept) {
        self.slot = None;
        // The file is saved, so cancelling the transfer must not stop us from repeating the acknowledgement.
        self.session.reporter.cancel = self.session.outlet.link.stop_token();
        if let Some(path) = &kept.path {
            self.session.reporter.note = self.read_note(&self.announcement.name, path).await;
        }
        self.session.reporter.succeed_with(kept);
        self.session.reporter.witnessed().await;
    }

    async fn linger(&mut self, mut machine: impl Receiving) {
        let mut has_answered = self.transmit(&mut machine);
        // A broadcast's session stays only so that the rest of the pass opens no new transfer.
        let is_broadcast = self.announcement.packet.is_broadcast();
        // A file that was completed by another station's data is not acknowledged until the sender asks.
        let linger = |has_answered| match has_answered {
            _ if is_broadcast => Duration::ZERO,
            true => LINGER_AFTER_SILENCE,
            false => LINGER_UNTIL_ASKED,
        };
        let mut until = Some(now() + linger(has_answered));
        while *machine.stage() == Stage::Lingering {
            match self.step(&mut machine, until).await {
                Ok(true) => {
                    has_answered |= self.transmit(&mut machine);
                    until = until.map(|_| now() + linger(has_answered));
                }
                Ok(false) => {}
                Err(_) => break,
            }
            if until.take_if(|until| now() >= *until).is_some() {
                self.session.reporter.close();
            }
        }
    }

    /// Sends what is due, and returns whether there was anything.
    fn transmit(&mut self, machine: &mut impl Receiving) -> bool {
        let mut packets: Vec<_> = iter::from_fn(|| machine.poll_transmit()).collect();
        // Grants show that the path carries fast packets, so it is only collisions that make headers come again.
        if self.session.reporter.protocol == Protocol::Fast
            && self.session.outlet.link.port().is_member_of(self.session.outlet.peer())
        {
            packets.retain(|packet| !matches!(packet, Packet::Classic(_, Body::Ack(HEADER_SEQ))));
        }
        let has_packets = !packets.is_empty();
        self.session.outlet.answer(self.session.mailbox.id, &packets);
        for packet in packets {
            if self.last_answer.as_ref() == Some(&packet) {
                telemetry::repeat(Repeat::Acknowledgement);
            }
            self.last_answer = Some(packet);
        }
        has_packets
    }

    /// Sends what is due, then waits for a timer or takes every packet that has come.
    /// Waits no later than `latest`. Returns whether a packet arrived.
    async fn step(
        &mut self,
        machine: &mut impl Receiving,
        latest: Option<Instant>,
    ) -> Result<bool, TransferError> {
        self.transmit(machine);
        let stage = machine.stage().clone();
        let port = Arc::clone(self.session.outlet.link.port());
        // A classic sender waits to be asked again, and our timer would wait for a lull that a net never leaves.
        let must_prompt =
            self.session.reporter.protocol == Protocol::Classic && stage == Stage::Gathering;
        let peer = self.session.outlet.peer();
        let mut next = None;
        tokio::select! {
            biased;
            heard = self.session.recv() => next = Some(heard?),
            () = sleep_until(machine.poll_timeout()) => machine.handle_timeout(port.tick()),
            tick = port.invited_by(peer), if must_prompt => if !tick.is_member { machine.handle_timeout(tick) },
            () = sleep_until(latest) => {}
        }
        let has_heard = next.is_some();
        while let Some(heard) = next {
            machine.handle_packet(&heard.packet, heard.at);
            self.session.reporter.set_doing(Doing::Receiving { heard: heard.at });
            self.session.reporter.count_on_air(heard.packet.data_len());
            // An abort behind these packets must not keep them from being stored.
            next = if *machine.stage() == stage { self.session.try_recv() } else { None };
        }
        Ok(has_heard)
    }

    /// Reports `error`, and stays for a while to repeat the refusal to a sender that goes on.
    async fn fail(&mut self, error: TransferError) {
        let broadcast = self.announcement.packet.is_broadcast();
        let refusal = if broadcast { None } else { self.session.abort(&error) };
        let is_refused_broadcast = broadcast && !matches!(error, TransferError::Incomplete(_));
        self.session.reporter.fail(error);
        // Discard the rest of a refused broadcast, or each repeat of its offer would open a new transfer.
        while is_refused_broadcast
            && matches!(timeout(LEAST_SILENCE, self.session.recv()).await, Ok(Ok(_)))
        {}

        let Some(refusal) = refusal else { return };
        let mut sent = now();
        let until = now() + REFUSAL_LINGER;
        while let Ok(Ok(heard)) = timeout_at(until.into(), self.session.recv()).await {
            if heard.at - sent >= REFUSAL_INTERVAL {
                sent = heard.at;
                self.session.outlet.answer(self.session.mailbox.id, [&refusal]);
            }
        }
    }
}

/// Whether `size` bytes can pack into `packed`. No compressor adds more than this to data that it cannot shrink.
fn is_plausible(packed: u64, size: u64) -> bool {
    packed <= size.saturating_add(size / 64 + 1024)
}
