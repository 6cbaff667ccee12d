//! Thirty simulated days on the air, after which a station must hold no more than it did.
//!
//! It is a program of its own, with one test, because it measures the whole process.

#![cfg(target_os = "linux")]
#![allow(clippy::unwrap_used, reason = "a failed step fails the test")]

#[allow(dead_code, reason = "the scenarios use the rest")]
#[path = "scenarios/support/air.rs"]
mod air;

use air::*;
use kissferry::{
    Broadcast, CallsignSet, Client, Outgoing, ReceiveOptions, SendOptions, ServeOptions, Station,
    connected::Options,
    sim::{Channel, Tnc},
};
use std::fs;
use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{Instant, sleep, sleep_until},
};

const SERVER: &str = "W1AW-1";
const DAYS: u64 = 30;
/// By then the server remembers as many stations as it ever will.
const WARM_DAYS: u64 = 15;
const STRANGERS_A_DAY: u64 = 600;
/// For the allocator's whims. A leak of 90 bytes for each stranger would exceed it.
const MEMORY_SLACK_KIB: u64 = 512;

#[derive(Clone, Copy, Debug)]
struct Holdings {
    tasks: usize,
    open_files: usize,
    memory_kib: u64,
}

impl Holdings {
    fn now() -> Self {
        let status = fs::read_to_string("/proc/self/status").unwrap();
        let memory = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
        Self {
            tasks: tokio::runtime::Handle::current().metrics().num_alive_tasks(),
            open_files: fs::read_dir("/proc/self/fd").unwrap().count(),
            memory_kib: memory.trim_end_matches("kB").trim().parse().unwrap(),
        }
    }
}

/// A server, a receiver that also echoes connections, their user, and strangers.
struct World {
    tncs: [Tnc; 3],
    user: Station,
    stranger: Puppet,
    inbox: TempDir,
    _served: TempDir,
    random: fastrand::Rng,
}

impl World {
    async fn new() -> Self {
        let channel = Channel::new(lossy(9600, 0.1, 1));
        let tncs = [(); 3].map(|()| channel.add_tnc());
        let [inbox, served] = [(); 2].map(|()| tempfile::tempdir().unwrap());

        let mut options = ServeOptions::shared(served.path());
        (options.writers, options.admins) = (CallsignSet::everyone(), CallsignSet::everyone());
        station(&tncs[0], SERVER).await.serve(options).await.unwrap();

        let receiver = station(&tncs[1], RECEIVER).await;
        listen(&receiver, inbox.path(), |options| options.accept_broadcast = true).await;
        let mut listener = receiver.listen(Options::default());
        tokio::spawn(async move {
            while let Some(call) = listener.next().await {
                let (mut from, mut to) = tokio::io::split(call.accept().unwrap());
                tokio::spawn(async move { tokio::io::copy(&mut from, &mut to).await });
            }
        });
        let user = station(&tncs[2], SENDER).await;
        let stranger = Puppet::new(&channel, "K1ABC", SERVER).await;
        Self { tncs, user, stranger, inbox, _served: served, random: fastrand::Rng::with_seed(1) }
    }

    /// Large enough to be spooled in a file, whose descriptor could leak.
    fn content(&mut self) -> Vec<u8> {
        random_bytes(34_000, self.random.u64(..))
    }

    /// Checks a received file, and takes it away.
    fn collect(&self, name: &str, content: &[u8]) {
        let path = self.inbox.path().join(name);
        assert!(fs::read(&path).unwrap() == content, "{name} differs");
        fs::remove_file(path).unwrap();
    }

    async fn use_server(&mut self, options: &SendOptions) {
        let client = Client::new(self.user.clone(), call(SERVER), options.clone());
        let content = random_bytes(3000, self.random.u64(..));
        client.put(Outgoing::bytes("up", &*content)).await.unwrap().finished().await.unwrap();
        client.rename("up", "down").await.unwrap();
        assert_eq!(client.list().await.unwrap().len(), 1);
        let to = ReceiveOptions::new(self.inbox.path());
        client.get("down", &to).await.unwrap().finished().await.unwrap();
        self.collect("down", &content);
        client.delete("down").await.unwrap();
    }

    /// Sends a file, while one of the TNCs restarts.
    async fn transfer(&mut self, options: &SendOptions) {
        let (content, tnc) = (self.content(), &self.tncs[self.random.usize(..3)]);
        let mut transfer = self.user.send(call(RECEIVER), Outgoing::bytes("f", &*content), options);
        sleep(seconds(10)).await;
        tnc.set_powered(false);
        sleep(seconds(60)).await;
        tnc.set_powered(true);
        transfer.finished().await.unwrap();
        self.collect("f", &content);
    }

    async fn broadcast(&mut self) {
        let content = random_bytes(3000, self.random.u64(..));
        let how = with(|how: &mut Broadcast| how.redundancy = 3.0);
        let options = with(|options: &mut SendOptions| options.broadcast = Some(how));
        let file = Outgoing::bytes("news", &*content);
        self.user.send(call("QST"), file, &options).finished().await.unwrap();
        sleep(seconds(60)).await;
        self.collect("news", &content);
    }

    /// Has some text echoed, and then falls silent in a connection and in a transfer.
    async fn chat_and_vanish(&mut self, options: &SendOptions) {
        let mut connection = self.user.connect(call(RECEIVER), &Options::default()).await.unwrap();
        let (text, mut echo) = (random_bytes(600, self.random.u64(..)), [0; 600]);
        connection.write_all(&text).await.unwrap();
        connection.read_exact(&mut echo).await.unwrap();
        assert_eq!(text, echo);

        let file = Outgoing::bytes("abandoned", self.content());
        let mut transfer = self.user.send(call(RECEIVER), file, options);
        sleep(seconds(15)).await;
        self.tncs[2].set_powered(false);
        transfer.finished().await.unwrap_err();
        connection.read(&mut echo).await.unwrap_err();
        self.tncs[2].set_powered(true);
    }

    /// One frame under a callsign that was never heard before.
    async fn stranger_speaks(&mut self, number: u64) {
        let header = format!("Ab:00010001/0009:10|5|f|999|999|{number:032}|Ab|0|0|10");
        let offer = [&b"\xe0Ab\x01\x00\xff\x7f"[..], &[0; 16], b"\x12\x34\x00f"].concat();
        let (to, info) = match number % 40 {
            0 => (RECEIVER, header.into()),
            1 => (RECEIVER, offer),
            2 => (SERVER, "Ab:CMD:LIST".into()),
            3 => (SERVER, "Ab:CMD:PUT never".into()),
            4..8 => (RECEIVER, random_bytes(self.random.usize(1..200), number)),
            _ => (SERVER, format!("Ab:CMD:DEL {number}").into()),
        };
        let envelope = &mut self.stranger.envelope;
        (envelope.source, envelope.destination) = (call(&format!("X{number}")), call(to));
        self.stranger.say(info).await;
        sleep(seconds(60)).await;
    }
}

#[test]
#[ignore = "takes ten seconds or more"]
fn memory_tasks_and_open_files_stay_flat() {
    // Each further thread would bring a heap of its own, at a moment that no seed decides.
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).max_blocking_threads(1);
    runtime.build().unwrap().block_on(soak());
}

async fn soak() {
    let (mut world, began, mut nights) = (World::new().await, Instant::now(), Vec::new());
    for day in 0..DAYS {
        for options in [classic(), SendOptions::default()] {
            world.use_server(&options).await;
            world.transfer(&options).await;
            world.chat_and_vanish(&options).await;
            sleep(seconds(600)).await;
        }
        world.broadcast().await;
        for number in 0..STRANGERS_A_DAY {
            world.stranger_speaks(day * STRANGERS_A_DAY + number).await;
        }
        sleep_until(began + seconds((day + 1) * 86_400)).await;
        nights.push(Holdings::now());
    }

    let first = nights[0];
    let same =
        |night: &Holdings| (night.tasks, night.open_files) == (first.tasks, first.open_files);
    assert!(nights.iter().all(same), "{nights:?}");
    // The least of several nights, since freed memory goes back to the system only now and then.
    let least =
        |nights: &[Holdings]| nights[..5].iter().map(|night| night.memory_kib).min().unwrap();
    let (warm, last) = (least(&nights[WARM_DAYS as usize..]), least(&nights[DAYS as usize - 5..]));
    assert!(last <= warm + MEMORY_SLACK_KIB, "{nights:?}");
}
