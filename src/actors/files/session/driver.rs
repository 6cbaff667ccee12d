//! Running a sending state machine: its turns, its timers and its packets.

use super::{GroupRole, Session, keep_alive::KeepAlive, payload::Payload};
use crate::{
    actors::{
        Offloaded,
        files::{options::SendOptions, signing::Signer, transfer::TransferError},
        link::Turns,
        now, sleep_until,
        station::{
            activity::{Activity, Doing, Question},
            explain,
            routes::Heard,
            streams::{Sharing, Streams},
        },
    },
    codec::files::{
        fast::{Body, TurnNumber},
        packet::Packet,
        priority::Priority,
        proof::Subject,
    },
    protocol::{
        Event, Sending, Transmit,
        fast::{self, Audience, FastEnding},
        transmitter::{Class, Shape, TurnNeed, TurnRequest},
    },
    telemetry::{self, Repeat},
};
use bytes::Bytes;
use futures::future::OptionFuture;
use std::{
    io, iter,
    sync::Arc,
    time::{Duration, Instant},
};
use tokio::time::timeout_at;

/// How long a digipeater may take to repeat an answer.
const COPY_WAIT: Duration = Duration::from_secs(3);
/// A short transfer is over in this time. A station whose call was only lost should wait no longer.
const LONGEST_GIVING_WAY: Duration = Duration::from_secs(60);

/// What one state machine sends: the whole file, or one part of a transfer.
pub(super) struct FileOrPart {
    pub payload: Offloaded<Payload>,
    /// The nonce of its offer.
    pub nonce: u16,
    /// Whether nothing is to follow it, so that the next transfer may queue up behind it.
    pub is_last: bool,
    /// The note in the receiver's `Done`: the name that a file got, or the answer to a part.
    pub note: Bytes,
    /// Its place among the transfers of the same bytes, while its data is being sent.
    pub sharing: Option<Sharing>,
}

impl FileOrPart {
    pub fn new(payload: Offloaded<Payload>, nonce: u16, is_last: bool) -> Self {
        Self { payload, nonce, is_last, note: Bytes::new(), sharing: None }
    }
}

pub(super) struct Driver<'a> {
    pub session: &'a mut Session,
    pub options: &'a SendOptions,
    pub signer: Signer,
    pub subject: Subject<'a>,
    pub keep_alive: KeepAlive,
    /// The receiver has said something in this transfer.
    pub has_heard: bool,
}

impl Driver<'_> {
    /// Runs a state machine to its outcome.
    pub async fn drive<M: Sending>(
        &mut self,
        machine: &mut M,
        content: &mut FileOrPart,
    ) -> Result<M::Outcome, TransferError> {
        let port = Arc::clone(self.session.outlet.link.port());
        let peer = self.session.outlet.peer();
        let takes_turns = self.options.party(&self.session.outlet.envelope).is_some();
        let mut turns = Turns::new(&port);
        let mut silent_since = now();
        let mut repeats_wait = self.options.repeats_wait.clone();
        let task = self.session.reporter.doing();
        loop {
            if let Some(sharing) = &mut content.sharing {
                sharing.sync(|stream| machine.sync(stream, now()));
            }
            self.report(machine, task, silent_since);
            self.transmit(machine, content, &turns).await?;
            if let Some(outcome) = machine.poll_outcome() {
                return outcome.map_err(|failure| self.session.error(failure));
            }
            let held_until = repeats_wait
                .as_mut()
                .and_then(|wait| self.repeat_waits_until(*wait.borrow_and_update()));
            if held_until.is_some() {
                self.options.group.iter().for_each(GroupRole::release_others);
            }
            turns.update(match held_until {
                Some(_) => TurnNeed::None,
                None => self.with_options(machine.turn_need()),
            });
            if content.is_last && machine.has_sent_last_burst() {
                self.session.reporter.milestones.last_burst_queued.cancel();
            }
            tokio::select! {
                biased;
                heard = self.session.recv() => {
                    self.handle_heard(heard?, machine, content).await?;
                    self.session.reporter.set_doing(task);
                    self.has_heard = true;
                    // Just after now, so that this frame does not count as heard during the silence.
                    silent_since = now() + Duration::from_nanos(1);
                }
                Some(()) = OptionFuture::from(content.sharing.as_mut().map(Sharing::changed)) => {}
                Some(Ok(())) = OptionFuture::from(repeats_wait.as_mut().map(|it| it.changed())) => {}
                () = sleep_until(held_until) => {}
                grant = turns.granted() => machine.handle_turn(grant, now()),
                () = sleep_until(machine.poll_timeout()) => machine.handle_timeout(port.tick()),
                tick = port.invited_by(peer), if takes_turns => machine.handle_timeout(tick),
            }
        }
    }

    /// Runs a fast sender, in one stream with any others of the same bytes.
    pub async fn drive_fast(
        &mut self,
        sender: &mut fast::Sender,
        content: &mut FileOrPart,
        streams: &Streams,
    ) -> Result<FastEnding, TransferError> {
        if sender.path().shares {
            let sharing = streams.join(sender.offer(), self.session.outlet.via());
            sender.take_seat(sharing.seat, self.audience());
            content.sharing = Some(sharing);
        }
        let ending = self.drive(sender, content).await;
        content.sharing = None;
        ending
    }

    /// Waits for `work`, unless the transfer is ended first, and keeps the receiver from giving up.
    pub async fn work<T>(&mut self, work: impl Future<Output = T>) -> Result<T, TransferError> {
        let outlet = self.session.outlet.clone();
        let id = self.session.mailbox.id;
        let poll = Packet::Fast(id, Body::Poll { turn: TurnNumber::default(), token: 0 });
        self.session.reporter.set_doing(Doing::Packing);
        let working = self.keep_alive.during(work, || outlet.answer(id, [&poll]));
        self.session.unless_ended(async { Ok(working.await) }).await
    }

    /// Until when the repeat of an opening waits, if it is to `give_way`. One to a busy station waits its turn anyway,
    /// and a station that has lately been heard has more likely missed one call than gone.
    fn repeat_waits_until(&self, give_way: bool) -> Option<Instant> {
        let Session { outlet, reporter, .. } = &*self.session;
        let Doing::Unanswered { question: Question::Opening, tries, .. } = reporter.doing() else {
            return None;
        };
        let is_likely_there = outlet.link.port().is_busy(outlet.peer())
            || (tries == 1 && explain::is_on_the_air(&outlet.link, outlet.peer()));
        let until = self.keep_alive.last_transmission() + LONGEST_GIVING_WAY;
        (give_way && now() < until && !is_likely_there).then_some(until)
    }

    fn audience(&self) -> Audience {
        match self.options {
            SendOptions { group: Some(_), .. } => Audience::Group,
            SendOptions { is_public: true, .. } => Audience::Anyone,
            _ => Audience::NoOne,
        }
    }

    fn with_options(&self, need: TurnNeed) -> TurnNeed {
        let TurnNeed::Wanted(request) = need else { return need };
        let class = match (request.shape, self.options.priority) {
            (Shape::Burst, Priority::Urgent) => Class::Urgent,
            (Shape::Burst, Priority::Bulk) => Class::Bulk,
            _ => request.class,
        };
        let max_keyup = Some(self.options.max_keyup);
        let party = self.options.party(&self.session.outlet.envelope);
        TurnNeed::Wanted(TurnRequest { class, max_keyup, party, ..request })
    }

    /// Passes on what the machine has to tell the transmitter, the operator and the metrics.
    fn report(&mut self, machine: &mut impl Sending, task: Doing, since: Instant) {
        let Session { outlet, reporter, .. } = &mut *self.session;
        let question = if task == Doing::Calling || !self.has_heard {
            Question::Opening
        } else {
            Question::Poll
        };
        reporter.set_shares(machine.progress(), machine.in_flight());
        while let Some(event) = machine.poll_event() {
            match event {
                Event::Answered(confirmation) => outlet.link.port().confirm(&confirmation),
                Event::RepeatedOpening => telemetry::repeat(Repeat::Opening),
                Event::RepeatedData => telemetry::repeat(Repeat::Data),
                Event::Polled => telemetry::repeat(Repeat::Poll),
                Event::Turnaround(time) => telemetry::turnaround(time),
                Event::Unanswered { tries } => {
                    self.options.group.iter().for_each(GroupRole::release_others);
                    reporter.set_doing(Doing::Unanswered { question, tries, since });
                    Activity::log(&outlet.link, outlet.peer(), reporter.doing());
                }
                Event::PassedOver { tries } => {
                    reporter.set_doing(Doing::Unanswered { question, tries, since })
                }
                Event::Learnt { limit, frame_time } => {
                    explain::limit(outlet.peer(), limit, frame_time)
                }
            }
        }
    }

    async fn handle_heard(
        &mut self,
        first: Heard,
        machine: &mut impl Sending,
        content: &mut FileOrPart,
    ) -> Result<(), TransferError> {
        for heard in self.last_copies(first).await? {
            self.signer.answer(&self.session.outlet, &heard, self.subject)?;
            if let Packet::Fast(_, Body::Done { nonce, note, .. }) = &heard.packet
                && *nonce == content.nonce
            {
                content.note = note.clone();
            }
            machine.handle_packet(&heard.packet, heard.framing, heard.at);
        }
        Ok(())
    }

    /// Waits for the digipeaters to repeat an answer that was overheard before them, since a burst sent now would
    /// collide with their copies. Returns the copies that had passed the most digipeaters.
    async fn last_copies(&mut self, first: Heard) -> Result<Vec<Heard>, TransferError> {
        let passed = |heard: &Heard| heard.envelope.via.passed();
        let hops = self.session.outlet.via().len();
        let until = now() + COPY_WAIT * hops.saturating_sub(passed(&first)) as u32;
        let mut copies = vec![first];
        while copies.iter().all(|copy| passed(copy) < hops)
            && let Ok(heard) = timeout_at(until.into(), self.session.recv()).await
        {
            let heard = heard?;
            copies.retain(|copy| passed(copy) == passed(&heard));
            copies.push(heard);
        }
        Ok(copies)
    }

    /// Gives the TNC what the machine has made for its turn.
    async fn transmit(
        &mut self,
        machine: &mut impl Sending,
        content: &FileOrPart,
        turns: &Turns,
    ) -> io::Result<()> {
        let outlet = &self.session.outlet;
        let transmits: Vec<_> = iter::from_fn(|| machine.poll_transmit()).collect();
        let Some(first) = transmits.first() else { return Ok(()) };
        let is_farewell = matches!(first, Transmit::Farewell(_));
        let framings: Vec<_> =
            transmits.iter().map(|it| it.own_framing().unwrap_or(outlet.framing)).collect();
        let packets: Vec<_> = if transmits.iter().any(Transmit::carries_file_data) {
            self.options
                .group
                .iter()
                .filter(|_| content.sharing.is_some())
                .for_each(GroupRole::note_data);
            let id = self.session.mailbox.id;
            let render = move |payload: &mut Payload| {
                transmits.into_iter().map(|it| payload.render(id, it)).collect::<io::Result<_>>()
            };
            content.payload.with(render).await?
        } else {
            transmits.into_iter().filter_map(Transmit::into_packet).collect()
        };
        self.keep_alive.note_transmission();
        self.session.reporter.count_on_air(packets.iter().map(Packet::data_len).sum());
        if is_farewell {
            outlet.answer(self.session.mailbox.id, &packets);
            return Ok(());
        }
        let frames = iter::zip(&packets, framings).map(|(it, framing)| outlet.frame(it, framing));
        for (packet, sent) in iter::zip(&packets, turns.send(frames)) {
            machine.handle_sent(packet, sent);
        }
        Ok(())
    }
}
