//! What the programs show, and how they end: the log, progress, signals and exit statuses.

pub(crate) mod advice;
pub(crate) mod console;
pub(crate) mod exit;
pub(crate) mod progress;
pub(crate) mod signals;
pub(crate) mod simulation;
