//! Bytes to values and back. Every parser here takes untrusted input, and none panics.

pub(crate) mod agw;
pub(crate) mod aprs;
pub(crate) mod ax25;
pub(crate) mod files;
pub(crate) mod kiss;
pub(crate) mod reader;
pub(crate) mod sighting;
pub(crate) mod text;
pub(crate) mod yapp;

#[cfg(test)]
pub(crate) fn unhex(hex: &str) -> Vec<u8> {
    let digits: Vec<u32> = hex.chars().filter_map(|c| c.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] * 16 + pair[1]) as u8).collect()
}
