//! Sending the same files to several stations.
//!
//! Each station gets a transfer of its own, with its own opening, rules and receipt. They start
//! together, and transfers of the same bytes share their data on the air.

use super::{options::SendOptions, session::GroupRole, transfer::Transfer};
use crate::{
    actors::station::Station,
    codec::ax25::{Via, callsign::Callsign},
    store::batch::Batch,
};
use futures::{StreamExt, stream::FuturesUnordered};
use std::{collections::HashMap, str::FromStr, time::Duration};
use tokio::time::timeout;

/// A station that is there answers within this long of the one before it, even if it must be called twice.
pub(crate) const ROLL_CALL_GAP: Duration = Duration::from_secs(20);

/// Why some callsigns are no group.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum GroupError {
    /// There are none.
    #[error("no station is named")]
    Empty,
    /// There are more than [`Station::MAX_GROUP`].
    #[error("a group has at most {} stations, not {}", Station::MAX_GROUP, .0)]
    TooLarge(usize),
    /// This one is among them twice.
    #[error("{0} is named twice")]
    Repeated(Callsign),
    /// There are several, and the options ask for a broadcast.
    #[error("a broadcast is for whoever listens, so it takes one label and not a list of stations")]
    Broadcast,
}

/// Reads callsigns with commas between them. An empty item is refused, since it may be a station left out by a slip.
pub(crate) fn parse_group<T: FromStr>(text: &str) -> Result<Vec<T>, T::Err> {
    text.split(',').map(|item| item.trim().parse()).collect()
}

/// Whether `stations` can be sent to together with `options`.
pub(crate) fn check_group(stations: &[Callsign], options: &SendOptions) -> Result<(), GroupError> {
    match stations.len() {
        0 => return Err(GroupError::Empty),
        count if count > Station::MAX_GROUP => return Err(GroupError::TooLarge(count)),
        2.. if options.broadcast.is_some() => return Err(GroupError::Broadcast),
        _ => {}
    }
    let repeated = (1..stations.len()).find(|&at| stations[..at].contains(&stations[at]));
    repeated.map_or(Ok(()), |at| Err(GroupError::Repeated(stations[at])))
}

/// Waits until some of a group's `transfers` have ended, and any others are to stations that seem to be absent. Those
/// are called for minutes more, which what comes next need not wait for.
pub(crate) async fn only_absent_remain(transfers: &[Transfer]) {
    let over = |transfer: &Transfer| transfer.milestones().over;
    let mut running: FuturesUnordered<_> =
        transfers.iter().map(|transfer| over(transfer).cancelled_owned()).collect();
    let is_idle = |transfer: &Transfer| {
        over(transfer).is_cancelled() || transfer.progress().borrow().done == 0
    };
    running.next().await;
    while !running.is_empty() {
        if timeout(ROLL_CALL_GAP, running.next()).await.is_err() && transfers.iter().all(is_idle) {
            return;
        }
    }
}

impl Station {
    /// The most stations that one file can be sent to at once.
    pub const MAX_GROUP: usize = 128;

    /// Starts sending `batch` to several stations at once, and returns a transfer for each, in their order.
    ///
    /// The data goes on the air once, and one repair mends a different loss at each station. Each
    /// transfer succeeds only when its own station has verified and saved everything. A station of an
    /// older release gets a transmission of its own. A lone file goes as with [`Self::send`], and
    /// anything else as with [`Self::send_batch`].
    ///
    /// ```
    /// use kissferry::{Batch, Link, ReceiveOptions, SendOptions, Station, sim};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let (outbox, saved) = (tempfile::tempdir()?, tempfile::tempdir()?);
    /// # let plan = outbox.path().join("plan.txt");
    /// # std::fs::write(&plan, "Meet at the school.")?;
    /// # let channel = sim::Channel::new(sim::Settings::default());
    /// # let here = Station::new(Link::connect(channel.add_tnc().endpoint()).await?, "N0CALL".parse()?);
    /// # let there = Station::new(Link::connect(channel.add_tnc().endpoint()).await?, "K1ABC".parse()?);
    /// # let mut inbox = there.receive(ReceiveOptions::new(saved.path())).await?;
    /// # tokio::spawn(async move { while inbox.next().await.is_some() {} });
    /// let mut batch = Batch::new();
    /// batch.add(&plan);
    /// // K1ABC is listening, and K2DEF is switched off.
    /// let group = ["K1ABC".parse()?, "K2DEF".parse()?];
    /// let mut lacking = Vec::new();
    /// for mut transfer in here.send_to_group(&group, &batch, &SendOptions::default())? {
    ///     if transfer.finished().await.is_err() {
    ///         lacking.push(transfer.peer().to_string());
    ///     }
    /// }
    /// assert_eq!(lacking, ["K2DEF"]);
    /// # Ok(())
    /// # }
    /// ```
    pub fn send_to_group(
        &self,
        to: &[Callsign],
        batch: &Batch,
        options: &SendOptions,
    ) -> Result<Vec<Transfer>, GroupError> {
        self.send_by_paths(to, batch, options, |_| options.via.clone())
    }

    /// As [`Self::send_to_group`], with a path for each station. Only stations on one path can count on overhearing
    /// each other's data, so each path has a pilot of its own.
    pub(crate) fn send_by_paths(
        &self,
        to: &[Callsign],
        batch: &Batch,
        options: &SendOptions,
        path_to: impl Fn(Callsign) -> Via,
    ) -> Result<Vec<Transfer>, GroupError> {
        check_group(to, options)?;
        let batch = if to.len() > 1 { batch.for_several_readers() } else { batch.clone() };
        let nonce = self.link().random() as u16;
        let paths: Vec<_> = to.iter().map(|&station| path_to(station)).collect();
        let mut roles = HashMap::new();
        let send = |(&station, via): (&Callsign, &Via)| {
            let sharing = paths.iter().filter(|&other| other == via).count();
            let deal = || GroupRole::deal(sharing, batch.only_file().is_some(), nonce);
            let group = roles.entry(via.clone()).or_insert_with(deal).next().flatten();
            self.send_files(
                station,
                batch.clone(),
                &SendOptions { group, via: via.clone(), ..options.clone() },
            )
        };
        Ok(to.iter().zip(&paths).map(send).collect())
    }
}
