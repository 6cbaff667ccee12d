//! The receiving session.

use super::{Outlet, Session};
use crate::{
    actors::{
        Offloaded, blocking,
        link::Lane,
        now,
        routes::{Heard, Mailbox},
        sleep_until,
        station::Station,
        transfer::{Receipt, Transfer, TransferError},
    },
    codec::{
        callsign::Callsign,
        classic::{Body, Header},
        file_id::FileId,
        packet::Packet,
    },
    protocol::{Receiving, Stage, classic, retry::Patience},
    store::{
        blob::{Blob, Identity},
        compression::{Codec, UnpackError},
        destination::Destination,
    },
};
use bytes::Bytes;
use std::{
    io::{self, Write},
    iter,
    path::PathBuf,
    time::{Duration, Instant},
};

/// For how long a refusal is repeated to a sender that has not heard it, and at what intervals.
const REFUSAL_LINGER: Duration = Duration::from_secs(20);
const REFUSAL_INTERVAL: Duration = Duration::from_secs(3);

/// What a sender says about its file.
#[derive(Clone, Debug)]
pub(in crate::actors) struct Announcement {
    pub name: String,
    pub identity: Identity,
    header: Header,
}

/// A transfer that another station has opened, and that we have yet to answer.
pub(in crate::actors) struct Incoming {
    outlet: Outlet,
    mailbox: Mailbox,
    announcement: Announcement,
}

impl Incoming {
    pub fn new(station: &Station, heard: Heard, mailbox: Mailbox) -> Option<Self> {
        let outlet = Outlet::replying(station, &heard);
        let Packet::Classic(_, Body::Header(header)) = heard.packet else { return None };
        let identity = Identity { size: header.size, md5: header.md5 };
        Some(Self {
            outlet,
            mailbox,
            announcement: Announcement { name: header.name.clone(), identity, header },
        })
    }

    pub fn peer(&self) -> Callsign {
        self.outlet.peer()
    }

    pub fn id(&self) -> FileId {
        self.mailbox.id
    }

    pub fn announcement(&self) -> &Announcement {
        &self.announcement
    }

    /// Starts the session, which holds `slot` until it ends.
    pub fn accept(
        self,
        destination: Destination,
        max_size: u64,
        slot: impl Send + 'static,
    ) -> Transfer {
        let Self { outlet, mailbox, announcement } = self;
        let link = outlet.link.clone();
        let (transfer, reporter) =
            Transfer::new(outlet.peer(), &announcement.name, link.stop_token());
        reporter.set_size(announcement.identity.size);
        let mut job = Job {
            session: Session { outlet, mailbox, reporter },
            announcement,
            destination,
            began: now(),
        };
        link.spawn(async move {
            if let Err(error) = job.receive(max_size).await {
                job.fail(error).await;
            }
            drop(slot);
        });
        transfer
    }
}

/// Keeps the pieces of a file until it is whole. Its methods block.
trait Shelf: Send + 'static {
    type Piece;

    fn store(&mut self, pieces: Vec<Self::Piece>) -> io::Result<()>;
    fn deliver(
        &mut self,
        to: &Destination,
        identity: Identity,
    ) -> Result<Option<PathBuf>, UnpackError>;
}

/// A classic transfer's data, which comes in order.
struct Spool(Blob, Codec);

impl Shelf for Spool {
    type Piece = Bytes;

    fn store(&mut self, pieces: Vec<Bytes>) -> io::Result<()> {
        self.0.write_all(&pieces.concat())
    }

    fn deliver(
        &mut self,
        to: &Destination,
        identity: Identity,
    ) -> Result<Option<PathBuf>, UnpackError> {
        to.deliver(self.0.reader()?, self.1, identity)
    }
}

struct Job {
    session: Session,
    announcement: Announcement,
    destination: Destination,
    began: Instant,
}

impl Job {
    async fn receive(&mut self, max_size: u64) -> Result<(), TransferError> {
        let header = self.announcement.header.clone();
        // No compressor adds more than this to data that it cannot shrink.
        let most_packed = header.size.saturating_add(header.size / 64 + 1024);
        if header.size > max_size || header.packed_size > most_packed {
            return Err(TransferError::too_large(max_size));
        }
        let destination = self.destination.clone();
        let codec = if header.compressed { Codec::Zlib } else { Codec::Stored };
        let spool = Spool(blocking(move || destination.scratch()).await?, codec);
        let terms =
            self.session.terms(Patience::requested(header.timeout_seconds, header.timeout_retries));
        self.drive(classic::Receiver::new(terms, header, now()), spool).await
    }

    async fn drive<M, S>(&mut self, mut machine: M, shelf: S) -> Result<(), TransferError>
    where
        M: Receiving,
        S: Shelf<Piece = M::Piece>,
    {
        let shelf = Offloaded::new(shelf);
        loop {
            let pieces: Vec<_> = iter::from_fn(|| machine.poll_piece()).collect();
            if !pieces.is_empty() {
                shelf.with(|shelf| shelf.store(pieces)).await?;
                self.session.reporter.set_share(machine.progress());
            }
            match machine.stage() {
                Stage::Complete => break,
                Stage::Failed(failure) => return Err(self.session.error(failure.clone())),
                _ => self.step(&mut machine).await?,
            }
        }
        let (destination, identity) = (self.destination.clone(), self.announcement.identity);
        let saved_as = shelf.with(move |shelf| shelf.deliver(&destination, identity)).await?;
        drop(shelf);

        machine.handle_saved(now());
        self.transmit(&mut machine).await;
        let receipt = Receipt::new(identity.size, self.began, saved_as);
        self.session.reporter.finish(Ok(receipt));
        while *machine.stage() == Stage::Lingering && self.step(&mut machine).await.is_ok() {}
        Ok(())
    }

    async fn transmit(&self, machine: &mut impl Receiving) {
        while let Some(packet) = machine.poll_transmit() {
            self.session.outlet.send(Lane::Control, &packet).await;
        }
    }

    /// Sends what is due, then waits for a timer or takes every packet that has come.
    async fn step(&mut self, machine: &mut impl Receiving) -> Result<(), TransferError> {
        self.transmit(machine).await;
        let mut next = tokio::select! {
            biased;
            heard = self.session.recv() => Some(heard?),
            () = sleep_until(machine.poll_timeout()) => {
                machine.handle_timeout(self.session.outlet.tick());
                None
            }
        };
        while let Some(heard) = next {
            machine.handle_packet(&heard.packet, heard.at);
            next =
                if *machine.stage() == Stage::Gathering { self.session.try_recv()? } else { None };
        }
        Ok(())
    }

    async fn fail(&mut self, error: TransferError) {
        let refusal = self.session.abort(&error).await;
        self.session.reporter.finish(Err(error));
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
