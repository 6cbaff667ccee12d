//! Getting a command answered on a channel, and by a server, that others are using too.

use super::{
    Client,
    exchange::{Exchange, courtesy},
};
use crate::{
    actors::{
        lock, now,
        routes::{Heard, Mailbox, Side},
        transfer::TransferError,
        turns,
    },
    codec::command::{Command, Denial},
};
use std::{
    sync::atomic::Ordering,
    time::{Duration, Instant},
};
use tracing::info;

/// A busy server is asked again for this long.
const BUSY_PATIENCE: Duration = Duration::from_secs(2 * 3600);
/// Each refusal adds this many courtesies to the wait, since a whole transfer is ahead of us.
const COURTESIES_PER_REFUSAL: u32 = 6;
/// How long a client keeps the server for itself while others wait.
const LONGEST_RUN: Duration = Duration::from_secs(600);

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
        let mut exchange = Exchange::new(self, command, mailbox.id)?;
        if command.starts_transfer() {
            self.take_turn(put_off).await;
        }
        exchange.run(mailbox, put_off, accept).await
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
            courtesy(queue.refusals * COURTESIES_PER_REFUSAL),
            true,
        )
        .await;
        Ok(())
    }
}
