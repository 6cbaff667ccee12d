//! The packets of the classic protocol, as `docs/classic-protocol.md` specifies them.

use super::{file_id::FileId, proof::Proof};
use crate::codec::text::{Printable, hex};
use bytes::Bytes;
use std::{fmt, str::FromStr};

/// The number of the header; data packets follow it.
pub(crate) const HEADER_SEQ: u16 = 1;
/// The name in a header that only draws an answer from an older receiver. Any other ignores it.
pub(crate) const PROBE_NAME: &str = ".kissferry-ping";
/// What precedes the chunk in a data packet: `ID:SSSSBBBB:`.
pub(crate) const DATA_PREFIX_LEN: usize = 12;
/// The original receiver takes a packet for an acknowledgement if [`ACK_MARK`] lies within
/// this many bytes of its start.
pub(crate) const ACK_SNIFF_LEN: usize = 50;
pub(crate) const ACK_MARK: &str = "ACK:";
/// Why a receiver ends a transfer whose frames are too long for something on the path.
pub(crate) const CUT_SHORT: &str = "the frames arrive cut short";

/// What follows a packet's ID.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Body {
    Header(Header),
    Data {
        seq: u16,
        burst_end: u16,
        chunk: Bytes,
    },
    /// Every packet up to this number has arrived.
    Ack(u16),
    Farewell,
    Command(String),
    /// The answer to a challenge. The Go suite has neither.
    Proof(Proof),
    Response {
        success: bool,
        message: String,
    },
}

/// The packet that opens a transfer.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Header {
    pub timeout_seconds: u32,
    pub timeout_retries: u32,
    /// Holds no `|`.
    pub name: String,
    pub size: u64,
    /// The size after compression.
    pub packed_size: u64,
    pub md5: [u8; 16],
    pub base64: bool,
    pub compressed: bool,
    /// The number of the last packet, which is also their count.
    pub last_seq: u16,
    /// An eleventh field, which classic receivers ignore.
    pub extension: Option<String>,
}

pub(crate) fn parse(info: &Bytes) -> Option<(FileId, Body)> {
    let [a, b, b':', rest @ ..] = &info[..] else { return None };
    let id = FileId::parse([*a, *b])?;
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    let (kind, rest) = rest.split_at_checked(memchr::memchr(b':', rest)?)?;
    let body = match (kind, rest.get(1..)?) {
        (b"ACK", b"FIN-ACK") => Body::Farewell,
        (b"ACK", b"0001") => Body::Ack(HEADER_SEQ),
        (b"ACK", range) => Body::Ack(number(range.strip_prefix(b"0001-")?).filter(|&seq| seq > 0)?),
        (b"SIG", proof) => Body::Proof(Proof::parse(proof)?),
        (b"CMD", line) => Body::Command(text(line)),
        (b"RSP", [status @ (b'0' | b'1'), b':', message @ ..]) => {
            Body::Response { success: *status == b'1', message: text(message) }
        }
        (_, fields) if kind.starts_with(b"00010001/") => {
            Body::Header(Header::parse(&text(fields))?)
        }
        (_, chunk) => {
            let (seq, burst_end) = kind.split_at_checked(4)?;
            let seq = number(seq).filter(|&seq| seq > HEADER_SEQ)?;
            Body::Data { seq, burst_end: number(burst_end)?, chunk: info.slice_ref(chunk) }
        }
    };
    Some((id, body))
}

pub(crate) fn emit(id: FileId, body: &Body) -> Bytes {
    match body {
        Body::Header(header) => header.emit(id).into(),
        Body::Data { seq, burst_end, chunk } => {
            [format!("{id}:{seq:04X}{burst_end:04X}:").as_bytes(), chunk].concat().into()
        }
        Body::Ack(HEADER_SEQ) => format!("{id}:ACK:0001").into(),
        Body::Ack(seq) => format!("{id}:ACK:0001-{seq:04X}").into(),
        Body::Proof(proof) => [format!("{id}:SIG:").into_bytes(), proof.emit()].concat().into(),
        Body::Farewell => format!("{id}:ACK:FIN-ACK").into(),
        Body::Command(line) => format!("{id}:CMD:{line}").into(),
        Body::Response { success, message } => {
            format!("{id}:RSP:{}:{message}", u8::from(*success)).into()
        }
    }
}

/// Exactly four hexadecimal digits.
fn number(digits: &[u8]) -> Option<u16> {
    let digits: &[u8; 4] = digits.try_into().ok()?;
    digits.iter().try_fold(0, |sum, &digit| Some(sum << 4 | char::from(digit).to_digit(16)? as u16))
}

impl Header {
    fn parse(text: &str) -> Option<Self> {
        fn decimal<T: FromStr>(field: &str) -> Option<T> {
            field.parse().ok()
        }
        let flag = |field| decimal::<u8>(field).filter(|&flag| flag <= 1).map(|flag| flag == 1);
        let fields: Vec<&str> = text.split('|').collect();
        let ([timeout, retries, name, size, packed, md5, _id, base64, compressed, count], further) =
            fields.split_first_chunk()?;
        let md5 = Some(md5).filter(|md5| md5.len() == 32)?;
        Some(Self {
            timeout_seconds: decimal(timeout)?,
            timeout_retries: decimal(retries)?,
            name: (*name).to_owned(),
            size: decimal(size)?,
            packed_size: decimal(packed)?,
            md5: u128::from_str_radix(md5, 16).ok()?.to_be_bytes(),
            base64: flag(base64)?,
            compressed: flag(compressed)?,
            last_seq: decimal(count).filter(|&count| count >= HEADER_SEQ)?,
            extension: further.first().map(|&field| field.to_owned()),
        })
    }

    fn emit(&self, id: FileId) -> String {
        let Self { timeout_seconds, timeout_retries, name, size, packed_size, last_seq, .. } = self;
        let prefix = format!("{id}:00010001/{:04X}:", last_seq - HEADER_SEQ);
        let head = format!("{timeout_seconds}|{timeout_retries}|{name}");
        // Leading zeros push a name such as `TRACK:1` past where it would be misread.
        let zeros =
            head.find(ACK_MARK).map_or(0, |at| ACK_SNIFF_LEN.saturating_sub(prefix.len() + at));
        format!(
            "{prefix}{}{head}|{size}|{packed_size}|{}|{id}|{}|{}|{last_seq}{}",
            "0".repeat(zeros),
            hex(&self.md5),
            u8::from(self.base64),
            u8::from(self.compressed),
            self.extension.as_ref().map(|field| format!("|{field}")).unwrap_or_default(),
        )
    }
}

impl fmt::Display for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Header(Header { name, size, last_seq, .. }) => {
                write!(f, "header \"{}\", {size} bytes, {last_seq} packets", Printable(name))
            }
            Self::Data { seq, burst_end, chunk } => {
                write!(f, "data {seq}, burst to {burst_end}, {} bytes", chunk.len())
            }
            Self::Ack(seq) => write!(f, "ack to {seq}"),
            Self::Proof(_) => f.write_str("signature"),
            Self::Farewell => f.write_str("farewell"),
            Self::Command(line) => write!(f, "command {}", Printable(line)),
            Self::Response { success: true, message } => {
                write!(f, "success {}", Printable(message))
            }
            Self::Response { success: false, message } => {
                write!(f, "failure {}", Printable(message))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seeded;
    use proptest::{collection::vec, prelude::*};

    const HEADER: &str =
        "Ab:00010001/0001:2|5|f.txt|19|19|1d5663c09c5879ce62d04ae5f6aaedf4|Ab|0|0|2";

    fn body(info: &str) -> Option<Body> {
        parse(&Bytes::copy_from_slice(info.as_bytes())).map(|(_, body)| body)
    }

    fn header(info: &str) -> Header {
        let Some(Body::Header(header)) = body(info) else { panic!("{info} is no header") };
        header
    }

    #[test]
    fn captured_packets_are_written_back_byte_for_byte() {
        for captured in [
            HEADER,
            "Ab:ACK:0001",
            "Ab:00020002:hello packet radio\n",
            "Ab:ACK:0001-0002",
            "Ab:ACK:FIN-ACK",
            "Ab:00010001/0001:2|5|f.txt|19|31|1d5663c09c5879ce62d04ae5f6aaedf4|Ab|1|1|2",
            "Ab:CMD:GET a:b.txt",
            "Ab:RSP:0:CANNOT FIND/READ FILE",
        ] {
            assert_eq!(emit("Ab".parse().unwrap(), &body(captured).unwrap()), captured);
        }
    }

    #[test]
    fn data_that_mentions_an_acknowledgement_is_data() {
        let chunk = Bytes::from("RACK: 12 units");
        assert_eq!(
            body("Ab:0002000A:RACK: 12 units"),
            Some(Body::Data { seq: 2, burst_end: 10, chunk })
        );
    }

    #[test]
    fn a_name_that_mentions_an_acknowledgement_is_moved_out_of_harms_way() {
        let sent = Header { name: "TRACK:1.gpx".into(), ..header(HEADER) };
        let info = sent.emit("Ab".parse().unwrap());
        assert!(!info[..ACK_SNIFF_LEN].contains(ACK_MARK));
        assert_eq!(header(&info), sent);
    }

    #[test]
    fn further_header_fields_are_tolerated() {
        assert_eq!(header(&format!("{HEADER}|new|newer")).extension.as_deref(), Some("new"));
    }

    #[test]
    fn other_traffic_is_not_a_packet() {
        for info in
            ["", "Ab:", "Ab:ACK:", "Ab:00000000:x", "Ab:+0020002:x", ":N0CALL   :hi", &HEADER[..70]]
        {
            assert_eq!(body(info), None, "{info}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn packets_round_trip_and_damage_never_panics(
            name in "[^|]{0,40}",
            (size, md5, seq) in (any::<u64>(), any::<[u8; 16]>(), 2..=u16::MAX),
            chunk in vec(any::<u8>(), 0..256),
            (at, byte) in any::<(prop::sample::Index, u8)>(),
        ) {
            let id = FileId::nth(usize::from(seq));
            for body in [
                Body::Header(Header { name: name.clone(), size, md5, last_seq: seq, ..header(HEADER) }),
                Body::Data { seq, burst_end: !seq, chunk: chunk.into() },
                Body::Ack(seq),
                Body::Command(name),
            ] {
                let mut info = emit(id, &body).to_vec();
                prop_assert_eq!(parse(&info.clone().into()), Some((id, body)));
                *at.get_mut(&mut info) = byte;
                parse(&info.into());
            }
        }
    }
}
