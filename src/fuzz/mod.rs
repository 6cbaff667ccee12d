//! The bodies of the fuzz targets in `fuzz/`. They live here to reach private code.
//!
//! Each takes any bytes, and panics if an invariant breaks.

mod connected;
mod forge;
mod frames;
mod input;
mod net;
mod partial;
mod parts;
mod server;
mod streams;
mod text;
mod transfers;

pub use connected::connected;
pub use frames::frames;
pub use net::net;
pub use partial::partial;
pub use parts::parts;
pub use server::server;
pub use streams::streams;
pub use text::text;
pub use transfers::transfers;

use crate::codec::{ax25::callsign::Callsign, text::is_visible};
use std::fmt::Display;

fn callsign(text: &str) -> Callsign {
    text.parse().expect("a valid callsign")
}

/// Nothing from the air may put a control character on a terminal or in a log.
fn assert_printable(value: impl Display) {
    let text = value.to_string();
    assert!(text.chars().all(is_visible), "{text:?}");
}

#[cfg(test)]
mod tests {
    /// Runs a target on the shortest inputs, and on seeded noise of growing length.
    fn exercise(target: fn(&[u8]), runs: usize) {
        let mut rng = fastrand::Rng::with_seed(1200);
        target(&[]);
        for run in 0..runs {
            let mut bytes = vec![0; 2 + run * run % 400];
            rng.fill(&mut bytes);
            target(&bytes);
            target(&bytes[..2]);
        }
    }

    #[test]
    fn frames() {
        exercise(super::frames, 500);
    }

    #[test]
    fn text() {
        exercise(super::text, 500);
    }

    #[test]
    fn streams() {
        exercise(super::streams, 500);
    }

    #[test]
    fn net() {
        exercise(super::net, 2000);
    }

    #[test]
    fn partial() {
        exercise(super::partial, 20);
    }

    #[test]
    fn parts() {
        exercise(super::parts, 100);
    }

    #[test]
    fn transfers() {
        exercise(super::transfers, 200);
    }

    #[test]
    fn server() {
        exercise(super::server, 15);
    }

    #[test]
    fn connected() {
        exercise(super::connected, 200);
    }
}
