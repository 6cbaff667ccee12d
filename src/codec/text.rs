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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn controls_and_broken_utf8_are_escaped_and_accents_kept() {
        let shown = Printable(b"caf\xc3\xa9\x1b[2J\r\n\xff\xc2\x9b\xe2\x80\xae").to_string();
        assert_eq!(shown, "café<0x1b>[2J<0x0d><0x0a><0xff><0xc2><0x9b><0xe2><0x80><0xae>");
    }
}
