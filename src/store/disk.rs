//! Opening and syncing files and listing directories, in the ways that hold on every kind of disk.

use cap_std::fs::Dir;
use std::{
    ffi::OsStr,
    fs::{self, File},
    io::{self, ErrorKind},
    path::Path,
};

/// Opens a file to read it. What has become a pipe, a device or a directory is an error, and is never waited for.
pub(crate) fn open_regular(path: &Path) -> io::Result<File> {
    open_checked(fs::metadata(path)?.is_file(), |flags| system::open(path, flags))
}

/// As [`open_regular`], for a path that must not leave `dir`.
pub(super) fn open_regular_in(dir: &Dir, path: &str) -> io::Result<File> {
    open_checked(dir.metadata(path)?.is_file(), |flags| system::open_in(dir, path, flags))
}

/// The kind is checked before the file is opened, since merely opening a serial port can key a radio. It is checked
/// again afterwards, since the file may have been exchanged in between.
fn open_checked(is_regular: bool, open: impl Fn(i32) -> io::Result<File>) -> io::Result<File> {
    let irregular = || io::Error::other("it is not a regular file");
    if !is_regular {
        return Err(irregular());
    }
    let file = match open(system::WITHOUT_WAITING) {
        // A file server such as Samba has a lease on the file, and gives that up if we wait. A pipe has no leases.
        Err(error) if error.kind() == ErrorKind::WouldBlock => open(0)?,
        file => file?,
    };
    if !file.metadata()?.is_file() {
        return Err(irregular());
    }
    system::wait_for_reads(&file).map(|()| file)
}

/// Calls `visit` with the name of each entry of `dir`, until that fails.
///
/// `cap-std` asks Linux for 768 bytes of entries at a time. `lowntfs-3g` answers with a whole page, and never repeats
/// the entries that did not fit, so they would be missing without any error.
#[cfg(target_os = "linux")]
pub(super) fn visit_names(
    dir: &Dir,
    mut visit: impl FnMut(&OsStr) -> io::Result<()>,
) -> io::Result<()> {
    use std::os::unix::ffi::OsStrExt;
    /// As much as glibc asks for, which is what file systems are tested with.
    const BUFFER: usize = 32 * 1024;
    let mut buffer = Vec::with_capacity(BUFFER);
    let mut entries = rustix::fs::RawDir::new(dir.open(".")?, buffer.spare_capacity_mut());
    while let Some(entry) = entries.next() {
        match entry?.file_name().to_bytes() {
            b"." | b".." => {}
            name => visit(OsStr::from_bytes(name))?,
        }
    }
    Ok(())
}

/// Calls `visit` with the name of each entry of `dir`, until that fails.
#[cfg(not(target_os = "linux"))]
pub(super) fn visit_names(
    dir: &Dir,
    mut visit: impl FnMut(&OsStr) -> io::Result<()>,
) -> io::Result<()> {
    dir.entries()?.try_for_each(|entry| visit(&entry?.file_name()))
}

/// The names in a directory of `root` that are valid Unicode.
pub(super) fn names(root: &Dir, directory: &str) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    visit_names(&root.open_dir(directory)?, |name| {
        names.extend(name.to_str().map(str::to_owned));
        Ok(())
    })?;
    Ok(names)
}

/// Makes what has been written to `file` durable.
pub(crate) fn sync(file: &File) -> io::Result<()> {
    sync_with(|| file.sync_all(), || system::plain_sync(file))
}

/// On macOS, `sync_all` also asks the drive to empty its cache, which a network share cannot do. A plain `fsync` hands
/// the file to the server. Any other error may mean lost data, which a second sync would hide.
fn sync_with(
    full: impl FnOnce() -> io::Result<()>,
    plain: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    match full() {
        Err(error) if system::is_unsupported(&error) => plain(),
        synced => synced,
    }
}

/// Makes a new name durable. Windows neither can nor needs to, some file systems cannot, and a
/// directory that may be written but not read cannot be opened for it. The file is saved all the same.
pub(super) fn sync_directory(dir: &Dir) -> io::Result<()> {
    if !cfg!(unix) {
        return Ok(());
    }
    match dir.open(".").and_then(|dir| sync(&dir.into_std())) {
        Err(error) if system::is_unsupported(&error) => Ok(()),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(()),
        synced => synced,
    }
}

/// Refuses a network share on Windows, also under a drive letter. `cap-std` makes the relative path `UNC\host\share`
/// of it, so files could be created there, but neither named, listed nor removed.
pub(crate) fn refuse_windows_share(directory: &Path) -> io::Result<()> {
    match directory.canonicalize() {
        Ok(real) if is_windows_share(&real) => Err(io::Error::new(
            ErrorKind::Unsupported,
            "it is on a network share, which kissferry cannot use on Windows; choose a directory on a local disk",
        )),
        _ => Ok(()),
    }
}

fn is_windows_share(canonical: &Path) -> bool {
    canonical.as_os_str().as_encoded_bytes().starts_with(br"\\?\UNC\")
}

#[cfg(unix)]
mod system {
    use cap_std::fs::{Dir, OpenOptions, OpenOptionsExt as _};
    use rustix::{fs::OFlags, io::Errno};
    use std::{fs::File, io, os::unix::fs::OpenOptionsExt as _, path::Path};

    pub const WITHOUT_WAITING: i32 = OFlags::NONBLOCK.union(OFlags::NOCTTY).bits() as i32;

    pub fn open(path: &Path, flags: i32) -> io::Result<File> {
        File::options().read(true).custom_flags(flags).open(path)
    }

    pub fn open_in(dir: &Dir, path: &str, flags: i32) -> io::Result<File> {
        Ok(dir.open_with(path, OpenOptions::new().read(true).custom_flags(flags))?.into_std())
    }

    pub fn wait_for_reads(file: &File) -> io::Result<()> {
        Ok(rustix::fs::fcntl_setfl(file, OFlags::empty())?)
    }

    pub fn plain_sync(file: &File) -> io::Result<()> {
        Ok(rustix::io::retry_on_intr(|| rustix::fs::fsync(file))?)
    }

    /// This goes by the number, since `ENOTSUP` has no `ErrorKind` on macOS.
    pub fn is_unsupported(error: &io::Error) -> bool {
        let refusals = [Errno::NOTSUP, Errno::OPNOTSUPP, Errno::NOSYS, Errno::NOTTY, Errno::INVAL];
        Errno::from_io_error(error).is_some_and(|errno| refusals.contains(&errno))
    }
}

/// Here no pipe can take a file's place, and there is only one kind of sync.
#[cfg(not(unix))]
mod system {
    use cap_std::fs::Dir;
    use std::{fs::File, io, path::Path};

    pub const WITHOUT_WAITING: i32 = 0;

    pub fn open(path: &Path, _: i32) -> io::Result<File> {
        File::open(path)
    }

    pub fn open_in(dir: &Dir, path: &str, _: i32) -> io::Result<File> {
        Ok(dir.open(path)?.into_std())
    }

    pub fn wait_for_reads(_: &File) -> io::Result<()> {
        Ok(())
    }

    pub fn plain_sync(file: &File) -> io::Result<()> {
        file.sync_all()
    }

    pub fn is_unsupported(_: &io::Error) -> bool {
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[cfg(unix)]
    #[test]
    fn a_share_that_refuses_a_full_sync_gets_a_plain_one_and_a_real_error_stands() {
        use rustix::io::Errno;
        let fails = |errno: Errno| move || Err(errno.into());
        assert!(sync_with(fails(Errno::NOTSUP), || Ok(())).is_ok());
        assert!(sync_with(fails(Errno::NOTSUP), fails(Errno::NOTSUP)).is_err());
        assert!(sync_with(fails(Errno::IO), || Ok(())).is_err());
    }

    #[cfg(unix)]
    #[test]
    fn a_pipe_that_takes_a_files_place_at_the_last_moment_is_not_waited_for() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("pipe");
        nix::unistd::mkfifo(&path, nix::sys::stat::Mode::S_IRWXU).unwrap();
        let dir = Dir::open_ambient_dir(directory.path(), cap_std::ambient_authority()).unwrap();
        assert!(open_checked(true, |flags| system::open(&path, flags)).is_err());
        assert!(open_checked(true, |flags| system::open_in(&dir, "pipe", flags)).is_err());
    }

    #[test]
    fn a_windows_share_is_known_by_its_canonical_path() {
        assert!(is_windows_share(Path::new(r"\\?\UNC\nas\radio\inbox")));
        assert!(!is_windows_share(Path::new(r"\\?\C:\UNC\inbox")));
    }
}
