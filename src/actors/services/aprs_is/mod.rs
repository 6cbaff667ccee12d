//! APRS-IS: submitting a packet by any of its three routes, and receiving.

pub(crate) mod connection;
mod listener;
mod submit;

pub use listener::{Event, Listener};
pub use submit::Delivery;

use crate::codec::text::Printable;
use std::{fmt, io, str::FromStr, time::Duration};

/// Servers send a comment about every 20 s, so this is three of them missed.
const TIMEOUT: Duration = Duration::from_secs(60);

/// What went wrong with APRS-IS.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ServerError {
    /// This does not name a server.
    #[error("'{}' is not a server; write tcp://HOST:PORT, udp://HOST:PORT or http://HOST:PORT", Printable(.0))]
    Url(String),
    /// UDP and HTTP take only verified logins.
    #[error("UDP and HTTP need the passcode that belongs to the callsign; without one, use tcp://")]
    NeedsPasscode,
    /// UDP and HTTP only send.
    #[error("APRS-IS delivers packets only over tcp://")]
    NeedsTcp,
    /// The server refused the login, in these words.
    #[error("the server refused the login ({0}); check the callsign and the passcode")]
    Refused(String),
    /// The server would drop the packet without a word, for this reason, so it was not sent.
    #[error("the server would drop the packet, since {0}")]
    WouldDrop(String),
    /// The server answered a POST with this status.
    #[error("the server did not take the packet: HTTP status {0}")]
    Status(u16),
    /// The server's answer makes no sense.
    #[error("the answer is not that of an APRS-IS server; check the scheme and the port")]
    Protocol,
    /// The server hung up. During the login, this holds its last comment.
    #[error("the server closed the connection{}", after_saying(.0.as_deref()))]
    Closed(Option<String>),
    /// The server said nothing for this long.
    #[error("the server was silent for {0:?}")]
    Silent(Duration),
    /// The network failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

fn after_saying(comment: Option<&str>) -> String {
    comment.map(|why| format!(" after saying '{why}'")).unwrap_or_default()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Route {
    Tcp,
    Udp,
    Http,
}

/// An APRS-IS server and the route to it. The port defaults to 14580 for TCP, and otherwise 8080.
///
/// ```
/// use kissferry::aprs::Server;
///
/// assert_eq!("tcp://localhost".parse::<Server>()?.to_string(), "tcp://localhost:14580");
/// assert_eq!("UDP://[::1]".parse::<Server>()?.to_string(), "udp://[::1]:8080");
/// assert_eq!("http://localhost:80/wx".parse::<Server>()?.to_string(), "http://localhost:80/wx");
/// assert!("ftp://localhost".parse::<Server>().is_err());
/// # Ok::<(), kissferry::aprs::ServerError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server {
    route: Route,
    /// `host:port`.
    authority: String,
    /// What follows the first slash.
    resource: String,
    timeout: Duration,
}

impl Server {
    /// How long a submission may take, and how much silence makes a listener reconnect.
    /// It is 60 s at first.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    async fn within_timeout<T>(
        &self,
        work: impl Future<Output = Result<T, ServerError>>,
    ) -> Result<T, ServerError> {
        let result = tokio::time::timeout(self.timeout, work).await;
        result.unwrap_or(Err(ServerError::Silent(self.timeout)))
    }

    fn parse(url: &str) -> Option<Self> {
        let (scheme, rest) = url.split_once("://")?;
        let (route, usual_port) = match scheme.to_ascii_lowercase().as_str() {
            "tcp" => (Route::Tcp, 14580),
            "udp" => (Route::Udp, 8080),
            "http" => (Route::Http, 8080),
            _ => return None,
        };
        let (authority, resource) = rest.split_once('/').unwrap_or((rest, ""));
        let (host, port): (_, u16) = match authority.rsplit_once(':') {
            Some((host, port)) if !authority.ends_with(']') => (host, port.parse().ok()?),
            _ => (authority, usual_port),
        };
        let valid_host = match host.strip_prefix('[') {
            Some(rest) => rest.strip_suffix(']')?.parse::<std::net::Ipv6Addr>().is_ok(),
            None => host.chars().all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c)),
        };
        let valid_resource = resource.chars().all(|c| route == Route::Http && c.is_ascii_graphic());
        (!host.is_empty() && valid_host && port != 0 && valid_resource).then(|| Self {
            route,
            authority: format!("{host}:{port}"),
            resource: resource.to_owned(),
            timeout: TIMEOUT,
        })
    }
}

impl FromStr for Server {
    type Err = ServerError;

    fn from_str(url: &str) -> Result<Self, ServerError> {
        Self::parse(url).ok_or_else(|| ServerError::Url(url.to_owned()))
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = match self.route {
            Route::Tcp => "tcp",
            Route::Udp => "udp",
            Route::Http => "http",
        };
        let slash = if self.resource.is_empty() { "" } else { "/" };
        write!(f, "{scheme}://{}{slash}{}", self.authority, self.resource)
    }
}
