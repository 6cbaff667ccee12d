//! Undoing the compression of documents and photos, so that a better one can take its place.
//!
//! The two libraries that do this run only in a child process. A program that cannot be started as such a child
//! neither offers nor accepts these forms.

#[cfg(not(feature = "repack"))]
mod absent;
#[cfg(feature = "repack")]
mod worker;

#[cfg(not(feature = "repack"))]
pub(crate) use absent::*;
#[cfg(feature = "repack")]
pub(crate) use worker::*;
