//! A plain HTTP client, which sends exactly what it is given.

use super::{DEADLINE, Program};
use std::{
    io::{Read, Write},
    net::TcpStream,
};

/// A server on loopback.
pub struct Http {
    /// Its host and port.
    pub address: String,
}

/// What a server has answered.
#[derive(Debug)]
pub struct Reply {
    /// The status code.
    pub status: u16,
    /// The headers, in lower case.
    pub head: String,
    /// The body.
    pub body: String,
}

impl Http {
    /// The server whose address is in the line of the log that holds `text`.
    #[track_caller]
    pub fn of(program: &Program, text: &str) -> Self {
        let line = program.wait_for(text);
        let port =
            line.split_once("127.0.0.1:").unwrap().1.split(|c: char| !c.is_ascii_digit()).next();
        Self { address: format!("127.0.0.1:{}", port.unwrap()) }
    }

    /// `request` is a method and a path.
    pub fn ask(&self, request: &str, headers: &[&str], body: &[u8]) -> Reply {
        let mut lines =
            vec![format!("{request} HTTP/1.0"), format!("Content-Length: {}", body.len())];
        if !headers.iter().any(|header| header.starts_with("Host:")) {
            lines.push(format!("Host: {}", self.address));
        }
        lines.extend(headers.iter().map(ToString::to_string));
        let (mut stream, mut reply) = (TcpStream::connect(&self.address).unwrap(), Vec::new());
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        // A server that refuses may hang up before it has read everything.
        let _ = stream.write_all(&[lines.join("\r\n").as_bytes(), b"\r\n\r\n", body].concat());
        let _ = stream.read_to_end(&mut reply);
        let reply = String::from_utf8_lossy(&reply);
        let (head, body) = reply.split_once("\r\n\r\n").unwrap();
        Reply { status: head[9..12].parse().unwrap(), head: head.to_lowercase(), body: body.into() }
    }

    /// Asks for `path`, with no further headers.
    pub fn get(&self, path: &str) -> Reply {
        self.ask(&format!("GET {path}"), &[], b"")
    }
}

impl Reply {
    /// The body's value.
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.body).unwrap()
    }
}
