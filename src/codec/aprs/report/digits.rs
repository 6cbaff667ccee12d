//! The numbers in fixed fields.

/// Decimal digits and nothing else.
pub(super) fn number(digits: &[u8]) -> Option<u32> {
    if !digits.iter().all(u8::is_ascii_digit) {
        return None;
    }
    str::from_utf8(digits).ok()?.parse().ok()
}

/// With an optional minus sign, and a fraction.
pub(super) fn decimal(text: &[u8]) -> Option<f64> {
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    if !unsigned.iter().all(|byte| byte.is_ascii_digit() || *byte == b'.') {
        return None;
    }
    str::from_utf8(text).ok()?.parse().ok().filter(|value: &f64| value.is_finite())
}

/// Up to four digits of base 91, from `!` to `{`.
pub(super) fn base91(digits: &[u8]) -> Option<u32> {
    digits.iter().try_fold(0, |sum, digit| {
        matches!(digit, b'!'..=b'{').then(|| sum * 91 + u32::from(digit - b'!'))
    })
}

/// Dots or spaces, which stand for a value that is not known.
pub(super) fn is_blank(field: &[u8]) -> bool {
    field.iter().all(|byte| matches!(byte, b'.' | b' '))
}
