//! A directory that no path from the air can leave.

use super::{
    disk,
    path::{RemotePath, is_reserved},
    sweep::{REGISTER, staged_name, sweep},
};
use cap_std::{
    ambient_authority,
    fs::{Dir, OpenOptions},
};
use std::{
    fs::File,
    io::{self, ErrorKind, Write},
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError},
};

/// A directory, opened anew for each use so that it may be replaced or remounted meanwhile.
#[derive(Clone, Debug)]
pub(crate) struct Folder {
    root: PathBuf,
    /// The subdirectory of `root` that this is, if any.
    child: Option<RemotePath>,
}

impl Folder {
    pub fn new(root: &Path) -> Self {
        Self { root: root.to_owned(), child: None }
    }

    /// A subdirectory that no path can leave either.
    pub fn child(&self, name: &RemotePath) -> Self {
        Self { root: self.path(), child: Some(name.clone()) }
    }

    /// Makes the directory if it is missing, and tries all that a save does before anything depends on it.
    pub fn make_writable(&self) -> io::Result<()> {
        std::fs::create_dir_all(&self.root)?;
        disk::refuse_windows_share(&self.root)?;
        let dir = self.dir()?;
        // A directory that cannot be swept may still be saved in.
        let _ = sweep(&dir).and_then(|_| sweep(&dir.open_dir(REGISTER)?));
        match rehearse(&dir, disk::sync) {
            // A station must start on a full disk, since the operator can make room while it runs.
            Err(error)
                if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) =>
            {
                Ok(())
            }
            rehearsed => rehearsed,
        }
    }

    /// A quick check for each transfer, which shows a disk that has gone or has become read-only.
    pub fn check_writable(&self) -> io::Result<()> {
        Staged::create(&self.dir()?).map(drop)
    }

    /// Makes the names in it durable.
    pub(super) fn sync(&self) -> io::Result<()> {
        disk::sync_directory(&self.dir()?)
    }

    pub fn path(&self) -> PathBuf {
        self.child
            .as_ref()
            .map_or_else(|| self.root.clone(), |child| self.root.join(child.as_str()))
    }

    pub(super) fn dir(&self) -> io::Result<Dir> {
        let root = Dir::open_ambient_dir(&self.root, ambient_authority())?;
        match &self.child {
            Some(child) => root.open_dir(child.as_str()),
            None => Ok(root),
        }
    }

    /// Replaces a file of our own with what `write` produces, all or nothing, and durably.
    pub fn write(
        &self,
        name: &str,
        write: impl FnOnce(&mut File) -> io::Result<()>,
    ) -> io::Result<()> {
        let dir = self.dir()?;
        let (staged, mut file) = Staged::create(&dir)?;
        write(&mut file)?;
        disk::sync(&file)?;
        drop(file);
        // Unlike a received file, this one may have a reserved name.
        dir.rename(&staged.name, &dir, name)?;
        disk::sync_directory(&dir)
    }
}

/// Takes every step of a save with hidden files. An error says which step has failed.
fn rehearse(dir: &Dir, sync: impl Fn(&File) -> io::Result<()>) -> io::Result<()> {
    let failed = |step: &'static str| {
        move |error: io::Error| {
            io::Error::new(error.kind(), format!("its disk cannot {step}: {error}"))
        }
    };
    let (first, mut file) = Staged::create(dir)?;
    file.write_all(b"kissferry").map_err(failed("write a file"))?;
    sync(&file).map_err(failed("make a file durable"))?;
    drop(file);
    let saved = Staged { dir, name: staged_name() };
    first.name_new(&saved.name).map_err(failed("name a file"))?;
    let second = Staged::create(dir).map(|(staged, _)| staged)?;
    second.replace(&saved.name).map_err(failed("replace a file"))?;
    disk::sync_directory(dir).map_err(failed("make a name durable"))?;
    dir.remove_file(&saved.name).map_err(failed("remove a file"))?;
    // Another user's run may have made the register.
    if dir.exists(REGISTER) {
        let written = dir.open_dir(REGISTER).and_then(|it| Staged::create(&it).map(drop));
        written.map_err(failed("write in its hidden directory .kissferry-names"))?;
    }
    Ok(())
}

/// A hidden file on its way to a real name. Dropping it removes the hidden name.
pub(super) struct Staged<'a> {
    dir: &'a Dir,
    name: String,
}

impl<'a> Staged<'a> {
    pub fn create(dir: &'a Dir) -> io::Result<(Self, File)> {
        let name = staged_name();
        let file = dir.open_with(&name, OpenOptions::new().write(true).create_new(true))?;
        Ok((Self { dir, name }, file.into_std()))
    }

    /// Gives it `name`, in place of whatever has that.
    pub fn replace(&self, name: &str) -> io::Result<()> {
        if is_reserved(name) {
            return Err(ErrorKind::PermissionDenied.into());
        }
        self.dir.rename(&self.name, self.dir, name)
    }

    /// Gives it `name`, unless that is in use.
    pub fn name_new(&self, name: &str) -> io::Result<()> {
        rename_new(self.dir, &self.name, name)
    }
}

impl Drop for Staged<'_> {
    fn drop(&mut self) {
        // Once the file has its real name the hidden one is gone, so an error is expected.
        let _ = self.dir.remove_file(&self.name);
    }
}

/// Renames without ever replacing.
pub(super) fn rename_new(dir: &Dir, from: &str, to: &str) -> io::Result<()> {
    // A name that is made here, such as `roster_1.csv`, may be reserved although the name that was sent is not.
    if is_reserved(to) {
        return Err(ErrorKind::AlreadyExists.into());
    }
    if is_reserved(from) {
        return Err(ErrorKind::PermissionDenied.into());
    }
    match dir.hard_link(from, dir, to) {
        Ok(()) => dir.remove_file(from),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(error),
        // Directories and FAT have no hard links. So check that the name is free and then rename, under a lock that
        // keeps our other threads from taking the name in between.
        Err(_) => {
            static RENAMING: Mutex<()> = Mutex::new(());
            let _alone = RENAMING.lock().unwrap_or_else(PoisonError::into_inner);
            match dir.symlink_metadata(to) {
                Ok(_) => Err(ErrorKind::AlreadyExists.into()),
                Err(error) if error.kind() == ErrorKind::NotFound => dir.rename(from, dir, to),
                Err(error) => Err(error),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_that_cannot_sync_is_refused_with_the_reason_and_nothing_is_left() {
        let root = tempfile::tempdir().unwrap();
        let dir = Folder::new(root.path()).dir().unwrap();
        let error = rehearse(&dir, |_| Err(ErrorKind::Unsupported.into())).unwrap_err();
        assert_eq!(error.to_string(), "its disk cannot make a file durable: unsupported");
        rehearse(&dir, disk::sync).unwrap();
        assert_eq!(dir.entries().unwrap().count(), 0);
    }
}
