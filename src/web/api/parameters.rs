//! What a request can say after its `?`. A name that is not known is refused, since it may be a slip.

use super::Answer;
use crate::{
    actors::{
        daemon::{Daemon, DaemonError},
        files::{airtime::Allowance, group::parse_group},
    },
    codec::{
        ax25::{Via, callsign::Callsign},
        files::{parcel::Relays, priority::Priority},
    },
    store::{
        photo::Shrink,
        state::{
            as_optional_text, as_text,
            entry::{Address, Handling, PriorityName},
        },
    },
};
use axum::{extract::FromRequestParts, http::request::Parts};
use serde::{Deserialize, Deserializer, de::Error};

/// The header `Idempotency-Key`, by which a request that is repeated is carried out only once.
pub(super) struct Key(pub Option<String>);

impl<S: Sync> FromRequestParts<S> for Key {
    type Rejection = DaemonError;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, DaemonError> {
        /// Keys are stored, and a UUID needs a seventh of this.
        const MAX_LEN: usize = 255;
        let Some(value) = request.headers.get("idempotency-key") else { return Ok(Self(None)) };
        match value.to_str() {
            Ok(key) if (1..=MAX_LEN).contains(&key.len()) => Ok(Self(Some(key.to_owned()))),
            _ => Err(DaemonError::Invalid(format!(
                "an Idempotency-Key has 1 to {MAX_LEN} characters of ASCII"
            ))),
        }
    }
}

/// A callsign in a path.
#[derive(Clone, Copy, Deserialize)]
pub(super) struct Call(#[serde(with = "as_text")] pub Callsign);

/// Callsigns, names and groups, with commas between them.
#[derive(Deserialize)]
pub(super) struct Calls(String);

impl Calls {
    fn callsigns(&self) -> Answer<Vec<Callsign>> {
        parse_group::<Callsign>(&self.0).map_err(|error| DaemonError::Invalid(error.to_string()))
    }

    fn stations(&self, daemon: &Daemon) -> Answer<Vec<Callsign>> {
        let roster = daemon.contacts.roster();
        if roster.is_empty() {
            return self.callsigns();
        }
        // A station such as EOC that has called us must be answered, whether or not it is in the roster.
        let is_heard =
            |call| daemon.channel_monitor.heard().0.iter().any(|heard| heard.callsign == call);
        roster
            .stations(&self.0, Some(daemon.station.callsign()), is_heard)
            .map_err(DaemonError::Invalid)
    }

    /// For a request that is for one station.
    pub fn peer(&self, daemon: &Daemon) -> Answer<Callsign> {
        match self.stations(daemon)?[..] {
            [peer] => Ok(peer),
            ref several => Err(DaemonError::Invalid(format!(
                "'{}' is {} stations; name one",
                self.0,
                several.len()
            ))),
        }
    }
}

/// A size such as `30k`, or an air time such as `3min`.
#[derive(Clone, Copy)]
struct Limit(Allowance);

impl<'de> Deserialize<'de> for Limit {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map(Self).map_err(D::Error::custom)
    }
}

fn shrinking(limit: Option<Limit>, keep_location: bool) -> Answer<Option<Shrink<Allowance>>> {
    if keep_location && limit.is_none() {
        return Err(DaemonError::Invalid("`keep_location` goes only with `shrink`".into()));
    }
    Ok(limit.map(|Limit(limit)| Shrink { limit, keep_location }))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Route {
    #[serde(default, with = "as_text")]
    pub via: Via,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Fetch {
    #[serde(default, with = "as_text")]
    pub via: Via,
    pub path: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Upload {
    /// In seconds since 1970.
    pub modified: Option<u64>,
}

/// How a draft would be sent.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Packing {
    #[serde(default, with = "as_text")]
    via: Via,
    shrink: Option<Limit>,
    #[serde(default)]
    keep_location: bool,
    #[serde(default)]
    broadcast: bool,
}

impl Packing {
    pub fn handling(&self) -> Handling {
        Handling { via: self.via.clone(), is_broadcast: self.broadcast, ..Handling::default() }
    }

    pub fn shrink(&self) -> Answer<Option<Shrink<Allowance>>> {
        shrinking(self.shrink, self.keep_location)
    }
}

/// How files are to be sent, and where, unless the path says so.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Delivery {
    pub to: Option<Calls>,
    #[serde(default, with = "as_text")]
    via: Via,
    #[serde(default, with = "as_optional_text")]
    through: Option<Relays>,
    directory: Option<String>,
    #[serde(default, with = "PriorityName")]
    priority: Priority,
    #[serde(default)]
    broadcast: bool,
    shrink: Option<Limit>,
    #[serde(default)]
    keep_location: bool,
    pub modified: Option<u64>,
}

impl Delivery {
    /// How to shrink photos, and the address.
    pub fn bound_for(
        self,
        daemon: &Daemon,
        to: Calls,
    ) -> Answer<(Option<Shrink<Allowance>>, Address)> {
        let Self { via, through, directory, priority, broadcast: is_broadcast, .. } = self;
        // The label of a broadcast is no one's name.
        let to = if is_broadcast { to.callsigns() } else { to.stations(daemon) }?;
        let handling = Handling { via, directory, priority, is_broadcast, fetch: None };
        Ok((shrinking(self.shrink, self.keep_location)?, Address { to, through, handling }))
    }
}
