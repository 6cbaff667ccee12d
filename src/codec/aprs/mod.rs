//! APRS packets, what they carry, and the login line of APRS-IS.

pub(crate) mod address;
pub(crate) mod describe;
pub(crate) mod login;
pub(crate) mod packet;
mod readings;
pub(crate) mod weather;

/// The longest line on APRS-IS, without its CR LF.
pub(crate) const MAX_LINE: usize = 510;
