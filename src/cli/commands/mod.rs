//! The subcommands, each with its flags and its `run`.

mod agw;
pub(crate) mod aprs;
pub(crate) mod bridge;
pub(crate) mod client;
pub(crate) mod demo;
pub(crate) mod frame;
pub(crate) mod health;
mod identity;
pub(crate) mod keygen;
pub(crate) mod loadtest;
pub(crate) mod manuals;
pub(crate) mod monitor;
pub(crate) mod passthrough;
pub(crate) mod ping;
pub(crate) mod receive;
pub(crate) mod send;
pub(crate) mod serve;
pub(crate) mod setup;
pub(crate) mod sim;
pub(crate) mod station;
pub(crate) mod terminal;
pub(crate) mod tnc;
pub(crate) mod yapp;
