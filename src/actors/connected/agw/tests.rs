//! Clients of two AGW ports on the simulated channel.

use super::{client, registry::Registry};
use crate::{
    Link,
    codec::agw::{AgwCodec, Message},
    connected::Options,
    sim::{Channel, Settings},
};
use futures::{SinkExt, StreamExt, future::join_all};
use std::{io, iter, sync::Arc, time::Duration};
use tokio::{
    io::DuplexStream,
    task::JoinHandle,
    time::{sleep, timeout},
};
use tokio_util::codec::Framed;

const MINUTE: Duration = Duration::from_secs(60);

async fn port(channel: &Channel) -> Arc<Registry> {
    let link = Link::connect(channel.add_tnc().endpoint()).await.unwrap();
    Registry::new(&link, Options { paclen: 256, ..Options::default() })
}

struct Program {
    wire: Framed<DuplexStream, AgwCodec>,
    served: JoinHandle<io::Result<()>>,
    ends: [&'static str; 2],
}

impl Program {
    fn new(port: &Arc<Registry>, ends: [&'static str; 2]) -> Self {
        let (ours, theirs) = tokio::io::duplex(4096);
        Self {
            wire: Framed::new(ours, AgwCodec),
            served: tokio::spawn(client::serve(Arc::clone(port), theirs)),
            ends,
        }
    }

    async fn registered(port: &Arc<Registry>, ends: [&'static str; 2]) -> Self {
        let mut program = Self::new(port, ends);
        assert_eq!(program.ask(b'X').await, [1]);
        program
    }

    async fn send(&mut self, kind: u8, data: &[u8]) {
        let [from, to] = self.ends.map(|callsign| callsign.parse().unwrap());
        self.wire.send(Message::new(kind, from, to, data.to_vec())).await.unwrap();
    }

    async fn expect(&mut self, kind: u8) -> Vec<u8> {
        let message = timeout(MINUTE * 10, self.wire.next()).await.unwrap().unwrap().unwrap();
        assert_eq!(char::from(message.kind), char::from(kind), "{message:?}");
        message.data.into()
    }

    async fn ask(&mut self, kind: u8) -> Vec<u8> {
        self.send(kind, b"").await;
        self.expect(kind).await
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_carries_data_through_loss_and_counts_what_is_outstanding() {
    for seed in 0..10 {
        let channel = Channel::new(Settings { loss: 0.15, seed, ..Settings::default() });
        let mut caller = Program::registered(&port(&channel).await, ["N0CALL", "W1AW"]).await;
        let mut called = Program::registered(&port(&channel).await, ["W1AW", "N0CALL"]).await;
        assert_eq!(caller.ask(b'C').await, b"*** CONNECTED With Station W1AW\r\0");
        assert_eq!(called.expect(b'C').await, b"*** CONNECTED To Station N0CALL\r\0");
        let (data, mut heard): (Vec<u8>, _) = ((0..=255).cycle().take(3000).collect(), Vec::new());
        caller.send(b'D', &data[..10]).await;
        caller.send(b'D', &data[10..]).await;
        assert_eq!(caller.ask(b'Y').await, [13, 0, 0, 0]);
        caller.send(b'd', b"").await;
        while heard.len() < data.len() {
            heard.extend(called.expect(b'D').await);
        }
        assert!(heard == data);
        assert_eq!(called.expect(b'd').await, b"*** DISCONNECTED From Station N0CALL\r\0");
        assert_eq!(caller.expect(b'd').await, b"*** DISCONNECTED From Station W1AW\r\0");
        assert_eq!(caller.ask(b'Y').await, [0; 4]);
    }
}

#[tokio::test(start_paused = true)]
async fn many_connections_keep_to_one_keyup_limit_though_one_of_their_stations_goes() {
    // One connection's window all but fills it.
    const LIMIT: Duration = Duration::from_secs(10);
    const PEERS: [&str; 6] = ["W1AW-1", "W1AW-2", "W1AW-3", "W1AW-4", "W1AW-5", "W1AW-6"];
    for seed in 0..10 {
        let channel = Channel::new(Settings { loss: 0.1, seed, ..Settings::default() });
        let (near, fading) = (channel.add_tnc(), channel.add_tnc());
        let link = Link::connect(near.endpoint().max_keyup(LIMIT)).await.unwrap();
        let options = Options { paclen: 256, ..Options::default() };
        let (here, there) = (Registry::new(&link, options), port(&channel).await);
        let gone =
            Registry::new(&Link::connect(fading.endpoint()).await.unwrap(), Options::default());
        let mut pairs = Vec::new();
        for (peer, port) in PEERS.into_iter().zip(iter::once(&gone).chain(iter::repeat(&there))) {
            let mut called = Program::registered(port, [peer, "N0CALL"]).await;
            let mut caller = Program::new(&here, ["N0CALL", peer]);
            caller.ask(b'C').await;
            called.expect(b'C').await;
            pairs.push((caller, called));
        }
        fading.set_powered(false);
        for (caller, _) in &mut pairs {
            caller.send(b'D', &[0; 3000]).await;
        }
        let receptions = pairs[1..].iter_mut().map(async |(_, called)| {
            let mut heard = 0;
            while heard < 3000 {
                heard += called.expect(b'D').await.len();
            }
        });
        timeout(MINUTE * 7, join_all(receptions)).await.unwrap();
        let longest = near.totals().longest_keyup;
        assert!(longest <= LIMIT, "seed {seed}: {longest:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn calls_go_to_the_latest_client_that_still_holds_the_callsign() {
    let channel = Channel::new(Settings::default());
    let (mut caller, there) =
        (Program::new(&port(&channel).await, ["N0CALL", "W1AW"]), port(&channel).await);
    let mut first = Program::registered(&there, ["W1AW", "N0CALL"]).await;
    let mut second = Program::registered(&there, ["W1AW", "N0CALL"]).await;
    caller.ask(b'C').await;
    second.expect(b'C').await;
    for _ in 0..10 {
        second.send(b'D', &[0; 50_000]).await;
    }
    drop(second);
    sleep(MINUTE).await;
    assert!(channel.totals().bytes < 2000, "nothing is sent for a client that has gone");
    while caller.wire.next().await.unwrap().unwrap().kind != b'd' {}
    caller.ask(b'C').await;
    first.expect(b'C').await;
    first.send(b'x', b"").await;
    first.ask(b'd').await;
    caller.expect(b'd').await;
    sleep(MINUTE * 2).await;
    caller.send(b'C', b"").await;
    assert_eq!(caller.expect(b'd').await, b"*** DISCONNECTED RETRYOUT With W1AW\r\0");
}

#[tokio::test(start_paused = true)]
async fn unproto_and_raw_frames_are_sent_and_monitored() {
    let channel = Channel::new(Settings::default());
    let [mut sender, mut watcher] = [port(&channel).await, port(&channel).await]
        .map(|port| Program::new(&port, ["N0CALL", "CQ"]));
    watcher.send(b'k', b"").await;
    sender.send(b'm', b"").await;
    sender.send(b'V', b"\x01RELAY\0junkhi").await;
    assert!(
        sender
            .expect(b'T')
            .await
            .starts_with(b" 1:Fm N0CALL To CQ Via RELAY <UI pid=F0 Len=2 P=0 >[")
    );
    let raw = watcher.expect(b'K').await;
    assert_eq!(
        raw,
        crate::codec::unhex("00 86a240404040e0 9c608682989860 a48a9882b24061 03f0 6869")
    );
    watcher.send(b'K', &raw).await;
    assert!(sender.expect(b'U').await.ends_with(b"]\rhi\r\0"));
}

#[tokio::test(start_paused = true)]
async fn questions_are_answered_and_what_cannot_be_done_is_refused() {
    let mut program =
        Program::new(&port(&Channel::new(Settings::default())).await, ["N0CALL", "W1AW"]);
    assert_eq!(program.ask(b'R').await, [0xd5, 7, 0, 0, 127, 0, 0, 0]);
    assert_eq!(program.ask(b'G').await, b"1;Port1 kissferry;\0");
    assert_eq!(program.ask(b'g').await, [0, 255, 0, 0, 0, 0, 4, 0, 0, 0, 0, 0]);
    assert_eq!(program.ask(b'd').await, b"*** DISCONNECTED From Station W1AW\r\0");
    program.send(b'v', b"\x02RELAY").await;
    assert_eq!(program.expect(b'd').await, b"*** DISCONNECTED From Station W1AW\r\0");
    program.wire.send(Message { kind: b'X', port: 1, ..Message::default() }).await.unwrap();
    assert_eq!(program.expect(b'X').await, [0]);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_does_not_read_is_dropped() {
    let mut program =
        Program::new(&port(&Channel::new(Settings::default())).await, ["N0CALL", "W1AW"]);
    for _ in 0..100 {
        program.send(b'G', b"").await;
    }
    assert_eq!(program.served.await.unwrap().unwrap_err().kind(), io::ErrorKind::TimedOut);
}
