//! Well-formed packets with any numbers in them.

use super::input::Input;
use crate::codec::{
    ax25::Envelope,
    files::{
        classic::{self, Header},
        fast::{
            self, Check, Cue, Data, TurnNumber, Version,
            offer::{Features, Offer},
            status::{Report, Status, Stock},
        },
        file_id::FileId,
        packet::Packet,
        proof::Challenge,
    },
};
use bytes::Bytes;
use std::time::Duration;

/// The classic header of the same file as `offer`.
pub(super) fn header(offer: &Offer, last_seq: u16) -> Header {
    Header {
        timeout_seconds: 10,
        timeout_retries: 5,
        name: offer.name.clone(),
        size: offer.size,
        packed_size: offer.packing.len,
        md5: offer.md5,
        base64: false,
        compressed: false,
        last_seq,
        extension: None,
    }
}

/// A packet that claims to belong to the transfer, if a parser would let it through.
pub(super) fn packet(
    input: &mut Input,
    id: FileId,
    offer: &Offer,
    version: Version,
) -> Option<Packet> {
    let (nonce, turn) =
        (offer.nonce, (0..input.byte() % 4).fold(TurnNumber::default(), |t, _| t.next(version)));
    let symbols = |input: &mut Input| Bytes::from(vec![b'A'; usize::from(input.number() % 2000)]);
    let packet = match input.byte() % 16 {
        0 => Packet::Classic(
            id,
            classic::Body::Header(Header {
                timeout_seconds: input.number().into(),
                timeout_retries: input.number().into(),
                base64: input.flag(),
                compressed: input.flag(),
                extension: input.flag().then(|| offer.extension()),
                ..header(offer, input.number().max(1))
            }),
        ),
        1 => {
            let (seq, burst_end) = (input.number(), input.number());
            Packet::Classic(id, classic::Body::Data { seq, burst_end, chunk: symbols(input) })
        }
        2 => Packet::Classic(id, classic::Body::Ack(input.number())),
        3 => input.pick(&[
            Packet::Classic(id, classic::Body::Farewell),
            Packet::Fast(id, fast::Body::Bye),
            Packet::abort(id, "no"),
        ]),
        4 => {
            let cue = input.pick(&[Cue::Answer, Cue::Burst, Cue::Broadcast]);
            let silence = Duration::from_secs(input.number().into());
            Packet::Fast(
                id,
                fast::Body::Offer {
                    offer: offer.clone(),
                    turn,
                    cue,
                    silence,
                    token: input.number(),
                },
            )
        }
        5 => Packet::Fast(id, fast::Body::Poll { turn, token: input.number() }),
        6 => Packet::Fast(
            id,
            fast::Body::Done { nonce, held: input.flag(), note: Default::default() },
        ),
        7 => {
            let (block, index) = (input.number(), input.number());
            Packet::Fast(id, fast::Body::Broadcast { nonce, block, index, symbols: symbols(input) })
        }
        8 => Packet::Data(Data {
            tag: id.tag(),
            countdown: input.byte() & 0x7f,
            turn,
            block: input.byte().into(),
            index: input.number() % fast::DATA_INDICES,
            symbols: symbols(input),
            check: input.pick(&[Check::Short, Check::Long, Check::Shared { label: offer.label() }]),
        }),
        9 => {
            let proof = vec![input.byte(); input.pick(&[64, 96])];
            return Packet::parse(&[format!("{id}:SIG:").into_bytes(), proof].concat().into());
        }
        10 => Packet::abort(id, &Challenge([input.byte(); _]).to_string()),
        11 => Packet::Fast(
            id,
            fast::Body::Ping { token: input.number(), padding: input.byte().into() },
        ),
        12 => return Some(Packet::Damaged { len: input.number().into() }),
        _ => Packet::Status(Status {
            nonce,
            turn,
            doubled: input.flag(),
            early: input.flag(),
            heard: input.byte(),
            gaps: input.byte(),
            byte_time: Some(Duration::from_micros(input.number().into())).filter(|t| !t.is_zero()),
            block: input.number(),
            stocks: [(); 2].map(|()| Stock { symbols: input.number(), next: input.number() }),
            report: Some(Report {
                echo: input.number(),
                left: input.byte() & 0x7f,
                ahead: input.flag(),
                longest: input.byte(),
                damaged: input.byte(),
                cut: input.number(),
                features: Features(input.number().into()),
                old_copy: None,
            }),
        }),
    };
    over_the_air(&packet, version)
}

/// What is read from the frame that carries `packet`.
pub(super) fn over_the_air(packet: &Packet, version: Version) -> Option<Packet> {
    let envelope: Envelope = "N0CALL>W1AW".parse().expect("an envelope");
    Packet::decode(&envelope, &packet.encode(&envelope, version.framing()))
        .map(|(packet, _)| packet)
}
