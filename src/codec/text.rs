//! Showing values to people, and text that came from the air safely.

use std::{
    fmt::{self, Write},
    time::Duration,
};

/// Displays bytes as text that cannot steer a terminal or forge a log line.
///
/// Anything but visible UTF-8 is written byte by byte as `<0x1b>`.
pub(crate) struct Printable<T>(pub T);

impl<T: AsRef<[u8]>> fmt::Display for Printable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn escape(f: &mut fmt::Formatter<'_>, bytes: &[u8]) -> fmt::Result {
            bytes.iter().try_for_each(|byte| write!(f, "<0x{byte:02x}>"))
        }
        for chunk in self.0.as_ref().utf8_chunks() {
            for c in chunk.valid().chars() {
                if is_visible(c) {
                    f.write_char(c)?;
                } else {
                    escape(f, c.encode_utf8(&mut [0; 4]).as_bytes())?;
                }
            }
            escape(f, chunk.invalid())?;
        }
        Ok(())
    }
}

/// False for control characters, and for those that break or reverse a line.
pub(crate) fn is_visible(c: char) -> bool {
    !c.is_control() && !matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `text` as one word of a command, in quotes if the usual shells would need them.
pub(crate) fn shell_word(text: &str) -> String {
    let is_plain =
        |c: char| c.is_alphanumeric() || "/.-_:+".contains(c) || (cfg!(windows) && c == '\\');
    match text.chars().all(is_plain) {
        true => text.to_owned(),
        false if cfg!(windows) => format!("\"{text}\""),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}

/// Lower-case hexadecimal.
pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// `42 s`, `3 min 05 s` or `2 h 10 min`.
pub(crate) fn clock(time: Duration) -> String {
    match time.as_secs_f64().round() as u64 {
        seconds @ ..60 => format!("{seconds} s"),
        seconds @ ..3600 => format!("{} min {:02} s", seconds / 60, seconds % 60),
        seconds => format!("{} h {:02} min", seconds / 3600, seconds / 60 % 60),
    }
}

/// Bytes, with an optional `k`, `M` or `G`, each 1024 of the one before.
pub(crate) fn parse_size(text: &str) -> Result<u64, String> {
    let text = text.trim().to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let power = match unit {
        "" | "b" => Some(0),
        "k" | "kb" | "kib" => Some(1),
        "m" | "mb" | "mib" => Some(2),
        "g" | "gb" | "gib" => Some(3),
        _ => None,
    };
    let number = number.trim().parse::<f64>().ok().filter(|number| *number >= 0.0);
    let bytes = number.zip(power).map(|(number, power)| (number * 1024_f64.powi(power)) as u64);
    bytes.ok_or_else(|| "write a size such as 5000, 64kB or 100MB".to_owned())
}

/// `268 B`, `11.1 KiB` or `100.0 MiB`.
pub(crate) fn size(bytes: u64) -> String {
    match bytes {
        ..1024 => format!("{bytes} B"),
        1024..0x10_0000 => format!("{:.1} KiB", bytes as f64 / 1024.0),
        _ => format!("{:.1} MiB", bytes as f64 / 1024.0 / 1024.0),
    }
}

/// Whether `bytes` are such as a person types: UTF-8 whose only control characters end lines.
pub(crate) fn is_plain_text(bytes: &[u8]) -> bool {
    str::from_utf8(bytes)
        .is_ok_and(|text| text.chars().all(|it| !it.is_control() || "\r\n".contains(it)))
}

/// The text in `bytes`, in whichever of the usual encodings they are. If they are `cut` short, a character that has
/// been cut is left out.
#[cfg(feature = "web")]
pub(crate) fn text_of(bytes: &[u8], is_cut: bool) -> Option<String> {
    use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
    // In UTF-16, most characters of Latin text have a zero for their high byte.
    let is_wide = |high: usize| {
        let zeros = |at: usize| bytes.chunks_exact(2).filter(|unit| unit[at] == 0).count();
        zeros(high) > bytes.len() / 4 && zeros(1 - high) == 0
    };
    let encoding = match Encoding::for_bom(bytes) {
        Some((encoding, _)) => encoding,
        None if is_wide(1) => UTF_16LE,
        None if is_wide(0) => UTF_16BE,
        None if str::from_utf8(bytes)
            .is_err_and(|error| !is_cut || error.error_len().is_some()) =>
        {
            WINDOWS_1252
        }
        None => UTF_8,
    };
    let mut decoder = encoding.new_decoder();
    let mut text = String::with_capacity(decoder.max_utf8_buffer_length(bytes.len())?);
    let _ = decoder.decode_to_string(bytes, &mut text, !is_cut);
    Some(text).filter(|text| !text.contains('\0'))
}

/// The one of these lower-case `names` that `wrong` is most likely a slip for.
#[cfg(feature = "web")]
pub(crate) fn nearest<'a>(wrong: &str, names: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let wrong = wrong.to_lowercase();
    let scored = names.map(|name| (strsim::normalized_damerau_levenshtein(&wrong, name), name));
    let close = scored.filter(|(likeness, _)| *likeness >= 0.5);
    close.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, name)| name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[cfg(feature = "web")]
    #[test]
    fn text_is_read_in_its_own_encoding() {
        for (bytes, is_cut, text) in [
            (&b"caf\xc3\xa9"[..], false, Some("café")),
            (b"\xef\xbb\xbfa", false, Some("a")),
            (b"caf\xc3\xa9\xc3", true, Some("café")),
            (b"caf\xe9", false, Some("café")),
            (b"\x80 5\xb0", true, Some("€ 5°")),
            (b"\xff\xfea\0\xe9\0", false, Some("aé")),
            (b"\xfe\xff\0a\0\xe9\xd8\x3d", true, Some("aé")),
            (b"a\0b\0\xac\x20", false, Some("ab€")),
            (b"\0a\0b", false, Some("ab")),
            (b"", false, Some("")),
            (b"PK\x03\x04\0\0", false, None),
        ] {
            assert_eq!(text_of(bytes, is_cut).as_deref(), text, "{bytes:?}");
        }
    }

    #[test]
    fn controls_and_broken_utf8_are_escaped_and_accents_kept() {
        let shown = Printable(b"caf\xc3\xa9\x1b[2J\r\n\xff\xc2\x9b\xe2\x80\xae").to_string();
        assert_eq!(shown, "café<0x1b>[2J<0x0d><0x0a><0xff><0xc2><0x9b><0xe2><0x80><0xae>");
    }
}
