//! A directory that no path from the air can leave.

use super::{
    blob::Identity,
    path::RemotePath,
    provenance,
    sweep::{PRIVATE_PREFIX, STAGED_SUFFIX, sweep},
};
use crate::codec::ax25::callsign::Callsign;
use cap_std::{
    ambient_authority,
    fs::{Dir, File, OpenOptions},
};
use std::{
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError},
    time::{Duration, SystemTime, UNIX_EPOCH},
};
use tracing::debug;

/// Where a received file comes from.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Origin {
    pub from: Callsign,
    /// When it last changed there, in seconds since 1970.
    pub modified: Option<u64>,
}

/// A file that may be an earlier version of one that is to be saved.
pub(super) struct EarlierCopy {
    pub path: RemotePath,
    pub size: u64,
}

/// A file that is here already.
pub(crate) struct FoundFile {
    pub path: PathBuf,
    pub identity: Identity,
}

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

    /// Makes the directory if it is missing, and tries it before anything depends on it.
    pub fn make_writable(&self) -> io::Result<()> {
        std::fs::create_dir_all(&self.root)?;
        self.check_writable()?;
        // A directory that cannot be swept may still be saved in.
        let _ = self.dir().and_then(|dir| sweep(&dir));
        Ok(())
    }

    pub fn check_writable(&self) -> io::Result<()> {
        Staged::create(&self.dir()?).map(drop)
    }

    /// Makes the names in it durable.
    pub(super) fn sync(&self) -> io::Result<()> {
        sync_directory(&self.dir()?)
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

    /// The file at `path`, if there is one. Unless that would be replaced, this is followed by the file with the
    /// highest of its numbered names.
    pub(super) fn copies(&self, path: &RemotePath, replace: bool) -> Vec<EarlierCopy> {
        let Ok(dir) = self.dir() else { return Vec::new() };
        let entry = |path: &RemotePath| dir.symlink_metadata(path.as_str()).ok();
        let mut paths = vec![path.clone()];
        if !replace {
            let numbered = (0..).map(|number| path.numbered(number));
            paths.extend(numbered.take_while(|path| entry(path).is_some()).skip(1).last());
        }
        let copy = |path: RemotePath| {
            entry(&path)
                .filter(|entry| entry.is_file())
                .map(|entry| EarlierCopy { path, size: entry.len() })
        };
        paths.into_iter().filter_map(copy).collect()
    }

    /// The first of [`Self::copies`] that has this size and passes `is_it`. Its SHA-256 is worked out if `strong`.
    pub(super) fn find_such(
        &self,
        path: &RemotePath,
        replace: bool,
        size: u64,
        strong: bool,
        is_it: impl Fn(Identity) -> bool,
    ) -> Option<FoundFile> {
        for copy in self.copies(path, replace) {
            if copy.size == size
                && let Ok(file) = self.dir().and_then(|dir| dir.open(copy.path.as_str()))
                && let Ok(identity) = Identity::of(file, strong)
                && is_it(identity)
            {
                return Some(FoundFile { path: self.path().join(copy.path.as_str()), identity });
            }
        }
        None
    }

    /// Where this very file is already.
    pub fn find(&self, path: &RemotePath, replace: bool, identity: Identity) -> Option<PathBuf> {
        let strong = identity.sha256.is_some();
        Some(self.find_such(path, replace, identity.size, strong, |found| found == identity)?.path)
    }

    /// Gives the file that was just saved at `saved` its time, and records who has sent it. Some file
    /// systems can store neither. The file is saved all the same, so a failure is only logged.
    pub(super) fn stamp(&self, saved: &Path, origin: Origin, md5: [u8; 16]) {
        let within = saved.strip_prefix(self.path()).unwrap_or(saved);
        let Ok(file) =
            self.dir().and_then(|dir| dir.open_with(within, OpenOptions::new().write(true)))
        else {
            return;
        };
        let file = file.into_std();
        // A time in the future would make the file look new for ever, so the time is capped at the present.
        let modified = origin
            .modified
            .and_then(|seconds| UNIX_EPOCH.checked_add(Duration::from_secs(seconds)));
        let timed =
            modified.map_or(Ok(()), |modified| file.set_modified(modified.min(SystemTime::now())));
        if let Err(error) = timed.and(provenance::mark_file(&file, origin.from, md5)) {
            debug!("cannot record the time or the sender of {}: {error}", saved.display());
        }
    }

    /// Saves what `write` produces, all or nothing, and durably. Returns where.
    ///
    /// Unless `replace` is set, a name in use is left alone and the next numbered one taken.
    pub fn save<E: From<io::Error>>(
        &self,
        path: &RemotePath,
        replace: bool,
        write: impl FnOnce(&mut File) -> Result<(), E>,
    ) -> Result<PathBuf, E> {
        let dir = self.dir()?.open_dir(path.parent().unwrap_or("."))?;
        let (staged, mut file) = Staged::create(&dir)?;
        write(&mut file)?;
        file.sync_all()?;
        drop(file);
        let saved = match staged.publish(path, replace) {
            // A FAT file system, as on a USB stick, refuses some names. The file then gets a portable name.
            Err(error)
                if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::InvalidFilename) =>
            {
                staged.publish(&path.portable(), replace)
            }
            result => result,
        }?;
        drop(staged);
        sync_directory(&dir)?;
        Ok(self.path().join(saved.as_str()))
    }
}

/// Makes a new name durable. Windows neither can nor needs to, some file systems cannot, and a
/// directory that may be written but not read cannot be opened for it. The file is saved all the same.
fn sync_directory(dir: &Dir) -> io::Result<()> {
    use ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    if !cfg!(unix) {
        return Ok(());
    }
    match dir.open(".").and_then(|dir| dir.sync_all()) {
        Err(error) if matches!(error.kind(), InvalidInput | PermissionDenied | Unsupported) => {
            Ok(())
        }
        synced => synced,
    }
}

/// A hidden file on its way to a real name. Dropping it removes the hidden name.
struct Staged<'a> {
    dir: &'a Dir,
    name: String,
}

impl<'a> Staged<'a> {
    fn create(dir: &'a Dir) -> io::Result<(Self, File)> {
        let name = format!("{PRIVATE_PREFIX}{:016x}{STAGED_SUFFIX}", fastrand::u64(..));
        let file = dir.open_with(&name, OpenOptions::new().write(true).create_new(true))?;
        Ok((Self { dir, name }, file))
    }

    fn publish(&self, path: &RemotePath, replace: bool) -> io::Result<RemotePath> {
        if replace {
            return self.dir.rename(&self.name, self.dir, path.name()).map(|()| path.clone());
        }
        for candidate in (0..u32::MAX).map(|number| path.numbered(number)) {
            match rename_new(self.dir, &self.name, candidate.name()) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                result => return result.map(|()| candidate),
            }
        }
        Err(ErrorKind::AlreadyExists.into())
    }
}

impl Drop for Staged<'_> {
    fn drop(&mut self) {
        // Publishing has removed the hidden name already, so an error is expected.
        let _ = self.dir.remove_file(&self.name);
    }
}

/// Renames without ever replacing.
pub(super) fn rename_new(dir: &Dir, from: &str, to: &str) -> io::Result<()> {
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
                Err(_) => dir.rename(from, dir, to),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::{fs, io::Write};

    fn save(folder: &Folder, replace: bool, text: &str) -> PathBuf {
        folder
            .save(&RemotePath::file_name("a.txt"), replace, |file| file.write_all(text.as_bytes()))
            .unwrap()
    }

    #[test]
    fn a_name_in_use_is_replaced_only_when_asked() {
        let root = tempfile::tempdir().unwrap();
        let folder = Folder::new(root.path());
        let first = save(&folder, false, "one");
        assert_eq!(save(&folder, false, "two"), root.path().join("a_1.txt"));
        assert_eq!(fs::read(&first).unwrap(), b"one");
        assert_eq!(save(&folder, true, "three"), first);
        assert_eq!(fs::read(&first).unwrap(), b"three");
        assert_eq!(fs::read_dir(&root).unwrap().count(), 2);
    }

    #[test]
    fn a_failed_save_leaves_nothing() {
        let root = tempfile::tempdir().unwrap();
        let failing =
            |file: &mut File| file.write_all(b"half").and(Err(ErrorKind::StorageFull.into()));
        let result = Folder::new(root.path()).save(&RemotePath::file_name("a"), false, failing);
        assert_eq!(result.unwrap_err().kind(), ErrorKind::StorageFull);
        assert_eq!(fs::read_dir(&root).unwrap().count(), 0);
    }

    #[cfg(unix)]
    #[test]
    fn nothing_is_written_through_a_symbolic_link() {
        let root = tempfile::tempdir().unwrap();
        let outside = tempfile::tempdir().unwrap();
        std::os::unix::fs::symlink(outside.path().join("target"), root.path().join("a.txt"))
            .unwrap();
        let folder = Folder::new(root.path());
        save(&folder, false, "one");
        save(&folder, true, "two");
        assert_eq!(fs::read_dir(&outside).unwrap().count(), 0);
    }
}
