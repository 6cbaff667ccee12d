//! What only the programs use. The public interface is tested in `tests/scenarios/simulator.rs`.

use super::{Channel, Settings, Tnc};
use crate::{Frame, Link};
use std::time::Duration;
use tokio::time::sleep;

/// Has the second of two stations speak while the first is in the middle of a frame, with a hub listening.
async fn interrupt(prepare: impl Fn(&Tnc)) -> [Tnc; 2] {
    let channel = Channel::new(Settings { persistence: u8::MAX, ..Settings::default() });
    let _hub = channel.add_tnc();
    let tncs = [channel.add_tnc(), channel.add_tnc()];
    tncs.iter().for_each(prepare);
    let frame: Frame = format!("K1ABC>W1AW:{}", "a".repeat(200)).parse().unwrap();
    for tnc in &tncs {
        let link = Link::connect(tnc.endpoint()).await.unwrap();
        link.send(&frame).await.unwrap();
        link.close().await;
        sleep(Duration::from_millis(500)).await;
    }
    sleep(Duration::from_secs(10)).await;
    tncs
}

#[tokio::test(start_paused = true)]
async fn stations_in_range_take_turns() {
    let tncs = interrupt(Tnc::record_activity).await;
    let [first, second] = tncs.each_ref().map(Tnc::activity);
    assert!(first.keyups[0].end <= second.keyups[0].start);
    assert_eq!(first.keyups[0].end - first.keyups[0].start, tncs[0].totals().airtime);
    assert!(first.collisions.is_empty() && second.collisions.is_empty());
}

#[tokio::test(start_paused = true)]
async fn remote_stations_collide_at_the_hub() {
    let tncs = interrupt(|tnc| {
        tnc.record_activity();
        tnc.make_remote();
    });
    let [first, second] = tncs.await.map(|tnc| tnc.activity());
    assert!(first.keyups[0].contains(&second.keyups[0].start));
    assert_eq!([first.collisions.len(), second.collisions.len()], [1, 1]);
}

#[tokio::test(start_paused = true)]
async fn activity_is_kept_only_on_request() {
    let [tnc, _] = interrupt(|_| {}).await;
    assert_eq!((tnc.totals().keyups, tnc.activity().keyups.len()), (1, 0));
}
