//! The directory here that stands for one at the sender.

use super::{
    Spellings, claim, is_taken, lock_names,
    register::{self, Pointer, Record, SentName},
};
use crate::{
    codec::ax25::callsign::Callsign,
    store::{disk, folder::Folder, path::RemotePath, provenance},
};
use cap_std::fs::Dir;
use std::{fs::File, io};

/// A directory that a station has named.
pub(crate) struct Wanted<'a> {
    pub folder: &'a Folder,
    /// The safe path that it should have. Its parent exists.
    pub path: RemotePath,
    /// Its name at the sender.
    pub sent: String,
    pub from: Callsign,
    /// Only a directory that was made for that station will do.
    pub must_be_own: bool,
    pub spellings: &'a Spellings,
}

impl<'a> Wanted<'a> {
    /// The directory for all that `from` sends. It is never one that anyone else has made, nor a link.
    pub fn of_sender(folder: &'a Folder, from: Callsign, spellings: &'a Spellings) -> Self {
        let sent = from.to_string();
        Self {
            folder,
            path: RemotePath::file_name(&sent),
            sent,
            from,
            must_be_own: true,
            spellings,
        }
    }

    fn pointer(&self) -> Pointer {
        let owner = if self.must_be_own { Some(self.from) } else { None };
        Pointer::to_directory(owner, &self.path, &SentName::new(&self.sent))
    }

    /// Whether it may use the directory at its path, whichever name that was made for.
    pub fn is_there(&self) -> bool {
        self.folder.dir().is_ok_and(|root| self.suits(&root, &self.path))
    }

    /// The directory of that very name, or the substitute for it, if either exists.
    pub fn find(&self) -> Option<RemotePath> {
        let root = self.folder.dir().ok()?;
        // Whether the directory was made for this name, if that is known.
        let is_for_it = |path: &RemotePath| {
            let marked =
                open_itself(&root, path).ok().and_then(|it| SentName::marked_on(&it, path));
            let recorded = || register::record(&root, path).filter(|record| record.md5.is_none());
            Some(marked.or_else(|| Some(recorded()?.sent))?.is(&self.sent))
        };
        let pointed = self.pointer().follow(&root);
        if let Some(path) =
            pointed.filter(|it| is_for_it(it) == Some(true) && self.suits(&root, it))
        {
            return Some(path);
        }
        let end = if self.must_be_own { u32::MAX } else { 1 };
        // An earlier release has numbered a station's own folder without noting the name that it stands for.
        let is_safe = self.path.name() == self.sent;
        (0..end)
            .map(|number| self.path.numbered(number))
            .take_while(|path| is_taken(&root, path))
            .find(|path| self.suits(&root, path) && is_for_it(path).unwrap_or(is_safe))
    }

    fn suits(&self, root: &Dir, path: &RemotePath) -> bool {
        let is_usable = if self.must_be_own {
            root.symlink_metadata(path.as_str()).is_ok_and(|entry| entry.is_dir())
                && root
                    .open_dir(path.as_str())
                    .is_ok_and(|it| provenance::is_folder_of(&it, self.from))
        } else {
            self.folder.has_directory(path)
        };
        is_usable && self.spellings.is_exact(root, path)
    }

    /// As [`Self::find`], but a directory is made if there is none.
    pub fn provide(&self) -> io::Result<RemotePath> {
        let root = self.folder.dir()?;
        let _naming = lock_names();
        if let Some(path) = self.find() {
            return Ok(path);
        }
        let path = self.make(&root)?;
        let sent = SentName::new(&self.sent);
        let pointer = self.pointer();
        let is_marked = open_itself(&root, &path).and_then(|it| sent.mark(&it, &path)).is_ok();
        let is_plain = is_marked || (sent.is(path.name()) && !path.looks_numbered());
        if !is_plain
            || register::is_outdated(&root, &pointer, &path)
            || self.find().as_ref() != Some(&path)
        {
            let record = Record { from: self.from, md5: None, sent };
            register::enter(&root, &pointer, &path, &record, true)?;
        }
        Ok(path)
    }

    fn make(&self, root: &Dir) -> io::Result<RemotePath> {
        let parent = root.open_dir(self.path.parent().unwrap_or("."))?;
        let path = claim(root, &self.path, |name| parent.create_dir(name))?;
        if self.must_be_own {
            provenance::mark_folder(&parent.open_dir(path.name())?, self.from)?;
        }
        disk::sync_directory(&parent).map(|()| path)
    }
}

fn open_itself(root: &Dir, directory: &RemotePath) -> io::Result<File> {
    Ok(root.open_dir(directory.as_str())?.open(".")?.into_std())
}
