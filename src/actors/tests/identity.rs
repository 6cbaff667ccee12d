//! Stations with tactical addresses, on the simulated channel.

use crate::{
    Endpoint, Envelope, Frame, Link, Outgoing, ReceiveOptions, SendOptions, Station, Transfer,
    actors::{lock, now, services::beacon},
    sim::{Channel, Settings, Tnc},
};
use futures::future::join_all;
use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tempfile::TempDir;
use tokio::time::sleep;

const MINUTE: Duration = Duration::from_secs(60);

struct Air {
    channel: Channel,
    frames: Arc<Mutex<Vec<(Instant, Frame)>>>,
    saved: TempDir,
}

impl Air {
    fn new(seed: u64) -> Self {
        let channel = Channel::new(Settings { seed, loss: 0.05, ..Settings::default() });
        let frames = Arc::<Mutex<Vec<_>>>::default();
        let log = Arc::clone(&frames);
        channel.set_filter(move |frame| {
            lock(&log).push((now(), Frame::from_bytes(frame.to_vec()).unwrap()));
            true
        });
        Self { channel, frames, saved: tempfile::tempdir().unwrap() }
    }

    async fn station(&self, address: &str) -> (Station, Tnc) {
        self.station_with(address, |endpoint| endpoint).await
    }

    /// It receives, and identifies as `DL/K1ABC`.
    async fn station_with(
        &self,
        address: &str,
        change: fn(Endpoint) -> Endpoint,
    ) -> (Station, Tnc) {
        let tnc = self.channel.add_tnc();
        let link = Link::connect(change(tnc.endpoint())).await.unwrap();
        let station = Station::new(link, address.parse().unwrap());
        beacon::identify(station.link(), station.callsign(), "DL/K1ABC");
        let directory = tempfile::tempdir_in(self.saved.path()).unwrap().keep();
        let mut inbox = station.receive(ReceiveOptions::new(directory)).await.unwrap();
        tokio::spawn(async move { while inbox.next().await.is_some() {} });
        (station, tnc)
    }

    /// Checks that no frame of `station` has gone ten minutes without an ID. Returns the number of its IDs, and how
    /// long the last came after its last other frame.
    #[track_caller]
    fn ids_of(&self, station: &Station) -> (usize, Duration) {
        let id = format!("{}>ID:DE DL/K1ABC", station.callsign());
        let (mut count, mut delay, mut unidentified) = (0, Duration::ZERO, Vec::new());
        for (at, frame) in lock(&self.frames).iter() {
            if frame.to_string() == id {
                assert!(!unidentified.is_empty(), "an ID has followed an ID");
                assert!(*at - unidentified[0] <= MINUTE * 10, "{:?}", *at - unidentified[0]);
                delay = *at - unidentified.pop().unwrap();
                count += 1;
                unidentified.clear();
            } else if frame.envelope.source == station.callsign() {
                unidentified.push(*at);
            }
        }
        assert!(unidentified.is_empty(), "{} has not identified at the end", station.callsign());
        assert!(self.channel.totals().longest_keyup <= Duration::from_secs(30));
        (count, delay)
    }
}

fn send(from: &Station, to: &str, len: usize) -> Transfer {
    let mut content = vec![0; len];
    fastrand::Rng::with_seed(from.link().random()).fill(&mut content);
    let options = SendOptions { compress: false, ..SendOptions::default() };
    from.send(to.parse().unwrap(), Outgoing::bytes("file", content), &options)
}

#[tokio::test(start_paused = true)]
async fn both_ends_identify_during_a_long_transfer_and_after_it_but_an_idle_station_never() {
    let air = Air::new(1);
    let [(one, _), (other, _), (idle, _)] =
        [air.station("SHLTR1").await, air.station("EOC").await, air.station("IDLE").await];
    send(&one, "EOC", 140_000).finished().await.unwrap();
    sleep(MINUTE * 60).await;
    for station in [&one, &other] {
        let (count, delay) = air.ids_of(station);
        assert!(
            count == 3 && (15..30).contains(&delay.as_secs()),
            "{count} IDs, the last after {delay:?}"
        );
        assert_eq!(station.namesake_heard(), None);
    }
    assert_eq!(air.ids_of(&idle).0, 0);
}

#[tokio::test(start_paused = true)]
async fn hidden_stations_identify_while_they_wait_in_a_net_and_as_they_leave_it() {
    let air = Air::new(2);
    let (hub, _) = air.station("EOC").await;
    let mut field = Vec::new();
    for number in 1..=8 {
        let (station, tnc) = air.station(&format!("SHLTR{number}")).await;
        tnc.make_remote();
        field.push(station);
    }
    let began = now();
    join_all(field.iter().map(async |station| {
        send(station, "EOC", 12_000).finished().await.unwrap();
        station.link().close().await;
    }))
    .await;
    assert!(now() - began < MINUTE * 18, "{:?}", now() - began);
    sleep(MINUTE * 2).await;
    for station in field.iter().chain([&hub]) {
        let (count, delay) = air.ids_of(station);
        assert!(
            count <= 3 && delay <= MINUTE + MINUTE / 4,
            "{count} IDs, the last after {delay:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_program_that_is_interrupted_at_any_moment_identifies_at_once() {
    for (seconds, to) in (1..60).step_by(6).flat_map(|at| [(at, "EOC"), (at, "ABSENT")]) {
        let air = Air::new(seconds);
        let [(one, _), _receiver] = [air.station("SHLTR1").await, air.station("EOC").await];
        let _transfer = send(&one, to, 20_000);
        sleep(Duration::from_secs(seconds)).await;
        let began = now();
        one.link().tnc().close_now().await;
        assert!(now() - began <= Duration::from_secs(6));
        sleep(MINUTE).await;
        air.ids_of(&one);
    }
}

#[tokio::test(start_paused = true)]
async fn the_id_keeps_a_duty_cycle_and_is_not_starved_by_it() {
    let air = Air::new(3);
    let (one, tnc) = air.station_with("SHLTR1", |it| it.bitrate(1200).duty_cycle(0.02)).await;
    let began = now();
    let text = Frame::new(Envelope::new(one.callsign(), "CQ".parse().unwrap()), vec![b'x'; 250]);
    for _ in 0..12 {
        one.link().send(&text).await.unwrap();
    }
    sleep(MINUTE * 15).await;
    one.link().close().await;
    let allowed = (now() - began).mul_f64(0.02) + Duration::from_secs(4);
    sleep(MINUTE).await;
    assert_eq!(air.ids_of(&one).0, 2);
    assert!(tnc.totals().airtime <= allowed, "{:?}", tnc.totals());
}

#[tokio::test(start_paused = true)]
async fn the_stop_button_holds_the_id_back_until_the_station_resumes() {
    let air = Air::new(4);
    let [(one, tnc), _receiver] = [air.station("SHLTR1").await, air.station("EOC").await];
    send(&one, "EOC", 100).finished().await.unwrap();
    sleep(Duration::from_secs(5)).await;
    one.link().tnc().set_stopped(true);
    let airtime = tnc.totals().airtime;
    sleep(MINUTE * 9).await;
    assert_eq!(tnc.totals().airtime, airtime);
    one.link().tnc().set_stopped(false);
    sleep(Duration::from_secs(5)).await;
    assert_eq!(air.ids_of(&one).0, 1);
}

#[tokio::test(start_paused = true)]
async fn two_stations_that_answer_under_one_address_notice_each_other() {
    let air = Air::new(5);
    let mut twins = Vec::new();
    for _ in 0..2 {
        let link = Link::connect(air.channel.add_tnc().endpoint()).await.unwrap();
        let twin = Station::new(link, "SHELTE".parse().unwrap());
        let directory = air.saved.path().join(twins.len().to_string());
        let mut inbox = twin.receive(ReceiveOptions::new(directory)).await.unwrap();
        tokio::spawn(async move { while inbox.next().await.is_some() {} });
        twins.push(twin);
    }
    let (caller, _) = air.station("EOC").await;
    send(&caller, "SHELTE", 5000).finished().await.unwrap();
    let noticed = [&twins[0], &twins[1], &caller].map(|it| it.namesake_heard().is_some());
    assert_eq!(noticed, [true, true, false]);
}
