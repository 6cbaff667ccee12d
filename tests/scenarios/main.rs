//! The real actors on the simulated channel, under a paused clock. Every run is seeded.

#![allow(clippy::unwrap_used, reason = "a failed step fails the test")]

mod air;
mod broadcast;
mod channels;
mod classic_peer;
mod connected;
mod duty_cycle;
mod frames;
mod goodput;
mod limits;
mod links;
mod negotiation;
mod resume;
mod server;
mod signing;
mod simulator;
mod transfers;
mod unruly_channel;
