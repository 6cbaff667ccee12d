//! Checks on classic packets, placed where a classic station does not look.
//!
//! A header or a command is sent before anything is known about the other station. A header gets
//! a twelfth field, which is ignored. A command gets white space around its argument, which is
//! trimmed, and the responses and signatures that follow from it get the same at their end.
//!
//! Damage may strike the check itself, so a packet that only looks as if it had one is damaged. A cut
//! takes the whole check, so a header and a command with an argument also have a mark near their start.

use super::{Damaged, Verified, crc32};
use crate::codec::{
    ax25::Envelope,
    files::{
        classic::Body,
        fast::offer::{self, Offer},
        packet::Packet,
        proof::DEMAND,
    },
};
use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use bytes::Bytes;
use std::array;

/// What a header's check starts with.
const MARK: &str = "K2";
/// The mark with the bar before it, and four bytes in Base64.
const FIELD_LEN: usize = 9;

/// Stands before a header's number of retries, which reads the same with a leading zero.
const HEADER_MARK: u8 = b'0';

/// The digits of a trailer: white space that ends no line, and that no name may hold.
const DIGITS: [u8; 3] = [b'\t', 0x0b, 0x0c];
/// Twelve digits let one damaged packet in 531,441 through.
const TRAILER_LEN: usize = 12;

/// Stands before a command's argument, where a cut that takes the trailer leaves it.
const ARGUMENT_MARK: u8 = 0x0b;
/// Where that is: after `ID:CMD:`, a verb of three letters and a space.
const ARGUMENT_AT: usize = 11;

/// `None` unless `info` is a classic packet that has a check, or the remains of one.
pub(super) fn decode(envelope: &Envelope, info: &Bytes) -> Option<Verified> {
    match info.get(2..7)? {
        b":CMD:" | b":RSP:" | b":SIG:" => decode_trailer(envelope, info),
        _ => decode_header(envelope, info),
    }
}

fn decode_trailer(envelope: &Envelope, info: &Bytes) -> Option<Verified> {
    let marked = has_argument(info) && info[ARGUMENT_AT] == ARGUMENT_MARK;
    let (text, found) = info.split_at(info.len().saturating_sub(TRAILER_LEN));
    if !marked && found.iter().filter(|byte| DIGITS.contains(byte)).count() < TRAILER_LEN / 2 {
        return is_cut_short(info).then_some(Err(Damaged));
    }
    let intact = found == trailer(Some(envelope), text);
    let mut text = text.to_vec();
    if marked && has_argument(&text) {
        text.remove(ARGUMENT_AT);
    }
    Some(intact.then(|| Packet::parse(&text.into())).flatten().ok_or(Damaged))
}

/// Whether `info` is a signature or a challenge that lacks its end.
fn is_cut_short(info: &Bytes) -> bool {
    match Packet::parse(info) {
        Some(packet) => packet.abort_reason().is_some_and(|reason| reason.starts_with(DEMAND)),
        None => info.get(2..7) == Some(b":SIG:"),
    }
}

/// Where a header's number of retries starts.
fn retries_at(info: &[u8]) -> Option<usize> {
    info.get(2..)?.starts_with(b":00010001/").then(|| Some(memchr::memchr(b'|', info)? + 1))?
}

fn has_argument(info: &[u8]) -> bool {
    matches!(info, [_, _, b':', b'C', b'M', b'D', b':', _, _, _, b' ', _, ..])
}

fn decode_header(envelope: &Envelope, info: &Bytes) -> Option<Verified> {
    let has_mark = matches!(info[retries_at(info)?..], [HEADER_MARK, b'0'..=b'9', ..]);
    let packet = Packet::parse(info);
    let Some(packet @ Packet::Classic(_, Body::Header(header))) = &packet else {
        return has_mark.then_some(Err(Damaged));
    };
    let (text, found) = info.split_last_chunk::<FIELD_LEN>()?;
    if *found == *field(Some(envelope), text).as_bytes() {
        return Some(Ok(packet.clone()));
    }
    let last = info.rsplit(|&byte| byte == b'|').next()?;
    let has_offer = header.extension.as_ref().is_some_and(|field| field.starts_with(offer::MARK));
    // Version 1 ends its header with an offer, and with nothing more than that.
    let version_1 = Offer::within(header).is_some_and(|offer| offer.is_all_of(last));
    let marked = last.starts_with(MARK.as_bytes()) && last.len() == FIELD_LEN - 1;
    (has_mark || marked || (has_offer && !version_1)).then_some(Err(Damaged))
}

pub(super) fn encode(envelope: Option<&Envelope>, packet: &Packet) -> Bytes {
    let mut text = packet.emit().to_vec();
    if has_argument(&text) {
        text.insert(ARGUMENT_AT, ARGUMENT_MARK);
    }
    match retries_at(&text) {
        Some(at) => {
            text.insert(at, HEADER_MARK);
            [&text[..], field(envelope, &text).as_bytes()].concat()
        }
        None => [&text[..], &trailer(envelope, &text)].concat(),
    }
    .into()
}

fn field(envelope: Option<&Envelope>, text: &[u8]) -> String {
    format!("|{MARK}{}", BASE64_STANDARD_NO_PAD.encode(crc32(envelope, text).to_be_bytes()))
}

/// The lowest digits of the CRC in base 3, lowest first.
fn trailer(envelope: Option<&Envelope>, text: &[u8]) -> [u8; TRAILER_LEN] {
    let crc = crc32(envelope, text);
    array::from_fn(|place| DIGITS[(crc / 3_u32.pow(place as u32) % 3) as usize])
}
