//! Asking a disk how it spells names. Disks differ too much for any list of their rules to be right.

use crate::store::{
    disk,
    path::{RemotePath, within},
    sweep::staged_name,
};
use cap_std::fs::Dir;
use std::{
    collections::HashSet,
    hash::BuildHasher,
    io,
    sync::{Arc, Mutex, PoisonError},
};

/// The nearest path to `path` whose name the disk takes, as the disk would list it.
///
/// Each name is tried in an empty directory, since disks refuse a name with errors of every kind, and some accept it
/// but drop a final dot, or change its case or its accents.
pub(super) fn storable(root: &Dir, path: &RemotePath) -> RemotePath {
    let scratch = within(path.parent().unwrap_or_default(), &staged_name());
    if root.create_dir(&scratch).is_err() {
        return path.clone();
    }
    let stored = root.open_dir(&scratch).ok().and_then(|dir| {
        [path.clone(), path.portable(), path.portable().in_ascii()].iter().find_map(|form| {
            let listed = as_listed(&dir, form.name()).ok()?;
            // A disk that shortens a name may have made one of it that is not safe.
            let is_safe = RemotePath::file_name(&listed).as_str() == listed;
            (is_safe || listed == form.name()).then(|| form.with_name(&listed))
        })
    });
    // If it cannot be removed now, a later sweep removes it.
    let _ = root.remove_dir(&scratch);
    // If no name works, the disk has some other fault, which the save itself then reports.
    stored.unwrap_or_else(|| path.clone())
}

fn as_listed(empty: &Dir, name: &str) -> io::Result<String> {
    drop(empty.create(name)?);
    // macOS keeps a file's attributes in a hidden file beside it, on disks that have no place for them.
    let listed = disk::names(empty, ".");
    empty.remove_file(name)?;
    listed?.into_iter().find(|name| !name.starts_with('.')).ok_or(io::ErrorKind::NotFound.into())
}

/// The hashes of the paths that have been seen in listings. The files of one transfer share them, so that a directory
/// is not read again for each file.
#[derive(Clone, Debug, Default)]
pub(crate) struct Spellings(Arc<Mutex<HashSet<u64>>>);

impl Spellings {
    /// Whether the entry that the disk finds at `path` has that very name, and not one that the disk takes for it.
    pub(in crate::store) fn is_exact(&self, root: &Dir, path: &RemotePath) -> bool {
        if !may_be_alias(root, path) {
            return true;
        }
        let mut seen = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let hasher = seen.hasher().clone();
        let parent = path.parent().unwrap_or(".");
        let hash = |name: &str| hasher.hash_one((parent, name));
        if !seen.contains(&hash(path.name())) {
            seen.extend(disk::names(root, parent).into_iter().flatten().map(|name| hash(&name)));
        }
        seen.contains(&hash(path.name()))
    }
}

/// A disk that tells the cases apart has only one spelling for a plain name in ASCII, so no listing is needed there.
fn may_be_alias(root: &Dir, path: &RemotePath) -> bool {
    let name = path.name();
    let upper = name.to_ascii_uppercase();
    let other = if upper == name { name.to_ascii_lowercase() } else { upper };
    !name.is_ascii()
        || name.ends_with(['.', ' '])
        || root.symlink_metadata(path.with_name(&other).as_str()).is_ok()
}
