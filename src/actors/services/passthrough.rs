//! Lets other KISS programs share the TNC over TCP.

use super::clients::{self, STALL};
use crate::{
    actors::link::{Link, Subscription},
    codec::kiss::KissCodec,
    protocol::transmitter::FrameQueue,
    telemetry::Presence,
};
use futures::{SinkExt, StreamExt};
use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::watch,
    time::timeout,
};
use tokio_util::codec::{FramedRead, FramedWrite};

#[derive(Clone, Debug)]
pub(crate) struct Passthrough {
    address: SocketAddr,
    /// Changes whenever a client connects.
    connected: watch::Receiver<()>,
}

impl Passthrough {
    /// Serves until the link closes.
    pub async fn start(link: &Link, address: SocketAddr) -> io::Result<Self> {
        let listener = TcpListener::bind(address).await?;
        let address = listener.local_addr()?;
        let (announce, connected) = watch::channel(());
        let shared = link.clone();
        let serve = move |stream| {
            let relay = relay(shared.clone(), shared.subscribe(), stream);
            announce.send_replace(());
            relay
        };
        link.spawn_until_closed(clients::accept(link.clone(), listener, "the passthrough", serve));
        Ok(Self { address, connected })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The host and port at which a program on this computer finds it.
    pub fn local_address(&self) -> (String, u16) {
        let host = match self.address.ip() {
            ip if ip == Ipv4Addr::LOCALHOST || ip.is_unspecified() => "localhost".to_owned(),
            ip => ip.to_string(),
        };
        (host, self.address.port())
    }

    /// Waits for the first client that connects after this call.
    pub fn next_client(&self) -> impl Future<Output = ()> + use<> {
        let mut connected = self.connected.clone();
        connected.mark_unchanged();
        async move { drop(connected.changed().await) }
    }
}

async fn relay(link: Link, mut heard: Subscription, stream: TcpStream) -> io::Result<()> {
    let _present = Presence::passthrough_client();
    let (mut reader, writer) = stream.into_split();
    let mut to_client = FramedWrite::new(writer, KissCodec::default());
    let down = async {
        while let Some(frame) = heard.recv_kiss().await {
            // The client has hung up. Do not end the relay yet: `up` may still have its last frames to read.
            if timeout(STALL, to_client.send(frame)).await?.is_err() {
                break;
            }
        }
        std::future::pending().await
    };
    let up = async {
        // Any web page can make a browser post KISS frames to this port, so refuse what starts like an HTTP
        // request. No KISS stream starts that way.
        let mut start = [0; 4];
        if reader.peek(&mut start).await? == start.len()
            && matches!(&start, b"POST" | b"GET " | b"PUT " | b"OPTI")
        {
            return Err(io::Error::other("it speaks HTTP"));
        }
        let mut from_client = FramedRead::new(reader, KissCodec::default());
        while let Some(frame) = from_client.next().await.transpose()? {
            // Drop the command to leave KISS mode, which would take the TNC from every other user.
            if (frame.port(), frame.command()) != (15, 15) {
                link.enqueue(FrameQueue::Guests, frame).await.map_err(io::Error::other)?;
            }
        }
        Ok(())
    };
    tokio::select! {
        result = down => result,
        result = up => result,
    }
}
