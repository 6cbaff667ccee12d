//! What a transmitter does about the grants and knocks that it hears.

use super::NetEvent;
use crate::{
    codec::{
        ax25::{Envelope, Frame, callsign::Callsign},
        files::{
            fast::{Check, Data, TurnNumber},
            framing::Framing,
            net::{Awaited, Badge, Floor, Grant, Knock},
            packet::Packet,
            priority::Priority,
        },
        kiss::KissFrame,
    },
    protocol::transmitter::{
        self, Condition, Party, PortLimits, TaggedFrame, Traffic, Transmitter, TurnRequest,
    },
};
use std::time::{Duration, Instant};

const SECOND: Duration = Duration::from_secs(1);
const US: &str = "N0CALL";
const HUB: &str = "W1AW";
const KNOCK: Knock = Knock {
    priority: Priority::Ordinary,
    wants_burst: true,
    bytes: 0,
    lost: 0,
    hears_others: false,
    is_quick: true,
    frame_time: None,
};

fn call(text: &str) -> Callsign {
    text.parse().unwrap()
}

fn badge(station: &str) -> Badge {
    Badge::of(call(station), 0)
}

fn turn_of(station: &str, seconds: u32) -> Floor {
    Floor::Turn { length: SECOND * seconds, speaker: badge(station) }
}

fn data(countdown: u8) -> Packet {
    let (turn, symbols) = (TurnNumber::default(), vec![0; 224].into());
    Packet::Data(Data { tag: 2, countdown, turn, block: 0, index: 0, symbols, check: Check::Long })
}

/// A transmitter, at 1200 bit/s unless told otherwise, and what it has done by which second.
struct Rig {
    transmitter: Transmitter<()>,
    start: Instant,
    now: Instant,
    turns: Vec<(u64, transmitter::Grant)>,
    sent: Vec<Packet>,
}

impl Rig {
    fn new() -> Self {
        Self::at(Some(1200))
    }

    fn at(bitrate: Option<u32>) -> Self {
        let now = Instant::now();
        let limits = PortLimits { bitrate, ..PortLimits::default() };
        let transmitter = Transmitter::new(limits, Condition::Ready, 1, now);
        Self { transmitter, start: now, now, turns: Vec::new(), sent: Vec::new() }
    }

    fn hear(&mut self, source: &str, destination: &str, packet: &Packet) {
        self.hear_in(&Envelope::new(call(source), call(destination)), packet);
    }

    fn hear_in(&mut self, envelope: &Envelope, packet: &Packet) {
        let body = &packet.encode(envelope, Framing::Checked);
        let is_to_us = envelope.destination == call(US);
        let traffic = Traffic {
            port: 0,
            envelope,
            body,
            packet: Some(packet),
            is_from_us: false,
            is_repeated: false,
            is_to_us,
        };
        self.transmitter.handle_heard(traffic, self.now);
        self.settle();
    }

    /// The grant asks to be obeyed for as long as its format allows.
    fn hear_grant(&mut self, floor: Floor, line: &[&str]) {
        let line = line.iter().map(|station| (badge(station), Awaited::Turn)).collect();
        self.hear(HUB, "QST", &Packet::Grant(Grant { floor, lapse: SECOND * 255, salt: 0, line }));
    }

    fn hear_knock(&mut self, station: &str, priority: Priority, bytes: u32) {
        self.wait(SECOND / 4);
        let knock = Knock { priority, bytes, lost: 1, ..KNOCK };
        self.hear(station, US, &Packet::Knock(knock));
    }

    fn request(&mut self, peer: &str, request: TurnRequest) {
        let party = Some(Party::of(&Envelope::new(call(US), call(peer))));
        self.transmitter.request(TurnRequest { party, ..request }, self.now);
        self.settle();
    }

    fn want_burst(&mut self, peer: &str) {
        self.request(peer, TurnRequest::burst(150, 50_000));
    }

    fn settle(&mut self) {
        loop {
            self.transmitter.advance(self.now);
            if let Some(wire) = self.transmitter.poll_net_frame(self.now) {
                let Frame { envelope, info, .. } = Frame::from_bytes(wire.clone()).unwrap();
                self.sent.push(Packet::decode(&envelope, &info).unwrap().0);
                let outgoing = TaggedFrame { frame: KissFrame::data(0, wire), tag: () };
                self.transmitter.send_net_frame(outgoing, self.now);
            } else if let Some((id, grant)) = self.transmitter.poll_grant() {
                self.turns.push(((self.now - self.start).as_secs(), grant));
                self.transmitter.end_turn(id, self.now);
            } else if self.transmitter.poll_frame(self.now).is_none() {
                return;
            }
        }
    }

    fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(deadline) = self.transmitter.poll_timeout().filter(|&at| at <= end) {
            self.now = deadline;
            self.settle();
        }
        self.now = end;
    }

    /// A hub whose first window has brought `knock` from K2DEF, and that has gone on for a minute.
    fn after_window(mut self, knock: Knock) -> Vec<Floor> {
        self.want_burst("K9XYZ");
        self.hear("K1ABC", US, &Packet::Knock(Knock { is_quick: false, lost: 1, ..KNOCK }));
        self.wait(SECOND * 2);
        self.hear("K2DEF", US, &Packet::Knock(knock));
        self.wait(SECOND * 60);
        let floor =
            |packet| if let Packet::Grant(grant) = packet { Some(grant.floor) } else { None };
        let is_stand_by =
            |it: &Floor| matches!(it, Floor::Slots { speakers, .. } if speakers.is_empty());
        self.sent.into_iter().filter_map(floor).filter(|it| !is_stand_by(it)).collect()
    }

    fn turn_times(&self) -> Vec<u64> {
        self.turns.iter().map(|&(time, _)| time).collect()
    }

    /// The second at which a burst to `peer` goes, if another station is given a turn every 20 s for ever.
    fn wait_among_grants(peer: &str, line: &[&str]) -> u64 {
        let mut rig = Self::new();
        rig.hear_grant(turn_of("K1ABC", 30), &[]);
        rig.want_burst(peer);
        for _ in 0..100 {
            rig.wait(SECOND * 20);
            rig.hear_grant(turn_of("K1ABC", 30), line);
        }
        rig.turn_times()[0]
    }

    /// Those of `stations` that have been given turns, in the order of their first.
    fn speakers<'a>(&self, stations: &[&'a str]) -> Vec<&'a str> {
        let mut speakers = Vec::new();
        for packet in &self.sent {
            if let Packet::Grant(Grant { floor: Floor::Turn { speaker, .. }, salt, .. }) = packet {
                let is_named = |it: &&&str| Badge::of(call(it), *salt) == *speaker;
                speakers
                    .extend(stations.iter().find(is_named).filter(|it| !speakers.contains(*it)));
            }
        }
        speakers
    }
}

#[test]
fn a_member_knocks_once_in_a_window_and_sends_in_its_own_turn() {
    let mut rig = Rig::new();
    rig.hear_grant(turn_of("K1ABC", 30), &[]);
    rig.want_burst(HUB);
    rig.wait(SECOND * 30);
    assert_eq!(rig.sent, []);
    rig.hear_grant(Floor::Window { spread: SECOND * 2 }, &[]);
    rig.wait(SECOND * 10);
    let knock = Knock { bytes: 50_000, ..KNOCK };
    assert_eq!(rig.sent, [Packet::Knock(knock)]);

    rig.hear_grant(Floor::Window { spread: SECOND * 2 }, &["K1ABC", "K2DEF", US]);
    rig.wait(SECOND * 10);
    assert_eq!(rig.sent.len(), 1, "a station that is listed does not knock");
    let events: Vec<_> = std::iter::from_fn(|| rig.transmitter.poll_net_event()).collect();
    assert_eq!(events.last(), Some(&NetEvent::InLine { hub: call(HUB), ahead: 2 }));
    rig.hear_grant(turn_of(US, 30), &[]);
    assert_eq!(rig.turn_times(), [50]);
}

#[test]
fn a_caller_that_has_struggled_makes_the_hub_look_for_more_at_once() {
    let windows = |lost| {
        let floors = Rig::new().after_window(Knock { lost, ..KNOCK });
        floors.iter().take_while(|floor| matches!(floor, Floor::Window { .. })).count()
    };
    assert_eq!([0, 1].map(windows), [1, 2]);
}

#[test]
fn a_hub_that_knows_no_speed_allows_for_300_bits_a_second_unless_a_knock_says_that_it_is_quick() {
    let tenths = |is_quick| {
        let knock = Knock { wants_burst: false, bytes: 100, is_quick, ..KNOCK };
        Rig::at(None).after_window(knock).into_iter().find_map(|floor| match floor {
            Floor::Slots { each, .. } => Some(each.as_millis() / 100),
            _ => None,
        })
    };
    // A hundred bytes take 2.7 s or 0.7 s, and the margin is 1.1 s.
    assert_eq!([false, true].map(tenths), [Some(38), Some(18)]);
}

#[test]
fn a_member_that_cannot_get_in_protests_against_a_burst_and_not_against_slots() {
    let mut rig = Rig::new();
    rig.hear_grant(turn_of("K1ABC", 30), &[]);
    rig.want_burst(HUB);
    let slots = Floor::Slots { each: SECOND, speakers: vec![badge("K1ABC")] };
    let mut knocks = Vec::new();
    for _ in 0..4 {
        let window = Floor::Window { spread: SECOND };
        knocks.push([window, slots.clone(), turn_of("K1ABC", 30)].map(|floor| {
            rig.hear_grant(floor, &[]);
            rig.wait(SECOND * 5);
            std::mem::take(&mut rig.sent).len()
        }));
    }
    assert_eq!(knocks, [[1, 0, 0], [1, 0, 0], [1, 0, 0], [1, 0, 1]]);
}

#[test]
fn a_member_says_once_that_the_hub_is_busy_and_does_not_repeat_a_call_that_it_has_heard() {
    let mut rig = Rig::new();
    rig.hear_grant(turn_of("K1ABC", 30), &[]);
    rig.request(HUB, TurnRequest::call(70, 1));
    let (floor, line) = (Floor::Window { spread: SECOND }, vec![(badge(US), Awaited::Answer)]);
    rig.hear(HUB, "QST", &Packet::Grant(Grant { floor, lapse: SECOND * 75, salt: 0, line }));
    rig.wait(SECOND * 10);
    assert_eq!(rig.sent, []);
    let events: Vec<_> = std::iter::from_fn(|| rig.transmitter.poll_net_event()).collect();
    assert_eq!(events, [NetEvent::Busy { hub: call(HUB) }]);
}

#[test]
fn a_member_waits_for_its_slot() {
    let mut rig = Rig::new();
    let speakers = ["K1ABC", "K2DEF", US].map(badge).into();
    rig.hear_grant(Floor::Slots { each: SECOND * 2, speakers }, &[]);
    rig.request(HUB, TurnRequest::call(70, 0));
    rig.wait(SECOND * 10);
    assert_eq!(rig.turn_times(), [4]);
}

#[test]
fn a_grant_can_shorten_a_burst_and_never_lengthens_one() {
    let room = |seconds: Option<u32>| {
        let mut rig = Rig::new();
        seconds.into_iter().for_each(|seconds| rig.hear_grant(turn_of(US, seconds), &[]));
        rig.want_burst(HUB);
        rig.turns[0].1.room
    };
    assert_eq!(room(Some(3000)), room(None));
    assert!((1000..=1500).contains(&room(Some(10))), "{}", room(Some(10)));
}

#[test]
fn one_grant_binds_for_two_minutes_at_most() {
    let mut rig = Rig::new();
    rig.hear_grant(turn_of("K1ABC", 3000), &[]);
    rig.want_burst(HUB);
    rig.wait(SECOND * 600);
    assert_eq!(rig.turn_times(), [120]);
}

#[test]
fn endless_grants_hold_a_station_back_for_a_bounded_time() {
    assert_eq!(Rig::wait_among_grants("K9XYZ", &[]), 60, "traffic that is not for the hub");
    assert_eq!(Rig::wait_among_grants(HUB, &[]), 300, "a station that is never listed");
    assert_eq!(Rig::wait_among_grants(HUB, &["K1ABC", US]), 1800, "one that is listed");
}

#[test]
fn endless_slots_delay_neither_a_frame_nor_its_repeat_beyond_two_minutes() {
    let endless = |speakers: [&str; 2]| {
        let mut rig = Rig::new();
        rig.hear_grant(
            Floor::Slots { each: SECOND * 3000, speakers: speakers.map(badge).into() },
            &[],
        );
        rig.request(HUB, TurnRequest::call(70, 0));
        rig.wait(SECOND * 600);
        (rig.turns[0].0, rig.turns[0].1.answer_delay)
    };
    assert_eq!(endless([US, "K1ABC"]), (0, SECOND * 120));
    assert_eq!(endless(["K1ABC", US]), (120, Duration::ZERO));
}

#[test]
fn a_knock_by_the_longest_route_keeps_a_hub_waiting_for_less_than_a_lapse() {
    let mut rig = Rig::new();
    rig.want_burst("K9XYZ");
    let knock = Knock { priority: Priority::Urgent, bytes: 9000, ..KNOCK };
    let envelope = format!("K1ABC>{US},A,B,C,D,E,F,G,H*").parse().unwrap();
    rig.hear_in(&envelope, &Packet::Knock(knock));
    while rig.transmitter.is_hub() {
        let sent = rig.sent.len();
        rig.wait(SECOND * 75);
        assert!(rig.sent.len() > sent);
    }
    assert_eq!(rig.speakers(&["K1ABC"]), ["K1ABC"]);
}

#[test]
fn a_window_that_waited_in_the_tnc_behind_a_lossy_burst_runs_its_course_afterwards() {
    let mut rig = Rig::new();
    rig.want_burst("K9XYZ");
    rig.hear_knock("K1ABC", Priority::Ordinary, 9000);
    rig.wait(SECOND / 10);
    assert!(matches!(rig.sent[..], [Packet::Grant(Grant { floor: Floor::Window { .. }, .. })]));
    // Every other frame of the burst is lost.
    for countdown in [6, 4, 2, 0] {
        rig.wait(SECOND * 7 / 2);
        rig.hear("K9XYZ", US, &data(countdown));
    }
    rig.wait(SECOND * 3);
    assert_eq!(rig.sent.len(), 1);
}

#[test]
fn a_closed_net_binds_no_one() {
    let mut rig = Rig::new();
    rig.hear_grant(turn_of("K1ABC", 30), &[]);
    rig.want_burst(HUB);
    rig.wait(SECOND * 7);
    rig.hear_grant(Floor::Closed, &[]);
    assert_eq!(rig.turn_times(), [7]);
}

#[test]
fn the_hubs_data_does_not_keep_a_closed_net_alive_for_one_that_was_in_line() {
    let mut rig = Rig::new();
    rig.hear_grant(turn_of("K1ABC", 30), &[]);
    rig.want_burst(HUB);
    rig.hear_grant(turn_of("K1ABC", 30), &["K1ABC", "K2DEF", "K3GHI", US]);
    rig.hear_grant(Floor::Closed, &[]);
    for _ in 0..5 {
        rig.hear(HUB, "K1ABC", &data(9));
        rig.wait(SECOND * 2);
    }
    assert!(!rig.transmitter.is_member_of(call(HUB), rig.now));
}

#[test]
fn a_classic_station_ignores_grants() {
    let mut rig = Rig::new();
    rig.transmitter.stay_out_of_nets();
    rig.hear_grant(turn_of("K1ABC", 30), &[]);
    rig.want_burst(HUB);
    assert_eq!(rig.turn_times(), [0]);
}

#[test]
fn a_knock_draws_nothing_from_an_idle_station() {
    let mut rig = Rig::new();
    rig.hear_knock("K1ABC", Priority::Urgent, 400);
    rig.wait(SECOND * 600);
    assert_eq!(rig.sent, []);
}

#[test]
fn urgent_files_go_first_and_then_the_shortest_and_the_net_closes_on_silence() {
    let mut rig = Rig::new();
    rig.want_burst("K9XYZ");
    rig.hear_knock("K1ABC", Priority::Bulk, 100);
    rig.wait(SECOND);
    rig.hear_knock("K2DEF", Priority::Ordinary, 9000);
    rig.hear_knock("K3GHI", Priority::Ordinary, 400);
    rig.hear_knock("K4JKL", Priority::Urgent, 5000);
    rig.wait(SECOND * 600);
    let speakers = rig.speakers(&["K1ABC", "K2DEF", "K3GHI", "K4JKL"]);
    assert_eq!(speakers, ["K4JKL", "K3GHI", "K2DEF", "K1ABC"]);
    assert!(matches!(rig.sent.last(), Some(Packet::Grant(Grant { floor: Floor::Closed, .. }))));
    assert!(!rig.transmitter.is_hub());
}
