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
use tracing::{debug, warn};

/// How long a server has to read the last packet and hang up.
const LINGER: Duration = Duration::from_secs(3);
/// More kinds of comment than any server has.
const MAX_TOPICS: usize = 16;

pub(crate) enum Line {
    /// What followed a `#`, safe to print.
    Comment(String),
    Data(Vec<u8>),
    TooLong,
}

pub(super) struct Connection {
    stream: BufReader<TcpStream>,
    pub verified: bool,
    /// The first word of the greeting, which names the server's software.
    pub software: String,
    /// What the server calls itself in its answer to the login.
    pub name: Option<String>,
    /// The first words of the comments so far.
    topics: Vec<String>,
}

impl Connection {
    pub async fn open(server: &Server, login: &Login) -> Result<Self, ServerError> {
        let stream = TcpStream::connect(&server.authority).await?;
        stream.set_nodelay(true)?;
        let mut this = Self {
            stream: BufReader::new(stream),
            verified: false,
            software: String::new(),
            name: None,
            topics: Vec::new(),
        };
        let Line::Comment(banner) = this.line().await? else { return Err(ServerError::Protocol) };
        if is_refusal(&banner) {
            return Err(ServerError::Refused(banner));
        }
        this.software = first_word(&banner);
        this.topics.push(first_word(&banner));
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
            self.name = words
                .iter()
                .skip_while(|&&word| word != "server")
                .nth(1)
                .map(|&name| name.to_owned());
            return match words.as_slice() {
                ["logresp", _, "verified", ..] => {
                    self.verified = true;
                    Ok(())
                }
                ["logresp", _, "unverified", ..] if login.passcode.is_none() => Ok(()),
                ["logresp", ..] => Err(ServerError::Refused(comment)),
                _ if is_refusal(&comment) => Err(ServerError::Refused(comment)),
                _ => {
                    self.note(&comment);
                    *last = comment;
                    continue;
                }
            };
        }
    }

    /// Logs a comment from the server, such as a complaint about a filter. The server repeats its greeting to keep
    /// the connection alive, so only the first comment on each topic is a warning.
    pub fn note(&mut self, comment: &str) {
        if self.topics.len() < MAX_TOPICS && !self.topics.contains(&first_word(comment)) {
            self.topics.push(first_word(comment));
            warn!("the server says: {comment}");
        } else {
            debug!("the server says: {comment}");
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

fn first_word(comment: &str) -> String {
    comment.split(' ').next().unwrap_or_default().to_ascii_lowercase()
}

/// Whether a comment turns the login down. aprsc then stays connected, and says no more.
fn is_refusal(comment: &str) -> bool {
    first_word(comment) == "invalid" || comment.to_ascii_lowercase().contains("not allowed")
}

/// Reads a line in bounded memory, however long it is.
pub(crate) async fn read_line(
    stream: &mut (impl AsyncBufRead + Unpin),
) -> Result<Line, ServerError> {
    let mut line = Vec::new();
    let mut overflowed = false;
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
