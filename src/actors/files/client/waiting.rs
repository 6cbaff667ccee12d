//! Getting a command answered on a channel, and by a server, that others are using too.

use super::{
    Client,
    request::{Request, RequestError, deferrals},
};
use crate::actors::station::access::Standing;
use crate::{
    actors::{
        files::transfer::TransferError,
        lock, now,
        station::{
            access,
            routes::{Heard, Mailbox, Side},
        },
    },
    codec::files::command::{Command, Denial},
};
use std::{
    sync::atomic::Ordering,
    time::{Duration, Instant},
};
use tracing::info;

/// A busy server is usually asked again for this long.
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
    pub fn standing(&self) -> Standing {
        if self.refusals > 0 { Standing::PutOff } else { Standing::Unanswered }
    }
}

impl Client {
    /// Each attempt gets a new ID, since a server repeats its answer to an old one.
    pub(super) fn claim(&self) -> Mailbox {
        let pair = (self.station.callsign(), self.outlet.peer());
        self.station.link().channel().routes.claim(pair, self.station.next_id(), Side::Commanding)
    }

    /// Repeats `command` until it is refused, or `accept` takes something that the server says.
    /// One that was put off has waited for the channel already.
    pub(super) async fn request<T>(
        &self,
        command: Command<'_>,
        mailbox: &mut Mailbox,
        standing: Standing,
        accept: impl Fn(&mut Mailbox, Heard) -> Option<T>,
    ) -> Result<T, RequestError> {
        let mut request = Request::new(self, command, mailbox.id)?;
        if command.starts_transfer() {
            self.take_turn(standing).await;
        }
        request.run(mailbox, standing, accept).await
    }

    /// Commands that follow one another leave no gap, so now and then one lets waiting stations in.
    async fn take_turn(&self, standing: Standing) {
        let began = *lock(&self.run_began).get_or_insert_with(now);
        if standing == Standing::PutOff
            || (now() - began > LONGEST_RUN && access::give_way(self.station.link(), began).await)
        {
            *lock(&self.run_began) = None;
        }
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
        if wait.refusals == 0 {
            info!("{} is busy with another station; waiting for it", self.outlet.peer());
        }
        wait.refusals += 1;
        self.busy_responses.fetch_add(1, Ordering::Relaxed);
        access::await_lull(
            self.station.link(),
            deferrals(wait.refusals * DEFERRALS_PER_REFUSAL),
            Standing::PutOff,
        )
        .await;
        Ok(())
    }
}
