//! What the history and the inbox say of the files that have gone and come.

use super::*;
use crate::actors::daemon::{DaemonError, history::Record};

fn latest(daemon: &Daemon) -> Record {
    daemon.history.read(|records| records.back().cloned().unwrap())
}

/// Each file's name, its sender, and whether it has been read.
fn inbox(daemon: &Daemon) -> Vec<(String, Callsign, bool)> {
    daemon.history.inbox(|inbox| {
        inbox
            .list()
            .iter()
            .map(|it| (it.arrival.name.clone(), it.arrival.from, it.arrival.is_read))
            .collect()
    })
}

fn folder(name: &str, count: usize, len: usize) -> Vec<(String, Vec<u8>)> {
    let bytes = noise(count * len);
    bytes
        .chunks(len)
        .enumerate()
        .map(|(number, it)| (format!("{name}/{number}.txt"), it.to_vec()))
        .collect()
}

#[tokio::test(start_paused = true)]
async fn the_files_of_a_broken_folder_are_in_the_inbox_at_once_and_get_a_record_whoever_is_killed()
{
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let there = site.daemon("W1AW").await;
    queue_files(&here, "W1AW", folder("logs", 20, 3000)).await;
    sleep(MINUTE * 3).await;
    site.cut_off("N0CALL");
    sleep(Duration::from_secs(5)).await;
    let saved = fs::read_dir(site.home.path().join("W1AW/logs")).unwrap().count();
    assert!((1..20).contains(&saved) && inbox(&there).len() == saved, "{saved}");

    // What is on the disk at this moment is what a killed station would find.
    site.write("state of K1ABC/inbox.json", &site.read("state of W1AW/inbox.json"));
    let revived = latest(&*site.daemon("K1ABC").await);
    sleep(MINUTE * 5).await;
    for record in [revived, latest(&there)] {
        assert_eq!(
            (record.outcome, record.peer, record.files.len()),
            (Outcome::Failed, call("N0CALL"), saved)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_that_is_sent_again_stays_as_it_was_and_one_that_is_replaced_says_so() {
    let site = Site::new();
    let here = site.daemon_with("N0CALL", |it| ReceiveOptions { replace: true, ..it }).await;
    let (first, second) = (site.daemon("K1ABC").await, site.daemon("K2DEF").await);
    let send = async |from: &Daemon, name, content: &[u8]| {
        queue(from, "N0CALL", name, content).await;
        sleep(MINUTE).await;
        latest(&here).id
    };
    let original = send(&first, "report", b"one").await;
    send(&first, "empty", b"").await;
    here.history.mark_read(|_, _| true);
    send(&second, "report", b"one").await;
    send(&second, "empty", b"").await;
    let classic = SendOptions { protocol: crate::Protocol::Classic, ..SendOptions::default() };
    second
        .station
        .send(call("N0CALL"), Outgoing::bytes("report", "one"), &classic)
        .finished()
        .await
        .unwrap();
    assert_eq!(
        inbox(&here),
        ["report", "empty"].map(|name| (name.to_owned(), call("K1ABC"), true))
    );
    assert!(here.history.received_file(original, 0).is_ok());

    let later = send(&second, "report", b"two").await;
    close(here).await;
    let here = site.daemon("N0CALL").await;
    assert_eq!(inbox(&here)[1..], [("report".to_owned(), call("K2DEF"), false)]);
    assert!(
        matches!(here.history.received_file(original, 0), Err(DaemonError::Replaced(by)) if by == "K2DEF")
    );
    assert!(here.history.received_file(later, 0).is_ok());
    assert_eq!(
        here.history.inbox(|inbox| inbox.list()[1].arrival.replaces.clone()).unwrap(),
        "K1ABC"
    );
}

#[tokio::test(start_paused = true)]
async fn a_released_history_fills_the_inbox_once() {
    let record = |id, peer| {
        format!(
            r#"{{"id":{id},"direction":"received","peer":"{peer}","name":"a","ended":"2026-12-24T12:00:00Z",
            "seconds":4,"outcome":"delivered","error":null,"outbox_id":null,"more_files":0,
            "files":[{{"name":"a","size":7,"was_held":false,"saved_as":"/inbox/a","error":null}}]}}"#
        )
    };
    let site = Site::new();
    let released =
        format!(r#"{{"format":1,"content":[{},{}]}}"#, record(1, "K1ABC"), record(2, "K2DEF"));
    site.write("state of N0CALL/history.json", released.as_bytes());
    for _ in 0..2 {
        let here = site.daemon("N0CALL").await;
        assert_eq!(inbox(&here), [("a".to_owned(), call("K2DEF"), true)]);
        assert_eq!((history(&here).len(), latest(&here).totals.size), (2, 7));
        assert!(
            here.history.received_file(1, 0).is_err() && here.history.received_file(2, 0).is_ok()
        );
        close(here).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_folder_is_counted_whole_and_its_sender_learns_every_new_name() {
    let site = Site::on(sim::Settings { bitrate: 9600, ..sim::Settings::default() });
    let here = site.daemon("N0CALL").await;
    let there = site.daemon("W1AW").await;
    site.write("W1AW/logs/mine", b"text");
    let mut files = folder("logs", 600, 20);
    queue_files(&here, "W1AW", files.clone()).await;
    sleep(MINUTE * 3).await;
    let first = latest(&here);
    assert_eq!((first.totals.size, first.totals.reused, first.totals.held_files), (12_000, 0, 0));
    assert!(
        first.files.iter().all(|it| it.saved_as == Some(it.name.replace("logs", "logs_1"))),
        "{first:?}"
    );

    files[599].1 = b"changed".to_vec();
    queue_files(&here, "W1AW", files).await;
    sleep(MINUTE * 3).await;
    for record in [latest(&here), latest(&there)] {
        assert_eq!((record.totals.held_files, record.totals.size - record.totals.reused), (599, 7));
        assert!(record.totals.on_air < first.totals.on_air && record.totals.on_air > Some(0));
        let changed = record.files.iter().find(|file| !file.was_held).unwrap();
        assert!(
            changed.is_renamed && changed.saved_as.as_ref().unwrap().ends_with("599_1.txt"),
            "{changed:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_refused_file_of_a_batch_is_named_at_both_ends() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let there = site.daemon_with("W1AW", |it| ReceiveOptions { max_file_size: 100, ..it }).await;
    let id = queue_files(
        &here,
        "W1AW",
        [("a", 5), ("large", 200), ("c", 5)].map(|(name, len)| (name.to_owned(), noise(len))),
    )
    .await;
    sleep(MINUTE).await;
    for error in
        [here.outbox.get(id).unwrap().standing.error, latest(&here).error, latest(&there).error]
    {
        assert!(
            error
                .as_ref()
                .is_some_and(|it| it.starts_with("the file large: ") && it.contains("limit")),
            "{error:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_name_does_not_make_later_folders_arrive_flat() {
    for len in (200..=240).step_by(4) {
        for hears_pings in [true, false] {
            let site = Site::new();
            let here = site.daemon("N0CALL").await;
            let _there = site.daemon("W1AW").await;
            site.channel.set_filter(move |frame| hears_pings || !is_ping(frame));
            queue(&here, "W1AW", &"n".repeat(len), &noise(500)).await;
            sleep(MINUTE * 3).await;
            site.channel.set_filter(|_| true);
            queue_files(&here, "W1AW", folder("logs", 2, 20)).await;
            sleep(MINUTE * 5).await;
            assert!(site.home.path().join("W1AW/logs/1.txt").exists(), "{len} {hears_pings}");
        }
    }
}

fn is_ping(frame: &[u8]) -> bool {
    use crate::codec::files::{fast::Body, packet::Packet};
    let frame = Frame::from_bytes(frame.to_vec()).unwrap();
    matches!(
        Packet::decode(&frame.envelope, &frame.info),
        Some((Packet::Fast(_, Body::Ping { .. }), _))
    )
}
