//! Files through digipeaters and bridges, on the simulated channel.

use super::{call, listening, noise};
use crate::{
    CallsignSet, Endpoint, Frame, Link, Outgoing, Protocol, SendOptions, Station,
    actors::{
        now,
        services::{beacon, repeater::RepeaterTask},
    },
    protocol::repeating::{Digipeater, Rule},
    sim::{Channel, Settings, Tnc},
};
use fastrand::Rng;
use std::{
    fs,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};
use tokio::time::{sleep, timeout};

const LIMIT: Duration = Duration::from_secs(30);

fn channel(bitrate: u32, loss: f64, seed: u64) -> Channel {
    Channel::new(Settings { bitrate, loss, seed, ..Settings::default() })
}

fn digipeater() -> Rule {
    Rule::Digipeater(Digipeater { callsign: call("DIGI"), aliases: Vec::new() })
}

fn bridge() -> Rule {
    Rule::Bridge(CallsignSet::everyone())
}

async fn repeater(rule: Rule, first: Endpoint, second: Option<Endpoint>) -> RepeaterTask {
    let first = Link::connect(first).await.unwrap();
    let second = second.map(Link::connect_lazily);
    for link in [&first].into_iter().chain(&second) {
        beacon::identify(link, call("DIGI"), "K1ABC");
    }
    RepeaterTask::start(rule, &first, second.as_ref(), Duration::ZERO)
}

/// Sends so many random bytes from one TNC to the other, and returns how long that took.
async fn send(from: Endpoint, to: &Tnc, len: usize, options: SendOptions) -> Duration {
    let inbox = tempfile::tempdir().unwrap();
    let _receiver = listening(Link::connect(to.endpoint()).await.unwrap(), "B", inbox.path()).await;
    let sender = Station::new(Link::connect(from).await.unwrap(), call("A"));
    let content = noise(len, &mut Rng::with_seed(1));
    let began = now();
    let file = Outgoing::bytes("file", content.clone());
    sender.send(call("B"), file, &options).finished().await.unwrap();
    assert!(fs::read(inbox.path().join("B/file")).unwrap() == content);
    now() - began
}

fn via_digipeater() -> SendOptions {
    SendOptions { via: "DIGI".parse().unwrap(), ..SendOptions::default() }
}

/// The TNCs of two ends that are out of each other's range.
fn ends(channel: &Channel) -> [Tnc; 2] {
    let [a, b] = [channel.add_tnc(), channel.add_tnc()];
    channel.hide(&a, &b);
    [a, b]
}

/// Classic data from A to B by this path, in a burst that ends with `last`.
fn chunk(via: &str, seq: u16, last: u16) -> Frame {
    format!("A>B{via}:Ab:{seq:04X}{last:04X}:{}", "x".repeat(220)).parse().unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_digipeater_that_knows_no_speed_is_as_quick_as_a_tnc_that_keeps_no_limit() {
    let [ours, unlimited] = [(); 2].map(|()| channel(1200, 0.1, 1));
    let tnc = ours.add_tnc();
    let _digipeater = repeater(digipeater(), tnc.endpoint(), None).await;
    let _model = unlimited.add_digipeater(call("DIGI"), 128);
    let mut times = Vec::new();
    for [a, b] in [&ours, &unlimited].map(ends) {
        // With a stated speed, the first burst is of the full length already.
        times.push(send(a.endpoint().bitrate(1200), &b, 12_000, via_digipeater()).await);
    }
    assert!(times[0] < times[1].mul_f64(1.1), "{times:?}");
    assert!(tnc.totals().longest_keyup <= LIMIT);
}

#[tokio::test(start_paused = true)]
async fn a_digipeater_keeps_a_shorter_limit_than_its_senders_even_if_the_ends_hear_each_other() {
    for (bitrate, len, limit) in [(300, 2000, LIMIT / 2), (1200, 6000, LIMIT / 3)] {
        let channel = channel(bitrate, 0.1, 2);
        let [a, tnc, b] = [(); 3].map(|()| channel.add_tnc());
        let _digipeater = repeater(digipeater(), tnc.endpoint().max_keyup(limit), None).await;
        send(a.endpoint().bitrate(bitrate), &b, len, via_digipeater()).await;
        let longest = tnc.totals().longest_keyup;
        assert!(longest > limit / 3 && longest <= limit, "{longest:?} at {bitrate} bit/s");
    }
}

#[tokio::test(start_paused = true)]
async fn the_longest_burst_comes_out_whole_and_is_followed_by_the_id_unless_stopped() {
    let channel = channel(9600, 0.0, 3);
    let [a, b] = ends(&channel);
    let tnc = channel.add_tnc();
    let link = Link::connect(tnc.endpoint()).await.unwrap();
    beacon::identify(&link, call("DIGI"), "K1ABC");
    let _digipeater = RepeaterTask::start(digipeater(), &link, None, Duration::ZERO);
    let [sender, listener] = [a, b].map(|end| Link::connect_lazily(end.endpoint()));
    let mut heard = listener.subscribe();
    for seq in 2..130 {
        sender.send(&chunk(",DIGI", seq, 129)).await.unwrap();
        sleep(Duration::from_millis(100)).await;
    }
    for seq in 2..130 {
        assert_eq!(timeout(LIMIT * 2, heard.recv()).await, Ok(Some(chunk(",DIGI*", seq, 129))));
    }
    assert_eq!(heard.recv().await.unwrap().to_string(), "DIGI>ID:DE K1ABC");
    assert!(tnc.totals().longest_keyup <= LIMIT);

    link.tnc().set_stopped(true);
    sender.send(&chunk(",DIGI", 130, 130)).await.unwrap();
    sleep(LIMIT).await;
    link.tnc().set_stopped(false);
    assert!(timeout(LIMIT * 4, heard.recv()).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_bridge_joins_two_speeds_at_nearly_the_pace_of_the_slower() {
    for (rates, protocol) in [
        ([9600, 1200], Protocol::Auto),
        ([1200, 9600], Protocol::Auto),
        ([9600, 1200], Protocol::Classic),
    ] {
        let channels = rates.map(|bitrate| channel(bitrate, 0.05, bitrate.into()));
        let [[a, near], [b, far]] = channels.each_ref().map(|it| [it.add_tnc(), it.add_tnc()]);
        let _bridge = repeater(bridge(), near.endpoint(), Some(far.endpoint())).await;
        let options = SendOptions { protocol, ..SendOptions::default() };
        let time = send(a.endpoint(), &b, 8000, options).await;
        // Sent directly at 1200 bit/s, it takes over 60 s.
        assert!(time.as_secs() < 120, "{time:?} for {protocol:?} at {rates:?}");
        assert!([near, far].iter().all(|tnc| tnc.totals().longest_keyup <= LIMIT));
    }
}

#[tokio::test(start_paused = true)]
async fn two_bridges_that_hear_each_other_carry_a_file_and_fall_silent() {
    for has_two_channels in [false, true] {
        let first = channel(1200, 0.0, 4);
        let second = if has_two_channels { channel(1200, 0.0, 5) } else { first.clone() };
        let [a, b] =
            if has_two_channels { [first.add_tnc(), second.add_tnc()] } else { ends(&first) };
        let mut bridges = Vec::new();
        for _ in 0..2 {
            let (near, far) = (first.add_tnc(), second.add_tnc());
            let other = has_two_channels.then(|| far.endpoint());
            bridges.push((repeater(bridge(), near.endpoint(), other).await, near, far));
        }
        let frames =
            || bridges.iter().map(|(_, near, far)| near.totals().frames + far.totals().frames);
        send(a.endpoint(), &b, 3000, SendOptions::default()).await;
        sleep(LIMIT * 4).await;
        let settled: Vec<_> = frames().collect();
        sleep(LIMIT * 20).await;
        assert!(frames().eq(settled.iter().copied()));
        // Each has also sent its ID on each channel.
        let originals = a.totals().frames + b.totals().frames;
        assert!(settled.iter().all(|&frames| frames <= originals + 4), "{settled:?} {originals}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_repeater_identifies_after_a_transfer_and_not_in_each_of_its_rounds() {
    for has_two_channels in [false, true] {
        let first = channel(1200, 0.0, 6);
        let second = if has_two_channels { channel(1200, 0.0, 7) } else { first.clone() };
        let [a, b] =
            if has_two_channels { [first.add_tnc(), second.add_tnc()] } else { ends(&first) };
        let ids = Arc::new(AtomicUsize::new(0));
        for channel in [&first, &second] {
            let ids = Arc::clone(&ids);
            channel.set_filter(move |frame| {
                ids.fetch_add(frame.ends_with(b"DE K1ABC").into(), Ordering::Relaxed);
                true
            });
        }
        let (near, far) = (first.add_tnc(), second.add_tnc());
        let _bridge =
            repeater(bridge(), near.endpoint(), has_two_channels.then(|| far.endpoint())).await;
        send(a.endpoint().bitrate(1200), &b, 12_000, SendOptions::default()).await;
        sleep(LIMIT * 2).await;
        assert_eq!(ids.load(Ordering::Relaxed), 1 + usize::from(has_two_channels));
    }
}
