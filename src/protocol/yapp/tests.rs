//! Each side against the other station's literal bytes.

use super::*;
use crate::codec::yapp::{DosTime, Header};
use bytes::BytesMut;

const FILE: &[u8] = b"hello";

fn packet(wire: &[u8], checksums: bool) -> Packet {
    Packet::take(&mut BytesMut::from(wire), checksums).unwrap().unwrap()
}

fn sender() -> Sender {
    Sender::new(Header { name: "a".into(), size: 5, modified: Some(DosTime(0x5D98_83DD)) })
}

/// All that the sender says to `answer`, in packets of up to three bytes.
fn reply(sender: &mut Sender, answer: &[u8]) -> Result<Vec<u8>, Fault> {
    sender.handle(packet(answer, false))?;
    let outputs = std::iter::from_fn(|| sender.poll_transmit(3));
    let wire = outputs.flat_map(|output| match output {
        Output::Packet(packet) => packet.to_bytes(),
        Output::Data { part, has_checksum } => {
            Packet::Data { data: FILE[part.start as usize..part.end as usize].into(), has_checksum }
                .to_bytes()
        }
    });
    Ok(wire.collect())
}

#[test]
fn an_upload_goes_plain_with_checksums_or_resumed_as_the_receiver_asks() {
    for (answer, data) in [
        (&b"\x06\x02"[..], &b"\x02\x03hel\x02\x02lo\x03\x01"[..]),
        (b"\x06\x06", b"\x02\x03hel\x39\x02\x02lo\xdb\x03\x01"),
        (b"\x15\x04R\x003\0", b"\x02\x02lo\x03\x01"),
        (b"\x15\x06R\x005\0C\0", b"\x03\x01"),
    ] {
        let mut sender = sender();
        assert_eq!(reply(&mut sender, b"de W1AW>\r").unwrap(), b"\x05\x01");
        assert_eq!(reply(&mut sender, b"\x06\x01").unwrap(), b"\x01\x0da\x005\x005D9883DD\0");
        assert_eq!(reply(&mut sender, answer).unwrap(), data);
        assert!(!sender.is_delivered());
        assert_eq!(reply(&mut sender, b"\x06\x03").unwrap(), b"\x04\x01");
        assert!(reply(&mut sender, b"\x06\x04").unwrap().is_empty() && sender.has_ended());
    }
}

#[test]
fn an_upload_ends_at_a_refusal_or_an_answer_that_makes_no_sense() {
    for (answer, fault) in [
        (
            &b"\x15\x1bYAPP File a already exists\r"[..],
            "the other station refused it: YAPP File a already exists",
        ),
        (b"\x18\x00", "the other station cancelled it"),
        (b"\x18\x02\r\0", "the other station cancelled it"),
        (b"\x15\x06Full\0\xff", "the other station refused it: Full"),
        (b"\x15\x04R\x006\0", "the other station does not keep to YAPP"),
        (b"\x06\x03", "the other station does not keep to YAPP"),
    ] {
        let mut sender = sender();
        reply(&mut sender, b"\x06\x01").unwrap();
        assert_eq!(reply(&mut sender, answer).unwrap_err().to_string(), fault);
        assert!(!sender.is_delivered());
    }
}

/// A receiver that has had a header as LinBPQ writes it, with no date.
fn receiving(from: u64) -> (Receiver, Vec<u8>) {
    let mut receiver = Receiver::default();
    assert_eq!(receiver.handle(packet(b"\x05\x01", false)), Ok(Demand::Answer(Packet::Ready)));
    let Ok(Demand::Decide(header)) = receiver.handle(packet(b"\x01\x04a\x005\0", false)) else {
        panic!()
    };
    let answer = receiver.accept(&header, from).to_bytes();
    (receiver, answer)
}

#[test]
fn a_download_is_saved_only_at_its_stated_size() {
    assert_eq!(receiving(3).1, b"\x15\x04R\x003\0");
    for (packets, last) in [
        (&[&b"\x02\x05hello"[..], b"\x03\x01"][..], Ok(Demand::Save)),
        (&[b"\x02\x05hello", b"\x03\x01", b"\x04\x01"], Ok(Demand::End)),
        (&[b"\x02\x04hell", b"\x03\x01"], Err(Fault::WrongSize)),
        (&[b"\x02\x06hello!"], Err(Fault::WrongSize)),
        (&[b"\x02\x02he", b"Returned to node\r"], Err(Fault::OutOfTurn)),
    ] {
        let (mut receiver, answer) = receiving(0);
        assert_eq!(answer, b"\x06\x02");
        let demands: Vec<_> =
            packets.iter().map(|wire| receiver.handle(packet(wire, false))).collect();
        assert_eq!(demands.last(), Some(&last));
    }
}
