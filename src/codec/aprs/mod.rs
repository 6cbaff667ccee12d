//! APRS packets, what they carry, and the login line of APRS-IS.

pub(crate) mod address;
pub(crate) mod describe;
pub(crate) mod error;
pub(crate) mod login;
pub(crate) mod packet;
pub(crate) mod report;
pub(crate) mod weather;

/// The longest line on APRS-IS, without its CR LF.
pub(crate) const MAX_LINE: usize = 510;

pub(crate) fn without_line_end(mut line: &[u8]) -> &[u8] {
    while let [rest @ .., b'\r' | b'\n'] = line {
        line = rest;
    }
    line
}
