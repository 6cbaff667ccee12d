//! Commands that wait for the disk. A test makes them wait by holding the lock on the directory.

use super::{
    ServeOptions,
    disk_work::{DiskWork, Request},
    dispatcher::Dispatcher,
};
use crate::{
    Client, Link, Protocol, SendOptions, Station, TransferError,
    actors::{
        lock, now,
        station::{
            outlet::Outlet,
            routes::{Heard, Unrouted},
        },
    },
    codec::{
        ax25::{Envelope, Via},
        files::{
            classic::Body,
            command::Denial,
            fast::{
                self,
                offer::Features,
                status::{Report, Status},
            },
            framing::Framing,
            packet::Packet,
        },
    },
    sim::{Channel, Settings},
};
use std::{iter, sync::Arc, time::Duration};
use tempfile::TempDir;
use tokio::time::{sleep, timeout};

const WAIT: Duration = Duration::from_secs(30);

async fn station(channel: &Channel, callsign: &str) -> Station {
    let link = Link::connect(channel.add_tnc().endpoint()).await.unwrap();
    Station::new(link, callsign.parse().unwrap())
}

/// The disk work of a server for an empty directory.
struct Bench {
    work: DiskWork,
    station: Station,
    directory: TempDir,
}

impl Bench {
    async fn new() -> Self {
        let station = station(&Channel::new(Settings::default()), "SERVER").await;
        Self { work: DiskWork::default(), station, directory: tempfile::tempdir().unwrap() }
    }

    /// Begins a command under the ID A1.
    fn begin(&mut self, from: &str, line: &str) {
        let outlet = Outlet::new(&self.station, from.parse().unwrap(), Via::default());
        let request = Request { outlet, id: "A1".parse().unwrap(), line: line.into() };
        let options = Arc::new(ServeOptions::shared(self.directory.path()));
        self.work.begin(request, &self.station, &options);
    }

    fn admits(&mut self, from: &str, id: &str, line: &str) -> bool {
        let envelope = Envelope::new(from.parse().unwrap(), self.station.callsign());
        let packet = command(id, line);
        let heard = Heard { envelope, packet, framing: Framing::Plain, at: now() };
        self.work.admit(Unrouted::Other(heard)).is_some()
    }

    /// The responses to all the commands that can finish now.
    async fn finish(&mut self) -> Vec<&'static str> {
        let mut responses = Vec::new();
        while let Ok(Some((_, outcome))) = timeout(WAIT, self.work.next_done()).await {
            responses.push(outcome.unwrap().response);
        }
        responses
    }

    fn released(&mut self) -> Vec<Packet> {
        let packet = |(Unrouted::Opening(heard, _) | Unrouted::Other(heard))| heard.packet;
        iter::from_fn(|| self.work.next_released()).map(packet).collect()
    }
}

fn command(id: &str, line: &str) -> Packet {
    Packet::Classic(id.parse().unwrap(), Body::Command(line.into()))
}

#[tokio::test(start_paused = true)]
async fn another_station_is_answered_while_a_command_waits_for_the_disk() {
    let (channel, directory) = (Channel::new(Settings::default()), tempfile::tempdir().unwrap());
    let server = station(&channel, "SERVER").await;
    let client = |station| Client::new(station, server.callsign(), SendOptions::default());
    let (admin, guest) =
        (client(station(&channel, "ADMIN").await), client(station(&channel, "GUEST").await));
    let options =
        ServeOptions { admins: "ADMIN".parse().unwrap(), ..ServeOptions::shared(directory.path()) };
    let dispatcher = Dispatcher::new(server.clone(), options, None);
    let slow_disk = Arc::clone(&dispatcher.disk_work.directory).write_owned().await;
    tokio::spawn(dispatcher.run(server.link().channel().routes.listen(server.callsign(), false)));

    let making = tokio::spawn(async move { admin.make_directory("new").await });
    sleep(Duration::from_secs(5)).await;
    let refusal = guest.delete("new").await;
    assert!(
        matches!(&refusal, Err(TransferError::Refused(why)) if *why == Denial::Callsign.to_string()),
        "{refusal:?}"
    );
    assert!(!making.is_finished() && !directory.path().join("new").exists());

    drop(slow_disk);
    making.await.unwrap().unwrap();
    assert!(directory.path().join("new").is_dir());
}

#[tokio::test(start_paused = true)]
async fn commands_that_read_share_the_directory_and_one_that_changes_it_waits_for_them() {
    let mut bench = Bench::new().await;
    let slow_reader = Arc::clone(&bench.work.directory).read_owned().await;
    bench.begin("A", "LIST");
    bench.begin("B", "MKD new");
    assert_eq!(bench.finish().await, ["LIST OK"]);
    drop(slow_reader);
    assert_eq!(bench.finish().await, ["MKD OK"]);
}

#[tokio::test(start_paused = true)]
async fn a_stations_later_packets_wait_for_its_command_and_repeats_of_that_are_dropped() {
    let mut bench = Bench::new().await;
    bench.begin("A", "MKD new");
    for (id, line) in [("A1", "LIST"), ("A1", "MKD new"), ("B1", "MKD new")] {
        assert!(!bench.admits("A", id, line));
    }
    assert!(bench.admits("B", "A1", "MKD new"));
    assert_eq!(bench.released(), []);

    bench.finish().await;
    assert_eq!(bench.released(), [command("A1", "LIST"), command("B1", "MKD new")]);
    assert!(bench.admits("A", "A1", "MKD new"));
}

#[tokio::test(start_paused = true)]
async fn there_is_room_for_1024_commands_and_held_packets_together() {
    let mut bench = Bench::new().await;
    // The second round shows that the first has given all its room back.
    for _ in 0..2 {
        bench.begin("A", "LIST");
        for _ in 0..1023 {
            assert!(bench.work.has_room());
            bench.admits("A", "B1", "LIST");
        }
        assert!(!bench.work.has_room());
        bench.finish().await;
        assert_eq!(bench.released().len(), 1023);
    }
}

/// A server of one file, and stations whose packets go straight to it.
struct Counter {
    server: Station,
    sent: Arc<std::sync::Mutex<Vec<Packet>>>,
    _directory: TempDir,
}

impl Counter {
    async fn new(change: impl FnOnce(&mut ServeOptions)) -> Self {
        let (channel, directory) =
            (Channel::new(Settings::default()), tempfile::tempdir().unwrap());
        std::fs::write(directory.path().join("f"), "text").unwrap();
        let sent = Arc::<std::sync::Mutex<Vec<_>>>::default();
        let log = Arc::clone(&sent);
        channel.set_filter(move |bytes| {
            let frame = crate::Frame::from_bytes(bytes.to_vec()).unwrap();
            lock(&log)
                .extend(Packet::decode(&frame.envelope, &frame.info).map(|(packet, _)| packet));
            true
        });
        let mut options = ServeOptions::shared(directory.path());
        change(&mut options);
        let server = station(&channel, "SERVER").await;
        server.serve(options).await.unwrap();
        Self { server, sent, _directory: directory }
    }

    fn say(&self, from: &str, packet: Packet) {
        let envelope = Envelope::new(from.parse().unwrap(), self.server.callsign());
        let heard = Heard { envelope, packet, framing: Framing::Checked, at: now() };
        self.server.link().channel().routes.deliver(heard);
    }

    /// Asks for the file, and returns its opening, or else the response that the server is busy.
    async fn get(&self, from: &str, id: &str) -> Packet {
        self.say(from, command(id, "GET f"));
        let is_answer = |packet: &&Packet| match packet {
            Packet::Classic(its, Body::Header(_)) | Packet::Fast(its, fast::Body::Offer { .. }) => {
                its.to_string() == id
            }
            _ => packet.is_busy_response(),
        };
        let answer = async {
            loop {
                sleep(Duration::from_secs(1)).await;
                if let Some(answer) = std::mem::take(&mut *lock(&self.sent)).iter().find(is_answer)
                {
                    return answer.clone();
                }
            }
        };
        timeout(WAIT * 4, answer).await.unwrap()
    }

    async fn admits(&self, from: &str, id: &str) -> bool {
        !self.get(from, id).await.is_busy_response()
    }

    /// Asks for the file, and answers its offer with these `features`.
    async fn begin(&self, from: &str, id: &str, features: Features) {
        let nonce = self.get(from, id).await.offer().unwrap().nonce;
        let report = Some(Report { features, ..Report::default() });
        self.say(from, Packet::Status(Status { nonce, report, ..Status::default() }));
        sleep(Duration::from_secs(1)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_gives_no_turns_runs_one_transfer_at_a_time() {
    let counter = Counter::new(|options| options.send.protocol = Protocol::Classic).await;
    assert!(counter.admits("A", "A1").await && !counter.admits("B", "B1").await);
}

#[tokio::test(start_paused = true)]
async fn only_stations_that_have_shown_that_they_take_no_turns_wait_for_each_other() {
    let counter = Counter::new(|_| {}).await;
    counter.begin("OLD", "A1", Features::NONE).await;
    counter.begin("OLDER", "B1", Features::NONE).await;
    counter.begin("NEW", "C1", Features::NET).await;
    assert!(!counter.admits("OLDER", "B2").await);
    assert!(counter.admits("NEW", "C2").await && counter.admits("UNSEEN", "D1").await);
}

#[tokio::test(start_paused = true)]
async fn the_same_line_is_one_transfer_only_in_a_shared_directory() {
    for per_callsign in [false, true] {
        let counter = Counter::new(|options| options.per_callsign = per_callsign).await;
        (0..=64).for_each(|number| counter.say(&format!("K{number}"), command("A1", "LIST")));
        sleep(WAIT * 4).await;
        assert_eq!(lock(&counter.sent).iter().any(Packet::is_busy_response), per_callsign);
    }
}
