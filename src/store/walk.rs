//! Listing a directory tree, and saying what could not be listed.

use super::{disk, folder::Folder, path::RemotePath};
use crate::codec::files::listing::ListEntry;
use cap_std::fs::{Dir, Metadata};
use jiff::{Timestamp, tz::TimeZone};
use std::{
    ffi::OsStr,
    io::{self, ErrorKind},
    path::{Component, Path, PathBuf},
};
use tracing::warn;

/// A longer listing would take hours to send.
pub(super) const MAX_ENTRIES: usize = 50_000;

/// Whether `path` exists and, with its symbolic links followed, is inside and not hidden.
pub(super) fn is_public(dir: &Dir, path: &str) -> bool {
    let hidden = |part: Component| matches!(part, Component::Normal(name) if name.as_encoded_bytes().starts_with(b"."));
    dir.canonicalize(path).is_ok_and(|real| !real.components().any(hidden))
}

pub(super) struct Walk {
    pub root: Dir,
    /// The path of `root`, for the log.
    location: PathBuf,
    zone: TimeZone,
    entries: Vec<ListEntry>,
    /// The places in `entries` of the directories that are still to be read.
    pending: Vec<usize>,
}

impl Walk {
    pub fn new(folder: &Folder) -> io::Result<Self> {
        Ok(Self {
            root: folder.dir()?,
            location: folder.path(),
            zone: TimeZone::system(),
            entries: Vec::new(),
            pending: Vec::new(),
        })
    }

    /// Adds the children of the directory at `prefix`, which is empty or ends in `/`.
    /// Returns whether it has all of them.
    fn read(&mut self, prefix: &str) -> io::Result<bool> {
        let mut whole = true;
        let dir = self.root.open_dir(Path::new(".").join(prefix))?;
        disk::visit_names(&dir, |name| {
            match self.add_child(prefix, &dir, name) {
                Err(error) if self.is_too_long() => return Err(error),
                // A child that is not found was removed meanwhile, so the listing is still whole. Of the other errors,
                // only the first is logged.
                Err(error) if error.kind() != ErrorKind::NotFound && whole => {
                    whole = false;
                    warn!("cannot list all of {}: {error}", self.location.join(prefix).display());
                }
                _ => {}
            }
            Ok(())
        })?;
        Ok(whole)
    }

    /// Adds the children of the root.
    pub fn read_root(&mut self) -> io::Result<()> {
        if !self.read("")? {
            let mut root = ListEntry {
                path: "./".into(),
                modified: String::new(),
                size: None,
                incomplete: false,
            };
            root.mark_incomplete();
            self.entries.push(root);
        }
        Ok(())
    }

    fn add_child(&mut self, prefix: &str, dir: &Dir, name: &OsStr) -> io::Result<()> {
        if name.as_encoded_bytes().starts_with(b".") {
            return Ok(());
        }
        let Some(name) = name.to_str().filter(|name| RemotePath::parse(name).is_ok()) else {
            return Err(io::Error::other(format!("the name {name:?} cannot go on the air")));
        };
        let path = format!("{prefix}{name}");
        let metadata = match dir.symlink_metadata(name)? {
            // Links to directories are left out, since they can form loops.
            link if link.is_symlink() => self
                .root
                .metadata(&path)
                .ok()
                .filter(|to| to.is_file() && is_public(&self.root, &path)),
            metadata => Some(metadata),
        };
        metadata.map_or(Ok(()), |metadata| self.add(path, &metadata))
    }

    /// Adds a file or a directory, and passes over anything else.
    pub fn add(&mut self, mut path: String, metadata: &Metadata) -> io::Result<()> {
        if metadata.is_dir() {
            path.push('/');
            self.pending.push(self.entries.len());
        } else if !metadata.is_file() {
            return Ok(());
        }
        let time =
            metadata.modified().ok().and_then(|time| Timestamp::try_from(time.into_std()).ok());
        let modified = self
            .zone
            .to_datetime(time.unwrap_or_default())
            .strftime("%Y-%m-%d %H:%M:%S")
            .to_string();
        let size = if metadata.is_file() { Some(metadata.len()) } else { None };
        self.entries.push(ListEntry { path, modified, size, incomplete: false });
        if self.is_too_long() {
            return Err(io::Error::other(format!("there are more than {MAX_ENTRIES} files")));
        }
        Ok(())
    }

    fn is_too_long(&self) -> bool {
        self.entries.len() > MAX_ENTRIES
    }

    /// Reads every directory that has been added, and sorts the entries.
    pub fn finish(mut self) -> io::Result<Vec<ListEntry>> {
        while let Some(place) = self.pending.pop() {
            let prefix = self.entries[place].path.clone();
            match self.read(&prefix) {
                Err(error) if self.is_too_long() => return Err(error),
                Err(error) => {
                    warn!("cannot read {}: {error}", self.location.join(prefix).display());
                    self.entries[place].mark_incomplete();
                }
                Ok(false) => self.entries[place].mark_incomplete(),
                Ok(true) => {}
            }
        }
        self.entries.sort_by_cached_key(|entry| (entry.path.to_lowercase(), entry.path.clone()));
        Ok(self.entries)
    }
}
