//! Connected mode against Direwolf's link layer, through two real modems.

use crate::{agw::Agw, modems::Modems, support::*};
use futures::future::join_all;
use kissferry::{
    Endpoint, Link, Station,
    connected::{Options, Version},
};
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const LEN: usize = 20_000;

async fn converse(modems: &Modems, version: Version, we_call: bool) {
    let mut direwolf = Agw::register(modems[1].agw_port, RECEIVER, SENDER).await;
    let link = Link::connect(Endpoint::tcp("127.0.0.1", modems[0].kiss_port)).await.unwrap();
    let (station, mut options) = (Station::new(link, SENDER.parse().unwrap()), Options::default());
    (options.version, options.window, options.paclen) = (version, 32, 256);
    let mut connection = if we_call {
        station.connect(RECEIVER.parse().unwrap(), &options).await.unwrap()
    } else {
        let mut listener = station.listen(options);
        direwolf.send(b'C', &[]).await;
        listener.next().await.unwrap().accept().unwrap()
    };
    direwolf.expect(b'C').await;

    let (there, back, mut heard) = (random_bytes(LEN, 1), random_bytes(LEN, 2), vec![0; LEN]);
    connection.write_all(&there).await.unwrap();
    assert!(direwolf.read(LEN).await == there);
    direwolf.write(&back).await;
    connection.read_exact(&mut heard).await.unwrap();
    assert!(heard == back);
    assert_eq!(connection.version(), version);

    // Direwolf 1.6 would not repeat a DISC of its own for hours: its T1 has run away while it received.
    connection.shutdown().await.unwrap();
    direwolf.expect(b'd').await;
}

/// All four at once, since each takes minutes of real time.
#[tokio::test]
#[ignore = "needs Direwolf"]
async fn either_end_calls_in_either_version_and_data_crosses_both_ways_despite_loss() {
    let cases = [Version::V2_0, Version::V2_2]
        .into_iter()
        .flat_map(|version| [(version, true), (version, false)]);
    let cases: Vec<_> =
        cases.map(|(version, we_call)| (Modems::start(9600, 0.1), version, we_call)).collect();
    join_all(cases.iter().map(async |(modems, version, we_call)| {
        let finished =
            tokio::time::timeout(Duration::from_secs(420), converse(modems, *version, *we_call))
                .await;
        let log = modems[1].log();
        let frames: Vec<_> =
            log.lines().filter_map(|line| line.split_once(":(")?.1.split(", pid").next()).collect();
        assert!(finished.is_ok(), "{version:?}, we call: {we_call}\n{}", frames.join("\n"));
    }))
    .await;
}
