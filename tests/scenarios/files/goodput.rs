//! The fast protocol's air time, held against regressions.

use crate::{air::*, channels};
use kissferry::{Outgoing, SendOptions, sim::Settings};
use tokio::time::Instant;

fn hold(cases: Vec<channels::Case>) {
    for case in cases {
        let share = case.median(&SendOptions::default(), 15);
        assert!(share >= case.floor, "{}: {share:.3} of capacity", case.name);
    }
}

#[test]
fn the_table_by_loss_holds() {
    hold(channels::by_loss());
}

#[test]
#[ignore = "takes ten seconds or more"]
fn other_channels_hold() {
    hold(channels::others());
}

#[test]
fn no_transmission_outlasts_the_limit_and_no_tnc_is_overrun() {
    for (bitrate, limit, seed) in [300, 1200, 9600]
        .into_iter()
        .flat_map(|rate| [10, 30].map(|limit| (rate, limit)))
        .flat_map(|(rate, limit)| (1..4).map(move |seed| (rate, limit, seed)))
    {
        simulate(async {
            let pair = Pair::new(lossy(bitrate, 0.1, seed)).await;
            let options = with(|options: &mut SendOptions| options.max_keyup = seconds(limit));
            pair.deliver(&random_bytes(bitrate as usize * 8, seed), &options).await;
            let totals = pair.channel.totals();
            assert!(
                totals.longest_keyup <= seconds(limit) && totals.overflowed == 0,
                "{bitrate} bit/s, seed {seed}: {totals:?}"
            );
        });
    }
}

#[tokio::test(start_paused = true)]
async fn a_list_of_small_files_takes_one_turn_each_and_arrives_in_order() {
    let (pair, began) = (Pair::new(Settings::default()).await, Instant::now());
    let file =
        |number: u64| Outgoing::bytes(&format!("file{number}.bin"), random_bytes(200, number));
    let mut current = pair.sender.send(call(RECEIVER), file(0), &SendOptions::default());
    for number in 1..=10 {
        let next = (number < 10)
            .then(|| pair.sender.send_after(&current, file(number), &SendOptions::default()));
        current.finished().await.unwrap();
        assert_eq!(pair.files().len(), number as usize);
        current = next.unwrap_or(current);
    }
    assert_eq!(pair.channel.totals().keyups, 21, "one turn to negotiate; the last is still keyed");
    assert!(began.elapsed() < seconds(45), "{:?}", began.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_larger_files_offer_rides_on_the_burst_before_it() {
    // With the speed known, each file is one burst.
    let pair = Pair::through(Settings::default(), |tnc| tnc.bitrate(1200)).await;
    let file = |number: u64| Outgoing::bytes(&number.to_string(), random_bytes(2000, number));
    let first = pair.sender.send(call(RECEIVER), file(1), &SendOptions::default());
    pair.sender.send_after(&first, file(2), &SendOptions::default()).finished().await.unwrap();
    assert_eq!((pair.files().len(), pair.channel.totals().keyups), (2, 5));
}

#[test]
fn two_transfers_share_a_channel() {
    for (bitrate, len) in [(1200, 12_000), (9600, 100_000)] {
        let (mut shares, mut behind): (Vec<_>, Vec<_>) = (1..=21)
            .map(|seed| {
                simulate(async {
                    let settings = lossy(bitrate, 0.0, seed);
                    let (capacity, pair) = (settings.capacity(), Pair::new(settings).await);
                    let (other, inbox) = (
                        station(&pair.channel.add_tnc(), "K1ABC").await,
                        tempfile::tempdir().unwrap(),
                    );
                    listen(&station(&pair.channel.add_tnc(), "K2DEF").await, inbox.path(), |_| {})
                        .await;
                    let (content, options) = (random_bytes(len, seed), SendOptions::default());
                    let mut theirs =
                        other.send(call("K2DEF"), Outgoing::bytes("b", &*content), &options);
                    let mut ours =
                        pair.sender.send(call(RECEIVER), Outgoing::bytes("a", content), &options);
                    let (began, progress) = (Instant::now(), [ours.progress(), theirs.progress()]);
                    let (first, mut second) = tokio::select! {
                        first = ours.finished() => (first, theirs),
                        first = theirs.finished() => (first, ours),
                    };
                    first.unwrap();
                    let behind =
                        progress.map(|progress| progress.borrow().done).into_iter().min().unwrap();
                    second.finished().await.unwrap();
                    (
                        2.0 * len as f64 / began.elapsed().as_secs_f64() / capacity,
                        behind as f64 / len as f64,
                    )
                })
            })
            .unzip();
        behind.sort_by(f64::total_cmp);
        assert!(behind[10] > 0.5, "{bitrate} bit/s: when one was done the other had {behind:?}");
        shares.sort_by(f64::total_cmp);
        assert!(shares[10] > 0.8, "{bitrate} bit/s: {shares:?}");
    }
}

#[test]
fn the_classic_protocol_does_not_run_ahead_of_a_slow_channel() {
    for seed in 1..10 {
        simulate(async {
            let pair = Pair::new(lossy(300, 0.0, seed)).await;
            let log = pair.record(|_| true);
            pair.deliver(&random_bytes(227 * 20, seed), &classic()).await;
            let sent = log.lock().unwrap().iter().filter(|frame| frame.info.len() > 200).count();
            assert!(sent < 25, "seed {seed}: {sent} packets for 20");
        });
    }
}
