//! TNCs, their cables, and Direwolf.

mod bridge;
#[cfg(target_os = "linux")]
mod direwolf;
mod links;
mod net;
mod passthrough;
mod simulator;
#[cfg(target_os = "linux")]
mod tnc;
