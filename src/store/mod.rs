//! The only code that touches users' files. Everything here blocks.

pub(crate) mod blob;
pub(crate) mod compression;
pub(crate) mod destination;
pub(crate) mod folder;
pub(crate) mod partial;
pub(crate) mod path;
mod sweep;
mod tree;
mod walk;
