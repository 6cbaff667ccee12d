//! A packet as one line of TNC2 text.

use super::error::PacketError;
use super::without_line_end;
use super::{
    MAX_LINE,
    address::{Address, Path},
    describe::describe,
};
use crate::codec::{
    ax25::{Envelope, Frame, NO_LAYER_3},
    text::Printable,
};
use bytes::Bytes;
use std::{fmt, str::FromStr};

/// The longest information field of APRS on the air.
const MAX_INFO: usize = 256;

pub(super) fn check_line(line: &[u8]) -> Result<(), PacketError> {
    if line.iter().any(|byte| matches!(byte, b'\r' | b'\n')) {
        return Err(PacketError::LineBreak);
    }
    check_length(line, MAX_LINE)
}

fn check_length(bytes: &[u8], limit: usize) -> Result<(), PacketError> {
    let length = bytes.len();
    if length > limit { Err(PacketError::TooLong { length, limit }) } else { Ok(()) }
}

/// An APRS packet. It always fits one line of APRS-IS.
///
/// `Display` escapes whatever is not visible text; [`to_line`](Self::to_line) is exact.
///
/// ```
/// use kissferry::aprs::{Packet, PacketError};
///
/// let line = "W1AW-B>APZ001,TCPIP*,qAC,T2TEXAS:>On the air";
/// let packet: Packet = line.parse()?;
/// assert_eq!((packet.source().as_str(), packet.info()), ("W1AW-B", &b">On the air"[..]));
/// assert_eq!(packet.to_string(), line);
/// assert_eq!("W1AW>APZ001:one\ntwo".parse::<Packet>(), Err(PacketError::LineBreak));
/// # Ok::<(), PacketError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    source: Address,
    destination: Address,
    path: Path,
    info: Bytes,
}

impl Packet {
    /// Refuses a line break, and a line of more than 510 bytes.
    pub fn new(
        source: Address,
        destination: Address,
        path: Path,
        info: impl Into<Bytes>,
    ) -> Result<Self, PacketError> {
        let packet = Self { source, destination, path, info: info.into() };
        check_line(&packet.to_line()).map(|()| packet)
    }

    /// The station that sent it.
    pub fn source(&self) -> &Address {
        &self.source
    }

    /// Usually names the software that sent it.
    pub fn destination(&self) -> &Address {
        &self.destination
    }

    /// The way it takes.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// What it says, which need not be UTF-8.
    pub fn info(&self) -> &[u8] {
        &self.info
    }

    /// What it says in words, for people to read, if it is of a kind that is decoded.
    ///
    /// ```
    /// let packet: kissferry::aprs::Packet = "N0CALL>APZ001::W1AW     :Hello{7".parse()?;
    /// assert_eq!(packet.describe().as_deref(), Some("[APRS message 7] to W1AW: Hello"));
    /// # Ok::<(), kissferry::aprs::PacketError>(())
    /// ```
    pub fn describe(&self) -> Option<String> {
        describe(self.destination.base(), &self.info)
    }

    /// Reads a line that has lost its line end.
    pub fn from_line(line: &[u8]) -> Result<Self, PacketError> {
        let mut halves = line.splitn(2, |&byte| byte == b':');
        let (header, info) = halves.next().zip(halves.next()).ok_or(PacketError::Syntax)?;
        let header = String::from_utf8_lossy(header);
        let (source, rest) = header.split_once('>').ok_or(PacketError::Syntax)?;
        let (destination, path) = rest.split_once(',').unwrap_or((rest, ""));
        Self::new(source.parse()?, destination.parse()?, path.parse()?, info.to_vec())
    }

    /// Writes the line, without a line end.
    pub fn to_line(&self) -> Vec<u8> {
        [self.header().as_bytes(), b":", &self.info].concat()
    }

    pub(crate) fn header(&self) -> String {
        let comma = if self.path.0.is_empty() { "" } else { "," };
        format!("{}>{}{comma}{}", self.source, self.destination, self.path)
    }

    /// The packet in a frame, without the line end that many radios add.
    pub fn from_frame(frame: &Frame) -> Result<Self, PacketError> {
        if frame.pid != NO_LAYER_3 {
            return Err(PacketError::Protocol(frame.pid));
        }
        let Envelope { source, destination, via, .. } = &frame.envelope;
        let info = frame.info.slice_ref(without_line_end(&frame.info));
        Self::new((*source).into(), (*destination).into(), Path(via.to_string()), info)
    }

    /// The frame for a TNC, if AX.25 can carry the packet.
    ///
    /// ```
    /// use kissferry::{Frame, aprs::Packet};
    ///
    /// let packet: Packet = "N0CALL-13>APZ001,WIDE1-1,WIDE2-1:Hello world".parse()?;
    /// let bytes = packet.to_frame()?.to_bytes();
    /// assert_eq!(Packet::from_frame(&Frame::from_bytes(bytes)?)?, packet);
    /// assert!("W1AW-B>APZ001:Hello".parse::<Packet>()?.to_frame().is_err());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn to_frame(&self) -> Result<Frame, PacketError> {
        let internet = |hop: &str| matches!(hop, "TCPIP" | "TCPXX") || hop.starts_with("qA");
        if let Some((hop, _)) = self.path.hops().find(|(hop, _)| internet(hop)) {
            return Err(PacketError::InternetOnly(hop.to_owned()));
        }
        check_length(&self.info, MAX_INFO)?;
        let callsign = |address: &Address| address.as_str().parse().map_err(PacketError::NotAx25);
        let mut envelope = Envelope::new(callsign(&self.source)?, callsign(&self.destination)?);
        envelope.via = self.path.0.parse().map_err(PacketError::NotAx25)?;
        Ok(Frame::new(envelope, self.info.clone()))
    }
}

impl FromStr for Packet {
    type Err = PacketError;

    fn from_str(line: &str) -> Result<Self, PacketError> {
        Self::from_line(line.as_bytes())
    }
}

impl fmt::Display for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.header(), Printable(&self.info))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(line: &str) -> Result<Frame, PacketError> {
        line.parse::<Packet>()?.to_frame()
    }

    #[test]
    fn a_star_marks_every_digipeater_before_it() {
        let via = frame("N0CALL>APRS,D1,D2*,D3:x").unwrap().envelope.via;
        assert_eq!(via.iter().map(|hop| hop.repeated).collect::<Vec<_>>(), [true, true, false]);
    }

    #[test]
    fn a_line_keeps_bytes_that_are_not_text() {
        let line = b"OH7AA-AB>APRS,qAI,20010DB8000000000000000000000001::a:\xff\x1c ";
        assert_eq!(Packet::from_line(line).unwrap().to_line(), line);
    }

    #[test]
    fn what_does_not_fit_is_refused() {
        let line = |length| format!("A>B:{}", "x".repeat(length));
        assert!(line(506).parse::<Packet>().is_ok() && frame(&line(256)).is_ok());
        assert_eq!(frame(&line(507)), Err(PacketError::TooLong { length: 511, limit: 510 }));
        assert_eq!(frame(&line(257)), Err(PacketError::TooLong { length: 257, limit: 256 }));
        assert_eq!(frame("A>B,qAR,C:x"), Err(PacketError::InternetOnly("qAR".into())));
        for bad in ["A>B", "A:x", ">B:x", "A\n>B:x", "A>B,C\r:x", "A>B,,C:x", "A>B:x\ry"] {
            assert!(bad.parse::<Packet>().is_err(), "{bad:?}");
        }
    }
}
