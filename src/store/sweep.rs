//! Removing what unfinished transfers have left in a directory.

use cap_std::fs::{Dir, DirEntry};
use std::{
    cmp::Reverse,
    io,
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

/// The names of our own files in a directory start with this. The dot hides them.
pub(super) const PRIVATE_PREFIX: &str = ".kissferry-";
/// The directory of the register of names.
pub(super) const REGISTER: &str = ".kissferry-names";
/// A file that is being written, and gets its real name once it is whole.
const STAGED_SUFFIX: &str = ".tmp";
/// The symbols of a transfer that can be resumed.
pub(super) const PARTIAL_SUFFIX: &str = ".part";

/// An operator who has not sent a file again within a week has given it up.
const EXPIRY: Duration = Duration::from_secs(7 * 24 * 3600);
/// While the leftovers in a directory exceed either limit, the oldest are removed.
const MAX_FILES: usize = 256;
const MAX_BYTES: u64 = 256 * 1024 * 1024;
/// A file written to this recently may belong to a transfer that is under way.
const IN_USE: Duration = Duration::from_secs(3600);
/// A sweep reads the whole directory. So a large directory is swept only once for as many transfers as keeps the
/// average at this many entries for each.
const ENTRIES_PER_TRANSFER: usize = 32;

/// A fresh name for something that is of no use once its save has ended.
pub(super) fn staged_name() -> String {
    format!("{PRIVATE_PREFIX}{:016x}{STAGED_SUFFIX}", fastrand::u64(..))
}

/// Sweeps before a new transfer: always in a small directory, and less often the larger it is.
pub(super) fn now_and_then(dir: &Dir) {
    static SKIP: AtomicUsize = AtomicUsize::new(0);
    if SKIP.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |skip| skip.checked_sub(1)).is_err()
    {
        // A directory that cannot be swept may still be saved in.
        SKIP.store(sweep(dir).unwrap_or(0) / ENTRIES_PER_TRANSFER, Ordering::Relaxed);
    }
}

/// A file of ours that no transfer may need any more.
struct Leftover {
    entry: DirEntry,
    age: Duration,
    len: u64,
    /// It is the remains of an interrupted save, from which no transfer can resume.
    staged: bool,
}

impl Leftover {
    fn of(entry: DirEntry) -> Option<Self> {
        let name = entry.file_name().to_string_lossy().into_owned();
        let staged = name.ends_with(STAGED_SUFFIX);
        if !name.starts_with(PRIVATE_PREFIX) || !(staged || name.ends_with(PARTIAL_SUFFIX)) {
            return None;
        }
        let metadata = entry.metadata().ok()?;
        // A Pi with no clock may boot into the past, which dates files in the future. Such a file never expires, but
        // one that is far enough ahead does not count as in use, so the limits can still remove it.
        let age = metadata.modified().ok()?.into_std().elapsed();
        let age = age.unwrap_or_else(|ahead| ahead.duration().min(IN_USE));
        Some(Self { entry, age, len: metadata.len(), staged })
    }
}

/// Returns how many entries the directory had.
pub(super) fn sweep(dir: &Dir) -> io::Result<usize> {
    let mut entries = 0;
    let mut leftovers: Vec<_> =
        dir.entries()?.flatten().inspect(|_| entries += 1).filter_map(Leftover::of).collect();
    let mut files = leftovers.len();
    let mut bytes: u64 = leftovers.iter().map(|file| file.len).sum();
    leftovers.sort_by_key(|file| Reverse(file.age));
    for file in leftovers.into_iter().take_while(|file| file.age >= IN_USE) {
        let unwanted = file.staged || file.age > EXPIRY || files > MAX_FILES || bytes > MAX_BYTES;
        // A save also makes a directory, in which it tries its name.
        let remove =
            || file.entry.remove_file().or_else(|_| dir.remove_dir_all(file.entry.file_name()));
        if unwanted && remove().is_ok() {
            files -= 1;
            bytes -= file.len;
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
        sweep(&crate::store::folder::Folder::new(root.path()).dir().unwrap()).unwrap();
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
