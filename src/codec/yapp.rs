//! The packets of YAPP, with the checksum, date and resume extensions.

use bytes::{Buf, Bytes, BytesMut};
use jiff::civil::DateTime;

const SOH: u8 = 0x01;
const STX: u8 = 0x02;
const ETX: u8 = 0x03;
const EOT: u8 = 0x04;
const ENQ: u8 = 0x05;
const ACK: u8 = 0x06;
const DLE: u8 = 0x10;
const NAK: u8 = 0x15;
const CAN: u8 = 0x18;

/// What a sender starts with.
pub(crate) const SEND_INIT: [u8; 2] = [ENQ, 1];
/// The most data in a packet of ours. YAPP writes 256 as 0, which LinBPQ does not understand.
pub(crate) const MAX_DATA: usize = 255;
/// What a data packet adds: its type, its length and perhaps a checksum.
pub(crate) const DATA_OVERHEAD: usize = 3;
/// What is left of a header's 255 bytes beside the longest size, a date and three NULs.
pub(crate) const MAX_NAME: usize = 255 - 20 - 8 - 3;
const DOS_EPOCH: i16 = 1980;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub name: String,
    pub size: u64,
    /// By the sender's clock. A sender that gives it also knows checksums.
    pub modified: Option<DosTime>,
}

/// A date and a time, packed as in MS-DOS.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DosTime(pub u32);

impl DosTime {
    /// A year that does not fit becomes the nearest that does.
    pub fn new(time: DateTime) -> Self {
        let fields = [
            ((time.year() - DOS_EPOCH).clamp(0, 127) as i8, 25),
            (time.month(), 21),
            (time.day(), 16),
            (time.hour(), 11),
            (time.minute(), 5),
            (time.second() / 2, 0),
        ];
        Self(fields.into_iter().map(|(value, shift)| (value as u32) << shift).sum())
    }

    pub fn to_datetime(self) -> Option<DateTime> {
        let field = |shift: u32, bits: u32| ((self.0 >> shift) & ((1 << bits) - 1)) as i8;
        let year = DOS_EPOCH + i16::from(field(25, 7));
        DateTime::new(
            year,
            field(21, 4),
            field(16, 5),
            field(11, 5),
            field(5, 6),
            field(0, 5) * 2,
            0,
        )
        .ok()
    }
}

/// The letters are the specification's names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Packet {
    /// SI
    SendInit,
    /// RR
    Ready,
    /// HD
    Header(Header),
    /// RF, or with checksums RT.
    Accept { checksums: bool },
    /// RE
    Resume { from: u64, checksums: bool },
    /// NR, with its reason.
    Refuse(Bytes),
    /// DT
    Data { data: Bytes, has_checksum: bool },
    /// EF
    EndOfFile,
    /// AF
    FileTaken,
    /// ET
    EndOfTransfer,
    /// AT
    TransferEnded,
    /// CN, with its reason.
    Cancel(Bytes),
    /// CA
    Cancelled,
    /// TX, or bytes that start no packet, such as a BBS's prompt.
    Text(Bytes),
}

/// Why some bytes that start like a packet are none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Malformed {
    #[error("a packet has a wrong checksum")]
    Checksum,
    #[error("the file's header has no name and size")]
    Header,
}

impl Packet {
    /// Takes a packet off the front, if one is whole. `checksums` says whether data has them.
    pub fn take(input: &mut BytesMut, checksums: bool) -> Option<Result<Self, Malformed>> {
        let starts_packet = |byte: &u8| matches!(*byte, SOH..=ACK | DLE | NAK | CAN);
        let text_len = input.iter().position(starts_packet).unwrap_or(input.len());
        if text_len > 0 {
            return Some(Ok(Self::Text(input.split_to(text_len).freeze())));
        }
        let &[kind, second] = input.first_chunk()?;
        let len = match kind {
            STX => (if second == 0 { 256 } else { second.into() }) + usize::from(checksums),
            SOH | DLE | NAK | CAN => second.into(),
            _ => 0,
        };
        input.get(..2 + len)?;
        input.advance(2);
        let body = input.split_to(len).freeze();
        Some(Ok(match (kind, second) {
            (ENQ, 1) => Self::SendInit,
            (ACK, 1) => Self::Ready,
            (ACK, 2) => Self::Accept { checksums: false },
            (ACK, 3) => Self::FileTaken,
            (ACK, 4) => Self::TransferEnded,
            (ACK, 5) => Self::Cancelled,
            (ACK, 6) => Self::Accept { checksums: true },
            (ETX, 1) => Self::EndOfFile,
            (EOT, 1) => Self::EndOfTransfer,
            (SOH, _) => return Some(header(&body).map(Self::Header).ok_or(Malformed::Header)),
            (STX, _) => return Some(data(body, checksums)),
            (NAK, _) => resume(&body).unwrap_or(Self::Refuse(body)),
            (CAN, _) => Self::Cancel(body),
            (DLE, _) => Self::Text(body),
            _ => Self::Text(vec![kind, second].into()),
        }))
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let counted = |kind: u8, body: &[u8]| {
            let body = &body[..body.len().min(u8::MAX.into())];
            [&[kind, body.len() as u8], body].concat()
        };
        match self {
            Self::SendInit => SEND_INIT.into(),
            Self::Ready => vec![ACK, 1],
            Self::Accept { checksums } => vec![ACK, if *checksums { 6 } else { 2 }],
            Self::FileTaken => vec![ACK, 3],
            Self::TransferEnded => vec![ACK, 4],
            Self::Cancelled => vec![ACK, 5],
            Self::EndOfFile => vec![ETX, 1],
            Self::EndOfTransfer => vec![EOT, 1],
            Self::Header(Header { name, size, modified }) => {
                let date =
                    modified.map(|DosTime(time)| format!("{time:08X}\0")).unwrap_or_default();
                counted(SOH, format!("{name}\0{size}\0{date}").as_bytes())
            }
            Self::Resume { from, checksums } => counted(
                NAK,
                format!("R\0{from}\0{}", if *checksums { "C\0" } else { "" }).as_bytes(),
            ),
            Self::Data { data, has_checksum } => {
                let sum = has_checksum.then(|| checksum(data));
                [&[STX, data.len() as u8], &data[..], sum.as_slice()].concat()
            }
            Self::Refuse(reason) => counted(NAK, reason),
            Self::Cancel(reason) => counted(CAN, reason),
            Self::Text(text) => counted(DLE, text),
        }
    }
}

fn checksum(data: &[u8]) -> u8 {
    data.iter().fold(0, |sum, &byte| sum.wrapping_add(byte))
}

fn data(mut data: Bytes, has_checksum: bool) -> Result<Packet, Malformed> {
    if has_checksum && data.split_off(data.len() - 1)[0] != checksum(&data) {
        return Err(Malformed::Checksum);
    }
    Ok(Packet::Data { data, has_checksum })
}

fn fields(body: &[u8]) -> impl Iterator<Item = &[u8]> {
    body.split(|&byte| byte == 0)
}

fn number(field: &[u8]) -> Option<u64> {
    str::from_utf8(field).ok()?.trim().parse().ok()
}

fn header(body: &[u8]) -> Option<Header> {
    let mut fields = fields(body);
    let name = String::from_utf8_lossy(fields.next()?).into_owned();
    let size = number(fields.next()?)?;
    let date =
        fields.next().and_then(|field| str::from_utf8(field).ok()).filter(|date| date.len() == 8);
    let modified = date.and_then(|date| u32::from_str_radix(date, 16).ok()).map(DosTime);
    Some(Header { name, size, modified })
}

fn resume(body: &[u8]) -> Option<Packet> {
    let mut fields = fields(body.strip_prefix(b"R\0")?);
    Some(Packet::Resume { from: number(fields.next()?)?, checksums: fields.next() == Some(b"C") })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_are_read_once_they_are_whole_and_written_back() {
        let time = jiff::civil::date(2026, 12, 24).at(16, 30, 58, 0);
        let modified = Some(DosTime::new(time));
        for (wire, packet) in [
            (
                &b"\x01\x13a.txt\x00300\x005D9883DD\0"[..],
                Packet::Header(Header { name: "a.txt".into(), size: 300, modified }),
            ),
            (
                b"\x01\x04a\x000\0",
                Packet::Header(Header { name: "a".into(), size: 0, modified: None }),
            ),
            (b"\x15\x08R\x00512\0C\0", Packet::Resume { from: 512, checksums: true }),
            (b"\x15\x04Rude", Packet::Refuse("Rude".into())),
            (
                b"\x02\x02\xff\x03\x02",
                Packet::Data { data: vec![255, 3].into(), has_checksum: true },
            ),
            (b"\x18\x00", Packet::Cancel(Bytes::new())),
        ] {
            assert_eq!(Packet::take(&mut wire[..wire.len() - 1].into(), true), None);
            assert_eq!(
                (packet.to_bytes(), Packet::take(&mut wire.into(), true)),
                (wire.into(), Some(Ok(packet)))
            );
        }
        assert_eq!(DosTime::new(time).to_datetime(), Some(time));
    }

    #[test]
    fn a_length_of_zero_is_256_and_a_wrong_sum_is_noticed() {
        let mut wire = BytesMut::from(&[&[STX, 0], &[1; 256][..], b"\x01>"].concat()[..]);
        assert_eq!(Packet::take(&mut wire, true), Some(Err(Malformed::Checksum)));
        assert_eq!(Packet::take(&mut wire, true), Some(Ok(Packet::Text(">".into()))));
    }
}
