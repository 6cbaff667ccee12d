//! Why some text is not APRS.

use crate::codec::{ax25::callsign::AddressError, text::Printable};

/// Why some text is not a packet or part of a login, or a packet is not a frame.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PacketError {
    /// The `>` or the `:` is missing.
    #[error("a packet is written SOURCE>DESTINATION,PATH:TEXT")]
    Syntax,
    /// This is not an [`Address`](crate::aprs::Address).
    #[error("'{}' is not an APRS address: up to nine letters, digits and dashes", Printable(.0))]
    Address(String),
    /// This is not a [`Path`](crate::aprs::Path).
    #[error("'{}' is not a path; write one like WIDE1-1,WIDE2-1", Printable(.0))]
    Path(String),
    /// The text would become a second line on the wire.
    #[error("the text holds a line break, and APRS carries only one line")]
    LineBreak,
    /// The line or the information field does not fit.
    #[error("{length} bytes is too long; there is room for {limit}")]
    #[non_exhaustive]
    TooLong {
        /// How many bytes it has.
        length: usize,
        /// How many it may have.
        limit: usize,
    },
    /// This is not a passcode.
    #[error("a passcode is a number from 0 to 32767")]
    Passcode,
    /// A software name or version is not one word.
    #[error("'{}' must be one word of ASCII", Printable(.0))]
    Word(String),
    /// An address does not fit AX.25.
    #[error("the packet cannot go on the air: {0}")]
    NotAx25(AddressError),
    /// The path has this hop, which belongs to APRS-IS.
    #[error("the packet cannot go on the air: {0} in its path belongs to APRS-IS")]
    InternetOnly(String),
    /// The frame carries another protocol.
    #[error("the frame's protocol identifier is {0:#04x}, and that of APRS is 0xf0")]
    Protocol(u8),
}
