//! Handing one packet to a server.

use super::{Route, Server, ServerError, connection::Connection};
use crate::{
    actors::services::http::{self, HttpError},
    codec::aprs::{
        MAX_LINE,
        login::{Login, Passcode},
        packet::Packet,
    },
};
use hyper::{Request, header::CONTENT_TYPE};
use std::{
    error::Error,
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};
use tokio::net::{UdpSocket, lookup_host};

/// How much is known of a packet that was submitted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Delivery {
    /// HTTP: the server acknowledged the packet.
    Acknowledged,
    /// TCP: the server verified the login, and the packet was written.
    Verified,
    /// TCP without a passcode: CWOP's servers take the packet, and others drop it.
    Unverified,
    /// UDP: the packet left, and nothing comes back.
    Unconfirmed,
}

impl Server {
    /// Logs in and sends one packet, by the route that the server's URL names.
    ///
    /// ```
    /// use kissferry::aprs::{Delivery, Login, Packet, Passcode, Server};
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let socket = std::net::UdpSocket::bind("127.0.0.1:0")?;
    /// # let udp = socket.local_addr()?;
    /// # fn serve(reply: &'static str) -> std::io::Result<std::net::SocketAddr> {
    /// #     let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    /// #     let address = listener.local_addr();
    /// #     std::thread::spawn(move || {
    /// #         let mut client = listener.accept()?.0;
    /// #         std::io::Write::write_all(&mut client, reply.as_bytes())?;
    /// #         std::io::copy(&mut client, &mut std::io::sink())
    /// #     });
    /// #     address
    /// # }
    /// # let tcp = serve("# test\r\n# logresp N0CALL verified, server TEST\r\n")?;
    /// # let http = serve("HTTP/1.1 200 OK\r\n\r\n")?;
    /// let packet: Packet = "N0CALL>APZ001,TCPIP*:>On the air".parse()?;
    /// let login = Login::new(packet.source().clone(), Some(Passcode::of(packet.source())));
    /// for (url, delivery) in [
    ///     (format!("tcp://{tcp}"), Delivery::Verified),
    ///     (format!("udp://{udp}"), Delivery::Unconfirmed),
    ///     (format!("http://{http}"), Delivery::Acknowledged),
    /// ] {
    ///     assert_eq!(url.parse::<Server>()?.submit(&login, &packet).await?, delivery);
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub async fn submit(&self, login: &Login, packet: &Packet) -> Result<Delivery, ServerError> {
        let body = [format!("{login}\r\n").as_bytes(), &packet.to_line(), b"\r\n"].concat();
        if self.route != Route::Tcp {
            check_deliverable(packet, login, None)?;
        }
        match self.route {
            Route::Tcp => {
                let connection = self.within_timeout(Connection::open(self, login)).await?;
                check_deliverable(packet, login, Some(&connection))?;
                let verified = connection.verified;
                connection.send_and_close(packet).await?;
                Ok(if verified { Delivery::Verified } else { Delivery::Unverified })
            }
            Route::Http if login.passcode.is_some() => self.within_timeout(self.post(&body)).await,
            // The server would drop the packet without a word, so the passcode is checked here.
            Route::Udp if login.passcode == Some(Passcode::of(&login.user)) => {
                self.within_timeout(self.datagram(&body)).await
            }
            Route::Http | Route::Udp => Err(ServerError::NeedsPasscode),
        }
    }

    async fn datagram(&self, body: &[u8]) -> Result<Delivery, ServerError> {
        let mut addresses: Vec<_> = lookup_host(&self.authority).await?.collect();
        // A lost datagram gives no error, so there is no second try. IPv4 goes first, since more servers have it.
        addresses.sort_by_key(|address| address.is_ipv6());
        let mut failure = io::Error::from(io::ErrorKind::AddrNotAvailable);
        for address in addresses {
            let any: IpAddr = match address.ip() {
                IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
                IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
            };
            match async { UdpSocket::bind((any, 0)).await?.send_to(body, address).await }.await {
                Ok(_) => return Ok(Delivery::Unconfirmed),
                Err(error) => failure = error,
            }
        }
        Err(failure.into())
    }

    async fn post(&self, body: &[u8]) -> Result<Delivery, ServerError> {
        // A URI takes these only in escaped form.
        let escaped =
            |c: char| if "<>`#".contains(c) { format!("%{:02X}", c as u8) } else { c.to_string() };
        let resource: String = self.resource.chars().map(escaped).collect();
        let request = Request::post(format!("/{resource}"))
            .header("Accept-Type", "text/plain")
            .header(CONTENT_TYPE, "application/octet-stream")
            .body(body.to_vec().into())
            .map_err(|_| ServerError::Url(self.to_string()))?;
        let response = http::request(&self.authority, request).await.map_err(server_error)?;
        match response.status().as_u16() {
            200..300 => Ok(Delivery::Acknowledged),
            code @ (401 | 403) => Err(ServerError::Refused(format!("HTTP status {code}"))),
            code => Err(ServerError::Status(code)),
        }
    }
}

/// Fails if the packet is bound to be dropped, and warns if it is likely to be.
fn check_deliverable(
    packet: &Packet,
    login: &Login,
    connection: Option<&Connection>,
) -> Result<(), ServerError> {
    /// The default callsigns of programs that have not been set up, and the name that aprsc reserves.
    const PLACEHOLDERS: [&str; 3] = ["N0CALL", "NOCALL", "SERVER"];
    /// The server adds `,qAC,` and a name: its own, of up to nine characters, or that of the login.
    const Q_CONSTRUCT: usize = 5;
    const LONGEST_NAME: usize = 9;
    let name_len = match connection.and_then(|connection| connection.name.as_ref()) {
        _ if *packet.source() != login.user => login.user.as_str().len(),
        name => name.map_or(LONGEST_NAME, String::len),
    };
    let has_construct = packet.path().to_string().split(',').any(|hop| hop.starts_with("qA"));
    let len = packet.to_line().len();
    let room = MAX_LINE.saturating_sub(Q_CONSTRUCT + name_len);
    if len > room && !has_construct {
        return Err(ServerError::WouldDrop(format!(
            "it has {len} bytes, and its q construct leaves room for {room}"
        )));
    }
    let source = packet.source().as_str();
    if PLACEHOLDERS.iter().any(|placeholder| source.to_ascii_uppercase().starts_with(placeholder)) {
        if connection.is_some_and(|connection| connection.software == "aprsc") {
            return Err(ServerError::WouldDrop(format!("{source} is not a real callsign")));
        }
        tracing::warn!(
            "APRS-IS drops every packet from {source}, so expect this one to be lost; use your own callsign"
        );
    }
    Ok(())
}

fn server_error(error: HttpError) -> ServerError {
    match error {
        HttpError::Connect(error) => error.into(),
        HttpError::Exchange(error) if error.is_incomplete_message() => ServerError::Closed(None),
        HttpError::Exchange(error) => {
            match error.source().and_then(|cause| cause.downcast_ref::<io::Error>()) {
                Some(cause) => io::Error::new(cause.kind(), cause.to_string()).into(),
                None => ServerError::Protocol,
            }
        }
    }
}
