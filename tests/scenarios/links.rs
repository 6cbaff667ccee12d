//! What lies between two stations: TNCs, digipeaters and other people's traffic.

use crate::air::*;
use kissferry::{Frame, Link, Repeater, SendOptions, sim::Settings};
use tokio::time::sleep;

#[tokio::test(start_paused = true)]
async fn a_transfer_lives_through_a_restart_of_either_tnc() {
    for (end, options) in
        [0, 1].into_iter().flat_map(|end| [(end, classic()), (end, SendOptions::default())])
    {
        let (pair, content) = (Pair::new(Settings::default()).await, random_bytes(12_000, 1));
        tokio::join!(pair.deliver(&content, &options), async {
            sleep(seconds(30)).await;
            pair.tncs[end].set_powered(false);
            sleep(seconds(90)).await;
            assert!(pair.files().is_empty());
            pair.tncs[end].set_powered(true);
        });
    }
}

#[tokio::test(start_paused = true)]
async fn a_lazy_link_waits_for_its_tnc_and_an_eager_one_fails() {
    let tnc = kissferry::sim::Channel::new(Settings::default()).add_tnc();
    tnc.set_powered(false);
    assert!(Link::connect(tnc.endpoint()).await.is_err());
    let link = Link::connect_lazily(tnc.endpoint());
    sleep(seconds(3600)).await;
    assert!(!link.is_up());
    tnc.set_powered(true);
    tokio::time::timeout(seconds(6), link.up()).await.unwrap().unwrap();
}

/// Repeats the frames whose next hop is `callsign`.
async fn digipeater(pair: &Pair, callsign: &'static str) {
    let link = Link::connect(pair.channel.add_tnc().endpoint()).await.unwrap();
    let mut frames = link.subscribe();
    tokio::spawn(async move {
        while let Some(mut frame) = frames.recv().await {
            let mut hops: Vec<Repeater> = frame.envelope.via.to_vec();
            if let Some(next) = hops
                .iter_mut()
                .find(|hop| !hop.repeated)
                .filter(|hop| hop.callsign == call(callsign))
            {
                next.repeated = true;
                frame.envelope.via = hops.try_into().unwrap();
                link.send(&frame).await.unwrap();
            }
        }
    });
}

#[tokio::test(start_paused = true)]
async fn frames_heard_directly_and_again_through_digipeaters_do_no_harm() {
    for mut options in [classic(), SendOptions::default()] {
        let pair = Pair::new(Settings::default()).await;
        digipeater(&pair, "RELAY1").await;
        digipeater(&pair, "RELAY2").await;
        let log = pair.record(|_| true);
        options.via = "RELAY1,RELAY2".parse().unwrap();
        pair.deliver(&random_bytes(5000, 1), &options).await;
        sleep(seconds(600)).await;
        assert_eq!(pair.files().len(), 1);
        let log = log.lock().unwrap();
        let reply = log.iter().find(|frame| frame.envelope.source == call(RECEIVER)).unwrap();
        assert_eq!(reply.envelope.via.to_string(), "RELAY2,RELAY1");
        let data =
            log.iter().filter(|frame| frame.info.len() > 150 && !frame.envelope.via[0].repeated);
        assert!(data.count() < 30, "23 frames hold the file");
    }
}

#[tokio::test(start_paused = true)]
async fn echoes_and_other_traffic_are_ignored() {
    for options in [classic(), SendOptions::default()] {
        let pair = Pair::new(lossy(9600, 0.0, 1)).await;
        let other = Puppet::new(&pair.channel, SENDER, RECEIVER).await;
        let mut frames = other.link.subscribe();
        tokio::spawn(async move {
            while let Some(frame) = frames.recv().await {
                other.link.send(&frame).await.unwrap();
                other.say("!4903.50N/07201.75W-APRS").await;
                let mut netrom = Frame::new(other.envelope.clone(), "Ab:RSP:0:not for us");
                netrom.pid = 0xCF;
                other.link.send(&netrom).await.unwrap();
            }
        });
        pair.deliver(&random_bytes(5000, 1), &options).await;
        sleep(seconds(600)).await;
        assert_eq!(pair.files().len(), 1);
    }
}
