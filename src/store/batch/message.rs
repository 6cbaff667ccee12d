//! The contents of a message that goes through relays: its files one after another, each under a heading.

use super::{
    Batch,
    intake::Settled,
    placement::{Placement, Rules},
};
use crate::{
    codec::{
        ax25::callsign::Callsign,
        files::{fast::offer::Codec, parcel::FileHeading},
    },
    store::{
        blob::{Blob, Identity},
        compression::UnpackError,
        destination::{Destination, Kept},
        naming::Origin,
    },
};
use std::{
    io::{self, BufRead, Write},
    ops::Range,
};

/// The most files in one message. A relay keeps a list of them in memory.
pub(crate) const MAX_FILES: usize = 1000;

/// One file of a message, and where its bytes are in the contents.
#[derive(Clone, Debug)]
pub(crate) struct Enclosed {
    pub heading: FileHeading,
    bytes: Range<u64>,
}

impl Enclosed {
    pub fn reader<'a>(&self, contents: &'a mut Blob) -> io::Result<impl BufRead + 'a> {
        contents.section(self.bytes.clone())
    }

    /// A file that its originator has sent before is not saved again.
    pub fn save(
        &self,
        contents: &mut Blob,
        from: Callsign,
        destination: &Destination,
    ) -> Result<Settled, UnpackError> {
        let identity = Identity::of(self.reader(contents)?, false)?;
        let origin = Origin { from, modified: self.heading.modified };
        let kept = match destination.find(from, identity) {
            Some(path) => Kept::held_at(path),
            None => destination.deliver(self.reader(contents)?, Codec::Stored, identity, origin)?,
        };
        Ok(self.settled(kept))
    }

    pub fn settled(&self, kept: Kept) -> Settled {
        Settled { name: self.heading.name.clone(), size: self.heading.size, result: Ok(kept) }
    }

    pub fn is_directory(&self) -> bool {
        self.heading.name.ends_with('/')
    }
}

/// The contents that hold `batch`. `time_of` is given each file's place and its time on the disk, and returns the time
/// that is to go with it.
pub(crate) fn pack(
    batch: &Batch,
    time_of: impl Fn(usize, Option<u64>) -> Option<u64>,
) -> io::Result<Blob> {
    if batch.files.is_empty() || batch.files.len() > MAX_FILES {
        return Err(io::Error::other(format!(
            "a relay takes from 1 to {MAX_FILES} files at a time"
        )));
    }
    let mut contents = Blob::new();
    for (place, file) in batch.files.iter().enumerate() {
        // The heading has the size, which a pipe or a growing file shows only once it has been read.
        let (mut copy, modified) = if file.is_directory() {
            (Blob::new(), None)
        } else {
            let (source, modified) = file.open()?;
            (Blob::snapshot(source)?.0, modified)
        };
        let name = file.name.clone();
        let heading = FileHeading { name, modified: time_of(place, modified), size: copy.len() };
        let unfit = || io::Error::other(format!("a message cannot carry the name {:?}", file.name));
        contents.write_all(&heading.emit().ok_or_else(unfit)?)?;
        io::copy(&mut copy.reader()?, &mut contents)?;
    }
    Ok(contents)
}

/// The files in `contents`, which have come from the air.
pub(crate) fn list(contents: &mut Blob) -> Result<Vec<Enclosed>, UnpackError> {
    const MALFORMED: UnpackError = UnpackError::Corrupt("the message is malformed");
    let mut files = Vec::new();
    let mut end = 0;
    while end < contents.len() && files.len() < MAX_FILES {
        let bytes = contents.read(end..end + FileHeading::MAX_LEN as u64)?;
        let (heading, len) = FileHeading::parse(&bytes).ok_or(MALFORMED)?;
        let start = end + len as u64;
        end = start.saturating_add(heading.size);
        files.push(Enclosed { heading, bytes: start..end });
    }
    if end == contents.len() && !files.is_empty() { Ok(files) } else { Err(MALFORMED) }
}

/// Where each of the `files` goes, with its directories made. One that is refused keeps all from being saved, since a
/// message has one receipt.
pub(crate) fn place(
    files: &[Enclosed],
    from: Callsign,
    rules: Rules,
) -> Result<Vec<Destination>, String> {
    let mut placement = Placement::new(rules, from);
    let place = |Enclosed { heading: FileHeading { name, size, .. }, .. }: &Enclosed| {
        placement
            .place(name, *size)
            .map(|it| it.destination)
            .map_err(|why| format!("{name}: {why}"))
    };
    files.iter().map(place).collect()
}
