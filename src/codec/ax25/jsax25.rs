//! Brotli payloads, as the jsax25 library marks and wraps them.

use super::{Frame, NO_LAYER_3};
use async_compression::{
    Level,
    brotli::EncoderParams,
    futures::bufread::{BrotliDecoder, BrotliEncoder},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use futures::{AsyncReadExt, executor::block_on};

// The reserved bits of the source address. Ordinary frames have both set.
const REFUSES: u8 = 0x40;
const PLAIN: u8 = 0x20;

const OPENING: &str = "\":base64:";
const CLOSING: &str = "\"";
const MAX_UNPACKED: usize = 64 * 1024;

/// Why a compressed payload cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecompressError {
    /// It is not exactly one standard Brotli stream in Base64.
    #[error("the compressed payload is damaged")]
    Damaged,
    /// It holds more than 64 KiB.
    #[error("the compressed payload holds more than {} KiB", MAX_UNPACKED / 1024)]
    TooLarge,
}

impl Frame {
    /// Whether the source announces that it reads compressed payloads.
    pub fn accepts_compression(&self) -> bool {
        let bits = self.envelope.source_reserved;
        // Both bits clear around a plain payload are the habit of some other stack.
        self.pid == NO_LAYER_3 && bits & REFUSES == 0 && (bits & PLAIN != 0 || self.is_compressed())
    }

    /// Whether the payload is both marked and wrapped as compressed.
    pub fn is_compressed(&self) -> bool {
        self.wrapped().is_some()
    }

    /// Announces that the source reads compressed payloads, unless the PID is not `0xF0`.
    #[must_use]
    pub fn announce_compression(mut self) -> Self {
        if self.pid == NO_LAYER_3 {
            self.envelope.source_reserved &= !REFUSES;
        }
        self
    }

    /// Compresses the payload if that makes it shorter, it is at most 64 KiB and the PID is
    /// `0xF0`. A [`Modem`](crate::Modem) does so for the stations that can read the result.
    ///
    /// ```
    /// let plain = kissferry::Frame::new("N0CALL>W1AW".parse()?, "Hello world! ".repeat(10));
    /// let packed = plain.clone().compress();
    /// assert!(packed.is_compressed() && packed.info.len() < plain.info.len());
    /// assert_eq!(packed.decompress()?, plain);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn compress(mut self) -> Self {
        if self.pid == NO_LAYER_3
            && self.info.len() <= MAX_UNPACKED
            && !self.is_compressed()
            && let Some(wrapped) = wrap(&self.info).filter(|text| text.len() < self.info.len())
        {
            self.info = wrapped.into();
            self.envelope.source_reserved &= !PLAIN;
        }
        self
    }

    /// The frame with its payload unpacked, or as it is if it is not compressed.
    pub fn decompress(&self) -> Result<Self, DecompressError> {
        let mut frame = self.clone();
        if let Some(base64) = self.wrapped() {
            frame.info = inflate(base64)?.into();
            frame.envelope.source_reserved |= PLAIN;
        }
        Ok(frame)
    }

    fn wrapped(&self) -> Option<&[u8]> {
        if self.pid != NO_LAYER_3 || self.envelope.source_reserved & PLAIN != 0 {
            return None;
        }
        self.info.strip_prefix(OPENING.as_bytes())?.strip_suffix(CLOSING.as_bytes())
    }
}

fn wrap(plain: &[u8]) -> Option<String> {
    // A window of 16 bits takes the shortest header and the least memory.
    let params = EncoderParams::default().quality(Level::Best).window_size(16);
    let mut packed = Vec::new();
    block_on(BrotliEncoder::with_params(plain, params).read_to_end(&mut packed)).ok()?;
    Some(format!("{OPENING}{}{CLOSING}", BASE64_STANDARD.encode(packed)))
}

fn inflate(base64: &[u8]) -> Result<Vec<u8>, DecompressError> {
    let packed = BASE64_STANDARD.decode(base64).map_err(|_| DecompressError::Damaged)?;
    // It refuses large-window streams, so none can make it allocate more than 16 MiB.
    let mut decoder = BrotliDecoder::new(&packed[..]);
    let mut plain = Vec::new();
    match block_on((&mut decoder).take(MAX_UNPACKED as u64 + 1).read_to_end(&mut plain)) {
        Ok(len) if len > MAX_UNPACKED => Err(DecompressError::TooLarge),
        Ok(_) if !packed.is_empty() && decoder.get_ref().is_empty() => Ok(plain),
        _ => Err(DecompressError::Damaged),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{KissCodec, KissFrame, codec::unhex};
    use bytes::{Bytes, BytesMut};
    use serde_json::json;
    use tokio_util::codec::Decoder;

    fn plain(info: impl Into<Bytes>) -> Frame {
        Frame::new("N0CALL-1>KO4LCM-2".parse().unwrap(), info)
    }

    fn marked(info: impl Into<Bytes>) -> Frame {
        let mut frame = plain(info);
        frame.envelope.source_reserved = 0;
        frame
    }

    fn read(hex: &str) -> Frame {
        let kiss = KissCodec::default().decode(&mut unhex(hex)[..].into()).unwrap().unwrap();
        Frame::from_bytes(kiss.payload().clone()).unwrap()
    }

    #[test]
    fn captured_frames_are_read_and_written_byte_for_byte() {
        for (frame, hex) in [
            (plain("Hello"), "c000969e6898869ae49c60868298986303f048656c6c6fc0"),
            (
                "N0CALL-1>KO4LCM-2,RELAY1-1*,RELAY2-2:Hello".parse().unwrap(),
                "c000969e6898869ae49c608682989862a48a9882b262e2a48a9882b2646503f048656c6c6fc0",
            ),
            (
                plain("Hello").announce_compression(),
                "c000969e6898869ae49c60868298982303f048656c6c6fc0",
            ),
            (
                Frame::from_json(plain("").envelope, &json!(42.5)),
                "c000969e6898869ae49c60868298986303f034322e35c0",
            ),
        ] {
            let mut wire = BytesMut::new();
            KissFrame::data(0, frame.to_bytes()).emit(&mut wire);
            assert_eq!((wire.to_vec(), read(hex)), (unhex(hex), frame));
        }
    }

    #[test]
    fn a_captured_compressed_frame_unpacks_and_ours_is_marked_alike() {
        let theirs = read(
            "c000969e6898869ae49c60868298980303f0223a6261736536343a473445412b49325562745a5543594a\
             556c6d7768627a564c5a4e5641426a543742513d3d22c0",
        );
        let text = plain("Hello world! ".repeat(10)).announce_compression();
        let ours = text.clone().compress();
        assert!(theirs.accepts_compression() && ours.envelope == theirs.envelope);
        assert_eq!([theirs.decompress(), ours.decompress()], [Ok(text.clone()), Ok(text)]);
    }

    #[test]
    fn a_string_goes_bare_and_stays_a_string() {
        let frame = Frame::from_json(plain("").envelope, &json!("007"));
        assert_eq!((frame.text(), frame.json()), (Some("007"), None));
    }

    #[test]
    fn the_bits_count_only_with_the_wrapper_and_the_plain_pid() {
        let packed = plain("a".repeat(200)).announce_compression().compress();
        for frame in [marked("Hello"), plain(packed.info.clone()), Frame { pid: 0xCF, ..packed }] {
            assert!(!frame.accepts_compression() && !frame.is_compressed());
            assert_eq!(frame.decompress(), Ok(frame));
        }
        let routed = Frame { pid: 0xCF, ..plain("a".repeat(200)) };
        assert_eq!(routed.clone().announce_compression().compress(), routed);
    }

    #[test]
    fn inflation_is_capped_and_nothing_over_the_cap_is_packed() {
        let [most, more] = [MAX_UNPACKED, MAX_UNPACKED + 1].map(|len| vec![0; len]);
        assert_eq!(marked(wrap(&most).unwrap()).decompress().unwrap().info, most);
        assert_eq!(marked(wrap(&more).unwrap()).decompress(), Err(DecompressError::TooLarge));
        assert!(!plain(more).compress().is_compressed());
    }

    #[test]
    fn only_one_whole_standard_stream_is_taken() {
        assert_eq!(inflate(b"Bg=="), Ok(Vec::new()));
        // Nothing, bad Base64, a byte too many, a large window, and a stream cut short.
        for base64 in ["", "B!==", "BgA=", "Ed4=", "G4EA+I2UbtZU"] {
            assert_eq!(inflate(base64.as_bytes()), Err(DecompressError::Damaged), "{base64}");
        }
    }
}
