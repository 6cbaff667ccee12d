//! A client of an AGW port, Direwolf's or ours.

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

pub struct Agw {
    stream: TcpStream,
    callsigns: [&'static str; 2],
}

impl Agw {
    /// Has Direwolf answer calls to `ours`, with `theirs` as the other station.
    pub async fn register(port: u16, ours: &'static str, theirs: &'static str) -> Self {
        let mut agw = Self {
            stream: TcpStream::connect(("127.0.0.1", port)).await.unwrap(),
            callsigns: [ours, theirs],
        };
        agw.send(b'X', &[]).await;
        agw.expect(b'X').await;
        agw
    }

    /// `C` calls, `D` sends data and `d` disconnects.
    pub async fn send(&mut self, kind: u8, data: &[u8]) {
        let mut header = [0; 36];
        (header[4], header[6]) = (kind, 0xf0);
        for (at, callsign) in [8, 18].into_iter().zip(self.callsigns) {
            header[at..][..callsign.len()].copy_from_slice(callsign.as_bytes());
        }
        header[28..32].copy_from_slice(&(data.len() as u32).to_le_bytes());
        self.stream.write_all(&[&header, data].concat()).await.unwrap();
    }

    /// The data of the next message, which must be of this kind.
    pub async fn expect(&mut self, kind: u8) -> Vec<u8> {
        let mut header = [0; 36];
        self.stream.read_exact(&mut header).await.unwrap();
        let mut data = vec![0; u32::from_le_bytes(header[28..32].try_into().unwrap()) as usize];
        self.stream.read_exact(&mut data).await.unwrap();
        assert_eq!(char::from(header[4]), char::from(kind), "{}", data.escape_ascii());
        data
    }

    pub async fn write(&mut self, data: &[u8]) {
        for chunk in data.chunks(256) {
            self.send(b'D', chunk).await;
        }
    }

    pub async fn read(&mut self, len: usize) -> Vec<u8> {
        let mut data = Vec::new();
        while data.len() < len {
            data.extend(self.expect(b'D').await);
        }
        data
    }
}
