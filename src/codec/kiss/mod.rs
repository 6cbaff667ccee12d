//! KISS, the framing between a computer and its TNC.

pub(crate) mod device;
pub(crate) mod prompt;
pub(crate) mod setting;
pub(crate) mod setup;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use std::{io, mem, time::Duration};
use tokio_util::codec::{Decoder, Encoder};

pub(crate) const FEND: u8 = 0xC0;
pub(crate) const FESC: u8 = 0xDB;
const TFEND: u8 = 0xDC;
const TFESC: u8 = 0xDD;

/// The unit in which KISS counts time.
pub(crate) const TICK: Duration = Duration::from_millis(10);
/// The command that sets the time from keying up to the first frame.
pub(crate) const TX_DELAY: u8 = 1;
/// The command that sets the time from the last frame to unkeying.
pub(crate) const TX_TAIL: u8 = 4;
/// The command of ACKMODE: data that the TNC acknowledges once it has transmitted it.
const ACKNOWLEDGED_DATA: u8 = 12;
/// The command whose meaning depends on the TNC, and which some TNCs answer.
pub(crate) const SET_HARDWARE: u8 = 6;

/// Whether a frame that a TNC sends to its computer can have this first byte on the wire.
pub(crate) fn begins_frame_from_tnc(byte: u8) -> bool {
    byte == FESC || matches!(byte & 0x0F, 0 | SET_HARDWARE | ACKNOWLEDGED_DATA)
}

/// One KISS frame: a command for, or data from, one port of a TNC.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KissFrame {
    /// The port in the high four bits, the command in the low four.
    kind: u8,
    payload: Bytes,
}

impl KissFrame {
    /// A frame with any command. Only the low four bits of `port` and `command` count.
    pub fn new(port: u8, command: u8, payload: impl Into<Bytes>) -> Self {
        Self { kind: port << 4 | command & 0x0F, payload: payload.into() }
    }

    /// A data frame, which carries one AX.25 frame.
    pub fn data(port: u8, payload: impl Into<Bytes>) -> Self {
        Self::new(port, 0, payload)
    }

    /// The command that ends KISS mode, on every port.
    pub(crate) fn leave() -> Self {
        Self::new(15, 15, Bytes::new())
    }

    /// The TNC's port, 0 to 15.
    pub fn port(&self) -> u8 {
        self.kind >> 4
    }

    /// The command, 0 to 15; 0 is data.
    pub fn command(&self) -> u8 {
        self.kind & 0x0F
    }

    /// What follows the command byte, unescaped.
    pub fn payload(&self) -> &Bytes {
        &self.payload
    }

    pub(crate) fn is_data(&self) -> bool {
        self.command() == 0
    }

    /// Whether a TNC that is given this frame keys its transmitter.
    pub(crate) fn is_transmitted(&self) -> bool {
        self.is_data() || self.command() == ACKNOWLEDGED_DATA
    }

    /// The time that this frame sets, if it is that `command`.
    pub(crate) fn time_set_by(&self, command: u8) -> Option<Duration> {
        if self.command() != command {
            return None;
        }
        Some(TICK * u32::from(*self.payload.first()?))
    }

    pub(crate) fn to_wire(&self) -> Bytes {
        let mut wire = BytesMut::new();
        self.emit(&mut wire);
        wire.freeze()
    }

    pub(crate) fn emit(&self, wire: &mut BytesMut) {
        wire.reserve(self.payload.len() + 8);
        wire.put_u8(FEND);
        // Data for port 12 has the kind 0xC0, so the kind is escaped like the rest.
        for &byte in [self.kind].iter().chain(&self.payload) {
            match byte {
                FEND => wire.put_slice(&[FESC, TFEND]),
                FESC => wire.put_slice(&[FESC, TFESC]),
                _ => wire.put_u8(byte),
            }
        }
        wire.put_u8(FEND);
    }

    /// `None` for an escape that KISS does not define: the serial line damaged the frame.
    fn unescape(escaped: &[u8]) -> Option<Self> {
        let mut plain = Vec::with_capacity(escaped.len());
        let mut bytes = escaped.iter();
        while let Some(&byte) = bytes.next() {
            plain.push(match byte {
                FESC => match *bytes.next()? {
                    TFEND => FEND,
                    TFESC => FESC,
                    _ => return None,
                },
                _ => byte,
            });
        }
        let kind = *plain.first()?;
        Some(Self { kind, payload: Bytes::from(plain).slice(1..) })
    }
}

/// Cuts a byte stream into [`KissFrame`]s, and writes them.
///
/// Decoding never fails and holds a bounded amount of input: whatever precedes the first
/// delimiter is skipped, and damaged or oversized frames are dropped and counted.
///
/// ```
/// use bytes::BytesMut;
/// use kissferry::{KissCodec, KissFrame};
/// use tokio_util::codec::Decoder;
///
/// let mut wire = BytesMut::from(&b"cmd:\xc0\x00a\xdb\xdcb\xc0"[..]);
/// let frame = KissCodec::default().decode(&mut wire)?;
/// assert_eq!(frame, Some(KissFrame::data(0, &b"a\xc0b"[..])));
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug, Default)]
pub struct KissCodec {
    in_frame: bool,
    dropped: u64,
}

impl KissCodec {
    /// The longest payload that is read.
    pub const MAX_PAYLOAD: usize = 2047;

    /// How many frames were dropped since the last call.
    pub fn take_dropped(&mut self) -> u64 {
        mem::take(&mut self.dropped)
    }
}

impl Decoder for KissCodec {
    type Item = KissFrame;
    type Error = io::Error;

    fn decode(&mut self, wire: &mut BytesMut) -> io::Result<Option<KissFrame>> {
        while let Some(end) = memchr::memchr(FEND, wire) {
            let escaped = wire.split_to(end);
            wire.advance(1);
            if !mem::replace(&mut self.in_frame, true) || escaped.is_empty() {
                continue;
            }
            match KissFrame::unescape(&escaped) {
                Some(frame) if frame.is_data() && frame.payload.is_empty() => {}
                Some(frame) if frame.payload.len() <= Self::MAX_PAYLOAD => return Ok(Some(frame)),
                _ => self.dropped += 1,
            }
        }
        if self.in_frame && wire.len() > 2 * (Self::MAX_PAYLOAD + 1) {
            self.in_frame = false;
            self.dropped += 1;
        }
        if !self.in_frame {
            wire.clear();
        }
        Ok(None)
    }

    /// A stream may end in the middle of a frame, which is then lost like any other.
    fn decode_eof(&mut self, wire: &mut BytesMut) -> io::Result<Option<KissFrame>> {
        self.decode(wire)
    }
}

impl Encoder<KissFrame> for KissCodec {
    type Error = io::Error;

    fn encode(&mut self, frame: KissFrame, wire: &mut BytesMut) -> io::Result<()> {
        frame.emit(wire);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seeded;
    use proptest::{collection::vec, prelude::*};

    fn wire(frames: &[KissFrame]) -> BytesMut {
        let mut wire = BytesMut::new();
        frames.iter().for_each(|frame| frame.emit(&mut wire));
        wire
    }

    fn read<'a>(reads: impl IntoIterator<Item = &'a [u8]>) -> (Vec<KissFrame>, u64) {
        let (mut codec, mut held, mut frames) = (KissCodec::default(), BytesMut::new(), vec![]);
        for bytes in reads {
            held.extend_from_slice(bytes);
            while let Some(frame) = codec.decode(&mut held).unwrap() {
                frames.push(frame);
            }
            assert!(held.len() <= 4096, "input piles up");
        }
        (frames, codec.take_dropped())
    }

    fn data(payload: &[u8]) -> KissFrame {
        KissFrame::data(0, payload.to_vec())
    }

    #[test]
    fn escape_sequences_in_a_payload_survive() {
        let frames = vec![data(b"\xdb\xdc\xdb\xdd\xc0")];
        assert_eq!(&wire(&frames)[..], b"\xc0\x00\xdb\xdd\xdc\xdb\xdd\xdd\xdb\xdc\xc0");
        assert_eq!(read([&wire(&frames)[..]]), (frames, 0));
    }

    #[test]
    fn shared_and_repeated_delimiters_and_empty_frames_end_nothing() {
        let wire = b"\xc0\x00a\xc0\x00b\xc0\xc0\xc0\xc0\x00\xc0\x00c\xc0";
        assert_eq!(read([&wire[..]]), (vec![data(b"a"), data(b"b"), data(b"c")], 0));
    }

    #[test]
    fn a_stream_split_at_any_byte_gives_the_same_frames() {
        let frames = vec![data(b"one\xc0"), KissFrame::data(12, &b"\xdbtwo"[..]), data(b"three")];
        let wire = wire(&frames);
        for at in 0..=wire.len() {
            assert_eq!(read([&wire[..at], &wire[at..]]).0, frames);
        }
        assert_eq!(read(wire.chunks(1)).0, frames);
    }

    #[test]
    fn text_or_half_a_frame_before_the_first_delimiter_is_ignored() {
        for noise in [&b"cmd:"[..], b"INT KISS\r", b"\x00half a fra"] {
            assert_eq!(read([noise, b"\xc0\x00a\xc0"]), (vec![data(b"a")], 0));
        }
    }

    #[test]
    fn the_size_limit_is_exact_and_the_next_frame_is_read() {
        for fill in [b'x', FEND] {
            let sized = |size| data(&vec![fill; size]);
            let wire = wire(&[sized(2046), sized(2047), sized(2048), data(b"next")]);
            assert_eq!(read(wire.chunks(100)), (vec![sized(2046), sized(2047), data(b"next")], 1));
        }
    }

    #[test]
    fn megabytes_without_a_delimiter_are_one_dropped_frame() {
        let endless = std::iter::repeat_n(&[b'x'; 8192][..], 1000);
        let reads = [&b"\xc0"[..]].into_iter().chain(endless).chain([&b"\xc0\x00a\xc0"[..]]);
        assert_eq!(read(reads), (vec![data(b"a")], 1));
    }

    #[test]
    fn a_bad_escape_costs_only_its_frame() {
        let wire = b"\xc0\x00a\xdbz\xc0\x00b\xdb\xc0\x00c\xc0";
        assert_eq!(read([&wire[..]]), (vec![data(b"c")], 2));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn frames_round_trip_after_any_noise(
            noise in vec(any::<u8>(), 0..300),
            (port, command) in (0..16u8, 0..16u8),
            payload in vec(any::<u8>(), 1..600),
        ) {
            let frame = KissFrame::new(port, command, payload);
            let (frames, _) = read([&noise[..], &wire(std::slice::from_ref(&frame))]);
            prop_assert_eq!(frames.last(), Some(&frame));
        }
    }
}
