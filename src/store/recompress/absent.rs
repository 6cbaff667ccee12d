//! What transfers see in a build without the `repack` feature: no form is offered, made or accepted.

use crate::{
    codec::files::{fast::offer::Features, parts::contents::Recompression},
    store::blob::Blob,
};
use std::io::{self, Read};

pub(crate) const MAX_EXPANDED: u64 = 0;

pub(crate) fn features() -> Features {
    Features::NONE
}

pub(crate) fn way_for(_: &mut Blob) -> io::Result<Option<Recompression>> {
    Ok(None)
}

pub(crate) fn pack(_: &mut Blob, _: Features) -> io::Result<Option<(Recompression, Blob)>> {
    Ok(None)
}

pub(crate) fn unpack(_: Recompression, _: impl Read, _: u64) -> io::Result<Blob> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(crate) fn expand(_: impl Read, _: u64) -> io::Result<Blob> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(crate) fn restore(_: impl Read, _: u64) -> io::Result<Blob> {
    Err(io::ErrorKind::Unsupported.into())
}
