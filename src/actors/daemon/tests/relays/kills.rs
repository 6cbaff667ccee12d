//! Each station of a route is killed again and again, and every message still arrives exactly once.

use super::*;
use std::{collections::BTreeMap, sync::Mutex};
use tokio::{sync::Notify, task::yield_now, time::timeout};

/// A station that is killed says no goodbye and saves nothing more. Its tasks end wherever they wait.
async fn kill(daemon: Arc<Daemon>, dead: &Mutex<Option<Callsign>>) {
    *dead.lock().unwrap() = Some(daemon.station.callsign());
    daemon.station.link().tnc().set_stopped(true);
    daemon.station.link().close().await;
}

/// Returns how many times a station was killed while a message was under way.
async fn run(seed: u64, relays: &[&str], rounds: usize) -> usize {
    let site = Site::relaying_on(sim::Settings { seed, loss: 0.1, ..sim::Settings::default() });
    let mut random = fastrand::Rng::with_seed(seed);
    let (dead, frame_sent) = (Arc::new(Mutex::new(None)), Arc::new(Notify::new()));
    let (silenced, sent) = (Arc::clone(&dead), Arc::clone(&frame_sent));
    site.channel.set_filter(move |frame| {
        sent.notify_waiters();
        Some(Frame::from_bytes(frame.to_vec()).unwrap().envelope.source)
            != *silenced.lock().unwrap()
    });
    let callsigns = [&[ORIGIN], relays, &[FAR]].concat();
    let mut stations = Vec::new();
    for callsign in &callsigns {
        stations.push(site.daemon(callsign).await);
    }
    let mut queued = BTreeMap::new();
    let mut arrived = BTreeMap::new();
    // A user takes away each file that has been logged, so that a second delivery cannot pass for the first.
    let mut collect = |stations: &[Arc<Daemon>], all: bool| {
        let list = site.home.path().join("K2DEF/.kissferry-messages-K2DEF");
        let remembered = fs::read_to_string(list).map_or(0, |text| text.lines().count() - 1);
        let saved = site.saved(FAR);
        for (name, outcome) in history(&stations[0]) {
            assert_ne!(outcome, Outcome::Failed, "seed {seed}: {name}");
            let is_there = arrived.contains_key(&name) || saved.contains(&name);
            assert!(
                is_there || outcome != Outcome::Delivered,
                "seed {seed}: a false receipt for {name}"
            );
        }
        if all || remembered == arrived.len() + saved.len() {
            for name in saved {
                let path = site.home.path().join(FAR).join(&name);
                let earlier = arrived.insert(name.clone(), fs::read(&path).unwrap());
                assert!(earlier.is_none(), "seed {seed}: {name} has arrived twice");
                fs::remove_file(path).unwrap();
            }
        }
    };
    let mut telling_kills = 0;
    for round in 0..rounds {
        if stations[0].outbox.list().len() < 2 {
            let (name, mut content) = (format!("f{round}"), vec![0; random.usize(1..1500)]);
            random.fill(&mut content);
            leave(&stations[0], through(&relays.join(","), FAR), &[(&name, &content)]).await;
            queued.insert(name, content);
        }
        // The moments that matter follow a frame: something is half saved, or saved and not acknowledged.
        for _ in 0..random.usize(1..25) {
            let _ = timeout(MINUTE * 3, frame_sent.notified()).await;
        }
        if random.bool() {
            sleep(Duration::from_millis(random.u64(..1500))).await;
        }
        for _ in 0..random.usize(..40) {
            yield_now().await;
        }
        telling_kills += usize::from(!stations[0].outbox.list().is_empty());
        let victim = random.usize(..stations.len());
        kill(stations.remove(victim), &dead).await;
        sleep(Duration::from_secs(random.u64(1..40))).await;
        *dead.lock().unwrap() = None;
        stations.insert(victim, site.daemon(callsigns[victim]).await);
        collect(&stations, false);
    }
    sleep(MINUTE * 180).await;
    collect(&stations, true);
    assert!(arrived == queued, "seed {seed}: {:?} of {:?}", arrived.keys(), queued.keys());
    let log = log_of(&stations[0]).await;
    assert!(
        queued.keys().all(|name| log.contains(&(name.clone(), Outcome::Delivered))),
        "seed {seed}"
    );
    let log = log_of(&stations[relays.len() + 1]).await;
    assert!(queued.keys().all(|name| log.iter().any(|(logged, _)| logged == name)), "seed {seed}");
    assert!(stations.iter().all(|station| station.outbox.list().is_empty()), "seed {seed}");
    telling_kills
}

async fn log_of(daemon: &Daemon) -> Vec<(String, Outcome)> {
    let rows = daemon.history.log.search(Filter::default(), u64::MAX, 10_000).await.unwrap();
    rows.into_iter().map(|row| (row.name, row.outcome)).collect()
}

#[tokio::test(start_paused = true)]
async fn through_three_hundred_kills_each_file_arrives_once_and_no_receipt_is_false() {
    let kills = run(1, &[RELAY], 200).await + run(2, &["R1", RELAY], 100).await;
    assert!(kills > 250, "{kills}");
}
