//! Our stations against a classic one: its captured words, and the inputs that it gets wrong.

use crate::air::*;
use kissferry::{Outgoing, Role, SendOptions, Transfer, TransferError, sim::Settings};
use tokio::time::{Instant, sleep};

const TEXT: &str = "hello packet radio\n";
const HEADER: &str = "Ab:00010001/0001:2|5|f.txt|19|19|1d5663c09c5879ce62d04ae5f6aaedf4|Ab|0|0|2";
const DATA: &str = "Ab:00020002:hello packet radio\n";
/// The same text in four packets.
const LONG_HEADER: &str =
    "Ab:00010001/0004:10|5|f.txt|19|19|1d5663c09c5879ce62d04ae5f6aaedf4|Ab|0|0|5";

async fn classic_sender() -> (Pair, Puppet) {
    let pair = Pair::new(Settings::default()).await;
    let puppet = Puppet::new(&pair.channel, "K1ABC", RECEIVER).await;
    (pair, puppet)
}

async fn classic_receiver(
    name: &str,
    content: &[u8],
    mut options: SendOptions,
) -> (Transfer, Puppet) {
    // Quick enough for the captures' two-second timeout.
    let pair = Pair::new(with(|s: &mut Settings| (s.bitrate, s.persistence) = (9600, 255))).await;
    let puppet = Puppet::new(&pair.channel, "K1ABC", SENDER).await;
    (options.file_id, options.timeout, options.compress) = ("Ab".parse().ok(), seconds(2), false);
    (pair.sender.send(call("K1ABC"), Outgoing::bytes(name, content), &options), puppet)
}

#[tokio::test(start_paused = true)]
async fn the_captured_exchanges_are_received() {
    let packed = [
        "Ab:00010001/0001:2|5|f.txt|19|31|1d5663c09c5879ce62d04ae5f6aaedf4|Ab|1|1|2",
        "Ab:00020002:eNrKSM3JyVcoSEzOTi1RKEpMycznAgQAAP//SA4G5g==",
    ];
    for [header, data] in [[HEADER, DATA], packed] {
        let (pair, mut peer) = classic_sender().await;
        assert_eq!(peer.ask(header).await, "Ab:ACK:0001");
        assert_eq!(peer.ask(data).await, "Ab:ACK:0001-0002");
        assert_eq!(pair.files(), only("f.txt", TEXT.as_bytes()));
        peer.say("Ab:ACK:FIN-ACK").await;
        assert_eq!(peer.frame_within(seconds(600)).await, None);
    }
}

#[tokio::test(start_paused = true)]
async fn the_captured_exchange_is_sent() {
    let (mut transfer, mut peer) = classic_receiver("f.txt", TEXT.as_bytes(), classic()).await;
    assert_eq!(peer.hear().await, HEADER);
    assert_eq!(peer.ask("Ab:ACK:0001").await, DATA);
    assert_eq!(peer.ask("Ab:ACK:0001-0002").await, "Ab:ACK:FIN-ACK");
    transfer.finished().await.unwrap();
    assert_eq!(peer.ask("Ab:ACK:0001-0002").await, "Ab:ACK:FIN-ACK", "a lost farewell is repeated");
}

#[tokio::test(start_paused = true)]
async fn all_four_settings_of_the_c_bits_are_accepted() {
    for role in [Role::Command, Role::Response, Role::BothClear, Role::BothSet] {
        let (_pair, mut peer) = classic_sender().await;
        peer.envelope.role = role;
        assert_eq!(peer.ask(HEADER).await, "Ab:ACK:0001");
    }
}

#[tokio::test(start_paused = true)]
async fn a_burst_with_a_gap_is_acknowledged_at_once_and_later_packets_are_kept() {
    for burst in [
        ["00020005:hello", "00040005:et ra", "00050005:dio\n"],
        ["00020005:hello", "00030005: pack", "00040005:et ra"],
    ] {
        let (pair, mut peer) = classic_sender().await;
        peer.ask(LONG_HEADER).await;
        let began = Instant::now();
        for packet in burst {
            peer.say(format!("Ab:{packet}")).await;
        }
        let (ack, missing) = match burst[2] {
            "00050005:dio\n" => ("Ab:ACK:0001-0002", "Ab:00030003: pack"),
            _ => ("Ab:ACK:0001-0004", "Ab:00050005:dio\n"),
        };
        assert_eq!(peer.hear().await, ack);
        assert!(began.elapsed() < seconds(5), "the timeout is 10 s");
        assert_eq!(peer.ask(missing).await, "Ab:ACK:0001-0005");
        assert_eq!(pair.files(), only("f.txt", TEXT.as_bytes()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_wrong_checksum_or_size_is_neither_saved_nor_acknowledged() {
    for (data, reason) in [
        ("Ab:00020002:hello packet radi0\n", "the MD5 checksum does not match"),
        ("Ab:00020002:hello", "the file is smaller than its header declares"),
        ("Ab:00020002:hello packet radio\n\n", "there is more data than the header declares"),
    ] {
        let (pair, mut peer) = classic_sender().await;
        peer.ask(HEADER).await;
        assert_eq!(peer.ask(data).await, format!("Ab:RSP:0:{reason}"));
        assert_eq!(peer.frame_within(seconds(600)).await, None);
        assert_eq!(std::fs::read_dir(&pair.inbox).unwrap().count(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_name_cannot_leave_the_directory() {
    let (pair, mut peer) = classic_sender().await;
    peer.ask(HEADER.replace("f.txt", "../out.txt")).await;
    peer.ask(DATA).await;
    assert_eq!(pair.files(), only("out.txt", TEXT.as_bytes()));
}

#[tokio::test(start_paused = true)]
async fn an_empty_file_without_packets_is_saved() {
    let (pair, mut peer) = classic_sender().await;
    let header = "Ab:00010001/0000:2|5|empty|0|0|d41d8cd98f00b204e9800998ecf8427e|Ab|0|0|1";
    assert_eq!(peer.ask(header).await, "Ab:ACK:0001");
    assert_eq!(pair.files(), only("empty", b""));
}

#[tokio::test(start_paused = true)]
async fn an_empty_file_is_sent_as_an_empty_zlib_stream() {
    let (_transfer, mut peer) = classic_receiver("empty", b"", classic()).await;
    assert_eq!(
        peer.hear().await,
        "Ab:00010001/0001:2|5|empty|0|8|d41d8cd98f00b204e9800998ecf8427e|Ab|0|1|2"
    );
}

#[tokio::test(start_paused = true)]
async fn data_that_looks_like_an_acknowledgement_is_cut_so_that_it_does_not() {
    let (_transfer, mut peer) = classic_receiver("stock", b"RACK: 12 units", classic()).await;
    peer.hear().await;
    assert_eq!(peer.ask("Ab:ACK:0001").await, "Ab:00020003:RACK");
    assert_eq!(peer.hear().await, "Ab:00030003:: 12 units");
}

#[tokio::test(start_paused = true)]
async fn two_stations_using_one_id_are_kept_apart() {
    let (pair, mut one) = classic_sender().await;
    let mut other = Puppet::new(&pair.channel, "K2DEF", RECEIVER).await;
    one.ask(HEADER).await;
    other.ask("Ab:00010001/0001:2|5|a.txt|1|1|0cc175b9c0f1b6a831c399e269772661|Ab|0|0|2").await;
    one.say(DATA).await;
    sleep(seconds(5)).await;
    other.say("Ab:00020002:a").await;
    sleep(seconds(5)).await;
    assert_eq!(
        Vec::from_iter(pair.files()),
        [("a.txt".into(), "a".into()), ("f.txt".into(), TEXT.into())]
    );
}

#[tokio::test(start_paused = true)]
async fn only_the_receiver_can_acknowledge_and_only_what_was_sent() {
    let (mut transfer, mut peer) =
        classic_receiver("long", &random_bytes(227 * 20, 1), classic()).await;
    peer.hear().await;
    peer.ask("Ab:ACK:0001").await;
    peer.say("Ab:ACK:0001-0015").await;
    peer.envelope.source = call("K2DEF");
    peer.say("Ab:ACK:0001-0005").await;
    assert!(matches!(transfer.finished().await, Err(TransferError::Silence(_))));
    assert_eq!(transfer.progress().borrow().done, 0);
}

#[tokio::test(start_paused = true)]
async fn a_header_alone_earns_few_answers() {
    let (_pair, mut peer) = classic_sender().await;
    peer.say(HEADER.replace(":2|5|", ":1|999999|")).await;
    let mut answers = 0;
    while peer.frame_within(seconds(7200)).await.is_some() {
        answers += 1;
    }
    assert_eq!(answers, 6);
}

#[tokio::test(start_paused = true)]
async fn a_send_is_repeated_under_its_id_after_the_farewell_was_lost() {
    let (pair, content, mut options) =
        (Pair::new(Settings::default()).await, random_bytes(3000, 1), classic());
    options.file_id = "Ab".parse().ok();
    pair.record(|frame| !frame.info.ends_with(b"FIN-ACK"));
    for _ in 0..2 {
        pair.deliver(&content, &options).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_receiver_that_still_awaits_an_earlier_farewell_gets_it_and_the_header_again() {
    let (_transfer, mut peer) = classic_receiver("f", &random_bytes(1300, 1), classic()).await;
    let header = peer.hear().await;
    assert!(header.ends_with("|7"), "{header}");
    peer.say("Ab:ACK:0001").await;
    while !peer.hear().await.starts_with("Ab:00050005") {}
    assert_eq!(peer.ask("Ab:ACK:0001-0007").await, "Ab:ACK:FIN-ACK");
    assert_eq!([peer.hear().await, peer.hear().await], ["Ab:ACK:FIN-ACK", &header]);
}
