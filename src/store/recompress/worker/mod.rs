//! The jobs of the child process: ordering them, and doing them.

mod deflate;
mod jpeg;

use crate::{
    codec::files::{fast::offer::Features, parts::contents::Recompression},
    store::{
        blob::Blob,
        child::{self, Input, Lane},
    },
};
use std::{
    fs::File,
    io::{self, ErrorKind, Read},
    ops::RangeInclusive,
    time::Duration,
};
use tracing::debug;

/// The sizes that are repacked. A smaller file gains too little, and a larger one takes days on the air either way.
const SIZES: RangeInclusive<u64> = 1024..=8 * 1024 * 1024;
/// The child's time limit is `LEAST_TIME`, plus a second for each `BYTES_PER_SECOND` of the file, up to `MOST_TIME`.
/// That is ample on a Pi, and less than the silence after which the other station gives up.
const LEAST_TIME: Duration = Duration::from_secs(10);
const BYTES_PER_SECOND: u64 = 20_000;
const MOST_TIME: Duration = Duration::from_secs(90);

/// The longest that a file's expanded form may be. The mebibyte is for the corrections and the lengths.
pub(crate) const MAX_EXPANDED: u64 = *SIZES.end() + deflate::MAX_TEXT as u64 + 1024 * 1024;

static LANE: Lane = Lane::new();

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Job {
    Pack(Recompression),
    Unpack(Recompression),
    /// From a file to its expanded form, which is what Preflate's form holds within its Brotli.
    Expand,
    Restore,
}

impl Job {
    fn all() -> impl Iterator<Item = Self> {
        let of_ways = Recompression::ALL.map(|way| [Self::Pack(way), Self::Unpack(way)]);
        of_ways.into_iter().flatten().chain([Self::Expand, Self::Restore])
    }

    /// `size` is that of the file. Only its expanded form may be longer.
    fn run(self, input: impl Read, size: u64) -> io::Result<Blob> {
        if !SIZES.contains(&size) {
            return Err(ErrorKind::InvalidData.into());
        }
        let max_len = |is_expanded| if is_expanded { MAX_EXPANDED } else { size };
        let time = (LEAST_TIME + Duration::from_secs(size / BYTES_PER_SECOND)).min(MOST_TIME);
        let input = Input::Bytes(&mut input.take(max_len(self == Self::Restore)));
        child::run(&LANE, &[format!("{self:?}")], input, time, max_len(self == Self::Expand))
    }

    fn work(self, input: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Pack(way) => {
                encode(way, input).filter(|packed| decode(way, packed).as_deref() == Some(input))
            }
            Self::Unpack(way) => decode(way, input),
            Self::Expand => deflate::expand(input),
            Self::Restore => deflate::restore(input),
        }
    }
}

/// The forms that this process can pack and unpack.
pub(crate) fn features() -> Features {
    let all = Recompression::ALL.into_iter();
    all.fold(Features::NONE, |all, way| all.with(way.features(), child::is_available()))
}

/// The way that may suit `plain`, by its size and its first bytes.
pub(crate) fn way_for(plain: &mut Blob) -> io::Result<Option<Recompression>> {
    /// Enough to tell each format by.
    const MAGIC_LEN: u64 = 8;
    let start = plain.read(0..MAGIC_LEN)?;
    Ok(if !SIZES.contains(&plain.len()) {
        None
    } else if jpeg::is_one(&start) {
        Some(Recompression::Lepton)
    } else if deflate::may_hold_streams(&start) {
        Some(Recompression::Preflate)
    } else {
        None
    })
}

/// What `plain` becomes in one of the `allowed` ways, if it is such a file. The child has checked that
/// the result unpacks to `plain` again.
pub(crate) fn pack(
    plain: &mut Blob,
    allowed: Features,
) -> io::Result<Option<(Recompression, Blob)>> {
    let Some(way) = way_for(plain)?.filter(|way| allowed.has(way.feature())) else {
        return Ok(None);
    };
    let size = plain.len();
    let packed = Job::Pack(way).run(plain.reader()?, size);
    Ok(packed
        .inspect_err(|error| debug!("the file stays as it is: {error}"))
        .ok()
        .map(|packed| (way, packed)))
}

/// The file of `size` bytes that `packed` stands for. The caller must check that it is the right one.
pub(crate) fn unpack(way: Recompression, packed: impl Read, size: u64) -> io::Result<Blob> {
    Job::Unpack(way).run(packed, size)
}

/// The expanded form of a file of `size` bytes, if it holds deflate streams.
pub(crate) fn expand(file: impl Read, size: u64) -> io::Result<Blob> {
    Job::Expand.run(file, size)
}

/// The file of `size` bytes that `expanded` stands for. The caller must check that it is the right one.
pub(crate) fn restore(expanded: impl Read, size: u64) -> io::Result<Blob> {
    Job::Restore.run(expanded, size)
}

/// What the child does with an order of [`Job::run`].
pub(crate) fn work(order: &[&str], mut input: File) -> io::Result<Vec<u8>> {
    let job = Job::all().find(|job| order == [format!("{job:?}")]).ok_or(ErrorKind::Unsupported)?;
    let mut bytes = Vec::new();
    input.read_to_end(&mut bytes)?;
    job.work(&bytes).ok_or_else(|| io::Error::other(format!("{job:?} has failed")))
}

fn encode(way: Recompression, file: &[u8]) -> Option<Vec<u8>> {
    match way {
        Recompression::Preflate => deflate::encode(file),
        Recompression::Lepton => jpeg::encode(file),
    }
}

fn decode(way: Recompression, packed: &[u8]) -> Option<Vec<u8>> {
    match way {
        Recompression::Preflate => deflate::decode(packed),
        Recompression::Lepton => jpeg::decode(packed),
    }
}

#[cfg(all(any(fuzzing, test), feature = "cli"))]
pub(crate) use deflate::Layout as PreflateLayout;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::unhex;

    const ZIP: &str = "504b030414000000080000002100e31380664d000000b201000005000000612e747874f34b2d5148cecf2b29\
        cacf5128c957282e492cc9cccf5330b05248cf5748cc484d4cd1e3f2c3aec69008354644a83126428d09116a\
        4c89506346841a7322d45810a1c6929830242aa051421a00504b0102140314000000080000002100e3138066\
        4d000000b2010000050000000000000000000000800100000000612e747874504b0506000000000100010033\
        000000700000000000";
    const PACKED_ZIP: &str = "82470090e3a0dce8a671f545359620809b5d6b5151b47c5b1a6ed0361666851ceaf3bbc1d8bca49174200a08\
        b2033fd149a6f8c0030a12ca4b2c8624b7311ce275eb6935a31f82ff4931c82672203d0832c886ec48a24c10\
        fceb7ef36921b5554d541fe7bf7976ca28556a8d5647574fff9c835ef9626c24d9037420e4e7be7b077c0228\
        c094b8452e05d193d43c5e012a5d5141121028890b";
    const JPEG: &str = "ffd8ffe000104a46494600010100000100010000ffdb004300100b0c0e0c0a100e0d0e1211101318281a1816\
        16183123251d283a333d3c3933383740485c4e404457453738506d51575f626768673e4d71797064785c6567\
        63ffc0000b080008001001011100ffc40014000100000000000000000000000000000006ffc4001810000203\
        000000000000000000000000000004052132ffda0008010100003f003d12be686b12be68ffd9";
    const PACKED_JPEG: &str = "cf84015a010000004d53c5000000833a00000000aa000000b0000000789c558ecb0a82500044e7f642d2e45a\
        2112b488085c562eb4e82165760b0a73e346087a609ba076f5337d4b8b7ea2daf427375d3ab319866138ccf1\
        1f00f80f74e92e5c100290d8e05f4c414549968a542ec965855634bda6a9aad669b6ea7adf180e7a8665da2c\
        5cdb4e30332defbc09b6bbe8148d56d7fbe5700b8fd19e3f210a10400951c05fa826cf2915e256a3c864d375\
        2edfe8f20f8404670cafed80b1380aa9d1dc9f6412f6f71f62d6216f434d50000b0000be330f9c616f4963ba\
        e300e2000000";

    /// A version of either library that fails this needs a feature bit of its own.
    #[test]
    fn the_streams_of_the_pinned_libraries_give_back_their_files() {
        for (way, file, packed) in
            [(Recompression::Preflate, ZIP, PACKED_ZIP), (Recompression::Lepton, JPEG, PACKED_JPEG)]
        {
            assert_eq!(decode(way, &unhex(packed)), Some(unhex(file)), "{way:?}");
        }
    }
}
