//! A file of lines that only ever grows, and whose end is as quick to reach whatever its length.

use crate::store::{disk, folder::Folder};
use std::{
    fs::File,
    io::{self, BufRead, BufReader, ErrorKind, Read, Seek, SeekFrom, Write},
    ops::ControlFlow,
    path::{Path, PathBuf},
};

/// How much is read at a time, which is a hundred usual lines.
const CHUNK: u64 = 64 * 1024;

/// The file is opened anew for each use, so that the operator may move it away. Every method but `new` blocks.
#[derive(Clone, Debug)]
pub(crate) struct Journal {
    directory: PathBuf,
    path: PathBuf,
}

impl Journal {
    pub fn new(directory: &Path, name: &str) -> Self {
        Self { directory: directory.to_owned(), path: directory.join(name) }
    }

    /// Adds whole `lines` durably. After an error none of them is there, so the call can be repeated.
    pub fn append(&self, lines: &[u8]) -> io::Result<()> {
        let mut file =
            File::options().read(true).write(true).create(true).truncate(false).open(&self.path)?;
        let len = file.seek(SeekFrom::End(0))?;
        let mut write = || {
            if len == 0 {
                Folder::new(&self.directory).sync()?;
            } else if read_range(&mut file, len - 1, len)? != b"\n" {
                // A power cut has left part of a line, which must not spoil the next.
                file.write_all(b"\n")?;
            }
            file.write_all(lines)?;
            disk::sync(&file)
        };
        match write() {
            Ok(()) => {
                keep_room(&file, len + lines.len() as u64);
                Ok(())
            }
            Err(error) => file.set_len(len).and(Err(error)),
        }
    }

    /// Calls `visit` with each line from the first on. A last line that has no end yet is left out.
    pub fn read(&self, mut visit: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        let Some(file) = self.open()? else { return Ok(()) };
        let mut file = BufReader::with_capacity(CHUNK as usize, file);
        let mut line = Vec::new();
        while file.read_until(b'\n', &mut line)? > 0 {
            line.strip_suffix(b"\n").map_or(Ok(()), &mut visit)?;
            line.clear();
        }
        Ok(())
    }

    /// Calls `visit` with each line from the last on, until it breaks.
    pub fn read_back(&self, mut visit: impl FnMut(&[u8]) -> ControlFlow<()>) -> io::Result<()> {
        let Some(mut file) = self.open()? else { return Ok(()) };
        let mut end = file.metadata()?.len();
        let mut unfinished = Vec::new();
        while end > 0 {
            let start = end.saturating_sub(CHUNK.max(unfinished.len() as u64));
            let mut chunk = read_range(&mut file, start, end)?;
            chunk.append(&mut unfinished);
            let mut lines = chunk.split(|&byte| byte == b'\n');
            if start > 0 {
                unfinished.extend(lines.next().unwrap_or_default());
            }
            if lines.rev().filter(|line| !line.is_empty()).try_for_each(&mut visit).is_break() {
                break;
            }
            end = start;
        }
        Ok(())
    }

    fn open(&self) -> io::Result<Option<File>> {
        match disk::open_regular(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            file => file.map(Some),
        }
    }
}

fn read_range(file: &mut File, start: u64, end: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity((end - start) as usize);
    file.seek(SeekFrom::Start(start))?;
    file.take(end - start).read_to_end(&mut bytes).map(|_| bytes)
}

/// Has the disk set room aside after `end`, so that lines can still be added when something else has filled it.
#[cfg(target_os = "linux")]
fn keep_room(file: &File, end: u64) {
    /// About 1500 usual lines, which is more than a day of a busy net.
    const ROOM: u64 = 1024 * 1024;
    // Not every disk can do this, and the lines are safe without it.
    let _ = rustix::fs::fallocate(file, rustix::fs::FallocateFlags::KEEP_SIZE, end, ROOM);
}

#[cfg(not(target_os = "linux"))]
fn keep_room(_: &File, _: u64) {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_of_any_length_read_the_same_both_ways_and_a_torn_one_spoils_no_other() {
        let root = tempfile::tempdir().unwrap();
        let journal = Journal::new(root.path(), "log");
        std::fs::write(root.path().join("log"), "torn").unwrap();
        let mut lines = vec![b"torn".to_vec()];
        for len in [1, CHUNK - 1, 300, CHUNK, 3 * CHUNK + 7, 2] {
            lines.push(vec![b'a' + lines.len() as u8; len as usize]);
            journal.append(&[lines.last().unwrap(), &b"\n"[..]].concat()).unwrap();
        }
        let (mut forward, mut back) = (Vec::new(), Vec::new());
        let keep = |line: &[u8]| {
            forward.push(line.to_vec());
            Ok(())
        };
        journal.read(keep).unwrap();
        let keep = |line: &[u8]| {
            back.insert(0, line.to_vec());
            ControlFlow::Continue(())
        };
        journal.read_back(keep).unwrap();
        assert!(forward == lines && back == lines);
    }
}
