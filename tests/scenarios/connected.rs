//! Connected mode between two of our stations, and against frames written by hand.

use crate::air::*;
use kissferry::{
    Station,
    connected::{Connection, ConnectionError, Options, Version},
    sim::{Channel, Settings, Tnc},
};
use std::io::{self, ErrorKind};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{Instant, sleep},
};

const VERSIONS: [Version; 3] = [Version::V1_0, Version::V2_0, Version::V2_2];

fn options(version: Version, window: u8, paclen: u16) -> Options {
    with(|options: &mut Options| {
        (options.version, options.window, options.paclen) = (version, window, paclen)
    })
}

struct Two {
    channel: Channel,
    tncs: [Tnc; 2],
    caller: Station,
    called: Station,
}

impl Two {
    async fn new(settings: Settings) -> Self {
        let channel = Channel::new(settings);
        let tncs = [channel.add_tnc(), channel.add_tnc()];
        Self {
            caller: station(&tncs[0], SENDER).await,
            called: station(&tncs[1], RECEIVER).await,
            channel,
            tncs,
        }
    }

    async fn connect(&self, ours: &Options, theirs: &Options) -> (Connection, Connection) {
        let mut listener = self.called.listen(theirs.clone());
        let answering = async { listener.next().await.unwrap().accept() };
        tokio::try_join!(self.caller.connect(call(RECEIVER), ours), answering).unwrap()
    }
}

/// Writes `ours` while it reads `theirs`. Whatever is read must be right, even if it then fails.
async fn swap(connection: &mut Connection, ours: &[u8], theirs: &[u8]) -> io::Result<()> {
    let (mut reader, mut writer) = tokio::io::split(connection);
    let write = async {
        writer.write_all(ours).await?;
        writer.flush().await
    };
    let read = async {
        let mut heard = Vec::new();
        while heard.len() < theirs.len() {
            if reader.read_buf(&mut heard).await? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            assert!(theirs.starts_with(&heard), "wrong bytes among the first {}", heard.len());
        }
        Ok(())
    };
    tokio::try_join!(write, read).map(drop)
}

#[test]
fn bytes_cross_both_ways_at_once_on_a_lossy_channel() {
    for seed in 0..120 {
        simulate(async {
            let two = Two::new(lossy([300, 1200, 9600, 1200][seed as usize % 4], 0.25, seed)).await;
            let options =
                options(VERSIONS[seed as usize % 3], [1, 4, 7, 32, 63][seed as usize % 5], 128);
            let (mut a, mut b) = two.connect(&options, &options).await;
            let (there, back) = (random_bytes(20_000, seed), random_bytes(6000, !seed));
            let swapped =
                tokio::try_join!(swap(&mut a, &there, &back), swap(&mut b, &back, &there));
            assert!(swapped.is_ok(), "seed {seed}: {swapped:?}");
            a.shutdown().await.unwrap();
            assert_eq!(b.read(&mut [0]).await.ok(), Some(0), "seed {seed}");
        });
    }
}

#[test]
#[ignore = "takes ten seconds or more"]
fn crossed_calls_with_loss_and_duplicates_deliver_exactly_or_say_that_they_did_not() {
    let mut delivered = 0;
    for seed in 0..150 {
        simulate(async {
            let mut chance = fastrand::Rng::with_seed(seed);
            let channels = [0, 1].map(|end| Channel::new(lossy(9600, 0.0, seed ^ end)));
            let stations = [
                station(&channels[0].add_tnc(), SENDER).await,
                station(&channels[1].add_tnc(), RECEIVER).await,
            ];
            let (loss, relays) = (chance.f64() * 0.4, channels.each_ref().map(Channel::add_tnc));
            for (from, to) in [(0, 1), (1, 0)] {
                let mut chance = chance.fork();
                let copies = move || {
                    usize::from(chance.f64() >= loss) * (1 + usize::from(chance.f64() < 0.2))
                };
                relay(&relays[from], &relays[to], copies).await;
            }
            let settings =
                [(); 2].map(|()| options(VERSIONS[chance.usize(1..3)], chance.u8(1..64), 100));
            let (there, back) = (random_bytes(5000, seed), random_bytes(5000, !seed));
            let end = async |at: usize, ours, theirs| {
                let mut connection =
                    stations[at].connect(stations[1 - at].callsign(), &settings[at]).await?;
                swap(&mut connection, ours, theirs).await.map(|()| connection)
            };
            delivered +=
                usize::from(tokio::try_join!(end(0, &there, &back), end(1, &back, &there)).is_ok());
        });
    }
    assert!(delivered > 135, "only {delivered} of 150");
}

/// Repeats what `from` hears through `to`, as often as `copies` says.
async fn relay(from: &Tnc, to: &Tnc, mut copies: impl FnMut() -> usize + Send + 'static) {
    let (from, to) = (station(from, "RELAY").await, station(to, "RELAY").await);
    let mut frames = from.link().subscribe();
    tokio::spawn(async move {
        let _open = from;
        while let Some(frame) = frames.recv_kiss().await {
            for _ in 0..copies() {
                to.link().send_kiss(&frame).await.unwrap();
            }
        }
    });
}

#[test]
fn goodput_is_near_that_of_direwolfs_own_link_layer() {
    for (bitrate, loss, len, floor) in [
        (1200, 0.0, 12_000, 0.9),
        (1200, 0.1, 12_000, 0.85),
        (9600, 0.0, 50_000, 0.77),
        (9600, 0.1, 50_000, 0.63),
    ] {
        let run = |seed| {
            simulate(async {
                let settings = lossy(bitrate, loss, seed);
                let (capacity, two, began) =
                    (settings.capacity(), Two::new(settings).await, Instant::now());
                let (options, content) = (options(Version::V2_2, 32, 256), random_bytes(len, seed));
                let (mut a, mut b) = two.connect(&options, &options).await;
                tokio::select! {
                    read = swap(&mut b, &[], &content) => read.unwrap(),
                    written = swap(&mut a, &content, &[0]) => panic!("{written:?}"),
                }
                len as f64 / began.elapsed().as_secs_f64() / capacity
            })
        };
        let mut shares: Vec<_> = (1..=15).map(run).collect();
        shares.sort_by(f64::total_cmp);

        assert!(shares[7] > floor, "{bitrate} bit/s, {loss} lost: {shares:.2?}");
    }
}

#[test]
fn a_faster_channel_is_no_slower_when_frames_are_lost() {
    for version in [Version::V2_0, Version::V2_2] {
        let run = |bitrate, seed| {
            simulate(async {
                let two = Two::new(lossy(bitrate, 0.1, seed)).await;
                let (options, content) = (options(version, 32, 256), random_bytes(20_000, seed));
                let (mut a, mut b) = two.connect(&options, &options).await;
                let began = Instant::now();
                tokio::try_join!(swap(&mut a, &content, &[]), swap(&mut b, &[], &content)).unwrap();
                began.elapsed()
            })
        };
        let totals = [9600, 19_200, 38_400, 115_200]
            .map(|bitrate| (1..=20).map(|seed| run(bitrate, seed)).sum::<std::time::Duration>());
        assert!(totals.iter().rev().is_sorted(), "{version:?}: {totals:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_older_version_is_settled_on() {
    for (ours, theirs) in
        VERSIONS.into_iter().flat_map(|ours| VERSIONS.map(|theirs| (ours, theirs)))
    {
        let two = Two::new(Settings::default()).await;
        let (mut a, mut b) = two.connect(&options(ours, 4, 128), &options(theirs, 4, 128)).await;
        tokio::try_join!(swap(&mut a, &[1; 2000], b"73"), swap(&mut b, b"73", &[1; 2000])).unwrap();
        assert_eq!([a.version(), b.version()], [ours.min(theirs); 2]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_station_that_ignores_the_extended_call_gets_a_plain_one() {
    let two = Two::new(Settings::default()).await;
    two.channel.set_filter(|frame| frame[14] != 0x7f);
    assert_eq!(
        two.connect(&Options::default(), &Options::default()).await.0.version(),
        Version::V2_0
    );
}

#[tokio::test(start_paused = true)]
async fn a_call_may_go_unanswered_be_refused_or_be_one_too_many() {
    let (two, options, began) =
        (Two::new(Settings::default()).await, Options::default(), Instant::now());
    let dial = async || two.caller.connect(call(RECEIVER), &options).await.unwrap_err();
    assert_eq!((dial().await, two.channel.totals().frames), (ConnectionError::RetriesExceeded, 11));
    assert!(began.elapsed() < seconds(100));

    let mut listener = two.called.listen(Options::default());
    tokio::spawn(async move { while listener.next().await.is_some() {} });
    assert_eq!(dial().await, ConnectionError::Busy);

    let _connected = two.connect(&options, &options).await;
    assert_eq!(dial().await, ConnectionError::AlreadyConnected);
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_vanishes_is_noticed_whether_or_not_there_is_data() {
    let two = Two::new(Settings::default()).await;
    let (mut a, mut b) = two.connect(&Options::default(), &Options::default()).await;
    sleep(seconds(3600)).await;
    tokio::try_join!(swap(&mut a, b"still here", b""), swap(&mut b, b"", b"still here")).unwrap();
    two.channel.set_filter(|_| false);
    assert_eq!(swap(&mut a, b"hello?", b"").await.unwrap_err().kind(), ErrorKind::TimedOut);
    assert_eq!(b.read(&mut [0]).await.unwrap_err().kind(), ErrorKind::TimedOut);
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_restarts_resets_the_link_whoever_speaks_first() {
    for calls_again in [false, true] {
        let (two, options) = (Two::new(Settings::default()).await, Options::default());
        let (mut a, mut b) = two.connect(&options, &options).await;
        tokio::try_join!(swap(&mut a, b"one", b"two"), swap(&mut b, b"two", b"one")).unwrap();
        two.channel.set_filter(|_| false);
        two.caller.link().close().await;
        sleep(seconds(10)).await;
        two.channel.set_filter(|_| true);

        let two = Two { caller: station(&two.tncs[0], SENDER).await, ..two };
        if calls_again {
            let (mut a, mut b) = two.connect(&options, &options).await;
            tokio::try_join!(swap(&mut a, b"anew", b""), swap(&mut b, b"", b"anew")).unwrap();
        } else {
            let mut listener = two.caller.listen(options);
            tokio::spawn(async move { listener.next().await.map(drop) });
        }
        assert_eq!(
            swap(&mut b, b"three", b"").await.unwrap_err().kind(),
            ErrorKind::ConnectionReset
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_reader_holds_the_sender_back_and_loses_nothing() {
    for version in [Version::V2_0, Version::V2_2] {
        let (two, options, content) = (
            Two::new(lossy(9600, 0.1, 1)).await,
            options(version, 32, 256),
            random_bytes(150_000, 1),
        );
        let (mut a, mut b) = two.connect(&options, &options).await;
        let read = async {
            sleep(seconds(1800)).await;
            assert!(two.channel.totals().bytes < 100_000);
            swap(&mut b, &[], &content).await
        };
        tokio::try_join!(swap(&mut a, &content, &[]), read).unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_is_asked_while_a_long_burst_is_still_in_the_tnc() {
    let (two, options) = (Two::new(Settings::default()).await, options(Version::V2_0, 7, 256));
    let (mut a, _b) = two.connect(&options, &options).await;
    swap(&mut a, &[1; 21 * 256], &[]).await.unwrap();
    // The first burst is short enough for 300 bit/s, so there are four, each with one answer.
    assert_eq!(two.channel.totals().frames, 2 + 21 + 4);
}

#[tokio::test(start_paused = true)]
async fn a_way_that_takes_only_short_frames_ends_the_link() {
    let two = Two::new(with(|settings: &mut Settings| settings.paclen = 64)).await;
    let (mut a, _b) = two.connect(&Options::default(), &Options::default()).await;
    assert_eq!(swap(&mut a, &[1; 500], &[]).await.unwrap_err().kind(), ErrorKind::TimedOut);
}

#[tokio::test(start_paused = true)]
async fn digipeaters_carry_a_connection() {
    let two = Two::new(lossy(1200, 0.05, 1)).await;
    for name in ["RELAY1", "RELAY2"] {
        let link = station(&two.channel.add_tnc(), name).await.link().clone();
        let (mut frames, ours) =
            (link.subscribe(), name.bytes().map(|byte| byte << 1).collect::<Vec<_>>());
        tokio::spawn(async move {
            while let Some(frame) = frames.recv_kiss().await {
                let mut bytes = frame.payload().to_vec();
                if let Some(at) = [14, 21]
                    .into_iter()
                    .find(|at| bytes[at + 6] < 0x80)
                    .filter(|&at| bytes[at..].starts_with(&ours))
                {
                    bytes[at + 6] |= 0x80;
                    link.send_kiss(&kissferry::KissFrame::data(0, bytes)).await.unwrap();
                }
            }
        });
    }
    let options = with(|options: &mut Options| options.via = "RELAY1,RELAY2".parse().unwrap());
    let (mut a, mut b) = two.connect(&options, &Options::default()).await;
    tokio::try_join!(swap(&mut a, &[1; 3000], &[2; 1000]), swap(&mut b, &[2; 1000], &[1; 3000]))
        .unwrap();
}

#[tokio::test(start_paused = true)]
async fn closing_the_link_under_a_reader_is_an_error_and_no_end_of_file() {
    let two = Two::new(Settings::default()).await;
    let (mut ours, mut theirs) = two.connect(&Options::default(), &Options::default()).await;
    let (read, ()) = tokio::join!(ours.read_u8(), two.caller.link().close());
    assert_eq!(read.unwrap_err().kind(), ErrorKind::ConnectionAborted);
    assert_eq!(theirs.read(&mut [0]).await.unwrap(), 0, "the other station is told");
}
