//! Packing a file for the air, and unpacking what came from it.

use super::blob::{BUFFER, Blob, Identify, Identity};
use async_compression::{
    Level,
    futures::bufread::{ZlibDecoder, ZlibEncoder},
};
use futures::{AsyncRead, AsyncReadExt, executor::block_on, io::AllowStdIo};
use std::{
    io::{self, BufRead, Read, Write},
    num::NonZeroU64,
};

/// Up to this size zopfli takes a fraction of the air time that it saves, even on a Pi.
const ZOPFLI_LIMIT: u64 = 64 * 1024;

/// How a file is packed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Codec {
    Stored,
    Zlib,
}

/// Why what arrived did not become a file.
#[derive(Debug, thiserror::Error)]
pub(crate) enum UnpackError {
    #[error("{0}")]
    Corrupt(&'static str),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A streaming coder, run to completion on the calling thread.
struct Blocking<R>(R);

impl<R: AsyncRead + Unpin> Read for Blocking<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        block_on(self.0.read(buffer))
    }
}

pub(crate) fn zlib(plain: &mut Blob) -> io::Result<Blob> {
    let mut packed = Blob::new();
    if (1..=ZOPFLI_LIMIT).contains(&plain.len()) {
        let options = zopfli::Options { iteration_count: NonZeroU64::MIN, ..Default::default() };
        zopfli::compress(options, zopfli::Format::Zlib, plain.reader()?, &mut packed)?;
    } else {
        let encoder = ZlibEncoder::with_quality(AllowStdIo::new(plain.reader()?), Level::Best);
        io::copy(&mut Blocking(encoder), &mut packed)?;
    }
    Ok(packed)
}

/// Writes the file that `packed` holds to `out`, and checks that it is the `expected` one.
///
/// Never writes more than the expected size, whatever the stream inflates to.
pub(crate) fn unpack(
    packed: impl BufRead,
    codec: Codec,
    expected: Identity,
    out: impl Write,
) -> Result<(), UnpackError> {
    let mut plain: Box<dyn Read> = match codec {
        Codec::Stored => Box::new(packed),
        Codec::Zlib => Box::new(Blocking(ZlibDecoder::new(AllowStdIo::new(packed)))),
    };
    let (mut out, mut room, mut buffer) = (Identify::new(out), expected.size, vec![0; BUFFER]);
    loop {
        let len = plain.read(&mut buffer).map_err(|error| match error.raw_os_error() {
            Some(_) => UnpackError::Io(error),
            None => UnpackError::Corrupt("the data does not decompress"),
        })?;
        if len == 0 {
            break;
        }
        room = (room.checked_sub(len as u64))
            .ok_or(UnpackError::Corrupt("the file is larger than its header declares"))?;
        out.write_all(&buffer[..len])?;
    }
    match out.finish().1 {
        found if found == expected => Ok(()),
        _ if room > 0 => Err(UnpackError::Corrupt("the file is smaller than its header declares")),
        _ => Err(UnpackError::Corrupt("the MD5 checksum does not match")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_of_every_size_class_come_back() {
        for len in [0, 1, 1000, 100_000] {
            let text: Vec<u8> = b"CQ CQ de N0CALL ".iter().copied().cycle().take(len).collect();
            let (mut plain, identity) = Blob::snapshot(&text[..]).unwrap();
            let mut out = Vec::new();
            unpack(zlib(&mut plain).unwrap().reader().unwrap(), Codec::Zlib, identity, &mut out)
                .unwrap();
            assert_eq!(out, text);
        }
    }

    #[test]
    fn a_stream_never_inflates_past_the_declared_size() {
        let (mut plain, identity) = Blob::snapshot(io::repeat(0).take(5_000_000)).unwrap();
        let (declared, mut out) = (Identity { size: 100_000, ..identity }, Vec::new());
        let error =
            unpack(zlib(&mut plain).unwrap().reader().unwrap(), Codec::Zlib, declared, &mut out);
        assert_eq!(error.unwrap_err().to_string(), "the file is larger than its header declares");
        assert!(out.len() <= 100_000);
    }
}
