//! Where a received file goes.

use super::{
    blob::{Blob, Identity},
    compression::{UnpackError, unpack},
    folder::{Folder, FoundFile, Origin},
    path::RemotePath,
};
use crate::codec::files::fast::offer::Codec;
use std::{
    io::{self, BufRead},
    path::PathBuf,
    sync::Arc,
};

/// Takes a verified file instead of the disk. It may block.
pub(crate) type Consumer = Arc<dyn Fn(&mut dyn BufRead) -> io::Result<()> + Send + Sync>;

#[derive(Clone)]
pub(crate) enum Destination {
    File { folder: Folder, path: RemotePath, replace: bool },
    Consumer(Consumer),
}

impl Destination {
    pub fn name(&self) -> &str {
        match self {
            Self::File { path, .. } => path.as_str(),
            Self::Consumer(_) => "data",
        }
    }

    /// Where this very file has been saved already.
    pub fn find(&self, identity: Identity) -> Option<PathBuf> {
        match self {
            Self::File { folder, path, replace } => folder.find(path, *replace, identity),
            Self::Consumer(_) => None,
        }
    }

    /// As [`Self::find`], for a file that is known only by its size and a test.
    pub fn find_such(&self, size: u64, is_it: impl Fn(Identity) -> bool) -> Option<FoundFile> {
        let Self::File { folder, path, replace } = self else { return None };
        folder.find_such(path, *replace, size, false, is_it)
    }

    /// An empty blob for the data that arrives. This fails if the folder cannot be written, before air time is spent.
    pub fn scratch(&self) -> io::Result<Blob> {
        if let Self::File { folder, .. } = self {
            folder.check_writable()?;
        }
        Ok(self.scratch_unchecked())
    }

    pub fn scratch_unchecked(&self) -> Blob {
        match self {
            Self::File { folder, .. } => Blob::new_in(&folder.path()),
            Self::Consumer(_) => Blob::new(),
        }
    }

    /// Unpacks, verifies and delivers a file; nothing is delivered unless it is the right one.
    pub fn deliver(
        &self,
        packed: impl BufRead,
        codec: Codec,
        identity: Identity,
        origin: Origin,
    ) -> Result<Option<PathBuf>, UnpackError> {
        match self {
            Self::File { folder, path, replace } => {
                let saved =
                    folder.save(path, *replace, |file| unpack(packed, codec, identity, file))?;
                folder.stamp(&saved, origin, identity.md5);
                Ok(Some(saved))
            }
            Self::Consumer(consume) => {
                let mut plain = Blob::new();
                unpack(packed, codec, identity, &mut plain)?;
                consume(&mut plain.reader()?)?;
                Ok(None)
            }
        }
    }
}
