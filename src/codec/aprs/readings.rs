//! The readings of a weather report that was heard, in words.

/// Takes a field off the front. The inner `None` is a missing value: dots or spaces.
fn field(rest: &mut &[u8], letter: u8, width: usize) -> Option<Option<i32>> {
    let (digits, tail) = rest.strip_prefix(&[letter])?.split_at_checked(width)?;
    let value = if digits.iter().all(|byte| matches!(byte, b'.' | b' ')) {
        None
    } else {
        let number = str::from_utf8(digits).ok()?.parse().ok();
        Some(number.filter(|&number| number >= 0 || letter == b't')?)
    };
    *rest = tail;
    Some(value)
}

/// Takes the direction and the speed, which has the letter `between` before it.
pub(super) fn wind(rest: &mut &[u8], first: u8, between: u8) -> Option<Vec<String>> {
    let mut tail = *rest;
    let (direction, speed) = (field(&mut tail, first, 3)?, field(&mut tail, between, 3)?);
    *rest = tail;
    let speed = speed.map(|mph| format!(" {mph} mph"));
    let direction = direction.map(|degrees| format!(" from {degrees}°"));
    let words: String = speed.into_iter().chain(direction).collect();
    Some(if words.is_empty() { Vec::new() } else { vec![format!("wind{words}")] })
}

/// Takes the lettered fields, in any order, and leaves the comment.
pub(super) fn lettered(rest: &mut &[u8]) -> Vec<String> {
    fn inches(hundredths: i32) -> String {
        format!("{:.2} in", f64::from(hundredths) / 100.0)
    }
    let mut readings = Vec::new();
    while let Some(&letter) = rest.first() {
        let (width, words): (usize, fn(i32) -> String) = match letter {
            b'g' => (3, |n| format!("gust {n} mph")),
            b't' => (3, |n| format!("{n} °F")),
            b'r' => (3, |n| format!("rain {} last hour", inches(n))),
            b'p' => (3, |n| format!("rain {} last 24 h", inches(n))),
            b'P' => (3, |n| format!("rain {} today", inches(n))),
            b'h' => (2, |n| format!("humidity {}%", if n == 0 { 100 } else { n })),
            b'b' => (5, |n| format!("{:.1} hPa", f64::from(n) / 10.0)),
            b'L' => (3, |n| format!("{n} W/m²")),
            b'l' => (3, |n| format!("{} W/m²", n + 1000)),
            b's' => (3, |n| format!("snow {n} in last 24 h")),
            _ => break,
        };
        // Some stations write `h100`, which would otherwise read as 10%.
        let width = if rest.starts_with(b"h100") { 3 } else { width };
        let Some(value) = field(rest, letter, width) else { break };
        readings.extend(value.map(words));
    }
    readings
}
