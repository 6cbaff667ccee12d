//! Fetching and uploading many files with one command. Both yield `None` if the server, or an option at this end,
//! allows only one file at a time.

use super::{Agreed, Client};
use crate::{
    actors::{
        blocking,
        files::{
            inbox::ReceiveOptions,
            options::Protocol,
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
            policy: options.policy(),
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
        Ok(agreed.map(|Agreed { id, .. }| {
            self.station.send_batch(self.server(), batch, &self.upload_options(id))
        }))
    }

    /// Makes the directories of `batch` within `directory`, for an upload that goes file by file. It is no error if
    /// this station may not make them: they may exist already, and if not, the PUT fails.
    pub(crate) async fn make_directories(
        &self,
        directory: &str,
        batch: &Batch,
    ) -> Result<(), TransferError> {
        if !batch.has_folder {
            return Ok(());
        }
        let names: BTreeSet<_> =
            batch.files.iter().filter_map(|file| Some(file.name.rsplit_once('/')?.0)).collect();
        for name in names {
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
