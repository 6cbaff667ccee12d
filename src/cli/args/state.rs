//! `--state-directory`.

use crate::{Callsign, cli::shell::exit::Usage};
use clap::Args;
use std::path::PathBuf;

#[derive(Debug, Default, Args)]
pub(crate) struct StateFlag {
    /// Where a station keeps its outbox, history and stations heard [default: by the callsign]
    #[arg(long, value_name = "DIRECTORY")]
    state_directory: Option<PathBuf>,
}

impl StateFlag {
    pub fn directory(&self, callsign: Option<Callsign>) -> Result<PathBuf, Usage> {
        let usual = || Some(dirs::data_local_dir()?.join("kissferry").join(callsign?.to_string()));
        self.state_directory.clone().or_else(usual).ok_or_else(|| match callsign {
            Some(_) => Usage("there is no home directory, so give --state-directory".into()),
            None => Usage("name the station with --my-callsign or --state-directory".into()),
        })
    }
}
