//! The receiving session.

use super::{
    Session,
    announcement::{Announcement, Form},
};

use crate::{
    actors::{
        Offloaded, blocking,
        files::{options::Protocol, signing::PendingChallenge, transfer::TransferError},
        link::Lane,
        now, sleep_until,
    },
    codec::files::{
        classic::{Body, Header},
        fast::{
            Version,
            offer::{Codec, Features, Offer},
        },
        framing::Framing,
        packet::Packet,
        proof::{Proof, Sha256, Subject},
    },
    protocol::{
        Receiving, Stage, classic,
        fast::{self, Inventory},
        negotiation::Agreement,
        retry::Patience,
        terms::BYTE_AT_1200,
    },
    store::{compression::UnpackError, destination::Destination, partial::Partial},
    telemetry::{self, Repeat},
};
use std::{
    io::{self, Write},
    iter,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};
use tracing::warn;

/// For how long a refusal is repeated to a sender that has not heard it, and at what intervals.
const REFUSAL_LINGER: Duration = Duration::from_secs(20);
const REFUSAL_INTERVAL: Duration = Duration::from_secs(3);
/// After this much silence a sender has probably heard the last acknowledgement. The session stays
/// for as long as the sender might ask again, but a program need not wait for that.
const LINGER_AFTER_SILENCE: Duration = Duration::from_secs(30);
/// Waiting for a fast sender costs no air time, so it is done for at least this long.
const LEAST_SILENCE: Duration = Duration::from_secs(60);

pub(super) async fn run(
    session: Session,
    announcement: Announcement,
    destination: Destination,
    max_size: u64,
    slot: Box<dyn Send>,
) {
    let mut job = ReceiveJob {
        session,
        announcement,
        destination,
        max_size,
        slot: Some(slot),
        last_answer: None,
    };
    let received = job.receive().await;
    if let Err(error) = received {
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
    /// The place among the concurrent transfers, which is given up when the file is saved.
    slot: Option<Box<dyn Send>>,
    /// Tells a repeated answer from a new one, for the metrics.
    last_answer: Option<Packet>,
}

impl ReceiveJob {
    async fn receive(&mut self) -> Result<(), TransferError> {
        if !self.announcement.keys.is_empty() {
            self.announcement.identity.sha256 = Some(self.authenticate().await?);
        }
        match self.announcement.form.clone() {
            Form::Classic(header) => self.receive_classic(header, HeaderAck::Due).await,
            Form::Fast(offer, silence) => self.receive_fast(offer, silence).await,
        }
    }

    /// Challenges each announcement, and takes nothing else until one is signed. Returns the signed digest.
    async fn authenticate(&mut self) -> Result<Sha256, TransferError> {
        let Self { session, announcement, .. } = self;
        let unproven = TransferError::Unproven(session.outlet.peer());
        if announcement.packet.is_broadcast() {
            return Err(unproven);
        }
        let mut pending = PendingChallenge::new(session.mailbox.id)?;
        pending.send(&session.outlet).await;
        while let Ok(heard) = tokio::time::timeout_at(
            pending.expires.min(now() + LEAST_SILENCE * 2).into(),
            session.recv(),
        )
        .await
        {
            match heard?.packet {
                Packet::Classic(_, Body::Proof(proof @ Proof { sha256: Some(sha256), .. })) => {
                    let subject = Subject::File {
                        name: &announcement.name,
                        size: announcement.identity.size,
                        sha256,
                    };
                    return pending
                        .is_met(&session.outlet, subject, &proof, &announcement.keys)
                        .then_some(sha256)
                        .ok_or(unproven);
                }
                packet if Announcement::read(&packet, announcement.accepted).is_some() => {
                    // A broadcast under the same nonce must not silence the session.
                    if !packet.is_broadcast() {
                        announcement.packet = packet;
                    }
                    pending.send(&session.outlet).await;
                }
                _ => {}
            }
        }
        Err(unproven)
    }

    fn check_size(&self, packed: u64) -> Result<(), TransferError> {
        let size = self.announcement.identity.size;
        // No compressor adds more than this to data that it cannot shrink.
        match size > self.max_size || packed > size.saturating_add(size / 64 + 1024) {
            true => Err(TransferError::too_large(self.max_size)),
            false => Ok(()),
        }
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
        self.check_size(header.packed_size)?;
        let (destination, identity) = (self.destination.clone(), self.announcement.identity);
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
        let saved_as =
            spool.with(move |spool| destination.deliver(spool.reader()?, codec, identity)).await?;
        drop(spool);
        machine.handle_saved(now());
        self.finish(machine, saved_as).await;
        Ok(())
    }

    async fn receive_fast(&mut self, offer: Offer, silence: Duration) -> Result<(), TransferError> {
        self.session.reporter.protocol = Protocol::Fast;
        self.check_size(offer.packing.len)?;
        self.session.reporter.set_resumable(matches!(self.destination, Destination::File { .. }));
        let layout = offer.layout().ok_or(TransferError::too_large(self.max_size))?;
        let (destination, identity) = (self.destination.clone(), self.announcement.identity);
        let (nonce, codec) = (offer.nonce, offer.packing.codec);
        let version = Version::of(self.session.outlet.framing);
        let agreement =
            Agreement { version, features: offer.features.shared_with(Features::SUPPORTED) };
        let stations = [self.session.outlet.peer(), self.session.outlet.local()];
        let (mut partial, inventory, existing_copy) = blocking(move || {
            let mut inventory = Inventory::new(layout);
            let mut partial = Partial::open(&destination, stations, &offer, layout)?;
            partial.scan(|block, index| inventory.add(block, index).is_some())?;
            io::Result::Ok((partial, inventory, destination.find(identity)))
        })
        .await?;

        self.session.reporter.set_reused(if existing_copy.is_some() {
            1.0
        } else {
            inventory.share()
        });
        let (terms, silence) = (
            self.session.terms(Patience::DEFAULT),
            silence.clamp(LEAST_SILENCE, Patience::MAX_SILENCE),
        );
        let mut machine = fast::Receiver::new(terms, agreement, nonce, silence, inventory, now());
        machine.handle_packet(&self.announcement.packet, now());
        if existing_copy.is_some() {
            blocking(move || partial.discard()).await;
            self.tell_name(&mut machine, existing_copy.as_deref());
            machine.handle_held(now());
            self.finish(machine, existing_copy).await;
            return Ok(());
        }

        let (partial, mut restarted) = (Offloaded::new(partial), false);
        let saved_as = loop {
            self.gather(&mut machine, &partial, |partial, symbols| partial.store(&symbols)).await?;
            if let Stage::Reverted(header) = machine.stage() {
                partial.with(Partial::discard).await;
                self.session.outlet.framing = Framing::Plain;
                return self.receive_classic(Header::clone(header), HeaderAck::Sent).await;
            }
            let destination = self.destination.clone();
            let deliver = move |partial: &mut Partial| {
                let delivered = destination.deliver(partial.reader()?, codec, identity);
                // After a disk error the symbols are still good for another attempt.
                if !matches!(delivered, Err(UnpackError::Io(_))) {
                    partial.discard();
                }
                delivered
            };
            match partial.with(deliver).await {
                Err(UnpackError::Corrupt(flaw)) if !restarted => {
                    restarted = true;
                    warn!("the file from {} is damaged ({flaw}); starting it again", stations[0]);
                    self.session.reporter.set_reused(0.0);
                    machine.restart_after_damage(now());
                }
                delivered => break delivered?,
            }
        };
        drop(partial);
        self.tell_name(&mut machine, saved_as.as_deref());
        machine.handle_saved(now());
        self.finish(machine, saved_as).await;
        Ok(())
    }

    /// Has the sender told what the file is called here, unless that is what it asked for.
    fn tell_name(&self, machine: &mut fast::Receiver, saved_as: Option<&Path>) {
        let asked = self.announcement.title.rsplit('/').next();
        if let Some(name) = saved_as.and_then(|path| path.file_name()?.to_str())
            && Some(name) != asked
        {
            machine.note_renamed(name.to_owned());
        }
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
    async fn finish(&mut self, mut machine: impl Receiving, saved_as: Option<PathBuf>) {
        self.transmit(&mut machine).await;
        self.slot = None;
        // Nothing is left to cancel, and the sender may still need us.
        self.session.reporter.cancel = self.session.outlet.link.stop_token();
        self.session.reporter.succeed(saved_as);
        // A broadcast's session stays only so that the rest of the pass opens no new transfer.
        let linger = if self.announcement.packet.is_broadcast() {
            Duration::ZERO
        } else {
            LINGER_AFTER_SILENCE
        };
        let mut until = Some(now() + linger);
        while *machine.stage() == Stage::Lingering {
            match self.step(&mut machine, until).await {
                Ok(true) => until = until.map(|_| now() + linger),
                Ok(false) => {}
                Err(_) => break,
            }
            if until.take_if(|until| now() >= *until).is_some() {
                self.session.reporter.close();
            }
        }
    }

    async fn transmit(&mut self, machine: &mut impl Receiving) {
        // Frames can seem quicker than they are, so only a slow channel is taken on their word.
        if let Some(byte) = machine.byte_time().filter(|&byte| byte > BYTE_AT_1200) {
            self.session.outlet.link.note_byte_time(byte);
        }
        while let Some(packet) = machine.poll_transmit() {
            self.session.outlet.send(Lane::Control, &packet).await;
            if self.last_answer.replace(packet.clone()) == Some(packet) {
                telemetry::repeat(Repeat::Acknowledgement);
            }
        }
    }

    /// Sends what is due, then waits for a timer or takes every packet that has come.
    /// Waits no later than `latest`. Returns whether a packet arrived.
    async fn step(
        &mut self,
        machine: &mut impl Receiving,
        latest: Option<Instant>,
    ) -> Result<bool, TransferError> {
        // Answers stay in the machine while the duty cycle is spent, where a newer one replaces them.
        let link = self.session.outlet.link.clone();
        let budget_spent = link.is_budget_spent();
        if !budget_spent {
            self.transmit(machine).await;
        }
        let stage = machine.stage().clone();
        let mut next = None;
        tokio::select! {
            biased;
            heard = self.session.recv() => next = Some(heard?),
            () = sleep_until(machine.poll_timeout()) => machine.handle_timeout(link.channel().tick()),
            _ = link.await_budget(Duration::ZERO), if budget_spent => {}
            () = sleep_until(latest) => {}
        }
        let spoken_to = next.is_some();
        while let Some(heard) = next {
            machine.handle_packet(&heard.packet, heard.at);
            // An abort behind these packets must not keep them from being stored.
            next = if *machine.stage() == stage { self.session.try_recv() } else { None };
        }
        Ok(spoken_to)
    }

    /// Reports `error`, and stays for a while to repeat the refusal to a sender that goes on.
    async fn fail(&mut self, error: TransferError) {
        let broadcast = self.announcement.packet.is_broadcast();
        let refusal = if broadcast { None } else { self.session.abort(&error).await };
        let ignoring_pass = broadcast && !matches!(error, TransferError::Incomplete(_));
        self.session.reporter.fail(error);
        // The rest of a refused pass is let go by, rather than refused at each of its offers.
        while ignoring_pass
            && matches!(tokio::time::timeout(LEAST_SILENCE, self.session.recv()).await, Ok(Ok(_)))
        {
        }

        let Some(refusal) = refusal else { return };
        let (mut sent, until) = (now(), now() + REFUSAL_LINGER);
        while let Ok(Ok(heard)) = tokio::time::timeout_at(until.into(), self.session.recv()).await {
            if heard.at - sent >= REFUSAL_INTERVAL {
                sent = heard.at;
                self.session.outlet.send(Lane::Control, &refusal).await;
            }
        }
    }
}
