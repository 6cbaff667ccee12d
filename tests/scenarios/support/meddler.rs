//! Changing frames on their way, as a bad cable, an older station or a forger would.

use crate::air::*;
use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use kissferry::{
    Frame,
    sim::{Channel, Tnc},
};
use tokio::sync::mpsc;

/// The first byte of a status in version 2, and the least in version 1.
const STATUS_2: u8 = 0xED;
const STATUS_1: u8 = 0xF0;
/// A header's check: a bar, `K2` and six characters.
const HEADER_CHECK_LEN: usize = 9;
const CRC_LEN: usize = 4;

/// Whenever `change` returns a frame, `listeners` get that in place of the one that was sent.
pub fn meddle(
    channel: &Channel,
    listeners: &[Tnc],
    mut change: impl FnMut(&Frame) -> Option<Frame> + Send + 'static,
) {
    let (changed, mut queue) = mpsc::unbounded_channel();
    channel.set_filter(move |bytes| {
        let frame = Frame::from_bytes(bytes.to_vec()).ok().and_then(|frame| change(&frame));
        frame.map(|frame| changed.send(frame)).is_none()
    });
    let listeners = listeners.to_vec();
    tokio::spawn(async move {
        while let Some(frame) = queue.recv().await {
            listeners.iter().for_each(|tnc| tnc.inject(&frame));
        }
    });
}

pub fn with_info(frame: &Frame, info: Vec<u8>) -> Frame {
    Frame::new(frame.envelope.clone(), info)
}

/// A header without its check and its features, as a station of version 1 sends it. The answer is
/// then in version 1.
pub fn as_version_1(frame: &Frame) -> Option<Frame> {
    let (text, _) = frame
        .info
        .split_last_chunk::<HEADER_CHECK_LEN>()
        .filter(|(_, check)| check.starts_with(b"|K2"))?;
    let (fields, offer) = str::from_utf8(text).ok()?.rsplit_once("|K1")?;
    let offer = BASE64_STANDARD_NO_PAD.decode(offer).ok()?;
    // A nonce and a codec, and unless that is 0, a varint and a CRC.
    let packed = offer[3..].iter().position(|digit| *digit < 0x80).filter(|_| offer[2] != 0);
    let packing =
        BASE64_STANDARD_NO_PAD.encode(&offer[..3 + packed.map_or(0, |last| last + 1 + CRC_LEN)]);
    Some(with_info(frame, format!("{fields}|K1{packing}").into()))
}

pub fn is_status(frame: &Frame) -> bool {
    frame.envelope.source == call(RECEIVER)
        && frame.info.first().is_some_and(|&kind| kind == STATUS_2 || kind >= STATUS_1)
}

/// A well-formed status for the same transfer, in which any other field may be anything.
pub fn falsify(status: &Frame, chance: &mut fastrand::Rng) -> Frame {
    let checked = status.info[0] == STATUS_2;
    let (flags_at, fields_len) = if checked { (1, 25) } else { (0, 17) };
    let mut info = status.info[..status.info.len() - if checked { CRC_LEN } else { 0 }].to_vec();
    info.resize(fields_len, 0);
    if chance.bool() {
        info[flags_at] = STATUS_1 | chance.u8(..16);
    }
    let after_nonce = flags_at + 3;
    for byte in &mut info[after_nonce..] {
        // Small numbers make the fastest speeds and the boldest claims.
        *byte = match chance.u8(..8) {
            0 => chance.u8(..),
            1 => chance.u8(..2),
            _ => *byte,
        };
    }
    if checked { with_check(status, info) } else { with_info(status, info) }
}

/// As [`with_info`], with the long check of version 2 at its end.
pub fn with_check(frame: &Frame, mut info: Vec<u8>) -> Frame {
    let stations = format!("{}>{}", frame.envelope.source, frame.envelope.destination);
    info.extend(crc32fast::hash(&[stations.as_bytes(), &info].concat()).to_be_bytes());
    with_info(frame, info)
}
