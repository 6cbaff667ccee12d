//! Fetching and uploading many files with one command. Each yields `None` if the server, or a choice
//! at this end, allows only one file at a time.

use super::Client;
use crate::{
    actors::{
        blocking,
        files::{
            inbox::ReceiveOptions,
            options::{Protocol, SendOptions},
            transfer::{Transfer, TransferError},
        },
    },
    codec::files::command::{Command, Denial},
    store::{
        batch::{
            Batch,
            placement::{Rules, Scope},
        },
        folder::Folder,
        path::within,
    },
};

use std::collections::BTreeSet;

impl Client {
    /// Starts fetching a directory, or the files that match the wildcards in the last part of `path`.
    pub(crate) async fn get_batch(
        &self,
        path: &str,
        options: &ReceiveOptions,
    ) -> Result<Option<Transfer>, TransferError> {
        if !self.may_batch() {
            return Ok(None);
        }
        let last = path.rsplit('/').next().unwrap_or(path).to_owned();
        let rules = Rules {
            folder: Folder::new(&options.directory),
            replace: options.replace,
            directories: options.directories(),
            scope: if last.contains(['*', '?']) {
                Scope::Names(last)
            } else {
                Scope::Directory(last)
            },
            max_file_size: options.max_file_size,
            quota: None,
        };
        let folder = rules.folder.clone();
        blocking(move || folder.make_writable()).await?;
        unless_unknown(
            self.download(
                Command::GetBatch(path),
                rules.destination(),
                options.max_file_size,
                Some(rules),
            )
            .await,
        )
    }

    /// Starts uploading `batch` into the server's `directory`.
    pub(crate) async fn put_batch(
        &self,
        directory: &str,
        batch: Batch,
    ) -> Result<Option<Transfer>, TransferError> {
        if !self.may_batch() {
            return Ok(None);
        }
        let agreed = unless_unknown(
            self.command(Command::PutBatch(if directory.is_empty() { "." } else { directory }))
                .await,
        )?;
        Ok(agreed.map(|(id, _)| {
            let options = SendOptions {
                file_id: Some(id),
                broadcast: None,
                solicited: true,
                ..self.options.clone()
            };
            self.station.send_batch(self.outlet.peer(), batch, &options)
        }))
    }

    /// Makes the directories of `batch` within `directory`, for an upload that goes file by file. A
    /// station that may not make them goes on, since they may be there, and PUT says so if they are not.
    pub(crate) async fn make_directories(
        &self,
        directory: &str,
        batch: &Batch,
    ) -> Result<(), TransferError> {
        let names: BTreeSet<_> =
            batch.files.iter().filter_map(|file| Some(file.name.rsplit_once('/')?.0)).collect();
        for name in names.into_iter().filter(|_| batch.has_folder) {
            match self.make_directory(&within(directory, name)).await {
                Err(TransferError::Refused(reason)) if reason == Denial::Callsign.to_string() => {
                    break;
                }
                made => made?,
            }
        }
        Ok(())
    }

    fn may_batch(&self) -> bool {
        self.external.is_none() && self.options.usable_protocol() != Ok(Protocol::Classic)
    }
}

/// A server answers a command that it does not know with a list of those that it does.
fn unless_unknown<T>(result: Result<T, TransferError>) -> Result<Option<T>, TransferError> {
    match result {
        Err(TransferError::Refused(reason)) if Denial::is_unknown(&reason) => Ok(None),
        result => result.map(Some),
    }
}
