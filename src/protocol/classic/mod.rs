//! The classic protocol: bursts of numbered packets, and cumulative acknowledgements.

pub(crate) mod chunks;
mod receiver;
mod sender;
#[cfg(test)]
mod tests;

pub(crate) use receiver::Receiver;
pub(crate) use sender::{ClassicEnding, Packets, Sender};
