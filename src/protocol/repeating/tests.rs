use super::*;
use crate::{
    CallsignSet, Frame, Priority,
    codec::files::{framing::Framing, net::Knock, packet::Packet},
    protocol::transmitter::{Mark, Trust, air_bytes},
};
use std::time::Duration;

const NOTHING: [&str; 0] = [];
/// The place of each copy in the transmitter's account.
const GIVEN: Mark = Mark::FIRST_BYTE;

/// A repeater on channels of 1200 bit/s, whose transmitter grants whatever is asked.
struct Bench {
    repeater: FrameRepeater,
    speed: SpeedModel,
    now: Instant,
}

fn frame(text: &str) -> Bytes {
    text.parse::<Frame>().unwrap().to_bytes()
}

/// Classic data from A to B, in a burst that ends with `last`.
fn chunk(seq: u16, last: u16) -> Bytes {
    frame(&format!("A>B:Ab:{seq:04X}{last:04X}:{}", "x".repeat(227)))
}

fn texts(frames: Vec<Bytes>) -> Vec<String> {
    frames.into_iter().map(|bytes| Frame::from_bytes(bytes).unwrap().to_string()).collect()
}

impl Bench {
    fn new(rule: Rule, sides: &[Equipment]) -> Self {
        let now = Instant::now();
        let repeater = FrameRepeater::new(rule, sides.iter().copied(), now);
        Self { repeater, speed: SpeedModel::new(Some(1200), now), now }
    }

    fn bridge(sides: usize) -> Self {
        Self::new(Rule::Bridge(CallsignSet::everyone()), &vec![Equipment::default(); sides])
    }

    fn wait(&mut self, seconds: f64) {
        self.now += Duration::from_secs_f64(seconds);
        self.repeater.handle_timeout(self.now);
    }

    fn hear(&mut self, side: usize, frame: &Bytes) {
        self.repeater.handle_frame(side, frame, &self.speed, self.now);
    }

    /// All that goes to the TNC of `side` at present.
    fn sent(&mut self, side: usize) -> Vec<Bytes> {
        let mut all = Vec::new();
        while self.repeater.turn_need(side, self.now) != TurnNeed::None {
            let send = |frames: Vec<Bytes>| {
                all.extend(frames.iter().cloned());
                frames.iter().map(|it| Sent { mark: GIVEN, bytes: air_bytes(it) }).collect()
            };
            let grant = Grant::whole(self.speed, Duration::from_secs(3600));
            self.repeater.use_turn(side, &grant, send, self.now);
        }
        all
    }

    /// What goes out on any side, once `frame` has been heard after so many seconds.
    fn repeats(&mut self, seconds: f64, side: usize, frame: &Bytes) -> Vec<Bytes> {
        self.wait(seconds);
        self.hear(side, frame);
        (0..self.repeater.sides.len()).flat_map(|side| self.sent(side)).collect()
    }

    /// What the transmitter of `wanted` has been told since the last call.
    fn confirmations(&mut self, wanted: usize) -> Vec<Confirmation> {
        let events = std::iter::from_fn(|| self.repeater.poll_event());
        let of_side = |event| match event {
            Event::Confirmed { side, answer } if side == wanted => Some(answer),
            _ => None,
        };
        events.filter_map(of_side).collect()
    }

    /// Whether copies leave the account of `side` when `frame` is heard there after so many seconds.
    fn makes_room(&mut self, seconds: f64, side: usize, frame: &Bytes) -> bool {
        self.repeats(seconds, side, frame);
        self.confirmations(side).iter().any(|it| it.trust != Trust::Hint && it.through == GIVEN)
    }
}

#[test]
fn a_digipeater_repeats_a_retry_but_neither_a_second_path_nor_its_own_copy() {
    let aliases = vec!["RELAY".parse().unwrap()];
    let rule = Rule::Digipeater(Digipeater { callsign: "DIGI".parse().unwrap(), aliases });
    let mut bench = Bench::new(rule, &[Equipment::default()]);
    for (seconds, heard, repeated) in [
        (0.0, "A>B,RELAY,RELAY:x", Some("A>B,RELAY*,RELAY:x")),
        (20.0, "A>B,RELAY*,RELAY:x", None),
        (0.0, "A>B,RELAY,RELAY:x", Some("A>B,RELAY*,RELAY:x")),
        (0.0, "A>B,WIDE*,DIGI:y", Some("A>B,WIDE,DIGI*:y")),
        (2.0, "A>B,WIDE*,DIGI:y", None),
        (9.0, "A>B,WIDE*,DIGI:y", Some("A>B,WIDE,DIGI*:y")),
        // Once it has been answered, the same frame is new however soon it comes.
        (9.0, "A>B,DIGI:z", Some("A>B,DIGI*:z")),
        (0.1, "A>B,DIGI:z", None),
        (0.1, "B>A,DIGI:again", Some("B>A,DIGI*:again")),
        (0.1, "A>B,DIGI:z", Some("A>B,DIGI*:z")),
    ] {
        let sent = texts(bench.repeats(seconds, 0, &frame(heard)));
        assert_eq!(sent, Vec::from_iter(repeated), "{heard}");
    }
}

#[test]
fn a_bridge_repeats_a_retry_but_no_copy_on_either_side() {
    for sides in [1, 2] {
        let mut bench = Bench::bridge(sides);
        let copies = bench.repeats(0.0, 0, &chunk(2, 2));
        assert_eq!(texts(copies.clone()), texts(vec![chunk(2, 2)]));
        for side in 0..sides {
            assert_eq!(texts(bench.repeats(20.0, side, &copies[0])), NOTHING);
        }
        assert_eq!(bench.repeats(0.0, 0, &chunk(2, 2)), copies);
    }
    let mut bench = Bench::bridge(2);
    assert_eq!(
        [0, 1].map(|side| bench.repeats(20.0, side, &chunk(2, 2)).len()),
        [1, 0],
        "unmarked"
    );
}

#[test]
fn bridges_that_have_forgotten_a_frame_still_end_its_loop() {
    let mut bench = Bench::bridge(1);
    let rounds = std::iter::successors(Some(chunk(2, 2)), |it| bench.repeats(600.0, 0, it).pop());
    assert_eq!(rounds.take(10).count(), 4);
}

#[test]
fn a_frame_that_only_another_bridge_has_heard_is_not_carried_back() {
    let mut bench = Bench::bridge(2);
    assert_eq!(bench.repeats(0.0, 0, &chunk(2, 2)).len(), 1);
    let missed = Bench::bridge(2).repeats(0.0, 0, &chunk(3, 3)).remove(0);
    assert_eq!(texts(bench.repeats(5.0, 1, &missed)), NOTHING);
}

#[test]
fn a_bridge_carries_only_transfers_between_its_stations() {
    let mut bench = Bench::new(Rule::Bridge("A,B".parse().unwrap()), &[Equipment::default(); 2]);
    let body = Knock {
        priority: Priority::default(),
        wants_burst: true,
        bytes: 100,
        lost: 0,
        hears_others: false,
        is_quick: false,
        frame_time: None,
    };
    let mut knock: Frame = "A>B:".parse().unwrap();
    knock.info = Packet::Knock(body).encode(&knock.envelope, Framing::Checked);
    for (heard, crosses) in [
        (frame("A>B:Ab:CMD:LIST"), true),
        (frame("B>A:Ab:ACK:0001"), true),
        (frame("A>C:Ab:CMD:LIST"), false),
        (frame("C>B:Ab:CMD:LIST"), false),
        (frame("A>B:hello"), false),
        (frame("A>B:привет, как дела"), false),
        (knock.to_bytes(), false),
        (Bytes::from_static(b"\xff"), false),
    ] {
        assert_eq!(bench.repeats(1.0, 0, &heard).len(), usize::from(crosses), "{heard:?}");
    }
}

#[test]
fn a_burst_is_held_to_its_end_and_fed_to_the_tnc_whole() {
    for (baud, at_once) in [(None, 96), (Some(9600), 11)] {
        let equipment = Equipment { baud, ..Equipment::default() };
        let mut bench = Bench::new(Rule::Bridge(CallsignSet::everyone()), &[equipment]);
        bench.speed = SpeedModel::new(Some(9600), bench.now);
        let burst: Vec<_> = (2..130).map(|seq| chunk(seq, 129)).collect();
        for frame in &burst[..127] {
            assert_eq!(texts(bench.repeats(0.22, 0, frame)), NOTHING);
        }
        let mut sent = bench.repeats(0.22, 0, &burst[127]);
        assert_eq!(sent.len(), at_once);
        while let Some(at) = bench.repeater.poll_timeout(bench.now) {
            bench.now = at;
            bench.wait(0.0);
            sent.extend(bench.sent(0));
        }
        assert_eq!(texts(sent), texts(burst));
    }
}

#[test]
fn a_countdown_holds_frames_only_for_a_while() {
    let mut bench = Bench::bridge(1);
    assert_eq!(texts(bench.repeats(0.0, 0, &chunk(2, 100))), NOTHING);
    bench.wait(8.0);
    assert_eq!(bench.sent(0).len(), 1, "the rest of the burst was lost");
    let silent = (3..100).take_while(|&seq| bench.repeats(5.0, 0, &chunk(seq, 100)).is_empty());
    assert_eq!(silent.count(), 9, "a trickle of frames must not hold the others for ever");
}

#[test]
fn what_waits_is_bounded_in_number_and_age() {
    let mut bench = Bench::bridge(2);
    (2..1002).for_each(|seq| bench.hear(0, &chunk(seq, seq)));
    assert_eq!(bench.repeater.sides[1].waiting().count(), 256);
    bench.wait(90.0);
    assert_eq!(texts(bench.sent(1)), NOTHING);
}

/// A bridge that has just repeated one frame, and that copy.
fn carried(sides: usize) -> (Bench, Bytes) {
    let mut bench = Bench::bridge(sides);
    let copy = bench.repeats(0.0, 0, &chunk(2, 2)).remove(0);
    (bench, copy)
}

#[test]
fn a_quick_answer_proves_a_speed_only_if_nothing_but_our_copy_can_have_drawn_it() {
    let ack = frame("B>A:Ab:ACK:0001-0002");
    let proves = |bench: &mut Bench, side| {
        bench.repeats(1.0, side, &ack);
        bench.confirmations(side).iter().any(|it| it.trust != Trust::Hint)
    };
    assert!(proves(&mut carried(2).0, 1));
    assert!(!proves(&mut carried(1).0, 0), "B may have heard the original");

    let (mut bench, copy) = carried(2);
    bench.repeats(0.5, 1, &copy);
    assert!(!proves(&mut bench, 1), "another bridge has carried it too");
    bench.repeats(20.0, 1, &frame("C>CQ:hello"));
    bench.repeats(0.0, 0, &chunk(3, 3));
    bench.confirmations(1);
    bench.repeats(1.0, 1, &frame("B>A:Ab:ACK:0001-0003"));
    assert!(bench.confirmations(1).is_empty(), "that bridge is still at work");

    let (mut bench, _) = carried(2);
    bench.repeats(10.0, 1, &frame("C>CQ:hello"));
    bench.repeats(0.0, 0, &chunk(2, 2));
    bench.confirmations(1);
    assert!(!proves(&mut bench, 1), "the answer may be to the first try");
}

#[test]
fn a_tnc_that_hears_while_it_transmits_gets_room_only_once_all_its_copies_have_gone() {
    for (seconds, heard, makes_room) in [
        (20.0, "C>CQ:hello", false),
        (20.0, "B>A:Ab:ACK:0001-0008", false),
        (28.0, "B>A:Ab:ACK:0001-0010", true),
        (45.0, "C>CQ:hello", true),
    ] {
        let equipment = Equipment { is_full_duplex: true, ..Equipment::default() };
        let mut bench = Bench::new(Rule::Bridge(CallsignSet::everyone()), &[equipment; 2]);
        (2..=8).for_each(|seq| drop(bench.repeats(0.2, 0, &chunk(seq, 8))));
        (9..=16).for_each(|seq| drop(bench.repeats(0.2, 0, &chunk(seq, 16))));
        assert_eq!(bench.makes_room(seconds, 1, &frame(heard)), makes_room, "{heard} at {seconds}");
    }
}

#[test]
fn a_pause_makes_no_room_if_a_slow_frame_or_another_repeaters_lost_ones_explain_it() {
    let text = frame(&format!("C>CQ:{}", "x".repeat(240)));
    let (mut bench, _) = carried(2);
    assert!(bench.makes_room(7.0, 1, &text));
    let (mut bench, _) = carried(2);
    bench.speed = SpeedModel::new(None, bench.now);
    assert!(!bench.makes_room(7.0, 1, &text), "at 300 bit/s, that frame has taken all the time");

    let data = frame("C>D:Ab:00020002:data");
    assert!(carried(2).0.makes_room(20.0, 1, &data));
    let (mut bench, copy) = carried(2);
    bench.repeats(0.5, 1, &copy);
    assert!(!bench.makes_room(20.0, 1, &data));
}

#[test]
fn the_answer_to_a_call_checks_what_earlier_transfers_have_proved() {
    for is_full_duplex in [false, true] {
        let equipment = Equipment { is_full_duplex, ..Equipment::default() };
        let mut bench = Bench::new(Rule::Bridge(CallsignSet::everyone()), &[equipment; 2]);
        bench.repeats(0.0, 0, &frame("A>B:Ab:CMD:LIST"));
        bench.repeats(3.0, 1, &frame("B>A:Ab:RSP:1:ok"));
        let shown = bench.confirmations(1);
        assert!(shown.iter().any(|it| it.is_first && it.witnessed > 0 && it.through == GIVEN));
    }
}

#[test]
fn a_heard_burst_proves_no_more_than_the_true_speed_however_the_cable_bunches_it() {
    // The cable hands frames over only every `interval`, and each takes it some time.
    let quickest = |frame_time: f64, baud: Option<u32>, interval: f64, phase: f64| {
        let rule = Rule::Bridge(CallsignSet::everyone());
        let mut bench = Bench::new(rule, &[Equipment { baud, ..Equipment::default() }]);
        let on_cable = baud.map_or(0.0, |baud| 2560.0 / f64::from(baud));
        let mut delivered: f64 = 0.0;
        for seq in 2..18 {
            let due = ((f64::from(seq) * frame_time + phase) / interval).ceil() * interval;
            let due = due.max(delivered) + on_cable;
            bench.wait(due - std::mem::replace(&mut delivered, due));
            bench.hear(0, &chunk(seq, 17));
        }
        let proofs = bench.confirmations(0).into_iter();
        proofs
            .map(|it| it.elapsed().as_secs_f64() / (it.frames + 1) as f64)
            .fold(f64::MAX, f64::min)
    };
    for (frame_time, baud) in [(1.75, None), (7.4, None), (1.75, Some(9600)), (7.4, Some(19_200))] {
        assert!(quickest(frame_time, baud, 0.001, 0.0) < frame_time * 1.15);
        for interval in [0.001, 0.5, 1.0, 1.6, 2.0, 5.0, 7.0, 9.0, 60.0] {
            for phase in (0..30).map(|step| f64::from(step) * 0.3) {
                let proved = quickest(frame_time, baud, interval, phase);
                assert!(
                    proved > frame_time,
                    "{proved} for {frame_time} {baud:?} {interval} {phase}"
                );
            }
        }
    }
}
