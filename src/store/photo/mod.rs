//! Making a photo smaller, for an operator who has asked for that. The work is done in a child process.

mod decode;
mod encode;
mod format;
mod metadata;
#[cfg(test)]
mod tests;

pub(crate) use format::Format;

use super::{
    blob::Blob,
    child::{self, Input, Lane, MEMORY_LIMIT},
};
use crate::codec::text::size;
use metadata::Metadata;
use std::{
    fs::File,
    io::{self, BufRead, BufReader, ErrorKind, Seek},
    time::Duration,
};

/// The first word of the child's order.
pub(crate) const JOB: &str = "Shrink";
/// The largest photos take seconds on a laptop, and the smallest Pi is some fifty times slower.
const TIME_LIMIT: Duration = Duration::from_secs(600);
/// A JPEG of ours has at most 64 pixels for each byte, and a picture is reduced in steps that leave as little as a
/// quarter. So decoding more pixels than this for each byte that is allowed gains nothing.
const PIXELS_PER_BYTE: u64 = 256;
/// Resizing holds three copies of the picture, at three bytes a pixel, and those must fit in the child's memory.
const MAX_PIXELS: u64 = 9_000_000;

static LANE: Lane = Lane::new();

/// What is to become of each photo that is over `limit`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shrink<Limit = u64> {
    pub limit: Limit,
    /// Whether it keeps where and when it was taken. It never keeps any other metadata.
    pub keep_location: bool,
}

impl<Limit> Shrink<Limit> {
    pub fn in_bytes(self, bytes_in: impl FnOnce(Limit) -> u64) -> Shrink {
        Shrink { limit: bytes_in(self.limit), keep_location: self.keep_location }
    }
}

/// The best JPEG within the limit. It is upright, and in sRGB.
pub(super) fn shrink(photo: File, Shrink { limit, keep_location }: Shrink) -> io::Result<Blob> {
    let order = [JOB.to_owned(), limit.to_string(), keep_location.to_string()];
    child::run(&LANE, &order, Input::File(photo), TIME_LIMIT, limit).map_err(|error| match error.kind() {
        ErrorKind::OutOfMemory => io::Error::other(format!(
            "decoding it takes more than {} of memory; save it with fewer pixels, or as a JPEG that is not progressive",
            size(MEMORY_LIMIT as u64)
        )),
        _ => error,
    })
}

/// Whether a photo says where it was taken. This parses the file in our own process.
pub(super) fn has_location(photo: File) -> bool {
    Metadata::of(&mut BufReader::new(photo)).has_location()
}

/// What the child does with an order of [`shrink`].
pub(crate) fn work(order: &[&str], photo: File) -> io::Result<Vec<u8>> {
    let parse = || {
        let [limit, keep_location] = order else { return None };
        Some(Shrink { limit: limit.parse().ok()?, keep_location: keep_location.parse().ok()? })
    };
    shrunk(BufReader::new(photo), parse().ok_or(ErrorKind::Unsupported)?)
}

fn shrunk(
    mut photo: impl BufRead + Seek,
    Shrink { limit, keep_location }: Shrink,
) -> io::Result<Vec<u8>> {
    photo.rewind()?;
    let metadata = Metadata::of(&mut photo);
    let max_pixels = limit.saturating_mul(PIXELS_PER_BYTE).clamp(1, MAX_PIXELS);
    let picture = decode::picture(photo, &metadata, max_pixels).map_err(|flaw| {
        io::Error::other(format!(
            "it is damaged, cut short, or of a rare kind ({flaw}); \
             if a picture viewer shows it, save it there as a JPEG"
        ))
    })?;
    let exif = if keep_location { metadata.place_and_time() } else { None };
    encode::best(&picture, exif.as_deref(), limit).ok_or_else(|| {
        io::Error::other(format!(
            "no picture fits in {limit} bytes; allow more, such as 30k or 3min"
        ))
    })
}
