//! The messages that a recipient has saved, so that a repeat is not saved again and a signature is not replayed.
//!
//! `docs/relay-protocol.md` specifies the file. It is read at each use, since messages come seconds apart at least.

use super::{disk, folder::Folder, sweep::PRIVATE_PREFIX};
use crate::codec::{ax25::callsign::Callsign, files::parcel::MessageId};
use std::{
    fmt::Write as _,
    io::{self, ErrorKind, Read, Write},
};

const FIRST_LINE: &str = "kissferry messages 1";
const FINISHED: &str = "finished";
/// So many unsigned messages are remembered, which is more than a channel carries while a relay repeats one.
const MAX_UNSIGNED: usize = 4096;
/// So many signed messages of each originator are remembered. Only that station can push them out.
const MAX_SIGNED: usize = 1024;

/// One message, as it is remembered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mark {
    pub id: MessageId,
    /// Its originator, if that has signed it.
    pub signer: Option<Callsign>,
    /// By the originator's clock, in seconds since 1970.
    pub written: u64,
    /// Until then it must not be saved or run again, but its outcome may not have been recorded.
    pub is_finished: bool,
}

impl Mark {
    fn parse(line: &str) -> Option<Self> {
        let mut fields = line.split(' ');
        let (id, written) = (fields.next()?.parse().ok()?, fields.next()?.parse().ok()?);
        let is_finished = fields.next()? == FINISHED;
        Some(Self {
            id,
            written,
            is_finished,
            signer: fields.next().map(str::parse).transpose().ok()?,
        })
    }
}

/// What is known of a message that is offered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Recognition {
    New,
    Unfinished,
    Finished,
    /// It is signed, and no later than one that has been forgotten may have been. So it could be a replay.
    TooOld,
}

#[derive(Clone, Debug)]
pub(crate) struct Delivered {
    folder: Folder,
    name: String,
}

impl Delivered {
    /// Each callsign has a file of its own, since two programs may save in one folder.
    pub fn new(folder: Folder, recipient: Callsign) -> Self {
        Self { folder, name: format!("{PRIVATE_PREFIX}messages-{recipient}") }
    }

    pub fn recognize(&self, message: Mark) -> io::Result<Recognition> {
        let marks = self.read()?;
        let alike: Vec<_> = marks.iter().filter(|it| it.signer == message.signer).collect();
        let is_too_old = message.signer.is_some()
            && alike.len() >= MAX_SIGNED
            && alike.iter().all(|it| message.written <= it.written);
        Ok(match marks.iter().find(|it| it.id == message.id) {
            Some(Mark { is_finished: true, .. }) => Recognition::Finished,
            Some(_) => Recognition::Unfinished,
            None if is_too_old => Recognition::TooOld,
            None => Recognition::New,
        })
    }

    /// Adds or changes `message` durably. The caller keeps two calls from overlapping.
    pub fn add(&self, message: Mark) -> io::Result<()> {
        let mut marks = self.read()?;
        marks.retain(|it| it.id != message.id);
        marks.push(message);
        let alike = || marks.iter().enumerate().filter(|(_, it)| it.signer == message.signer);
        // The time of an unsigned message is anyone's claim, so those are forgotten in the order of their arrival.
        let forgotten = match message.signer {
            Some(_) if alike().count() > MAX_SIGNED => alike().min_by_key(|(_, it)| it.written),
            None if alike().count() > MAX_UNSIGNED => alike().next(),
            _ => None,
        };
        if let Some((place, _)) = forgotten {
            marks.remove(place);
        }
        self.write(&marks)
    }

    fn read(&self) -> io::Result<Vec<Mark>> {
        let mut text = String::new();
        match disk::open_regular_in(&self.folder.dir()?, &self.name) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            file => file?.read_to_string(&mut text)?,
        };
        let mut lines = text.lines();
        let marks = (lines.next() == Some(FIRST_LINE)).then(|| lines.map(Mark::parse).collect());
        marks.flatten().ok_or_else(|| {
            let path = self.folder.path().join(&self.name);
            let why = format!("{} is damaged, or needs a later kissferry", path.display());
            io::Error::new(ErrorKind::InvalidData, why)
        })
    }

    fn write(&self, marks: &[Mark]) -> io::Result<()> {
        let mut text = format!("{FIRST_LINE}\n");
        for Mark { id, signer, written, is_finished } in marks {
            let state = if *is_finished { FINISHED } else { "unfinished" };
            let signer = signer.map(|it| format!(" {it}")).unwrap_or_default();
            let _ = writeln!(text, "{id} {written} {state}{signer}");
        }
        self.folder.write(&self.name, |file| file.write_all(text.as_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::{Recognition::*, *};

    fn mark(number: u64, signer: Option<&str>) -> Mark {
        let id = format!("{number:x}").parse().unwrap();
        Mark {
            id,
            signer: signer.map(|it| it.parse().unwrap()),
            written: number,
            is_finished: true,
        }
    }

    fn list_in(directory: &tempfile::TempDir) -> Delivered {
        Delivered::new(Folder::new(directory.path()), "K2DEF".parse().unwrap())
    }

    #[test]
    fn format_1_is_written_and_read_as_these_bytes_and_no_other_is_guessed_at() {
        const TEXT: &str = "kissferry messages 1\n\
            0000000000000000000000000000001f 31 unfinished\n\
            00000000000000000000000000000020 32 finished N0CALL\n";
        let directory = tempfile::tempdir().unwrap();
        let (list, path) =
            (list_in(&directory), directory.path().join(".kissferry-messages-K2DEF"));
        let marks = [Mark { is_finished: false, ..mark(31, None) }, mark(32, Some("N0CALL"))];
        marks.into_iter().cycle().take(4).for_each(|it| list.add(it).unwrap());
        assert_eq!(std::fs::read_to_string(&path).unwrap(), TEXT);
        assert_eq!(list.read().unwrap(), marks);
        std::fs::write(&path, TEXT.replace("messages 1", "messages 2")).unwrap();
        assert!(list.recognize(marks[0]).is_err());
    }

    #[test]
    fn a_signed_message_that_has_been_forgotten_is_still_not_taken_again() {
        let directory = tempfile::tempdir().unwrap();
        let list = list_in(&directory);
        let signed = |number| mark(number, Some("N0CALL"));
        let unsigned = (0..MAX_UNSIGNED as u64).map(|number| mark(10_000 + number, None));
        list.write(&Vec::from_iter((1..=MAX_SIGNED as u64).map(signed).chain(unsigned))).unwrap();
        list.add(signed(2000)).unwrap();
        list.add(mark(5000, None)).unwrap();
        let asked = [signed(1), signed(2), signed(1500), mark(1, Some("W1AW")), mark(10_000, None)];
        assert_eq!(asked.map(|it| list.recognize(it).unwrap()), [TooOld, Finished, New, New, New]);
    }
}
