//! No equipment, stall, reconnect or status makes a transmission outlast the operator's limit.

use crate::{air::*, meddler::*};
use fastrand::Rng;
use kissferry::{
    Frame, Link, SendOptions,
    sim::{Settings, Tnc},
};
use std::time::Duration;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

/// Time enough for several bursts on the worst of these channels.
const RUN_TIME: Duration = Duration::from_secs(900);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Dialect {
    Classic,
    Version1,
    Version2,
}

/// `value`, one time in four.
fn sometimes<T>(chance: &mut Rng, value: impl FnOnce(&mut Rng) -> T) -> Option<T> {
    (chance.u8(..4) == 0).then(|| value(chance))
}

fn up_to(chance: &mut Rng, seconds: u64) -> Duration {
    Duration::from_millis(chance.u64(1..=seconds * 1000))
}

fn any_equipment(chance: &mut Rng) -> Settings {
    let bitrate = chance.choice([300, 1200, 1200, 2400, 9600]).unwrap();
    let loss = sometimes(chance, |chance| chance.f64() * 0.4).unwrap_or(0.0);
    let mut settings = lossy(bitrate, loss, chance.u64(..));
    settings.tx_delay = Duration::from_millis(chance.u64(50..=1000));
    settings.clump = sometimes(chance, |chance| up_to(chance, 8));
    settings.truncate = sometimes(chance, |chance| chance.usize(150..270));
    settings.serial_damage = sometimes(chance, |chance| chance.f64() * 0.1).unwrap_or(0.0);
    settings.keyup_frames = sometimes(chance, |chance| chance.usize(1..8));
    settings.buffer_bytes = sometimes(chance, |chance| chance.usize(600..4000));
    settings.timeout_timer = sometimes(chance, |chance| seconds(chance.u64(10..25)));
    settings.fades = sometimes(chance, |chance| (seconds(30), up_to(chance, 10)));
    settings
}

/// Now and then holds back all that the TNC hears, or switches it off and on.
async fn disturb(tnc: Tnc, mut chance: Rng) {
    loop {
        sleep(up_to(&mut chance, 60)).await;
        if chance.u8(..4) > 0 {
            tnc.stall(up_to(&mut chance, 20));
        } else {
            tnc.set_powered(false);
            sleep(up_to(&mut chance, 10)).await;
            tnc.set_powered(true);
        }
    }
}

/// Now and then transmits a false copy of the latest status.
async fn forge(link: Link, latest: watch::Receiver<Option<Frame>>, mut chance: Rng) {
    loop {
        sleep(up_to(&mut chance, 20)).await;
        let forged = latest.borrow().as_ref().map(|status| falsify(status, &mut chance));
        if let Some(frame) = forged {
            link.send(&frame).await.unwrap();
        }
    }
}

/// Returns the sender's longest key-up, and its limit.
async fn troubled_transfer(dialect: Dialect, mut chance: Rng) -> (Duration, Duration) {
    let settings = any_equipment(&mut chance);
    let content = random_bytes(settings.bitrate as usize * 12, 1);
    let pair = Pair::new(settings).await;
    for tnc in &pair.tncs {
        if chance.bool() {
            tokio::spawn(disturb(tnc.clone(), chance.fork()));
        }
    }

    let (overheard, latest) = watch::channel(None);
    if chance.bool() {
        let forger = Link::connect(pair.channel.add_tnc().endpoint()).await.unwrap();
        tokio::spawn(forge(forger, latest, chance.fork()));
    }
    let (share_of_lies, mut liar) = (chance.choice([0.0, 0.3, 1.0]).unwrap(), chance.fork());
    meddle(&pair.channel, &pair.tncs, move |frame| {
        if !is_status(frame) {
            return as_version_1(frame).filter(|_| dialect == Dialect::Version1);
        }
        overheard.send_replace(Some(frame.clone()));
        (liar.f64() < share_of_lies).then(|| falsify(frame, &mut liar))
    });

    let mut options = if dialect == Dialect::Classic { classic() } else { SendOptions::default() };
    options.max_keyup = seconds(chance.choice([10, 20, 30]).unwrap());
    // A transfer may fail under all this. What it has queued by then must still keep the limit.
    let _ = timeout(RUN_TIME, pair.send("file", &content, &options)).await;
    sleep(RUN_TIME).await;
    (pair.tncs[0].totals().longest_keyup, options.max_keyup)
}

fn hold_the_limit(dialect: Dialect, seeds: std::ops::Range<u64>) {
    let (mut broken, mut well_used) = (Vec::new(), 0);
    for seed in seeds.clone() {
        let (longest, limit) = simulate(troubled_transfer(dialect, Rng::with_seed(seed)));
        broken.extend((longest > limit).then_some((seed, longest, limit)));
        well_used += u64::from(longest > limit / 2);
    }
    assert!(broken.is_empty(), "{dialect:?}; seed, key-up and limit: {broken:?}");
    assert!(well_used * 5 > seeds.end - seeds.start, "only {well_used} runs came near the limit");
}

#[test]
fn in_version_2() {
    hold_the_limit(Dialect::Version2, 0..40);
}

#[test]
fn in_version_1() {
    hold_the_limit(Dialect::Version1, 0..30);
}

#[test]
fn in_the_classic_protocol() {
    hold_the_limit(Dialect::Classic, 0..30);
}

#[test]
fn in_rare_cases() {
    for (case, dialect, seed) in [
        ("an answer ahead of frames that were dropped", Dialect::Version2, 164),
        ("a stale answer to a second opening", Dialect::Version2, 479),
        ("a repair behind a repeat", Dialect::Classic, 249),
        ("a late answer that arrives during a poll", Dialect::Classic, 120),
        ("a late answer that arrives during a second header", Dialect::Classic, 183),
        ("three acknowledgements in one transmission", Dialect::Classic, 551),
    ] {
        let (longest, limit) = simulate(troubled_transfer(dialect, Rng::with_seed(seed)));
        assert!(longest <= limit, "{longest:?} after {case}");
    }
}

#[test]
#[ignore = "takes minutes"]
fn over_many_more_seeds_in_version_2() {
    hold_the_limit(Dialect::Version2, 30..500);
}

#[test]
#[ignore = "takes minutes"]
fn over_many_more_seeds_in_version_1() {
    hold_the_limit(Dialect::Version1, 30..500);
}

#[test]
#[ignore = "takes minutes"]
fn over_many_more_seeds_in_the_classic_protocol() {
    hold_the_limit(Dialect::Classic, 30..500);
}

#[test]
fn a_receiver_that_is_paused_at_any_moment_does_not_lengthen_a_burst() {
    for moment in 0..30 {
        simulate(async {
            let pair = Pair::new(lossy(1200, 0.0, moment)).await;
            let pause = async {
                sleep(seconds(moment)).await;
                pair.tncs[1].stall(seconds(3));
            };
            let (content, options) = (random_bytes(30_000, 1), SendOptions::default());
            tokio::join!(pair.deliver(&content, &options), pause);
            let longest = pair.channel.totals().longest_keyup;
            assert!(longest <= seconds(30), "{longest:?} after a pause at {moment} s");
        });
    }
}

#[test]
fn a_status_that_is_worked_out_from_the_file_does_not_lengthen_a_burst() {
    for (bitrate, limit) in [(300, 30), (1200, 30), (1200, 10), (9600, 10)] {
        simulate(async {
            let pair = Pair::new(lossy(bitrate, 0.0, 1)).await;
            let content = random_bytes(bitrate as usize * 15, 1);
            let options = with(|options: &mut SendOptions| options.max_keyup = seconds(limit));
            // A first run shows the forger what the true status of each burst will be.
            let heard = pair.record(|_| true);
            pair.deliver(&content, &options).await;
            let mut statuses = heard.lock().unwrap().clone();
            statuses.retain(is_status);

            let pair = Pair::new(lossy(bitrate, 0.0, 1)).await;
            let opened = pair.record(|_| true);
            let forger = async {
                while opened.lock().unwrap().iter().filter(|frame| is_status(frame)).count() < 2 {
                    sleep(Duration::from_millis(10)).await;
                }
                for status in &statuses[2..] {
                    sleep(Duration::from_millis(600)).await;
                    pair.tncs[0].inject(status);
                }
            };
            tokio::join!(pair.deliver(&content, &options), forger);
            let longest = pair.tncs[0].totals().longest_keyup;
            assert!(longest <= seconds(limit), "{longest:?} at {bitrate} bit/s");
        });
    }
}

#[test]
fn an_acknowledgement_from_an_earlier_attempt_does_not_lengthen_a_burst() {
    for (bitrate, limit, delay) in [(1200, 10, 150), (300, 30, 150)] {
        simulate(async {
            let pair = Pair::new(lossy(bitrate, 0.0, 1)).await;
            let mut options = classic();
            (options.max_keyup, options.file_id) = (seconds(limit), "Ab".parse().ok());
            let stale = async {
                sleep(Duration::from_millis(delay)).await;
                pair.tncs[0].inject(&format!("{RECEIVER}>{SENDER}:Ab:ACK:0001").parse().unwrap());
            };
            let content = random_bytes(6000, 1);
            tokio::join!(pair.deliver(&content, &options), stale);
            let longest = pair.tncs[0].totals().longest_keyup;
            assert!(longest <= seconds(limit), "{longest:?} at {bitrate} bit/s");
        });
    }
}

#[tokio::test(start_paused = true)]
async fn pings_that_come_together_get_one_answer() {
    let pair = Pair::new(Settings::default()).await;
    let ping = [0xe6, b'A', b'b', 0, 1];
    let crc = crc32fast::hash(&[format!("{SENDER}>{RECEIVER}").as_bytes(), &ping].concat());
    let envelope = format!("{SENDER}>{RECEIVER}").parse().unwrap();
    let frame = Frame::new(envelope, [&ping[..], &crc.to_be_bytes()].concat());
    (0..40).for_each(|_| pair.tncs[1].inject(&frame));
    sleep(seconds(60)).await;
    assert_eq!(pair.tncs[1].totals().frames, 1);
}

#[tokio::test(start_paused = true)]
async fn a_stated_bit_rate_keeps_the_limit_on_a_channel_slower_than_any_that_is_assumed() {
    for options in [SendOptions::default(), classic()] {
        let pair = Pair::through(lossy(110, 0.0, 1), |tnc| tnc.bitrate(110)).await;
        pair.deliver(&random_bytes(2000, 1), &options).await;
        assert!(pair.channel.totals().longest_keyup <= seconds(30), "{:?}", options.protocol);
    }
}
