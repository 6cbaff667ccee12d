//! Packing a file for the air, and unpacking what came from it.

use super::blob::{BUFFER, Blob, Identify, Identity};
use crate::codec::files::fast::offer::Codec;
use async_compression::{
    Level, brotli,
    futures::bufread::{BrotliDecoder, BrotliEncoder, ZlibDecoder, ZlibEncoder},
};
use futures::{AsyncRead, io::AllowStdIo};
use std::{
    io::{self, BufRead, Read, Write},
    num::NonZeroU64,
    ops::RangeInclusive,
    pin::Pin,
    task::{Context, Poll, Waker},
};

const KIB: u64 = 1024;
const MIB: u64 = 1024 * KIB;
/// Zopfli is used up to this size, and for gains in this range. Data with a higher gain has so many
/// matches that the search takes ten times as long.
const ZOPFLI_LIMIT: u64 = 64 * KIB;
const ZOPFLI_GAINS: RangeInclusive<f64> = 0.2..=0.75;
/// Below these gains a quick compressor, or the best one, takes a small board longer than the air time that it saves
/// at 9600 bit/s. `benches/packing.rs` measures both times.
const LEAST_GAIN: f64 = 1.0 / 1024.0;
const LEAST_GAIN_FOR_BEST: f64 = 0.03;
pub(super) const QUICK_QUALITY: i32 = 5;
/// Brotli's dictionary may help with text this short although nothing in it repeats.
const SHORT_TEXT: u64 = 2 * KIB;
/// A larger file is judged by this many samples, spread evenly, so that the test takes a moment.
const SAMPLES: u64 = 16;
const SAMPLE_LEN: u64 = 64 * KIB;

/// Why what arrived did not become a file.
#[derive(Debug, thiserror::Error)]
pub(crate) enum UnpackError {
    #[error("{0}")]
    Corrupt(&'static str),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A streaming coder over a blocking source. It has nothing else to wait for, so each poll is
/// ready, and it needs no executor.
struct Blocking<R>(R);

impl<R: AsyncRead + Unpin> Read for Blocking<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match Pin::new(&mut self.0).poll_read(&mut Context::from_waker(Waker::noop()), buffer) {
            Poll::Ready(read) => read,
            Poll::Pending => Err(io::ErrorKind::WouldBlock.into()),
        }
    }
}

/// The share of a file that a quick pass over it, or over samples of it, has saved. It decides how much effort is
/// spent on the file, so that compressing takes no longer than the air time that it saves.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Gain(f64);

impl Gain {
    /// `None` if compressing is not worth trying.
    pub fn of(plain: &mut Blob) -> io::Result<Option<Self>> {
        let Sample { len, packed } = sample(plain, 2)?;
        let mut gain = 1.0 - packed as f64 / len.max(1) as f64;
        if (1..=SHORT_TEXT).contains(&len) && is_mostly_text(&plain.read(0..len)?) {
            gain = gain.max(*ZOPFLI_GAINS.start());
        }
        Ok(if gain > LEAST_GAIN { Some(Self(gain)) } else { None })
    }
}

/// In random data only a quarter of the bytes are letters, digits and spaces, so half or more indicates text.
fn is_mostly_text(bytes: &[u8]) -> bool {
    bytes.iter().filter(|byte| byte.is_ascii_alphanumeric() || byte.is_ascii_whitespace()).count()
        * 2
        >= bytes.len()
}

/// About what `plain` will take once it is packed, by a quick pass over it or samples of it.
pub(crate) fn likely_len(plain: &mut Blob) -> io::Result<u64> {
    let Sample { len, packed } = sample(plain, QUICK_QUALITY)?;
    Ok((plain.len() as f64 * (packed as f64 / len.max(1) as f64).min(1.0)) as u64)
}

/// The length of the samples of a file, before and after Brotli.
struct Sample {
    len: u64,
    packed: u64,
}

fn sample(plain: &mut Blob, quality: i32) -> io::Result<Sample> {
    let size = plain.len();
    let mut sample = Vec::new();
    let stride = (size / SAMPLES).max(SAMPLE_LEN);
    for start in (0..SAMPLES).map(|number| number * stride).take_while(|&start| start < size) {
        sample.extend(plain.read(start..start + SAMPLE_LEN)?);
    }
    let len = sample.len() as u64;
    let packed = io::copy(&mut brotli_encoder(&sample[..], len, quality), &mut io::sink())?;
    Ok(Sample { len, packed })
}

/// What Brotli makes of `plain`, if that is shorter.
pub(crate) fn brotli_if_shorter(plain: &mut Blob) -> io::Result<Option<Blob>> {
    let packed = Gain::of(plain)?.map(|gain| brotli(plain, gain)).transpose()?;
    Ok(packed.filter(|packed| packed.len() < plain.len()))
}

/// `None` if the result would be longer than `limit`.
pub(crate) fn zlib(plain: &mut Blob, gain: Option<Gain>, limit: u64) -> io::Result<Option<Blob>> {
    let mut packed = Blob::new();
    if (1..=ZOPFLI_LIMIT).contains(&plain.len())
        && gain.is_some_and(|Gain(gain)| ZOPFLI_GAINS.contains(&gain))
    {
        let options = zopfli::Options { iteration_count: NonZeroU64::MIN, ..Default::default() };
        zopfli::compress(options, zopfli::Format::Zlib, plain.reader()?, &mut packed)?;
    } else {
        let level = if plain.len() <= 4 * MIB { Level::Best } else { Level::Default };
        let encoder = ZlibEncoder::with_quality(AllowStdIo::new(plain.reader()?), level);
        io::copy(&mut Blocking(encoder).take(limit.saturating_add(1)), &mut packed)?;
    }
    Ok(if packed.len() <= limit { Some(packed) } else { None })
}

/// The effort falls with the size, which keeps the wait and the memory small. It depends only
/// on the content, since a transfer can be resumed only with the very same stream.
pub(crate) fn brotli(plain: &mut Blob, Gain(gain): Gain) -> io::Result<Blob> {
    let len = plain.len();
    let quality = if len <= 256 * KIB && gain >= LEAST_GAIN_FOR_BEST {
        11
    } else if len <= 8 * MIB {
        7
    } else {
        5
    };
    let mut packed = Blob::new();
    io::copy(&mut brotli_encoder(plain.reader()?, len, quality), &mut packed)?;
    Ok(packed)
}

pub(super) fn brotli_encoder(plain: impl BufRead, len: u64, quality: i32) -> impl Read {
    // A window of 16 bits takes the shortest header.
    let window = (len + 16).next_power_of_two().ilog2().clamp(16, 20);
    let params = brotli::EncoderParams::default()
        .quality(Level::Precise(quality))
        .window_size(window as i32);
    Blocking(BrotliEncoder::with_params(AllowStdIo::new(plain), params))
}

/// It refuses large-window streams, so none can make it allocate more than 16 MiB.
pub(super) fn brotli_decoder(packed: impl BufRead) -> impl Read {
    Blocking(BrotliDecoder::new(AllowStdIo::new(packed)))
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
        Codec::Brotli => Box::new(brotli_decoder(packed)),
    };
    let mut out = Identify::new(out, expected.sha256.is_some());
    let mut room = expected.size;
    let mut buffer = vec![0; BUFFER];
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
    match out.identity() {
        found if found == expected => Ok(()),
        _ if room > 0 => Err(UnpackError::Corrupt("the file is smaller than its header declares")),
        found if found.md5 == expected.md5 => {
            Err(UnpackError::Corrupt("it is not the file that was signed"))
        }
        _ => Err(UnpackError::Corrupt("the MD5 checksum does not match")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pack(plain: &mut Blob) -> [(Codec, Blob); 2] {
        let gain = Gain(0.5);
        [
            (Codec::Zlib, zlib(plain, Some(gain), u64::MAX).unwrap().unwrap()),
            (Codec::Brotli, brotli(plain, gain).unwrap()),
        ]
    }

    #[test]
    fn files_of_every_size_class_come_back() {
        for len in [0, 1, 1000, 100_000, 300_000] {
            let text: Vec<u8> = b"CQ CQ de N0CALL ".iter().copied().cycle().take(len).collect();
            let (mut plain, identity) = Blob::snapshot(&text[..]).unwrap();
            for (codec, mut packed) in pack(&mut plain) {
                let mut out = Vec::new();
                unpack(packed.reader().unwrap(), codec, identity, &mut out).unwrap();
                assert!(out == text, "{len} bytes by {codec:?}");
            }
        }
    }

    #[test]
    fn a_stream_never_inflates_past_the_declared_size() {
        let (mut plain, identity) = Blob::snapshot(io::repeat(0).take(5_000_000)).unwrap();
        for (codec, mut packed) in pack(&mut plain) {
            let declared = Identity { size: 100_000, ..identity };
            let mut out = Vec::new();
            let error = unpack(packed.reader().unwrap(), codec, declared, &mut out).unwrap_err();
            assert_eq!(error.to_string(), "the file is larger than its header declares");
            assert!(out.len() <= 100_000);
        }
    }

    #[test]
    fn a_large_window_is_refused() {
        let (_, empty) = Blob::snapshot(io::empty()).unwrap();
        let read = |stream: &[u8]| unpack(stream, Codec::Brotli, empty, io::sink()).is_ok();
        assert_eq!([read(b"\x06"), read(b"\x11\xde")], [true, false]);
    }

    #[test]
    fn noise_is_not_compressed_but_a_file_that_is_partly_text_is() {
        let mut bytes = vec![0; 3_000_000];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        let tried =
            |bytes: &[u8]| Gain::of(&mut Blob::snapshot(bytes).unwrap().0).unwrap().is_some();
        assert!(
            !tried(&bytes) && !tried(&bytes[..12_000]) && !tried(&bytes[..1000]) && tried(b"QRV")
        );
        bytes[2_500_000..].fill(b'.');
        assert!(tried(&bytes));
    }
}
