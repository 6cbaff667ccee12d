//! What a request can say after its `?`. A name that is not known is refused, since it may be a slip.

use crate::{
    codec::{
        ax25::{Via, callsign::Callsign},
        text::parse_size,
    },
    store::state::{as_text, outbox::Address},
};
use serde::{Deserialize, Deserializer, de::Error};

/// A callsign in a path.
#[derive(Clone, Copy, Deserialize)]
pub(super) struct Call(#[serde(with = "as_text")] pub Callsign);

/// A size such as `30k`.
#[derive(Clone, Copy)]
pub(super) struct Size(pub u64);

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parse_size(&String::deserialize(deserializer)?).map(Self).map_err(D::Error::custom)
    }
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
    pub via: Via,
    shrink: Option<Size>,
}

impl Packing {
    pub fn shrink(&self) -> Option<u64> {
        self.shrink.map(|Size(bytes)| bytes)
    }
}

/// How files are to be sent, and where, unless the path says so.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Delivery {
    pub to: Option<Call>,
    #[serde(default, with = "as_text")]
    via: Via,
    directory: Option<String>,
    shrink: Option<Size>,
    pub modified: Option<u64>,
}

impl Delivery {
    /// The size to shrink photos to, and the address.
    pub fn bound_for(self, Call(to): Call) -> (Option<u64>, Address) {
        (
            self.shrink.map(|Size(bytes)| bytes),
            Address { to, via: self.via, directory: self.directory },
        )
    }
}
