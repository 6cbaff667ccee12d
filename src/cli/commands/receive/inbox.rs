//! What `receive` and `station` share: the rules for files that come unasked.

use super::{execute::executor, handler::HandlerFlags};
use crate::{
    CallsignSet, Inbox, Protocol, ReceiveOptions, Station,
    actors::files::inbox::Parcels,
    cli::{
        args::{notes, values},
        shell::exit::{Usage, bad_directory, refuse_if},
    },
};
use clap::Args;
use std::{path::Path, time::Duration};
use tokio_util::task::TaskTracker;

#[derive(Debug, Args)]
pub(crate) struct InboxFlags {
    /// Take files only from these stations; * and ? are wildcards [default: anyone]
    #[arg(long, value_name = "CALL,CALL")]
    callsigns: Option<CallsignSet>,
    /// Also take files that are broadcast
    #[arg(long)]
    accept_broadcast: bool,
    /// Overwrite a file of the same name, instead of saving as name_1.ext
    #[arg(long)]
    pub replace: bool,
    /// Give a station's new version of its own file the name, and keep the older one as name_DATE.ext
    #[arg(long)]
    pub backup: bool,
    /// Save each station's files in a folder that is named for its callsign
    #[arg(long)]
    pub sender_folders: bool,
    /// Let a folder write into any directory of its name, not only one that was made for its station
    #[arg(long)]
    pub merge_folders: bool,
    /// Run a file of this name with bash instead of saving it. Needs --callsigns, but anyone
    /// can forge a callsign, and so run commands on this computer, unless it is in --trusted-keys
    #[arg(long, value_name = "NAME")]
    pub execute: Option<String>,
    /// Kill an executed file, and what it started, after this time; 0 for never
    #[arg(long, value_name = "SECONDS", default_value = "0", value_parser = values::seconds)]
    execute_timeout: Duration,
    #[command(flatten)]
    pub on_receive: HandlerFlags,
}

impl InboxFlags {
    /// As in the original, an empty list is the same as none.
    pub fn callsigns(&self) -> Option<&CallsignSet> {
        self.callsigns.as_ref().filter(|&set| *set != CallsignSet::default())
    }

    pub fn check(&self, protocol: Protocol) -> Result<(), Usage> {
        let execute = self.execute.is_some();
        refuse_if(
            self.backup && self.replace,
            "--backup keeps the older version of a file, and --replace overwrites it; give one of them",
        )?;
        refuse_if(
            self.accept_broadcast && protocol == Protocol::Classic,
            "a broadcast uses the fast protocol, so --accept-broadcast does not go with --protocol=classic",
        )?;
        refuse_if(
            execute && self.callsigns().is_none(),
            "--execute needs --callsigns: say who may run commands",
        )?;
        refuse_if(
            !self.execute_timeout.is_zero() && !execute,
            "--execute-timeout goes only with --execute",
        )?;
        refuse_if(
            self.merge_folders && execute,
            "--execute takes no folders, so --merge-folders does not go with it",
        )
    }

    /// The options that say how files are named in `directory`. A station's fetches follow them too.
    pub fn saving_in(&self, directory: &Path) -> ReceiveOptions {
        ReceiveOptions {
            replace: self.replace,
            backup: self.backup,
            sender_folders: self.sender_folders,
            merge_folders: self.merge_folders,
            ..ReceiveOptions::new(directory)
        }
    }

    /// Listens with `options` and the flags for unasked files. Any scripts that are run are among `scripts`.
    pub async fn open(
        &self,
        station: &Station,
        options: ReceiveOptions,
        scripts: &TaskTracker,
    ) -> anyhow::Result<Inbox> {
        let directory = options.directory.clone();
        let inbox = station.receive(ReceiveOptions {
            callsigns: self.callsigns().cloned().unwrap_or_else(CallsignSet::everyone),
            accept_broadcast: self.accept_broadcast,
            parcels: Parcels::Read,
            divert_named: self
                .execute
                .clone()
                .map(|name| (name, executor(station.link(), scripts, self.execute_timeout))),
            ..options
        });
        let inbox = inbox
            .await
            .map_err(|error| bad_directory("save in", &directory, "--save-directory", error))?;
        if self.replace {
            notes::warn_if_replaceable(&directory, "--replace");
        }
        Ok(inbox)
    }
}
