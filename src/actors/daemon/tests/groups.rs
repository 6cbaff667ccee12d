//! Entries of the outbox that are for several stations, have a priority, or are broadcast.

use super::*;
use crate::Priority;

fn states(daemon: &Daemon, id: u64) -> Vec<State> {
    let recipients = daemon.outbox.get(id).unwrap().recipients;
    recipients.iter().map(|recipient| recipient.standing.state).collect()
}

#[tokio::test(start_paused = true)]
async fn a_group_is_delivered_only_once_its_last_station_is_even_across_a_restart() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let present = site.daemon("K1ABC").await;
    let id = queue(&here, "K1ABC,K2DEF", "plan", b"text").await;
    sleep(MINUTE * 5).await;
    assert_eq!(states(&here, id), [State::Delivered, State::Waiting]);
    close(here).await;

    let here = site.daemon("N0CALL").await;
    let _late = site.daemon("K2DEF").await;
    sleep(MINUTE * 5).await;
    assert_eq!(site.read("K2DEF/plan"), b"text");
    assert_eq!(history(&present), delivered(["plan"]));
    assert!(here.outbox.list().is_empty());
    let records: Vec<_> = here.history.read(|records| {
        records.iter().map(|record| (record.peer, record.outbox_id, record.group_id)).collect()
    });
    assert_eq!(records, [(call("K1ABC"), None, Some(id)), (call("K2DEF"), Some(id), Some(id))]);
}

#[tokio::test(start_paused = true)]
async fn a_station_of_a_group_is_cancelled_or_given_up_alone_and_a_retry_spares_who_has_it() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let first = site.daemon("K1ABC").await;
    let _second = site.daemon("K2DEF").await;
    let id = queue(&here, "K1ABC,K2DEF,K3GHI", "plan", &noise(5000)).await;
    sleep(Duration::from_secs(20)).await;
    assert!(here.jobs.cancel(here.jobs.list()[1].id));
    sleep(MAX_AGE + MINUTE * 10).await;
    assert_eq!(states(&here, id), [State::Delivered, State::Cancelled, State::Failed]);
    assert_eq!(here.outbox.get(id).unwrap().standing.state, State::Failed);

    let _third = site.daemon("K3GHI").await;
    here.outbox.retry(id).await.unwrap();
    sleep(MINUTE * 10).await;
    assert!(site.read("K2DEF/plan") == noise(5000) && site.read("K3GHI/plan") == noise(5000));
    assert_eq!(history(&first), delivered(["plan"]));
    assert!(here.outbox.list().is_empty());
}

#[tokio::test(start_paused = true)]
async fn each_station_gets_only_the_stored_files_that_it_lacks_in_either_format() {
    const SINGLE: &str = r#"{"format":1,"content":{"address":{"to":"W1AW","via":"","directory":null},
        "queued":"2026-12-24T12:00:00Z","held":null,
        "files":[{"name":"a","size":1,"delivered":true},{"name":"b","size":1,"delivered":false}]}}"#;
    const GROUP: &str = r#"{"format":2,"content":{
        "handling":{"via":"","directory":null,"priority":"bulk","is_broadcast":false},
        "queued":"2026-12-24T12:00:00Z","files":[{"name":"a","size":1},{"name":"b","size":1}],
        "recipients":[{"callsign":"K1ABC","done":[1],"ending":null},{"callsign":"K2DEF","done":[0],"ending":null}]}}"#;
    let site = Site::new();
    for (id, entry) in [(1, SINGLE), (2, GROUP)] {
        let directory = site.home.path().join(format!("state of N0CALL/outbox/{id}"));
        fs::create_dir_all(&directory).unwrap();
        for (name, content) in [("entry.json", entry), ("0", "A"), ("1", "B")] {
            fs::write(directory.join(name), content).unwrap();
        }
    }
    let stations =
        futures::future::join_all(["W1AW", "K1ABC", "K2DEF"].map(|to| site.daemon(to))).await;
    let here = site.daemon("N0CALL").await;
    sleep(MINUTE * 5).await;
    for (station, lacked) in stations.iter().zip(["b", "a", "b"]) {
        assert_eq!(history(station), delivered([lacked]));
    }
    assert!(here.outbox.list().is_empty());
}

#[tokio::test(start_paused = true)]
async fn cancelling_an_entry_ends_the_transfers_to_all_its_stations() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let id = queue(&here, "K1ABC,K2DEF", "plan", b"text").await;
    sleep(MINUTE).await;
    assert_eq!(here.jobs.list().len(), 2);
    here.outbox.cancel(id).await.unwrap();
    sleep(MINUTE).await;
    assert_eq!((states(&here, id), here.jobs.list().len()), (vec![State::Cancelled; 2], 0));
}

#[tokio::test(start_paused = true)]
async fn an_urgent_entry_passes_those_that_wait_and_the_one_on_the_air() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let there = site.daemon("W1AW").await;
    let at = |priority| Handling { priority, ..Handling::default() };
    queue(&here, "W1AW", "map", &noise(30_000)).await;
    queue_as(&here, "W1AW", at(Priority::Bulk), "log", b"text").await;
    queue(&here, "W1AW", "note", b"text").await;
    sleep(MINUTE).await;
    queue_as(&here, "W1AW", at(Priority::Urgent), "alarm", b"text").await;
    sleep(MINUTE * 10).await;
    assert_eq!(history(&there), delivered(["alarm", "map", "note", "log"]));
}

#[tokio::test(start_paused = true)]
async fn an_urgent_entry_does_not_sit_out_its_stations_pause() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    queue(&here, "W1AW", "note", b"text").await;
    sleep(MINUTE * 200).await;
    let there = site.daemon("W1AW").await;
    let urgent = Handling { priority: Priority::Urgent, ..Handling::default() };
    queue_as(&here, "W1AW", urgent, "alarm", b"text").await;
    sleep(MINUTE).await;
    assert_eq!(history(&there), delivered(["alarm", "note"]));
}

#[tokio::test(start_paused = true)]
async fn a_broadcast_is_only_ever_sent() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let _listener = site.daemon("W1AW").await;
    queue_as(&here, "QST", Handling { is_broadcast: true, ..Handling::default() }, "news", b"text")
        .await;
    sleep(MINUTE).await;
    assert_eq!(site.read("W1AW/news"), b"text");
    assert_eq!(history(&here), [("news".into(), Outcome::Sent)]);
    assert!(here.outbox.list().is_empty());
}

#[tokio::test(start_paused = true)]
async fn an_absent_station_of_a_group_holds_up_only_its_own_entries_and_gets_them_in_order() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let present = site.daemon("K1ABC").await;
    let names = ["1", "2", "3", "4", "5", "6", "7", "8"];
    // These minutes cover the first try of the absent station, its pause, and its second try.
    for (count, name) in (1..).zip(names) {
        queue(&here, "K1ABC,K2DEF", name, name.as_bytes()).await;
        sleep(MINUTE).await;
        assert_eq!(history(&present).len(), count);
    }
    sleep(MINUTE * 2).await;
    let late = site.daemon("K2DEF").await;
    sleep(MINUTE * 20).await;
    assert_eq!(history(&late), delivered(names));
}

#[tokio::test(start_paused = true)]
async fn a_station_that_was_absent_holds_up_the_next_entry_once_it_answers() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let present = site.daemon("K1ABC").await;
    queue(&here, "K1ABC,K2DEF", "plan", &noise(40_000)).await;
    sleep(MINUTE * 15).await;
    assert_eq!(history(&present), delivered(["plan"]));
    let late = site.daemon("K2DEF").await;
    while late.jobs.list().is_empty() {
        sleep(Duration::from_secs(5)).await;
    }
    sleep(MINUTE * 2).await;
    assert!(history(&late).is_empty());
    queue(&here, "K1ABC", "note", b"text").await;
    while history(&present).len() < 2 {
        sleep(Duration::from_secs(5)).await;
    }
    assert_eq!(history(&late), delivered(["plan"]));
}
