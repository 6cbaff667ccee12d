//! The rest of a packet station: frames, APRS and connected mode.

mod aprs;
mod aprs_is;
mod bbs;
#[cfg(target_os = "linux")]
mod connected;
mod frame;
mod monitor;
mod terminal;
