//! A TCP connection that has logged in, read a line at a time in bounded memory.

use super::{Server, ServerError};
use crate::codec::{
    aprs::{MAX_LINE, login::Login, packet::Packet, without_line_end},
    text::Printable,
};
use std::time::Duration;
use tokio::{
    io::{self, AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

/// How long a server has to read the last packet and hang up.
const LINGER: Duration = Duration::from_secs(3);

pub(crate) enum Line {
    /// What followed a `#`, safe to print.
    Comment(String),
    Data(Vec<u8>),
    TooLong,
}

pub(super) struct Connection {
    stream: BufReader<TcpStream>,
    pub verified: bool,
}

impl Connection {
    pub async fn open(server: &Server, login: &Login) -> Result<Self, ServerError> {
        let stream = TcpStream::connect(&server.authority).await?;
        stream.set_nodelay(true)?;
        let mut this = Self { stream: BufReader::new(stream), verified: false };
        let Line::Comment(banner) = this.line().await? else { return Err(ServerError::Protocol) };
        // A server that turns a client away says why in a comment, and hangs up.
        let mut last = banner;
        match this.log_in(login, &mut last).await {
            Err(ServerError::Closed(_) | ServerError::Io(_)) => {
                Err(ServerError::Closed(Some(last)))
            }
            result => result.map(|()| this),
        }
    }

    async fn log_in(&mut self, login: &Login, last: &mut String) -> Result<(), ServerError> {
        self.stream.write_all(format!("{login}\r\n").as_bytes()).await?;
        loop {
            let Line::Comment(comment) = self.line().await? else { continue };
            let lower = comment.to_ascii_lowercase();
            let words: Vec<_> = lower.split([' ', ',']).collect();
            return match words.as_slice() {
                ["logresp", _, "verified", ..] => {
                    self.verified = true;
                    Ok(())
                }
                ["logresp", _, "unverified", ..] if login.passcode.is_none() => Ok(()),
                ["logresp" | "invalid", ..] | ["login", .., "not", "allowed"] => {
                    Err(ServerError::Refused(comment))
                }
                _ => {
                    *last = comment;
                    continue;
                }
            };
        }
    }

    /// The next whole line. One that the end of the connection cuts short is not returned.
    pub async fn line(&mut self) -> Result<Line, ServerError> {
        read_line(&mut self.stream).await
    }

    pub async fn send_and_close(mut self, packet: &Packet) -> Result<(), ServerError> {
        self.stream.write_all(&[&packet.to_line()[..], b"\r\n"].concat()).await?;
        self.stream.shutdown().await?;
        // Closing with input unread resets the connection, and may take the packet with it.
        if let Ok(drained) =
            tokio::time::timeout(LINGER, io::copy(&mut self.stream, &mut io::sink())).await
        {
            drained?;
        }
        // A server that had already hung up answers the packet with a reset.
        self.stream.get_ref().take_error()?.map_or(Ok(()), |error| Err(error.into()))
    }
}

/// Reads a line in bounded memory, however long it is.
pub(crate) async fn read_line(
    stream: &mut (impl AsyncBufRead + Unpin),
) -> Result<Line, ServerError> {
    let (mut line, mut overflowed) = (Vec::new(), false);
    loop {
        let mut bounded = (&mut *stream).take(MAX_LINE as u64 + 2);
        if bounded.read_until(b'\n', &mut line).await? == 0 {
            return Err(ServerError::Closed(None));
        }
        if line.ends_with(b"\n") {
            break;
        }
        overflowed = true;
        line.clear();
    }
    Ok(match without_line_end(&line) {
        line if overflowed || line.len() > MAX_LINE => Line::TooLong,
        [b'#', comment @ ..] => Line::Comment(Printable(comment.trim_ascii()).to_string()),
        line => Line::Data(line.to_vec()),
    })
}
