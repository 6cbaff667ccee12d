//! A whole station with every kind of traffic at once, on the simulated channel.

mod identity;
mod repeating;

use super::{
    files::ping::{LONG_PADDING, Pinger, Probe},
    lock, now,
    services::beacon,
};
use crate::{
    Broadcast, Callsign, Envelope, Frame, KissFrame, Link, Outgoing, Protocol, ReceiveOptions,
    SendOptions, ServeOptions, Station, Via,
    connected::{Options, Version},
    protocol::transmitter::FrameQueue,
    sim::{Channel, Settings, Totals},
    testing::seeded,
};
use fastrand::Rng;
use proptest::{option, prelude::*, sample::select};
use std::{
    collections::BTreeMap,
    fs,
    path::Path,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tokio::{
    io::{AsyncWriteExt, copy, sink},
    time::sleep,
};

const MINUTE: Duration = Duration::from_secs(60);
const RUN_TIME: Duration = Duration::from_secs(1800);
/// The beacon, the ping and the upload each rest for two minutes of this.
const LONGEST_SILENCE: Duration = Duration::from_secs(480);
/// Each kind of the hub's traffic goes to a callsign of its own.
const KINDS: [&str; 8] = ["BEACON", "BULK", "CLASS", "CONN", "FAST", "GUEST", "PING", "UPLOAD"];

type Failures = Arc<Mutex<Vec<String>>>;

fn call(text: &str) -> Callsign {
    text.parse().unwrap()
}

fn frame(source: &str, destination: &str, info: impl Into<Vec<u8>>) -> Frame {
    Frame::new(Envelope::new(call(source), call(destination)), info.into())
}

fn noise(len: usize, chance: &mut Rng) -> Vec<u8> {
    (0..len).map(|_| chance.u8(..)).collect()
}

async fn neighbour(channel: &Channel, callsign: &str, inbox: &Path) -> Station {
    let link = Link::connect(channel.add_tnc().endpoint()).await.unwrap();
    listening(link, callsign, inbox).await
}

async fn listening(link: Link, callsign: &str, inbox: &Path) -> Station {
    let station = Station::new(link, call(callsign));
    let mut inbox = station.receive(ReceiveOptions::new(inbox.join(callsign))).await.unwrap();
    tokio::spawn(async move { while inbox.next().await.is_some() {} });
    station
}

/// Sends one file after another, and notes those that fail.
async fn send_files(
    hub: Station,
    to: &str,
    options: SendOptions,
    mut chance: Rng,
    failures: Failures,
) {
    loop {
        let file = Outgoing::bytes("file", noise(3000, &mut chance));
        if let Err(error) = hub.send(call(to), file, &options).finished().await {
            lock(&failures).push(format!("{to}: {error}"));
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Case {
    bitrate: u32,
    is_stated: bool,
    loss: f64,
    max_keyup: Duration,
    duty_cycle: Option<f64>,
    seed: u64,
}

/// Returns the hub's totals, the longest silence of each kind of its traffic, and what failed.
async fn run(case: Case) -> (Totals, BTreeMap<String, Duration>, Vec<String>) {
    let Case { bitrate, loss, max_keyup, seed, .. } = case;
    let mut chance = Rng::with_seed(seed);
    let channel = Channel::new(Settings { bitrate, loss, seed, ..Settings::default() });
    let tnc = channel.add_tnc();
    let mut endpoint = tnc.endpoint().max_keyup(max_keyup);
    if case.is_stated {
        endpoint = endpoint.bitrate(bitrate);
    }
    if let Some(share) = case.duty_cycle {
        endpoint = endpoint.duty_cycle(share);
    }
    let link = Link::connect(endpoint).await.unwrap();
    let hub = Station::new(link.clone(), call("HUB"));
    let options = SendOptions { max_keyup, ..SendOptions::default() };
    let root = tempfile::tempdir().unwrap();
    fs::write(root.path().join("a"), noise(3000, &mut chance)).unwrap();
    let serving = ServeOptions {
        max_concurrency: 8,
        send: options.clone(),
        ..ServeOptions::shared(root.path())
    };
    hub.serve(serving).await.unwrap();
    listening(link.clone(), "HUB-1", root.path()).await;

    let start = now();
    let sent_at = Arc::new(Mutex::new(BTreeMap::<String, Vec<Instant>>::new()));
    let log = Arc::clone(&sent_at);
    channel.set_filter(move |bytes| {
        let (envelope, _) = Envelope::parse(bytes).unwrap();
        lock(&log).entry(envelope.destination.to_string()).or_default().push(now());
        true
    });

    let failures = Failures::default();
    let broadcast = Some(Broadcast::default());
    for (to, options) in [
        ("FAST", options.clone()),
        ("CLASS", SendOptions { protocol: Protocol::Classic, ..options.clone() }),
        ("BULK", SendOptions { broadcast, ..options.clone() }),
    ] {
        neighbour(&channel, to, root.path()).await;
        tokio::spawn(send_files(hub.clone(), to, options, chance.fork(), Arc::clone(&failures)));
    }
    beacon::start(&link, frame("HUB", "BEACON", "HUB"), MINUTE * 2);

    neighbour(&channel, "PING", root.path()).await;
    let pinging = hub.clone();
    tokio::spawn(async move {
        loop {
            Pinger::new(&pinging, call("PING"), &Via::default())
                .ping(Probe { padding: LONG_PADDING, for_older: false })
                .await;
            sleep(MINUTE * 2).await;
        }
    });

    let mut listener = neighbour(&channel, "CONN", root.path()).await.listen(Options::default());
    tokio::spawn(async move {
        while let Some(call) = listener.next().await {
            let mut connection = call.accept().unwrap();
            tokio::spawn(async move { copy(&mut connection, &mut sink()).await });
        }
    });
    // A call in version 2.2 that waits this long falls back, and its late answer then resets the link.
    let options = Options { version: Version::V2_0, ..Options::default() };
    let (calling, lost) = (hub.clone(), Arc::clone(&failures));
    tokio::spawn(async move {
        loop {
            if let Ok(mut connection) = calling.connect(call("CONN"), &options).await {
                while connection.write_all(&[0x55; 1000]).await.is_ok() {}
            }
            lock(&lost).push("CONN: the connection has ended".into());
        }
    });

    let uploader = neighbour(&channel, "UPLOAD", root.path()).await;
    let (mut uploads, lost) = (chance.fork(), Arc::clone(&failures));
    tokio::spawn(async move {
        loop {
            let file = Outgoing::bytes("up", noise(500, &mut uploads));
            let options = SendOptions::default();
            if let Err(error) = uploader.send(call("HUB-1"), file, &options).finished().await {
                lock(&lost).push(format!("UPLOAD: {error}"));
            }
            sleep(MINUTE * 2).await;
        }
    });

    // These are the frames of the passthrough and the AGW port. They are held back only once the speed is known.
    let (guest, text) = (link.clone(), frame("APP", "GUEST", noise(256, &mut chance)).to_bytes());
    tokio::spawn(async move {
        while !guest.port().speed().is_known() {
            sleep(MINUTE).await;
        }
        while guest.enqueue(FrameQueue::Guests, KissFrame::data(0, text.clone())).await.is_ok() {}
    });

    // Seven stations ask for a file and fall silent, so that their headers are repeated.
    let asking = Link::connect(channel.add_tnc().endpoint()).await.unwrap();
    tokio::spawn(async move {
        sleep(MINUTE * 5).await;
        // A command may be lost, so each is sent three times.
        for ssid in (1..=7).cycle().take(21) {
            let command = frame(&format!("MUTE-{ssid}"), "HUB", format!("0{ssid}:CMD:GET a"));
            asking.send(&command).await.unwrap();
            sleep(MINUTE / 6).await;
        }
    });

    sleep(RUN_TIME).await;
    let is_repeated =
        |(to, times): &(&String, &Vec<Instant>)| to.starts_with("MUTE") && times.len() > 3;
    let repeated = lock(&sent_at).iter().filter(is_repeated).count();
    assert!(repeated >= 4, "headers were repeated to {repeated} silent stations");
    let longest_silence = |kind: &str| {
        let mut times = lock(&sent_at).get(kind).cloned().unwrap_or_default();
        times.insert(0, start);
        times.push(now());
        (kind.to_owned(), times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap())
    };
    (tnc.totals(), KINDS.map(longest_silence).into(), lock(&failures).clone())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 8, max_shrink_iters: 0, ..seeded() })]

    #[test]
    fn the_keyup_limit_and_the_duty_cycle_hold_and_no_kind_of_traffic_starves(
        bitrate in select(&[1200, 1200, 2400, 9600]),
        is_stated: bool,
        loss in 0.0..0.15,
        max_keyup in (10u64..=40).prop_map(Duration::from_secs),
        duty_cycle in option::of(0.3..0.7),
        seed: u64,
    ) {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();
        let case = Case { bitrate, is_stated, loss, max_keyup, duty_cycle, seed };
        let (totals, silences, failures) = runtime.block_on(run(case));
        let used = totals.airtime.div_duration_f64(RUN_TIME);
        prop_assert!(totals.longest_keyup <= max_keyup, "keyed for {:?}", totals.longest_keyup);
        prop_assert!(used <= duty_cycle.unwrap_or(1.0), "used {used}");
        prop_assert!(silences.values().all(|&silence| silence < LONGEST_SILENCE), "{silences:?}");
        prop_assert!(failures.is_empty(), "{failures:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_connection_answers_a_flood_of_tests_within_the_limit() {
    let channel = Channel::new(Settings::default());
    let tnc = channel.add_tnc();
    let hub = Station::new(Link::connect(tnc.endpoint().bitrate(1200)).await.unwrap(), call("HUB"));
    let mut listener = hub.listen(Options::default());
    let link = Link::connect(channel.add_tnc().endpoint()).await.unwrap();
    let (peer, options) = (Station::new(link.clone(), call("PEER")), Options::default());
    let _ends = tokio::join!(peer.connect(call("HUB"), &options), async {
        listener.next().await.unwrap().accept()
    });
    sleep(MINUTE).await;
    let before = tnc.totals().frames;
    for number in 0..60 {
        let mut test = Vec::new();
        Envelope::new(call("PEER"), call("HUB")).emit(&mut test);
        test.push(0xF3);
        test.extend([number; 200]);
        link.send_kiss(&KissFrame::data(0, test)).await.unwrap();
    }
    sleep(MINUTE * 6).await;
    let totals = tnc.totals();
    assert!(totals.frames - before >= 60 && totals.longest_keyup <= MINUTE / 2, "{totals:?}");
}
