//! The TNCs, and their radio ports.

use crate::{
    Callsign, Endpoint, KissCodec, Link, Station, Subscription,
    actors::link::Checkpoint,
    actors::{link::Transport, lock},
    connected::{Call, Listener, Options},
};
use anyhow::{Context as _, Result, ensure};
use bytes::Bytes;
use futures::{SinkExt, StreamExt};
use std::{
    collections::HashMap,
    io, mem,
    pin::pin,
    sync::{Arc, Mutex},
    task::{Context, Poll},
};
use tokio::task::JoinSet;
use tokio_util::{codec::Framed, sync::CancellationToken, task::TaskTracker};

pub(super) struct Device {
    pub name: String,
    pub address: String,
    pub link: Link,
    /// The radio port that `link` itself serves.
    number: u8,
    /// The tasks that carry the frames of its other radio ports.
    relays: TaskTracker,
}

pub(super) struct Port {
    /// `device:number`.
    pub name: String,
    pub link: Link,
    /// The KISS parameters that have been typed, by command.
    pub told: HashMap<String, String>,
    device: String,
    number: u8,
    frames: Subscription,
    listener: Option<(Callsign, Options, Listener)>,
}

pub(super) enum PortEvent {
    Frame(Bytes),
    Call(Call),
}

pub(super) struct Ports {
    pub devices: Vec<Device>,
    ports: Vec<Port>,
    /// The TNC of the flags, whose settings and duty cycle every other one takes.
    model: Endpoint,
    /// The TNCs that are being closed. Each tells whether its held frames were sent.
    closing: JoinSet<bool>,
    /// Ends their wait for the duty cycle.
    hurry: CancellationToken,
}

impl Ports {
    pub fn new(model: Endpoint) -> Self {
        let (closing, hurry) = (JoinSet::new(), CancellationToken::new());
        Self { devices: Vec::new(), ports: Vec::new(), model, closing, hurry }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Port> {
        self.ports.iter()
    }

    /// The port of that name, or with no name the first.
    pub fn get(&mut self, name: Option<&str>) -> Result<&mut Port> {
        let port = self.ports.iter_mut().find(|port| name.is_none_or(|name| name == port.name));
        port.with_context(|| match name {
            Some(name) => format!("there is no port {name}; PORT lists them"),
            None => "no port is open; see HELP KISSDEV and HELP KISSINT".to_owned(),
        })
    }

    /// Takes the TNC of the flags.
    pub fn adopt(&mut self, link: Link, address: String, number: u8) {
        let device = Device::new("tnc", address, link, number);
        self.ports.push(device.open(number));
        self.devices.push(device);
    }

    /// Adds a TNC, or moves one with its ports.
    pub fn define(&mut self, name: &str, endpoint: Endpoint) {
        let address = endpoint.to_string();
        if self.devices.iter().any(|device| device.name == name && device.address == address) {
            return;
        }
        let link = Link::connect_lazily(endpoint.configured_like(&self.model));
        let device = Device::new(name, address, link, 0);
        let moved = self.ports.iter_mut().filter(|port| port.device == name);
        let old = moved.map(|port| mem::replace(port, device.open(port.number))).collect();
        self.retire(name, old);
        self.devices.push(device);
    }

    pub fn remove(&mut self, name: &str) -> Result<()> {
        self.device(name)?;
        let old = self.ports.extract_if(.., |port| port.device == name).collect();
        self.retire(name, old);
        Ok(())
    }

    pub fn open(&mut self, name: &str, number: u8) -> Result<()> {
        if !self.ports.iter().any(|port| port.device == name && port.number == number) {
            self.ports.push(self.device(name)?.open(number));
        }
        Ok(())
    }

    fn device(&self, name: &str) -> Result<&Device> {
        let device = self.devices.iter().find(|device| device.name == name);
        device.with_context(|| format!("there is no TNC {name}; KISSDEV lists them"))
    }

    fn retire(&mut self, name: &str, ports: Vec<Port>) {
        let Some(device) = self.devices.extract_if(.., |device| device.name == name).next() else {
            return;
        };
        let relayed = ports.into_iter().filter(|port| port.number != device.number);
        let relayed = relayed.map(|port| port.link).collect();
        self.closing.spawn(device.close(relayed, self.hurry.clone()));
    }

    /// Closes every TNC, once it has sent the frames that its duty cycle holds back.
    pub async fn finish(&mut self) -> Result<()> {
        while let Some(name) = self.devices.first().map(|device| device.name.clone()) {
            self.remove(&name)?;
        }
        let mut all_sent = true;
        while let Some(sent) = self.closing.join_next().await {
            all_sent &= sent?;
        }
        ensure!(all_sent, "some frames were not sent, because a TNC was away when they were due");
        Ok(())
    }

    /// Closes every TNC without waiting for its duty cycle. The link logs what that costs.
    pub async fn close(&mut self) {
        self.hurry.cancel();
        let _ = self.finish().await;
    }

    pub fn listen(&mut self, callsign: Option<Callsign>, options: &Options) {
        for port in &mut self.ports {
            let present = port.listener.as_ref().map(|(callsign, options, _)| (*callsign, options));
            if present != callsign.zip(Some(options)) {
                port.listener = callsign.map(|callsign| {
                    let station = Station::new(port.link.clone(), callsign);
                    (callsign, options.clone(), station.listen(options.clone()))
                });
            }
        }
    }

    /// What has come, and on which port.
    pub fn poll(&mut self, context: &mut Context) -> Poll<(String, PortEvent)> {
        for port in &mut self.ports {
            while let Poll::Ready(Some(frame)) = pin!(port.frames.recv_kiss()).poll(context) {
                if frame.is_data() && frame.port() == port.number {
                    return Poll::Ready((
                        port.name.clone(),
                        PortEvent::Frame(frame.payload().clone()),
                    ));
                }
            }
            if let Some((.., listener)) = &mut port.listener
                && let Poll::Ready(Some(call)) = pin!(listener.next()).poll(context)
            {
                return Poll::Ready((port.name.clone(), PortEvent::Call(call)));
            }
        }
        Poll::Pending
    }
}

impl Device {
    fn new(name: &str, address: String, link: Link, number: u8) -> Self {
        Self { name: name.to_owned(), address, link, number, relays: TaskTracker::new() }
    }

    /// Returns whether the frames that the duty cycle held back were sent before `hurry`.
    async fn close(self, relayed: Vec<Link>, hurry: CancellationToken) -> bool {
        let sent = hurry.run_until_cancelled(self.send_held(&relayed)).await;
        // The relayed ports go first, as their last frames need the TNC.
        for link in relayed.iter().chain([&self.link]) {
            link.close().await;
        }
        sent == Some(true)
    }

    async fn send_held(&self, relayed: &[Link]) -> bool {
        if !self.link.has_duty_cycle() {
            return true;
        }
        let mut sent = true;
        for link in relayed {
            sent &= link.up().await.is_ok() && link.flush(Checkpoint::START).await;
            link.close().await;
        }
        self.relays.close();
        self.relays.wait().await;
        sent && self.link.flush_held().await
    }

    fn open(&self, number: u8) -> Port {
        let link = if number == self.number { self.link.clone() } else { self.relay(number) };
        Port {
            name: format!("{}:{number}", self.name),
            frames: link.subscribe(),
            link,
            told: HashMap::new(),
            device: self.name.clone(),
            number,
            listener: None,
        }
    }

    /// A link to another radio port through the same connection, as a serial port opens only once.
    fn relay(&self, number: u8) -> Link {
        let (ours, theirs) = tokio::io::duplex(4096);
        let (mut sink, mut from_port) = Framed::new(ours, KissCodec::default()).split();
        let (tnc, mut from_tnc) = (self.link.clone(), self.link.subscribe());
        self.link.spawn(self.relays.track_future(async move {
            let up = async {
                while let Some(Ok(frame)) = from_port.next().await
                    && tnc.send_kiss(&frame).await.is_ok()
                {}
            };
            let down = async {
                while let Some(frame) = from_tnc.recv_kiss().await {
                    // The port may be closing, with frames still to go up.
                    let _ = sink.send(frame).await;
                }
            };
            tokio::select! {
                () = up => {}
                () = down => {}
            }
        }));
        let theirs = Mutex::new(Some(Box::new(theirs) as Box<dyn Transport>));
        let open = move || lock(&theirs).take().ok_or(io::ErrorKind::NotConnected.into());
        Link::connect_lazily(Endpoint::relay(Arc::new(open), self.link.random()).kiss_port(number))
    }
}
