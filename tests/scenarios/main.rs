//! The real actors on the simulated channel, under a paused clock. Every run is seeded.

#![allow(clippy::unwrap_used, reason = "a failed step fails the test")]

mod air;
mod broadcast;
mod channels;
mod classic_peer;
mod connected;
mod damage;
mod duty_cycle;
mod equipment;
mod frames;
mod goodput;
mod keyup;
mod limits;
mod links;
mod meddler;
mod negotiation;
mod resume;
mod server;
mod signing;
mod simulator;
mod transfers;
mod unruly_channel;
