//! What the system can tell about a watched directory. Everything here blocks.

use crate::store::batch::MAX_DEPTH;
use notify::{EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use std::{
    collections::HashMap,
    fs, io,
    path::{Path, PathBuf},
    time::SystemTime,
};
use tokio::sync::mpsc;
use tracing::warn;

/// Only Linux reports that a file is opened and closed.
pub(super) const SEES_WRITERS: bool = cfg!(target_os = "linux");

/// What tells one version of a file from the next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Version {
    pub size: u64,
    modified: Option<SystemTime>,
}

/// What a scan has found.
#[derive(Default)]
pub(super) struct Found {
    pub files: HashMap<PathBuf, Version>,
    /// The subdirectories and links that were left out, and why.
    pub skipped: Vec<(PathBuf, String)>,
}

pub(super) struct Source {
    watch: RecommendedWatcher,
    /// Whether the operator has been told that the watch does not work.
    warned: bool,
}

impl Source {
    /// An event that is lost to a full queue is made up for by the next scan.
    pub fn new(events: mpsc::Sender<notify::Event>) -> io::Result<Self> {
        let forward = move |event: notify::Result<notify::Event>| match event {
            Ok(event) => drop(events.try_send(event)),
            Err(error) => {
                warn!("the watch on the directory reports: {error}; new files may be seen late")
            }
        };
        let kinds = EventKindMask::CORE | EventKindMask::ACCESS_OPEN | EventKindMask::ACCESS_CLOSE;
        let watch =
            RecommendedWatcher::new(forward, notify::Config::default().with_event_kinds(kinds));
        Ok(Self { watch: watch.map_err(io::Error::other)?, warned: false })
    }

    /// Watches `root` and reads it, and if `recursive` each directory in it that is not hidden.
    pub fn read(&mut self, root: PathBuf, recursive: bool) -> io::Result<Found> {
        let mut found = Found::default();
        let mut pending = vec![(root, 1)];
        while let Some((directory, depth)) = pending.pop() {
            let paths = match self.children(&directory) {
                Err(error) if depth > 1 => {
                    found.skipped.push((directory, error.to_string()));
                    continue;
                }
                paths => paths?,
            };
            for path in paths {
                let name = path.file_name().unwrap_or_default().to_string_lossy();
                if is_temporary(&name) {
                    if is_directory(&path) && !name.starts_with('.') {
                        found.skipped.push((path, "its name is that of a temporary file".into()));
                    }
                    continue;
                }
                // Links are skipped, as in a folder that is sent. The exception is a link to a file in `root`
                // itself, which the operator has put there.
                if path.is_symlink() && (depth > 1 || path.is_dir()) {
                    found.skipped.push((path, "it is a link".into()));
                    continue;
                }
                match version(&path) {
                    Some(version) => drop(found.files.insert(path, version)),
                    None if !is_directory(&path) => {}
                    None if !recursive => found
                        .skipped
                        .push((path, "--file-directory-recursive would follow it".into())),
                    None if depth >= MAX_DEPTH => {
                        found.skipped.push((path, "it is too deep".into()))
                    }
                    None => pending.push((path, depth + 1)),
                }
            }
        }
        Ok(found)
    }

    fn children(&mut self, directory: &Path) -> io::Result<Vec<PathBuf>> {
        // Read the directory first, since that error names the cause better than the watcher's does.
        fs::read_dir(directory)?;
        if let Err(error) = self.watch.watch(directory, RecursiveMode::NonRecursive)
            && !std::mem::replace(&mut self.warned, true)
        {
            warn!("the system will not report changes ({error}), so new files are seen late");
        }
        fs::read_dir(directory)?.map(|entry| Ok(entry?.path())).collect()
    }
}

/// False for a link to a directory, which could lead in a circle.
fn is_directory(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|entry| entry.is_dir())
}

/// Whether a process that we may look into has the file open. Only Linux shows that.
pub(super) fn is_open_anywhere(path: &Path) -> bool {
    let children = |directory: PathBuf| fs::read_dir(directory).into_iter().flatten().flatten();
    if !SEES_WRITERS {
        return false;
    }
    let Ok(path) = path.canonicalize() else { return false };
    let mut descriptors =
        children("/proc".into()).flat_map(|process| children(process.path().join("fd")));
    descriptors
        .any(|descriptor| fs::read_link(descriptor.path()).is_ok_and(|target| target == path))
}

pub(super) fn version(path: &Path) -> Option<Version> {
    fs::metadata(path)
        .ok()
        .filter(fs::Metadata::is_file)
        .map(|file| Version { size: file.len(), modified: file.modified().ok() })
}

/// Dot files, and what editors and downloaders leave while they work.
pub(super) fn is_temporary(name: &str) -> bool {
    const ENDINGS: [&str; 10] = [
        "~",
        ".swp",
        ".swo",
        ".swx",
        ".tmp",
        ".part",
        ".partial",
        ".crdownload",
        ".filepart",
        ".kate-swp",
    ];
    let name = name.to_ascii_lowercase();
    name.starts_with('.')
        || name.starts_with("~$")
        || (name.starts_with('#') && name.ends_with('#'))
        || ENDINGS.iter().any(|ending| name.ends_with(ending))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn working_files_are_skipped() {
        for name in
            [".hidden", "notes.txt~", "a.swp", "#a#", "~$report.docx", "A.TMP", "a.zip.part"]
        {
            assert!(is_temporary(name), "{name}");
        }
        for name in ["notes.txt", "#1 of 2.txt", "counterpart", "a.tmpl"] {
            assert!(!is_temporary(name), "{name}");
        }
    }
}
