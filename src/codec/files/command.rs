//! The file server's commands and responses.

use std::fmt;

/// What a server with no place free says, in the original's words.
pub(super) const BUSY: &str = "TRANSFER ALREADY IN PROGRESS. PLEASE WAIT.";
/// The name under which a listing is sent, which no file may take.
pub(crate) const LISTING_NAME: &str = "LIST.txt";
/// The longest path that the original takes, and that leaves a header room for its other fields.
const MAX_HEADER_NAME_LEN: usize = 58;

/// What the header of a transfer calls the file at `path`. Its command has named it in full, so the
/// end of a long path will do.
pub(crate) fn header_name(path: &str) -> &str {
    &path[path.ceil_char_boundary(path.len().saturating_sub(MAX_HEADER_NAME_LEN))..]
}

/// A command line. Its paths are as they came, and not yet checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Command<'a> {
    /// The directory to list, which is empty for all. Older servers list all, whatever it is.
    List(&'a str),
    Get(&'a str),
    Put(&'a str),
    Delete(&'a str),
    Rename(&'a str, &'a str),
    MakeDirectory(&'a str),
    /// A directory, or the files that match a pattern, as one batch. Older servers know neither this nor the next.
    GetBatch(&'a str),
    /// A batch, into this directory.
    PutBatch(&'a str),
}

impl<'a> Command<'a> {
    pub fn parse(line: &'a str) -> Result<Self, Denial> {
        let (word, path) = line.trim().split_once(char::is_whitespace).unwrap_or((line.trim(), ""));
        Ok(match (word.to_ascii_uppercase().as_str(), path.trim()) {
            ("LIST", path) => Self::List(path),
            (_, "") => return Err(Denial::Unknown),
            ("GET", path) => Self::Get(path),
            ("PUT", path) => Self::Put(path),
            ("MGT", path) => Self::GetBatch(path),
            ("MPT", path) => Self::PutBatch(path),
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
            Self::List(_) => "LIST",
            Self::Get(_) => "GET",
            Self::Put(_) => "PUT",
            Self::GetBatch(_) => "MGT",
            Self::PutBatch(_) => "MPT",
            Self::Delete(_) => "DEL",
            Self::Rename(..) => "REN",
            Self::MakeDirectory(_) => "MKD",
        }
    }

    /// The path of the file that it moves, if it moves one.
    pub fn path(self) -> Option<&'a str> {
        match self {
            Self::Get(path) | Self::Put(path) => Some(path),
            _ => None,
        }
    }

    pub fn starts_transfer(self) -> bool {
        matches!(
            self,
            Self::List(_) | Self::Get(_) | Self::Put(_) | Self::GetBatch(_) | Self::PutBatch(_)
        )
    }
}

impl fmt::Display for Command<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.verb())?;
        match self {
            Self::List("") => Ok(()),
            Self::List(path)
            | Self::Get(path)
            | Self::Put(path)
            | Self::GetBatch(path)
            | Self::PutBatch(path)
            | Self::Delete(path)
            | Self::MakeDirectory(path) => {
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

impl Denial {
    /// Whether `reason` is [`Self::Unknown`], in the words of any server.
    pub fn is_unknown(reason: &str) -> bool {
        reason.starts_with("AVAILABLE:")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_ignore_case_and_paths_keep_their_spaces() {
        for (line, parsed) in [
            ("list\r\n", Ok(Command::List(""))),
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
