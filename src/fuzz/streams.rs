//! What comes over a connection or a socket: YAPP, and the messages of AGW clients.

use super::{assert_printable, input::Input};
use crate::{
    codec::{
        agw::{
            AgwCodec, Request,
            monitor::{self, Source},
        },
        yapp::{Header, Packet},
    },
    protocol::yapp::{Demand, Output, Receiver, Sender},
};
use bytes::BytesMut;
use tokio_util::codec::{Decoder, Encoder};

const TO_RECEIVER: &[&[u8]] = &[
    b"\x05\x01\x01\x04a\x005\0\x02\x05hello\x03\x01\x04\x01",
    b"\x05\x01\x01\x0da\x002\x005D9883DD\0\x02\x02lo\xdb\x03\x01\x18\x02no",
];
const TO_SENDER: &[&[u8]] =
    &[b">\r\x06\x01\x06\x06\x06\x03\x06\x04", b"\x06\x01\x15\x06R\x003\0C\0\x06\x03"];
const AGW: &[&[u8]] = &[
    b"\0\0\0\0V\0\xf0\0N0CALL\0\0\0\0CQ\0\0\0\0\0\0\0\0\x0d\0\0\0\0\0\0\0\x01RELAY\0\0\0\0\0hi",
    b"\0\0\0\0K\0\0\0N0CALL\0\0\0\0CQ\0\0\0\0\0\0\0\0\x12\0\0\0\0\0\0\0\0\x86\xa2@@@@\xe0\x82@@@@@a\x03\xf0x",
];

/// YAPP in both directions, and the AGW port.
pub fn streams(bytes: &[u8]) {
    let mut input = Input(bytes);
    let step = usize::from(input.byte()) + 1;
    match input.byte() % 3 {
        0 => download(&input.variant(TO_RECEIVER), step),
        1 => upload(&input.variant(TO_SENDER), step),
        _ => agw(&input.variant(AGW)),
    }
}

/// A file is saved only at the size of its header, however the bytes are cut.
fn download(wire: &[u8], step: usize) {
    let (mut receiver, mut input, mut left) = (Receiver::default(), BytesMut::new(), 0);
    for chunk in wire.chunks(step) {
        input.extend_from_slice(chunk);
        while let Some(Ok(packet)) = Packet::take(&mut input, receiver.expects_checksums()) {
            match receiver.handle(packet) {
                Ok(Demand::Decide(header)) => {
                    header.modified.map(|time| time.to_datetime());
                    left = header.size;
                    receiver.accept(&header, 0);
                }
                Ok(Demand::Append(data)) => left -= data.len() as u64,
                Ok(Demand::Save) => assert_eq!(left, 0),
                Ok(_) => {}
                Err(fault) => return assert_printable(fault),
            }
        }
    }
}

/// A file counts as delivered only after its end has been sent, and nothing beyond it is read.
fn upload(wire: &[u8], data_len: usize) {
    const SIZE: u64 = 600;
    let mut sender = Sender::new(Header { name: "a".into(), size: SIZE, modified: None });
    let (mut input, mut has_sent_end) = (BytesMut::from(wire), false);
    while let Some(Ok(packet)) = Packet::take(&mut input, false) {
        while let Some(output) = sender.poll_transmit(data_len) {
            has_sent_end |= output == Output::Packet(Packet::EndOfFile);
            assert!(
                !matches!(output, Output::Data { part, .. } if part.is_empty() || part.end > SIZE)
            );
        }
        if let Err(fault) = sender.handle(packet) {
            return assert_printable(fault);
        }
        assert!(has_sent_end || !sender.is_delivered());
    }
}

/// Messages read back as written, and whatever is transmitted can be monitored raw.
fn agw(wire: &[u8]) {
    let mut input = BytesMut::from(wire);
    while let Ok(Some(message)) = AgwCodec.decode(&mut input) {
        let mut written = BytesMut::new();
        AgwCodec.encode(message.clone(), &mut written).expect("memory takes it");
        assert_eq!(
            AgwCodec.decode(&mut written).expect("our own message").as_ref(),
            Some(&message)
        );
        match message.request() {
            Ok(Request::Transmit(frame)) => {
                monitor::monitored(&frame, Source::Ours, jiff::civil::Time::MIN);
                assert!(monitor::raw(&frame).is_some());
            }
            Ok(_) => {}
            Err(error) => assert_printable(error),
        }
    }
}
