//! Sending the same files to several stations.
//!
//! Each station gets a transfer of its own, with its own opening, rules and receipt. They start
//! together, and transfers of the same bytes share their data on the air.

use super::{options::SendOptions, session::GroupRole, transfer::Transfer};
use crate::{actors::station::Station, codec::ax25::callsign::Callsign, store::batch::Batch};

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
}

/// Whether `stations` can be sent to together.
pub(crate) fn check_group(stations: &[Callsign]) -> Result<(), GroupError> {
    match stations.len() {
        0 => return Err(GroupError::Empty),
        count if count > Station::MAX_GROUP => return Err(GroupError::TooLarge(count)),
        _ => {}
    }
    let repeated = (1..stations.len()).find(|&at| stations[..at].contains(&stations[at]));
    repeated.map_or(Ok(()), |at| Err(GroupError::Repeated(stations[at])))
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
    pub fn send_to_group(
        &self,
        to: &[Callsign],
        batch: &Batch,
        options: &SendOptions,
    ) -> Result<Vec<Transfer>, GroupError> {
        check_group(to)?;
        let roles = GroupRole::deal(to.len(), batch.only_file().is_some(), self.link().random());
        let send = |(&station, group)| {
            self.send_files(station, batch.clone(), &SendOptions { group, ..options.clone() })
        };
        Ok(to.iter().zip(roles).map(send).collect())
    }
}
