//! Lets other KISS programs share the TNC over TCP.

use crate::{
    actors::link::{Lane, Link, Subscription},
    codec::kiss::KissCodec,
    telemetry::Presence,
};
use futures::{SinkExt, StreamExt};
use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{Semaphore, watch},
    time::{sleep, timeout},
};
use tokio_util::codec::{FramedRead, FramedWrite};
use tracing::{debug, warn};

/// Far more programs than share one TNC, and well within the usual limit on open files.
const MAX_CLIENTS: usize = 256;
/// A client whose socket takes nothing for this long is dropped.
const STALL: Duration = Duration::from_secs(5);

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
        let (address, (announce, connected)) = (listener.local_addr()?, watch::channel(()));
        link.spawn_until_closed(accept(link.clone(), listener, announce));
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

async fn accept(link: Link, listener: TcpListener, announce: watch::Sender<()>) {
    let places = Arc::new(Semaphore::new(MAX_CLIENTS));
    loop {
        let (stream, address) = match listener.accept().await {
            Ok(client) => client,
            Err(error) => {
                warn!("the passthrough cannot accept a client: {error}");
                sleep(STALL).await;
                continue;
            }
        };
        let Ok(place) = Arc::clone(&places).try_acquire_owned() else {
            warn!("refusing {address}: the passthrough has {MAX_CLIENTS} clients already");
            continue;
        };
        let relay = relay(link.clone(), link.subscribe(), stream);
        link.spawn_until_closed(async move {
            let _present = Presence::passthrough_client();
            debug!("{address} joined the passthrough");
            match relay.await {
                Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                    warn!("dropped {address} from the passthrough: it does not read")
                }
                _ => debug!("{address} left the passthrough"),
            }
            drop(place);
        });
        announce.send_replace(());
    }
}

async fn relay(link: Link, mut heard: Subscription, stream: TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let (mut reader, writer) = stream.into_split();
    let mut to_client = FramedWrite::new(writer, KissCodec::default());
    let down = async {
        while let Some(frame) = heard.recv_kiss().await {
            // A client that has hung up may have left frames that are still to be sent.
            if timeout(STALL, to_client.send(frame)).await?.is_err() {
                break;
            }
        }
        std::future::pending().await
    };
    let up = async {
        // Any web page can make a browser post frames to this port. KISS never starts like a request.
        let mut start = [0; 4];
        if reader.peek(&mut start).await? == start.len()
            && matches!(&start, b"POST" | b"GET " | b"PUT " | b"OPTI")
        {
            return Err(io::Error::other("it speaks HTTP"));
        }
        let mut from_client = FramedRead::new(reader, KissCodec::default());
        while let Some(frame) = from_client.next().await.transpose()? {
            // Leaving KISS mode would take the TNC from everyone else.
            if (frame.port(), frame.command()) != (15, 15) {
                link.send_kiss_in(Lane::Bulk, &frame).await.map_err(io::Error::other)?;
            }
        }
        Ok(())
    };
    tokio::select! {
        result = down => result,
        result = up => result,
    }
}
