//! A TNC for a server in another process, with every station of the test behind it.

use crate::{
    Callsign, Endpoint, Envelope, KissCodec, KissFrame, Link,
    actors::{link::Transport, lock},
};
use dashmap::DashMap;
use futures::{SinkExt, StreamExt, channel::mpsc};
use std::{
    io,
    sync::{Arc, Mutex},
};
use tokio::net::TcpStream;
use tokio_util::codec::Framed;

const QUEUE: usize = 256;

/// Hands each of the server's frames to its addressee alone, at once and without loss.
pub(super) struct Switch {
    to_server: mpsc::Sender<KissFrame>,
    stations: Arc<DashMap<Callsign, mpsc::Sender<KissFrame>>>,
}

/// The switch, and what runs it until the server hangs up.
pub(super) fn start(server: TcpStream) -> io::Result<(Switch, impl Future<Output = ()>)> {
    server.set_nodelay(true)?;
    let (sink, mut from_server) = Framed::new(server, KissCodec::default()).split();
    let (to_server, outgoing) = mpsc::channel(QUEUE);
    let switch = Switch { to_server, stations: Arc::default() };
    let stations = Arc::clone(&switch.stations);
    let down = async move {
        while let Some(Ok(frame)) = from_server.next().await {
            let Ok((envelope, _)) = Envelope::parse(frame.payload()) else { continue };
            if let Some(mut station) =
                stations.get(&envelope.destination).map(|station| station.clone())
            {
                // The station may have finished.
                let _ = station.send(frame).await;
            }
        }
    };
    let relay = async move {
        tokio::select! {
            () = down => {}
            _ = outgoing.map(Ok).forward(sink) => {}
        }
    };
    Ok((switch, relay))
}

impl Switch {
    pub fn connect(&self, callsign: Callsign) -> Link {
        let (ours, theirs) = tokio::io::duplex(4096);
        let (sink, from_station) = Framed::new(ours, KissCodec::default()).split();
        let (to_station, incoming) = mpsc::channel(QUEUE);
        self.stations.insert(callsign, to_station);
        tokio::spawn(incoming.map(Ok).forward(sink));
        tokio::spawn(from_station.forward(self.to_server.clone().sink_map_err(io::Error::other)));

        let theirs = Mutex::new(Some(Box::new(theirs) as Box<dyn Transport>));
        let open = move || lock(&theirs).take().ok_or(io::ErrorKind::NotConnected.into());
        Link::connect_lazily(Endpoint::simulated(Arc::new(open), fastrand::u64(..)))
    }
}
