//! The sending session: it settles on a protocol, and sees the file through.

use super::{
    Broadcast, Outgoing, Outlet, Protocol, SendOptions, Session,
    driver::Driver,
    payload::{Forms, Payload},
};
use crate::{
    actors::{
        Offloaded, blocking,
        link::Lane,
        now,
        routes::Side,
        signing::Signer,
        station::Station,
        transfer::{Cues, Transfer, TransferError},
    },
    codec::{
        callsign::Callsign,
        classic::{Body, Header},
        fast::{self as wire, Cue, Turn},
        packet::Packet,
        proof::Subject,
        status::Status,
    },
    protocol::{
        Sending, classic,
        fast::{self, Cargo, Ending, Path},
        opening::{Opening, Reply, RoundTrip, Terms},
    },
    telemetry::Direction,
};
use std::time::Duration;
use tokio::time::{sleep, timeout_at};
use tokio_util::sync::CancellationToken;

/// How often the header may be answered, and then no fast packet, before the way is taken to carry
/// only classic ones. Once might be a fade.
const FAST_ATTEMPTS: u32 = 2;

/// With `after`, the file is prepared at once and follows that transfer without a pause.
pub(in crate::actors) fn send(
    station: &Station,
    to: Callsign,
    file: Outgoing,
    options: &SendOptions,
    after: Option<Cues>,
) -> Transfer {
    let link = station.link();
    let id = options.file_id.unwrap_or_else(|| station.next_id());
    let (transfer, reporter) = Transfer::new(Direction::Sent, to, file.name(), link.stop_token());
    let outlet = Outlet::new(station, to, options.via.clone());
    let terms = outlet.terms(id, options.patience());
    let mailbox =
        link.routes().claim((station.callsign(), to), id, Side::Sending { nonce: terms.nonce() });
    let session = Session { outlet, mailbox, reporter };
    link.spawn(run(
        station.clone(),
        session,
        terms,
        file,
        options.clone(),
        after.unwrap_or_else(Cues::passed),
    ));
    transfer
}

async fn run(
    station: Station,
    mut session: Session,
    terms: Terms,
    file: Outgoing,
    options: SendOptions,
    after: Cues,
) {
    let preparing = options.clone();
    let ready = async {
        let (payload, forms) = blocking(move || Payload::prepare(file, terms, &preparing)).await?;
        after.ending.cancelled().await;
        // Data packets name only the first character of their ID.
        while forms.fast.is_some() && session.mailbox.shares_tag() {
            sleep(Duration::from_millis(250)).await;
        }
        if session.mailbox.is_replaced() {
            Err(TransferError::Replaced)
        } else {
            Ok((payload, forms))
        }
    };
    let (payload, forms) = match session.reporter.cancel.run_until_cancelled(ready).await {
        Some(Ok(prepared)) => prepared,
        Some(Err(error)) => {
            // An ID is given when the other station has agreed to this transfer, and waits for it.
            if options.file_id.is_some() && options.broadcast.is_none() {
                session.abort(&error).await;
            }
            return session.reporter.fail(error);
        }
        None => return session.reporter.fail(TransferError::Cancelled),
    };
    session.reporter.begin(forms.size);
    let driver = Driver {
        session: &mut session,
        payload: Offloaded::new(payload),
        max_keyup: options.max_keyup,
        signer: Signer::new(options.key.clone()),
        subject: Subject::File {
            name: &forms.name,
            size: forms.size,
            sha256: forms.sha256.unwrap_or_default(),
        },
    };
    let mut job = Job { driver, station, terms, options: &options, predecessor: after.over };
    let sent = job.send(&forms).await;
    drop(job);
    match sent {
        Ok(()) => {
            session.reporter.succeed(None);
            if let Some((header, _)) =
                forms.classic.filter(|_| session.reporter.protocol == Protocol::Classic)
            {
                linger(session, header.last_seq, options.patience().timeout * 3).await;
            }
        }
        Err(error) => {
            if options.broadcast.is_none() {
                session.abort(&error).await;
            }
            session.reporter.fail(error);
        }
    }
}

/// Repeats the classic farewell for a receiver that missed it.
async fn linger(mut session: Session, last_seq: u16, time: Duration) {
    let (id, until) = (session.mailbox.id, now() + time);
    session.mailbox.become_side(Side::Parting);
    while let Ok(Ok(heard)) = timeout_at(until.into(), session.recv()).await {
        if heard.packet == Packet::Classic(id, Body::Ack(last_seq)) {
            session.outlet.send(Lane::Control, &Packet::Classic(id, Body::Farewell)).await;
        }
    }
}

struct Job<'a> {
    driver: Driver<'a>,
    station: Station,
    terms: Terms,
    options: &'a SendOptions,
    /// Cancelled once the transfer that this one follows is over.
    predecessor: CancellationToken,
}

impl Job<'_> {
    async fn send(&mut self, forms: &Forms) -> Result<(), TransferError> {
        let mut trip = None;
        if let Some(cargo) = &forms.fast {
            let header = forms.classic.as_ref().map(|(header, _)| header.clone());
            let negotiated = match self.options.broadcast {
                Some(broadcast) => self.broadcast(cargo, broadcast).await?,
                None => self.negotiate(cargo, header).await?,
            };
            match negotiated {
                Negotiated::Delivered => return Ok(()),
                Negotiated::Classic(answered) => trip = answered,
            }
            self.station.paths().forget(&self.driver.session.outlet.envelope);
        }
        let (header, packet_len) = forms.classic.clone().ok_or(self.unanswered())?;
        let (last_seq, window) = (header.last_seq, self.options.window.map(u16::from));
        let trip = match trip {
            Some(trip) => trip,
            None => {
                let header = Packet::Classic(self.terms.id, Body::Header(header));
                let opening =
                    Opening::new(self.terms, vec![header], self.terms.first_wait(), now());
                self.driver.drive(&mut opening.classic_only()).await?.1
            }
        };
        self.driver.session.reporter.protocol = Protocol::Classic;
        self.await_predecessor().await?;
        let mut sender =
            classic::Sender::new(self.terms, last_seq, packet_len, window, trip, now());
        self.driver.drive(&mut sender).await
    }

    /// Tries the fast protocol. With a `header` it may end up with the classic one.
    async fn negotiate(
        &mut self,
        cargo: &Cargo,
        header: Option<Header>,
    ) -> Result<Negotiated, TransferError> {
        let offer = cargo.offer_packet(Turn::default(), Cue::Answer);
        let header = header.map(|header| Packet::Classic(self.terms.id, Body::Header(header)));
        let mut known = self.station.paths().recall(&self.driver.session.outlet.envelope);
        // A receiver that wants a signature takes no data before it.
        if known.is_some() && self.options.key.is_none() && fast::Sender::may_go_unasked(cargo) {
            self.await_predecessor().await?;
            if let Some(path) = self.station.paths().recall(&self.driver.session.outlet.envelope)
                && self.send_fast(cargo, path, None, true).await?
            {
                return Ok(Negotiated::Delivered);
            }
            known = None;
        }
        for _ in 0..FAST_ATTEMPTS {
            let announcements = match header.clone() {
                // A name so long that the header has no room for the offer.
                Some(header) if header.offer().is_none() => {
                    vec![offer.clone(), offer.clone(), offer.clone(), header]
                }
                Some(header) if known.is_some() => vec![offer.clone(), header],
                header => vec![header.unwrap_or_else(|| offer.clone())],
            };
            let wait = known
                .as_ref()
                .map_or(self.terms.first_wait(), |path| path.opening_time(cargo.paclen));
            let (status, trip) = match self.open(announcements, wait).await {
                Ok((Reply::Fast(status), trip)) => (status, trip),
                Ok((Reply::Classic, trip)) => return Ok(Negotiated::Classic(Some(trip))),
                Ok((Reply::Done { held }, _)) => return Ok(self.part(held).await),
                Err(TransferError::NoAnswer(_)) if header.is_none() => {
                    return Err(self.unanswered());
                }
                Err(error) => return Err(error),
            };
            self.await_predecessor().await?;
            let path = known.take().unwrap_or_else(|| Path::new(&self.terms, trip));
            if self.send_fast(cargo, path, Some(status), header.is_some()).await? {
                return Ok(Negotiated::Delivered);
            }
        }
        Ok(Negotiated::Classic(None))
    }

    async fn open(
        &mut self,
        announcements: Vec<Packet>,
        wait: Duration,
    ) -> Result<(Reply, RoundTrip), TransferError> {
        let wait = wait + self.driver.session.outlet.link.turns().backlog();
        self.driver.drive(&mut Opening::new(self.terms, announcements, wait, now())).await
    }

    /// False if it is `doubtful` whether fast packets get through, and none does.
    async fn send_fast(
        &mut self,
        cargo: &Cargo,
        path: Path,
        answer: Option<Status>,
        doubtful: bool,
    ) -> Result<bool, TransferError> {
        let way = self.driver.session.outlet.envelope.clone();
        self.station.paths().remember(&way, &path);
        self.driver.session.reporter.protocol = Protocol::Fast;
        let mut sender = fast::Sender::new(cargo.clone(), path, answer, doubtful, now());
        self.driver.session.reporter.set_reused(sender.progress());
        let ending = self.driver.drive(&mut sender).await;
        if let Ok(Ending::Delivered { held }) = ending {
            self.station.paths().remember(&way, sender.path());
            self.part(held).await;
            return Ok(true);
        }
        self.station.paths().forget(&way);
        ending.map(|_| false)
    }

    async fn part(&mut self, held: bool) -> Negotiated {
        let Session { outlet, reporter, .. } = &mut *self.driver.session;
        reporter.protocol = Protocol::Fast;
        if held {
            reporter.set_reused(1.0);
        }
        outlet.send(Lane::Control, &Packet::Fast(self.terms.id, wire::Body::Bye)).await;
        Negotiated::Delivered
    }

    async fn broadcast(
        &mut self,
        cargo: &Cargo,
        how: Broadcast,
    ) -> Result<Negotiated, TransferError> {
        self.driver.session.reporter.protocol = Protocol::Fast;
        let runs = fast::broadcast_runs(cargo, how.redundancy);
        self.driver.payload.with(|payload| payload.spool(runs)).await?;
        self.driver.session.mailbox.become_side(Side::Broadcasting);
        let mut sender =
            fast::BroadcastSender::new(cargo.clone(), how.redundancy, how.bitrate, now());
        self.driver.drive(&mut sender).await.map(|()| Negotiated::Delivered)
    }

    /// Files arrive in the order in which they were given.
    async fn await_predecessor(&self) -> Result<(), TransferError> {
        let cancel = &self.driver.session.reporter.cancel;
        cancel
            .run_until_cancelled(self.predecessor.cancelled())
            .await
            .ok_or(TransferError::Cancelled)
    }

    /// For an offer that only a kissferry station could have answered.
    fn unanswered(&self) -> TransferError {
        let peer = self.driver.session.outlet.peer();
        match self.options.protocol {
            Protocol::Fast => TransferError::NoAnswer(peer),
            _ => TransferError::Unsuitable(format!(
                "no answer from {peer}, and the file is too large or its name too long for a classic receiver; check that kissferry is listening there"
            )),
        }
    }
}

enum Negotiated {
    Delivered,
    /// With the first exchange, if the header has been acknowledged.
    Classic(Option<RoundTrip>),
}
