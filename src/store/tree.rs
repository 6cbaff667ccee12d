//! What the file server's commands do to a directory tree.

use super::{
    folder::{Folder, rename_new},
    path::RemotePath,
};
use crate::codec::files::{command::Denial, listing::ListEntry};
use cap_std::fs::{Dir, File};
use jiff::{Timestamp, tz::TimeZone};
use std::{
    io::{self, ErrorKind},
    path::{Component, Path},
};

/// A longer listing would take hours to send.
pub(crate) const MAX_ENTRIES: usize = 50_000;

/// Whether `path` exists and, with its symbolic links followed, is inside and not hidden.
fn is_public(dir: &Dir, path: &str) -> bool {
    let hidden = |part: Component| matches!(part, Component::Normal(name) if name.as_encoded_bytes().starts_with(b"."));
    dir.canonicalize(path).is_ok_and(|real| !real.components().any(hidden))
}

impl Folder {
    /// The root, provided that the directory that holds `path` may be used.
    fn dir_holding(&self, path: &RemotePath) -> Option<Dir> {
        self.dir().ok().filter(|dir| {
            path.parent().is_none_or(|parent| is_public(dir, parent) && dir.is_dir(parent))
        })
    }

    /// Every file that could be served, and every directory, sorted ignoring case.
    pub fn list(&self) -> io::Result<Vec<ListEntry>> {
        let (root, zone) = (self.dir()?, TimeZone::system());
        let (mut entries, mut pending) = (Vec::new(), vec![String::new()]);
        while let Some(prefix) = pending.pop() {
            let children = match root.read_dir(Path::new(".").join(&prefix)) {
                Ok(children) => children,
                Err(error) if prefix.is_empty() => return Err(error),
                Err(_) => continue,
            };
            for child in children.flatten() {
                let Some(name) = child
                    .file_name()
                    .into_string()
                    .ok()
                    .filter(|name| RemotePath::parse(name).is_ok())
                else {
                    continue;
                };
                let mut path = format!("{prefix}{name}");
                let metadata = match child.metadata() {
                    // Links to directories are left out, since they can form loops.
                    Ok(link) if link.is_symlink() => root
                        .metadata(&path)
                        .ok()
                        .filter(|to| to.is_file() && is_public(&root, &path)),
                    metadata => metadata.ok().filter(|entry| entry.is_file() || entry.is_dir()),
                };
                let Some(metadata) = metadata else { continue };
                if metadata.is_dir() {
                    path.push('/');
                    pending.push(path.clone());
                }
                let time = metadata
                    .modified()
                    .ok()
                    .and_then(|time| Timestamp::try_from(time.into_std()).ok());
                let modified = zone
                    .to_datetime(time.unwrap_or_default())
                    .strftime("%Y-%m-%d %H:%M:%S")
                    .to_string();
                entries.push(ListEntry {
                    path,
                    modified,
                    size: metadata.is_file().then(|| metadata.len()),
                });
                if entries.len() > MAX_ENTRIES {
                    return Err(io::Error::other(format!(
                        "there are more than {MAX_ENTRIES} files"
                    )));
                }
            }
        }
        entries.sort_by_cached_key(|entry| (entry.path.to_lowercase(), entry.path.clone()));
        Ok(entries)
    }

    /// The bytes that the listed files take, apart from `except`.
    pub fn usage(&self, except: Option<&RemotePath>) -> io::Result<u64> {
        let counted = |entry: &ListEntry| except.is_none_or(|path| path.as_str() != entry.path);
        Ok(self.list()?.into_iter().filter(counted).filter_map(|entry| entry.size).sum())
    }

    pub fn open(&self, path: &RemotePath) -> Result<File, Denial> {
        let dir = self
            .dir()
            .ok()
            .filter(|dir| is_public(dir, path.as_str()))
            .ok_or(Denial::CannotRead)?;
        // Looked at before it is opened: opening a pipe would block.
        match dir.metadata(path.as_str()) {
            Ok(entry) if entry.is_dir() => Err(Denial::IsDirectory),
            Ok(entry) if entry.is_file() => dir.open(path.as_str()).map_err(|_| Denial::CannotRead),
            _ => Err(Denial::CannotRead),
        }
    }

    /// Refuses now what could not be saved at `path` later.
    pub fn check_upload(&self, path: &RemotePath) -> Result<(), Denial> {
        match self.dir_holding(path).ok_or(Denial::NoDirectory)?.is_dir(path.as_str()) {
            true => Err(Denial::FileExists),
            false => Ok(()),
        }
    }

    /// A directory goes with its contents; a link goes without its target.
    pub fn delete(&self, path: &RemotePath) -> Result<(), Denial> {
        let dir = self.dir_holding(path).ok_or(Denial::NoFile)?;
        match dir.symlink_metadata(path.as_str()).map_err(|_| Denial::NoFile)?.is_dir() {
            true => dir.remove_dir_all(path.as_str()),
            false => dir.remove_file(path.as_str()),
        }
        .map_err(|_| Denial::DeleteFailed)
    }

    pub fn rename(&self, old: &RemotePath, new: &RemotePath) -> Result<(), Denial> {
        self.dir_holding(old)
            .filter(|dir| dir.symlink_metadata(old.as_str()).is_ok())
            .ok_or(Denial::NoOldFile)?;
        let dir = self.dir_holding(new).ok_or(Denial::RenameFailed)?;
        rename_new(&dir, old.as_str(), new.as_str()).map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => Denial::NewFileExists,
            _ => Denial::RenameFailed,
        })
    }

    /// Makes the parents too. Returns false if the directory was there already.
    pub fn make_directory(&self, path: &RemotePath) -> Result<bool, Denial> {
        let dir = self.dir().map_err(|_| Denial::MakeDirectoryFailed)?;
        let mut ancestors = Path::new(path.as_str()).ancestors().filter_map(Path::to_str);
        let existing = ancestors.find(|ancestor| dir.symlink_metadata(ancestor).is_ok());
        if existing.is_some_and(|existing| !is_public(&dir, existing)) {
            return Err(Denial::Path);
        }
        match dir.metadata(path.as_str()) {
            Ok(entry) if entry.is_dir() => Ok(false),
            Ok(_) => Err(Denial::FileExists),
            Err(_) => dir
                .create_dir_all(path.as_str())
                .map(|()| true)
                .map_err(|_| Denial::MakeDirectoryFailed),
        }
    }
}
