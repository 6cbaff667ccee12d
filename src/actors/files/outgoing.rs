//! A file to send.

use crate::codec::text::is_visible;
use std::{
    fmt,
    fs::File,
    io::{self, Cursor, Read},
    path::PathBuf,
};

type Open = Box<dyn FnOnce() -> io::Result<Box<dyn Read>> + Send>;

/// A file to send. It is read once, when its transfer starts.
///
/// In its name, `|` and invisible characters become `_`: a header cannot carry them.
pub struct Outgoing {
    name: String,
    open: Open,
}

impl Outgoing {
    /// The file at `path`, under its own name.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        let path = path.into();
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        Self::new(&name, Box::new(|| Ok(Box::new(File::open(path)?))))
    }

    /// Bytes in memory.
    pub fn bytes(name: &str, bytes: impl Into<Vec<u8>>) -> Self {
        Self::reader(name, Cursor::new(bytes.into()))
    }

    /// Whatever `reader` yields until its end. It may block.
    pub fn reader(name: &str, reader: impl Read + Send + 'static) -> Self {
        Self::new(name, Box::new(|| Ok(Box::new(reader))))
    }

    fn new(name: &str, open: Open) -> Self {
        Self { name: name.replace(|c| c == '|' || !is_visible(c), "_"), open }
    }

    pub(crate) fn open(self) -> io::Result<Box<dyn Read>> {
        (self.open)()
    }

    /// The name as it goes on the air.
    pub fn name(&self) -> &str {
        &self.name
    }
}

impl fmt::Debug for Outgoing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Outgoing").field("name", &self.name).finish_non_exhaustive()
    }
}
