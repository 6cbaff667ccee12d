use super::*;
use crate::codec::{
    files::{
        fast::{
            Body, Check, Cue, Data, Pong, TurnNumber, label_after, labelled_block,
            offer::{Codec, Features, Offer, Packing},
            status::{Report, Status, Stock},
        },
        file_id::FileId,
        piece::Piece,
    },
    unhex,
};
use std::time::Duration;

const HEADER: &str =
    "Cb:00010001/0001:10|5|f.txt|300|150|1d5663c09c5879ce62d04ae5f6aaedf4|Cb|0|1|2|K1EjQCggHK/vAN";

fn envelope() -> Envelope {
    "N0CALL>W1AW".parse().unwrap()
}

fn id() -> FileId {
    "Cb".parse().unwrap()
}

fn plain(text: &'static str) -> Packet {
    Packet::parse(&text.into()).unwrap()
}

fn offer(token: u16) -> Packet {
    let offer = Offer {
        name: "f.txt".into(),
        size: 300,
        md5: 0x1d5663c09c5879ce62d04ae5f6aaedf4_u128.to_be_bytes(),
        packing: Packing { codec: Codec::Brotli, len: 130, crc: 0xcafe_f00d },
        nonce: 0x1234,
        features: Features::NONE,
        modified: None,
        part: None,
    };
    let silence = Duration::from_secs(208);
    Packet::Fast(id(), Body::Offer { offer, turn: TurnNumber(0), cue: Cue::Answer, silence, token })
}

fn data(symbols: &'static str, check: Check) -> Packet {
    let symbols = symbols.into();
    Packet::Data(Data {
        tag: 2,
        countdown: 14,
        turn: TurnNumber(1),
        block: 3,
        index: 300,
        symbols,
        check,
    })
}

fn checked_header() -> Vec<u8> {
    format!("{}|K2Egge5Q", HEADER.replace(":10|5|", ":10|05|")).into()
}

/// The vectors of `docs/fast-protocol.md`.
fn vectors() -> Vec<(Vec<u8>, Packet)> {
    let status = Status {
        nonce: 0x1234,
        turn: TurnNumber(1),
        heard: 13,
        gaps: 2,
        byte_time: Some(Duration::from_micros(6774)),
        stocks: [Stock { symbols: 104, next: 120 }, Stock::default()],
        report: Some(Report {
            echo: 0xbeef,
            left: 1,
            ahead: false,
            longest: 8,
            damaged: 1,
            cut: 239,
            features: Features::NONE,
            old_copy: None,
        }),
        ..Status::default()
    };
    let pong = Pong {
        token: 0xbeef,
        serves: true,
        classic_only: false,
        doubled: true,
        wait: None,
        padding: 0,
    };
    let waited =
        Pong { serves: false, doubled: false, wait: Some(Duration::from_millis(1500)), ..pong };
    let poll = unhex("e9 4362 01 beef de2681dd").into();
    let [first, second] = Piece::split(&poll, 13).unwrap().try_into().unwrap();
    vec![
        (
            unhex(
                "e8 4362 02 00 0d ac02 1d5663c09c5879ce62d04ae5f6aaedf4 1234 02 8201 cafef00d \
                 00 beef 662e747874 4f33a9ff",
            ),
            offer(0xbeef),
        ),
        (
            unhex("d1d12c da 54686520717569636b2062726f776e20666f78206a756d7073206f76"),
            data("The quick brown fox jumps ov", Check::Short),
        ),
        (unhex("ec 82 1ce12c 68656c6c6f 4ecffc3f"), data("hello", Check::Long)),
        (
            unhex("ed f1 1234 beef 08 01 1a76 0d 0068 02 0010 0000 0000 0000 01 00ef caabd8df"),
            Packet::Status(status),
        ),
        (
            unhex("e9 4362 01 beef de2681dd"),
            Packet::Fast(id(), Body::Poll { turn: TurnNumber(1), token: 0xbeef }),
        ),
        (
            unhex("ea 4362 1234 00 b70b6172"),
            Packet::Fast(id(), Body::Done { nonce: 0x1234, held: false, note: Default::default() }),
        ),
        (unhex("eb 4362 e7fea5e4"), Packet::Fast(id(), Body::Bye)),
        (
            unhex("e6 4362 beef 0000 2d7fe2e4"),
            Packet::Fast(id(), Body::Ping { token: 0xbeef, padding: 2 }),
        ),
        (unhex("e7 4362 beef 03 20329bc6"), Packet::Fast(id(), Body::Pong(pong))),
        (unhex("e7 4362 beef 38 913972e2"), Packet::Fast(id(), Body::Pong(waited))),
        (unhex("be 01 0ced e9436201be be1e53d4"), Packet::Piece(first)),
        (unhex("be 11 0ced efde2681dd 9a642393"), Packet::Piece(second)),
        (unhex("bf 006b 2ec387ea"), Packet::Garbled { len: 107 }),
        (checked_header(), plain(HEADER)),
        (
            [b"Cb:CMD:DEL \x0ba.txt", &unhex("0c0b090b0c0c0c0c0c0b0909")[..]].concat(),
            plain("Cb:CMD:DEL a.txt"),
        ),
        (
            [b"Cb:RSP:1:DEL OK", &unhex("090b090c090b090c0c090b09")[..]].concat(),
            plain("Cb:RSP:1:DEL OK"),
        ),
    ]
}

#[test]
fn the_documented_packets_are_read_and_written() {
    for (wire, packet) in vectors() {
        assert_eq!(packet.encode(&envelope(), Framing::Checked), wire, "{packet}");
        assert_eq!(packet.encoded_len(Framing::Checked), wire.len());
        assert_eq!(Packet::decode(&envelope(), &wire.into()), Some((packet, Framing::Checked)));
    }
}

/// Every way in which one byte can be lost or changed.
fn damage(wire: &[u8]) -> impl Iterator<Item = Bytes> {
    (0..wire.len()).flat_map(move |at| {
        let others = (0..=u8::MAX).filter(move |&byte| byte != wire[at]).map(|byte| vec![byte]);
        others
            .chain([Vec::new()])
            .map(move |new| [&wire[..at], &new, &wire[at + 1..]].concat().into())
    })
}

#[test]
fn no_lost_or_changed_byte_gives_another_checked_packet_of_the_same_transfer() {
    let first = offer(0).offer().unwrap().label();
    let shared = data("hello", Check::Shared { label: label_after(first, 3) });
    let shared = (unhex("ee 82 1ce12c 68656c6c6f 309d5962"), shared);
    assert_eq!(shared.1.encode(&envelope(), Framing::Checked), shared.0);
    assert_eq!(labelled_block(first, label_after(first, 3)), Some(3));
    for (wire, packet) in vectors().into_iter().chain([shared]) {
        for damaged in damage(&wire) {
            match Packet::decode(&envelope(), &damaged) {
                // A receiver takes shared data only under the label of one of its blocks.
                Some((Packet::Data(Data { check: Check::Shared { label }, .. }), _)) => {
                    assert_eq!(labelled_block(first, label), None, "{packet}")
                }
                // A receiver takes data only under its own tag, and for two blocks of the four.
                Some((Packet::Data(data), Framing::Checked)) => {
                    assert!(data.tag != 2 || data.block < 2)
                }
                Some((read, Framing::Checked)) => {
                    assert!(matches!(read, Packet::Damaged { .. }), "{packet}")
                }
                _ => {}
            }
        }
    }
}

#[test]
fn no_lost_or_changed_byte_lets_an_offer_a_header_or_a_command_pass_for_a_plain_one() {
    let acted_on = |packet: &Packet| {
        use classic::Body::{Command, Header};
        packet.offer().is_some() || matches!(packet, Packet::Classic(_, Command(_) | Header(_)))
    };
    for (wire, _) in vectors().into_iter().filter(|(_, packet)| acted_on(packet)) {
        for damaged in damage(&wire) {
            let read = Packet::decode(&envelope(), &damaged);
            assert!(!read.is_some_and(|(packet, _)| acted_on(&packet)), "{damaged:?}");
        }
    }
}

#[test]
fn a_cut_frame_or_a_changed_callsign_is_damage() {
    let other: Envelope = "N0CALL-1>W1AW".parse().unwrap();
    for (wire, packet) in vectors() {
        let cut = Bytes::copy_from_slice(&wire[..wire.len() - 3]);
        assert_eq!(
            Packet::decode(&envelope(), &cut).unwrap().0,
            Packet::Damaged { len: cut.len() }
        );
        if !matches!(packet, Packet::Data(Data { check: Check::Short, .. })) {
            let len = wire.len();
            assert_eq!(Packet::decode(&other, &wire.into()).unwrap().0, Packet::Damaged { len });
        }
    }
}

#[test]
fn a_command_that_is_cut_anywhere_in_its_argument_is_damage() {
    let wire = plain("Cb:CMD:DEL notes.txt.bak").encode(&envelope(), Framing::Checked);
    for len in "Cb:CMD:DEL n".len()..wire.len() {
        assert_eq!(
            Packet::decode(&envelope(), &wire.slice(..len)).unwrap().0,
            Packet::Damaged { len }
        );
    }
}

#[test]
fn a_status_without_its_first_byte_does_not_pass_for_version_1() {
    let status = Status { nonce: 0x1234, report: Some(Report::default()), ..Status::default() };
    let rest = Packet::Status(status).encode(&envelope(), Framing::Checked).slice(1..);
    assert_eq!(Packet::decode(&envelope(), &rest).unwrap().0, Packet::Damaged { len: rest.len() });
}

#[test]
fn version_1_reads_a_checked_header_and_a_companion_offer() {
    let header = plain(HEADER).encode(&envelope(), Framing::Checked);
    assert_eq!(Packet::parse(&header), Some(plain(HEADER)));
    let companion = offer(0).encode(&envelope(), Framing::Companion);
    assert_eq!(companion[..9], unhex("e0 4362 01 00 0d ac8200"));
    assert_eq!(Packet::decode(&envelope(), &companion), Some((offer(0), Framing::Companion)));
}

#[test]
fn packets_without_a_check_stay_plain() {
    let foreign = HEADER.replace("K1EjQCggHK/vAN", "new|newer");
    let texts = [HEADER, &foreign, "Cb:CMD:GET a long name.txt \r\n", "Cb:ACK:0001"];
    for info in texts.map(|text| text.to_owned().into()).into_iter().chain([offer(0).emit()]) {
        assert_eq!(Packet::decode(&envelope(), &info).unwrap().1, Framing::Plain, "{info:?}");
    }
}

#[test]
fn features_that_a_later_version_offers_are_read_and_left_alone() {
    let Packet::Fast(_, Body::Offer { offer, .. }) = offer(0) else { unreachable!() };
    let offer = Offer { features: Features(0x981), ..offer };
    let header =
        Packet::parse(&HEADER.replace("K1EjQCggHK/vAN", &offer.extension()).into()).unwrap();
    let (read, _) =
        Packet::decode(&envelope(), &header.encode(&envelope(), Framing::Checked)).unwrap();
    assert_eq!(read.offer(), Some(offer));
    assert_eq!(Features(0x981).shared_with(Features::IN_PARTS), Features::NONE);
}

#[test]
fn a_header_that_is_cut_anywhere_after_its_mark_is_damage() {
    let wire = Bytes::from(checked_header());
    for len in "Cb:00010001/0001:10|05".len()..wire.len() {
        assert_eq!(
            Packet::decode(&envelope(), &wire.slice(..len)).unwrap().0,
            Packet::Damaged { len }
        );
    }
}

#[test]
fn a_checked_header_without_the_mark_is_read() {
    let wire = format!("{HEADER}|K20pUdGQ").into();
    assert_eq!(Packet::decode(&envelope(), &wire), Some((plain(HEADER), Framing::Checked)));
}

#[test]
fn a_checked_packet_is_found_under_padding() {
    for (wire, packet) in vectors() {
        for (filler, more) in [(0, 1), (0, 5), (0, 100), (0xff, 100), (b'U', 30)] {
            // Text has only white space to end with, so there the padding must be zeros.
            if filler == 0 || !matches!(packet, Packet::Classic(..)) {
                let padded = [wire.clone(), vec![filler; more]].concat().into();
                let read = Packet::decode(&envelope(), &padded);
                assert_eq!(read, Some((packet.clone(), Framing::Checked)), "{more} of {filler}");
            }
        }
    }
}
