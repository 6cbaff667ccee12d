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
    },
};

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
