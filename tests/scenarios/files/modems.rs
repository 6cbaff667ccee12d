//! Radios that stay deaf after sending, and modems that are slow, or cut or pad their frames.

use super::{
    equipment::delivered_share,
    server::{Site, get, put},
    signing::key,
};
use crate::{air::*, channels::case, meddler::*};
use kissferry::{Broadcast, Frame, Outgoing, Protocol, SendOptions, TransferError, sim::Settings};
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// Two addresses, a control byte and a PID.
const ADDRESSES: usize = 16;
const PIECE: u8 = 0xBE;

fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// A modem that takes 4.5 s for any frame, of up to 490 bytes.
fn fixed_frames() -> Settings {
    with(|it: &mut Settings| (it.frame_time, it.paclen) = (Some(millis(4500)), 490))
}

fn short_frames() -> SendOptions {
    with(|options: &mut SendOptions| options.paclen = 64)
}

/// A signed upload under a long name, its download, a listing, a renaming, and a command that is refused.
async fn use_a_server(settings: Settings, paclen: u16) -> Site {
    let (key, trusted) = key();
    let site =
        Site::new(settings, |server| (server.trusted_keys, server.send.paclen) = (trusted, paclen))
            .await;
    let options =
        with(|options: &mut SendOptions| (options.key, options.paclen) = (Some(key), paclen));
    let client = site.client(SENDER, options).await;
    let (name, content) = ("long name ".repeat(12) + ".bin", random_bytes(600, 1));
    put(&client, &name, &content).await.unwrap();
    assert_eq!(get(&client, &name).await.unwrap(), content);
    assert_eq!(client.list().await.unwrap().len(), 2);
    client.rename(&name, "b").await.unwrap();
    let refusal = client.delete(&name).await.unwrap_err().to_string();
    assert!(refusal.ends_with("FILE DOES NOT EXIST"), "{refusal}");
    assert_eq!(files(&site.files)["b"], content);
    assert!(site.channel.totals().longest_keyup <= seconds(30), "{:?}", site.channel.totals());
    site
}

#[test]
fn a_deaf_radio_gets_its_file_through_at_any_speed_and_with_loss() {
    for (bitrate, len) in [(300, 1500), (1200, 4000), (9600, 15_000)] {
        for (seed, hang) in (1..).zip([400, 1100, 1900, 3000]) {
            for loss in [0.0, 0.2] {
                let deaf = case(bitrate, loss, len, 0.0)
                    .but(&format!("{hang} ms"), |it| it.hang = millis(hang));
                delivered_share(&deaf, seed);
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_wait_that_one_file_has_taught_serves_the_next() {
    let pair = Pair::new(with(|settings: &mut Settings| settings.hang = millis(1500))).await;
    pair.deliver(&random_bytes(6000, 1), &SendOptions::default()).await;
    sleep(seconds(10)).await;
    let learning = pair.channel.totals().lost;
    pair.send("next", &random_bytes(6000, 2), &SendOptions::default()).await.unwrap();
    assert!(learning > 0);
    assert_eq!(pair.channel.totals().lost, learning);
}

#[test]
fn deaf_radios_carry_commands_and_the_classic_protocol() {
    for seed in 1..=3 {
        let mut settings = lossy(1200, 0.05, seed);
        settings.hang = millis(1500);
        simulate(use_a_server(settings.clone(), 256));
        simulate(async {
            Pair::new(settings).await.deliver(&random_bytes(2000, seed), &classic()).await
        });
    }
}

#[test]
fn slow_modems_and_fixed_frames_keep_the_key_up_limit() {
    for (seed, loss) in [(1, 0.0), (2, 0.1), (3, 0.25)] {
        for bitrate in [100, 150, 220] {
            delivered_share(&case(bitrate, loss, 1200, 0.0), seed);
        }
        for time in [700, 2000, 3200, 5000] {
            let fixed = |settings: &mut Settings| settings.frame_time = Some(millis(time));
            delivered_share(&case(1200, loss, 4000, 0.0).but(&format!("{time} ms"), fixed), seed);
        }
    }
}

#[test]
fn a_bit_rate_that_the_opening_contradicts_is_not_believed() {
    for (settings, stated) in [
        (fixed_frames(), 980),
        (fixed_frames(), 9600),
        (lossy(110, 0.0, 1), 1200),
        (lossy(300, 0.0, 1), 1200),
    ] {
        simulate(async {
            let pair = Pair::through(settings, |endpoint| endpoint.bitrate(stated)).await;
            // So long a name makes the opening and its repeats long too.
            pair.send(&"n".repeat(150), &random_bytes(4000, 1), &SendOptions::default())
                .await
                .unwrap();
            let keyup = pair.channel.totals().longest_keyup;
            assert!(keyup <= seconds(30), "{stated} bit/s: {keyup:?}");
        });
    }
}

#[test]
fn a_channel_that_is_only_a_little_slower_than_300_keeps_the_key_up_limit() {
    for (seed, bitrate) in (1..=20).zip((230..300).step_by(10).cycle()) {
        delivered_share(
            &case(bitrate, 0.05, 3000, 0.0).but("deaf", |it| it.hang = millis(1500)),
            seed,
        );
    }
}

#[test]
fn the_log_tells_of_a_frames_cost_and_a_false_bit_rate_once_and_only_where_they_hold() {
    let fixed = with(|it: &mut Settings| it.frame_time = Some(millis(4500)));
    let clumps = with(|it: &mut Settings| (it.bitrate, it.clump) = (9600, Some(millis(500))));
    for (settings, stated, times) in [
        (fixed, 980, 1),
        (clumps, 9600, 0),
        (lossy(1200, 0.1, 1), 1200, 0),
        (lossy(300, 0.1, 1), 300, 0),
    ] {
        let log = logged(async {
            let pair = Pair::through(settings, |endpoint| endpoint.bitrate(stated)).await;
            pair.deliver(&random_bytes(6000, 1), &SendOptions::default()).await;
        });
        for notice in ["a larger --paclen would help", "took longer than --bitrate"] {
            assert_eq!(log.matches(notice).count(), times, "{log}");
        }
    }
}

/// Runs a scenario, and returns its log.
fn logged(scenario: impl Future<Output = ()>) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    // With only one subscriber, tracing would let the other tests' threads decide that no one wants these lines.
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    let subscriber = tracing_subscriber::fmt().with_writer(file.reopen().unwrap()).finish();
    tracing::subscriber::with_default(subscriber, || simulate(scenario));
    std::fs::read_to_string(file).unwrap()
}

#[test]
fn pieces_get_through_a_tnc_that_sends_one_frame_at_a_time() {
    for (paclen, cut, name_len) in
        [(128, None, 100), (64, None, 120), (256, Some(255), 220), (256, Some(100), 60)]
    {
        simulate(async {
            let pair = Pair::new(with(|it: &mut Settings| {
                (it.keyup_frames, it.truncate) = (Some(1), cut)
            }))
            .await;
            let (name, options) =
                ("n".repeat(name_len), with(|it: &mut SendOptions| it.paclen = paclen));
            pair.send(&name, b"x", &options).await.unwrap();
            assert_eq!(pair.files(), only(&name, b"x"));
        });
    }
}

#[tokio::test(start_paused = true)]
async fn stations_that_garble_each_others_reports_fall_silent() {
    let pair = Pair::new(Settings::default()).await;
    meddle(&pair.channel, &pair.tncs, |frame| Some(with_info(frame, vec![0xE8; 126])));
    pair.send("file.bin", b"x", &SendOptions::default()).await.unwrap_err();
    sleep(seconds(60)).await;
    let frames = pair.channel.totals().frames;
    sleep(seconds(3600)).await;
    assert_eq!(pair.channel.totals().frames, frames);
}

#[tokio::test(start_paused = true)]
async fn chat_is_neither_answered_nor_blamed_on_the_modem() {
    let pair = Pair::new(Settings::default()).await;
    let mut stranger = Puppet::new(&pair.channel, "K1ABC", SENDER).await;
    stranger.say("学校で会いましょう。".repeat(2)).await;
    assert_eq!(stranger.frame_within(seconds(30)).await, None);

    let file = Outgoing::bytes("file.bin", "x");
    let mut transfer = pair.sender.send(call("K1ABC"), file, &SendOptions::default());
    sleep(seconds(190)).await;
    stranger.say("I run no such program").await;
    let error = transfer.finished().await.unwrap_err();
    assert!(matches!(error, TransferError::NoAnswer(_)), "{error}");
}

#[tokio::test(start_paused = true)]
async fn frames_of_a_fixed_time_are_full_and_few() {
    let pair = Pair::new(fixed_frames()).await;
    pair.deliver(&random_bytes(6000, 1), &with(|options: &mut SendOptions| options.paclen = 490))
        .await;
    // At 256 bytes the data alone would take 24.
    assert!(pair.channel.totals().frames <= 30, "{:?}", pair.channel.totals());
}

#[test]
fn a_file_gets_through_wherever_a_modem_cuts_or_drops_its_frames() {
    for len in (64..=200).step_by(7) {
        let cuts = with(|settings: &mut Settings| settings.truncate = Some(len));
        let drops = with(|settings: &mut Settings| settings.paclen = len - ADDRESSES);
        for settings in [cuts, drops] {
            simulate(async {
                let (pair, content) = (Pair::new(settings).await, random_bytes(700, 1));
                let name = "IMG_20260314_101500.jpg";
                pair.send(name, &content, &SendOptions::default()).await.unwrap();
                assert!(pair.files() == only(name, &content), "{len} bytes");
            });
        }
    }
}

#[test]
fn commands_signatures_and_long_names_get_through_frames_of_64_bytes() {
    for (seed, loss) in [(1, 0.0), (2, 0.3)] {
        let mut settings = lossy(1200, loss, seed);
        settings.paclen = 64;
        let stated = simulate(use_a_server(settings, 64));
        assert_eq!(stated.channel.totals().overflowed, 0);

        let mut settings = lossy(1200, loss, seed);
        settings.truncate = Some(64);
        simulate(use_a_server(settings, 256));
    }
}

#[tokio::test(start_paused = true)]
async fn a_signed_file_of_many_pieces_keeps_the_key_up_limit_at_100_bits_a_second() {
    let (pair, (key, trusted)) = (Pair::new(lossy(100, 0.0, 1)).await, key());
    listen(&pair.receiver, pair.inbox.path(), |options| options.trusted_keys = trusted).await;
    let mut options = short_frames();
    options.key = Some(key);
    pair.send(&"n".repeat(200), &random_bytes(500, 1), &options).await.unwrap();
    assert!(pair.channel.totals().longest_keyup <= seconds(30), "{:?}", pair.channel.totals());
}

#[tokio::test(start_paused = true)]
async fn a_longer_silence_limit_makes_the_pings_for_short_frames_go_on_longer() {
    let (pair, mut options) = (Pair::new(Settings::default()).await, short_frames());
    options.timeout = seconds(60);
    let audible_at = Instant::now() + seconds(200);
    pair.channel.set_filter(move |_| Instant::now() > audible_at);
    pair.deliver(b"x", &options).await;
}

#[tokio::test(start_paused = true)]
async fn a_name_that_is_longer_than_any_frame_goes_in_pieces() {
    let (pair, name) = (Pair::new(Settings::default()).await, "n".repeat(240));
    pair.send(&name, b"x", &SendOptions::default()).await.unwrap();
    assert_eq!(pair.files(), only(&name, b"x"));
}

/// A pong as a station sends it that reads no pieces.
fn without_wait(frame: &Frame) -> Option<Frame> {
    let (mut pong, _) = frame.info.split_last_chunk::<4>().map(|(it, crc)| (it.to_vec(), crc))?;
    let [0xE7, _, _, _, _, flags, ..] = &mut pong[..] else { return None };
    *flags &= 7;
    Some(with_check(frame, pong))
}

#[tokio::test(start_paused = true)]
async fn an_older_station_is_found_out_early_and_gets_no_pieces() {
    let name = "IMG_20260314_101500.jpg".repeat(2);
    let cause = "the opening for a name of 46 bytes does not fit in a frame of 64 bytes";
    let pair = Pair::new(Settings::default()).await;
    meddle(&pair.channel, &pair.tncs, |frame| {
        assert_ne!(frame.info[0], PIECE);
        without_wait(frame)
    });
    let began = Instant::now();
    let error = pair.send(&name, b"x", &short_frames()).await.unwrap_err().to_string();
    assert!(error.contains("runs an older program") && error.ends_with(cause), "{error}");
    assert!(began.elapsed() < seconds(10));

    // The Go suite answers no ping.
    pair.channel.set_filter(|_| false);
    let error = pair.send(&name, b"x", &short_frames()).await.unwrap_err().to_string();
    assert!(error.starts_with("no answer to pings") && error.ends_with(cause), "{error}");
    assert!(began.elapsed() < seconds(120), "{:?}", began.elapsed());
}

#[test]
fn padded_frames_carry_files_commands_and_broadcasts() {
    for len in [64, 126, 272, 510] {
        let settings = with(|settings: &mut Settings| settings.pad_to = Some(len));
        simulate(use_a_server(settings.clone(), 256));
        // Its zeros look like padding.
        let content =
            [random_bytes(1500, 1), vec![0; 40], random_bytes(30, 2), vec![0; 9]].concat();
        let mut plain = with(|options: &mut SendOptions| options.compress = false);
        simulate(async { Pair::new(settings.clone()).await.deliver(&content, &plain).await });
        plain.broadcast = Some(Broadcast::default());
        simulate(async {
            let pair = Pair::new(settings).await;
            listen(&pair.receiver, pair.inbox.path(), |options| options.accept_broadcast = true)
                .await;
            pair.send("news", &content, &plain).await.unwrap();
            sleep(seconds(30)).await;
            assert!(pair.files() == only("news", &content), "{len} bytes");
        });
    }
}

#[test]
fn frames_that_arrive_changed_are_not_reported_as_no_answer() {
    for (changed, protocol, cause) in [
        (SENDER, Protocol::Auto, "our frames reach W1AW-7"),
        (RECEIVER, Protocol::Fast, "frames from W1AW-7 arrive"),
    ] {
        simulate(async {
            let pair = Pair::new(Settings::default()).await;
            meddle(&pair.channel, &pair.tncs, move |frame| {
                let mut info = frame.info.to_vec();
                *info.last_mut()? ^= 0x10;
                (frame.envelope.source == call(changed)).then(|| with_info(frame, info))
            });
            let options = with(|options: &mut SendOptions| options.protocol = protocol);
            let error = pair
                .send("file.bin", &random_bytes(900, 1), &options)
                .await
                .unwrap_err()
                .to_string();
            assert!(error.starts_with(cause) && error.contains("cut, pad or change"), "{error}");
        });
    }
}
