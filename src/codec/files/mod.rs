//! The packets of file transfers and of file servers, in every protocol and version.

pub(crate) mod checked;
pub(crate) mod classic;
pub(crate) mod command;
pub(crate) mod fast;
pub(crate) mod file_id;
pub(crate) mod framing;
pub(crate) mod keys;
pub(crate) mod listing;
pub(crate) mod net;
pub(crate) mod note;
pub(crate) mod packet;
pub(crate) mod parcel;
pub(crate) mod parts;
pub(crate) mod piece;
pub(crate) mod priority;
pub(crate) mod proof;
