//! The roster on the disk, and keeping received files from becoming it.

use super::{Roster, RosterError, Table};
use crate::{
    codec::text::{hex, size},
    store::{disk, folder::Folder, path, provenance},
};
use md5::{Digest, Md5};
use std::{
    fs,
    io::{self, ErrorKind, Read, Write},
    path::{Path, PathBuf},
};

/// This holds thousands of stations, and a small board still reads it at once.
pub(crate) const MAX_LEN: usize = 1024 * 1024;
/// In the state directory: the roster unless another is named, and the one that was last replaced as a whole.
const USUAL_NAME: &str = "contacts.csv";
const PREVIOUS_NAME: &str = "contacts.previous.csv";

#[derive(Clone, Debug)]
pub(crate) struct RosterFile {
    path: PathBuf,
    /// The operator has named it, so its absence is a mistake and not an empty roster.
    is_named: bool,
}

impl RosterFile {
    /// From now on, nothing that this process receives gets the name of this file, or of the file that it links to.
    pub fn named(path: &Path) -> Self {
        let real = path.canonicalize().ok();
        for name in [Some(path), real.as_deref()].into_iter().flatten().filter_map(Path::file_name)
        {
            path::reserve(&name.to_string_lossy());
        }
        Self { path: path.to_owned(), is_named: true }
    }

    /// It needs no reserved name, since a station does not start if others could reach its state directory.
    pub fn in_state(directory: &Path) -> Self {
        Self { path: directory.join(USUAL_NAME), is_named: false }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Says what is wrong, and with which file.
    pub fn explain(&self, error: &RosterError) -> String {
        format!("cannot use the roster {}: {error}", self.path.display())
    }

    pub fn load(&self) -> Result<Roster, RosterError> {
        Table::of(self.read()?.as_deref())?.roster()
    }

    /// `None` if there is no file, and none has to be.
    pub fn read(&self) -> Result<Option<Vec<u8>>, RosterError> {
        if !self.is_named && !self.path.exists() {
            return Ok(None);
        }
        let unreadable = |error: io::Error| RosterError::File(error.to_string());
        let file = disk::open_regular(&self.path).map_err(unreadable)?;
        let mut bytes = Vec::new();
        (&file).take(MAX_LEN as u64 + 1).read_to_end(&mut bytes).map_err(unreadable)?;
        if bytes.len() > MAX_LEN {
            return Err(RosterError::File(format!("it is larger than {}", size(MAX_LEN as u64))));
        }
        // Another program, which knows nothing of the roster, may receive into the same directory.
        if let Some(delivery) = provenance::delivery(&file)
            && delivery.md5 == hex(&Md5::digest(&bytes))
        {
            return Err(RosterError::File(format!(
                "it came over the air from {}; to use it, check it and save a copy of your own",
                delivery.from
            )));
        }
        Ok(Some(bytes))
    }

    /// Replaces the file in one step. A link to it stays a link, and it keeps its permissions.
    pub fn write(&self, bytes: &[u8]) -> io::Result<()> {
        let real = self.path.canonicalize().or_else(|_| std::path::absolute(&self.path))?;
        let name = real.file_name().and_then(|name| name.to_str());
        let (directory, name) = real.parent().zip(name).ok_or(ErrorKind::InvalidFilename)?;
        Folder::new(directory).write(name, |file| {
            // Some disks have no permissions to set.
            let _ = fs::metadata(&real).and_then(|old| file.set_permissions(old.permissions()));
            file.write_all(bytes)
        })
    }

    /// Copies the file into the `state` directory, whether or not it is a roster.
    pub fn keep_previous(&self, state: &Path) -> io::Result<()> {
        let mut old = match disk::open_regular(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            old => old?,
        };
        Folder::new(state).write(PREVIOUS_NAME, |file| io::copy(&mut old, file).map(drop))
    }
}

impl Table {
    /// The table in what [`RosterFile::read`] has returned.
    pub fn of(content: Option<&[u8]>) -> Result<Self, RosterError> {
        content.map_or_else(|| Ok(Self::default()), Self::read)
    }
}
