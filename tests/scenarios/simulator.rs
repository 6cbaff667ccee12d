//! The simulator's awkward equipment, shown with plain frames.

use crate::air::{call, seconds, with};
use futures::StreamExt;
use kissferry::{
    Frame, Link, Subscription,
    sim::{Channel, Settings, Tnc},
};
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout};

/// Longer than any pause between two frames that a test expects.
const SILENCE: Duration = Duration::from_secs(60);

/// A TNC, and a program on it.
struct Node {
    tnc: Tnc,
    link: Link,
    frames: Subscription,
    began: Instant,
}

impl Node {
    async fn new(channel: &Channel) -> Self {
        let tnc = channel.add_tnc();
        let link = Link::connect(tnc.endpoint()).await.unwrap();
        Self { tnc, frames: link.subscribe(), link, began: Instant::now() }
    }

    async fn send(&self, addresses: &str, count: usize) {
        for _ in 0..count {
            self.link.send(&full(addresses)).await.unwrap();
        }
    }

    /// The frames that arrive until silence falls, each with its time since the node was made.
    async fn heard(&mut self) -> Vec<(Frame, Duration)> {
        let mut heard = Vec::new();
        while let Ok(Some(frame)) = timeout(SILENCE, self.frames.next()).await {
            heard.push((frame, self.began.elapsed()));
        }
        heard
    }

    async fn arrivals(&mut self) -> Vec<Duration> {
        self.heard().await.into_iter().map(|(_, time)| time).collect()
    }

    async fn addresses(&mut self) -> Vec<String> {
        self.heard().await.iter().map(|(frame, _)| frame.envelope.to_string()).collect()
    }
}

/// With no path it has 272 bytes, which take 1.83 s at 1200 bit/s.
fn full(addresses: &str) -> Frame {
    Frame::new(addresses.parse().unwrap(), vec![b'a'; 256])
}

/// A channel whose TNCs key up after exactly one slot, so that times can be foretold.
async fn nodes(change: impl FnOnce(&mut Settings)) -> (Channel, Node, Node) {
    let mut settings = with(change);
    settings.persistence = u8::MAX;
    let channel = Channel::new(settings);
    let (a, b) = (Node::new(&channel).await, Node::new(&channel).await);
    (channel, a, b)
}

#[tokio::test(start_paused = true)]
async fn a_radio_that_hangs_misses_only_the_frames_that_begin_meanwhile() {
    let (_, mut a, mut b) = nodes(|s| s.hang = seconds(1)).await;
    a.send("A>B", 1).await;
    b.frames.next().await.unwrap();
    b.send("B>EARLY", 1).await;
    b.send("B>LATE", 1).await;
    assert_eq!(a.addresses().await, ["B>LATE"]);
}

#[tokio::test(start_paused = true)]
async fn a_modem_with_fixed_frames_takes_as_long_for_a_short_one_and_pads_it() {
    let (_, a, mut b) = nodes(|s| (s.frame_time, s.pad_to) = (Some(seconds(4)), Some(20))).await;
    a.send("A>B", 1).await;
    a.link.send(&Frame::new("A>B".parse().unwrap(), "a")).await.unwrap();
    let [(long, first), (short, second)] = b.heard().await.try_into().unwrap();
    assert_eq!((long, &short.info[..]), (full("A>B"), &b"a\0\0\0"[..]));
    assert_eq!(second - first, seconds(4));
}

#[tokio::test(start_paused = true)]
async fn a_key_up_that_has_not_ended_can_be_the_longest() {
    let (channel, a, _) = nodes(|_| {}).await;
    a.send("A>B", 30).await;
    sleep(seconds(41)).await;
    assert_eq!(channel.totals().longest_keyup.as_secs(), 40);
}

#[tokio::test(start_paused = true)]
async fn a_small_buffer_counts_the_frame_on_the_air() {
    let (_, a, mut b) = nodes(|s| s.buffer_bytes = Some(2 * 272)).await;
    a.send("A>B", 2).await;
    sleep(seconds(1)).await;
    a.send("A>TIGHT", 1).await;
    sleep(seconds(2)).await;
    a.send("A>ROOMY", 1).await;
    assert_eq!(b.addresses().await, ["A>B", "A>B", "A>ROOMY"]);
    assert_eq!(a.tnc.totals().overflowed, 1);
}

#[tokio::test(start_paused = true)]
async fn a_small_tnc_takes_a_few_frames_and_none_while_keyed() {
    let (_, a, mut b) = nodes(|s| s.keyup_frames = Some(2)).await;
    a.send("A>B", 3).await;
    sleep(seconds(3)).await;
    a.send("A>KEYED", 1).await;
    sleep(seconds(3)).await;
    a.send("A>IDLE", 1).await;
    assert_eq!(b.addresses().await, ["A>B", "A>B", "A>IDLE"]);
    assert_eq!(a.tnc.totals().overflowed, 2);
}

#[tokio::test(start_paused = true)]
async fn truncation_counts_the_addresses() {
    let (_, a, mut b) = nodes(|s| s.truncate = Some(100)).await;
    a.send("A>B", 1).await;
    assert_eq!(b.frames.next().await.unwrap().to_bytes(), full("A>B").to_bytes()[..100]);
}

#[tokio::test(start_paused = true)]
async fn the_timeout_timer_silences_the_rest_of_each_keyup() {
    let (channel, a, mut b) = nodes(|s| s.timeout_timer = Some(seconds(5))).await;
    for _ in 0..2 {
        a.send("A>B", 5).await;
        assert_eq!(b.heard().await.len(), 2);
    }
    assert_eq!((channel.totals().lost, channel.totals().longest_keyup.as_secs()), (6, 9));
}

#[tokio::test(start_paused = true)]
async fn each_cable_does_half_of_the_damage() {
    let (_, a, mut b) = nodes(|s| (s.serial_damage, s.queue_depth) = (0.2, 1000)).await;
    a.send("A>B", 1000).await;
    let whole = b.heard().await.iter().filter(|(frame, _)| *frame == full("A>B")).count();
    assert!((770..850).contains(&whole), "{whole} whole frames");
    for totals in [a.tnc.totals(), b.tnc.totals()] {
        assert!((70..130).contains(&totals.damaged), "{totals:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_clumping_tnc_hands_over_at_multiples_of_its_period() {
    let (_, a, mut b) = nodes(|s| s.clump = Some(seconds(5))).await;
    a.send("A>B", 6).await;
    assert_eq!(b.arrivals().await, [5, 5, 10, 10, 10, 15].map(seconds));
}

#[tokio::test(start_paused = true)]
async fn a_stall_holds_frames_back_until_it_ends() {
    let (_, a, mut b) = nodes(|_| {}).await;
    b.tnc.stall(seconds(5));
    b.tnc.stall(seconds(1));
    a.send("A>B", 3).await;
    let arrivals = b.arrivals().await;
    assert_eq!(arrivals[..2], [seconds(5); 2]);
    assert!(arrivals[2] > seconds(5) && arrivals[2] < seconds(6), "{arrivals:?}");
}

#[tokio::test(start_paused = true)]
async fn a_stall_also_holds_a_clump_that_is_waiting() {
    let (_, a, mut b) = nodes(|s| s.clump = Some(seconds(5))).await;
    a.send("A>B", 1).await;
    sleep(seconds(4)).await;
    b.tnc.stall(seconds(3));
    assert_eq!(b.arrivals().await, [seconds(10)]);
}

#[tokio::test(start_paused = true)]
async fn an_injected_frame_reaches_one_tnc_even_while_it_transmits() {
    let (channel, mut a, mut b) = nodes(|_| {}).await;
    a.send("A>B", 1).await;
    sleep(seconds(1)).await;
    a.tnc.inject(&full("FORGED>A"));
    assert_eq!(a.heard().await, [(full("FORGED>A"), seconds(1))]);
    assert_eq!(b.addresses().await, ["A>B"]);
    assert_eq!(channel.totals().frames, 1);
}

#[tokio::test(start_paused = true)]
async fn a_digipeater_repeats_only_what_names_it_next_and_fits() {
    let (channel, a, mut b) = nodes(|_| {}).await;
    let digipeater = channel.add_digipeater(call("DIGI"), 2);
    channel.hide(&a.tnc, &b.tnc);
    for path in ["", ",DIGI-1", ",X,DIGI", ",DIGI*", ",DIGI,X", ",X*,DIGI", ",DIGI"] {
        a.send(&format!("A>B{path}"), 1).await;
    }
    assert_eq!(b.addresses().await, ["A>B,DIGI*,X", "A>B,X,DIGI*"]);
    assert_eq!(digipeater.totals().overflowed, 1);

    digipeater.set_powered(false);
    a.send("A>B,DIGI", 1).await;
    assert_eq!(b.heard().await, []);
}

#[tokio::test(start_paused = true)]
async fn hidden_stations_collide_only_where_both_are_heard() {
    let (channel, mut a, mut b) = nodes(|_| {}).await;
    let (mut between, mut near_a) = (Node::new(&channel).await, Node::new(&channel).await);
    channel.hide(&a.tnc, &b.tnc);
    channel.hide(&b.tnc, &near_a.tnc);
    a.send("A>CQ", 1).await;
    sleep(seconds(1)).await;
    b.send("B>CQ", 1).await;
    assert_eq!(near_a.addresses().await, ["A>CQ"]);
    for deaf in [&mut a, &mut b, &mut between] {
        assert_eq!(deaf.heard().await, []);
    }
    let collisions = [a, b].map(|node| node.tnc.totals()).map(|t| (t.collided, t.partly_collided));
    assert_eq!(collisions, [(0, 1), (1, 0)]);
}

#[tokio::test(start_paused = true)]
async fn each_tnc_has_its_share_of_the_totals() {
    let (channel, a, b) = nodes(|_| {}).await;
    for (node, count) in [(&a, 3), (&b, 1), (&b, 1)] {
        node.send("A>B", count).await;
        sleep(SILENCE).await;
    }
    let (a, b, all) = (a.tnc.totals(), b.tnc.totals(), channel.totals());
    assert_eq!([a, b, all].map(|t| (t.frames, t.keyups)), [(3, 1), (2, 2), (5, 3)]);
    assert_eq!([a, b, all].map(|t| t.longest_keyup.as_secs()), [5, 2, 5]);
    assert_eq!(a.airtime + b.airtime, all.airtime);
}

#[tokio::test(start_paused = true)]
async fn a_limit_of_zero_passes_nothing_and_a_delay_of_zero_holds_nothing() {
    let limits: [fn(&mut Settings); 4] = [
        |s| s.buffer_bytes = Some(0),
        |s| s.keyup_frames = Some(0),
        |s| (s.truncate, s.serial_damage) = (Some(0), 1000.0),
        |s| s.timeout_timer = Some(Duration::ZERO),
    ];
    for limit in limits {
        let (_, a, mut b) = nodes(limit).await;
        a.send("A>B", 1).await;
        assert_eq!(b.heard().await, []);
    }

    let (channel, a, mut b) = nodes(|s| s.clump = Some(Duration::ZERO)).await;
    channel.add_digipeater(call("DIGI"), 0);
    b.tnc.stall(Duration::ZERO);
    a.send("A>B,DIGI", 1).await;
    assert_eq!(b.arrivals().await.iter().map(Duration::as_secs).collect::<Vec<_>>(), [2]);
}
