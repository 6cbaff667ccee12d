//! AX.25 address fields and UI frames.

pub(crate) mod callsign;
pub(crate) mod control;
pub(crate) mod jsax25;
pub(crate) mod marks;
pub(crate) mod pattern;
mod payload;
pub(crate) mod stuffing;
pub(crate) mod tnc2;
pub(crate) mod xid;

use bytes::Bytes;
use callsign::{AddressError, Callsign};
use std::{fmt, ops::Deref, str::FromStr};

pub(crate) const MAX_REPEATERS: usize = 8;
const ADDRESS_LEN: usize = 7;
/// The checksum and the flag that a TNC adds to a frame.
pub(crate) const FRAMING_LEN: usize = 3;
/// The control field and the PID of a UI frame.
const CONTROL_AND_PID_LEN: usize = 2;

// The flag bits in the last byte of an address.
const HIGH_BIT: u8 = 0x80;
const RESERVED_BITS: u8 = 0x60;
const LAST_ADDRESS: u8 = 0x01;

const UI: u8 = 0x03;
const POLL: u8 = 0x10;
/// The protocol identifier of frames that carry no layer 3.
pub(crate) const NO_LAYER_3: u8 = 0xF0;

/// One digipeater on a frame's way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Repeater {
    /// Its callsign or alias.
    pub callsign: Callsign,
    /// The H bit: it has already repeated this frame.
    pub repeated: bool,
}

impl Repeater {
    /// Its seven bytes in an address field, not marked as the last address.
    ///
    /// ```
    /// use kissferry::Repeater;
    ///
    /// let hop = Repeater { callsign: "WIDE2-1".parse()?, repeated: true };
    /// assert_eq!(hop.to_bytes(), [0xae, 0x92, 0x88, 0x8a, 0x64, 0x40, 0xe2]);
    /// assert_eq!(Repeater::from_bytes(hop.to_bytes())?, hop);
    /// assert!(Repeater::from_bytes([0; 7]).is_err());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn to_bytes(self) -> [u8; ADDRESS_LEN] {
        self.callsign.field(if self.repeated { HIGH_BIT | RESERVED_BITS } else { RESERVED_BITS })
    }

    /// Reads any one address. Of a source or a destination, `repeated` is the C bit.
    pub fn from_bytes(field: [u8; ADDRESS_LEN]) -> Result<Self, FrameError> {
        let [.., flags] = field;
        let callsign = Callsign::parse(&field).ok_or(FrameError::Addresses)?;
        Ok(Self { callsign, repeated: flags & HIGH_BIT != 0 })
    }
}

/// Up to eight digipeaters, in order. As text, `*` follows the last one that has repeated.
///
/// ```
/// let path: kissferry::Via = "RELAY1,RELAY2*,WIDE2-1".parse()?;
/// assert!(path[0].repeated && path[1].repeated && !path[2].repeated);
/// # Ok::<(), kissferry::AddressError>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Via(Vec<Repeater>);

impl Via {
    /// The path that a reply takes.
    pub fn reversed(&self) -> Self {
        Self(self.iter().rev().map(|&hop| Repeater { repeated: false, ..hop }).collect())
    }

    /// How many digipeaters the frame has passed.
    pub(crate) fn passed(&self) -> usize {
        self.iter().rposition(|hop| hop.repeated).map_or(0, |last| last + 1)
    }

    /// Whether a digipeater has yet to repeat the frame.
    pub(crate) fn is_under_way(&self) -> bool {
        self.passed() < self.len()
    }
}

impl Deref for Via {
    type Target = [Repeater];

    fn deref(&self) -> &[Repeater] {
        &self.0
    }
}

impl TryFrom<Vec<Repeater>> for Via {
    type Error = AddressError;

    fn try_from(hops: Vec<Repeater>) -> Result<Self, AddressError> {
        if hops.len() > MAX_REPEATERS { Err(AddressError::PathTooLong) } else { Ok(Self(hops)) }
    }
}

impl FromStr for Via {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let names: Vec<_> =
            text.split(',').map(str::trim).filter(|name| !name.is_empty()).collect();
        let last_used = names.iter().rposition(|name| name.ends_with('*'));
        let hops = names.iter().enumerate().map(|(index, name)| {
            let callsign = name.trim_end_matches('*').parse()?;
            Ok(Repeater { callsign, repeated: Some(index) <= last_used })
        });
        hops.collect::<Result<Vec<_>, _>>()?.try_into()
    }
}

impl fmt::Display for Via {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, hop) in self.iter().enumerate() {
            let comma = if index == 0 { "" } else { "," };
            let star = if index + 1 == self.passed() { "*" } else { "" };
            write!(f, "{comma}{}{star}", hop.callsign)?;
        }
        Ok(())
    }
}

/// What the two C bits of an address field say about a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Set in the destination only.
    Command,
    /// Set in the source only.
    Response,
    /// Both clear, as before AX.25 2.0.
    BothClear,
    /// Both set, as before AX.25 2.0.
    BothSet,
}

/// The address field that every AX.25 frame starts with.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Envelope {
    /// The station that sent the frame.
    pub source: Callsign,
    /// The station it is for.
    pub destination: Callsign,
    /// The digipeaters between them.
    pub via: Via,
    /// The C bits.
    pub role: Role,
    /// The two reserved bits of the source address, in place.
    pub(crate) source_reserved: u8,
}

/// Why some bytes are not a frame.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FrameError {
    /// The frame ends too early.
    #[error("the frame is cut short")]
    Truncated,
    /// An address is not a callsign, or there are too few or too many.
    #[error("the frame's address field is malformed")]
    Addresses,
    /// The frame belongs to a connection.
    #[error("the frame is not a UI frame")]
    NotUi,
}

impl Envelope {
    /// A command with no digipeaters.
    pub fn new(source: Callsign, destination: Callsign) -> Self {
        let via = Via::default();
        let role = Role::Command;
        Self { source, destination, via, role, source_reserved: RESERVED_BITS }
    }

    /// Returns the envelope and the rest of the frame.
    pub(crate) fn parse(frame: &[u8]) -> Result<(Self, &[u8]), FrameError> {
        let mut rest = frame;
        let mut next = || {
            let (field, tail) =
                rest.split_first_chunk::<ADDRESS_LEN>().ok_or(FrameError::Truncated)?;
            rest = tail;
            let [.., flags] = *field;
            Ok((Callsign::parse(field).ok_or(FrameError::Addresses)?, flags))
        };
        let (destination, destination_flags) = next()?;
        let (source, source_flags) = next()?;
        let mut hops = Vec::new();
        let mut flags = source_flags;
        while flags & LAST_ADDRESS == 0 && hops.len() < MAX_REPEATERS {
            let callsign;
            (callsign, flags) = next()?;
            hops.push(Repeater { callsign, repeated: flags & HIGH_BIT != 0 });
        }
        if flags & LAST_ADDRESS == 0 || destination_flags & LAST_ADDRESS != 0 {
            return Err(FrameError::Addresses);
        }
        let role = match (destination_flags & HIGH_BIT != 0, source_flags & HIGH_BIT != 0) {
            (true, false) => Role::Command,
            (false, true) => Role::Response,
            (false, false) => Role::BothClear,
            (true, true) => Role::BothSet,
        };
        let source_reserved = source_flags & RESERVED_BITS;
        Ok((Self { source, destination, via: Via(hops), role, source_reserved }, rest))
    }

    pub(crate) fn emit(&self, wire: &mut Vec<u8>) {
        let high = |set: bool| if set { HIGH_BIT } else { 0 };
        let destination_c = high(matches!(self.role, Role::Command | Role::BothSet));
        let source_c = high(matches!(self.role, Role::Response | Role::BothSet));
        wire.extend(self.destination.field(destination_c | RESERVED_BITS));
        wire.extend(self.source.field(source_c | self.source_reserved));
        for hop in self.via.iter() {
            wire.extend(hop.to_bytes());
        }
        if let Some(last) = wire.last_mut() {
            *last |= LAST_ADDRESS;
        }
    }

    /// What a frame takes on the air beyond its information: addresses, control, PID,
    /// checksum and one flag.
    pub(crate) fn overhead(&self) -> usize {
        self.address_overhead() + CONTROL_AND_PID_LEN
    }

    /// What a frame takes on the air beyond its body: addresses, checksum and one flag.
    pub(crate) fn address_overhead(&self) -> usize {
        ADDRESS_LEN * (2 + self.via.len()) + FRAMING_LEN
    }
}

/// `SOURCE>DESTINATION,PATH`, as a TNC-2 monitors it.
impl fmt::Display for Envelope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let comma = if self.via.is_empty() { "" } else { "," };
        write!(f, "{}>{}{comma}{}", self.source, self.destination, self.via)
    }
}

/// An AX.25 UI frame: a datagram.
///
/// ```
/// use kissferry::{Envelope, Frame};
///
/// let frame = Frame::new(Envelope::new("N0CALL".parse()?, "CQ".parse()?), "hello");
/// assert_eq!(Frame::from_bytes(frame.to_bytes())?, frame);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Frame {
    /// Its addresses.
    pub envelope: Envelope,
    /// The P/F bit.
    pub poll: bool,
    /// The protocol identifier; `0xF0` for plain data.
    pub pid: u8,
    /// The information field.
    pub info: Bytes,
}

impl Frame {
    /// A frame of plain data.
    pub fn new(envelope: Envelope, info: impl Into<Bytes>) -> Self {
        Self { envelope, poll: false, pid: NO_LAYER_3, info: info.into() }
    }

    /// Reads a frame as a KISS TNC delivers it: without flags or checksum.
    pub fn from_bytes(bytes: impl Into<Bytes>) -> Result<Self, FrameError> {
        let bytes = bytes.into();
        match Envelope::parse(&bytes)? {
            (_, [control, ..]) if control & !POLL != UI => Err(FrameError::NotUi),
            (envelope, [control, pid, info @ ..]) => Ok(Self {
                envelope,
                poll: control & POLL != 0,
                pid: *pid,
                info: bytes.slice_ref(info),
            }),
            _ => Err(FrameError::Truncated),
        }
    }

    /// Writes the frame as a KISS TNC takes it.
    pub fn to_bytes(&self) -> Bytes {
        let mut wire = Vec::with_capacity(self.envelope.overhead() + self.info.len());
        self.envelope.emit(&mut wire);
        wire.extend([if self.poll { UI | POLL } else { UI }, self.pid]);
        wire.extend_from_slice(&self.info);
        wire.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{codec::unhex, testing::seeded};
    use proptest::{collection::vec, prelude::*};

    #[test]
    fn a_captured_frame_is_read_and_written() {
        let wire = unhex("ae6282ae40406e 9c608682984061 03f0 6869");
        let frame = Frame::from_bytes(wire.clone()).unwrap();
        assert_eq!(frame.envelope.to_string(), "N0CAL>W1AW-7");
        assert_eq!((frame.envelope.role, &frame.info[..]), (Role::BothClear, &b"hi"[..]));
        assert_eq!(frame.to_bytes(), wire);
    }

    #[test]
    fn a_ninth_digipeater_is_refused() {
        assert_eq!("A,B,C,D,E,F,G,H,I".parse::<Via>(), Err(AddressError::PathTooLong));
        let wire = unhex(&format!("{}82404040404061 03f0", "82404040404060".repeat(10)));
        assert_eq!(Frame::from_bytes(wire), Err(FrameError::Addresses));
    }

    #[test]
    fn a_reply_takes_the_path_backwards() {
        assert_eq!("A,B-1*".parse::<Via>().unwrap().reversed().to_string(), "B-1,A");
    }

    fn callsign() -> impl Strategy<Value = Callsign> {
        "[A-Z0-9]{1,6}-(1[0-5]|[0-9])".prop_map(|text| text.parse().unwrap())
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn frames_round_trip_and_damage_never_panics(
            (source, destination) in (callsign(), callsign()),
            hops in vec((callsign(), any::<bool>()), 0..=8),
            role in prop::sample::select(&[Role::Command, Role::Response, Role::BothClear, Role::BothSet][..]),
            (poll, pid, info) in (any::<bool>(), any::<u8>(), vec(any::<u8>(), 0..300)),
            (at, byte) in any::<(prop::sample::Index, u8)>(),
        ) {
            let via = Via(hops.into_iter().map(|(callsign, repeated)| Repeater { callsign, repeated }).collect());
            let envelope = Envelope { via, role, ..Envelope::new(source, destination) };
            let frame = Frame { envelope, poll, pid, info: info.into() };
            let mut wire = frame.to_bytes().to_vec();
            prop_assert_eq!(Frame::from_bytes(wire.clone()), Ok(frame));

            *at.get_mut(&mut wire) = byte;
            let _ = Frame::from_bytes(wire[..at.index(wire.len())].to_vec());
            let _ = Frame::from_bytes(wire);
        }
    }
}
