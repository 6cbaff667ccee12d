//! The socket interface of AGWPE, as Direwolf serves it. Numbers are little-endian.

pub(crate) mod monitor;
mod request;

pub(crate) use request::{Ends, Request};

use super::ax25::callsign::Callsign;
use bytes::{Buf, BufMut, Bytes, BytesMut};
use std::io;
use tokio_util::codec::{Decoder, Encoder};

const HEADER_LEN: usize = 36;
const CALLSIGN_LEN: usize = 10;
/// Far more than a client writes at once. The limit also keeps web pages out, since the text of an
/// HTTP request makes a length of many megabytes.
const MAX_DATA: usize = 64 * 1024;

/// One message, in either direction.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Message {
    pub port: u8,
    /// A letter.
    pub kind: u8,
    pub pid: u8,
    /// Callsigns as text, padded with NULs.
    pub from: [u8; CALLSIGN_LEN],
    pub to: [u8; CALLSIGN_LEN],
    pub data: Bytes,
}

impl Message {
    pub fn new(kind: u8, from: Callsign, to: Callsign, data: impl Into<Bytes>) -> Self {
        let [from, to] = [from, to].map(|callsign| {
            let text = callsign.to_string();
            let mut field = [0; CALLSIGN_LEN];
            field[..text.len()].copy_from_slice(text.as_bytes());
            field
        });
        Self { kind, from, to, data: data.into(), ..Self::default() }
    }

    /// The answer to a question, which repeats its header.
    pub fn answer(&self, data: impl Into<Bytes>) -> Self {
        Self { data: data.into(), ..self.clone() }
    }
}

pub(crate) struct AgwCodec;

impl Decoder for AgwCodec {
    type Item = Message;
    type Error = io::Error;

    fn decode(&mut self, input: &mut BytesMut) -> io::Result<Option<Message>> {
        let Some(&header) = input.first_chunk::<HEADER_LEN>() else { return Ok(None) };
        let [port, _, _, _, kind, _, pid, ..] = header;
        let mut rest = &header[8..];
        let mut from = [0; CALLSIGN_LEN];
        let mut to = [0; CALLSIGN_LEN];
        rest.copy_to_slice(&mut from);
        rest.copy_to_slice(&mut to);
        let len = rest.get_u32_le() as usize;
        if len > MAX_DATA {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "it does not speak AGWPE"));
        }
        Ok((input.len() >= HEADER_LEN + len).then(|| {
            let data = input.split_to(HEADER_LEN + len).freeze().slice(HEADER_LEN..);
            Message { port, kind, pid, from, to, data }
        }))
    }
}

impl Encoder<Message> for AgwCodec {
    type Error = io::Error;

    fn encode(
        &mut self,
        Message { port, kind, pid, from, to, data }: Message,
        wire: &mut BytesMut,
    ) -> io::Result<()> {
        wire.put_slice(&[port, 0, 0, 0, kind, 0, pid, 0]);
        wire.put_slice(&[from, to].concat());
        wire.put_u32_le(data.len() as u32);
        wire.put_u32_le(0);
        wire.put_slice(&data);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_read_once_it_is_whole_and_written_back() {
        let wire = b"\0\0\0\0D\0\xf0\0N0CALL-15\0W1AW\0\0\0\0\0\0\x02\0\0\0\0\0\0\0hi";
        let message =
            Message::new(b'D', "N0CALL-15".parse().unwrap(), "W1AW".parse().unwrap(), "hi");
        let (message, mut written) = (Message { pid: 0xf0, ..message }, BytesMut::new());
        assert_eq!(AgwCodec.decode(&mut wire[..37].into()).unwrap(), None);
        assert_eq!(AgwCodec.decode(&mut wire[..].into()).unwrap(), Some(message.clone()));
        AgwCodec.encode(message, &mut written).unwrap();
        assert_eq!(written, wire[..]);
    }

    #[test]
    fn a_browser_is_not_understood() {
        assert!(
            AgwCodec.decode(&mut "POST / HTTP/1.1\r\nHost: localhost:8000\r\n".into()).is_err()
        );
    }
}
