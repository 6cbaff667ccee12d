//! What a received file or directory is called here, and where its earlier copies are.
//!
//! A name that was sent cannot always be had: it is unsafe, the disk refuses it, or the disk takes it for the name of
//! something else. What arrives then gets a *substitute* name, and the [`register`] remembers which name that stands
//! for. So two names that differ at the sender never share a file here, and each finds its own again.

mod copies;
pub(crate) mod directories;
mod register;
mod spelling;
#[cfg(test)]
mod tests;

pub(crate) use copies::FoundFile;
pub(crate) use spelling::Spellings;

use super::{
    disk,
    folder::{Folder, Staged},
    path::RemotePath,
    provenance,
};
use crate::codec::{ax25::callsign::Callsign, files::command::Denial, text::hex};
use cap_std::fs::Dir;
use register::{Record, SentName};
use std::{
    fs::File,
    io::{self, ErrorKind},
    iter,
    path::PathBuf,
    sync::{Mutex, MutexGuard, PoisonError},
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

/// A file that is to be saved in a folder.
#[derive(Clone, Debug)]
pub(crate) struct Target {
    pub folder: Folder,
    /// The safe path that it should have.
    pub path: RemotePath,
    /// It takes the place of the file that was saved for the same name. Otherwise it is saved beside that.
    pub replace: bool,
    sent: SentName,
    spellings: Spellings,
}

impl Target {
    /// For a file that is safe under the path that it was sent with.
    pub fn at(folder: Folder, path: RemotePath, replace: bool) -> Self {
        let sent = SentName::new(path.name());
        Self { folder, path, replace, sent, spellings: Spellings::default() }
    }

    /// For a file that its sender calls `name`. Any directories in that are dropped.
    pub fn named(folder: Folder, name: &str, replace: bool) -> Self {
        let sent = SentName::new(name.rsplit(['/', '\\']).next().unwrap_or(name));
        Self { sent, ..Self::at(folder, RemotePath::file_name(name), replace) }
    }

    /// The same target, for a file of a batch that is known there as `sent`.
    pub fn in_batch(self, sent: &str, spellings: &Spellings) -> Self {
        Self { sent: SentName::new(sent), spellings: spellings.clone(), ..self }
    }

    /// Refuses now a PUT that could not be saved later.
    pub fn check_upload(&self) -> Result<(), Denial> {
        let root = self.folder.dir_holding(&self.path).ok_or(Denial::NoDirectory)?;
        let mut above = iter::successors(self.path.directory(), RemotePath::directory);
        // If the disk takes `docs` for `Docs`, a file of the one would replace its namesake of the other.
        if self.replace && !above.all(|directory| self.spellings.is_exact(&root, &directory)) {
            return Err(Denial::NoDirectory);
        }
        if root.is_dir(self.path.as_str()) && self.spellings.is_exact(&root, &self.path) {
            return Err(Denial::FileExists);
        }
        Ok(())
    }

    /// Saves what `write` produces, all or nothing, and durably. Returns where.
    pub fn save<E: From<io::Error>>(
        &self,
        origin: Origin,
        md5: [u8; 16],
        write: impl FnOnce(&mut File) -> Result<(), E>,
    ) -> Result<PathBuf, E> {
        let root = self.folder.dir()?;
        let dir = root.open_dir(self.path.parent().unwrap_or("."))?;
        let (staged, mut file) = Staged::create(&dir)?;
        write(&mut file)?;
        disk::sync(&file)?;
        set_time(&file, origin.modified);
        let has_sender = provenance::mark_file(&file, origin.from, md5).is_ok();
        drop(file);

        let naming = lock_names();
        let saved = match self.replaced(&root) {
            Some(old) => staged.replace(old.name()).map(|()| old),
            None => claim(&root, &self.path, |name| staged.name_new(name)),
        }?;
        let mark = || self.sent.mark(&disk::open_regular_in(&dir, saved.name())?, &saved);
        let is_marked = has_sender && mark().is_ok();
        let record = Record { from: origin.from, md5: Some(hex(&md5)), sent: self.sent.clone() };
        let pointer = self.pointer(origin.from);
        if !is_marked
            || register::is_outdated(&root, &pointer, &saved)
            || !self.is_found_unaided(&root, origin.from, &saved)
        {
            // Without its record, a substitute could be replaced by a file that really has that name. For any other
            // file, a lost record costs only air time.
            let is_vital = self.replace && !self.sent.is(saved.name());
            // Any entry shares its file with vital ones, which a write that is cut short would lose.
            match register::enter(&root, &pointer, &saved, &record, self.replace) {
                Err(error) if is_vital => return Err(error.into()),
                Err(error) => debug!("cannot record the sender of {saved}: {error}"),
                Ok(()) => {}
            }
        }
        drop(naming);
        disk::sync_directory(&dir)?;
        Ok(self.folder.path().join(saved.as_str()))
    }
}

/// Keeps our other threads from naming anything between the choice of a name and its record.
fn lock_names() -> MutexGuard<'static, ()> {
    static NAMING: Mutex<()> = Mutex::new(());
    NAMING.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Some file systems cannot store the time. The file is saved all the same, so a failure is only logged.
fn set_time(file: &File, seconds: Option<u64>) {
    let time = seconds.and_then(|seconds| UNIX_EPOCH.checked_add(Duration::from_secs(seconds)));
    // A time in the future would make the file look new for ever, so the time is capped at the present.
    if let Some(Err(error)) = time.map(|time| file.set_modified(time.min(SystemTime::now()))) {
        debug!("cannot set the time of a received file: {error}");
    }
}

/// Has `make` create something under the free name that is nearest to `path`, and returns that.
fn claim(
    root: &Dir,
    path: &RemotePath,
    make: impl Fn(&str) -> io::Result<()>,
) -> io::Result<RemotePath> {
    let path = spelling::storable(root, path);
    let is_taken = |number| is_taken(root, &path.numbered(number));
    let first = if is_taken(0) { end_of_numbers(is_taken) } else { 0 };
    for candidate in (first..u32::MAX).map(|number| path.numbered(number)) {
        match make(candidate.name()) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            made => return made.map(|()| candidate),
        }
    }
    Err(ErrorKind::AlreadyExists.into())
}

fn is_taken(root: &Dir, path: &RemotePath) -> bool {
    root.symlink_metadata(path.as_str()).is_ok()
}

/// The free number after the last one that is taken. It is found by doubling and halving, so a million copies cost
/// about fifty questions. Where many numbers in a row have been deleted, it may be the first of those.
fn end_of_numbers(is_taken: impl Fn(u32) -> bool) -> u32 {
    /// An operator deletes a few copies here and there. So many gaps of up to this many numbers are stepped over.
    const MAX_GAPS: usize = 16;
    const MAX_GAP_LEN: u32 = 8;
    /// A stranger could send a file for every number that the search asks about. Those above this are left free.
    const HIGHEST: u32 = 1 << 30;
    let mut free = 0;
    for _ in 0..=MAX_GAPS {
        let Some(mut taken) = (free..=free + MAX_GAP_LEN).find(|&number| is_taken(number)) else {
            break;
        };
        let mut step = 1;
        while taken + step < HIGHEST && is_taken(taken + step) {
            taken += step;
            step *= 2;
        }
        free = taken + step;
        while free - taken > 1 {
            let middle = taken.midpoint(free);
            if is_taken(middle) { taken = middle } else { free = middle }
        }
    }
    free
}
