//! Where a received file goes.

use super::{
    blob::{Blob, Identity},
    compression::{UnpackError, unpack},
    folder::Folder,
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

    /// Room for what arrives. Fails now if saving is bound to fail later.
    pub fn scratch(&self) -> io::Result<Blob> {
        match self {
            Self::File { folder, .. } => {
                folder.check_writable().map(|()| Blob::new_in(&folder.path()))
            }
            Self::Consumer(_) => Ok(Blob::new()),
        }
    }

    /// Unpacks, verifies and delivers a file; nothing is delivered unless it is the right one.
    pub fn deliver(
        &self,
        packed: impl BufRead,
        codec: Codec,
        identity: Identity,
    ) -> Result<Option<PathBuf>, UnpackError> {
        match self {
            Self::File { folder, path, replace } => {
                folder.save(path, *replace, |file| unpack(packed, codec, identity, file)).map(Some)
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
