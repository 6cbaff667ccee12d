//! The parsers of what arrives from a TNC.

use super::{assert_printable, callsign, input::Input};
use crate::codec::{
    aprs,
    ax25::{
        Envelope, Frame,
        control::{self, Control, Modulus},
        marks,
        xid::Parameters,
    },
    files::{framing::Framing, packet::Packet, proof::Challenge},
    kiss::{KissCodec, KissFrame, prompt::PromptWatch},
};
use bytes::{Bytes, BytesMut};
use tokio_util::codec::Decoder;

const PACKETS: &[&[u8]] = &[
    b"Ab:00010001/0002:10|5|a.txt|300|250|0123456789abcdef0123456789abcdef|Ab|0|1|3|K1AAEA",
    b"Ab:00020003:data",
    b"Ab:ACK:0001-0003",
    b"Ab:ACK:FIN-ACK",
    b"Ab:CMD:GET a.txt",
    b"Ab:RSP:1:GET OK",
    b"Ab:RSP:0:SIGNATURE REQUIRED 0123456789abcdefghij",
    b"Ab:SIG:0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef",
    b"\xe0Ab\x01\x00\x04\x200123456789abcdef\x00\x01\x02\x10crc!a.txt",
    b"\xe2Ab\x00\x01\x00",
    b"\xe4Ab\x00\x01\x00\x00\x00\x05symbols",
    b"\x80\x02\x00\x01symbols",
    b"\xf1\x00\x01\x1a\x90\x04\x00\x10",
    b"\xe5\x25\xd0\x0f",
    b"\xbe\x01\x0c\xedshare",
    b"\xbf\x00\x6b",
    b"\xef\x81\x4b\x1c\x02\x12\x34\x23\x45\x52\x34",
    b"\xee\x02\x80\x02\x00\x01symbols",
];

/// KISS, AX.25, XID, classic and fast packets, and compressed payloads.
pub fn frames(bytes: &[u8]) {
    let mut input = Input(bytes);
    let envelope = Envelope::new(callsign("N0CALL"), callsign("APRS"));
    match input.byte() % 6 {
        0 => kiss(input.number().into(), &input.variant(&[b"\xc0\x00a\xdb\xdc\xdb\xdd\xc0"])),
        1 => {
            let relayed = Envelope { via: "WIDE1-1*,W1AW".parse().expect("a path"), ..envelope };
            ax25(&input.variant(&[Frame::new(relayed, "{\"a\":1}").to_bytes()]));
        }
        2 => {
            xid(&input
                .variant(&[b"\x82\x80\x00\x0c\x03\x03\x86\xa8\x22\x06\x02\x08\x00\x08\x01\x20"]))
        }
        3 => payload(envelope, input.0),
        _ => packet(input.variant(PACKETS).into()),
    }
}

/// The frames do not depend on how the stream is cut into reads, and the buffer stays small.
fn kiss(read_len: usize, stream: &[u8]) {
    let decode = |stream: &[u8], read_len: usize| {
        let (mut codec, mut buffer, mut frames) = (KissCodec::default(), BytesMut::new(), vec![]);
        for read in stream.chunks(read_len.max(1)) {
            buffer.extend_from_slice(read);
            frames.extend(std::iter::from_fn(|| codec.decode(&mut buffer).expect("never fails")));
            assert!(buffer.len() <= 2 * (KissCodec::MAX_PAYLOAD + 1));
        }
        frames
    };
    let (mut watch, now) = (PromptWatch::default(), std::time::Instant::now());
    watch.start();
    stream.chunks(read_len.max(1)).for_each(|read| watch.note_input(read, now));
    watch
        .heard(now + std::time::Duration::from_secs(60))
        .inspect(|(_, text)| assert_printable(text));
    let frames = decode(stream, stream.len());
    assert_eq!(decode(stream, read_len), frames);
    let again: Vec<u8> = frames.iter().flat_map(KissFrame::to_wire).collect();
    assert_eq!(decode(&again, again.len()), frames);
}

fn ax25(wire: &[u8]) {
    let past_bridge = marks::past_bridge(wire);
    let Ok((envelope, body)) = Envelope::parse(wire) else { return };
    if let Some(copy) = past_bridge {
        assert_eq!(Envelope::parse(&copy), Ok((envelope.clone(), body)));
        assert_eq!(marks::bridges_crossed(&copy), marks::bridges_crossed(wire) + 1);
    }
    for modulus in [Modulus::Normal, Modulus::Extended] {
        let Some((control, rest)) = Control::parse(body, modulus) else { continue };
        let mut again = Vec::new();
        control.emit(modulus, &mut again);
        assert_eq!([&again, rest].concat(), body);
        control::describe(envelope.role, body, modulus)
            .inspect(|(words, _)| assert_printable(words));
    }
    let Ok(frame) = Frame::from_bytes(wire.to_vec()) else { return };
    assert_eq!(Frame::from_bytes(frame.to_bytes()).as_ref(), Ok(&frame));
    assert_printable(&frame);
    assert_eq!(frame.to_string().parse::<Frame>().expect("TNC2 text").info, frame.info);
    aprs::packet::Packet::from_frame(&frame).iter().for_each(assert_printable);
    if let Some(value) = frame.json().filter(|value| !value.is_string()) {
        assert!(Frame::from_json(envelope, &value).json().is_some());
    }
}

fn xid(info: &[u8]) {
    let parameters = Parameters::parse(info);
    for command in [false, true] {
        assert_eq!(Parameters::parse(&parameters.emit(command)), parameters);
    }
}

/// Takes the bytes as a Brotli stream, which must not inflate without bound.
fn payload(mut envelope: Envelope, packed: &[u8]) {
    use base64::{Engine, prelude::BASE64_STANDARD};
    envelope.source_reserved = 0;
    let frame = Frame::new(envelope, format!("\":base64:{}\"", BASE64_STANDARD.encode(packed)));
    assert!(frame.is_compressed());
    let Ok(plain) = frame.decompress() else { return };
    assert!(plain.info.len() <= 64 * 1024 && !plain.is_compressed());
    // Compressing is slow.
    if plain.info.len() <= 100 {
        assert_eq!(plain.clone().compress().decompress(), Ok(plain));
    }
}

/// A packet has several spellings, so it is ours that must read back exactly.
fn packet(info: Bytes) {
    checked_packet(&info);
    let Some(packet) = Packet::parse(&info) else { return };
    assert_printable(&packet);
    let again = Packet::parse(&packet.emit()).expect("our own packet");
    assert_eq!((again.emit(), again.offer()), (packet.emit(), packet.offer()));
    if let Some(challenge) = packet.challenge() {
        assert_eq!(Challenge::parse(&challenge.to_string()), Some(challenge));
    }
    if !packet.is_data() {
        assert_eq!(again, packet);
    }
    if let Some(layout) = packet.offer().and_then(|offer| offer.layout()) {
        let len = packet.offer().map(|offer| offer.packing.len);
        assert_eq!(Some(layout.bytes(layout.blocks().saturating_sub(1)).end), len);
    }
}

/// Random bytes seldom pass a check, so they are also read with a right CRC-32 behind them.
fn checked_packet(info: &Bytes) {
    let envelope: Envelope = "N0CALL>W1AW".parse().expect("an envelope");
    let crc = crc32fast::hash(&[b"N0CALL>W1AW", &info[..]].concat());
    for info in [info.clone(), [&info[..], &crc.to_be_bytes()].concat().into()] {
        let Some((packet, Framing::Checked)) = Packet::decode(&envelope, &info) else { continue };
        assert_printable(&packet);
        if !matches!(packet, Packet::Damaged { .. }) {
            let again = Packet::decode(&envelope, &packet.encode(&envelope, Framing::Checked));
            assert_eq!(again.expect("our own packet").0.to_string(), packet.to_string());
        }
    }
}
