//! The real programs, in real time, against TNCs that the tests start on loopback.

#![allow(clippy::unwrap_used, reason = "a failed step fails the test")]

#[cfg(target_os = "linux")]
mod agw;
mod aprs;
mod aprs_is;
mod client;
mod config;
#[cfg(target_os = "linux")]
mod connected;
#[cfg(target_os = "linux")]
mod direwolf;
mod fast;
#[cfg(unix)]
mod faults;
mod frame;
#[cfg(unix)]
mod helpers;
mod keys;
mod links;
mod load;
mod mistakes;
#[cfg(target_os = "linux")]
pub mod modems;
mod monitor;
mod passthrough;
mod prometheus;
mod receiver;
mod sender;
mod server;
#[cfg(unix)]
mod signals;
mod silence;
mod simulator;
pub mod support;
mod terminal;
#[cfg(target_os = "linux")]
mod tnc;
mod watcher;
