//! Finding out whether a station reads pieces, before something is sent that can go in no other way.

use super::{
    ping::{INTERVAL, Probe, Series},
    transfer::{TransferError, UNANSWERED_PINGS},
};
use crate::{
    actors::{
        now,
        station::{
            activity::{Activity, Doing, Question},
            outlet::Outlet,
            routes::Mailbox,
        },
    },
    protocol::retry::Patience,
};
use std::time::Duration;
use tokio::time::sleep;

/// The length of a file's signature in its packet, which is longer than a command's.
pub(super) const SIGNATURE_LEN: usize = 115;
/// At least so many pings are sent, which outlast a deaf radio's first misses.
const PINGS: u32 = 4;
/// So many more may go unanswered on a crowded channel, where they collide.
const CONTESTED_PINGS: u32 = 20;
/// The Go suite answers none, and is to be found out early. So pings go on for only this share of the silence limit.
const SHARE_OF_SILENCE: f64 = 0.25;

/// Why something cannot go in pieces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Obstacle {
    OlderStation,
    /// The station is absent, or so old that it knows no ping.
    Silence,
}

impl Obstacle {
    /// The error for `what`, which is longer than `paclen`.
    pub fn error(self, outlet: &Outlet, what: &str, paclen: u16) -> TransferError {
        let peer = outlet.peer();
        let why = match self {
            Self::OlderStation => format!("{peer} runs an older program, which reads no pieces"),
            Self::Silence => {
                format!("{UNANSWERED_PINGS} {peer}, which is absent or runs an older program")
            }
        };
        TransferError::too_long(&format!("{why}, and {what}"), paclen)
    }
}

/// Asks the station with pings under the ID of `mailbox`, unless it has lately shown that it reads pieces. Each
/// ping that has no answer is told to `show`.
pub(super) async fn ask(
    outlet: &Outlet,
    mailbox: &mut Mailbox,
    patience: Patience,
    show: impl Fn(Doing),
) -> Result<(), Obstacle> {
    let port = outlet.link.port();
    let terms = outlet.terms(mailbox.id, patience);
    let (mut series, mut jitter) = (Series::new(terms), fastrand::Rng::with_seed(terms.seed));
    let (mut pings, mut contested) = (0, 0);
    let since = now();
    while !port.reads_pieces(outlet.peer()) {
        if pings >= PINGS && now() - since >= patience.silence().mul_f64(SHARE_OF_SILENCE) {
            return Err(Obstacle::Silence);
        }
        let began = now();
        let probe = Probe { padding: 0, for_older: false };
        match series.ping(outlet, mailbox, probe, Duration::ZERO).await {
            Some(_) if port.reads_pieces(outlet.peer()) => break,
            Some(_) => return Err(Obstacle::OlderStation),
            None if port.neighbours().is_crowded_since(began) && contested < CONTESTED_PINGS => {
                contested += 1
            }
            None => pings += 1,
        }
        let doing =
            Doing::Unanswered { question: Question::Opening, tries: pings + contested, since };
        Activity::log(&outlet.link, outlet.peer(), doing);
        show(doing);
        sleep(INTERVAL.mul_f64(jitter.f64())).await;
    }
    Ok(())
}
