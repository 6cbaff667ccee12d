//! What to send, and how.

use crate::{
    codec::{ax25::Via, file_id::FileId, text::is_visible},
    protocol::retry::Patience,
};
use std::{
    fmt,
    fs::File,
    io::{self, Cursor, Read},
    path::PathBuf,
    time::Duration,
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

/// How to send. The defaults suit most channels.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SendOptions {
    /// The digipeaters to go through.
    pub via: Via,
    /// Compress the file if that makes it smaller. On by default.
    pub compress: bool,
    /// Send Base64 text instead of binary data. Off by default.
    pub base64: bool,
    /// The most frames in a burst. By default it follows the channel.
    pub window: Option<u8>,
    /// With [`Self::retries`], how much silence ends a transfer. The default is 10 seconds.
    pub timeout: Duration,
    /// How many timeouts, each half as long again, follow the first. The default is 5.
    pub retries: u32,
    /// The transfer's ID. By default each gets a fresh one.
    pub file_id: Option<FileId>,
    /// The longest transmission, unless a single frame takes longer. The default is 30 seconds.
    pub max_keyup: Duration,
    /// The longest information field, from 128 to 1024 bytes. The default is 256.
    pub paclen: u16,
}

impl SendOptions {
    pub(crate) const PACLEN: std::ops::RangeInclusive<u16> = 128..=1024;

    pub(crate) fn patience(&self) -> Patience {
        let timeout = self.timeout.clamp(Duration::from_secs(1), Duration::from_secs(3600));
        Patience { timeout, retries: self.retries }
    }
}

impl Default for SendOptions {
    fn default() -> Self {
        Self {
            via: Via::default(),
            compress: true,
            base64: false,
            window: None,
            timeout: Patience::DEFAULT.timeout,
            retries: Patience::DEFAULT.retries,
            file_id: None,
            max_keyup: Duration::from_secs(30),
            paclen: 256,
        }
    }
}
