//! A temporary directory of files.

use super::wait_until;
use std::{fs, ops::Deref, path::Path};
use tempfile::TempDir;

/// Removed when dropped.
pub struct Directory(TempDir);

impl Default for Directory {
    fn default() -> Self {
        Self(TempDir::new().unwrap())
    }
}

impl Directory {
    /// Makes or overwrites a file.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.join(name), content).unwrap();
    }

    /// The names in it, sorted, without the programs' own hidden files.
    pub fn names(&self) -> Vec<String> {
        let mut names: Vec<_> = (self.read_dir().unwrap())
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .filter(|name| !name.starts_with(".kissferry-"))
            .collect();
        names.sort();
        names
    }

    /// Checks that the file `name` holds `content`.
    #[track_caller]
    pub fn expect(&self, name: &str, content: impl AsRef<[u8]>) {
        let Ok(found) = fs::read(self.join(name)) else {
            panic!("no {name:?} among {:?}", self.names())
        };
        let start = String::from_utf8_lossy(&found[..found.len().min(80)]);
        assert!(found == content.as_ref(), "{name:?} has {} other bytes: {start:?}", found.len());
    }

    /// Waits for the file `name`, and checks that it holds `content`.
    #[track_caller]
    pub fn wait_for(&self, name: &str, content: impl AsRef<[u8]>) {
        wait_until(name, || self.join(name).exists());
        self.expect(name, content);
    }
}

impl Deref for Directory {
    type Target = Path;

    fn deref(&self) -> &Path {
        self.0.path()
    }
}
