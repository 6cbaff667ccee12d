//! What is said to a TNC itself: its settings, and the commands that put it in KISS mode.

pub(crate) mod device;
pub(crate) mod prompt;
pub(crate) mod setting;
pub(crate) mod setup;
