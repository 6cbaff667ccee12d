//! The stations through which a message goes, as its originator has named them.

use crate::codec::ax25::callsign::{AddressError, Callsign};
use std::{fmt, iter, str::FromStr};

/// The most relays on a route. No station is on it twice, so this is also the message's hop limit.
const MAX_RELAYS: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum RouteError {
    #[error(transparent)]
    Address(#[from] AddressError),
    #[error("a route has at most {MAX_RELAYS} relays")]
    TooLong,
    #[error("a route needs a relay")]
    Direct,
    #[error("{0} is on the route twice; name only the relays between the two ends, each once")]
    Twice(Callsign),
}

/// The relays between two stations, in their order. Its text has commas between them, and is empty for none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Relays(Vec<Callsign>);

impl Relays {
    fn new(relays: Vec<Callsign>) -> Result<Self, RouteError> {
        if relays.len() > MAX_RELAYS {
            return Err(RouteError::TooLong);
        }
        check_distinct(&relays).map(|()| Self(relays))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = Callsign> {
        self.0.iter().copied()
    }

    /// Those that are left between `from` and `to`, either of which may be among them. So one list serves a whole net.
    pub fn between(&self, from: Option<Callsign>, to: Callsign) -> Self {
        let start = self.0.iter().position(|&relay| Some(relay) == from).map_or(0, |at| at + 1);
        let end = self.0.iter().position(|&relay| relay == to).unwrap_or(self.0.len());
        Self(self.0.get(start..end).unwrap_or_default().to_vec())
    }
}

fn check_distinct(stations: &[Callsign]) -> Result<(), RouteError> {
    let is_repeated = |&(place, station): &(usize, &Callsign)| stations[..place].contains(station);
    stations
        .iter()
        .enumerate()
        .find(is_repeated)
        .map_or(Ok(()), |(_, &it)| Err(RouteError::Twice(it)))
}

impl FromStr for Relays {
    type Err = RouteError;

    fn from_str(text: &str) -> Result<Self, RouteError> {
        // That is how `heard` shows an empty path, and it would pass for a relay's address.
        if text.trim().is_empty() || text.trim().eq_ignore_ascii_case("direct") {
            return Ok(Self::default());
        }
        Self::new(text.split(',').map(str::parse).collect::<Result<_, _>>()?)
    }
}

impl fmt::Display for Relays {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.0.iter().map(Callsign::to_string)).join(","))
    }
}

/// Its text is such as `N0CALL>W1AW>K2DEF`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    origin: Callsign,
    relays: Relays,
    recipient: Callsign,
}

impl Route {
    pub fn new(origin: Callsign, relays: Relays, recipient: Callsign) -> Result<Self, RouteError> {
        if relays.is_empty() {
            return Err(RouteError::Direct);
        }
        let route = Self { origin, relays, recipient };
        check_distinct(&Vec::from_iter(route.stations())).map(|()| route)
    }

    pub fn origin(&self) -> Callsign {
        self.origin
    }

    pub fn relays(&self) -> &Relays {
        &self.relays
    }

    pub fn recipient(&self) -> Callsign {
        self.recipient
    }

    pub fn first_relay(&self) -> Callsign {
        self.after(self.origin).next().unwrap_or(self.recipient)
    }

    /// From the originator to the recipient.
    pub fn stations(&self) -> impl Iterator<Item = Callsign> {
        iter::once(self.origin).chain(self.relays.iter()).chain([self.recipient])
    }

    /// The stations that follow `station`.
    pub fn after(&self, station: Callsign) -> impl Iterator<Item = Callsign> {
        self.stations().skip_while(move |&it| it != station).skip(1)
    }

    /// The callsigns of all its stations, as records and the API have them.
    pub fn callsigns(&self) -> Vec<String> {
        self.stations().map(|station| station.to_string()).collect()
    }
}

impl FromStr for Route {
    type Err = RouteError;

    fn from_str(text: &str) -> Result<Self, RouteError> {
        match &text.split('>').map(str::parse).collect::<Result<Vec<_>, _>>()?[..] {
            [origin, relays @ .., recipient] => {
                Self::new(*origin, Relays::new(relays.to_vec())?, *recipient)
            }
            _ => Err(RouteError::Direct),
        }
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.callsigns().join(">"))
    }
}
