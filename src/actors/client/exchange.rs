//! One command, repeated until it is answered.

use super::Client;
use crate::{
    actors::{
        explain,
        link::{Lane, Link},
        now,
        routes::{Heard, Mailbox},
        session::{Protocol, unless_abort},
        signing::Signer,
        sleep_until,
        transfer::TransferError,
        turns,
    },
    codec::{
        checked::Framing, classic::Body, command::Command, file_id::FileId, packet::Packet,
        proof::Subject,
    },
    protocol::{
        opening::Terms,
        retry::{Retry, Verdict},
    },
    telemetry::{self, Repeat},
};
use futures::{
    FutureExt,
    future::{BoxFuture, OptionFuture},
};
use std::time::{Duration, Instant};

/// How long a command waits for another station's transfer before it is put anyway.
const COURTESY: Duration = Duration::from_secs(40);
/// Each attempt waits for this many more courtesies than the one before, up to the most.
const COURTESIES_PER_ATTEMPT: u32 = 4;
const MAX_COURTESIES: u32 = 20;
/// Attempts on a channel that others are using, which say little about whether the server hears us.
const CONTESTED_ATTEMPTS: u32 = 20;
/// A server that has agreed may have to pack the file, or see to other transfers first. It gets
/// this many times the usual wait.
const WAITS_AFTER_AGREEING: u32 = 3;

/// The length of that many courtesies, within their limit.
pub(super) fn courtesy(count: u32) -> Duration {
    COURTESY * count.min(MAX_COURTESIES)
}

pub(super) struct Exchange<'a> {
    client: &'a Client,
    id: FileId,
    line: String,
    framing: Framing,
    starts_transfer: bool,
    signer: Signer,
    attempts: u32,
    /// Whether the server has said anything.
    answered: bool,
    /// Whether it may be holding a place for a command that we no longer wait for.
    outstanding: bool,
}

/// The timers of an exchange that has begun.
struct Timers {
    terms: Terms,
    began: Instant,
    retry: Retry,
    /// Ends when the next attempt may go. While it is there, the retry timer does not run.
    channel: Option<BoxFuture<'static, ()>>,
}

impl Timers {
    fn await_answer(&mut self, wait: Duration) {
        self.retry.start(Duration::ZERO, wait, now());
        self.channel = None;
    }
}

impl<'a> Exchange<'a> {
    pub fn new(client: &'a Client, command: Command, id: FileId) -> Result<Self, TransferError> {
        let line = command.to_string();
        let packet = Packet::Classic(id, Body::Command(line.clone()));
        let framing = [Framing::Checked, Framing::Plain]
            .into_iter()
            .filter(|&framing| {
                framing == Framing::Plain || client.options.protocol != Protocol::Classic
            })
            .find(|&framing| packet.encoded_len(framing) <= client.options.paclen.into())
            .ok_or_else(|| {
                TransferError::Unsuitable("the command is too long to fit in a frame".into())
            })?;
        let (starts_transfer, signer) =
            (command.starts_transfer(), Signer::new(client.options.key.clone()));
        Ok(Self {
            client,
            id,
            line,
            framing,
            starts_transfer,
            signer,
            attempts: 0,
            answered: false,
            outstanding: false,
        })
    }

    /// Runs until the command is refused, or `accept` takes something that the server says.
    /// A command that was `put_off` has waited for the channel already.
    pub async fn run<T>(
        &mut self,
        mailbox: &mut Mailbox,
        put_off: bool,
        accept: impl Fn(&mut Mailbox, Heard) -> Option<T>,
    ) -> Result<T, TransferError> {
        let terms = self.client.outlet.terms(self.id, self.client.options.patience());
        let retry = Retry::new(terms.patience, terms.seed, now()).contended();
        let channel = Some(if put_off { async {}.boxed() } else { self.await_channel() });
        let (mut timers, stop) =
            (Timers { terms, began: now(), retry, channel }, self.link().stop_token());
        loop {
            let deadline = timers.channel.is_none().then(|| timers.retry.deadline());
            let step = tokio::select! {
                biased;
                () = stop.cancelled() => return Err(TransferError::Cancelled),
                heard = mailbox.recv() => self.handle_heard(heard, &mut timers, |heard| accept(mailbox, heard)).await,
                Some(()) = OptionFuture::from(timers.channel.as_mut()) => self.attempt(&mut timers).await,
                () = sleep_until(deadline) => self.handle_timeout(&mut timers),
            };
            if let Some(outcome) = step.transpose() {
                self.outstanding = false;
                return outcome;
            }
        }
    }

    fn link(&self) -> &Link {
        self.client.station.link()
    }

    /// Waits for a pause in other stations' transfers, and for the duty cycle.
    fn await_channel(&self) -> BoxFuture<'static, ()> {
        let (link, longest) =
            (self.link().clone(), courtesy(1 + self.attempts * COURTESIES_PER_ATTEMPT));
        Box::pin(async move {
            if turns::is_contested(&link) {
                turns::await_lull(&link, longest, false).await;
            }
            link.await_budget(Duration::ZERO).await;
        })
    }

    fn packet(&self) -> Packet {
        Packet::Classic(self.id, Body::Command(self.line.clone()))
    }

    async fn attempt<T>(&mut self, timers: &mut Timers) -> Result<Option<T>, TransferError> {
        self.client.outlet.send_as(Lane::Control, &self.packet(), self.framing).await;
        let crowded = self.link().broadcaster().activity().is_crowded_since(timers.retry.started());
        if crowded && self.attempts < CONTESTED_ATTEMPTS {
            timers.retry.excuse(now());
        }
        match self.attempts {
            0 => timers.retry.start(Duration::ZERO, timers.terms.first_wait(), now()),
            _ => timers.retry.repeat(Duration::ZERO, now()),
        }
        (timers.channel, self.attempts, self.outstanding) =
            (None, self.attempts + 1, self.starts_transfer);
        Ok(None)
    }

    async fn handle_heard<T>(
        &mut self,
        heard: Option<Heard>,
        timers: &mut Timers,
        accept: impl FnOnce(Heard) -> Option<T>,
    ) -> Result<Option<T>, TransferError> {
        let heard = unless_abort(heard.ok_or(TransferError::Replaced)?)?;
        let patient = self.attempts < CONTESTED_ATTEMPTS;
        if heard.packet.challenge().is_some() {
            let line = self.line_as_read(heard.framing);
            self.signer.answer(&self.client.outlet, &heard, Subject::Command(&line)).await?;
            if patient {
                timers.await_answer(timers.terms.first_wait());
            }
            return Ok(None);
        }
        let accepted = accept(heard);
        if !std::mem::replace(&mut self.answered, true)
            || (patient && turns::is_contested(self.link()))
        {
            timers.await_answer(timers.terms.first_wait() * WAITS_AFTER_AGREEING);
        }
        Ok(accepted)
    }

    /// The command as a server that answers in this framing has read it, and so wants it signed.
    /// One that knows of no check takes that for part of the line.
    fn line_as_read(&self, answer: Framing) -> String {
        match Packet::parse(&self.client.outlet.encode(&self.packet(), self.framing)) {
            Some(Packet::Classic(_, Body::Command(with_check))) if answer == Framing::Plain => {
                with_check
            }
            _ => self.line.clone(),
        }
    }

    fn handle_timeout<T>(&mut self, timers: &mut Timers) -> Result<Option<T>, TransferError> {
        let (server, verdict) =
            (self.client.outlet.peer(), timers.retry.check(self.client.outlet.tick()));
        if verdict != Verdict::Wait && !self.answered {
            explain::unanswered(self.link(), server, self.attempts, timers.began);
        }
        match verdict {
            Verdict::Wait => {}
            Verdict::Repeat => {
                telemetry::repeat(Repeat::Command);
                timers.channel = Some(self.await_channel());
            }
            Verdict::GiveUp if self.answered => return Err(TransferError::Silence(server)),
            Verdict::GiveUp => return Err(TransferError::NoAnswer(server)),
        }
        Ok(None)
    }
}

/// Tells the server not to hold a place for a command that was dropped unanswered.
impl Drop for Exchange<'_> {
    fn drop(&mut self) {
        if self.outstanding {
            self.client.outlet.send_now(vec![Packet::abort(self.id, "cancelled")]);
        }
    }
}
