//! Scratch data of any size, in bounded memory.

use md5::{Digest, Md5};
use sha2::Sha256;
use std::{
    io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write},
    ops::Range,
    path::Path,
};
use tempfile::SpooledTempFile;
use tokio_util::sync::CancellationToken;

/// Most files on the air are shorter than this, and so need no temporary file.
pub(super) const IN_MEMORY: usize = 32 * 1024;
pub(super) const BUFFER: usize = 32 * 1024;

/// Bytes that are written once and then read: in memory while few, else in a nameless file.
#[derive(Debug)]
pub(crate) struct Blob {
    file: SpooledTempFile,
    len: u64,
    /// Once this is cancelled, streaming from the blob fails, which ends whatever works on it.
    abandoned: CancellationToken,
}

impl Blob {
    pub fn new() -> Self {
        Self { file: SpooledTempFile::new(IN_MEMORY), len: 0, abandoned: CancellationToken::new() }
    }

    /// Spills into `directory` instead of the system's temporary one, which may be in memory.
    pub fn new_in(directory: &Path) -> Self {
        Self {
            file: SpooledTempFile::new_in(IN_MEMORY, directory),
            len: 0,
            abandoned: CancellationToken::new(),
        }
    }

    pub fn of(bytes: &[u8]) -> io::Result<Self> {
        let mut blob = Self::new();
        blob.write_all(bytes).map(|()| blob)
    }

    /// Copies `source`, so that nothing that happens to it later can affect a transfer.
    pub fn snapshot(source: impl Read) -> io::Result<(Self, Identity)> {
        Self::snapshot_until(source, CancellationToken::new())
    }

    /// As [`Self::snapshot`], for a copy that is of no more use once `abandoned` is cancelled.
    pub fn snapshot_until(
        source: impl Read,
        abandoned: CancellationToken,
    ) -> io::Result<(Self, Identity)> {
        let mut copy = Identify::new(Self { abandoned: abandoned.clone(), ..Self::new() }, false);
        io::copy(
            &mut BufReader::with_capacity(BUFFER, Abandonable { source, abandoned }),
            &mut copy,
        )?;
        let identity = copy.identity();
        Ok((copy.inner, identity))
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn reader(&mut self) -> io::Result<impl BufRead + '_> {
        self.section(0..self.len)
    }

    pub fn into_reader(mut self) -> io::Result<impl Read + Send> {
        self.file.rewind().map(|()| self.file)
    }

    /// Streams as much of `range` as there is.
    pub fn section(&mut self, range: Range<u64>) -> io::Result<impl BufRead + '_> {
        self.file.seek(SeekFrom::Start(range.start))?;
        let len = range.end.saturating_sub(range.start);
        let source =
            Abandonable { source: (&mut self.file).take(len), abandoned: self.abandoned.clone() };
        Ok(BufReader::with_capacity(len.clamp(1, BUFFER as u64) as usize, source))
    }

    pub fn crc32(&mut self) -> io::Result<u32> {
        let mut hasher = crc32fast::Hasher::new();
        for start in (0..self.len).step_by(BUFFER) {
            hasher.update(&self.read(start..start + BUFFER as u64)?);
        }
        Ok(hasher.finalize())
    }

    /// As much of `range` as there is.
    pub fn read(&mut self, range: Range<u64>) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; range.end.min(self.len).saturating_sub(range.start) as usize];
        self.file.seek(SeekFrom::Start(range.start))?;
        self.file.read_exact(&mut bytes)?;
        Ok(bytes)
    }
}

impl AsMut<Self> for Blob {
    fn as_mut(&mut self) -> &mut Self {
        self
    }
}

impl Write for Blob {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.file.write(bytes)?;
        self.len += written as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

struct Abandonable<R> {
    source: R,
    abandoned: CancellationToken,
}

impl<R: Read> Read for Abandonable<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.abandoned.is_cancelled() {
            return Err(io::Error::other("the transfer has ended"));
        }
        self.source.read(buffer)
    }
}

/// What a file is checked against.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Identity {
    pub size: u64,
    pub md5: [u8; 16],
    /// This is worked out only for a signed file, since the signature covers it.
    pub sha256: Option<[u8; 32]>,
}

impl Identity {
    /// Reads `source` to its end. The SHA-256 is included only if `strong`.
    pub fn of(source: impl Read, strong: bool) -> io::Result<Self> {
        let mut sink = Identify::new(io::sink(), strong);
        io::copy(&mut BufReader::with_capacity(BUFFER, source), &mut sink)?;
        Ok(sink.identity())
    }
}

/// Works out the [`Identity`] of what is written through it.
pub(super) struct Identify<W> {
    inner: W,
    size: u64,
    md5: Md5,
    sha256: Option<Sha256>,
}

impl<W> Identify<W> {
    pub fn new(inner: W, strong: bool) -> Self {
        Self {
            inner,
            size: 0,
            md5: Md5::new(),
            sha256: if strong { Some(Sha256::new()) } else { None },
        }
    }

    /// The identity of what has been written so far.
    pub fn identity(&self) -> Identity {
        Identity {
            size: self.size,
            md5: self.md5.clone().finalize().into(),
            sha256: self.sha256.clone().map(|digest| digest.finalize().into()),
        }
    }
}

impl<W: Write> Write for Identify<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.inner.write_all(bytes)?;
        self.md5.update(bytes);
        if let Some(digest) = &mut self.sha256 {
            digest.update(bytes);
        }
        self.size += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_on_an_abandoned_copy_stops() {
        let abandoned = CancellationToken::new();
        let (mut copy, _) = Blob::snapshot_until(&b"text"[..], abandoned.clone()).unwrap();
        assert_eq!(io::read_to_string(copy.reader().unwrap()).unwrap(), "text");
        abandoned.cancel();
        assert!(io::read_to_string(copy.reader().unwrap()).is_err());
        assert!(Blob::snapshot_until(io::repeat(0), abandoned).is_err());
    }
}
