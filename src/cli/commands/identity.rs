//! `--id-callsign`, for the programs that transmit under `--my-callsign`.

use crate::{Callsign, Link, actors::services::beacon};
use clap::Args;
use tracing::warn;

/// The longest ID, which has room for a prefix and a suffix around the longest special-event callsign.
const MAX_LEN: usize = 20;

#[derive(Debug, Default, Args)]
pub(crate) struct IdFlag {
    /// Your licensed callsign, if --my-callsign is not; sent every ten minutes while transmitting, and at the end
    #[arg(long, value_name = "CALL", value_parser = licensed)]
    id_callsign: Option<String>,
}

impl IdFlag {
    pub fn is_given(&self) -> bool {
        self.id_callsign.is_some()
    }

    /// Makes `link` identify, or warns if it seems to need that. `typed` is the value of `--my-callsign`.
    pub fn apply(&self, link: &Link, typed: &str) -> anyhow::Result<()> {
        self.apply_by(typed, |address, licensed| beacon::identify(link, address, licensed))
    }

    /// Makes `link` identify from `address` even without the flag, and then as `typed`. It is for a program that
    /// transmits other stations' frames, which do not name it.
    pub fn insist(&self, link: &Link, address: Callsign, typed: &str) {
        beacon::identify(link, address, self.id_callsign.as_deref().unwrap_or(typed));
    }

    /// As [`Self::apply`], for a program that has several links, which `identify` tells.
    pub fn apply_by(
        &self,
        typed: &str,
        identify: impl FnOnce(Callsign, &str),
    ) -> anyhow::Result<()> {
        let address = Callsign::truncating(typed)?;
        match &self.id_callsign {
            Some(licensed) => identify(address, licensed),
            // What is left of a callsign that has been cut is another station's.
            None if typed.parse::<Callsign>().is_ok() && is_like_callsign(address.base()) => {}
            None => warn!(
                "the address {address} does not look like your whole callsign, which most countries require \
                 a station to send; give that with --id-callsign"
            ),
        }
        Ok(())
    }
}

/// It goes on the air as text, so it may be longer than an address, and have strokes.
pub(super) fn licensed(text: &str) -> Result<String, String> {
    let text = text.trim().to_ascii_uppercase();
    let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '/' | '-'));
    let is_mixed =
        text.contains(|c: char| c.is_ascii_digit()) && text.contains(char::is_alphabetic);
    if is_plain && is_mixed && text.len() <= MAX_LEN {
        return Ok(text);
    }
    Err(format!("write a callsign of up to {MAX_LEN} characters, such as K1ABC or DL/K1ABC/P"))
}

/// Whether upper-case `base` has the form of an amateur callsign: perhaps a digit, one or two letters, digits, and
/// letters to its end.
fn is_like_callsign(base: &str) -> bool {
    let is_digit = |c: char| c.is_ascii_digit();
    let rest = base.strip_prefix(is_digit).unwrap_or(base);
    let Some((prefix, rest)) = rest.split_once(is_digit) else { return false };
    let suffix = rest.trim_start_matches(is_digit);
    matches!(prefix.len(), 1 | 2) && !suffix.is_empty() && !suffix.contains(is_digit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn callsigns_of_all_countries_are_told_from_tactical_names() {
        for call in "K1A N0CALL 2E0ABC 4X1AB 9A1A VK2ABC 3DA0RU A61AB E73A GB70E 4U1UN".split(' ') {
            assert!(is_like_callsign(call), "{call}");
        }
        for name in "SHLTR1 SHELTE EOC NET1A EC1 1A 12345 RED2GO A1B2".split(' ') {
            assert!(!is_like_callsign(name), "{name}");
        }
    }

    #[test]
    fn an_id_may_be_longer_than_an_address_but_is_one_plain_word() {
        assert_eq!(licensed(" dl/vk2fabc/p").as_deref(), Ok("DL/VK2FABC/P"));
        for bad in ["", "SHELTER", "K1ABC W1AW", "K1\u{c4}BC", "K1ABCDEFGHIJKLMNOPQRS"] {
            assert!(licensed(bad).is_err(), "{bad}");
        }
    }
}
