//! Bytes to values and back. Every parser here takes untrusted input, and none panics.

pub(crate) mod aprs;
pub(crate) mod ax25;
pub(crate) mod callsign;
pub(crate) mod checked;
pub(crate) mod classic;
pub(crate) mod command;
pub(crate) mod control;
pub(crate) mod erasure;
pub(crate) mod fast;
pub(crate) mod file_id;
pub(crate) mod jsax25;
pub(crate) mod keys;
pub(crate) mod kiss;
pub(crate) mod layout;
pub(crate) mod listing;
pub(crate) mod offer;
pub(crate) mod packet;
pub(crate) mod pattern;
mod payload;
pub(crate) mod proof;
mod reader;
pub(crate) mod status;
pub(crate) mod stuffing;
pub(crate) mod text;
pub(crate) mod tnc;
pub(crate) mod tnc2;
pub(crate) mod xid;

#[cfg(test)]
pub(crate) fn unhex(hex: &str) -> Vec<u8> {
    let digits: Vec<u32> = hex.chars().filter_map(|c| c.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] * 16 + pair[1]) as u8).collect()
}
