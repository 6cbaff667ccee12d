//! The real actors on the simulated channel, under a paused clock. Every run is seeded.

#![allow(clippy::unwrap_used, reason = "a failed step fails the test")]

mod air;
mod classic_peer;
mod links;
mod server;
mod transfers;
mod unruly_channel;
