//! `--contacts`, and the values such as `--to` whose meaning depends on the roster.

use super::{
    state::StateFlag,
    values::{TypedCallsign, refuse_own_callsign},
};
use crate::{
    AddressError, Callsign,
    actors::files::group::parse_group,
    cli::shell::exit::Usage,
    codec::text::Printable,
    store::roster::{Roster, RosterFile},
};
use clap::Args;
use std::{path::PathBuf, str::FromStr};
use tracing::{info, warn};

#[derive(Debug, Args)]
pub(crate) struct ContactsFlag {
    /// The roster: a CSV file with the columns name, callsign, groups and via [default: the station's own]
    #[arg(long, value_name = "FILE")]
    contacts: Option<PathBuf>,
}

impl ContactsFlag {
    /// The roster that is named, or else that of the station with this `callsign` or `state`, which may be empty.
    /// A command that has no `--state-directory` gives `StateFlag::default()`.
    pub fn load(&self, state: &StateFlag, callsign: Option<Callsign>) -> Result<Roster, Usage> {
        let usual =
            || state.directory(callsign).ok().map(|directory| RosterFile::in_state(&directory));
        let Some(file) = self.contacts.as_deref().map(RosterFile::named).or_else(usual) else {
            return Ok(Roster::default());
        };
        let roster = load(&file)?;
        if !roster.is_empty() {
            info!("read the roster in {}", file.path().display());
        }
        Ok(roster)
    }

    /// As [`Self::load`], for a command that only shows names, and so can do without a station's broken roster.
    pub fn load_for_names(
        &self,
        state: &StateFlag,
        callsign: Option<Callsign>,
    ) -> Result<Roster, Usage> {
        match self.load(state, callsign) {
            Err(error) if self.contacts.is_none() => {
                warn!("{error}");
                Ok(Roster::default())
            }
            loaded => loaded,
        }
    }

    /// The file that is named, for a station to follow. It must be a roster at the start.
    pub fn file(&self) -> Result<Option<RosterFile>, Usage> {
        let file = self.contacts.as_deref().map(RosterFile::named);
        file.as_ref().map(load).transpose()?;
        Ok(file)
    }
}

fn load(file: &RosterFile) -> Result<Roster, Usage> {
    file.load().map_err(|error| Usage(file.explain(&error)))
}

/// Callsigns, names and groups as they were typed, with commas between them.
#[derive(Clone, Debug)]
pub(crate) struct Addressees(String);

impl FromStr for Addressees {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        if text.trim().is_empty() {
            return Err(AddressError::Empty);
        }
        // At the top of a configuration file, `to` may be the server of `aprs send`, which must not pass for a name.
        if text.contains("://") {
            return Err(AddressError::Character(':'));
        }
        Ok(Self(text.to_owned()))
    }
}

impl Addressees {
    /// The stations as they are on the air. Without a roster, a long callsign is cut with a warning, so call it once.
    pub fn stations(
        &self,
        roster: &Roster,
        ours: Option<Callsign>,
    ) -> Result<Vec<Callsign>, Usage> {
        if !roster.is_empty() {
            return roster.stations(&self.0, ours, |_| false).map_err(Usage);
        }
        let typed = parse_group::<TypedCallsign>(&self.0).map_err(|error| {
            let is_name = matches!(error, AddressError::Character(_) | AddressError::Ssid(_));
            self.refuse(
                &error,
                if is_name { "; for names, give a roster with --contacts" } else { "" },
            )
        })?;
        Ok(typed.iter().map(TypedCallsign::on_air).collect())
    }

    /// The one other station that a ping or a client is for.
    pub fn peer(&self, roster: &Roster, ours: Callsign) -> Result<Callsign, Usage> {
        match self.stations(roster, Some(ours))?[..] {
            [peer] => refuse_own_callsign(ours, &[peer]).map(|()| peer),
            ref several => Err(Usage(format!(
                "'{}' is {} stations; name one",
                Printable(&self.0),
                several.len()
            ))),
        }
    }

    /// As [`Self::stations`], for the label of a broadcast, which is no one's name.
    pub fn labels(&self, roster: &Roster) -> Result<Vec<Callsign>, Usage> {
        if roster.is_empty() {
            return self.stations(roster, None);
        }
        parse_group(&self.0)
            .map_err(|error| self.refuse(&error, "; a broadcast takes a label such as QST"))
    }

    fn refuse(&self, error: &AddressError, advice: &str) -> Usage {
        Usage(format!("cannot call '{}': {error}{advice}", Printable(&self.0)))
    }
}
