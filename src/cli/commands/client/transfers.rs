//! GET and PUT: one file, or a batch, or file by file where the server takes no batch.

use super::{
    commands::{ServerAbsent, Shell, is_denial},
    names,
};
use crate::{
    Batch, Outgoing, ReceiveOptions, Transfer, TransferError,
    actors::{blocking, lock},
    cli::{
        args::values,
        shell::{
            exit::Reported,
            progress::{Direction, follow},
        },
    },
    codec::{files::command::Denial, text::Printable},
    store::{
        batch::{BatchFile, path_on_air, placement},
        folder::Folder,
        naming::{Spellings, directories::Wanted},
        path::{RemotePath, within},
    },
};
use anyhow::{Context, ensure};
use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
};
use tracing::{error, info};

/// Counts the files of a command that goes file by file.
#[derive(Default)]
struct Tally {
    all: usize,
    failed: usize,
}

impl Tally {
    /// Fails only if the server is not there.
    fn note(&mut self, name: &str, outcome: anyhow::Result<()>) -> anyhow::Result<()> {
        self.all += 1;
        self.failed += usize::from(outcome.is_err());
        match outcome {
            Err(cause) if cause.is::<ServerAbsent>() => return Err(cause),
            Err(cause) if !cause.is::<Reported>() => {
                error!("{} failed: {cause:#}", Printable(name))
            }
            _ => {}
        }
        Ok(())
    }

    fn finish(self) -> anyhow::Result<()> {
        ensure!(self.failed == 0, "{} of {} files were not delivered", self.failed, self.all);
        Ok(())
    }
}

impl Shell {
    /// `path` starts at the server's root.
    pub(super) async fn get(&self, path: &str) -> anyhow::Result<()> {
        let is_many = {
            let known = lock(&self.known);
            !known.has(path)
                && (names::split_pattern(path).is_some() || known.has(&format!("{path}/")))
        };
        if !is_many {
            match self.get_file(path, &self.downloads).await {
                Err(error) if is_denial(&error, Denial::IsDirectory) => {}
                outcome => return outcome,
            }
        }
        match self.asking(self.client.get_batch(path, &self.downloads)).await? {
            Some(transfer) => self.download(transfer).await,
            None => self.get_file_by_file(path).await,
        }
    }

    async fn get_file(&self, path: &str, options: &ReceiveOptions) -> anyhow::Result<()> {
        self.download(self.asking(self.client.get(path, options)).await?).await
    }

    async fn get_file_by_file(&self, path: &str) -> anyhow::Result<()> {
        let listing = self.listing(path).await?;
        let mut tally = Tally::default();
        ensure!(
            listing.bad_rows == 0 && !listing.entries.iter().any(|entry| entry.incomplete),
            "its listing is incomplete"
        );
        ensure!(!listing.entries.is_empty(), "no file matches");
        info!("the server sends no batch, so the files are fetched one by one");
        let above = path.matches('/').count();
        for entry in listing.entries {
            // The server has chosen these names, so each is made safe as that of a file is.
            let (directories, _) = entry.path.rsplit_once('/').unwrap_or_default();
            let directory = self.directory_for(directories.split_terminator('/').skip(above))?;
            if entry.size.is_some() {
                let options = ReceiveOptions { directory, ..self.downloads.clone() };
                tally.note(&entry.path, self.get_file(&entry.path, &options).await)?;
            }
        }
        tally.finish()
    }

    /// Where a file goes whose directories on the server are `parts`, by the rule for batches. They are made.
    fn directory_for<'a>(&self, parts: impl Iterator<Item = &'a str>) -> anyhow::Result<PathBuf> {
        let root = &self.downloads.directory;
        fs::create_dir_all(root).with_context(|| format!("cannot make {}", root.display()))?;
        let mut directory = None;
        for sent in parts {
            let wanted = Wanted {
                folder: &Folder::new(root),
                path: RemotePath::file_name(sent).under(directory.as_ref()),
                sent: sent.to_owned(),
                from: self.client.server(),
                must_be_own: !self.downloads.merge_folders && directory.is_none(),
                spellings: &Spellings::default(),
            };
            let made = wanted.provide();
            directory =
                Some(made.with_context(|| {
                    format!("cannot make {} in {}", wanted.path, root.display())
                })?);
        }
        let parts = directory.iter().flat_map(RemotePath::parts);
        Ok(parts.fold(root.clone(), |directory, part| directory.join(part)))
    }

    /// Follows a download, which fails if any of its files does.
    pub(super) async fn download(&self, mut transfer: Transfer) -> anyhow::Result<()> {
        let cancel = transfer.cancel_on_drop();
        let mut files = transfer.clone();
        follow(&self.console, &mut transfer, Direction::Receiving).await.map_err(|_| Reported)?;
        cancel.disarm();
        *lock(&self.last_download) = Some(transfer);
        let files = files.finished_files();
        Tally { all: files.len(), failed: files.iter().filter(|file| file.result.is_err()).count() }
            .finish()
    }

    pub(super) async fn put(&self, typed: &str) -> anyhow::Result<()> {
        let local = self.local.clone();
        let typed = typed.to_owned();
        let shrink = self.shrink;
        let channel = self.client.air_time();
        let shrunk = move || gather(&local, &typed).map(|batch| shrink.apply(batch, channel));
        let batch = blocking(shrunk).await?;
        let directory = lock(&self.known).directory.clone();
        let remote = |name: &str| within(&directory, name);
        if let [file] = &batch.files[..]
            && !batch.has_folder
        {
            return self.put_file(&remote(&file.name), file).await;
        }
        if let Some(transfer) =
            self.asking(self.client.put_batch(&directory, batch.clone())).await?
        {
            return self.upload(transfer).await.map_err(|_| Reported.into());
        }
        info!("the server takes no batch, so the files are sent one by one");
        self.asking(self.client.make_directories(&directory, &batch)).await?;
        let mut tally = Tally::default();
        for file in batch.files.iter().filter(|file| !file.is_directory()) {
            tally.note(&file.name, self.put_file(&remote(&file.name), file).await)?;
        }
        tally.finish()
    }

    async fn put_file(&self, remote: &str, file: &BatchFile) -> anyhow::Result<()> {
        file.open()?;
        let mut retried = false;
        loop {
            match self
                .upload(
                    self.asking(self.client.put(Outgoing::of_batch(remote, file.clone()))).await?,
                )
                .await
            {
                // The classic server waits only ten seconds for the header, which a few losses use up.
                Err(TransferError::NoAnswer(_)) if !retried => retried = true,
                outcome => return outcome.map_err(|_| Reported.into()),
            }
        }
    }

    async fn upload(&self, mut transfer: Transfer) -> Result<(), TransferError> {
        let cancel = transfer.cancel_on_drop();
        let outcome = follow(&self.console, &mut transfer, Direction::Sending).await;
        cancel.disarm();
        outcome.map(drop)
    }
}

/// The files that `typed` names within `local`, each under its path on the server. This blocks.
fn gather(local: &Path, typed: &str) -> anyhow::Result<Batch> {
    let typed = if local.join(typed).exists() { typed } else { names::unquoted(typed, &[]) };
    let at = |typed: &str| local.join(values::at_home(typed.into()));
    let mut batch = Batch::new();
    // A path that means nothing on the server, such as an absolute one, goes under its last part.
    let mut add = |typed: &str| match RemotePath::parse(typed) {
        Ok(remote) if !typed.starts_with("~/") => {
            batch.add_as(&at(typed), path_on_air(remote.as_str().as_ref()))
        }
        _ if at(typed).is_dir() => batch.add(at(typed)),
        _ => batch.add_as(&at(typed), RemotePath::file_name(typed).to_string()),
    };
    let pattern = if at(typed).exists() { None } else { names::split_pattern(typed) };
    match pattern {
        Some((directory, pattern)) => {
            let entries = fs::read_dir(at(directory))
                .with_context(|| format!("cannot read {}", at(directory).display()))?;
            let names = entries
                .flatten()
                .filter(|entry| entry.path().is_file())
                .filter_map(|entry| entry.file_name().into_string().ok());
            let names: BTreeSet<_> = names
                .filter(|name| !name.starts_with('.') && placement::matches(pattern, name))
                .collect();
            ensure!(!names.is_empty(), "no file here matches");
            names
                .iter()
                .for_each(|name| add(&format!("{}{name}", &typed[..typed.len() - pattern.len()])));
        }
        None => add(typed),
    }
    Ok(batch)
}
