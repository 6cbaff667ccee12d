//! Getting a command answered on a channel, and by a server, that others are using too.

use super::Client;
use crate::{
    actors::{
        link::Lane,
        lock, now,
        routes::{Heard, Mailbox, Side},
        session::unless_abort,
        signing::Signer,
        sleep_until,
        transfer::TransferError,
        turns,
    },
    codec::{
        classic::Body,
        command::{Command, Denial},
        file_id::FileId,
        packet::Packet,
        proof::Subject,
    },
    protocol::retry::{Retry, Verdict},
    telemetry::{self, Repeat},
};
use futures::future::OptionFuture;
use std::{
    sync::atomic::Ordering,
    time::{Duration, Instant},
};
use tracing::info;

/// A busy server is asked again for this long.
const BUSY_PATIENCE: Duration = Duration::from_secs(2 * 3600);
/// How long a command waits for another station's transfer before it is put anyway. Each attempt
/// waits for longer, up to this many times as long.
const COURTESY: Duration = Duration::from_secs(40);
const MAX_COURTESIES: u32 = 20;
/// How long a client keeps the server for itself while others wait.
const LONGEST_RUN: Duration = Duration::from_secs(600);
/// Attempts on a channel that others are using, which say little about whether the server hears us.
const CONTESTED_ATTEMPTS: u32 = 20;

/// Tells the server not to hold a place for a command that was dropped unanswered.
struct Abandon<'a>(Option<(&'a Client, FileId)>);

impl Drop for Abandon<'_> {
    fn drop(&mut self) {
        if let Some((client, id)) = self.0 {
            client.outlet.send_now(&Packet::abort(id, "cancelled"));
        }
    }
}

/// How long a command has waited for a busy server.
#[derive(Default)]
pub(super) struct Queue {
    since: Option<Instant>,
    pub refusals: u32,
}

impl Client {
    /// Each attempt gets a new ID, since a server repeats its answer to an old one.
    pub(super) fn claim(&self) -> Mailbox {
        let pair = (self.station.callsign(), self.outlet.peer());
        self.station.link().routes().claim(pair, self.station.next_id(), Side::Commanding)
    }

    /// Repeats `command` until it is refused, or `accept` takes something that the server says.
    /// One that was `put_off` has waited for the channel already.
    pub(super) async fn exchange<T>(
        &self,
        command: Command<'_>,
        mailbox: &mut Mailbox,
        put_off: bool,
        accept: impl Fn(&mut Mailbox, Heard) -> Option<T>,
    ) -> Result<T, TransferError> {
        let Self { station, outlet, options, .. } = self;
        let (line, mut signer) = (command.to_string(), Signer::new(options.key.clone()));
        let packet = Packet::Classic(mailbox.id, Body::Command(line.clone()));
        if packet.emit().len() > options.paclen.into() {
            return Err(TransferError::Unsuitable(
                "the command is too long to fit in a frame".into(),
            ));
        }
        if command.starts_transfer() {
            self.take_turn(put_off).await;
        }
        let (terms, stop) =
            (outlet.terms(mailbox.id, options.patience()), station.link().stop_token());
        let mut retry = Retry::new(terms.patience, terms.seed, now()).contended();
        let (mut abandon, mut answered, mut attempts) = (Abandon(None), false, 0);
        // Ends when the next attempt may go.
        let courtesy = |attempts: u32, patient: bool| {
            Box::pin(async move {
                if patient && turns::is_contested(station.link()) {
                    turns::await_lull(
                        station.link(),
                        COURTESY * (1 + attempts * 4).min(MAX_COURTESIES),
                        false,
                    )
                    .await;
                }
            })
        };
        let mut waiting = Some(courtesy(0, !put_off));
        let outcome = loop {
            tokio::select! {
                                      biased;
                                      () = stop.cancelled() => return Err(TransferError::Cancelled),
                                      heard = mailbox.recv() => {
                                          if let Some(challenge) = heard.as_ref().and_then(|heard| heard.packet.challenge()) {
            if let Err(error) = signer.answer(outlet, mailbox.id, challenge, Subject::Command(&line)).await { break Err(error); }
            if attempts < CONTESTED_ATTEMPTS { retry.start(Duration::ZERO, terms.first_wait(), now()); waiting = None; }
            continue; }
            let answer = heard.ok_or(TransferError::Replaced).and_then(unless_abort);
                                          if let Some(outcome) = answer.map(|heard| accept(mailbox, heard)).transpose() {
                                              break outcome;
                                          }
                                          // A server that has agreed may have other transfers to see to first.
                       if !std::mem::replace(&mut answered, true) || (turns::is_contested(station.link()) && attempts < CONTESTED_ATTEMPTS) { retry.start(Duration::ZERO, terms.first_wait() * 3, now()); waiting = None; }
                                      }
                                      Some(()) = OptionFuture::from(waiting.as_mut()) => {
                                          outlet.send(Lane::Control, &packet).await;
                                          if attempts < CONTESTED_ATTEMPTS && station.link().broadcaster().activity().is_crowded_since(retry.started()) { retry.excuse(now()); }
                       if attempts == 0 {
                                              retry.start(Duration::ZERO, terms.first_wait(), now());
                                          } else {
                                              retry.repeat(Duration::ZERO, now());
                                          }
                                          (waiting, attempts) = (None, attempts + 1);
                                          abandon.0 = command.starts_transfer().then_some((self, mailbox.id));
                                      }
                                      () = sleep_until(Some(retry.deadline())), if waiting.is_none() => match retry.check(outlet.tick()) {
                                          Verdict::Wait => {}
                                          Verdict::Repeat => {
                                              telemetry::repeat(Repeat::Command);
                                              waiting = Some(courtesy(attempts, true));
                                          }
                                          Verdict::GiveUp if answered => break Err(TransferError::Silence(outlet.peer())),
                                          Verdict::GiveUp => break Err(TransferError::NoAnswer(outlet.peer())),
                                      },
                                  }
        };
        abandon.0 = None;
        outcome
    }

    /// Commands that follow one another leave no gap, so now and then one lets waiting stations in.
    async fn take_turn(&self, put_off: bool) {
        let began = *lock(&self.run_began).get_or_insert_with(now);
        if put_off
            || (now() - began > LONGEST_RUN && turns::give_way(self.station.link(), began).await)
        {
            *lock(&self.run_began) = None;
        }
    }

    /// Returns any error but a busy server's.
    pub(super) async fn wait_if_busy(
        &self,
        error: TransferError,
        queue: &mut Queue,
    ) -> Result<(), TransferError> {
        let busy =
            matches!(&error, TransferError::Refused(text) if *text == Denial::Busy.to_string());
        if !busy || now() - *queue.since.get_or_insert_with(now) > BUSY_PATIENCE {
            return Err(error);
        }
        if queue.refusals == 0 {
            info!("{} is busy with another station; waiting for it", self.outlet.peer());
        }
        queue.refusals += 1;
        self.put_off.fetch_add(1, Ordering::Relaxed);
        turns::await_lull(
            self.station.link(),
            COURTESY * (queue.refusals * 6).min(MAX_COURTESIES),
            true,
        )
        .await;
        Ok(())
    }
}
