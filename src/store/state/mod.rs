//! The directory in which a station keeps what must outlast it, as `docs/station.md` describes it.

pub(crate) mod entry;
pub(crate) mod journal;
pub(crate) mod outbox;
pub(crate) mod relayed;

use super::{disk, folder::Folder};
use crate::codec::text::hex;
use serde::{
    Deserialize, Serialize,
    de::{DeserializeOwned, IgnoredAny},
};
use std::{
    fs::{self, File, TryLockError},
    io::{self, BufWriter, ErrorKind, Write},
    path::{Path, PathBuf},
};
use tracing::warn;

/// The highest format that any document has.
const LATEST_FORMAT: u32 = 4;
/// What a token starts with: the version of its format.
const TOKEN_PREFIX: &str = "kf1-";
/// A token has this many random bytes, which is too many to guess.
const TOKEN_BYTES: usize = 16;

#[derive(Serialize, Deserialize)]
struct Document<T> {
    format: u32,
    content: T,
}

/// What a document holds.
pub(crate) trait Content: Serialize {
    /// The oldest format that can say it. An earlier release sets aside a document in a format that it does not know.
    fn format(&self) -> u32 {
        1
    }
}

/// A state directory that no other station can open while this lives.
#[derive(Debug)]
pub(crate) struct StateDirectory {
    root: PathBuf,
    _lock: File,
}

impl StateDirectory {
    /// A missing directory is made. On Unix only its owner may then read it.
    pub fn open(root: &Path) -> io::Result<Self> {
        let mut builder = fs::DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        builder.recursive(true).create(root)?;
        let lock = File::create(root.join("lock"))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                return Err(io::Error::other("another station is using it"));
            }
            locked => locked?,
        }
        // This also removes what interrupted saves have left.
        Folder::new(root).make_writable()?;
        Ok(Self { root: root.to_owned(), _lock: lock })
    }

    pub fn path(&self) -> &Path {
        &self.root
    }

    /// Reads a document. One that cannot be understood is renamed, so that the next save does not destroy it.
    pub fn load<T: DeserializeOwned + Default>(&self, name: &str) -> io::Result<T> {
        match read(&self.root, name) {
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                let aside = self.root.join(format!("{name}.unreadable"));
                warn!("{error}; keeping it as {}", aside.display());
                fs::rename(self.root.join(name), aside).map(|()| T::default())
            }
            read => read.map(Option::unwrap_or_default),
        }
    }

    /// The file that is there while transmitting is stopped. It is empty, so a full disk has room for it.
    pub fn stop_marker(&self) -> PathBuf {
        self.root.join("stopped")
    }

    pub fn mark_stopped(&self, stopped: bool) -> io::Result<()> {
        match (stopped, self.stop_marker().try_exists()?) {
            (true, false) => drop(File::create(self.stop_marker())?),
            (false, true) => fs::remove_file(self.stop_marker())?,
            _ => return Ok(()),
        }
        Folder::new(&self.root).sync()
    }

    /// The secret that opens the web page. It is made at the first call.
    pub fn token(&self) -> io::Result<String> {
        const NAME: &str = "token";
        match fs::read_to_string(self.root.join(NAME)) {
            Ok(text)
                if text
                    .trim()
                    .strip_prefix(TOKEN_PREFIX)
                    .is_some_and(|digits| digits.len() == 2 * TOKEN_BYTES) =>
            {
                return Ok(text.trim().to_owned());
            }
            Ok(_) => {
                return Err(io::Error::other(
                    "its file `token` is damaged; delete that to get a new one",
                ));
            }
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            Err(_) => {}
        }
        let mut secret = [0; TOKEN_BYTES];
        getrandom::fill(&mut secret).map_err(io::Error::other)?;
        let token = format!("{TOKEN_PREFIX}{}", hex(&secret));
        // On Unix only its owner can read a temporary file, and the token keeps those permissions.
        let mut file = tempfile::NamedTempFile::new_in(&self.root)?;
        writeln!(file, "{token}")?;
        disk::sync(file.as_file())?;
        file.persist(self.root.join(NAME))?;
        Ok(token)
    }
}

/// `None` if there is no such document. It needs no lock, since a document is replaced in one step.
pub(crate) fn read<T: DeserializeOwned>(directory: &Path, name: &str) -> io::Result<Option<T>> {
    read_or_convert::<T, T>(directory, name)
}

/// As [`read`], for a document whose content in format 1 was an `Old`.
fn read_or_convert<T: DeserializeOwned, Old: DeserializeOwned + Into<T>>(
    directory: &Path,
    name: &str,
) -> io::Result<Option<T>> {
    let path = directory.join(name);
    let text = match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        text => text?,
    };
    let invalid =
        |why: String| io::Error::new(ErrorKind::InvalidData, format!("{} {why}", path.display()));
    let damaged = |error| invalid(format!("is damaged: {error}"));
    let content = match serde_json::from_slice::<Document<IgnoredAny>>(&text)
        .map_err(damaged)?
        .format
    {
        1 => serde_json::from_slice(&text).map(|old: Document<Old>| old.content.into()),
        2..=LATEST_FORMAT => {
            serde_json::from_slice(&text).map(|document: Document<T>| document.content)
        }
        format => {
            return Err(invalid(format!("is in format {format}, which needs a later kissferry")));
        }
    };
    content.map(Some).map_err(damaged)
}

/// Replaces a document, all or nothing, and durably.
pub(crate) fn write(directory: &Path, name: &str, content: &impl Content) -> io::Result<()> {
    Folder::new(directory).write(name, |file| {
        let mut file = BufWriter::new(file);
        serde_json::to_writer(&mut file, &Document { format: content.format(), content })?;
        file.flush()
    })
}

/// For a field that is stored as its text, such as a callsign.
pub(crate) mod as_text {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};
    use std::{fmt::Display, str::FromStr};

    pub fn serialize<S: Serializer>(
        value: &impl Display,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serializer.collect_str(value)
    }

    pub fn deserialize<'de, T: FromStr<Err: Display>, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<T, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
    }
}

/// As [`as_text`], for a field that may be absent.
pub(crate) mod as_optional_text {
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
    use std::{fmt::Display, str::FromStr};

    pub fn serialize<S: Serializer>(
        value: &Option<impl Display>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        value.as_ref().map(ToString::to_string).serialize(serializer)
    }

    pub fn deserialize<'de, T: FromStr<Err: Display>, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<T>, D::Error> {
        let text = Option::<String>::deserialize(deserializer)?;
        text.map(|text| text.parse().map_err(D::Error::custom)).transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Content for [u8; 1] {}

    #[test]
    fn a_second_station_is_kept_out_until_the_first_has_gone() {
        let root = tempfile::tempdir().unwrap();
        let first = StateDirectory::open(root.path()).unwrap();
        assert_eq!(
            StateDirectory::open(root.path()).unwrap_err().to_string(),
            "another station is using it"
        );
        let token = first.token().unwrap();
        crate::testing::unlock(&first._lock);
        drop(first);
        assert_eq!(StateDirectory::open(root.path()).unwrap().token().unwrap(), token);
    }

    #[test]
    fn a_document_that_cannot_be_understood_is_kept() {
        let root = tempfile::tempdir().unwrap();
        let state = StateDirectory::open(root.path()).unwrap();
        write(root.path(), "a.json", &[7]).unwrap();
        assert_eq!(fs::read(root.path().join("a.json")).unwrap(), br#"{"format":1,"content":[7]}"#);
        assert_eq!(state.load::<Vec<u8>>("a.json").unwrap(), [7]);
        for text in [r#"{"format":5,"content":[7]}"#, r#"{"format":1,"con"#] {
            fs::write(root.path().join("a.json"), text).unwrap();
            assert!(state.load::<Vec<u8>>("a.json").unwrap().is_empty());
            assert_eq!(fs::read_to_string(root.path().join("a.json.unreadable")).unwrap(), text);
        }
    }
}
