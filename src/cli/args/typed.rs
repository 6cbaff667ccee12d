//! Reading text that people type, however their editor or shell saved it.

use encoding_rs_io::DecodeReaderBytesBuilder;
use std::io::{self, BufRead, BufReader, Read};

/// The lines of `source`, without their ends. A byte-order mark selects UTF-8 or UTF-16.
pub(crate) fn lines(source: impl Read) -> impl Iterator<Item = io::Result<String>> {
    read_lines(source, |line| String::from_utf8(line).ok())
}

/// As [`lines`], for a file with `#` comments, which may be in any code page since nothing reads them.
/// They are taken for Latin-1.
pub(crate) fn commented_lines(source: impl Read) -> impl Iterator<Item = io::Result<String>> {
    read_lines(source, |line| {
        let readable = line.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        (readable.len() == line.len() || has_comment(readable)).then(|| {
            line.utf8_chunks()
                .flat_map(|chunk| {
                    chunk.valid().chars().chain(chunk.invalid().iter().copied().map(char::from))
                })
                .collect()
        })
    })
}

/// Whether a comment has begun in `text`: a `#` that starts a word and is not in quotes.
fn has_comment(text: &str) -> bool {
    let mut quote = None;
    let mut previous = ' ';
    text.chars().any(|c| {
        let starts_word = !std::mem::replace(&mut previous, c).is_alphabetic();
        match quote {
            None if c == '"' || c == '\'' => quote = Some(c),
            Some(open) if c == open => quote = None,
            _ => {}
        }
        c == '#' && quote.is_none() && starts_word
    })
}

fn read_lines(
    source: impl Read,
    decode: fn(Vec<u8>) -> Option<String>,
) -> impl Iterator<Item = io::Result<String>> {
    let decoded = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(source);
    let raw = BufReader::new(decoded).split(b'\n').zip(1..);
    raw.flat_map(move |(line, number): (io::Result<Vec<u8>>, u64)| {
        let unreadable = || {
            let advice =
                format!("line {number} is not UTF-8 text; save it with the encoding UTF-8");
            io::Error::new(io::ErrorKind::InvalidData, advice)
        };
        match line.and_then(|line| {
            decode(line).filter(|line| !line.contains('\0')).ok_or_else(unreadable)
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

    #[test]
    fn a_comment_may_be_in_any_code_page() {
        let read = |bytes: &[u8]| commented_lines(bytes).collect::<io::Result<Vec<_>>>();
        assert_eq!(read(b"# a\xf1o\nport = 1 # caf\xe9").unwrap(), ["# año", "port = 1 # café"]);
        assert!(read(b"name = 'a #\xf1o'").is_err());
    }
}
