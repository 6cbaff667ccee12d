//! Getting a command answered on a channel, and by a server, that others are using too.

use super::{
    Client,
    request::{Request, RequestError, lull},
};
use crate::{
    actors::{
        files::transfer::TransferError,
        lock, now,
        station::{
            activity::{Activity, Doing},
            routes::{Heard, Mailbox, Side},
        },
    },
    codec::files::command::{Command, Denial},
    protocol::transmitter::{LullReason, TurnRequest},
};
use std::{
    sync::atomic::Ordering,
    time::{Duration, Instant},
};

/// By default, a busy server is asked again for this long.
pub(super) const BUSY_PATIENCE: Duration = Duration::from_secs(2 * 3600);
/// Each refusal adds this many deferrals to the wait, since a whole transfer is ahead of us.
const DEFERRALS_PER_REFUSAL: u32 = 6;
/// How long a client keeps the server for itself while others wait.
const LONGEST_RUN: Duration = Duration::from_secs(600);

/// How long a command has waited for a busy server.
#[derive(Default)]
pub(super) struct BusyWait {
    since: Option<Instant>,
    refusals: u32,
}

impl BusyWait {
    pub fn was_put_off(&self) -> bool {
        self.refusals > 0
    }
}

impl Client {
    /// Each attempt gets a new ID, since a server repeats its answer to an old one.
    pub(super) fn claim(&self) -> Mailbox {
        let pair = (self.station.callsign(), self.outlet.peer());
        self.station.link().channel().routes.claim(pair, self.station.next_id(), Side::Commanding)
    }

    /// Repeats `command` until it is refused, or `accept` takes something that the server says. After a busy
    /// response, `wait_if_busy` has waited for a lull, so the first attempt does not wait again.
    pub(super) async fn request<T>(
        &self,
        command: Command<'_>,
        mailbox: &mut Mailbox,
        wait: &BusyWait,
        accept: impl Fn(&mut Mailbox, Heard) -> Option<T>,
    ) -> Result<T, RequestError> {
        let mut request = Request::new(self, command, mailbox.id)?;
        if command.starts_transfer() {
            self.give_way_if_due(wait).await;
        }
        request.run(mailbox, wait.was_put_off(), accept).await
    }

    /// Transfers that follow one another leave no gap in which another station could get the server. So after
    /// `LONGEST_RUN`, pause if the server has refused another station meanwhile.
    async fn give_way_if_due(&self, wait: &BusyWait) {
        let began = *lock(&self.run_began).get_or_insert_with(now);
        let keeps_others_waiting = now() - began > LONGEST_RUN
            && self.station.link().port().neighbours().has_refusal_since(began);
        if keeps_others_waiting && !wait.was_put_off() {
            self.set_doing(Doing::PutOff);
            self.await_lull(1, LullReason::GivingWay).await;
        }
        if keeps_others_waiting || wait.was_put_off() {
            *lock(&self.run_began) = None;
        }
    }

    /// Waits for a lull on the channel, by asking the transmitter for a turn in which nothing is sent.
    async fn await_lull(&self, deferrals: u32, reason: LullReason) {
        let request = TurnRequest { courtesy: lull(deferrals, reason), ..TurnRequest::call(0, 0) };
        self.station.link().port().request(request).granted().await;
    }

    /// Waits for a busy server to come free. Any other error is returned.
    pub(super) async fn wait_if_busy(
        &self,
        error: RequestError,
        wait: &mut BusyWait,
    ) -> Result<(), TransferError> {
        if let RequestError::Failed(error) = error {
            return Err(error);
        }
        if now() - *wait.since.get_or_insert_with(now) > self.busy_patience {
            return Err(TransferError::Refused(Denial::Busy.to_string()));
        }
        self.set_doing(Doing::PutOff);
        if wait.refusals == 0 {
            Activity::log(self.station.link(), self.server(), Doing::PutOff);
        }
        wait.refusals += 1;
        self.busy_responses.fetch_add(1, Ordering::Relaxed);
        self.await_lull(wait.refusals * DEFERRALS_PER_REFUSAL, LullReason::PutOff).await;
        Ok(())
    }
}
