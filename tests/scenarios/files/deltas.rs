//! Sending only the difference from the receiver's older copy.

use crate::{air::*, channels, errands::*};
use kissferry::{
    Client, Outgoing, ReceiveOptions, SecretKey, SendOptions, TransferError,
    sim::{Channel, Settings},
};
use std::fs;
use tokio::time::sleep;

/// A pair whose receiver replaces files, and holds `old`.
async fn replacing(settings: Settings, old: &[u8]) -> Pair {
    let pair = Pair::new(settings).await;
    fs::write(pair.inbox.path().join("file.bin"), old).unwrap();
    listen(&pair.receiver, pair.inbox.path(), |options| options.replace = true).await;
    pair
}

/// `old` with so many stretches of up to `longest` bytes removed, replaced, inserted or moved.
pub fn edited(old: &[u8], edits: usize, longest: usize, random: &mut fastrand::Rng) -> Vec<u8> {
    let mut new = old.to_vec();
    for _ in 0..edits {
        let start = random.usize(..=new.len());
        let end = (start + random.usize(..=longest)).min(new.len());
        let removed: Vec<_> = new
            .splice(start..end, random_bytes(random.usize(..=longest), random.u64(..)))
            .collect();
        if random.bool() {
            let at = random.usize(..=new.len());
            new.splice(at..at, removed);
        }
    }
    new
}

#[test]
fn everyday_errands_keep_to_their_times() {
    for (errand, most) in ERRANDS {
        let [clean, lossy] = [0.0, 0.1].map(|loss| errand.median(1200, loss, 5).0);
        assert!(
            clean <= seconds(most) && lossy <= seconds(most) * 3 / 2,
            "{errand:?}: {clean:?}, {lossy:?}"
        );
    }
}

#[test]
fn whatever_the_contents_loss_and_interruption_the_file_is_the_old_one_or_the_new() {
    for seed in 0..80 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let old = match seed % 4 {
            0 => vec![0; random.usize(..20_000)],
            1 => random_bytes(50, seed).repeat(random.usize(..400)),
            _ => random_bytes(random.usize(..20_000), seed),
        };
        let (edits, longest) = (random.usize(..8), random.choice([1, 50, 3000]).unwrap());
        let new = edited(&old, edits, longest, random);
        simulate(async {
            let pair = replacing(lossy(1200, random.f64() * 0.3, seed), &old).await;
            let mut first = pair.sender.send(
                call(RECEIVER),
                Outgoing::bytes("file.bin", &*new),
                &SendOptions::default(),
            );
            sleep(seconds(random.u64(..30))).await;
            first.cancel();
            let (delivered, found) = (first.finished().await.is_ok(), pair.files());
            assert!(
                found == only("file.bin", &new) || (found == only("file.bin", &old) && !delivered),
                "seed {seed}"
            );
            sleep(seconds(60)).await;
            pair.deliver(&new, &SendOptions::default()).await;
        });
    }
}

#[test]
fn an_unrelated_copy_adds_at_most_five_percent_and_a_turn() {
    /// Two key-ups with their short frames, and the luck of winning the channel.
    const TURN: f64 = 3.0;
    for len in [600, 3000, 14_000, 80_000] {
        let [fresh, unrelated] = [0, len].map(|old_len| {
            simulate(async {
                let pair = replacing(
                    with(|s: &mut Settings| s.persistence = 255),
                    &random_bytes(old_len, 2),
                )
                .await;
                pair.deliver(&random_bytes(len, 1), &SendOptions::default())
                    .await
                    .elapsed
                    .as_secs_f64()
            })
        });
        assert!(unrelated <= fresh * 1.05 + TURN, "{unrelated} against {fresh} for {len}");
    }
}

#[test]
fn a_difference_crosses_awkward_equipment() {
    for case in channels::awkward().into_iter().filter(|case| case.digipeater.is_none()) {
        simulate(async {
            let old = random_bytes(30_000, 1);
            let pair = replacing(case.settings.clone(), &old).await;
            let bytes = count_bytes(&pair.channel);
            pair.deliver(
                &edited(&old, 3, 100, &mut fastrand::Rng::with_seed(1)),
                &SendOptions::default(),
            )
            .await;
            assert!(bytes() < 8000, "{}", case.name);
        });
    }
}

#[tokio::test(start_paused = true)]
async fn an_old_copy_that_changes_meanwhile_costs_only_the_whole_file() {
    let old = random_bytes(10_000, 1);
    for new in [[&old[..], b"more"].concat(), [b"more", &old[..]].concat()] {
        let pair = replacing(Settings::default(), &old).await;
        let (path, mut offers) = (pair.inbox.path().join("file.bin"), 0);
        let last_offer = if new.starts_with(b"more") { 2 } else { 1 };
        // The effect is that of hashes that match by chance.
        pair.record(move |frame| {
            offers += usize::from(frame.info[0] == 0xE8);
            if frame.info[0] == 0xE8 && offers == last_offer {
                fs::write(&path, random_bytes(10_000, 2)).unwrap();
            }
            true
        });
        pair.deliver(&new, &SendOptions::default()).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_that_is_not_to_be_replaced_is_described_to_no_stranger() {
    let (pair, secret) = (Pair::new(Settings::default()).await, random_bytes(10_000, 1));
    let (bytes, guess) = (count_bytes(&pair.channel), [&secret[..], b"?"].concat());
    fs::write(pair.inbox.path().join("operator's"), &secret).unwrap();
    let other = station(&pair.channel.add_tnc(), "K1ABC").await;
    other
        .send(call(RECEIVER), Outgoing::bytes("another's", &*secret), &SendOptions::default())
        .finished()
        .await
        .unwrap();
    pair.send("changed here", &secret[1..], &SendOptions::default()).await.unwrap();
    fs::write(pair.inbox.path().join("changed here"), &secret).unwrap();
    for name in ["operator's", "another's", "changed here"] {
        bytes();
        pair.send(name, &guess, &SendOptions::default()).await.unwrap();
        assert!(bytes() > secret.len(), "{name}");
    }
}

#[cfg(unix)]
#[tokio::test(start_paused = true)]
async fn a_station_sends_only_the_changes_to_what_it_has_delivered() {
    let (pair, mut content) = (Pair::new(Settings::default()).await, random_bytes(10_000, 1));
    let bytes = count_bytes(&pair.channel);
    for name in ["log", "log_1", "log_2"] {
        content.insert(5000, 7);
        pair.send("log", &content, &SendOptions::default()).await.unwrap();
        assert_eq!(bytes() < 2000, name != "log", "the file system needs extended attributes");
        assert!(pair.files()[name] == content);
    }
}

#[tokio::test(start_paused = true)]
async fn uploads_and_downloads_send_only_the_changes_too() {
    let site = super::server::Site::new(Settings::default(), |server| server.replace = true).await;
    let (old, local) = (random_bytes(20_000, 1), tempfile::tempdir().unwrap());
    let new = edited(&old, 2, 50, &mut fastrand::Rng::with_seed(1));
    [&site.files, local.path()]
        .iter()
        .for_each(|directory| fs::write(directory.join("f"), &old).unwrap());
    let (client, bytes): (Client, _) =
        (site.client(SENDER, SendOptions::default()).await, count_bytes(&site.channel));
    client.put(Outgoing::bytes("f", &*new)).await.unwrap().finished().await.unwrap();
    let mut options = ReceiveOptions::new(local.path());
    options.replace = true;
    client.get("f", &options).await.unwrap().finished().await.unwrap();
    assert!(files(local.path()) == only("f", &new) && bytes() < 6000);
}

#[tokio::test(start_paused = true)]
async fn a_receiver_that_restarts_between_parts_is_told_everything_again() {
    let old = random_bytes(40_000, 1);
    let (pair, new) =
        (replacing(Settings::default(), &old).await, [&random_bytes(8000, 2), &old[..]].concat());
    let mut sending = pair.sender.send(
        call(RECEIVER),
        Outgoing::bytes("file.bin", &*new),
        &SendOptions::default(),
    );
    sleep(seconds(45)).await;
    pair.channel.set_filter(|_| false);
    pair.receiver.link().close().await;
    sleep(seconds(35)).await;
    let bytes = count_bytes(&pair.channel);
    listen(&station(&pair.channel.add_tnc(), RECEIVER).await, pair.inbox.path(), |options| {
        options.replace = true
    })
    .await;
    sending.finished().await.unwrap();
    assert!(pair.files() == only("file.bin", &new));
    let bytes = bytes();
    assert!(bytes < new.len() / 3, "{bytes}");
}

#[tokio::test(start_paused = true)]
async fn a_path_that_carries_only_classic_frames_gets_the_whole_file() {
    let old = random_bytes(3000, 1);
    let pair = replacing(Settings::default(), &old).await;
    pair.record(|frame| frame.info[0].is_ascii() || frame.envelope.source == call(RECEIVER));
    pair.deliver(&[&old[..], b"more"].concat(), &SendOptions::default()).await;
}

#[tokio::test(start_paused = true)]
async fn each_part_of_a_signed_transfer_must_be_signed() {
    for forged in [false, true] {
        let (channel, inbox, key) = (
            Channel::new(Settings::default()),
            tempfile::tempdir().unwrap(),
            SecretKey::generate().unwrap(),
        );
        let (old, public) = (random_bytes(5000, 1), key.public_key());
        fs::write(inbox.path().join("f"), &old).unwrap();
        listen(&station(&channel.add_tnc(), RECEIVER).await, inbox.path(), |options| {
            options.replace = true;
            options.trusted_keys.insert(SENDER.parse().unwrap(), public);
        })
        .await;
        let (sender, forger) = (
            station(&channel.add_tnc(), SENDER).await,
            Puppet::new(&channel, SENDER, RECEIVER).await,
        );
        let (jammed, mut offers) = tokio::sync::mpsc::unbounded_channel();
        // The forger jams each signed offer of a part, and sends it again without its signature.
        channel.set_filter(move |bytes| {
            let info = kissferry::Frame::from_bytes(bytes.to_vec()).unwrap().info;
            !(forged && info[0] == 0xE8 && info.len() > 90 && jammed.send(info).is_ok())
        });
        tokio::spawn(async move {
            while let Some(offer) = offers.recv().await {
                let unsigned = &offer[..offer.len() - 64 - 4];
                let crc = crc32fast::hash(
                    &[format!("{SENDER}>{RECEIVER}").as_bytes(), unsigned].concat(),
                );
                forger.say([unsigned, &crc.to_be_bytes()].concat()).await;
            }
        });
        let (new, options) = (
            [&old[..], b"more"].concat(),
            with(|options: &mut SendOptions| options.key = Some(key)),
        );
        match sender.send(call(RECEIVER), Outgoing::bytes("f", &*new), &options).finished().await {
            Err(TransferError::Refused(reason)) => {
                assert!(forged && reason == "BAD SIGNATURE", "{reason}")
            }
            outcome => assert!(outcome.is_ok() && !forged, "{outcome:?}"),
        }
        assert!(files(inbox.path()) == only("f", if forged { &old } else { &new }));
    }
}
