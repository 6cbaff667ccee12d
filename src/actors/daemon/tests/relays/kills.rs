//! Each station of a route is killed again and again, and every message still arrives exactly once.
//!
//! All disk work runs on one thread here. A kill copies the station's files between two pieces of that work, and the
//! station starts again from the copy. So nothing that it does while it closes is kept, or heard.

use super::*;
use crate::actors::{
    blocking,
    daemon::changes::{Revisions, Topic},
    lock,
    station::channel::NewFile,
};
use std::{collections::BTreeMap, sync::Mutex};
use tokio::{sync::Notify, time::timeout};

type NamedContent = (String, Vec<u8>);

/// What the stations of one run share.
struct Run {
    site: Site,
    dead: Arc<Mutex<Option<Callsign>>>,
    /// The files that the recipient has handed on, in their order.
    handed_on: Arc<Mutex<Vec<NamedContent>>>,
}

/// A link keeps a file's attributes, and will do unless the file is changed in place.
fn copy_tree(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        let grows =
            [".jsonl", ".part", ".kissferry-names"].map(|it| from.to_string_lossy().contains(it));
        if from.is_dir() {
            copy_tree(&from, &to);
        } else if grows.contains(&true) {
            fs::copy(from, to).unwrap();
        } else {
            fs::hard_link(from, to).unwrap();
        }
    }
}

impl Run {
    /// As an `--on-receive` program might, it takes each new file away. So a second copy cannot pass for the first.
    async fn start(&self, callsign: &str) -> Arc<Daemon> {
        *lock(&self.dead) = None;
        let daemon = self.site.daemon(callsign).await;
        let (dead, handed_on, own) =
            (Arc::clone(&self.dead), Arc::clone(&self.handed_on), call(callsign));
        let take_away = move |NewFile { path, .. }: NewFile| {
            if *lock(&dead) != Some(own) {
                let name = path.file_name().unwrap().to_string_lossy().into_owned();
                lock(&handed_on).push((name, fs::read(path).unwrap()));
                fs::remove_file(path).unwrap();
            }
        };
        assert!(daemon.station.link().channel().on_saved.set(Box::new(take_away)).is_ok());
        daemon
    }

    async fn kill(&self, daemon: Arc<Daemon>) {
        let callsign = daemon.station.callsign();
        *lock(&self.dead) = Some(callsign);
        let places = [callsign.to_string(), format!("state of {callsign}")]
            .map(|it| self.site.home.path().join(it));
        let copied = places.clone();
        blocking(move || copied.iter().for_each(|it| copy_tree(it, &it.with_extension("copy"))))
            .await;
        daemon.station.link().tnc().set_stopped(true);
        daemon.station.link().close().await;
        drop(daemon);
        let restore = |place: &std::path::PathBuf| {
            fs::remove_dir_all(place).unwrap();
            fs::rename(place.with_extension("copy"), place).unwrap();
        };
        blocking(move || places.iter().for_each(restore)).await;
    }

    /// Those that have been handed on, and those whose station was killed just before that.
    fn arrived(&self) -> BTreeMap<String, Vec<u8>> {
        let saved = self.site.saved(FAR).into_iter();
        let mut all = lock(&self.handed_on).clone();
        all.extend(saved.map(|name| (name.clone(), self.site.read(Path::new(FAR).join(name)))));
        let arrived = BTreeMap::from_iter(all.iter().cloned());
        assert_eq!(arrived.len(), all.len(), "a file has arrived twice");
        arrived
    }
}

async fn logged(daemon: &Daemon, outcome: Outcome) -> Vec<String> {
    let rows = daemon.history.log.search(Filter::default(), u64::MAX, 10_000).await.unwrap();
    rows.into_iter().filter(|row| row.outcome == outcome).map(|row| row.name).collect()
}

/// Returns how many files were sent.
async fn kill_again_and_again(seed: u64, relays: &[&str], rounds: usize) -> usize {
    let site = Site::relaying_on(sim::Settings { seed, loss: 0.1, ..sim::Settings::default() });
    let run = Run { site, dead: Arc::default(), handed_on: Arc::default() };
    let mut random = fastrand::Rng::with_seed(seed);
    let (frame_sent, addressee) = (Arc::new(Notify::new()), Arc::new(Mutex::new(call(FAR))));
    let (dead, sent, latest) =
        (Arc::clone(&run.dead), Arc::clone(&frame_sent), Arc::clone(&addressee));
    run.site.channel.set_filter(move |frame| {
        let envelope = Frame::from_bytes(frame.to_vec()).unwrap().envelope;
        *lock(&latest) = envelope.destination;
        sent.notify_waiters();
        Some(envelope.source) != *lock(&dead)
    });
    let callsigns = [&[ORIGIN], relays, &[FAR]].concat();
    let mut stations = Vec::new();
    for callsign in &callsigns {
        stations.push(run.start(callsign).await);
    }
    let mut queued = BTreeMap::new();
    for round in 0..rounds {
        if stations[0].outbox.list().len() < 2 {
            let (name, mut content) = (format!("f{round}"), vec![0; random.usize(1..600)]);
            random.fill(&mut content);
            leave(&stations[0], through(&relays.join(","), FAR), &[(&name, &content)]).await;
            queued.insert(name, content);
        }
        // The moments that matter follow a frame at the station that it is for, or a new record there: something is
        // saved and not yet recorded, or recorded and not yet acknowledged.
        let mut victim = random.usize(..stations.len());
        if random.bool() {
            let mut changes = stations[victim].changes.watch();
            let records =
                |all: &Revisions| all[Topic::Inbox as usize] + all[Topic::History as usize];
            let before = records(&changes.borrow());
            let _ = timeout(MINUTE * 3, changes.wait_for(|all| records(all) > before)).await;
        } else {
            for _ in 0..random.usize(1..20) {
                let _ = timeout(MINUTE * 3, frame_sent.notified()).await;
            }
            match callsigns.iter().position(|it| call(it) == *lock(&addressee)) {
                Some(place) if random.bool() => victim = place,
                _ => sleep(Duration::from_millis(random.u64(..3000))).await,
            }
        }
        let steps = random.usize(1..10);
        for _ in 0..random.usize(..steps) {
            blocking(|| ()).await;
        }
        run.kill(stations.remove(victim)).await;
        sleep(Duration::from_secs(random.u64(1..40))).await;
        stations.insert(victim, run.start(callsigns[victim]).await);
        let arrived = run.arrived();
        for (name, outcome) in history(&stations[0]) {
            assert!(
                outcome != Outcome::Delivered || arrived.contains_key(&name),
                "a false receipt for {name}"
            );
        }
    }
    sleep(MINUTE * 180).await;
    assert!(run.arrived() == queued, "{:?} of {:?}", run.arrived().keys(), queued.keys());
    for end in [&stations[0], &stations[relays.len() + 1]] {
        let delivered = logged(end, Outcome::Delivered).await;
        assert!(queued.keys().all(|name| delivered.contains(name)), "{}", end.station.callsign());
    }
    assert!(logged(&stations[0], Outcome::Failed).await.is_empty());
    assert!(stations.iter().all(|station| station.outbox.list().is_empty()));
    queued.len()
}

/// `SURVEY_SEEDS=20` runs it on more seeds.
#[test]
fn through_three_hundred_kills_each_file_arrives_once_and_no_receipt_is_false() {
    let seeds = std::env::var("SURVEY_SEEDS").map_or(1, |seeds| seeds.parse().unwrap());
    for seed in 1..=seeds {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime =
            runtime.enable_all().start_paused(true).max_blocking_threads(1).build().unwrap();
        let files = runtime.block_on(kill_again_and_again(seed, &[RELAY], 200))
            + runtime.block_on(kill_again_and_again(seed, &["R1", RELAY], 100));
        println!("seed {seed}: {files} files");
        assert!(files > 30, "{files}");
    }
}
