//! Giving a station's new version the name of its last one, which is kept under a dated name.

use super::{Target, Versions, claim, copies::EarlierCopy, register};
use crate::{
    codec::ax25::callsign::Callsign,
    store::{
        disk,
        folder::Staged,
        path::RemotePath,
        provenance::{self, SaveTime},
    },
};
use cap_std::fs::Dir;
use jiff::Timestamp;
use std::io;

/// In UTC, so that the names sort by age in any season, and without the colons that FAT and Windows refuse.
const DATE_FORMAT: &str = "%Y-%m-%dT%H%M%SZ";

impl Target {
    /// The file whose name a save from `from` would take: one that this station has delivered under the same name, and
    /// that no one has edited since.
    pub(super) fn displaced(&self, root: &Dir, from: Callsign) -> Option<EarlierCopy> {
        if self.policy.versions != Versions::BackedUp {
            return None;
        }
        // The name itself is tried first, since a directory that was filled without backups has the oldest there.
        let named = EarlierCopy::open(root, self.path.clone()).filter(|copy| {
            copy.is_from(from) && self.is_version(root, copy) && copy.is_unchanged()
        });
        named.or_else(|| self.latest(root, from).filter(EarlierCopy::is_unchanged))
    }

    fn is_version(&self, root: &Dir, copy: &EarlierCopy) -> bool {
        match &copy.sent {
            Some(sent) => *sent == self.sent,
            // An earlier release noted no name. A mark that does not count shows that the file has been renamed.
            None => {
                provenance::name_mark(&copy.file).is_none()
                    && self.sent.is(copy.path.name())
                    && self.spellings.is_exact(root, &copy.path)
            }
        }
    }
}

/// Gives `new` the name of `old`, both in `dir`, and returns where `old` is then.
///
/// The old file durably has its second name before it loses the first. So wherever a crash comes, the name leads to
/// one of the versions and the old one is still there.
pub(super) fn displace(
    root: &Dir,
    dir: &Dir,
    old: EarlierCopy,
    new: &Staged,
) -> io::Result<RemotePath> {
    let name = old.path.name().to_owned();
    let dated = old.path.dated(&saved_at(root, &old).strftime(DATE_FORMAT).to_string());
    let kept = match claim(root, &dated, |dated| dir.hard_link(&name, dir, dated)) {
        Ok(kept) => kept,
        Err(_) => copy(root, dir, &old, &dated)?,
    };
    // Some disks cannot replace a file that is open.
    drop(old);
    disk::sync_directory(dir)?;
    new.replace(&name).inspect_err(|_| {
        // A failed rename on FAT may have removed the old name, and then the dated one is all that is left.
        if dir.exists(&name) {
            let _ = dir.remove_file(kept.name());
        }
    })?;
    Ok(kept)
}

/// For a disk without hard links, on which a rename would leave the name missing for a moment.
fn copy(root: &Dir, dir: &Dir, old: &EarlierCopy, dated: &RemotePath) -> io::Result<RemotePath> {
    let (staged, mut file) = Staged::create(dir)?;
    let mut source = &old.file;
    io::copy(&mut source, &mut file)?;
    // The bytes are kept even if the disk cannot store their time.
    let _ = source.metadata().and_then(|it| file.set_modified(it.modified()?));
    disk::sync(&file)?;
    drop(file);
    claim(root, dated, |name| staged.name_new(name))
}

/// A received file has its sender's modification time, so that is used only if nothing better is known.
fn saved_at(root: &Dir, copy: &EarlierCopy) -> Timestamp {
    let is_about_it = |time: &SaveTime| copy.delivery.as_ref().is_some_and(|it| it.md5 == time.md5);
    let noted = provenance::save_time(&copy.file).or_else(|| register::save_time(root, &copy.path));
    let by_disk = || {
        let metadata = copy.file.metadata().ok()?;
        Timestamp::try_from(metadata.created().or_else(|_| metadata.modified()).ok()?).ok()
    };
    match noted.filter(is_about_it) {
        Some(noted) => noted.time,
        None => by_disk().unwrap_or_else(Timestamp::now),
    }
}
