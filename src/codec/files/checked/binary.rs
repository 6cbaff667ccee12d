//! The packets that only version 2 reads. Each ends with a CRC-32.

use super::{Damaged, Verified, crc32};
use crate::codec::{
    ax25::Envelope,
    files::{
        fast::{self, Body, Check, Data, Pong, TurnNumber, Version, status::Status},
        file_id::FileId,
        net::{Grant, Knock},
        packet::Packet,
        piece::Piece,
    },
    reader::Reader,
};
use bytes::Bytes;
use std::time::Duration;

pub(super) const CRC_LEN: usize = 4;

const PIECE: u8 = 0xBE;
const GARBLED: u8 = 0xBF;
const KNOCK: u8 = 0xE5;
const PING: u8 = 0xE6;
const PONG: u8 = 0xE7;
const OFFER: u8 = 0xE8;
const POLL: u8 = 0xE9;
const DONE: u8 = 0xEA;
const BYE: u8 = 0xEB;
const DATA: u8 = 0xEC;
const STATUS: u8 = 0xED;
const SHARED_DATA: u8 = 0xEE;
const GRANT: u8 = 0xEF;
/// The least that a status's first field can be.
const STATUS_FLAGS: u8 = 0xF0;
/// The kinds from an offer to a bye are this much above those of version 1.
const ABOVE_VERSION_1: u8 = 8;

const PONG_SERVES: u8 = 1;
const PONG_DOUBLED: u8 = 2;
const PONG_CLASSIC_ONLY: u8 = 4;
/// The flags' other five bits hold one more than the wait in this unit, and zero from a station that does not say.
const PONG_WAIT_SHIFT: u32 = 3;
const PONG_WAIT_UNIT: Duration = Duration::from_millis(250);
const PONG_LONGEST_WAIT: u8 = 30;

/// Whether `info` starts as data with a long check does, or the report of a garbled packet.
pub(super) fn is_data_or_report(info: &[u8]) -> bool {
    matches!(info.first(), Some(&(DATA | SHARED_DATA | GARBLED)))
}

/// `None` unless `info` starts with one of these kinds, or is a status that has lost its own.
pub(super) fn decode(envelope: &Envelope, info: &Bytes) -> Option<Verified> {
    // The rest would pass for a status of version 1, with the right nonce.
    if let Some((rest @ [STATUS_FLAGS..=u8::MAX, ..], crc)) = info.split_last_chunk()
        && u32::from_be_bytes(*crc) == crc32(Some(envelope), &[&[STATUS], rest].concat())
    {
        return Some(Err(Damaged));
    }
    matches!(*info.first()?, PIECE | GARBLED | KNOCK..=GRANT).then(|| {
        let (bytes, crc) = info.split_last_chunk().ok_or(Damaged)?;
        let packet = match (bytes, u32::from_be_bytes(*crc) ^ crc32(Some(envelope), bytes)) {
            // Damage leaves a label that no transfer has, so the label takes no bytes of its own.
            ([SHARED_DATA, data @ ..], label) => Data::parse(&info.slice_ref(data))
                .map(|data| Packet::Data(Data { check: Check::Shared { label }, ..data })),
            (_, 0) => parse(&info.slice_ref(bytes)),
            _ => None,
        };
        packet.ok_or(Damaged)
    })
}

fn parse(info: &Bytes) -> Option<Packet> {
    let mut reader = Reader(info);
    let kind = reader.u8()?;
    match kind {
        DATA => return Data::parse(&info.slice_ref(reader.0)).map(Packet::Data),
        STATUS => return Status::parse_version_2(reader.0).map(Packet::Status),
        KNOCK => return Knock::parse(reader).map(Packet::Knock),
        GRANT => return Grant::parse(reader).map(Packet::Grant),
        PIECE => return Piece::parse(&info.slice_ref(reader.0)).map(Packet::Piece),
        GARBLED => return reader.u16().map(|len| Packet::Garbled { len }),
        _ => {}
    }
    let id = FileId::parse(reader.array()?)?;
    let body = match kind {
        PING => Body::Ping { token: reader.u16()?, padding: reader.0.len() },
        PONG => {
            let token = reader.u16()?;
            let flags = reader.u8()?;
            let serves = flags & PONG_SERVES != 0;
            let doubled = flags & PONG_DOUBLED != 0;
            let classic_only = flags & PONG_CLASSIC_ONLY != 0;
            let wait =
                (flags >> PONG_WAIT_SHIFT).checked_sub(1).map(|it| PONG_WAIT_UNIT * it.into());
            Body::Pong(Pong { token, serves, classic_only, doubled, wait, padding: reader.0.len() })
        }
        OFFER => fast::parse_offer(reader, Version::Two)?,
        POLL => Body::Poll { turn: TurnNumber::of(reader.u8()?), token: reader.u16()? },
        DONE => Body::Done {
            nonce: reader.u16()?,
            held: reader.u8()? & 1 != 0,
            note: info.slice_ref(reader.0),
        },
        BYE => Body::Bye,
        _ => return None,
    };
    Some(Packet::Fast(id, body))
}

pub(super) fn encode(envelope: Option<&Envelope>, packet: &Packet) -> Bytes {
    let mut label = 0;
    let mut wire = match packet {
        Packet::Data(data @ Data { check: Check::Shared { label: its }, .. }) => {
            label = *its;
            [&[SHARED_DATA], &data.emit()[..]].concat()
        }
        Packet::Knock(knock) => [&[KNOCK], &knock.emit()[..]].concat(),
        Packet::Grant(grant) => [&[GRANT], &grant.emit()[..]].concat(),
        Packet::Piece(piece) => [&[PIECE], &piece.emit()[..]].concat(),
        Packet::Garbled { len } => [&[GARBLED], &len.to_be_bytes()[..]].concat(),
        Packet::Data(data) => [&[DATA], &data.emit()[..]].concat(),
        Packet::Status(status) => [&[STATUS], &status.emit_version_2()[..]].concat(),
        Packet::Fast(id, body) => emit(*id, body),
        Packet::Classic(..) | Packet::Damaged { .. } => return packet.emit(),
    };
    wire.extend((crc32(envelope, &wire) ^ label).to_be_bytes());
    wire.into()
}

fn emit(id: FileId, body: &Body) -> Vec<u8> {
    let padded = |kind, token: u16, flags: &[u8], padding| {
        [&[kind], &id.to_bytes()[..], &token.to_be_bytes(), flags, &vec![0; padding]].concat()
    };
    match *body {
        Body::Ping { token, padding } => padded(PING, token, &[], padding),
        Body::Pong(Pong { token, serves, classic_only, doubled, wait, padding }) => {
            let units = |wait: Duration| {
                (wait.div_duration_f64(PONG_WAIT_UNIT) as u8).min(PONG_LONGEST_WAIT)
            };
            let flags = (wait.map_or(0, |wait| units(wait) + 1) << PONG_WAIT_SHIFT)
                | (u8::from(serves) * PONG_SERVES)
                | (u8::from(doubled) * PONG_DOUBLED)
                | (u8::from(classic_only) * PONG_CLASSIC_ONLY);
            padded(PONG, token, &[flags], padding)
        }
        _ => {
            let mut wire = fast::emit(id, body, Version::Two);
            wire[0] += ABOVE_VERSION_1;
            wire
        }
    }
}
