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
use std::io;

/// A directory that a station has named.
pub(crate) struct Wanted<'a> {
    pub folder: &'a Folder,
    /// The safe path that it should have. Its parent exists.
    pub path: RemotePath,
    /// Its name at the sender.
    pub sent: &'a str,
    pub from: Callsign,
    /// Only a directory that was made for that station will do.
    pub must_be_own: bool,
    pub spellings: &'a Spellings,
}

impl Wanted<'_> {
    fn pointer(&self) -> Pointer {
        let owner = if self.must_be_own { Some(self.from) } else { None };
        Pointer::to_directory(owner, &self.path, &SentName::new(self.sent))
    }

    /// The directory of that very name, or the substitute for it, if either exists.
    pub fn find(&self) -> Option<RemotePath> {
        let root = self.folder.dir().ok()?;
        // Whether the register has the directory for this name, or `None` if it has it for none.
        let is_for_it = |path: &RemotePath| {
            let record = register::record(&root, path).filter(|record| record.md5.is_none())?;
            Some(record.sent.is(self.sent))
        };
        let pointed = self.pointer().follow(&root);
        if let Some(path) =
            pointed.filter(|it| is_for_it(it) == Some(true) && self.suits(&root, it))
        {
            return Some(path);
        }
        // An earlier release has numbered a station's own folder without entering it in the register.
        let numbers = if self.must_be_own { 0..u32::MAX } else { 0..1 };
        let is_safe = self.path.name() == self.sent;
        numbers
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
        let path = match self.find() {
            Some(path) => path,
            None => self.make(&root)?,
        };
        let sent = SentName::new(self.sent);
        let pointer = self.pointer();
        let is_entered = pointer.follow(&root).as_ref() == Some(&path)
            && register::record(&root, &path).is_some_and(|it| it.md5.is_none() && it.sent == sent);
        if !is_entered && register::is_needed(&root, &pointer, &path, &sent) {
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
