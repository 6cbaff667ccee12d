//! Under any loss, duplication and reordering, a transfer ends with the exact file or with an
//! error, and the sender never reports a success that did not happen.

use crate::air::*;
use kissferry::{Link, Outgoing, SendOptions, sim::Channel};
use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed},
};
use std::time::Duration;

#[derive(Clone, Copy, Debug)]
struct Mischief {
    loss: f64,
    duplication: f64,
    max_delay_ms: u64,
    seed: u64,
}

/// Carries frames from one channel to another, badly.
fn relay(from: &Link, to: Link, mischief: Mischief, mut chance: fastrand::Rng) {
    let mut frames = from.subscribe();
    tokio::spawn(async move {
        while let Some(frame) = frames.recv().await {
            let copies = u8::from(chance.f64() >= mischief.loss)
                + u8::from(chance.f64() < mischief.duplication);
            for _ in 0..copies {
                let (to, frame, delay) =
                    (to.clone(), frame.clone(), chance.u64(..=mischief.max_delay_ms));
                tokio::spawn(async move {
                    tokio::time::sleep(Duration::from_millis(delay)).await;
                    to.send(&frame).await.unwrap();
                });
            }
        }
    });
}

async fn transfer(mischief: Mischief, content: &[u8], options: &SendOptions) {
    let channels = [0, 1].map(|end| Channel::new(lossy(9600, 0.0, mischief.seed ^ end)));
    let (sender, receiver) = (
        station(&channels[0].add_tnc(), SENDER).await,
        station(&channels[1].add_tnc(), RECEIVER).await,
    );
    let [near, far] = channels.map(|channel| Link::connect_lazily(channel.add_tnc().endpoint()));
    let mut chance = fastrand::Rng::with_seed(mischief.seed);
    relay(&near, far.clone(), mischief, chance.fork());
    relay(&far, near.clone(), mischief, chance.fork());
    let inbox = tempfile::tempdir().unwrap();
    listen(&receiver, inbox.path(), |_| {}).await;

    let outcome =
        sender.send(call(RECEIVER), Outgoing::bytes("file", content), options).finished().await;
    match outcome {
        Ok(_) => assert!(files(inbox.path()).get("file").is_some_and(|saved| saved == content)),
        Err(error) => assert!(mischief.loss > 0.4, "{error} on a usable channel"),
    }
    tokio::time::sleep(seconds(600)).await;
    assert!(files(inbox.path()).values().all(|saved| saved == content));
}

proptest! {
    #![proptest_config(Config {
        cases: 200,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn the_outcome_is_always_honest(
        (loss, duplication, max_delay_ms, seed) in (0.0..0.9, 0.0..0.4, 0..8000u64, any::<u64>()),
        len in 0..8000usize,
        use_classic: bool,
    ) {
        let options = if use_classic { classic() } else { SendOptions::default() };
        simulate(transfer(Mischief { loss, duplication, max_delay_ms, seed }, &random_bytes(len, seed), &options));
    }
}
