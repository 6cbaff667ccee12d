//! Notes: a few typed words, which travel as a small text file so that any station can receive them.

use crate::codec::{ax25::callsign::Callsign, text::hex};
use jiff::{Timestamp, civil::DateTime};
use sha2::{Digest, Sha256};

/// The most bytes in a note. That is a page of text, and up to half a minute at 1200 bit/s.
pub(crate) const MAX_LEN: usize = 4096;
/// The time in a note's name, which is in UTC and has no character that a disk refuses.
const TIME: &str = "%Y-%m-%d-%H%M%SZ";
/// So many bytes of a digest end the name, so that two notes of one second do not replace each other.
const MARK_LEN: usize = 2;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum NoteError {
    #[error("the note is empty")]
    Empty,
    #[error("a note has at most {MAX_LEN} bytes; send a longer text as a file")]
    TooLong,
    #[error("a note must be text in UTF-8")]
    NotText,
}

/// The text of a note, if `bytes` can be one.
pub(crate) fn text(bytes: &[u8]) -> Result<&str, NoteError> {
    if bytes.len() > MAX_LEN {
        return Err(NoteError::TooLong);
    }
    match str::from_utf8(bytes) {
        Ok(text) if text.trim().is_empty() => Err(NoteError::Empty),
        Ok(text) if !text.contains('\0') => Ok(text),
        _ => Err(NoteError::NotText),
    }
}

/// For a log or a table, where a line break could pass for another row.
pub(crate) fn in_one_line(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// A name such as `note-W1AW-2027-01-02-151650Z-3f9a.txt`.
pub(crate) fn file_name(from: Callsign, written: Timestamp, text: &str) -> String {
    let mark = hex(&Sha256::digest(text)[..MARK_LEN]);
    format!("note-{from}-{}-{mark}.txt", written.strftime(TIME))
}

/// Whether `name` is that of a note which `from` has written. Another station's note that it passes on is just a file.
pub(crate) fn is_name(name: &str, from: Callsign) -> bool {
    name.strip_prefix(&format!("note-{from}-"))
        .and_then(|rest| rest.strip_suffix(".txt")?.rsplit_once('-'))
        .is_some_and(|(time, _)| DateTime::strptime(TIME, time).is_ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_shows_the_sender_and_the_time_and_is_known_only_from_that_sender() {
        let [from, other] = ["W1AW-7", "W1AW"].map(|it| it.parse().unwrap());
        let name = file_name(from, "2027-01-02T15:16:50.9Z".parse().unwrap(), "abc");
        assert_eq!(name, "note-W1AW-7-2027-01-02-151650Z-ba78.txt");
        assert!(is_name(&name, from) && !is_name(&name, other));
        assert!(!is_name("note-W1AW-7-about-lunch.txt", from));
    }

    #[test]
    fn only_a_short_text_is_a_note() {
        assert_eq!(text("Brücke zu\n".as_bytes()), Ok("Brücke zu\n"));
        assert_eq!(text(b" \r\n"), Err(NoteError::Empty));
        assert_eq!([text(b"caf\xe9"), text(b"a\0")], [const { Err(NoteError::NotText) }; 2]);
        assert_eq!(text(&[b'a'; MAX_LEN + 1]), Err(NoteError::TooLong));
    }
}
