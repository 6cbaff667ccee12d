//! Which station has delivered a file, or has caused a folder to be made, and under which name.
//!
//! The record is an extended attribute, so it moves and vanishes with what it is about. Where the
//! file system has none, a folder gets a hidden file instead, and a file an entry in the register of names.

use super::{disk, sweep::PRIVATE_PREFIX};
use crate::codec::{ax25::callsign::Callsign, text::hex};
use cap_std::fs::Dir;
use jiff::Timestamp;
use std::{
    fmt,
    fs::File,
    io::{self, Read},
};

/// What each record starts with: the version of its format.
const FORMAT: &str = "1";
const FROM: &str = "user.kissferry.from";
const SENT_AS: &str = "user.kissferry.name";
const SAVED_AT: &str = "user.kissferry.time";

fn of_file(from: Callsign, md5: [u8; 16]) -> String {
    format!("{FORMAT} {from} {}", hex(&md5))
}

fn of_folder(from: Callsign) -> String {
    format!("{FORMAT} {from}")
}

fn marker_name() -> String {
    format!("{PRIVATE_PREFIX}from")
}

pub(super) fn mark_file(file: &File, from: Callsign, md5: [u8; 16]) -> io::Result<()> {
    attribute::set(file, FROM, &of_file(from, md5))
}

/// What a file's record says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Delivery {
    pub from: Callsign,
    /// In hexadecimal. A file that no longer has it has been changed here, and is no longer that station's own.
    pub md5: String,
}

pub(super) fn delivery(file: &File) -> Option<Delivery> {
    let record = attribute::get(file, FROM)?;
    let [FORMAT, from, md5] = Vec::from_iter(record.split(' '))[..] else { return None };
    Some(Delivery { from: from.parse().ok()?, md5: md5.to_owned() })
}

/// Notes the name that a file or a directory was sent under.
pub(super) fn mark_name(entry: &File, mark: &str) -> io::Result<()> {
    attribute::set(entry, SENT_AS, &format!("{FORMAT} {mark}"))
}

pub(super) fn name_mark(entry: &File) -> Option<String> {
    Some(attribute::get(entry, SENT_AS)?.strip_prefix(FORMAT)?.strip_prefix(' ')?.to_owned())
}

/// When the file with this MD5, in hexadecimal, was saved here.
pub(super) struct SaveTime {
    pub md5: String,
    pub time: Timestamp,
}

impl SaveTime {
    pub fn parse(text: &str) -> Option<Self> {
        let (md5, seconds) = text.split_once(' ')?;
        Some(Self {
            md5: md5.to_owned(),
            time: Timestamp::from_second(seconds.parse().ok()?).ok()?,
        })
    }
}

impl fmt::Display for SaveTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.md5, self.time.as_second())
    }
}

pub(super) fn mark_save_time(file: &File, time: &SaveTime) -> io::Result<()> {
    attribute::set(file, SAVED_AT, &format!("{FORMAT} {time}"))
}

pub(super) fn save_time(file: &File) -> Option<SaveTime> {
    SaveTime::parse(attribute::get(file, SAVED_AT)?.strip_prefix(FORMAT)?.strip_prefix(' ')?)
}

pub(super) fn mark_folder(folder: &Dir, from: Callsign) -> io::Result<()> {
    let marked = folder
        .open(".")
        .and_then(|itself| attribute::set(&itself.into_std(), FROM, &of_folder(from)));
    marked.or_else(|_| folder.write(marker_name(), of_folder(from)))
}

pub(super) fn is_folder_of(folder: &Dir, from: Callsign) -> bool {
    /// Longer than any record.
    const MAX_LEN: u64 = 64;
    let marker = || {
        io::read_to_string(disk::open_regular_in(folder, &marker_name()).ok()?.take(MAX_LEN)).ok()
    };
    let record = folder
        .open(".")
        .ok()
        .and_then(|itself| attribute::get(&itself.into_std(), FROM))
        .or_else(marker);
    record == Some(of_folder(from))
}

#[cfg(unix)]
mod attribute {
    use std::{fs::File, io};
    use xattr::FileExt;

    pub fn set(file: &File, name: &str, record: &str) -> io::Result<()> {
        file.set_xattr(name, record.as_bytes())
    }

    pub fn get(file: &File, name: &str) -> Option<String> {
        String::from_utf8(file.get_xattr(name).ok()??).ok()
    }
}

#[cfg(not(unix))]
mod attribute {
    use std::{fs::File, io};

    pub fn set(_: &File, _: &str, _: &str) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn get(_: &File, _: &str) -> Option<String> {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_with_a_marker_of_format_1_is_its_stations_alone() {
        let directory = tempfile::tempdir().unwrap();
        std::fs::write(directory.path().join(".kissferry-from"), "1 N0CALL").unwrap();
        let folder = Dir::open_ambient_dir(directory.path(), cap_std::ambient_authority()).unwrap();
        assert!(is_folder_of(&folder, "N0CALL".parse().unwrap()));
        assert!(!is_folder_of(&folder, "N0CALL-1".parse().unwrap()));
    }
}
