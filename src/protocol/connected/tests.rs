//! Two machines joined frame by frame, with the time in the test's hands.

use super::*;
use crate::{
    codec::ax25::control::Supervisory,
    protocol::transmitter::{Grant, Sent, Shape, SpeedModel, TurnNeed, USUAL_KEYUP},
};

const SECOND: Duration = Duration::from_secs(1);

struct Ends {
    caller: Machine,
    called: Machine,
    now: Instant,
}

fn options(version: Version) -> Options {
    Options { version, ..Options::default() }
}

fn caller(version: Version, now: Instant) -> Machine {
    Machine::call("N0CALL>W1AW".parse().unwrap(), options(version), 1, now)
}

fn frames(machine: &mut Machine, now: Instant) -> Vec<Bytes> {
    machine.transmit_freely(&grant(Some(1200), now), now)
}

fn grant(bitrate: Option<u32>, now: Instant) -> Grant {
    Grant::whole(SpeedModel::new(bitrate, now), USUAL_KEYUP)
}

fn deliver(frames: &[Bytes], to: &mut Machine, now: Instant) {
    for frame in frames {
        let (envelope, body) = Envelope::parse(frame).unwrap();
        to.handle_frame(envelope.role, &frame.slice_ref(body), now);
    }
}

fn kinds(frames: &[Bytes], modulus: Modulus) -> Vec<Kind> {
    let kind =
        |frame: &Bytes| Control::parse(Envelope::parse(frame).unwrap().1, modulus).unwrap().0.kind;
    frames.iter().map(kind).collect()
}

/// Lets the machine's next timer fire, and returns when that was.
fn wait(machine: &mut Machine) -> Instant {
    let now = machine.poll_timeout().unwrap();
    machine.handle_timeout(Tick::quiet(now));
    now
}

impl Ends {
    fn connected(version: Version) -> Self {
        let now = Instant::now();
        let called =
            Machine::answer("W1AW>N0CALL".parse().unwrap(), options(version), version, 2, now);
        let mut ends = Self { caller: caller(version, now), called, now };
        frames(&mut ends.caller, now);
        ends.answer();
        ends.exchange();
        ends
    }

    /// Carries the called station's frames to the caller, and returns their kinds.
    fn answer(&mut self) -> Vec<Kind> {
        let answer = frames(&mut self.called, self.now);
        self.now += SECOND * 5;
        deliver(&answer, &mut self.caller, self.now);
        kinds(&answer, self.caller.modulus())
    }

    fn exchange(&mut self) {
        deliver(&frames(&mut self.caller, self.now), &mut self.called, self.now);
        self.answer();
    }

    /// Sends a burst of three frames, of which the second is lost, and returns the answer.
    fn lose_the_second_frame(&mut self) -> Vec<Kind> {
        self.caller.write(&[b'x'; 300]);
        let mut burst = frames(&mut self.caller, self.now);
        burst.remove(1);
        deliver(&burst, &mut self.called, self.now);
        self.answer()
    }
}

#[test]
fn data_arrives_and_is_acknowledged() {
    let mut ends = Ends::connected(Version::V2_0);
    ends.caller.write(b"hello");
    ends.exchange();
    let mut buffer = [0; 16];
    let len = ends.called.read(&mut buffer, ends.now);
    assert_eq!((&buffer[..len], ends.caller.pending()), (&b"hello"[..], 0));
}

#[test]
fn version_2_0_goes_back_to_a_lost_frame() {
    let mut ends = Ends::connected(Version::V2_0);
    assert_eq!(ends.lose_the_second_frame(), [Kind::S(Supervisory::Rej, 1)]);
    let again = kinds(&frames(&mut ends.caller, ends.now), Modulus::Normal);
    assert_eq!(again, [Kind::I { ns: 1, nr: 0 }, Kind::I { ns: 2, nr: 0 }]);
}

#[test]
fn version_2_2_repeats_only_a_lost_frame() {
    let mut ends = Ends::connected(Version::V2_2);
    assert_eq!(ends.lose_the_second_frame(), [Kind::S(Supervisory::Srej, 1)]);
    let again = kinds(&frames(&mut ends.caller, ends.now), Modulus::Extended);
    assert_eq!(again, [Kind::I { ns: 1, nr: 0 }]);
}

#[test]
fn an_unanswered_call_falls_back_to_2_0_and_then_fails() {
    let mut now = Instant::now();
    let (mut machine, mut calls) = (caller(Version::V2_2, now), Vec::new());
    while machine.state() == State::Calling {
        now = machine.poll_timeout().map_or(now, |_| wait(&mut machine));
        calls.extend(kinds(&frames(&mut machine, now), Modulus::Normal));
    }
    assert_eq!(calls[..3], [Kind::U(Unnumbered::Sabme); 3]);
    assert_eq!(calls[3..], [Kind::U(Unnumbered::Sabm); 8]);
    assert_eq!(machine.state(), State::Closed(ConnectionError::RetriesExceeded));
}

#[test]
fn an_unanswered_burst_is_followed_by_a_poll_and_not_by_its_data() {
    let mut ends = Ends::connected(Version::V2_0);
    ends.caller.write(b"hello");
    frames(&mut ends.caller, ends.now);
    let now = wait(&mut ends.caller);
    assert_eq!(
        kinds(&frames(&mut ends.caller, now), Modulus::Normal),
        [Kind::S(Supervisory::Rr, 0)]
    );
}

#[test]
fn closing_waits_for_what_was_written() {
    let mut ends = Ends::connected(Version::V2_0);
    ends.caller.write(b"bye");
    ends.caller.close();
    ends.exchange();
    assert_eq!(ends.called.state(), State::Connected);
    ends.exchange();
    let closed = State::Closed(ConnectionError::Disconnected);
    assert_eq!([ends.caller.state(), ends.called.state()], [closed; 2]);
}

#[test]
fn a_new_call_on_a_link_in_use_resets_it() {
    let mut ends = Ends::connected(Version::V2_0);
    ends.caller.write(b"hello");
    ends.exchange();
    deliver(&frames(&mut caller(Version::V2_0, ends.now), ends.now), &mut ends.called, ends.now);
    assert_eq!(ends.called.state(), State::Closed(ConnectionError::Reset));
}

fn from_hex(body: &str) -> Bytes {
    crate::codec::unhex(body).into()
}

/// What follows the addresses of each frame that the machine now sends, in hexadecimal.
fn bodies(machine: &mut Machine, now: Instant) -> Vec<String> {
    frames(machine, now).iter().map(|frame| crate::codec::text::hex(&frame[14..])).collect()
}

fn answering(version: Version, now: Instant) -> Machine {
    let mut machine =
        Machine::answer("W1AW>N0CALL".parse().unwrap(), options(version), version, 2, now);
    frames(&mut machine, now);
    machine
}

#[test]
fn commands_outside_a_connection_get_the_answers_of_the_specification() {
    let xid = "bf 8280 0010 0202 2100 0303 86a422 0602 0400 0801 04";
    for (version, role, body, answer) in [
        (Version::V2_2, Role::Command, xid, "bf 8280 0010 0202 2100 0303 82a402 0602 0400 0801 04"),
        (Version::V2_0, Role::Command, xid, "1f"),
        (Version::V2_2, Role::Response, xid, ""),
        (Version::V2_2, Role::Command, "f3 6869", "f3 6869"),
        (Version::V2_2, Role::Response, "f3 6869", ""),
        (Version::V2_2, Role::Command, "13 f0 6869", "1f"),
        (Version::V2_2, Role::Command, "03 f0 6869", ""),
    ] {
        let frame =
            unconnected::answer(&"W1AW>N0CALL".parse().unwrap(), version, role, &from_hex(body));
        assert_eq!(
            frame.map(|frame| frame.slice(14..)).unwrap_or_default(),
            from_hex(answer),
            "{body}"
        );
    }
}

#[test]
fn without_an_xid_a_gap_is_reported_with_rej() {
    let now = Instant::now();
    let mut machine = answering(Version::V2_2, now);
    machine.handle_frame(Role::Command, &from_hex("02 01 f0 62"), now);
    assert_eq!(bodies(&mut machine, now), ["0901"]);
}

#[test]
fn other_protocols_are_acknowledged_and_discarded() {
    let (now, mut text) = (Instant::now(), [0; 8]);
    let mut machine = answering(Version::V2_0, now);
    for body in ["00 cf 78", "02 08 81 cc 78", "04 08 00 78", "06 08 81 f0 68", "18 08 00 69"] {
        machine.handle_frame(Role::Command, &from_hex(body), now);
    }
    assert_eq!(bodies(&mut machine, now), ["b1"]);
    let len = machine.read(&mut text, now);
    assert_eq!(&text[..len], b"hi");
}

#[test]
fn a_polled_ui_frame_is_answered_with_where_the_link_stands() {
    let now = Instant::now();
    let mut machine = answering(Version::V2_0, now);
    machine.handle_frame(Role::Command, &from_hex("13 f0 78"), now);
    assert_eq!(bodies(&mut machine, now), ["11"]);
}

#[test]
fn what_is_written_apart_shares_no_frame() {
    let now = Instant::now();
    let mut machine = answering(Version::V2_0, now);
    machine.write(b"a");
    machine.write_apart(b"b");
    machine.write(b"c");
    machine.write(b"d");
    assert_eq!(machine.pending_frames(), 3);
    assert_eq!(bodies(&mut machine, now), ["00f061", "02f062", "14f06364"]);
}

#[test]
fn a_burst_is_cut_to_its_grant() {
    for (bitrate, burst) in [(None, 1), (Some(300), 3), (Some(1200), 7)] {
        let Ends { mut caller, now, .. } = Ends::connected(Version::V2_0);
        caller.set_options(&Options { window: 7, paclen: 256, ..Options::default() });
        caller.write(&[0; 5000]);
        assert_eq!(caller.transmit_freely(&grant(bitrate, now), now).len(), burst);
    }
}

#[test]
fn a_link_that_has_fallen_back_counts_frames_of_any_protocol_but_none_of_modulo_128() {
    // The first is of modulo 128. The second is IP, with data that begins as the first's would.
    for (first, expected) in [("00 01 f0 6869", 0), ("00 cc f0 6869", 1)] {
        let mut now = Instant::now();
        let mut machine = caller(Version::V2_2, now);
        while machine.version() == Version::V2_2 {
            frames(&mut machine, now);
            now = wait(&mut machine);
        }
        machine.handle_frame(Role::Response, &from_hex("73"), now);
        machine.handle_frame(Role::Command, &from_hex(first), now);
        assert_eq!((machine.state(), machine.inbound.expected()), (State::Connected, expected));
    }
}

/// A caller that has queued a burst of four frames, of 200 air bytes each as far as it knows.
fn bursting(version: Version) -> Ends {
    let mut ends = Ends::connected(version);
    ends.caller.write(&[0; 5000]);
    assert_eq!(wanted(&mut ends.caller, ends.now), Some(Shape::Burst));
    assert_eq!(ends.caller.answer_need(ends.now), TurnNeed::None);
    assert_eq!(frames(&mut ends.caller, ends.now).len(), 4);
    ends.caller.handle_sent(&[Sent { bytes: 200, ..Sent::default() }; 4]);
    ends
}

fn wanted(machine: &mut Machine, now: Instant) -> Option<Shape> {
    if let TurnNeed::Wanted(request) = machine.turn_need(now) { Some(request.shape) } else { None }
}

#[test]
fn a_burst_holds_its_turn_until_t1_and_a_poll_waits_without_using_up_a_retry() {
    let Ends { mut caller, now, .. } = bursting(Version::V2_0);
    assert_eq!(caller.turn_need(now), TurnNeed::Held { unsent: 0 });
    let now = wait(&mut caller);
    assert_eq!(wanted(&mut caller, now), Some(Shape::Repeat));
    assert_eq!((caller.poll_timeout(), caller.repeats()), (None, 0));
    assert_eq!((frames(&mut caller, now).len(), caller.turn_need(now)), (1, TurnNeed::None));
}

#[test]
fn an_answer_vouches_only_for_the_frames_that_it_acknowledges() {
    // An RR with the final bit for all four frames, and a REJ from the third on.
    for (answer, witnessed) in [("91", 800), ("59", 400)] {
        let Ends { mut caller, now, .. } = bursting(Version::V2_0);
        caller.handle_frame(Role::Response, &from_hex(answer), now + SECOND * 6);
        assert_eq!(caller.poll_confirmation().map(|it| it.witnessed), Some(witnessed));
    }
}

#[test]
fn in_version_1_each_repeat_waits_its_turn_and_silence_still_ends_the_link() {
    let Ends { mut caller, .. } = bursting(Version::V1_0);
    let mut repeats = 0;
    while caller.state() == State::Connected {
        let now = wait(&mut caller);
        assert!(wanted(&mut caller, now).is_some());
        repeats += usize::from(frames(&mut caller, now).len() == 4);
    }
    assert_eq!((repeats, caller.state()), (10, State::Closed(ConnectionError::RetriesExceeded)));
}

#[test]
fn a_connection_that_is_listening_wants_no_turn() {
    let Ends { mut caller, now, .. } = bursting(Version::V2_0);
    // An I frame without a poll, which acknowledges the whole burst.
    caller.handle_frame(Role::Command, &from_hex("80 f0 6869"), now + SECOND * 9);
    assert_eq!(caller.turn_need(now + SECOND * 9), TurnNeed::None);
}

#[test]
fn of_the_reports_that_wait_only_the_newest_is_sent_and_it_keeps_the_final_bit_and_the_reject() {
    let now = Instant::now();
    let mut machine = answering(Version::V2_0, now);
    // The second frame is missing, and the other station polls twice.
    for (body, seconds) in [("00 f0 61", 0), ("14 f0 63", 1), ("11", 9)] {
        machine.handle_frame(Role::Command, &from_hex(body), now + SECOND * seconds);
    }
    assert_eq!(bodies(&mut machine, now + SECOND * 9), ["39"]);
}

#[test]
fn t1_starts_only_when_the_call_has_been_given_to_the_tnc() {
    let start = Instant::now();
    let mut machine = caller(Version::V2_0, start);
    assert_eq!(machine.poll_timeout(), None);
    machine.take_frames(&Grant { ahead: SECOND * 10, ..grant(None, start) }, start + SECOND * 60);
    assert!(machine.poll_timeout() >= Some(start + SECOND * 73));
}

/// Sends the next burst, with frames of 200 air bytes each as far as the caller knows.
fn burst(caller: &mut Machine, now: Instant) -> usize {
    let count = frames(caller, now).len();
    caller.handle_sent(&vec![Sent { bytes: 200, ..Sent::default() }; count]);
    count
}

#[test]
fn the_wait_for_a_lost_answer_is_not_taken_for_air_time() {
    let Ends { mut caller, .. } = bursting(Version::V2_0);
    let guess = caller.timing.airtime(1000);
    let now = wait(&mut caller) + SECOND * 30;
    frames(&mut caller, now);
    caller.handle_frame(Role::Response, &from_hex("91"), now + SECOND);
    assert!(!caller.timing.is_measured() && caller.timing.airtime(1000) < guess * 3 / 2);
}

#[test]
fn a_long_burst_may_be_answered_as_soon_as_a_short_one_was() {
    let Ends { mut caller, now, .. } = bursting(Version::V2_2);
    caller.handle_frame(Role::Response, &from_hex("01 09"), now + SECOND);
    caller.set_options(&Options { window: 28, ..Options::default() });
    assert_eq!(burst(&mut caller, now + SECOND), 28);
    // A REJ from the burst's first frame on, which proves nothing by itself.
    caller.handle_frame(Role::Response, &from_hex("09 09"), now + SECOND * 2);
    assert_eq!(wanted(&mut caller, now + SECOND * 2), Some(Shape::Burst));
}

#[test]
fn a_report_of_new_frames_counts_however_soon_it_comes_and_with_no_final_bit() {
    let Ends { mut caller, now, .. } = bursting(Version::V2_0);
    caller.handle_frame(Role::Response, &from_hex("49"), now + SECOND / 5);
    assert_eq!(caller.poll_confirmation().map(|it| (it.claimed, it.witnessed)), Some((800, 400)));
    assert!(wait(&mut caller) < now + SECOND * 3);
}

#[test]
fn a_repeated_frame_is_proof_only_if_its_earlier_copy_is_known_to_be_lost() {
    // The first REJ acknowledges a frame. The second does not, and so may be older than the burst.
    for (reject, proven) in [("39", 1), ("19", 0)] {
        let Ends { mut caller, now, .. } = bursting(Version::V2_0);
        caller.set_options(&Options { window: 3, ..Options::default() });
        caller.handle_frame(Role::Response, &from_hex(reject), now + SECOND * 6);
        burst(&mut caller, now + SECOND * 6);
        caller.handle_frame(Role::Response, &from_hex("91"), now + SECOND * 12);
        assert_eq!(caller.poll_confirmation().map(|it| it.frames), Some(proven));
    }
}
