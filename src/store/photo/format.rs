//! Telling a picture by its first bytes.

use std::io::{self, Read};

const FROM_A_PHONE: &str = "export it as a JPEG, or set the camera to take JPEGs (on an iPhone: Settings, \
                            Camera, Formats, Most Compatible)";
const FROM_A_VIEWER: &str = "open it in a picture viewer, and save or export it as a JPEG";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Jpeg,
    Png,
    WebP,
    Unreadable(Unreadable),
}

/// A format for which we have no decoder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("kissferry cannot read {name} pictures; {advice}")]
pub(crate) struct Unreadable {
    name: &'static str,
    advice: &'static str,
}

impl Format {
    /// So many bytes are enough to tell each format by.
    pub const MAGIC_LEN: usize = 16;

    /// The format of a file that starts so, if that is a picture.
    pub fn of(start: &[u8]) -> Option<Self> {
        let has = |at: usize, magics: &[&[u8]]| {
            start.get(at..).is_some_and(|rest| magics.iter().any(|magic| rest.starts_with(magic)))
        };
        let is_branded = |brands| has(4, &[b"ftyp"]) && has(8, brands);
        let unreadable = |name, advice| Some(Self::Unreadable(Unreadable { name, advice }));
        if has(0, &[b"\xff\xd8\xff"]) {
            Some(Self::Jpeg)
        } else if has(0, &[b"\x89PNG\r\n\x1a\n"]) {
            Some(Self::Png)
        } else if has(0, &[b"RIFF"]) && has(8, &[b"WEBP"]) {
            Some(Self::WebP)
        } else if is_branded(&[b"hei", b"hev", b"mif", b"msf1"]) {
            unreadable("HEIC", FROM_A_PHONE)
        } else if is_branded(&[b"avif", b"avis"]) {
            unreadable("AVIF", FROM_A_VIEWER)
        } else if has(0, &[b"II*\0", b"MM\0*", b"IIRO\x08", b"IIU\0", b"FUJIFILMCCD-RAW"])
            || is_branded(&[b"crx "])
        {
            unreadable("TIFF or raw", FROM_A_VIEWER)
        } else if has(0, &[b"\0\0\0\x0cJXL "]) {
            unreadable("JPEG XL", FROM_A_VIEWER)
        } else if has(0, &[b"GIF87a", b"GIF89a"]) {
            unreadable("GIF", FROM_A_VIEWER)
        } else if has(0, &[b"BM"]) && has(6, &[&[0; 4]]) {
            unreadable("BMP", FROM_A_VIEWER)
        } else {
            None
        }
    }

    pub fn read(file: impl Read) -> io::Result<Option<Self>> {
        let mut start = Vec::new();
        file.take(Self::MAGIC_LEN as u64).read_to_end(&mut start)?;
        Ok(Self::of(&start))
    }

    /// Why it cannot be shrunk, if so.
    pub fn unreadable(self) -> Option<Unreadable> {
        match self {
            Self::Unreadable(unreadable) => Some(unreadable),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_picture_that_cannot_be_read_is_named_and_nothing_else_is() {
        for (start, name) in [
            (&b"\0\0\0\x18ftypheic\0\0\0\0"[..], Some("HEIC")),
            (b"\0\0\0\x1cftypmif1\0\0\0\0", Some("HEIC")),
            (b"\0\0\0\x1cftypavif\0\0\0\0", Some("AVIF")),
            (b"\0\0\0\x18ftypcrx \0\0\0\x01", Some("TIFF or raw")),
            (b"II*\0\x10\0\0\0CR", Some("TIFF or raw")),
            (b"BM\x36\x10\0\0\0\0\0\0\x36\0", Some("BMP")),
            (b"\0\0\0\x18ftypmp42\0\0\0\0", None),
            (b"RIFF\x24\0\0\0WAVEfmt ", None),
            (b"BMW,Volvo,Fiat\n", None),
            (b"", None),
        ] {
            let found = Format::of(start).map(|format| format.unreadable().unwrap().name);
            assert_eq!(found, name, "{start:?}");
        }
    }
}
