//! The real actors on the simulated channel, under a paused clock. Every run is seeded.

#![allow(clippy::unwrap_used, reason = "a failed step fails the test")]

mod connected;
mod duty_cycle;
mod files;
mod frames;
mod links;
mod simulator;
mod support;

use support::{air, channels, errands, meddler};
