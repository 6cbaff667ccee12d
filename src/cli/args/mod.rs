//! Flags, their values and spellings, and the configuration file.

pub(crate) mod airtime;
pub(crate) mod command_line;
pub(crate) mod config;
pub(crate) mod contacts;
pub(crate) mod flags;
pub(crate) mod keys;
pub(crate) mod metrics;
pub(crate) mod notes;
mod repeats;
mod serial;
mod setup;
pub(crate) mod spelling;
pub(crate) mod state;
mod tnc_line;
pub(crate) mod typed;
pub(crate) mod values;

/// The programs that are one subcommand under another name.
pub(crate) const PROGRAMS: [(&str, &str); 4] = [
    ("sender", "send"),
    ("receiver", "receive"),
    ("fileserver", "serve"),
    ("fileserverclient", "client"),
];
