//! Uploads and downloads between two stations on the simulated channel.

use super::*;
use crate::{
    Link, Station,
    codec::yapp::SEND_INIT,
    connected::{Connection, Options, Version},
    protocol::transmitter::USUAL_KEYUP,
    sim::{Channel, Settings},
};
use std::{fs, sync::Mutex};
use tempfile::TempDir;
use tokio::{io::AsyncReadExt, time::sleep};

struct Site {
    channel: Channel,
    source: TempDir,
    inbox: TempDir,
    max_size: u64,
    /// Whether the header states when the file was changed, as LinBPQ's does not.
    dated: bool,
    /// The downloads that were said to be in doubt.
    doubted: Mutex<Vec<String>>,
}

impl Site {
    fn new(loss: f64, seed: u64) -> Self {
        let [source, inbox] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        Self {
            channel: Channel::new(Settings { loss, seed, ..Settings::default() }),
            source,
            inbox,
            max_size: u64::MAX,
            dated: true,
            doubted: Mutex::default(),
        }
    }

    fn write(&self, len: usize, seed: u64) -> Vec<u8> {
        let mut content = vec![0; len];
        fastrand::Rng::with_seed(seed).fill(&mut content);
        let path = self.source.path().join("a.bin");
        fs::write(&path, &content).unwrap();
        fs::File::options()
            .write(true)
            .open(path)
            .unwrap()
            .set_modified(std::time::UNIX_EPOCH)
            .unwrap();
        content
    }

    async fn connect(&self, version: Version) -> [Connection; 2] {
        let station = async |callsign: &str| {
            Station::new(
                Link::connect(self.channel.add_tnc().endpoint()).await.unwrap(),
                callsign.parse().unwrap(),
            )
        };
        let (here, there) = (station("N0CALL").await, station("W1AW").await);
        let options = Options { version, window: 32, paclen: 256, ..Options::default() };
        let mut listener = there.listen(options.clone());
        let answering = async { listener.next().await.unwrap().accept() };
        tokio::try_join!(here.connect(there.callsign(), &options), answering).unwrap().into()
    }

    /// How it ends for the sender and for the receiver, which cancels after `limit`.
    async fn transfer(
        &self,
        ends: &mut [Connection; 2],
        limit: Duration,
    ) -> [Result<(), String>; 2] {
        let ([here, there], cancel) = (ends, CancellationToken::new());
        let note = |notice| {
            if let Notice::Step(Step::ResumedUndated { name }) = notice {
                self.doubted.lock().unwrap().push(name);
            }
        };
        let exchange =
            |end: &Connection, cancel| Exchange::new(end.control(), cancel, USUAL_PATIENCE, note);
        let mut file = Upload::of(&self.source.path().join("a.bin")).unwrap();
        file.header.modified.take_if(|_| !self.dated);
        let upload = exchange(here, CancellationToken::new()).upload(file);
        let download = async {
            let mut last = [0; 2];
            while last != SEND_INIT {
                last = [last[1], there.read_u8().await.unwrap()];
            }
            exchange(there, cancel.clone())
                .download(Saving {
                    directory: self.inbox.path().into(),
                    max_size: self.max_size,
                    resumes: true,
                })
                .await
        };
        let timer = cancel.clone();
        tokio::spawn(async move {
            sleep(limit).await;
            timer.cancel();
        });
        <[_; 2]>::from(tokio::join!(upload, download))
            .map(|outcome| outcome.map_err(|error| error.to_string()))
    }

    async fn call_and_transfer(&self, limit: Duration) -> [Result<(), String>; 2] {
        let mut ends = self.connect(Version::V2_0).await;
        let outcome = self.transfer(&mut ends, limit).await;
        drop(ends);
        sleep(HOUR).await;
        outcome
    }

    fn saved(&self) -> Option<Vec<u8>> {
        fs::read(self.inbox.path().join("a.bin")).ok()
    }
}

const HOUR: Duration = Duration::from_secs(3600);

#[tokio::test(start_paused = true)]
async fn files_arrive_exactly_through_loss() {
    for (seed, len) in (0..).zip([0, 1, 253, 254, 5000, 5000, 40_000, 40_000]) {
        let site = Site::new(0.15, seed);
        let (content, mut ends) = (
            site.write(len, seed),
            site.connect([Version::V2_0, Version::V2_2][seed as usize % 2]).await,
        );
        assert_eq!(site.transfer(&mut ends, HOUR).await, [Ok(()), Ok(())], "seed {seed}");
        assert!(
            site.saved() == Some(content) && fs::read_dir(&site.inbox).unwrap().count() == 1,
            "seed {seed}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn five_thousand_bytes_take_under_fifty_seconds() {
    let mut times = Vec::new();
    for seed in 1..=9 {
        let site = Site::new(0.0, seed);
        site.write(5000, seed);
        let (mut ends, began) = (site.connect(Version::V2_0).await, now());
        assert_eq!(site.transfer(&mut ends, HOUR).await, [Ok(()), Ok(())]);
        times.push(now() - began);
    }
    times.sort();
    assert!(times[4] < Duration::from_secs(50), "{times:?}");
}

#[tokio::test(start_paused = true)]
async fn no_burst_outlasts_the_keyup_limit_on_a_slow_channel() {
    for (seed, bitrate) in (0..60).zip([300, 600, 1200].into_iter().cycle()) {
        let settings = Settings {
            bitrate,
            seed,
            loss: 0.05,
            tx_delay: Duration::from_millis(seed * 8),
            ..Settings::default()
        };
        let site = Site { channel: Channel::new(settings), ..Site::new(0.0, 0) };
        site.write(10_000, seed);
        if seed % 2 == 1 {
            // Runs of ones take a fifth longer on the air.
            fs::write(site.source.path().join("a.bin"), [0xFF; 10_000]).unwrap();
        }
        let mut ends = site.connect(Version::V2_2).await;
        assert_eq!(site.transfer(&mut ends, HOUR).await, [Ok(()), Ok(())]);
        assert!(
            site.channel.totals().longest_keyup <= USUAL_KEYUP,
            "seed {seed}: {:?}",
            site.channel.totals()
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_download_resumes_unless_the_file_has_changed() {
    for (seed, dated, doubted) in [(1, true, 0), (1, false, 1), (2, true, 0), (2, false, 0)] {
        let site = Site { dated, ..Site::new(0.0, 1) };
        site.write(30_000, 1);
        let cancelled = ["the other station cancelled it: Stopped by the operator", "cancelled"]
            .map(|why| Err(why.to_owned()));
        assert_eq!((site.call_and_transfer(HOUR / 24).await, site.saved()), (cancelled, None));
        let (content, before) = (site.write(30_000, seed), site.channel.totals().bytes);
        assert!(before < 26_000, "the rest stays off the air: {before}");
        let [_, mut received] = site.call_and_transfer(HOUR).await;
        assert!(site.channel.totals().bytes - before < 18_000);
        if seed == 2 {
            assert!(
                received.unwrap_err().starts_with("the file has changed") && site.saved().is_none()
            );
            [_, received] = site.call_and_transfer(HOUR).await;
        }
        assert!(received.is_ok() && site.saved() == Some(content));
        assert_eq!(*site.doubted.lock().unwrap(), ["a.bin"].repeat(doubted));
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_that_is_too_large_or_cannot_be_saved_fails_at_both_ends() {
    let site = Site { max_size: 99, ..Site::new(0.0, 1) };
    site.write(100, 1);
    let refused =
        ["the other station refused it: File too large", "the file is over the limit of 99 B"];
    assert_eq!(site.call_and_transfer(HOUR).await, refused.map(|why| Err(why.to_owned())));
    site.write(99, 1);
    fs::remove_dir(&site.inbox).and_then(|()| fs::write(&site.inbox, "")).unwrap();
    let [sent, received] = site.call_and_transfer(HOUR).await;
    assert!(sent.unwrap_err().contains("disk error") && received.is_err());
    fs::remove_file(&site.inbox).unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_station_that_does_not_know_yapp_is_given_up_on() {
    let site = Site::new(0.0, 1);
    site.write(1, 1);
    let [here, _there] = site.connect(Version::V2_0).await;
    let exchange = Exchange::new(here.control(), CancellationToken::new(), USUAL_PATIENCE, drop);
    let outcome = exchange.upload(Upload::of(&site.source.path().join("a.bin")).unwrap()).await;
    assert!(matches!(outcome, Err(YappError::NotUnderstood)));
}

#[tokio::test(start_paused = true)]
async fn a_station_that_stays_busy_is_given_up_on() {
    let site = Site::new(0.0, 1);
    site.write(100_000, 1);
    let [here, there] = site.connect(Version::V2_0).await;
    let exchange = Exchange::new(here.control(), CancellationToken::new(), USUAL_PATIENCE, drop);
    there.control().queue_apart(b"\x06\x01\x06\x02").unwrap();
    let upload = exchange.upload(Upload::of(&site.source.path().join("a.bin")).unwrap());
    assert!(matches!(tokio::time::timeout(HOUR, upload).await, Ok(Err(YappError::Silence(_)))));
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_goes_on_is_left_clear_of_a_cancelled_download() {
    let site = Site::new(0.0, 1);
    site.write(30_000, 1);
    let ([here, mut there], cancel) = (site.connect(Version::V2_0).await, CancellationToken::new());
    let sending = Exchange::new(here.control(), CancellationToken::new(), USUAL_PATIENCE, drop);
    let upload = async {
        sending.upload(Upload::of(&site.source.path().join("a.bin")).unwrap()).await.unwrap_err();
        here.control().queue_apart(b">").unwrap();
    };
    let download = async {
        there.read_u16().await.unwrap();
        let mut text = Vec::new();
        let notify = |notice| match notice {
            Notice::Step(Step::Progress { done: 1.., .. }) => cancel.cancel(),
            Notice::Text(more) => text.extend(more),
            Notice::Step(_) => {}
        };
        let mut exchange = Exchange::new(there.control(), cancel.clone(), USUAL_PATIENCE, notify);
        exchange.outlives_transfer = true;
        exchange
            .download(Saving {
                directory: site.inbox.path().into(),
                max_size: u64::MAX,
                resumes: true,
            })
            .await
            .unwrap_err();
        if text.is_empty() {
            text.push(there.read_u8().await.unwrap());
        }
        text
    };
    assert_eq!(tokio::join!(upload, download).1, b">");
}

impl Site {
    /// Downloads from a sender that is played by hand, and whose offer has been read.
    async fn download(&self, end: &Connection) -> Result<(), YappError> {
        let saving = Saving { directory: self.inbox.path().into(), max_size: 999, resumes: true };
        Exchange::new(end.control(), CancellationToken::new(), USUAL_PATIENCE, drop)
            .download(saving)
            .await
    }

    /// Our last packet to a sender that says `wire` after its offer, unless that only asks for the file.
    async fn last_word(&self, wire: &[u8]) -> Option<Packet> {
        let [here, mut there] = self.connect(Version::V2_0).await;
        there.control().queue_apart(wire).unwrap();
        self.download(&here).await.unwrap_err();
        drop(here);
        let mut heard = Vec::new();
        there.read_to_end(&mut heard).await.unwrap();
        sleep(HOUR).await;
        let mut heard = BytesMut::from(&heard[..]);
        let last = std::iter::from_fn(|| Packet::take(&mut heard, false)).last()?.unwrap();
        Some(last).filter(|last| !matches!(last, Packet::Resume { .. }))
    }
}

/// Sends a file by FBB's rules, after its first offer, with each packet held up for `delay`. FBB offers again after
/// 20 s without an answer, up to six times, and aborts at any packet but the one that is due.
async fn send_as_fbb(end: &mut Connection, delay: Duration) -> Result<(), [u8; 2]> {
    const OFFER_INTERVAL: Duration = Duration::from_secs(20);
    let control = end.control();
    let answered_at = now() + delay * 2;
    for _ in 0..6 {
        if now() + OFFER_INTERVAL < answered_at {
            sleep(OFFER_INTERVAL).await;
            control.queue_apart(&SEND_INIT).unwrap();
        }
    }
    for (due, next) in [
        (b"\x06\x01", &b"\x01\x17a.bin\0      2\x005D9883DD\0"[..]),
        (b"\x06\x06", b"\x02\x02hi\xd1\x03\x01"),
        (b"\x06\x03", b"\x04\x01"),
        (b"\x06\x04", b""),
    ] {
        let answer = end.read_u16().await.unwrap().to_be_bytes();
        if answer != *due {
            control.queue_apart(b"\x18\x02no").unwrap();
            return Err(answer);
        }
        control.queue_apart(next).unwrap();
        sleep(delay * 2).await;
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn an_offer_that_is_repeated_during_a_long_round_trip_is_answered_once() {
    for delay in [1, 12, 25, 55].map(Duration::from_secs) {
        let site = Site::new(0.0, 1);
        let [here, mut there] = site.connect(Version::V2_0).await;
        let (sent, received) = tokio::join!(send_as_fbb(&mut there, delay), site.download(&here));
        assert_eq!((sent, received.is_ok()), (Ok(()), true), "{delay:?}");
        assert_eq!(site.saved().unwrap(), b"hi");
    }
}

#[tokio::test(start_paused = true)]
async fn every_cancellation_of_ours_has_a_reason() {
    // Silence, a packet out of turn, a file that is too short, and a header with no size.
    for wire in [&b"hm"[..], b"\x06\x03", b"\x01\x04a\x005\0\x03\x01", b"\x01\x01a"] {
        let last = Site::new(0.0, 1).last_word(wire).await;
        assert!(matches!(&last, Some(Packet::Cancel(reason)) if !reason.is_empty()), "{last:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_sender_that_will_not_resume_is_not_cancelled_in_return() {
    let header = &b"\x01\x06a\x00900\0"[..];
    let data = [&b"\x02\x00"[..], &[7; 256]].concat();
    for (end, answer) in [(b"\x18\x00", Some(Packet::Cancelled)), (b"\x15\x00", None)] {
        let site = Site::new(0.0, 1);
        site.last_word(&[header, &data, &data].concat()).await;
        assert_eq!(site.last_word(&[header, end].concat()).await, answer);
    }
}

#[tokio::test(start_paused = true)]
async fn a_sender_whose_frames_come_after_a_gap_is_not_silent() {
    let site = Site::new(0.0, 1);
    let [here, there] = site.connect(Version::V2_0).await;
    let mut losses = 0..25;
    site.channel.set_filter(move |frame| !frame.ends_with(b"5\0") || losses.next().is_none());
    for packet in [&b"\x01\x04a\x005\0"[..], b"\x02\x05hello\x03\x01\x04\x01"] {
        there.control().queue_apart(packet).unwrap();
    }
    let saving = Saving { directory: site.inbox.path().into(), max_size: 5, resumes: true };
    let patience = Duration::from_secs(40);
    let began = now();
    let exchange = Exchange::new(here.control(), CancellationToken::new(), patience, drop);
    exchange.download(saving).await.unwrap();
    assert!(now() - began > patience * 2, "{:?}", now() - began);
}
