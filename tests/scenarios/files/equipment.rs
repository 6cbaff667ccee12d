//! Awkward equipment, with the default flags.

use crate::{air::*, channels};
use kissferry::{Protocol, SendOptions, TransferError, sim::Settings};

const MAX_KEYUP_SECONDS: u64 = 30;

#[test]
fn each_kind_keeps_its_share_of_the_channel() {
    for case in channels::awkward().into_iter().chain(channels::odd_modems()) {
        let mut shares: Vec<_> = (1..=21).map(|seed| delivered_share(&case, seed)).collect();
        shares.sort_by(f64::total_cmp);
        assert!(shares[10] >= case.floor, "{}: {shares:.3?}", case.name);
    }
}

#[test]
fn any_two_kinds_together_deliver() {
    let kinds: [(_, fn(&mut Settings)); _] = [
        ("clumps", |settings| settings.clump = Some(seconds(3))),
        ("cut frames", |settings| settings.truncate = Some(220)),
        ("damage", |settings| settings.serial_damage = 0.05),
        ("two frames in a key-up", |settings| settings.keyup_frames = Some(2)),
        ("a small buffer", |settings| settings.buffer_bytes = Some(1000)),
        ("a time-out timer", |settings| settings.timeout_timer = Some(seconds(12))),
        ("loss", |settings| settings.loss = 0.15),
    ];
    for (bitrate, len) in [(1200, 8000), (9600, 30_000)] {
        for (place, (name, first)) in kinds.into_iter().enumerate() {
            let one = || channels::case(bitrate, 0.0, len, 0.0).but(name, first);
            delivered_share(&one().through_digipeater(3), 1);
            for (name, second) in &kinds[..place] {
                delivered_share(&one().but(name, second), 1);
            }
        }
    }
}

pub fn delivered_share(case: &channels::Case, seed: u64) -> f64 {
    let (share, keyup) = case.run(&SendOptions::default(), seed);
    assert!(keyup <= seconds(MAX_KEYUP_SECONDS), "{}, seed {seed}: {keyup:?}", case.name);
    share.unwrap_or_else(|| panic!("{}, seed {seed}: not delivered", case.name))
}

#[test]
fn a_classic_transfer_learns_how_many_frames_get_through() {
    let at_1200 = |floor| channels::case(1200, 0.0, 12_000, floor);
    for case in [
        at_1200(0.28).through_digipeater(4),
        at_1200(0.27).but("one frame", |settings| settings.keyup_frames = Some(1)),
        at_1200(0.65).but("a timer", |settings| settings.timeout_timer = Some(seconds(15))),
    ] {
        let share = case.median(&classic(), 3);
        assert!(share >= case.floor, "{}: {share:.3}", case.name);
    }
}

#[tokio::test(start_paused = true)]
async fn a_classic_transfer_whose_frames_are_cut_fails_early_and_goes_with_shorter_ones() {
    let pair = Pair::new(with(|settings: &mut Settings| settings.truncate = Some(200))).await;
    let (content, mut options) = (random_bytes(12_000, 1), classic());
    let error = pair.send("file.bin", &content, &options).await.unwrap_err();
    assert!(matches!(&error, TransferError::Refused(why) if why.contains("cut")), "{error}");
    assert!(pair.channel.totals().bytes < 6000, "{:?}", pair.channel.totals());

    options.paclen = 128;
    assert_eq!(pair.deliver(&content, &options).await.protocol, Protocol::Classic);
}

#[tokio::test(start_paused = true)]
async fn what_one_file_has_learnt_serves_the_next() {
    let pair = Pair::new(with(|settings: &mut Settings| settings.keyup_frames = Some(2))).await;
    pair.deliver(&random_bytes(3000, 1), &SendOptions::default()).await;
    let learning = pair.channel.totals().overflowed;
    pair.send("next", &random_bytes(3000, 2), &SendOptions::default()).await.unwrap();
    assert!(learning > 0);
    assert_eq!(pair.channel.totals().overflowed, learning);
}
