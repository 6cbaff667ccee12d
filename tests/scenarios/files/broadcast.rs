//! One sender, many listeners, no answers.

use crate::air::*;
use kissferry::{
    Batch, Broadcast, Outgoing, ReceiveOptions, SendOptions, Station, TransferError, sim::Channel,
};
use std::ops::Range;
use tempfile::TempDir;
use tokio::time::{Instant, sleep};

async fn listener(channel: &Channel, callsign: &str) -> TempDir {
    let inbox = tempfile::tempdir().unwrap();
    listen(&station(&channel.add_tnc(), callsign).await, inbox.path(), |options| {
        options.accept_broadcast = true
    })
    .await;
    inbox
}

async fn pass(sender: &Station, content: &[u8], redundancy: f64, bitrate: Option<u32>) {
    let broadcast =
        with(|how: &mut Broadcast| (how.redundancy, how.bitrate) = (redundancy, bitrate));
    let options = with(|options: &mut SendOptions| options.broadcast = Some(broadcast));
    sender.send(call("QST"), Outgoing::bytes("news", content), &options).finished().await.unwrap();
    sleep(seconds(5)).await;
}

/// Lets only these of the frames that follow be heard.
fn audible(channel: &Channel, frames: Range<usize>) {
    let mut numbers = 0..;
    channel.set_filter(move |_| frames.contains(&numbers.next().unwrap()));
}

#[tokio::test(start_paused = true)]
async fn twenty_listeners_that_each_lose_a_fifth_all_get_the_file_and_say_nothing() {
    let (channel, content) = (Channel::new(lossy(9600, 0.2, 1)), random_bytes(50_000, 1));
    let mut inboxes = Vec::new();
    for number in 0..20 {
        inboxes.push(listener(&channel, &format!("K{number}AB")).await);
    }
    let uninterested = tempfile::tempdir().unwrap();
    listen(&station(&channel.add_tnc(), "QST").await, uninterested.path(), |_| {}).await;
    channel.set_filter(|frame| {
        assert_eq!(
            kissferry::Frame::from_bytes(frame.to_vec()).unwrap().envelope.source,
            call(SENDER)
        );
        true
    });
    pass(&station(&channel.add_tnc(), SENDER).await, &content, 1.5, Some(9600)).await;
    assert!(inboxes.iter().all(|inbox| files(inbox.path()) == only("news", &content)));
    assert!(files(uninterested.path()).is_empty());
    assert!(channel.totals().longest_keyup < seconds(30));
}

#[tokio::test(start_paused = true)]
async fn without_a_bit_rate_it_suits_small_tncs_from_1200_up() {
    for bitrate in [1200, 9600] {
        let mut settings = lossy(bitrate, 0.0, 1);
        settings.queue_depth = 16;
        let (channel, content) = (Channel::new(settings), random_bytes(10_000, 1));
        let inbox = listener(&channel, RECEIVER).await;
        pass(&station(&channel.add_tnc(), SENDER).await, &content, 1.0, None).await;
        let totals = channel.totals();
        assert!(files(inbox.path()) == only("news", &content));
        assert!(
            totals.overflowed == 0 && totals.keyups <= 5 && totals.longest_keyup < seconds(30),
            "{totals:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_listener_may_join_late_even_in_a_file_of_several_blocks() {
    // Its 536 frames of data are sent twice over, with 69 offers among them.
    let (channel, content) = (Channel::new(lossy(9600, 0.0, 1)), random_bytes(120_000, 1));
    let inbox = listener(&channel, RECEIVER).await;
    audible(&channel, 565..usize::MAX);
    pass(&station(&channel.add_tnc(), SENDER).await, &content, 2.0, Some(9600)).await;
    assert!(files(inbox.path()) == only("news", &content));
}

#[tokio::test(start_paused = true)]
async fn passes_add_up_and_a_transfer_can_supply_the_rest() {
    let (channel, content) = (Channel::new(lossy(9600, 0.0, 1)), random_bytes(10_000, 1));
    let (sender, receiver) =
        (station(&channel.add_tnc(), SENDER).await, station(&channel.add_tnc(), RECEIVER).await);
    let directory = tempfile::tempdir().unwrap();
    let mut options = ReceiveOptions::new(directory.path());
    options.accept_broadcast = true;
    let mut inbox = receiver.receive(options).await.unwrap();
    for heard in [40, 80] {
        audible(&channel, 0..20);
        let (_, outcome) = tokio::join!(pass(&sender, &content, 1.0, Some(9600)), async {
            inbox.next().await.unwrap().finished().await
        });
        assert!(
            matches!(outcome, Err(TransferError::Incomplete(percent)) if percent == heard),
            "{outcome:?}"
        );
    }
    audible(&channel, 0..usize::MAX);
    let _sending =
        sender.send(call(RECEIVER), Outgoing::bytes("news", &*content), &SendOptions::default());
    assert_eq!(inbox.next().await.unwrap().finished().await.unwrap().reused / 100, 80);
    assert!(files(directory.path()) == only("news", &content));
}

#[tokio::test(start_paused = true)]
async fn tiny_and_empty_files_are_saved_once() {
    for content in [&b""[..], b"73"] {
        let channel = Channel::new(lossy(1200, 0.0, 1));
        let (inbox, sender) =
            (listener(&channel, RECEIVER).await, station(&channel.add_tnc(), SENDER).await);
        for _ in 0..2 {
            pass(&sender, content, 3.0, None).await;
        }
        assert_eq!(files(inbox.path()), only("news", content));
    }
}

#[tokio::test(start_paused = true)]
async fn frames_that_an_earlier_outage_cost_do_not_fail_it() {
    let (channel, content) = (Channel::new(lossy(9600, 0.0, 1)), random_bytes(2000, 1));
    let (inbox, tnc) = (listener(&channel, RECEIVER).await, channel.add_tnc());
    let sender = station(&tnc, SENDER).await;
    tnc.set_powered(false);
    sleep(seconds(1)).await;
    sender.link().send(&"N0CALL>BEACON:stale".parse().unwrap()).await.unwrap();
    sleep(seconds(60)).await;
    tnc.set_powered(true);
    pass(&sender, &content, 1.0, Some(9600)).await;
    assert!(files(inbox.path()) == only("news", &content));
}

#[tokio::test(start_paused = true)]
async fn a_batch_waits_one_silence_limit_for_a_tnc_that_stays_away() {
    let (tnc, directory) =
        (Channel::new(lossy(9600, 0.0, 1)).add_tnc(), tempfile::tempdir().unwrap());
    let sender = station(&tnc, SENDER).await;
    let mut batch = Batch::new();
    for path in ["a", "b", "c"].map(|name| directory.path().join(name)) {
        std::fs::write(&path, "news").unwrap();
        batch.add(path);
    }
    let options = with(|options: &mut SendOptions| options.broadcast = Some(Broadcast::default()));
    tnc.set_powered(false);
    sleep(seconds(1)).await;
    let began = Instant::now();
    let mut transfer = sender.send_batch(call("QST"), batch, &options);
    assert_eq!(transfer.finished().await.unwrap_err().to_string(), "the TNC is not connected");
    assert_eq!((began.elapsed().as_secs(), transfer.finished_files().len()), (207, 3));
}
