//! Going on from what has arrived.

use crate::{air::*, meddler::*};
use kissferry::{Outgoing, SendOptions, Station, Transfer, sim::Settings};
use std::fs;
use tokio::time::sleep;

const LEN: usize = 150_000;

fn start(sender: &Station) -> Transfer {
    sender.send(
        call(RECEIVER),
        Outgoing::bytes("file.bin", random_bytes(LEN, 1)),
        &SendOptions::default(),
    )
}

/// A transfer of which the air goes dead once three fifths have been sent.
async fn interrupted() -> (Pair, Transfer) {
    let pair = Pair::new(lossy(9600, 0.0, 1)).await;
    let mut sent = 0;
    let log = pair.record(move |frame| {
        sent += frame.info.len();
        sent < LEN * 62 / 100
    });
    let transfer = start(&pair.sender);
    while log.lock().unwrap().iter().map(|frame| frame.info.len()).sum::<usize>() < LEN * 62 / 100 {
        sleep(seconds(1)).await;
    }
    (pair, transfer)
}

/// Sends the file from a station that knows nothing of the first attempt. Returns the share that went on the air.
async fn again(pair: &Pair) -> f64 {
    pair.record(|_| true);
    let before = pair.channel.totals().bytes;
    start(&station(&pair.tncs[0], SENDER).await).finished().await.unwrap();
    assert!(pair.files() == only("file.bin", &random_bytes(LEN, 1)));
    assert_eq!(fs::read_dir(&pair.inbox).unwrap().count(), 1, "the partial file is gone");
    (pair.channel.totals().bytes - before) as f64 / LEN as f64
}

fn partial(pair: &Pair) -> std::path::PathBuf {
    fs::read_dir(&pair.inbox).unwrap().next().unwrap().unwrap().path()
}

#[tokio::test(start_paused = true)]
async fn after_the_sender_has_died() {
    let (pair, _) = interrupted().await;
    pair.sender.link().close().await;
    sleep(seconds(5)).await;
    assert!(again(&pair).await < 0.45);
}

#[tokio::test(start_paused = true)]
async fn after_an_hours_fade() {
    let (pair, mut transfer) = interrupted().await;
    transfer.finished().await.unwrap_err();
    sleep(seconds(3600)).await;
    assert!(pair.files().is_empty());
    assert!(again(&pair).await < 0.45);
}

#[tokio::test(start_paused = true)]
async fn a_restarted_receiver_picks_up_the_same_transfer() {
    let (pair, mut transfer) = interrupted().await;
    pair.receiver.link().close().await;
    sleep(seconds(40)).await;
    listen(&station(&pair.tncs[1], RECEIVER).await, pair.inbox.path(), |_| {}).await;
    pair.record(|_| true);
    let before = pair.channel.totals().bytes;
    transfer.finished().await.unwrap();
    assert!(pair.files() == only("file.bin", &random_bytes(LEN, 1)));
    assert!(pair.channel.totals().bytes - before < LEN as u64 * 45 / 100);
}

#[tokio::test(start_paused = true)]
async fn a_partial_file_that_is_removed_in_mid_transfer_costs_only_time() {
    let (pair, mut transfer) = interrupted().await;
    fs::remove_file(partial(&pair)).unwrap();
    pair.record(|_| true);
    transfer.finished().await.unwrap();
    assert!(pair.files() == only("file.bin", &random_bytes(LEN, 1)));
}

#[tokio::test(start_paused = true)]
async fn a_damaged_partial_file_costs_the_rest_of_one_block() {
    let (pair, mut transfer) = interrupted().await;
    transfer.finished().await.unwrap_err();
    let mut bytes = fs::read(partial(&pair)).unwrap();
    bytes[30_000] ^= 1;
    fs::write(partial(&pair), bytes).unwrap();
    assert!((0.55..0.65).contains(&again(&pair).await));
}

#[tokio::test(start_paused = true)]
async fn version_2_goes_on_from_what_version_1_has_brought() {
    let (pair, mut sent) = (Pair::new(lossy(9600, 0.0, 1)).await, 0);
    meddle(&pair.channel, &pair.tncs, move |frame| {
        sent += frame.info.len();
        if sent < LEN * 62 / 100 { as_version_1(frame) } else { Some(with_info(frame, Vec::new())) }
    });
    start(&pair.sender).finished().await.unwrap_err();
    sleep(seconds(3600)).await;
    assert!(again(&pair).await < 0.45);
}

#[tokio::test(start_paused = true)]
async fn another_file_of_the_same_name_starts_afresh() {
    let (pair, mut transfer) = interrupted().await;
    transfer.finished().await.unwrap_err();
    pair.record(|_| true);
    assert_eq!(pair.deliver(&random_bytes(LEN, 2), &SendOptions::default()).await.reused, 0);
}

#[tokio::test(start_paused = true)]
async fn a_file_that_is_held_is_not_sent_again() {
    let pair = Pair::new(Settings::default()).await;
    fs::write(pair.inbox.path().join("file.bin"), random_bytes(LEN, 1)).unwrap();
    assert_eq!(start(&pair.sender).finished().await.unwrap().reused, LEN as u64);
    assert!(pair.channel.totals().bytes < 300 && pair.files().len() == 1);

    // Nor is the latest version of a file whose name was in use.
    for reused in [0, 3000] {
        let receipt = pair.send("file.bin", &random_bytes(3000, 2), &SendOptions::default()).await;
        assert_eq!((receipt.unwrap().reused, pair.files().len()), (reused, 2));
    }
}
