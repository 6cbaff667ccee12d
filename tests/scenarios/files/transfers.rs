//! Transfers between two of our stations.

use crate::air::*;
use kissferry::{Frame, Outgoing, SendOptions, TransferError, sim::Settings};
use tokio::time::{Instant, sleep};

#[test]
#[ignore = "takes ten seconds or more"]
fn two_hundred_transfers_complete_at_thirty_percent_loss() {
    for seed in 0..200 {
        simulate(async {
            Pair::new(lossy(1200, 0.3, seed))
                .await
                .deliver(&random_bytes(12_000, seed), &classic())
                .await
        });
    }
}

#[tokio::test(start_paused = true)]
async fn every_encoding_and_window_delivers() {
    let text = "RACK: 12 units\n".repeat(200).into_bytes();
    for (compress, base64, window) in
        [(true, false, 1), (false, false, 2), (true, true, 6), (false, true, 10)]
    {
        let mut options = classic();
        (options.compress, options.base64, options.window) = (compress, base64, Some(window));
        for content in [&text, &random_bytes(3000, 1), &Vec::new()] {
            Pair::new(lossy(1200, 0.1, window.into())).await.deliver(content, &options).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn names_arrive_intact_or_changed_as_stated() {
    let colon = if cfg!(windows) { "TRACK_1.gpx" } else { "TRACK:1.gpx" };
    for (sent, saved) in [
        ("año nuevo, 2026.txt", "año nuevo, 2026.txt"),
        ("TRACK:1.gpx", colon),
        ("a|b.txt", "a_b.txt"),
    ] {
        let pair = Pair::new(Settings::default()).await;
        pair.send(sent, b"x", &classic()).await.unwrap();
        assert_eq!(pair.files(), only(saved, b"x"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_name_too_long_for_a_classic_header_is_refused_before_anything_is_sent() {
    let pair = Pair::new(Settings::default()).await;
    let error = pair.send(&"n".repeat(250), b"x", &classic()).await.unwrap_err();
    let reason = "the opening for a name of 250 bytes does not fit in a frame of 256 bytes";
    assert_eq!(error.to_string(), reason);
    sleep(seconds(10)).await;
    assert_eq!(pair.channel.totals().frames, 0);
}

#[tokio::test(start_paused = true)]
async fn a_name_in_use_is_numbered_even_when_the_id_is_used_again() {
    let pair = Pair::new(Settings::default()).await;
    for mut options in [classic(), SendOptions::default()] {
        options.file_id = "A1".parse().ok();
        pair.send("a.txt", &random_bytes(9, pair.files().len() as u64), &options).await.unwrap();
    }
    assert_eq!(
        Vec::from_iter(pair.files()),
        [("a.txt".into(), random_bytes(9, 0)), ("a_1.txt".into(), random_bytes(9, 1))]
    );
}

#[tokio::test(start_paused = true)]
async fn a_file_over_the_limit_is_refused_with_the_reason() {
    let pair = Pair::new(Settings::default()).await;
    listen(&pair.receiver, pair.inbox.path(), |options| options.max_file_size = 100).await;
    let error = pair.send("big", &[0; 101], &SendOptions::default()).await.unwrap_err();
    assert_eq!(
        error.to_string(),
        "the other station says: the file is over the limit of 100 bytes"
    );
    pair.deliver(&[0; 100], &SendOptions::default()).await;
}

#[tokio::test(start_paused = true)]
async fn a_station_that_is_not_allowed_gets_no_answer() {
    let pair = Pair::new(Settings::default()).await;
    listen(&pair.receiver, pair.inbox.path(), |options| {
        options.callsigns = "K?ABC-*".parse().unwrap()
    })
    .await;
    let began = Instant::now();
    assert!(matches!(
        pair.send("a", b"x", &SendOptions::default()).await,
        Err(TransferError::NoAnswer(_))
    ));
    assert!((200..250).contains(&began.elapsed().as_secs()));
    assert!(pair.files().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_lost_last_packet_or_last_acknowledgement_costs_only_time() {
    for lost in [":00040004:", ":ACK:0001-0004", ":ACK:FIN-ACK"] {
        let (pair, mut copies) = (Pair::new(Settings::default()).await, 0);
        let is_lost = move |frame: &Frame| frame.info[2..].starts_with(lost.as_bytes());
        let log = pair.record(move |frame| {
            copies += usize::from(is_lost(frame));
            !is_lost(frame) || copies > 1
        });
        pair.deliver(&random_bytes(600, 1), &classic()).await;
        sleep(seconds(600)).await;
        assert!(log.lock().unwrap().iter().filter(|frame| is_lost(frame)).count() > 1, "{lost}");
        assert_eq!(pair.files().len(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_is_repeated_while_a_long_burst_is_on_the_air() {
    let pair = Pair::new(Settings::default()).await;
    let log = pair.record(|_| true);
    let mut options = classic();
    (options.window, options.max_keyup) = (Some(8), seconds(120));
    pair.deliver(&random_bytes(227 * 16, 1), &options).await;
    assert_eq!(
        log.lock().unwrap().len(),
        1 + 16 + 3,
        "a header, the data and three acknowledgements"
    );
}

#[tokio::test(start_paused = true)]
async fn several_stations_send_at_once() {
    let pair = Pair::new(lossy(9600, 0.05, 1)).await;
    let mut transfers = Vec::new();
    for (seed, options) in (0..4).zip([classic(), SendOptions::default()].iter().cycle()) {
        let sender = station(&pair.channel.add_tnc(), &format!("K{seed}ABC")).await;
        transfers.push(sender.send(
            call(RECEIVER),
            Outgoing::bytes(&seed.to_string(), random_bytes(9000, seed)),
            options,
        ));
    }
    for transfer in &mut transfers {
        transfer.finished().await.unwrap();
    }
    assert!(pair.files().into_values().eq((0..4).map(|seed| random_bytes(9000, seed))));
}

#[tokio::test(start_paused = true)]
async fn cancelling_tells_the_receiver() {
    let pair = Pair::new(Settings::default()).await;
    let mut inbox =
        pair.receiver.receive(kissferry::ReceiveOptions::new(pair.inbox.path())).await.unwrap();
    let mut sending = pair.sender.send(
        call(RECEIVER),
        Outgoing::bytes("a", random_bytes(9000, 1)),
        &SendOptions::default(),
    );
    let mut receiving = inbox.next().await.unwrap();
    sleep(seconds(20)).await;
    sending.cancel();
    assert!(matches!(sending.finished().await, Err(TransferError::Cancelled)));
    assert_eq!(
        receiving.finished().await.unwrap_err().to_string(),
        "the other station says: cancelled"
    );
    assert!(pair.files().is_empty());
}

#[tokio::test(start_paused = true)]
async fn every_observer_gets_the_same_outcome() {
    let (pair, options) = (Pair::new(Settings::default()).await, SendOptions::default());
    let mut sent = pair.sender.send(call(RECEIVER), Outgoing::bytes("a", "abc"), &options);
    let mut other = sent.clone();
    let (first, second) = tokio::join!(sent.finished(), other.finished());
    assert_eq!(
        [second.unwrap(), sent.finished().await.unwrap()],
        [(); 2].map(|()| first.as_ref().unwrap().clone())
    );

    let mut failed = pair.sender.send(call(RECEIVER), Outgoing::file("no such file"), &options);
    for _ in 0..2 {
        let error = failed.finished().await.unwrap_err();
        assert!(
            matches!(error, TransferError::Io(error) if error.kind() == std::io::ErrorKind::NotFound)
        );
    }
}
