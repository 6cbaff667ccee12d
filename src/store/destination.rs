//! Where a received file goes.

use super::{
    blob::{Blob, Identity},
    compression::{UnpackError, unpack},
    naming::{FoundFile, Origin, Saved, Target, Versions},
};
use crate::codec::{ax25::callsign::Callsign, files::fast::offer::Codec};
use std::{
    fs::File,
    io::{self, BufRead},
    path::PathBuf,
    sync::Arc,
};

/// Takes a verified file instead of the disk. It may block.
pub(crate) type Consumer = Arc<dyn Fn(&mut dyn BufRead) -> io::Result<()> + Send + Sync>;

/// What has become of a file that has arrived.
#[derive(Debug, Default)]
pub(crate) struct Kept {
    /// `None` if a consumer has taken it.
    pub path: Option<PathBuf>,
    /// Where the version that had this path is now.
    pub older: Option<PathBuf>,
    /// The same file was here already.
    pub held: bool,
}

impl Kept {
    pub fn held_at(path: PathBuf) -> Self {
        Self { path: Some(path), older: None, held: true }
    }
}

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
    ) -> Result<Kept, UnpackError> {
        match self {
            Self::File(target) => {
                // The classic protocol sends a file that is held all the same, which must not make a backup.
                if target.policy.versions == Versions::BackedUp
                    && let Some(path) = target.find(origin.from, identity)
                {
                    return Ok(Kept::held_at(path));
                }
                let write = |file: &mut File| unpack(packed, codec, identity, file);
                let Saved { path, kept_as } = target.save(origin, identity.md5, write)?;
                Ok(Kept { path: Some(path), older: kept_as, held: false })
            }
            Self::Consumer(consume) => {
                let mut plain = Blob::new();
                unpack(packed, codec, identity, &mut plain)?;
                consume(&mut plain.reader()?)?;
                Ok(Kept::default())
            }
        }
    }
}
