//! Messages and bulletins, and their acknowledgements.

use super::{Kind, Report, word};

const MAX_ID_LEN: usize = 5;

pub(super) fn decode(body: &[u8]) -> Option<Report> {
    let (addressee, [b':', text @ ..]) = body.split_at_checked(9)? else { return None };
    let text = text.trim_ascii_end();
    let answer = |start: &[u8], kind| Some((kind, &[][..], ids(text.strip_prefix(start)?)?));
    let numbered = || {
        let brace = text.iter().rposition(|&byte| byte == b'{')?;
        Some((Kind::Message, &text[..brace], ids(&text[brace + 1..])?))
    };
    let found =
        answer(b"ack", Kind::Ack).or_else(|| answer(b"rej", Kind::Reject)).or_else(numbered);
    let (kind, text, (id, reply_to)) = found.unwrap_or((Kind::Message, text, (None, None)));
    Some(Report { addressee: Some(word(addressee)), id, reply_to, ..Report::of(kind, text) })
}

/// An ID, and after `}` perhaps that of a message which is acknowledged in passing.
fn ids(field: &[u8]) -> Option<(Option<String>, Option<String>)> {
    let mut parts = field.splitn(2, |&byte| byte == b'}');
    let id = parts.next()?;
    let reply_to = parts.next().unwrap_or_default();
    let is_id = |id: &[u8]| id.len() <= MAX_ID_LEN && id.iter().all(u8::is_ascii_alphanumeric);
    (!id.is_empty() && is_id(id) && is_id(reply_to))
        .then(|| (Some(word(id)), (!reply_to.is_empty()).then(|| word(reply_to))))
}
