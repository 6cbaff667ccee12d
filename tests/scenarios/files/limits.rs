//! The limits in `docs/limits.md` that bound what strangers can make a station hold or transmit.

use crate::{air::*, files::server::Site};
use kissferry::{
    Client, Frame, Outgoing, Protocol, SendOptions, TransferError,
    connected::Options,
    sim::{Channel, Settings},
};
use std::fs;
use tokio::time::{Instant, sleep};

/// Two hours outlast any session.
const EVER: u64 = 7200;

fn header(id: &str, timeout: u32, retries: u32) -> String {
    format!("{id}:00010001/0064:{timeout}|{retries}|f|9999|9999|{:032}|{id}|0|0|101", 0)
}

/// For 300 bytes, with nonce `1234` and the longest silence.
fn offer(id: &str) -> Vec<u8> {
    [b"\xe0", id.as_bytes(), b"\x01\x00\xff\xac\x02", &[0; 16], b"\x12\x34\x00f", id.as_bytes()]
        .concat()
}

async fn answers(stranger: &mut Puppet) -> Vec<Frame> {
    let mut frames = Vec::new();
    while let Some(frame) = stranger.frame_within(seconds(EVER)).await {
        frames.push(frame);
    }
    frames
}

#[tokio::test(start_paused = true)]
async fn an_offer_or_a_poll_earns_two_short_frames_and_a_flood_of_polls_no_more() {
    let pair = Pair::new(Settings::default()).await;
    let mut stranger = Puppet::new(&pair.channel, "K1ABC", RECEIVER).await;
    stranger.say(b"\xe1Ab\x01").await;
    assert_eq!(answers(&mut stranger).await, []);
    stranger.say(offer("Ab")).await;
    sleep(seconds(60)).await;
    for _ in 0..8 {
        stranger.say(b"\xe1Ab\x01").await;
    }
    let frames = answers(&mut stranger).await;
    assert_eq!(frames.len(), 4);
    assert!(frames.iter().all(|frame| frame.info.len() <= 17));
}

#[tokio::test(start_paused = true)]
async fn a_header_and_one_packet_cannot_earn_an_hour_of_acknowledgements() {
    let pair = Pair::new(Settings::default()).await;
    let mut stranger = Puppet::new(&pair.channel, "K1ABC", RECEIVER).await;
    stranger.ask(header("Ab", 1, 20)).await;
    stranger.say("Ab:00020002:x").await;
    let count = answers(&mut stranger).await.len();
    assert!((17..=24).contains(&count), "{count}");
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_headers_holds_the_places_for_ten_minutes_at_most() {
    for fast in [false, true] {
        let pair = Pair::new(lossy(9600, 0.0, 1)).await;
        let mut stranger = Puppet::new(&pair.channel, "K1ABC", RECEIVER).await;
        let mut answered = 0;
        // In batches that no TNC overflows with.
        for batch in 0..5 {
            for id in (0..14).map(|number| format!("{:02}", batch * 14 + number)) {
                stranger.say(if fast { offer(&id) } else { header(&id, 120, 20).into() }).await;
            }
            while stranger.frame_within(seconds(8)).await.is_some() {
                answered += 1;
            }
        }
        assert_eq!(answered, if fast { 2 * 64 } else { 64 });
        sleep(seconds(600)).await;
        pair.deliver(b"news", &SendOptions::default()).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_stalled_upload_makes_way_after_ten_minutes_and_a_slow_one_does_not() {
    let site = Site::new(Settings::default(), |options| options.max_concurrency = 1).await;
    let mut stranger = site.puppet("K1ABC").await;
    let client = site.client(SENDER, SendOptions::default()).await;
    stranger.ask("Ab:CMD:PUT f").await;
    assert_eq!(stranger.ask(header("Ab", 120, 20)).await, "Ab:ACK:0001");
    let began = Instant::now();
    tokio::join!(async { client.list().await.unwrap() }, async {
        for seq in 2..6 {
            sleep(seconds(300)).await;
            stranger.say(format!("Ab:{seq:04X}{seq:04X}:x")).await;
        }
    });
    let waited = began.elapsed().as_secs();
    assert!((1800..2700).contains(&waited), "{waited} s");
}

#[tokio::test(start_paused = true)]
async fn a_command_earns_one_response_and_a_get_no_data() {
    let site = Site::new(Settings::default(), |_| {}).await;
    fs::write(site.files.join("big"), random_bytes(100_000, 1)).unwrap();
    let mut stranger = site.puppet("K1ABC").await;
    for command in ["Ab:CMD:HELP", "Bb:CMD:GET nothing", "Cb:CMD:PUT f"] {
        stranger.say(command).await;
        assert_eq!(answers(&mut stranger).await.len(), 1, "{command}");
    }
    stranger.say("Db:CMD:GET big").await;
    let frames = answers(&mut stranger).await;
    assert!((2..=12).contains(&frames.len()), "{}", frames.len());
    // A header, the offer that takes turns with it, or a piece of either.
    let is_opening = |frame: &Frame| {
        frame.info.starts_with(b"Db:00010001/")
            || frame.info.starts_with(b"\xe8Db")
            || frame.info[0] == 0xbe
    };
    assert!(frames[1..].iter().all(is_opening));
}

#[tokio::test(start_paused = true)]
async fn answers_that_admit_to_nothing_do_not_keep_a_sender_going() {
    for fast in [false, true] {
        let pair = Pair::new(Settings::default()).await;
        let mut stranger = Puppet::new(&pair.channel, "K1ABC", SENDER).await;
        let options = with(|options: &mut SendOptions| {
            options.file_id = "Ab".parse().ok();
            options.protocol = if fast { Protocol::Fast } else { Protocol::Classic };
        });
        let file = Outgoing::bytes("f", random_bytes(10_000, 1));
        let mut transfer = pair.sender.send(call("K1ABC"), file, &options);
        // In an offer the nonce follows six bytes, the size and the MD5.
        let opening = stranger.frame_within(seconds(60)).await.unwrap().info;
        let mut heard = Vec::new();
        for turn in 0..40 {
            let status = [0xf0 | (turn % 4), opening[24], opening[25]];
            stranger.say(if fast { &status[..] } else { b"Ab:ACK:0001" }).await;
            let mut wait = seconds(20);
            while let Some(frame) = stranger.frame_within(wait).await {
                heard.push(frame.info);
                wait = seconds(3);
            }
        }
        assert!(
            heard.len() > 32
                && heard.last().unwrap().starts_with(b"Ab:RSP:0:next to none of the data arrives"),
            "fast: {fast}"
        );
        assert!(matches!(transfer.finished().await, Err(TransferError::Unsuitable(_))));
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_vanishes_earns_a_refusal_or_one_round_of_polls() {
    for (accept, expected) in [(false, 1), (true, 13)] {
        let channel = Channel::new(Settings::default());
        let mut listener = station(&channel.add_tnc(), RECEIVER).await.listen(Options::default());
        let caller = channel.add_tnc();
        let stranger = station(&caller, "K1ABC").await;
        let options = Options::default();
        let call = tokio::select! {
            _ = stranger.connect(call(RECEIVER), &options) => unreachable!("no one has answered"),
            call = listener.next() => call.unwrap(),
        };
        caller.set_powered(false);
        let before = channel.totals().frames;
        let _connection = accept.then(|| call.accept().unwrap());
        sleep(seconds(EVER)).await;
        assert_eq!(channel.totals().frames - before, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn listings_are_limited_at_both_ends() {
    let site = Site::new(Settings::default(), |_| {}).await;
    let client = site.client(SENDER, SendOptions::default()).await;
    for number in 0..50_000 {
        fs::File::create(site.files.join(number.to_string())).unwrap();
    }
    let error = client.list().await.unwrap_err();
    assert_eq!(error.to_string(), "the other station says: LIST CANNOT READ");

    let mut server = Puppet::new(&site.channel, "K1ABC", "K2DEF").await;
    let near = station(&site.channel.add_tnc(), "K2DEF").await;
    let client = Client::new(near, call("K1ABC"), SendOptions::default());
    let (listed, ()) = tokio::join!(client.list(), async {
        let command = server.hear().await;
        server.say(header(&command[..2], 10, 5).replacen("9999", "16777217", 1)).await;
    });
    assert_eq!(listed.unwrap_err().to_string(), "the file is over the limit of 16777216 bytes");
}

#[tokio::test(start_paused = true)]
async fn a_header_cannot_declare_much_more_packed_than_plain() {
    let pair = Pair::new(Settings::default()).await;
    let mut stranger = Puppet::new(&pair.channel, "K1ABC", RECEIVER).await;
    let packed = |id, len: u64| header(id, 10, 5).replace("9999|9999", &format!("6400|{len}"));
    assert!(
        stranger.ask(packed("Ab", 7525)).await.starts_with("Ab:RSP:0:the file is over the limit")
    );
    assert_eq!(stranger.ask(packed("Cd", 7524)).await, "Cd:ACK:0001");
}

#[tokio::test(start_paused = true)]
async fn a_put_lapses_after_an_hour() {
    let site = Site::new(Settings::default(), |_| {}).await;
    let mut stranger = site.puppet("K1ABC").await;
    assert_eq!(stranger.ask("Ab:CMD:PUT f").await, "Ab:RSP:1:PUT OK - WAITING FOR FILE");
    sleep(seconds(3600)).await;
    stranger.say(header("Ab", 10, 5)).await;
    assert_eq!(answers(&mut stranger).await, []);
}

#[tokio::test(start_paused = true)]
async fn a_command_too_long_for_a_frame_is_not_sent() {
    let site = Site::new(Settings::default(), |_| {}).await;
    let client = site.client(SENDER, SendOptions::default()).await;
    let error = client.delete(&"x".repeat(4000)).await.unwrap_err();
    assert!(error.to_string().ends_with("does not fit in a frame of 256 bytes"), "{error}");
    sleep(seconds(60)).await;
    assert_eq!(site.channel.totals().frames, 0);
}
