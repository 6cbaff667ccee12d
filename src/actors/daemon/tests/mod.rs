//! A daemon and its neighbours on the simulated channel.

mod groups;
mod log;
mod once;
mod records;
mod relays;
mod urgent;
mod waiting;

use super::{
    Daemon, Settings,
    history::Outcome,
    outbox::{RelayPolicy, view::State},
};
use crate::{
    Callsign, Frame, Link, Outgoing, ReceiveOptions, SecretKey, SendOptions, ServeOptions, Station,
    actors::{
        files::{group::parse_group, inbox::Parcels},
        now,
    },
    sim::{self, Channel},
    store::state::{
        StateDirectory,
        entry::{Address, Handling},
    },
};
use std::{fs, path::Path, sync::Arc, time::Duration};
use tempfile::TempDir;
use tokio::time::sleep;

const MINUTE: Duration = Duration::from_secs(60);
const MAX_AGE: Duration = Duration::from_secs(12 * 3600);

fn call(text: &str) -> Callsign {
    text.parse().unwrap()
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

struct Site {
    channel: Channel,
    home: TempDir,
    /// What the daemons that are started from now on carry, and how they send.
    relaying: RelayPolicy,
    send: SendOptions,
}

impl Site {
    fn new() -> Self {
        Self::on(sim::Settings::default())
    }

    fn on(settings: sim::Settings) -> Self {
        Self {
            channel: Channel::new(settings),
            home: tempfile::tempdir().unwrap(),
            relaying: RelayPolicy::default(),
            send: SendOptions::default(),
        }
    }

    /// From now on, nothing from or to `callsign` is heard.
    fn cut_off(&self, callsign: &str) {
        let callsign = call(callsign);
        self.channel.set_filter(move |frame| {
            let envelope = Frame::from_bytes(frame.to_vec()).unwrap().envelope;
            envelope.source != callsign && envelope.destination != callsign
        });
    }

    async fn station(&self, callsign: &str) -> Station {
        Station::new(
            Link::connect(self.channel.add_tnc().endpoint()).await.unwrap(),
            call(callsign),
        )
    }

    /// Its files are saved in a directory named after it. An earlier daemon of that callsign may still hold the lock of
    /// the state directory, so the lock file is removed first.
    async fn daemon(&self, callsign: &str) -> Arc<Daemon> {
        self.daemon_with(callsign, |options| options).await
    }

    async fn daemon_with(
        &self,
        callsign: &str,
        adjust: impl FnOnce(ReceiveOptions) -> ReceiveOptions,
    ) -> Arc<Daemon> {
        let station = self.station(callsign).await;
        let downloads = adjust(ReceiveOptions {
            accept_batches: true,
            accept_broadcast: true,
            parcels: Parcels::Read,
            ..ReceiveOptions::new(self.home.path().join(callsign))
        });
        let state = self.home.path().join(format!("state of {callsign}"));
        let _ = fs::remove_file(state.join("lock"));
        let settings = Settings {
            send: self.send.clone(),
            downloads: downloads.clone(),
            max_age: MAX_AGE,
            relaying: self.relaying.clone(),
            contacts: None,
            tnc: String::new(),
            serves: true,
            introduction: None,
        };
        let daemon = Daemon::start(
            station.clone(),
            Arc::new(StateDirectory::open(&state).unwrap()),
            settings,
        )
        .await
        .unwrap();
        let mut inbox = station.receive(downloads.clone()).await.unwrap();
        let uploads = downloads.directory.join("uploads");
        fs::create_dir_all(&uploads).unwrap();
        let serving = ServeOptions {
            writers: crate::CallsignSet::everyone(),
            ..ServeOptions::shared(uploads)
        };
        daemon.observe(station.serve_beside(serving, &mut inbox).await.unwrap());
        daemon.receive_from(inbox);
        daemon
    }

    fn write(&self, path: &str, content: &[u8]) {
        let path = self.home.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    fn read(&self, path: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.home.path().join(path)).unwrap()
    }
}

async fn queue_as(
    daemon: &Daemon,
    to: &str,
    handling: Handling,
    name: &str,
    content: &[u8],
) -> u64 {
    let draft = draft_of(daemon, [(name.to_owned(), content.to_vec())]).await;
    daemon.drafts.queue(draft, None, Address { handling, ..address(to) }, None).await.unwrap()
}

fn address(to: &str) -> Address {
    Address { to: parse_group(to).unwrap(), through: None, handling: Handling::default() }
}

async fn draft_of(daemon: &Daemon, files: impl IntoIterator<Item = (String, Vec<u8>)>) -> u64 {
    let draft = daemon.drafts.create().await.unwrap();
    for (name, content) in files {
        daemon
            .drafts
            .add(draft, &name, None, 0, futures::stream::iter([Ok(content.into())]))
            .await
            .unwrap();
    }
    draft
}

async fn queue_files(
    daemon: &Daemon,
    to: &str,
    files: impl IntoIterator<Item = (String, Vec<u8>)>,
) -> u64 {
    daemon.drafts.queue(draft_of(daemon, files).await, None, address(to), None).await.unwrap()
}

async fn queue(daemon: &Daemon, to: &str, name: &str, content: &[u8]) -> u64 {
    queue_as(daemon, to, Handling::default(), name, content).await
}

async fn fetch(daemon: &Daemon, server: &str, path: &str) -> u64 {
    let handling = Handling { fetch: Some(path.into()), ..Handling::default() };
    daemon.outbox.fetch(Address { handling, ..address(server) }, None).await.unwrap()
}

fn history(daemon: &Daemon) -> Vec<(String, Outcome)> {
    daemon.history.read(|records| {
        records.iter().map(|record| (record.name.clone(), record.outcome)).collect()
    })
}

fn delivered<const N: usize>(names: [&str; N]) -> [(String, Outcome); N] {
    names.map(|name| (name.to_owned(), Outcome::Delivered))
}

async fn close(daemon: Arc<Daemon>) {
    daemon.station.link().close().await;
    daemon.close().await;
}

#[tokio::test(start_paused = true)]
async fn an_absent_station_holds_up_only_its_own_files_and_gets_them_in_order_once_it_is_heard() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let _present = site.daemon("W1AW").await;
    for (to, name) in [("K1ABC", "first"), ("K1ABC", "second"), ("W1AW", "third")] {
        queue(&here, to, name, b"text").await;
    }
    sleep(MINUTE * 300).await;
    assert_eq!(history(&here), delivered(["third"]));
    assert!(site.channel.totals().airtime < MINUTE * 2, "{:?}", site.channel.totals());

    let late = site.daemon("K1ABC").await;
    late.station.link().send(&"K1ABC>CQ:hello".parse::<Frame>().unwrap()).await.unwrap();
    sleep(MINUTE * 16).await;
    assert_eq!(history(&late), delivered(["first", "second"]));
    assert!(here.outbox.list().is_empty());
}

#[tokio::test(start_paused = true)]
async fn an_entry_is_given_up_at_its_age_and_can_be_tried_again() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let id = queue(&here, "W1AW", "late", b"text").await;
    sleep(MAX_AGE - MINUTE).await;
    assert_ne!(here.outbox.get(id).unwrap().standing.state, State::Failed);
    sleep(MINUTE * 6).await;
    assert_eq!(
        (here.outbox.get(id).unwrap().standing.state, history(&here)),
        (State::Failed, vec![("late".into(), Outcome::Failed)])
    );

    let _there = site.daemon("W1AW").await;
    here.outbox.retry(id).await.unwrap();
    sleep(MINUTE).await;
    assert_eq!(site.read("W1AW/late"), b"text");
}

#[tokio::test(start_paused = true)]
async fn a_transfer_resumes_after_a_restart_of_either_station() {
    let site = Site::new();
    let content = noise(30_000);
    let here = site.daemon("N0CALL").await;
    let there = site.daemon("W1AW").await;
    queue(&here, "W1AW", "long", &content).await;
    queue(&here, "W1AW", "next", b"text").await;
    sleep(MINUTE).await;
    close(here).await;
    sleep(MINUTE).await;
    let here = site.daemon("N0CALL").await;
    sleep(MINUTE).await;
    close(there).await;
    let _there = site.daemon("W1AW").await;
    sleep(MINUTE * 10).await;
    assert!(site.read("W1AW/long") == content);
    assert_eq!(history(&here), delivered(["long", "next"]));
    assert!(
        site.channel.totals().airtime < Duration::from_secs(300),
        "{:?}",
        site.channel.totals()
    );
    close(here).await;
    assert_eq!(history(&*site.daemon("N0CALL").await), delivered(["long", "next"]));
}

#[tokio::test(start_paused = true)]
async fn the_stop_button_ends_all_transmitting_also_after_a_restart() {
    let site = Site::new();
    let content = noise(20_000);
    let here = site.daemon("N0CALL").await;
    let there = site.daemon("W1AW").await;
    queue(&here, "W1AW", "long", &content).await;
    sleep(MINUTE).await;
    here.set_stopped(true).await;
    sleep(Duration::from_secs(31)).await;
    close(here).await;
    let here = site.daemon("N0CALL").await;
    let mut sent = here.station.link().subscribe_to_sent();
    let began = now();
    let mut offered = there.station.send(
        call("N0CALL"),
        Outgoing::bytes("unasked", "text"),
        &SendOptions::default(),
    );
    here.station.link().send(&"N0CALL>CQ:hello".parse::<Frame>().unwrap()).await.unwrap();
    assert!(tokio::time::timeout_at((began + MINUTE * 10).into(), sent.recv_kiss()).await.is_err());
    assert!(offered.finished().await.is_err() && history(&here).is_empty());

    here.set_stopped(false).await;
    sleep(MINUTE * 4).await;
    assert!(site.read("W1AW/long") == content);
}

#[tokio::test(start_paused = true)]
async fn what_the_receiving_operator_cancels_is_not_sent_again() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let there = site.daemon("W1AW").await;
    let id = queue(&here, "W1AW", "long", &noise(20_000)).await;
    sleep(MINUTE).await;
    assert!(there.jobs.cancel(there.jobs.list()[0].id));
    sleep(MINUTE * 30).await;
    assert_eq!(here.outbox.get(id).unwrap().standing.state, State::Failed);
    assert_eq!(history(&there), [("long".into(), Outcome::Cancelled)]);
}

#[tokio::test(start_paused = true)]
async fn one_callsign_takes_plain_files_and_uploads_each_in_its_place() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let there = site.daemon("W1AW").await;
    queue_as(
        &here,
        "W1AW",
        Handling { directory: Some("/".into()), ..Handling::default() },
        "put",
        b"up",
    )
    .await;
    queue(&here, "W1AW", "plain", b"plain").await;
    sleep(MINUTE).await;
    assert_eq!(
        (site.read("W1AW/uploads/put"), site.read("W1AW/plain")),
        (b"up".into(), b"plain".into())
    );

    here.servers.list(call("W1AW"), &Default::default()).unwrap();
    fetch(&here, "W1AW", "put").await;
    sleep(MINUTE).await;
    assert_eq!(
        here.servers.known()[&call("W1AW")].latest.as_ref().unwrap().listing.entries[0].path,
        "put"
    );
    assert_eq!(site.read("N0CALL/put"), b"up");
    assert_eq!(history(&there), delivered(["put", "plain", "put"]));
    assert!(here.channel_monitor.heard().0[0].is_file_server);
}

#[tokio::test(start_paused = true)]
async fn a_listing_does_not_end_a_transfer_between_the_same_stations() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let there = site.daemon("W1AW").await;
    let file = Outgoing::bytes("long", noise(20_000));
    let mut sending = here.station.send(call("W1AW"), file, &SendOptions::default());
    sleep(MINUTE).await;
    there.servers.list(call("N0CALL"), &Default::default()).unwrap();
    sending.finished().await.unwrap();
    sleep(MINUTE).await;
    assert!(there.servers.known()[&call("N0CALL")].latest.is_some());
}

#[tokio::test(start_paused = true)]
async fn the_outbox_backs_off_on_a_path_that_carries_no_data() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let _there = site.daemon("W1AW").await;
    site.channel.set_filter(|frame| frame.len() < 100);
    queue(&here, "W1AW", "long", &noise(20_000)).await;
    sleep(MINUTE * 300).await;
    let before = site.channel.totals().airtime;
    sleep(MINUTE * 300).await;
    let airtime = site.channel.totals().airtime - before;
    assert!(airtime < MINUTE * 45, "{airtime:?}");
}

#[tokio::test(start_paused = true)]
async fn stop_ends_a_ping() {
    let site = Site::new();
    let daemon = site.daemon("N0CALL").await;
    let via = Default::default();
    let (echo, ()) =
        tokio::join!(daemon.servers.ping(call("W1AW"), &via), daemon.set_stopped(true));
    assert!(matches!(echo, Err(super::DaemonError::Stopped)));
}

/// A runtime on the simulated clock with one blocking thread, so that a test can stall all disk work.
fn runtime_with_one_disk_thread() -> tokio::runtime::Builder {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_all().start_paused(true).max_blocking_threads(1);
    builder
}

#[test]
fn an_age_that_is_reached_during_a_slow_save_is_not_slept_past() {
    runtime_with_one_disk_thread().build().unwrap().block_on(async {
        let site = Site::new();
        let here = site.daemon("N0CALL").await;
        let id = queue(&here, "W1AW", "late", b"text").await;
        sleep(MAX_AGE - MINUTE).await;
        assert_eq!(here.outbox.get(id).unwrap().standing.state, State::Waiting);

        let (release_disk, released) = std::sync::mpsc::channel::<()>();
        tokio::task::spawn_blocking(move || released.recv());
        here.outbox.wake();
        tokio::task::yield_now().await;
        tokio::time::advance(MINUTE * 2).await;
        drop(release_disk);
        sleep(Duration::from_secs(1)).await;
        assert_eq!(here.outbox.get(id).unwrap().standing.state, State::Failed);
    });
}

/// The failed save writes to the log before it ends, and the test's log asks for the problem at that moment.
#[cfg(unix)]
#[test]
fn the_storage_problem_can_be_read_while_the_stop_button_is_saved() {
    use std::sync::{OnceLock, mpsc};
    static SHACK: OnceLock<Arc<Daemon>> = OnceLock::new();
    static ANSWER: OnceLock<Result<Option<String>, mpsc::RecvTimeoutError>> = OnceLock::new();
    fn asking_log() -> std::io::Sink {
        let (answer, answered) = mpsc::channel();
        std::thread::spawn(move || answer.send(SHACK.wait().storage_problem()));
        ANSWER.get_or_init(|| answered.recv_timeout(Duration::from_secs(10)));
        std::io::sink()
    }

    let mut builder = runtime_with_one_disk_thread();
    builder.on_thread_start(|| {
        let log = tracing_subscriber::fmt().with_writer(asking_log).finish();
        std::mem::forget(tracing::subscriber::set_default(log));
    });
    builder.build().unwrap().block_on(async {
        let site = Site::new();
        let daemon = site.daemon("N0CALL").await;
        fs::remove_dir_all(daemon.state.path()).unwrap();
        SHACK.get_or_init(|| daemon).set_stopped(true).await;
    });
    let problem = ANSWER.get().unwrap().clone().expect("the question has waited for the save");
    assert!(problem.unwrap().starts_with("cannot save the stop button"));
}
