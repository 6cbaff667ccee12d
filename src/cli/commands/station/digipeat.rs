//! `kissferry station --digipeat`.

use crate::{
    Callsign, Station,
    actors::services::repeater::RepeaterTask,
    cli::{
        args::command_line::CommandLine,
        commands::serve,
        shell::exit::{Usage, refuse_if},
    },
    protocol::repeating::{Digipeater, Rule},
};
use clap::Args;
use std::time::Duration;
use tracing::info;

#[derive(Debug, Args)]
#[command(next_help_heading = "Digipeating")]
pub(super) struct DigipeatFlags {
    /// Repeat the frames that other stations address through your callsign
    #[arg(long)]
    digipeat: bool,
    /// With --digipeat, also repeat those addressed through these names, such as RELAY
    #[arg(long, value_name = "CALL,CALL", value_delimiter = ',')]
    digipeat_alias: Vec<Callsign>,
}

impl DigipeatFlags {
    pub fn check(&self, typed: &CommandLine) -> Result<(), Usage> {
        refuse_if(
            !self.digipeat && typed.has("digipeat_alias"),
            "--digipeat-alias goes only with --digipeat",
        )
    }

    /// Starts the digipeater, if it is wanted. The station then identifies, since what it repeats may not name it.
    pub fn start(&self, station: &Station, server: &serve::Flags) -> Option<RepeaterTask> {
        if !self.digipeat {
            return None;
        }
        let callsign = station.callsign();
        let aliases = self.digipeat_alias.clone();
        let others: String = aliases.iter().map(|alias| format!(" or {alias}")).collect();
        info!("repeating the frames that are sent --via {callsign}{others}");
        server.id.insist(station.link(), callsign, &server.my_callsign.typed);
        let rule = Rule::Digipeater(Digipeater { callsign, aliases });
        Some(RepeaterTask::start(rule, station.link(), None, Duration::ZERO))
    }
}
