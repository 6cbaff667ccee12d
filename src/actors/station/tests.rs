//! Which session or listener gets which packet.

use super::routes::{Heard, Mailbox, Routes, Side, Unrouted};
use crate::{
    Link, Outgoing, ReceiveOptions, SendOptions, Station,
    actors::now,
    codec::{
        ax25::{Frame, callsign::Callsign},
        files::{
            classic::{self, Header},
            fast::{
                self, Check, Cue, TurnNumber,
                offer::{Codec, Features, Offer, Packing},
                status::Status,
            },
            file_id::FileId,
            framing::Framing,
            packet::Packet,
        },
    },
    sim::{Channel, Settings},
    store::blob::Identity,
};
use std::{iter, sync::Arc, time::Duration};
use tokio::sync::mpsc::Receiver;

const SENDING: Side = Side::Sending { nonce: 1 };
const RECEIVING: Side = Side::Receiving { fingerprint: 0, file: None };

fn call(text: &str) -> Callsign {
    text.parse().unwrap()
}

fn id(text: &str) -> FileId {
    text.parse().unwrap()
}

fn classic(its: &str, body: classic::Body) -> Packet {
    Packet::Classic(id(its), body)
}

fn header(its: &str, name: &str) -> Packet {
    let header = Header {
        timeout_seconds: 10,
        timeout_retries: 5,
        name: name.into(),
        size: 1,
        packed_size: 1,
        md5: [0; 16],
        base64: false,
        compressed: false,
        last_seq: 2,
        extension: None,
    };
    classic(its, classic::Body::Header(header))
}

fn offer(its: &str, name: &str, nonce: u16, cue: Cue) -> Packet {
    let offer = Offer {
        name: name.into(),
        size: 1,
        md5: [0; 16],
        packing: Packing { codec: Codec::Stored, len: 1, crc: 0 },
        nonce,
        features: Features::NONE,
        modified: None,
        part: None,
    };
    let (turn, silence) = (TurnNumber::default(), Duration::ZERO);
    Packet::Fast(id(its), fast::Body::Offer { offer, turn, cue, silence, token: 0 })
}

/// Data with 16 bytes of symbols.
fn data(its: &str, check: Check) -> Packet {
    let (tag, turn, symbols) = (id(its).tag(), TurnNumber::default(), vec![0; 16].into());
    Packet::Data(fast::Data { tag, countdown: 0, turn, block: 0, index: 0, symbols, check })
}

fn broadcast(its: &str, index: u16) -> Packet {
    let symbols = vec![0; 16].into();
    Packet::Fast(id(its), fast::Body::Broadcast { nonce: 1, block: 0, index, symbols })
}

fn status(nonce: u16) -> Packet {
    Packet::Status(Status { nonce, ..Status::default() })
}

/// `addresses` are as a monitor shows them: `THEM>US,DIGI*`.
fn hear_as(routes: &Arc<Routes>, addresses: &str, packet: &Packet) {
    let envelope = format!("{addresses}:").parse::<Frame>().unwrap().envelope;
    routes.deliver(Heard { envelope, packet: packet.clone(), framing: Framing::Plain, at: now() });
}

fn hear(routes: &Arc<Routes>, packet: &Packet) {
    hear_as(routes, "THEM>US", packet);
}

fn claim(routes: &Arc<Routes>, its: &str, side: Side) -> Mailbox {
    routes.claim((call("US"), call("THEM")), id(its), side)
}

fn drain(mailbox: &mut Mailbox) -> Vec<Packet> {
    iter::from_fn(|| mailbox.try_recv_if(|_| true)).map(|heard| heard.packet).collect()
}

/// The mailbox of the transfer that has just been opened.
#[track_caller]
fn opened(listener: &mut Receiver<Unrouted>) -> Mailbox {
    let Ok(Unrouted::Opening(_, mailbox)) = listener.try_recv() else { panic!("no opening") };
    *mailbox
}

#[test]
fn sessions_are_kept_apart_by_both_callsigns_and_the_id() {
    let routes = Arc::<Routes>::default();
    let sessions = [
        ("US", "THEM", "A1"),
        ("US", "THEM", "A2"),
        ("US", "THEM-1", "A1"),
        ("US-1", "THEM", "A1"),
    ];
    let mut mailboxes =
        sessions.map(|(us, them, its)| routes.claim((call(us), call(them)), id(its), SENDING));
    for (us, them, its) in sessions {
        hear_as(&routes, &format!("{them}>{us}"), &classic(its, classic::Body::Ack(1)));
    }
    assert_eq!(
        mailboxes.each_mut().map(drain),
        sessions.map(|(.., its)| [classic(its, classic::Body::Ack(1))])
    );
}

#[test]
fn each_side_takes_only_the_packets_that_are_sent_to_such_a_side() {
    let packets = [
        ("ack", classic("A1", classic::Body::Ack(1))),
        ("status", status(1)),
        ("abort", Packet::abort(id("A1"), "no")),
        ("data", data("A1", Check::Long)),
        ("farewell", classic("A1", classic::Body::Farewell)),
        ("damaged", Packet::Damaged { len: 9 }),
        ("header", header("A1", "a")),
        ("command", classic("A1", classic::Body::Command("LIST".into()))),
    ];
    for (side, expected) in [
        (SENDING, "ack status abort"),
        (Side::Parting, "ack abort"),
        (Side::Broadcasting, ""),
        (Side::Commanding, "abort data farewell header"),
        (RECEIVING, "abort data farewell damaged"),
    ] {
        let routes = Arc::<Routes>::default();
        let mut mailbox = claim(&routes, "A1", side);
        packets.iter().for_each(|(_, packet)| hear(&routes, packet));
        let taken = drain(&mut mailbox);
        let taken = packets.iter().filter(|(_, packet)| taken.contains(packet));
        assert_eq!(
            taken.map(|(name, _)| *name).collect::<Vec<_>>().join(" "),
            expected,
            "{side:?}"
        );
    }
}

#[test]
fn a_status_goes_by_the_nonce_of_the_transfer_or_of_its_latest_part() {
    let routes = Arc::<Routes>::default();
    let mut first = claim(&routes, "A1", SENDING);
    let mut second = claim(&routes, "B1", Side::Sending { nonce: 5 });
    first.expect_part(2);
    first.expect_part(3);
    (1..=6).for_each(|nonce| hear(&routes, &status(nonce)));
    assert_eq!(drain(&mut first), [status(1), status(3)]);
    assert_eq!(drain(&mut second), [status(5)]);
}

#[test]
fn a_repeated_header_joins_its_session_and_another_under_the_same_id_replaces_it() {
    let routes = Arc::<Routes>::default();
    let mut listener = routes.listen(call("US"), false);
    hear(&routes, &header("A1", "a"));
    hear(&routes, &header("A1", "a"));
    let mut first = opened(&mut listener);
    assert!(listener.is_empty());
    assert_eq!(drain(&mut first), [header("A1", "a")]);

    hear(&routes, &header("A1", "b"));
    let mut second = opened(&mut listener);
    assert!(first.is_replaced());
    // The end of the replaced session must leave its successor's route alone.
    drop(first);
    hear(&routes, &data("A1", Check::Long));
    assert_eq!(drain(&mut second), [data("A1", Check::Long)]);
}

#[test]
fn a_new_attempt_at_a_file_replaces_the_old_one_only_if_it_could_resume_it() {
    for (first, second, is_replaced) in [
        (offer("A1", "a", 1, Cue::Answer), offer("B1", "a", 2, Cue::Answer), true),
        (offer("A1", "a", 1, Cue::Answer), offer("A1", "a", 2, Cue::Answer), true),
        (offer("A1", "a", 1, Cue::Answer), offer("B1", "b", 2, Cue::Answer), false),
        (header("A1", "a"), header("B1", "a"), false),
    ] {
        let routes = Arc::<Routes>::default();
        let mut listener = routes.listen(call("US"), false);
        hear(&routes, &first);
        hear(&routes, &second);
        let mailboxes = [opened(&mut listener), opened(&mut listener)];
        assert_eq!(
            mailboxes.each_ref().map(Mailbox::is_replaced),
            [is_replaced, false],
            "{second}"
        );
    }
}

#[test]
fn one_id_can_be_in_use_in_both_directions_until_it_is_evicted() {
    let routes = Arc::<Routes>::default();
    let mailboxes = [("A1", SENDING), ("A1", RECEIVING), ("A1", SENDING), ("A2", SENDING)]
        .map(|(its, side)| claim(&routes, its, side));
    assert_eq!(mailboxes.each_ref().map(Mailbox::is_replaced), [true, false, false, false]);
    routes.evict((call("US"), call("THEM")), id("A1"));
    assert_eq!(mailboxes.each_ref().map(Mailbox::is_replaced), [true, true, true, false]);
}

#[test]
fn an_opening_that_the_listener_drops_is_offered_again_when_it_is_repeated() {
    let routes = Arc::<Routes>::default();
    let mut listener = routes.listen(call("US"), false);
    for _ in 0..2 {
        hear(&routes, &header("A1", "a"));
        assert_eq!(opened(&mut listener).id, id("A1"));
    }
}

#[test]
fn a_command_becomes_the_transfer_that_answers_it() {
    let routes = Arc::<Routes>::default();
    let mut listener = routes.listen(call("US"), false);
    let mut mailbox = claim(&routes, "A1", Side::Commanding);
    mailbox.open_with(&header("A1", "a"));
    hear(&routes, &header("A1", "a"));
    hear(&routes, &header("A1", "b"));
    assert_eq!(drain(&mut mailbox), [header("A1", "a")]);
    assert_eq!(opened(&mut listener).id, id("A1"));
}

#[test]
fn the_latest_listener_gets_the_commands_pings_and_aborts_that_have_no_session() {
    let routes = Arc::<Routes>::default();
    let earlier = routes.listen(call("US"), false);
    let mut listener = routes.listen(call("US"), false);
    let wanted = [
        classic("A1", classic::Body::Command("LIST".into())),
        Packet::Fast(id("A1"), fast::Body::Ping { token: 0, padding: 0 }),
        Packet::abort(id("A1"), "no"),
    ];
    let unwanted = [classic("A1", classic::Body::Ack(1)), status(1), data("A1", Check::Short)];
    unwanted.iter().chain(&wanted).for_each(|packet| hear(&routes, packet));
    hear_as(&routes, "THEM>US-1", &wanted[0]);
    let got = iter::from_fn(|| listener.try_recv().ok()).map(|unrouted| match unrouted {
        Unrouted::Other(heard) => heard.packet,
        Unrouted::Opening(heard, _) => panic!("{} opens nothing", heard.packet),
    });
    assert_eq!(got.collect::<Vec<_>>(), wanted);
    assert!(earlier.is_closed() && earlier.is_empty());
}

#[test]
fn data_under_an_unknown_tag_counts_as_damage_only_with_the_short_check() {
    let routes = Arc::<Routes>::default();
    let mut mailbox = claim(&routes, "A1", RECEIVING);
    for (its, check) in [("A1", Check::Short), ("B1", Check::Long), ("B1", Check::Short)] {
        hear(&routes, &data(its, check));
    }
    assert_eq!(drain(&mut mailbox), [data("A1", Check::Short), Packet::Damaged { len: 4 + 16 }]);
}

#[test]
fn a_broadcast_opens_a_transfer_at_each_listener_that_wants_it_but_its_sender() {
    let routes = Arc::<Routes>::default();
    let listeners = [("US", true), ("US-1", true), ("US-2", false), ("THEM", true)]
        .map(|(callsign, broadcasts)| routes.listen(call(callsign), broadcasts));
    hear_as(&routes, "THEM>QST", &offer("A1", "a", 1, Cue::Broadcast));
    assert_eq!(listeners.each_ref().map(Receiver::len), [1, 1, 0, 0]);
}

#[test]
fn a_late_listener_gets_its_share_of_the_last_256_broadcast_packets_in_order() {
    let routes = Arc::<Routes>::default();
    let mut listener = routes.listen(call("US"), true);
    (0..300).for_each(|index| hear_as(&routes, "THEM>QST", &broadcast("A1", index)));
    hear_as(&routes, "THEM>QST", &broadcast("B1", 0));
    hear_as(&routes, "OTHER>QST", &broadcast("A1", 0));
    hear_as(&routes, "THEM>QST", &offer("A1", "a", 1, Cue::Broadcast));
    let expected: Vec<_> = (300 - 254..300).map(|index| broadcast("A1", index)).collect();
    assert_eq!(drain(&mut opened(&mut listener)), expected);
    hear_as(&routes, "OTHER>QST", &offer("A1", "a", 1, Cue::Broadcast));
    assert_eq!(drain(&mut opened(&mut listener)), [broadcast("A1", 0)]);
}

#[test]
fn each_late_listener_gets_the_early_packets_once() {
    let routes = Arc::<Routes>::default();
    let listeners = ["US", "US-1"].map(|callsign| routes.listen(call(callsign), true));
    (0..3).for_each(|index| hear_as(&routes, "THEM>QST", &broadcast("A1", index)));
    hear_as(&routes, "THEM>QST", &offer("A1", "a", 1, Cue::Broadcast));
    assert_eq!(listeners.map(|mut listener| drain(&mut opened(&mut listener)).len()), [3, 3]);
}

#[test]
fn once_a_digipeater_has_been_heard_only_its_copies_count_except_for_a_broadcast() {
    let routes = Arc::<Routes>::default();
    let _listener = routes.listen(call("US"), true);
    let mut mailbox = claim(&routes, "A1", RECEIVING);
    let (first, second) = (data("A1", Check::Long), classic("A1", classic::Body::Farewell));
    let third = broadcast("A1", 0);
    for packet in [&first, &second, &third] {
        hear_as(&routes, "THEM>US,DIGI", packet);
        hear_as(&routes, "THEM>US,DIGI*", packet);
    }
    assert_eq!(drain(&mut mailbox), [first.clone(), first, second, third.clone(), third]);
}

#[test]
fn a_full_mailbox_loses_the_newest_packets() {
    let routes = Arc::<Routes>::default();
    let mut mailbox = claim(&routes, "A1", SENDING);
    let ack = |seq| classic("A1", classic::Body::Ack(seq));
    (0..600).for_each(|seq| hear(&routes, &ack(seq)));
    assert!(mailbox.try_recv_if(|_| false).is_none());
    assert_eq!(drain(&mut mailbox), (0..512).map(ack).collect::<Vec<_>>());
}

#[test]
fn a_sender_shares_its_tag_only_with_an_earlier_one_that_is_still_sending() {
    let routes = Arc::<Routes>::default();
    let mailboxes = ["A1", "A2", "B1"].map(|its| claim(&routes, its, SENDING));
    assert_eq!(mailboxes.each_ref().map(Mailbox::shares_tag), [false, true, false]);
    mailboxes[0].become_side(Side::Parting);
    assert!(!mailboxes[1].shares_tag());
}

/// An offer of a small file, and shared data of that file.
fn offer_and_shared_data() -> (Packet, Packet) {
    let opening = offer("A1", "a", 1, Cue::Answer);
    let label = opening.offer().unwrap().label();
    (opening, data("A1", Check::Shared { label }))
}

#[tokio::test(start_paused = true)]
async fn overheard_data_that_has_proved_bad_is_not_given_out_again() {
    let (channel, inbox) = (Channel::new(Settings::default()), tempfile::tempdir().unwrap());
    let link = async || Link::connect(channel.add_tnc().endpoint()).await.unwrap();
    let (us, them) =
        (Station::new(link().await, call("US")), Station::new(link().await, call("THEM")));
    let mut inbox = us.receive(ReceiveOptions::new(inbox.path())).await.unwrap();
    tokio::spawn(async move { while inbox.next().await.is_some() {} });

    let md5 = Identity::of(&b"x"[..], false).unwrap().md5;
    let offer = Offer { md5, ..offer("A1", "a", 1, Cue::Answer).offer().unwrap() };
    let Packet::Data(wrong) = data("A1", Check::Shared { label: offer.label() }) else {
        unreachable!()
    };
    let routes = &us.link().channel().routes;
    let kept = || claim(routes, "Z9", RECEIVING).gather(&offer).0.len();
    routes.overhear(&"THEM>OTHER".parse().unwrap(), &wrong, now());
    assert_eq!(kept(), 1);

    them.send(call("US"), Outgoing::bytes("a", *b"x"), &SendOptions::default())
        .finished()
        .await
        .unwrap();
    assert_eq!(kept(), 0);
}

#[test]
fn shared_data_right_behind_its_offer_is_no_damage() {
    let (opening, shared) = offer_and_shared_data();
    for follows_command in [false, true] {
        let routes = Arc::<Routes>::default();
        let mut listener = routes.listen(call("US"), false);
        let commanding = follows_command.then(|| claim(&routes, "A1", Side::Commanding));
        hear(&routes, &opening);
        hear(&routes, &shared);
        let mut mailbox = commanding.unwrap_or_else(|| opened(&mut listener));
        assert_eq!(drain(&mut mailbox).last(), Some(&shared));
    }
}
