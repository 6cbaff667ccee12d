//! What the tests share: programs to run, TNCs for them to talk to, and directories.

mod bench;
mod directory;
mod http;
mod hub;
mod program;
#[cfg(target_os = "linux")]
mod serial;
mod site;

pub use bench::{Bench, RECEIVER, SENDER};
pub use directory::Directory;
pub use http::Http;
pub use hub::{Hub, Tnc};
pub use program::{Exit, Launch, Program, command, kissferry};
#[cfg(unix)]
pub use program::{set_mode, unprivileged};
#[cfg(target_os = "linux")]
pub use serial::SerialCable;
pub use site::{SERVER, Site, ui};

use std::{
    thread,
    time::{Duration, Instant},
};

/// How long any wait may take. Only a failing test comes near it.
pub const DEADLINE: Duration = Duration::from_secs(30);

/// Waits until `condition` holds, and fails the test if it never does.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    assert!(poll(DEADLINE, || condition().then_some(())).is_some(), "timed out waiting for {what}");
}

fn poll<T>(limit: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let began = Instant::now();
    loop {
        match probe() {
            None if began.elapsed() < limit => thread::sleep(Duration::from_millis(5)),
            found => return found,
        }
    }
}

/// Bytes that do not compress.
pub fn random_bytes(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A JPEG of waves and a little noise.
pub fn photo(width: u16, height: u16) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(1);
    let level = |at: usize| {
        let (x, y) = ((at / 3 % usize::from(width)) as f64, (at / 3 / usize::from(width)) as f64);
        (110.0 + 50.0 * (x / 9.0 + (at % 3) as f64).sin() + 50.0 * (y / 7.0).cos()) as u8
            + random.u8(..16)
    };
    let (pixels, mut jpeg): (Vec<_>, _) =
        ((0..usize::from(width) * usize::from(height) * 3).map(level).collect(), Vec::new());
    jpeg_encoder::Encoder::new(&mut jpeg, 90)
        .encode(&pixels, width, height, jpeg_encoder::ColorType::Rgb)
        .unwrap();
    jpeg
}
