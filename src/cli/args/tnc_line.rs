//! A line for a TNC's command prompt, as the operator writes it.

use super::values;
use std::{str::FromStr, time::Duration};

/// Enough for a TNC to act on any command but a restart.
const USUAL_PAUSE: Duration = Duration::from_secs(1);
/// No TNC takes this long to restart.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// Text with `<0x03>` for any byte. It is sent with a CR unless it is empty or ends in `<nocr>`.
/// Last of all, `<wait 2.5>` sets the seconds that follow it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct TncLine {
    pub bytes: Vec<u8>,
    pub pause: Duration,
}

impl FromStr for TncLine {
    type Err = &'static str;

    fn from_str(line: &str) -> Result<Self, Self::Err> {
        let (text, pause) = match line.strip_suffix('>').and_then(|it| it.rsplit_once("<wait ")) {
            Some((text, seconds)) => {
                let pause = values::seconds(seconds).ok().filter(|pause| *pause <= LONGEST_PAUSE);
                (text, pause.ok_or("write a pause of 0 to 60 seconds, such as <wait 2.5>")?)
            }
            None => (line, USUAL_PAUSE),
        };
        let mut bytes = unescape(text.strip_suffix("<nocr>").unwrap_or(text)).ok_or(
            "write a byte as <0x03>, and < itself as <0x3c>; <nocr> and then <wait 2> go last",
        )?;
        if !text.is_empty() && !text.ends_with("<nocr>") {
            bytes.push(b'\r');
        }
        Ok(Self { bytes, pause })
    }
}

fn unescape(text: &str) -> Option<Vec<u8>> {
    let mut pieces = text.split('<');
    let mut bytes = Vec::from(pieces.next()?);
    for piece in pieces {
        let (hex, rest) = piece.strip_prefix("0x")?.split_once('>')?;
        bytes.push(u8::from_str_radix(hex, 16).ok()?);
        bytes.extend(rest.bytes());
    }
    Some(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_has_bytes_an_end_and_a_pause() {
        for (line, bytes, millis) in [
            ("KISS ON", &b"KISS ON\r"[..], 1000),
            ("<0x1b>@K<nocr>", b"\x1b@K", 1000),
            ("RESTART<wait 2.5>", b"RESTART\r", 2500),
            ("a<0x3c>b><nocr><wait 0>", b"a<b>", 0),
            ("<wait 3>", b"", 3000),
        ] {
            let pause = Duration::from_millis(millis);
            assert_eq!(line.parse(), Ok(TncLine { bytes: bytes.to_vec(), pause }));
        }
    }

    #[test]
    fn a_mistyped_mark_is_not_sent_as_text() {
        for line in ["<0x1g>", "<0x100>", "<0x03", "<cr>", "<wait 2>A", "A<wait 61>", "<nocr>A"] {
            assert!(line.parse::<TncLine>().is_err(), "{line}");
        }
    }
}
