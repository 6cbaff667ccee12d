//! Starting the child process, and being it.

mod deflate;
mod jpeg;

use crate::{
    codec::files::{fast::offer::Features, parts::contents::Recompression},
    store::blob::Blob,
};
use std::{
    ffi::OsString,
    io::{self, Read, Write},
    ops::RangeInclusive,
    path::PathBuf,
    process::{self, Command, Stdio},
    sync::{Mutex, OnceLock, PoisonError},
    thread,
    time::Duration,
};
use tracing::debug;

/// The first argument of a program that is to be the child.
const WORKER_FLAG: &str = "--recompression-worker";
/// The sizes that are repacked. A smaller file gains too little, and a larger one takes days on the air either way.
const SIZES: RangeInclusive<u64> = 1024..=8 * 1024 * 1024;
/// The limit of the child's heap. That holds a photo of twelve megapixels, and leaves room on the smallest Pi.
pub(crate) const MEMORY_LIMIT: usize = 128 * 1024 * 1024;
/// The child's time limit is `LEAST_TIME`, plus a second for each `BYTES_PER_SECOND` of the file, up to `MOST_TIME`.
/// That is ample on a Pi, and less than the silence after which the other station gives up.
const LEAST_TIME: Duration = Duration::from_secs(10);
const BYTES_PER_SECOND: u64 = 20_000;
const MOST_TIME: Duration = Duration::from_secs(90);

/// The program to start. It is set once, by a program that calls [`work_if_asked`].
static WORKER: OnceLock<PathBuf> = OnceLock::new();

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Job {
    Pack,
    Unpack,
}

/// The forms that this process can pack and unpack.
pub(crate) fn features() -> Features {
    Recompression::ALL
        .into_iter()
        .fold(Features::NONE, |all, way| all.with(way.feature(), WORKER.get().is_some()))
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
    let packed = run(Job::Pack, way, plain.reader()?, size);
    Ok(packed
        .inspect_err(|error| debug!("the file stays as it is: {error}"))
        .ok()
        .map(|packed| (way, packed)))
}

/// The file of `size` bytes that `packed` stands for. The caller must check that it is the right one.
pub(crate) fn unpack(way: Recompression, packed: impl Read, size: u64) -> io::Result<Blob> {
    if !SIZES.contains(&size) {
        return Err(io::ErrorKind::InvalidData.into());
    }
    run(Job::Unpack, way, packed, size)
}

/// Neither the input nor the output may be longer than the file.
fn run(job: Job, way: Recompression, input: impl Read, size: u64) -> io::Result<Blob> {
    // One child at a time, so that its limits are those of the whole program.
    static ALONE: Mutex<()> = Mutex::new(());
    let _alone = ALONE.lock().unwrap_or_else(PoisonError::into_inner);
    let mut command = Command::new(WORKER.get().ok_or(io::ErrorKind::Unsupported)?);
    command.args([
        WORKER_FLAG.to_owned(),
        format!("{job:?}"),
        format!("{way:?}"),
        size.to_string(),
    ]);
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    // The child reads all its input before it writes, so neither end can wait for the other.
    let mut output = Blob::new();
    let fed =
        child.stdin.take().map_or(Ok(0), |mut pipe| io::copy(&mut input.take(size), &mut pipe));
    let read =
        child.stdout.take().map_or(Ok(0), |pipe| io::copy(&mut pipe.take(size + 1), &mut output));
    let status = child.wait()?;
    if !status.success() {
        return Err(io::Error::other(format!("{way:?} ended with {status}")));
    }
    if output.len() > size {
        return Err(io::Error::other(format!("{way:?} made it longer")));
    }
    fed?;
    read?;
    Ok(output)
}

/// If this process was started as the child, calls `limit_memory`, does the job and exits.
/// Otherwise notes that this program can be started so.
pub(crate) fn work_if_asked(limit_memory: impl FnOnce() -> bool) {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    if let [flag, order @ ..] = &arguments[..]
        && flag == WORKER_FLAG
    {
        process::exit(if limit_memory() && work(order).is_some() { 0 } else { 1 });
    }
    // On Linux this name stays good when an upgrade replaces the program's file.
    let own = PathBuf::from("/proc/self/exe");
    let program =
        if cfg!(target_os = "linux") && own.exists() { Ok(own) } else { std::env::current_exe() };
    if let Ok(program) = program {
        WORKER.get_or_init(|| program);
    }
}

fn work(order: &[OsString]) -> Option<()> {
    let [job, way, size] = order else { return None };
    let job = [Job::Pack, Job::Unpack].into_iter().find(|known| *job == *format!("{known:?}"))?;
    let way = Recompression::ALL.into_iter().find(|known| *way == *format!("{known:?}"))?;
    let size: u64 = size.to_str()?.parse().ok()?;
    thread::spawn(move || {
        thread::sleep((LEAST_TIME + Duration::from_secs(size / BYTES_PER_SECOND)).min(MOST_TIME));
        process::exit(1)
    });
    let mut input = Vec::new();
    io::stdin().read_to_end(&mut input).ok()?;
    let output = match job {
        Job::Pack => {
            encode(way, &input).filter(|packed| decode(way, packed).as_ref() == Some(&input))?
        }
        Job::Unpack => decode(way, &input)?,
    };
    io::stdout().write_all(&output).and_then(|()| io::stdout().flush()).ok()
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
