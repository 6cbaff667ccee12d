//! Removing what unfinished transfers have left in a directory.

use super::{
    folder::{Folder, PRIVATE_PREFIX, STAGED_SUFFIX},
    partial,
};
use std::{
    cmp::Reverse,
    io,
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

const EXPIRY: Duration = Duration::from_secs(7 * 24 * 3600);
/// Past either limit the oldest go.
const MAX_FILES: usize = 256;
const MAX_BYTES: u64 = 256 * 1024 * 1024;
/// A file written to this recently may belong to a transfer that is under way.
const IN_USE: Duration = Duration::from_secs(3600);

/// Sweeps before a new transfer: always in a small directory, and less often the larger it is.
pub(super) fn now_and_then(folder: &Folder) {
    static SKIP: AtomicUsize = AtomicUsize::new(0);
    if SKIP.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |skip| skip.checked_sub(1)).is_err()
    {
        // A directory that cannot be swept may still be saved in.
        SKIP.store(sweep(folder).unwrap_or(0) / 32, Ordering::Relaxed);
    }
}

/// Returns how many entries the directory had.
pub(super) fn sweep(folder: &Folder) -> io::Result<usize> {
    let (mut entries, mut leftovers) = (0, Vec::new());
    for entry in folder.dir()?.entries()?.flatten() {
        entries += 1;
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.starts_with(PRIVATE_PREFIX)
            && (name.ends_with(partial::SUFFIX) || name.ends_with(STAGED_SUFFIX))
            && let Ok(metadata) = entry.metadata()
            && let Ok(modified) = metadata.modified()
        {
            // A Pi with no clock may boot into the past: then age is unknown, but the limits hold.
            let age =
                modified.into_std().elapsed().unwrap_or_else(|ahead| ahead.duration().min(IN_USE));
            leftovers.push((age, metadata.len(), name.ends_with(STAGED_SUFFIX), entry));
        }
    }
    let (mut files, mut bytes) =
        (leftovers.len(), leftovers.iter().map(|file| file.1).sum::<u64>());
    leftovers.sort_by_key(|file| Reverse(file.0));
    for (age, len, staged, entry) in leftovers.into_iter().take_while(|file| file.0 >= IN_USE) {
        if (staged || age > EXPIRY || files > MAX_FILES || bytes > MAX_BYTES)
            && entry.remove_file().is_ok()
        {
            (files, bytes) = (files - 1, bytes - len);
        }
    }
    Ok(entries)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::{fs, time::SystemTime};

    /// The names left of files with these sizes and ages in hours.
    fn swept(files: &[(&str, u64, u32)]) -> Vec<String> {
        let root = tempfile::tempdir().unwrap();
        for &(name, len, hours) in files {
            let file = fs::File::create(root.path().join(name)).unwrap();
            file.set_len(len).unwrap();
            file.set_modified(SystemTime::now() - IN_USE * hours).unwrap();
        }
        sweep(&Folder::new(root.path())).unwrap();
        files
            .iter()
            .map(|file| file.0.to_owned())
            .filter(|name| root.path().join(name).exists())
            .collect()
    }

    #[test]
    fn only_our_own_old_files_expire() {
        let files = [
            (".kissferry-a.part", 1, 167),
            (".kissferry-b.part", 1, 169),
            (".kissferry-c.tmp", 1, 0),
            (".kissferry-d.tmp", 1, 2),
            ("theirs.part", 1, 999),
        ];
        assert_eq!(swept(&files), [".kissferry-a.part", ".kissferry-c.tmp", "theirs.part"]);
    }

    #[test]
    fn past_the_limits_the_oldest_go_unless_they_are_in_use() {
        let half = MAX_BYTES / 2;
        let files = [
            (".kissferry-a.part", half, 3),
            (".kissferry-b.part", half, 2),
            (".kissferry-c.part", 1, 0),
        ];
        assert_eq!(swept(&files), [".kissferry-b.part", ".kissferry-c.part"]);
        assert_eq!(swept(&[(".kissferry-a.part", MAX_BYTES + 1, 0)]).len(), 1);

        let names: Vec<_> =
            (0..MAX_FILES + 5).map(|number| format!(".kissferry-{number}.part")).collect();
        assert_eq!(
            swept(&names.iter().map(|name| (name.as_str(), 1, 2)).collect::<Vec<_>>()).len(),
            MAX_FILES
        );
    }
}
