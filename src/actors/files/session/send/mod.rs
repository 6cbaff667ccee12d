//! The sending session: it agrees on a protocol with the receiver, and sends the file in it.

mod batch;
mod parts;
mod urgent;

pub(crate) use batch::SharedBatch;

use super::{
    GroupRole, Session,
    driver::{Driver, FileOrPart},
    keep_alive::KeepAlive,
    payload::{Payload, PreparedFile, opening_of},
};
use crate::{
    actors::{
        files::{
            options::{Broadcast, Carriage, Protocol, SendOptions},
            outgoing::Outgoing,
            pieces::{self, Obstacle, SIGNATURE_LEN},
            ping::probe_header,
            signing::Signer,
            transfer::{Milestones, Transfer, TransferError},
        },
        now,
        station::{Station, activity::Doing, outlet::Outlet, routes::Side},
    },
    codec::{
        ax25::callsign::Callsign,
        files::{
            classic::Body,
            fast::{self as wire, Cue, TurnNumber, Version, offer::Features, status::Status},
            framing::Framing,
            packet::Packet,
            priority::Priority,
            proof::Subject,
        },
        text::Printable,
    },
    protocol::{
        Sending,
        classic::{self, ClassicEnding},
        fast::{self, FastEnding, OfferedFile, Path},
        negotiation::{Agreement, Announcements, Negotiation, Step},
        opening::{Enclosure, Opened, Opening, Tries},
        terms::{RoundTrip, Terms},
        transmitter::longest_rest,
    },
    telemetry::Direction,
};
use futures::FutureExt;
use parts::PartSender;
use std::{sync::Arc, time::Duration};
use tokio::time::{sleep, timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use tracing::warn;

/// Data packets carry only an ID's first character, so a transfer waits while another with the same
/// one runs. It checks this often, which is short beside a turn.
const TAG_CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// A classic receiver that missed the farewell repeats its acknowledgement within so many timeouts.
const LINGER_TIMEOUTS: u32 = 3;
/// Nearly every TNC passes frames with this much information, which hold a header for any usual name.
const LEAST_USUAL_PACLEN: u16 = 128;

impl Station {
    /// Starts sending a file. Transfers that run at once take turns on the air.
    pub fn send(&self, to: Callsign, file: Outgoing, options: &SendOptions) -> Transfer {
        start(self, to, file, options, None, None)
    }

    /// Sends a file to the same station as `previous`, once that is over and with no turn wasted
    /// between them. The two must not share a [`SendOptions::file_id`].
    pub fn send_after(
        &self,
        previous: &Transfer,
        file: Outgoing,
        options: &SendOptions,
    ) -> Transfer {
        start(self, previous.peer(), file, options, Some(previous.milestones()), None)
    }
}

/// With `after`, the file is prepared at once and follows that transfer without a pause. With `batch`, the
/// receiver is offered the whole batch, and gets only `file` if it declines.
pub(crate) fn start(
    station: &Station,
    to: Callsign,
    file: Outgoing,
    options: &SendOptions,
    after: Option<Milestones>,
    batch: Option<Arc<SharedBatch>>,
) -> Transfer {
    let link = station.link();
    let id = options.file_id.unwrap_or_else(|| station.next_id());
    let rest = link.port().limits.duty_cycle.map(longest_rest).unwrap_or_default();
    let options =
        &SendOptions { leads_batch: batch.is_some(), ..options.with_timeout_for_rests(rest) };
    let (transfer, reporter) = Transfer::new(link, Direction::Sent, to, file.name());
    let outlet = Outlet::new(station, to, options.via.clone());
    let mut terms = outlet.terms(id, options.patience());
    terms.nonce = options.group.as_ref().and_then(|role| role.nonce).unwrap_or(terms.nonce);
    let mailbox = link.channel().routes.claim(
        (station.callsign(), to),
        id,
        Side::Sending { nonce: terms.nonce },
    );
    let session = Session { outlet, mailbox, reporter };
    link.spawn(run(
        station.clone(),
        session,
        terms,
        file,
        options.clone(),
        after.unwrap_or_else(Milestones::passed),
        batch,
    ));
    transfer
}

async fn run(
    station: Station,
    mut session: Session,
    terms: Terms,
    file: Outgoing,
    options: SendOptions,
    after: Milestones,
    batch: Option<Arc<SharedBatch>>,
) {
    let cancel = session.reporter.cancel.clone();
    let _release_others = options.group.as_ref().and_then(GroupRole::release_on_drop);
    let asked_at = now();
    let ready = async {
        let prepare = Payload::prepare(&station, file, terms, &options);
        let (payload, prepared) = match &options.group {
            Some(group) => session.unless_ended(group.prepare(prepare, terms)).await?,
            None => session.unless_ended(prepare).await?,
        };
        session.reporter.set_size(prepared.size);
        session.reporter.set_doing(Doing::Following);
        if let Some(group) = &options.group {
            session.unless_ended(group.await_start(&prepared).map(Ok)).await?;
        }
        after.last_burst_queued.cancelled().await;
        while prepared.fast.is_some() && session.mailbox.shares_tag() {
            sleep(TAG_CHECK_INTERVAL).await;
        }
        if session.mailbox.is_replaced() {
            Err(TransferError::Replaced)
        } else {
            Ok((payload, prepared))
        }
    };
    let (payload, prepared) = match cancel.run_until_cancelled(ready).await {
        Some(Ok(prepared)) => prepared,
        Some(Err(error)) => {
            // An ID is given when the other station has agreed to this transfer, and waits for it.
            if options.file_id.is_some() && options.broadcast.is_none() {
                session.abort(&error);
            }
            return session.reporter.fail(error);
        }
        None => return session.reporter.fail(TransferError::Cancelled),
    };
    session.reporter.begin(prepared.size);
    let has_overheard = options.group.as_ref().is_some_and(|group| group.has_overheard(&prepared));
    if has_overheard {
        session.reporter.count_from(asked_at);
    }
    let driver = Driver {
        session: &mut session,
        options: &options,
        signer: Signer::new(options.key.clone()),
        subject: Subject::File {
            name: &prepared.name,
            size: prepared.size,
            sha256: prepared.sha256.unwrap_or_default(),
        },
        keep_alive: KeepAlive::new(),
        has_heard: false,
    };
    let mut job = SendJob {
        driver,
        file: FileOrPart::new(payload, terms.nonce, true),
        station,
        terms,
        options: &options,
        predecessor: after.over,
        batch,
        parts: 0,
        has_overheard,
    };
    let sent = job.send(&prepared).await;
    drop(job);
    match sent {
        Ok(()) => {
            session.reporter.succeed(None);
            if session.reporter.protocol == Protocol::Classic
                && let Some((header, _)) = prepared.classic
            {
                linger(session, header.last_seq, options.patience().timeout * LINGER_TIMEOUTS)
                    .await;
            }
        }
        Err(error) => {
            if options.broadcast.is_none() {
                session.abort(&error);
            }
            session.reporter.fail(error);
        }
    }
}

/// Repeats the classic farewell for a receiver that missed it.
async fn linger(mut session: Session, last_seq: u16, time: Duration) {
    let id = session.mailbox.id;
    let until = now() + time;
    session.mailbox.become_side(Side::Parting);
    while let Ok(Ok(heard)) = timeout_at(until.into(), session.recv()).await {
        if heard.packet == Packet::Classic(id, Body::Ack(last_seq)) {
            session.outlet.answer(id, [&Packet::Classic(id, Body::Farewell)]);
        }
    }
}

struct SendJob<'a> {
    driver: Driver<'a>,
    /// The whole file, as the opening offers it.
    file: FileOrPart,
    station: Station,
    terms: Terms,
    options: &'a SendOptions,
    /// Cancelled once the transfer that this one follows is over.
    predecessor: CancellationToken,
    batch: Option<Arc<SharedBatch>>,
    /// How many parts have been offered.
    parts: u32,
    /// The file has gone to another of the group first, so what the station has of it is no earlier attempt's.
    has_overheard: bool,
}

impl SendJob<'_> {
    /// Runs each step of the negotiation, until one has delivered the file.
    async fn send(&mut self, prepared: &PreparedFile) -> Result<(), TransferError> {
        if let Some((offered, how)) = prepared.fast.as_ref().zip(self.options.broadcast) {
            return self.broadcast(offered, how).await;
        }
        let has_pieces = self.settle_pieces(prepared).await?;
        // A receiver that wants a signature takes no data before it, and one that reads no parcels must get none.
        let may_lead_with_data =
            self.options.key.is_none() && !self.is_parcel() && !has_pieces && self.batch.is_none();
        let enclosure = if may_lead_with_data { self.enclosure(prepared).await? } else { None };
        let may_skip_announcement = may_lead_with_data
            && enclosure.is_none()
            && prepared.fast.as_ref().is_some_and(fast::Sender::may_go_unasked);
        if may_skip_announcement && self.recall_path().is_some() {
            self.await_predecessor().await?;
        }
        // Version 1 has no features, and may have been spoken only because an offer was too long for version 2.
        let needs_features = self.batch.is_some() || self.options.carriage != Carriage::Own;
        let suits = |path: &Path| !needs_features || path.version() == Version::Two;
        let mut remembered_path =
            self.recall_path().filter(suits).or_else(|| self.path_in_net(prepared));
        let mut trip = None;
        let known = remembered_path
            .as_ref()
            .map(Path::version)
            .or(self.tries_offer_first().then_some(Version::Two));
        let mut negotiation = Negotiation::new(self.announcements(prepared, has_pieces), known);
        let mut step = negotiation.start(may_skip_announcement && remembered_path.is_some());
        let mut is_first_step = true;
        loop {
            step = match step {
                Step::Announce(tries) => {
                    let enclosure = enclosure.clone().filter(|_| is_first_step);
                    let opened = match self
                        .announce(prepared, tries, enclosure, remembered_path.as_ref())
                        .await
                    {
                        // The station answered an earlier announcement of this file, so it has fallen silent.
                        Err(TransferError::NoAnswer(peer)) if trip.is_some() => {
                            Err(TransferError::Silence(peer))
                        }
                        outcome => outcome,
                    }?;
                    // A later opening may be answered by what an earlier step has sent. Such an
                    // answer comes too soon, and would make the port seem faster than it is.
                    if is_first_step {
                        self.station.link().port().confirm(&opened.confirmation);
                    }
                    trip.get_or_insert(opened.trip);
                    let step = negotiation.handle_reply(opened.reply);
                    if let Some(batch) = &self.batch {
                        batch.note_answer(step.features().has(Features::BATCH));
                    }
                    self.check_parcel_is_read(&step)?;
                    step
                }
                Step::SendFast {
                    agreement: Agreement { version, features },
                    answer,
                    may_fall_back,
                } => {
                    let offered = prepared.fast.as_ref().ok_or_else(|| self.unanswered())?;
                    let path = remembered_path.take().filter(|path| path.version() == version);
                    let speed = self.station.link().port().speed();
                    let path = path
                        .or_else(|| Some(Path::new(offered, version, trip?, speed)))
                        .ok_or_else(|| self.unanswered())?;
                    match self.send_fast(offered, path, features, answer, may_fall_back).await? {
                        FastEnding::Delivered { held } => Step::Finish { version, held },
                        FastEnding::Unheard => negotiation.handle_unheard(),
                        FastEnding::Forgotten => {
                            negotiation.handle_forgotten().ok_or_else(|| {
                                TransferError::Unsuitable(
                                    "the receiver keeps starting again".into(),
                                )
                            })?
                        }
                    }
                }
                Step::SendClassic => match self.send_classic(prepared, trip).await? {
                    ClassicEnding::Delivered => return Ok(()),
                    ClassicEnding::EarlierTransfer => {
                        negotiation.handle_earlier_transfer().ok_or_else(|| {
                            TransferError::Unsuitable(
                                "the receiver takes this for an earlier transfer with the same ID"
                                    .into(),
                            )
                        })?
                    }
                },
                Step::Finish { version, held } => {
                    self.finish(version, held);
                    return Ok(());
                }
            };
            is_first_step = false;
        }
    }

    fn is_parcel(&self) -> bool {
        self.options.carriage == Carriage::Parcel
    }

    /// Fails if the answer that has led to `step` is from a station that takes a parcel for a file.
    fn check_parcel_is_read(&self, step: &Step) -> Result<(), TransferError> {
        let is_read = step.features().has(Features::PARCEL)
            || matches!(step, Step::Finish { version: Version::Two, .. });
        if self.is_parcel() && !is_read {
            return Err(TransferError::reads_no_parcels(self.driver.session.outlet.peer()));
        }
        Ok(())
    }

    /// Returns whether the offer is to go in pieces. Fails if the file cannot be announced or signed without pieces,
    /// and the station reads none.
    async fn settle_pieces(&mut self, prepared: &PreparedFile) -> Result<bool, TransferError> {
        let Session { outlet, mailbox, reporter } = &mut *self.driver.session;
        reporter.set_doing(Doing::Calling);
        let paclen = self.options.paclen;
        outlet.link.port().keep_to(outlet.peer(), paclen);
        let Some(offered) = &prepared.fast else { return Ok(false) };
        let offer = offered.offer_packet(TurnNumber::default(), Cue::Answer, 0);
        let [checked, plain] = [Framing::Checked, Framing::Plain].map(|it| offer.encoded_len(it));
        // Version 1, whose offers are plain, carries no parcel.
        let shortest = if self.options.carriage == Carriage::Parcel { checked } else { plain };
        let fits = |len: usize| len <= paclen.into();
        let can_sign = self.options.key.is_none() || fits(SIGNATURE_LEN);
        // A classic receiver cannot be called in frames this short, and asking first finds that out soonest.
        let is_too_narrow = prepared.classic.is_none()
            && paclen < LEAST_USUAL_PACLEN
            && !self.options.is_likely_new();
        if fits(checked) && can_sign && !is_too_narrow {
            return Ok(false);
        }
        let asked = reporter
            .cancel
            .run_until_cancelled(pieces::ask(outlet, mailbox, self.terms.patience, |it| {
                reporter.set_doing(it)
            }))
            .await;
        match asked.ok_or(TransferError::Cancelled)? {
            Ok(()) => Ok(true),
            Err(obstacle) if !can_sign => Err(obstacle.error(outlet, "a signature", paclen)),
            Err(obstacle) if !fits(shortest) => {
                Err(obstacle.error(outlet, &opening_of(&prepared.name), paclen))
            }
            Err(Obstacle::Silence) if is_too_narrow => {
                Err(Obstacle::Silence.error(outlet, "a classic header", paclen))
            }
            Err(_) => Ok(false),
        }
    }

    /// An offer is half as long as a header. It is tried first on a station that is likely to read it.
    fn tries_offer_first(&self) -> bool {
        let port = self.station.link().port();
        let takes_turns = port.takes_turns(self.driver.session.outlet.peer());
        match self.options.command_framing {
            // The command is newer than what the port knows, since another program may have taken the callsign.
            Some(_) => self.options.is_likely_new() && (takes_turns || port.is_hub()),
            None => self.options.is_likely_new() || takes_turns,
        }
    }

    fn announcements(&self, prepared: &PreparedFile, has_pieces: bool) -> Announcements {
        Announcements {
            header: prepared
                .classic
                .clone()
                .map(|(header, _)| Packet::Classic(self.terms.id, Body::Header(header))),
            offer: prepared
                .fast
                .as_ref()
                .map(|offered| offered.offer_packet(TurnNumber::default(), Cue::Answer, 0)),
            probe: self.is_parcel().then(|| probe_header(&self.terms)),
            paclen: (!has_pieces).then_some(self.options.paclen.into()),
        }
    }

    /// What can be taken for granted about the path to a client that has asked us for a turn.
    fn path_in_net(&self, prepared: &PreparedFile) -> Option<Path> {
        let port = self.station.link().port();
        let is_in_net = self.options.command_framing == Some(Framing::Checked)
            && port.is_hub()
            && port.takes_turns(self.driver.session.outlet.peer());
        let offered = prepared.fast.as_ref().filter(|_| is_in_net)?;
        let mut path = Path::new(offered, Version::Two, self.terms.usual_trip(), port.speed());
        path.shares = true;
        Some(path)
    }

    /// What an earlier transfer has learnt about the path.
    fn recall_path(&self) -> Option<Path> {
        self.station.paths().recall(&self.driver.session.outlet.envelope)
    }

    async fn announce(
        &mut self,
        prepared: &PreparedFile,
        tries: Tries,
        enclosure: Option<Enclosure>,
        remembered_path: Option<&Path>,
    ) -> Result<Opened, TransferError> {
        self.driver.session.outlet.framing = Framing::Plain;
        self.driver.session.reporter.set_doing(Doing::Calling);
        let wait = remembered_path
            .map_or(self.terms.first_wait(), |path| path.opening_time(self.options.paclen.into()));
        let mut opening = Opening::new(self.terms, tries, wait, now());
        if self.options.priority == Priority::Urgent {
            opening = opening.urgent(enclosure);
        }
        match self.driver.drive(&mut opening, &mut self.file).await {
            Err(TransferError::NoAnswer(_)) if prepared.classic.is_none() => Err(self.unanswered()),
            outcome => outcome,
        }
    }

    async fn send_fast(
        &mut self,
        offered: &OfferedFile,
        path: Path,
        features: Features,
        answer: Option<Status>,
        may_fall_back: bool,
    ) -> Result<FastEnding, TransferError> {
        let envelope = self.driver.session.outlet.envelope.clone();
        self.driver.session.outlet.framing = path.version().framing();
        self.await_predecessor().await?;
        // The transfer before this one has gone on learning meanwhile.
        let mut path =
            self.recall_path().filter(|learnt| learnt.version() == path.version()).unwrap_or(path);
        if answer.is_some() {
            path.shares = features.has(Features::NET);
            self.station.paths().note_turns(envelope.destination, path.shares);
        }
        if !path.shares || features.calls_for_parts() {
            self.options.group.iter().for_each(GroupRole::release_others);
        }
        self.station.paths().remember(&envelope, &path);
        self.driver.session.reporter.protocol = Protocol::Fast;
        self.driver.session.reporter.set_resumable(true);
        self.driver.session.reporter.set_doing(Doing::Sending);
        let (ending, path) = if features.calls_for_parts() {
            let old_copy = answer.and_then(|answer| answer.report?.old_copy);
            PartSender::new(self, offered, path, features, may_fall_back).run(old_copy).await
        } else {
            // The receiver has declined parts. If it restarts, a repeated offer must not let it accept them.
            let mut offered = offered.clone();
            offered.offer.features = offered.offer.features.without(Features::IN_PARTS);
            let mut sender = fast::Sender::new(offered, path, answer, may_fall_back, now());
            if !self.has_overheard {
                self.driver.session.reporter.set_reused(sender.progress());
            }
            let ending =
                self.driver.drive_fast(&mut sender, &mut self.file, self.station.streams());
            (ending.await, sender.path().clone())
        };
        match ending {
            Ok(FastEnding::Delivered { .. }) => self.station.paths().remember(&envelope, &path),
            _ => self.station.paths().forget(&envelope),
        }
        ending
    }

    async fn send_classic(
        &mut self,
        prepared: &PreparedFile,
        trip: Option<RoundTrip>,
    ) -> Result<ClassicEnding, TransferError> {
        let (&(_, packets), trip) =
            prepared.classic.as_ref().zip(trip).ok_or_else(|| self.unanswered())?;
        self.options.group.iter().for_each(GroupRole::release_others);
        self.station.paths().forget(&self.driver.session.outlet.envelope);
        self.driver.session.reporter.protocol = Protocol::Classic;
        self.driver.session.reporter.set_resumable(false);
        self.await_predecessor().await?;
        self.driver.session.reporter.set_doing(Doing::Sending);
        let speed = self.station.link().port().speed();
        let mut sender = classic::Sender::new(self.terms, packets, trip, &speed, now());
        self.driver.drive(&mut sender, &mut self.file).await
    }

    fn finish(&mut self, version: Version, held: bool) {
        let Session { outlet, reporter, .. } = &mut *self.driver.session;
        reporter.protocol = Protocol::Fast;
        if held {
            reporter.set_held();
        }
        if !self.file.note.is_empty() {
            reporter.renamed_to = Some(Printable(&self.file.note).to_string());
        }
        let id = self.terms.id;
        outlet.answer_as(id, [&Packet::Fast(id, wire::Body::Bye)], version.framing());
    }

    async fn broadcast(
        &mut self,
        offered: &OfferedFile,
        how: Broadcast,
    ) -> Result<(), TransferError> {
        self.driver.session.reporter.protocol = Protocol::Fast;
        let runs = fast::broadcast_runs(offered, how.redundancy);
        self.file.payload.with(|payload| payload.spool(runs)).await?;
        self.driver.session.mailbox.become_side(Side::Broadcasting);
        self.driver.session.reporter.set_doing(Doing::Sending);
        let bitrate = how.bitrate.or(self.terms.bitrate);
        let link = self.station.link();
        let cancel = self.driver.session.reporter.cancel.clone();
        let pass = async {
            timeout(self.terms.patience.silence(), link.up())
                .await
                .map_err(|_| TransferError::tnc_absent())?
                .map_err(|_| TransferError::Cancelled)?;
            let tally = &link.port().tallies.turns;
            let start = tally.checkpoint();
            let mut sender =
                fast::BroadcastSender::new(offered.clone(), how.redundancy, bitrate, now());
            // Nothing acknowledges a broadcast, so only the link knows whether all of it went out.
            tokio::select! {
                biased;
                () = link.tnc().down() => return Err(TransferError::tnc_lost()),
                sent = self.driver.drive(&mut sender, &mut self.file) => sent?,
            }
            link.flush(tally, start).await.then_some(()).ok_or_else(TransferError::tnc_lost)
        };
        cancel.run_until_cancelled(pass).await.unwrap_or(Err(TransferError::Cancelled))
    }

    /// Waits for the transfer that this one follows, so that files arrive in the order in which they were given.
    async fn await_predecessor(&mut self) -> Result<(), TransferError> {
        if self.predecessor.is_cancelled() {
            return Ok(());
        }
        self.driver.session.reporter.set_doing(Doing::Following);
        self.driver.session.unless_ended(self.predecessor.cancelled().map(Ok)).await
    }

    /// The error for an unanswered offer in the fast protocol alone. Unless that protocol was asked for, it also
    /// warns that a classic receiver could not have answered.
    fn unanswered(&self) -> TransferError {
        let peer = self.driver.session.outlet.peer();
        if self.options.protocol != Protocol::Fast {
            warn!(
                "the file is too large or its name too long for a classic receiver; check that \
                 kissferry is listening at {peer}"
            );
        }
        TransferError::NoAnswer(peer)
    }
}
