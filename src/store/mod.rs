//! The only code that touches users' files. Everything here blocks.

pub(crate) mod batch;
pub(crate) mod blob;
#[cfg(any(feature = "photos", feature = "repack"))]
pub(crate) mod child;
pub(crate) mod compression;
pub(crate) mod delivered;
pub(crate) mod delta;
pub(crate) mod destination;
pub(crate) mod disk;
pub(crate) mod folder;
pub(crate) mod naming;
pub(crate) mod partial;
pub(crate) mod path;
#[cfg(feature = "photos")]
pub(crate) mod photo;
mod provenance;
pub(crate) mod recompress;
#[cfg(feature = "web")]
pub(crate) mod roster;
#[cfg(feature = "web")]
pub(crate) mod state;
mod sweep;
mod tree;
mod walk;
pub(crate) mod yapp;
