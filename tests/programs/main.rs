//! The real programs, in real time, against TNCs that the tests start on loopback.

#![allow(clippy::unwrap_used, reason = "a failed step fails the test")]

mod agw;
mod config;
mod equipment;
mod files;
mod load;
mod mistakes;
#[cfg(target_os = "linux")]
pub mod modems;
#[cfg(unix)]
mod on_receive;
mod packet;
mod photos;
mod prometheus;
mod setup;
#[cfg(unix)]
mod signals;
pub mod support;
mod web;
