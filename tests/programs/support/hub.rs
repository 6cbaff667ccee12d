//! A radio channel that takes no time: every KISS client hears every other.

use super::wait_until;
use futures::{SinkExt, StreamExt};
use kissferry::{Frame, KissCodec, KissFrame};
use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
};
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    runtime::{self, Runtime},
    sync::broadcast,
    task::{JoinHandle, JoinSet},
};
use tokio_util::codec::Framed;

/// Both ends of a connection, since clients of two TNCs may be given the same port.
type Client = (SocketAddr, SocketAddr);
/// A frame, and the client that sent it.
type Transmission = (Option<Client>, KissFrame);
type Filter = Box<dyn FnMut(&KissFrame) -> bool + Send>;

struct Air {
    listeners: broadcast::Sender<Transmission>,
    record: Mutex<Vec<KissFrame>>,
    filter: Mutex<Filter>,
}

/// The channel. It records what its clients send.
pub struct Hub {
    runtime: Arc<Runtime>,
    air: Arc<Air>,
}

impl Default for Hub {
    fn default() -> Self {
        let runtime = runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let air = Air {
            listeners: broadcast::Sender::new(4096),
            record: Mutex::default(),
            filter: Mutex::new(Box::new(|_| true)),
        };
        Self { runtime: Arc::new(runtime.unwrap()), air: Arc::new(air) }
    }
}

impl Hub {
    /// Adds a TNC with a TCP port of its own, switched on.
    pub fn tnc(&self) -> Tnc {
        let reservation = TcpSocket::new_v4().unwrap();
        // Windows shares a port only if its first socket has allowed that before it was bound.
        reservation.set_reuseaddr(cfg!(windows)).unwrap();
        reservation.bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
        share_port(&reservation);
        let mut tnc = Tnc {
            runtime: Arc::clone(&self.runtime),
            air: Arc::clone(&self.air),
            reservation,
            connections: Arc::default(),
            server: None,
        };
        tnc.switch_on();
        tnc
    }

    /// From now on, loses the frames for which `filter` is false.
    pub fn carry_only(&self, filter: impl FnMut(&KissFrame) -> bool + Send + 'static) {
        *self.air.filter.lock().unwrap() = Box::new(filter);
    }

    /// From now on, carries `frames` more frames and loses the rest.
    pub fn fade_after(&self, frames: usize) {
        let mut left = 0..frames;
        self.carry_only(move |_| left.next().is_some());
    }

    /// Delivers a frame to every client.
    pub fn inject(&self, frame: KissFrame) {
        self.air.listeners.send((None, frame)).expect("no client is connected");
    }

    /// Everything that clients have sent, lost or not.
    pub fn kiss_frames(&self) -> Vec<KissFrame> {
        self.air.record.lock().unwrap().clone()
    }

    /// The UI frames among [`Self::kiss_frames`].
    pub fn frames(&self) -> Vec<Frame> {
        let frames = self.kiss_frames().into_iter();
        frames.filter_map(|frame| Frame::from_bytes(frame.payload().clone()).ok()).collect()
    }

    /// The bytes in the information fields of [`Self::frames`].
    pub fn bytes_carried(&self) -> usize {
        self.frames().iter().map(|frame| frame.info.len()).sum()
    }

    /// Waits until clients have sent `count` frames in all.
    #[track_caller]
    pub fn wait_for_frames(&self, count: usize) {
        wait_until("frames on the air", || self.air.record.lock().unwrap().len() >= count);
    }
}

/// A KISS TCP port on a [`Hub`].
pub struct Tnc {
    runtime: Arc<Runtime>,
    air: Arc<Air>,
    /// Bound but not listening: it keeps the port ours while the TNC is off.
    reservation: TcpSocket,
    connections: Arc<AtomicUsize>,
    server: Option<JoinHandle<()>>,
}

impl Tnc {
    /// Its port on 127.0.0.1.
    pub fn port(&self) -> u16 {
        self.reservation.local_addr().unwrap().port()
    }

    /// How many connections it has ever accepted.
    pub fn connections(&self) -> usize {
        self.connections.load(Ordering::SeqCst)
    }

    /// Waits until it has accepted `count` connections in all.
    #[track_caller]
    pub fn wait_for_connections(&self, count: usize) {
        wait_until("a connection to the TNC", || self.connections() >= count);
    }

    /// Hangs up on its clients, and refuses new ones.
    pub fn switch_off(&mut self) {
        if let Some(server) = self.server.take() {
            server.abort();
            self.runtime.block_on(server).unwrap_err();
        }
    }

    /// Listens again, on the same port.
    pub fn switch_on(&mut self) {
        self.switch_off();
        let _context = self.runtime.enter();
        let socket = TcpSocket::new_v4().unwrap();
        share_port(&socket);
        socket.bind(self.reservation.local_addr().unwrap()).unwrap();
        let (air, connections) = (Arc::clone(&self.air), Arc::clone(&self.connections));
        self.server = Some(tokio::spawn(serve(socket.listen(64).unwrap(), air, connections)));
    }
}

fn share_port(socket: &TcpSocket) {
    socket.set_reuseaddr(true).unwrap();
    #[cfg(unix)]
    socket.set_reuseport(true).unwrap();
}

async fn serve(listener: TcpListener, air: Arc<Air>, connections: Arc<AtomicUsize>) {
    let mut clients = JoinSet::new();
    while let Ok((stream, address)) = listener.accept().await {
        let client = (address, listener.local_addr().unwrap());
        clients.spawn(relay(stream, client, air.listeners.subscribe(), Arc::clone(&air)));
        connections.fetch_add(1, Ordering::SeqCst);
    }
}

/// Ends a connection when it is dropped, even if a child has inherited the socket, as under Wine.
struct HangUp(std::net::TcpStream);

impl Drop for HangUp {
    fn drop(&mut self) {
        // The client may have gone first.
        let _ = self.0.shutdown(std::net::Shutdown::Both);
    }
}

async fn relay(
    stream: TcpStream,
    client: Client,
    mut heard: broadcast::Receiver<Transmission>,
    air: Arc<Air>,
) {
    stream.set_nodelay(true).unwrap();
    let stream = stream.into_std().unwrap();
    let _hang_up = HangUp(stream.try_clone().unwrap());
    let mut wire = Framed::new(TcpStream::from_std(stream).unwrap(), KissCodec::default());
    loop {
        tokio::select! {
            frame = wire.next() => {
                let Some(Ok(frame)) = frame else { return };
                let carried = air.filter.lock().unwrap()(&frame);
                air.record.lock().unwrap().push(frame.clone());
                if carried {
                    air.listeners.send((Some(client), frame)).unwrap();
                }
            }
            Ok((from, frame)) = heard.recv() => if from != Some(client) {
                // A client that has gone may have left frames to read.
                let _ = wire.send(frame).await;
            }
        }
    }
}
