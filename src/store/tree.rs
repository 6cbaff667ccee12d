//! What the file server's commands do to a directory tree.

use super::{
    disk,
    folder::{Folder, rename_new},
    path::RemotePath,
    walk::{Walk, is_public},
};
use crate::codec::files::{command::Denial, listing::ListEntry};
use cap_std::fs::Dir;
use std::{
    fs::File,
    io::{self, ErrorKind},
    path::Path,
};

impl Folder {
    /// The root, provided that the directory that holds `path` may be used.
    pub(super) fn dir_holding(&self, path: &RemotePath) -> Option<Dir> {
        self.dir().ok().filter(|dir| {
            path.parent().is_none_or(|parent| is_public(dir, parent) && dir.is_dir(parent))
        })
    }

    /// Every file that could be served and every directory, sorted ignoring case. With `within`,
    /// only that entry and what is under it. A directory that cannot be read is marked so.
    pub fn list(&self, within: Option<&RemotePath>) -> io::Result<Vec<ListEntry>> {
        let mut walk = Walk::new(self)?;
        match within {
            None => walk.read_root()?,
            Some(path) if is_public(&walk.root, path.as_str()) => {
                walk.add(path.as_str().to_owned(), &walk.root.metadata(path.as_str())?)?
            }
            Some(_) => {
                return Err(io::Error::new(ErrorKind::NotFound, "there is no such directory"));
            }
        }
        walk.finish()
    }

    /// `path` as the directory spells it. Each part that does not exist as it is typed stands for
    /// the one entry that differs from it only in case, if there is just one.
    pub fn resolve(&self, path: RemotePath) -> RemotePath {
        let spelt = |root: Dir| {
            path.parts().try_fold(".".to_owned(), |parent, part| {
                if root.symlink_metadata(format!("{parent}/{part}")).is_ok() {
                    return Some(format!("{parent}/{part}"));
                }
                let names = disk::names(&root, &parent).ok()?.into_iter();
                let mut alike = names.filter(|name| name.to_lowercase() == part.to_lowercase());
                let name = alike.next()?;
                if alike.next().is_some() {
                    return None;
                }
                Some(format!("{parent}/{name}"))
            })
        };
        self.dir()
            .ok()
            .and_then(spelt)
            .and_then(|spelt| RemotePath::parse(&spelt).ok())
            .unwrap_or(path)
    }

    /// The bytes that the listed files take.
    pub fn usage(&self) -> io::Result<u64> {
        Ok(self.list(None)?.into_iter().filter_map(|entry| entry.size).sum())
    }

    pub fn open(&self, path: &RemotePath) -> Result<File, Denial> {
        let dir = self
            .dir()
            .ok()
            .filter(|dir| is_public(dir, path.as_str()))
            .ok_or(Denial::CannotRead)?;
        if dir.is_dir(path.as_str()) {
            return Err(Denial::IsDirectory);
        }
        disk::open_regular_in(&dir, path.as_str()).map_err(|_| Denial::CannotRead)
    }

    pub(super) fn has_directory(&self, path: &RemotePath) -> bool {
        self.dir().is_ok_and(|dir| is_public(&dir, path.as_str()) && dir.is_dir(path.as_str()))
    }

    /// Deleting a directory also deletes its contents. Deleting a link leaves the link's target alone.
    pub fn delete(&self, path: &RemotePath) -> Result<(), Denial> {
        let dir = self.dir_holding(path).ok_or(Denial::NoFile)?;
        let entry = dir.symlink_metadata(path.as_str()).map_err(|_| Denial::NoFile)?;
        let removed = if entry.is_dir() {
            dir.remove_dir_all(path.as_str())
        } else {
            dir.remove_file(path.as_str())
        };
        removed.map_err(|_| Denial::DeleteFailed)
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
