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
        path::free_name,
    },
};
use std::{
    collections::HashSet,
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
        is_signed: bool,
        destination: &Destination,
    ) -> Result<Kept, UnpackError> {
        let identity = Identity::of(self.reader(contents)?, is_signed)?;
        let origin = Origin { from, modified: self.heading.modified };
        match destination.find(from, identity) {
            Some(path) => Ok(Kept::held_at(path)),
            None => destination.deliver(self.reader(contents)?, Codec::Stored, identity, origin),
        }
    }

    /// For a file that has been saved before. It has no path if it has been taken away since.
    pub fn find(
        &self,
        contents: &mut Blob,
        from: Callsign,
        destination: &Destination,
    ) -> io::Result<Kept> {
        let path = destination.find(from, Identity::of(self.reader(contents)?, false)?);
        Ok(Kept { path, older: None, held: true })
    }

    pub fn settled(&self, kept: Kept) -> Settled {
        Settled { name: self.heading.name.clone(), size: self.heading.size, result: Ok(kept) }
    }

    pub fn is_directory(&self) -> bool {
        self.heading.name.ends_with('/')
    }
}

/// The contents that hold `batch`. `time_of` is given each file's place and its time on the disk, and returns the time
/// that is to go with it. A relay tells files apart by their names, so a second file of one name gets a number.
pub(crate) fn pack(
    batch: &Batch,
    time_of: impl Fn(usize, Option<u64>) -> Option<u64>,
) -> io::Result<Blob> {
    if batch.files.is_empty() || batch.files.len() > MAX_FILES {
        return Err(io::Error::other(format!(
            "a relay takes from 1 to {MAX_FILES} files at a time"
        )));
    }
    let given: HashSet<_> = batch.files.iter().map(|file| &file.name).collect();
    let mut names = HashSet::new();
    let mut contents = Blob::new();
    for (place, file) in batch.files.iter().enumerate() {
        // The heading has the size, which a pipe or a growing file shows only once it has been read.
        let (mut copy, modified) = if file.is_directory() {
            (Blob::new(), None)
        } else {
            let (source, modified) = file.open()?;
            (Blob::snapshot(source)?.0, modified)
        };
        let name = match names.insert(file.name.clone()) {
            true => file.name.clone(),
            false => free_name(&file.name, |name| !given.contains(&name) && names.insert(name)),
        };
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
    let names: HashSet<_> = files.iter().map(|file| &file.heading.name).collect();
    let is_sound = end == contents.len() && !files.is_empty() && names.len() == files.len();
    if is_sound { Ok(files) } else { Err(MALFORMED) }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_of_one_name_are_numbered_and_contents_that_repeat_a_name_are_refused() {
        let file = crate::store::batch::temporary_copy(&b"text"[..]).unwrap();
        let mut batch = Batch::new();
        ["a", "a", "a_1"].into_iter().for_each(|name| batch.add_as(&file, name.into()));
        let listed = list(&mut pack(&batch, |_, _| None).unwrap()).unwrap();
        assert!(listed.iter().map(|file| &file.heading.name).eq(["a", "a_2", "a_1"]));
        assert!(list(&mut Blob::of(b"\x01a\x00\x00").unwrap()).is_ok());
        assert!(list(&mut Blob::of(b"\x01a\x00\x00\x01a\x00\x00").unwrap()).is_err());
    }
}
