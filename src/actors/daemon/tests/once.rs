//! Nothing that is queued is lost, or done twice.

use super::*;
use crate::actors::daemon::DaemonError;
use futures::future::join_all;

#[tokio::test(start_paused = true)]
async fn files_that_come_to_one_name_all_arrive_even_where_files_are_replaced() {
    for accept_batches in [true, false] {
        let site = Site::new();
        let here = site.daemon("N0CALL").await;
        let _there = site
            .daemon_with("W1AW", |it| ReceiveOptions { replace: true, accept_batches, ..it })
            .await;
        let long = "n".repeat(240);
        let (first, second) = (format!("{long}1"), format!("{long}2"));
        let mut files = vec![
            ("a_b.txt", "lost"),
            ("a_b.txt", "1"),
            ("a|b.txt", "2"),
            ("x/y_z", "3"),
            ("x_y/z", "4"),
            ("z", "5"),
            ("y_z", "6"),
        ];
        files.extend([(&*first, "7"), (&*second, "8"), (".x", "90"), ("_.x", "91")]);
        queue_files(
            &here,
            "W1AW",
            files.iter().map(|&(name, text)| (name.to_owned(), text.into())),
        )
        .await;
        sleep(MINUTE * 5).await;
        let mut batch = crate::Batch::new();
        batch.add(site.home.path().join("W1AW"));
        let saved = batch.files.iter().filter(|file| !file.is_directory());
        let mut contents: Vec<_> = saved.map(|file| site.read(&file.name)).collect();
        contents.sort();
        assert_eq!(contents, Vec::from_iter(files[1..].iter().map(|(_, text)| text.as_bytes())));
    }
}

#[tokio::test(start_paused = true)]
async fn a_later_try_does_not_take_the_name_of_a_file_that_has_arrived() {
    for (accept_batches, names) in
        [(false, ["x/y_z", "x_y/z"]), (false, ["d/a_b", "a_b"]), (true, [".x", "_.x"])]
    {
        let site = Site::new();
        let here = site.daemon("N0CALL").await;
        let there = site
            .daemon_with("W1AW", |it| ReceiveOptions { replace: true, accept_batches, ..it })
            .await;
        let arrived = || there.history.inbox(|inbox| inbox.list().len());
        let contents = noise(30_000);
        queue_files(
            &here,
            "W1AW",
            names.map(str::to_owned).into_iter().zip(contents.chunks(15_000).map(Vec::from)),
        )
        .await;
        while arrived() == 0 {
            sleep(Duration::from_secs(5)).await;
        }
        sleep(Duration::from_secs(10)).await;
        here.set_stopped(true).await;
        sleep(MINUTE).await;
        here.set_stopped(false).await;
        sleep(MINUTE * 10).await;
        assert_eq!(arrived(), 2, "{names:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn fetches_that_fail_have_records_and_do_not_fill_the_outbox() {
    let site = Site::on(sim::Settings { bitrate: 9600, ..sim::Settings::default() });
    let here = site.daemon("N0CALL").await;
    let _server = site.daemon("W1AW").await;
    let absent = fetch(&here, "K1ABC", "news").await;
    let again = Address {
        handling: Handling { fetch: Some("news".into()), ..Handling::default() },
        ..address("K1ABC")
    };
    assert_eq!(here.outbox.fetch(again.clone(), Some("key".into())).await.unwrap(), absent);
    sleep(MINUTE * 6).await;
    assert_eq!(history(&here), [("news".into(), Outcome::Failed)]);
    here.outbox.remove(absent).await.unwrap();
    assert_eq!(here.outbox.fetch(again, Some("key".into())).await.unwrap(), absent);
    for number in 0..110 {
        fetch(&here, "W1AW", &number.to_string()).await;
        sleep(Duration::from_secs(10)).await;
    }
    assert_eq!(here.outbox.list().len(), 100);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_is_repeated_under_its_key_queues_nothing_even_after_delivery_and_a_restart()
{
    let site = Site::new();
    let _there = site.daemon("W1AW").await;
    let here = site.daemon("N0CALL").await;
    let send = async |daemon: &Daemon, to, content: &str| {
        let draft = draft_of(daemon, [("a".to_owned(), content.into())]).await;
        daemon.drafts.queue(draft, None, address(to), Some("key".into())).await
    };
    let (first, second) = tokio::join!(send(&here, "W1AW", "text"), send(&here, "W1AW", "text"));
    let id = first.unwrap();
    assert_eq!(second.unwrap(), id);
    sleep(MINUTE).await;
    close(here).await;

    let here = site.daemon("N0CALL").await;
    assert_eq!(here.drafts.queue(0, None, address("W1AW"), Some("key".into())).await.unwrap(), id);
    for (to, content) in [("K1ABC", "text"), ("W1AW", "next")] {
        assert!(matches!(send(&here, to, content).await, Err(DaemonError::KeyReused)));
    }
    sleep(MINUTE).await;
    assert_eq!(history(&here), delivered(["a"]));
}

#[tokio::test(start_paused = true)]
async fn a_crowd_of_requests_evicts_no_draft_and_does_not_overfill_the_outbox() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    here.set_stopped(true).await;
    let file = || [("a".to_owned(), Vec::new())];
    let kept = draft_of(&here, file()).await;
    let mut accepted = 0;
    for _ in 0..13 {
        let drafts = join_all((0..40).map(|_| draft_of(&here, file()))).await;
        let queue = |&draft| here.drafts.queue(draft, None, address("W1AW"), None);
        for result in join_all(drafts.iter().map(queue)).await {
            assert!(matches!(result, Ok(_) | Err(DaemonError::Busy(_))), "{result:?}");
            accepted += usize::from(result.is_ok());
        }
    }
    assert_eq!((accepted, here.outbox.list().len()), (500, 500));
    here.drafts.discard(kept).unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_fetch_outlasts_a_stop_and_a_restart_and_a_failed_one_can_be_tried_again() {
    let site = Site::new();
    let _server = site.daemon("W1AW").await;
    site.write("W1AW/uploads/long", &noise(20_000));
    let here = site.daemon("N0CALL").await;
    let long = fetch(&here, "W1AW", "long").await;
    assert_eq!(fetch(&here, "W1AW", "long").await, long);
    let missing = fetch(&here, "W1AW", "late").await;
    sleep(MINUTE).await;
    here.set_stopped(true).await;
    sleep(MINUTE).await;
    assert_eq!(history(&here), [("long".into(), Outcome::Cancelled)]);
    close(here).await;

    let here = site.daemon("N0CALL").await;
    here.set_stopped(false).await;
    sleep(MINUTE * 10).await;
    assert!(site.read("N0CALL/long") == noise(20_000));
    let failed = here.outbox.get(missing).unwrap().standing;
    assert!(
        failed.state == State::Failed && failed.activity.detail.contains("CANNOT FIND"),
        "{failed:?}"
    );

    site.write("W1AW/uploads/late", b"text");
    here.outbox.retry(missing).await.unwrap();
    sleep(MINUTE).await;
    assert!(site.read("N0CALL/late") == b"text" && here.outbox.list().is_empty());
}

#[tokio::test(start_paused = true)]
async fn an_entrys_age_is_the_time_that_the_station_has_run_whatever_the_time_of_day() {
    let site = Site::new();
    let here = site.daemon("N0CALL").await;
    let id = queue(&here, "W1AW", "note", b"text").await;
    sleep(MAX_AGE / 2).await;
    close(here).await;
    let path = format!("state of N0CALL/outbox/{id}/entry.json");
    let mut stored: serde_json::Value = serde_json::from_slice(&site.read(&path)).unwrap();
    stored["content"]["queued"] = "1970-01-01T00:00:00Z".into();
    site.write(&path, stored.to_string().as_bytes());

    let here = site.daemon("N0CALL").await;
    sleep(MAX_AGE / 3).await;
    assert_ne!(here.outbox.get(id).unwrap().standing.state, State::Failed);
    sleep(MAX_AGE / 2).await;
    assert_eq!(here.outbox.get(id).unwrap().standing.state, State::Failed);
}
