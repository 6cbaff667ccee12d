//! A file to send.

use crate::{
    codec::text::is_visible,
    store::batch::{self, BatchFile},
};
use std::{
    fmt,
    fs::File,
    io::{self, Cursor, Read},
    path::PathBuf,
};

pub(crate) struct Opened {
    pub reader: Box<dyn Read>,
    /// When the file last changed, in seconds since 1970.
    pub modified: Option<u64>,
}

type Open = Box<dyn FnOnce() -> io::Result<Opened> + Send>;

/// A file to send. It is read once, when its transfer starts.
///
/// In its name, `|` and invisible characters become `_`: a header cannot carry them.
pub struct Outgoing {
    name: String,
    open: Open,
}

impl Outgoing {
    /// The file at `path`, under its own name, and with its modification time.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        let path = path.into();
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        Self::new(&name, Box::new(|| opened(File::open(path)?)))
    }

    /// A file that is open already.
    pub(crate) fn open_file(name: &str, file: File) -> Self {
        Self::new(name, Box::new(|| opened(file)))
    }

    pub(crate) fn of_batch(name: &str, file: BatchFile) -> Self {
        let open = move || {
            let (file, modified) = file.open()?;
            Ok(Opened { reader: Box::new(file), modified })
        };
        Self::new(name, Box::new(open))
    }

    /// Bytes in memory.
    pub fn bytes(name: &str, bytes: impl Into<Vec<u8>>) -> Self {
        Self::reader(name, Cursor::new(bytes.into()))
    }

    /// Whatever `reader` yields until its end. It may block.
    pub fn reader(name: &str, reader: impl Read + Send + 'static) -> Self {
        Self::new(name, Box::new(|| Ok(Opened { reader: Box::new(reader), modified: None })))
    }

    fn new(name: &str, open: Open) -> Self {
        Self { name: name.replace(|c| c == '|' || !is_visible(c), "_"), open }
    }

    pub(crate) fn open(self) -> io::Result<Opened> {
        (self.open)()
    }

    /// The name as it goes on the air.
    pub fn name(&self) -> &str {
        &self.name
    }
}

fn opened(file: File) -> io::Result<Opened> {
    let modified = batch::modified(&file.metadata()?);
    Ok(Opened { reader: Box::new(file), modified })
}

impl fmt::Debug for Outgoing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Outgoing").field("name", &self.name).finish_non_exhaustive()
    }
}
