//! What a received file or directory is called here, and where its earlier copies are.
//!
//! A name that was sent cannot always be had: it is unsafe, the disk refuses it, or the disk takes it for the name of
//! something else. What arrives then gets a *substitute* name, and the [`register`] remembers which name that stands
//! for. So two names that differ at the sender never share a file here, and each finds its own again.

mod backup;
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
    provenance::{self, SaveTime},
};
use crate::codec::{ax25::callsign::Callsign, files::command::Denial, text::hex};
use cap_std::fs::Dir;
use directories::Wanted;
use jiff::Timestamp;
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

/// What a new version of a file does to the one that is here.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Versions {
    /// It is saved beside that, under the next number.
    #[default]
    Numbered,
    /// It overwrites that, whoever has sent it.
    Replaced,
    /// It takes the name of its own station's last version, which gets a dated name.
    BackedUp,
}

/// The operator's choices about where files go.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Policy {
    pub versions: Versions,
    /// Each station's files go in a directory that is named for its callsign.
    pub by_sender: bool,
}

impl Policy {
    pub fn replacing(replace: bool) -> Self {
        let versions = if replace { Versions::Replaced } else { Versions::Numbered };
        Self { versions, by_sender: false }
    }

    pub fn replaces(self) -> bool {
        self.versions == Versions::Replaced
    }
}

/// Where a file has been saved.
#[derive(Debug)]
pub(crate) struct Saved {
    pub path: PathBuf,
    /// Where the version that had this path is now.
    pub kept_as: Option<PathBuf>,
}

/// A file that is to be saved in a folder.
#[derive(Clone, Debug)]
pub(crate) struct Target {
    pub folder: Folder,
    /// The safe path that it should have, within its sender's directory if the policy gives it one.
    pub path: RemotePath,
    pub policy: Policy,
    sent: SentName,
    spellings: Spellings,
}

impl Target {
    /// For a file that is safe under the path that it was sent with.
    pub fn at(folder: Folder, path: RemotePath, policy: Policy) -> Self {
        let sent = SentName::new(path.name());
        Self { folder, path, policy, sent, spellings: Spellings::default() }
    }

    /// For a file that its sender calls `name`. Any directories in that are dropped.
    pub fn named(folder: Folder, name: &str, policy: Policy) -> Self {
        let sent = SentName::new(name.rsplit(['/', '\\']).next().unwrap_or(name));
        Self { sent, ..Self::at(folder, RemotePath::file_name(name), policy) }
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
        if self.policy.replaces()
            && !above.all(|directory| self.spellings.is_exact(&root, &directory))
        {
            return Err(Denial::NoDirectory);
        }
        if root.is_dir(self.path.as_str()) && self.spellings.is_exact(&root, &self.path) {
            return Err(Denial::FileExists);
        }
        Ok(())
    }

    /// The same target with its whole path for a file from `from`. `None` if that station has no directory yet.
    pub(super) fn for_sender(&self, from: Callsign) -> Option<Self> {
        if !self.policy.by_sender {
            return Some(self.clone());
        }
        Some(self.within(&Wanted::of_sender(&self.folder, from, &self.spellings).find()?))
    }

    fn within(&self, directory: &RemotePath) -> Self {
        let policy = Policy { by_sender: false, ..self.policy };
        Self { path: self.path.under(Some(directory)), policy, ..self.clone() }
    }

    /// Saves what `write` produces, all or nothing, and durably.
    pub fn save<E: From<io::Error>>(
        &self,
        origin: Origin,
        md5: [u8; 16],
        write: impl FnOnce(&mut File) -> Result<(), E>,
    ) -> Result<Saved, E> {
        // The directory is made only now, so that a forged header alone leaves none behind.
        if self.policy.by_sender {
            let directory =
                Wanted::of_sender(&self.folder, origin.from, &self.spellings).provide()?;
            return self.within(&directory).save(origin, md5, write);
        }
        let root = self.folder.dir()?;
        let dir = root.open_dir(self.path.parent().unwrap_or("."))?;
        let (staged, mut file) = Staged::create(&dir)?;
        write(&mut file)?;
        disk::sync(&file)?;
        set_time(&file, origin.modified);
        let has_sender = provenance::mark_file(&file, origin.from, md5).is_ok();
        let time = SaveTime { md5: hex(&md5), time: Timestamp::now() };
        let lacks_time = self.policy.versions == Versions::BackedUp
            && provenance::mark_save_time(&file, &time).is_err();

        let naming = lock_names();
        let displaced = self.displaced(&root, origin.from);
        if let Some(old) = &displaced {
            // With this mark, the file is known for its station's even if a crash follows the rename.
            let _ = self.sent.mark(&file, &old.path);
        }
        drop(file);
        let mut kept_as = None;
        let saved = if let Some(old) = displaced {
            let path = old.path.clone();
            kept_as = Some(backup::displace(&root, &dir, old, &staged)?);
            path
        } else if let Some(old) = self.replaced(&root) {
            staged.replace(old.name())?;
            old
        } else {
            claim(&root, &self.path, |name| staged.name_new(name))?
        };
        let mark = || self.sent.mark(&disk::open_regular_in(&dir, saved.name())?, &saved);
        let is_marked = has_sender && mark().is_ok();
        let record = Record { from: origin.from, md5: Some(hex(&md5)), sent: self.sent.clone() };
        let pointer = self.pointer(origin.from);
        if !is_marked
            || lacks_time
            || register::is_outdated(&root, &pointer, &saved)
            || !self.is_found_unaided(&root, origin.from, &saved)
        {
            // Without its record, a substitute could be replaced by a file that really has that name. For any other
            // file, a lost record costs only air time, or a numbered name for its next version.
            let is_vital = self.policy.replaces() && !self.sent.is(saved.name());
            // Any entry shares its file with vital ones, which a write that is cut short would lose.
            let durably = self.policy.versions != Versions::Numbered;
            let mut entered = register::enter(&root, &pointer, &saved, &record, durably);
            if lacks_time {
                entered = entered.and_then(|()| register::enter_save_time(&root, &saved, &time));
            }
            match entered {
                Err(error) if is_vital => return Err(error.into()),
                Err(error) => debug!("cannot record the sender of {saved}: {error}"),
                Ok(()) => {}
            }
        }
        drop(naming);
        disk::sync_directory(&dir)?;
        let in_full = |path: RemotePath| self.folder.path().join(path.as_str());
        Ok(Saved { path: in_full(saved), kept_as: kept_as.map(in_full) })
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
