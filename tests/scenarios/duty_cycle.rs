//! The share of the time for which a station transmits, as the channel measures it.

use crate::air::*;
use kissferry::{
    Endpoint, Envelope, Frame, Link, Modem, ModemError, SendOptions, Station,
    connected::Options,
    sim::{Channel, Settings},
    tnc::{Setting, Setup, Tnc, TncError},
};
use std::time::Duration;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{Instant, sleep, timeout},
};

fn frame(info: Vec<u8>) -> Frame {
    Frame::new(Envelope::new(call(SENDER), call(RECEIVER)), info)
}

/// The share of an hour for which a station that always has `info` to send is on the air.
async fn share_of_an_hour(
    settings: Settings,
    info: Vec<u8>,
    limit: impl FnOnce(Endpoint) -> Endpoint,
) -> f64 {
    let (channel, frame, hour) = (Channel::new(settings), frame(info), seconds(3600));
    let link = Link::connect(limit(channel.add_tnc().endpoint())).await.unwrap();
    let flood = async { while link.send(&frame).await.is_ok() {} };
    timeout(hour, flood).await.unwrap_err();
    link.close().await;
    channel.totals().airtime.div_duration_f64(hour)
}

#[test]
fn a_flood_gets_its_share_and_no_more() {
    for (bitrate, share) in [(300, 0.5), (1200, 0.05), (1200, 0.25), (9600, 0.1)] {
        for info in [random_bytes(256, 1), vec![0xff; 256], vec![0; 10]] {
            let (len, limit) = (info.len(), |tnc: Endpoint| tnc.bitrate(bitrate).duty_cycle(share));
            let used = simulate(share_of_an_hour(lossy(bitrate, 0.0, 1), info, limit));
            // The first balance and the last frame come on top of the share.
            let fair = share * 0.75..share + 0.004;
            assert!(fair.contains(&used), "{bitrate} bit/s, {len} bytes: {used} of {share}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_tx_delay_that_was_set_is_paid_for() {
    let setup = Setup::default().with(Setting::TxDelay(seconds(2))).unwrap();
    let settings = with(|settings: &mut Settings| settings.tx_delay = seconds(2));
    let used =
        share_of_an_hour(settings, vec![0; 50], |tnc| tnc.setup(setup).duty_cycle(0.1)).await;
    assert!((0.09..0.102).contains(&used), "{used}");
}

#[tokio::test(start_paused = true)]
async fn a_flush_waits_for_the_last_frame_and_closing_does_not() {
    for (flush, frames) in [(true, 10), (false, 2)] {
        let channel = Channel::new(Settings::default());
        let link = Link::connect(channel.add_tnc().endpoint().duty_cycle(0.01)).await.unwrap();
        let modem = Modem::new(link.clone());
        modem.send_all(vec![frame(vec![0; 256]); 10]).await.unwrap();
        if flush {
            modem.flush().await.unwrap();
        }
        let closing = Instant::now();
        link.close().await;
        assert!(closing.elapsed() < Duration::from_secs(3));
        sleep(seconds(600)).await;
        assert_eq!(channel.totals().frames, frames);
    }
}

#[tokio::test(start_paused = true)]
async fn a_flush_fails_if_held_frames_were_lost_while_the_tnc_was_away() {
    let tnc = Channel::new(Settings::default()).add_tnc();
    let modem = Modem::new(Link::connect(tnc.endpoint().duty_cycle(0.01)).await.unwrap());
    modem.send_all(vec![frame(vec![0; 256]); 10]).await.unwrap();
    for powered in [false, true] {
        sleep(seconds(30)).await;
        tnc.set_powered(powered);
    }
    sleep(seconds(30)).await;
    assert!(matches!(modem.flush().await, Err(ModemError::Down)));
    modem.flush().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_connection_lives_on_a_small_share() {
    // At the smallest share, the other station polls during the long silences.
    for (share, most_bytes) in [(0.5, 13_000), (0.25, 13_000), (0.1, 14_000), (0.02, 18_000)] {
        let (channel, content) = (Channel::new(Settings::default()), random_bytes(10_000, 1));
        let link = Link::connect(channel.add_tnc().endpoint().duty_cycle(share)).await.unwrap();
        let caller = Station::new(link, call(SENDER));
        let mut listener = station(&channel.add_tnc(), RECEIVER).await.listen(Options::default());
        let mut received = Vec::new();
        let send = async {
            let mut connection = caller.connect(call(RECEIVER), &Options::default()).await.unwrap();
            connection.write_all(&content).await.unwrap();
            connection.shutdown().await.unwrap();
        };
        let receive = async {
            let mut connection = listener.next().await.unwrap().accept().unwrap();
            connection.read_to_end(&mut received).await.unwrap();
        };
        tokio::join!(send, receive);
        let totals = channel.totals();
        assert!(received == content && totals.bytes < most_bytes, "{share}: {totals:?}");
    }
}

#[test]
fn a_transfer_keeps_to_its_share_and_makes_good_use_of_it() {
    let channels = [(1200, 12_000), (9600, 100_000)];
    for ((bitrate, len), share) in
        channels.into_iter().flat_map(|c| [0.5, 0.1, 0.02].map(|s| (c, s)))
    {
        for (options, least_use) in [(SendOptions::default(), 0.6), (classic(), 0.4)] {
            simulate(async {
                let settings = lossy(bitrate, 0.05, 1);
                let capacity = settings.capacity();
                let pair =
                    Pair::through(settings, |tnc| tnc.bitrate(bitrate).duty_cycle(share)).await;
                let began = Instant::now();
                pair.deliver(&random_bytes(len, 1), &options).await;
                let allowed = began.elapsed().as_secs_f64() * share;
                let used = pair.tncs[0].totals().airtime.as_secs_f64();
                let case = format!(
                    "{:?}, {bitrate} bit/s, {share}: {used} s of {allowed}",
                    options.protocol
                );
                // The first balance and the last frame come on top of the share.
                assert!(used < allowed + 6.0, "{case}");
                assert!(len as f64 / capacity > allowed * least_use, "{case}");
            });
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_direct_connection_refuses_a_duty_cycle() {
    let endpoint = Channel::new(Settings::default()).add_tnc().endpoint().duty_cycle(0.5);
    assert!(matches!(Tnc::connect(&endpoint).await, Err(TncError::DutyCycle)));
}

#[test]
#[should_panic(expected = "from 0.01 to 1")]
fn a_percentage_is_not_taken_for_a_share() {
    let _ = Endpoint::tcp("127.0.0.1", 1).duty_cycle(25.0);
}

#[tokio::test(start_paused = true)]
async fn a_receivers_answers_do_not_pile_up_behind_its_duty_cycle() {
    let channel = Channel::new(lossy(9600, 0.0, 1));
    let (sender, tnc) = (station(&channel.add_tnc(), SENDER).await, channel.add_tnc());
    let link = Link::connect(tnc.endpoint().bitrate(9600).duty_cycle(0.05)).await.unwrap();
    let inbox = tempfile::tempdir().unwrap();
    listen(&Station::new(link, call(RECEIVER)), inbox.path(), |_| {}).await;

    // Twenty answers of half a second take 200 s at that share.
    let options = with(|options: &mut SendOptions| options.window = Some(4));
    let file = kissferry::Outgoing::bytes("file", random_bytes(20_000, 1));
    let receipt = sender.send(call(RECEIVER), file, &options).finished().await.unwrap();
    assert!(receipt.elapsed < seconds(300), "{:?}", receipt.elapsed);
}
