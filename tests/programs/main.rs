//! The real programs, in real time, against TNCs that the tests start on loopback.

#![allow(clippy::unwrap_used, reason = "a failed step fails the test")]

#[cfg(target_os = "linux")]
mod direwolf;
mod links;
#[cfg(target_os = "linux")]
pub mod modems;
mod receiver;
mod sender;
#[cfg(unix)]
mod signals;
mod simulator;
pub mod support;
mod watcher;
