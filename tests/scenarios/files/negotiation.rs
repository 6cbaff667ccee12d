//! Which protocol two of our stations settle on.

use crate::air::*;
use kissferry::{Frame, Protocol, SendOptions, TransferError, sim::Settings};
use tokio::time::sleep;

fn is_classic(frame: &Frame) -> bool {
    frame.info.first().is_some_and(u8::is_ascii)
}

fn using(protocol: Protocol) -> SendOptions {
    with(|options: &mut SendOptions| options.protocol = protocol)
}

#[tokio::test(start_paused = true)]
async fn each_end_may_insist() {
    use Protocol::{Auto, Classic, Fast};
    for (sender, receiver, used) in [
        (Auto, Auto, Some(Fast)),
        (Auto, Classic, Some(Classic)),
        (Auto, Fast, Some(Fast)),
        (Classic, Auto, Some(Classic)),
        (Classic, Fast, None),
        (Fast, Auto, Some(Fast)),
        (Fast, Classic, None),
    ] {
        let pair = Pair::new(Settings::default()).await;
        listen(&pair.receiver, pair.inbox.path(), |options| options.protocol = receiver).await;
        let receipt = pair.send("a", &random_bytes(1000, 1), &using(sender)).await;
        assert_eq!(
            receipt.ok().map(|receipt| receipt.protocol),
            used,
            "{sender:?} to {receiver:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_offer_costs_a_classic_receiver_no_turn() {
    let mut keyups = Vec::new();
    for protocol in [Protocol::Auto, Protocol::Classic] {
        let pair = Pair::new(Settings::default()).await;
        listen(&pair.receiver, pair.inbox.path(), |options| options.protocol = Protocol::Classic)
            .await;
        pair.deliver(&random_bytes(3000, 1), &using(protocol)).await;
        keyups.push(pair.channel.totals().keyups);
    }
    assert_eq!(keyups[0], keyups[1]);
}

#[tokio::test(start_paused = true)]
async fn base64_means_classic() {
    let (pair, mut options) = (Pair::new(Settings::default()).await, SendOptions::default());
    options.base64 = true;
    assert_eq!(pair.deliver(b"hello", &options).await.protocol, Protocol::Classic);
    options.protocol = Protocol::Fast;
    assert!(matches!(pair.send("b", b"", &options).await, Err(TransferError::Unsuitable(_))));
}

#[tokio::test(start_paused = true)]
async fn a_way_that_carries_only_classic_frames_is_found_out() {
    for deaf in [&[SENDER][..], &[RECEIVER], &[SENDER, RECEIVER]] {
        let pair = Pair::new(Settings::default()).await;
        pair.record(move |frame| {
            is_classic(frame) || !deaf.contains(&&*frame.envelope.source.to_string())
        });
        let content = random_bytes(2000, 1);
        assert_eq!(
            pair.deliver(&content, &SendOptions::default()).await.protocol,
            Protocol::Classic
        );
        // Also when the receiver has it already.
        pair.deliver(&content, &SendOptions::default()).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_fade_or_a_late_receiver_does_not_mean_classic() {
    for fade in [0..60, 3..60] {
        let (pair, began) = (Pair::new(Settings::default()).await, tokio::time::Instant::now());
        pair.record(move |_| !fade.contains(&began.elapsed().as_secs()));
        assert_eq!(
            pair.deliver(&random_bytes(2000, 1), &SendOptions::default()).await.protocol,
            Protocol::Fast
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_station_that_has_turned_classic_is_found_out() {
    for len in [100, 5000] {
        let pair = Pair::new(Settings::default()).await;
        pair.deliver(b"first", &SendOptions::default()).await;
        sleep(seconds(5)).await;
        listen(&pair.receiver, pair.inbox.path(), |options| options.protocol = Protocol::Classic)
            .await;
        let receipt = pair.send("b", &random_bytes(len, 1), &SendOptions::default()).await.unwrap();
        assert_eq!(receipt.protocol, Protocol::Classic);
    }
}

#[tokio::test(start_paused = true)]
async fn a_name_that_leaves_no_room_for_the_offer_reaches_either_kind() {
    for (protocol, len) in [(Protocol::Classic, 180), (Protocol::Fast, 180), (Protocol::Fast, 220)]
    {
        let pair = Pair::new(Settings::default()).await;
        listen(&pair.receiver, pair.inbox.path(), |options| options.protocol = protocol).await;
        let name = "n".repeat(len);
        assert_eq!(
            pair.send(&name, b"abc", &SendOptions::default()).await.unwrap().protocol,
            protocol
        );
        assert_eq!(pair.files(), only(&name, b"abc"));
    }
}

#[tokio::test(start_paused = true)]
async fn frames_follow_paclen_and_shrink_for_a_tnc_that_takes_less() {
    for (asked, taken, longest) in [(1024, 1024, 1012), (128, 256, 116), (256, 240, 256)] {
        let pair = Pair::new(with(|settings: &mut Settings| {
            (settings.bitrate, settings.paclen) = (9600, taken)
        }))
        .await;
        let log = pair.record(|_| true);
        let options = with(|options: &mut SendOptions| options.paclen = asked);
        assert_eq!(pair.deliver(&random_bytes(20_000, 1), &options).await.protocol, Protocol::Fast);
        let found = log.lock().unwrap().iter().map(|frame| frame.info.len()).max().unwrap();
        assert!(found == longest || (taken < longest && found > 128), "{found} bytes for {asked}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_fixed_window_and_no_compression_are_honoured() {
    let pair = Pair::new(Settings::default()).await;
    let log = pair.record(|_| true);
    pair.deliver(
        &[b'x'; 5040],
        &with(|options: &mut SendOptions| (options.window, options.compress) = (Some(2), false)),
    )
    .await;
    let log = log.lock().unwrap();
    let bursts = log.split(|frame| frame.info.len() < 256).map(<[_]>::len).filter(|&len| len > 0);
    assert_eq!(bursts.collect::<Vec<_>>(), [2; 10]);
}
