//! Many files in one transfer: what the sender gathers, and what the receiver makes of it.

pub(crate) mod bundle;
pub(crate) mod estimate;
mod flat;
pub(crate) mod intake;
pub(crate) mod message;
pub(crate) mod placement;
#[cfg(feature = "photos")]
mod shrink;

use super::{
    disk,
    folder::Folder,
    path::{RemotePath, free_name},
    sweep::PRIVATE_PREFIX,
};
use crate::codec::{files::listing::ListEntry, text::is_visible};
use std::{
    collections::HashSet,
    ffi::OsStr,
    fs::{self, File, Metadata},
    io::{self, ErrorKind, Read},
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
    time::UNIX_EPOCH,
};
use tempfile::{NamedTempFile, TempPath};
use tracing::{info, warn};

/// The most files and directories in one batch, which bounds the memory of both ends.
pub(crate) const MAX_FILES: usize = 50_000;
/// The most parts in a path.
pub(crate) const MAX_DEPTH: usize = 16;

/// Files and folders to send together. Each file is read when its turn comes.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub(crate) files: Vec<BatchFile>,
    /// Whether a directory has been added.
    pub(crate) has_folder: bool,
    /// Other batches bring further files of the same directories, as a watcher's do.
    pub(crate) is_part_of_tree: bool,
    /// What [`Self::flat_names`] gave before some files were left out.
    pub(crate) earlier_flat_names: Option<Vec<String>>,
}

#[derive(Clone, Debug)]
pub(crate) struct BatchFile {
    /// With `/` between its parts, and at the end of an empty directory's.
    pub name: String,
    /// The size that the file had when it was added.
    pub size: u64,
    source: Source,
}

#[derive(Clone, Debug)]
enum Source {
    /// A file that was no link when it was added is not read through one, which could lead out of its folder.
    Path {
        path: PathBuf,
        is_link: bool,
    },
    /// A pipe or a device, which can be read only once.
    Stream(PathBuf),
    /// A stream that several transfers read. The first to open it copies it, and all of them read the copy.
    SharedStream(PathBuf, Arc<OnceLock<Result<TempPath, (ErrorKind, String)>>>),
    Served(Arc<Folder>, RemotePath),
    /// The smaller JPEG that is sent in place of a photo, and when the photo last changed.
    Shrunk {
        jpeg: Arc<TempPath>,
        modified: Option<u64>,
    },
    EmptyDirectory,
    /// Why it cannot be sent.
    Unreadable(ErrorKind, String),
}

/// The modification time in seconds since 1970.
pub(crate) fn modified(metadata: &Metadata) -> Option<u64> {
    if !metadata.is_file() {
        return None;
    }
    Some(metadata.modified().ok()?.duration_since(UNIX_EPOCH).ok()?.as_secs())
}

/// Reads `source` to its end, into a file that lasts as long as the returned path. This blocks.
pub(crate) fn temporary_copy(mut source: impl Read) -> io::Result<TempPath> {
    let mut copy = NamedTempFile::new()?;
    io::copy(&mut source, &mut copy).map(|_| copy.into_temp_path())
}

/// `name` with `_` for what neither a header nor a path can carry.
fn name_on_air(name: &OsStr) -> String {
    let on_air = name.to_string_lossy().replace(|c| "|\\".contains(c) || !is_visible(c), "_");
    if *name != *on_air {
        warn!("a header cannot carry the name {name:?}; sending it as {on_air}");
    }
    on_air
}

/// A relative path, as the name of a file within a batch.
pub(crate) fn path_on_air(path: &Path) -> String {
    path.iter().map(name_on_air).collect::<Vec<_>>().join("/")
}

impl Batch {
    /// One with nothing in it.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a file under its own name, or a directory with all that is in it. This blocks.
    ///
    /// Within a directory, hidden files, links and special files are left out. What cannot be read
    /// is added all the same, and is reported as failed when the batch is sent.
    pub fn add(&mut self, path: impl AsRef<Path>) {
        let path = path.as_ref();
        // A path such as `.` has its name only once it is resolved.
        let name = path
            .file_name()
            .map(OsStr::to_owned)
            .or_else(|| Some(path.canonicalize().ok()?.file_name()?.to_owned()));
        let name = name_on_air(&name.unwrap_or_default());
        match fs::metadata(path) {
            Ok(found) if found.is_dir() => self.add_as(path, self.free_folder_name(name)),
            Ok(found) if !found.is_file() => self.push(name, 0, Source::Stream(path.to_owned())),
            _ => self.add_as(path, name),
        }
    }

    /// Keeps a second folder of one name from being merged with the first.
    fn free_folder_name(&self, name: String) -> String {
        let is_taken = |name: &str| {
            self.files
                .iter()
                .any(|file| file.name.split_once('/').is_some_and(|(top, _)| top == name))
        };
        if !is_taken(&name) {
            return name;
        }
        let mut numbered = (1..).map(|number| format!("{name}_{number}"));
        let Some(free) = numbered.find(|numbered| !is_taken(numbered)) else { return name };
        warn!("there are two folders called {name}; sending the second as {free}");
        free
    }

    /// As [`Self::add`], under a name that may have directories in it. A pipe or a device is not read, since only one
    /// that the operator has named is sure to have a writer.
    pub(crate) fn add_as(&mut self, path: &Path, name: String) {
        match fs::metadata(path) {
            // A receiver refuses a hidden directory, so the name gets a prefix.
            Ok(found) if found.is_dir() && name.starts_with('.') => {
                self.add_directory(path, format!("_{name}"))
            }
            Ok(found) if found.is_dir() => self.add_directory(path, name),
            Ok(found) => self.push(
                name,
                found.len(),
                Source::Path { path: path.to_owned(), is_link: path.is_symlink() },
            ),
            Err(error) => self.push_unreadable(name, path, &error),
        }
    }

    pub(crate) fn add_empty_directory(&mut self, name: String) {
        self.push(name, 0, Source::EmptyDirectory);
    }

    fn push(&mut self, name: String, size: u64, source: Source) {
        self.files.push(BatchFile { name, size, source });
    }

    fn push_unreadable(&mut self, name: String, path: &Path, error: &io::Error) {
        self.push(
            name,
            0,
            Source::Unreadable(error.kind(), format!("cannot read {path:?}: {error}")),
        );
    }

    fn add_directory(&mut self, path: &Path, name: String) {
        let children = if name.split('/').count() >= MAX_DEPTH {
            Err(io::Error::other(format!("it is {MAX_DEPTH} directories deep")))
        } else if self.files.len() > MAX_FILES {
            Err(io::Error::other(format!("there are over {MAX_FILES} files")))
        } else {
            fs::read_dir(path).and_then(Iterator::collect::<io::Result<Vec<_>>>)
        };
        let mut children = match children {
            Ok(children) => children,
            Err(error) => return self.push_unreadable(name, path, &error),
        };
        self.has_folder = true;
        children.sort_by_cached_key(fs::DirEntry::file_name);
        let before = self.files.len();
        let mut taken: HashSet<_> = children.iter().map(fs::DirEntry::file_name).collect();
        for child in children {
            let its_name = child.file_name();
            let its_path = child.path();
            match child.file_type() {
                _ if its_name.as_encoded_bytes().starts_with(PRIVATE_PREFIX.as_bytes()) => {}
                _ if its_name.as_encoded_bytes().starts_with(b".") => {
                    info!("leaving out {its_path:?}, which is hidden")
                }
                Ok(kind) if !kind.is_file() && !kind.is_dir() => {
                    warn!("leaving out {its_path:?}, which is a link or a special file")
                }
                _ => {
                    let mut on_air = name_on_air(&its_name);
                    // A name that has had to be changed must not become that of another file.
                    if its_name != *on_air {
                        on_air = free_name(&on_air, |name| taken.insert(name.into()));
                    }
                    self.add_as(&its_path, format!("{name}/{on_air}"));
                }
            }
        }
        if self.files.len() == before {
            self.add_empty_directory(format!("{name}/"));
        }
    }

    /// The entries of a server's listing, each under the name that `name` gives its path.
    pub(crate) fn served(
        folder: Folder,
        entries: &[ListEntry],
        name: impl Fn(&str) -> String,
    ) -> Self {
        let folder = Arc::new(folder);
        let file = |entry: &ListEntry| {
            let source = match (RemotePath::parse(&entry.path), entry.size) {
                (Ok(path), Some(_)) => Source::Served(Arc::clone(&folder), path),
                _ => Source::EmptyDirectory,
            };
            BatchFile { name: name(&entry.path), size: entry.size.unwrap_or(0), source }
        };
        Self { files: entries.iter().map(file).collect(), has_folder: true, ..Self::new() }
    }

    /// A batch whose clones all read the same bytes, even from a pipe, of which each would otherwise get a piece.
    pub(crate) fn for_several_readers(&self) -> Self {
        let mut batch = self.clone();
        for file in &mut batch.files {
            if let Source::Stream(path) = &file.source {
                file.source = Source::SharedStream(path.clone(), Arc::default());
            }
        }
        batch
    }

    /// The bytes of all the files.
    pub(crate) fn size(&self) -> u64 {
        self.files.iter().map(|file| file.size).sum()
    }

    /// The one file that it holds, unless that is in a folder.
    pub(crate) fn only_file(&self) -> Option<&BatchFile> {
        match &self.files[..] {
            [file] if !file.name.contains('/') => Some(file),
            _ => None,
        }
    }

    /// Whether one transfer could carry it, and would be better than one for each file.
    pub(crate) fn is_worth_a_manifest(&self) -> bool {
        let is_several =
            self.files.len() > 1 || self.files.iter().any(|file| file.name.contains('/'));
        is_several && !self.files.iter().any(BatchFile::is_stream)
    }
}

impl BatchFile {
    pub fn is_directory(&self) -> bool {
        matches!(self.source, Source::EmptyDirectory)
    }

    pub fn is_shrunk(&self) -> bool {
        matches!(self.source, Source::Shrunk { .. })
    }

    pub fn is_stream(&self) -> bool {
        matches!(self.source, Source::Stream(_) | Source::SharedStream(..))
    }

    /// Returns the open file, and when it last changed, in seconds since 1970.
    pub fn open(&self) -> io::Result<(File, Option<u64>)> {
        let file = match &self.source {
            Source::Path { path, is_link: false } if path.is_symlink() => {
                return Err(io::Error::other("it has become a link"));
            }
            Source::Path { path, .. } => disk::open_regular(path)?,
            Source::Stream(path) => File::open(path)?,
            Source::SharedStream(path, copy) => {
                let make = || {
                    let copy = File::open(path).and_then(temporary_copy);
                    copy.map_err(|error| (error.kind(), error.to_string()))
                };
                return match copy.get_or_init(make) {
                    Ok(copy) => Ok((File::open(copy)?, None)),
                    Err((kind, why)) => Err(io::Error::new(*kind, why.as_str())),
                };
            }
            Source::Served(folder, path) => folder.open(path).map_err(io::Error::other)?,
            Source::Shrunk { jpeg, modified } => return Ok((File::open(&**jpeg)?, *modified)),
            Source::EmptyDirectory => return Err(ErrorKind::IsADirectory.into()),
            Source::Unreadable(kind, why) => return Err(io::Error::new(*kind, why.as_str())),
        };
        let modified = modified(&file.metadata()?);
        Ok((file, modified))
    }
}
