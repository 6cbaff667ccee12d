//! A frame as AGWPE's monitor words it. Clients parse this text.

use super::Message;
use crate::codec::ax25::{
    Envelope, Role,
    control::{Control, Kind, Modulus, Unnumbered},
};
use jiff::civil::Time;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    Heard,
    Ours,
}

/// `None` for what is not AX.25.
pub(crate) fn monitored(frame: &[u8], source: Source, time: Time) -> Option<Message> {
    let (envelope, body) = Envelope::parse(frame).ok()?;
    let (Control { kind, poll }, rest) = Control::parse(body, Modulus::guess(body))?;
    let (letter, name, info) = match kind {
        Kind::I { ns, nr } => (b'I', format!("I S{ns} R{nr}"), Some(rest.split_first()?)),
        Kind::U(Unnumbered::Ui) => (b'U', "UI".to_owned(), Some(rest.split_first()?)),
        Kind::S(kind, nr) => (b'S', format!("{kind:?} R{nr}").to_uppercase(), None),
        Kind::U(kind) => (b'S', format!("{kind:?}").to_uppercase(), None),
    };
    let bit = match envelope.role {
        Role::Command => "P",
        Role::Response => "F",
        Role::BothClear | Role::BothSet => "PF",
    };
    let Envelope { source: from, destination: to, via, .. } = envelope;
    let via = if via.is_empty() { String::new() } else { format!("Via {via} ") };
    let details =
        info.map(|(pid, info)| format!(" pid={pid:02X} Len={}", info.len())).unwrap_or_default();
    let poll = u8::from(poll);
    let time = time.strftime("%H:%M:%S");
    let mut text =
        format!(" 1:Fm {from} To {to} {via}<{name}{details} {bit}={poll} >[{time}]\r").into_bytes();
    if let Some((_, info @ [_, ..])) = info {
        text.extend([info, b"\r"].concat());
    }
    text.push(0);
    Some(Message::new(if source == Source::Ours { b'T' } else { letter }, from, to, text))
}

/// The frame itself, after the first byte of KISS.
pub(crate) fn raw(frame: &[u8]) -> Option<Message> {
    let (envelope, _) = Envelope::parse(frame).ok()?;
    Some(Message::new(b'K', envelope.source, envelope.destination, [&[0], frame].concat()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::unhex;

    #[test]
    fn each_kind_of_frame_is_worded_as_by_direwolf() {
        for (body, kind, words) in [
            ("03 f0 6869", b'U', "<UI pid=F0 Len=2 P=0 >[09:05:00]\rhi\r\0"),
            ("b4 f0 6869", b'I', "<I S2 R5 pid=F0 Len=2 P=1 >[09:05:00]\rhi\r\0"),
            ("41", b'S', "<RR R2 P=0 >[09:05:00]\r\0"),
            ("3f", b'S', "<SABM P=1 >[09:05:00]\r\0"),
        ] {
            let frame = unhex(&format!("ae6282ae4040e0 9c608682989860 a48a9882b240e1 {body}"));
            let message = monitored(&frame, Source::Heard, jiff::civil::time(9, 5, 0, 0)).unwrap();
            assert_eq!(
                (message.kind, message.data),
                (kind, format!(" 1:Fm N0CALL To W1AW Via RELAY* {words}").into())
            );
        }
    }
}
