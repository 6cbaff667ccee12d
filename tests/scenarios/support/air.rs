//! A channel with stations on it, and a way to play the other end by hand.

use kissferry::{
    Callsign, Endpoint, Envelope, Frame, Link, Outgoing, Protocol, Receipt, ReceiveOptions,
    SendOptions, Station, Subscription, TransferError,
    sim::{Channel, Settings, Tnc},
};
use std::{
    collections::BTreeMap,
    fs,
    path::Path,
    sync::{Arc, Mutex},
    time::Duration,
};
use tempfile::TempDir;
use tokio::time::{Instant, timeout};

pub const SENDER: &str = "N0CALL";
pub const RECEIVER: &str = "W1AW-7";
pub const DIGIPEATER: &str = "N2DIG";

pub fn call(text: &str) -> Callsign {
    text.parse().unwrap()
}

pub fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub fn random_bytes(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Changes a default value; the library's option types cannot be written as literals.
pub fn with<T: Default>(change: impl FnOnce(&mut T)) -> T {
    let mut value = T::default();
    change(&mut value);
    value
}

pub fn lossy(bitrate: u32, loss: f64, seed: u64) -> Settings {
    with(|s: &mut Settings| (s.bitrate, s.loss, s.seed) = (bitrate, loss, seed))
}

pub fn classic() -> SendOptions {
    with(|options: &mut SendOptions| options.protocol = Protocol::Classic)
}

/// Runs one scenario on a clock of its own.
pub fn simulate<T>(scenario: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(scenario)
}

pub async fn station(tnc: &Tnc, callsign: &str) -> Station {
    Station::new(Link::connect(tnc.endpoint()).await.unwrap(), call(callsign))
}

/// Receives into `directory` until the link closes.
pub async fn listen(station: &Station, directory: &Path, change: impl FnOnce(&mut ReceiveOptions)) {
    let mut options = ReceiveOptions::new(directory);
    change(&mut options);
    let mut inbox = station.receive(options).await.unwrap();
    tokio::spawn(async move { while inbox.next().await.is_some() {} });
}

/// The visible files in a directory.
pub fn files(directory: &Path) -> BTreeMap<String, Vec<u8>> {
    let entries = fs::read_dir(directory).unwrap().flatten().filter(|entry| entry.path().is_file());
    let named = entries.map(|entry| (entry.file_name().into_string().unwrap(), entry.path()));
    named
        .filter(|(name, _)| !name.starts_with('.'))
        .map(|(name, path)| (name, fs::read(path).unwrap()))
        .collect()
}

pub fn only(name: &str, content: &[u8]) -> BTreeMap<String, Vec<u8>> {
    BTreeMap::from([(name.to_owned(), content.to_vec())])
}

/// Two of our stations, the second listening.
pub struct Pair {
    pub channel: Channel,
    pub tncs: [Tnc; 2],
    pub sender: Station,
    pub receiver: Station,
    pub inbox: TempDir,
}

impl Pair {
    pub async fn new(settings: Settings) -> Self {
        Self::through(settings, |endpoint| endpoint).await
    }

    /// With a change to the way in which the sender reaches its TNC.
    pub async fn through(settings: Settings, change: impl FnOnce(Endpoint) -> Endpoint) -> Self {
        let channel = Channel::new(settings);
        let tncs = [channel.add_tnc(), channel.add_tnc()];
        let link = Link::connect(change(tncs[0].endpoint())).await.unwrap();
        let sender = Station::new(link, call(SENDER));
        let receiver = station(&tncs[1], RECEIVER).await;
        let inbox = tempfile::tempdir().unwrap();
        listen(&receiver, inbox.path(), |_| {}).await;
        Self { channel, tncs, sender, receiver, inbox }
    }

    pub async fn send(
        &self,
        name: &str,
        content: &[u8],
        options: &SendOptions,
    ) -> Result<Receipt, TransferError> {
        self.sender.send(call(RECEIVER), Outgoing::bytes(name, content), options).finished().await
    }

    /// Sends a file, and checks that it and nothing else is saved.
    pub async fn deliver(&self, content: &[u8], options: &SendOptions) -> Receipt {
        let receipt = self.send("file.bin", content, options).await.unwrap();
        assert!(self.files() == only("file.bin", content), "saved: {:?}", self.files().keys());
        receipt
    }

    pub fn files(&self) -> BTreeMap<String, Vec<u8>> {
        files(self.inbox.path())
    }

    /// As [`record`], on its channel.
    pub fn record(
        &self,
        keep: impl FnMut(&Frame) -> bool + Send + 'static,
    ) -> Arc<Mutex<Vec<Frame>>> {
        record(&self.channel, keep)
    }
}

/// Records every frame sent, and loses those that `keep` turns down.
pub fn record(
    channel: &Channel,
    mut keep: impl FnMut(&Frame) -> bool + Send + 'static,
) -> Arc<Mutex<Vec<Frame>>> {
    let log = Arc::<Mutex<Vec<Frame>>>::default();
    let writer = Arc::clone(&log);
    channel.set_filter(move |bytes| {
        let Ok(frame) = Frame::from_bytes(bytes.to_vec()) else { return true };
        writer.lock().unwrap().push(frame.clone());
        keep(&frame)
    });
    log
}

/// A station that says what the test tells it to.
pub struct Puppet {
    pub link: Link,
    pub envelope: Envelope,
    frames: Subscription,
}

impl Puppet {
    pub async fn new(channel: &Channel, callsign: &str, peer: &str) -> Self {
        let link = Link::connect(channel.add_tnc().endpoint()).await.unwrap();
        Self { frames: link.subscribe(), link, envelope: Envelope::new(call(callsign), call(peer)) }
    }

    pub async fn say(&self, info: impl AsRef<[u8]>) {
        self.link.send(&Frame::new(self.envelope.clone(), info.as_ref().to_vec())).await.unwrap();
    }

    /// The next frame addressed to it, if one comes in time.
    pub async fn frame_within(&mut self, time: Duration) -> Option<Frame> {
        let deadline = Instant::now() + time;
        loop {
            let frame = timeout(deadline - Instant::now(), self.frames.recv()).await.ok()??;
            if frame.envelope.destination == self.envelope.source {
                return Some(frame);
            }
        }
    }

    pub async fn hear(&mut self) -> String {
        let frame = self.frame_within(seconds(60)).await.expect("nothing was heard");
        String::from_utf8_lossy(&frame.info).into_owned()
    }

    pub async fn ask(&mut self, info: impl AsRef<[u8]>) -> String {
        self.say(info).await;
        self.hear().await
    }
}
