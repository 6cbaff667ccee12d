//! Sending, receiving, serving and fetching files.

pub(crate) mod airtime;
mod batch;
pub(crate) mod client;
pub(crate) mod external;
pub(crate) mod group;
pub(crate) mod inbox;
pub(crate) mod options;
pub(crate) mod outgoing;
pub(crate) mod parcel;
mod pieces;
pub(crate) mod ping;
pub(crate) mod server;
mod session;
mod signing;
mod solicited;
mod stall;
pub(crate) mod transfer;
#[cfg(feature = "cli")]
pub(crate) mod watcher;
