//! Parsers for the values of flags.

pub(crate) use crate::codec::text::parse_size as size;
use crate::{
    AddressError, Broadcast, Callsign, Endpoint,
    cli::shell::exit::{Usage, refuse_if},
};
use std::{env, path::PathBuf, str::FromStr, time::Duration};
use tracing::warn;

/// A callsign as it was typed, which may be longer than AX.25 carries.
#[derive(Clone, Debug)]
pub(crate) struct TypedCallsign {
    pub typed: String,
    on_air: Callsign,
}

impl TypedCallsign {
    /// The form used on the air, with a warning if it had to be cut. Call it once.
    pub fn on_air(&self) -> Callsign {
        if self.typed.parse::<Callsign>().is_err() {
            warn!(
                "{} is longer than the six characters of AX.25; on the air it is {}",
                self.typed, self.on_air
            );
        }
        self.on_air
    }
}

impl FromStr for TypedCallsign {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        Ok(Self { typed: text.trim().to_ascii_uppercase(), on_air: Callsign::truncating(text)? })
    }
}

/// Refuses to talk to ourselves.
pub(crate) fn refuse_own_callsign(mine: Callsign, theirs: &[Callsign]) -> Result<(), Usage> {
    let message = match theirs {
        [_] => "both ends have the same callsign; give one of them an SSID, such as -1",
        _ => &format!("{mine} is this station; leave it out of --to"),
    };
    refuse_if(theirs.contains(&mine), message)
}

/// `path` with a leading `~` as the home directory. No shell does that in a file, or after `=`.
pub(crate) fn at_home(path: PathBuf) -> PathBuf {
    match (path.strip_prefix("~"), env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => path,
    }
}

/// The host of a TNC, without its port.
pub(crate) fn host(text: &str) -> Result<String, String> {
    let text = text.trim();
    // An IPv6 address has at least two colons.
    if text.contains('/') || text.matches(':').count() == 1 || text.contains("]:") {
        return Err("write only a name or an address; the port goes in --port, \
                    and a device in --serial-port"
            .to_owned());
    }
    Ok(text.to_owned())
}

/// The TCP port of a TNC.
pub(crate) fn tcp_port(text: &str) -> Result<u16, String> {
    text.trim().parse().ok().filter(|port| *port != 0).ok_or_else(|| {
        let other = if text.contains('/') || text.to_ascii_uppercase().starts_with("COM") {
            "; a device goes in --serial-port"
        } else if text.contains(':') {
            "; the host goes in --host"
        } else {
            ""
        };
        format!("write a TCP port from 1 to 65535, such as 8001{other}")
    })
}

/// Seconds, which may have a fraction.
pub(crate) fn seconds(text: &str) -> Result<Duration, String> {
    const YEAR: f64 = 365.0 * 86_400.0;
    let seconds = text.trim().parse().ok().filter(|seconds| (0.0..=YEAR).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or_else(|| "write a number of seconds, such as 30 or 0.5".to_owned())
}

/// Seconds that leave room for a frame.
pub(crate) fn keyup(text: &str) -> Result<Duration, String> {
    let time = seconds(text).ok().filter(|time| time.as_secs() >= 1);
    time.ok_or_else(|| "write a number of seconds from 1 up, such as 30".to_owned())
}

/// How many times a file's length to send: `1.5`, or the extra part as `0.5` or `50%`.
pub(crate) fn redundancy(text: &str) -> Result<f64, String> {
    let text = text.trim();
    let factor = match text.strip_suffix('%') {
        Some(percent) => percent.trim().parse().map(|extra: f64| 1.0 + extra / 100.0),
        None => text
            .trim_end_matches('x')
            .parse()
            .map(|number| if number < 1.0 { number + 1.0 } else { number }),
    };
    (factor.ok().filter(|factor| Broadcast::REDUNDANCY.contains(factor))).ok_or_else(|| {
        "write how many times the file's length to send, from 1 to 10, \
                        or the extra part, such as 50%"
            .to_owned()
    })
}

/// Minutes, which may have a fraction.
pub(crate) fn minutes(text: &str) -> Result<Duration, String> {
    seconds(text)
        .map(|time| time * 60)
        .map_err(|_| "write a number of minutes, such as 10".to_owned())
}

/// Hours, which may have a fraction.
pub(crate) fn hours(text: &str) -> Result<Duration, String> {
    let time = seconds(text).ok().and_then(unless_zero).map(|time| time * 3600);
    time.ok_or_else(|| "write a number of hours above 0, such as 48 or 0.5".to_owned())
}

/// A share below one, as `0.1` or `10%`.
pub(crate) fn share(text: &str) -> Result<f64, String> {
    fraction(text)
        .filter(|share| (0.0..1.0).contains(share))
        .ok_or_else(|| "write a share below 1, such as 0.1 or 10%".to_owned())
}

/// A duty cycle, as `25%` or `0.25`.
pub(crate) fn duty_cycle(text: &str) -> Result<f64, String> {
    fraction(text).filter(|share| Endpoint::DUTY_CYCLES.contains(share)).ok_or_else(|| {
        "write a share from 1% to 100% with its percent sign, such as 25%, or as 0.25".to_owned()
    })
}

/// A number, which a percent sign divides by 100.
fn fraction(text: &str) -> Option<f64> {
    let (number, whole) =
        text.trim().strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    number.trim().parse::<f64>().ok().map(|number| number / whole)
}

/// For flags where 0 means never.
pub(crate) fn unless_zero(time: Duration) -> Option<Duration> {
    Some(time).filter(|time| !time.is_zero())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_units_and_refuse_nonsense() {
        assert_eq!(["5000", "1.5k", "100 MB"].map(size), [Ok(5000), Ok(1536), Ok(104_857_600)]);
        assert!(["", "-1", "1,000", "5 parsecs", "nan"].map(size).iter().all(Result::is_err));
    }

    #[test]
    fn redundancy_is_a_factor_or_the_extra_part() {
        assert_eq!(
            ["1.5", "1.5x", "0.5", "50%", "1", "200%"].map(redundancy),
            [1.5, 1.5, 1.5, 1.5, 1.0, 3.0].map(Ok)
        );
        assert!(["11", "-1", "-5%", "nan", "lots"].map(redundancy).iter().all(Result::is_err));
    }

    #[test]
    fn a_duty_cycle_is_a_percentage_or_a_share() {
        assert_eq!(["25%", "0.25", "1 %", "100%"].map(duty_cycle), [0.25, 0.25, 0.01, 1.0].map(Ok));
        assert!(["25", "0", "0.9%", "101%", "nan", ""].map(duty_cycle).iter().all(Result::is_err));
    }

    #[test]
    fn shares_and_seconds_have_ranges() {
        assert_eq!(["0.25", "25%"].map(share), [Ok(0.25), Ok(0.25)]);
        assert!(share("25").is_err() && seconds("-1").is_err() && seconds("inf").is_err());
    }
}
