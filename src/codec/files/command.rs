//! The file server's commands and responses.

use std::fmt;

/// What a server with no place free says, in the original's words.
pub(super) const BUSY: &str = "TRANSFER ALREADY IN PROGRESS. PLEASE WAIT.";
/// The name under which a listing is sent, which no file may take.
pub(crate) const LISTING_NAME: &str = "LIST.txt";
pub(crate) const MAX_PATH_LEN: usize = 58;

/// A command line. Its paths are as they came, and not yet checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Command<'a> {
    List,
    Get(&'a str),
    Put(&'a str),
    Delete(&'a str),
    Rename(&'a str, &'a str),
    MakeDirectory(&'a str),
}

impl<'a> Command<'a> {
    pub fn parse(line: &'a str) -> Result<Self, Denial> {
        let (word, path) = line.trim().split_once(char::is_whitespace).unwrap_or((line.trim(), ""));
        Ok(match (word.to_ascii_uppercase().as_str(), path.trim()) {
            ("LIST", _) => Self::List,
            (_, "") => return Err(Denial::Unknown),
            ("GET", path) => Self::Get(path),
            ("PUT", path) => Self::Put(path),
            ("DEL", path) => Self::Delete(path),
            ("MKD", path) => Self::MakeDirectory(path),
            ("REN", paths) => match paths.split_once('|') {
                Some((old, new)) if !new.is_empty() => Self::Rename(old.trim(), new.trim()),
                _ => return Err(Denial::NoNewName),
            },
            _ => return Err(Denial::Unknown),
        })
    }

    pub fn verb(self) -> &'static str {
        match self {
            Self::List => "LIST",
            Self::Get(_) => "GET",
            Self::Put(_) => "PUT",
            Self::Delete(_) => "DEL",
            Self::Rename(..) => "REN",
            Self::MakeDirectory(_) => "MKD",
        }
    }

    pub fn starts_transfer(self) -> bool {
        matches!(self, Self::List | Self::Get(_) | Self::Put(_))
    }
}

impl fmt::Display for Command<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.verb())?;
        match self {
            Self::List => Ok(()),
            Self::Get(path) | Self::Put(path) | Self::Delete(path) | Self::MakeDirectory(path) => {
                write!(f, " {path}")
            }
            Self::Rename(old, new) => write!(f, " {old}|{new}"),
        }
    }
}

/// Why the server says no, in the words that classic clients know.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Denial {
    #[error("AVAILABLE: LIST, GET [FILE], PUT [FILE], DEL [FILE/DIR], REN [CUR]|[NEW], MKD [DIR]")]
    Unknown,
    #[error("CALLSIGN NOT ALLOWED")]
    Callsign,
    #[error("{BUSY}")]
    Busy,
    #[error("FILE NAME TOO LONG")]
    NameTooLong,
    #[error("FILE NAME NOT ALLOWED")]
    NameNotAllowed,
    #[error("INVALID FILE NAME CHARACTERS")]
    NameCharacters,
    #[error("INVALID FILE PATH")]
    Path,
    #[error("LIST CANNOT READ")]
    CannotList,
    #[error("CANNOT FIND/READ FILE")]
    CannotRead,
    #[error("CANNOT GET DIRECTORY")]
    IsDirectory,
    #[error("DIRECTORY NOT FOUND. CREATE PATH FIRST.")]
    NoDirectory,
    #[error("QUOTA EXCEEDED")]
    Quota,
    #[error("PUT FAILED: CANNOT START RECEIVER")]
    CannotReceive,
    #[error("FILE DOES NOT EXIST")]
    NoFile,
    #[error("DEL FAILED")]
    DeleteFailed,
    #[error("NEW FILENAME NOT SPECIFIED")]
    NoNewName,
    #[error("CURRENT FILE DOES NOT EXIST")]
    NoOldFile,
    #[error("NEW FILE ALREADY EXISTS")]
    NewFileExists,
    #[error("REN FAILED")]
    RenameFailed,
    #[error("FILE ALREADY EXISTS")]
    FileExists,
    #[error("MKD FAILED")]
    MakeDirectoryFailed,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_ignore_case_and_paths_keep_their_spaces() {
        for (line, parsed) in [
            ("list\r\n", Ok(Command::List)),
            (" Get  docs/a  b.txt ", Ok(Command::Get("docs/a  b.txt"))),
            ("ren a b | c", Ok(Command::Rename("a b", "c"))),
            ("REN a| ", Err(Denial::NoNewName)),
            ("GET", Err(Denial::Unknown)),
            ("GETa", Err(Denial::Unknown)),
        ] {
            assert_eq!(Command::parse(line), parsed, "{line:?}");
        }
    }
}
