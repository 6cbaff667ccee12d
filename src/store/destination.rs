//! Where a received file goes.

use super::{
    blob::{Blob, Identity},
    compression::{UnpackError, unpack},
    naming::{FoundFile, Origin, Target},
};
use crate::codec::{ax25::callsign::Callsign, files::fast::offer::Codec};
use std::{
    io::{self, BufRead},
    path::PathBuf,
    sync::Arc,
};

/// Takes a verified file instead of the disk. It may block.
pub(crate) type Consumer = Arc<dyn Fn(&mut dyn BufRead) -> io::Result<()> + Send + Sync>;

#[derive(Clone)]
pub(crate) enum Destination {
    File(Target),
    Consumer(Consumer),
}

impl Destination {
    pub fn name(&self) -> &str {
        match self {
            Self::File(target) => target.path.as_str(),
            Self::Consumer(_) => "data",
        }
    }

    /// Where this very file from this station has been saved already.
    pub fn find(&self, from: Callsign, identity: Identity) -> Option<PathBuf> {
        match self {
            Self::File(target) => target.find(from, identity),
            Self::Consumer(_) => None,
        }
    }

    /// As [`Self::find`], for a file that is known only by its size and a test.
    pub fn find_such(
        &self,
        from: Callsign,
        size: u64,
        is_it: impl Fn(Identity) -> bool,
    ) -> Option<FoundFile> {
        let Self::File(target) = self else { return None };
        target.find_such(from, size, false, is_it)
    }

    /// An empty blob for the data that arrives. This fails if the folder cannot be written, before air time is spent.
    pub fn scratch(&self) -> io::Result<Blob> {
        if let Self::File(target) = self {
            target.folder.check_writable()?;
        }
        Ok(self.scratch_unchecked())
    }

    pub fn scratch_unchecked(&self) -> Blob {
        match self {
            Self::File(target) => Blob::new_in(&target.folder.path()),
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
            Self::File(target) => target
                .save(origin, identity.md5, |file| unpack(packed, codec, identity, file))
                .map(Some),
            Self::Consumer(consume) => {
                let mut plain = Blob::new();
                unpack(packed, codec, identity, &mut plain)?;
                consume(&mut plain.reader()?)?;
                Ok(None)
            }
        }
    }
}
