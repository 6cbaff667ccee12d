//! Reading text that people type, however their editor or shell saved it.

use encoding_rs_io::DecodeReaderBytesBuilder;
use std::io::{self, BufRead, BufReader, Read};

/// The lines of `source`, without their ends. A byte-order mark selects UTF-8 or UTF-16.
pub(crate) fn lines(source: impl Read) -> impl Iterator<Item = io::Result<String>> {
    let decoded = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(source);
    let raw = BufReader::new(decoded).split(b'\n').zip(1..);
    raw.flat_map(|(line, number): (io::Result<Vec<u8>>, u64)| {
        let unreadable = || {
            let advice =
                format!("line {number} is not UTF-8 text; save it with the encoding UTF-8");
            io::Error::new(io::ErrorKind::InvalidData, advice)
        };
        match line.and_then(|line| {
            String::from_utf8(line).ok().filter(|line| !line.contains('\0')).ok_or_else(unreadable)
        }) {
            Ok(line) => {
                line.trim_end_matches('\r').split('\r').map(|line| Ok(line.to_owned())).collect()
            }
            Err(error) => vec![Err(error)],
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> io::Result<Vec<String>> {
        lines(bytes).collect()
    }

    #[test]
    fn every_marked_encoding_and_line_end_reads_the_same() {
        let utf16 = |bytes: fn(u16) -> [u8; 2]| {
            "\u{feff}año\r\nb\r\n".encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
        };
        for saved in [
            "año\nb".into(),
            "año\rb\r".into(),
            "\u{feff}año\r\nb\r\n".into(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
        ] {
            assert_eq!(read(&saved).unwrap(), ["año", "b"]);
        }
    }

    #[test]
    fn an_unmarked_code_page_is_not_guessed() {
        assert!(read(b"ok\na\xf1o\n").unwrap_err().to_string().starts_with("line 2 is not UTF-8"));
    }
}
