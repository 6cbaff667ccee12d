//! What runs beside the transfers: the passthrough, the beacon, the repeater, the metrics and APRS-IS.

pub(crate) mod aprs_is;
pub(crate) mod beacon;
pub(crate) mod clients;
#[cfg(feature = "cli")]
pub(crate) mod exporter;
pub(crate) mod http;
#[cfg(feature = "web")]
pub(crate) mod http_server;
pub(crate) mod passthrough;
pub(crate) mod repeater;
