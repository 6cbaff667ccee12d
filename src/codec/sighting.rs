//! Any frame, as a monitor shows it.

use super::{
    aprs::{describe::describe, report::Report},
    ax25::{
        Envelope, Frame, NO_LAYER_3,
        control::{self, Control, Kind, Modulus},
    },
    files::packet::Packet,
    text::{Printable, hex},
};
use bytes::Bytes;

/// A frame, taken apart as far as it can be.
pub(crate) struct Sighting {
    pub envelope: Option<Envelope>,
    pub info: Bytes,
    /// That of an I or UI frame.
    pub pid: Option<u8>,
    /// What it means, if it is in a protocol that we know.
    pub decoded: Option<String>,
}

impl Sighting {
    pub fn new(bytes: &Bytes) -> Self {
        if let Ok(frame) = Frame::from_bytes(bytes.clone()) {
            let decoded = decode(&frame);
            return Self {
                envelope: Some(frame.envelope),
                info: frame.info,
                pid: Some(frame.pid),
                decoded,
            };
        }
        match Envelope::parse(bytes) {
            Ok((envelope, rest)) => {
                let described = control::describe(envelope.role, rest, Modulus::guess(rest));
                let info = bytes.slice_ref(described.as_ref().map_or(rest, |(_, data)| data));
                let decoded = described.map(|(head, data)| format!("{head}{}", Printable(data)));
                let pid = match Control::parse(rest, Modulus::guess(rest)) {
                    Some((Control { kind: Kind::I { .. }, .. }, [pid, ..])) => Some(*pid),
                    _ => None,
                };
                Self { envelope: Some(envelope), info, pid, decoded }
            }
            Err(error) => Self {
                envelope: None,
                info: bytes.clone(),
                pid: None,
                decoded: Some(format!("[{error}] {}", hex(bytes))),
            },
        }
    }

    /// The values of an APRS packet, if that is what it has been taken for.
    pub fn report(&self) -> Option<Report> {
        let report = Report::decode(self.envelope.as_ref()?.destination.base(), &self.info)?;
        (self.decoded == Some(report.to_string())).then_some(report)
    }

    pub fn line(&self) -> String {
        let text = self.decoded.clone().unwrap_or_else(|| Printable(&self.info).to_string());
        self.envelope.as_ref().map_or_else(|| text.clone(), |envelope| format!("{envelope}:{text}"))
    }
}

/// What a UI frame means, by the first protocol that knows it.
fn decode(frame: &Frame) -> Option<String> {
    if frame.pid != NO_LAYER_3 {
        return None;
    }
    unpacked(frame)
        .or_else(|| {
            Packet::decode(&frame.envelope, &frame.info).map(|(packet, _)| packet.to_string())
        })
        .or_else(|| describe(frame.envelope.destination.base(), &frame.info))
}

fn unpacked(frame: &Frame) -> Option<String> {
    frame.is_compressed().then(|| match frame.decompress() {
        Ok(plain) => format!("[brotli] {}", Printable(&plain.info)),
        Err(error) => format!("[{error}] {}", Printable(&frame.info)),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(info: &'static str) -> String {
        let mut envelope = Envelope::new("N0CALL".parse().unwrap(), "W1AW-7".parse().unwrap());
        envelope.via = "RELAY*,WIDE2-1".parse().unwrap();
        Sighting::new(&Frame::new(envelope, info).to_bytes()).line()
    }

    #[test]
    fn connected_mode_is_decoded() {
        for (body, shown) in [
            ("7f", "<SABME C P>"),
            ("b4 f0 68690d", "<I C P S2 R5>hi<0x0d>"),
            ("50 06 f0 6869", "<I C S40 R3>hi"),
            ("41", "<RR C R2>"),
            ("0d 09 0c 12", "<SREJ C P R4> 6 9"),
            ("bf 8280 0007 0602 0800 0801 20", "<XID C P> paclen 256 window 32"),
            ("ff", "<0xff>"),
        ] {
            let frame = crate::codec::unhex(&format!("ae6282ae4040e0 9c608682989861 {body}"));
            assert_eq!(Sighting::new(&frame.into()).line(), format!("N0CALL>W1AW:{shown}"));
        }
    }

    #[test]
    fn our_packets_are_decoded_and_other_text_is_made_safe() {
        assert_eq!(line("Ab:ACK:0001-000A"), "N0CALL>W1AW-7,RELAY*,WIDE2-1:[classic Ab] ack to 10");
        assert_eq!(line("hi\x1b[2J\r"), "N0CALL>W1AW-7,RELAY*,WIDE2-1:hi<0x1b>[2J<0x0d>");
        assert_eq!(Sighting::new(&Bytes::from("ab")).line(), "[the frame is cut short] 6162");
    }
}
