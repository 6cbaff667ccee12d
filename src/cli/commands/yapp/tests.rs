//! Whole contacts on the simulated channel and clock, with a BBS that is played by hand.

use super::*;
use crate::sim::{Channel, Settings};
use clap::{Command, FromArgMatches};
use tokio::{io::AsyncReadExt, time::sleep};

const HOUR: Duration = Duration::from_secs(3600);
const PATIENCE: Duration = Duration::from_secs(8);

async fn link(channel: &Channel) -> Link {
    Link::connect(channel.add_tnc().endpoint()).await.unwrap()
}

/// Runs `kissferry yapp` with `arguments`. An upload has 5000 bytes.
async fn contact(link: &Link, arguments: &str) -> Result<()> {
    let directory = tempfile::tempdir().unwrap();
    let line = format!("yapp --my-callsign N0CALL --bbs W1AW {arguments}");
    let matches = Flags::augment_args(Command::new("yapp")).get_matches_from(line.split(' '));
    let mut flags = Flags::from_arg_matches(&matches).unwrap();
    flags.save_directory = directory.path().into();
    let upload = flags.upload.as_ref().map(|name| {
        std::fs::write(directory.path().join(name), [b'x'; 5000]).unwrap();
        Upload::of(&directory.path().join(name)).unwrap()
    });
    flags.contact(link, upload).await
}

/// One step of a BBS: it reads up to the first text, and then says the second.
type Cue = (&'static [u8], &'static [u8]);

async fn play(link: &Link, cues: &[Cue]) -> Connection {
    let mut listener = Station::new(link.clone(), "W1AW".parse().unwrap()).listen(<_>::default());
    let mut connection = listener.next().await.unwrap().accept().unwrap();
    for (awaited, answer) in cues {
        let mut heard = Vec::new();
        while !heard.ends_with(awaited) {
            heard.push(connection.read_u8().await.unwrap());
        }
        connection.write_all(answer).await.unwrap();
        connection.flush().await.unwrap();
    }
    connection
}

const UPLOAD: [Cue; 5] = [
    (b"", b">"),
    (b"\x05\x01", b"\x06\x01"),
    (b"5000\0", b"\x06\x02"),
    (b"x\x03\x01", b"\x06\x03"),
    (b"\x04\x01", b"\x06\x04"),
];

#[tokio::test(start_paused = true)]
async fn patience_bounds_every_wait_for_a_station_that_vanishes() {
    let download: [Cue; 3] =
        [(b"", b">"), (b"YAPP a\r", b"\x05\x01"), (b"\x06\x01", b"\x01\x04a\x005\0")];
    let uploads = (1..=UPLOAD.len()).map(|steps| ("--upload a", &UPLOAD[..steps]));
    let downloads = (1..=download.len()).map(|steps| ("--download a", &download[..steps]));
    let scripted = [("--say hi --wait-for ok --upload a", &UPLOAD[..1])];
    for (arguments, cues) in uploads.chain(downloads).chain(scripted) {
        let channel = Channel::new(Settings { bitrate: 9600, ..Settings::default() });
        let [here, there] = [link(&channel).await, link(&channel).await];
        let vanish = async {
            let connection = play(&there, cues).await;
            channel.set_filter(|_| false);
            (connection, now())
        };
        let line = format!("--patience 8 --maxframe 2 {arguments}");
        let ((_connection, vanished_at), outcome) = tokio::join!(vanish, contact(&here, &line));
        let waited = now() - vanished_at;
        // The air time of what we still send comes on top, at the slowest speed that the channel may have.
        assert!(waited < PATIENCE * 3, "{arguments}, {cues:?}: {waited:?}");
        assert_eq!(outcome.is_ok(), cues.len() >= 4, "{arguments}, {cues:?}: {outcome:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn patience_bounds_a_call() {
    let (here, began) = (link(&Channel::new(Settings::default())).await, now());
    let error = contact(&here, "--patience 8 --upload a").await.unwrap_err();
    assert!((PATIENCE..PATIENCE * 3 / 2).contains(&(now() - began)), "{:?}", now() - began);
    assert!(format!("{error:#}").starts_with("cannot connect to W1AW: no answer for "));
}

#[tokio::test(start_paused = true)]
async fn our_own_air_time_uses_up_no_patience() {
    let channel = Channel::new(Settings { bitrate: 300, ..Settings::default() });
    let [here, there] = [link(&channel).await, link(&channel).await];
    let bbs = async {
        let _connection = play(&there, &UPLOAD).await;
        sleep(HOUR).await;
    };
    tokio::select! {
        biased;
        () = bbs => panic!("the upload has not ended"),
        outcome = contact(&here, "--patience 8 --upload a") => outcome.unwrap(),
    }
}
