//! The flags with which a station carries other stations' messages.

use crate::{
    CallsignSet,
    actors::daemon::outbox::{Capacity, RelayPolicy},
    cli::{
        args::{command_line::CommandLine, values},
        shell::exit::Usage,
    },
};
use clap::{Args, value_parser};
use std::time::Duration;

/// Every entry is in memory, and is looked at whenever the outbox changes.
const MOST_ENTRIES: i64 = 2000;

#[derive(Debug, Args)]
#[command(next_help_heading = "Store and forward")]
pub(super) struct RelayFlags {
    /// Keep messages from these stations, and pass them on; * and ? are wildcards [default: no one]
    #[arg(long, value_name = "CALL,CALL")]
    relay_callsigns: Option<CallsignSet>,
    /// Hold each such message until you approve it on the page
    #[arg(long)]
    relay_approval: bool,
    /// Give one up, and tell its originator, once it has waited this long [default: 48]
    #[arg(long, value_name = "HOURS", value_parser = values::hours)]
    relay_max_age: Option<Duration>,
    /// The most that is kept for all originators together [default: 50MB]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    relay_max_size: Option<u64>,
    /// The most that is kept for one originator [default: 5MB]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    relay_max_size_each: Option<u64>,
    /// The most messages that are kept for all originators together [default: 500]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u16).range(1..=MOST_ENTRIES))]
    relay_max_entries: Option<u16>,
    /// The most messages that are kept for one originator [default: 50]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u16).range(1..=MOST_ENTRIES))]
    relay_max_entries_each: Option<u16>,
}

impl RelayFlags {
    pub fn policy(&self, typed: &CommandLine) -> Result<RelayPolicy, Usage> {
        const FOR_RELAYING: [&str; 6] = [
            "relay_approval",
            "relay_max_age",
            "relay_max_size",
            "relay_max_size_each",
            "relay_max_entries",
            "relay_max_entries_each",
        ];
        let usual = RelayPolicy::default();
        let capacity = |usual: Capacity, entries: Option<u16>, bytes: Option<u64>| Capacity {
            entries: entries.map_or(usual.entries, usize::from),
            bytes: bytes.unwrap_or(usual.bytes),
        };
        let policy = RelayPolicy {
            callsigns: self.relay_callsigns.clone().unwrap_or_default(),
            needs_approval: self.relay_approval,
            max_age: self.relay_max_age.unwrap_or(usual.max_age),
            in_all: capacity(usual.in_all, self.relay_max_entries, self.relay_max_size),
            for_each: capacity(
                usual.for_each,
                self.relay_max_entries_each,
                self.relay_max_size_each,
            ),
        };
        match FOR_RELAYING.into_iter().find(|field| !policy.is_on() && typed.has(field)) {
            Some(field) => Err(Usage(format!(
                "--{} is for a relay; say with --relay-callsigns who may leave traffic",
                field.replace('_', "-")
            ))),
            None => Ok(policy),
        }
    }
}
