//! Notes, and the permanent log.

use super::*;
use crate::{
    Priority,
    actors::daemon::history::log::{self, Filter, Row},
    store::roster::Roster,
};

async fn note(daemon: &Daemon, to: &str, text: &str, priority: Priority, key: Option<&str>) -> u64 {
    let address = Address { handling: Handling { priority, ..Handling::default() }, ..address(to) };
    let (from, key) = (daemon.station.callsign(), key.map(str::to_owned));
    daemon.outbox.queue_note(from, text.into(), address, key).await.unwrap()
}

/// Each row as its number, its stations and its message.
fn outline(rows: Vec<Row>) -> Vec<String> {
    let line = |Row { number, from, to, to_name, name, note, .. }| {
        format!("{number} {from}>{} {}", to_name.unwrap_or(to), note.unwrap_or(name))
    };
    rows.into_iter().map(line).collect()
}

impl Site {
    /// The log as `kissferry log` reads it, and how many of its lines are unreadable.
    fn log(&self, callsign: &str) -> (Vec<String>, usize) {
        let directory = self.home.path().join(format!("state of {callsign}"));
        let mut rows = Vec::new();
        let keep = |row| {
            rows.push(row);
            Ok(())
        };
        let unreadable = log::read(&directory, Some(call(callsign)), &Roster::default(), keep);
        (outline(rows), unreadable.unwrap())
    }
}

async fn search(daemon: &Daemon, words: &str, limit: usize) -> Vec<String> {
    let filter = Filter { words: words.into(), ..Filter::default() };
    outline(daemon.history.log.search(filter, u64::MAX, limit).await.unwrap())
}

#[tokio::test(start_paused = true)]
async fn a_note_is_queued_once_and_has_one_number_for_all_its_stations_across_a_restart() {
    let site = Site::new();
    site.write("state of N0CALL/contacts.csv", b"name,callsign\nNorth,K1ABC\n");
    let here = site.daemon("N0CALL").await;
    let north = site.daemon("K1ABC").await;
    let id = note(&here, "K1ABC,K2DEF", "Brücke zu", Priority::Urgent, Some("key")).await;
    sleep(MINUTE).await;
    assert_eq!(note(&here, "K1ABC,K2DEF", "Brücke zu", Priority::Urgent, Some("key")).await, id);
    let arrival = north.history.inbox(|inbox| inbox.list()[0].arrival.clone());
    assert_eq!((arrival.note.as_deref(), arrival.priority), (Some("Brücke zu"), Priority::Urgent));
    assert_eq!(site.read(format!("K1ABC/{}", arrival.name)), "Brücke zu".as_bytes());

    note(&north, "N0CALL", "Roger", Priority::Ordinary, None).await;
    sleep(MINUTE * 3).await;
    close(here).await;
    let _south = site.daemon("K2DEF").await;
    let here = site.daemon("N0CALL").await;
    sleep(MINUTE).await;
    close(here).await;
    let here = site.daemon("N0CALL").await;
    queue(&here, "K2DEF", "plan", b"text").await;
    sleep(MINUTE).await;
    let expected = [
        "1 N0CALL>North Brücke zu",
        "2 K1ABC>N0CALL Roger",
        "1 N0CALL>K2DEF Brücke zu",
        "3 N0CALL>K2DEF plan",
    ];
    assert_eq!(site.log("N0CALL").0, expected);
    assert_eq!(search(&here, "north BRÜCKE", 9).await, expected[..1]);
    assert_eq!(search(&here, "", 2).await, expected[2..]);
}

#[tokio::test(start_paused = true)]
async fn what_only_the_log_had_saved_at_a_crash_returns_to_the_history_and_the_inbox() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let there = site.daemon("W1AW").await;
    note(&there, "N0CALL", "Help", Priority::Urgent, None).await;
    sleep(MINUTE).await;
    close(here).await;
    let state = site.home.path().join("state of N0CALL");
    for name in ["history.json", "inbox.json"] {
        fs::remove_file(state.join(name)).unwrap();
    }
    let torn = [site.read(state.join("log.jsonl")), b"{\"format\":1,\"last_".to_vec()].concat();
    fs::write(state.join("log.jsonl"), torn).unwrap();

    let here = site.daemon("N0CALL").await;
    let arrival = here.history.inbox(|inbox| inbox.list()[0].arrival.clone());
    assert_eq!((arrival.note.as_deref(), arrival.is_read), (Some("Help"), false));
    queue(&here, "W1AW", "answer", b"text").await;
    sleep(MINUTE).await;
    assert_eq!(history(&here).len(), 2);
    let (rows, unreadable) = site.log("N0CALL");
    assert_eq!(
        (rows.join(", "), unreadable),
        ("1 W1AW>N0CALL Help, 2 N0CALL>W1AW answer".into(), 1)
    );
}

#[tokio::test(start_paused = true)]
async fn a_released_history_is_logged_once_and_reads_the_same_before_that() {
    let site = Site::new();
    let record = |id| {
        format!(
            r#"{{"id":{id},"direction":"sent","peer":"W1AW","name":"file {id}","ended":"2026-12-24T12:00:00Z",
            "seconds":4,"outcome":"delivered","error":null,"outbox_id":{id},"more_files":0,
            "files":[{{"name":"a","size":7,"was_held":false,"saved_as":null,"error":null}}]}}"#
        )
    };
    let released = format!(r#"{{"format":1,"content":[{},{}]}}"#, record(8), record(9));
    site.write("state of N0CALL/history.json", released.as_bytes());
    let expected = ["1 N0CALL>W1AW file 8", "2 N0CALL>W1AW file 9"];
    assert_eq!(site.log("N0CALL").0, expected);
    for _ in 0..2 {
        close(site.daemon("N0CALL").await).await;
    }
    fs::remove_file(site.home.path().join("state of N0CALL/history.json")).unwrap();
    assert_eq!(site.log("N0CALL").0, expected);
}

#[tokio::test(start_paused = true)]
async fn a_log_that_cannot_be_written_is_searched_in_memory_and_saved_later() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let _there = site.daemon("W1AW").await;
    queue(&here, "W1AW", "first", b"text").await;
    sleep(MINUTE).await;
    let [path, aside] =
        ["log.jsonl", "aside"].map(|it| site.home.path().join("state of N0CALL").join(it));
    fs::rename(&path, &aside).unwrap();
    fs::create_dir(&path).unwrap();
    queue(&here, "W1AW", "second", b"text").await;
    sleep(MINUTE * 2).await;
    assert!(here.storage_problem().unwrap().starts_with("cannot save the log"));
    assert_eq!(search(&here, "", 1).await, ["2 N0CALL>W1AW second"]);

    fs::remove_dir(&path).unwrap();
    fs::rename(&aside, &path).unwrap();
    sleep(MINUTE * 2).await;
    assert_eq!(here.storage_problem(), None);
    assert_eq!(search(&here, "", 9).await, ["1 N0CALL>W1AW first", "2 N0CALL>W1AW second"]);
}

#[tokio::test(start_paused = true)]
async fn the_inbox_and_the_history_follow_an_older_version_to_its_dated_name() {
    let site = Site::new();
    let here = site.daemon_with("N0CALL", |it| ReceiveOptions { backup: true, ..it }).await;
    let there = site.daemon("W1AW").await;
    for content in ["one", "two", "three"] {
        queue(&there, "N0CALL", "plan.txt", content.as_bytes()).await;
        sleep(MINUTE).await;
    }
    let ids: Vec<_> = here.history.read(|records| records.iter().map(|it| it.id).collect());
    let by_history: Vec<_> =
        ids.iter().map(|&id| here.history.received_file(id, 0).unwrap()).collect();
    let by_inbox: Vec<std::path::PathBuf> =
        here.history.inbox(|inbox| inbox.list().iter().map(|it| it.saved_as.into()).collect());
    assert_eq!(by_history, by_inbox);
    assert_eq!(
        Vec::from_iter(by_inbox.iter().map(|it| site.read(it))),
        [&b"one"[..], b"two", b"three"]
    );
    assert!(by_inbox[2].ends_with("plan.txt"));
}

#[tokio::test(start_paused = true)]
async fn an_urgent_revision_does_not_overtake_the_version_before_it() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let there = site.daemon_with("W1AW", |it| ReceiveOptions { backup: true, ..it }).await;
    queue(&here, "W1AW", "long", &noise(20_000)).await;
    queue(&here, "W1AW", "plan", &noise(3000)).await;
    let urgent = Handling { priority: Priority::Urgent, ..Handling::default() };
    queue_as(&here, "W1AW", urgent, "plan", b"revised").await;
    sleep(MINUTE * 6).await;
    assert_eq!(history(&there), delivered(["plan", "plan", "long"]));
    assert_eq!(there.history.read(|records| records[0].priority), Priority::Ordinary);
    assert_eq!(site.read("W1AW/plan"), b"revised");
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_is_withdrawn_between_its_tries_is_logged_once() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    here.set_stopped(true).await;
    let cancelled = queue(&here, "W1AW", "first", b"text").await;
    let removed = queue(&here, "W1AW", "second", b"text").await;
    here.outbox.cancel(cancelled).await.unwrap();
    for id in [cancelled, removed] {
        here.outbox.remove(id).await.unwrap();
    }
    assert_eq!(history(&here), ["first", "second"].map(|it| (it.to_owned(), Outcome::Cancelled)));
}
