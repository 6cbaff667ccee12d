//! One command, repeated until it is answered.

use super::Client;
use crate::{
    actors::{
        files::{
            options::Protocol,
            pieces::{self, SIGNATURE_LEN},
            ping::Responder,
            session::unless_abort,
            signing::Signer,
            transfer::TransferError,
        },
        link::{Link, Turn},
        now, sleep_until,
        station::{
            activity::{Activity, Doing, Question},
            routes::{Heard, Mailbox},
        },
    },
    codec::files::{
        classic::Body, command::Command, fast, file_id::FileId, framing::Framing, packet::Packet,
        piece, proof::Subject,
    },
    protocol::{
        Tick,
        retry::{Retry, Verdict},
        terms::Terms,
        transmitter::{Courtesy, Grant, LullReason, TurnRequest},
    },
    telemetry::{self, Repeat},
};
use futures::future::OptionFuture;
use std::time::{Duration, Instant};

/// How long a command waits for another station's transfer before it is put anyway.
const DEFERRAL: Duration = Duration::from_secs(40);
/// Each attempt waits for this many more deferrals than the one before, up to the most.
const DEFERRALS_PER_ATTEMPT: u32 = 4;
const MAX_DEFERRALS: u32 = 20;
/// This many attempts may go unanswered on a crowded channel without counting towards giving up, since they say
/// little about whether the server hears us.
const CONTESTED_ATTEMPTS: u32 = 20;
/// A server that has agreed may have to pack the file, or see to other transfers first. It gets
/// this many times the usual wait.
const WAITS_AFTER_AGREEING: u32 = 3;

/// Waits for a lull, for about that many deferrals at the most.
pub(super) fn lull(deferrals: u32, reason: LullReason) -> Courtesy {
    Courtesy::Lull { longest: DEFERRAL * deferrals.min(MAX_DEFERRALS), reason }
}

/// How an error names a command that is too long.
fn describe(line: &str) -> String {
    format!("a command of {} bytes with its names", line.len())
}

/// Why a command was not carried out.
pub(super) enum RequestError {
    /// The server has no place free, and may have one later.
    Busy,
    Failed(TransferError),
}

impl From<TransferError> for RequestError {
    fn from(error: TransferError) -> Self {
        Self::Failed(error)
    }
}

/// One command, from its first attempt to its answer.
pub(super) struct Request<'a> {
    client: &'a Client,
    id: FileId,
    line: String,
    framing: Framing,
    starts_transfer: bool,
    signer: Signer,
    /// A server asks whether we read pieces, if its opening is too long for a frame.
    pings: Responder,
    attempts: u32,
    /// Whether the server has said anything.
    answered: bool,
    /// Whether the server may be holding a place for this command, which must be freed if the request is dropped.
    outstanding: bool,
}

/// The timers of a request that has begun.
struct Timers {
    terms: Terms,
    began: Instant,
    retry: Retry,
    /// The turn of the next attempt. While it is awaited, the retry timer does not run.
    turn: Option<Turn>,
}

impl Timers {
    fn await_answer(&mut self, wait: Duration) {
        self.retry.start(Duration::ZERO, wait, now());
        self.turn = None;
    }
}

impl<'a> Request<'a> {
    pub fn new(client: &'a Client, command: Command, id: FileId) -> Result<Self, TransferError> {
        let line = command.to_string();
        let packet = Packet::Classic(id, Body::Command(line.clone()));
        let is_classic = client.options.protocol == Protocol::Classic;
        let framing = if is_classic { Framing::Plain } else { Framing::Checked };
        let paclen = client.options.paclen;
        let most = if is_classic { paclen.into() } else { piece::longest_packet(paclen.into()) };
        if packet.encoded_len(framing) > most {
            return Err(TransferError::too_long(&describe(&line), paclen));
        }
        let starts_transfer = command.starts_transfer();
        let signer = Signer::new(client.options.key.clone());
        Ok(Self {
            client,
            id,
            line,
            framing,
            starts_transfer,
            signer,
            pings: Responder::default(),
            attempts: 0,
            answered: false,
            outstanding: false,
        })
    }

    /// Runs until the command is refused, or `accept` takes something that the server says. If the command
    /// `was_put_off` by a busy server, it has waited for a lull already.
    pub async fn run<T>(
        &mut self,
        mailbox: &mut Mailbox,
        was_put_off: bool,
        accept: impl Fn(&mut Mailbox, Heard) -> Option<T>,
    ) -> Result<T, RequestError> {
        let stop = self.link().stop_token();
        if !was_put_off {
            self.client.set_doing(Doing::Calling);
        }
        stop.run_until_cancelled(self.settle_pieces(mailbox))
            .await
            .ok_or(TransferError::Cancelled)??;
        let terms = self.client.outlet.terms(self.id, self.client.options.patience());
        let retry = Retry::new(terms.patience, terms.seed, now()).contended();
        let turn = Some(self.request_turn(&terms, was_put_off));
        let mut timers = Timers { terms, began: now(), retry, turn };
        let port = self.client.station.link().port();
        let server = self.client.server();
        loop {
            let deadline = timers.turn.is_none().then(|| timers.retry.deadline());
            let step = tokio::select! {
                biased;
                () = stop.cancelled() => return Err(TransferError::Cancelled.into()),
                heard = mailbox.recv() => self.handle_heard(heard, &mut timers, mailbox, &accept),
                Some(grant) = OptionFuture::from(timers.turn.as_mut().map(Turn::granted)) => {
                    self.attempt(&grant, &mut timers);
                    Ok(None)
                }
                () = sleep_until(deadline) => self.handle_timeout(port.tick(), &mut timers),
                tick = port.invited_by(server), if deadline.is_some() && !self.answered => {
                    self.handle_timeout(tick, &mut timers)
                }
            };
            if let Some(outcome) = step.transpose() {
                self.outstanding = false;
                return outcome;
            }
        }
    }

    /// Makes sure that the server can read the command and its signature, if they are too long for a frame.
    async fn settle_pieces(&mut self, mailbox: &mut Mailbox) -> Result<(), TransferError> {
        let Client { outlet, options, .. } = self.client;
        let paclen = options.paclen;
        outlet.link.port().keep_to(outlet.peer(), paclen);
        let fits = |framing| self.packet().encoded_len(framing) <= paclen.into();
        let can_sign = options.key.is_none() || SIGNATURE_LEN <= paclen.into();
        if self.framing == Framing::Plain || (fits(Framing::Checked) && can_sign) {
            return Ok(());
        }
        match pieces::ask(outlet, mailbox, options.patience(), |it| self.client.set_doing(it)).await
        {
            Ok(()) => {}
            Err(obstacle) if !can_sign => {
                return Err(obstacle.error(outlet, "a signature", paclen));
            }
            Err(_) if fits(Framing::Plain) => self.framing = Framing::Plain,
            Err(obstacle) => return Err(obstacle.error(outlet, &describe(&self.line), paclen)),
        }
        Ok(())
    }

    fn link(&self) -> &Link {
        self.client.station.link()
    }

    /// The attempt waits for a pause in other stations' transfers, unless it `has_waited` already.
    fn request_turn(&self, terms: &Terms, has_waited: bool) -> Turn {
        let bytes = terms.bytes_on_air(&self.packet(), self.framing);
        let deferrals = 1 + self.attempts * DEFERRALS_PER_ATTEMPT;
        let mut request = TurnRequest::call(bytes, self.attempts as usize);
        request.party = self.client.options.party(&self.client.outlet.envelope);
        if !has_waited {
            request.courtesy = lull(deferrals, LullReason::Unanswered);
        }
        self.link().port().request(request)
    }

    fn packet(&self) -> Packet {
        Packet::Classic(self.id, Body::Command(self.line.clone()))
    }

    /// Sends the command.
    fn attempt(&mut self, grant: &Grant, timers: &mut Timers) {
        let Some(turn) = timers.turn.take() else { return };
        turn.send([self.client.outlet.frame(&self.packet(), self.framing)]);
        let crowded = self.link().port().neighbours().is_crowded_since(timers.retry.started());
        if crowded && self.attempts < CONTESTED_ATTEMPTS {
            timers.retry.excuse(now());
        }
        match self.attempts {
            0 => timers.retry.start(grant.ahead, timers.terms.first_wait(), now()),
            _ => timers.retry.repeat(grant.ahead, now()),
        }
        timers.retry.allow_for(grant.answer_delay);
        self.attempts += 1;
        self.outstanding = self.starts_transfer;
    }

    fn handle_heard<T>(
        &mut self,
        heard: Option<Heard>,
        timers: &mut Timers,
        mailbox: &mut Mailbox,
        accept: impl Fn(&mut Mailbox, Heard) -> Option<T>,
    ) -> Result<Option<T>, RequestError> {
        let heard = heard.ok_or(TransferError::Replaced)?;
        if heard.packet.is_busy_response() {
            return Err(RequestError::Busy);
        }
        let heard = unless_abort(heard)?;
        if matches!(heard.packet, Packet::Fast(_, fast::Body::Ping { .. } | fast::Body::Pong(_))) {
            let Client { station, options, .. } = self.client;
            self.pings.answer(station, &heard, false, options.protocol);
            return Ok(None);
        }
        let patient = self.attempts < CONTESTED_ATTEMPTS;
        if heard.packet.challenge().is_some() {
            let line = self.line_as_read(heard.framing);
            self.signer.answer(&self.client.outlet, &heard, Subject::Command(&line))?;
            if patient {
                timers.await_answer(timers.terms.first_wait());
            }
            return Ok(None);
        }
        self.client.set_doing(Doing::Agreed);
        let accepted = accept(mailbox, heard);
        if !std::mem::replace(&mut self.answered, true)
            || (patient && self.link().port().neighbours().is_contested(now()))
        {
            timers.await_answer(timers.terms.first_wait() * WAITS_AFTER_AGREEING);
        }
        Ok(accepted)
    }

    /// The command line as the server has read it, which is the text to sign. A server that answers in plain
    /// framing knows no checks, and has taken our check for part of the line.
    fn line_as_read(&self, answer: Framing) -> String {
        match Packet::parse(&self.client.outlet.encode(&self.packet(), self.framing)) {
            Some(Packet::Classic(_, Body::Command(with_check))) if answer == Framing::Plain => {
                with_check
            }
            _ => self.line.clone(),
        }
    }

    fn handle_timeout<T>(
        &mut self,
        tick: Tick,
        timers: &mut Timers,
    ) -> Result<Option<T>, RequestError> {
        let server = self.client.outlet.peer();
        let verdict = timers.retry.check(tick);
        if verdict != Verdict::Wait && !tick.is_invited {
            let question = if self.answered { Question::Poll } else { Question::Command };
            let doing = Doing::Unanswered { question, tries: self.attempts, since: timers.began };
            self.client.set_doing(doing);
            if !self.answered {
                Activity::log(self.link(), server, doing);
            }
        }
        match verdict {
            Verdict::Wait => {}
            Verdict::Repeat => {
                telemetry::repeat(Repeat::Command);
                timers.turn = Some(self.request_turn(&timers.terms, false));
            }
            Verdict::GiveUp => {
                let error =
                    if self.answered { TransferError::Silence } else { TransferError::NoAnswer };
                return Err(error(server).unless_garbled(self.link()).into());
            }
        }
        Ok(None)
    }
}

/// Tells the server not to hold a place for a command that was dropped unanswered.
impl Drop for Request<'_> {
    fn drop(&mut self) {
        if self.outstanding {
            self.client.outlet.abort(self.id, "cancelled");
        }
    }
}
