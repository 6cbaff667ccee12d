//! Store and forward: messages that go through relays, and their receipts.

mod kills;
mod trust;

use super::*;
use crate::{
    actors::daemon::{history::log::Filter, outbox::Capacity},
    codec::files::priority::Priority,
};

const ORIGIN: &str = "N0CALL";
const RELAY: &str = "W1AW";
const FAR: &str = "K2DEF";

impl Site {
    fn relaying() -> Self {
        Self::relaying_on(sim::Settings::default())
    }

    /// Every daemon relays for anyone.
    fn relaying_on(settings: sim::Settings) -> Self {
        let callsigns = crate::CallsignSet::everyone();
        Self { relaying: RelayPolicy { callsigns, ..RelayPolicy::default() }, ..Self::on(settings) }
    }

    /// Starts the originator and the relay, and returns them with an entry that the one has left with the other.
    async fn with_message_left(&self) -> (Arc<Daemon>, Arc<Daemon>, u64) {
        let (here, relay) = (self.daemon(ORIGIN).await, self.daemon(RELAY).await);
        let id = leave(&here, through(RELAY, FAR), &[("a", b"text")]).await;
        sleep(MINUTE).await;
        (here, relay, id)
    }

    /// Cancels entry `id` or restarts the originator, if `ending` says so. Returns the originator that runs then.
    async fn interrupt_offer(&self, here: Arc<Daemon>, id: u64, ending: &str) -> Arc<Daemon> {
        if ending == "cancel" {
            here.outbox.cancel(id).await.unwrap();
        } else if ending == "restart" {
            close(here).await;
            return self.daemon(ORIGIN).await;
        }
        here
    }

    /// The paths of the files that `callsign` has saved.
    fn saved(&self, callsign: &str) -> Vec<String> {
        let mut batch = crate::Batch::new();
        batch.add(self.home.path().join(callsign));
        let files = batch.files.iter().filter(|file| !file.is_directory());
        files.filter_map(|file| Some(file.name.split_once('/')?.1.to_owned())).collect()
    }
}

fn through(relays: &str, to: &str) -> Address {
    Address { through: Some(relays.parse().unwrap()), ..address(to) }
}

async fn leave(daemon: &Daemon, address: Address, files: &[(&str, &[u8])]) -> u64 {
    let files = files.iter().map(|&(name, content)| (name.to_owned(), content.to_vec()));
    daemon.drafts.queue(draft_of(daemon, files).await, None, address, None).await.unwrap()
}

fn state(daemon: &Daemon, id: u64) -> State {
    daemon.outbox.get(id).unwrap().standing.state
}

/// Why entry `id` has failed.
fn failure(daemon: &Daemon, id: u64) -> String {
    assert_eq!(state(daemon, id), State::Failed);
    daemon.outbox.get(id).unwrap().standing.error.unwrap()
}

fn outcomes(daemon: &Daemon) -> Vec<Outcome> {
    history(daemon).into_iter().map(|(_, outcome)| outcome).collect()
}

async fn log(daemon: &Daemon) -> Vec<String> {
    let rows = daemon.history.log.search(Filter::default(), u64::MAX, 100).await.unwrap();
    let line = |row: &crate::actors::daemon::history::log::Row| {
        format!(
            "{:?} {}>{} {:?} {} {:?}",
            row.direction, row.from, row.to, row.through, row.name, row.outcome
        )
    };
    rows.iter().map(line).collect()
}

#[tokio::test(start_paused = true)]
async fn a_message_waits_at_the_relay_for_its_recipient_and_the_receipt_waits_for_the_originator() {
    let site = Site::relaying();
    let (here, relay) = (site.daemon(ORIGIN).await, site.daemon(RELAY).await);
    let id = leave(&here, through(RELAY, FAR), &[("d/a", b"one"), ("d/e/b", &noise(3000))]).await;
    sleep(MINUTE * 10).await;
    assert_eq!((state(&here, id), outcomes(&here)), (State::Left, vec![Outcome::Left]));
    assert!(site.saved(RELAY).is_empty() && relay.history.inbox(|all| all.list().is_empty()));
    close(here).await;

    let far = site.daemon(FAR).await;
    sleep(MINUTE * 20).await;
    assert_eq!((site.read("K2DEF/d/a"), site.read("K2DEF/d/e/b")), (b"one".into(), noise(3000)));
    let listed = far.history.inbox(|all| all.list()[0].arrival.clone());
    assert_eq!((listed.from, listed.through), (call(ORIGIN), vec![RELAY.to_owned()]));
    let carried = relay.outbox.list()[0].id;
    assert!(relay.outbox.files(carried).unwrap().is_empty());
    assert!(!site.home.path().join(format!("state of W1AW/outbox/{carried}/0")).exists());

    let here = site.daemon(ORIGIN).await;
    sleep(MINUTE * 40).await;
    assert_eq!(outcomes(&here), [Outcome::Left, Outcome::Delivered]);
    assert!(here.outbox.list().is_empty() && relay.outbox.list().is_empty());
    assert_eq!(log(&far).await, [r#"Received N0CALL>K2DEF ["W1AW"] d (2 files) Delivered"#]);
    assert_eq!(
        log(&relay).await,
        [
            r#"Received N0CALL>K2DEF ["W1AW"] d (2 files) Left"#,
            r#"Sent N0CALL>K2DEF ["W1AW"] d (2 files) Delivered"#,
            "Sent W1AW>N0CALL [] the receipt for d (2 files) Delivered"
        ]
    );
}

#[tokio::test(start_paused = true)]
async fn an_urgent_note_crosses_four_relays_and_its_receipt_comes_back() {
    let site = Site::relaying_on(sim::Settings { loss: 0.1, ..sim::Settings::default() });
    let mut stations = Vec::new();
    for callsign in [ORIGIN, "R1", "R2", "R3", "R4", FAR] {
        stations.push(site.daemon(callsign).await);
    }
    let handling = Handling { priority: Priority::Urgent, ..Handling::default() };
    let address = Address { handling, ..through("R1,R2,R3,R4", FAR) };
    stations[0].outbox.queue_note(call(ORIGIN), "Road closed".into(), address, None).await.unwrap();
    sleep(MINUTE * 10).await;
    let note = stations[5].history.inbox(|all| all.list()[0].arrival.clone());
    assert_eq!((note.note.as_deref(), note.priority), (Some("Road closed"), Priority::Urgent));
    assert_eq!(outcomes(&stations[0]).last(), Some(&Outcome::Delivered));
    assert!(stations.iter().all(|station| station.outbox.list().is_empty()));
}

#[tokio::test(start_paused = true)]
async fn each_station_of_a_group_goes_by_its_own_route_in_the_roster() {
    let site = Site::relaying();
    let roster = "name,callsign,through\nHub,W1AW,W1AW\nA,K2DEF,W1AW\nB,K3GHI,W1AW\n";
    site.write("state of N0CALL/contacts.csv", roster.as_bytes());
    let here = site.daemon(ORIGIN).await;
    let _others = (site.daemon(RELAY).await, site.daemon(FAR).await, site.daemon("K3GHI").await);
    queue(&here, "W1AW,K2DEF,K3GHI", "plan", &noise(3000)).await;
    sleep(MINUTE * 10).await;
    assert_eq!([RELAY, FAR, "K3GHI"].map(|station| site.saved(station)), [["plan"]; 3]);
    let count = |outcome| outcomes(&here).into_iter().filter(|&it| it == outcome).count();
    assert_eq!((count(Outcome::Left), count(Outcome::Delivered)), (2, 3));
    assert!(here.outbox.list().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_station_that_does_not_relay_is_found_out_before_the_data_goes() {
    for (kind, words) in [
        ("off", "no --relay-callsigns"),
        ("receiver", "runs no `kissferry station`"),
        ("classic", "knows nothing of relaying"),
        ("older", "knows nothing of relaying"),
    ] {
        let site = Site::new();
        let here = site.daemon(ORIGIN).await;
        match kind {
            "off" => drop(site.daemon(RELAY).await),
            "receiver" => {
                let options = ReceiveOptions::new(site.home.path().join(RELAY));
                let mut inbox = site.station(RELAY).await.receive(options).await.unwrap();
                tokio::spawn(async move { while inbox.next().await.is_some() {} });
            }
            _ => answer_as_older_station(site.station(RELAY).await, kind == "classic"),
        }
        let id = leave(&here, through(RELAY, FAR), &[("a", &noise(20_000))]).await;
        sleep(MINUTE * 3).await;
        assert!(failure(&here, id).contains(words), "{}", failure(&here, id));
        assert!(
            site.channel.totals().airtime < Duration::from_secs(10),
            "{:?}",
            site.channel.totals()
        );
    }
}

/// Acknowledges a header as the Go suite's receiver does, or else an offer as a release without parcels does.
fn answer_as_older_station(station: Station, is_classic: bool) {
    use crate::codec::files::{
        classic::{Body, HEADER_SEQ},
        fast::status::{Report, Status},
        framing::Framing,
        packet::Packet,
    };
    let mut frames = station.link().subscribe();
    tokio::spawn(async move {
        while let Some(frame) = frames.recv().await {
            let Some((packet, _)) = Packet::decode(&frame.envelope, &frame.info) else { continue };
            let (answer, framing) = match (packet.offer(), packet) {
                (_, Packet::Classic(id, Body::Header(_))) if is_classic => {
                    (Packet::Classic(id, Body::Ack(HEADER_SEQ)), Framing::Plain)
                }
                (Some(offer), Packet::Fast(..)) if !is_classic => {
                    let report = Some(Report::default());
                    (
                        Packet::Status(Status { nonce: offer.nonce, report, ..Status::default() }),
                        Framing::Checked,
                    )
                }
                _ => continue,
            };
            let envelope = crate::Envelope::new(station.callsign(), frame.envelope.source);
            let info = answer.encode(&envelope, framing);
            station.link().send(&Frame::new(envelope, info)).await.unwrap();
        }
    });
}

#[tokio::test(start_paused = true)]
async fn an_older_recipient_gets_the_bare_files_from_the_relay() {
    for protocol in [crate::Protocol::Auto, crate::Protocol::Classic] {
        let site = Site::relaying();
        let (here, _relay) = (site.daemon(ORIGIN).await, site.daemon(RELAY).await);
        let far = site
            .daemon_with(FAR, |it| ReceiveOptions { parcels: Parcels::Unread, protocol, ..it })
            .await;
        leave(&here, through(RELAY, FAR), &[("a", b"one"), ("b", b"two")]).await;
        sleep(MINUTE * 5).await;
        assert_eq!(
            (site.saved(FAR), site.read("K2DEF/b")),
            (vec!["a".into(), "b".into()], b"two".into())
        );
        assert_eq!(far.history.inbox(|all| all.list()[0].arrival.from), call(RELAY));
        assert_eq!(outcomes(&here), [Outcome::Left, Outcome::Delivered]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_refusal_comes_back_with_its_reason_and_a_retry_goes_once_that_is_mended() {
    let site = Site::relaying();
    let here = site.daemon(ORIGIN).await;
    let _relays = (site.daemon("R1").await, site.daemon(RELAY).await);
    let callsigns = RELAY.parse().unwrap();
    let far = site.daemon_with(FAR, |it| ReceiveOptions { callsigns, ..it }).await;
    let id = leave(&here, through("R1,W1AW", FAR), &[("a", b"one")]).await;
    sleep(MINUTE * 5).await;
    assert_eq!(
        failure(&here, id),
        "W1AW has given up a for K2DEF: K2DEF says: N0CALL is not among the --callsigns of K2DEF"
    );
    assert!(site.saved(FAR).is_empty());

    close(far).await;
    let _far = site.daemon(FAR).await;
    here.outbox.retry(id).await.unwrap();
    sleep(MINUTE * 5).await;
    assert_eq!(
        (site.saved(FAR), outcomes(&here).pop()),
        (vec!["a".into()], Some(Outcome::Delivered))
    );
}

#[tokio::test(start_paused = true)]
async fn a_message_expires_at_its_age_although_the_relay_restarts_and_so_does_its_receipt() {
    for needs_approval in [false, true] {
        let mut site = Site::relaying();
        site.relaying = RelayPolicy { max_age: MINUTE * 300, needs_approval, ..site.relaying };
        let (here, mut relay) = (site.daemon(ORIGIN).await, site.daemon(RELAY).await);
        let id = leave(&here, through(RELAY, FAR), &[("a", b"one")]).await;
        for _ in 0..2 {
            sleep(MINUTE * 125).await;
            close(relay).await;
            relay = site.daemon(RELAY).await;
        }
        assert_eq!(state(&here, id), State::Left);
        sleep(MINUTE * 100).await;
        let words =
            if needs_approval { "has not approved it in 5" } else { "K2DEF has not taken it in 5" };
        assert!(failure(&here, id).contains(words), "{}", failure(&here, id));

        here.outbox.retry(id).await.unwrap();
        sleep(MINUTE * 5).await;
        close(here).await;
        assert_eq!(relay.outbox.list().len(), 1);
        sleep(MINUTE * 610).await;
        assert!(relay.outbox.list().is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn the_operator_sees_approves_holds_and_deletes_what_is_carried() {
    let mut site = Site::relaying();
    site.relaying.needs_approval = true;
    let (here, relay) = (site.daemon(ORIGIN).await, site.daemon(RELAY).await);
    let _far = site.daemon(FAR).await;
    leave(&here, through(RELAY, FAR), &[("good", &noise(9000))]).await;
    let bad = leave(&here, through(RELAY, FAR), &[("bad", b"two")]).await;
    sleep(MINUTE * 10).await;
    let carried: Vec<_> = relay.outbox.list().iter().map(|entry| entry.id).collect();
    assert!(
        carried.iter().all(|&id| state(&relay, id) == State::Held) && site.saved(FAR).is_empty()
    );
    assert_eq!(fs::read(&relay.outbox.files(carried[1]).unwrap()[0].1).unwrap(), b"two");

    relay.outbox.remove(carried[1]).await.unwrap();
    relay.outbox.retry(carried[0]).await.unwrap();
    sleep(MINUTE / 2).await;
    relay.outbox.cancel(carried[0]).await.unwrap();
    sleep(MINUTE * 10).await;
    assert!(state(&relay, carried[0]) == State::Held && site.saved(FAR).is_empty());
    assert_eq!(failure(&here, bad), "W1AW has given up bad for K2DEF: its operator has deleted it");

    relay.outbox.retry(carried[0]).await.unwrap();
    sleep(MINUTE * 10).await;
    assert_eq!(site.saved(FAR), ["good"]);
    assert_eq!(history(&here).pop(), Some(("good".into(), Outcome::Delivered)));
}

#[tokio::test(start_paused = true)]
async fn a_relay_keeps_to_its_callsigns_and_its_limits() {
    let mut site = Site::on(sim::Settings { bitrate: 9600, ..sim::Settings::default() });
    site.relaying = RelayPolicy {
        callsigns: "N0CALL-*,N0CALL,K1ABC".parse().unwrap(),
        for_each: Capacity { entries: 2, bytes: 10_240 },
        in_all: Capacity { entries: 3, bytes: 15_360 },
        ..RelayPolicy::default()
    };
    let _relay = site.daemon(RELAY).await;
    let mut stations = std::collections::HashMap::new();
    for (from, len, expected) in [
        ("K9XYZ", 1, "K9XYZ is not among its --relay-callsigns"),
        (ORIGIN, 10_240, "at most 10.0 KiB for each originator"),
        (ORIGIN, 7000, "left with W1AW"),
        ("N0CALL-1", 7000, "no room within its 10.0 KiB for each"),
        ("K1ABC", 9000, "no room within its 15.0 KiB in all"),
        (ORIGIN, 1, "left with W1AW"),
        (ORIGIN, 2, "messages as it carries for each originator (2)"),
        ("K1ABC", 1, "left with W1AW"),
        ("K1ABC", 2, "messages as it carries in all (3)"),
    ] {
        if !stations.contains_key(from) {
            stations.insert(from, site.daemon(from).await);
        }
        let here = &stations[from];
        let id = leave(here, through(RELAY, FAR), &[("a", &noise(len))]).await;
        sleep(MINUTE * 3 / 2).await;
        let standing = here.outbox.get(id).unwrap().standing;
        assert!(standing.activity.detail.contains(expected), "{standing:?}");
        // A relay that is only full is tried again later.
        assert_eq!(
            standing.state == State::Waiting,
            expected.starts_with("no room") || expected.starts_with("messages")
        );
        here.outbox.remove(id).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_that_must_wait_holds_up_no_other_traffic() {
    let mut site = Site::relaying();
    site.relaying.for_each.entries = 1;
    let (here, relay) = (site.daemon(ORIGIN).await, site.daemon(RELAY).await);
    let _far = site.daemon(FAR).await;
    leave(&here, through("W1AW,ABSENT", FAR), &[("a", b"first")]).await;
    let second = leave(&here, through(RELAY, FAR), &[("b", b"second")]).await;
    sleep(MINUTE * 60).await;
    assert_eq!(state(&here, second), State::Waiting);
    queue(&here, RELAY, "direct", b"text").await;
    queue(&relay, FAR, "a", b"the relay's own").await;
    sleep(MINUTE * 2).await;
    assert_eq!([RELAY, FAR].map(|station| site.saved(station)), [["direct"], ["a"]]);
}

#[tokio::test(start_paused = true)]
async fn a_name_that_fills_a_header_reaches_either_kind_of_recipient_as_what_it_is() {
    let name = "n".repeat(172);
    for (protocol, from) in [(crate::Protocol::Auto, ORIGIN), (crate::Protocol::Classic, RELAY)] {
        let site = Site::relaying();
        let (here, _relay) = (site.daemon(ORIGIN).await, site.daemon(RELAY).await);
        leave(&here, through(RELAY, FAR), &[(&name, b"text")]).await;
        // The recipient comes in the middle of a try, when only headers would be left to repeat.
        sleep(MINUTE).await;
        let far = site.daemon_with(FAR, |it| ReceiveOptions { protocol, ..it }).await;
        sleep(MINUTE * 10).await;
        assert_eq!(far.history.inbox(|all| all.list()[0].arrival.from), call(from));
    }
}

#[tokio::test(start_paused = true)]
async fn narrow_frames_carry_a_message_and_its_receipt_between_stations_that_take_no_files() {
    let mut site = Site::relaying_on(sim::Settings { paclen: 80, ..sim::Settings::default() });
    site.send =
        SendOptions { paclen: 80, key: SecretKey::generate().ok(), ..SendOptions::default() };
    let aloof = |it| ReceiveOptions { callsigns: "NOBODY".parse().unwrap(), ..it };
    let (here, _relay) =
        (site.daemon_with(ORIGIN, aloof).await, site.daemon_with(RELAY, aloof).await);
    let _far = site.daemon(FAR).await;
    leave(&here, through(RELAY, FAR), &[("a", &noise(500))]).await;
    sleep(MINUTE * 10).await;
    assert_eq!(
        (site.read("K2DEF/a"), outcomes(&here)),
        (noise(500), vec![Outcome::Left, Outcome::Delivered])
    );
}

#[tokio::test(start_paused = true)]
async fn a_message_that_is_offered_again_to_an_absent_relay_stays_left() {
    let site = Site::relaying();
    let (mut here, relay, id) = site.with_message_left().await;
    close(relay).await;
    assert!(here.outbox.cancel(id).await.is_err());
    for ending in ["silence", "cancel", "restart"] {
        here.outbox.retry(id).await.unwrap();
        sleep(MINUTE).await;
        here = site.interrupt_offer(here, id, ending).await;
        sleep(MAX_AGE * 2).await;
        assert_eq!((state(&here, id), outcomes(&here)), (State::Left, vec![Outcome::Left]));
        let detail = here.outbox.get(id).unwrap().standing.activity.detail;
        assert_eq!(detail.contains("offering it again has failed"), ending != "cancel", "{detail}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_is_no_longer_left_once_the_relay_shows_that_it_has_lost_it() {
    for ending in ["silence", "cancel", "restart", "no data arrives"] {
        let site = Site::relaying();
        let (mut here, relay) = (site.daemon(ORIGIN).await, site.daemon(RELAY).await);
        let id = leave(&here, through(RELAY, FAR), &[("a", &noise(20_000))]).await;
        sleep(MINUTE * 5).await;
        assert_eq!(state(&here, id), State::Left);
        close(relay).await;
        fs::remove_dir_all(site.home.path().join("state of W1AW")).unwrap();
        let _relay = site.daemon(RELAY).await;
        if ending == "no data arrives" {
            site.channel.set_filter(|frame| frame.len() < 200);
        }
        here.outbox.retry(id).await.unwrap();
        sleep(MINUTE).await;
        site.cut_off(RELAY);
        here = site.interrupt_offer(here, id, ending).await;
        sleep(MAX_AGE * 2).await;
        match ending {
            "cancel" => assert_eq!(state(&here, id), State::Cancelled),
            _ => assert!(failure(&here, id).contains("W1AW has not taken it"), "{ending}"),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn trouble_of_our_own_does_not_show_that_the_relay_has_lost_a_message() {
    let site = Site::relaying();
    let (here, _relay, id) = site.with_message_left().await;
    fs::remove_file(&here.outbox.files(id).unwrap()[0].1).unwrap();
    here.outbox.retry(id).await.unwrap();
    sleep(MINUTE).await;
    assert_eq!((state(&here, id), outcomes(&here)), (State::Left, vec![Outcome::Left]));
}

#[tokio::test(start_paused = true)]
async fn a_receipt_outlasts_a_program_that_cannot_take_it_and_comes_at_once_on_a_retry() {
    let site = Site::relaying();
    let (here, relay, id) = site.with_message_left().await;
    close(here).await;
    let older = site.station(ORIGIN).await;
    answer_as_older_station(older.clone(), false);
    let _far = site.daemon(FAR).await;
    sleep(MINUTE * 120).await;
    older.link().close().await;

    let here = site.daemon(ORIGIN).await;
    here.outbox.retry(id).await.unwrap();
    sleep(MINUTE).await;
    assert_eq!(outcomes(&here).pop(), Some(Outcome::Delivered));
    let rows = log(&relay).await;
    assert_eq!(
        rows.iter().filter(|row| row.starts_with("Sent N0CALL>K2DEF")).count(),
        1,
        "{rows:?}"
    );
}
