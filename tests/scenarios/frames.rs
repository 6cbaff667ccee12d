//! UI frames between two modems.

use crate::air::{seconds, simulate};
use futures::StreamExt;
use kissferry::{
    Frame, Link, Modem, ModemError,
    sim::{Channel, Settings},
};
use tokio::time::timeout;

async fn links() -> (Channel, Link, Link) {
    let channel = Channel::new(Settings::default());
    let here = Link::connect(channel.add_tnc().endpoint()).await.unwrap();
    let there = Link::connect(channel.add_tnc().endpoint()).await.unwrap();
    (channel, here, there)
}

fn frame(addresses: &str, text: &str) -> Frame {
    Frame::new(addresses.parse().unwrap(), text.to_owned())
}

#[test]
fn compression_needs_both_ends_and_a_gain() {
    simulate(async {
        let (_channel, here, there) = links().await;
        let (plain, far) = (Modem::new(here), Modem::new(there));
        let willing = plain.clone().with_compression();
        let (mut near_frames, mut far_frames) = (plain.frames(), far.frames());
        let mut compressed = async |modem: &Modem, addresses, text: &str| {
            modem.send(frame(addresses, text)).await.unwrap();
            let heard = far_frames.next().await.unwrap();
            assert_eq!(heard.frame.text(), Some(text));
            heard.compressed
        };
        let long = "Hello world! ".repeat(10);
        assert!(!compressed(&willing, "A>B", &long).await, "not yet heard");

        far.clone().with_compression().send(frame("B>A", "hi")).await.unwrap();
        near_frames.next().await.unwrap();
        assert!(compressed(&willing, "A>B", &long).await);
        assert!(!compressed(&willing, "A>B", "short").await, "no gain");
        assert!(!compressed(&willing, "A>B-1", &long).await, "another station");
        assert!(!compressed(&plain, "A>B", &long).await, "not enabled");

        far.send(frame("B>A", "hi")).await.unwrap();
        near_frames.next().await.unwrap();
        assert!(!compressed(&willing, "A>B", &long).await, "withdrawn");
    });
}

#[test]
fn a_batch_goes_in_order_or_not_at_all_and_the_stream_ends_with_the_link() {
    simulate(async {
        let (_channel, here, there) = links().await;
        let (modem, mut frames) = (Modem::new(here), there.subscribe());
        let refused = modem.send_all([frame("A>B", "0"), frame("A>B", &"x".repeat(3000))]).await;
        assert!(matches!(refused, Err(ModemError::TooLong(3016))));
        assert!(timeout(seconds(60), frames.next()).await.is_err());

        let batch = ["1", "2", "3"].map(|text| frame("A>B", text));
        modem.send_all(batch.clone()).await.unwrap();
        assert_eq!(frames.by_ref().take(3).collect::<Vec<_>>().await, batch);
        there.close().await;
        assert_eq!([frames.next().await, frames.next().await], [None, None]);
        assert!(matches!(Modem::new(there).send(frame("B>A", "")).await, Err(ModemError::Down)));
    });
}
