//! Lets other KISS programs share the TNC over TCP.

use super::clients::{self, STALL};
use crate::{
    actors::{
        link::{Link, Subscription},
        now,
    },
    codec::kiss::KissCodec,
    protocol::transmitter::FrameQueue,
    telemetry::Presence,
};
use futures::{FutureExt, SinkExt, StreamExt};
use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
    time::{Duration, Instant},
};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::watch,
    time::timeout,
};
use tokio_util::codec::{FramedRead, FramedWrite};

/// With so many bytes of a client unread, more may be waiting on its side of the socket. It then
/// counts as far ahead until there is nothing left to read.
const FAR_AHEAD: usize = 8 * 1024;
/// A socket that has been read empty gets more within this time, if its sender has any.
const REFILL_TIME: Duration = Duration::from_secs(1);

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
    let (far_ahead_since, mut far_ahead) = watch::channel(None::<Instant>);
    let down = async {
        while let Some(frame) = heard.recv_kiss().await {
            // A client that is far ahead may have hung up already. If it were written to, its
            // system would discard the frames that it has yet to send us.
            let _ = far_ahead.wait_for(Option::is_none).await;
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
        let mut unread = vec![0; FAR_AHEAD];
        loop {
            // A socket can be empty for a moment though its sender has more. A client that was ahead
            // only briefly was not being held back, and must not be kept waiting.
            let ahead_for = far_ahead_since.borrow().map(|since| (now() - since).min(REFILL_TIME));
            let next = match ahead_for {
                Some(patience) => timeout(patience, from_client.next()).await,
                None => Ok(from_client.next().await),
            };
            let Ok(next) = next else {
                far_ahead_since.send_replace(None);
                continue;
            };
            let Some(frame) = next.transpose()? else { return Ok(()) };
            let peek = from_client.get_mut().peek(&mut unread);
            if ahead_for.is_none() && matches!(peek.now_or_never(), Some(Ok(FAR_AHEAD))) {
                far_ahead_since.send_replace(Some(now()));
            }
            // Drop the command to leave KISS mode, which would take the TNC from every other user.
            if (frame.port(), frame.command()) != (15, 15) {
                link.enqueue(FrameQueue::Guests, frame).await.map_err(io::Error::other)?;
            }
        }
    };
    tokio::select! {
        result = down => result,
        result = up => result,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Endpoint, KissFrame, actors::lock};
    use std::sync::{Arc, Mutex};
    use tokio::io::{AsyncWriteExt, duplex};
    use tokio_util::codec::Framed;

    #[tokio::test]
    async fn a_client_that_hangs_up_far_ahead_of_the_tnc_loses_no_frame() {
        const FRAMES: usize = 2000;
        let (ours, theirs) = duplex(1024);
        let ours = Mutex::new(Some(ours));
        let open = move || Ok(Box::new(lock(&ours).take().ok_or(io::ErrorKind::NotFound)?) as _);
        let link = Link::connect(Endpoint::simulated(Arc::new(open), 1)).await.unwrap();
        let passthrough = Passthrough::start(&link, (Ipv4Addr::LOCALHOST, 0).into()).await.unwrap();
        let mut client = TcpStream::connect(passthrough.address()).await.unwrap();
        let flood = [&[0xC0, 0][..], &[1; 200], &[0xC0]].concat().repeat(FRAMES);
        tokio::spawn(async move { client.write_all(&flood).await.unwrap() });

        let mut tnc = Framed::new(theirs, KissCodec::default());
        for number in 0..FRAMES {
            let frame = timeout(Duration::from_secs(20), tnc.next()).await;
            assert!(frame.is_ok(), "only {number} frames came");
            if number % 8 == 0 {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            if number == 100 {
                tnc.send(KissFrame::data(0, "heard")).await.unwrap();
            }
        }
    }
}
