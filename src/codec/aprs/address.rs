//! Names as APRS-IS has them, which are freer than those of AX.25.

use super::error::PacketError;
use crate::codec::ax25::callsign::Callsign;
use std::{fmt, str::FromStr};

const MAX_ADDRESS: usize = 9;
/// A server may name a client by its IPv6 address, in hexadecimal.
const MAX_HOP: usize = 32;

fn is_name(text: &str, limit: usize) -> bool {
    text.len() <= limit
        && text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
}

/// A station on APRS-IS: up to nine letters, digits and dashes. Its case is kept.
///
/// ```
/// use kissferry::{Callsign, aprs::Address};
///
/// let gateway: Address = "W1AW-B".parse()?;
/// assert_eq!((gateway.base(), gateway.ssid()), ("W1AW", Some("B")));
/// assert_eq!(Address::from("n0call-13".parse::<Callsign>()?).to_string(), "N0CALL-13");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address(String);

impl Address {
    /// The whole address.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// What comes before the dash.
    pub fn base(&self) -> &str {
        self.0.split_once('-').map_or(&self.0, |(base, _)| base)
    }

    /// What follows the dash.
    pub fn ssid(&self) -> Option<&str> {
        self.0.split_once('-').map(|(_, ssid)| ssid)
    }
}

impl From<Callsign> for Address {
    fn from(callsign: Callsign) -> Self {
        Self(callsign.to_string())
    }
}

impl FromStr for Address {
    type Err = PacketError;

    fn from_str(text: &str) -> Result<Self, PacketError> {
        let address = is_name(text, MAX_ADDRESS).then(|| Self(text.to_owned()));
        address.ok_or_else(|| PacketError::Address(text.to_owned()))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// The digipeaters, q construct and servers on a packet's way.
///
/// ```
/// let path: kissferry::aprs::Path = "D1,D2*,qAR,W1AW-B".parse()?;
/// let hops: Vec<_> = path.hops().collect();
/// assert_eq!(hops, [("D1", true), ("D2", true), ("qAR", false), ("W1AW-B", false)]);
/// # Ok::<(), kissferry::aprs::PacketError>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Path(pub(super) String);

impl Path {
    /// `TCPIP*`, the path of every packet that starts on APRS-IS.
    pub fn internet() -> Self {
        Self("TCPIP*".to_owned())
    }

    /// Each name, and whether it has been used: a `*` marks its own and all before it.
    pub fn hops(&self) -> impl Iterator<Item = (&str, bool)> {
        let used = self.0.rsplit_once('*').map_or(0, |(before, _)| before.split(',').count());
        let hops = self.0.split_terminator(',').enumerate();
        hops.map(move |(index, hop)| (hop.trim_end_matches('*'), index < used))
    }
}

impl FromStr for Path {
    type Err = PacketError;

    fn from_str(text: &str) -> Result<Self, PacketError> {
        let valid = |hop: &str| is_name(hop.strip_suffix('*').unwrap_or(hop), MAX_HOP);
        if text.is_empty() || text.split(',').all(valid) {
            Ok(Self(text.to_owned()))
        } else {
            Err(PacketError::Path(text.to_owned()))
        }
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
