//! What the scenarios are built from.

pub mod air;
pub mod channels;
pub mod errands;
pub mod meddler;
