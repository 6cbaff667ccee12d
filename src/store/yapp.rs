//! A file that arrives by YAPP. Until it is whole it is a partial file, from which a download resumes.
//!
//! The partial file is [`FORMAT`] and then the bytes so far. Its name is a hash of the station and
//! of all that the header says.

use super::{
    blob::Identity,
    folder::Folder,
    naming::{Origin, Policy, Target},
    sweep::{PARTIAL_SUFFIX, PRIVATE_PREFIX},
};
use crate::codec::{
    ax25::callsign::Callsign,
    text::hex,
    yapp::{DosTime, Header, Packet},
};
use cap_std::fs::OpenOptions;
use jiff::tz::TimeZone;
use sha2::{Digest, Sha256};
use std::{
    fs::{File, TryLockError},
    io::{self, Read, Seek, SeekFrom, Write},
    path::PathBuf,
};

const FORMAT: &[u8] = b"kissferry yapp 1\n";
/// YAPP has no hash of a file. So this much is fetched again, to see that it is still the same file.
const OVERLAP: u64 = 256;

pub(crate) struct Download {
    folder: Folder,
    from: Callsign,
    header: Header,
    partial_name: String,
    file: File,
    /// The last bytes of the partial file that the sender has yet to repeat. What it sends must match them.
    overlap: Vec<u8>,
}

impl Download {
    /// Also returns the byte from which the file is needed.
    pub fn open(
        folder: Folder,
        from: Callsign,
        header: Header,
        resumes: bool,
    ) -> io::Result<(Self, u64)> {
        folder.make_writable()?;
        let hash = Sha256::digest(
            [from.to_string().into_bytes(), Packet::Header(header.clone()).to_bytes()].concat(),
        );
        let partial_name = format!("{PRIVATE_PREFIX}yapp-{}{PARTIAL_SUFFIX}", hex(&hash[..12]));
        let mut options = OpenOptions::new();
        let mut file = folder
            .dir()?
            .open_with(&partial_name, options.read(true).write(true).create(true))?
            .into_std();
        // Other errors mean that the file system has no locks, which need not stop the download.
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            return Err(io::Error::other("another download of that file is under way"));
        }
        let mut format = [0; FORMAT.len()];
        let mut overlap = Vec::new();
        let is_ours = file.read_exact(&mut format).is_ok() && format == FORMAT;
        let held = file.metadata()?.len().saturating_sub(FORMAT.len() as u64);
        let start = if resumes && is_ours && held <= header.size {
            held.saturating_sub(OVERLAP)
        } else {
            0
        };
        if start == 0 {
            file.set_len(0)?;
            file.rewind()?;
            file.write_all(FORMAT)?;
        } else {
            file.seek(SeekFrom::Start(FORMAT.len() as u64 + start))?;
            file.read_to_end(&mut overlap)?;
        }
        Ok((Self { folder, from, header, partial_name, file, overlap }, start))
    }

    /// Returns false if `data` differs from what an earlier download has left.
    pub fn append(&mut self, data: &[u8]) -> io::Result<bool> {
        let (again, new) = data.split_at(data.len().min(self.overlap.len()));
        if !self.overlap.drain(..again.len()).eq(again.iter().copied()) {
            return Ok(false);
        }
        self.file.write_all(new).map(|()| true)
    }

    /// Gives the file its name, or the next numbered one, and returns its path.
    pub fn save(mut self) -> io::Result<PathBuf> {
        let start = SeekFrom::Start(FORMAT.len() as u64);
        self.file.seek(start)?;
        let identity = Identity::of(&self.file, false)?;
        let target = Target::named(self.folder.clone(), &self.header.name, Policy::default());
        let path = match target.find(self.from, identity) {
            Some(held) => held,
            None => {
                self.file.seek(start)?;
                let origin =
                    Origin { from: self.from, modified: self.header.modified.and_then(seconds) };
                target
                    .save(origin, identity.md5, |file| io::copy(&mut self.file, file).map(drop))?
                    .path
            }
        };
        self.discard();
        Ok(path)
    }

    /// Removes the partial file, so that the next download starts afresh.
    pub fn discard(self) {
        drop(self.file);
        // If the file cannot be removed now, a later sweep removes it.
        let _ = self.folder.dir().and_then(|dir| dir.remove_file(&self.partial_name));
    }
}

/// YAPP names no time zone, and the other station is likely to be in ours.
fn seconds(time: DosTime) -> Option<u64> {
    time.to_datetime()?
        .to_zoned_datetime(TimeZone::system())
        .ok()?
        .timestamp()
        .as_second()
        .try_into()
        .ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs;

    fn open(root: &tempfile::TempDir) -> io::Result<(Download, u64)> {
        let header = Header { name: "../.profile".into(), size: 1000, modified: None };
        Download::open(Folder::new(root.path()), "W1AW".parse().unwrap(), header, true)
    }

    #[test]
    fn a_download_resumes_with_an_overlap_and_is_saved_under_a_safe_name() {
        let root = tempfile::tempdir().unwrap();
        let (mut download, _) = open(&root).unwrap();
        assert!(download.append(&[1; 600]).unwrap() && open(&root).is_err());
        crate::testing::unlock(&download.file);
        let partial = root.path().join(&download.partial_name);
        drop(download);
        assert_eq!(fs::read(&partial).unwrap(), [&b"kissferry yapp 1\n"[..], &[1; 600]].concat());

        let (mut changed, _) = open(&root).unwrap();
        assert!(!changed.append(&[2; 100]).unwrap());
        crate::testing::unlock(&changed.file);
        drop(changed);
        let (mut download, from) = open(&root).unwrap();
        assert!(from == 344 && download.append(&[1; 656]).unwrap());
        assert_eq!(download.save().unwrap(), root.path().join("_.profile"));
        assert!(fs::read(root.path().join("_.profile")).unwrap() == [1; 1000] && !partial.exists());
    }
}
